//! CSV as analysers and oscilloscopes export it: headings, and then a row for each sample, with a time or without.

use std::collections::VecDeque;

use anyhow::{Result, bail, ensure};

use super::csv_heading::{self, Heading};
use super::csv_lines::{Line, Lines};
use super::input::Input;
use super::pcm::{MOST_CHANNELS, Selection};
use super::saleae::FULL_SCALE_VOLTS;
use super::{CaptureOptions, Decode, logic};
use crate::dsp::round_within;
use crate::output::Ledger;

/// The rows that the columns are judged by, and that are decoded at once.
const ROWS: usize = 4096;
/// In fewer rows, a signal may rise all along as a time does.
const FEWEST_RISING: usize = 256;

/// A column of the first rows, as times.
struct Times {
    /// The mean step, and the furthest that one lies from where such steps would put it.
    step: f64,
    deviation: f64,
    span: f64,
    never_falls: bool,
    always_rises: bool,
    are_whole: bool,
}

impl Times {
    fn of(rows: &VecDeque<Vec<f64>>, column: usize) -> Self {
        let times: Vec<f64> = rows.iter().map(|row| row[column]).collect();
        let span = times[times.len() - 1] - times[0];
        let step = span / (times.len() - 1) as f64;
        let deviations = times.iter().enumerate().map(|(n, time)| (time - times[0] - n as f64 * step).abs());
        Times {
            step,
            deviation: deviations.fold(0.0, f64::max),
            span,
            never_falls: times.is_sorted(),
            always_rises: times.is_sorted_by(|a, b| a < b),
            are_whole: times.iter().all(|time| time.fract() == 0.0),
        }
    }

    /// Times with few digits repeat, but still keep near a line, as a logic level that rises once does not.
    fn are_plausible(&self) -> bool {
        self.always_rises || (self.never_falls && self.deviation < self.span / 4.0)
    }

    /// Rounding that leaves no two times the same moves none by more than a step.
    fn are_uneven(&self) -> bool {
        self.always_rises && self.deviation > 2.0 * self.step
    }

    /// Whole numbers with no unit only count the rows.
    fn rate(&self, unit: Option<f64>) -> Option<f64> {
        let rate = unit.or((!self.are_whole).then_some(1.0))? / self.step;
        rate.is_finite().then(|| format!("{rate:.4e}").parse().unwrap_or(rate))
    }
}

/// Watches the times of the later rows for rows that are missing.
struct Pace {
    column: usize,
    /// The longest step that the rounding of the first rows allows.
    longest: f64,
    last: Option<f64>,
}

impl Pace {
    /// Times may have as few as six digits, and then their steps grow coarser.
    const PRECISION: f64 = 2e-5;

    fn jumps(&mut self, row: &[f64]) -> bool {
        let time = row[self.column];
        self.last
            .replace(time)
            .is_some_and(|last| (time - last).abs() > self.longest + Self::PRECISION * time.abs())
    }
}

/// Reads the rows after the heading.
struct Rows {
    lines: Lines,
    /// Those that were read to find the heading.
    waiting: VecDeque<Line>,
    line: Line,
    heading: Heading,
    has_times: bool,
}

impl Rows {
    fn new(input: Input) -> Result<Self> {
        let mut lines = Lines::new(input)?;
        let mut line = Line::default();
        let mut first = Vec::new();
        while first.len() < csv_heading::LOOK && lines.read(&mut line)? {
            first.push(line.clone());
        }
        let heading = Heading::of(&first)?;
        let waiting = first.split_off(heading.lines).into();
        Ok(Rows { lines, waiting, line, has_times: heading.has_times().unwrap_or(true), heading })
    }

    /// Gives `false` at the end.
    fn read(&mut self, row: &mut Vec<f64>) -> Result<bool> {
        if let Some(line) = self.waiting.pop_front() {
            self.line = line;
        } else if !self.lines.read(&mut self.line)? {
            return Ok(false);
        }
        let is_row = self.line.parse(self.heading.separator, row) && row.len() == self.heading.width;
        if !is_row && !self.line.is_unfinished {
            bail!("line {} is not {}", self.line.number, self.heading.row_in_words(self.has_times));
        }
        Ok(is_row)
    }
}

pub(super) struct CsvTable {
    rows: Rows,
    /// Those that were read to judge the columns.
    ahead: VecDeque<Vec<f64>>,
    selection: Selection,
    /// The columns that are wanted, and which of them have logic levels.
    columns: Vec<usize>,
    are_logic: Vec<bool>,
    pace: Option<Pace>,
    full_scale: f32,
    /// Only a full scale that the user did not choose is told of when it clips.
    clipping_note: Option<String>,
    ledger: Ledger,
}

