//! `tapeflow probe`.

use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::Args;
use indicatif::HumanCount;
use tapeflow_blocks::capture::Levels;
use tapeflow_blocks::output::Totals;
use tapeflow_flowgraphs::{Channels, Finding, Format, Probe, Registry};

use crate::Status;
use crate::options::CaptureOptions;
use crate::terminal::{print, say, table};

/// More channels than this are tried only when one is named.
const MOST_CHANNELS: usize = 16;
/// The receiver takes 1.25, and a tape that runs a little fast should not draw the advice.
const LEAST_SAMPLES_PER_BIT: f64 = 1.24;
/// The correlation of neighbouring samples of a usual head signal at that rate.
const LEAST_SMOOTHNESS: f64 = 0.35;

/// Says what a capture holds and how good it is, from its start
#[derive(Args)]
#[command(after_help = "Example:
  tapeflow probe tape.s8 --rate 40M")]
pub struct ProbeCapture {
    /// The capture, or - for standard input
    capture: PathBuf,

    #[command(flatten)]
    reading: CaptureOptions,
}

pub struct Channel<'a> {
    /// Unless it is the only one that was tried.
    pub number: Option<usize>,
    pub probe: Probe<'a>,
    pub finding: Finding,
}

impl<'a> Channel<'a> {
    /// Its probe, which takes a header's rate as the format that was found does.
    fn as_found(&self) -> Probe<'a> {
        let is_audio = self.finding.best.as_ref().is_some_and(|(format, _)| format.is_longitudinal);
        self.probe.clone().set("audio", &is_audio.to_string())
    }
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
    let identify = |number: Option<usize>| {
        let probe =
            number.iter().fold(probe.clone(), |probe, number| probe.set("channel", &number.to_string()));
        Ok(Channel { number, finding: probe.identify()?, probe })
    };
    let channels: Vec<Channel> =
        (0..count).map(|number| identify(Some(number).filter(|_| count > 1))).collect::<Result<_>>()?;
    if channels.iter().any(|channel| channel.finding.best.is_some() || channel.finding.is_refused) {
        return Ok(channels);
    }
    if count > 1
        && let Some(finding) = probe.identify_slow_tracks()?
    {
        return Ok(vec![Channel { number: None, probe: probe.clone(), finding }]);
    }
    for channel in &channels {
        let Some(finding) = channel.probe.identify_after_leader(channel.number == Some(0))? else { continue };
        let is_parallel = finding.best.as_ref().is_some_and(|(format, _)| format.channels > 1);
        let number = channel.number.filter(|_| !is_parallel);
        let probe = if is_parallel { probe } else { &channel.probe };
        return Ok(vec![Channel { number, probe: probe.clone(), finding }]);
    }
    Ok(channels)
}

pub fn warn(probe: &Probe) {
    probe.warnings().iter().for_each(|warning| say(format_args!("warning: {warning}")));
}

pub fn nothing_found(registry: &Registry, finding: &Finding) -> String {
    let tried: Vec<&str> =
        registry.formats().filter(|format| format.channels == 1).map(|format| format.name).collect();
    let samples = HumanCount(finding.samples_tried);
    let obstacle = &finding.obstacle;
    format!(
        "no recording found: {obstacle}.\nTried {}, on up to {samples} samples, and in a file wherever the signal changes. With -f, `play` searches the whole capture",
        tried.join(", ")
    )
}

fn advice(levels: &Levels, found: Option<&(&Format, Totals)>) -> Vec<String> {
    let data = found.filter(|(format, _)| !format.is_longitudinal).map(|(_, totals)| totals);
    let is_parallel = found.is_some_and(|(format, _)| format.has_parallel_tracks());
    let is_slow = match data {
        Some(totals) => totals.samples_per_bit.is_some_and(|count| count < LEAST_SAMPLES_PER_BIT),
        None => found.is_none() && (0.05..LEAST_SMOOTHNESS).contains(&levels.smoothness.abs()),
    };
    let off_track =
        data.and_then(|totals| totals.pilot?.tracking_error).is_some_and(|error| error.abs() > 0.15);
    // A good signal from a narrower digitizer looks just like a weak one.
    let if_narrower = levels.low_bits.map(|kind| {
        format!(
            "if the digitizer puts {} bits at the low end of 16, give --sample-type {kind} to see its levels. If not, raise the gain",
            kind.bits()
        )
    });
    let when_weak =
        if_narrower.as_deref().unwrap_or("raise the gain: the signal uses little of the digitizer's range");
    let rules = [
        (levels.rms < 0.05, when_weak),
        (levels.clipped > 0.02, "lower the gain: the signal clips"),
        (
            levels.offset.abs() > 0.4 && if_narrower.is_none(),
            "take out the DC offset, or check --sample-type",
        ),
        (is_slow, "it seems to be sampled too slowly: capture at 1.25 samples a bit or more"),
        (
            data.is_some_and(|totals| totals.snr_db.is_some_and(|snr| snr < 14.0)),
            "the signal is noisy: clean the heads and adjust the tracking",
        ),
        (
            data.is_some_and(|totals| totals.samples_per_bit > Some(if is_parallel { 32.0 } else { 16.5 })),
            "a lower sample rate would do, and make a smaller file",
        ),
        (off_track, "adjust the tracking"),
    ];
    rules.into_iter().filter(|(applies, _)| *applies).map(|(_, advice)| advice.to_owned()).collect()
}

