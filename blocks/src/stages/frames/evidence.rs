//! What the signal itself says of a frame, and of the tape between frames.

use std::ops::Range;

use crate::channel::{BLOCK, NOISE_OF_DATA, is_repeat};
use crate::detect::{Detector, Pr4Viterbi};
use crate::dsp::Isa;
use crate::packet::{Bits, Cells, Clock, Mark, Origin};

/// A CRC of 16 bits needs so many more to verify, and a clean reading gives no more than that.
const MOST_BITS: u32 = 4;

/// The cells that the noise is taken to be steady over.
const WINDOW: usize = 256;

/// An error leaves a low reliability in several cells, so each run of so many counts once.
const EVENT_CELLS: usize = 8;

/// The bits of evidence that a frame in these cells has fewer than two errors, which no CRC of 16 bits misses.
///
/// The errors are taken to come independently, at the rate that the cells show. Where one error can spread, as in a
/// code of variable length, it is the evidence for none at all.
pub(super) fn bits_for_clean_reading(origin: &Origin, cells: Range<usize>, can_spread: bool) -> u32 {
    let Some(expected) = expected_errors(origin, cells) else { return 0 };
    let odds = expected.exp_m1() - if can_spread { 0.0 } else { expected };
    (-odds.max(f32::MIN_POSITIVE).log2()).clamp(0.0, MOST_BITS as f32) as u32
}

/// Gives `None` if nothing was measured, or the signal drops out.
fn expected_errors(origin: &Origin, cells: Range<usize>) -> Option<f32> {
    let (clock, (Cells(values), decided)) = origin.clock.as_deref().zip(origin.detection.as_deref())?;
    // A block at either end may reach into a preamble or a gap.
    let inner_blocks = clock.marks_within(cells.start + BLOCK..cells.end.saturating_sub(BLOCK));
    if cells.end > values.len().min(decided.len()) || inner_blocks.iter().any(|mark| !mark.has_signal) {
        return None;
    }
    let misses =
        || (cells.start.max(2)..cells.end).map(|cell| miss(values, decided, cell)).collect::<Vec<f32>>();
    if let Some(misplaced) = clock.misplaced_transitions(&cells) {
        // A detector that overrules a transition changes two cells.
        return Some(misplaced + misses().iter().filter(|miss| miss.abs() > 0.5).count() as f32 / 2.0);
    }
    let Some(all) = decided.reliabilities() else {
        return Some(misses().chunks(WINDOW).map(errors_in_noise).sum());
    };
    let weakest = all[cells].chunks(EVENT_CELLS).filter_map(|run| run.iter().min());
    Some(weakest.map(|least| least.chance_of_error()).sum())
}

fn miss(values: &[i16], decided: &Bits, cell: usize) -> f32 {
    f32::from(values[cell]) / f32::from(Cells::ONE)
        - f32::from(i8::from(decided.get(cell)) - i8::from(decided.get(cell - 2)))
}

/// PR4's likeliest error changes two cells, two apart, by one each in opposite ways. This sums the chances of those,
/// from how far the noise goes that way.
fn errors_in_noise(misses: &[f32]) -> f32 {
    let toward_error = || misses.windows(3).map(|near| (near[0] - near[2]).abs() / 2.0);
    let variance = (toward_error().map(|way| way * way).sum::<f32>() / misses.len() as f32).max(1e-4);
    let log_odds = toward_error().map(|way| (1.0 - 2.0 * way) / (2.0 * variance));
    log_odds.filter(|&odds| odds < 16.0).map(|odds| 1.0 / (1.0 + odds.exp())).sum()
}

/// Whether the read channel had a signal in no more than the first block or two of a long run of cells.
pub(super) fn has_next_to_no_signal(origin: &Origin, cells: Range<usize>) -> bool {
    let Some(clock) = &origin.clock else { return false };
    origin.detection.is_some()
        && cells.len() > 2 * WINDOW
        && clock.marks_within(cells).iter().filter(|mark| mark.has_signal).count() <= 2
}

/// The samples of a packet's own span that hold varied data outside these ordered `frames`, or that had no lock.
pub(super) fn unread(origin: &Origin, frames: impl Iterator<Item = Range<f64>>) -> Vec<Range<f64>> {
    let Some((clock, detection)) = origin.clock.as_deref().zip(origin.detection.as_deref()) else {
        return origin.unread.clone();
    };
    let mut found = Vec::new();
    let mut from = origin.span.start as f64;
    let end = origin.span.end as f64;
    for frame in frames.chain(std::iter::once(end..end)) {
        add_varied(clock, detection, from..frame.start.min(end), &mut found);
        from = from.max(frame.end);
    }
    found.extend_from_slice(&origin.unread);
    found
}

/// Whether the block at a cell is constant data or a tone. Decisions that its cells contradict are made afresh, since
/// a user's detector may be stuck.
fn is_constant((Cells(values), decided): &(Cells, Bits), cell: usize) -> bool {
    if !is_repeat(Isa::current(), decided, cell) {
        return false;
    }
    let block = cell.max(2)..(cell + BLOCK).min(values.len()).min(decided.len());
    if block.filter(|&cell| miss(values, decided, cell).abs() > 0.5).count() < BLOCK / 8 {
        return true;
    }
    let near = cell.saturating_sub(WINDOW)..(cell + WINDOW).min(values.len());
    is_repeat(Isa::current(), &Pr4Viterbi.detect(&values[near.clone()]), cell - near.start)
}

fn add_varied(clock: &Clock, detection: &(Cells, Bits), samples: Range<f64>, found: &mut Vec<Range<f64>>) {
    let is_varied = |mark: &Mark| {
        mark.has_signal && mark.noise < Some(NOISE_OF_DATA) && !is_constant(detection, mark.cell)
    };
    let marks = clock.marks_within(clock.cell_at(samples.start as u64)..clock.cell_at(samples.end as u64));
    for pair in marks.windows(2).filter(|pair| is_varied(&pair[0])) {
        let block = clock.sample_of(&pair[0])..clock.sample_of(&pair[1]);
        match found.last_mut() {
            Some(last) if last.end == block.start => last.end = block.end,
            _ => found.push(block),
        }
    }
}
