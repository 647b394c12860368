//! From a signal to frames.
//!
//! The signal may be a carrier, a level or an inverted level, so all three views of it are searched. An element is
//! judged by its mean over whole milliseconds, against its own high start and low end.

use std::cmp::Ordering;
use std::f64::consts::TAU;
use std::ops::Range;

use anyhow::{Result, bail, ensure};
use realfft::num_complex::Complex64;

use super::{ELEMENTS, TimeFrame, is_marker};
use crate::dsp::RunSums;
use crate::failure::NoRecording;
use crate::packet::Packet;
use crate::runtime::Serial;

/// Faster captures are averaged down to at least this rate.
const WORKING_RATE: f64 = 8000.0;

/// How far from its nominal length the first element of a frame may be, and each later one from the mean so far.
const SPEED_RANGE: f64 = 0.14;
const WAVER: f64 = 0.07;

/// The seconds that one search starts frames in, and the seconds beyond that it needs.
const SEARCHED: f64 = 4.0;
const BEYOND: f64 = 1.3;

/// The log of the odds that an element must have been read with, to count as clear.
const CLEAR: f64 = 20.0;

/// A signal that is high in the first part of each element, as running sums.
struct View {
    sums: Vec<f64>,
    /// Samples in a nominal millisecond.
    millisecond: f64,
}

/// The levels within an element.
struct Levels {
    high: f64,
    /// High in a one or a marker.
    middle: f64,
    /// High in a marker.
    late: f64,
    low: f64,
}

impl View {
    fn new(values: impl Iterator<Item = f64>, millisecond: f64) -> Self {
        let mut sums = vec![0.0];
        values.for_each(|value| sums.push(sums[sums.len() - 1] + value));
        View { sums, millisecond }
    }

    fn len(&self) -> f64 {
        self.sums.len() as f64 - 1.0
    }

    fn mean(&self, samples: Range<f64>) -> f64 {
        let start = samples.start.clamp(0.0, self.len());
        let end = samples.end.clamp(0.0, self.len());
        let sum_to = |place: f64| {
            let before = self.sums[place as usize];
            let after = self.sums[(place as usize + 1).min(self.sums.len() - 1)];
            before + (after - before) * place.fract()
        };
        (sum_to(end) - sum_to(start)) / (end - start).max(1e-9)
    }

    fn rise(&self, at: f64) -> f64 {
        let reach = 1.5 * self.millisecond;
        self.mean(at..at + reach) - self.mean(at - reach..at)
    }

    fn steepest_rise(&self, around: f64, within: f64) -> f64 {
        let places = ((around - within).ceil() as i64..=(around + within) as i64).map(|place| place as f64);
        let rises = places.map(|place| (place, self.rise(place)));
        rises.max_by(|a, b| a.1.total_cmp(&b.1)).map_or(around, |best| best.0)
    }

    fn levels(&self, start: f64, length: f64) -> Levels {
        let mean = |tenths: Range<f64>| {
            self.mean(start + tenths.start * length / 10.0..start + tenths.end * length / 10.0)
        };
        Levels { high: mean(0.4..1.6), middle: mean(2.5..4.5), late: mean(5.5..7.5), low: mean(8.4..9.6) }
    }

    /// The frame whose first marker rises at `start`, and where it ends.
    fn frame_at(&self, start: f64) -> Option<(TimeFrame, f64)> {
        let mut edge = start;
        let mut length = 10.0 * self.millisecond;
        let mut faults = 0;
        let mut elements = Vec::with_capacity(ELEMENTS);
        for element in 0..ELEMENTS {
            let within = length * if element < 3 { SPEED_RANGE } else { WAVER };
            let next = if element + 1 < ELEMENTS {
                self.steepest_rise(edge + length, within)
            } else {
                edge + length
            };
            length += (next - edge - length) / (element + 1).min(8) as f64;
            let levels = self.levels(edge, length);
            let is_long = levels.late > (levels.high + levels.low) / 2.0;
            faults += usize::from(is_long != is_marker(element) || levels.high <= levels.low);
            // The spacing of the first two markers is what tells a frame's start, so those must be there.
            if faults > if element < 10 { 0 } else { 2 } || edge + 0.9 * length > self.len() {
                return None;
            }
            elements.push(levels);
            edge = next;
        }
        let (mut frame, is_clear) = decide(&elements)?;
        frame.verified &= is_clear && faults == 0;
        Some((frame, edge))
    }
}

