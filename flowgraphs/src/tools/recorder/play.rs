//! The thread of a playback.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::num::NonZero;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tapeflow_blocks::output::{Files, Output};
use tapeflow_blocks::runtime::{Sink, Source};

use super::command::Pace;
use super::health::Warning;
use super::signal::Setup;
use super::{Recorder, Transport, media};
use crate::{BlockType, Graph, Job, Registry};

const GRAPH: &str =
    "version = 1\nconnections = ['input -> output']\n[blocks]\ninput.type = 'media'\noutput.type = 'sink'";
const POLL: Duration = Duration::from_millis(5);

/// Where a recorder plays to.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub enum Destination {
    /// The data is dropped.
    #[default]
    Nowhere,
    /// A file, a FIFO or a TCP address, which gets the data of one playback after another.
    Stream(PathBuf),
    /// A DAC, by SoapySDR's arguments. It gets the write signal of the current setup's format.
    Device(String),
}

/// What a playback covers.
#[derive(Clone, Copy, Debug)]
pub(super) struct Playback {
    /// Tells it from those before, which may not yet have noticed that they were stopped.
    pub(super) serial: u64,
    pub(super) from: u64,
    /// Where it goes back to the start. Without it, it ends with the data, or follows a recording.
    pub(super) turn: Option<u64>,
    pub(super) pace: Pace,
}

struct MediaSource {
    recorder: Recorder,
    playback: Playback,
    open: Option<(usize, File)>,
    /// When the next bytes are due, if the recorder sets the pace.
    due: Option<Instant>,
}

impl Source for MediaSource {
    type Out = u8;

    fn read(&mut self, out: &mut [u8]) -> Result<usize> {
        loop {
            let mut deck = self.recorder.deck();
            let is_current = deck.playing.is_some_and(|playback| playback.serial == self.playback.serial);
            let Some(media) = deck.media.as_ref().filter(|_| is_current) else { return Ok(0) };
            let end = media.end_of_data().min(self.playback.turn.unwrap_or(u64::MAX));
            let is_early = self.due.is_some_and(|due| due > Instant::now());
            let next = media
                .file_at(deck.play_point)
                .filter(|(_, extent)| deck.play_point.max(extent.start) < end && !is_early);
            let Some((file, extent)) = next else {
                match self.playback.turn {
                    _ if is_early => {}
                    Some(_) => deck.play_point = self.playback.from,
                    None if deck.recording == Transport::Stopped => return Ok(0),
                    None => {}
                }
                drop(deck);
                thread::sleep(POLL);
                continue;
            };
            let position = deck.play_point.max(extent.start);
            let recording = &media.index.files[file];
            let most = if self.due.is_some() { media::BLOCK } else { u64::MAX };
            let count = (extent.end.min(end) - position).min(out.len() as u64).min(most);
            let lasted = Duration::from_millis(
                recording.end.map_or(0, |end| end.0.saturating_sub(recording.start.0)).min(1 << 40),
            );
            self.due = self.due.map(|due| {
                due.max(Instant::now() - 4 * POLL) + lasted.mul_f64(count as f64 / recording.bytes as f64)
            });
            if self.open.as_ref().is_none_or(|(open, _)| *open != file) {
                let [data, partial, ..] = media::paths(media.folder(), file);
                let opened = media::open_plain(&partial, false).or_else(|_| media::open_plain(&data, false));
                self.open = Some((file, opened.with_context(|| format!("cannot open {}", data.display()))?));
            }
            deck.play_point = position + count;
            drop(deck);
            let (_, file) = self.open.as_mut().context("no file is open")?;
            file.seek(SeekFrom::Start(position - extent.start))?;
            file.read_exact(&mut out[..count as usize]).context("cannot read the media")?;
            return Ok(count as usize);
        }
    }
}

/// The sink, which stays open from one playback to the next.
pub(super) type SharedOutput = Arc<Mutex<Option<Output>>>;

struct StreamSink(SharedOutput, Option<PathBuf>);

impl Sink for StreamSink {
    type In = u8;

    fn feed(&mut self, bytes: &[u8]) -> Result<()> {
        let Some(path) = &self.1 else { return Ok(()) };
        let mut output = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let mut open = output.take().map_or_else(|| Files::new(false).create(path), Ok)?;
        let written = open.write(bytes);
        // A reader that has gone may be back for the next playback.
        *output = (written.is_ok() || path.is_file()).then_some(open);
        written
    }
}

impl Recorder {
    fn run_playback(&self, playback: Playback, setup: &Setup) -> Result<()> {
        let mut registry = Registry::standard();
        let destination = &self.0.options.destination;
        let path = if let Destination::Stream(path) = destination { Some(path.clone()) } else { None };
        // A file or nothing would take data at any rate, so there is no outside clock to follow.
        let has_clock = matches!(destination, Destination::Device(_))
            || path.as_ref().is_some_and(|path| !path.is_file());
        let recorder = self.clone();
        let output = self.0.output.clone();
        let is_paced = playback.pace == Pace::Internal || !has_clock;
        let source = move |_: &mut crate::Setup| {
            let due = is_paced.then(Instant::now);
            Ok(MediaSource { recorder: recorder.clone(), playback, open: None, due })
        };
        registry.register(BlockType::source("media", "", source));
        registry.register(BlockType::sink("sink", "", move |_| Ok(StreamSink(output.clone(), path.clone()))));
        let job = match destination {
            Destination::Device(args) => setup
                .recorder(&registry)?
                .tape("write")?
                .set_in_role(crate::Role::DATA_SOURCE, "type", "media")?
                .device_output(args)?,
            _ => Job::new(&registry, Graph::built_in(GRAPH)),
        };
        job.threads(NonZero::<usize>::MIN.saturating_add(2)).run().map(drop)
    }

    /// Plays from the play point, until it is stopped or the data ends.
    pub(super) fn play(&self, playback: Playback, setup: &Setup) {
        let result = self.run_playback(playback, setup);
        let mut deck = self.deck();
        if deck.playing.take_if(|playing| playing.serial == playback.serial).is_some()
            && let Err(error) = result
        {
            deck.fail(Warning::SinkFailed);
            (self.0.log)(&format!("the playback failed: {error:#}"));
        }
    }
}
