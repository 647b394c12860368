//! ARMOR (IRIG 106 chapter 6, 6.7): frames of one length, whose words a scan list shares out.

mod framer;
mod scan;

use std::ops::Range;

use anyhow::Result;

use crate::multiplex::{
    BitReader, BitWriter, ChannelList, ChannelType, Counter, Demux, Kind, Layout, Mux, Part, Scheme, Shape,
    Stamp, flags_in,
};
use crate::output::{Files, Ledger};
use scan::{Member, ScanList};

const SYNC: u32 = 0xFE6B_2840;
/// The two counts before the words of a PCM or a parallel channel (6.7.3.6, 6.7.3.8).
const COUNTS: usize = 32;
const TIME_BITS: usize = 64;
const SECONDS_IN_A_DAY: f64 = 86_400.0;

/// Takes ARMOR apart, by the scan list in `list`.
pub fn demux(list: &ChannelList) -> Result<Demux> {
    list.blamed(ScanList::new(list).map(Demux::new))
}

/// Makes ARMOR of the channels in `list`.
pub fn mux(list: ChannelList, files: &Files, ledger: &Ledger) -> Result<Mux> {
    Mux::new(list, files, ledger, |list| framer::ArmorFramer::new(list, files))
}

impl Member {
    /// Where these of its bits lie in the frame.
    fn places(&self, own: Range<usize>) -> Vec<Range<usize>> {
        let mut before = 0;
        let clipped = self.slots.iter().map(|slot| {
            let index = |bit: usize| slot.start + bit.saturating_sub(before).min(slot.len());
            let part = index(own.start)..index(own.end);
            before += slot.len();
            part
        });
        clipped.filter(|part| !part.is_empty()).collect()
    }

    /// Table 6-5.
    fn time(&self, bits: BitReader) -> Part {
        let at = self.slots[0].start;
        let field = |first: usize, width: usize| bits.number(at + first, width);
        let ticks = Stamp::decimal(field(36, 12))
            .filter(|_| field(50, 14) < 10_000)
            .map(|milliseconds| 10_000 * milliseconds + field(50, 14));
        let stamp = ticks.and_then(|ticks| {
            Stamp::from_bcd([field(0, 10), field(11, 6), field(17, 7), field(25, 7)], ticks)
        });
        let flags = flags_in(field(32, 2), &["sync-error", "no-time-code"]);
        let part = Part::of_time(Some(self.number), at..at + TIME_BITS, stamp);
        Part { is_doubtful: part.is_doubtful && flags.is_empty(), flags, ..part }
    }

    /// The samples that its counts give, and whether the two agree. A count that cannot be is no rival to the other.
    fn counted(&self, bits: BitReader) -> (Part, bool) {
        let mut counts = BitWriter::default();
        self.places(0..COUNTS).into_iter().for_each(|range| counts.append(bits, range));
        let counts = counts.into_bytes();
        let room = (self.bits() - COUNTS) / self.width;
        let [first, second] = [0, 16].map(|at| BitReader::new(&counts).number(at, 16) as usize);
        // The room is about two per cent more than the usual count.
        let likeliest = [first, second]
            .into_iter()
            .filter(|&count| count <= room)
            .min_by_key(|count| count.abs_diff(room * 50 / 51));
        let samples = likeliest.unwrap_or(0);
        let shape = Shape::new(self.number.into(), Kind::Digital, self.width);
        let is_doubtful = first != second && (first <= room) == (second <= room) || likeliest.is_none();
        let flags = flags_in((first != second).into(), &["counts-differ"]);
        let data = self.places(COUNTS..COUNTS + samples * self.width);
        let part = Part { data, samples, flags, is_doubtful, ..Part::new(shape, 0..0) };
        (part, first == second && first <= room)
    }
}

impl Scheme for ScanList {
    fn name(&self) -> &'static str {
        "armor"
    }

    fn sync(&self) -> (u32, usize) {
        (SYNC, 32)
    }

    fn longest(&self) -> usize {
        self.bits
    }

    fn inspect(&self, bits: BitReader) -> Option<Layout> {
        let mut layout =
            Layout { bits: self.bits, is_fixed: true, period_s: 1.0 / self.frame_rate, ..Layout::default() };
        let is_filler = |slot: &&Range<usize>| bits.words_of_ones(slot.start, slot.end, 8) == slot.len() / 8;
        layout.score = self.filler.iter().filter(is_filler).count() as u32;
        let mut checks = self.filler.len();
        let mut failed = self.filler.len() - layout.score as usize;
        for member in &self.members {
            let (part, holds) = match member.kind {
                ChannelType::Time => {
                    let part = member.time(bits);
                    if let Some(stamp) = part.stamp.filter(|_| part.flags.is_empty()) {
                        let value = stamp.seconds() * self.frame_rate;
                        let modulus = SECONDS_IN_A_DAY * self.frame_rate;
                        layout.counter.get_or_insert(Counter { value, modulus });
                    }
                    layout.score += u32::from(part.stamp.is_some_and(|stamp| stamp.day > 0));
                    let holds = !part.is_doubtful;
                    (part, Some(holds))
                }
                ChannelType::Analogue => {
                    let samples = member.bits() / member.width;
                    let shape = Shape::new(member.number.into(), Kind::Analogue, member.width);
                    let shape = Shape { rate_hz: Some(samples as f64 * self.frame_rate), ..shape };
                    (Part { data: member.slots.clone(), samples, ..Part::new(shape, 0..0) }, None)
                }
                _ => {
                    let (part, agree) = member.counted(bits);
                    layout.score += u32::from(agree && part.samples > 0);
                    (part, Some(agree))
                }
            };
            checks += usize::from(holds.is_some());
            failed += usize::from(holds == Some(false));
            layout.parts.push(part);
        }
        layout.is_flawed = failed > 0;
        // So many failures mean that the words are not where the scan list has them.
        if 2 * failed > checks && failed > 1 {
            layout.doubt();
        }
        (bits.len() >= self.bits).then_some(layout)
    }

    fn has_setup(&self) -> bool {
        true
    }
}