/// Reads the elements, and tells whether each one was clear.
fn decide(elements: &[Levels]) -> Option<(TimeFrame, bool)> {
    // Each level as a share of the way from low to high, as these stand in the elements around it.
    let share = |element: usize, level: f64| {
        let near = &elements[element.saturating_sub(2)..ELEMENTS.min(element + 3)];
        let high = near.iter().fold(0.0, |sum, levels| sum + levels.high);
        let low = near.iter().fold(0.0, |sum, levels| sum + levels.low);
        (level * near.len() as f64 - low) / (high - low)
    };
    let middles: Vec<f64> = (0..ELEMENTS).map(|element| share(element, elements[element].middle)).collect();
    let ones: [bool; ELEMENTS] = std::array::from_fn(|element| middles[element] > 0.5);
    let mean_of = |one: bool| {
        let alike = (0..ELEMENTS).filter(|&element| ones[element] == one);
        alike.clone().fold(0.0, |sum, element| sum + middles[element]) / alike.count() as f64
    };
    let means = [mean_of(false), mean_of(true)];
    let noise =
        middles.iter().zip(ones).map(|(value, one)| (value - means[usize::from(one)]).powi(2)).sum::<f64>()
            / ELEMENTS as f64;
    let swing = means[1] - means[0];
    let border = (means[0] + means[1]) / 2.0;
    // A level that strays from where it belongs by more than the noise explains may hide a dropout or a click.
    let slack = (5.5 * noise.sqrt()).max(0.12);
    let is_clear = |element: usize| {
        let levels = &elements[element];
        let middle = middles[element];
        let one = ones[element];
        let strays =
            [share(element, levels.high) - 1.0, share(element, levels.low), middle - means[usize::from(one)]];
        let margin = (middle - border) * if one { 1.0 } else { -1.0 };
        strays.iter().all(|stray| stray.abs() < slack) && margin * swing / noise > CLEAR
    };
    let snr = swing * swing / 4.0 / noise.max(1e-9);
    let frame = TimeFrame { snr_db: Some(10.0 * snr.log10() as f32), ..TimeFrame::from_ones(&ones) };
    snr.is_finite().then(|| (frame, (0..ELEMENTS).all(is_clear)))
}

/// Finds the frames in a signal, modulated or a level, of either polarity, at ±10 % of the nominal speed.
#[derive(Clone, Debug)]
pub struct IrigBDemodulator {
    decimator: RunSums,
    rate: f64,
    held: Vec<f64>,
    first_held: u64,
    /// Within `held`, where the next frame may start.
    search_from: f64,
    frames: u64,
}

impl IrigBDemodulator {
    /// `rate` is the capture's, in samples a second.
    pub fn new(rate: f64) -> Result<Self> {
        ensure!(rate >= 2500.0, "IRIG-B needs at least 2,500 samples a second, and the capture has {rate}");
        let decimator = RunSums::down_to(rate, WORKING_RATE);
        let rate = rate / f64::from(decimator.run);
        Ok(IrigBDemodulator { decimator, rate, held: Vec::new(), first_held: 0, search_from: 0.0, frames: 0 })
    }

    fn views(&self) -> [View; 3] {
        let millisecond = self.rate / 1000.0;
        let level = View::new(self.held.iter().copied(), millisecond);
        let around = |view: &View, n: usize, width: f64| {
            view.mean(n as f64 + 0.5 - width / 2.0..n as f64 + 0.5 + width / 2.0)
        };
        // Taking off the mean of one cycle removes hum and DC, and leaves the carrier.
        let mix = |(n, value): (usize, &f64)| {
            (value - around(&level, n, millisecond)) * Complex64::cis(TAU * n as f64 / millisecond)
        };
        let mixed: Vec<Complex64> = self.held.iter().enumerate().map(mix).collect();
        let [re, im] = [|z: &Complex64| z.re, |z: &Complex64| z.im]
            .map(|part| View::new(mixed.iter().map(part), millisecond));
        let envelope =
            (0..mixed.len()).map(|n| around(&re, n, millisecond).hypot(around(&im, n, millisecond)));
        let inverted = View::new(self.held.iter().map(|value| -value), millisecond);
        [View::new(envelope, millisecond), inverted, level]
    }

    /// Gives the frames that start before `limit`.
    fn search(&mut self, limit: f64, out: &mut Vec<Packet<TimeFrame>>) {
        let views = self.views();
        let millisecond = self.rate / 1000.0;
        while self.search_from < limit {
            let around = self.search_from + millisecond;
            let attempt = |view: &View| {
                let start = view.steepest_rise(around, millisecond);
                let is_peak = view.steepest_rise(start, 2.0 * millisecond) == start;
                is_peak.then(|| view.frame_at(start)).flatten().map(|(frame, end)| (frame, start, end))
            };
            let merit = |frame: &TimeFrame| (frame.verified, frame.snr_db);
            let found = views.iter().filter_map(attempt);
            let best = found.max_by(|a, b| merit(&a.0).partial_cmp(&merit(&b.0)).unwrap_or(Ordering::Equal));
            let Some((frame, start, end)) = best else {
                self.search_from += 2.0 * millisecond;
                continue;
            };
            let sample =
                |place: f64| ((self.first_held as f64 + place) * f64::from(self.decimator.run)) as u64;
            let mut packet = Packet::numbered(self.frames, frame);
            packet.origin.span = sample(start)..sample(end);
            out.push(packet);
            self.frames += 1;
            self.search_from = end - 3.0 * millisecond;
        }
    }
}

impl Serial for IrigBDemodulator {
    type In = i16;
    type Out = Packet<TimeFrame>;

    fn feed(&mut self, samples: &[i16], out: &mut Vec<Packet<TimeFrame>>) -> Result<()> {
        for &sample in samples {
            self.held.extend(self.decimator.push(sample));
            if self.held.len() as f64 >= (SEARCHED + BEYOND) * self.rate {
                self.search(SEARCHED * self.rate, out);
                let done = ((SEARCHED - 0.02) * self.rate) as usize;
                self.held.drain(..done);
                self.first_held += done as u64;
                self.search_from -= done as f64;
            }
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<TimeFrame>>) -> Result<()> {
        self.search(self.held.len() as f64, out);
        if self.frames == 0 {
            bail!(NoRecording::because(
                "the capture holds no whole frame of IRIG-B. Check --channel and --rate, and that it is over a second long"
            ));
        }
        Ok(())
    }
}
