//! A clock for each track, found without any decision.
//!
//! The square of the band around half the cell rate has a line at the cell rate, whatever the head's response and
//! whether or not the signal was differentiated. The speed is common to the tracks, so all their lines together
//! give it. Each track adds a slow phase of its own, which holds through a dropout.

use std::f64::consts::TAU;

use anyhow::Result;
use realfft::num_complex::Complex32;

use super::filters::Filter;
use super::line::{CELLS_PER_KNOT, CELLS_PER_VALUE, Phase, VALUES_PER_KNOT, unwrapped};
use super::sampler::{Sampler, Track};
use crate::dsp::polyphase::{BATCH, ticks};
use crate::dsp::{Isa, Samples, smoothed, total, vectorized};
use crate::packet::{Burst, CellRows, CellTrack, Clock, Mark, Packet};
use crate::runtime::Stage;

/// The band's centre and its width, as shares of the cell rate. It lies above a half to offset the head's losses.
const CENTRE: f64 = 0.58;
const WIDTH: f64 = 0.12;
/// The same for a wider band, in which transitions in every second cell show too.
const WIDE_BAND: (f64, f64) = (0.55, 0.2);
/// What holds a track that shares its clock at its mean phase where it has few pulses, as a share of a busy track's line.
const SHARED_HOLD: f32 = 0.1;
/// The least weight of such a track, as a share of the greatest.
const LEAST_WEIGHT: f32 = 0.08;
/// The values of a line that one step of a track's own phase covers.
const STEP: usize = 32;

/// Finds the cells of each track of a burst.
///
/// This is feedforward square-law timing recovery, with a Viterbi search for the speed in place of a PLL.
#[doc(alias("timing recovery", "clock recovery"))]
#[derive(Clone, Copy, Debug)]
pub struct TrackClocks {
    steadiness: f32,
    is_wide: bool,
    is_shared: bool,
}

vectorized! {
    /// Squares and scales each value, and limits it, since a spike on one track must not outweigh the others.
    fn square(values: &mut [Complex32], scale: f32) {
        for value in values {
            *value = *value * *value * (scale / (1.0 + 0.2 * scale * value.norm_sqr()));
        }
    }
}

vectorized! {
    /// The complex values of two parts, each less its offset and times its scale.
    fn paired(re: &[i32], im: &[i32], offsets: [f32; 2], scales: [f32; 2]) -> Vec<Complex32> {
        let mut values = vec![Complex32::ZERO; re.len()];
        for ((value, &re), &im) in values.iter_mut().zip(re).zip(im) {
            *value = Complex32::new((re as f32 - offsets[0]) * scales[0], (im as f32 - offsets[1]) * scales[1]);
        }
        values
    }
}

/// The band of each track, as a complex value every so many cells.
fn bands(
    tracks: &[Track],
    samples_per_cell: f64,
    (centre, width): (f64, f64),
    cells_per_value: usize,
) -> Vec<Vec<Complex32>> {
    let banks = [0.0, TAU / 4.0].map(|phase| Filter::Band { centre, width, phase }.bank(samples_per_cell));
    let step = cells_per_value as f64 * samples_per_cell;
    let count = (tracks[0].samples.len() as f64 / step) as usize;
    let mut parts = [0, 1].map(|_| vec![0; count.next_multiple_of(BATCH)]);
    let band = |track: &Track| {
        for (bank, part) in banks.iter().zip(&mut parts) {
            bank.filter(Isa::current(), Samples::Wide(track.samples), 0, ticks(step), part);
        }
        let offsets = banks.each_ref().map(|bank| track.mean * bank.dc_gain);
        paired(Isa::current(), &parts[0][..count], &parts[1], offsets, banks.each_ref().map(|bank| bank.unit))
    };
    tracks.iter().map(band).collect()
}

/// The scale that gives the square of a band a mean size of one.
fn own_scale(band: &[Complex32]) -> f32 {
    let every = (band.len() / 1024).max(3) | 1;
    let power = band.iter().step_by(every).map(|value| f64::from(value.norm_sqr())).sum::<f64>();
    (band.len().div_ceil(every) as f64 / power.max(1e-6)) as f32
}

/// The scale that gives the squares of the pulses that size, however few the tracks have.
fn shared_scale(bands: &[Vec<Complex32>]) -> f32 {
    let every = (bands[0].len() / 512) | 1;
    let powers =
        || bands.iter().flat_map(|band| band.iter().step_by(every)).map(|value| f64::from(value.norm_sqr()));
    (powers().sum::<f64>() / powers().map(|power| power * power).sum::<f64>().max(1e-6)) as f32
}

