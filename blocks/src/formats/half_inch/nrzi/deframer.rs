//! Telling what a burst holds, and lining its tracks up.

use std::ops::Range;

use anyhow::{Result, ensure};

use super::super::sighting::{
    Content, Framing, Sighting, loud_channels, reading_of, reading_of_all, set_skews,
};
use super::super::{Character, Code, MOST_TRACKS, Row, SHORTEST_BLOCK, Soft, is_hiss, ones_of, soft};
use super::framings::{self, MARGIN};
use super::skew::{self, CLICK_CELLS, Margins, Pulses, Skews};
use super::trailer_cells;
use crate::packet::{BitRows, BitTrack, Origin, Packet, Reliability};
use crate::runtime::Serial;

/// The nats by which some skews must beat all others to be kept, and the blocks and cells that wait for that at most.
const SURE: f32 = 20.0;
const KNOWN: Margins = [f32::MAX; MOST_TRACKS];
const MOST_WAITING: usize = 12;
const MOST_WAITING_CELLS: usize = 1 << 17;
/// The share of a block's own skews that the known ones move by.
const FOLLOWING: f32 = 0.25;
/// The most cells that the pulses of a tape mark, or of a click, are spread over by skew.
const SPREAD: usize = 8;
/// A burst with no pulse is a loss if it is so long, and so much louder than the gaps on some track.
const SHORTEST_LOSS: f64 = 2.0 * SHORTEST_BLOCK as f64;
const CONTRAST_OF_LOSS: f32 = 3.0;
/// A block that has fewer blank cells to an end of the capture may go on beyond it.
const NEAREST_CUT: usize = 5;
/// In nats, the most that a framing costs whose trailer is plain to see.
const PLAIN: f32 = 5.0;
const SURE_ZERO: Soft = -255;

/// Finds the blocks and the tape marks of NRZI, and takes out the skew.
#[derive(Clone, Debug)]
pub struct NrziDeframer {
    code: Code,
    skews: Skews,
    /// Each burst that waits for the skews, with its pulses if it may be a block.
    waiting: Vec<(Packet<BitRows>, Option<Pulses>)>,
}

/// Whether a block may go on beyond the cells of a burst that is cut off. A plain trailer shows that it does not.
fn may_go_on(pulses: &Range<usize>, cells: usize, framings: &[Framing]) -> bool {
    let has_trailer = |is_backward: bool| {
        framings.first().is_some_and(|best| {
            best.is_backward == Some(is_backward)
                && best.cost < PLAIN
                && best.rows.last().is_some_and(|lrc| ones_of(lrc) != 0)
        })
    };
    (pulses.start < NEAREST_CUT && !has_trailer(true))
        || (pulses.end + NEAREST_CUT > cells && !has_trailer(false))
}

impl NrziDeframer {
    /// For 7 or 9 `tracks`.
    pub fn new(tracks: usize) -> Result<Self> {
        Ok(NrziDeframer { code: Code::nrzi(tracks)?, skews: Skews::default(), waiting: Vec::new() })
    }

    /// The cells from the first pulse to the last, as the tracks lie.
    fn extent(pulses: &Pulses) -> Range<usize> {
        let cells = pulses.rows(&Default::default());
        cells.start as usize..cells.end as usize
    }

    /// A mark or a click, if that is what some pulses are.
    fn of_few(&self, pulses: &Pulses) -> Option<Content> {
        let spacing = trailer_cells(self.code);
        if Self::extent(pulses).len() > spacing + 2 + SPREAD {
            return None;
        }
        let is_twice = |&(track, span): &(usize, &Range<isize>)| {
            pulses.count(track) == 2 && span.len().abs_diff(spacing + 1) <= 1
        };
        let twice: Character = pulses.active().filter(is_twice).map(|(track, _)| 1 << track).sum();
        let others: usize =
            pulses.active().filter(|own| !is_twice(own)).map(|(track, _)| pulses.count(track)).sum();
        let is_click = pulses.active().all(|(_, span)| span.len() <= CLICK_CELLS);
        if twice != 0 && others <= twice.count_ones() as usize {
            Some(Content::Mark(twice))
        } else if is_click || others <= 2 {
            Some(Content::Click(pulses.active().map(|(track, _)| 1 << track).sum()))
        } else {
            None
        }
    }

