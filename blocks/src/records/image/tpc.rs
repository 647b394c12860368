//! The TPC image: a 16-bit length before each block, which is padded to an even one. Zero is a tape mark.

use super::Entry;
use crate::records::{Kind, Record};

pub(super) fn entry(bytes: &[u8]) -> Entry {
    let Some((&length, rest)) = bytes.split_first_chunk() else { return Entry::CutShort };
    let length = usize::from(u16::from_le_bytes(length));
    let padded = length.next_multiple_of(2);
    if rest.len() < padded {
        return Entry::CutShort;
    }
    let kind = if length == 0 { Kind::Mark } else { Kind::Block };
    Entry::Record(Record::new(kind, rest[..length].to_vec()), 2 + padded)
}
