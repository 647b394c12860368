//! The tracking error, from the phase of the pilot (6.8).
//!
//! The pilot turns by −60° from scan to scan, so a head that strays toward the next scan reads it late. The channel
//! turns it far more, and that is measured on the detected data and taken out. Near the pilot the channel is fitted
//! as a gain, a delay and a low-frequency cut, since idle data has no energy at the pilot's own frequency.

use std::f64::consts::{PI, TAU};
use std::sync::{Arc, LazyLock};

use anyhow::Result;
use rustfft::num_complex::{Complex32, Complex64};
use rustfft::{Fft, FftPlanner};

use super::*;
use crate::channel::pilot::{Reading, Readings};
use crate::channel::{ReadChannel, lead_of_dc_loop};
use crate::detect::{Detector, Pr4Viterbi};
use crate::dsp::{Isa, phasor, solve_symmetric, vectorized};
use crate::packet::{Bits, Cells, Origin, Packet, Place};
use crate::runtime::{Serial, Stage};

/// 455 in a revolution (6.8.1).
pub const PILOT_CYCLES_PER_SCAN: f64 = 455.0 / HEADS;

/// The phase at the start of head 1's run-up, as that of a cosine, and the turn from one scan to the next.
const START_PHASE: f64 = (6.0 - 90.0) * PI / 180.0;
const TURN: f64 = -PI / 3.0;

/// The cells that are summed into one value, and the values that are transformed.
const RUN: usize = 32;
const TRANSFORM: usize = 1024;

/// The values at each end that are faded, so that the lines of idle data stay in their own bins.
const TAPERED: f32 = 128.0;

/// A value is a weighted sum of short runs. A plain sum would fold in the equalizer's errors at higher frequencies.
const SHORT_RUN: usize = 8;
/// Their weights are 1, 2, 3, 4, 3, 2 and 1 quarters.
const TAPERED_RUNS: usize = 7;

/// The weighted sums of short runs, in quarters.
#[inline(always)]
fn tapered(short_runs: &[f32], scale: f32, offset: f32) -> Vec<f32> {
    let runs = short_runs.as_chunks::<{ RUN / SHORT_RUN }>().0;
    let mut values = vec![0.0; runs.len().saturating_sub(1)];
    for (value, &[a, b, c, d]) in values.iter_mut().zip(runs) {
        *value = (a + 2.0 * b) + (3.0 * c + 4.0 * d);
    }
    for (value, &[a, b, c, d]) in values.iter_mut().zip(runs.get(1..).unwrap_or_default()) {
        // The compiler vectorizes this only if it takes all four.
        *value = (*value + (3.0 * a + 2.0 * b) + (c + 0.0 * d)) * scale - offset;
    }
    values
}

/// At least `count` bytes of bits, the earliest in the least significant.
#[inline(always)]
fn bytes_from(bits: &Bits, first: usize, count: usize) -> Vec<u8> {
    let words = bits.words().get(first / 64..).unwrap_or_default();
    let shift = first % 64;
    let mut bytes = vec![[0; 8]; count.div_ceil(8)];
    for ((bytes, word), next) in bytes.iter_mut().zip(words).zip(words.get(1..).unwrap_or_default()) {
        *bytes = (word >> shift | next << 1 << (63 - shift)).to_le_bytes();
    }
    if let Some(last) = bytes.last_mut() {
        *last = bits.window(first + 64 * (count.div_ceil(8) - 1)).to_le_bytes();
    }
    bytes.into_flattened()
}

vectorized! {
    /// The weighted sums of the cells less the data, and of the magnetization, which has them from `first` on.
    fn smoothed(cells: &[i16], magnetization: &Bits, first: usize) -> [Vec<f32>; 2] {
        let count = cells.len() / SHORT_RUN;
        let now = bytes_from(magnetization, first, count);
        let before = bytes_from(magnetization, first - 2, count);
        let mut pairs = [0i16; 1024];
        let mut errors = vec![0.0; count];
        let mut levels = vec![0.0; count];
        // Adding neighbours in two steps vectorizes where a sum over each run does not.
        for (cells, errors) in cells.chunks(2 * pairs.len()).zip(errors.chunks_mut(pairs.len() / 4)) {
            for (sum, &[a, b]) in pairs.iter_mut().zip(cells.as_chunks().0) {
                *sum = a.wrapping_add(b);
            }
            for (sum, &[a, b, c, d]) in errors.iter_mut().zip(pairs.as_chunks().0) {
                *sum = (i32::from(a.wrapping_add(b)) + i32::from(c.wrapping_add(d))) as f32;
            }
        }
        for ((error, level), (now, before)) in errors.iter_mut().zip(&mut levels).zip(now.iter().zip(&before)) {
            *level = f32::from(now.count_ones() as u8);
            *error -= (*level - f32::from(before.count_ones() as u8)) * f32::from(Cells::ONE);
        }
        [tapered(&errors, 0.25 / f32::from(Cells::ONE), 0.0), tapered(&levels, 0.25, RUN as f32 / 2.0)]
    }
}

