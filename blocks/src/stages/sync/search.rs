//! The stage that marks the frames in detected bits.

use anyhow::{Result, ensure};

use super::{Pattern, SyncPattern, correlate};
use crate::dsp::Isa;
use crate::packet::{Bits, Clock, Frame, Packet, SyncMark};
use crate::runtime::Stage;

/// The cells by which a sync may miss its place and still count as in step.
const SLIP: usize = 2;

/// The periods either way in which other syncs speak for one.
const WITNESSES: isize = 4;

/// The bits that a witness loses for being one of several that might have matched, and for a slip.
const COST_OF_CHOICE: f32 = 1.5;
const COST_OF_SLIP: f32 = 2.0;

/// A pattern that matches so often in a row lies in a preamble, and the frame starts where that ends.
const MATCHES_OF_A_TONE: usize = 4;

/// The frames that a cell may lie in on average, which bounds the memory.
const MOST_OVERLAP: usize = 256;

/// The share of the surest sync's evidence that another needs to have a say in the polarity.
const SHARE_FOR_A_VOTE: f32 = 0.75;

/// How the syncs lie.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Spacing {
    /// There are so many cells from the start of one to the start of the next.
    Period(usize),
    /// Anywhere. Each opens a frame of at most so many cells, not counting its own.
    Free(usize),
}

impl Spacing {
    fn period(self) -> Option<usize> {
        if let Spacing::Period(period) = self { Some(period) } else { None }
    }
}

/// Marks a frame after each sync pattern, and turns the bits over if the syncs came inverted.
///
/// Each sync is found for itself, so a slip costs only the frame that it falls in. Where one is missing from a
/// periodic run, a flywheel supplies it, counting both on from the one before and back from the one after.
///
/// ```
/// # use tapeflow_blocks::{packet::Packet, runtime::Stage, sync::{SyncPattern, SyncSearch}};
/// let sync = "00011010110011111111110000011101";
/// let search = SyncSearch::new(SyncPattern::new(sync.parse()?, 40)?, 0, 0);
/// let bits = format!("{sync}01101001").repeat(3).parse()?;
/// let frames = search.process(Packet::new(bits))?.payload.frames;
/// assert_eq!(frames[0].bits, 32..40);
/// assert_eq!(frames[1].bits, 72..80);
/// # anyhow::Ok(())
/// ```
#[doc(alias("frame synchronizer", "correlator"))]
#[derive(Clone, Debug)]
pub struct SyncSearch {
    patterns: Vec<Pattern>,
    /// For each pattern and each count of wrong cells that is allowed, the bits of evidence in such a match.
    evidence: Vec<Vec<f32>>,
    spacing: Spacing,
    tolerance: u32,
    flywheel: usize,
    either_polarity: bool,
    keeps_sync: bool,
    alignment: usize,
}

/// A place where a pattern is.
#[derive(Clone, Copy, Debug)]
struct Match {
    start: usize,
    pattern: usize,
    errors: u32,
    is_inverted: bool,
}

/// The cells of a frame with its sync, and what speaks for it.
#[derive(Clone, Copy, Debug)]
struct Span {
    start: usize,
    end: usize,
    pattern: usize,
    evidence: f32,
    /// The part of that which comes from other syncs.
    of_witnesses: f32,
    is_supplied: bool,
    is_placed_surely: bool,
    /// Unless it is just that of the packet.
    is_inverted: Option<bool>,
}

/// Minus the binary logarithm of the chance that random cells match with no more than so many errors.
fn evidence_of(known: u32, errors: u32) -> f32 {
    let ways = (0..errors).scan(1.0, |ways: &mut f32, n| {
        *ways *= known.saturating_sub(n) as f32 / (n + 1) as f32;
        Some(*ways)
    });
    known as f32 - (1.0 + ways.sum::<f32>()).log2()
}

impl SyncSearch {
    /// A sync may have `tolerance` wrong cells, and `flywheel` syncs in a row may be missing.
    pub fn new(sync: SyncPattern, tolerance: u32, flywheel: usize) -> Self {
        SyncSearch::unchecked(vec![sync.pattern], Spacing::Period(sync.period), tolerance, flywheel)
    }

