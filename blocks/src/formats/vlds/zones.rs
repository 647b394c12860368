//! From corrected principal blocks to the user's bytes.

use std::collections::VecDeque;

use anyhow::{Result, ensure};
use serde_json::json;

use super::share::Places;
use super::stagger::Stagger;
use super::*;
use crate::failure::NoRecording;
use crate::output::{Ledger, Output};
use crate::packet::{Confidence, Packet, Track, Word, Words};
use crate::runtime::Serial;

/// No code protects the label. Its bits are settled once each has a lead of so many readings, and one with a lead of
/// less than two is not believed.
const LEAD: i32 = 3;
const MOST_WAITING: usize = 64;

/// As a share of one channel's two.
const MOST_OF_A_TRACK: f64 = 0.45;

/// A principal block that starts within so many lengths of another's start runs on from it, if its cells differ in length
/// by less than this share.
const NO_PAUSE: f64 = 1.6;
const SAME_RATE: f64 = 0.02;

/// A run of principal blocks that follow one another.
#[derive(Default)]
struct Recording {
    /// For each bit of the label, the ones less the zeros.
    votes: [i32; LABEL_BITS],
    /// What the vote came to, once it is over.
    places: Option<Places>,
    format_zone: u64,
    /// Its offset, sample and number at the first block of data.
    start: Option<(u64, u64, Option<u64>)>,
}

impl Recording {
    fn label(&self) -> u32 {
        self.votes.iter().rfold(0, |label, &lead| label << 1 | u32::from(lead > 0))
    }

    fn knows(&self, bits: u32) -> bool {
        self.votes.iter().enumerate().all(|(bit, lead)| bits >> bit & 1 == 0 || lead.abs() >= 2)
    }
}

/// Leaves out the format zone, joins the channels, takes out any inserted bytes, and lists each recording.
pub struct VldsZones {
    format: Vlds,
    tables: Tables,
    ledger: Ledger,
    /// Whether there are inserted bytes, if the user says so.
    inserts: Option<bool>,
    auxiliary: Option<Output>,
    filemarks: Option<Filemarks>,
    recording: Recording,
    waiting: VecDeque<Packet<Words>>,
    /// It slips at a splice in one channel that the deframer's timing did not show.
    stagger: Stagger,
    bytes: u64,
}

fn is_verified(word: &Word) -> bool {
    word.weakest() >= Confidence::VERIFIED
}

impl VldsZones {
    /// `auxiliary` gets the inserted bytes. Unless `inserts` says whether there are any, the tape does.
    pub fn new(
        format: Vlds,
        tables: Tables,
        ledger: Ledger,
        inserts: Option<bool>,
        auxiliary: Option<Output>,
    ) -> Self {
        VldsZones {
            stagger: Stagger::kept_in(&ledger, "vlds_zones"),
            format,
            tables,
            ledger,
            inserts,
            auxiliary,
            filemarks: None,
            recording: Recording::default(),
            waiting: VecDeque::new(),
            bytes: 0,
        }
    }

    /// Also looks for the filemark of each principal block of data.
    pub fn with_filemarks(self, filemarks: Option<Filemarks>) -> Self {
        VldsZones { filemarks, ..self }
    }

    /// Only the first track bears the number. The others belong to it unless samples were lost between, or an edit
    /// or a repeat begins there.
    fn mind_splice(&mut self, next: Option<&Packet<Words>>) {
        let Some(Packet { payload, origin }) = self.waiting.back_mut() else { return };
        let Some(track) = origin.track.as_deref_mut() else { return };
        let mut channels = payload.words.chunks(self.format.channel_bytes() / GROUP_BYTES);
        let is_whole =
            !track.may_be_spliced && channels.any(|words| words[..words.len() / 2].iter().any(is_verified));
        let next = next.and_then(|next| Some((next.origin.track.as_deref()?, next.payload.missing_before)));
        let lengths_to =
            |next: &Track| (next.extent.start - track.extent.start) / (track.extent.end - track.extent.start);
        // In the 64 system an interleave spans both tracks, so the codes prove that they are one block's.
        let runs_on = |next: &Track| {
            lengths_to(next) < NO_PAUSE
                && (next.samples_per_cell / track.samples_per_cell).ln().abs() < SAME_RATE
        };
        let may_be_edited = !self.format.is_dense && next.is_some_and(|(next, _)| runs_on(next));
        track.unplaced |= match next.filter(|(next, _)| !next.starts_segment) {
            Some((next, missing)) => {
                (1 + missing / payload.byte_count() as u64) as f64 > lengths_to(next) + 0.4
            }
            None => (!is_whole || may_be_edited) && !track.claimed_addresses.is_empty(),
        };
    }

    /// A track that reads cleanly and fails its codes throughout is made of two. If only one channel has such a track,
    /// that has lost or gained samples, however well its timing fits.
    fn mind_channels(&mut self, packet: &mut Packet<Words>) {
        let Some(track) = packet.origin.track.as_deref_mut() else { return };
        let channels = packet.payload.words.chunks(self.format.channel_bytes() / GROUP_BYTES);
        let failing = |words: &[Word]| {
            words.iter().filter(|word| !is_verified(word)).count() as f64 / words.len() as f64
        };
        let mut shares: Vec<f64> = channels.map(failing).collect();
        shares.sort_by(f64::total_cmp);
        if track.reads_cleanly && matches!(shares[..], [0.0, worse] if worse >= MOST_OF_A_TRACK) {
            self.stagger.slip(track.extent.start);
        }
        track.unplaced |= self.stagger.has_slipped();
    }

