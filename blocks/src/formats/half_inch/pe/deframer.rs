//! Telling what a burst holds, and lining its tracks up by their preambles and postambles.

use std::ops::Range;

use anyhow::{Result, ensure};

use super::super::sighting::{
    Content, Framing, Sighting, loud_channels, reading_of, reading_of_all, set_skews,
};
use super::super::{Character, Code, MOST_TRACKS, NAT, Row, Soft, is_hiss, is_id_burst, soft};
use super::AMBLE_ZEROS;
use super::anchors::{self, End, MOST_SKEW};
use crate::dsp::quantile;
use crate::packet::{BitRows, BitTrack, Burst, Origin, Packet, Reliability};
use crate::records::Parity;
use crate::runtime::Stage;

/// The cells that are judged as one.
const PIECE: usize = 8;
/// The cells of a tape mark: it has 64 to 256 transitions. A burst's ends are read as anything.
const MARK_CELLS: Range<usize> = 40..400;
/// The cells of a block's preamble and postamble, with their ones.
const AMBLES: usize = 4 * (AMBLE_ZEROS + 1);
/// An identification burst has more cells, and a signal of fewer that shows nothing is noise.
const SHORTEST_ID: usize = 1000;
const SHORTEST_LOSS: usize = 100;
/// Under this share of the usual level, a track may be only the crosstalk of its neighbours.
const CROSSTALK: f32 = 0.22;
/// For a burst whose cells are not known.
const USUAL_SAMPLES_PER_CELL: f64 = 5.0;
/// A track without an anchor is placed by the parity of so many rows at most, and at least.
const WITNESSES: Range<usize> = 16..512;

/// A track that is rightly placed has one failure in so many rows at most.
const ROWS_FOR_A_FAILURE: usize = 64;
/// A bit without its transition is never surer than this.
const WEAK: Soft = 4 * NAT;
/// The zeros of each amble that are checked, and the cells from a cut within which a signal may go on beyond it.
const ZEROS_CHECKED: usize = 12;
const NEAREST_CUT: usize = 3 * PIECE;
/// A tape mark has six tracks, and one more may be noisy.
const MOST_IN_MARK: usize = 7;

/// Finds the blocks and the tape marks of PE, takes out the skew, and gives each bit's LLR.
#[derive(Clone, Copy, Debug)]
pub struct PeDeframer;

/// Where a track's first bit of data starts, and the magnetization with which a one does.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Placement {
    first: usize,
    one: bool,
}

/// A track's magnetization, but for its polarity.
struct Magnetization<'a> {
    words: Vec<u64>,
    reliabilities: &'a [Reliability],
}

const ROWS_OF_WORD: usize = 32;
const EVEN_CELLS: u64 = 0x5555_5555_5555_5555;

/// The bits of 64 cells that all have their transition in the middle. A one starts with a level of one.
fn whole_bits(levels: u64, cells: &[Reliability; 64]) -> [Soft; ROWS_OF_WORD] {
    let mut bits = [0; ROWS_OF_WORD];
    for (quarter, (bits, cells)) in
        bits.as_chunks_mut::<8>().0.iter_mut().zip(cells.as_chunks::<16>().0).enumerate()
    {
        let levels = (levels >> (16 * quarter)) as u16;
        for row in 0..8 {
            bits[row] = soft(levels & 1 << (2 * row) != 0, cells[2 * row + 1]);
        }
    }
    bits
}

impl<'a> Magnetization<'a> {
    fn of(track: &'a BitTrack) -> Self {
        let sum = |carry: &mut u64, &word: &u64| {
            let word = [1, 2, 4, 8, 16, 32].iter().fold(word, |sum, shift| sum ^ sum << shift) ^ *carry;
            *carry = (word >> 63).wrapping_neg();
            Some(word)
        };
        let words = track.bits.words().iter().scan(0, sum).collect();
        Magnetization { words, reliabilities: track.bits.reliabilities().unwrap_or_default() }
    }

