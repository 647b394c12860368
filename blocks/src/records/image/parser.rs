//! Cutting a stream of bytes into records.

use anyhow::{Context, Result, bail, ensure};

use super::{Aside, Entry, Image, aws, simh};
use crate::packet::Packet;
use crate::records::{Kind, Record};
use crate::runtime::Serial;

/// What a file to record holds.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Storage {
    /// A SIMH image.
    Tap,
    /// Bytes, to be cut into blocks of this size and closed with two tape marks.
    Plain(usize),
    /// A SIMH image if it starts as one does, and otherwise bytes for blocks of this size.
    Either(usize),
    /// A SIMH or AWS image if it starts as one does, and otherwise this kind.
    Image(Image),
}

/// What a file holds next.
#[derive(Debug)]
pub(in crate::records) enum Item {
    Record(Record),
    Aside(Aside),
}

/// Cuts a file into records.
#[derive(Debug)]
pub struct RecordParser {
    storage: Storage,
    /// Once the first bytes have told it.
    image: Option<Image>,
    held: Vec<u8>,
    offset: u64,
    last: Option<Kind>,
    given: u64,
    has_ended: bool,
}

impl RecordParser {
    /// A block size must not be zero.
    pub fn new(storage: Storage) -> Result<Self> {
        ensure!(!matches!(storage, Storage::Plain(0) | Storage::Either(0)), "a block cannot be empty");
        Ok(RecordParser {
            storage,
            image: None,
            held: Vec::new(),
            offset: 0,
            last: None,
            given: 0,
            has_ended: false,
        })
    }

    /// Settles what the file is, if it holds enough to tell.
    fn identify(&mut self, is_all: bool) -> Option<()> {
        match self.storage {
            Storage::Either(size) if !simh::starts(&self.held, is_all)? => {
                if aws::starts(&self.held, is_all)? {
                    self.image = Some(Image::Aws);
                } else {
                    self.storage = Storage::Plain(size);
                }
            }
            Storage::Either(_) | Storage::Tap => self.image = Some(Image::Simh),
            Storage::Image(likely) => self.image = Some(likely.or_as_announced(&self.held, is_all)?),
            Storage::Plain(_) => {}
        }
        Some(())
    }

    fn entry_at(&self, start: usize, is_all: bool) -> Result<Entry> {
        let rest = &self.held[start..];
        let place = self.offset + start as u64;
        match (self.image, self.storage) {
            (Some(image), _) => {
                match image
                    .entry(rest)
                    .with_context(|| format!("this is no {image} image from byte {place} on"))?
                {
                    Entry::CutShort if is_all => {
                        bail!("the {image} image is cut short in the record at byte {place}")
                    }
                    entry => Ok(entry),
                }
            }
            (None, Storage::Plain(size)) if rest.len() >= size || is_all => {
                let block = &rest[..size.min(rest.len())];
                Ok(Entry::Record(Record::new(Kind::Block, block.to_vec()), block.len()))
            }
            _ => Ok(Entry::CutShort),
        }
    }

    /// Takes the next bytes, which are the last if `is_all`. What comes before a fault is given all the same.
    pub(in crate::records) fn parse(
        &mut self,
        bytes: &[u8],
        is_all: bool,
        out: &mut Vec<Item>,
    ) -> Result<()> {
        self.held.extend_from_slice(if self.has_ended { &[] } else { bytes });
        if self.image.is_none() && self.identify(is_all).is_none() {
            return Ok(());
        }
        let mut used = 0;
        while used < self.held.len() && !self.has_ended {
            match self.entry_at(used, is_all)? {
                Entry::Record(record, length) => {
                    // An image has a marker for each four bytes of a gap.
                    if self.last.replace(record.kind) != Some(Kind::EraseGap) || record.kind != Kind::EraseGap
                    {
                        out.push(Item::Record(record));
                    }
                    used += length;
                }
                Entry::Aside(aside, length) => {
                    out.push(Item::Aside(aside));
                    used += length;
                }
                Entry::End => self.has_ended = true,
                Entry::CutShort => break,
            }
        }
        self.held.drain(..used);
        self.offset += used as u64;
        if is_all && matches!(self.storage, Storage::Plain(_)) {
            out.extend([0, 1].map(|_| Item::Record(Record::new(Kind::Mark, Vec::new()))));
        }
        Ok(())
    }

