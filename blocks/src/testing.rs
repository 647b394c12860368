//! What the unit tests share.

use proptest::test_runner::{Config, RngSeed};
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::packet::{Bits, RunLimits};
use crate::runtime::Serial;

/// Property tests that try the same cases on every run.
pub(crate) fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(7024), failure_persistence: None, ..Config::default() }
}

pub(crate) fn rng(seed: u64) -> Xoshiro256PlusPlus {
    Xoshiro256PlusPlus::seed_from_u64(seed)
}

pub(crate) fn noise(seed: u64, len: usize) -> Vec<i16> {
    let mut rng = rng(seed);
    (0..len).map(|_| rng.random()).collect()
}

/// Uniform noise from -1 to 1.
pub(crate) fn float_noise(seed: u64, len: usize) -> Vec<f32> {
    noise(seed, len).into_iter().map(|value| f32::from(value) / 32768.0).collect()
}

pub(crate) fn random_bytes(seed: u64, len: usize) -> Vec<u8> {
    noise(seed, len).into_iter().map(|value| value as u8).collect()
}

pub(crate) fn random_bits(seed: u64, len: usize) -> Bits {
    noise(seed, len).into_iter().map(|value| value < 0).collect()
}

/// All that `stage` gives for `input`, fed `piece` items at a time.
pub(crate) fn run_serial<S: Serial>(mut stage: S, input: &[S::In], piece: usize) -> Vec<S::Out> {
    let mut out = Vec::new();
    input.chunks(piece).for_each(|piece| stage.feed(piece, &mut out).unwrap());
    stage.finish(&mut out).unwrap();
    while stage.drain(&mut out).unwrap() {}
    out
}

/// A magnetization whose runs are drawn evenly from within the limits.
pub(crate) fn with_runs(seed: u64, runs: RunLimits, len: usize) -> Bits {
    let mut rng = rng(seed);
    let levels = [false, true].into_iter().cycle();
    levels.flat_map(|level| vec![level; rng.random_range(runs.shortest..=runs.longest)]).take(len).collect()
}

/// The cells from each transition to the next.
pub(crate) fn runs_of(levels: &Bits) -> Vec<usize> {
    let transitions: Vec<usize> = (1..levels.len()).filter(|&n| levels.get(n) != levels.get(n - 1)).collect();
    transitions.windows(2).map(|pair| pair[1] - pair[0]).collect()
}
