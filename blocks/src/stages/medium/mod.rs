//! A model of tape, heads and digitizer.
//!
//! A track goes through it as one packet: [`Magnetize`], [`Transport`], [`ReadHead`], [`Fade`], [`Dropouts`],
//! [`Amplifier`], [`Interference`], [`Noise`] and [`Adc`]. What is random depends only on the seed and the packet's number.
//!
//! ```
//! # use tapeflow_blocks::{medium::*, packet::Packet, runtime::{Serial, Stage}};
//! let magnetization = (0..300).map(|cell| (100..200).contains(&cell)).collect();
//! let written = Magnetize::default().process(Packet::new(magnetization))?;
//! let mut moving = Vec::new();
//! Transport::new(4.0, 0.0, Flutter::new(0.0, 1e4, 1)).feed(&[written], &mut moving)?;
//! let wave = ReadHead::default().process(moving.remove(0))?.payload.samples;
//! // Each transition gives a pulse of its own sign, at four samples a cell.
//! assert!(wave[400] > 10.0 * wave[600].abs() && wave[800] < -10.0 * wave[600].abs());
//! # anyhow::Ok(())
//! ```
//!
//! May use: `base`, `io`, `analogue`.

mod bench;
mod channels;
mod contact;
mod electronics;
mod head;
mod helical;
mod ideal;
mod normals;
mod tape;
mod tracking;
mod write;

pub use bench::{Amplifier, Interference};
pub use channels::HeadChannels;
pub use contact::{Dropout, Dropouts, Fade, HeadGains};
pub use electronics::{Adc, Noise, ParallelAdc};
pub use head::{ReadHead, WriteHead};
pub use helical::{Scanner, ScannerFaults};
pub use ideal::IdealChannel;
use normals::Normals;
use rand::SeedableRng;
use rand_xoshiro::Xoshiro256PlusPlus;
pub use tape::{Flutter, Magnetize, Transport};
pub use tracking::{AddPilot, OffTrack};
#[doc(hidden)]
pub use write::{Pace, WriteSignal};

/// The random things, which each get their own numbers from one seed.
#[derive(Clone, Copy)]
enum Chance {
    Jitter,
    Flutter,
    Dropouts,
    Noise,
    ColouredNoise,
}

impl Chance {
    fn generator(self, seed: u64, packet: u64) -> Xoshiro256PlusPlus {
        let mix = |state: u64, part: u64| {
            (state ^ state >> 29).wrapping_mul(0x9E37_79B9_7F4A_7C15).wrapping_add(part)
        };
        Xoshiro256PlusPlus::seed_from_u64([seed, self as u64, packet].into_iter().fold(1, mix))
    }
}

#[cfg(test)]
mod tests;