fn with_prefix(value: f64, unit: &str) -> String {
    let (scale, prefix) =
        [(1e6, "M"), (1e3, "k")].into_iter().find(|(scale, _)| value >= *scale).unwrap_or((1.0, ""));
    format!("{:.3} {prefix}{unit}", value / scale)
}

fn describe(channel: &Channel) -> Result<String> {
    let found = channel.finding.best.as_ref();
    let signal = channel.as_found().signal(channel.finding.samples_tried)?;
    let levels = signal.levels.in_low_bits().unwrap_or(signal.levels);
    let low_bits = signal.levels.in_low_bits().and(signal.levels.low_bits);
    let totals = found.map(|(_, totals)| totals);
    let samples_per_bit = totals.and_then(|totals| totals.samples_per_bit);
    let sample_rate = signal.rate.map_or("unknown; --rate gives it".into(), |rate| with_prefix(rate, "S/s"));
    let bit_rate = signal.rate.zip(samples_per_bit).map(|(rate, count)| rate / count);
    let [rms, offset, clipped] = [levels.rms, levels.offset, levels.clipped].map(|share| 100.0 * share);
    let tracking_error = totals.and_then(|totals| totals.pilot?.tracking_error);
    let facts = [
        ("channel", channel.number.map(|number| number.to_string())),
        ("format", Some(found.map_or("none found", |(format, _)| format.name).to_owned())),
        ("sample rate", Some(sample_rate)),
        (
            "sample type",
            low_bits.map(|kind| format!("{kind}, at the low end of 16 bits, since it clips there")),
        ),
        ("bit rate", bit_rate.map(|rate| with_prefix(rate, "bit/s"))),
        ("samples a bit", samples_per_bit.map(|count| format!("{count:.2}"))),
        ("level", Some(format!("{rms:.1} % of full scale rms, offset {offset:+.1} %"))),
        ("clipping", Some(format!("{clipped:.2} % of samples"))),
        ("SNR", totals.and_then(crate::execute::snr)),
        ("first address", totals.and_then(|totals| totals.first_address).map(|address| address.to_string())),
        ("tracking error", tracking_error.map(|error| format!("{error:+.2} of a track"))),
    ];
    let advice = advice(&levels, found).into_iter().map(|advice| ("advice", Some(advice)));
    Ok(table(facts.into_iter().chain(advice).filter_map(|(name, value)| Some([name.to_owned(), value?]))))
}

impl ProbeCapture {
    pub fn run(self, registry: &Registry) -> Result<Status> {
        let whole = self.reading.probe(registry, &self.capture);
        let channels = identify_channels(&whole, self.reading.channel.is_some())?;
        print(&channels.iter().map(describe).collect::<Result<Vec<_>>>()?.join("\n"))?;
        let mut formats = channels.iter().filter_map(|channel| Some(channel.finding.best.as_ref()?.0));
        if let (Some(format), Some(_)) = (formats.next(), formats.next())
            && let Some((_, Channels::Heads)) = whole.with_heads_of(format, false)
        {
            print(
                "\nThe channels are the heads of one scanner, and `play` puts their tracks in one order\n",
            )?;
        }
        warn(&channels[0].as_found());
        if channels.iter().all(|channel| channel.finding.best.is_none()) {
            bail!("{}: {}", channels[0].probe.name(), nothing_found(registry, &channels[0].finding));
        }
        Ok(Status::Verified)
    }
}