    fn deliver(&mut self, mut packet: Packet<Words>, out: &mut Vec<Packet<Words>>) -> Result<()> {
        let recording = &mut self.recording;
        let words = &packet.payload.words;
        let track: &mut Track = packet.origin.track.get_or_insert_default();
        let number = track.address.filter(|_| track.address_is_sure);
        let mut missing = packet.payload.missing_before / packet.payload.byte_count() as u64;
        if number.is_some_and(|number| number == 0 || number >= NUMBERS / 2) {
            recording.format_zone += 1;
            self.ledger.add_sighting(&Track { address: None, ..track.clone() });
            return Ok(());
        }
        if let Some(filemarks) = &mut self.filemarks {
            filemarks.mark(track)?;
        }
        // Its start may be that of a second track, whose miscellaneous bits are zeros.
        track.unplaced |= track.claimed_addresses.contains(&0);
        missing = missing.min(number.map_or(u64::MAX, |number| number - 1));
        let inserts = self.inserts.unwrap_or(recording.label() & INSERTS != 0);
        if self.inserts.is_none() && !recording.knows(INSERTS) {
            if !track.partial {
                self.ledger.note("too few principal blocks say whether one byte in 16 is inserted. Say it with --set zones.inserted=true or false");
            }
            track.unplaced = true;
        }
        if inserts && self.auxiliary.is_none() {
            self.ledger
                .note("one byte in 16 comes from another source, and is left out. --aux FILE keeps those");
        }
        track.labels_verified = recording.knows(u32::MAX) && label_of(track) == Some(recording.label());
        track.starts_segment = recording.start.is_none();
        recording.start.get_or_insert((self.bytes, packet.origin.span.start, track.address));
        let places = recording.places.get_or_insert_with(|| Places::new(self.format, &self.tables, inserts));
        let gather = |places: &[u32]| {
            let at = |&place: &u32| {
                let word = &words[place as usize / GROUP_BYTES];
                let byte = place as usize % GROUP_BYTES;
                (word.bytes[byte], word.confidence[byte])
            };
            let (bytes, confidence) = places.iter().map(at).unzip();
            Word::with_confidence(bytes, confidence)
        };
        if let Some(output) = &mut self.auxiliary {
            (0..missing).try_for_each(|_| output.write(&vec![0; places.inserted.len()]))?;
            output.write(&gather(&places.inserted).bytes)?;
        }
        track.inner_corrected = words.iter().map(|word| word.corrected).sum();
        // A run for each interleave keeps the list of damage short.
        let buffers = self.format.channels * self.format.channel_bytes() / self.format.buffer_bytes();
        let parts =
            places.user.chunks(places.user.len() / buffers).map(gather).map(Word::with_one_unverified_run);
        packet.payload = Words { missing_before: missing * places.user.len() as u64, ..parts.collect() };
        self.bytes += (missing + 1) * places.user.len() as u64;
        out.push(packet);
        Ok(())
    }

    fn release(&mut self, keep: usize, out: &mut Vec<Packet<Words>>) -> Result<()> {
        while self.waiting.len() > keep
            && let Some(packet) = self.waiting.pop_front()
        {
            self.deliver(packet, out)?;
        }
        Ok(())
    }

    fn end_recording(&mut self, out: &mut Vec<Packet<Words>>) -> Result<()> {
        self.release(0, out)?;
        let recording = std::mem::take(&mut self.recording);
        let Some((offset, sample, address)) = recording.start else { return Ok(()) };
        let field =
            |bits: u32| recording.knows(bits).then(|| (recording.label() & bits) >> bits.trailing_zeros());
        self.ledger.add_recording(&json!({
            "offset": offset, "length": self.bytes - offset, "sample": sample, "address": address,
            "volume_label": field(0xFFFF), "revision": field(0xF * REVISION),
            "cartridge": field(ST_160).map(|bit| ["ST-120", "ST-160"][bit as usize]),
            "inserted": self.inserts.or(field(INSERTS).map(|bit| bit == 1)), "format_zone": recording.format_zone,
        }))
    }
}

impl Serial for VldsZones {
    type In = Packet<Words>;
    type Out = Packet<Words>;

    fn feed(&mut self, packets: &[Packet<Words>], out: &mut Vec<Packet<Words>>) -> Result<()> {
        for packet in packets {
            let words = &packet.payload.words;
            let groups = self.format.channels * self.format.channel_bytes() / GROUP_BYTES;
            let fits = words.len() == groups && words.iter().all(|word| word.bytes.len() == GROUP_BYTES);
            ensure!(fits, "a principal block is {groups} words of {GROUP_BYTES} bytes");
            self.mind_splice(Some(packet));
            let track = packet.origin.track.as_deref();
            if track.is_some_and(|track| track.starts_segment) {
                self.end_recording(out)?;
            }
            if let Some(label) = track.and_then(label_of).filter(|_| self.recording.places.is_none()) {
                (0..LABEL_BITS)
                    .for_each(|bit| self.recording.votes[bit] += if label >> bit & 1 == 1 { 1 } else { -1 });
            }
            let waits_long = self.waiting.len() > LEAD as usize;
            let mut packet = packet.clone();
            self.mind_channels(&mut packet);
            let held = self.waiting.push_back_mut(packet);
            if waits_long {
                // So many blocks' samples would take much memory.
                held.origin.samples.clear();
            }
            let is_settled =
                self.recording.places.is_some() || self.recording.votes.iter().all(|lead| lead.abs() >= LEAD);
            self.release(if is_settled { 1 } else { MOST_WAITING }, out)?;
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Words>>) -> Result<()> {
        self.mind_splice(None);
        self.end_recording(out)?;
        ensure!(self.bytes > 0, NoRecording::because("there are VLDS tracks, but only of the format zone"));
        Ok(())
    }
}
