//! Joining the outputs of several runs, by their reports.

mod overlap;
mod parts;

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use sha2::{Digest, Sha256};
use tapeflow_blocks::output::{DamageState, Files, Output, Totals, hex};

use crate::registry::Content;
use crate::report::{StoredReport, Writer};

/// The merged output, and its figures.
struct Merged {
    output: Output,
    digest: Sha256,
    totals: Totals,
    /// The span that the next may yet lengthen.
    last_damage: Option<(u64, u64, DamageState)>,
}

impl Merged {
    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.digest.update(bytes);
        self.totals.bytes += bytes.len() as u64;
        self.output.write(bytes)
    }

    /// Lists a damaged span. `None` ends the list.
    fn list_damage(&mut self, next: Option<(u64, u64, DamageState)>, report: &mut Writer) -> Result<()> {
        self.totals.damaged_bytes += next.map_or(0, |(_, length, _)| length);
        match (&mut self.last_damage, next) {
            (Some(last), Some((offset, length, state))) if last.2 == state && last.0 + last.1 == offset => {
                last.1 += length
            }
            (last, next) => {
                if let Some((offset, length, state)) = std::mem::replace(last, next) {
                    self.totals.damaged_spans += 1;
                    report.entry(
                        &serde_json::json!({ "offset": offset, "length": length, "state": state })
                            .to_string(),
                    )?;
                }
            }
        }
        Ok(())
    }
}

/// Lists runs of addresses, and joins those that meet.
#[derive(Default)]
struct Wanted(Option<[u64; 2]>);

impl Wanted {
    /// `None` ends the list.
    fn add(&mut self, next: Option<[u64; 2]>, report: &mut Writer) -> Result<()> {
        match (&mut self.0, next) {
            (Some([_, end]), Some([first, last])) if end.checked_add(1) == Some(first) => *end = last,
            (run, next) => std::mem::replace(run, next).iter().try_for_each(|[first, last]| {
                report.entry(&format!(r#"{{"first":{first},"last":{last}}}"#))
            })?,
        }
        Ok(())
    }
}

fn join(runs: &mut [StoredReport], files: &Files, output: &Path, report: Option<&Path>) -> Result<Totals> {
    for run in runs.iter() {
        ensure!(
            run.content == Some(Content::Bytes) || run.has_records(),
            "{}: only the runs of a format of tracks or records can be merged",
            run.name()
        );
        ensure!(
            run.format == runs[0].format,
            "{} is foreign: its format is not that of {}",
            run.name(),
            runs[0].name()
        );
        [Ok(run.path.clone()), run.output()]
            .iter()
            .flatten()
            .chain(&run.captures.iter().map(PathBuf::from).collect::<Vec<_>>())
            .for_each(|path| files.protect(path));
    }
    let are_parts = parts::sort(runs)?;
    let mut merged = Merged {
        output: files.create(output)?,
        digest: Sha256::new(),
        totals: Totals::default(),
        last_damage: None,
    };
    let mut writer =
        Writer::new(report.map_or_else(|| Files::for_trial().create(output), |path| files.create(path))?)?;
    let all = |list: fn(&StoredReport) -> &Vec<String>| {
        runs.iter().flat_map(list).collect::<indexmap::IndexSet<_>>()
    };
    writer.field("format", &runs[0].format)?;
    writer.field("captures", all(|run| &run.captures))?;
    writer.field("sample_rate_hz", runs[0].sample_rate_hz)?;
    writer.field("operator_notes", all(|run| &run.operator_notes))?;
    writer.field(
        "identity",
        runs[0].identity.as_ref().filter(|_| runs.iter().all(|run| run.identity == runs[0].identity)),
    )?;
    writer.field("merged_from", runs.iter().map(|run| run.name().to_string()).collect::<Vec<_>>())?;
    writer.field("output", output.to_string_lossy())?;
    writer.field("content", runs[0].content)?;
    writer.field("notes", all(|run| &run.notes))?;
    writer.field("gaps", &runs[0].gaps)?;
    writer.field(
        "pilot",
        runs.iter().max_by_key(|run| (!run.pilot.is_null(), run.bytes)).map(|run| &run.pilot),
    )?;
    merged.totals.unit = if runs[0].has_records() { "record" } else { "track" };
    let mean = |figure: fn(&Totals) -> Option<f64>| {
        let weighted = runs.iter().filter_map(|run| Some((figure(&run.summary)?, run.summary.tracks as f64)));
        let (sum, count) =
            weighted.fold((0.0, 0.0), |(sum, count), (value, weight)| (sum + value * weight, count + weight));
        (count > 0.0).then(|| sum / count)
    };
    merged.totals.snr_db = mean(|totals| totals.snr_db);
    merged.totals.samples_per_bit = mean(|totals| totals.samples_per_bit);
    if are_parts {
        parts::join(runs, &mut merged, &mut writer)?
    } else {
        overlap::join(runs, &mut merged, &mut writer)?
    }
    ensure!(merged.totals.bytes > 0, "no recording found: none of the runs has any");
    writer.field("bytes", merged.totals.bytes)?;
    writer.field("sha256", hex(&merged.digest.finalize()))?;
    writer.field("summary", &merged.totals)?;
    writer.field("graph", &runs[0].graph)?;
    writer.finish().and_then(|()| files.commit()).map(|()| merged.totals)
}

/// Joins the outputs that `reports` name, in any order, and gives the figures of the result.
///
/// All the parts of a capture give the output of one run. Runs that overlap fill one another's damage.
pub fn merge(reports: &[PathBuf], output: &Path, report: Option<&Path>, force: bool) -> Result<Totals> {
    ensure!(!reports.is_empty(), "there is no report to merge");
    let mut runs = reports.iter().map(|path| StoredReport::open(path)).collect::<Result<Vec<_>>>()?;
    let files = Files::new(force);
    join(&mut runs, &files, output, report).inspect_err(|_| drop(files.abandon(false)))
}