    fn at(&self, cell: usize) -> bool {
        self.words.get(cell / 64).is_some_and(|word| word >> (cell % 64) & 1 == 1)
    }

    /// The 64 cells from one on.
    fn window(&self, cell: usize) -> u64 {
        let word = |index: usize| self.words.get(index).copied().unwrap_or(0);
        word(cell / 64) >> (cell % 64) | word(cell / 64 + 1) << 1 << (63 - cell % 64)
    }

    fn bits(&self, Placement { first, one }: Placement, count: usize) -> Vec<Soft> {
        let sure = |cell: usize| self.reliabilities.get(cell).copied().unwrap_or(Reliability::NONE);
        let bit = |cell: usize| {
            let is_one = self.at(cell) == one;
            if self.at(cell) != self.at(cell + 1) {
                return soft(is_one, sure(cell + 1));
            }
            // With no transition in the middle, one half is wrong: likely the one that is less sure.
            ((soft(is_one, sure(cell)) - soft(is_one, sure(cell + 2))) / 2).clamp(-WEAK, WEAK)
                * Soft::from(sure(cell + 1).0 > 0)
        };
        let mut bits = vec![0; count];
        for (bits, start) in bits.chunks_mut(ROWS_OF_WORD).zip((first..).step_by(2 * ROWS_OF_WORD)) {
            let levels = self.window(start) ^ if one { 0 } else { u64::MAX };
            let has_transitions = (levels ^ levels >> 1) & EVEN_CELLS == EVEN_CELLS;
            let cells = self.reliabilities.get(start..).and_then(<[_]>::first_chunk::<64>);
            match (cells.filter(|_| has_transitions), bits.first_chunk_mut()) {
                (Some(cells), Some(bits)) => *bits = whole_bits(levels, cells),
                _ => bits.iter_mut().enumerate().for_each(|(row, own)| *own = bit(start + 2 * row)),
            }
        }
        bits
    }
}

/// Among the first rows that all these tracks have, how many fail their parity, and how many there are.
fn failures(columns: &[Vec<Soft>], most: usize) -> (usize, usize) {
    let known = (0..columns[0].len()).filter(|&row| columns.iter().all(|column| column[row] != 0));
    let is_even = |row: usize| columns.iter().filter(|column| column[row] > 0).count().is_multiple_of(2);
    known.take(most).fold((0, 0), |(failed, all), row| (failed + usize::from(is_even(row)), all + 1))
}

/// The bits of each track, and where those start that could be placed.
struct Columns {
    bits: Vec<Vec<Soft>>,
    placements: Vec<Option<Placement>>,
}

impl Columns {
    /// `anchored` has what each track's own two anchors give, and the data of most starts at `usual`.
    fn of(levels: &[Magnetization], anchored: &[[Option<Placement>; 2]], usual: usize, rows: usize) -> Self {
        let placed = || anchored.iter().map(|[head, tail]| head.or(*tail));
        let read = |(levels, placed): (&Magnetization, Option<Placement>)| {
            placed.map_or(vec![0; rows], |placement| levels.bits(placement, rows))
        };
        let mut columns =
            Columns { bits: levels.iter().zip(placed()).map(read).collect(), placements: placed().collect() };
        for (track, anchors) in anchored.iter().enumerate() {
            let anywhere = (usual.saturating_sub(MOST_SKEW)..=usual + MOST_SKEW)
                .flat_map(|first| [false, true].map(|one| Placement { first, one }));
            let choices: Vec<Placement> = match anchors {
                [Some(head), Some(tail)] if head != tail => vec![*head, *tail],
                [None, None] if levels[track].reliabilities.iter().any(|sure| sure.0 > 0) => {
                    anywhere.collect()
                }
                _ => continue,
            };
            columns.place_by_parity(track, &levels[track], &choices);
        }
        columns
    }

