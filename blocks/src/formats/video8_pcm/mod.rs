//! The PCM sound of 8 mm video, in NTSC (STANAG 7024, Annex B, 200.7).
//!
//! The standard leaves its layout to IEC 843. This one is that of nogisawa/video8-pcm-decoder, which has read real tape.
//! Each field has a burst of 132 blocks in biphase mark. A block is a sync of 3 bits, its address, ten bytes and a CRC.

mod assemble;
mod field;
mod framer;
mod search;
mod sound;

pub use assemble::FieldAssembler;
use crc::{CRC_16_MCRF4XX, Crc};
pub use framer::PcmFramer;
pub use search::BlockSearch;
pub use sound::{PcmSound, SoundSource};

const LINE_RATE: f64 = 4.5e6 / 286.0;

/// Frames of sound a second.
pub const SAMPLE_RATE: f64 = 2.0 * LINE_RATE;

/// The bytes of a field: 525 frames, with the left channel first.
const FIELD_BYTES: usize = 1050;

/// The blocks of a field, and the bytes between a block's address and its CRC.
const BLOCKS: usize = 132;
const ROW: usize = 10;

const SYNC_BITS: usize = 3;
const CHECKED_BITS: usize = 8 * (1 + ROW + 2);

/// The bits of a block.
#[doc(hidden)]
pub const BLOCK_BITS: usize = SYNC_BITS + CHECKED_BITS;

/// A cell is half a bit, and a line has 368 bits.
const BLOCK_CELLS: f64 = 2.0 * BLOCK_BITS as f64;
const FIELD_CELLS: f64 = 2.0 * 368.0 * 262.5;

/// 1021 reflected, from FFFF. Its low byte comes first.
static CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_MCRF4XX);

#[cfg(test)]
mod tests {
    #[test]
    fn the_crc_is_that_of_a_block_off_real_tape() {
        let block = [0x00, 0xF8, 0x00, 0x43, 0xB2, 0x32, 0xE4, 0xA8, 0x18, 0xBD, 0xFB];
        assert_eq!(super::CRC.checksum(&block), 0x922D);
    }
}
