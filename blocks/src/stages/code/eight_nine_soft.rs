//! Decoding the 8/9 code from the signal itself, which spends the code's ninth bit on correcting errors.
//!
//! The digital sum picks one of each byte's two words, so most detector errors leave a sequence that no encoder
//! would write. This searches the sums and the detector's least reliable bits together, by the max-log BCJR algorithm.

use super::eight_nine::{SYMBOLS, WORD_BITS};
use crate::packet::SoftSignal;
use crate::packet::{Confidence, Reliability, Word};

/// Costs are in nats. A bit is unreliable with an LLR below this, and only so many of a symbol's are.
const RELIABLE_LLR: f32 = 7.0;
const MOST_UNRELIABLE: usize = 6;

/// What it costs to break the code's rule, as after a dropout, and by how much a path may trail before it is dropped.
const ESCAPE: f32 = 10.0;
const BEAM: f32 = 11.0;

/// The sums that are followed, around zero. A word moves the sum by no more than `REACH`.
const SUMS: usize = 16;
const ZERO: usize = SUMS / 2;
const REACH: usize = 9;
type Costs = [f32; SUMS];
const NEVER: Costs = [f32::INFINITY; SUMS];

/// What nine NRZ bits are in the code.
#[derive(Clone, Copy)]
struct Meaning {
    byte: Option<u8>,
    /// What they add to the sum, and whether they may follow a sum below and above zero, from a negative level.
    sum: i8,
    follows: [bool; 2],
}

static MEANINGS: [Meaning; 1 << WORD_BITS] = {
    let mut meanings = [Meaning { byte: None, sum: 0, follows: [false; 2] }; 1 << WORD_BITS];
    let mut index = 0;
    while index < 512 {
        let symbol = SYMBOLS[index / 2][index % 2];
        let meaning = &mut meanings[symbol.bits as usize];
        meaning.byte = Some((index / 2) as u8);
        meaning.sum = symbol.sum;
        meaning.follows[index % 2] = true;
        index += 1;
    }
    meanings
};

/// A way from one symbol's magnetization to the next one's.
struct Edge {
    from: usize,
    to: usize,
    cost: f32,
    byte: Option<u8>,
    step: isize,
    /// For each sum before it: nothing if the encoder could have written it there, and otherwise too much.
    barred: Costs,
}

fn least(costs: &Costs) -> f32 {
    costs.iter().fold(f32::INFINITY, |least, &cost| if cost < least { cost } else { least })
}

fn sum(a: &Costs, b: &Costs) -> Costs {
    std::array::from_fn(|n| a[n] + b[n])
}

/// Each cost, `step` sums further on.
fn moved(costs: &Costs, step: isize) -> Costs {
    let mut wide = [f32::INFINITY; SUMS + 2 * REACH];
    wide[REACH.wrapping_add_signed(step)..][..SUMS].copy_from_slice(costs);
    std::array::from_fn(|n| wide[REACH + n])
}

/// Lowers `best` to these `costs` or to the `escape`, after adding `extra` to them.
fn relax(best: &mut Costs, costs: &Costs, escape: f32, extra: f32) {
    for (best, &cost) in best.iter_mut().zip(costs) {
        let cost = extra + if cost < escape { cost } else { escape };
        *best = if cost < *best { cost } else { *best };
    }
}

/// The magnetizations that a symbol may have, the latest cell in the least significant bit, and the odds on the least
/// sure bit that they do not vary.
fn candidates(signal: &SoftSignal, first: usize) -> (Vec<usize>, f32) {
    let odds = |cell: usize| signal.log_odds(first.wrapping_add(cell));
    let mut weakest: [usize; WORD_BITS] = std::array::from_fn(|cell| cell);
    weakest.sort_unstable_by(|&a, &b| odds(a).abs().total_cmp(&odds(b).abs()));
    let unreliable = weakest.partition_point(|&cell| odds(cell).abs() < RELIABLE_LLR).min(MOST_UNRELIABLE);
    let mut found = vec![(0..WORD_BITS).fold(0, |levels, cell| 2 * levels + usize::from(odds(cell) > 0.0))];
    for cell in &weakest[..unreliable] {
        (0..found.len()).for_each(|n| found.push(found[n] ^ 1 << (WORD_BITS - 1 - cell)));
    }
    (found, odds(weakest[unreliable]).abs())
}

