//! The two channels of a type 3 recorder.
//!
//! Provisional: the standard does not say how the data is shared between them. Here each is a whole recording of its
//! own, the two have the same addresses, and the data goes to them by turns, a scan at a time.

use std::collections::VecDeque;

use super::{ADDRESSES, USER_BYTES};
use crate::packet::{Confidence, Packet, Word, Words};
use crate::runtime::Junction;

/// Takes the user scans of the two channels by turns. A scan that one of them lacks is filled with zeros.
#[derive(Clone, Debug, Default)]
pub struct Alternate {
    last_address: Option<u64>,
}

fn address(scan: &Packet<Words>) -> Option<u64> {
    scan.origin.track.as_ref()?.address
}

fn stand_in(twin: &Packet<Words>) -> Packet<Words> {
    let mut scan =
        twin.clone().map(|_| [Word::new(vec![0; USER_BYTES], Confidence::ERASED)].into_iter().collect());
    scan.origin.track = scan.origin.track.map(|track| track.missing_before(0).into());
    scan
}

impl Junction for Alternate {
    type Item = Packet<Words>;

    fn join(&mut self, [first, second]: &mut [VecDeque<Packet<Words>>; 2], out: &mut Vec<Packet<Words>>) {
        let steps = |from: u64, to: u64| (to + ADDRESSES - from) % ADDRESSES;
        let addresses = first.front().and_then(address).zip(second.front().and_then(address));
        let lead = addresses.map_or(0, |(a, b)| steps(a, b));
        let found = [
            first.pop_front_if(|_| lead < ADDRESSES / 2),
            second.pop_front_if(|_| lead == 0 || lead >= ADDRESSES / 2),
        ];
        let Some(either) = found.iter().flatten().next() else { return };
        let here = address(either);
        let step =
            std::mem::replace(&mut self.last_address, here).zip(here).map(|(last, here)| steps(last, here));
        let mut tracks = found.iter().flatten().filter_map(|scan| scan.origin.track.as_ref());
        let starts_segment = step != Some(1) && tracks.any(|track| track.starts_segment);
        let missing = step
            .filter(|_| !starts_segment)
            .map_or(0, |step| step.saturating_sub(1).min(either.payload.missing_before / USER_BYTES as u64));
        for (channel, scan) in found.iter().enumerate() {
            let mut scan = scan.clone().unwrap_or_else(|| stand_in(either));
            scan.payload.missing_before = if channel == 0 { 2 * missing * USER_BYTES as u64 } else { 0 };
            if let Some(track) = &mut scan.origin.track {
                track.starts_segment = starts_segment && channel == 0;
            }
            out.push(scan);
        }
    }
}
