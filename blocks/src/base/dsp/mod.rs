//! Filters and vector kernels.
//!
//! May use: nothing.

mod average;
mod convolve;
mod fourier;
mod isa;
mod lanes;
mod levels;
mod low_bits;
mod moments;
pub(crate) mod polyphase;
mod recursive;
pub(crate) mod sample_type;
mod samples;
mod smooth;
mod solve;
mod spectrum;
mod tone;

use std::f64::consts::PI;

pub(crate) use average::RunSums;
pub(crate) use convolve::Convolver;
pub(crate) use fourier::{RealSpectrum, planned, with_scratch};
pub use isa::Isa;
pub(crate) use isa::{Level, vectorized};
pub(crate) use lanes::{LANES, Lanes};
pub use levels::Levels;
pub use low_bits::LowBits;
pub(crate) use moments::Moments;
pub(crate) use recursive::leaky_sums;
pub use sample_type::SampleType;
pub(crate) use samples::{SampleBuffer, Samples};
pub(crate) use smooth::{quantile, running_median, smoothed};
pub(crate) use solve::solve_symmetric;
pub(crate) use spectrum::{TRANSFORM, power_spectrum, summed_spectrum};
pub(crate) use tone::{phasor, tone_in};

/// sin(πx) / πx.
pub(crate) fn sinc(x: f64) -> f64 {
    if x.abs() < 1e-9 { 1.0 } else { (PI * x).sin() / (PI * x) }
}

/// The impulse response at time `t` of a low-pass filter that is 6 dB down at `cutoff` and ends at ±`reach`.
pub(crate) fn low_pass(t: f64, cutoff: f64, reach: f64) -> f64 {
    if t.abs() >= reach {
        return 0.0;
    }
    2.0 * cutoff * sinc(2.0 * cutoff * t) * (0.5 + 0.5 * (PI * t / reach).cos())
}

/// The angle of a complex number. It is within 2 · 10⁻⁶, and unlike `atan2` it vectorizes.
#[inline(always)]
pub(crate) fn angle(re: f32, im: f32) -> f32 {
    const HALF_TURN: f32 = std::f32::consts::PI;
    let is_steep = im.abs() > re.abs();
    let ratio = if is_steep { re.abs() } else { im.abs() }
        / (if is_steep { im.abs() } else { re.abs() } + f32::MIN_POSITIVE);
    let square = ratio * ratio;
    let terms = [0.052_653_32, -0.116_432_87, 0.193_543_46, -0.332_623_47, 0.999_977_26];
    let low = ratio * terms.iter().fold(-0.011_721_2, |sum, term| sum * square + term);
    let quarter = if is_steep { HALF_TURN / 2.0 - low } else { low };
    (if re < 0.0 { HALF_TURN - quarter } else { quarter }).copysign(im)
}

/// The amplitude ratio of so many decibels.
pub(crate) fn from_decibels(decibels: f64) -> f64 {
    10f64.powf(decibels / 20.0)
}

/// Asks for so many bytes from an address on to be brought into the cache. They need not exist.
///
/// The processor does that by itself only for a steady walk through memory.
#[inline(always)]
pub(crate) fn prefetch<T>(first: *const T, bytes: usize) {
    #[cfg(target_arch = "x86_64")]
    for offset in (0..bytes).step_by(64) {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        // SAFETY: it reads nothing, and every such processor has SSE.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(first.wrapping_byte_add(offset).cast()) }
    }
    let _ = (first, bytes);
}

/// The sum of a power of two of partial sums, by halves, so that no addition waits for all before it.
#[inline(always)]
pub(crate) fn total<const COUNT: usize>(sums: [f32; COUNT]) -> f32 {
    // If the compiler saw the last steps, it would keep the caller's sums in vectors of two.
    let mut sums = std::hint::black_box(sums);
    let mut half = COUNT / 2;
    while half > 0 {
        for n in 0..half {
            sums[n] += sums[n + half];
        }
        half /= 2;
    }
    sums[0]
}

vectorized! {
    /// The dot product, summed in an order that does not depend on the instruction set.
    pub(crate) fn dot(a: &[f32], b: &[f32]) -> f32 {
        const LANES: usize = 32;
        let len = a.len().min(b.len());
        let (a, a_rest) = a[..len].as_chunks::<LANES>();
        let (b, b_rest) = b[..len].as_chunks::<LANES>();
        let mut sums = [0.0; LANES];
        for (a, b) in a.iter().zip(b) {
            for lane in 0..LANES {
                sums[lane] += a[lane] * b[lane];
            }
        }
        total(sums) + a_rest.iter().zip(b_rest).map(|(a, b)| a * b).sum::<f32>()
    }
}

vectorized! {
    fn sum(samples: &[i16]) -> i64 {
        let mut sum = 0;
        for run in samples.chunks(1 << 15) {
            let mut own = 0i32;
            for &sample in run {
                own = own.wrapping_add(sample.into());
            }
            sum += i64::from(own);
        }
        sum
    }
}

/// The mean, or zero if there are no samples.
pub(crate) fn mean(samples: &[i16]) -> f32 {
    sum(Isa::current(), samples) as f32 / samples.len().max(1) as f32
}

/// Rounds and saturates. Unlike `round() as i16`, this vectorizes.
#[inline(always)]
#[allow(clippy::manual_clamp, reason = "`clamp` would keep a NaN")]
pub(crate) fn round_within(value: f32, limit: f32) -> i16 {
    // Adding 1.5 × 2²³ leaves the rounded integer in the low bits.
    let low = if value > -limit { value } else { -limit };
    ((if low < limit { low } else { limit }) + 12_582_912.0).to_bits() as i16
}

/// The whole number nearest to a value. Unlike `round`, this calls no function on x86.
#[inline(always)]
pub(crate) fn rounded(value: f64) -> i64 {
    (value + 0.5f64.copysign(value)) as i64
}

/// The whole number nearest to a value, or zero for one below that. Unlike `round() as usize`, this vectorizes.
#[inline(always)]
pub(crate) fn nearest_index(value: f64) -> usize {
    // Adding 2⁵² leaves the rounded integer in the low bits.
    const ROUNDING: f64 = (1u64 << 52) as f64;
    ((if value > 0.0 { value } else { 0.0 } + ROUNDING).to_bits() - ROUNDING.to_bits()) as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dot_is_the_same_on_every_instruction_set() {
        let a: Vec<f32> = (0..1003).map(|n| (n as f32 * 0.37).sin()).collect();
        let plain: f64 = a.iter().zip(&a[3..]).map(|(a, b)| f64::from(a * b)).sum();
        let results: Vec<f32> = Isa::available().into_iter().map(|isa| dot(isa, &a, &a[3..])).collect();
        assert!((f64::from(results[0]) - plain).abs() < 1e-3);
        assert!(results.iter().all(|&result| result == results[0]));
    }

    #[test]
    fn every_instruction_set_gives_the_plain_sum_of_the_loudest_samples() {
        let samples = [vec![i16::MIN; 70_001], crate::testing::noise(1, 999)].concat();
        let plain: i64 = samples.iter().map(|&sample| i64::from(sample)).sum();
        assert!(Isa::available().into_iter().all(|isa| sum(isa, &samples) == plain));
    }

    #[test]
    fn rounding_saturates() {
        let rounded = [-1e9, -2.6, -0.4, 0.6, 99.7, f32::INFINITY].map(|value| round_within(value, 32767.0));
        assert_eq!(rounded, [-32767, -3, 0, 1, 100, 32767]);
    }
}
