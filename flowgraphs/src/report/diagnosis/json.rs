//! An analysis as JSON. It has none of the fields that vouch for an output.

use anyhow::Result;
use serde_json::json;
use tapeflow_blocks::output::Output;

use super::Diagnosis;
use crate::report::writer::Writer;

pub(super) fn write(output: Output, diagnosis: &Diagnosis) -> Result<()> {
    let analysis = &diagnosis.analysis;
    let cells = diagnosis.cells();
    let period = cells.and_then(|cells| cells.period.as_ref());
    let mut report = Writer::new(output)?;
    report.field("kind", if diagnosis.failure.is_some() { "failure" } else { "analysis" })?;
    report.field("samples_per_cell", cells.map(|cells| cells.clock.samples_per_cell))?;
    report.field("frame_cells", period.map(|period| period.cells))?;
    if let Some(failure) = &diagnosis.failure {
        report.field("error", &failure.error)?;
        report.field("played_as", &failure.format)?;
        let stages = failure.stages.iter().map(|(block, count)| json!({ "block": block, "gave": count }));
        report.field("stages", stages.collect::<Vec<_>>())?;
    }
    report.field("format", diagnosis.format.map(|format| format.name))?;
    let nearest = diagnosis.nearest.as_ref();
    report.field(
        "nearest",
        nearest.map(|it| json!({ "format": it.format.name, "differences": it.differences })),
    )?;
    report.field("causes", diagnosis.causes())?;
    report.field("capture", &diagnosis.capture)?;
    report.field("channel", diagnosis.channel.unwrap_or(0))?;
    report.field("sample_rate_hz", analysis.excerpt.rate)?;
    report.field(
        "excerpt",
        json!({ "sample": analysis.excerpt.first_sample, "samples": analysis.excerpt.samples.len() }),
    )?;
    let levels = &analysis.levels;
    report
        .field("levels", json!({ "rms": levels.rms, "offset": levels.offset, "clipped": levels.clipped }))?;
    report.field("notes", &diagnosis.warnings)?;
    report.field("interference", &analysis.interference)?;
    report.field("bursts", analysis.bursts)?;
    report.field("line_samples", analysis.line_samples)?;
    report.field("candidate_clocks", &analysis.candidates)?;
    report.field("clock", cells.map(|cells| cells.clock))?;
    report.field("band", cells.map(|cells| cells.band))?;
    report.field("runs", cells.and_then(|cells| cells.runs.as_ref()))?;
    let code = cells.and_then(|cells| cells.code);
    report
        .field("code", code.map(|(code, certainty)| json!({ "name": code.name, "certainty": certainty })))?;
    report.field("words", cells.and_then(|cells| cells.word_length))?;
    report.field("scrambler", cells.and_then(|cells| cells.scrambler.as_ref()))?;
    report.field("period", period)?;
    report.list("frames", |report| {
        let mut framings = cells.into_iter().flat_map(|cells| &cells.framings);
        framings.try_for_each(|framing| report.entry(&serde_json::to_string(framing)?))
    })?;
    report.finish()
}
