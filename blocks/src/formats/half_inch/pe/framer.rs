//! From records to the magnetization of the nine tracks.

use std::iter::repeat_n;

use anyhow::Result;

use super::super::{Character, Code, MOST_TRACKS, admit};
use super::AMBLE_ZEROS;
use crate::output::Ledger;
use crate::packet::{Bits, Packet};
use crate::records::{Kind, Parity, Record};
use crate::runtime::Serial;

/// The bits of an erase gap, and those of the identification burst: three inches, and 1.7.
const ERASE_BITS: usize = 4800;
const ID_BITS: usize = 2720;
const PARITY: Character = 1 << (MOST_TRACKS - 1);
const ALL: Character = (1 << MOST_TRACKS) - 1;

/// Gives nine packets for each block, mark or burst: the magnetization of each track, in half bits.
#[derive(Debug)]
pub struct PeFramer {
    ledger: Ledger,
    needs_burst: bool,
    given: u64,
}

impl PeFramer {
    /// With a `burst`, the tape starts with its identification. What is irregular goes to `ledger`.
    pub fn new(burst: bool, ledger: Ledger) -> Self {
        PeFramer { ledger, needs_burst: burst, given: 0 }
    }

    /// Writes characters on the `live` tracks. A one turns to the erased level, and each track ends at that.
    fn give(
        &mut self,
        live: Character,
        characters: impl Iterator<Item = Character> + Clone,
        out: &mut Vec<Packet<Bits>>,
    ) {
        for track in 0..MOST_TRACKS {
            let mut cells = Bits::default();
            let is_live = u64::from(live >> track & 1);
            characters
                .clone()
                .for_each(|ones| cells.push(is_live * if ones >> track & 1 == 1 { 0b01 } else { 0b10 }, 2));
            cells.push(0, 2);
            out.push(Packet::numbered(self.given, cells));
            self.given += 1;
        }
    }

    fn give_block(&mut self, block: &Record, out: &mut Vec<Packet<Bits>>) -> Result<()> {
        admit(block, &self.ledger)?;
        let mut data: Vec<Character> =
            block.data.iter().map(|&byte| Code::Pe.character(byte, Parity::Odd)).collect();
        data[0] ^= if block.damage.is_some() { PARITY } else { 0 };
        let zeros = repeat_n(0, AMBLE_ZEROS);
        self.give(ALL, zeros.clone().chain([ALL]).chain(data).chain([ALL]).chain(zeros), out);
        Ok(())
    }
}

impl Serial for PeFramer {
    type In = Packet<Record>;
    type Out = Packet<Bits>;

    fn feed(&mut self, records: &[Packet<Record>], out: &mut Vec<Packet<Bits>>) -> Result<()> {
        for Packet { payload: record, .. } in records {
            if std::mem::take(&mut self.needs_burst) {
                self.give(PARITY, [0, PARITY].into_iter().cycle().take(ID_BITS), out);
                self.give(0, repeat_n(0, ERASE_BITS), out);
            }
            match record.kind {
                Kind::Block => self.give_block(record, out)?,
                Kind::Mark => self.give(Code::Pe.mark(), repeat_n(0, AMBLE_ZEROS), out),
                Kind::EraseGap => self.give(0, repeat_n(0, ERASE_BITS), out),
                Kind::IdBurst | Kind::AraBurst | Kind::Noise | Kind::SetMark => {}
            }
        }
        Ok(())
    }
}
