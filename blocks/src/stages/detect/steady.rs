//! Bursts that are one steady tone, as a tape mark is. They say nothing of a head's response, so none is fitted.

use crate::dsp::{quantile, smoothed};
use crate::packet::{BitTrack, Bits, CellTrack, Reliability};

const PIECE: usize = 16;
/// The pieces at each end of a tone that hold its start and its stop.
const EDGE: usize = 2;

/// For each piece of a track, the power of one transition a cell, and that of all else.
fn powers(cells: &[f32]) -> [Vec<f32>; 2] {
    let split = |piece: &[f32; PIECE]| {
        let tone = (piece.as_chunks().0.iter().map(|[a, b]| a - b).sum::<f32>() / PIECE as f32).powi(2);
        (tone, piece.iter().map(|cell| cell * cell).sum::<f32>() / PIECE as f32 - tone)
    };
    let (tone, rest): (Vec<f32>, Vec<f32>) = cells.as_chunks().0.iter().map(split).unzip();
    [tone, rest]
}

fn usual(powers: &[f32]) -> f32 {
    // A mark may take up a small part of its burst.
    quantile(powers.iter().copied(), 1.0 - (6.0 / powers.len() as f32).clamp(0.05, 0.5)).max(1e-20)
}

/// Whether these tracks hold the tone and nothing else but even noise. The gaps and any preamble show the noise.
pub(super) fn is_tone(tracks: &[&CellTrack]) -> bool {
    let len = tracks[0].cells.len();
    let mut tones = vec![0.0; len / PIECE];
    let mut rests = vec![0.0; len / PIECE];
    for [tone, rest] in tracks.iter().map(|track| powers(&track.cells[..len])) {
        let scale = 1.0 / (usual(&tone) + usual(&rest));
        for n in 0..tone.len() {
            tones[n] += scale * tone[n];
            rests[n] += scale * rest[n];
        }
    }
    let loud = usual(&tones);
    let is_loud = |&tone: &f32| tone > 0.3 * loud;
    let Some(first) = tones.iter().position(is_loud) else { return false };
    let Some(last) = tones.iter().rposition(is_loud) else { return false };
    // Gaps that were not seen must not outvote the data between them.
    let inside = (first + EDGE..last.saturating_sub(EDGE - 1)).filter(|&n| is_loud(&(tones[n] + rests[n])));
    let inside: Vec<f32> = inside.map(|n| rests[n]).collect();
    if inside.len() <= 4 {
        return false;
    }
    let [middle, most] = [0.5, 0.9].map(|share| quantile(inside.iter().copied(), share));
    let noise = quantile(rests.iter().copied(), 4.0 / rests.len() as f32);
    loud > 0.5 * middle && most < 2.0 * noise + 0.1 * loud
}

/// All ones, wherever the track has the tone.
pub(super) fn ones(track: &CellTrack) -> BitTrack {
    let [tone, rest] = powers(&track.cells);
    let loud = usual(&smoothed(&tone, 2));
    let noise = quantile(rest, 0.5).max(1e-20);
    let sure =
        |power: f32| if power > 0.15 * loud + 0.15 * noise { Reliability::USUAL } else { Reliability::NONE };
    let reliabilities = smoothed(&tone, 2).into_iter().flat_map(|power| [sure(power); PIECE]).collect();
    let bits = Bits::from_words(vec![u64::MAX; track.cells.len().div_ceil(64)], track.cells.len());
    BitTrack {
        bits: bits.with_reliabilities(reliabilities),
        level: loud.sqrt(),
        snr_db: Some(10.0 * (loud / noise).log10()),
        delay: track.delay,
    }
}
