//! The search of the 8/9 code's digital sums together with a detector's least reliable bits, by the max-log BCJR algorithm.

use super::eight_nine::{SYMBOLS, WORD_BITS};
use crate::dsp::vectorized;
use crate::packet::SoftSignal;

/// Which bits are varied. Costs are in nats.
#[derive(Clone, Copy)]
pub(super) struct Breadth {
    /// A bit is unreliable with an LLR below this, and only so many of a symbol's are.
    pub(super) reliable_llr: f32,
    most_unreliable: u32,
}

/// Enough to find the best path, and enough to list the rivals that a soft decoder can still use.
pub(super) const NARROW: Breadth = Breadth { reliable_llr: 7.0, most_unreliable: 6 };
pub(super) const WIDE: Breadth = Breadth { reliable_llr: 9.0, most_unreliable: 7 };

/// A cost, in steps of 1/64 nat. Sums of them saturate.
pub(super) type Cost = u16;
pub(super) const NAT: f32 = 64.0;

/// What it costs to break the code's rule, as after a dropout, and by how much a path may trail before it is dropped.
const ESCAPE: Cost = 10 * NAT as Cost;
const BEAM: Cost = 11 * NAT as Cost;

/// The sums that are followed, around zero. A word moves the sum by no more than half as many again.
const SUMS: usize = 16;
const ZERO: usize = SUMS / 2;
type Costs = [Cost; SUMS];
const NEVER: Costs = [Cost::MAX; SUMS];

/// Costs between sums that are never reached, so that they can be read from any offset.
#[derive(Clone, Copy)]
struct Padded([Costs; 3]);

impl Padded {
    /// Each cost, `step` sums further on.
    #[inline(always)]
    fn moved(&self, step: i8) -> Costs {
        let first = (SUMS.wrapping_add_signed(-isize::from(step))).min(2 * SUMS);
        *self.0.as_flattened()[first..].first_chunk().unwrap_or(&NEVER)
    }
}

/// For the sums below, at and above zero: nothing if the encoder could have written a word there, and otherwise too much.
/// The index has a bit for each side that the word may follow.
static BARRED: [Padded; 4] = {
    let mut all = [Padded([NEVER; 3]); 4];
    let mut index = 0;
    while index < 4 * SUMS {
        let (sides, sum) = (index / SUMS, index % SUMS);
        // Which word follows a sum of zero depends on the capture's polarity, so either may.
        if (sides & 1 != 0 && sum <= ZERO) || (sides & 2 != 0 && sum >= ZERO) {
            all[sides].0[1][sum] = 0;
        }
        index += 1;
    }
    all
};

/// What a symbol's magnetization is in the code.
#[derive(Clone, Copy)]
pub(super) struct Meaning {
    pub(super) byte: Option<u8>,
    /// What it adds to the sum, and its index in [`BARRED`].
    step: i8,
    sides: u8,
}

/// By the level before the symbol and its nine, the latest in the least significant bit.
static MEANINGS: [Meaning; 2 << WORD_BITS] = {
    let mut meanings = [Meaning { byte: None, step: 0, sides: 0 }; 2 << WORD_BITS];
    let mut index = 0;
    while index < 1024 {
        let (byte, side, before) = (index / 4, index / 2 % 2, index % 2);
        let symbol = SYMBOLS[byte][side];
        let mut levels = before;
        let mut cell = 0;
        while cell < WORD_BITS {
            levels = levels << 1 | (levels ^ symbol.bits as usize >> cell) & 1;
            cell += 1;
        }
        meanings[levels].byte = Some(byte as u8);
        meanings[levels].step = if before == 1 { -symbol.sum } else { symbol.sum };
        meanings[levels].sides |= 1 << (side ^ before);
        index += 1;
    }
    meanings
};

/// A way from one symbol's end to the next one's.
#[derive(Clone, Copy)]
pub(super) struct Edge {
    from: u8,
    to: u8,
    pub(super) meaning: Meaning,
    /// By how much the best path to its end trails the best of all.
    pub(super) cost: Cost,
}

/// The cells at the end of a symbol that the next one's cost depends on.
#[derive(Clone, Copy)]
struct State {
    levels: usize,
    /// That of its best sum.
    cost: Cost,
    /// That of each sum, over the best.
    sums: Costs,
}

/// Where the states before a symbol and its edges start in their lists, and the odds on its least sure bit that is not varied.
struct Step {
    first_state: usize,
    first_edge: usize,
    unvaried: f32,
}

