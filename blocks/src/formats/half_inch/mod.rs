//! Half-inch tape before GCR: phase encoding, and NRZI on nine tracks or seven. What GCR has in common with them is here too.
//!
//! All three record a character a row, with its parity. So they differ in how they are framed, and share one decoder.
//! Tracks are counted as captures have them: the most significant bit first, and parity last.

mod correct;
mod crc;
mod decoder;
mod dropouts;
mod evidence;
mod identification;
mod nrzi;
mod pe;
mod sighting;
mod verdict;
mod wiring;

pub(super) use crc::{CRC, Crc};
pub use decoder::{Decoder, Direction};
pub(super) use identification::{has_data_within, is_hiss, is_id_burst};
pub use nrzi::{NrziDeframer, NrziFramer, WrittenParity};
pub use pe::{PeDeframer, PeFramer};
pub use sighting::Sighting;
pub(super) use sighting::{reading_of, set_skews};
#[doc(hidden)]
pub use verdict::combine;
pub(super) use wiring::describe_order;

use crate::output::Ledger;
use crate::packet::Reliability;
use crate::records::{LONGEST_BLOCK, Parity, Record};

const MOST_TRACKS: usize = 9;

/// What the standards of nine-track tape call each track (ISO 5652, 7.2).
pub(super) const TRACK_NUMBERS: [usize; MOST_TRACKS] = [7, 6, 5, 3, 9, 1, 8, 2, 4];

/// A drive takes a shorter block for noise.
const SHORTEST_BLOCK: usize = 18;

/// In nats, how unlikely a block is that runs against those before it.
const TURN: f32 = 20.0;

/// The ones of a row, or any set of tracks or channels, with the first in the least significant bit.
type Character = u16;

/// The LLR of a one, in eighths of a nat. Zero is an erasure.
type Soft = i16;
const NAT: Soft = 8;

/// A character as it was read. What lies beyond a tape's tracks is not used.
type Row = [Soft; MOST_TRACKS];

fn soft(bit: bool, reliability: Reliability) -> Soft {
    if bit { Soft::from(reliability.0) } else { -Soft::from(reliability.0) }
}

fn nats(soft: Soft) -> f32 {
    f32::from(soft.abs()) / f32::from(NAT)
}

fn ones_of(row: &[Soft]) -> Character {
    row.iter().rev().fold(0, |ones, &soft| ones << 1 | Character::from(soft > 0))
}

fn has_parity(character: Character, parity: Parity) -> bool {
    character.count_ones().is_multiple_of(2) == (parity == Parity::Even)
}

/// How a tape was recorded.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Code {
    Pe,
    NineTrackNrzi,
    SevenTrackNrzi,
}

impl Code {
    fn nrzi(tracks: usize) -> anyhow::Result<Code> {
        match tracks {
            7 => Ok(Code::SevenTrackNrzi),
            9 => Ok(Code::NineTrackNrzi),
            _ => anyhow::bail!("NRZI has 7 or 9 tracks"),
        }
    }

    fn tracks(self) -> usize {
        if self == Code::SevenTrackNrzi { 7 } else { 9 }
    }

    /// The characters after a block's data: its CRC, if it has one, and its LRC.
    fn check_characters(self) -> usize {
        match self {
            Code::Pe => 0,
            Code::SevenTrackNrzi => 1,
            Code::NineTrackNrzi => 2,
        }
    }

    /// The tracks that have a signal in a tape mark.
    fn mark(self) -> Character {
        match self {
            Code::Pe => self.character(0b1010_0111, Parity::Even),
            Code::NineTrackNrzi => self.character(0x13, Parity::Odd),
            Code::SevenTrackNrzi => self.character(0x0F, Parity::Even),
        }
    }

    /// Whether so many tracks make a tape mark. PE may leave three more erased, and nine-track NRZI may have a dead one.
    fn may_be_mark(self, live: Character) -> bool {
        let fewest = if self == Code::SevenTrackNrzi {
            4
        } else if self == Code::Pe {
            3
        } else {
            2
        };
        (fewest..=self.mark().count_ones()).contains(&live.count_ones())
    }

    /// What the standards call a track. Those of seven are 1, 2, 4, 8, A, B and C from one edge.
    fn number_of(self, track: usize) -> usize {
        if self == Code::SevenTrackNrzi { [6, 5, 4, 3, 2, 1, 7][track] } else { TRACK_NUMBERS[track] }
    }

    fn character(self, byte: u8, parity: Parity) -> Character {
        let data = Character::from(byte.reverse_bits()) >> (MOST_TRACKS - self.tracks());
        data | Character::from(!has_parity(data, parity)) << (self.tracks() - 1)
    }

    fn byte(self, character: Character) -> u8 {
        ((character << (MOST_TRACKS - self.tracks())) as u8).reverse_bits()
    }

    /// The parity of each row of a block with so much data. That of a check character follows from the others.
    fn parities(self, parity: Parity, data: usize) -> impl Fn(usize) -> Parity + Copy {
        let odd_if = |is_odd: bool| if is_odd { Parity::Odd } else { Parity::Even };
        move |row: usize| match (self, row.checked_sub(data)) {
            (Code::NineTrackNrzi, Some(0)) => odd_if(data.is_multiple_of(2)),
            (Code::SevenTrackNrzi, Some(_)) => odd_if(parity == Parity::Odd && !data.is_multiple_of(2)),
            _ => parity,
        }
    }
}

/// Refuses a block that cannot be recorded, and notes one that is irregular.
fn admit(block: &Record, ledger: &Ledger) -> anyhow::Result<()> {
    anyhow::ensure!(
        (1..=LONGEST_BLOCK).contains(&block.data.len()),
        "a block has 1 to {LONGEST_BLOCK} bytes"
    );
    if block.data.len() < SHORTEST_BLOCK {
        ledger.note(format!("a block has under {SHORTEST_BLOCK} bytes, which a drive may take for noise"));
    }
    if block.damage.is_some() {
        ledger.note(
            "blocks that are flagged as bad are recorded with a wrong check, so that they stay flagged",
        );
    }
    Ok(())
}

#[cfg(test)]
mod tests;