    /// The same for any patterns. A frame knows which of them opened it.
    pub fn any_of(patterns: Vec<Pattern>, spacing: Spacing, tolerance: u32, flywheel: usize) -> Result<Self> {
        ensure!(!patterns.is_empty(), "it needs a pattern");
        for pattern in &patterns {
            let known = pattern.known_cells();
            ensure!(known >= 8, "a sync pattern has 8 to 128 cells that must match, not {known}");
            ensure!(
                2 * tolerance < known,
                "with {tolerance} errors, anything matches a pattern of {known} cells"
            );
            let cells = pattern.cells();
            let has_room = spacing.period().is_none_or(|period| period > cells);
            ensure!(has_room, "the period must be longer than the pattern, which has {cells} cells");
        }
        Ok(SyncSearch::unchecked(patterns, spacing, tolerance, flywheel))
    }

    fn unchecked(patterns: Vec<Pattern>, spacing: Spacing, tolerance: u32, flywheel: usize) -> Self {
        let by_errors = |pattern: &Pattern| {
            (0..=tolerance).map(|errors| evidence_of(pattern.known_cells(), errors)).collect()
        };
        let evidence = patterns.iter().map(by_errors).collect();
        SyncSearch {
            patterns,
            evidence,
            spacing,
            tolerance,
            flywheel,
            either_polarity: true,
            keeps_sync: false,
            alignment: 1,
        }
    }

    /// Bits that stand for transitions have only one polarity, and then the complement of a pattern is no sync.
    pub fn in_either_polarity(self, either_polarity: bool) -> Self {
        SyncSearch { either_polarity, ..self }
    }

    /// Starts each frame at its sync, not after it.
    pub fn keeping_sync(self, keeps_sync: bool) -> Self {
        SyncSearch { keeps_sync, ..self }
    }

    /// A sync starts only at a multiple of so many cells, as when they are those of several tracks in turn.
    pub fn aligned_to(self, alignment: usize) -> Self {
        SyncSearch { alignment: alignment.max(1), ..self }
    }

    /// In order. Where several patterns match at one place, it has the best.
    fn matches(&self, bits: &Bits) -> Vec<Match> {
        let mut all = Vec::new();
        for (index, pattern) in self.patterns.iter().enumerate() {
            for start in correlate::find(Isa::current(), pattern, bits, self.tolerance) {
                let errors = pattern.mismatches(bits, start);
                let is_inverted = errors < pattern.differing(bits, start);
                if start.is_multiple_of(self.alignment) && (self.either_polarity || !is_inverted) {
                    all.push(Match { start, pattern: index, errors, is_inverted });
                }
            }
        }
        all.sort_by(|a, b| a.start.cmp(&b.start).then(self.evidence_in(b).total_cmp(&self.evidence_in(a))));
        all.dedup_by_key(|found| found.start);
        all
    }

    fn evidence_in(&self, found: &Match) -> f32 {
        self.evidence[found.pattern][found.errors as usize] - f32::from(u8::from(self.either_polarity))
    }

    fn span_of(&self, found: &Match, end: usize) -> Span {
        Span {
            start: found.start,
            end,
            pattern: found.pattern,
            evidence: self.evidence_in(found),
            of_witnesses: 0.0,
            is_supplied: false,
            is_placed_surely: found.errors == 0,
            is_inverted: Some(found.is_inverted),
        }
    }

