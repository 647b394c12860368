//! From records to the transitions of the tracks.

use anyhow::{Result, ensure};

use super::super::{CRC, Character, Code, admit};
use super::CHECK_SPACING;
use crate::output::Ledger;
use crate::packet::{Bits, Packet};
use crate::records::{Kind, Parity, Record};
use crate::runtime::Serial;

/// The cells of an erase gap: three and a half inches at 800 an inch.
const ERASE_CELLS: usize = 2800;
/// What spoils the checks of a block that is to stay flagged, and keeps their parity.
const SPOILED: Character = 0b11;

/// The parity that blocks are recorded with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum WrittenParity {
    /// That of nine tracks, and of binary data on seven.
    Odd,
    /// That of BCD, in which no character is zero.
    Even,
    /// Even, but odd for a block that has a zero.
    Either,
}

/// Gives a packet for each track of each block or mark, with a one for each transition.
#[derive(Debug)]
pub struct NrziFramer {
    code: Code,
    parity: WrittenParity,
    ledger: Ledger,
    given: u64,
}

impl NrziFramer {
    /// For 7 or 9 `tracks`. What is irregular goes to `ledger`.
    pub fn new(tracks: usize, parity: WrittenParity, ledger: Ledger) -> Result<Self> {
        let code = Code::nrzi(tracks)?;
        ensure!(code == Code::SevenTrackNrzi || parity == WrittenParity::Odd, "nine tracks have odd parity");
        Ok(NrziFramer { code, parity, ledger, given: 0 })
    }

    /// The cells of a block of these characters, with a CRC character if it has nine tracks.
    fn cells(&self, mut cells: Vec<Character>, crc: Character, fault: Character) -> Vec<Character> {
        let has_crc = self.code == Code::NineTrackNrzi;
        let lrc = cells.iter().fold(if has_crc { crc } else { 0 }, |sum, own| sum ^ own);
        for check in has_crc.then_some(crc).into_iter().chain([lrc]) {
            cells.extend([0; CHECK_SPACING - 1]);
            cells.push(check ^ fault);
        }
        cells
    }

    fn block(&self, block: &Record) -> Result<Vec<Character>> {
        admit(block, &self.ledger)?;
        let data = &block.data;
        if self.code == Code::SevenTrackNrzi
            && let Some(byte) = data.iter().find(|&&byte| byte >= 64)
        {
            anyhow::bail!(
                "seven-track tape holds six bits a character, so it cannot hold the byte {byte:#04X}"
            );
        }
        let parity = match (self.parity, data.contains(&0)) {
            (WrittenParity::Odd, _) | (WrittenParity::Either, true) => Parity::Odd,
            (_, false) => Parity::Even,
            (WrittenParity::Even, true) => {
                anyhow::bail!("with even parity, a zero would leave no trace on the tape")
            }
        };
        let characters: Vec<Character> = data.iter().map(|&byte| self.code.character(byte, parity)).collect();
        ensure!(
            self.code == Code::NineTrackNrzi || characters != [self.code.mark()],
            "with even parity, a block of the one character 0x0F would be a tape mark"
        );
        Ok(self.cells(
            characters,
            CRC.character_of(data.iter()),
            if block.damage.is_some() { SPOILED } else { 0 },
        ))
    }
}

impl Serial for NrziFramer {
    type In = Packet<Record>;
    type Out = Packet<Bits>;

    fn feed(&mut self, records: &[Packet<Record>], out: &mut Vec<Packet<Bits>>) -> Result<()> {
        for Packet { payload: record, .. } in records {
            let cells = match record.kind {
                Kind::Block => self.block(record)?,
                Kind::Mark => self.cells(vec![self.code.mark()], 0, 0),
                Kind::EraseGap => vec![0; ERASE_CELLS],
                Kind::IdBurst | Kind::AraBurst | Kind::Noise | Kind::SetMark => continue,
            };
            for track in 0..self.code.tracks() {
                out.push(Packet::numbered(
                    self.given,
                    cells.iter().map(|ones| ones >> track & 1 == 1).collect(),
                ));
                self.given += 1;
            }
        }
        Ok(())
    }
}
