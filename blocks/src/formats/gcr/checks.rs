//! The check characters (8.4), and the groups that a block of data makes (8.1 to 8.3).

use std::sync::LazyLock;

use super::{GROUP_BYTES, Group, PARITY, TRACK_NUMBERS, TRACKS};
use crate::formats::half_inch::{CRC, Crc};
use crate::records::Check;

/// x⁸ + x⁵ + x⁴ + x³ + 1. The copy of the standard at hand has x⁶ for x⁸, and a real tape bears out x⁸.
const ECC_POLYNOMIAL: u16 = 0x139;
/// The track whose bit is the coefficient of x⁰, x¹ and so on.
const ECC_TRACKS: [usize; 8] = [7, 1, 8, 5, 2, 9, 6, 3];

pub(super) fn multiply(a: u8, b: u8) -> u8 {
    let step = |sum: u16, bit: u8| {
        (sum << 1) ^ ((sum >> 7) * ECC_POLYNOMIAL) ^ (u16::from(a) * u16::from(b >> bit & 1))
    };
    (0..8).rev().fold(0, step) as u8
}

/// What the ECC multiplies a track by. For the parity track that is zero.
pub(super) fn factor_of(track: usize) -> u8 {
    ECC_TRACKS.iter().position(|&number| number == TRACK_NUMBERS[track]).map_or(0, |power| 1 << power)
}

/// Each byte times the factor of each track.
pub(super) static TERMS: LazyLock<[[u8; 256]; TRACKS]> = LazyLock::new(|| {
    std::array::from_fn(|track| std::array::from_fn(|byte| multiply(byte as u8, factor_of(track))))
});

/// The rows whose parity is wrong, and what is wrong with the ECC.
pub(super) fn syndromes(group: &Group) -> [u8; 2] {
    let add = |[parity, ecc]: [u8; 2], (&byte, terms): (&u8, &[u8; 256])| {
        [parity ^ byte, ecc ^ terms[usize::from(byte)]]
    };
    group.iter().zip(&*TERMS).fold([0xFF, 0], add)
}

/// Swaps rows and columns, where the first of each is the most significant.
pub(super) fn transposed(bytes: [u8; 8]) -> [u8; 8] {
    let swap = |bits: u64, (shift, mask): (u32, u64)| {
        let differing = (bits ^ bits >> shift) & mask;
        bits ^ differing ^ differing << shift
    };
    let steps = [(7, 0x00AA_00AA_00AA_00AA), (14, 0x0000_CCCC_0000_CCCC), (28, 0x0000_0000_F0F0_F0F0)];
    steps.into_iter().fold(u64::from_be_bytes(bytes), swap).to_be_bytes()
}

/// Seven bytes with their ECC character and parity.
pub(super) fn group_of(bytes: &[u8]) -> Group {
    let mut group = [0; TRACKS];
    group[..PARITY].copy_from_slice(&transposed(std::array::from_fn(|n| bytes.get(n).copied().unwrap_or(0))));
    let ecc = syndromes(&group)[1];
    (0..PARITY).for_each(|track| group[track] |= u8::from(ecc & factor_of(track) != 0));
    group[PARITY] = syndromes(&group)[0];
    group
}

/// The seven bytes of a group.
pub(super) fn bytes_of(group: &Group) -> [u8; GROUP_BYTES] {
    let characters = transposed(std::array::from_fn(|track| group[track]));
    std::array::from_fn(|n| characters[n])
}

static AUXILIARY_CRC: LazyLock<Crc> =
    LazyLock::new(|| Crc::new(0b10_0100_0101, [1, 5, 8, 4, 2, 6, 3, 7, 9], 0b1_1100_0011));

/// The bytes of the residual group and of the CRC group.
pub(super) type Trailer = [[u8; GROUP_BYTES]; 2];

fn residual_character(len: usize) -> u8 {
    (((len % GROUP_BYTES) << 5) | (len.wrapping_sub(1) % 32)) as u8
}

/// The CRC group that follows the data groups `whole` and a residual group.
fn crc_group(whole: &[u8], residual: &[u8; GROUP_BYTES], len: usize) -> [u8; GROUP_BYTES] {
    let padding = &[0][..1 - whole.len() / GROUP_BYTES % 2];
    let mut group = [CRC.byte_of(whole.iter().chain(residual).chain(padding)); GROUP_BYTES];
    group[..padding.len()].fill(0);
    group[6] = residual_character(len);
    group
}

pub(super) fn trailer_of(data: &[u8]) -> Trailer {
    let (whole, rest) = data.split_at(data.len() / GROUP_BYTES * GROUP_BYTES);
    let mut residual = [0; GROUP_BYTES];
    residual[..rest.len()].copy_from_slice(rest);
    residual[6] = AUXILIARY_CRC.byte_of(data.iter());
    [residual, crc_group(whole, &residual, data.len())]
}

/// The most groups, up to `most`, that a block with this residual character can have.
pub(super) fn groups_by_residual(residual: u8, most: usize) -> Option<usize> {
    let rest = usize::from(residual >> 5);
    (0..=most).rev().take(32).find(|groups| residual_character(groups * GROUP_BYTES + rest) == residual)
}

/// Completes the bytes of the data groups from the trailer, and gives the checks that fail.
pub(super) fn complete(data: &mut Vec<u8>, [residual, last]: &Trailer) -> Vec<Check> {
    let rest = usize::from(last[6] >> 5).min(6);
    // The CRC takes the auxiliary CRC as read, so that each can pass without the other.
    let expected = crc_group(data, residual, data.len() + rest);
    data.extend(&residual[..rest]);
    let checks = [
        (Check::AuxiliaryCrc, residual[6] == AUXILIARY_CRC.byte_of(data.iter())),
        (Check::Crc, last[..6] == expected[..6]),
        (Check::Residual, last[6] == expected[6] && residual[rest..6].iter().all(|&padding| padding == 0)),
    ];
    checks.into_iter().filter(|(_, holds)| !holds).map(|(check, _)| check).collect()
}
