//! How far crowding moves the outer pulses of `0011100` (5.4.2), measured on the mean waveform of that pattern.

use std::ops::Range;

use crate::packet::{BitTrack, Burst, Clock};

/// Three transitions, with two cells without one either side. The first cell is the least significant.
const PATTERN: u64 = 0b001_1100;
const PATTERN_CELLS: usize = 7;

/// The points of the waveform in a cell, and those either side of the pattern's middle.
const STEPS: usize = 8;
const REACH: usize = 3 * STEPS;
type Waveform = [f32; 2 * REACH + 1];

/// The patterns that are averaged, at most and at least.
const MOST_PATTERNS: usize = 48;
const FEWEST_PATTERNS: usize = 16;

/// The sum of the waveforms of one track's patterns, all turned one way up.
fn waveform(
    samples: &[i16],
    place_of: impl Fn(f64) -> f64,
    track: &BitTrack,
    cells: Range<usize>,
) -> Option<Waveform> {
    let starts = cells.filter(|&cell| track.bits.window(cell) & ((1 << PATTERN_CELLS) - 1) == PATTERN);
    let mut sum = [0.0; 2 * REACH + 1];
    let mut count = 0;
    let offset = crate::dsp::mean(samples);
    for start in starts.take(MOST_PATTERNS) {
        let middle = (start + PATTERN_CELLS / 2) as f64 + f64::from(track.delay);
        let [first, last] = [-1.0, 1.0].map(|side| place_of(middle + side * (REACH / STEPS) as f64));
        let near = samples.get(first as usize..last as usize + 2)?;
        let own: Waveform = std::array::from_fn(|step| {
            let at = first.fract() + (last - first) * step as f64 / (2 * REACH) as f64;
            let [before, after] =
                [0, 1].map(|n| f32::from(near[(at as usize + n).min(near.len() - 1)]) - offset);
            before + (after - before) * at.fract() as f32
        });
        let sign = sum.iter().zip(&own).map(|(sum, own)| sum * own).sum::<f32>().signum();
        sum.iter_mut().zip(own).for_each(|(sum, own)| *sum += sign * own);
        count += 1;
    }
    (count >= FEWEST_PATTERNS).then_some(sum)
}

/// How far either outer one of three pulses lies from a cell beside the middle one, and how far the waveform is from symmetry about it.
fn shift_in(wave: &Waveform) -> Option<(f32, f32)> {
    let is_peak = |&step: &usize| (wave[step] - wave[step - 1]) * (wave[step + 1] - wave[step]) <= 0.0;
    let peaks: Vec<usize> = (1..2 * REACH).filter(is_peak).collect();
    let place = |step: usize| {
        let [before, top, after] = [step - 1, step, step + 1].map(|step| wave[step]);
        step as f32 + 0.5 * (before - after) / (before - 2.0 * top + after)
    };
    let measure = |three: &[usize]| {
        let sides = || {
            (1..=REACH - STEPS)
                .map(|step| [three[1] - step, three[1] + step].map(|at| wave[at] - wave[three[1]]))
        };
        let [odd, even] =
            [-1.0, 1.0].map(|sign| sides().map(|[left, right]| (left + sign * right).powi(2)).sum::<f32>());
        let shift = |outer: usize| ((place(outer) - place(three[1])).abs() / STEPS as f32 - 1.0).abs();
        (shift(three[0]).max(shift(three[2])), odd / even)
    };
    // A transition's cell is known only to about one.
    let near_the_middle = peaks.windows(3).filter(|three| three[1].abs_diff(REACH) <= STEPS);
    near_the_middle.map(measure).min_by(|a, b| a.1.total_cmp(&b.1))
}

/// The greatest shift among the tracks, in cells.
pub(super) fn worst(burst: &Burst, clock: &Clock, tracks: &[BitTrack], cells: Range<usize>) -> Option<f32> {
    let place_of = |cell: f64| {
        let whole = cell as usize;
        (clock.place(whole..whole + 1).after(cell.fract()).sample - burst.first_sample) / burst.step as f64
    };
    let shift = |(samples, track): (&Vec<i16>, &BitTrack)| {
        let wave = waveform(samples, place_of, track, cells.clone()).filter(|_| track.snr_db.is_some())?;
        // An amplifier that differentiates has made zero crossings of the peaks.
        let mut sum = 0.0;
        let integral = wave.map(|value| {
            sum += value;
            sum - value / 2.0
        });
        let (shift, _) = [wave, integral].iter().filter_map(shift_in).min_by(|a, b| a.1.total_cmp(&b.1))?;
        Some(shift).filter(|shift| shift.is_finite())
    };
    burst.tracks.iter().zip(tracks).filter_map(shift).reduce(f32::max)
}
