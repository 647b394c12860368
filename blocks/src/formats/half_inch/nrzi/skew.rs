//! Lining up tracks that have no preamble.
//!
//! The clock gives each track's skew but for whole cells. The right cells make a block short, leave the cells before
//! its check characters blank, and give its characters their parity. The ends of a block leave only a few choices for
//! each track. Those are tried on all the blocks at hand, since skew changes little from one to the next.

use std::collections::BTreeMap;
use std::f32::consts::TAU;
use std::ops::Range;

use realfft::num_complex::Complex32;

use super::super::{Code, MOST_TRACKS};
use super::{CHECK_SPACING, trailer_cells};
use crate::packet::{BitTrack, Bits};

/// The most cells between two tracks.
const MOST_SKEW: isize = 7;
/// Pulses that lie this many cells from all the others are a click in the gap, if they are so few or so close.
const LONELY: usize = 20;
const MOST_CLICKS: u32 = 2;
pub(super) const CLICK_CELLS: usize = 3;
/// The ways of one block that are tried at most, and those that are then improved a track at a time.
const MOST_WAYS: usize = 2048;
const IMPROVED: usize = 4;
/// The words of a long block that a first look takes in.
const GLANCE: usize = 3;

/// In nats: a wrong parity, a pulse in a blank cell, a check character that is not seen, and a word of rows that has
/// no parity at all.
const FAILURE: f32 = 7.0;
const STRAY: f32 = 8.0;
const NO_CHECK: f32 = 3.0;
const DROPOUT: f32 = 6.0;
/// The same for each bit of a track that has pulses, for a track that has moved since the last block, and for all that have.
const BIT: f32 = 0.5;
const MOVED: f32 = 8.0;
const ALL_MOVED: f32 = 16.0;
/// The same for a skew of one cell from the mean, where none is known. It grows with the square.
const SKEWED: f32 = 0.1;

/// For each track, the cell of its own that holds row zero.
pub(super) type Offsets = [isize; MOST_TRACKS];

/// The cells by which each track is late.
pub(super) type Skews = [Option<f32>; MOST_TRACKS];

/// For each track, how sure its skew is, in nats.
pub(super) type Margins = [f32; MOST_TRACKS];

/// The pulses of a burst.
#[derive(Clone, Debug)]
pub(super) struct Pulses {
    code: Code,
    bits: Vec<Bits>,
    /// From each track's first to its last, if it has any.
    spans: [Option<Range<isize>>; MOST_TRACKS],
    delays: [f32; MOST_TRACKS],
}

/// The bits from `first` on, which may lie before the start.
fn window(bits: &Bits, first: isize) -> u64 {
    match usize::try_from(first) {
        Ok(first) => bits.window(first),
        Err(_) => bits.window(0).checked_shl(first.unsigned_abs() as u32).unwrap_or(0),
    }
}

fn low_bits(count: isize) -> u64 {
    u64::MAX.checked_shr((64 - count.clamp(0, 64)) as u32).unwrap_or(0)
}

/// Those of a trailer of so many cells. A check character ends each four, or backward starts them.
fn blank_cells(trailer: isize, is_backward: bool) -> u64 {
    (if is_backward { 0b1110_1110 } else { 0b0111_0111 }) & low_bits(trailer)
}

fn ones_in(word: u64) -> impl DoubleEndedIterator<Item = usize> {
    (0..64).filter(move |place| word >> place & 1 == 1)
}

/// The cells from the first pulse to the last, without the clicks either side.
fn without_clicks(bits: &[Bits]) -> Option<Range<usize>> {
    let any = |word: usize| bits.iter().fold(0, |any, track| any | track.words()[word]);
    let words = (0..bits[0].words().len()).map(|word| (word, any(word))).filter(|(_, any)| *any != 0);
    let cells: Vec<usize> =
        words.flat_map(|(word, any)| ones_in(any).map(move |place| 64 * word + place)).collect();
    let pulses = |cells: &[usize]| {
        let first = cells.iter().take(MOST_CLICKS as usize + 1);
        first.map(|&cell| bits.iter().filter(|track| track.get(cell)).count() as u32).sum::<u32>()
    };
    let clusters = || cells.chunk_by(|a, b| b - a < LONELY);
    let mut kept = clusters().filter(|cluster| {
        pulses(cluster) > MOST_CLICKS && cluster[cluster.len() - 1] - cluster[0] >= CLICK_CELLS
    });
    let first = kept.next().or(clusters().max_by_key(|cluster| pulses(cluster)))?;
    Some(first[0]..*kept.next_back().unwrap_or(first).last()? + 1)
}