impl Edge {
    /// `levels` has the magnetization of both symbols.
    fn new(from: usize, to: usize, cost: f32, levels: usize) -> Self {
        let meaning =
            MEANINGS[usize::from(((levels ^ levels >> 1) as u16).reverse_bits() >> (16 - WORD_BITS))];
        let is_positive = levels >> WORD_BITS & 1 == 1;
        let [below, above] = [0, 1]
            .map(|side| if meaning.follows[side ^ usize::from(is_positive)] { 0.0 } else { f32::INFINITY });
        // Which word follows a sum of zero depends on the capture's polarity, so either may.
        let barred = std::array::from_fn(|n| match n {
            ..ZERO => below,
            ZERO => below.min(above),
            _ => above,
        });
        let step = if is_positive { -meaning.sum } else { meaning.sum };
        Edge { from, to, cost, byte: meaning.byte, step: step.into(), barred }
    }
}

/// The `count` bytes from cell `first` on, with their reliabilities.
pub(super) fn decode(signal: &SoftSignal, first: usize, count: usize) -> Word {
    let known = |first: usize| vec![candidates(signal, first).0[0]];
    let mut before = known(first.wrapping_sub(WORD_BITS));
    let mut forward = vec![[0.0; SUMS]];
    let mut steps: Vec<(Vec<Costs>, Vec<Edge>, f32)> = Vec::with_capacity(count);
    for start in (first..).step_by(WORD_BITS).take(count) {
        let (now, unvaried) = candidates(signal, start);
        let lows = forward.iter().map(least).collect::<Vec<_>>();
        let best = lows.iter().copied().fold(f32::INFINITY, f32::min);
        let mut paths = Vec::new();
        for (from, earlier) in before.iter().enumerate().filter(|&(from, _)| lows[from] < best + BEAM) {
            let levels = now.iter().map(|later| earlier << WORD_BITS | later);
            let path = |(to, levels)| (from, to, signal.cost::<WORD_BITS>(start, levels) - best, levels);
            paths.extend(levels.enumerate().map(path));
        }
        let cheapest = paths.iter().map(|path| lows[path.0] + path.2).fold(f32::INFINITY, f32::min);
        paths.retain(|path| lows[path.0] + path.2 < cheapest + BEAM);
        let edges: Vec<Edge> =
            paths.into_iter().map(|(from, to, cost, levels)| Edge::new(from, to, cost, levels)).collect();
        let mut next = vec![NEVER; now.len()];
        for edge in &edges {
            let reached = moved(&sum(&forward[edge.from], &edge.barred), edge.step);
            relax(&mut next[edge.to], &reached, lows[edge.from] + ESCAPE, edge.cost);
        }
        steps.push((std::mem::replace(&mut forward, next), edges, unvaried));
        before = now;
    }

    let end = first + count * WORD_BITS;
    let mut word = Word::new(vec![0; count], Confidence::ERASED);
    let after = known(end)[0];
    let mut backward: Vec<Costs> =
        before.iter().map(|last| [signal.cost::<WORD_BITS>(end, last << WORD_BITS | after); SUMS]).collect();
    word.reliability = vec![Reliability::NONE; count];
    for (place, (forward, edges, unvaried)) in steps.into_iter().enumerate().rev() {
        let mut earlier = vec![NEVER; forward.len()];
        let mut totals = Vec::with_capacity(edges.len());
        for edge in &edges {
            let mut onward = NEVER;
            let later = &backward[edge.to];
            let reached = sum(&moved(later, -edge.step), &edge.barred);
            relax(&mut onward, &reached, least(later) + ESCAPE, edge.cost);
            relax(&mut earlier[edge.from], &onward, f32::INFINITY, 0.0);
            totals.push((least(&sum(&forward[edge.from], &onward)), edge.byte));
        }
        if let Some(&(best, Some(byte))) = totals.iter().min_by(|a, b| a.0.total_cmp(&b.0)) {
            let rivals = totals.iter().filter(|total| total.1 != Some(byte)).map(|total| total.0 - best);
            word.bytes[place] = byte;
            word.confidence[place] = Confidence::UNCHECKED;
            word.reliability[place] =
                Reliability::from_log_odds(rivals.fold(unvaried.max(RELIABLE_LLR) + 3.0, f32::min));
        }
        backward = earlier;
    }
    word
}
