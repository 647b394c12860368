//! A filter that can be read between samples: one integer dot product an output.

#[cfg(target_arch = "x86_64")]
mod across;
#[cfg(target_arch = "aarch64")]
mod neon;
#[cfg(target_arch = "x86_64")]
mod x86;

use super::{Isa, Level, Samples, round_within, total, vectorized};

/// A place among the samples, or a distance, in units of 2⁻³² samples.
pub(crate) type Tick = i64;

/// One sample.
pub(crate) const SAMPLE: Tick = 1 << 32;

/// Outputs come in multiples of this.
pub(crate) const BATCH: usize = 16;

/// Taps come in multiples of this.
const GROUP: usize = 32;

/// The samples beyond the last window from which more are asked into the cache.
const AHEAD: usize = 2048;

pub(crate) fn ticks(samples: f64) -> Tick {
    (samples * SAMPLE as f64) as Tick
}

pub(crate) fn samples(ticks: Tick) -> f64 {
    ticks as f64 / SAMPLE as f64
}

/// A number in either kind of [`Samples`].
trait Sample: Copy + Into<i16> {
    /// The low bits that it leaves out.
    const SHIFT: i32 = 16 - 8 * size_of::<Self>() as i32;
}

impl Sample for i8 {}
impl Sample for i16 {}

#[derive(Clone, Copy, Debug)]
#[repr(C, align(64))]
struct Group([i16; GROUP]);

/// The size of a bank, and the time that each of its taps stands for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Shape {
    groups: usize,
    phase_bits: u32,
}

impl Shape {
    /// Room for an impulse response that ends `reach` samples either side of zero, in at least `phases` phases.
    pub(crate) fn new(reach: f64, phases: usize) -> Self {
        Shape {
            groups: (2.0 * reach / GROUP as f64).ceil().max(1.0) as usize,
            phase_bits: phases.next_power_of_two().ilog2(),
        }
    }

    fn taps(self) -> usize {
        self.groups * GROUP
    }

    /// For each tap of each phase, how many samples after the output's place its sample lies.
    pub(crate) fn times(self) -> impl Iterator<Item = f64> {
        let phases = 1 << self.phase_bits;
        (0..phases).flat_map(move |phase| {
            let fraction = (f64::from(phase) + 0.5) / f64::from(phases);
            (0..self.taps()).map(move |tap| tap as f64 - self.before() as f64 - fraction)
        })
    }

    /// The samples that an output needs before the one that it follows.
    fn before(self) -> usize {
        self.taps() / 2 - 1
    }
}

/// An impulse response in 16-bit taps, at each of several fractions of a sample.
#[derive(Clone, Debug)]
pub(crate) struct Bank {
    shape: Shape,
    groups: Vec<Group>,
    #[cfg(target_arch = "x86_64")]
    across: across::Taps,
    /// The groups as AVX2 takes them for 8-bit samples.
    #[cfg(target_arch = "x86_64")]
    parted: Vec<Group>,
    /// What one unit of output is worth.
    pub(crate) unit: f32,
    /// The output for a constant input of one.
    pub(crate) dc_gain: f32,
}

vectorized! {
    fn sum_and_magnitude(taps: &[f32]) -> [f32; 2] {
        let mut sums = [0.0; GROUP];
        let mut magnitudes = [0.0; GROUP];
        for group in taps.as_chunks::<GROUP>().0 {
            for n in 0..GROUP {
                sums[n] += group[n];
                magnitudes[n] += group[n].abs();
            }
        }
        [total(sums), total(magnitudes)]
    }
}

vectorized! {
    /// Appends the taps, scaled and with the share `excess` of their magnitudes taken off. It rounds their running sum,
    /// so that the errors do not add up.
    fn quantize(taps: &[f32], scale: f32, excess: f32, groups: &mut Vec<Group>) {
        let mut sums = [0.0; 1 + GROUP];
        for group in taps.as_chunks::<GROUP>().0 {
            let mut sum = sums[GROUP];
            sums[0] = sum;
            for n in 0..GROUP {
                sum += group[n] * scale - excess * group[n].abs();
                sums[n + 1] = sum;
            }
            let mut rounded = [0; GROUP];
            for n in 0..GROUP {
                let [before, after] = [sums[n], sums[n + 1]];
                rounded[n] = round_within(after, 1e6).wrapping_sub(round_within(before, 1e6));
            }
            groups.push(Group(rounded));
        }
    }
}