    /// Takes the one placement of a track that parity bears out, or else erases it.
    fn place_by_parity(&mut self, track: usize, levels: &Magnetization, choices: &[Placement]) {
        let rows = self.bits[track].len();
        let mut fitting = choices.iter().filter(|&&placement| {
            self.bits[track] = levels.bits(placement, rows);
            let (failed, all) = failures(&self.bits, if choices.len() > 2 { WITNESSES.end } else { rows });
            all >= WITNESSES.start && failed <= all / ROWS_FOR_A_FAILURE
        });
        let only = fitting.next().copied().filter(|_| fitting.next().is_none());
        self.bits[track] = only.map_or(vec![0; rows], |placement| levels.bits(placement, rows));
        self.placements[track] = only;
    }

    /// Whether every track has its zeros outside both ends. Constant data is a tone too, but of ones on some track.
    fn has_ambles(&self, levels: &[Magnetization]) -> bool {
        let has_zeros = |levels: &Magnetization, first: usize, one: bool| {
            let bits = levels.bits(Placement { first, one }, ZEROS_CHECKED);
            3 * bits.iter().filter(|&&bit| bit > WEAK).count() < 2 * ZEROS_CHECKED
        };
        levels.iter().zip(&self.placements).filter_map(|(levels, placed)| Some((levels, (*placed)?))).all(
            |(levels, Placement { first, one })| {
                let before = first.checked_sub(2 * (ZEROS_CHECKED + 1));
                let after = first + 2 * (self.bits[0].len() + 1);
                before.into_iter().chain([after]).all(|first| has_zeros(levels, first, one))
            },
        )
    }

    /// A dead head may read its neighbour, faintly but surely.
    fn erase_crosstalk(&mut self, tracks: &[BitTrack]) {
        let least = CROSSTALK * quantile(tracks.iter().map(|track| track.level), 0.5);
        for track in (0..tracks.len()).filter(|&track| tracks[track].level < least) {
            let (failed, all) = failures(&self.bits, usize::MAX);
            if failed > all / ROWS_FOR_A_FAILURE || all == 0 {
                self.bits[track].fill(0);
                self.placements[track] = None;
            }
        }
    }
}

/// The value that most of them have.
fn commonest(values: &[usize]) -> Option<usize> {
    values.iter().copied().max_by_key(|value| values.iter().filter(|&other| other == value).count())
}

/// The block between the anchors, or as far as the signal goes where one end has none.
fn block(tracks: &[BitTrack], recorded: &Range<usize>, origin: &Origin) -> Option<Sighting> {
    let [heads, tails] = [End::Head, End::Tail].map(|end| anchors::find(tracks, recorded, end));
    let own = |found: &Option<(usize, Vec<Option<usize>>)>, track: usize| found.as_ref()?.1[track];
    // The two ones lie between the anchors too.
    let rows_between = |head: usize, tail: usize| tail.checked_sub(head + 4).map(|cells| cells / 2);
    let lengths: Vec<usize> = (0..tracks.len())
        .filter_map(|track| rows_between(own(&heads, track)?, own(&tails, track)?))
        .collect();
    let head = heads.as_ref().map_or(recorded.start, |(usual, _)| *usual);
    let tail = tails.as_ref().map_or(recorded.end, |(usual, _)| *usual);
    let rows = commonest(&lengths).or(rows_between(head, tail)).filter(|&rows| rows > 0)?;
    let is_whole = lengths.iter().filter(|&&own| own == rows).count() > (lengths.len() / 2).max(2);
    if !is_whole && (heads.is_some() == tails.is_some() || rows < AMBLE_ZEROS) {
        return None;
    }
    let levels: Vec<Magnetization> = tracks.iter().map(Magnetization::of).collect();
    let anchored = |track: usize| {
        let level = |cell: usize| levels[track].at(cell);
        let by_head = own(&heads, track).map(|cell| Placement { first: cell + 2, one: level(cell) });
        let by_tail = own(&tails, track).and_then(|cell| {
            Some(Placement { first: cell.checked_sub(2 * rows + 2)?, one: level(cell - 2) })
        });
        [by_head, by_tail]
    };
    let anchored: Vec<_> = (0..tracks.len()).map(anchored).collect();
    let mut columns = Columns::of(&levels, &anchored, head + 2, rows);
    columns.erase_crosstalk(tracks);
    let room = recorded.start.min(tracks[0].bits.len().saturating_sub(recorded.end));
    let is_cut = room < NEAREST_CUT && origin.burst.as_ref().is_some_and(|burst| burst.is_cut);
    let is_whole = is_whole && columns.has_ambles(&levels) && !is_cut;
    let mut rows: Vec<Row> = vec![[0; MOST_TRACKS]; rows];
    for (track, bits) in columns.bits.iter().enumerate().take(MOST_TRACKS) {
        rows.iter_mut().zip(bits).for_each(|(row, &bit)| row[track] = bit);
    }
    let mut reading = reading_of(tracks, recorded, origin);
    set_skews(&mut reading, |track| {
        columns.placements[track].map(|placement| placement.first as f32 + tracks[track].delay)
    });
    reading.measured.cell_range = origin.clock.as_ref().and_then(|clock| clock.cell_range(head..tail));
    let framing = Framing { rows, parity: Parity::Odd, is_backward: None, cost: 0.0, is_whole };
    Some(Sighting::new(Code::Pe, Content::Block(vec![framing]), reading))
}