    fn without_pulses(origin: &Origin) -> Content {
        let Some(burst) = &origin.burst else { return Content::Click(0) };
        let cells = burst.samples_per_cell.map_or(f64::MAX, |cell| burst.wide_samples as f64 / cell);
        let is_loud = burst.contrasts.iter().any(|&contrast| contrast > CONTRAST_OF_LOSS);
        if cells > SHORTEST_LOSS && is_loud && !is_hiss(burst) {
            Content::Unreadable(1)
        } else {
            Content::Click(loud_channels(burst))
        }
    }

    fn block(&self, tracks: &[BitTrack], pulses: &Pulses, skews: &Skews, origin: &Origin) -> Sighting {
        let offsets = pulses.offsets(skews);
        let seen = pulses.rows(&offsets);
        let mut rows = vec![[SURE_ZERO; MOST_TRACKS] as Row; seen.len() + 2 * MARGIN];
        for (channel, track) in tracks.iter().enumerate() {
            let first = seen.start - MARGIN as isize + offsets[channel];
            let reliabilities = track.bits.reliabilities();
            let cells = track.bits.iter().enumerate().skip(first.max(0) as usize);
            for (row, (cell, bit)) in rows.iter_mut().skip((-first).max(0) as usize).zip(cells) {
                row[channel] = soft(bit, reliabilities.map_or(Reliability::USUAL, |all| all[cell]));
            }
        }
        let mut framings = framings::of(self.code, &rows);
        let cells = Self::extent(pulses);
        let mut reading = reading_of(tracks, &cells, origin);
        if origin
            .burst
            .as_ref()
            .is_some_and(|burst| burst.is_cut && may_go_on(&cells, tracks[0].bits.len(), &framings))
        {
            framings.iter_mut().for_each(|framing| framing.is_whole = false);
        }
        let late = |channel: usize| offsets[channel] as f32 + tracks[channel].delay;
        set_skews(&mut reading, |channel| {
            pulses.active().any(|(own, _)| own == channel).then(|| late(channel))
        });
        reading.measured.cell_range = origin.clock.as_ref().and_then(|clock| clock.cell_range(cells));
        let content = if framings.is_empty() { Content::Unreadable(1) } else { Content::Block(framings) };
        Sighting::new(self.code, content, reading)
    }

    fn sighting(&self, packet: &Packet<BitRows>, pulses: Option<&Pulses>, skews: &Skews) -> Sighting {
        let Packet { payload: BitRows(tracks), origin } = packet;
        match pulses.map(|pulses| (pulses, self.of_few(pulses))) {
            Some((pulses, None)) => self.block(tracks, pulses, skews, origin),
            Some((pulses, Some(content))) => {
                Sighting::new(self.code, content, reading_of(tracks, &Self::extent(pulses), origin))
            }
            None => Sighting::new(self.code, Self::without_pulses(origin), reading_of_all(tracks, origin)),
        }
    }

    fn blocks(&self) -> Vec<&Pulses> {
        let all = self.waiting.iter().filter_map(|(_, pulses)| pulses.as_ref());
        all.filter(|pulses| self.of_few(pulses).is_none()).collect()
    }

    /// Gives all that waits, with skews that beat any others by these `margins`.
    fn give(&mut self, skews: Skews, margins: Margins, out: &mut Vec<Packet<Sighting>>) {
        for (packet, pulses) in std::mem::take(&mut self.waiting) {
            let sighting = self.sighting(&packet, pulses.as_ref(), &skews);
            let active = pulses.iter().flat_map(Pulses::active);
            let skew_risk = active.map(|(track, _)| (-margins[track]).exp()).fold(0.0, f32::max);
            let mut origin = packet.origin;
            origin.geometry.get_or_insert_default().skews = self.skews.to_vec();
            out.push(Packet { payload: Sighting { skew_risk, ..sighting }, origin });
        }
    }

