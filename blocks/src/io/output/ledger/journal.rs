//! Checkpoints: a file of JSON lines that grows with the run, and from which another can go on.
//!
//! The first line has the version and says what is being played. Then come the entries of the report's lists, each as
//! `["list",entry]`, and after each batch of them a [`Checkpoint`]. Whatever follows the last whole one does not count.

use std::collections::BTreeMap;
use std::fs::{File, OpenOptions};
use std::io::{BufRead, BufReader, BufWriter, Read, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::branches::{Branches, Carried};
use super::list::List;
use super::{Bound, Ledger, Position, State, Window};
use crate::output::{Calibrations, Convention, Damage, Output, Totals, Unread, hex};

const VERSION: u32 = 1;
const LONGEST_LINE: u64 = 1 << 22;

#[derive(PartialEq, Serialize, Deserialize)]
struct Heading {
    version: u32,
    #[serde(default)]
    capture: String,
    #[serde(default)]
    settings: String,
}

/// All that a run had come to, just before one of its tracks.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Checkpoint {
    /// The length of the output, and its digest.
    pub bytes: u64,
    sha256: String,
    /// The track before which no other has reached this sample.
    pub boundary: u64,
    track: (u64, bool),
    window: Window,
    first: Option<u64>,
    /// What the sink counts for itself.
    counts: [u64; 2],
    totals: Totals,
    first_address: Option<u64>,
    sightings: u64,
    last_damage: Option<Damage>,
    last_wanted: Option<Range<u64>>,
    notes: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    unread: Vec<Unread>,
    calibrations: Calibrations,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    conventions: BTreeMap<String, Convention>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    branches: BTreeMap<String, Carried>,
}

impl Checkpoint {
    /// The samples in a cell, so far.
    pub fn samples_per_bit(&self) -> Option<f64> {
        self.totals.samples_per_bit
    }
}

/// Where a run keeps its checkpoints. The file is made when the first is due.
pub struct Journal {
    path: PathBuf,
    heading: Heading,
    interval: Duration,
    last: Instant,
    file: Option<File>,
    counts: [u64; 2],
    /// The run is being stopped, so its last tracks are not what a whole run would make of them.
    is_ending: Arc<AtomicBool>,
    pub(super) branches: Branches,
    /// The checkpoint that waits for them.
    waiting: Option<Checkpoint>,
}

/// Adds the next so many bytes of a file to its digest.
pub(super) fn digest_more(digest: &mut Sha256, mut file: impl Read, mut left: u64) -> std::io::Result<()> {
    let mut buffer = vec![0; 1 << 20];
    while left > 0 {
        let part = &mut buffer[..left.min(1 << 20) as usize];
        file.read_exact(part)?;
        digest.update(&*part);
        left -= part.len() as u64;
    }
    Ok(())
}

fn lines(file: &File) -> impl Iterator<Item = std::io::Result<Vec<u8>>> {
    let mut reader = BufReader::new(file);
    std::iter::from_fn(move || {
        let mut line = Vec::new();
        let read = (&mut reader).take(LONGEST_LINE).read_until(b'\n', &mut line);
        read.map(|_| line.ends_with(b"\n").then_some(line)).transpose()
    })
}

impl Journal {
    /// `capture` and `settings` are digests of what is played, and of how. Checkpoints stop once it `is_ending`.
    pub fn new(
        path: &Path,
        capture: &str,
        settings: &str,
        interval: Duration,
        is_ending: Arc<AtomicBool>,
    ) -> Self {
        let heading = Heading { version: VERSION, capture: capture.into(), settings: settings.into() };
        Journal {
            path: path.into(),
            heading,
            interval,
            last: Instant::now(),
            file: None,
            counts: [0; 2],
            is_ending,
            branches: Branches::default(),
            waiting: None,
        }
    }

    /// Writes the checkpoint that waits, if the branches have come to it. The sink has come to `sample`.
    fn complete(&mut self, sample: u64) -> Result<()> {
        let (Some(checkpoint), Some(file)) = (&mut self.waiting, &mut self.file) else {
            self.branches.forget_before(sample);
            return Ok(());
        };
        let Some(branches) = self.branches.secure(checkpoint.track.0)? else { return Ok(()) };
        checkpoint.branches = branches;
        file.write_all((serde_json::to_string(checkpoint)? + "\n").as_bytes())?;
        self.waiting = None;
        self.last = Instant::now();
        Ok(())
    }

