//! What a capture really holds, to count a detector's errors against.

use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;
use tapeflow_blocks::channel::NoRecording;
use tapeflow_blocks::detect::Truth;
use tapeflow_blocks::output::Ledger;

use super::runs::Taps;
use super::{Comparison, Contender, Setting, Subject};
use crate::{Mistake, Role};

/// The cells at each end of a frame that its checks may not cover, as in its sync.
const UNCHECKED_ENDS: usize = 64;

pub(super) struct Known {
    pub(super) truth: Truth,
    /// What a reader of the rates must know.
    pub(super) caveat: Option<String>,
}

fn tracks_of(ledger: &Ledger) -> Result<Vec<Value>> {
    let mut tracks = Vec::new();
    ledger.read_tracks(|track| Ok(serde_json::from_str(track).map(|track| tracks.push(track))?))?;
    Ok(tracks)
}

/// The cells of a tap that the tracks with no wrong byte take up.
fn flawless_cells(tracks: &[Value], tap: &[u8]) -> Result<Vec<Range<usize>>> {
    let metadata: Value = serde_json::from_slice(tap)?;
    let place =
        |note: &Value| note["tapeflow:capture_sample"].as_f64().zip(note["core:sample_start"].as_f64());
    let places: Vec<(f64, f64)> =
        metadata["annotations"].as_array().into_iter().flatten().filter_map(place).collect();
    let cell_at = |sample: f64| {
        let first = places.partition_point(|place| place.0 <= sample).checked_sub(1)?;
        let [from, to] = [places.get(first)?, places.get(first + 1)?];
        Some((from.1 + (to.1 - from.1) * (sample - from.0) / (to.0 - from.0)) as usize)
    };
    let cells = |track: &Value| {
        let is_flawless = track["verified"] == true
            && ["inner_corrected", "outer_corrected", "rows_lost"].iter().all(|&count| track[count] == 0);
        let start = track["sample"].as_f64().filter(|_| is_flawless)?;
        let end = start + track["samples"].as_f64()?;
        Some(cell_at(start)? + UNCHECKED_ENDS..cell_at(end)?.saturating_sub(UNCHECKED_ENDS))
    };
    Ok(tracks.iter().filter_map(cells).collect())
}

impl Comparison<'_> {
    /// It is `None` unless the subject is a capture.
    pub(super) fn truth_of_capture(&self) -> Result<Option<Known>> {
        let Some(path) = self.subject.capture() else { return Ok(None) };
        ensure!(
            path != Path::new("-"),
            Mistake::new("a comparison reads the capture many times, so it must be a file")
        );
        match self.subject {
            Subject::CaptureAlone(_) => self.truth_of_frames(path).map(Some),
            _ => Ok(Some(Known { truth: self.truth_recorded_again(path)?, caveat: None })),
        }
    }

    /// A strong detector, and those of the settings that are not for another one or for another target.
    fn reference(&self) -> Result<(Contender, Vec<Setting>)> {
        let name = String::from("npml");
        let graph = self.play.clone();
        let contender =
            Contender { detector: Some(name.clone()), name, graph, params: Vec::new(), is_usual: false };
        let detectors = self.player(&contender, &[])?.in_role(Role::DETECTOR);
        let is_own = |[block, param, _]: &&Setting| !detectors.contains(block) && param != "target";
        Ok((contender, self.settings.iter().filter(is_own).cloned().collect()))
    }

    /// Plays the capture as well as can be, and records what was verified again.
    fn truth_recorded_again(&self, path: &Path) -> Result<Truth> {
        let (reference, settings) = self.reference()?;
        let job = self.player(&reference, &settings)?.effort("max")?;
        // A record keeps the length that stands before and after it.
        let framing = if job.first_in_role(Role::RECORD_OUTPUT).is_some() { size_of::<u32>() } else { 0 };
        let detectors = job.in_role(Role::DETECTOR);
        let channels: Vec<String> = detectors.iter().filter_map(|name| job.graph.feeder(name)).collect();
        let cells = Taps::default();
        let mut played = self.play(cells.on(job, &channels)?, path, true)?;
        ensure!(
            played.ledger.totals().damaged_bytes < played.data.len() as u64,
            "nothing in the capture could be verified, so there is no truth to compare with"
        );
        played.ledger.read_damage(|span| {
            let span = &mut played.data[span.offset as usize..][..span.length as usize];
            let inside = framing.min(span.len())..span.len().saturating_sub(framing);
            span.get_mut(inside).into_iter().for_each(|bytes| bytes.fill(0));
            Ok(())
        })?;
        let tracks = tracks_of(&played.ledger)?;
        let first = |field: &str| {
            tracks.first().and_then(|track| track[field].as_u64()).map(|value| value.to_string())
        };
        let auxiliary: Option<String> = tracks.iter().map(|track| track["auxiliary"].as_str()).collect();
        let labels =
            [("address", first("address")), ("time_ms", first("time_code_ms")), ("auxiliary", auxiliary)];
        let labels: Vec<_> = labels
            .into_iter()
            .filter_map(|(param, value)| Some(["*".into(), param.into(), value?]))
            .collect();
        let mut truth = Truth::new(self.record(played.data, &labels, 0)?.magnetization);
        let cells: Vec<f32> =
            cells.values().as_chunks().0.iter().map(|&cell| f32::from_le_bytes(cell)).collect();
        truth.check_against(&cells, played.decisions.bits());
        Ok(truth)
    }

    /// Takes each frame from a detector that read it with no error. All have a say, so that none is right by definition.
    fn truth_of_frames(&self, path: &Path) -> Result<Known> {
        let (reference, own_settings) = self.reference()?;
        ensure!(
            self.player(&reference, &[])?.in_role(Role::DETECTOR).len() == 1,
            Mistake::new(
                "a graph with several detectors can be compared on a capture only with --record-graph"
            )
        );
        let others = self.contenders.iter().map(|contender| (contender, &self.settings));
        let mut readings = Vec::new();
        let mut frames = 0;
        let mut failure = None;
        for (contender, settings) in [(&reference, &own_settings)].into_iter().chain(others) {
            let played = match self.play(self.player(contender, settings)?.effort("fast")?, path, true) {
                Err(error) if error.root_cause().is::<NoRecording>() => {
                    failure.get_or_insert(error);
                    continue;
                }
                played => played?,
            };
            let tracks = tracks_of(&played.ledger)?;
            frames = frames.max(tracks.len());
            readings.push((played.decisions.bits(), flawless_cells(&tracks, &played.decisions.metadata())?));
        }
        if let Some(error) = failure.filter(|_| readings.is_empty()) {
            bail!(error);
        }
        let flawless = readings.iter().map(|(_, cells)| cells.len()).max().unwrap_or(0);
        let truth = Truth::of_readings(readings).context(
            "no frame of the capture is verified without a correction, so there is no truth to compare with. \
             Give --record-graph, if its data can be corrected and recorded again",
        )?;
        let caveat = (flawless < frames).then(|| {
            format!(
                "errors are counted only in frames that some detector read without any, and the best one so read \
                 {flawless} of {frames}. The others are noisier, so the whole capture's rates are higher. \
                 --record-graph gives a truth that has less of this bias"
            )
        });
        Ok(Known { truth, caveat })
    }
}
