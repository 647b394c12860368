//! Where the rows of a CSV file start, and what the lines before them say of its columns.

use anyhow::{Context, Result, bail};

use super::csv_lines::{Line, number_in};
use super::sigrok::parse_rate;

const MOST_HEADINGS: usize = 64;
/// A title may be all numbers too, but not for so many lines.
const FIRST_ROWS: usize = 4;
/// The lines that a heading is found from.
pub(super) const LOOK: usize = MOST_HEADINGS + FIRST_ROWS;

/// By how many make a second.
const TIME_UNITS: [(f64, &[&str]); 5] = [
    (1.0, &["s", "sec", "second", "seconds"]),
    (1e3, &["ms", "milliseconds"]),
    (1e6, &["us", "µs", "μs", "microseconds"]),
    (1e9, &["ns", "nanoseconds"]),
    (1e12, &["ps", "picoseconds"]),
];

/// All that comes before the first row.
pub(super) struct Heading {
    pub(super) lines: usize,
    pub(super) separator: char,
    /// The fields of a row.
    pub(super) width: usize,
    /// The last lines that have a word for each column, such as its name and then its unit, in lower case.
    labels: Vec<Vec<String>>,
    /// What sigrok's comments give.
    pub(super) channels: Option<usize>,
    pub(super) rate: Option<f64>,
}

/// That of a line like `sep=;`, which spreadsheets obey.
fn stated_separator(line: &Line) -> Option<char> {
    let (key, value) = line.text.trim_start_matches('"').split_once('=')?;
    value.chars().next().filter(|_| key.eq_ignore_ascii_case("sep"))
}

/// The fields of each of these lines, if they start a table.
fn table_width(lines: &[Line], separator: char) -> Option<usize> {
    let mut row = Vec::new();
    let width = lines[0].parse(separator, &mut row).then_some(row.len())?;
    let is_row = |line: &Line| line.is_unfinished || (line.parse(separator, &mut row) && row.len() == width);
    lines[1..].iter().take(FIRST_ROWS - 1).all(is_row).then_some(width)
}

/// What follows `key` in a comment such as `; Samplerate: 1 MHz`.
fn comment<'a>(lines: &'a [Line], key: &str) -> Option<&'a str> {
    lines.iter().find_map(|line| line.text.trim_start_matches([';', '#', ' ']).strip_prefix(key))
}

impl Heading {
    /// That of a file that starts with these lines.
    pub(super) fn of(lines: &[Line]) -> Result<Self> {
        let stated = lines.first().and_then(stated_separator);
        let table_at = |start: usize| {
            let separator = stated.unwrap_or(lines[start].separator());
            Some((start, separator, table_width(&lines[start..], separator)?))
        };
        let (start, separator, width) =
            (0..lines.len().min(MOST_HEADINGS + 1)).find_map(table_at).with_context(|| {
                format!("the CSV has no rows of numbers that start within its first {MOST_HEADINGS} lines")
            })?;
        let before = &lines[..start];
        let labels_in = |line: &Line| {
            let fields: Vec<String> = line.fields(separator).map(str::to_lowercase).collect();
            let are_words = fields.iter().all(|field| number_in(field).is_none());
            (are_words && fields.len() == width && !line.text.starts_with([';', '#'])).then_some(fields)
        };
        let channels = comment(before, "Channels (").and_then(|text| text.split_once('/')?.0.parse().ok());
        let rate =
            comment(before, "Samplerate:").or(comment(before, "META samplerate:")).and_then(parse_rate);
        let labels = before.iter().rev().take(2).map_while(labels_in).collect();
        let heading = Heading { lines: start, separator, width, labels, channels, rate };
        heading.refuse_damaged_rows(before)?;
        Ok(heading)
    }

    /// A row that is damaged must not pass for a title, nor take those before it along.
    fn refuse_damaged_rows(&self, before: &[Line]) -> Result<()> {
        let has_numbers = |line: &&Line| line.fields(self.separator).any(|field| number_in(field).is_some());
        let suspects = &before[before.len() - before.iter().rev().take_while(has_numbers).count()..];
        let is_like_a_row = |line: &Line| {
            let numbers: Vec<_> = line.fields(self.separator).map(number_in).collect();
            numbers.len() >= self.width && numbers[self.named_time_column().unwrap_or(0)].is_some()
        };
        let Some(first) = suspects.iter().position(is_like_a_row) else { return Ok(()) };
        let mut row = Vec::new();
        let is_damaged = |line: &&Line| !line.parse(self.separator, &mut row) || row.len() != self.width;
        let line = suspects[first..].iter().find(is_damaged).unwrap_or(&suspects[first]);
        bail!("line {} is not {}", line.number, self.row_in_words(self.has_times().unwrap_or(self.width > 1)))
    }

    /// What a row should be, for messages.
    pub(super) fn row_in_words(&self, has_times: bool) -> String {
        if has_times {
            format!("a time and {} voltages", self.width - 1)
        } else {
            format!("{} values", self.width)
        }
    }

    fn labels_of(&self, column: usize) -> impl Iterator<Item = &str> {
        self.labels.iter().map(move |labels| labels[column].as_str())
    }

    /// How many of a column's unit make a second, if it is named.
    pub(super) fn time_unit(&self, column: usize) -> Option<f64> {
        let mut words =
            self.labels_of(column).flat_map(|label| label.split(|letter: char| !letter.is_alphabetic()));
        words.find_map(|word| Some(TIME_UNITS.iter().find(|(_, names)| names.contains(&word))?.0))
    }

    /// sigrok can add this column after the channels.
    pub(super) fn has_trigger(&self) -> bool {
        self.channels.is_some_and(|count| count < self.width)
            && self.labels_of(self.width - 1).any(|label| label == "trigger")
    }

    pub(super) fn named_time_column(&self) -> Option<usize> {
        let is_time = |label: &str| label.starts_with("time") || label.ends_with("seconds");
        (0..self.width).find(|&column| self.labels_of(column).any(is_time))
    }

    /// Whether a column is the time, if the heading says.
    pub(super) fn has_times(&self) -> Option<bool> {
        match self.channels {
            _ if self.width == 1 => Some(false),
            Some(count) => Some(count + usize::from(self.has_trigger()) < self.width),
            None if self.named_time_column().is_some() => Some(true),
            None => (self.is_logic(0) == Some(true)).then_some(false),
        }
    }

    /// Whether a column has logic levels, if the heading says. Only sigrok's have.
    pub(super) fn is_logic(&self, column: usize) -> Option<bool> {
        match self.labels_of(column).next() {
            Some("logic") => Some(true),
            Some("v" | "v dc" | "v ac") => Some(false),
            _ => self.channels.is_none().then_some(false),
        }
    }
}