#[inline(always)]
fn least(costs: &Costs) -> Cost {
    costs.iter().fold(Cost::MAX, |least, &cost| least.min(cost))
}

#[inline(always)]
fn zip(mut a: Costs, b: Costs, join: impl Fn(Cost, Cost) -> Cost) -> Costs {
    for sum in 0..SUMS {
        a[sum] = join(a[sum], b[sum]);
    }
    a
}

/// The detector's decisions on a symbol, those of them that are varied, and the odds on the least sure of the others.
#[inline(always)]
fn decisions(signal: &SoftSignal, first: usize, breadth: Breadth) -> (usize, usize, f32) {
    let odds: [f32; WORD_BITS] = signal.log_odds(first);
    let mask = |is_set: &dyn Fn(f32) -> bool| {
        odds.iter().fold(0, |mask, &odds| 2 * mask + usize::from(is_set(odds)))
    };
    let sureness = |bit: usize| odds[WORD_BITS - 1 - bit].abs();
    let mut varied = mask(&|odds| odds.abs() < breadth.reliable_llr);
    while varied.count_ones() > breadth.most_unreliable {
        let bits = (0..WORD_BITS).filter(|bit| varied >> bit & 1 == 1);
        varied ^= 1 << bits.max_by(|&a, &b| sureness(a).total_cmp(&sureness(b))).unwrap_or(0);
    }
    // The bits of a positive float are in its order.
    let key = |bit: usize| sureness(bit).to_bits() | (varied as u32 >> bit & 1) << 31;
    let unvaried = f32::from_bits((0..WORD_BITS).map(key).fold(u32::MAX, u32::min));
    (mask(&|odds| odds > 0.0), varied, unvaried)
}

/// The next larger number that has no bits but those of `mask`, or zero after the last.
#[inline(always)]
fn next_within(bits: usize, mask: usize) -> usize {
    bits.wrapping_sub(mask) & mask
}

/// The states after a symbol are seldom more.
const USUAL_STATES: usize = 32;

/// The paths that the forward pass has kept.
pub(super) struct Lattice {
    states: Vec<State>,
    pub(super) edges: Vec<Edge>,
    steps: Vec<Step>,
}

/// A byte that any other is less likely than, and by how many nats.
pub(super) type Prior = Option<(u8, f32)>;

impl Lattice {
    /// The forward pass, over a symbol for each prior.
    #[inline(always)]
    fn of(signal: &SoftSignal, first: usize, priors: &[Prior], breadth: Breadth) -> Self {
        let remembered = (1 << signal.memory()) - 1;
        let (before, ..) = decisions(signal, first.wrapping_sub(WORD_BITS), breadth);
        let mut states = Vec::with_capacity(8 * priors.len());
        let mut edges = Vec::with_capacity(16 * priors.len());
        let mut steps = Vec::with_capacity(priors.len() + 1);
        states.push(State { levels: before & remembered, cost: 0, sums: [0; SUMS] });
        let mut first_state = 0;
        let mut paths = Vec::<(u8, usize, f32)>::with_capacity(8 * USUAL_STATES);
        let mut padded = Vec::<Padded>::with_capacity(USUAL_STATES);
        // The state that each value of the remembered cells leads to, if one has been added for it.
        let mut ends = [u32::MAX; 256];
        for (start, prior) in (first..).step_by(WORD_BITS).zip(priors) {
            let (decided, varied, unvaried) = decisions(signal, start, breadth);
            steps.push(Step { first_state, first_edge: edges.len(), unvaried });
            paths.clear();
            let count = states.len() - first_state;
            padded.resize(padded.len().max(count), Padded([NEVER; 3]));
            for (from, state) in states[first_state..].iter().enumerate() {
                padded[from].0[1] = state.sums;
                if count == 1 && varied == 0 {
                    // Costs count from the cheapest, so that of a lone path does not matter.
                    paths.push((0, state.levels << WORD_BITS | decided, 0.0));
                    break;
                }
                let mut changes = 0;
                for _ in 0..1 << varied.count_ones() {
                    let levels = state.levels << WORD_BITS | decided ^ changes;
                    let mut cost = f32::from(state.cost) + NAT * signal.cost::<WORD_BITS>(start, levels);
                    if let Some((byte, nats)) = prior {
                        cost += if MEANINGS[levels % MEANINGS.len()].byte == Some(*byte) {
                            0.0
                        } else {
                            NAT * nats
                        };
                    }
                    paths.push((from as u8, levels, cost));
                    changes = next_within(changes, varied);
                }
            }
            let cheapest =
                paths.iter().fold(f32::INFINITY, |least, path| if path.2 < least { path.2 } else { least });
            let mut kept = 0;
            for index in 0..paths.len() {
                let path = paths[index];
                paths[kept] = path;
                // A cost that is NaN stays, so that some path always does.
                kept += 1 - usize::from(path.2 - cheapest >= f32::from(BEAM));
            }
            first_state = states.len();
            for &(from, levels, cost) in &paths[..kept] {
                let meaning = MEANINGS[levels % MEANINGS.len()];
                let end = &mut ends[levels & remembered & 255];
                if !(first_state..states.len()).contains(&(*end as usize)) {
                    *end = states.len() as u32;
                    states.push(State { levels: levels & remembered, cost: 0, sums: NEVER });
                }
                let end = *end as usize;
                let cost = (cost - cheapest) as Cost;
                let barred = BARRED[usize::from(meaning.sides) % 4].moved(meaning.step);
                let reached = zip(padded[usize::from(from)].moved(meaning.step), barred, |a, b| {
                    (a | b).min(ESCAPE) + cost
                });
                states[end].sums = zip(states[end].sums, reached, Cost::min);
                edges.push(Edge { from, to: (end - first_state) as u8, meaning, cost });
            }
            let mut best = Cost::MAX;
            for state in &mut states[first_state..] {
                state.cost = least(&state.sums);
                state.sums = zip(state.sums, [state.cost; SUMS], Cost::wrapping_sub);
                best = best.min(state.cost);
            }
            states[first_state..].iter_mut().for_each(|state| state.cost -= best);
        }
        steps.push(Step { first_state, first_edge: edges.len(), unvaried: 0.0 });
        Lattice { states, edges, steps }
    }

