//! The SAT bytes: the last of each block, which hold the scan's address, auxiliary data and time (6.2.3.4.2, 6.5, 6.6).

use super::{BLOCK_BYTES, BLOCKS};
use crate::packet::{Confidence, Word};

pub(super) const AUXILIARY_BYTES: usize = BLOCKS / 2;

/// What stands in the place of the auxiliary data outside the user zone.
const FILL: u8 = 0xA5;

/// The zone flags, and the scans before the user zone at which the first gives way to the second.
const EARLY: u8 = 0xD;
const COUNTING: u8 = 0xE;
const AFTER: u8 = 0xF;
pub(super) const COUNTDOWN: u64 = 100;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Zone {
    /// The user zone starts at least this many scans on.
    PreRecord(u64),
    User,
    PostRecord,
}

/// The bytes of the odd blocks, then those of the even ones.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sat {
    bytes: [[u8; AUXILIARY_BYTES]; 2],
    confidence: [[Confidence; AUXILIARY_BYTES]; 2],
}

fn place(half: usize, n: usize) -> usize {
    (2 * n + half + 1) * BLOCK_BYTES - 1
}

impl Sat {
    fn given(odd: [u8; AUXILIARY_BYTES], even: [u8; AUXILIARY_BYTES]) -> Self {
        Sat { bytes: [odd, even], confidence: [[Confidence::CERTAIN; AUXILIARY_BYTES]; 2] }
    }

    pub(super) fn user(address: u64, time_code: u64, auxiliary: &[u8]) -> Self {
        let [.., a2, a1, a0] = address.to_be_bytes();
        let [.., t4, t3, t2, t1, t0] = time_code.to_be_bytes();
        Sat::given([a2, a1, a0, t4, t3, t2, t1, t0, 0], std::array::from_fn(|n| auxiliary[n]))
    }

    /// The standard does not say how the check sum is made. An 8-bit sum is written, and playback does not rely on it.
    pub(super) fn outside(address: u64, zone: Zone) -> Self {
        let (flag, count) = match zone {
            Zone::PreRecord(scans) if scans <= COUNTDOWN => (COUNTING, scans as u8),
            Zone::PreRecord(_) => (EARLY, 0),
            _ => (AFTER, 0),
        };
        let [.., a2, a1, a0] = address.to_be_bytes();
        let mut odd = [flag << 4 | count >> 4, count << 4 | a1 & 0xF, a0, 0, a2, a1, a0, 0, 0];
        odd[8] = odd.iter().fold(0, |sum: u8, &byte| sum.wrapping_add(byte));
        Sat::given(odd, [FILL; AUXILIARY_BYTES])
    }

    pub(super) fn write(&self, scan: &mut [u8]) {
        (0..BLOCKS).for_each(|block| scan[place(block % 2, block / 2)] = self.bytes[block % 2][block / 2]);
    }

    pub(super) fn read(scan: &Word) -> Self {
        fn pick<T: Copy>(values: &[T]) -> [[T; AUXILIARY_BYTES]; 2] {
            [0, 1].map(|half| std::array::from_fn(|n| values[place(half, n)]))
        }
        Sat { bytes: pick(&scan.bytes), confidence: pick(&scan.confidence) }
    }

    /// A number in the odd blocks, unless part of it is erased.
    fn number(&self, bytes: std::ops::Range<usize>) -> Option<u64> {
        let is_read =
            self.confidence[0][bytes.clone()].iter().all(|&confidence| confidence > Confidence::ERASED);
        is_read.then(|| self.bytes[0][bytes].iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
    }

    /// The zone, unless too much is erased to tell. One wrong byte cannot turn another zone into the user's.
    pub(super) fn zone(&self) -> Option<Zone> {
        let even = (0..AUXILIARY_BYTES).filter(|&n| self.confidence[1][n] > Confidence::ERASED);
        let read = even.clone().count();
        let fills = even.filter(|&n| self.bytes[1][n] == FILL).count();
        let flag = self.number(0..1).map(|byte| byte as u8 >> 4);
        match flag {
            _ if read >= 3 && 2 * fills < read => Some(Zone::User),
            Some(EARLY) if fills > 0 => Some(Zone::PreRecord(COUNTDOWN + 1)),
            Some(COUNTING) if fills > 0 => Some(Zone::PreRecord(1)),
            Some(AFTER) if fills > 0 => Some(Zone::PostRecord),
            // The user's auxiliary data may be the fill, but the other zones repeat their address.
            Some(_) => (self.confidence[0][0] >= Confidence::VERIFIED
                || self.number(2..3)? != self.number(6..7)?)
            .then_some(Zone::User),
            None => None,
        }
    }

    /// The count in the last part of the pre-record zone, which ends at 1 or at 0 (Table 7).
    pub(super) fn countdown(&self) -> Option<u64> {
        let pair = self.number(0..2).filter(|_| self.zone() == Some(Zone::PreRecord(1)))?;
        Some(pair >> 4 & 0xFF).filter(|&count| count <= COUNTDOWN)
    }

    /// The standard is unclear about the addresses of the post-record zone, so those are not given.
    pub(super) fn address(&self) -> Option<u64> {
        match self.zone()? {
            Zone::User => self.number(0..3),
            Zone::PreRecord(_) => self.number(4..7),
            Zone::PostRecord => None,
        }
    }

    pub(super) fn time_code(&self) -> Option<u64> {
        self.number(3..8)
    }

    pub(super) fn auxiliary(&self) -> [u8; AUXILIARY_BYTES] {
        self.bytes[1]
    }

    pub(super) fn is_verified(&self) -> bool {
        self.confidence.as_flattened().iter().all(|&confidence| confidence >= Confidence::VERIFIED)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_zones_have_the_bytes_of_tables_4_and_6_to_9() {
        let cases = [
            (Sat::user(0x01_0203, 0x04_0506_0708, &[FILL; 9]), [1, 2, 3, 4, 5, 6, 7, 8, 0], Zone::User),
            (
                Sat::outside(0xFF_F064, Zone::PreRecord(3996)),
                [0xD0, 0x00, 0x64, 0, 0xFF, 0xF0, 0x64, 0, 0x87],
                Zone::PreRecord(101),
            ),
            (
                Sat::outside(0x00_4DBC, Zone::PreRecord(100)),
                [0xE6, 0x4D, 0xBC, 0, 0x00, 0x4D, 0xBC, 0, 0xF8],
                Zone::PreRecord(1),
            ),
            (
                Sat::outside(0x00_4E2C, Zone::PostRecord),
                [0xF0, 0x0E, 0x2C, 0, 0x00, 0x4E, 0x2C, 0, 0xA4],
                Zone::PostRecord,
            ),
        ];
        for (sat, odd, zone) in cases {
            assert_eq!((sat.bytes, sat.zone()), ([odd, [FILL; 9]], Some(zone)));
        }
    }
}
