//! IRIG-B time code (IRIG 200): a frame of 100 elements each second, as a level or on a 1 kHz carrier.

mod demodulate;
mod frame;
mod modulate;

pub use demodulate::IrigBDemodulator;
pub use frame::TimeFrame;
pub use modulate::IrigBModulator;

const ELEMENTS: usize = 100;

/// An element starts high and stays so for a time, in tenths of its length, that says what it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Element {
    Zero = 2,
    One = 5,
    Marker = 8,
}

fn is_marker(element: usize) -> bool {
    element == 0 || element % 10 == 9
}