/// The channels that have a signal of their own in so many cells at least.
fn live(tracks: &[BitTrack], cells: usize) -> Vec<usize> {
    let least = CROSSTALK * quantile(tracks.iter().map(|track| track.level), 0.75);
    let is_live = |track: &BitTrack| track.level > least && track.present(0..track.bits.len()) >= cells;
    (0..tracks.len()).filter(|&channel| is_live(&tracks[channel])).collect()
}

/// From the first to the last cell at which half of the live tracks have a signal for a while.
fn recorded(tracks: &[BitTrack], live: &[usize]) -> Option<Range<usize>> {
    let has_signal = |&cell: &usize| {
        2 * live.iter().filter(|&&track| tracks[track].present(cell..cell + 3 * PIECE) == 3 * PIECE).count()
            > live.len()
    };
    let mut cells = (0..tracks[0].bits.len()).step_by(PIECE).filter(has_signal);
    let first = cells.next()?;
    Some(first..cells.next_back().unwrap_or(first) + 3 * PIECE)
}

/// The channels of a tape mark, if these cells are a tone on too few for a preamble.
fn mark(
    tracks: &[BitTrack],
    live: &[usize],
    cells: &Range<usize>,
    burst: Option<&Burst>,
) -> Option<Character> {
    let has_tone = |track: &BitTrack| {
        let is_tone =
            |cell: usize| track.bits.window(cell) as u32 == u32::MAX && track.present(cell..cell + 32) == 32;
        cells.clone().any(is_tone)
    };
    let tones: Vec<usize> = live.iter().copied().filter(|&track| has_tone(&tracks[track])).collect();
    // The detector may have missed tracks of a short block, but not their power.
    let excesses = || burst.into_iter().flat_map(|burst| &burst.contrasts).map(|contrast| contrast - 1.0);
    let least = CROSSTALK * quantile(excesses(), 0.75);
    let signals = live.len().max(excesses().filter(|&excess| excess > least).count());
    let is_mark = MARK_CELLS.contains(&cells.len())
        && tones.len() >= 2
        && signals <= (tones.len() + 2).min(MOST_IN_MARK);
    is_mark.then(|| tones.iter().map(|track| 1 << track).sum())
}

