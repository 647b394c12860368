//! Reading a report back, without holding its lists.

use std::fmt;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use serde::de::{DeserializeOwned, DeserializeSeed, Error, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};
use tapeflow_blocks::output::{Convention, Damage, Gap, Pilot, Totals, Unread};

use super::{Companion, Digested, Identity, Part, SCHEMA};
use crate::registry::{Content, released};

/// All of a report but the lists that grow with the tape.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct StoredReport {
    #[serde(skip)]
    pub(crate) path: PathBuf,
    schema: u32,
    /// Only an analysis and the report of a failure have it.
    kind: Option<String>,
    pub(crate) format: Option<String>,
    pub(crate) captures: Vec<String>,
    pub(crate) sample_rate_hz: Option<f64>,
    pub(crate) operator_notes: Vec<String>,
    pub(crate) identity: Option<Identity>,
    pub(crate) part: Option<Part>,
    output: Option<String>,
    pub(crate) content: Option<Content>,
    pub(crate) bytes: u64,
    pub(crate) sha256: String,
    pub(super) companions: Vec<Companion>,
    pub(crate) summary: Totals,
    pub(crate) max_effort_may_get_more: bool,
    pub(crate) notes: Vec<String>,
    pub(crate) conventions: Vec<Convention>,
    pub(crate) gaps: Vec<Gap>,
    pub(crate) unread: Vec<Unread>,
    pub(crate) pilot: Option<Pilot>,
    pub(crate) graph: String,
}

/// Visits the report, and within it the list of one name.
struct List<'a, T> {
    name: &'a str,
    each: &'a mut dyn FnMut(T) -> Result<()>,
    failure: &'a mut Option<anyhow::Error>,
}

impl<'de, T: DeserializeOwned> DeserializeSeed<'de> for &mut List<'_, T> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_seq(self)
    }
}

impl<'de, T: DeserializeOwned> Visitor<'de> for &mut List<'_, T> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "a report with a list `{}`", self.name)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        while let Some(key) = map.next_key::<String>()? {
            if key == self.name {
                map.next_value_seed(&mut *self)?
            } else {
                map.next_value::<IgnoredAny>().map(drop)?
            }
        }
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut entries: A) -> Result<(), A::Error> {
        while let Some(entry) = entries.next_element()? {
            (self.each)(entry).map_err(|error| A::Error::custom(self.failure.insert(error)))?;
        }
        Ok(())
    }
}

fn json_of(path: &Path) -> Result<serde_json::Deserializer<serde_json::de::IoRead<BufReader<File>>>> {
    let mut reader = BufReader::with_capacity(1 << 16, File::open(path).context("cannot open the file")?);
    let start = reader.fill_buf().context("cannot read")?;
    ensure!(
        !start.starts_with(&[0xFF, 0xFE]) && !start.starts_with(&[0xFE, 0xFF]),
        "it has been saved as UTF-16. Save it as UTF-8"
    );
    let mark = if start.starts_with(b"\xEF\xBB\xBF") { 3 } else { 0 };
    reader.consume(mark);
    Ok(serde_json::Deserializer::from_reader(reader))
}

impl StoredReport {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let read = || {
            let report =
                StoredReport::deserialize(&mut json_of(path)?).context("this is no report of tapeflow's")?;
            ensure!(
                report.kind.is_none(),
                "this is not the report of a finished run, so it vouches for nothing"
            );
            ensure!(report.schema != 0 && report.sha256.len() == 64, "this is no report of tapeflow's");
            ensure!(
                report.schema == SCHEMA,
                "the report has schema {}, and this tapeflow reads schema {SCHEMA}",
                report.schema
            );
            let (output, content) = released::output_of(&report.graph).unzip();
            Ok(StoredReport {
                path: path.into(),
                output: report.output.or(output),
                content: report.content.or(content.flatten()),
                ..report
            })
        };
        read().with_context(|| path.display().to_string())
    }

    pub(crate) fn name(&self) -> std::path::Display<'_> {
        self.path.display()
    }

    /// Calls `each` with the entries of a list, in order.
    pub(crate) fn read<T: DeserializeOwned>(
        &self,
        name: &str,
        mut each: impl FnMut(T) -> Result<()>,
    ) -> Result<()> {
        let mut failure = None;
        let read =
            json_of(&self.path)?.deserialize_map(&mut List { name, each: &mut each, failure: &mut failure });
        read.map_err(|error| {
            failure.unwrap_or_else(|| anyhow!("{}: its `{name}` is broken: {error}", self.name()))
        })
    }

    /// Calls `each` with its damaged spans, which must lie in its output and in order.
    pub(crate) fn read_damage(&self, mut each: impl FnMut(Damage) -> Result<()>) -> Result<()> {
        let mut end = 0;
        let mut count = 0;
        self.read("damaged", |span: Damage| {
            ensure!(span.offset >= end, "{}: its damaged spans are out of order", self.name());
            // Those of sound alone lie in a companion.
            let within = span
                .offset
                .checked_add(span.length)
                .filter(|&end| end <= self.bytes || self.output.is_none());
            end =
                within.with_context(|| format!("{}: a damaged span lies beyond the output", self.name()))?;
            count += 1;
            each(span)
        })?;
        ensure!(
            count == self.summary.damaged_spans,
            "{}: its summary and its list of damage differ",
            self.name()
        );
        Ok(())
    }

    /// The length and the digest of its output.
    pub(super) fn digested(&self) -> Digested {
        Digested { bytes: self.bytes, sha256: self.sha256.clone() }
    }

    /// A run that gives only a signal or channels has nothing but companions.
    pub(super) fn has_data(&self) -> bool {
        self.bytes > 0 || self.companions.is_empty()
    }

    /// Whether its tracks are the records of a SIMH image.
    pub(crate) fn has_records(&self) -> bool {
        self.content == Some(Content::Records)
    }

    /// Its output: beside it, or else where it was written.
    pub(crate) fn output(&self) -> Result<PathBuf> {
        let name = self.output.as_ref().filter(|name| *name != "-");
        let name =
            PathBuf::from(name.with_context(|| format!("{}: its output did not go to a file", self.name()))?);
        let places = [
            self.path.with_file_name(name.file_name().unwrap_or_default()),
            self.path.with_file_name(&name),
            name.clone(),
        ];
        self.digested()
            .likeliest(&places)
            .with_context(|| format!("{}: its output, {}, is not beside it", self.name(), name.display()))
    }

    /// Reads a file that should be its output, and fails at the end if it is not.
    pub(crate) fn check(&self, path: &Path, each: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        self.digested().expect(&Digested::of(path, each)?, path, &self.path)
    }
}
