//! Finding where a field has lost its carrier, against the level of the rows around.

use anyhow::Result;

use super::field::Dropout;
use super::time_base::along;
use super::{LumaBand, Sweep};
use crate::analogue::Signal;
use crate::dsp::{quantile, running_median};

/// A dropout starts below this share of the amplitude around it, and reaches as far as that stays below the second.
const DROPOUT_LEVELS: [f32; 2] = [0.25, 0.5];

/// The samples after a dropout that the de-emphasis takes to recover in.
const RECOVERY: f64 = 48.0;

/// So many rows without a sync are a loss, whatever their amplitude.
const UNSYNCED_ROWS: usize = 4;

/// That amplitude is the median of so many rows before, or after if that is more. It is at least this share of the field's usual.
const ROWS_AROUND: usize = 12;
const LEAST_LEVEL: f32 = 0.12;

/// The values of the envelope that are passed over for each that is counted.
const STRIDE: usize = 15;

/// The amplitude around each row. It follows a sag from mistracking, and no dropout.
fn levels_around(sweep: &Sweep, envelope: &Signal) -> Result<Vec<f32>> {
    let raster = sweep.system.raster();
    let values = envelope.real()?;
    let mean = |row: usize| {
        let (start, step) = along(sweep, envelope, row);
        let own =
            values.iter().skip(start as usize).take((step * raster.width as f64) as usize).step_by(STRIDE);
        own.clone().sum::<f32>() / own.len().max(1) as f32
    };
    let means: Vec<f32> = (0..raster.rows).map(mean).collect();
    let least = LEAST_LEVEL * quantile(means.iter().copied(), 0.6);
    let reach = ROWS_AROUND / 2;
    let medians = running_median(&means, reach);
    let around =
        |row: usize| medians[row.saturating_sub(reach)].max(medians[(row + reach).min(raster.rows - 1)]);
    Ok((0..raster.rows).map(|row| around(row).max(least)).collect())
}

/// Whether a row lies in a piece that the other demodulator has read, so that its levels are not the field's.
fn is_foreign(sweep: &Sweep, band: LumaBand, row: usize) -> bool {
    let mut foreign = sweep.pieces.iter().filter(|piece| piece.band.is_some_and(|own| own != band));
    foreign.any(|piece| {
        piece.span.start < sweep.lines.starts[row + 1] && sweep.lines.starts[row] < piece.span.end
    })
}

pub(super) fn find(sweep: &Sweep, band: LumaBand, envelope: Option<&Signal>) -> Result<Vec<Dropout>> {
    let raster = sweep.system.raster();
    let mut found = Vec::<Dropout>::new();
    let values = envelope.map(Signal::real).transpose()?.unwrap_or_default();
    let levels = envelope.map(|signal| levels_around(sweep, signal)).transpose()?.unwrap_or_default();
    let runs = sweep.lines.found.chunk_by(|a, b| a == b);
    let rows = runs.flat_map(|run| run.iter().map(|found| !found && run.len() >= UNSYNCED_ROWS));
    for (row, unsynced) in rows.enumerate().take(raster.rows) {
        if unsynced || is_foreign(sweep, band, row) {
            found.push(Dropout { row, samples: 0..raster.width });
        } else if let Some((start, step)) = envelope.map(|signal| along(sweep, signal, row)) {
            let [lost, weak] = DROPOUT_LEVELS.map(|share| share * levels[row]);
            let mut index = start as usize;
            let end = values.len().min((start + step * raster.width as f64) as usize + 2);
            let own = values.get(index..end).unwrap_or_default();
            if !own.iter().fold(false, |any, &value| any | (value < lost)) {
                continue;
            }
            for run in own.chunk_by(|a, b| (*a < weak) == (*b < weak)) {
                let sample =
                    |index: f64, more: f64| (((index - start) / step + more) as usize).min(raster.width);
                let samples = sample(index as f64 - 1.0, 0.0)..sample((index + run.len()) as f64, RECOVERY);
                index += run.len();
                match found.last_mut() {
                    _ if samples.is_empty() || run.iter().all(|&value| value >= lost) => {}
                    Some(last) if last.row == row && last.samples.end >= samples.start => {
                        last.samples.end = samples.end
                    }
                    _ => found.push(Dropout { row, samples }),
                }
            }
        }
    }
    Ok(found)
}
