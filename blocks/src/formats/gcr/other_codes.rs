//! Recognizing the two older codes of nine-track tape, by the times between transitions.

use crate::dsp::{mean, quantile};
use crate::packet::Burst;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum OtherCode {
    PhaseEncoded,
    Nrzi,
}

/// The tape is of one of the older codes.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("this tape is not GCR but {}. Without -f, its format is found", match .0 {
    OtherCode::PhaseEncoded => "phase encoded (PE, 1600 bytes an inch)",
    OtherCode::Nrzi => "NRZI (800 bytes an inch or fewer)",
})]
pub struct Unsupported(pub(super) OtherCode);

/// The samples from each transition to the next. Pulses and their derivatives alike turn over once for each.
fn intervals(track: &[i16]) -> Vec<f32> {
    let centre = mean(track);
    let track = &track[..track.len().min(1 << 17)];
    let values: Vec<f32> =
        track.windows(2).map(|pair| (f32::from(pair[0]) + f32::from(pair[1])) / 2.0 - centre).collect();
    let threshold = 0.35 * quantile(values.iter().map(|value| value.abs()), 0.99);
    let mut times = Vec::new();
    let mut sign = 1.0;
    for (n, pair) in values.windows(2).enumerate() {
        if pair[1] * sign > threshold {
            times.push(n as f32 + ((sign * threshold - pair[0]) / (pair[1] - pair[0])).clamp(0.0, 1.0));
            sign = -sign;
        }
    }
    times.windows(2).map(|pair| pair[1] - pair[0]).collect()
}

/// The code of a burst, if it is plainly one of the two.
pub(super) fn of(burst: &Burst) -> Option<OtherCode> {
    let loud = burst.tracks.iter().zip(&burst.contrasts).filter(|(_, contrast)| **contrast > 3.0);
    let intervals: Vec<f32> = loud.flat_map(|(track, _)| intervals(track)).collect();
    let short = quantile(intervals.iter().copied(), 0.15);
    let unit = quantile(intervals.iter().copied().filter(|&interval| interval < 1.5 * short), 0.5);
    let cells: Vec<f32> = intervals.iter().map(|interval| interval / unit).collect();
    let share = |holds: &dyn Fn(f32) -> bool| {
        cells.iter().filter(|&&cells| holds(cells)).count() as f32 / cells.len() as f32
    };
    if cells.len() < 60
        || unit < 2.0
        || share(&|cells| cells < 4.5 && (cells - cells.round()).abs() > 0.35) > 0.12
    {
        return None;
    }
    // Phase encoding has only short and long intervals, and the short ones come in pairs.
    let odd = cells.split(|&cells| cells > 1.45).filter(|shorts| shorts.len() % 2 == 1).count() as f32
        / cells.len() as f32;
    let long = share(&|cells| cells > 1.45);
    if long > 0.03 && share(&|cells| cells > 2.6) < 0.1 * long && odd < 0.2 * long {
        return Some(OtherCode::PhaseEncoded);
    }
    (share(&|cells| (3.6..4.4).contains(&cells)) > 0.015 && share(&|cells| (1.6..2.4).contains(&cells)) > 0.1)
        .then_some(OtherCode::Nrzi)
}
