//! The options of a live source or a DAC.

use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use tapeflow_flowgraphs::{Format, Live, LiveSource, Registry};

use crate::interrupt;
use crate::options::{CaptureOptions, RunOptions, given};
use crate::terminal::say;

const POLL: Duration = Duration::from_millis(50);

#[derive(Args)]
pub struct DeviceOptions {
    /// A SoapySDR device in place of the capture, such as driver=rx888. `tapeflow devices` lists them
    #[arg(long, value_name = "ARGS")]
    pub device: Option<String>,

    /// Its gain, in decibels
    #[arg(long, value_name = "DB", requires = "device", allow_hyphen_values = true)]
    gain: Option<String>,

    /// Its connector
    #[arg(long, value_name = "NAME", requires = "device")]
    antenna: Option<String>,

    /// What its complex samples are centred on, such as 10M
    #[arg(long, value_name = "HZ", requires = "device")]
    frequency: Option<String>,

    /// Which samples to use [default: real if it has them]
    #[arg(long, value_parser = ["real", "complex"], ignore_case = true, requires = "device")]
    samples: Option<String>,
}

impl DeviceOptions {
    /// The parameters that they set.
    pub fn settings(&self) -> impl Iterator<Item = (&str, &String)> {
        given([
            ("gain", &self.gain),
            ("antenna", &self.antenna),
            ("frequency", &self.frequency),
            ("samples", &self.samples),
        ])
    }

    /// The device, or else the stream.
    pub fn source(&self, stream: Option<&Path>, reading: &CaptureOptions) -> Option<LiveSource> {
        let source = self.device.as_deref().map(LiveSource::device).or(stream.map(LiveSource::stream))?;
        let settings = self.settings().chain(reading.settings());
        Some(settings.fold(source, |source, (param, value)| source.set(param, value)))
    }
}

#[derive(Args)]
pub struct LiveOptions {
    #[command(flatten)]
    pub device: DeviceOptions,

    /// Stops after so much of the signal, such as 90, 1.5s, 500ms or 10min
    #[arg(long, value_name = "TIME", value_parser = parse_seconds)]
    duration: Option<f64>,

    /// The capture is still being written. It ends once it has not grown for this long [default: 10s]
    #[arg(long, value_name = "TIME", value_parser = parse_seconds, num_args = 0..=1, require_equals = true, default_missing_value = "10", conflicts_with = "device")]
    follow: Option<f64>,

    /// Keeps the samples as SigMF. That comes first: if decoding falls behind, it catches up from there
    #[arg(long, value_name = "FILE")]
    save_raw: Option<PathBuf>,
}

pub fn parse_seconds(text: &str) -> Result<f64, &'static str> {
    let text = text.trim().to_lowercase();
    let (number, unit) = text.split_at(text.trim_end_matches(char::is_alphabetic).len());
    let scale = [("", 1.0), ("s", 1.0), ("ms", 1e-3), ("m", 60.0), ("min", 60.0), ("h", 3600.0)]
        .into_iter()
        .find(|known| known.0 == unit);
    let seconds = number.trim().parse::<f64>().ok().zip(scale).map(|(number, (_, scale))| number * scale);
    seconds
        .filter(|seconds| *seconds > 0.0 && *seconds <= 1e6)
        .ok_or("write it like 90, 1.5s, 500ms or 10min")
}

impl LiveOptions {
    /// Starts the source, if these options ask for more than a graph's own source can do. Ctrl-C stops it.
    pub fn start(
        &self,
        registry: &Registry,
        capture: Option<&Path>,
        (format, heads): (Option<&Format>, Option<u16>),
        reading: &CaptureOptions,
        running: &mut RunOptions,
    ) -> Result<Option<Live>> {
        let is_asked = self.device.device.is_some()
            || self.duration.or(self.follow).is_some()
            || self.save_raw.is_some();
        let Some(source) = self.device.source(capture, reading).filter(|_| is_asked) else { return Ok(None) };
        let mut source = source.for_format(format)?;
        if let Some(heads) = heads {
            source = source.set("channels", &heads.to_string());
        }
        if let Some(seconds) = self.follow {
            source = source.set("follow", &seconds.to_string());
        }
        for [_, param, value] in running.take_settings_of("capture") {
            source = source.set(&param, &value);
        }
        let source = self.save_raw.iter().fold(source, |source, path| source.save(path, running.force));
        let live = self.duration.into_iter().fold(source, LiveSource::duration).start(registry)?;
        let feed = live.feed().clone();
        let _ = interrupt::is_asked();
        thread::spawn(move || {
            while !feed.has_ended_within(POLL) && !interrupt::is_asked() {}
            feed.stop();
        });
        Ok(Some(live))
    }

    /// After decoding has failed, goes on saving the samples: the tape may not stand another pass.
    pub fn outlast(&self, live: &Live, error: &anyhow::Error) {
        if let Some(path) = self.save_raw.as_ref().filter(|_| !live.feed().has_ended_within(Duration::ZERO)) {
            say(format_args!(
                "warning: decoding has stopped: {error:#}\nThe samples are still being saved to {}. Ctrl-C ends that",
                path.display()
            ));
            while !live.feed().has_ended_within(POLL) {}
        }
        live.feed().close();
    }
}