impl Pulses {
    pub(super) fn of(code: Code, tracks: &[BitTrack]) -> Option<Pulses> {
        let plain = |track: &BitTrack| Bits::from_words(track.bits.words().to_vec(), track.bits.len());
        let bits: Vec<Bits> = tracks.iter().map(plain).collect();
        let cells = without_clicks(&bits)?;
        let span = |track: usize| {
            let mut ones = cells.clone().filter(|&cell| bits[track].get(cell));
            let first = ones.next()?;
            // One pulse that did not stand out by itself is likely the noise of a dead track.
            let last = ones.next_back().or(tracks[track].snr_db.map(|_| first))?;
            Some(first as isize..last as isize + 1)
        };
        let spans = std::array::from_fn(|track| (track < tracks.len()).then(|| span(track)).flatten());
        let delays = std::array::from_fn(|track| tracks.get(track).map_or(0.0, |track| track.delay));
        Some(Pulses { code, bits, spans, delays })
    }

    /// The tracks that have pulses, and the cells from the first to the last.
    pub(super) fn active(&self) -> impl Iterator<Item = (usize, &Range<isize>)> + Clone {
        self.spans.iter().enumerate().filter_map(|(track, span)| Some((track, span.as_ref()?)))
    }

    pub(super) fn count(&self, track: usize) -> usize {
        self.spans[track]
            .clone()
            .into_iter()
            .flatten()
            .filter(|&cell| self.bits[track].get(cell as usize))
            .count()
    }

    pub(super) fn rows(&self, offsets: &Offsets) -> Range<isize> {
        let spans = self.active().map(|(track, span)| span.start - offsets[track]..span.end - offsets[track]);
        spans.reduce(|a, b| a.start.min(b.start)..a.end.max(b.end)).unwrap_or(0..0)
    }

    /// What the clock's phase adds to the delays of these tracks, against their skews.
    fn phase(&self, skews: &Skews) -> f32 {
        let turns = self.active().filter_map(|(track, _)| Some(self.delays[track] - skews[track]?));
        turns.map(|turn| Complex32::cis(TAU * turn)).sum::<Complex32>().arg() / TAU
    }

    pub(super) fn offsets(&self, skews: &Skews) -> Offsets {
        let phase = self.phase(skews);
        let mean = mean_of(skews);
        std::array::from_fn(|track| {
            (skews[track].unwrap_or(mean) + phase - self.delays[track]).round() as isize
        })
    }

    /// The skews, moved by a share of what this block shows.
    pub(super) fn followed(&self, mut skews: Skews, share: f32) -> Skews {
        let (phase, offsets) = (self.phase(&skews), self.offsets(&skews));
        for (track, _) in self.active() {
            let own = offsets[track] as f32 + self.delays[track] - phase;
            skews[track] = Some(skews[track].map_or(own, |known| known + share * (own - known)));
        }
        skews
    }

    /// The cost of the parity of some rows, from so many words of them at most.
    fn cost_of_parity(&self, offsets: &Offsets, rows: Range<isize>, most_words: usize) -> f32 {
        let words = rows.len().div_ceil(64);
        let mut costs = [0.0; 2];
        for word in (0..words).step_by(words.div_ceil(most_words).max(1)) {
            let first = rows.start + 64 * word as isize;
            let mask = low_bits(rows.end - first);
            let windows = self.active().map(|(track, _)| window(&self.bits[track], first + offsets[track]));
            let (odd, any) = windows.fold((0, 0), |(odd, any), window| (odd ^ window, any | window));
            let by_chance = DROPOUT + std::f32::consts::LN_2 * mask.count_ones() as f32;
            for (cost, wrong) in costs.iter_mut().zip([!odd, odd | !any]) {
                *cost += (FAILURE * (wrong & mask).count_ones() as f32).min(by_chance);
            }
        }
        if self.code == Code::SevenTrackNrzi { costs[0].min(costs[1]) } else { costs[0] }
    }

    /// The pulses in the blank cells of a trailer that lies between two rows, and starts with the later or the earlier.
    fn strays(&self, offsets: &Offsets, trailer: Range<isize>, is_backward: bool) -> u32 {
        let blank = blank_cells(trailer.len() as isize, is_backward);
        let of_track =
            |(track, _)| (window(&self.bits[track], trailer.start + offsets[track]) & blank).count_ones();
        self.active().map(of_track).sum()
    }

