//! Decoding the 8/9 code from the signal itself, which spends the code's ninth bit on correcting errors.
//!
//! The digital sum picks one of each byte's two words, so most detector errors leave a sequence that no encoder
//! would write. This searches the sums and the detector's least reliable bits together, by the max-log BCJR algorithm.

use std::sync::Arc;

use super::eight_nine::{SYMBOLS, WORD_BITS};
use crate::packet::{Candidate, Confidence, LineSearch, Reliability, SharedSearch, SoftSignal, Word};

/// Which bits are varied. Costs are in nats.
#[derive(Clone, Copy)]
struct Breadth {
    /// A bit is unreliable with an LLR below this, and only so many of a symbol's are.
    reliable_llr: f32,
    most_unreliable: usize,
}

/// Enough to find the best path, and enough to list the rivals that a soft decoder can still use.
const NARROW: Breadth = Breadth { reliable_llr: 7.0, most_unreliable: 6 };
const WIDE: Breadth = Breadth { reliable_llr: 9.0, most_unreliable: 7 };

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
fn candidates(signal: &SoftSignal, first: usize, breadth: Breadth) -> (Vec<usize>, f32) {
    let odds = |cell: usize| signal.log_odds(first.wrapping_add(cell));
    let mut weakest: [usize; WORD_BITS] = std::array::from_fn(|cell| cell);
    weakest.sort_unstable_by(|&a, &b| odds(a).abs().total_cmp(&odds(b).abs()));
    let unreliable =
        weakest.partition_point(|&cell| odds(cell).abs() < breadth.reliable_llr).min(breadth.most_unreliable);
    let mut found = vec![(0..WORD_BITS).fold(0, |levels, cell| 2 * levels + usize::from(odds(cell) > 0.0))];
    for cell in &weakest[..unreliable] {
        (0..found.len()).for_each(|n| found.push(found[n] ^ 1 << (WORD_BITS - 1 - cell)));
    }
    (found, odds(weakest[unreliable]).abs())
}

/// What the later of two symbols is, where `levels` has the magnetization of both.
fn meaning_of(levels: usize) -> Meaning {
    MEANINGS[usize::from(((levels ^ levels >> 1) as u16).reverse_bits() >> (16 - WORD_BITS))]
}

