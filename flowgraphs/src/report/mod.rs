//! The JSON report. Its lists are streamed, one entry a line, since they grow with the tape.
//!
//! May use: `graph`, `registry`.

mod companions;
mod conformance;
mod diagnosis;
mod digest;
mod files;
pub(crate) mod html;
mod marked;
pub(crate) mod pen;
pub(crate) mod plot;
mod stored;
mod verify;
mod writer;

use std::io::Read;
use std::path::Path;

use anyhow::Result;
pub(crate) use companions::Companion;
pub use diagnosis::{Diagnosis, Fact, Nearest, advice, with_prefix};
pub(crate) use diagnosis::{Failure, Signatures};
use digest::Digested;
pub(crate) use marked::MarkedWords;
use serde::{Deserialize, Serialize};
use serde_json::json;
pub(crate) use stored::StoredReport;
use tapeflow_blocks::output::{Ledger, Output, Seams, Totals};
pub use verify::{Verdict, verify};
use writer::Writer;

use crate::registry::{Content, Limit};

/// The version of the report's format.
const SCHEMA: u32 = 1;

/// The units either side of a loss that another pass should cover too, to prove that it is of the same tape.
const OVERLAP: u64 = 2;

/// What was run, and on what.
#[derive(Default)]
pub(crate) struct Provenance {
    pub(crate) format: Option<String>,
    pub(crate) captures: Vec<String>,
    pub(crate) sample_rate: Option<f64>,
    pub(crate) graph: String,
    pub(crate) output: Option<String>,
    pub(crate) content: Option<Content>,
    /// Those of the format's standard.
    pub(crate) limits: &'static [Limit],
    /// Further captures can be played together with this one.
    pub(crate) takes_passes: bool,
    /// A block of the graph has more effort to give.
    pub(crate) can_try_harder: bool,
    pub(crate) remarks: Vec<String>,
    pub(crate) identity: Option<Identity>,
    pub(crate) part: Option<[u64; 2]>,
    /// The reports of the runs that it was joined from.
    pub(crate) merged_from: Vec<String>,
}

impl Provenance {
    pub(crate) fn max_effort_may_get_more(&self, totals: &Totals) -> bool {
        self.can_try_harder && totals.verified_tracks < totals.tracks
    }
}

/// Digests of what was played, and of how.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Identity {
    pub(crate) capture: String,
    pub(crate) settings: String,
}

impl Identity {
    /// Whether a file is the report or the page of such a run. Both have the digests within their first MiB.
    pub(crate) fn is_named_in(&self, path: &Path) -> bool {
        start_of(path).is_some_and(|text| text.contains(&self.capture) && text.contains(&self.settings))
    }
}

/// The first MiB of a plain file.
fn start_of(path: &Path) -> Option<String> {
    let mut start = Vec::new();
    path.is_file().then(|| std::fs::File::open(path).ok())??.take(1 << 20).read_to_end(&mut start).ok()?;
    Some(String::from_utf8_lossy(&start).into_owned())
}

/// Whether a file is a report or a page that vouches for an output.
pub(crate) fn is_of_finished_run(path: &Path) -> bool {
    start_of(path).is_some_and(|text| text.contains("\"sha256\":") || text.contains(html::DIGEST_OF_OUTPUT))
}

/// Whether a file is the report or the page of a run that failed.
pub(crate) fn is_of_failed_run(path: &Path) -> bool {
    let is_page = |text: &str| text.starts_with("<!DOCTYPE") && text.contains(html::diagnosis::RUN_FAILED);
    let is_report = |text: &str| text.starts_with('{') && text.contains("\n  \"kind\": \"failure\",");
    start_of(path).is_some_and(|text| is_page(&text) || is_report(&text))
}

/// A share of a capture.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Part {
    pub(crate) index: u64,
    pub(crate) count: u64,
    #[serde(flatten)]
    pub(crate) seams: Seams,
    /// It has a fault that holds on into the later parts, which cannot see it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) binds_later_parts: bool,
}

pub(crate) fn write(
    output: Output,
    provenance: &Provenance,
    ledger: &Ledger,
    companions: &[Companion],
) -> Result<()> {
    let mut report = Writer::new(output)?;
    let totals = ledger.totals();
    report.field("format", &provenance.format)?;
    report.field("captures", &provenance.captures)?;
    report.field("sample_rate_hz", provenance.sample_rate)?;
    report.field("operator_notes", &provenance.remarks)?;
    report.field("identity", &provenance.identity)?;
    if let Some([index, count]) = provenance.part {
        report.field(
            "part",
            Part { index, count, seams: ledger.seams(), binds_later_parts: ledger.binds_later_parts() },
        )?;
    }
    if !provenance.merged_from.is_empty() {
        report.field("merged_from", &provenance.merged_from)?;
    }
    report.field("output", &provenance.output)?;
    report.field("content", provenance.content)?;
    report.field("bytes", totals.bytes)?;
    report.field("sha256", ledger.sha256())?;
    report.list("companions", |report| {
        companions.iter().try_for_each(|companion| report.entry(&serde_json::to_string(companion)?))
    })?;
    report.field("summary", &totals)?;
    if provenance.max_effort_may_get_more(&totals) {
        report.field("max_effort_may_get_more", true)?;
    }
    report.field("notes", ledger.notes())?;
    report.list("conventions", |report| {
        ledger.conventions().iter().try_for_each(|point| report.entry(&serde_json::to_string(point)?))
    })?;
    report.list("conformance", |report| {
        conformance::checks(provenance, ledger)?
            .iter()
            .try_for_each(|check| report.entry(&serde_json::to_string(check)?))
    })?;
    report.field("gaps", ledger.gaps())?;
    report.list("unread", |report| {
        ledger.unread().iter().try_for_each(|unread| report.entry(&serde_json::to_string(unread)?))
    })?;
    report.field("pilot", totals.pilot)?;
    report
        .list("damaged", |report| ledger.read_damage(|span| report.entry(&serde_json::to_string(&span)?)))?;
    report.list("worth_another_pass", |report| {
        ledger.read_wanted(|run| {
            let play_from = run.start.saturating_sub(OVERLAP);
            let play_to = (run.end - 1).saturating_add(OVERLAP);
            let entry = json!({ "first": run.start, "last": run.end - 1, "play_from": play_from, "play_to": play_to });
            report.entry(&entry.to_string())
        })
    })?;
    report.list("segments", |report| {
        ledger.read_segments(|segment| report.entry(&serde_json::to_string(&segment)?))
    })?;
    report.list("recordings", |report| ledger.read_recordings(|recording| report.entry(recording)))?;
    report.list("bursts", |report| ledger.read_bursts(|burst| report.entry(burst)))?;
    let mut has_files = false;
    report.list("tracks", |report| {
        ledger.read_tracks(|track| {
            has_files |= files::tells_of_filemarks(track);
            report.entry(track)
        })
    })?;
    report.list("files", |report| if has_files { files::write(report, ledger) } else { Ok(()) })?;
    report.field("graph", &provenance.graph)?;
    report.finish()
}
