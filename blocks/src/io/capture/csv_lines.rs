//! The lines of a CSV file, and their fields.

use std::io::{BufRead, BufReader, Read};

use anyhow::{Context, Result, ensure};
use encoding_rs::Encoding;

use super::input::Input;

const LONGEST_LINE: usize = 1 << 16;

/// A line that is not blank.
#[derive(Clone, Default)]
pub(super) struct Line {
    pub(super) text: String,
    /// Counts from one.
    pub(super) number: u64,
    /// The file ends within it, as when an export is stopped.
    pub(super) is_unfinished: bool,
}

impl Line {
    /// The separator that it seems to have.
    pub(super) fn separator(&self) -> char {
        [';', '\t'].into_iter().find(|&mark| self.text.contains(mark)).unwrap_or(',')
    }

    /// Without their spaces and quotes, and without the empty ones at the end.
    pub(super) fn fields(&self, separator: char) -> impl Iterator<Item = &str> {
        let fields = self.text.trim_ascii().trim_end_matches(separator).split(separator).map(str::trim_ascii);
        fields.map(|field| field.strip_prefix('"').and_then(|inner| inner.strip_suffix('"')).unwrap_or(field))
    }

    /// Puts its numbers in `row`, and tells whether it has nothing else.
    pub(super) fn parse(&self, separator: char, row: &mut Vec<f64>) -> bool {
        row.clear();
        for field in self.fields(separator) {
            let Some(number) = number_in(field) else { return false };
            row.push(number);
        }
        true
    }
}

/// A comma within a field is a decimal point.
pub(super) fn number_in(field: &str) -> Option<f64> {
    field.parse().or_else(|_| field.replace(',', ".").parse()).ok()
}

/// Reads lines that end in LF, CR or both.
pub(super) struct Lines {
    reader: BufReader<Input>,
    number: u64,
    is_after_cr: bool,
}

impl Lines {
    pub(super) fn new(mut input: Input) -> Result<Self> {
        let mark = Encoding::for_bom(input.peek(3).context("cannot read")?);
        ensure!(mark.is_none_or(|(_, length)| length == 3), "the CSV is in UTF-16. Save it as UTF-8");
        input.read_exact(&mut [0; 3][..mark.map_or(0, |(_, length)| length)])?;
        Ok(Lines { reader: BufReader::with_capacity(1 << 16, input), number: 0, is_after_cr: false })
    }

    /// Reads the next that is not blank into `line`. Gives `false` at the end.
    pub(super) fn read(&mut self, line: &mut Line) -> Result<bool> {
        loop {
            self.read_any(line)?;
            // A spreadsheet saves an empty row as its separators, and sigrok may mark its frames.
            let is_blank = line.text.bytes().all(|byte| byte.is_ascii_whitespace() || b",;".contains(&byte))
                || matches!(line.text.as_str(), "FRAME-BEGIN" | "FRAME-END");
            if !is_blank || line.is_unfinished {
                return Ok(!is_blank);
            }
        }
    }

    fn read_any(&mut self, line: &mut Line) -> Result<()> {
        self.number += 1;
        line.number = self.number;
        line.text.clear();
        if self.is_after_cr && self.reader.fill_buf().context("cannot read")?.starts_with(b"\n") {
            self.reader.consume(1);
        }
        loop {
            let bytes = self.reader.fill_buf().context("cannot read")?;
            let end = bytes.iter().position(|byte| matches!(byte, b'\r' | b'\n'));
            let length = end.unwrap_or(bytes.len());
            line.text.push_str(&String::from_utf8_lossy(&bytes[..length]));
            line.is_unfinished = bytes.is_empty();
            self.is_after_cr = bytes.get(length) == Some(&b'\r');
            self.reader.consume(length + usize::from(end.is_some()));
            ensure!(
                line.text.len() < LONGEST_LINE,
                "line {} has more than {LONGEST_LINE} bytes, so this is no CSV",
                self.number
            );
            if end.is_some() || line.is_unfinished {
                return Ok(());
            }
        }
    }
}