    /// The backward pass, which makes each edge's cost that of the best path through it. `last` has the cost that
    /// follows each of the last states.
    #[inline(always)]
    fn complete(&mut self, last: impl Iterator<Item = Cost>) {
        let mut later = Vec::with_capacity(USUAL_STATES);
        later.extend(last.map(|cost| (Padded([NEVER, [cost; SUMS], NEVER]), cost)));
        let mut earlier = Vec::<Costs>::with_capacity(USUAL_STATES);
        for [step, next] in self.steps.array_windows().rev() {
            let states = &self.states[step.first_state..next.first_state];
            earlier.clear();
            earlier.resize(states.len(), NEVER);
            for edge in &mut self.edges[step.first_edge..next.first_edge] {
                let (after, best) = &later[usize::from(edge.to)];
                let state = &states[usize::from(edge.from)];
                let barred = BARRED[usize::from(edge.meaning.sides) % 4].0[1];
                let escape = best.saturating_add(ESCAPE);
                let onward = zip(after.moved(-edge.meaning.step), barred, |a, b| (a | b).min(escape));
                // No state trails by more than the beam and an escape, so this much more keeps it positive.
                let own = edge.cost + BEAM + ESCAPE - state.cost;
                let before = &mut earlier[usize::from(edge.from)];
                *before = zip(*before, onward, |before, onward| before.min(onward.saturating_add(own)));
                edge.cost = edge.cost.saturating_add(least(&zip(state.sums, onward, Cost::saturating_add)));
            }
            later.resize(later.len().max(earlier.len()), (Padded([NEVER; 3]), 0));
            let mut best = Cost::MAX;
            for ((_, cost), costs) in later.iter_mut().zip(&earlier) {
                *cost = least(costs);
                best = best.min(*cost);
            }
            for ((padded, cost), &costs) in later.iter_mut().zip(&earlier) {
                padded.0[1] = zip(costs, [best; SUMS], Cost::wrapping_sub);
                *cost -= best;
            }
        }
    }

    /// For each symbol, its edges and the odds on the least sure bit that they do not vary.
    pub(super) fn symbols(&self) -> impl Iterator<Item = (&[Edge], f32)> {
        self.steps
            .array_windows()
            .map(|[step, next]| (&self.edges[step.first_edge..next.first_edge], step.unvaried))
    }
}