/// The strength and phase of each line against the others: the first eigenvector of their products.
fn relative_phases(lines: &[Vec<Complex32>]) -> Vec<Complex32> {
    let every = lines[0].len().div_ceil(512).max(1) | 1;
    let parts = |line: &Vec<Complex32>| line.iter().step_by(every).map(|value| (value.re, value.im)).unzip();
    let parts: Vec<(Vec<f32>, Vec<f32>)> = lines.iter().map(parts).collect();
    let dot = |a: &[f32], b: &[f32]| crate::dsp::dot(Isa::current(), a, b);
    let product = |a: usize, b: usize| {
        let [(a_re, a_im), (b_re, b_im)] = [&parts[a], &parts[b]];
        let sum = Complex32::new(dot(a_re, b_re) + dot(a_im, b_im), dot(a_im, b_re) - dot(a_re, b_im));
        if a == b { 0.3 * sum } else { sum }
    };
    let count = lines.len();
    let products: Vec<Vec<Complex32>> =
        (0..count).map(|a| (0..count).map(|b| product(a, b)).collect()).collect();
    let weight = |row: &&Vec<Complex32>| row.iter().map(|product| product.norm()).sum::<f32>();
    let strongest = products.iter().max_by(|a, b| weight(a).total_cmp(&weight(b)));
    let mut phases: Vec<Complex32> = strongest.into_iter().flatten().map(Complex32::conj).collect();
    for _ in 0..6 {
        let size = phases.iter().map(|phase| phase.norm()).sum::<f32>().max(1e-20);
        phases =
            products.iter().map(|row| row.iter().zip(&phases).map(|(a, b)| a * b / size).sum()).collect();
    }
    phases
}

vectorized! {
    fn add_weighted(sums: &mut [Complex32], values: &[Complex32], weight: Complex32) {
        for (sum, value) in sums.iter_mut().zip(values) {
            *sum += value * weight;
        }
    }
}

fn combined(lines: &[Vec<Complex32>], phases: &[Complex32]) -> Vec<Complex32> {
    let size = phases.iter().map(|phase| phase.norm()).sum::<f32>().max(1e-20);
    let mut sums = vec![Complex32::ZERO; lines[0].len()];
    for (line, weight) in lines.iter().zip(phases.iter().map(|phase| phase.conj() / size)) {
        add_weighted(Isa::current(), &mut sums, line, weight);
    }
    sums
}

vectorized! {
    /// The mean product in each step.
    fn mean_products(a: &[Complex32], b: &[Complex32]) -> Vec<Complex32> {
        let mut means = Vec::with_capacity(a.len().div_ceil(STEP));
        for (a, b) in a.chunks(STEP).zip(b.chunks(STEP)) {
            let mut re = [0.0; 16];
            let mut im = [0.0; 16];
            for (a, b) in a.as_chunks::<16>().0.iter().zip(b.as_chunks::<16>().0) {
                for n in 0..16 {
                    re[n] += a[n].re * b[n].re - a[n].im * b[n].im;
                    im[n] += a[n].re * b[n].im + a[n].im * b[n].re;
                }
            }
            means.push(Complex32::new(total(re), total(im)) / STEP as f32);
        }
        means
    }
}

/// What each line has of the common one, in each step.
fn shares(lines: &[Vec<Complex32>], phase: &Phase) -> Vec<Vec<Complex32>> {
    let back = phase.undoing(lines[0].len());
    lines.iter().map(|line| mean_products(Isa::current(), line, &back)).collect()
}

fn mean(values: &[Complex32]) -> Complex32 {
    values.iter().sum::<Complex32>() / values.len().max(1) as f32
}

/// The nominal cell at which each knot of the true cells lies.
fn knot_times(phase: &Phase) -> Vec<f64> {
    let mut times = Vec::with_capacity(phase.0.len() * 9 / 8);
    let mut wanted = phase.0[0].ceil();
    let knot = CELLS_PER_KNOT as f64;
    for (index, pair) in phase.0.windows(2).enumerate() {
        let [from, to] = [0, 1].map(|n| (index + n) as f64 * knot + pair[n]);
        while wanted < to {
            times.push((index as f64 + (wanted - from) / (to - from)) * knot);
            wanted += knot;
        }
    }
    times
}

impl TrackClocks {
    /// A `steadiness` of one follows the fastest flutter that ISO 5652 allows. More of it suits more noise.
    pub fn new(steadiness: f32) -> Self {
        TrackClocks { steadiness, is_wide: false, is_shared: false }
    }

    /// Also follows a track that has a transition in every second cell for long, which takes twice the time.
    pub fn in_wide_band(self, is_wide: bool) -> Self {
        TrackClocks { is_wide, ..self }
    }

    /// For a code whose tracks have no clock of their own. Each keeps its distance from the common one.
    pub fn shared(self) -> Self {
        TrackClocks { is_wide: true, is_shared: true, ..self }
    }

