//! Finding where the signal of a track drops out, for the report.

use crate::dsp::{Moments, quantile};
use crate::packet::{Origin, Stretch, Track};

/// A dropout has less than this share of the usual amplitude (STANAG 7024 Annex A, D-1 tape, 6.6).
const THRESHOLD: f32 = 0.35;

/// The cells whose level is measured as one.
const BLOCK_CELLS: f64 = 32.0;

/// The blocks at each end of a track in which the head comes and goes, and those of signal that end a dropout.
const EDGE_BLOCKS: usize = 8;
const RECOVERY_BLOCKS: usize = 4;

const MOST_DROPOUTS: usize = 32;

fn dropouts(track: &Track, stretches: &[Stretch]) -> Option<Vec<u32>> {
    let samples = track.extent.start as u64..track.extent.end as u64;
    let joined = Stretch::joined(stretches, samples, track.samples_per_cell)?;
    let block = (BLOCK_CELLS * track.samples_per_cell).max(1.0) as usize;
    let power = |index: usize| Moments::power_of(joined.view().part(index * block..(index + 1) * block));
    let powers: Vec<f32> = (0..joined.view().len() / block).map(power).collect();
    let least = THRESHOLD.powi(2) * quantile(powers.iter().copied(), 0.6);
    let low: Vec<usize> = (EDGE_BLOCKS..powers.len().saturating_sub(EDGE_BLOCKS))
        .filter(|&index| powers[index] < least)
        .collect();
    let runs = low.chunk_by(|a, b| b - a <= RECOVERY_BLOCKS);
    Some(runs.take(MOST_DROPOUTS).map(|run| run[0] as u32 * BLOCK_CELLS as u32).collect())
}

/// Lists them in a packet's track. One that read without an error is taken to have none.
pub(super) fn enter_in(origin: &mut Origin) {
    let is_one_channel = origin.samples.windows(2).all(|pair| pair[0].channel == pair[1].channel);
    let Some(track) = origin.track.as_deref_mut().filter(|track| is_one_channel && !track.partial) else {
        return;
    };
    let has_errors = track.rows_lost + track.inner_corrected + track.attempts > 0;
    let found = if has_errors { dropouts(track, &origin.samples) } else { Some(Vec::new()) };
    track.dropouts_at = found.or(track.dropouts_at.take());
}
