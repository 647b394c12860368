//! From records to the bits of the nine tracks.

use anyhow::{Result, ensure};

use super::checks::{group_of, trailer_of};
use super::{
    END_MARK, ERASED_IN_ARA_ID, ERASED_IN_MARK, GROUP_BYTES, GROUPS_TO_RESYNC, Group, MARK_1, MARK_2, RESYNC,
    SYNC, TRACK_NUMBERS, TRACKS,
};
use crate::code::four_five;
use crate::output::Ledger;
use crate::packet::{Bits, Packet};
use crate::records::{Kind, LONGEST_BLOCK, Record};
use crate::runtime::Serial;

/// The cells of a tape mark (12.5) and of an erase gap, and the least of each burst (12.1, 12.3). All are even.
const MARK_CELLS: usize = 320;
const ERASE_CELLS: usize = 27_000;
const ID_CELLS: usize = 16_200;
const ARA_LEVEL_CELLS: usize = 47_200;
const ARA_ID_CELLS: usize = 17_800;
/// The track of the identification burst.
const ID_TRACK: usize = 6;
const SHORTEST_BLOCK: usize = 18;

/// Gives nine packets for each block, mark or burst: the bits of each track, before NRZI.
#[derive(Debug)]
pub struct Framer {
    ledger: Ledger,
    needs_bursts: bool,
    given: u64,
}

fn append(bits: &mut Bits, printed: &str) {
    printed.chars().filter_map(|digit| digit.to_digit(2)).for_each(|bit| bits.push(bit.into(), 1));
}

/// One track of a storage block (11.2).
pub(super) fn block_track(groups: &[Group], trailer: &[Group; 2], track: usize) -> Bits {
    let mut bits = Bits::default();
    let syncs = SYNC.repeat(14);
    let add = |bits: &mut Bits, group: &Group| bits.push(four_five::encode(group[track]), four_five::BITS);
    append(&mut bits, &format!("10101 01111 {syncs} {MARK_1}"));
    for (number, run) in groups.chunks(GROUPS_TO_RESYNC).enumerate() {
        append(&mut bits, if number > 0 { RESYNC } else { "" });
        run.iter().for_each(|group| add(&mut bits, group));
    }
    append(&mut bits, END_MARK);
    trailer.iter().for_each(|group| add(&mut bits, group));
    append(&mut bits, &format!("{MARK_2} {syncs} 11110 1010"));
    // The last bit leaves the track as it was erased.
    bits.push(bits.words().iter().map(|word| u64::from(word.count_ones())).sum(), 1);
    bits
}

impl Framer {
    /// With `bursts`, the tape starts with its identification and ARA bursts. What is irregular goes to `ledger`.
    pub fn new(bursts: bool, ledger: Ledger) -> Self {
        Framer { ledger, needs_bursts: bursts, given: 0 }
    }

    fn give(&mut self, out: &mut Vec<Packet<Bits>>, bits_of: impl Fn(usize) -> Bits) {
        out.extend((0..TRACKS).map(|track| Packet::numbered(self.given + track as u64, bits_of(track))));
        self.given += TRACKS as u64;
    }

    /// Gives so many cells, with a transition wherever `has_one` holds for the track's number and the cell.
    fn give_pattern(
        &mut self,
        out: &mut Vec<Packet<Bits>>,
        cells: usize,
        has_one: impl Fn(usize, usize) -> bool,
    ) {
        self.give(out, |track| (0..cells).map(|cell| has_one(TRACK_NUMBERS[track], cell)).collect());
    }

    fn give_block(&mut self, record: &Record, out: &mut Vec<Packet<Bits>>) -> Result<()> {
        ensure!((1..=LONGEST_BLOCK).contains(&record.data.len()), "a block has 1 to {LONGEST_BLOCK} bytes");
        if record.data.len() < SHORTEST_BLOCK {
            self.ledger
                .note(format!("a block has under {SHORTEST_BLOCK} bytes, which a drive may take for noise"));
        }
        let mut trailer = trailer_of(&record.data);
        if record.damage.is_some() {
            self.ledger.note(
                "blocks that are flagged as bad are recorded with wrong CRCs, so that they stay flagged",
            );
            trailer[0][6] ^= 0xFF;
        }
        let groups: Vec<Group> = record.data.chunks_exact(GROUP_BYTES).map(group_of).collect();
        let trailer = trailer.map(|bytes| group_of(&bytes));
        self.give(out, |track| block_track(&groups, &trailer, track));
        Ok(())
    }
}

impl Serial for Framer {
    type In = Packet<Record>;
    type Out = Packet<Bits>;

    fn feed(&mut self, records: &[Packet<Record>], out: &mut Vec<Packet<Bits>>) -> Result<()> {
        for Packet { payload: record, .. } in records {
            if std::mem::take(&mut self.needs_bursts) {
                self.give_pattern(out, ID_CELLS, |track, cell| track == ID_TRACK && cell % 3 == 0);
                self.give_pattern(out, ARA_LEVEL_CELLS + ARA_ID_CELLS, |track, cell| {
                    cell < ARA_LEVEL_CELLS || !ERASED_IN_ARA_ID.contains(&track)
                });
            }
            match record.kind {
                Kind::Block => self.give_block(record, out)?,
                Kind::Mark => self.give_pattern(out, MARK_CELLS, |track, _| !ERASED_IN_MARK.contains(&track)),
                Kind::EraseGap => self.give_pattern(out, ERASE_CELLS, |_, _| false),
                Kind::IdBurst | Kind::AraBurst | Kind::Noise | Kind::SetMark => {}
            }
        }
        Ok(())
    }
}
