//! The block that puts frames in their places.

use anyhow::{Context, Result};

use super::holes::{Block, Holes, Loss};
use super::numbers::{Numbering, Numbers, Placed};
use super::select::{Found, Selector};
use crate::channel::STRETCH_SAMPLES;
use crate::failure::NoRecording;
use crate::packet::{Check, Confidence, Packet, Role, Track, Word, Words};
use crate::runtime::Serial;

/// Gives the data of each real frame once, as a track, and notes those that are missing between them.
///
/// They come in the order read, and a bad one keeps its place. With a [`Numbering`] they come in the order of their
/// numbers, each from its best copy.
#[derive(Debug, Default)]
pub struct FrameOrder {
    selector: Selector,
    holes: Holes,
    numbers: Option<Numbers>,
    gathers: bool,
    /// The frames of one stretch, if they are gathered.
    gathered: Option<Packet<Words>>,
    samples_seen: u64,
    packets: u64,
    /// The track and the bytes of the last frame that went out.
    last: Option<(Track, usize)>,
    /// That one's length is a guess.
    last_length_is_unsure: bool,
    has_checks: bool,
    has_passed: bool,
}

impl FrameOrder {
    /// Goes by the blocks' numbers.
    pub fn numbered(self, numbering: Numbering) -> Self {
        FrameOrder { numbers: Some(Numbers::new(numbering)), ..self }
    }

    /// The frames lie about evenly, as sectors do, so that time shows those that are lost.
    pub fn evenly_spaced(mut self, is_evenly_spaced: bool) -> Self {
        self.holes.is_evenly_spaced = is_evenly_spaced;
        self
    }

    /// Gives the frames of a stretch as one packet, with erased ones for those that are missing. That suits short
    /// frames that a later code joins.
    pub fn gathering(self, gathers: bool) -> Self {
        FrameOrder { gathers, ..self }
    }

    fn place(&mut self, blocks: Vec<Block>, is_end: bool, out: &mut Vec<Packet<Words>>) {
        let mut placed = Vec::new();
        for block in blocks {
            match &mut self.numbers {
                Some(numbers) => numbers.push(block, &mut placed),
                None => placed.push(Placed { block, number: None, starts_segment: false }),
            }
        }
        if is_end && let Some(numbers) = &mut self.numbers {
            numbers.close(&mut placed);
        }
        placed.into_iter().for_each(|placed| self.send(placed, out));
    }

    fn send(&mut self, Placed { block, number, starts_segment }: Placed, out: &mut Vec<Packet<Words>>) {
        let Block { found: Found { word, parsed, samples }, lost, .. } = block;
        let length_varies = matches!(parsed.role, Role::Data { length_varies: true, .. });
        let is_read = word.weakest() > Confidence::ERASED;
        let starts_afresh =
            lost.is_unsure || self.last_length_is_unsure || (length_varies && lost.frames > 0);
        let track = Track {
            samples_per_cell: parsed.samples_per_cell,
            address: number,
            fields: parsed.fields.iter().map(|field| (field.name.to_string(), field.value)).collect(),
            snr_db: parsed.snr_db,
            rows_read: is_read.into(),
            rows_lost: (!is_read).into(),
            profile: Track::profile_of(&[is_read.then_some(word.corrected)]),
            attempts: parsed.attempts,
            partial: parsed.sync.is_cut && parsed.extent.end > self.samples_seen as f64,
            starts_segment: starts_segment || starts_afresh || self.last.is_none(),
            extent: parsed.extent,
            ..Track::default()
        };
        let lost_bytes = word.bytes.len().max(self.last.as_ref().map_or(1, |(_, bytes)| *bytes));
        self.last = Some((track.clone(), word.bytes.len()));
        self.last_length_is_unsure = length_varies && parsed.check == Check::Failed;
        let mut packet = packet_of(track, word);
        packet.origin.samples = samples;
        packet.payload.missing_before = lost.frames * lost_bytes as u64;
        self.push(packet, out);
    }

    /// Stands for the frames that are lost after the last one found.
    fn send_loss(&mut self, lost: Loss, out: &mut Vec<Packet<Words>>) {
        let Some((last, bytes)) = self.last.take().filter(|_| lost.frames > 0) else { return };
        let extent = last.extent.end..2.0 * last.extent.end - last.extent.start;
        let bytes = bytes.max(1);
        let profile = Track::profile_of(&[None]);
        let track = Track { extent, missing: true, rows_lost: 1, profile, ..Track::default() };
        let mut packet = packet_of(track, Word::new(vec![0; bytes], Confidence::ERASED));
        packet.payload.missing_before = (lost.frames - 1) * bytes as u64;
        self.push(packet, out);
    }

