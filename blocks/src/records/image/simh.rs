//! The SIMH image: each record has its length before and after it, with its class in the top four bits.

use anyhow::{Result, bail, ensure};

use super::{Aside, Entry};
use crate::output::DamageState;
use crate::records::{Kind, Record};

pub(super) const END_OF_MEDIUM: u32 = 0xFFFF_FFFF;
const ERASE_GAP: u32 = 0xFFFF_FFFE;
/// Two bytes of an erase gap that a later record has overwritten in part.
const HALF_GAP: u32 = 0xFFFE_FFFF;
/// The most that the first version's length field holds. A file that is no image mostly starts with more.
const LONGEST: usize = (1 << 24) - 1;

const CLASS_SHIFT: u32 = 28;
const GOOD: u32 = 0;
const PRIVATE_MARKER: u32 = 7;
const BAD: u32 = 8;
const DESCRIPTION: u32 = 0xE;
const MARKER: u32 = 0xF;

pub(super) fn stored(record: &Record) -> Vec<u8> {
    match record.kind {
        Kind::Block => {
            // An empty good block would be two tape marks.
            let class = if record.damage.is_some() || record.data.is_empty() { BAD } else { GOOD };
            let length = (record.data.len() as u32 | class << CLASS_SHIFT).to_le_bytes();
            [&length[..], &record.data, &[0][..record.data.len() % 2], &length].concat()
        }
        Kind::Mark => vec![0; 4],
        Kind::EraseGap => ERASE_GAP.to_le_bytes().into(),
        Kind::IdBurst | Kind::AraBurst | Kind::Noise | Kind::SetMark => Vec::new(),
    }
}

pub(super) fn entry(bytes: &[u8]) -> Result<Entry> {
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
    let class = first >> CLASS_SHIFT;
    if class == PRIVATE_MARKER {
        return Ok(Entry::Aside(Aside::PrivateMarker(first), 4));
    }
    let length = (first & ((1 << CLASS_SHIFT) - 1)) as usize;
    ensure!(length <= LONGEST && class != MARKER, "{first:08X} is no length of a block and no known marker");
    // Some programs leave an odd length unpadded.
    let end = match [4 + length + length % 2, 4 + length].into_iter().find(|&end| word(end) == Some(first)) {
        Some(end) => end + 4,
        None if word(4 + length + length % 2).is_none() => return Ok(Entry::CutShort),
        None => bail!("the length after a block is not the {length} before it"),
    };
    let data = &bytes[4..4 + length];
    Ok(match class {
        GOOD | BAD => {
            let damage = (class == BAD).then_some(DamageState::Uncorrectable);
            Entry::Record(Record { damage, ..Record::new(Kind::Block, data.to_vec()) }, end)
        }
        DESCRIPTION => Entry::Aside(Aside::Description(String::from_utf8_lossy(data).into()), end),
        ..=PRIVATE_MARKER => Entry::Aside(Aside::Private { class, length }, end),
        _ => Entry::Aside(Aside::Reserved { class, length }, end),
    })
}

/// Whether bytes start as an image does, if there are enough of them to tell.
pub(super) fn starts(mut bytes: &[u8], is_all: bool) -> Option<bool> {
    /// A file that is no image may start with zeros too.
    const MOST_MARKERS: usize = 16;
    for markers in 0..MOST_MARKERS {
        match entry(bytes) {
            Ok(Entry::Record(Record { kind: Kind::Mark | Kind::EraseGap, .. }, length))
            | Ok(Entry::Aside(Aside::PrivateMarker(_), length)) => bytes = &bytes[length..],
            // Four equal bytes twice over would pass for an empty record.
            Ok(Entry::Aside(_, length @ ..=8)) => bytes = &bytes[length..],
            Ok(Entry::Record(..) | Entry::Aside(..)) => return Some(true),
            Ok(Entry::End) if bytes.len() == 4 => return is_all.then_some(markers > 0),
            Ok(Entry::CutShort) if !is_all => return None,
            _ => break,
        }
    }
    Some(false)
}
