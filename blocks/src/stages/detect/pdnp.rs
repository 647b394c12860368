//! Pattern-dependent noise prediction, for noise that lies in the transitions.

use std::array::from_fn;

use anyhow::Result;

use super::noise::{LEAST_VARIANCE, PRIOR_WEIGHT, USUAL_VARIANCE, common_predictor, patterns};
use super::predictive::{memory_of, reliabilities, signs};
use super::scaled::Scaled;
use super::trellis::{MOST_MEMORY, Trellis};
use super::{Detector, levels};
use crate::dsp::{self, Isa};
use crate::packet::{Bits, Branches, Predictor, RunLimits, SoftSignal, Target};

/// The bits after a cell that its pattern holds, since a transition's jitter also reaches the cells before it.
const LOOKAHEAD: usize = 1;

/// A branch's covariances start from those of all branches, with the weight of so many cells over the relative variance
/// of the branches' noise powers. So where the noise is the same in all, they do not learn what chance puts in each.
const POOLING: f64 = 4.0;
const POOLED_CELLS: std::ops::RangeInclusive<f64> = 8.0..=40_000.0;

/// A cleaner signal is taken to have this variance. No detector errs there, but a sharper model would be thrown by a splice.
const LEAST_NOISE: f64 = 0.004;

const TAPS: usize = Predictor::TAPS;

/// A value for a cell, and for each of those before it that a predictor sees.
type Recent = [f64; TAPS + 1];
type Products = [Recent; TAPS + 1];

/// Pattern-dependent noise prediction (PDNP): each branch of the trellis has its own predictor, mean and variance.
/// It learns them afresh from each packet.
///
/// ```
/// # use tapeflow_blocks::{detect::Pdnp, medium::IdealChannel, packet::{Bits, Packet}, runtime::Stage};
/// let written: Bits = (0..4000).map(|n: u64| n.pow(2).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 63 == 1).collect();
/// let cells = IdealChannel::new(18.0, 1).process(Packet::new(written.clone()))?;
/// let read = Pdnp::new(64)?.soft(true).process(cells)?.payload;
/// assert!((8..3990).all(|n| read.get(n) == written.get(n)) && read.reliabilities().is_some());
/// # anyhow::Ok(())
/// ```
#[doc(alias("PDNP", "data-dependent noise prediction", "media noise"))]
#[derive(Clone, Copy, Debug)]
pub struct Pdnp {
    memory: usize,
    runs: RunLimits,
    is_soft: bool,
}

impl Pdnp {
    /// The `states` are a power of two from 8 to 256. A target that needs more gets them.
    pub fn new(states: usize) -> Result<Self> {
        Ok(Pdnp { memory: memory_of(states)?, runs: RunLimits::NONE, is_soft: false })
    }

    /// Decides only on magnetization that keeps these limits. The longest run counts if the states reach that far.
    pub fn within(self, runs: RunLimits) -> Self {
        Pdnp { runs, ..self }
    }

    /// Also gives an LLR for each bit, by the max-log BCJR algorithm.
    pub fn soft(self, is_soft: bool) -> Self {
        Pdnp { is_soft, ..self }
    }

    fn learn(&self, layout: &Layout, cells: &Scaled) -> Trellis<Predictor> {
        let Some(lesson) = cells.lesson() else { return layout.in_white_noise().within(self.runs) };
        let signal = layout.delayed(&lesson.cells);
        let fit = |decided: Bits| layout.fit(&signal, &decided).within(self.runs);
        let rough = fit(lesson.likeliest(self.runs));
        fit(rough.likeliest(Isa::current(), &signal))
    }

