//! The error rate that theory gives for the Viterbi detector in white noise.
//!
//! An error event is a sequence of differences −1, 0 and 1 between the true bits and the decided ones, from where their
//! paths part to where they merge. Random data allows one with w differences with a chance of 2⁻ʷ, and the noise then
//! causes it with a chance of Q(d / 2σ), where d is the length of the target's response to it.

use std::f64::consts::SQRT_2;

use super::trellis::LEAST_MEMORY;
use crate::packet::Target;

/// An event that goes on for longer is left out. The data halves its chance with every other cell at the least.
const LONGEST_EVENT: usize = 64;

/// So is one whose squared distance is more than this times the least.
const FURTHEST: f64 = 3.0;

/// Events whose squared distances differ by less than this share of the least are counted together.
const RESOLUTION: f64 = 1.0 / 256.0;

/// The unfinished events that are followed, at most, which bounds the time.
const BEAM: usize = 4096;

/// They are ranked by their part in a rate of about 10⁻⁴, where d² / 8σ² is this for the nearest.
const RANKING_EXPONENT: f64 = 8.0;

/// The union bound on the bit error rate of [`Viterbi`](super::Viterbi), for random data in white Gaussian noise.
///
/// Errors are counted in a\[k\] ⊕ a\[k−2\], as a [`Score`](super::Score) counts them. The bound is tight below about 10⁻³.
///
/// ```
/// use tapeflow_blocks::detect::{Score, Theory};
///
/// let [_, closed_form] = Score::in_theory(14.0);
/// assert!((Theory::of(&"pr4".parse()?).rate(14.0) / closed_form - 1.0).abs() < 0.01);
/// # anyhow::Ok(())
/// ```
#[derive(Clone, Debug)]
pub struct Theory {
    power: f64,
    events: Vec<Events>,
}

/// Error events that have reached one state at about one distance.
#[derive(Clone, Copy, Debug)]
struct Events {
    state: usize,
    squared_distance: f64,
    /// The sum of the chances that the data allows each, and the same with each times its errors.
    chance: f64,
    errors: f64,
}

/// A state holds the latest differences as digits in base three, the latest lowest. Zero is where the paths have merged.
struct ErrorTrellis {
    /// For each state with a new digit, the square of the target's response.
    squares: Vec<f64>,
}

const DIFFERENCES: [f64; 3] = [0.0, 1.0, -1.0];

impl ErrorTrellis {
    fn of(target: &Target) -> Self {
        let digits = target.taps().len().max(LEAST_MEMORY + 1) as u32;
        let square = |branch: usize| {
            let part = |(&tap, lag): (&f32, u32)| f64::from(tap) * DIFFERENCES[branch / 3usize.pow(lag) % 3];
            target.taps().iter().zip(0..).map(part).sum::<f64>().powi(2)
        };
        ErrorTrellis { squares: (0..3usize.pow(digits)).map(square).collect() }
    }

    fn states(&self) -> usize {
        self.squares.len() / 3
    }

    /// For each state, the least squared distance that it takes to merge from there (Bellman and Ford).
    fn distances_to_merge(&self) -> Vec<f64> {
        let mut least = vec![f64::INFINITY; self.states()];
        least[0] = 0.0;
        for _ in 0..LONGEST_EVENT {
            for (branch, square) in self.squares.iter().enumerate() {
                least[branch / 3] = least[branch / 3].min(square + least[branch % self.states()]);
            }
        }
        least
    }

    fn extended(&self, events: Events, digit: usize) -> Events {
        let branch = 3 * events.state + digit;
        let allowed = if digit == 0 { 1.0 } else { 0.5 };
        let is_error = (digit == 0) != (branch / 9).is_multiple_of(3);
        Events {
            state: branch % self.states(),
            squared_distance: events.squared_distance + self.squares[branch],
            chance: allowed * events.chance,
            errors: allowed * (events.errors + if is_error { events.chance } else { 0.0 }),
        }
    }
}

