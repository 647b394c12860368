//! Checking the files of a run against its report.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tapeflow_blocks::capture::{Container, check_sigmf_digest};
use tapeflow_blocks::output::Totals;

use super::{Digested, StoredReport};

/// Files that are just what their report describes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Verdict {
    /// Each file that was checked, with its length. The data comes first.
    pub files: Vec<(PathBuf, u64)>,
    /// Each SigMF capture that was checked against its own digest, with its length.
    pub captures: Vec<(PathBuf, u64)>,
    /// What the run found, with its losses.
    pub totals: Totals,
    /// What the operator put in the report.
    pub operator_notes: Vec<String>,
}

/// Checks a file that may be any of those in the report, under any name.
fn check_one(report: &StoredReport, path: &Path) -> Result<(PathBuf, u64)> {
    let found = Digested::of(path, |_| Ok(()))?;
    let companions = report.companions.iter().map(|companion| companion.content.clone());
    let mut listed: Vec<Digested> =
        report.has_data().then(|| report.digested()).into_iter().chain(companions).collect();
    listed.sort_by_key(|own| {
        (!own.sha256.eq_ignore_ascii_case(&found.sha256), own.bytes.abs_diff(found.bytes))
    });
    listed[0].expect(&found, path, &report.path).map(|()| (path.into(), found.bytes))
}

fn check_all(report: &StoredReport) -> Result<Vec<(PathBuf, u64)>> {
    let data = report.has_data().then(|| report.output()).transpose()?;
    let mut files = Vec::from_iter(data.clone().map(|path| (path, report.digested())));
    for companion in &report.companions {
        files.push((companion.find(&report.path, data.as_deref())?, companion.content.clone()));
    }
    let check = |(path, content): (PathBuf, Digested)| {
        content.expect(&Digested::of(&path, |_| Ok(()))?, &path, &report.path).map(|()| (path, content.bytes))
    };
    files.into_iter().map(check).collect()
}

/// Checks those of its captures that are still at hand and have a digest.
fn check_captures(report: &StoredReport) -> Result<Vec<(PathBuf, u64)>> {
    let find = |name: &String| {
        [report.path.with_file_name(name), name.into()].into_iter().find(|path| path.is_file())
    };
    report.captures.iter().filter_map(find).filter_map(|path| check_sigmf_digest(&path).transpose()).collect()
}

fn verify_capture(path: &Path) -> Result<Verdict> {
    let checked = check_sigmf_digest(path)?;
    let checked = checked.with_context(|| {
        format!(
            "{}: this is no report, and no SigMF capture that has both its samples and a core:sha512",
            path.display()
        )
    })?;
    Ok(Verdict {
        files: Vec::new(),
        captures: vec![checked],
        totals: Totals::default(),
        operator_notes: Vec::new(),
    })
}

/// Fails unless each file of a run has the length and the SHA-256 that its report gives. With `only`, it checks just that
/// one, which may have another name by now.
///
/// A SigMF capture, of the run or in place of the report, must have the SHA-512 that its metadata gives.
pub fn verify(report: &Path, only: Option<&Path>) -> Result<Verdict> {
    if matches!(Container::of(report), Some(Container::SigmfPair | Container::SigmfArchive)) {
        return verify_capture(report);
    }
    let report = StoredReport::open(report)?;
    let mut totals = report.summary.clone();
    totals.bytes = report.bytes;
    totals.damaged_bytes = 0;
    report.read_damage(|span| {
        totals.damaged_bytes += span.length;
        Ok(())
    })?;
    let files = only.map_or_else(|| check_all(&report), |path| Ok(vec![check_one(&report, path)?]))?;
    let captures = if only.is_some() { Vec::new() } else { check_captures(&report)? };
    Ok(Verdict { files, captures, totals, operator_notes: report.operator_notes })
}
