//! The AWS image: a block is one piece or several, each after its length, that of the piece before, and flags.

use anyhow::{Result, ensure};

use super::Entry;
use crate::records::{Kind, Record};

const HEADER: usize = 6;
const STARTS: u16 = 0x80;
const MARK: u16 = 0x40;
const ENDS: u16 = 0x20;
/// Those of Hercules' HET, and of Bus-Tech's variant.
const COMPRESSED: u16 = 0x8003;
/// What a SIMH image can hold too.
const LONGEST: usize = (1 << 24) - 1;

struct Header {
    length: usize,
    previous: usize,
    flags: u16,
}

impl Header {
    fn at(bytes: &[u8], place: usize) -> Option<Header> {
        let fields = bytes.get(place..place + HEADER)?;
        let [length, previous, flags] = [0, 2, 4].map(|at| u16::from_le_bytes([fields[at], fields[at + 1]]));
        Some(Header { length: length.into(), previous: previous.into(), flags })
    }

    fn is_mark(&self) -> bool {
        self.flags & MARK != 0 && self.flags & !(MARK | STARTS | ENDS) == 0 && self.length == 0
    }
}

pub(super) fn entry(bytes: &[u8]) -> Result<Entry> {
    let mut data = Vec::new();
    let mut place = 0;
    while let Some(header) = Header::at(bytes, place) {
        if place == 0 && header.is_mark() {
            return Ok(Entry::Record(Record::new(Kind::Mark, data), HEADER));
        }
        let expected = if place == 0 { STARTS } else { 0 };
        let flags = header.flags;
        ensure!(flags & !(ENDS | COMPRESSED) == expected, "the flags {flags:02X} do not belong here");
        ensure!(flags & COMPRESSED == 0, "it is compressed. Hercules' `hetupd -d` unpacks it");
        let Some(piece) = bytes[place + HEADER..].get(..header.length) else { break };
        data.extend_from_slice(piece);
        ensure!(place <= LONGEST, "a block has no end");
        place += HEADER + piece.len();
        if flags & ENDS != 0 {
            return Ok(Entry::Record(Record::new(Kind::Block, data), place));
        }
    }
    Ok(Entry::CutShort)
}

/// Whether bytes start as an image does, if there are enough of them to tell.
pub(super) fn starts(bytes: &[u8], is_all: bool) -> Option<bool> {
    let Some(first) = Header::at(bytes, 0) else { return is_all.then_some(false) };
    if first.previous != 0 || !(first.is_mark() || first.flags & !(ENDS | COMPRESSED) == STARTS) {
        return Some(false);
    }
    match Header::at(bytes, HEADER + first.length) {
        Some(second) => Some(second.previous == first.length && second.flags & 0x7F1C == 0),
        None => is_all.then_some(bytes.len() == HEADER + first.length),
    }
}

/// `previous` is the length of the last piece, which this updates. The image has no flag for a bad block.
pub(super) fn stored(record: &Record, previous: &mut u16) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut add = |piece: &[u8], flags: u16| {
        let length = piece.len() as u16;
        bytes.extend([length, *previous, flags].into_iter().flat_map(u16::to_le_bytes));
        bytes.extend_from_slice(piece);
        *previous = length;
    };
    match record.kind {
        Kind::Mark => add(&[], MARK),
        Kind::Block if record.data.is_empty() => add(&[], STARTS | ENDS),
        Kind::Block => {
            let pieces = record.data.chunks(u16::MAX.into());
            let last = pieces.len() - 1;
            for (index, piece) in pieces.enumerate() {
                add(piece, if index == 0 { STARTS } else { 0 } | if index == last { ENDS } else { 0 });
            }
        }
        Kind::EraseGap | Kind::IdBurst | Kind::AraBurst | Kind::Noise | Kind::SetMark => {}
    }
    bytes
}
