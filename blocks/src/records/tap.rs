//! The SIMH tape image, and plain files that are cut into blocks.

use anyhow::{Result, bail, ensure};

use super::{Kind, Record};
use crate::output::DamageState;
use crate::packet::Packet;
use crate::runtime::Serial;

pub(super) const END_OF_MEDIUM: u32 = 0xFFFF_FFFF;
const ERASE_GAP: u32 = 0xFFFF_FFFE;
/// Two bytes of an erase gap that a later record has overwritten in part.
const HALF_GAP: u32 = 0xFFFE_FFFF;
const BAD: u32 = 1 << 31;
/// The most that the format's length field holds.
const LONGEST: usize = (1 << 24) - 1;

/// A block or a mark as the image has it.
pub(super) fn stored(record: &Record) -> Vec<u8> {
    match record.kind {
        Kind::Block => {
            let length =
                (record.data.len() as u32 | if record.damage.is_some() { BAD } else { 0 }).to_le_bytes();
            [&length[..], &record.data, &[0][..record.data.len() % 2], &length].concat()
        }
        Kind::Mark => vec![0; 4],
        Kind::EraseGap => ERASE_GAP.to_le_bytes().into(),
        Kind::IdBurst | Kind::AraBurst | Kind::Noise | Kind::SetMark => Vec::new(),
    }
}

#[expect(clippy::large_enum_variant, reason = "there is one at a time, and it is mostly a record")]
enum Entry {
    /// With the bytes that it takes up.
    Record(Record, usize),
    End,
    CutShort,
}

fn entry(bytes: &[u8]) -> Result<Entry> {
    let word =
        |at: usize| bytes.get(at..).and_then(<[u8]>::first_chunk).map(|&word| u32::from_le_bytes(word));
    let marker = |kind, length| Ok(Entry::Record(Record::new(kind, Vec::new()), length));
    let first = match word(0) {
        None => return Ok(Entry::CutShort),
        Some(END_OF_MEDIUM) => return Ok(Entry::End),
        Some(ERASE_GAP) => return marker(Kind::EraseGap, 4),
        Some(HALF_GAP) => return marker(Kind::EraseGap, 2),
        Some(0) => return marker(Kind::Mark, 4),
        Some(first) => first,
    };
    let length = (first & !BAD) as usize;
    ensure!(length <= LONGEST, "{first:08X} is no length of a block and no known marker");
    // Some programs leave an odd length unpadded.
    match [4 + length + length % 2, 4 + length].into_iter().find(|&end| word(end) == Some(first)) {
        Some(end) => {
            let damage = (first & BAD != 0).then_some(DamageState::Uncorrectable);
            let block = Record::new(Kind::Block, bytes[4..4 + length].to_vec());
            Ok(Entry::Record(Record { damage, ..block }, end + 4))
        }
        None if word(4 + length + length % 2).is_none() => Ok(Entry::CutShort),
        None => bail!("the length after a block is not the {length} before it"),
    }
}

/// What a file to record holds.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Storage {
    /// A SIMH image.
    Tap,
    /// Bytes, to be cut into blocks of this size and closed with two tape marks.
    Plain(usize),
    /// An image if it starts as one does, and otherwise bytes for blocks of this size.
    Either(usize),
}

/// Cuts a file into records.
#[derive(Debug)]
pub struct RecordParser {
    storage: Storage,
    held: Vec<u8>,
    offset: u64,
    last: Option<Kind>,
    given: u64,
    has_ended: bool,
}

/// Whether bytes start as an image does, if there are enough of them to tell.
fn is_image(mut bytes: &[u8], is_all: bool) -> Option<bool> {
    for markers in 0..16 {
        match entry(bytes) {
            Ok(Entry::Record(record, _)) if record.kind == Kind::Block => return Some(true),
            Ok(Entry::Record(_, length)) => bytes = &bytes[length..],
            Ok(Entry::End) if bytes.len() == 4 => return is_all.then_some(markers > 0),
            Ok(Entry::CutShort) if !is_all => return None,
            _ => break,
        }
    }
    Some(false)
}