static FADE: LazyLock<[f32; TRANSFORM]> = LazyLock::new(|| {
    std::array::from_fn(|n| {
        (PI as f32 / 2.0 * (n.min(TRANSFORM - n) as f32 / TAPERED).min(1.0)).sin().powi(2)
    })
});
static PR4_AT_BINS: LazyLock<Vec<Complex64>> =
    LazyLock::new(|| (0..BINS.end).map(|bin| pr4(bin as f64 / (TRANSFORM * RUN) as f64)).collect());

/// The bins that the channel is fitted on: from half the pilot's frequency to five times it, but not the pilot's.
const BINS: std::ops::Range<usize> = 32..320;
const PILOT_BINS: std::ops::Range<usize> = 61..68;

static RECIPROCALS: [f64; BINS.end] = {
    let mut reciprocals = [0.0; BINS.end];
    let mut bin = BINS.start;
    while bin < BINS.end {
        reciprocals[bin] = 1.0 / bin as f64;
        bin += 1;
    }
    reciprocals
};
/// The fit takes so many bins as one. The noise in single bins would shrink it toward zero.
const BAND: usize = 32;

/// A reading must stand this many deviations above the noise, or the tape is taken to have no pilot.
const SIGNIFICANT: f64 = 5.0;

/// With more noise in the cells, the detector's errors bend the measure of the channel.
const MOST_NOISE: f32 = 0.022;

/// With less, the channel and the noise are measured only at one scan in so many, which gives each head its turn.
const LITTLE_NOISE: f32 = MOST_NOISE / 2.0;
const SCANS_FOR_A_FIT: u32 = 5;
/// The first scans are all measured.
const FIRST_FITS: u32 = 64;

/// Sums that fade, over the latest scans.
#[derive(Debug, Default)]
struct Sums {
    /// The pilot's frequency in the cells and in the detected data, turned to one scan's phase.
    received: Complex64,
    detected: Complex64,
    /// The sum of the squared weights times the noise of each scan, and the weight in cells.
    noise: f64,
    cells: f64,
}

/// Gives a reading for each scan, averaged over those before it.
pub struct DcrsiTracker {
    sync: DcrsiSync,
    transform: Arc<dyn Fft<f32>>,
    memory: f64,
    sums: Sums,
    /// For each bin, the cells times the conjugate of the data, and the data's power.
    spectra: Vec<(Complex64, f64)>,
    fits: u32,
    scans_since_fit: u32,
    /// From the latest fit: the inverse of the channel at the pilot, and the noise there for each value.
    inverse: Option<Complex64>,
    noise: f64,
    /// The last scan's sample, and its phase in turns of 60°.
    last: Option<(f64, f64)>,
    period_cells: f64,
}

/// What PR4 makes of a magnetization at this many cycles a cell.
fn pr4(frequency: f64) -> Complex64 {
    1.0 - Complex64::cis(-2.0 * TAU * frequency)
}

impl DcrsiTracker {
    /// A reading is the mean over about so many `scans`.
    pub fn new(scans: f64) -> Self {
        DcrsiTracker {
            sync: DcrsiSync::default(),
            transform: FftPlanner::new().plan_fft_forward(TRANSFORM),
            memory: 1.0 - 1.0 / scans.max(1.0),
            sums: Sums::default(),
            spectra: vec![Default::default(); BINS.end],
            fits: 0,
            scans_since_fit: 0,
            inverse: None,
            noise: 0.0,
            last: None,
            period_cells: (SCAN_CELLS + SWITCH_CELLS) as f64,
        }
    }

    /// Adds to the spectra. `errors` are the cells less the data, and `levels` the magnetization, summed in runs.
    fn learn_channel(&mut self, errors: &[f32], levels: &[f32]) {
        // Both are real, so one transform does for the two.
        let both = |((error, level), fade): ((&f32, &f32), &f32)| Complex32::new(error * fade, level * fade);
        let mut bins: Vec<Complex32> = errors.iter().zip(levels).zip(&*FADE).map(both).collect();
        self.transform.process(&mut bins);
        let wide = |value: Complex32| Complex64::new(value.re.into(), value.im.into());
        let memory = (1.0 - (1.0 - self.memory) / 8.0).powi(self.scans_since_fit as i32);
        for bin in BINS {
            let own = wide(bins[bin]);
            let mirrored = wide(bins[TRANSFORM - bin]).conj();
            let error = (own + mirrored) * 0.5;
            let level = (own - mirrored) * Complex64::new(0.0, -0.5);
            let data = level * PR4_AT_BINS[bin];
            let (cross, power) = &mut self.spectra[bin];
            *cross = *cross * memory + (data + error) * data.conj();
            *power = *power * memory + data.norm_sqr();
        }
    }