    /// In nats, how unlikely the block is with these offsets.
    fn cost(&self, offsets: &Offsets, most_words: usize) -> f32 {
        let Range { start, end } = self.rows(offsets);
        let whole = trailer_cells(self.code) as isize;
        let bits = BIT * self.active().count() as f32;
        let ends = |(is_backward, trailer): (bool, isize)| {
            let (data, trailer) = if is_backward {
                (start + trailer..end, start..start + trailer)
            } else {
                (start..end - trailer, end - trailer..end)
            };
            let unseen = NO_CHECK * ((whole - trailer.len() as isize) / CHECK_SPACING as isize) as f32;
            (
                bits * data.len() as f32 + unseen + STRAY * self.strays(offsets, trailer, is_backward) as f32,
                data,
            )
        };
        let trailers =
            [whole, whole - CHECK_SPACING as isize].into_iter().filter(|&trailer| trailer < end - start);
        let ways = trailers.flat_map(|trailer| [(false, trailer), (true, trailer)]).map(ends);
        let (cost, data) = ways.min_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or((STRAY, start..end));
        cost + self.cost_of_parity(offsets, data, most_words)
    }

    /// Whether no track would fit much better a cell away, or by the spacing of the check characters.
    pub(super) fn fits(&self, offsets: &Offsets) -> bool {
        let own = self.cost(offsets, GLANCE);
        let is_no_better = |track: usize, by: isize| {
            let mut moved = *offsets;
            moved[track] += by;
            self.cost(&moved, GLANCE) > own - MOVED
        };
        let Range { start, end } = self.rows(offsets);
        let spacing = CHECK_SPACING as isize;
        let trailer = trailer_cells(self.code) as isize;
        let has_trailer = self.strays(offsets, end - trailer..end, false)
            * self.strays(offsets, start..start + trailer, true)
            == 0;
        has_trailer
            && self
                .active()
                .all(|(track, _)| [-1, 1, -spacing, spacing].into_iter().all(|by| is_no_better(track, by)))
    }

    /// The offsets that keep each track within a block of so many rows, and out of the blank cells of its trailer.
    fn add_ways(&self, rows: isize, trailer: isize, is_backward: bool, ways: &mut Vec<Offsets>) {
        let blank = blank_cells(trailer, is_backward);
        let trailer_start = if is_backward { 0 } else { rows - trailer };
        let Some((_, longest)) = self.active().max_by_key(|(_, span)| span.len()) else { return };
        let slack = rows - longest.len() as isize;
        let near = longest.start - slack - MOST_SKEW..=longest.start + MOST_SKEW;
        let mut found = vec![[0; MOST_TRACKS]];
        for (track, span) in self.active() {
            let within = (span.end - rows).max(*near.start())..=span.start.min(*near.end());
            let choices: Vec<isize> = within
                .filter(|offset| window(&self.bits[track], trailer_start + offset) & blank == 0)
                .collect();
            if found.len() * choices.len() > MOST_WAYS {
                return;
            }
            let with = |mut way: Offsets, offset: isize| {
                way[track] = offset;
                way
            };
            found =
                found.iter().flat_map(|&way| choices.iter().map(move |&offset| with(way, offset))).collect();
        }
        ways.append(&mut found);
    }

    /// The few best ways to line this block up by itself.
    fn ways(&self) -> Vec<Offsets> {
        let longest = self.active().map(|(_, span)| span.len()).max().unwrap_or(0) as isize;
        let whole = trailer_cells(self.code) as isize;
        let mut ways = Vec::new();
        for rows in longest..=longest + whole {
            for trailer in
                [whole, whole - CHECK_SPACING as isize].into_iter().filter(|&trailer| trailer < rows)
            {
                [false, true]
                    .into_iter()
                    .for_each(|is_backward| self.add_ways(rows, trailer, is_backward, &mut ways));
            }
            if ways.len() > MOST_WAYS {
                break;
            }
        }
        let mut ways: Vec<(f32, Offsets)> = ways.into_iter().map(|way| (self.cost(&way, 1), way)).collect();
        ways.sort_by(|a, b| a.0.total_cmp(&b.0));
        ways.into_iter().take(8 * IMPROVED).map(|(_, way)| way).collect()
    }
}

fn mean_of(skews: &Skews) -> f32 {
    skews.iter().flatten().sum::<f32>() / skews.iter().flatten().count().max(1) as f32
}

/// The whole cells by which the tracks are moved from some skews.
type Moves = [isize; MOST_TRACKS];

struct Search<'a> {
    blocks: &'a [&'a Pulses],
    known: &'a Skews,
    /// Those that are known, and for the other tracks only the parts of a cell.
    skews: Skews,
    offsets: Vec<Offsets>,
    active: Vec<usize>,
    costs: BTreeMap<Moves, f32>,
}