impl RecordParser {
    /// A block size must not be zero.
    pub fn new(storage: Storage) -> Result<Self> {
        ensure!(!matches!(storage, Storage::Plain(0) | Storage::Either(0)), "a block cannot be empty");
        Ok(RecordParser { storage, held: Vec::new(), offset: 0, last: None, given: 0, has_ended: false })
    }

    fn give(&mut self, record: Record, out: &mut Vec<Packet<Record>>) {
        // An image has a marker for each four bytes of a gap.
        if self.last.replace(record.kind) != Some(Kind::EraseGap) || record.kind != Kind::EraseGap {
            out.push(Packet::numbered(self.given, record));
            self.given += 1;
        }
    }

    fn parse(&mut self, is_all: bool, out: &mut Vec<Packet<Record>>) -> Result<()> {
        if let Storage::Either(size) = self.storage {
            let Some(is_image) = is_image(&self.held, is_all) else { return Ok(()) };
            self.storage = if is_image { Storage::Tap } else { Storage::Plain(size) };
        }
        let mut used = 0;
        while used < self.held.len() && !self.has_ended {
            let rest = &self.held[used..];
            let place = self.offset + used as u64;
            let next = match self.storage {
                Storage::Plain(size) if rest.len() >= size || is_all => {
                    let block = &rest[..size.min(rest.len())];
                    Entry::Record(Record::new(Kind::Block, block.to_vec()), block.len())
                }
                Storage::Tap => entry(rest)
                    .map_err(|error| error.context(format!("this is no SIMH image from byte {place} on")))?,
                _ => Entry::CutShort,
            };
            match next {
                Entry::Record(record, length) => {
                    self.give(record, out);
                    used += length;
                }
                Entry::End => self.has_ended = true,
                Entry::CutShort if is_all => {
                    bail!("the SIMH image is cut short in the record at byte {place}")
                }
                Entry::CutShort => break,
            }
        }
        self.held.drain(..used);
        self.offset += used as u64;
        Ok(())
    }
}

impl Serial for RecordParser {
    type In = u8;
    type Out = Packet<Record>;

    fn feed(&mut self, bytes: &[u8], out: &mut Vec<Packet<Record>>) -> Result<()> {
        self.held.extend_from_slice(if self.has_ended { &[] } else { bytes });
        self.parse(false, out)
    }

    fn finish(&mut self, out: &mut Vec<Packet<Record>>) -> Result<()> {
        self.parse(true, out)?;
        if matches!(self.storage, Storage::Plain(_)) {
            (0..2).for_each(|_| self.give(Record::new(Kind::Mark, Vec::new()), out));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::run_serial;

    fn parsed(bytes: &[u8], piece: usize) -> Vec<(Kind, Vec<u8>, bool)> {
        let records = run_serial(RecordParser::new(Storage::Either(4)).unwrap(), bytes, piece);
        records
            .into_iter()
            .map(|Packet { payload, .. }| (payload.kind, payload.data, payload.damage.is_some()))
            .collect()
    }

    #[test]
    fn an_image_is_read_however_it_is_cut() {
        let image = b"\0\0\0\0\x03\0\0\x80abc\0\x03\0\0\x80\xFE\xFF\xFF\xFF\xFE\xFF\xFF\xFF\x01\0\0\0z\x01\0\0\0\xFF\xFF\xFF\xFFrest";
        let expected = [
            (Kind::Mark, vec![], false),
            (Kind::Block, b"abc".to_vec(), true),
            (Kind::EraseGap, vec![], false),
            (Kind::Block, b"z".to_vec(), false),
        ];
        (1..20).for_each(|piece| assert_eq!(parsed(image, piece), expected));
    }

    #[test]
    fn other_files_are_cut_into_blocks() {
        for plain in [&b"\0\0\0\0\0\0"[..], b"\x01\0\0\0ab", b"\xFF\xFF\xFF\xFFab"] {
            let marks = (Kind::Mark, vec![], false);
            let expected = [
                (Kind::Block, plain[..4].to_vec(), false),
                (Kind::Block, plain[4..].to_vec(), false),
                marks.clone(),
                marks,
            ];
            assert_eq!(parsed(plain, 1), expected);
        }
    }
}