    fn search(&mut self, must_give: bool, out: &mut Vec<Packet<Sighting>>) {
        let (skews, margins) = skew::find(&self.blocks(), &self.skews);
        let is_as_known = |pulses: &&Pulses| {
            let [own, known] = [&skews, &self.skews].map(|skews| pulses.offsets(skews));
            let mut moves =
                pulses.active().map(|(track, _)| self.skews[track].map(|_| own[track] - known[track]));
            moves.next().flatten().is_some_and(|first| moves.all(|other| other == Some(first)))
        };
        if self.blocks().iter().all(is_as_known) {
            self.give(self.skews, KNOWN, out);
        } else if must_give || margins.iter().all(|&margin| margin >= SURE) {
            // One bad block must not undo what good ones have shown.
            let fits = self.blocks().iter().any(|pulses| pulses.fits(&pulses.offsets(&skews)));
            if fits && margins.iter().filter(|&&margin| margin < SURE).count() <= 1 {
                self.skews = std::array::from_fn(|track| skews[track].filter(|_| margins[track] >= SURE));
            }
            self.give(skews, margins, out);
        }
    }

    fn take(&mut self, packet: Packet<BitRows>, out: &mut Vec<Packet<Sighting>>) -> Result<()> {
        let tracks = &packet.payload.0;
        let count = self.code.tracks();
        ensure!(tracks.len() == count, "it takes {count} tracks, not {}", tracks.len());
        ensure!(
            tracks.iter().all(|track| track.bits.len() == tracks[0].bits.len()),
            "the tracks differ in length"
        );
        if let Some(skews) = packet.origin.geometry.as_ref().and_then(|known| known.skews[..].try_into().ok())
        {
            self.skews = skews;
        }
        let is_hiss = packet
            .origin
            .burst
            .as_ref()
            .is_some_and(|burst| !burst.has_tone && burst.is_cut && is_hiss(burst));
        let pulses = Pulses::of(self.code, tracks).filter(|_| !is_hiss);
        let block = pulses.as_ref().filter(|pulses| self.of_few(pulses).is_none());
        let is_block = block.is_some();
        let fits = block.is_none_or(|pulses| {
            pulses.active().all(|(track, _)| self.skews[track].is_some())
                && pulses.fits(&pulses.offsets(&self.skews))
        });
        if let Some(pulses) = block.filter(|_| fits && self.waiting.is_empty()) {
            self.skews = pulses.followed(self.skews, FOLLOWING);
        }
        self.waiting.push((packet, pulses));
        let cells: usize = self.waiting.iter().map(|(packet, _)| packet.payload.cells()).sum();
        let is_full = self.blocks().len() >= MOST_WAITING || cells > MOST_WAITING_CELLS;
        if fits && self.waiting.len() == 1 {
            self.give(self.skews, KNOWN, out);
        } else if is_block || is_full {
            self.search(is_full, out);
        }
        Ok(())
    }
}

impl Serial for NrziDeframer {
    type In = Packet<BitRows>;
    type Out = Packet<Sighting>;

    fn feed(&mut self, packets: &[Packet<BitRows>], out: &mut Vec<Packet<Sighting>>) -> Result<()> {
        packets.iter().try_for_each(|packet| self.take(packet.clone(), out))
    }

    fn feed_one(&mut self, packet: Packet<BitRows>, out: &mut Vec<Packet<Sighting>>) -> Result<()> {
        self.take(packet, out)
    }

    fn finish(&mut self, out: &mut Vec<Packet<Sighting>>) -> Result<()> {
        if !self.waiting.is_empty() {
            self.search(true, out);
        }
        Ok(())
    }
}