    fn decide(&self, isa: Isa, cells: &Scaled) -> Bits {
        let layout = Layout::new(cells, self.memory);
        let trellis = self.learn(&layout, cells);
        let signal = layout.delayed(&cells.cells);
        let len = cells.cells.len();
        if !self.is_soft {
            return Bits::from_words(trellis.likeliest(isa, &signal).words().to_vec(), len);
        }
        let mut llrs = trellis.llrs(isa, &signal);
        llrs.truncate(len);
        let bits = signs(isa, &llrs);
        let misfit = |(cell, pattern): (usize, usize)| trellis.0[pattern].misfit(&signal, cell);
        let misfits: Vec<f32> = patterns(&bits, trellis.0.len()).enumerate().map(misfit).collect();
        let mut bits = bits.with_reliabilities(reliabilities(isa, &llrs, &misfits, 1.0));
        let branches = Branches::Predictors(trellis.0);
        bits.signal = Some(SoftSignal { values: signal, llrs, branches, nats: 1.0 }.into());
        bits
    }
}

impl Detector for Pdnp {
    fn detect(&self, cells: &[i16]) -> Bits {
        self.decide(Isa::current(), &Scaled::pr4(cells))
    }

    fn detect_for(&self, target: &Target, cells: &[i16]) -> Result<Bits> {
        Ok(self.decide(Isa::current(), &Scaled::new(target, cells)))
    }
}

/// How the patterns lie against the cells.
struct Layout<'a> {
    target: &'a [f32],
    lookahead: usize,
    /// The earlier cells that a pattern has all the bits of.
    known_cells: usize,
    /// For each pattern, the cells that it gives without noise. The bits that it does not have count as nothing.
    ideal: Vec<Recent>,
}

impl<'a> Layout<'a> {
    fn new(cells: &'a Scaled, memory: usize) -> Self {
        let lookahead = LOOKAHEAD.min(MOST_MEMORY - cells.memory());
        let spare = memory.saturating_sub(cells.memory() + lookahead);
        let memory = lookahead + cells.memory() + spare;
        let cell = |pattern: usize, lag: usize| {
            let level = |bit: usize| (pattern >> bit & 1) as f64 - 0.5;
            (lookahead + lag..=memory).zip(&cells.target).map(|(bit, &tap)| f64::from(tap) * level(bit)).sum()
        };
        let ideal = (0..2 << memory).map(|pattern| from_fn(|lag| cell(pattern, lag))).collect();
        Layout { target: &cells.target, lookahead, known_cells: spare.min(TAPS), ideal }
    }

    /// The signal, with each cell at the step of its pattern's latest bit.
    fn delayed(&self, cells: &[i16]) -> Vec<f32> {
        [vec![0.0; self.lookahead], levels(cells)].concat()
    }

    fn in_white_noise(&self) -> Trellis<Predictor> {
        let precision = 0.5 / USUAL_VARIANCE;
        let branch =
            |ideal: &Recent| Predictor { taps: [0.0; TAPS], mean: ideal[0] as f32, precision, penalty: 0.0 };
        Trellis(self.ideal.iter().map(branch).collect())
    }

    /// Each branch starts from the predictor that suits them all, and learns what that leaves.
    fn fit(&self, signal: &[f32], decided: &Bits) -> Trellis<Predictor> {
        let common = common_predictor(&signal[self.lookahead..], self.target, decided, self.known_cells);
        let common: [f64; TAPS] = from_fn(|tap| common.get(tap).map_or(0.0, |&weight| weight.into()));
        let mut moments = vec![Moments::default(); self.ideal.len()];
        for (cells, pattern) in signal.windows(TAPS + 1).zip(patterns(decided, moments.len()).skip(TAPS)) {
            let mut noise: Recent = from_fn(|lag| f64::from(cells[TAPS - lag]) - self.ideal[pattern][lag]);
            noise[0] -= weighted(&common, &noise);
            moments[pattern].add(&noise);
        }
        let pool = Pool::of(&moments);
        let branch = |pattern: usize| {
            let (own, variance) = regression(&pool.covariances(&moments, pattern));
            let taps = from_fn(|tap| common[tap] + own[tap]);
            let ideal = &self.ideal[pattern];
            let bias = moments[pattern].mean();
            Predictor {
                taps: taps.map(|tap| tap as f32),
                mean: (ideal[0] - weighted(&taps, ideal) + bias[0] - weighted(&own, &bias)) as f32,
                precision: (0.5 / variance) as f32,
                penalty: (0.5 * libm::log(variance / (pool.covariances[0][0] + pool.floor))) as f32,
            }
        };
        Trellis((0..moments.len()).map(branch).collect())
    }
}

