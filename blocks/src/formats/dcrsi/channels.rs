//! The two channels of a type 3 recorder.
//!
//! Provisional: the standard does not say how the data is shared between them. Here each is a whole recording of its
//! own, the two have the same addresses, and the data goes to them by turns, a scan at a time.

use std::collections::VecDeque;

use super::{ADDRESSES, USER_BYTES};
use crate::packet::{Confidence, Packet, Word, Words};
use crate::runtime::Junction;

/// A bad channel may lose its count, and take it up again so many scans late. No tape is rewound by so little.
const SLIGHT_LAG: u64 = 4;

/// Takes the user scans of the two channels by turns. A scan that one of them lacks is filled with zeros.
#[derive(Clone, Debug, Default)]
pub struct Alternate {
    last_address: Option<u64>,
    last_is_sure: bool,
    /// The segment has scans, but no verified byte yet.
    is_unproven: bool,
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

fn scans_lost_before(scan: &Packet<Words>) -> u64 {
    scan.payload.missing_before / USER_BYTES as u64
}

impl Alternate {
    /// The places before a scan that are still to be filled, if it surely goes on with the recording.
    fn gap_before(&self, scan: &Packet<Words>) -> Option<u64> {
        let gap = steps(self.last_address?, sure_address(scan)?).checked_sub(1)?;
        (gap <= scans_lost_before(scan)).then_some(gap)
    }

    /// Whether a scan's place is past, while the `other` channel goes on. To make one would move all the later scans.
    fn is_too_late(&self, scan: &Packet<Words>, other: &Packet<Words>) -> bool {
        let Some((own, last)) = sure_address(scan).zip(self.last_address) else { return false };
        let most_lag = match starts_segment(scan) {
            false => ADDRESSES / 2,
            true if has_verified_bytes(scan) => 0,
            true => SLIGHT_LAG,
        };
        self.gap_before(other).is_some() && steps(own, last) < most_lag
    }

    /// Which of two scans go now. One whose address is not sure fills the other's gap, or else goes with the other.
    fn due(&self, scans: [&Packet<Words>; 2]) -> [bool; 2] {
        let gaps = scans.map(|scan| self.gap_before(scan));
        let addresses = match scans.map(sure_address) {
            [None, None] => scans.map(address),
            [Some(_), None] => return [gaps[0] < Some(1), true],
            [None, Some(_)] => return [true, gaps[1] < Some(1)],
            sure => sure,
        };
        let [Some(first), Some(second)] = addresses else { return [true; 2] };
        match gaps {
            _ if first == second => [true; 2],
            [Some(_), None] if starts_segment(scans[1]) => [true, false],
            [None, Some(_)] if starts_segment(scans[0]) => [false, true],
            _ => [steps(first, second) < ADDRESSES / 2, steps(first, second) >= ADDRESSES / 2],
        }
    }

    /// Moves on to the place of these scans. Gives the places that are missing before it, unless it starts a segment.
    fn advance(&mut self, leader: &Packet<Words>, scans: &[&Packet<Words>]) -> Option<u64> {
        let is_sure = sure_address(leader).is_some();
        let step = self.last_address.zip(address(leader)).map(|(last, here)| steps(last, here));
        let mut witnesses = scans.iter().filter(|scan| sure_address(scan).is_some() == is_sure);
        let is_claimed = step != Some(1) && witnesses.any(|scan| starts_segment(scan));
        let jumps = is_sure && self.last_is_sure && scans.iter().all(|scan| self.gap_before(scan).is_none());
        // What the other channel gave before may be of the pre-record zone.
        let opens =
            self.is_unproven && scans.iter().any(|scan| starts_segment(scan) && has_verified_bytes(scan));
        let is_new = is_claimed || jumps || opens;
        self.last_address = address(leader);
        self.last_is_sure = is_sure;
        self.is_unproven |= is_new;
        let lost = scans.iter().map(|scan| scans_lost_before(scan)).max().unwrap_or(0);
        (!is_new).then(|| step.map_or(0, |step| step.saturating_sub(1).min(lost)))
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
        let is_sure = |scan: &Packet<Words>| sure_address(scan).is_some();
        let has_sure_front = first.front().into_iter().chain(second.front()).any(is_sure);
        let found = [first.pop_front_if(|_| due[0]), second.pop_front_if(|_| due[1])];
        let scans: Vec<&Packet<Words>> = found.iter().flatten().collect();
        let Some(&leader) = scans.iter().min_by_key(|scan| !is_sure(scan)) else { return };
        let fills_gap = has_sure_front && !is_sure(leader);
        let missing = if fills_gap {
            self.last_address = self.last_address.map(|last| (last + 1) % ADDRESSES);
            Some(0)
        } else {
            self.advance(leader, &scans)
        };
        self.is_unproven &= !scans.iter().any(|scan| has_verified_bytes(scan));
        for (channel, scan) in found.iter().enumerate() {
            let mut scan = scan.clone().unwrap_or_else(|| stand_in(leader));
            let is_placed = !has_sure_front || is_sure(&scan) || address(&scan) == self.last_address;
            let is_unplaced = !is_placed && has_verified_bytes(&scan);
            scan.payload.missing_before =
                if channel == 0 { 2 * missing.unwrap_or(0) * USER_BYTES as u64 } else { 0 };
            if let Some(track) = &mut scan.origin.track {
                track.starts_segment = missing.is_none() && channel == 0;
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
        for bad in ["|x x 2? 3? 4?", "|x x |2? 3? 4?", "|x |x |x x", "|1? __4?"] {
            assert_eq!(joined(["|1 2 3 4", bad]), "|1.2.3.4.", "{bad}");
            assert_eq!(joined([bad, "|1 2 3 4"]), "|.1.2.3.4", "{bad}");
        }
        assert_eq!(joined(["|x x x", "|1 _3 4"]), "|.1...3.4");
        assert_eq!(joined(["|1 2 ___6 7", "|1 2 |x x x 6 7"]), "|1122......6677");
        assert_eq!(joined(["|1 2 ___6 7", "|1 2 x 4 5 6 7"]), "|1122...4.56677");
    }

    #[test]
    fn scans_whose_offsets_may_not_hold_start_a_segment() {
        assert_eq!(joined(["|4 5", "|2? 3? 4 5"]), "|....|4455");
        assert_eq!(joined(["|4 5", "|x x 4 5"]), "|4.5.|.4.5");
    }

    #[test]
    fn one_channel_may_have_more_of_a_recording_than_the_other() {
        assert_eq!(joined(["|5 6 7 |1 2", "|5 6 |1 2"]), "|55667.|1122");
        assert_eq!(joined(["|15 16 17 |1 2", "|15 16 |1? 2"]), "|1515161617.|1.22");
        assert_eq!(joined(["|2 3", "|1 2 3"]), "|.12233");
    }
}
