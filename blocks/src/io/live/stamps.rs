//! A device's time stamps, which count its lost samples once they have proved true.
//!
//! Some drivers count their time in bytes. Their stamps keep step within a buffer, and jump at its end.

/// Stamps are believed once they have kept step for so many samples and reads in a row, which spans several buffers.
const PROVING_SAMPLES: u64 = 1 << 20;
const PROVING_READS: u64 = 8;

/// The samples by which rounding may move a stamp.
const ROUNDING: f64 = 1.5;

/// What a stamp says of the time since the read before.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Timing {
    /// It shows no loss.
    Unbroken,
    /// So many samples are lost.
    Lost(u64),
    /// It has jumped, but is not believed.
    Unproved,
}

pub(super) struct Stamps {
    rate: f64,
    /// When the next sample is due.
    due_ns: Option<i64>,
    samples_in_step: u64,
    reads_in_step: u64,
}

impl Stamps {
    pub(super) fn new(rate: f64) -> Self {
        Stamps { rate, due_ns: None, samples_in_step: 0, reads_in_step: 0 }
    }

    /// Takes the stamp of the first of `count` samples. An overflow that the device has reported explains a jump.
    pub(super) fn take(&mut self, stamp_ns: i64, count: usize, has_overflowed: bool) -> Timing {
        let length_ns = (count as f64 * 1e9 / self.rate) as i64;
        let Some(due_ns) = self.due_ns.replace(stamp_ns.wrapping_add(length_ns)) else {
            return Timing::Unbroken;
        };
        let late = stamp_ns.wrapping_sub(due_ns) as f64 * self.rate / 1e9;
        if late.abs() <= ROUNDING {
            self.samples_in_step += count as u64;
            self.reads_in_step += 1;
            return Timing::Unbroken;
        }
        let is_proved = self.samples_in_step >= PROVING_SAMPLES && self.reads_in_step >= PROVING_READS;
        if late > 0.0 && is_proved {
            return Timing::Lost(late.round() as u64);
        }
        if !has_overflowed {
            *self = Stamps { due_ns: self.due_ns, ..Stamps::new(self.rate) };
        }
        // A device with no clock gives one stamp for ever, which is always early.
        if late > 0.0 && !has_overflowed { Timing::Unproved } else { Timing::Unbroken }
    }
}