impl Bank {
    /// `taps` holds the impulse response at [`Shape::times`].
    pub(crate) fn new(shape: Shape, taps: &[f32]) -> Self {
        let isa = Isa::current();
        let sums: Vec<[f32; 2]> =
            taps.chunks(shape.taps()).map(|phase| sum_and_magnitude(isa, phase)).collect();
        let largest = sums.iter().map(|[_, magnitude]| *magnitude).fold(1e-30, f32::max);
        // The sum of magnitudes stays under 2¹⁶, so that no input overflows 32 bits.
        let scale = 30_000.0 / largest;
        let dc_gain = (sums.iter().map(|[sum, _]| sum).sum::<f32>() * scale / sums.len() as f32).round();
        let mut groups = Vec::with_capacity(taps.len() / GROUP);
        for (phase, [sum, magnitude]) in taps.chunks(shape.taps()).zip(sums) {
            // Every phase gets the same sum, or a DC offset would turn into noise.
            quantize(isa, phase, scale, (sum * scale - dc_gain) / magnitude.max(1e-30), &mut groups);
        }
        Bank {
            #[cfg(target_arch = "x86_64")]
            across: across::Taps::new(shape, &groups),
            #[cfg(target_arch = "x86_64")]
            parted: groups.iter().map(x86::parted).collect(),
            shape,
            groups,
            unit: 1.0 / scale,
            dc_gain,
        }
    }

    /// Fills `out` with the outputs at `at`, `at + step` and so on. The first and last samples extend outward for ever.
    #[inline]
    pub(crate) fn filter(&self, isa: Isa, samples: Samples, at: Tick, step: Tick, out: &mut [i32]) {
        assert!(out.len().is_multiple_of(BATCH));
        let first = at - self.shape.before() as Tick * SAMPLE;
        let last = first + step * (out.len() as Tick - 1);
        let reach = (first.max(last) >> 32) + self.shape.taps() as Tick;
        if first.min(last) < 0 || reach > samples.len() as Tick {
            return self.filter_at_edge(isa, samples, at, step, out);
        }
        // The processor does not see that the windows walk on steadily.
        let span = ((last - first) >> 32).max(0) as usize;
        samples.part(reach as usize + AHEAD..).part(..span).prefetch();
        // SAFETY: every window lies within the samples, as checked above, and the `Isa` proves its features.
        unsafe {
            match samples {
                #[cfg(target_arch = "x86_64")]
                Samples::Narrow(samples)
                    if isa.level() == Level::Avx512
                        && self.across.serve(step, samples.len() as Tick - reach) =>
                {
                    across::filter(self, samples, first, step, out)
                }
                Samples::Narrow(samples) => self.filter_within(isa, samples, first, step, out),
                Samples::Wide(samples) => self.filter_within(isa, samples, first, step, out),
            }
        }
    }

    /// # Safety
    ///
    /// - `samples` must hold a whole window of taps at `first`, `first + step` and so on, one for each of `out`.
    /// - Nothing is asked of the processor, since `isa` proves its own features.
    #[inline(always)]
    unsafe fn filter_within<S: Sample>(
        &self,
        isa: Isa,
        samples: &[S],
        first: Tick,
        step: Tick,
        out: &mut [i32],
    ) {
        match isa.level() {
            Level::Portable => self.filter_plain(samples, first, step, out),
            // SAFETY: the `Isa` proves the feature, and the caller vouches for the windows.
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => unsafe { x86::filter_avx2(self, samples, first, step, out) },
            // SAFETY: as above.
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => unsafe { x86::filter_avx512(self, samples, first, step, out) },
            // SAFETY: as above.
            #[cfg(target_arch = "aarch64")]
            Level::Neon => unsafe { neon::filter(self, samples, first, step, out) },
        }
    }

    fn filter_plain<S: Sample>(&self, samples: &[S], first: Tick, step: Tick, out: &mut [i32]) {
        for (n, out) in out.iter_mut().enumerate() {
            let at = first + step * n as Tick;
            let window = samples[(at >> 32) as usize..].as_chunks::<GROUP>().0;
            let product = |(x, taps): (&[S; GROUP], &Group)| {
                (0..GROUP).map(|tap| i32::from(x[tap].into()) * i32::from(taps.0[tap])).sum::<i32>()
            };
            *out = window.iter().zip(self.phase(at)).map(product).sum::<i32>() << S::SHIFT;
        }
    }

