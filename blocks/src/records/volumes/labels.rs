//! The labels of ANSI tapes (ECMA-13), and IBM's in EBCDIC, which keep most fields in the same places.

use std::num::NonZero;
use std::ops::Range;

use super::Code;
use super::text::Layout;

/// A longer block has its label at its start.
pub(super) const LENGTH: usize = 80;

#[derive(Clone, Debug)]
pub(super) struct Label {
    /// In printable ASCII.
    text: String,
    pub(super) is_ebcdic: bool,
}

/// Which file a section is of, and which of its sections it is. A file has one on each volume that it takes up.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Section {
    pub(super) set: String,
    /// That of the file within its set, and that of the section, from 1.
    pub(super) file_number: Option<u64>,
    pub(super) number: u64,
}

fn printable(bytes: &[u8], code: Code) -> String {
    let characters = code.characters();
    let character = |&byte: &u8| characters.get(usize::from(byte)).filter(|own| (' '..='~').contains(own));
    bytes.iter().map(|byte| character(byte).unwrap_or(&'?')).collect()
}

/// From `cyyddd`, where a blank century is the 1900s and 0 the 2000s.
fn date(field: &str) -> Option<String> {
    let century = if field.len() == 5 { 19 } else { 20 + field.get(..1)?.parse::<u32>().ok()? };
    let digits: u32 = field.get(field.len().checked_sub(5)?..)?.parse().ok()?;
    let year = 100 * century + digits / 1000;
    let mut day = Some(digits % 1000).filter(|&day| day > 0)?;
    let february =
        28 + u32::from(year.is_multiple_of(4) && (!year.is_multiple_of(100) || year.is_multiple_of(400)));
    for (month, days) in (1..).zip([31, february, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]) {
        if day <= days {
            return Some(format!("{year}-{month:02}-{day:02}"));
        }
        day -= days;
    }
    None
}

/// Whether what follows a label in a block is short or only padding, and so no further card images.
pub(super) fn has_only_one(block: &[u8]) -> bool {
    block.len() < 2 * LENGTH || crate::packet::is_constant(&block[LENGTH..])
}

impl Label {
    /// The label that a block is, if it is one.
    pub(super) fn of(block: &[u8]) -> Option<Label> {
        let start = block.get(..LENGTH)?;
        let read = |code| Label { text: printable(start, code), is_ebcdic: code == Code::Ebcdic };
        let is_known = |label: &Label| match &label.text[..3] {
            "VOL" | "HDR" | "EOF" | "EOV" | "UVL" => label.text.as_bytes()[3].is_ascii_digit(),
            name => matches!(name, "UHL" | "UTL"),
        };
        [Code::Ascii, Code::Ebcdic].into_iter().map(read).find(is_known)
    }

    /// Such as `HDR1`.
    pub(super) fn name(&self) -> &str {
        &self.text[..4]
    }

    fn field(&self, bytes: Range<usize>) -> &str {
        self.text[bytes].trim()
    }

    /// Of `HDR1`, `EOF1` and `EOV1`.
    pub(super) fn file_name(&self) -> &str {
        self.field(4..21)
    }

    /// Of the same three.
    pub(super) fn section(&self) -> Section {
        let number = self.field(27..31).parse().unwrap_or(1).max(1);
        Section { set: self.field(21..27).into(), file_number: self.field(31..35).parse().ok(), number }
    }

    /// Whether it has only characters that a label may have.
    pub(super) fn is_plain(&self) -> bool {
        !self.text.contains('?')
    }

    /// How `HDR2` says that records lie in the blocks.
    pub(super) fn layout(&self) -> Option<Layout> {
        let prefix = if self.is_ebcdic { 0 } else { self.field(50..52).parse().unwrap_or(0) };
        Layout::of(self.field(4..5), self.field(10..15).parse().ok(), prefix)
    }

    /// The blocks that `EOF1` or `EOV1` counts, modulo a million.
    pub(super) fn block_count(&self) -> Option<u64> {
        self.field(54..60).parse().ok()
    }

    /// Its fields in words.
    pub(super) fn describe(&self) -> String {
        let text = |bytes| Some(self.field(bytes).to_owned()).filter(|text| !text.is_empty());
        let number = |bytes| {
            let number: NonZero<u64> = self.field(bytes).parse().ok()?;
            Some(number.to_string())
        };
        let block_attribute = if self.is_ebcdic { self.field(38..39) } else { "" };
        let fields = match self.name() {
            "VOL1" => {
                vec![("volume", text(4..10)), ("owner", text(if self.is_ebcdic { 41..51 } else { 37..51 }))]
            }
            "HDR1" | "EOF1" | "EOV1" => vec![
                ("file", text(4..21)),
                ("set", text(21..27)),
                ("section", number(27..31)),
                ("number", number(31..35)),
                ("generation", number(35..39)),
                ("created", date(self.field(41..47))),
                ("expires", date(self.field(47..53))),
                ("blocks", number(54..60)),
                ("system", text(60..73)),
            ],
            "HDR2" | "EOF2" | "EOV2" => vec![
                ("format", text(4..5).map(|format| format + block_attribute)),
                ("block length", number(5..10)),
                ("record length", number(10..15)),
                ("job", text(17..34).filter(|_| self.is_ebcdic)),
            ],
            _ => vec![("text", text(4..LENGTH))],
        };
        let known = fields.into_iter().filter_map(|(name, value)| Some(format!("{name} {}", value?)));
        known.collect::<Vec<_>>().join(", ")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dates_and_ebcdic_are_read() {
        let dates = ["84060", "000060", "99366", "00000", "", "x1"].map(date);
        assert_eq!(dates, [Some("1984-02-29".into()), Some("2000-02-29".into()), None, None, None, None]);
        let text =
            printable(b"\xE5\xD6\xD3\xF1\x40\x4B\x5B\x61\x6D\x7B\x7C\x81\xA9\xC1\xE9\x00", Code::Ebcdic);
        assert_eq!(text, "VOL1 .$/_#@azAZ?");
    }
}