/// The sum of the earlier values, each with its tap.
fn weighted(taps: &[f64; TAPS], values: &Recent) -> f64 {
    taps.iter().zip(&values[1..]).map(|(tap, value)| tap * value).sum()
}

/// The taps that best predict a value from those before it, and the variance that they leave.
fn regression(covariances: &Products) -> ([f64; TAPS], f64) {
    let of_earlier = covariances[1..].iter().flat_map(|row| &row[1..]).copied().collect();
    let taps = dsp::solve_symmetric(of_earlier, covariances[0][1..].to_vec());
    let taps = taps.map_or([0.0; TAPS], |taps| from_fn(|tap| taps[tap]));
    (taps, (covariances[0][0] - weighted(&taps, &covariances[0])).max(LEAST_VARIANCE.into()))
}

/// Those of the noise on one branch.
#[derive(Clone, Copy, Default)]
struct Moments {
    count: f64,
    sums: Recent,
    products: Products,
}

impl Moments {
    fn add(&mut self, noise: &Recent) {
        self.count += 1.0;
        for ((sum, products), value) in self.sums.iter_mut().zip(&mut self.products).zip(noise) {
            *sum += value;
            products.iter_mut().zip(noise).for_each(|(product, other)| *product += value * other);
        }
    }

    /// It stays near zero on a branch that was seldom seen.
    fn mean(&self) -> Recent {
        self.sums.map(|sum| sum / (self.count + f64::from(PRIOR_WEIGHT)))
    }

    /// A sum of products about that mean.
    fn scatter(&self, a: usize, b: usize) -> f64 {
        let mean = self.mean();
        self.products[a][b] - mean[a] * self.sums[b] - mean[b] * self.sums[a] + self.count * mean[a] * mean[b]
    }
}

/// What all the branches have in common, and how many cells it counts for in each.
struct Pool {
    covariances: Products,
    weight: f64,
    /// White noise that is supposed on top of that.
    floor: f64,
}

/// A pattern and its complement have the same transitions, and so the same noise.
fn with_complement(moments: &[Moments], pattern: usize) -> [&Moments; 2] {
    [&moments[pattern], &moments[moments.len() - 1 - pattern]]
}

impl Pool {
    fn of(moments: &[Moments]) -> Self {
        let cells: f64 = moments.iter().map(|branch| branch.count).sum();
        let mean =
            |a: usize, b: usize| moments.iter().map(|branch| branch.scatter(a, b)).sum::<f64>() / cells;
        let covariance = |a: usize, b: usize| match (a, b) {
            _ if a == b => mean(a, b) + f64::from(LEAST_VARIANCE),
            // A branch that was never seen is to keep the common predictor.
            (0, _) | (_, 0) => 0.0,
            _ => mean(a, b),
        };
        let covariances: Products = from_fn(|a| from_fn(|b| covariance(a, b)));

        // Chance alone gives the power of n Gaussian values a relative variance of 2 / n.
        let beyond_chance = |pattern: usize| {
            let [own, other] = with_complement(moments, pattern);
            let count = own.count + other.count;
            let power = (own.scatter(0, 0) + other.scatter(0, 0)) / count;
            if count > 0.0 { count * (power / covariances[0][0] - 1.0).powi(2) - 2.0 } else { 0.0 }
        };
        let spread = (0..moments.len() / 2).map(beyond_chance).sum::<f64>() / cells;
        let weight = (POOLING / spread.max(0.0)).clamp(*POOLED_CELLS.start(), *POOLED_CELLS.end());
        Pool { covariances, weight, floor: (LEAST_NOISE - covariances[0][0]).max(0.0) }
    }

