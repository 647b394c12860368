//! Checking an output against its report.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use tapeflow_blocks::output::{Damage, Totals};

use super::StoredReport;

/// An output that is just what its report describes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Verdict {
    /// The file.
    pub output: PathBuf,
    /// What the run found, with its losses.
    pub totals: Totals,
    /// What the operator put in the report.
    pub operator_notes: Vec<String>,
}

/// Fails unless an output has the length and the SHA-256 that a report gives. Without `output`, it is the file that the report names.
pub fn verify(report: &Path, output: Option<&Path>) -> Result<Verdict> {
    let report = StoredReport::open(report)?;
    let (output, mut totals) =
        (output.map_or_else(|| report.output(), |path| Ok(path.to_owned()))?, report.summary.clone());
    (totals.bytes, totals.damaged_spans, totals.damaged_bytes) = (report.bytes, 0, 0);
    report.read("damaged", |span: Damage| {
        ensure!(
            span.offset.checked_add(span.length).is_some_and(|end| end <= report.bytes),
            "{}: a damaged span lies beyond the output",
            report.name()
        );
        (totals.damaged_spans, totals.damaged_bytes) =
            (totals.damaged_spans + 1, totals.damaged_bytes.saturating_add(span.length));
        Ok(())
    })?;
    ensure!(
        totals.damaged_spans == report.summary.damaged_spans,
        "{}: its summary and its list of damage differ",
        report.name()
    );
    report.check(&output, |_| Ok(()))?;
    Ok(Verdict { output, totals, operator_notes: report.operator_notes })
}