    fn lines(&self, tracks: &[Track], samples_per_cell: f64) -> Vec<Vec<Complex32>> {
        let (band, cells_per_value) =
            if self.is_wide { (WIDE_BAND, 1) } else { ((CENTRE, WIDTH), CELLS_PER_VALUE) };
        let mut lines = bands(tracks, samples_per_cell, band, cells_per_value);
        let shared = self.is_shared.then(|| shared_scale(&lines));
        for line in &mut lines {
            let scale =
                shared.unwrap_or_else(|| own_scale(line) * cells_per_value as f32 / CELLS_PER_VALUE as f32);
            square(Isa::current(), line, scale);
            if self.is_wide {
                // The sum cancels the lines at odd multiples of half the cell rate.
                *line = line.as_chunks::<CELLS_PER_VALUE>().0.iter().map(|pair| pair.iter().sum()).collect();
            }
        }
        lines
    }

    /// A track that is mostly silent may be the only one for a while, so each has some weight.
    fn weights(&self, phases: Vec<Complex32>) -> Vec<Complex32> {
        if !self.is_shared {
            return phases;
        }
        let least = LEAST_WEIGHT * phases.iter().map(|phase| phase.norm()).fold(0.0, f32::max);
        phases.iter().map(|phase| phase * (least / phase.norm().max(1e-20)).max(1.0)).collect()
    }

    /// The common phase, and each track's share of the line.
    fn follow(&self, tracks: &[Track], samples_per_cell: f64) -> (Phase, Vec<Vec<Complex32>>) {
        let lines = self.lines(tracks, samples_per_cell);
        let line = combined(&lines, &self.weights(relative_phases(&lines)));
        let mut phase = Phase::of(&line, self.steadiness);
        phase.refine(&line, self.steadiness);
        let means = shares(&lines, &phase).iter().map(|share| mean(share)).collect();
        let line = combined(&lines, &self.weights(means));
        phase.refine(&line, self.steadiness);
        let shares = shares(&lines, &phase);
        (phase, shares)
    }

    /// By how many cells a track is ahead of the common clock, in each step. Where it fades, longer means take over.
    fn lead(&self, share: &[Complex32]) -> Vec<f32> {
        let near = smoothed(share, (4.0 * self.steadiness) as usize);
        let all = mean(share);
        if self.is_shared {
            let back = all.conj() / all.norm().max(1e-20);
            let lead = |near: &Complex32| (all.arg() + (near * back + SHARED_HOLD).arg()) / TAU as f32;
            return near.iter().map(lead).collect();
        }
        let far = smoothed(share, 48);
        unwrapped(near.iter().zip(far).map(|(near, far)| near + 0.3 * far + 0.1 * all)).collect()
    }
}

impl Stage for TrackClocks {
    type In = Burst;
    type Out = CellRows;

    fn process(&self, packet: Packet<Burst>) -> Result<Packet<CellRows>> {
        let Packet { payload: burst, mut origin } = packet;
        let len = burst.tracks.first().map_or(0, Vec::len) as f64;
        let cell = burst.samples_per_cell.map(|cell| cell / burst.step as f64);
        let Some(cell) = cell.filter(|cell| len / cell > (4 * VALUES_PER_KNOT * CELLS_PER_VALUE) as f64)
        else {
            return Ok(Packet { payload: CellRows(vec![CellTrack::default(); burst.tracks.len()]), origin });
        };
        let tracks: Vec<Track> = burst.tracks.iter().map(|samples| Track::of(samples)).collect();
        let (phase, shares) = self.follow(&tracks, cell);
        let times = knot_times(&phase);
        let sampler = Sampler::new(&times, cell, STEP * CELLS_PER_VALUE);
        let track = |(track, share): (&Track, &Vec<Complex32>)| {
            // Noise has a share of its own, but no steady one.
            let steadiness =
                smoothed(share, 6).iter().map(Complex32::norm_sqr).sum::<f32>() / share.len() as f32;
            let chance = 0.5 / (STEP * share.len().min(9)) as f32;
            let has_clock = self.is_shared || steadiness > 0.03 + 3.0 * chance || mean(share).norm() > 0.25;
            let lead = self.lead(share);
            let delay = -lead.iter().sum::<f32>() / lead.len() as f32;
            CellTrack { cells: sampler.cells(track, &lead), has_clock, delay }
        };
        let to_capture = cell * burst.step as f64;
        let mark = |(knot, pair): (usize, &[f64])| Mark {
            cell: knot * CELLS_PER_KNOT,
            sample: burst.first_sample.fract() + pair[0] * to_capture,
            samples_per_cell: (pair[1] - pair[0]) * to_capture / CELLS_PER_KNOT as f64,
            noise: None,
            has_signal: true,
        };
        let marks = times.windows(2).enumerate().step_by(4).map(mark).collect();
        origin.clock = Some(Clock::new(burst.first_sample as u64, marks).into());
        Ok(Packet { payload: CellRows(tracks.iter().zip(&shares).map(track).collect()), origin })
    }
}