/// Joins those that have one state, and squared distances within one `step`.
fn joined(mut all: Vec<Events>, step: f64) -> Vec<Events> {
    let key = |events: &Events| (events.state, (events.squared_distance / step).round() as u64);
    all.sort_by_key(key);
    let join = |alike: &[Events]| Events {
        chance: alike.iter().map(|events| events.chance).sum(),
        errors: alike.iter().map(|events| events.errors).sum(),
        ..alike[0]
    };
    all.chunk_by(|a, b| key(a) == key(b)).map(join).collect()
}

impl Theory {
    /// Finds the target's error events, which is the slow part.
    pub fn of(target: &Target) -> Self {
        let trellis = ErrorTrellis::of(target);
        let to_merge = trellis.distances_to_merge();
        let at_best = |events: &Events| events.squared_distance + to_merge[events.state];
        // Each event that starts with +1 stands for its negative too.
        let first = trellis.extended(Events { state: 0, squared_distance: 0.0, chance: 2.0, errors: 0.0 }, 1);
        let least = at_best(&first);
        let rank = |events: &Events| RANKING_EXPONENT * at_best(events) / least - events.chance.ln();
        let mut open = vec![first];
        let mut merged = Vec::new();
        for _ in 0..LONGEST_EVENT {
            let longer =
                open.iter().flat_map(|&events| [0, 1, 2].map(|digit| trellis.extended(events, digit)));
            open = joined(
                longer.filter(|events| at_best(events) <= FURTHEST * least).collect(),
                RESOLUTION * least,
            );
            merged.extend(open.extract_if(.., |events| events.state == 0));
            if open.len() > BEAM {
                open.select_nth_unstable_by(BEAM, |a, b| rank(a).total_cmp(&rank(b)));
                open.truncate(BEAM);
            }
        }
        Theory { power: target.power().into(), events: joined(merged, RESOLUTION * least) }
    }

    /// The share of wrong bits, which is never more than one half. `snr_db` is the target's [power](Target::power) over
    /// that of the noise.
    pub fn rate(&self, snr_db: f64) -> f64 {
        let deviation = (self.power * 10f64.powf(-snr_db / 10.0)).sqrt();
        let tail = |distance: f64| 0.5 * libm::erfc(distance / deviation / SQRT_2);
        let part = |events: &Events| events.errors * tail(events.squared_distance.sqrt() / 2.0);
        self.events.iter().map(part).sum::<f64>().min(0.5)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::detect::{Detector, Truth, Viterbi};
    use crate::medium::IdealChannel;
    use crate::testing::random_bits;

    #[test]
    fn on_the_ideal_channel_each_target_is_within_three_tenths_of_a_decibel() {
        let sent = random_bits(1, 4_000_000);
        let truth = Truth::new(sent.clone());
        for text in
            ["pr4", "epr4", "e2pr4", "1", "1,-1", "1,2,1", "5,4,-3,-4,-2", "1,0.6,-0.5,-0.6,-0.3,-0.1,0.1"]
        {
            let target: Target = text.parse().unwrap();
            let theory = Theory::of(&target);
            let snr_db =
                (0..500).map(|step| f64::from(step) / 20.0).find(|&snr| theory.rate(snr) < 1e-4).unwrap();
            let cells = IdealChannel::new(snr_db, 1).with_target(target).read(&sent, 0);
            let rate = truth.score(Viterbi::default().detect_for(&target, &cells).unwrap()).rate().unwrap();
            assert!(
                (theory.rate(snr_db + 0.3)..theory.rate(snr_db - 0.3)).contains(&rate),
                "{text} {snr_db} {rate}"
            );
        }
    }

    #[test]
    fn any_target_has_a_rate_that_falls_as_the_noise_does() {
        for text in
            ["0.05,0.4,1.4,2.8,3.5,2.8,1.4,0.4,0.05", "1,0,0,0,0,0,0,0,-1", "1e-30,0,1", "1,1,1,1,1,1,1,1,1"]
        {
            let theory = Theory::of(&text.parse().unwrap());
            let rates = [f64::NEG_INFINITY, 20.0, 25.0, f64::INFINITY].map(|snr_db| theory.rate(snr_db));
            assert!(
                rates.is_sorted_by(|a, b| a > b) && rates[0] == 0.5 && rates[3] == 0.0,
                "{text} {rates:?}"
            );
        }
    }
}