    /// The inverse of the channel's response at the pilot.
    fn inverse_channel(&self, pilot_bin: f64) -> Option<Complex64> {
        let terms = |bin: f64| {
            [Complex64::ONE, Complex64::new(0.0, -pilot_bin / bin), Complex64::new(0.0, bin / pilot_bin)]
        };
        let mut products = vec![0.0; 9];
        let mut right = vec![0.0; 3];
        for first in BINS.step_by(BAND) {
            let mut sums = [Complex64::ZERO; 3];
            let mut power = 0.0;
            for bin in (first..first + BAND).filter(|bin| !PILOT_BINS.contains(bin)) {
                let (cross, bin_power) = self.spectra[bin];
                sums[0] += cross;
                sums[1] += cross * RECIPROCALS[bin];
                sums[2] += cross * bin as f64;
                power += bin_power;
            }
            let columns: [Complex64; 3] = std::array::from_fn(|term| sums[term] * terms(1.0)[term]);
            for row in 0..3 {
                right[row] += columns[row].re;
                (0..3).for_each(|column| {
                    products[3 * row + column] +=
                        (columns[row] * columns[column].conj()).re / f64::max(power, 1e-12)
                });
            }
        }
        let weights = solve_symmetric(products, right)?;
        Some(weights.iter().zip(terms(pilot_bin)).map(|(weight, term)| weight * term).sum())
    }

    /// Measures the channel and the noise at the pilot's `frequency`, unless a clean signal has shown them lately.
    fn fit(&mut self, errors: &[f32], levels: &[f32], frequency: f64, place: Place) {
        self.scans_since_fit += 1;
        let is_known = self.fits >= FIRST_FITS && place.noise < Some(LITTLE_NOISE);
        if is_known && self.scans_since_fit < SCANS_FOR_A_FIT {
            return;
        }
        if errors.len() >= TRANSFORM {
            self.learn_channel(errors, levels);
            self.fits = FIRST_FITS.min(self.fits + 1);
        }
        self.scans_since_fit = 0;
        self.inverse = self.inverse_channel(frequency * (TRANSFORM * RUN) as f64);
        let len = errors.len() as f64;
        let power_beside = |bins: f64| phasor(errors, frequency * RUN as f64 + bins / len).norm_sqr();
        self.noise = [-3.0, -2.0, 2.0, 3.0].map(power_beside).iter().sum::<f64>() / 4.0 / len;
    }

    fn add_scan(&mut self, errors: &[f32], levels: &[f32], place: Place) -> Option<Reading> {
        let Place { sample, samples_per_cell, .. } = place;
        let scans = |(last, turns): (f64, f64)| {
            turns + ((sample - last) / samples_per_cell / self.period_cells).round()
        };
        let turns = self.last.map_or(0.0, scans) % 6.0;
        self.last = Some((sample, turns));
        let frequency = PILOT_CYCLES_PER_SCAN / self.period_cells;
        self.fit(errors, levels, frequency, place);

        // The runs start a slot into the scan, and each stands for its middle.
        let first_middle = SLOT_CELLS as f64 + (TAPERED_RUNS * SHORT_RUN) as f64 / 2.0;
        let back = Complex64::cis(-(START_PHASE + TURN * turns + TAU * frequency * first_middle));
        let at = |values: &[f32], frequency: f64| phasor(values, frequency * RUN as f64) * back;
        let detected = at(levels, frequency) * pr4(frequency);
        let noise = self.noise * errors.len() as f64;
        let sums = &mut self.sums;
        let memory = self.memory;
        sums.received = sums.received * memory + detected + at(errors, frequency);
        sums.detected = sums.detected * memory + detected;
        sums.noise = sums.noise * memory * memory + noise;
        sums.cells = sums.cells * memory + (RUN * errors.len()) as f64;

        let inverse = self.inverse?;
        let left = self.sums.received * inverse - self.sums.detected;
        let pilot = 4.0 * left / pr4(frequency) / self.sums.cells;
        // Which head is which is not known, so the phase is only good to a multiple of 60°.
        let late = (lead_of_dc_loop(frequency) - pilot.arg() + PI / 6.0).rem_euclid(PI / 3.0) - PI / 6.0;
        (left.norm() > SIGNIFICANT * inverse.norm() * self.sums.noise.sqrt()).then(|| Reading {
            sample: sample as u64,
            frequency: frequency / samples_per_cell,
            level: pilot.norm(),
            phase: Some(-late),
            weight: (self.sums.cells * (1.0 - self.memory) / SCAN_CELLS as f64).powi(4),
            tracking_error: Some(late.tan() / ((PI / 3.0).sin() + late.tan().abs() / 2.0)),
        })
    }

