//! The setups, the built-in test source and the built-in test.

use std::num::NonZero;
use std::path::Path;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tapeflow_blocks::live::{Arrival, Digitizer};
use tapeflow_blocks::runtime::{Sink, Source};

use crate::{BlockType, Format, Graph, Job, Live, Registry, Role, Running};

/// The bytes a second of the test source.
const TEST_RATE: f64 = 250_000.0;

/// A graph that plays a capture, and what is set in it.
#[derive(Clone, Debug)]
pub(super) struct Setup {
    graph: Graph,
    variant: u64,
}

impl Setup {
    /// The user's graph of this number, or else the built-in one.
    pub(super) fn numbered(number: u64, folder: Option<&Path>) -> Result<Self> {
        let own =
            folder.map(|folder| folder.join(format!("setup-{number:02}.toml"))).filter(|path| path.exists());
        Ok(match own {
            Some(path) => Setup { graph: Graph::load(&path)?, variant: 0 },
            None => {
                let formats = || Format::all().iter().filter(|format| format.recorder_setup.is_some());
                let count = formats().count() as u64;
                let format = formats().find(|format| format.recorder_setup == Some(number % count));
                Setup { graph: format.context("there is no such setup")?.play(), variant: number / count }
            }
        })
    }

    pub(super) fn player<'a>(&self, registry: &'a Registry) -> Result<Job<'a>> {
        let job = Job::new(registry, self.graph.clone());
        Ok(match self.variant {
            0 => job,
            1 => job.effort("fast")?,
            2 => job.effort("max")?,
            _ => job.detector("npml")?,
        })
    }

    /// The job that records its format.
    pub(super) fn recorder<'a>(&self, registry: &'a Registry) -> Result<Job<'a>> {
        let format = self.graph.format.as_deref().context("the graph names no `format`")?;
        Ok(Job::new(registry, Format::named(format)?.record()))
    }
}

/// The test data: each eight bytes are their own offset, most significant first.
pub(super) fn pattern(offset: u64) -> u8 {
    (offset / 8 * 8).to_be_bytes()[offset as usize % 8]
}

struct Pattern {
    given: u64,
    /// It ends after so many bytes, or else keeps to [`TEST_RATE`].
    length: Option<u64>,
    began: Instant,
}

impl Source for Pattern {
    type Out = u8;

    fn read(&mut self, out: &mut [u8]) -> Result<usize> {
        if self.length.is_none() {
            let due = Duration::from_secs_f64(self.given as f64 / TEST_RATE);
            thread::sleep(due.saturating_sub(self.began.elapsed()));
        }
        let count = (out.len() as u64).min(self.length.map_or(4096, |length| length - self.given));
        out.iter_mut().zip(self.given..self.given + count).for_each(|(byte, offset)| *byte = pattern(offset));
        self.given += count;
        Ok(count as usize)
    }
}

/// The two ends of a wire from one graph to another.
struct WireIn(SyncSender<Vec<i16>>);
struct WireOut(Receiver<Vec<i16>>);

impl Sink for WireIn {
    type In = i16;

    fn feed(&mut self, samples: &[i16]) -> Result<()> {
        self.0.send(samples.to_vec()).context("the test source has no reader")
    }
}

impl Digitizer for WireOut {
    fn read(&mut self) -> Result<Arrival> {
        Ok(self.0.recv().map_or(Arrival::End, Arrival::Samples))
    }

    fn name(&self) -> String {
        "the test source".into()
    }

    fn rate(&self) -> Option<f64> {
        None
    }
}

/// Records the pattern through the tape model. Stopping the graph that it gives ends the signal on a whole track.
pub(super) fn test_source(setup: &Setup, length: Option<u64>, tape: &str) -> Result<(Live, Running)> {
    let mut registry = Registry::standard();
    let (sender, receiver) = sync_channel(4);
    registry.register(BlockType::source("pattern", "", move |_| {
        Ok(Pattern { given: 0, length, began: Instant::now() })
    }));
    registry.register(BlockType::sink("wire", "", move |_| Ok(WireIn(sender.clone()))));
    let job = setup
        .recorder(&registry)?
        .tape(tape)?
        .for_trial_recording()
        .set_in_role(Role::DATA_SOURCE, "type", "pattern")?
        .set_in_role(Role::CAPTURE_SINK, "type", "wire")?;
    let running = job.threads(NonZero::<usize>::MIN.saturating_add(1)).start()?;
    Ok((Live::of(WireOut(receiver))?, running))
}

/// Records the pattern on a worn tape of this setup's format, plays it back, and compares.
pub(super) fn built_in_test(setup: &Setup, mut progress: impl FnMut(u64)) -> Result<()> {
    const LENGTH: u64 = 144_432;
    let registry = Registry::standard();
    let folder = tempfile::tempdir()?;
    let (live, recording) = test_source(setup, Some(LENGTH), "worn")?;
    let output = folder.path().join("played");
    let mut playing = setup
        .player(&registry)
        .and_then(|job| job.live(&live)?.output(&output)?.start())
        .inspect_err(|_| live.feed.stop())?;
    while !playing.has_ended_within(Duration::from_millis(10)) {
        progress((100 * playing.ledger().totals().bytes / LENGTH).min(99));
    }
    let outcome = playing.wait()?;
    let _ = recording.wait()?;
    let expected: Vec<u8> = (0..LENGTH).map(pattern).collect();
    ensure!(
        outcome.is_verified() && std::fs::read(output)?.starts_with(&expected),
        "the data did not come back"
    );
    Ok(())
}