    fn cannot_write(&self) -> String {
        format!("{}: cannot write", self.path.display())
    }

    /// The last checkpoint in the file, and the bytes up to its end.
    fn find(&self, file: &File) -> Result<Option<(Checkpoint, u64)>> {
        let mut lines = lines(file);
        let Some(first) = lines.next().transpose()? else { return Ok(None) };
        let heading: Heading = serde_json::from_slice(&first).context("this is no checkpoint")?;
        ensure!(
            heading.version == VERSION,
            "it has version {}, and this tapeflow reads version {VERSION}",
            heading.version
        );
        ensure!(heading.capture == self.heading.capture, "it comes from another capture");
        ensure!(heading.settings == self.heading.settings, "it comes from a run with other settings");
        let mut last = None;
        let mut end = first.len() as u64;
        for line in lines {
            let line = line?;
            end += line.len() as u64;
            last = if line.starts_with(b"{") { Some((line, end)) } else { last };
        }
        last.map(|(line, end)| Ok((serde_json::from_slice(&line).context("it is damaged")?, end))).transpose()
    }
}

impl State {
    pub(super) fn lists(&mut self) -> impl Iterator<Item = (&'static str, &mut List)> {
        let lists = [
            ("damaged", &mut self.damaged),
            ("segments", &mut self.segments),
            ("wanted", &mut self.wanted),
            ("recordings", &mut self.recordings),
            ("bursts", &mut self.bursts),
        ];
        lists.into_iter().chain(self.tracks.as_mut().map(|tracks| ("tracks", tracks)))
    }

    fn restore(&mut self, journal: &mut Journal, output: impl Read) -> Result<Option<Checkpoint>> {
        let Some((checkpoint, end)) = journal.find(&File::open(&journal.path)?)? else { return Ok(None) };
        digest_more(&mut self.digest, output, checkpoint.bytes)
            .context("the output that it belongs to is gone, or too short")?;
        ensure!(
            hex(&self.digest.clone().finalize()) == checkpoint.sha256,
            "the output that it belongs to has been changed"
        );
        let file = OpenOptions::new().append(true).open(&journal.path)?;
        OpenOptions::new().write(true).open(&journal.path)?.set_len(end)?;
        for line in lines(&File::open(&journal.path)?)
            .filter(|line| !line.as_ref().is_ok_and(|line| line.starts_with(b"{")))
        {
            let (name, entry): (String, serde_json::Value) =
                serde_json::from_slice(&line?).context("it is damaged")?;
            self.lists().find(|(own, _)| *own == name).context("it is damaged")?.1.push(&entry)?;
        }
        self.lists().try_for_each(|(_, list)| list.read_new(|_| Ok(())))?;
        let Checkpoint { bytes, totals, first_address, window, .. } = checkpoint.clone();
        self.totals = Totals { bytes, first_address, ..totals };
        self.sightings = checkpoint.sightings;
        self.last_damage = checkpoint.last_damage;
        self.last_wanted = checkpoint.last_wanted.clone();
        self.notes = checkpoint.notes.clone();
        self.inherited_unread = checkpoint.unread.clone();
        self.calibrations = checkpoint.calibrations.clone();
        self.conventions.extend(checkpoint.conventions.clone());
        self.gate.window = Window { from: Some(Bound::Sample(checkpoint.boundary)), ..window };
        self.gate.seams.first = checkpoint.first;
        self.gate.inherited = bytes;
        self.gate.expected = Some(checkpoint.track);
        journal.file = Some(file);
        journal.counts = checkpoint.counts;
        journal.branches.inherited = Some(checkpoint.branches.clone());
        Ok(Some(checkpoint))
    }

