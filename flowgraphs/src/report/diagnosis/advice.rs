//! What an operator can do for a better capture.

use tapeflow_blocks::capture::Levels;
use tapeflow_blocks::output::Totals;

use crate::Format;

/// The receiver takes 1.25, and a tape that runs a little fast should not draw the advice.
const LEAST_SAMPLES_PER_BIT: f64 = 1.24;

/// The correlation of neighbouring samples of white noise, and of a usual head signal at that rate.
pub(super) const TOO_ROUGH: std::ops::Range<f64> = 0.05..0.35;

/// As shares of full scale, a weak signal's rms and a great offset. Then the share of clipped samples that does harm.
const WEAK: f64 = 0.05;
const GREAT_OFFSET: f64 = 0.4;
pub(super) const HARMFUL_CLIPPING: f64 = 0.02;

const NOISY_DB: f64 = 14.0;
const OFF_TRACK: f64 = 0.15;

fn applying<const N: usize>(rules: [(bool, &str); N]) -> Vec<String> {
    rules.into_iter().filter(|(applies, _)| *applies).map(|(_, advice)| advice.to_owned()).collect()
}

/// On the gain and the offset, but for clipping.
pub(super) fn on_range(levels: &Levels) -> Vec<String> {
    // A good signal from a narrower digitizer looks just like a weak one.
    let if_narrower = levels.low_bits.map(|kind| {
        format!(
            "if the digitizer puts {} bits at the low end of 16, give --sample-type {kind} to see its levels. If not, raise the gain",
            kind.bits()
        )
    });
    let when_weak =
        if_narrower.as_deref().unwrap_or("raise the gain: the signal uses little of the digitizer's range");
    applying([
        (levels.rms < WEAK, when_weak),
        (
            levels.offset.abs() > GREAT_OFFSET && if_narrower.is_none(),
            "take out the DC offset, or check --sample-type",
        ),
    ])
}

/// The advice for a capture with these levels, which a format has played with these figures.
pub fn advice(levels: &Levels, format: &Format, totals: &Totals) -> Vec<String> {
    let mut all = applying([(levels.clipped > HARMFUL_CLIPPING, "lower the gain: the signal clips")]);
    all.extend(on_range(levels));
    if format.is_longitudinal {
        return all;
    }
    let is_slow = totals.samples_per_bit.is_some_and(|count| count < LEAST_SAMPLES_PER_BIT);
    let is_fast = totals.samples_per_bit > Some(if format.has_parallel_tracks() { 32.0 } else { 16.5 });
    let tracking_error = totals.pilot.and_then(|pilot| pilot.tracking_error);
    all.extend(applying([
        (is_slow, "it seems to be sampled too slowly: capture at 1.25 samples a bit or more"),
        (
            totals.snr_db.is_some_and(|snr| snr < NOISY_DB),
            "the signal is noisy: clean the heads and adjust the tracking",
        ),
        (is_fast, "a lower sample rate would do, and make a smaller file"),
        (tracking_error.is_some_and(|error| error.abs() > OFF_TRACK), "adjust the tracking"),
    ]));
    all
}
