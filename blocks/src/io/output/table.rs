//! Frames as CSV, a row a frame. What playback writes, recording reads.

use std::marker::PhantomData;
use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use serde_json::{Map, Value};

use super::{DamageState, Entry, Ledger, Output, rounded};
use crate::packet::{Packet, Payload, Track};
use crate::runtime::{Serial, Sink};

/// This holds more than two weeks of time code.
const LARGEST_TABLE: usize = 64 << 20;

/// A frame that is a row of a table.
///
/// ```
/// use serde_json::Value;
/// use tapeflow_blocks::output::{Quality, Row, TableParser, Tabular};
/// use tapeflow_blocks::packet::{Origin, Payload};
/// use tapeflow_blocks::{Result, runtime::Serial};
///
/// #[derive(Clone, Debug)]
/// struct Footage(u16);
///
/// impl Payload for Footage {
///     const NAME: &'static str = "footages";
///     type Plain = u8;
///
///     fn flatten(&self, _: &Origin, out: &mut Vec<u8>) {
///         out.extend(self.0.to_be_bytes());
///     }
/// }
///
/// impl Tabular for Footage {
///     const COLUMNS: &[&str] = &["feet"];
///     const INPUT_COLUMNS: &[&str] = &["feet"];
///     const EXAMPLE: &str = "120";
///
///     fn values(&self) -> Vec<Value> {
///         vec![self.0.into()]
///     }
///
///     fn from_row(row: &Row, _: u64) -> Result<Self> {
///         Ok(Footage(row.number("feet", 10_000)?.unwrap_or(0)))
///     }
///
///     fn quality(&self) -> Quality {
///         // Nothing checks it, so it is never verified.
///         Quality::default()
///     }
/// }
///
/// let mut parser = TableParser::<Footage>::default();
/// let mut frames = Vec::new();
/// parser.feed(b"reel,feet\nA,120\nA,121\n", &mut frames)?;
/// parser.finish(&mut frames)?;
/// assert!(frames.iter().map(|frame| frame.payload.0).eq([120, 121]));
/// # anyhow::Ok(())
/// ```
pub trait Tabular: Payload {
    /// The columns between its place and `verified`.
    const COLUMNS: &[&str];
    /// The columns of a table to record that has no heading. The first is required.
    const INPUT_COLUMNS: &[&str];
    /// A row of such a table, for messages.
    const EXAMPLE: &str;

    /// One for each of the columns: numbers or text.
    fn values(&self) -> Vec<Value>;

    /// Reads the row with this number.
    fn from_row(row: &Row, number: u64) -> Result<Self>;

    /// Whether it is verified, and how it read.
    fn quality(&self) -> Quality;
}

/// How a frame read.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Quality {
    /// It can be trusted.
    pub verified: bool,
    /// The bits in it. A frame with none could come from any tone.
    pub bits: usize,
    /// The signal over the noise.
    pub snr_db: Option<f32>,
    /// Its place on the tape.
    pub address: Option<u64>,
}

/// A row of a table that is being read.
pub struct Row<'a> {
    columns: &'a [String],
    fields: &'a csv::StringRecord,
}

impl Row<'_> {
    /// A field, which is empty if the row lacks it.
    pub fn text(&self, column: &str) -> &str {
        let index = self.columns.iter().position(|name| name == column);
        index.and_then(|index| self.fields.get(index)).unwrap_or_default()
    }

    /// A number below `limit`, unless the field is empty.
    pub fn number<T: FromStr + PartialOrd + std::fmt::Display>(
        &self,
        column: &str,
        limit: T,
    ) -> Result<Option<T>> {
        let text = self.text(column);
        let number = text.parse().ok().filter(|number| *number < limit);
        ensure!(
            text.is_empty() || number.is_some(),
            "the {column} is `{text}`, not a whole number below {limit}"
        );
        Ok(number.filter(|_| !text.is_empty()))
    }
}

/// One line of CSV, whose text a spreadsheet does not take for a formula.
fn csv_line<'a>(values: impl IntoIterator<Item = &'a Value>) -> Result<Vec<u8>> {
    let field = |value: &Value| match value {
        Value::Null => String::new(),
        Value::String(text) if text.starts_with(['=', '+', '-', '@', '\t', '\r']) => format!("'{text}"),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    };
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(values.into_iter().map(field))?;
    Ok(writer.into_inner()?)
}

/// Writes the frames, and lists as damaged the rows that are not verified and the places where frames are missing.
pub struct TableSink<T> {
    output: Output,
    ledger: Ledger,
    rate: Option<f64>,
    last_end: Option<u64>,
    frame: PhantomData<T>,
}

impl<T: Tabular> TableSink<T> {
    /// `rate` is the capture's, in samples a second.
    pub fn new(output: Output, ledger: Ledger, rate: Option<f64>) -> Self {
        TableSink { output, ledger, rate, last_end: None, frame: PhantomData }
    }