    /// The frame of a sync in a run, with the evidence and the polarity of those around it.
    fn witnessed(&self, index: usize, found: &[Match], period: usize) -> Span {
        let own = &found[index];
        let mut span = self.span_of(own, own.start + period);
        let mut inverted_lead = if own.is_inverted { 1 } else { -1 };
        let match_at = |periods: isize| {
            let place = own.start.checked_add_signed(periods * period as isize)?;
            // On a good tape there are no other matches, which spares the search.
            let next = found.get(index.wrapping_add_signed(periods)).filter(|next| next.start == place);
            next.or_else(|| near(found, place)).map(|other| (other, other.start == place))
        };
        for periods in (-WITNESSES..=WITNESSES).filter(|&periods| periods != 0) {
            let Some((witness, is_in_step)) = match_at(periods) else { continue };
            let cost = COST_OF_CHOICE + if is_in_step { 0.0 } else { COST_OF_SLIP };
            span.of_witnesses += (self.evidence_in(witness) - cost).max(0.0);
            inverted_lead += if witness.is_inverted { 1 } else { -1 };
        }
        let [before, after] = [-1, 1].map(|periods| match_at(periods).map(|(_, is_in_step)| is_in_step));
        Span {
            is_placed_surely: after.unwrap_or(own.errors == 0) && (own.errors == 0 || before == Some(true)),
            evidence: span.evidence + span.of_witnesses,
            is_inverted: (inverted_lead != 0).then_some(inverted_lead > 0),
            ..span
        }
    }

    fn periodic(&self, found: &[Match], period: usize, len: usize) -> Vec<Span> {
        let is_found = |place: usize| near(found, place).is_some();
        // On a good tape the next match is the one sought, which spares the search.
        let has_neighbour = |index: usize, way: isize| {
            let next = found.get(index.wrapping_add_signed(way));
            next.is_some_and(|next| {
                next.start.abs_diff(found[index].start) == period
                    && next.start + self.patterns[0].cells() < len
            })
        };
        let beyond = |from: usize, way: isize, count: usize| {
            let places = (1..=count).map_while(move |n| from.checked_add_signed(way * (n * period) as isize));
            places.take_while(|&place| place + self.patterns[0].cells() < len)
        };
        let in_step = |&index: &usize| {
            [-1, 1].iter().any(|&way| {
                has_neighbour(index, way) || beyond(found[index].start, way, self.flywheel + 1).any(is_found)
            })
        };
        let (regular, lone): (Vec<usize>, Vec<usize>) = (0..found.len()).partition(in_step);
        let open_ends = |&index: &usize| [-1, 1].map(|way| !has_neighbour(index, way));
        let open_ends: Vec<[bool; 2]> = regular.iter().map(open_ends).collect();
        let mut regular: Vec<Span> =
            regular.into_iter().map(|index| self.witnessed(index, found, period)).collect();

        let missing = |from: Span, way: isize| {
            let places = beyond(from.start, way, self.flywheel).take_while(|&place| !is_found(place));
            places.map(move |start| Span {
                start,
                end: start + period,
                evidence: from.of_witnesses,
                is_supplied: true,
                is_placed_surely: false,
                ..from
            })
        };
        let mut supplied = Vec::new();
        for (&from, are_open) in regular.iter().zip(open_ends) {
            for (way, _) in [-1, 1].into_iter().zip(are_open).filter(|&(_, is_open)| is_open) {
                supplied.extend(missing(from, way));
            }
        }
        regular.extend(supplied);
        regular.sort_by(|a, b| a.start.cmp(&b.start).then(b.evidence.total_cmp(&a.evidence)));
        regular.dedup_by_key(|span| span.start);

        // A lone sync just before a regular one opens a short frame, such as a preamble. It may be inverted by design.
        let of_lone = |own: &Match| {
            let after = own.start + self.patterns[own.pattern].cells();
            let next = regular.get(regular.partition_point(|span| span.start < after)).map(|span| span.start);
            let end = next.filter(|&next| next < own.start + period / 2).unwrap_or(own.start + period);
            let span = self.span_of(own, end);
            Span { is_inverted: span.is_inverted.filter(|_| regular.is_empty()), ..span }
        };
        let mut spans: Vec<Span> = lone.into_iter().map(|index| of_lone(&found[index])).collect();
        spans.extend(regular);
        spans.sort_by_key(|span| span.start);
        spans
    }

    /// In order.
    fn spans(&self, bits: &Bits) -> Vec<Span> {
        let found = self.matches(bits);
        match self.spacing {
            Spacing::Period(period) => self.periodic(&found, period, bits.len()),
            Spacing::Free(length) => found
                .chunk_by(|one, next| self.repeats(one, next))
                .flat_map(|run| if run.len() < MATCHES_OF_A_TONE { run } else { &run[run.len() - 1..] })
                .map(|own| self.span_of(own, own.start + self.patterns[own.pattern].cells() + length))
                .collect(),
        }
    }

