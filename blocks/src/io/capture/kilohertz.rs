//! Radio frequencies in headers that were made for sound, which capture tools give in kilohertz.

use std::ops::RangeInclusive;

/// The rates of RF digitizers.
const DIGITIZERS: RangeInclusive<u32> = 10_000..=130_000;
/// The rates of sound within that range, in hertz.
const SOUND: [u32; 14] = [
    11_025, 12_000, 16_000, 22_050, 24_000, 32_000, 37_800, 44_056, 44_100, 47_250, 48_000, 64_000, 88_200,
    96_000,
];

/// The samples a second that a header means by so many thousands.
pub(super) fn rate(header: u32) -> f64 {
    // These multiples of NTSC's colour carrier are the rates of cxadc cards.
    let exact = [4.0, 5.0, 8.0, 10.0].map(|multiple| multiple * 315e6 / 88.0);
    exact.into_iter().find(|rate| (rate / 1000.0) as u32 == header).unwrap_or(f64::from(header) * 1000.0)
}

/// Whether a header that has room for the true rate seems to give a thousandth of it.
pub(super) fn is_likely(header: u32) -> bool {
    DIGITIZERS.contains(&header) && !SOUND.contains(&header)
}