    /// The readings of a packet, given where its scan syncs end.
    fn readings(
        &mut self,
        cells: &[i16],
        magnetization: &Bits,
        scans: &[usize],
        origin: &Origin,
    ) -> Option<Packet<Readings>> {
        let clock = origin.clock.as_ref()?;
        let periods = scans.windows(2).map(|pair| (pair[1] - pair[0]) as f64);
        for period in periods.filter(|period| (period - SCAN_CELLS as f64).abs() < 200.0) {
            self.period_cells += (period - self.period_cells) / 8.0;
        }
        let own = origin.own_cells(cells.len());
        let poor = clock.poor_cells(2 * RUN);
        let mut readings = Vec::new();
        for &start in scans.iter().filter(|start| own.contains(start)) {
            // A dropout may slip the clock, so the scan counts only up to the first.
            let end =
                poor.iter().map(|cells| cells.start).find(|&first| first > start).unwrap_or(cells.len());
            let end = end.min(start + SCAN_CELLS - SLOT_CELLS);
            let count = end.saturating_sub(SHORT_RUN + start).div_ceil(SHORT_RUN);
            let [errors, levels] =
                smoothed(Isa::current(), &cells[start..][..count * SHORT_RUN], magnetization, start);
            let place = clock.place(start..start + RUN * errors.len());
            if errors.len() >= 64 && place.noise < Some(MOST_NOISE) {
                readings.extend(self.add_scan(&errors, &levels, place));
            }
        }
        Some(Packet::numbered(origin.index, Readings(readings)))
    }
}

impl Serial for DcrsiTracker {
    type In = Packet<Cells>;
    type Out = Packet<Readings>;

    fn feed(&mut self, packets: &[Packet<Cells>], out: &mut Vec<Packet<Readings>>) -> Result<()> {
        for packet @ Packet { origin, .. } in packets {
            let cells = packet.pr4_cells();
            let magnetization = Pr4Viterbi.detect(cells);
            let scans = self.sync.scans(&Bits::postcoded(magnetization.clone()));
            out.extend(self.readings(cells, &magnetization, &scans, origin));
        }
        Ok(())
    }
}

/// A [`DcrsiTracker`] that comes after [`DcrsiSync`], and so need not detect the bits and find the scans again.
pub struct DcrsiScanTracker(pub DcrsiTracker);

impl Serial for DcrsiScanTracker {
    type In = Packet<Bits>;
    type Out = Packet<Readings>;

    fn feed(&mut self, packets: &[Packet<Bits>], out: &mut Vec<Packet<Readings>>) -> Result<()> {
        for Packet { payload: bits, origin } in packets {
            if let Some((Cells(cells), magnetization)) = origin.detection.as_deref() {
                let scans =
                    bits.frames.iter().filter(|frame| frame.bits.is_empty()).map(|frame| frame.bits.start);
                let scans: Vec<usize> = scans.filter(|start| (2..cells.len()).contains(start)).collect();
                out.extend(self.0.readings(cells, magnetization, &scans, origin));
            } else if let [stretch] = &origin.samples[..] {
                // The bits come from a stage that has not kept the cells.
                let again = Packet { payload: stretch.clone(), origin: origin.clone() };
                self.0.feed(&[ReadChannel::new(true, 1.0).process(again)?], out)?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_instruction_set_smooths_as_a_plain_loop_does() {
        let cells: Vec<i16> = crate::testing::noise(1, 70 * RUN).iter().map(|cell| cell / 16).collect();
        let first = 67;
        let bits = crate::testing::random_bits(2, first + cells.len());
        let level = |cell: usize| (bits.window(cell) & 1) as f32;
        let error = |n: usize| {
            f32::from(cells[n]) / f32::from(Cells::ONE) - (level(first + n) - level(first + n - 2))
        };
        let sums = |term: &dyn Fn(usize) -> f32| -> Vec<f32> {
            let weight = |n: usize| [1.0, 2.0, 3.0, 4.0, 3.0, 2.0, 1.0][n / SHORT_RUN] / 4.0;
            (0..69)
                .map(|run| (0..TAPERED_RUNS * SHORT_RUN).map(|n| weight(n) * term(run * RUN + n)).sum())
                .collect()
        };
        let plain = [sums(&error), sums(&|n| level(first + n) - 0.5)].concat();
        for isa in Isa::available() {
            let own = smoothed(isa, &cells, &bits, first).concat();
            assert!(
                own.len() == plain.len()
                    && own.iter().zip(&plain).all(|(own, plain)| (own - plain).abs() < 1e-3)
            );
        }
    }
}
