//! The read channel of tracks that lie side by side and are written in blocks, with erased gaps between.

mod activity;
mod bursts;
mod clock;
mod filters;
mod intervals;
mod line;
mod logic;
mod sampler;
mod tone;
mod transpose;

pub use bursts::CutBursts;
pub use clock::TrackClocks;

use crate::dsp::{LANES, vectorized};

/// The sum of `count` frames from the start of `samples`. The lanes beyond the tracks hold nothing of use.
#[inline(always)]
fn sum_of_frames(samples: &[i16], tracks: usize, count: usize) -> [i32; LANES] {
    let mut sum = [0; LANES];
    for frame in 0..count {
        let rest = &samples[frame * tracks..];
        let last;
        let values = match rest.first_chunk::<LANES>() {
            Some(values) => values,
            None => {
                last = padded(rest);
                &last
            }
        };
        for lane in 0..LANES {
            sum[lane] += i32::from(values[lane]);
        }
    }
    sum
}

#[cold]
fn padded(rest: &[i16]) -> [i16; LANES] {
    std::array::from_fn(|lane| rest.get(lane).copied().unwrap_or(0))
}

vectorized! {
    /// Appends to each track the means of its runs of `step` samples. What is left over is dropped.
    fn split_frames(samples: &[i16], step: usize, tracks: &mut [Vec<i16>]) {
        const BATCH: usize = 64;
        if step == 1 {
            return transpose::append(samples, tracks);
        }
        let stride = step * tracks.len();
        let scale = 1.0 / step as f32;
        let count = samples.len() / stride;
        let mut means = [[0; LANES]; BATCH];
        tracks.iter_mut().for_each(|track| track.reserve(count));
        for first in (0..count).step_by(BATCH) {
            let means = &mut means[..BATCH.min(count - first)];
            for (n, mean) in means.iter_mut().enumerate() {
                let sum = sum_of_frames(&samples[(first + n) * stride..], tracks.len(), step);
                for lane in 0..LANES {
                    mean[lane] = crate::dsp::round_within(sum[lane] as f32 * scale, 32767.0);
                }
            }
            for (lane, track) in tracks.iter_mut().enumerate().take(LANES) {
                track.extend(means.iter().map(|mean| mean[lane]));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::Isa;
    use crate::testing::noise;

    #[test]
    fn every_instruction_set_splits_frames_as_the_plain_mean_does() {
        let samples = noise(1, 9 * 1001);
        for (isa, step) in Isa::available().into_iter().flat_map(|isa| [(isa, 1), (isa, 5)]) {
            let mut tracks = vec![Vec::new(); 9];
            split_frames(isa, &samples, step, &mut tracks);
            for (lane, track) in tracks.iter().enumerate() {
                let mean = |run: &[i16]| {
                    run.chunks(9).map(|frame| f32::from(frame[lane])).sum::<f32>() / step as f32
                };
                assert_eq!(track.len(), 1001 / step);
                let mut pairs = track.iter().zip(samples.chunks_exact(9 * step));
                assert!(pairs.all(|(&found, run)| (f32::from(found) - mean(run)).abs() < 0.51));
            }
        }
    }
}
