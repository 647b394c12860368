//! Fourier transforms: the plans for complex ones, and that of a long real signal by a complex one of half the size.
//!
//! `realfft` does the same for short ones. Its last step is not vectorized, and would take a third of the time here.

use std::f64::consts::TAU;
use std::sync::{Arc, LazyLock, Mutex, PoisonError};

use rustfft::num_complex::{Complex32, Complex64};
use rustfft::{Fft, FftPlanner};

use super::{Isa, vectorized};

/// A complex transform. Planning one takes longer than running it, so they are kept.
pub(crate) fn planned(plan: impl FnOnce(&mut FftPlanner<f32>) -> Arc<dyn Fft<f32>>) -> Arc<dyn Fft<f32>> {
    static PLANNER: LazyLock<Mutex<FftPlanner<f32>>> = LazyLock::new(|| Mutex::new(FftPlanner::new()));
    plan(&mut PLANNER.lock().unwrap_or_else(PoisonError::into_inner))
}

/// For each bin of the first quarter, its turn times −i/2.
fn twiddles(size: usize) -> Arc<[Complex32]> {
    static KEPT: Mutex<Vec<Arc<[Complex32]>>> = Mutex::new(Vec::new());
    let mut kept = KEPT.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(found) = kept.iter().find(|twiddles| twiddles.len() == size / 4) {
        return found.clone();
    }
    let twiddle = |bin: usize| Complex64::from_polar(0.5, -TAU * (bin as f64 / size as f64 + 0.25));
    kept.push(
        (0..size / 4).map(twiddle).map(|turn| Complex32::new(turn.re as f32, turn.im as f32)).collect(),
    );
    kept[kept.len() - 1].clone()
}

vectorized! {
    /// Parts the spectra of the even and the odd values, and joins them. `high` has the bins that mirror `low`.
    fn untangle(low: &mut [Complex32], high: &mut [Complex32], twiddles: &[Complex32]) {
        high.reverse();
        for ((low, high), twiddle) in low.iter_mut().zip(&mut *high).zip(twiddles) {
            let even = (*low + high.conj()) * 0.5;
            let odd = (*low - high.conj()) * twiddle;
            *low = even + odd;
            *high = (even - odd).conj();
        }
        high.reverse();
    }
}

/// The bins from zero to half the rate, of values with zeros after them up to `size`, which is a power of two from 4.
pub(crate) fn real_spectrum(isa: Isa, values: &[f32], size: usize) -> Vec<Complex32> {
    let mut bins = Vec::with_capacity(size / 2 + 1);
    let (pairs, rest) = values.as_chunks();
    bins.extend(pairs.iter().map(|&[re, im]| Complex32::new(re, im)));
    bins.extend(rest.first().map(Complex32::from));
    bins.resize(size / 2, Complex32::ZERO);
    planned(|planner| planner.plan_fft_forward(size / 2)).process(&mut bins);
    bins.push(bins[0]);
    let (low, rest) = bins.split_at_mut(size / 4);
    rest[0] = rest[0].conj();
    untangle(isa, low, &mut rest[1..], &twiddles(size));
    bins
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::float_noise;

    #[test]
    fn every_instruction_set_gives_the_plain_transform() {
        let values = float_noise(1, 201);
        let all: Vec<_> = Isa::available().into_iter().map(|isa| real_spectrum(isa, &values, 256)).collect();
        assert!(all[0].len() == 129 && all.iter().all(|bins| *bins == all[0]));
        for (bin, found) in all[0].iter().enumerate() {
            let term = |(n, &value): (usize, &f32)| {
                Complex64::from_polar(value.into(), -TAU * (n * bin) as f64 / 256.0)
            };
            let plain: Complex64 = values.iter().enumerate().map(term).sum();
            assert!((plain - Complex64::new(found.re.into(), found.im.into())).norm() < 1e-4, "{bin}");
        }
    }
}