    fn covariances(&self, moments: &[Moments], pattern: usize) -> Products {
        let [own, other] = with_complement(moments, pattern);
        let sum = |a: usize, b: usize| {
            own.scatter(a, b) + other.scatter(a, b) + self.weight * self.covariances[a][b]
        };
        let floor = |a: usize, b: usize| if a == b { self.floor } else { 0.0 };
        from_fn(|a| from_fn(|b| sum(a, b) / (own.count + other.count + self.weight) + floor(a, b)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::detect::Npml;
    use crate::medium::IdealChannel;
    use crate::packet::Reliability;
    use crate::testing::{random_bits, runs_of, with_runs};

    /// PR4 cells with a little white noise, in which each transition has strayed and so added its pulse's slope.
    fn with_jitter(sent: &Bits) -> Vec<i16> {
        let mut cells = IdealChannel::new(20.0, 1).read(sent, 0);
        let strays = IdealChannel::new(12.0, 2).read(&Bits::from_words(Vec::new(), sent.len()), 0);
        for cell in (1..sent.len() - 2).filter(|&cell| sent.get(cell) != sent.get(cell - 1)) {
            for (value, slope) in cells[cell - 1..].iter_mut().zip([0.5, 1.0, -1.0, -0.5]) {
                *value += (slope * f32::from(strays[cell])) as i16;
            }
        }
        cells
    }

    fn wrong_cells(sent: &Bits, found: &Bits) -> Vec<usize> {
        (64..sent.len() - 64).filter(|&cell| sent.get(cell) != found.get(cell)).collect()
    }

    #[test]
    fn it_halves_the_errors_of_jitter_and_doubts_those_that_are_left() {
        let sent = random_bits(1, 200_000);
        let cells = with_jitter(&sent);
        let plain = wrong_cells(&sent, &Npml::new(32).unwrap().detect(&cells)).len();
        let found = Pdnp::new(64).unwrap().soft(true).detect(&cells);
        let wrong = wrong_cells(&sent, &found);
        assert!(wrong.len() > 20 && 2 * wrong.len() < plain, "{} {plain}", wrong.len());
        let is_doubted =
            |&cell: &usize| found.reliabilities().unwrap()[cell] < Reliability::from_log_odds(4.0);
        assert!(wrong.iter().filter(|cell| is_doubted(cell)).count() > wrong.len() * 8 / 10);
        assert!((0..cells.len()).filter(is_doubted).count() < cells.len() / 20);
    }

    #[test]
    fn every_instruction_set_gives_the_same_bits_and_llrs() {
        let cells = with_jitter(&random_bits(1, 20_011));
        for (states, is_soft) in [(8, false), (64, false), (256, false), (64, true)] {
            let detector = Pdnp::new(states).unwrap().soft(is_soft);
            let on = |isa: Isa| detector.decide(isa, &Scaled::pr4(&cells));
            assert!(Isa::available().into_iter().all(|isa| on(isa) == on(Isa::current())));
        }
    }

    #[test]
    fn the_soft_signal_charges_at_least_a_bits_llr_for_turning_it_over() {
        let found = Pdnp::new(64).unwrap().soft(true).detect(&with_jitter(&random_bits(1, 20_000)));
        let signal = found.signal.as_ref().unwrap();
        let mut tight = 0;
        for cell in 1000..2000 {
            let levels = (cell - 8..cell + 9).fold(0, |levels, bit| 2 * levels + usize::from(found.get(bit)));
            let extra = signal.cost::<9>(cell, levels ^ 1 << 8) - signal.cost::<9>(cell, levels);
            let slack = extra - signal.log_odds::<1>(cell)[0].abs();
            assert!(slack > -0.01, "{cell} {slack}");
            tight += usize::from(slack < 0.01);
        }
        assert!(tight > 100, "{tight}");
    }

    #[test]
    fn it_keeps_a_codes_limits() {
        let runs = RunLimits::new(3, Some(11)).unwrap();
        let cells = IdealChannel::new(8.0, 1).read(&with_runs(1, runs, 50_000), 0);
        let found = runs_of(&Pdnp::new(64).unwrap().within(runs).detect(&cells));
        assert!(found[2..found.len() - 2].iter().all(|&run| run >= 3));
    }
}