    /// Whether a pattern matches again within half its own length.
    fn repeats(&self, one: &Match, next: &Match) -> bool {
        one.pattern == next.pattern && 2 * (next.start - one.start) <= self.patterns[one.pattern].cells()
    }
}

/// The match that is nearest to a place, if it has slipped no more than it may.
fn near(found: &[Match], place: usize) -> Option<&Match> {
    let later = found[found.partition_point(|other| other.start + SLIP < place)..].iter();
    later.take_while(|other| other.start <= place + SLIP).min_by_key(|other| other.start.abs_diff(place))
}

/// Whether the syncs that have the most evidence came inverted.
fn are_inverted(spans: &[Span]) -> bool {
    let most = spans.iter().fold(0.0, |most: f32, span| most.max(span.evidence));
    let voters = spans.iter().filter(|span| span.evidence > SHARE_FOR_A_VOTE * most);
    let votes = voters.filter_map(|span| span.is_inverted);
    votes.map(|is_inverted| if is_inverted { 1 } else { -1 }).sum::<i64>() > 0
}

impl Stage for SyncSearch {
    type In = Bits;
    type Out = Bits;

    fn process(&self, packet: Packet<Bits>) -> Result<Packet<Bits>> {
        let Packet { payload: bits, origin } = packet;
        let counting = Clock::counting_from(0);
        let clock = origin.clock.as_deref().unwrap_or(&counting);
        let own = origin.own_frames(bits.cell_of(bits.len()));
        let spans = self.spans(&bits);
        let framed: usize =
            spans.iter().map(|span| span.end.min(bits.len()).saturating_sub(span.start)).sum();
        ensure!(
            framed <= MOST_OVERLAP * bits.len(),
            "the sync matches nearly everywhere. Give a longer pattern, fewer `errors`, or a shorter `length`"
        );
        let is_inverted = are_inverted(&spans);
        let frame = |span: &Span| {
            let first =
                if self.keeps_sync { span.start } else { span.start + self.patterns[span.pattern].cells() };
            let cells = first.min(bits.len())..span.end.min(bits.len());
            let cell = bits.cell_of(span.start);
            let sync = SyncMark {
                pattern: span.pattern,
                cell,
                period: self.spacing.period().map(|period| bits.cell_of(span.start + period) - cell),
                evidence: span.evidence,
                is_supplied: span.is_supplied,
                is_placed_surely: span.is_placed_surely,
                is_inverted: span.is_inverted.is_some_and(|own| own != is_inverted),
                is_cut: span.end > bits.len(),
            };
            let place = clock.place(bits.cell_of(cells.start)..bits.cell_of(cells.end));
            Frame { place, bits: cells, slipped: false, sync: Some(sync) }
        };
        let frames = spans.iter().filter(|span| own.contains(&bits.cell_of(span.start))).map(frame).collect();
        let bits = if is_inverted { bits.inverted() } else { bits };
        Ok(Packet { payload: bits.with_frames(frames), origin })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::BitsToBytes;
    use crate::formats::sector::BLOCK_SYNC;
    use crate::testing::random_bits;

    /// The frames found in noise with a sync at each place, these cells of it flipped.
    fn frames_with(syncs: &[(usize, u64)], len: usize) -> Vec<(usize, usize)> {
        let sync = SyncPattern::new(BLOCK_SYNC.parse().unwrap(), 200).unwrap();
        let mut cells: Vec<bool> = random_bits(5, len).iter().collect();
        for &(place, flips) in syncs {
            (0..36).for_each(|n| cells[place + n] = sync.bits.get(n) ^ (flips >> n & 1 == 1));
        }
        SyncSearch::new(sync, 3, 2)
            .spans(&cells.into_iter().collect())
            .iter()
            .map(|span| (span.start, span.end))
            .collect()
    }

    /// Each frame's pattern and first byte, in these cells.
    fn opened(search: &SyncSearch, text: &str) -> Vec<(usize, u8)> {
        let bits = search.process(Packet::new(text.parse().unwrap())).unwrap();
        let patterns: Vec<usize> =
            bits.payload.frames.iter().map(|frame| frame.sync.unwrap().pattern).collect();
        let words = BitsToBytes.process(bits).unwrap().payload.words;
        patterns.into_iter().zip(words.iter().map(|word| word.bytes[0])).collect()
    }

    #[test]
    fn several_patterns_open_frames_anywhere_and_each_settles_its_own_polarity() {
        let patterns = ["0xEB ?? 0x90", "0xF3A5*8"].map(|text| text.parse().unwrap()).to_vec();
        let search = SyncSearch::any_of(patterns, Spacing::Free(8), 0, 0).unwrap();
        let text = "000 0xEB 10 0x90 0x11 0*77 0xF3A5*8 0x22 00000 0x14 00 0x6F 0xCC";
        assert_eq!(opened(&search, text), [(0, 0x11), (1, 0x22), (0, 0x33)]);
        assert_eq!(opened(&search.in_either_polarity(false), text), [(0, 0x11), (1, 0x22)]);
    }

    #[test]
    fn a_pattern_that_lies_in_a_tone_opens_one_frame_at_its_end() {
        let search = SyncSearch::any_of(vec!["0x5555".parse().unwrap()], Spacing::Free(8), 0, 0).unwrap();
        assert_eq!(opened(&search.in_either_polarity(false), "00 01*500 0xE7 0*20"), [(0, 0xE7)]);
        let search = SyncSearch::any_of(vec!["0xF0".parse().unwrap()], Spacing::Free(9000), 0, 0).unwrap();
        assert!(search.process(Packet::new("0xF00*2000".parse().unwrap())).is_err());
    }

    #[test]
    fn an_inverted_packet_is_turned_over_for_whatever_follows() {
        let search = SyncSearch::any_of(vec!["0xEB90".parse().unwrap()], Spacing::Period(24), 0, 0).unwrap();
        let bits = search.process(Packet::new("0x146FEE*3".parse().unwrap())).unwrap().payload;
        assert!(bits.iter().eq("0xEB9011*3".parse::<Bits>().unwrap().iter()));
    }

    #[test]
    fn a_short_sync_in_step_has_more_evidence_than_any_by_chance() {
        let mut bits = Bits::default();
        for seed in 0..40 {
            bits.append(&"0xB8".parse().unwrap());
            bits.append(&random_bits(seed, 500));
        }
        let search = SyncSearch::any_of(vec!["0xB8".parse().unwrap()], Spacing::Period(508), 0, 3).unwrap();
        let (real, chance): (Vec<Span>, Vec<Span>) =
            search.spans(&bits).iter().partition(|span| span.start % 508 == 0);
        assert!(real.len() == 40 && chance.len() > 100);
        assert!(chance.iter().all(|chance| real.iter().all(|real| real.evidence > chance.evidence)));
    }

    #[test]
    fn either_polarity_and_a_few_errors_pass_and_the_flywheel_supplies_the_rest() {
        let syncs = [(10, 0xFF00), (210, 0), (410, u64::MAX), (610, 0xF0F0), (810, 0xFFFF), (1010, 0b10101)];
        assert_eq!(
            frames_with(&syncs, 1210),
            [10, 210, 410, 610, 810, 1010].map(|start| (start, start + 200))
        );
    }

    #[test]
    fn after_a_slip_a_missing_sync_is_tried_in_both_places() {
        let starts: Vec<usize> =
            frames_with(&[(0, 0), (200, 0), (599, 0), (799, 0)], 1000).iter().map(|frame| frame.0).collect();
        assert_eq!(starts, [0, 200, 399, 400, 599, 799]);
    }

    #[test]
    fn a_sync_in_the_data_takes_nothing_from_the_true_frames() {
        let frames = frames_with(&[(0, 0), (200, 0), (330, 0), (400, 0)], 600);
        assert_eq!(frames, [(0, 200), (200, 400), (330, 400), (400, 600)]);
    }
}