    fn write(&mut self, line: &[u8]) -> Result<()> {
        self.ledger.add_bytes(line);
        self.output.write(line)
    }
}

impl<T: Tabular> Sink for TableSink<T> {
    type In = Packet<T>;

    fn feed(&mut self, frames: &[Packet<T>]) -> Result<()> {
        let columns = [&["sample", "time_s"], T::COLUMNS, &["verified"]].concat();
        for Packet { payload: frame, origin } in frames {
            let span = &origin.span;
            let quality = frame.quality();
            match self.last_end.replace(span.end) {
                None => {
                    self.write(&csv_line(&columns.iter().copied().map(Value::from).collect::<Vec<_>>())?)?
                }
                Some(end) if span.start > end + (span.end - span.start) / 2 => {
                    self.ledger.add_damage(self.ledger.totals().bytes, 0, DamageState::Missing)?;
                }
                Some(_) => {}
            }
            let place = |sample: u64| {
                vec![Value::from(sample), self.rate.map(|rate| rounded(sample as f64 / rate, 6)).into()]
            };
            let rest = [frame.values(), vec![quality.verified.into()]].concat();
            let places = [span.start, span.start + self.ledger.origin()].map(place);
            let line = csv_line(places[1].iter().chain(&rest))?;
            if !quality.verified {
                let offset = self.ledger.totals().bytes;
                self.ledger.add_damage(offset, line.len() as u64, DamageState::Unverified)?;
            }
            self.write(&line)?;
            self.ledger.add_sighting(&Track {
                samples_per_cell: (span.end - span.start) as f64 / quality.bits.max(1) as f64,
                rows_read: u32::from(quality.verified && quality.bits > 0),
                snr_db: quality.snr_db,
                address: quality.address,
                ..Track::default()
            });
            let details: Map<String, Value> =
                columns.iter().map(|&name| name.to_owned()).zip([&places[0][..], &rest].concat()).collect();
            let verified = quality.verified;
            self.ledger.add_track(Entry {
                unit: "frame",
                details: &details,
                verified,
                corrected_bytes: 0,
            })?;
        }
        Ok(())
    }
}

/// Reads frames from CSV, whose columns are named in a heading or come in the frame's usual order.
pub struct TableParser<T>(Vec<u8>, PhantomData<T>);

impl<T> Default for TableParser<T> {
    fn default() -> Self {
        TableParser(Vec::new(), PhantomData)
    }
}

fn parse_table<T: Tabular>(text: &str) -> Result<Vec<T>> {
    let first_line = text.lines().find(|line| !line.trim().is_empty()).unwrap_or_default();
    let delimiter =
        [b';', b'\t'].into_iter().find(|&mark| first_line.contains(char::from(mark))).unwrap_or(b',');
    let mut reader = csv::ReaderBuilder::new();
    reader.has_headers(false).flexible(true).trim(csv::Trim::All).delimiter(delimiter);
    let mut columns = T::INPUT_COLUMNS.iter().map(|&name| name.to_owned()).collect::<Vec<_>>();
    let mut frames = Vec::new();
    for fields in reader.from_reader(text.as_bytes()).records() {
        let fields = fields?;
        if fields.iter().any(|field| field.eq_ignore_ascii_case(T::INPUT_COLUMNS[0])) {
            columns = fields.iter().map(str::to_lowercase).collect();
        } else if fields.iter().any(|field| !field.is_empty()) {
            let line = fields.position().map_or(0, csv::Position::line);
            let row = Row { columns: &columns, fields: &fields };
            frames.push(T::from_row(&row, frames.len() as u64).with_context(|| format!("line {line}"))?);
        }
    }
    ensure!(!frames.is_empty(), "the table has no rows");
    Ok(frames)
}

impl<T: Tabular> Serial for TableParser<T> {
    type In = u8;
    type Out = Packet<T>;

    fn feed(&mut self, bytes: &[u8], _: &mut Vec<Packet<T>>) -> Result<()> {
        self.0.extend_from_slice(bytes);
        ensure!(self.0.len() <= LARGEST_TABLE, "the table is larger than {} MiB", LARGEST_TABLE >> 20);
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<T>>) -> Result<()> {
        let frames = crate::text::decode(&self.0).and_then(|text| parse_table(&text));
        let frames =
            frames.with_context(|| format!("cannot read this as CSV with rows like `{}`", T::EXAMPLE))?;
        out.extend((0..).zip(frames).map(|(index, frame)| Packet::numbered(index, frame)));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    #[test]
    fn text_in_a_table_stays_text() {
        let values =
            [Value::from("=1+1"), "a,\"b\"".into(), (-2).into(), Value::Null, "12:30".into(), "\r".into()];
        assert_eq!(super::csv_line(&values).unwrap(), b"'=1+1,\"a,\"\"b\"\"\",-2,,12:30,\"'\r\"\n");
    }
}
