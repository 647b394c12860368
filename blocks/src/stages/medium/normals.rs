//! Numbers from the standard normal distribution, by the Box-Muller transform in vector lanes.

use std::f32::consts::{FRAC_1_SQRT_2, LN_2, PI};

use rand::Rng;
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::dsp::{Isa, LANES, vectorized};

const BATCH: usize = 512;

/// A xoshiro128++ generator in each lane.
type States = [[u32; LANES]; 4];

/// They reach 6.6 σ, beyond which lie 4 in 10¹¹.
pub(super) struct Normals {
    states: States,
    batch: [f32; BATCH],
    used: usize,
}

#[inline(always)]
fn uniform([a, b, c, d]: &mut States) -> [u32; LANES] {
    let mut out = [0; LANES];
    for lane in 0..LANES {
        out[lane] = a[lane].wrapping_add(d[lane]).rotate_left(7).wrapping_add(a[lane]);
        let shifted = b[lane] << 9;
        c[lane] ^= a[lane];
        d[lane] ^= b[lane];
        b[lane] ^= c[lane];
        a[lane] ^= d[lane];
        c[lane] ^= shifted;
        d[lane] = d[lane].rotate_left(11);
    }
    out
}

/// The natural logarithm of a positive number, from its exponent and the series of artanh.
#[inline(always)]
fn ln(value: f32) -> f32 {
    let exponent = value.to_bits().wrapping_sub(FRAC_1_SQRT_2.to_bits()) as i32 >> 23;
    let mantissa = f32::from_bits(value.to_bits().wrapping_sub((exponent << 23) as u32));
    let ratio = (mantissa - 1.0) / (mantissa + 1.0);
    let square = ratio * ratio;
    exponent as f32 * LN_2
        + ratio * (2.0 + square * (2.0 / 3.0 + square * (2.0 / 5.0 + square * (2.0 / 7.0))))
}

/// The two numbers that two uniform ones give.
#[inline(always)]
fn pair(for_radius: u32, for_angle: u32) -> [f32; 2] {
    const STEP: f32 = 1.0 / (1u32 << 31) as f32;
    let chance = ((for_radius >> 1) as i32 as f32 + 0.5) * STEP;
    let radius = (-2.0 * ln(chance)).abs().sqrt();
    // Half of an angle on the right of the circle, where short series hold. The lowest bit chooses the side.
    let half = for_angle as i32 as f32 * (STEP * PI / 4.0);
    let square = half * half;
    let sin = half * (1.0 + square * (-1.0 / 6.0 + square * (1.0 / 120.0 - square * (1.0 / 5040.0))));
    let cos =
        1.0 + square * (-0.5 + square * (1.0 / 24.0 + square * (-1.0 / 720.0 + square * (1.0 / 40320.0))));
    let signed = f32::from_bits(radius.to_bits() ^ for_angle << 31);
    [signed * (cos * cos - sin * sin), signed * (2.0 * sin * cos)]
}

vectorized! {
    fn draw(states: &mut States, batch: &mut [f32; BATCH]) {
        let mut own = *states;
        let mut uniforms = [0; BATCH];
        for run in uniforms.as_chunks_mut().0 {
            *run = uniform(&mut own);
        }
        *states = own;
        let (firsts, seconds) = batch.split_at_mut(BATCH / 2);
        for n in 0..BATCH / 2 {
            [firsts[n], seconds[n]] = pair(uniforms[n], uniforms[BATCH / 2 + n]);
        }
    }
}

vectorized! {
    fn add_scaled(samples: &mut [f32], scale: f32, values: &[f32]) {
        samples.iter_mut().zip(values).for_each(|(sample, value)| *sample += scale * value);
    }
}

impl Normals {
    pub(super) fn new(mut seeder: Xoshiro256PlusPlus) -> Self {
        let states = std::array::from_fn(|_| std::array::from_fn(|_| seeder.next_u32()));
        Normals { states, batch: [0.0; BATCH], used: BATCH }
    }

    #[inline]
    pub(super) fn next(&mut self) -> f64 {
        if self.used >= BATCH {
            draw(Isa::current(), &mut self.states, &mut self.batch);
            self.used = 0;
        }
        self.used += 1;
        self.batch[self.used - 1].into()
    }

    /// Adds white noise of this `rms`.
    pub(super) fn add_to(mut self, samples: &mut [f32], rms: f32) {
        for run in samples.chunks_mut(BATCH) {
            draw(Isa::current(), &mut self.states, &mut self.batch);
            add_scaled(Isa::current(), run, rms, &self.batch);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::f64::consts::SQRT_2;

    use super::*;
    use crate::testing::rng;

    #[test]
    fn every_instruction_set_gives_the_plain_transform() {
        let start = Normals::new(rng(1)).states;
        let mut states = start;
        let uniforms: Vec<u32> = (0..BATCH / LANES).flat_map(|_| uniform(&mut states)).collect();
        let on = |isa| {
            let mut batch = [0.0; BATCH];
            draw(isa, &mut start.clone(), &mut batch);
            batch
        };
        let all: Vec<_> = Isa::available().into_iter().map(on).collect();
        assert!(all.iter().all(|batch| *batch == all[0]));
        for n in 0..BATCH / 2 {
            let radius = (-2.0 * (f64::from(uniforms[n]) / 2f64.powi(32)).ln()).sqrt();
            let for_angle = uniforms[BATCH / 2 + n];
            let turns = f64::from(for_angle as i32) / 2f64.powi(33) + f64::from(for_angle % 2) / 2.0;
            let (sin, cos) = (std::f64::consts::TAU * turns).sin_cos();
            assert!((f64::from(all[0][n]) - radius * cos).abs() < 1e-4);
            assert!((f64::from(all[0][BATCH / 2 + n]) - radius * sin).abs() < 1e-4);
        }
    }

    #[test]
    fn the_noise_is_white_and_has_gaussian_tails() {
        let mut noise = vec![0.0; 1 << 23];
        Normals::new(rng(2)).add_to(&mut noise, 1.0);
        let count = noise.len() as f64;
        for level in [0.0, 1.0, 2.0, 3.0, 4.0] {
            let expected = count * 0.5 * libm::erfc(level / SQRT_2);
            for side in [-1.0, 1.0] {
                let found = noise.iter().filter(|&&value| side * f64::from(value) > level).count() as f64;
                assert!((found - expected).abs() < 4.0 * expected.sqrt(), "{level}: {found} for {expected}");
            }
        }
        for lag in [1, 2, LANES, BATCH / 2, BATCH] {
            let sum: f64 = noise.iter().zip(&noise[lag..]).map(|(a, b)| f64::from(a * b)).sum();
            assert!(sum.abs() < 4.0 * count.sqrt(), "{lag}");
        }
    }
}
