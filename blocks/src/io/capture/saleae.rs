//! CSV as Saleae's analysers export it: headings, and then a time and a voltage for each channel on each line.

use std::collections::VecDeque;
use std::io::{BufRead, BufReader, Read};

use anyhow::{Context, Result, bail, ensure};
use encoding_rs::Encoding;

use super::input::Input;
use super::pcm::Selection;
use super::{CaptureOptions, Decode};
use crate::dsp::round_within;

const LONGEST_LINE: u64 = 1 << 16;
const MOST_HEADINGS: u64 = 64;
/// The rows that the sample rate is taken from, and that are decoded at once.
const ROWS: usize = 4096;
/// Above the ±10 V of those analysers, and ten times finer than their steps.
const FULL_SCALE_VOLTS: f32 = 16.0;

pub(super) struct Saleae {
    lines: BufReader<Input>,
    line: Vec<u8>,
    number: u64,
    /// Between the fields. With any other than a comma, a comma is a decimal point.
    separator: u8,
    scale: f32,
    selection: Selection,
    /// The rows that were read to find the rate, without their times.
    ahead: VecDeque<Vec<f64>>,
    row: Vec<f64>,
}

impl Saleae {
    /// Reads the first rows, and gives the sample rate too.
    pub(super) fn open(mut input: Input, options: &CaptureOptions) -> Result<(Self, Option<f64>)> {
        let mark = Encoding::for_bom(input.peek(3).context("cannot read")?);
        ensure!(mark.is_none_or(|(_, length)| length == 3), "the CSV is in UTF-16. Save it as UTF-8");
        input.read_exact(&mut [0; 3][..mark.map_or(0, |(_, length)| length)])?;
        let mut csv = Saleae {
            lines: BufReader::with_capacity(1 << 16, input),
            line: Vec::new(),
            number: 0,
            separator: b',',
            scale: 32768.0 / options.full_scale.unwrap_or(FULL_SCALE_VOLTS),
            selection: Selection::ONLY,
            ahead: VecDeque::new(),
            row: Vec::new(),
        };
        // A line that starts with a number, and how many fields it has.
        let mut almost_a_row = None;
        loop {
            ensure!(
                csv.next_line()? && csv.number <= MOST_HEADINGS,
                "the CSV has no line of a time and voltages among its first {MOST_HEADINGS}"
            );
            csv.separator = [b';', b'\t'].into_iter().find(|mark| csv.line.contains(mark)).unwrap_or(b',');
            if csv.parse_line() && csv.row.len() > 1 {
                break;
            }
            let fields =
                csv.line.trim_ascii().split(|&byte| byte == csv.separator).filter(|field| !field.is_empty());
            almost_a_row = (!csv.row.is_empty()).then_some((csv.number, fields.count()));
        }
        if let Some((number, _)) = almost_a_row.filter(|&(_, fields)| fields >= csv.row.len()) {
            bail!("line {number} is not a time and {} voltages", csv.row.len() - 1);
        }
        csv.selection = Selection::of(options, csv.row.len() - 1)?;
        let mut ahead = VecDeque::from([csv.row.clone()]);
        while ahead.len() < ROWS && csv.next_row()? {
            ahead.push_back(csv.row.clone());
        }
        let rate = (ahead.len() - 1) as f64 / (ahead[ahead.len() - 1][0] - ahead[0][0]);
        let rate = rate.is_finite().then(|| format!("{rate:.4e}").parse().unwrap_or(rate));
        Ok((Saleae { ahead, ..csv }, rate))
    }

    /// Reads the next line that is not blank.
    fn next_line(&mut self) -> Result<bool> {
        loop {
            self.line.clear();
            self.number += 1;
            let mut limited = (&mut self.lines).take(LONGEST_LINE);
            let count = limited.read_until(b'\n', &mut self.line).context("cannot read")?;
            ensure!(
                (count as u64) < LONGEST_LINE,
                "line {} has more than {LONGEST_LINE} bytes, so this is no CSV",
                self.number
            );
            // A spreadsheet saves an empty row as its separators.
            let is_empty = self.line.iter().all(|byte| byte.is_ascii_whitespace() || b",;".contains(byte));
            if count == 0 || !is_empty {
                return Ok(count > 0);
            }
        }
    }

    fn parse_line(&mut self) -> bool {
        let separator = self.separator;
        self.line.iter_mut().filter(|byte| separator != b',' && **byte == b',').for_each(|byte| *byte = b'.');
        self.row.clear();
        let Ok(text) = str::from_utf8(self.line.trim_ascii()) else { return false };
        for field in text.trim_end_matches(char::from(separator)).split(char::from(separator)) {
            let Ok(number) = field.trim_ascii().trim_matches('"').parse() else { return false };
            self.row.push(number);
        }
        true
    }

    fn next_row(&mut self) -> Result<bool> {
        match self.next_line()? {
            true if self.parse_line() && self.row.len() == self.selection.among + 1 => Ok(true),
            // The export was stopped within the last line.
            true if self.line.ends_with(b"\n") => {
                bail!("line {} is not a time and {} voltages", self.number, self.selection.among)
            }
            _ => Ok(false),
        }
    }
}

impl Decode for Saleae {
    fn selection(&self) -> Selection {
        self.selection
    }

    fn decode(&mut self, out: &mut Vec<i16>) -> Result<bool> {
        for _ in 0..ROWS {
            if let Some(row) = self.ahead.pop_front() {
                self.row = row;
            } else if !self.next_row()? {
                return Ok(false);
            }
            let sample = |&volts: &f64| {
                round_within(if volts.is_finite() { volts as f32 * self.scale } else { 0.0 }, 32767.0)
            };
            self.selection.pick(&self.row[1..], 1, |volts| out.extend(volts.iter().map(sample)));
        }
        Ok(true)
    }
}