/// Whether no block or mark lies beside the tone on a channel, in any part of a burst.
fn is_alone(burst: &Burst, channel: usize) -> bool {
    // The samples of a look, and the power of a signal there: over its track's noise, and as a share of the tone's.
    const LOOK: usize = 64;
    const OVER_NOISE: f32 = 6.0;
    const OF_TONE: f32 = 0.05;
    // Differences leave out hum.
    let power = |track: &[i16]| {
        track.array_windows().map(|&[a, b]| (f32::from(a) - f32::from(b)).powi(2)).sum::<f32>()
    };
    let powers: Vec<Vec<f32>> =
        burst.tracks.iter().map(|track| track.chunks_exact(LOOK).map(power).collect()).collect();
    let tone = quantile(powers[channel].iter().copied(), 0.75);
    let leasts: Vec<f32> = powers
        .iter()
        .map(|own| (OVER_NOISE * quantile(own.iter().copied(), 0.5)).max(OF_TONE * tone))
        .collect();
    let is_wide =
        |look: usize| powers.iter().zip(&leasts).filter(|(own, least)| own[look] > **least).count() >= 3;
    !(1..powers[channel].len()).any(|look| is_wide(look - 1) && is_wide(look))
}

/// What a burst holds that shows neither a block nor a mark, by its power alone.
fn by_power(burst: &Burst, origin: &Origin, has_clock: bool) -> Content {
    let cells = |samples: f64| (samples / burst.samples_per_cell.unwrap_or(USUAL_SAMPLES_PER_CELL)) as usize;
    let all = cells((origin.span.end - origin.span.start) as f64);
    let loudest =
        (0..burst.contrasts.len()).max_by(|&a, &b| burst.contrasts[a].total_cmp(&burst.contrasts[b]));
    match loudest {
        Some(channel) if all > SHORTEST_ID && is_id_burst(burst) && is_alone(burst, channel) => {
            Content::IdBurst(channel)
        }
        _ if !has_clock && is_hiss(burst) => Content::Click(0),
        _ if burst.is_cut && has_clock && loud_channels(burst).count_ones() as usize >= MOST_IN_MARK => {
            Content::Unreadable(0)
        }
        // A tone is what is left of a block or a mark, however short.
        _ if burst.has_tone || cells(burst.wide_samples as f64) >= SHORTEST_LOSS && has_clock => {
            Content::Unreadable(all.saturating_sub(AMBLES) / 2)
        }
        _ if cells(burst.wide_samples as f64) >= SHORTEST_LOSS + AMBLES => {
            Content::Unreadable(all.saturating_sub(AMBLES) / 2)
        }
        _ => Content::Click(loud_channels(burst)),
    }
}

fn sighting(tracks: &[BitTrack], origin: &Origin) -> Sighting {
    let live = live(tracks, MARK_CELLS.start);
    let found = recorded(tracks, &live).and_then(|cells| {
        let as_mark = |live| Sighting::new(Code::Pe, Content::Mark(live), reading_of(tracks, &cells, origin));
        let mark = mark(tracks, &live, &cells, origin.burst.as_ref()).map(as_mark);
        let block = || block(tracks, &cells, origin);
        // So many tracks may be a short block with two dead.
        if live.len() >= MOST_IN_MARK { block().or(mark) } else { mark.or_else(block) }
    });
    found.unwrap_or_else(|| {
        let content = origin
            .burst
            .as_ref()
            .map_or(Content::Unreadable(0), |burst| by_power(burst, origin, live.len() > 1));
        Sighting::new(Code::Pe, content, reading_of_all(tracks, origin))
    })
}

impl Stage for PeDeframer {
    type In = BitRows;
    type Out = Sighting;

    fn process(&self, packet: Packet<BitRows>) -> Result<Packet<Sighting>> {
        let tracks = &packet.payload.0;
        ensure!(tracks.len() == MOST_TRACKS, "it takes {MOST_TRACKS} tracks, not {}", tracks.len());
        Ok(Packet { payload: sighting(tracks, &packet.origin), origin: packet.origin })
    }
}
