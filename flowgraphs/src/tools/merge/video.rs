//! Joining the parts of a video. Their fields go through the last blocks of the graph again, now with their true numbers.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use tapeflow_blocks::capture::CaptureSink;
use tapeflow_blocks::output::{Files, Ledger};
use tapeflow_blocks::runtime::{Serial, Sink};
use tapeflow_blocks::video::{FieldSound, PART_EXTENSION, PartJoiner, SOUND_RATE, VideoFile};

use crate::registry::{Params, resolve_params};
use crate::report::StoredReport;
use crate::{Graph, Mistake, Registry, Role};

/// The block that gave a part's sound, and a file like the one that it went to, named after `output`.
fn sound(
    part: &StoredReport,
    output: &Path,
    files: &Files,
    ledger: &Ledger,
) -> Result<(Option<FieldSound>, Option<CaptureSink>)> {
    let registry = Registry::standard();
    let graph = Graph::parse(&part.name().to_string(), &part.graph)?;
    let params_of = |name: &String| {
        let block = &graph.blocks[name];
        resolve_params(name, block, registry.get(&block.kind)?, true)
    };
    let sink = graph.in_role(&registry, Role::CAPTURE_SINK).pop();
    let giver = sink.as_ref().and_then(|sink| graph.feeder(sink));
    let Some(giver) = giver.or(graph.in_role(&registry, Role::SOUND).pop()) else { return Ok((None, None)) };
    let sound = Params(&params_of(&giver)?).field_sound(ledger)?;
    let Some(sink) = sink else { return Ok((Some(sound), None)) };
    if output.extension().is_none() || (output.exists() && !output.is_file()) {
        let mistake = Mistake::new("the parts have sound, which goes to a file beside the picture");
        return Err(mistake.help("merge them to a .tbc or a .y4m file").into());
    }
    let table = params_of(&sink)?;
    let params = Params(&table);
    let sink = CaptureSink::create(
        &output.with_extension(params.get::<PathBuf>("path")?.extension().unwrap_or_default()),
        params.optional::<String>("sample_type")?.map(|name| name.parse()).transpose()?,
        Some(SOUND_RATE),
        params.get("channels")?,
        &params.get::<String>("description")?,
        files,
    )?;
    Ok((Some(sound), Some(sink)))
}

/// `open_report` is called once the picture is open, which then gets its name last.
pub(super) fn join<R>(
    parts: &[StoredReport],
    output: &Path,
    files: &Files,
    ledger: &Ledger,
    open_report: impl FnOnce() -> Result<R>,
) -> Result<R> {
    if VideoFile::of(output).is_none_or(|kind| kind == VideoFile::Png) {
        let output = output.display();
        bail!(Mistake::new(format!("{output}: the parts of a video are merged to a .tbc or .y4m")));
    }
    let mut inputs = Vec::new();
    for part in parts.iter().filter(|part| part.bytes > 0) {
        let data = part.output()?;
        part.check(&data, |_| Ok(()))?;
        let fields = part.checked_companion(PART_EXTENSION)?;
        files.protect(&fields);
        inputs.push((fields, data));
    }
    let (first, _) = inputs.first().context("no recording found: none of the runs has any")?;
    let mut picture = PartJoiner::sink(first, output, files, ledger, parts[0].sample_rate_hz)?;
    let (mut sound, mut sound_file) = sound(&parts[0], output, files, ledger)?;
    if parts.iter().any(|part| part.summary.has_channel_losses) {
        ledger.change_totals(|totals| totals.has_channel_losses = true);
    }
    let report = open_report()?;
    let mut joiner = PartJoiner::default();
    let mut samples = Vec::new();
    for (fields, data) in &inputs {
        joiner.read(fields, data, |field| {
            samples.clear();
            sound.iter_mut().try_for_each(|sound| sound.feed(field, &mut samples))?;
            sound_file.iter_mut().try_for_each(|file| file.feed(&samples))?;
            picture.feed(field)
        })?;
    }
    sound.iter_mut().try_for_each(|sound| sound.finish(&mut samples))?;
    sound_file.iter_mut().try_for_each(Sink::finish)?;
    picture.finish().map(|()| report)
}
