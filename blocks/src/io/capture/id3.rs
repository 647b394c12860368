//! The ID3v2 tags that some programs put before a FLAC file.

use std::io::{self, Read};

use anyhow::{Context, Result, ensure};

use super::Container;
use super::input::Input;

/// The footer is as long.
const HEADER_BYTES: usize = 10;
const HAS_FOOTER: u8 = 0x10;

/// The bytes of the tag that starts here, if one does. Its size has seven bits a byte.
fn tag_length(start: &[u8]) -> Option<u64> {
    let [b'I', b'D', b'3', 2..=4, 0, flags, ref size @ ..] = *start.first_chunk::<HEADER_BYTES>()? else {
        return None;
    };
    let body = size.iter().fold(0, |sum, &byte| sum << 7 | u64::from(byte));
    let ends = if flags & HAS_FOOTER == 0 { HEADER_BYTES } else { 2 * HEADER_BYTES };
    (flags.trailing_zeros() >= 4 && size.is_ascii()).then_some(body + ends as u64)
}

/// Passes over any tags. A header must follow them.
pub(super) fn skip_tags(input: &mut Input) -> Result<()> {
    let mut is_tagged = false;
    while let Some(length) = tag_length(input.peek(HEADER_BYTES).context("cannot read")?) {
        io::copy(&mut input.by_ref().take(length), &mut io::sink()).context("cannot read")?;
        is_tagged = true;
    }
    ensure!(
        !is_tagged
            || Container::announced_by(input.peek(Container::ANNOUNCEMENT).context("cannot read")?).is_some(),
        "neither FLAC nor WAV follows its ID3 tag. It is cut short, or is MP3 or AAC, which cannot be read"
    );
    Ok(())
}
