//! A live source that starts before its graph does, and may outlast it.

use std::path::{Path, PathBuf};

use anyhow::Result;
use tapeflow_blocks::capture::CaptureSource;
use tapeflow_blocks::live::{Digitizer, Feed, SavedCapture, open_device};
use tapeflow_blocks::output::MOST_HEADS;
use tapeflow_blocks::output::{Files, Ledger};

use crate::library::{capture_options, device_options};
use crate::registry::Params;
use crate::{Format, Job, Mistake, Registry, Role};

/// A live source that is being set up.
#[derive(Clone, Debug)]
#[must_use]
pub struct LiveSource {
    /// Without it, the source is a device.
    path: Option<PathBuf>,
    settings: Vec<(String, String)>,
    save: Option<PathBuf>,
    seconds: Option<f64>,
    force: bool,
    /// It reads every channel that a stream says it has.
    takes_all: bool,
}

/// A live source that is running. Give it to [`Job::live`](crate::Job::live) or [`Probe::of_live`](crate::Probe::of_live).
#[derive(Clone, Debug)]
pub struct Live {
    pub(crate) feed: Feed,
    /// What it reads and saves, and what it had to say on opening.
    pub(crate) files: Files,
    pub(crate) ledger: Ledger,
}

impl Live {
    pub(crate) fn of(digitizer: impl Digitizer) -> Result<Self> {
        let feed = Feed::start(Box::new(digitizer), None, None)?;
        Ok(Live { feed, files: Files::default(), ledger: Ledger::default() })
    }

    /// Its samples.
    pub fn feed(&self) -> &Feed {
        &self.feed
    }
}

impl LiveSource {
    /// A digitizer, by SoapySDR's arguments. It has the parameters of `device_source`.
    pub fn device(args: &str) -> Self {
        LiveSource { path: None, ..LiveSource::stream(Path::new("")) }.set("device", args)
    }

    /// A pipe, a character device, a TCP address or a file. It has the parameters of `capture_source`.
    pub fn stream(path: &Path) -> Self {
        LiveSource {
            path: Some(path.to_owned()),
            settings: Vec::new(),
            save: None,
            seconds: None,
            force: false,
            takes_all: false,
        }
    }

    /// Sets a parameter.
    pub fn set(mut self, param: &str, value: &str) -> Self {
        self.settings.push((param.into(), value.into()));
        self
    }

    /// Reads the channels that a format needs. If that is one, or is not known yet, it reads all those that a stream's
    /// header gives, since they may be further heads or tracks.
    pub fn for_format(self, format: Option<&Format>) -> Result<Self, Mistake> {
        match format {
            Some(format) if format.reads_frames() => Ok(self.set("channels", &format.channels.to_string())),
            _ => Ok(LiveSource { takes_all: true, ..self }),
        }
    }

    /// Saves the samples as SigMF before they are decoded. With `force` it may replace files.
    pub fn save(self, path: &Path, force: bool) -> Self {
        LiveSource { save: Some(path.to_owned()), force, ..self }
    }

    /// Ends after so many seconds of samples.
    pub fn duration(self, seconds: f64) -> Self {
        LiveSource { seconds: Some(seconds), ..self }
    }

    pub(crate) fn path(&self) -> Option<&Path> {
        self.path.as_deref()
    }

    pub(crate) fn params(&self, registry: &Registry) -> Result<toml::Table, Mistake> {
        registry
            .get(if self.path.is_some() { "capture_source" } else { "device_source" })?
            .resolve("capture", &self.settings)
    }

    /// Opens it, which may wait for a writer, and starts to take in samples.
    pub fn start(&self, registry: &Registry) -> Result<Live> {
        let files = Files::new(self.force);
        let ledger = Ledger::default();
        let params = self.params(registry)?;
        let digitizer = match &self.path {
            Some(path) => {
                let mut options = capture_options(Params(&params))?;
                if self.takes_all && self.settings.iter().all(|(param, _)| !param.starts_with("channel")) {
                    options.channels = MOST_HEADS;
                    options.or_fewer = true;
                }
                Box::new(CaptureSource::open(path, &options, &files, &ledger)?)
            }
            None => open_device(&device_options(Params(&params))?, &ledger)?,
        };
        let rate =
            || digitizer.rate().ok_or(Mistake::new("a duration needs the sample rate").help("give --rate"));
        let length =
            self.seconds.map(|seconds| rate().map(|rate| (rate * seconds).round() as u64)).transpose()?;
        let save = self.save.as_ref().map(|path| SavedCapture::create(path, &files)).transpose()?;
        let feed = Feed::start(digitizer, save, length.or(Params(&params).optional("length")?))?;
        Ok(Live { feed, files, ledger })
    }
}

impl Job<'_> {
    /// Gives a live source to the first `capture_source`.
    pub fn live(self, live: &Live) -> Result<Self, Mistake> {
        if self.in_role(Role::CAPTURE).len() != 1 {
            return Err(Mistake::new(
                "a live source is read at one pace, and this graph does not read all its channels with one `capture_source`",
            )
            .help("keep the signal with --save-raw or in a file, and play that"));
        }
        let job = Job { live: Some(live.clone()), ..self };
        job.set_in_role(Role::CAPTURE, "path", live.feed.progress().name())
    }
}
