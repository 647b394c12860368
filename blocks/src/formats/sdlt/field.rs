//! The data field: pages from its start, their MAP entries from its end, and the EDC (12.3).

use super::FIELD_BYTES;
use super::block::Field;
use super::counts::recorded_bytes;

const EDC_AT: usize = FIELD_BYTES - 4;
const MAP_BYTES: usize = 8;

/// No page starts in so few bytes (12.3.2).
const TOO_FEW: usize = 16;

/// Of a record's bytes (12.1).
pub(super) const LARGEST_COUNT: u32 = (1 << 24) - 1;

/// Figure 28.
const IS_COMPRESSED: Field = Field::new(0, 1, 1);
const TYPE: Field = Field::new(0, 2, 4);
const GOES_ON: Field = Field::new(0, 5, 5);
const CAME_BEFORE: Field = Field::new(0, 6, 6);
const IS_LAST: Field = Field::new(0, 7, 7);
const PAGE_BYTES: Field = Field::new(0, 17, 32);
const RECORD_BYTES: Field = Field::new(0, 33, 64);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum PageType {
    Filler = 1,
    Data,
    TapeMark,
    SetMark,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Page<'a> {
    pub(super) kind: PageType,
    pub(super) is_compressed: bool,
    /// Its record has a page in the block before, and in the block after.
    pub(super) came_before: bool,
    pub(super) goes_on: bool,
    /// With the record's pad bytes and CRC.
    pub(super) bytes: &'a [u8],
    /// The Page Byte Count and the Record Byte Count, each with or without them.
    pub(super) page_bytes: u32,
    pub(super) record_bytes: u32,
}

impl Page<'_> {
    pub(super) fn empty(kind: PageType) -> Self {
        Page {
            kind,
            is_compressed: false,
            came_before: false,
            goes_on: false,
            bytes: &[],
            page_bytes: 0,
            record_bytes: 0,
        }
    }

    /// Whether the count of a record's last page takes in the CRC.
    pub(super) fn counts_crc(&self) -> bool {
        recorded_bytes(self.page_bytes as usize, false) == self.bytes.len()
    }

    /// Whether the Object Number counts it.
    pub(super) fn is_object(&self) -> bool {
        matches!(self.kind, PageType::Data | PageType::TapeMark)
    }
}

/// 12.3.5.
fn edc(field: &[u8]) -> [u8; 4] {
    let words = field[..EDC_AT].as_chunks().0.iter().map(|&word| u32::from_le_bytes(word));
    words.fold(u32::MAX, |sum, word| (sum ^ word).rotate_left(1)).to_le_bytes()
}

pub(super) fn has_its_edc(field: &[u8]) -> bool {
    field[EDC_AT..FIELD_BYTES] == edc(field)
}

/// How well the bytes between the last page and the MAP entries pass for pad bytes (12.3.2). The better is the greater.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Fit {
    /// They are as many as the last MAP entry implies.
    is_exact: bool,
    is_zeros: bool,
}

/// The pages but any filler, if the MAP entries make sense.
///
/// Page Byte Counts that leave out the CRCs fall short of the pad bytes, so each field shows how they are meant.
pub(super) fn pages(field: &[u8]) -> Option<Vec<Page<'_>>> {
    let with_crc = cut(field, true);
    let fit = with_crc.as_ref().map(|&(_, fit)| fit);
    if fit == Some(Fit { is_exact: true, is_zeros: true }) {
        return with_crc.map(|(pages, _)| pages);
    }
    let without_crc = cut(field, false).filter(|&(_, other)| Some(other) > fit);
    without_crc.or(with_crc).map(|(pages, _)| pages)
}

/// The pages by one reading of their counts.
fn cut(field: &[u8], counts_crc: bool) -> Option<(Vec<Page<'_>>, Fit)> {
    use PageType::*;
    let mut pages = Vec::<Page>::new();
    let mut rest = &field[..EDC_AT];
    loop {
        let map = rest.split_off(rest.len().checked_sub(MAP_BYTES)?..)?;
        let kind =
            [Filler, Data, TapeMark, SetMark].into_iter().find(|&kind| kind as u32 == TYPE.get(map))?;
        let [is_compressed, came_before, goes_on] =
            [IS_COMPRESSED, CAME_BEFORE, GOES_ON].map(|flag| kind == Data && flag.get(map) == 1);
        let page_bytes = PAGE_BYTES.get(map);
        let length = recorded_bytes(page_bytes as usize, !counts_crc && !goes_on);
        let bytes = if kind == Data { rest.split_off(..length)? } else { &[] };
        let record_bytes = if kind == Data {
            Some(RECORD_BYTES.get(map)).filter(|bytes| (1..=LARGEST_COUNT).contains(bytes))?
        } else {
            0
        };
        if kind != Filler {
            if pages.last().is_some_and(|last| last.goes_on || came_before) {
                return None;
            }
            pages.push(Page { kind, is_compressed, came_before, goes_on, bytes, page_bytes, record_bytes });
        }
        if IS_LAST.get(map) == 1 {
            let is_exact = match kind {
                Data if goes_on => rest.is_empty(),
                Data => rest.len() <= TOO_FEW,
                _ => rest.len() == page_bytes as usize,
            };
            return Some((pages, Fit { is_exact, is_zeros: rest.iter().all(|&byte| byte == 0) }));
        }
    }
}

/// A data field that is being filled.
#[derive(Clone, Debug, Default)]
pub(super) struct OpenField {
    data: Vec<u8>,
    maps: Vec<[u8; MAP_BYTES]>,
}

impl OpenField {
    /// The bytes that a further page can have, unless none may start.
    pub(super) fn room(&self) -> Option<usize> {
        let left = EDC_AT - self.data.len() - MAP_BYTES * self.maps.len();
        (left > TOO_FEW).then(|| left - MAP_BYTES)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.maps.is_empty()
    }

    /// A page that is not data takes all the room that is left.
    pub(super) fn add(&mut self, page: Page) {
        let mut map = [0; MAP_BYTES];
        let length = if page.kind == PageType::Data { page.bytes.len() } else { self.room().unwrap_or(0) };
        IS_COMPRESSED.set(&mut map, page.is_compressed.into());
        CAME_BEFORE.set(&mut map, page.came_before.into());
        GOES_ON.set(&mut map, page.goes_on.into());
        TYPE.set(&mut map, page.kind as u32);
        PAGE_BYTES.set(&mut map, if page.kind == PageType::Data { page.page_bytes } else { length as u32 });
        RECORD_BYTES.set(&mut map, page.record_bytes);
        self.data.extend(page.bytes.iter().copied().chain(std::iter::repeat(0)).take(length));
        self.maps.push(map);
    }

    pub(super) fn close(mut self) -> Vec<u8> {
        if self.room().is_some() {
            self.add(Page::empty(PageType::Filler));
        }
        self.maps.last_mut().into_iter().for_each(|map| IS_LAST.set(map, 1));
        self.data.resize(EDC_AT - MAP_BYTES * self.maps.len(), 0);
        self.data.extend(self.maps.iter().rev().flatten());
        self.data.extend(edc(&self.data));
        self.data
    }
}