impl Edge {
    /// `levels` has the magnetization of both symbols.
    fn new(from: usize, to: usize, cost: f32, levels: usize) -> Self {
        let meaning = meaning_of(levels);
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

/// The cost of the best path through an edge, and the edge's byte.
type Total = (f32, Option<u8>);

/// Searches `count` symbols from cell `first` on, where a byte at a place costs its `prior` more. For each place, `take`
/// gets the totals of its edges, and the odds on the least sure bit that they do not vary.
fn search(
    signal: &SoftSignal,
    first: usize,
    count: usize,
    breadth: Breadth,
    prior: impl Fn(usize, Option<u8>) -> f32,
    mut take: impl FnMut(usize, &mut [Total], f32),
) {
    let known = |first: usize| vec![candidates(signal, first, breadth).0[0]];
    let mut before = known(first.wrapping_sub(WORD_BITS));
    let mut forward = vec![[0.0; SUMS]];
    let mut steps: Vec<(Vec<Costs>, Vec<Edge>, f32)> = Vec::with_capacity(count);
    for (place, start) in (first..).step_by(WORD_BITS).take(count).enumerate() {
        let cost = |levels| signal.cost::<WORD_BITS>(start, levels) + prior(place, meaning_of(levels).byte);
        let (now, unvaried) = candidates(signal, start, breadth);
        let lows = forward.iter().map(least).collect::<Vec<_>>();
        let best = lows.iter().copied().fold(f32::INFINITY, f32::min);
        let mut paths = Vec::new();
        for (from, earlier) in before.iter().enumerate().filter(|&(from, _)| lows[from] < best + BEAM) {
            let levels = now.iter().map(|later| earlier << WORD_BITS | later);
            let path = |(to, levels)| (from, to, cost(levels) - best, levels);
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
    let after = known(end)[0];
    let mut backward: Vec<Costs> =
        before.iter().map(|last| [signal.cost::<WORD_BITS>(end, last << WORD_BITS | after); SUMS]).collect();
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
        take(place, &mut totals, unvaried);
        backward = earlier;
    }
}

/// The `count` bytes from cell `first` on, with their reliabilities and the means to search them again.
pub(super) fn decode(signal: &Arc<SoftSignal>, first: usize, count: usize) -> Word {
    let mut word = Word::new(vec![0; count], Confidence::ERASED);
    word.reliability = vec![Reliability::NONE; count];
    let decide = |place: usize, totals: &mut [Total], unvaried: f32| {
        if let Some(&(best, Some(byte))) = totals.iter().min_by(|a, b| a.0.total_cmp(&b.0)) {
            let rivals = totals.iter().filter(|total| total.1 != Some(byte)).map(|total| total.0 - best);
            word.bytes[place] = byte;
            word.confidence[place] = Confidence::UNCHECKED;
            word.reliability[place] =
                Reliability::from_log_odds(rivals.fold(unvaried.max(NARROW.reliable_llr) + 3.0, f32::min));
        }
    };
    search(signal, first, count, NARROW, |_, _| 0.0, decide);
    let read = WordSignal { signal: signal.clone(), first, bytes: word.bytes.clone() };
    word.search = Some(SharedSearch(Arc::new(read)));
    word
}

/// Where a word lies in the signal, and the bytes that it was read as.
struct WordSignal {
    signal: Arc<SoftSignal>,
    first: usize,
    bytes: Vec<u8>,
}

impl LineSearch for WordSignal {
    fn candidates(&self, priors: &[Option<Candidate>]) -> Vec<Vec<Candidate>> {
        let prior = |place: usize, byte: Option<u8>| match priors.get(place) {
            Some(Some(prior)) if byte != Some(self.bytes[place] ^ prior.change) => prior.nats,
            _ => 0.0,
        };
        let mut lists: Vec<Vec<Candidate>> = vec![Vec::new(); self.bytes.len()];
        let list = |place: usize, totals: &mut [Total], _| {
            totals.sort_by(|a, b| a.0.total_cmp(&b.0));
            for &(total, byte) in totals.iter() {
                let Some(change) = byte.map(|byte| byte ^ self.bytes[place]) else { continue };
                if lists[place].iter().all(|listed| listed.change != change) {
                    lists[place].push(Candidate { change, nats: total - totals[0].0 });
                }
            }
        };
        search(&self.signal, self.first, self.bytes.len(), WIDE, prior, list);
        lists
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::{EightNineEncode, NrziEncode};
    use crate::detect::{Detector, Npml, SoftNpml};
    use crate::medium::IdealChannel;
    use crate::packet::{Packet, Words};
    use crate::runtime::Stage;
    use crate::testing::random_bytes;

    #[test]
    fn priors_on_some_bytes_correct_their_neighbours() -> anyhow::Result<()> {
        let sent = random_bytes(1, 3000);
        let words = Words::from_iter([Word::new(sent.clone(), Confidence::CERTAIN)]);
        let levels = NrziEncode.process(EightNineEncode.process(Packet::new(words))?)?;
        let cells = IdealChannel::new(7.0, 1).process(levels)?.payload;
        let signal = SoftNpml(Npml::new(16)?).detect(&cells.0).signal.unwrap();
        let word = decode(&signal, 0, sent.len());

        let error = |place: usize| word.bytes[place] ^ sent[place];
        let wrong_at_odd_places = |priors: &[Option<Candidate>]| {
            let lists = word.search.as_ref().unwrap().0.candidates(priors);
            let is_wrong =
                |&place: &usize| lists[place].first().map(|best| best.change) != Some(error(place));
            (1..sent.len()).step_by(2).filter(is_wrong).count()
        };
        let prior =
            |place: usize| place.is_multiple_of(2).then(|| Candidate { change: error(place), nats: 12.0 });
        let without = wrong_at_odd_places(&[]);
        let with = wrong_at_odd_places(&(0..sent.len()).map(prior).collect::<Vec<_>>());
        assert!(2 * with < without, "{with} against {without}");
        Ok(())
    }
}
