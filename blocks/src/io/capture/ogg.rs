//! The FLAC stream in an Ogg file.
//!
//! FLAC's frames have syncs, numbers and CRCs of their own. So the bytes of a damaged page are passed on too, and the
//! decoder keeps each frame that is whole.

use std::io::{self, Cursor, Read};

use ogg::reading::PageParser;

use super::input::Input;
use crate::output::Ledger;

/// The capture pattern and the version, with which every page starts (RFC 3533, 6).
const PAGE_START: &[u8] = b"OggS\0";
/// Its last byte counts the lacing values that follow.
const HEADER_BYTES: usize = 27;
const LONGEST_PAGE: usize = HEADER_BYTES + 255 + 255 * 255;

/// The bytes of Ogg's own in the first packet.
const MAPPING_HEADER: u64 = 9;

pub(super) struct FromOgg {
    input: Input,
    body: Cursor<Vec<u8>>,
    pages: u64,
    ledger: Ledger,
}

/// Their count, as the header gives it unless only another suits the page's length.
fn lacing_values(page: &[u8]) -> u8 {
    let given = page.get(HEADER_BYTES - 1).copied().unwrap_or(0);
    let suits = |&count: &u8| {
        let values = page.get(HEADER_BYTES..HEADER_BYTES + usize::from(count));
        values.is_some_and(|values| {
            values.iter().map(|&value| usize::from(value) + 1).sum::<usize>() == page.len() - HEADER_BYTES
        })
    };
    std::iter::once(given).chain(0..=u8::MAX).find(suits).unwrap_or(given)
}

impl FromOgg {
    pub(super) fn new(input: Input, ledger: &Ledger) -> Self {
        FromOgg { input, body: Cursor::default(), pages: 0, ledger: ledger.clone() }
    }

    /// The length of the page that comes next, if it is whole and has its CRC.
    fn sound_page(&mut self) -> io::Result<Option<usize>> {
        let header = self.input.peek(HEADER_BYTES)?.first_chunk().copied();
        let Some(Ok((mut parser, lacing_values))) = header.map(PageParser::new) else { return Ok(None) };
        let start = HEADER_BYTES + lacing_values;
        let end = start + parser.parse_segments(self.input.peek(start)?[HEADER_BYTES..].to_vec());
        let body = self.input.peek(end)?.get(start..end);
        Ok(body.is_some_and(|body| parser.parse_packet_data(body.to_vec()).is_ok()).then_some(end))
    }

    /// The bytes up to where the next page seems to start.
    fn damaged_page(&mut self) -> io::Result<usize> {
        let ahead = self.input.peek(LONGEST_PAGE + PAGE_START.len())?;
        let next = ahead.windows(PAGE_START.len()).skip(1).position(|bytes| bytes == PAGE_START);
        let length = next.map_or(ahead.len().min(LONGEST_PAGE), |next| next + 1);
        if next.is_some() {
            self.ledger.note(format!("{}: an Ogg page is damaged", self.input.progress.name()));
        }
        Ok(length)
    }

    /// Gives `false` at the end.
    fn next_page(&mut self) -> io::Result<bool> {
        let length = match self.sound_page()? {
            Some(length) => length,
            None => self.damaged_page()?,
        };
        let mut page = vec![0; length];
        self.input.read_exact(&mut page)?;
        let lacing_values = lacing_values(&page);
        let mapping = if self.pages == 0 { MAPPING_HEADER } else { 0 };
        self.body = Cursor::new(page);
        self.body.set_position(HEADER_BYTES as u64 + u64::from(lacing_values) + mapping);
        self.pages += 1;
        Ok(length > 0)
    }
}

impl Read for FromOgg {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while self.body.position() >= self.body.get_ref().len() as u64 {
            if !self.next_page()? {
                return Ok(0);
            }
        }
        self.body.read(out)
    }
}
