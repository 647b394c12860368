//! The JSON report. Its lists are streamed, one entry a line, since they grow with the tape.

use anyhow::Result;
use serde::Serialize;
use tapeflow_blocks::output::{Ledger, Output};

/// The version of the report's format.
const SCHEMA: u32 = 1;

/// What was run, and on what.
pub(crate) struct Provenance {
    pub(crate) format: Option<String>,
    pub(crate) captures: Vec<String>,
    pub(crate) sample_rate: Option<f64>,
    pub(crate) graph: String,
}

struct Writer {
    output: Output,
    text: String,
    /// What goes before the next field, and before the next entry of a list.
    field_lead: &'static str,
    entry_lead: &'static str,
}

impl Writer {
    fn start_field(&mut self, name: &str) {
        self.text += &format!("{}\n  \"{name}\": ", std::mem::replace(&mut self.field_lead, ","));
    }

    fn field(&mut self, name: &str, value: impl Serialize) -> Result<()> {
        self.start_field(name);
        self.text += &serde_json::to_string(&value)?;
        Ok(())
    }

    fn list(&mut self, name: &str, entries: impl FnOnce(&mut Writer) -> Result<()>) -> Result<()> {
        self.start_field(name);
        self.entry_lead = "[";
        entries(self)?;
        self.text += if self.entry_lead == "[" { "[]" } else { "\n  ]" };
        Ok(())
    }

    fn entry(&mut self, json: &str) -> Result<()> {
        self.text += &format!("{}\n    {json}", std::mem::replace(&mut self.entry_lead, ","));
        if self.text.len() > 1 << 16 { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        self.output.write(std::mem::take(&mut self.text).as_bytes())
    }
}

pub(crate) fn write(output: Output, provenance: &Provenance, ledger: &Ledger) -> Result<()> {
    let (mut report, totals) =
        (Writer { output, text: String::new(), field_lead: "{", entry_lead: "[" }, ledger.totals());
    report.field("schema", SCHEMA)?;
    report.field("version", env!("CARGO_PKG_VERSION"))?;
    report.field("format", &provenance.format)?;
    report.field("captures", &provenance.captures)?;
    report.field("sample_rate_hz", provenance.sample_rate)?;
    report.field("bytes", totals.bytes)?;
    report.field("sha256", ledger.sha256())?;
    report.field("summary", &totals)?;
    report.field("notes", ledger.notes())?;
    report.field("gaps", ledger.gaps())?;
    report.field("pilot", totals.pilot)?;
    report
        .list("damaged", |report| ledger.read_damage(|span| report.entry(&serde_json::to_string(&span)?)))?;
    report.list("worth_another_pass", |report| {
        ledger
            .read_wanted(|run| report.entry(&format!(r#"{{"first":{},"last":{}}}"#, run.start, run.end - 1)))
    })?;
    report.list("segments", |report| {
        ledger.read_segments(|segment| report.entry(&serde_json::to_string(&segment)?))
    })?;
    report.list("recordings", |report| ledger.read_recordings(|recording| report.entry(recording)))?;
    report.list("bursts", |report| ledger.read_bursts(|burst| report.entry(burst)))?;
    report.list("tracks", |report| ledger.read_tracks(|track| report.entry(track)))?;
    report.field("graph", &provenance.graph)?;
    report.text += "\n}\n";
    report.flush()
}
