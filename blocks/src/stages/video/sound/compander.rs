//! The noise reduction of video tapes: a 2:1 compander around an emphasis.
//!
//! A peak detector follows the signal as the tape has it, through a weighting that favours the treble. The expander
//! multiplies by that level, which doubles each change in decibels. The compressor has the same detector in a feedback
//! loop, so each is the other's inverse.

use std::f64::consts::TAU;

use serde::{Deserialize, Serialize};

/// The level below which the gain stays as it is. Sound there is some 90 dB under full scale.
const LEAST_LEVEL: f32 = 1e-3;

/// The hertz below which the detector hears nothing, so that a carrier's offset does not hold it open.
const COUPLING: f64 = 8.0;

/// The times that the first samples are gone through. Each leaves about a third of the level's error.
const SETTLING_ROUNDS: usize = 12;

/// The numbers of a 2:1 compander.
#[derive(Clone, Copy, Debug)]
pub struct Compander {
    gain: f64,
    weighting: (f64, f64),
    times: [f64; 3],
}

impl Compander {
    /// The expander multiplies by `gain` times the level. The `weighting` is the time constant at which the detector's
    /// response starts to rise, and the factor that it rises by, to one. The `times` are the seconds of its attack, hold and release.
    pub fn new(gain: f64, weighting: (f64, f64), times: [f64; 3]) -> Self {
        Compander { gain, weighting, times }
    }
}

/// A first-order shelf by the bilinear transform, a sample at a time.
#[derive(Clone, Copy, Debug)]
struct Shelf {
    share: f32,
    low: f32,
    high: f32,
}

impl Shelf {
    /// The time constant is its pole's, in samples, and the gains are those at low and at high frequencies.
    fn new(time_constant: f64, low: f64, high: f64) -> Self {
        Shelf { share: (1.0 / (1.0 + 2.0 * time_constant)) as f32, low: low as f32, high: high as f32 }
    }

    fn step(&self, memory: &mut f32, value: f32) -> f32 {
        let change = self.share * (value - *memory);
        let low = *memory + change;
        // The tiny term keeps it from sinking into slow denormal numbers.
        *memory = low + change + 1e-20;
        self.low * low + self.high * (value - low)
    }

    /// The value for which the next step gives `wanted`.
    fn input_for(&self, memory: f32, wanted: f32) -> f32 {
        let lift = self.low - self.high;
        (wanted - lift * (1.0 - self.share) * memory) / (self.high + lift * self.share)
    }
}

#[derive(Clone, Copy, Debug)]
struct Detector {
    gain: f32,
    coupling: Shelf,
    weighting: Shelf,
    /// The shares of the way that the level goes with each sample.
    attack: f32,
    release: f32,
    /// In samples.
    hold: u32,
}

/// What a [`Circuit`] remembers of one channel.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct CircuitState {
    emphasis: f32,
    coupling: f32,
    weighting: f32,
    level: f32,
    /// The samples before the release starts.
    held: u32,
}

/// An emphasis and any compander around it, at one sample rate. Full scale on the tape is one.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Circuit {
    de_emphasis: Shelf,
    detector: Option<Detector>,
}

impl Circuit {
    /// The emphasis starts to rise at `time_constant` seconds, and levels off at `gain`.
    pub(crate) fn new(compander: Option<Compander>, (time_constant, gain): (f64, f64), rate: f64) -> Self {
        let detector = compander.map(|Compander { gain, weighting: (corner, rise), times }| {
            let [attack, hold, release] = times.map(|seconds| seconds * rate);
            Detector {
                gain: gain as f32,
                coupling: Shelf::new(rate / (TAU * COUPLING), 0.0, 1.0),
                weighting: Shelf::new(corner / rise * rate, 1.0 / rise, 1.0),
                attack: (1.0 / (1.0 + attack)) as f32,
                release: (1.0 / (1.0 + release)) as f32,
                hold: hold as u32,
            }
        });
        Circuit { de_emphasis: Shelf::new(time_constant * rate, 1.0, 1.0 / gain), detector }
    }

    fn gain(&self, state: &CircuitState) -> f32 {
        self.detector.map_or(1.0, |detector| detector.gain * state.level.max(LEAST_LEVEL))
    }

    fn detect(&self, state: &mut CircuitState, value: f32) {
        let Some(detector) = &self.detector else { return };
        let coupled = detector.coupling.step(&mut state.coupling, value);
        let size = detector.weighting.step(&mut state.weighting, coupled).abs().max(LEAST_LEVEL);
        if size > state.level {
            state.level += detector.attack * (size - state.level);
            state.held = detector.hold;
        } else if state.held > 0 {
            state.held -= 1;
        } else {
            state.level += detector.release * (size - state.level);
        }
    }

    /// The sound for a value from the tape. NaN stands for one that is lost: the sound dies away, and the gain waits.
    pub(crate) fn expand(&self, state: &mut CircuitState, value: f32) -> f32 {
        let gain = self.gain(state);
        if value.is_nan() {
            return gain * self.de_emphasis.step(&mut state.emphasis, 0.0);
        }
        self.detect(state, value);
        gain * self.de_emphasis.step(&mut state.emphasis, value)
    }

    /// The value for the tape, which is limited to full scale, and the same without its emphasis.
    pub(crate) fn compress(&self, state: &mut CircuitState, sound: f32) -> (f32, f32) {
        let value = self.de_emphasis.input_for(state.emphasis, sound / self.gain(state)).clamp(-1.0, 1.0);
        self.detect(state, value);
        (value, self.de_emphasis.step(&mut state.emphasis, value))
    }
}

impl CircuitState {
    /// The state to start from, as if the first samples, which `run` goes through, had long been going on.
    /// A capture may start anywhere, and this spares it a fade-in.
    pub(crate) fn settled(mut run: impl FnMut(&mut CircuitState)) -> Self {
        let mut start = CircuitState::default();
        for _ in 0..SETTLING_ROUNDS {
            let mut state = start;
            run(&mut state);
            start.level = state.level;
        }
        start
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn circuit() -> Circuit {
        Circuit::new(Some(Compander::new(9.0, (240e-6, 3.75), [5e-3, 2e-3, 70e-3])), (230e-6, 10.0), 48e3)
    }

    fn tone(amplitude: f32) -> impl Iterator<Item = f32> {
        (0..24_000).map(move |n| amplitude * (0.13 * n as f32).sin())
    }

    #[test]
    fn the_tape_gets_half_of_each_change_in_decibels() {
        let [quiet, loud] = [0.005, 0.5].map(|amplitude| {
            let mut state = CircuitState::default();
            let values: Vec<f32> =
                tone(amplitude).map(|sound| circuit().compress(&mut state, sound).0).collect();
            values[20_000..].iter().copied().fold(0.0, f32::max)
        });
        assert!((loud / quiet - 10.0).abs() < 0.05, "{quiet} {loud}");
    }

    #[test]
    fn the_expander_undoes_the_compressor_through_steps_of_level() {
        let [mut recorder, mut player] = [CircuitState::default(); 2];
        for sound in [0.001, 0.01, 0.1, 0.002].into_iter().flat_map(tone) {
            let (value, _) = circuit().compress(&mut recorder, sound);
            let played = circuit().expand(&mut player, value);
            assert!((played - sound).abs() < 1e-6, "{sound} {played}");
        }
    }
}
