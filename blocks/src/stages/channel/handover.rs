//! Sharing the stretches in which the bit rate changes between the calibration before and the one after.
//!
//! At the wrong rate the read channel has false locks, whose frames would stand in the way of the true ones.

use std::sync::Arc;

use super::Calibration;
use crate::packet::{Calibrated, Packet, Stretch};

/// Two calibrations are for different recordings if their cells differ in length by more than this share.
const SAME_RATE: f64 = 0.015;

/// The samples from one probe to the next, and the cells that a probe needs. A recording may reach so far beyond one.
const PROBE_STEP: usize = 1 << 13;
const PROBE_CELLS: f64 = 4000.0;

pub(super) fn is_needed(old: &Calibration, new: &Calibration) -> bool {
    (new.samples_per_cell() / old.samples_per_cell()).ln().abs() > SAME_RATE
}

/// The probes at which a calibration suits, in order.
fn suited<'a>(
    stretches: &'a [Packet<Stretch>],
    calibration: &'a Calibration,
) -> impl Iterator<Item = u64> + 'a {
    stretches.iter().flat_map(move |Packet { payload: stretch, origin }| {
        let suits = move |sample: &u64| {
            calibration.suits(stretch.view().part((sample - stretch.first_sample) as usize..))
        };
        origin.span.clone().step_by(PROBE_STEP).filter(suits)
    })
}

/// Gives each of these stretches with the old calibration up to the change, and with the new one from there.
pub(super) fn share(
    stretches: &[Packet<Stretch>],
    old: &Arc<Calibration>,
    new: &Arc<Calibration>,
) -> Vec<Packet<Stretch>> {
    let start = stretches.first().map_or(0, |packet| packet.origin.span.start);
    let first_new = suited(stretches, new).next().unwrap_or(start);
    let last_old = suited(stretches, old).take_while(|&sample| sample < first_new).last();
    let reach =
        |calibration: &Calibration| PROBE_STEP as u64 + (PROBE_CELLS * calibration.samples_per_cell()) as u64;
    let middle = last_old.unwrap_or(start).midpoint(first_new);
    let old_until = last_old.map_or(start, |last| middle.max(last + reach(old)));
    let new_from = last_old.map_or(start, |_| middle.min(first_new.saturating_sub(reach(new))));
    let mut shared = Vec::new();
    for packet in stretches {
        for (calibration, from, until) in [(old, 0, old_until), (new, new_from, u64::MAX)] {
            let mut own = packet.clone();
            own.payload.calibration = calibration.clone();
            own.origin.span = own.origin.span.start.max(from)..own.origin.span.end.min(until);
            shared.extend(Some(own).filter(|own| !own.origin.span.is_empty()));
        }
    }
    shared
}
