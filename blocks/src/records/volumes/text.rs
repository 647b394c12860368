//! Turning the blocks of a file into lines of text.

use std::num::NonZero;

use super::Code;

/// What fills an ANSI block after its last record.
const PADDING: u8 = b'^';

/// How files are to be given as text. What is not set comes from their labels.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Text {
    /// Without this or a label, it is that in which a file's first block reads best.
    pub code: Option<Code>,
    /// Without this or a label, each block is a line.
    pub record_length: Option<NonZero<usize>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum RecordFormat {
    Fixed(NonZero<usize>),
    /// IBM's V, with a binary length before the block and before each record or segment of one.
    Variable,
    /// ANSI's D, with four digits of length before each record.
    Decimal,
    /// ANSI's S, with a digit before those that says which segment of a record it is.
    Spanned,
    Undefined,
}

/// How records lie in blocks.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Layout {
    format: RecordFormat,
    /// The bytes at the start of each block that are no record's.
    prefix: usize,
}

impl Layout {
    /// From the fields of `HDR2`.
    pub(super) fn of(format: &str, record_length: Option<NonZero<usize>>, prefix: usize) -> Option<Layout> {
        let format = match format {
            "F" => RecordFormat::Fixed(record_length?),
            "V" => RecordFormat::Variable,
            "D" => RecordFormat::Decimal,
            "S" => RecordFormat::Spanned,
            "U" => RecordFormat::Undefined,
            _ => return None,
        };
        Some(Layout { format, prefix })
    }
}

/// A record, or a piece of one.
struct Segment<'a> {
    bytes: &'a [u8],
    starts: bool,
    ends: bool,
}

impl<'a> Segment<'a> {
    fn whole(bytes: &'a [u8]) -> Self {
        Segment { bytes, starts: true, ends: true }
    }
}

fn decimal(digits: &[u8]) -> Option<usize> {
    let digit = |byte: &u8| char::from(*byte).to_digit(10);
    digits.iter().try_fold(0, |number, byte| Some(10 * number + digit(byte)? as usize))
}

/// What follows the descriptor of a block of variable records, as far as that counts.
fn after_descriptor(block: &[u8]) -> Option<&[u8]> {
    const IS_LONG: u32 = 1 << 31;
    let word = u32::from_be_bytes(*block.first_chunk()?);
    let length = (if word & IS_LONG == 0 { word >> 16 } else { word ^ IS_LONG }) as usize;
    // A short block may be padded to the 18 bytes that a drive needs.
    block.get(4..length).filter(|_| block.len() <= length.max(18))
}

impl RecordFormat {
    /// The first segment of these bytes, and those after it.
    fn split(self, bytes: &[u8]) -> Option<(Segment<'_>, &[u8])> {
        let (header, length, starts, ends) = match self {
            RecordFormat::Fixed(length) => (0, length.get(), true, true),
            RecordFormat::Undefined => (0, bytes.len(), true, true),
            RecordFormat::Decimal => (4, decimal(bytes.get(..4)?)?, true, true),
            RecordFormat::Spanned => {
                let place = decimal(bytes.get(..1)?).filter(|&place| place < 4)?;
                (5, decimal(bytes.get(1..5)?)?, place < 2, place % 3 == 0)
            }
            RecordFormat::Variable => {
                let &[high, low, place @ 0..4, 0] = bytes.first_chunk()? else { return None };
                (4, u16::from_be_bytes([high, low]).into(), place & 2 == 0, place & 1 == 0)
            }
        };
        Some((Segment { bytes: bytes.get(header..length)?, starts, ends }, &bytes[length..]))
    }
}

/// The text of one file.
pub(super) struct Lines {
    layout: Layout,
    code: Code,
    characters: Vec<char>,
    /// A record has begun and not ended.
    is_within_record: bool,
    /// The blocks that do not follow the layout, and the bytes that the code has no character for.
    misfits: u64,
    unmapped: u64,
}

impl Lines {
    /// `layout` is what the labels say.
    pub(super) fn new(text: Text, code: Code, layout: Option<Layout>) -> Self {
        let mut layout = layout.unwrap_or(Layout { format: RecordFormat::Undefined, prefix: 0 });
        layout.format = text.record_length.map_or(layout.format, RecordFormat::Fixed);
        Lines {
            layout,
            code,
            characters: code.characters(),
            is_within_record: false,
            misfits: 0,
            unmapped: 0,
        }
    }