impl Search<'_> {
    fn moved(&self, moves: &Moves) -> Skews {
        std::array::from_fn(|track| self.skews[track].map(|skew| skew + moves[track] as f32))
    }

    /// Moving all the tracks changes nothing, so the commonest move is made zero.
    fn centred(&self, moves: Moves) -> Moves {
        let own = || self.active.iter().map(|&track| moves[track]);
        let commonest = own().max_by_key(|&by| (own().filter(|&other| other == by).count(), by)).unwrap_or(0);
        std::array::from_fn(|track| if self.active.contains(&track) { moves[track] - commonest } else { 0 })
    }

    fn cost(&self, moves: &Moves, most_words: usize) -> f32 {
        let skews = self.moved(moves);
        let mean = mean_of(&skews);
        let (known, new): (Vec<usize>, Vec<usize>) =
            self.active.iter().partition(|&&track| self.known[track].is_some());
        let moved = (MOVED * known.iter().filter(|&&track| moves[track] != 0).count() as f32).min(ALL_MOVED);
        let skewed: f32 =
            new.iter().filter_map(|&track| skews[track]).map(|skew| SKEWED * (skew - mean).powi(2)).sum();
        let of_block = |(block, offsets): (&&Pulses, &Offsets)| {
            block.cost(&std::array::from_fn(|track| offsets[track] + moves[track]), most_words)
        };
        moved + skewed + self.blocks.iter().zip(&self.offsets).map(of_block).sum::<f32>()
    }

    fn full_cost(&mut self, moves: Moves) -> f32 {
        let moves = self.centred(moves);
        let cost = self.costs.get(&moves).copied().unwrap_or_else(|| self.cost(&moves, usize::MAX));
        self.costs.insert(moves, cost);
        cost
    }

    /// Moves one track at a time, for as long as that lowers the cost.
    fn improve(&mut self, mut moves: Moves) {
        loop {
            let before = moves;
            for track in self.active.clone() {
                let with = |by: isize| -> Moves {
                    std::array::from_fn(|own| moves[own] + if own == track { by } else { 0 })
                };
                let choices = [0, -1, 1, -2, 2, -3, 3, -4, 4].map(|by| (self.full_cost(with(by)), with(by)));
                moves =
                    choices.into_iter().min_by(|a, b| a.0.total_cmp(&b.0)).map_or(moves, |(_, moves)| moves);
            }
            if moves == before {
                return;
            }
        }
    }
}

/// The skews that suit these blocks best, and for each track the nats by which any other is worse.
pub(super) fn find(blocks: &[&Pulses], known: &Skews) -> (Skews, Margins) {
    let skews = blocks.iter().fold(*known, |skews, block| block.followed(skews, 0.0));
    let offsets: Vec<Offsets> = blocks.iter().map(|block| block.offsets(&skews)).collect();
    let active =
        (0..MOST_TRACKS).filter(|&track| blocks.iter().any(|block| block.spans[track].is_some())).collect();
    let mut search = Search { blocks, known, skews, offsets, active, costs: BTreeMap::new() };
    let mut starts = vec![Moves::default()];
    for (block, offsets) in blocks.iter().zip(&search.offsets) {
        for way in block.ways() {
            let moves = || block.active().map(|(track, _)| way[track] - offsets[track]);
            let usual = moves().sum::<isize>().div_euclid(moves().count() as isize);
            let of_track =
                |track: usize| if block.spans[track].is_some() { way[track] - offsets[track] } else { usual };
            starts.push(search.centred(std::array::from_fn(of_track)));
        }
    }
    starts.sort_unstable();
    starts.dedup();
    let mut starts: Vec<(f32, Moves)> =
        starts.into_iter().map(|moves| (search.cost(&moves, GLANCE), moves)).collect();
    starts.sort_by(|a, b| a.0.total_cmp(&b.0));
    for (rank, &(_, moves)) in starts.iter().take(8 * IMPROVED).enumerate() {
        search.full_cost(moves);
        if rank < IMPROVED {
            search.improve(moves);
        }
    }
    let costs = || search.costs.iter();
    let (best, least) = costs().min_by(|a, b| a.1.total_cmp(b.1)).unwrap_or((&[0; MOST_TRACKS], &0.0));
    let margin = |track: usize| {
        let others = costs().filter(|(moves, _)| moves[track] != best[track]);
        others.map(|(_, cost)| cost - least).fold(f32::MAX, f32::min)
    };
    (search.moved(best), std::array::from_fn(margin))
}
