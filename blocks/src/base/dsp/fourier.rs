//! Fourier transforms: the plans for complex ones, and that of a long real signal by a complex one of half the size.
//!
//! `realfft` does the same for short ones. Its last step is not vectorized, and works out bins that a band does not need.

use std::borrow::Cow;
use std::cell::RefCell;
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

/// Lends a transform its scratch space, which would otherwise be cleared each time.
pub(crate) fn with_scratch(len: usize, transform: impl FnOnce(&mut [Complex32])) {
    thread_local!(static SCRATCH: RefCell<Vec<Complex32>> = const { RefCell::new(Vec::new()) });
    SCRATCH.with_borrow_mut(|scratch| {
        scratch.resize(len.max(scratch.len()), Complex32::ZERO);
        transform(&mut scratch[..len]);
    });
}

/// For each bin under half the rate, its turn times −i/2.
fn twiddles(size: usize) -> Arc<[Complex32]> {
    static KEPT: Mutex<Vec<Arc<[Complex32]>>> = Mutex::new(Vec::new());
    let mut kept = KEPT.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(found) = kept.iter().find(|twiddles| twiddles.len() == size / 2) {
        return found.clone();
    }
    let twiddle = |bin: usize| Complex64::from_polar(0.5, -TAU * (bin as f64 / size as f64 + 0.25));
    kept.push(
        (0..size / 2).map(twiddle).map(|turn| Complex32::new(turn.re as f32, turn.im as f32)).collect(),
    );
    kept[kept.len() - 1].clone()
}

/// The spectrum of a real signal, from zero to just under half the rate.
#[derive(Debug)]
pub(crate) struct RealSpectrum {
    /// That of the even values plus i times the odd ones, with its first bin again at its end.
    tangled: Vec<Complex32>,
    twiddles: Arc<[Complex32]>,
}

vectorized! {
    /// Parts the spectra of the even and the odd values, and joins them to the bins that [`RealSpectrum::weigh`] gives.
    fn untangle(spectrum: &RealSpectrum, first: usize, gains: &[f32], turn: Complex32, out: &mut [Complex32]) {
        const RUN: usize = 256;
        let mut mirrored = [Complex32::ZERO; RUN];
        for ((first, gains), out) in (first..).step_by(RUN).zip(gains.chunks(RUN)).zip(out.chunks_mut(RUN)) {
            let len = gains.len().min(out.len());
            let end = spectrum.tangled.len() - first;
            mirrored[..len].copy_from_slice(&spectrum.tangled[end - len..end]);
            mirrored[..len].reverse();
            let own = spectrum.tangled[first..].iter().zip(&mirrored).zip(&spectrum.twiddles[first..]);
            for ((out, gain), ((own, mirrored), twiddle)) in out.iter_mut().zip(gains).zip(own) {
                *out = ((own + mirrored.conj()) * 0.5 + (own - mirrored.conj()) * twiddle) * gain * turn;
            }
        }
    }
}

impl RealSpectrum {
    /// That of values with zeros after them up to `size`, which is even.
    pub(crate) fn of(values: &[f32], size: usize) -> Self {
        let mut values = Cow::Borrowed(values);
        if values.len() != size {
            values.to_mut().resize(size, 0.0);
        }
        let plan = planned(|planner| planner.plan_fft_forward(size / 2));
        let mut tangled = vec![Complex32::ZERO; size / 2 + 1];
        with_scratch(plan.get_immutable_scratch_len(), |scratch| {
            plan.process_immutable_with_scratch(
                bytemuck::cast_slice(&values),
                &mut tangled[..size / 2],
                scratch,
            )
        });
        tangled[size / 2] = tangled[0];
        RealSpectrum { tangled, twiddles: twiddles(size) }
    }

    /// Fills `out` with the bins from `first` on, times their `gains` and `turn`, as far as both reach.
    pub(crate) fn weigh(
        &self,
        isa: Isa,
        first: usize,
        gains: &[f32],
        turn: Complex32,
        out: &mut [Complex32],
    ) {
        untangle(isa, self, first, gains, turn, out);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::float_noise;

    #[test]
    fn every_instruction_set_gives_the_plain_transform() {
        let values = float_noise(1, 801);
        let spectrum = RealSpectrum::of(&values, 1024);
        for first in [0, 37] {
            let on = |isa| {
                let mut bins = vec![Complex32::ZERO; 512 - first];
                spectrum.weigh(isa, first, &[2.0; 512], Complex32::I, &mut bins);
                bins
            };
            let all: Vec<_> = Isa::available().into_iter().map(on).collect();
            assert!(all.iter().all(|bins| *bins == all[0]));
            for (bin, found) in (first..).zip(&all[0]) {
                let term = |(n, &value): (usize, &f32)| {
                    Complex64::from_polar(value.into(), -TAU * (n * bin) as f64 / 1024.0)
                };
                let plain = values.iter().enumerate().map(term).sum::<Complex64>() * 2.0 * Complex64::I;
                assert!((plain - Complex64::new(found.re.into(), found.im.into())).norm() < 1e-4, "{bin}");
            }
        }
    }
}