impl CsvTable {
    /// Reads the first rows, and gives the sample rate too.
    pub(super) fn open(
        input: Input,
        options: &CaptureOptions,
        ledger: &Ledger,
    ) -> Result<(Self, Option<f64>)> {
        let name = input.progress.name().to_owned();
        let mut rows = Rows::new(input)?;
        let width = rows.heading.width;
        ensure!(
            width <= MOST_CHANNELS + 1,
            "its rows have {width} fields, but each channel must be a column"
        );
        let mut ahead = VecDeque::new();
        let mut row = Vec::new();
        while ahead.len() < ROWS && rows.read(&mut row)? {
            ahead.push_back(row.clone());
        }

        let heading = &rows.heading;
        let is_rising =
            |&column: &usize| ahead.len() >= FEWEST_RISING && Times::of(&ahead, column).always_rises;
        let may_be_time = |&column: &usize| column == 0 || Times::of(&ahead, column).always_rises;
        let time_column = heading
            .named_time_column()
            .filter(may_be_time)
            .or_else(|| (0..width).find(is_rising))
            .unwrap_or(0);
        let times = Times::of(&ahead, time_column);
        rows.has_times = heading.has_times().unwrap_or(times.are_plausible());
        if !rows.has_times && heading.has_times().is_none() {
            ledger.note(format!(
                "{name}: the first column does not rise as a time would, so it is read as channel 0"
            ));
        }
        if rows.has_times && times.are_uneven() {
            let uneven = "the times of its rows are uneven, as in an export of only the changes";
            ensure!(
                options.rate.is_some(),
                "{uneven}. Export a row for every sample, or give --rate if it has one"
            );
            ledger.note(format!("{name}: {uneven}, but each row is read as one sample"));
        }
        let rate = heading.rate.or(times.rate(heading.time_unit(time_column)).filter(|_| rows.has_times));

        // A column that only counts the rows may stand before the time.
        let is_channel = |column: &usize| {
            !rows.has_times || (*column != time_column && !(*column < time_column && is_rising(column)))
        };
        let channels: Vec<usize> =
            (0..width - usize::from(heading.has_trigger())).filter(is_channel).collect();
        let selection = Selection::of(options, channels.len())?;
        let columns = channels[selection.first..][..selection.count].to_vec();
        let is_binary = |column: usize| {
            options.full_scale.is_none() && ahead.iter().all(|row| [0.0, 1.0].contains(&row[column]))
        };
        let are_logic = columns
            .iter()
            .map(|&column| heading.is_logic(column).unwrap_or_else(|| is_binary(column)))
            .collect();
        let clipping = format!(
            "{name}: values beyond ±{FULL_SCALE_VOLTS} were clipped. Give --set capture.full_scale=X"
        );
        let longest = 4.0 * (times.step + times.deviation);
        let is_timed = rows.has_times && options.rate.is_none() && times.step > 0.0;
        let table = CsvTable {
            pace: is_timed.then_some(Pace { column: time_column, longest, last: None }),
            rows,
            ahead,
            selection,
            columns,
            are_logic,
            full_scale: options.full_scale.unwrap_or(FULL_SCALE_VOLTS),
            clipping_note: options.full_scale.is_none().then_some(clipping),
            ledger: ledger.clone(),
        };
        Ok((table, rate))
    }

    fn append(&mut self, row: &[f64], out: &mut Vec<i16>) -> Result<()> {
        ensure!(
            !self.pace.as_mut().is_some_and(|pace| pace.jumps(row)),
            "the time jumps at line {}, so rows are missing. With --rate, each row is read as one sample even so",
            self.rows.line.number
        );
        for (&column, &is_logic) in self.columns.iter().zip(&self.are_logic) {
            let value = row[column];
            if is_logic {
                ensure!(
                    value == 0.0 || value == 1.0,
                    "line {} has {value} in a column that began as logic levels. If they are volts, give --set capture.full_scale=16",
                    self.rows.line.number
                );
                out.push(logic::level(&[value as u8], 0));
                continue;
            }
            let volts = if value.is_finite() { value as f32 } else { 0.0 };
            if let Some(note) = self.clipping_note.take_if(|_| volts.abs() > self.full_scale) {
                self.ledger.note(note);
            }
            out.push(round_within(volts * (32768.0 / self.full_scale), 32767.0));
        }
        Ok(())
    }
}

impl Decode for CsvTable {
    fn selection(&self) -> Selection {
        self.selection
    }

    fn decode(&mut self, out: &mut Vec<i16>) -> Result<bool> {
        let mut row = Vec::new();
        for _ in 0..ROWS {
            if let Some(held) = self.ahead.pop_front() {
                row = held;
            } else if !self.rows.read(&mut row)? {
                return Ok(false);
            }
            self.append(&row, out)?;
        }
        Ok(true)
    }
}
