//! Joining the outputs of several runs, by their reports.

mod overlap;
mod parts;
mod video;

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use indexmap::IndexSet;
use tapeflow_blocks::output::{Basis, Files, Ledger, Output, Totals};
use tapeflow_blocks::records::Image;
use tapeflow_blocks::video::FieldSound;

use crate::registry::Content;
use crate::report::{self, Companion, Provenance, StoredReport};

/// The merged output, and its account.
struct Joined {
    output: Output,
    ledger: Ledger,
}

impl Joined {
    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.ledger.add_bytes(bytes);
        self.output.write(bytes)
    }
}

/// One list of each run, without repeats.
fn all_of(runs: &[StoredReport], list: fn(&StoredReport) -> &Vec<String>) -> Vec<String> {
    runs.iter().flat_map(list).cloned().collect::<IndexSet<_>>().into_iter().collect()
}

/// A ledger with what the runs say of the tape as a whole.
fn ledger_of(runs: &[StoredReport]) -> Ledger {
    let mean = |figure: fn(&Totals) -> Option<f64>| {
        let weighted = runs.iter().filter_map(|run| Some((figure(&run.summary)?, run.summary.tracks as f64)));
        let count: f64 = weighted.clone().map(|(_, weight)| weight).sum();
        (count > 0.0).then(|| weighted.map(|(value, weight)| value * weight).sum::<f64>() / count)
    };
    let ledger = Ledger::with_tracks();
    // A part may be silent where the whole is not, and another run may close a break.
    let notes = all_of(runs, |run| &run.notes);
    notes
        .iter()
        .filter(|note| !FieldSound::sums_up(note) && *note != Ledger::SEVERAL_SEGMENTS)
        .for_each(|note| ledger.note(note));
    // What one run has had to guess stays a guess, since its share of the output rests on that.
    let mut conventions: Vec<_> = runs.iter().flat_map(|run| &run.conventions).collect();
    conventions.sort_by_key(|point| point.basis == Basis::Guessed);
    conventions.iter().for_each(|point| ledger.add_convention(&point.name, &point.reading, point.basis));
    // A run knows a compressed capture's gaps only as far as it has read.
    let of_one_capture = runs.iter().filter(|run| run.captures == runs[0].captures);
    ledger.set_gaps(
        of_one_capture.map(|run| &run.gaps).max_by_key(|gaps| gaps.len()).cloned().unwrap_or_default(),
    );
    ledger.change_totals(|totals| {
        totals.unit = if runs[0].has_records() { "record" } else { "track" };
        totals.snr_db = mean(|totals| totals.snr_db);
        totals.samples_per_bit = mean(|totals| totals.samples_per_bit);
        let longest = runs.iter().filter(|run| run.pilot.is_some()).max_by_key(|run| run.bytes);
        totals.pilot = longest.and_then(|run| run.pilot);
    });
    ledger
}

fn provenance_of(runs: &[StoredReport], output: &Path) -> Provenance {
    let first = &runs[0];
    let may_get_more = |run: &StoredReport| run.max_effort_may_get_more;
    let was_at_max =
        |run: &StoredReport| run.summary.verified_tracks < run.summary.tracks && !may_get_more(run);
    Provenance {
        format: first.format.clone(),
        captures: all_of(runs, |run| &run.captures),
        sample_rate: first.sample_rate_hz,
        graph: first.graph.clone(),
        output: Some(output.to_string_lossy().into()),
        content: first.content,
        limits: first
            .format
            .as_deref()
            .and_then(|name| crate::Format::named(name).ok())
            .map_or(&[], |format| format.limits),
        remarks: all_of(runs, |run| &run.operator_notes),
        identity: first.identity.clone().filter(|_| runs.iter().all(|run| run.identity == first.identity)),
        can_try_harder: runs.iter().any(may_get_more) && !runs.iter().any(was_at_max),
        merged_from: runs.iter().map(|run| run.name().to_string()).collect(),
        ..Provenance::default()
    }
}

fn join(runs: &mut [StoredReport], files: &Files, output: &Path, report: Option<&Path>) -> Result<Ledger> {
    for run in runs.iter() {
        ensure!(
            run.content.is_some(),
            "{}: only the runs of a format of tracks, records or fields can be merged",
            run.name()
        );
        ensure!(
            run.format == runs[0].format && run.content == runs[0].content,
            "{} is foreign: its format is not that of {}",
            run.name(),
            runs[0].name()
        );
        let is_aws = |path: &Path| run.has_records() && Image::of(path) == Some(Image::Aws);
        ensure!(!is_aws(output), "merge writes SIMH images. Name it .tap, and `tapeflow convert` that");
        ensure!(
            !run.output().is_ok_and(|path| is_aws(&path)),
            "{}: its output is an AWS image, and only SIMH images can be merged. Play it to a .tap",
            run.name()
        );
        files.protect(&run.path);
        run.output().iter().for_each(|path| files.protect(path));
        run.captures.iter().for_each(|path| files.protect(path.as_ref()));
    }
    let are_parts = parts::sort(runs)?;
    let ledger = ledger_of(runs);
    let open_report = || report.map(|path| files.create(path)).transpose();
    let report_file = if runs[0].content == Some(Content::Fields) {
        ensure!(
            are_parts,
            "video is merged only from the parts of one capture. A field has no address and no check, so other runs cannot be lined up"
        );
        runs.iter().flat_map(|run| &run.unread).for_each(|unread| ledger.add_unread(unread.clone()));
        video::join(runs, output, files, &ledger, open_report)?
    } else {
        let mut joined = Joined { output: files.create(output)?, ledger: ledger.clone() };
        let report_file = open_report()?;
        if are_parts {
            parts::join(runs, &mut joined)?
        } else {
            overlap::join(runs, &mut joined)?
        }
        report_file
    };
    ensure!(ledger.totals().bytes > 0, "no recording found: none of the runs has any");
    if let Some((file, path)) = report_file.zip(report) {
        let companions = Companion::all_of(files, Some(output), &[path.into()])?;
        report::write(file, &provenance_of(runs, output), &ledger, &companions)?;
    }
    files.commit().map(|()| ledger)
}

/// Joins the outputs that `reports` name, in any order, and gives the figures of the result.
///
/// All the parts of a capture give the output of one run. Runs that overlap fill one another's damage.
pub fn merge(reports: &[PathBuf], output: &Path, report: Option<&Path>, force: bool) -> Result<Totals> {
    merge_with_account(reports, output, report, force).map(|ledger| ledger.totals())
}

/// The same as [`merge`], but it gives the whole account of the result, with its notes.
pub fn merge_with_account(
    reports: &[PathBuf],
    output: &Path,
    report: Option<&Path>,
    force: bool,
) -> Result<Ledger> {
    ensure!(!reports.is_empty(), "there is no report to merge");
    let mut runs = reports.iter().map(|path| StoredReport::open(path)).collect::<Result<Vec<_>>>()?;
    let files = Files::new(force);
    join(&mut runs, &files, output, report).inspect_err(|_| drop(files.abandon(false)))
}