    fn push(&mut self, mut packet: Packet<Words>, out: &mut Vec<Packet<Words>>) {
        if !self.gathers {
            return self.number(packet, out);
        }
        let bytes = packet.payload.byte_count().max(1);
        let missing = std::mem::take(&mut packet.payload.missing_before) as usize / bytes;
        packet.payload.words.splice(0..0, vec![Word::new(vec![0; bytes], Confidence::ERASED); missing]);
        let starts_segment = packet.origin.track.as_ref().is_some_and(|track| track.starts_segment);
        let stretch = |packet: &Packet<Words>| packet.origin.span.start / STRETCH_SAMPLES;
        match &mut self.gathered {
            Some(gathered) if stretch(gathered) == stretch(&packet) && !starts_segment => {
                join(gathered, packet)
            }
            _ => {
                self.send_gathered(out);
                self.gathered = Some(packet);
            }
        }
    }

    fn send_gathered(&mut self, out: &mut Vec<Packet<Words>>) {
        let Some(mut packet) = self.gathered.take() else { return };
        if let Some(track) = &mut packet.origin.track {
            let rows = &packet.payload.words;
            track.count_rows(rows);
            track.fields.clear();
            track.snr_db = crate::packet::Place::snr_db(rows.iter().filter_map(|row| row.place.as_ref()));
            let mark = |row: &Word| row.place.map(|_| u32::from(row.weakest() == Confidence::ERASED));
            track.profile = Track::profile_of(&rows.iter().map(mark).collect::<Vec<_>>());
        }
        self.number(packet, out);
    }

    fn number(&mut self, mut packet: Packet<Words>, out: &mut Vec<Packet<Words>>) {
        packet.origin.index = self.packets;
        self.packets += 1;
        out.push(packet);
    }

    fn release(&mut self, horizon: f64) -> Vec<Block> {
        let mut blocks = Vec::new();
        for found in self.selector.release(horizon) {
            self.has_checks |= found.parsed.check != Check::Absent;
            self.has_passed |= found.parsed.check == Check::Passed;
            self.holes.push(found, &mut blocks);
        }
        blocks
    }
}

fn packet_of(track: Track, word: Word) -> Packet<Words> {
    let mut packet = Packet::new(Words::from_iter([word]));
    packet.origin.span = track.extent.start as u64..track.extent.end as u64;
    packet.origin.track = Some(track.into());
    packet
}

fn join(gathered: &mut Packet<Words>, later: Packet<Words>) {
    gathered.payload.words.extend(later.payload.words);
    gathered.origin.span.end = later.origin.span.end;
    if let Some((track, later)) = gathered.origin.track.as_mut().zip(later.origin.track) {
        track.extent.end = later.extent.end;
        track.partial |= later.partial;
    }
}

impl Serial for FrameOrder {
    type In = Packet<Words>;
    type Out = Packet<Words>;

    fn feed(&mut self, packets: &[Packet<Words>], out: &mut Vec<Packet<Words>>) -> Result<()> {
        packets.iter().try_for_each(|packet| self.feed_one(packet.clone(), out))
    }

    fn feed_one(&mut self, packet: Packet<Words>, out: &mut Vec<Packet<Words>>) -> Result<()> {
        let Packet { payload, origin } = packet;
        let held = origin.samples.iter().map(|stretch| stretch.end());
        self.samples_seen = held.fold(origin.span.end.max(self.samples_seen), u64::max);
        self.holes.add_unread(&origin.unread);
        for word in payload.words {
            let parsed = word.parsed().cloned().context("its words must come from a `deframe` block")?;
            self.selector.add(Found { word, parsed, samples: origin.samples.clone() });
        }
        // The next packet may be this one again, read in another way.
        let blocks = self.release(origin.span.start as f64);
        self.place(blocks, false, out);
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Words>>) -> Result<()> {
        let mut blocks = self.release(f64::INFINITY);
        let lost = self.holes.finish(self.samples_seen as f64, &mut blocks);
        self.place(blocks, true, out);
        if self.last.is_none() || (self.has_checks && !self.has_passed) {
            return Err(NoRecording::without_frames(self.has_checks && !self.has_passed).into());
        }
        self.send_loss(lost, out);
        self.send_gathered(out);
        Ok(())
    }
}
