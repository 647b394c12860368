//! Text files as editors and spreadsheets save them.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use encoding_rs::{Encoding, UTF_8};

use crate::files::Files;

const LARGEST_FILE: u64 = 1 << 20;

/// A file that is small by its nature.
pub(crate) fn read_small(path: &Path, files: &Files) -> Result<Vec<u8>> {
    files.protect(path);
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(LARGEST_FILE + 1).read_to_end(&mut bytes))
        .context("cannot read the file")?;
    ensure!(bytes.len() as u64 <= LARGEST_FILE, "it has over 1 MiB, so it is not the right file");
    Ok(bytes)
}

/// The text of such a file.
pub(crate) fn read(path: &Path, files: &Files) -> Result<String> {
    decode(&read_small(path, files)?)
}

/// Decodes UTF-8, or UTF-16 with a byte-order mark.
pub fn decode(bytes: &[u8]) -> Result<String> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or((UTF_8, 0));
    match encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]) {
        Some(text) if !text.contains('\0') => Ok(text.replace("\r\n", "\n").replace('\r', "\n")),
        _ => bail!("this is not text in UTF-8, or in UTF-16 with a byte-order mark"),
    }
}

/// Reads pairs of hexadecimal digits, with any spaces or colons between them.
pub fn parse_hex(text: &str) -> Result<Vec<u8>> {
    let letters = text.trim().trim_start_matches("0x").chars();
    let digits = letters.filter(|letter| !letter.is_whitespace() && *letter != ':');
    match digits.map(|digit| digit.to_digit(16)).collect::<Option<Vec<u32>>>() {
        Some(digits) if digits.len() % 2 == 0 => {
            Ok(digits.chunks(2).map(|pair| (pair[0] << 4 | pair[1]) as u8).collect())
        }
        _ => bail!("`{text}` is not pairs of hexadecimal digits"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_and_line_ends_are_taken_off() {
        for bytes in [
            &b"\xC3\xA9\n"[..],
            b"\xEF\xBB\xBF\xC3\xA9\r\n",
            b"\xFF\xFE\xE9\0\r\0\n\0",
            b"\xFE\xFF\0\xE9\0\r",
        ] {
            assert_eq!(decode(bytes).unwrap(), "é\n");
        }
        assert!(decode(b"\xE9\n").is_err() && decode(b"a\0b\0").is_err());
    }
}
