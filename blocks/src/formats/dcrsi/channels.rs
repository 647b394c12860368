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

fn has_verified_bytes(scan: &Packet<Words>) -> bool {
    scan.payload.words.iter().any(|word| word.surest() >= Confidence::VERIFIED)
}

fn sure_address(scan: &Packet<Words>) -> Option<u64> {
    let track = scan.origin.track.as_ref()?;
    track.address.filter(|_| track.address_is_sure || scan.payload.words.iter().all(Word::is_verified))
}

fn starts_segment(scan: &Packet<Words>) -> bool {
    scan.origin.track.as_ref().is_some_and(|track| track.starts_segment)
}

fn steps(from: u64, to: u64) -> u64 {
    (to + ADDRESSES - from) % ADDRESSES
}

fn stand_in(twin: &Packet<Words>) -> Packet<Words> {
    let mut scan =
        twin.clone().map(|_| [Word::new(vec![0; USER_BYTES], Confidence::ERASED)].into_iter().collect());
    scan.origin.track = scan.origin.track.map(|track| track.missing_before(0).into());
    scan
}

impl Alternate {
    /// Whether a scan surely comes next in the recording, with or without a loss before it.
    fn goes_on_with(&self, scan: &Packet<Words>) -> bool {
        let expected = 1 + scan.payload.missing_before / USER_BYTES as u64;
        self.last_address.zip(sure_address(scan)).is_some_and(|(last, own)| steps(last, own) == expected)
    }

    /// Whether a scan has no place before the `other` channel's. To make one would move all the later ones.
    fn is_too_late(&self, scan: &Packet<Words>, other: &Packet<Words>) -> bool {
        let Some(own) = sure_address(scan) else { return false };
        let is_before = |address: u64| (1..ADDRESSES / 2).contains(&steps(own, address));
        if self.goes_on_with(other) {
            let is_past = self.last_address.is_some_and(|last| is_before(last + 1));
            return is_past && !(starts_segment(scan) && has_verified_bytes(scan));
        }
        let opens_recording =
            starts_segment(other) && has_verified_bytes(other) && other.payload.missing_before == 0;
        opens_recording
            && sure_address(other).is_some_and(is_before)
            && !has_verified_bytes(scan)
            && !self.goes_on_with(scan)
    }

    /// Which of two scans go now. One whose address is not sure cannot speak against the other's.
    fn due(&self, scans: [&Packet<Words>; 2]) -> [bool; 2] {
        let addresses = match scans.map(sure_address) {
            [None, None] => scans.map(address),
            sure => sure,
        };
        let [Some(first), Some(second)] = addresses else { return [true; 2] };
        match scans.map(|scan| self.goes_on_with(scan)) {
            _ if first == second => [true; 2],
            [true, false] if starts_segment(scans[1]) => [true, false],
            [false, true] if starts_segment(scans[0]) => [false, true],
            _ => [steps(first, second) < ADDRESSES / 2, steps(first, second) >= ADDRESSES / 2],
        }
    }
}

impl Junction for Alternate {
    type Item = Packet<Words>;

    fn join(&mut self, [first, second]: &mut [VecDeque<Packet<Words>>; 2], out: &mut Vec<Packet<Words>>) {
        let due = match (first.front(), second.front()) {
            (Some(a), Some(b)) if self.is_too_late(a, b) => return drop(first.pop_front()),
            (Some(a), Some(b)) if self.is_too_late(b, a) => return drop(second.pop_front()),
            (Some(a), Some(b)) => self.due([a, b]),
            _ => [true; 2],
        };
        let found = [first.pop_front_if(|_| due[0]), second.pop_front_if(|_| due[1])];
        let is_sure = |scan: &Packet<Words>| sure_address(scan).is_some();
        let Some(leader) = found.iter().flatten().min_by_key(|scan| !is_sure(scan)) else { return };
        let here = address(leader);
        let step =
            std::mem::replace(&mut self.last_address, here).zip(here).map(|(last, here)| steps(last, here));
        let mut witnesses = found.iter().flatten().filter(|scan| is_sure(scan) == is_sure(leader));
        let starts_segment = step != Some(1) && witnesses.any(starts_segment);
        let missing = step
            .filter(|_| !starts_segment)
            .map_or(0, |step| step.saturating_sub(1).min(leader.payload.missing_before / USER_BYTES as u64));
        for (channel, scan) in found.iter().enumerate() {
            let is_unplaced = scan
                .as_ref()
                .is_some_and(|scan| is_sure(leader) && !is_sure(scan) && has_verified_bytes(scan));
            let mut scan = scan.clone().unwrap_or_else(|| stand_in(leader));
            scan.payload.missing_before = if channel == 0 { 2 * missing * USER_BYTES as u64 } else { 0 };
            if let Some(track) = &mut scan.origin.track {
                track.starts_segment = starts_segment && channel == 0;
                track.unplaced |= is_unplaced;
            }
            out.push(scan);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::packet::Track;

    /// A scan is its address, or `x` for none. `?` marks one that is not verified, `|` one that starts a segment, and
    /// each `_` one that is lost before it. The result has a byte of each scan that is verified, and `.` for any other.
    fn joined(channels: [&str; 2]) -> String {
        let scan = |text: &str| {
            let address = text.trim_matches(['?', '|', '_']).parse::<u64>().ok();
            let confidence =
                if text.contains(['?', 'x']) { Confidence::UNCHECKED } else { Confidence::CERTAIN };
            let word = Word::new(vec![address.unwrap_or(0) as u8; USER_BYTES], confidence);
            let mut scan = Packet::new(Words::from_iter([word]));
            scan.payload.missing_before = (text.matches('_').count() * USER_BYTES) as u64;
            let starts_segment = text.contains('|');
            let track =
                Track { address, address_is_sure: address.is_some(), starts_segment, ..Track::default() };
            scan.origin.track = Some(track.into());
            scan
        };
        let mut waiting = channels.map(|text| text.split(' ').map(scan).collect::<VecDeque<_>>());
        let mut alternate = Alternate::default();
        let mut out = Vec::new();
        while waiting.iter().any(|scans| !scans.is_empty()) {
            alternate.join(&mut waiting, &mut out);
        }
        let describe = |scan: &Packet<Words>| {
            let lost = ".".repeat(scan.payload.missing_before as usize / USER_BYTES);
            let own = if has_verified_bytes(scan) {
                scan.payload.words[0].bytes[0].to_string()
            } else {
                ".".into()
            };
            format!("{}{lost}{own}", if starts_segment(scan) { "|" } else { "" })
        };
        out.iter().map(describe).collect()
    }

    #[test]
    fn a_bad_channel_does_not_move_the_scans_of_a_good_one() {
        for bad in ["|x x 2? 3? 4?", "|x x |2? 3? 4?", "|0? 1? 2? 3? 4?", "|x |x |x x", "|1? __4?"] {
            assert_eq!(joined(["|1 2 3 4", bad]), "|1.2.3.4.", "{bad}");
            assert_eq!(joined([bad, "|1 2 3 4"]), "|.1.2.3.4", "{bad}");
        }
        assert_eq!(joined(["|x x x", "|1 _3 4"]), "|.1...3.4");
    }

    #[test]
    fn one_channel_may_have_more_of_a_recording_than_the_other() {
        assert_eq!(joined(["|5 6 7 |1 2", "|5 6 |1 2"]), "|55667.|1122");
        assert_eq!(joined(["|2 3", "|1 2 3"]), "|.12233");
    }
}
