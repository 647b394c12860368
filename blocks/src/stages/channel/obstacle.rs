//! Why a receiver could not be calibrated.

use crate::failure::NoRecording;

/// How far an attempt got. Later is further.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(super) enum Obstacle {
    Empty,
    Silence,
    Noise,
    NoClock,
    NoSync,
    NoLock { samples_per_cell: f64 },
}

impl Obstacle {
    /// For a monitor.
    pub(super) fn in_short(self) -> String {
        match self {
            Obstacle::Empty => "waiting for enough samples".into(),
            Obstacle::Silence => "silence".into(),
            Obstacle::Noise => "only noise".into(),
            Obstacle::NoClock => "a signal, but no clock".into(),
            Obstacle::NoSync => "a signal, but no sync".into(),
            Obstacle::NoLock { samples_per_cell } => {
                format!("syncs at {samples_per_cell:.2} samples a bit, but no bits")
            }
        }
    }
}

impl From<Obstacle> for NoRecording {
    fn from(obstacle: Obstacle) -> Self {
        match obstacle {
            Obstacle::Empty => NoRecording::without_samples(),
            Obstacle::Silence => NoRecording::without_signal(),
            Obstacle::Noise => NoRecording::because(
                "the capture holds only noise. Check the probe, and that --sample-type and --channel are right",
            ),
            Obstacle::NoClock => NoRecording::because(
                "there is a signal, but no clock fits it. It may be noise, a tone, constant data alone, or too fast \
                 a flutter. Check acquire's `runs`, `transitions` and `samples_per_bit`, and --sample-type",
            ),
            Obstacle::NoSync => NoRecording::because(
                "there is a signal, but the format's sync pattern does not recur in it at any rate from 1.1 to 128 samples \
                 a bit. Check the format (-f) and --sample-type, or give the rate with --set acquire.samples_per_bit=N",
            ),
            Obstacle::NoLock { samples_per_cell } => NoRecording::because(format!(
                "a pattern like the sync recurs at {samples_per_cell:.2} samples a bit, but the bits cannot be read. \
                 The signal may be too noisy, clipped or sampled too slowly, or --sample-type may be wrong"
            )),
        }
    }
}