    fn append(&mut self, segment: &Segment, out: &mut Vec<u8>) {
        if segment.starts && self.is_within_record {
            out.push(b'\n');
        }
        if self.code == Code::Ascii && str::from_utf8(segment.bytes).is_ok() {
            out.extend_from_slice(segment.bytes);
        } else {
            for &byte in segment.bytes {
                let character = self.characters.get(usize::from(byte));
                self.unmapped += u64::from(character.is_none());
                let character = character.unwrap_or(&char::REPLACEMENT_CHARACTER);
                out.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
            }
        }
        // Blocks that were cut from a text have its line ends already.
        let has_line_ends = self.layout.format == RecordFormat::Undefined
            && self.code == Code::Ascii
            && segment.bytes.contains(&b'\n');
        if segment.ends && !has_line_ends {
            out.push(b'\n');
        }
        self.is_within_record = !segment.ends;
    }

    /// The text of the next block, in UTF-8. What does not follow the layout is one line.
    pub(super) fn of(&mut self, block: &[u8]) -> Vec<u8> {
        let Layout { format, prefix } = self.layout;
        let records =
            if format == RecordFormat::Variable { after_descriptor(block) } else { block.get(prefix..) };
        let may_be_padded = self.code == Code::Ascii && format != RecordFormat::Undefined;
        let mut fits = records.is_some();
        let mut rest = records.unwrap_or(block);
        let mut out = Vec::new();
        while !(rest.is_empty() || may_be_padded && rest.iter().all(|&byte| byte == PADDING)) {
            let split = format.split(rest).filter(|_| records.is_some());
            fits &= split.as_ref().is_some_and(|(segment, _)| segment.starts != self.is_within_record);
            let (segment, after) = split.unwrap_or((Segment::whole(rest), &[]));
            self.append(&segment, &mut out);
            rest = after;
        }
        self.misfits += u64::from(!fits);
        out
    }

    /// What is wrong with the text, now that it has ended.
    pub(super) fn flaws(&self) -> impl Iterator<Item = String> {
        let code = self.code.name();
        let flaws = [
            (self.misfits > 0)
                .then(|| format!("{} of its blocks do not follow its record format", self.misfits)),
            (self.unmapped > 0)
                .then(|| format!("{} of its bytes are no characters of {code}", self.unmapped)),
            self.is_within_record.then(|| "its last record has no end".into()),
        ];
        flaws.into_iter().flatten()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text_of(format: &str, prefix: usize, blocks: &[&[u8]]) -> (String, usize) {
        let mut lines = Lines::new(Text::default(), Code::Ascii, Layout::of(format, NonZero::new(3), prefix));
        let bytes: Vec<u8> = blocks.iter().flat_map(|block| lines.of(block)).collect();
        (String::from_utf8_lossy(&bytes).into(), lines.flaws().count())
    }

    #[test]
    fn each_record_format_gives_its_records() {
        let expected = ("abc\ndef\n".to_owned(), 0);
        assert_eq!(text_of("F", 0, &[b"abcdef^^^^"]), expected);
        assert_eq!(text_of("F", 2, &[b"..abc", b"..def"]), expected);
        assert_eq!(text_of("U", 0, &[b"abc", b"def"]), expected);
        assert_eq!(text_of("", 0, &[b"abc\nd", b"ef\n"]), expected);
        assert_eq!(text_of("D", 0, &[b"0007abc0007def^^"]), expected);
        assert_eq!(text_of("S", 0, &[b"00008abc10006d", b"20006e^", b"30006f"]), expected);
        let variable: [&[u8]; 3] = [
            b"\0\x10\0\0\0\x07\0\0abc\0\x05\x01\0d",
            b"\x80\0\0\x09\0\x05\x03\0e",
            b"\0\x09\0\0\0\x05\x02\0f\0\0",
        ];
        assert_eq!(text_of("V", 0, &variable), expected);
    }

    #[test]
    fn what_does_not_follow_the_format_is_kept_and_told() {
        assert_eq!(text_of("F", 0, &[b"abcd"]), ("abc\nd\n".into(), 1));
        assert_eq!(text_of("D", 0, &[b"0007abc0000de"]), ("abc\n0000de\n".into(), 1));
        assert_eq!(text_of("V", 0, &[b"abcdef"]), ("abcdef\n".into(), 1));
        assert_eq!(text_of("S", 0, &[b"30006a", b"10006b"]), ("a\nb".into(), 2));
    }
}
