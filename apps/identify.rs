//! Finding what each channel of a capture holds, for `play` and `probe`.

use anyhow::Result;
use indicatif::HumanCount;
use tapeflow_flowgraphs::{Diagnosis, Finding, Probe, Registry};

use crate::terminal::say;

/// More channels than this are tried only when one is named.
const MOST_CHANNELS: usize = 16;

/// If so many hold nothing, the others are tried only at their start until one holds something.
const THOROUGH_CHANNELS: usize = 2;

pub struct Channel<'a> {
    /// Unless it is the only one that was tried.
    pub number: Option<usize>,
    pub probe: Probe<'a>,
    pub finding: Finding,
}

impl<'a> Channel<'a> {
    /// Its probe, which takes a header's rate as the format that was found does.
    pub fn as_found(&self) -> Probe<'a> {
        let is_audio = self.finding.best.as_ref().is_some_and(|(format, _)| format.is_longitudinal);
        self.probe.clone().set("audio", &is_audio.to_string())
    }

    pub fn is_verified(&self) -> bool {
        self.finding.best.as_ref().is_some_and(|(_, totals)| totals.verified_tracks > 0)
            && !self.is_only_pulses()
    }

    /// Slow tracks side by side have no check, so any pulses may pass for them.
    fn is_only_pulses(&self) -> bool {
        self.finding.best.as_ref().is_some_and(|(format, _)| format.is_longitudinal && format.channels > 1)
    }
}

pub fn holds_any(channels: &[Channel]) -> bool {
    channels.iter().any(|channel| channel.finding.best.is_some())
}

/// What each channel holds, or only the one that the user `has_chosen`.
pub fn identify_channels<'a>(probe: &Probe<'a>, has_chosen: bool) -> Result<Vec<Channel<'a>>> {
    let parallel = if has_chosen { None } else { probe.identify_parallel()? };
    if let Some(finding) = parallel {
        if finding.best.is_some() {
            return Ok(vec![Channel { number: None, probe: probe.clone(), finding }]);
        }
        anyhow::ensure!(!finding.is_refused, "{}: {}", probe.name(), finding.obstacle);
    }
    let count = if has_chosen { 1 } else { probe.signal(0)?.channels.min(MOST_CHANNELS) };
    let mut channels = Vec::new();
    let mut tried_briefly = Vec::new();
    for number in (0..count).map(|number| Some(number).filter(|_| count > 1)) {
        let probe =
            number.iter().fold(probe.clone(), |probe, number| probe.set("channel", &number.to_string()));
        let is_hopeless = probe.is_stored() && channels.len() >= THOROUGH_CHANNELS && !holds_any(&channels);
        tried_briefly.extend(is_hopeless.then_some(channels.len()));
        let finding = if is_hopeless { probe.briefly().identify() } else { probe.identify() }?;
        channels.push(Channel { number, probe, finding });
    }
    if holds_any(&channels) || channels.iter().any(|channel| channel.finding.is_refused) {
        // No leader is searched through then, and a late recording must not be passed over.
        for index in tried_briefly {
            channels[index].finding = channels[index].probe.identify()?;
        }
        return Ok(channels);
    }
    if count > 1
        && let Some(finding) = probe.identify_slow_tracks()?
    {
        return Ok(vec![Channel { number: None, probe: probe.clone(), finding }]);
    }
    for channel in channels.iter().filter(|_| !probe.is_brief()) {
        let Some(finding) = channel.probe.identify_after_leader(channel.number == Some(0))? else { continue };
        let is_parallel = finding.best.as_ref().is_some_and(|(format, _)| format.channels > 1);
        let number = channel.number.filter(|_| !is_parallel);
        let probe = if is_parallel { probe } else { &channel.probe };
        return Ok(vec![Channel { number, probe: probe.clone(), finding }]);
    }
    Ok(channels)
}

/// Analyses the first channel that has a signal, or else the first, and gives its index. A format that has verified
/// nothing there is struck out if the signal's frames are not its own.
pub fn diagnose(channels: &mut [Channel]) -> Result<(usize, Diagnosis)> {
    let mut first = None;
    for (index, channel) in channels.iter_mut().enumerate() {
        let diagnosis = channel.as_found().diagnose()?;
        let is_other = if channel.is_only_pulses() {
            diagnosis.has_checked_foreign_frames()
        } else {
            diagnosis.is_of_a_variant()
        };
        if is_other && !channel.is_verified() {
            channel.finding.best = None;
        }
        let format = channel.finding.best.as_ref().map(|(format, _)| *format);
        if format.is_some() || diagnosis.has_signal() {
            return Ok((index, diagnosis.played_by(format)));
        }
        first.get_or_insert((index, diagnosis));
    }
    Ok(first.expect("a capture has a channel"))
}

pub fn warn(probe: &Probe) {
    probe.warnings().iter().for_each(|warning| say(format_args!("warning: {warning}")));
}

pub fn nothing_found(registry: &Registry, channel: &Channel, diagnosis: &Diagnosis) -> String {
    let finding = &channel.finding;
    let tried: Vec<&str> =
        registry.formats().filter(|format| format.channels == 1).map(|format| format.name).collect();
    let samples = HumanCount(finding.samples_tried);
    // A receiver that has failed speaks of its own format, which this may not be.
    let cause =
        diagnosis.causes().into_iter().next().filter(|_| diagnosis.knows_the_cause() && !finding.is_refused);
    let obstacle = cause.as_ref().unwrap_or(&finding.obstacle);
    let elsewhere = if channel.probe.is_brief() { "" } else { ", and in a file wherever the signal changes" };
    format!(
        "{}: no recording found: {obstacle}.\nTried {}, on up to {samples} samples{elsewhere}. With -f, `play` searches the whole capture",
        channel.probe.name(),
        tried.join(", ")
    )
}