    /// Gives each batch that reaches past an end a copy of its samples.
    #[cold]
    fn filter_at_edge(&self, isa: Isa, samples: Samples, at: Tick, step: Tick, out: &mut [i32]) {
        if out.len() > BATCH {
            for (n, batch) in out.chunks_mut(BATCH).enumerate() {
                self.filter(isa, samples, at + step * (n * BATCH) as Tick, step, batch);
            }
            return;
        }
        let last = at + step * (BATCH as Tick - 1);
        let first = (at.min(last) >> 32) - self.shape.before() as Tick;
        let sample = |index: Tick| {
            samples.get((index.max(0) as usize).min(samples.len().wrapping_sub(1))).unwrap_or(0)
        };
        let extended: Vec<i16> =
            (first..=(at.max(last) >> 32) + self.shape.taps() as Tick).map(sample).collect();
        self.filter(isa, Samples::Wide(&extended), at - first * SAMPLE, step, out);
    }

    #[cfg(test)]
    fn output(&self, samples: Samples, at: Tick) -> i32 {
        let first = (at >> 32) - self.shape.before() as Tick;
        let last_index = (samples.len() as Tick - 1).max(0);
        let sample = |index: Tick| samples.get(index.clamp(0, last_index) as usize).unwrap_or(0);
        let taps = self.phase(at).iter().flat_map(|group| group.0);
        taps.zip(first..).map(|(tap, index)| i32::from(tap) * i32::from(sample(index))).sum()
    }

    fn phase(&self, at: Tick) -> &[Group] {
        &self.groups[self.phase_index(at) * self.shape.groups..][..self.shape.groups]
    }

    #[inline(always)]
    fn phase_index(&self, at: Tick) -> usize {
        (u64::from(at as u32) >> (32 - self.shape.phase_bits)) as usize
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::dsp::low_pass;
    use crate::testing::{noise, seeded};

    #[test]
    fn interpolates_a_tone_on_a_large_offset() {
        let shape = Shape::new(12.0, 128);
        let bank =
            Bank::new(shape, &shape.times().map(|t| low_pass(t, 0.4, 12.0) as f32).collect::<Vec<_>>());
        let tone = |t: f64| 20_000.0 + 1000.0 * (0.7 * t).sin();
        let samples: Vec<i16> = (0..200).map(|n| tone(f64::from(n)).round() as i16).collect();
        let mut out = [0; 32];
        bank.filter(Isa::current(), Samples::Wide(&samples), ticks(50.3), ticks(2.37), &mut out);
        for (n, out) in out.into_iter().enumerate() {
            assert!((f64::from(out) / f64::from(bank.dc_gain) - tone(50.3 + 2.37 * n as f64)).abs() < 6.0);
        }
    }

    proptest! {
        #![proptest_config(seeded(400))]

        #[test]
        fn every_instruction_set_agrees_with_the_plain_sum(
            seed: u64, reach in 4.0..100.0, phases in 1usize..64, at in -50.0..900.0, step in prop_oneof![-16.0..16.0, 0.0..4.1],
        ) {
            let shape = Shape::new(reach, phases);
            let taps: Vec<f32> = noise(seed, shape.times().count()).into_iter().map(f32::from).collect();
            let bank = Bank::new(shape, &taps);
            let samples = noise(!seed, 800);
            let bytes: Vec<i8> = samples.iter().map(|&sample| sample as i8).collect();
            for samples in [Samples::Wide(&samples), Samples::Narrow(&bytes)] {
                let expected: Vec<i32> = (0..96).map(|n| bank.output(samples, ticks(at) + n * ticks(step))).collect();
                for isa in Isa::available() {
                    let mut out = [0; 96];
                    bank.filter(isa, samples, ticks(at), ticks(step), &mut out);
                    prop_assert_eq!(&out[..], &expected[..]);
                }
            }
        }
    }

    #[test]
    fn every_instruction_set_rounds_the_running_sum_of_the_taps() {
        let taps = crate::testing::float_noise(1, 96);
        let on = |isa| {
            let mut groups = Vec::new();
            quantize(isa, &taps, 500.0, 3.0, &mut groups);
            (sum_and_magnitude(isa, &taps), groups.iter().flat_map(|group| group.0).collect::<Vec<i16>>())
        };
        let all: Vec<_> = Isa::available().into_iter().map(on).collect();
        assert!(all.iter().all(|own| *own == all[0]));
        let ([sum, magnitude], rounded) = &all[0];
        assert!((sum - taps.iter().sum::<f32>()).abs() < 1e-4);
        assert!((magnitude - taps.iter().map(|tap| tap.abs()).sum::<f32>()).abs() < 1e-4);
        let mut owed = 0.0;
        for (tap, &rounded) in taps.iter().zip(rounded) {
            owed += 500.0 * tap - 3.0 * tap.abs() - f32::from(rounded);
            assert!(owed.abs() < 0.51);
        }
    }
}