    fn save(
        &mut self,
        journal: &mut Journal,
        boundary: u64,
        track: (u64, bool),
        counts: [u64; 2],
    ) -> Result<()> {
        let is_new = journal.file.is_none();
        let file = journal.file.take().map_or_else(|| File::create(&journal.path), Ok)?;
        let mut writer = BufWriter::new(&*journal.file.insert(file));
        if is_new {
            writeln!(writer, "{}", serde_json::to_string(&journal.heading)?)?;
        }
        self.lists().try_for_each(|(name, list)| {
            list.read_new(|entry| Ok(writeln!(writer, "[\"{name}\",{entry}]")?))
        })?;
        writer.flush()?;
        drop(writer);
        journal.waiting = Some(Checkpoint {
            bytes: self.totals.bytes,
            sha256: hex(&self.digest.clone().finalize()),
            boundary,
            track,
            window: self.gate.window,
            first: self.gate.seams.first,
            counts,
            totals: self.totals.clone(),
            first_address: self.totals.first_address,
            sightings: self.sightings,
            last_damage: self.last_damage,
            last_wanted: self.last_wanted.clone(),
            notes: self.notes.clone(),
            unread: self.own_unread().into_iter().filter(|unread| unread.sample < track.0).collect(),
            calibrations: self.calibrations.clone(),
            conventions: self.conventions.clone(),
            branches: BTreeMap::new(),
        });
        journal.complete(track.0)
    }
}

impl Ledger {
    /// Keeps checkpoints. With the `output` of an earlier run, it first takes up that run's last one, and gives it.
    #[doc(hidden)]
    pub fn keep_checkpoints(
        &self,
        mut journal: Journal,
        output: Option<&Path>,
    ) -> Result<Option<Checkpoint>> {
        let state = &mut *self.state();
        let name = journal.path.display().to_string();
        let restore = |output| {
            let output: Box<dyn Read> =
                File::open(output).map_or(Box::new(std::io::empty()), |file| Box::new(file));
            let restored = state.restore(&mut journal, output);
            restored.with_context(|| format!("{name}: cannot resume from this checkpoint"))
        };
        let checkpoint = output.map(restore).transpose()?.flatten();
        state.journal = Some(journal);
        Ok(checkpoint)
    }

    /// A read has failed, so the last tracks will be cut short.
    pub(crate) fn stop_checkpoints(&self) {
        self.state().journal.iter().for_each(|journal| journal.is_ending.store(true, Ordering::Release));
    }

    /// The run goes on, but rests on something that a checkpoint does not keep.
    pub(crate) fn forgo_checkpoints(&self) {
        self.state().journal.iter_mut().for_each(|journal| journal.interval = Duration::MAX);
    }

    /// What the sink had counted at the checkpoint that the run goes on from.
    pub(crate) fn inherited_counts(&self) -> [u64; 2] {
        self.state().journal.as_ref().map_or([0; 2], |journal| journal.counts)
    }

    /// Takes a checkpoint before a track, if one is due. `flush` must bring all that is before the track to `output`.
    pub(crate) fn pass(
        &self,
        position: Position,
        counts: [u64; 2],
        output: &mut Output,
        flush: impl FnOnce(&mut Output) -> Result<()>,
    ) -> Result<()> {
        let state = &mut *self.state();
        let sample = position.sample + state.gate.origin;
        if let Some(journal) = &mut state.journal {
            journal.complete(sample).with_context(|| journal.cannot_write())?;
        }
        let before = state.gate.furthest.replace(state.gate.furthest.unwrap_or(0).max(sample));
        let Some(before) = before.filter(|&before| sample > before + 4096) else { return Ok(()) };
        let is_due = |journal: &mut Journal| {
            journal.waiting.is_none()
                && journal.last.elapsed() >= journal.interval
                && !journal.is_ending.load(Ordering::Acquire)
        };
        let Some(mut journal) = state.journal.take_if(is_due) else { return Ok(()) };
        flush(output).and_then(|()| output.sync())?;
        let boundary = (sample - 2048).max(before + 1);
        let saved = state.save(&mut journal, boundary, (sample, position.starts_segment), counts);
        saved.with_context(|| journal.cannot_write())?;
        state.journal = Some(journal);
        Ok(())
    }
}