vectorized! {
    /// Searches a symbol for each prior, from cell `first` on.
    pub(super) fn search(signal: &SoftSignal, first: usize, priors: &[Prior], breadth: Breadth) -> Lattice {
        let mut lattice = Lattice::of(signal, first, priors, breadth);
        let end = first + priors.len() * WORD_BITS;
        let (after, ..) = decisions(signal, end, breadth);
        let last = &lattice.states[lattice.steps[priors.len()].first_state..];
        let costs: Vec<f32> = last.iter().map(|state| signal.cost::<WORD_BITS>(end, state.levels << WORD_BITS | after)).collect();
        let cheapest = costs.iter().copied().fold(f32::INFINITY, f32::min);
        lattice.complete(costs.iter().map(|cost| (NAT * (cost - cheapest)) as Cost));
        lattice
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::{EightNineEncode, NrziEncode};
    use crate::detect::{Detector, Npml, SoftNpml};
    use crate::dsp::Isa;
    use crate::medium::IdealChannel;
    use crate::packet::{Confidence, Packet, Word, Words};
    use crate::runtime::Stage;
    use crate::testing::random_bytes;

    /// The cost in nats of one magnetization of some symbols, from the sum at which it costs least.
    fn plain_cost(signal: &SoftSignal, first: usize, symbols: &[usize]) -> f32 {
        let [(before, ..), (after, ..)] = [first - WORD_BITS, first + symbols.len() * WORD_BITS]
            .map(|cell| decisions(signal, cell, NARROW));
        let all = [&[before], symbols, &[after]].concat();
        let mut total = 0.0;
        let mut sums = [0.0f32; SUMS];
        for (place, pair) in all.windows(2).enumerate() {
            let levels = pair[0] << WORD_BITS | pair[1];
            total += signal.cost::<WORD_BITS>(first + place * WORD_BITS, levels);
            let Meaning { step, sides, .. } = MEANINGS[levels % MEANINGS.len()];
            let escape = sums.into_iter().fold(f32::MAX, f32::min) + f32::from(ESCAPE) / NAT;
            let is_allowed = |from: &usize| *from < SUMS && BARRED[usize::from(sides)].0[1][*from] == 0;
            let reached = |to: usize| {
                to.checked_add_signed(-isize::from(step)).filter(is_allowed).map(|from| sums[from])
            };
            if place < symbols.len() {
                sums = std::array::from_fn(|to| reached(to).map_or(escape, |cost| cost.min(escape)));
            }
        }
        total + sums.into_iter().fold(f32::MAX, f32::min)
    }

    #[test]
    fn the_search_weighs_the_bytes_as_trying_every_magnetization_does() -> anyhow::Result<()> {
        let words = Words::from_iter([Word::new(random_bytes(2, 1000), Confidence::CERTAIN)]);
        let levels = NrziEncode.process(EightNineEncode.process(Packet::new(words))?)?;
        let cells = IdealChannel::new(9.0, 1).process(levels)?.payload;
        let signal = SoftNpml(Npml::new(16)?).detect(&cells.0).signal.unwrap();
        let mut rivals = 0;
        for first in (1..100).map(|pair| 2 * pair * WORD_BITS) {
            let variants = |cell: usize| {
                let (decided, varied, _) = decisions(&signal, cell, NARROW);
                (0..=varied)
                    .filter(move |changes| changes & !varied == 0)
                    .map(move |changes| decided ^ changes)
            };
            let paths = variants(first).flat_map(|a| variants(first + WORD_BITS).map(move |b| [a, b]));
            let byte_of = |[a, b]: [usize; 2]| MEANINGS[(a << WORD_BITS | b) % MEANINGS.len()].byte;
            let plain: Vec<_> =
                paths.map(|path| (byte_of(path), plain_cost(&signal, first, &path))).collect();
            let best = plain.iter().fold(f32::MAX, |best, path| best.min(path.1));

            let lattice = search(Isa::current(), &signal, first, &[None; 2], NARROW);
            let (edges, _) = lattice.symbols().last().unwrap();
            let least = edges.iter().map(|edge| edge.cost).min().unwrap();
            // The beam may have dropped those that trail by more.
            for (byte, cost) in plain.iter().filter(|path| path.1 < best + 2.0) {
                let found =
                    edges.iter().filter(|edge| edge.meaning.byte == *byte).map(|edge| edge.cost).min();
                let lowest =
                    plain.iter().filter(|path| path.0 == *byte).fold(*cost, |low, path| low.min(path.1));
                assert!((f32::from(found.unwrap() - least) / NAT - (lowest - best)).abs() < 0.1, "{first}");
                rivals += usize::from(lowest > best);
            }
        }
        assert!(rivals > 0);
        Ok(())
    }
}