    fn give(&mut self, bytes: &[u8], is_all: bool, out: &mut Vec<Packet<Record>>) -> Result<()> {
        let mut items = Vec::new();
        let parsed = self.parse(bytes, is_all, &mut items);
        for item in items {
            let Item::Record(record) = item else { continue };
            out.push(Packet::numbered(self.given, record));
            self.given += 1;
        }
        parsed
    }
}

impl Serial for RecordParser {
    type In = u8;
    type Out = Packet<Record>;

    fn feed(&mut self, bytes: &[u8], out: &mut Vec<Packet<Record>>) -> Result<()> {
        self.give(bytes, false, out)
    }

    fn finish(&mut self, out: &mut Vec<Packet<Record>>) -> Result<()> {
        self.give(&[], true, out)
    }
}

#[cfg(test)]
mod tests {
    use super::super::Encoder;
    use super::*;
    use crate::testing::run_serial;

    fn parsed(storage: Storage, bytes: &[u8], piece: usize) -> Vec<(Kind, Vec<u8>, bool)> {
        let records = run_serial(RecordParser::new(storage).unwrap(), bytes, piece);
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
        (1..20).for_each(|piece| assert_eq!(parsed(Storage::Either(4), image, piece), expected));
    }

    #[test]
    fn each_kind_of_image_gives_the_same_records_whatever_it_is_taken_for() {
        let simh = &b"\x01\0\0\xE0d\0\x01\0\0\xE0\x09\0\0\x70\x03\0\0\0abc\0\x03\0\0\0\x02\0\0\x30pp\x02\0\0\x30\0\0\0\0"[..];
        let aws = b"\x02\0\0\0\x80\0ab\x01\0\x02\0\x20\0c\0\0\x01\0\x40\0";
        let tpc = b"\x03\0abc\0\0\0";
        let expected = [(Kind::Block, b"abc".to_vec(), false), (Kind::Mark, vec![], false)];
        for piece in 1..9 {
            for likely in [Image::Simh, Image::Tpc, Image::Aws] {
                assert_eq!(parsed(Storage::Image(likely), simh, piece), expected);
                assert_eq!(parsed(Storage::Image(likely), aws, piece), expected);
            }
            assert_eq!(parsed(Storage::Image(Image::Tpc), tpc, piece), expected);
            assert_eq!(parsed(Storage::Either(4), simh, piece), expected);
        }
    }

    #[test]
    fn a_long_block_is_several_pieces_of_aws() {
        let mut encoder = Encoder::new(Image::Aws).unwrap();
        let block = encoder.stored(&Record::new(Kind::Block, vec![7; 65_540]));
        assert_eq!(block[..6], *b"\xFF\xFF\0\0\x80\0");
        assert_eq!(block[65_541..], *b"\x05\0\xFF\xFF\x20\0\x07\x07\x07\x07\x07");
        assert_eq!(encoder.stored(&Record::new(Kind::Mark, Vec::new())), b"\0\0\x05\0\x40\0");
    }

    #[test]
    fn other_files_are_cut_into_blocks() {
        for plain in [&b"\0\0\0\0\0\0"[..], b"\x01\0\0\0ab", b"\xFF\xFF\xFF\xFFab", b"textab"] {
            let marks = (Kind::Mark, vec![], false);
            let expected = [
                (Kind::Block, plain[..4].to_vec(), false),
                (Kind::Block, plain[4..].to_vec(), false),
                marks.clone(),
                marks,
            ];
            assert_eq!(parsed(Storage::Either(4), plain, 1), expected);
        }
    }
}
