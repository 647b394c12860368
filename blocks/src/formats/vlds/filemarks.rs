//! The filemark of each principal block, from a further channel of the heads' capture (6.6.7.3.2).
//!
//! A filemark starts 4 to 5.5 ms after the midpoint of its block, so the helical tracks themselves say where to look,
//! and the servo track is not needed. Each block is judged alone, so a run may start anywhere.

use std::ops::Range;
use std::path::Path;

use anyhow::{Result, ensure};

use super::pulses::{FILEMARK_PULSES, FILEMARK_WINDOW, count_pulses, peaks};
use crate::capture::{CaptureOptions, CaptureSource};
use crate::output::{Basis, Files, Ledger};
use crate::packet::Track;
use crate::runtime::Source;

/// In revolutions after a block's midpoint: a filemark's window, and to either side a stretch that must be quiet. It
/// keeps clear of the servo pulse and of the switches from head to head.
const SEARCHED: Range<f64> = 0.1..0.47;

/// The means that the stretch is averaged down to. A pulse then has five.
const MEANS: usize = 592;

/// In revolutions: the 0.09 mm of a filemark, and its last pulse as a head spreads it. Time code has longer pulses.
const LONGEST: f64 = 0.08;

const UNSURE: &str = "a filemark is unsure: it has one pulse, or there are pulses where none belongs. The report flags its files. Name the track with --set zones.filemark_channel=N, or ignore it with --set zones.filemarks=false";

/// Which block of a file bears its filemark. The standard does not say, and no check can tell.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum MarkedBlock {
    /// The filemark starts a file.
    First,
    /// It ends one.
    Last,
}

impl MarkedBlock {
    /// The field that tells the report so.
    fn field(self) -> &'static str {
        match self {
            MarkedBlock::First => "starts_file",
            MarkedBlock::Last => "ends_file",
        }
    }

    fn guess(self) -> &'static str {
        match self {
            MarkedBlock::First => {
                "a principal block with a filemark is taken for the first of its file. --set zones.marked_block=last takes it for the last"
            }
            MarkedBlock::Last => {
                "a principal block with a filemark is taken for the last of its file. --set zones.marked_block=first takes it for the first"
            }
        }
    }
}

/// Where one of the means starts, in revolutions after the midpoint.
fn place_of(index: usize) -> f64 {
    SEARCHED.start + (SEARCHED.end - SEARCHED.start) * index as f64 / MEANS as f64
}

/// What one channel has for a principal block.
#[derive(Clone, Copy)]
struct Sighting {
    channel: usize,
    pulses: usize,
    /// Those in the window are no more and no longer than a filemark's.
    has_shape: bool,
    /// There are others outside it.
    has_strays: bool,
}

impl Sighting {
    fn of(channel: usize, means: &[f32]) -> Self {
        let (within, stray): (Vec<f64>, Vec<f64>) =
            peaks(means).map(place_of).partition(|place| FILEMARK_WINDOW.contains(place));
        let pulses = count_pulses(&within);
        let length = within.first().zip(within.last()).map_or(0.0, |(first, last)| last - first);
        let has_shape = pulses <= FILEMARK_PULSES && length <= LONGEST;
        Sighting { channel, pulses: pulses.min(FILEMARK_PULSES), has_shape, has_strays: !stray.is_empty() }
    }

    /// Whether it passes for a filemark on a channel that may hold anything.
    fn is_likely(&self) -> bool {
        self.has_shape && self.pulses > usize::from(self.has_strays)
    }
}

/// Reads the capture a second time, for the filemark track, and enters each filemark in its block's fields.
pub struct Filemarks {
    source: CaptureSource,
    /// The samples of each channel that have been read or passed over.
    position: u64,
    /// Those that may hold the track.
    channels: Vec<usize>,
    is_named: bool,
    marked: MarkedBlock,
    ledger: Ledger,
    reported: Vec<usize>,
}

impl Filemarks {
    /// Opens the file whose heads are read with these options. Unless the `channel` is named, all others are searched,
    /// and with no others it gives `None`.
    pub fn open(
        path: &Path,
        heads: &CaptureOptions,
        channel: Option<usize>,
        marked: MarkedBlock,
        files: &Files,
        ledger: Ledger,
    ) -> Result<Option<Self>> {
        // The heads' reader tells of the file's faults.
        let open = |options: &CaptureOptions| CaptureSource::open(path, options, files, &Ledger::default());
        let count = open(&CaptureOptions { start: 0, ..heads.clone() })?.channels();
        let taken = heads.channel..heads.channel + heads.channels.max(1);
        let mut channels: Vec<usize> = (0..count).filter(|other| !taken.contains(other)).collect();
        if let Some(channel) = channel {
            ensure!(
                channel < count,
                "there is no channel {channel} for the filemark track: the capture has {count}, counted from 0"
            );
            ensure!(channels.contains(&channel), "channel {channel} is a head's, not the filemark track's");
            channels = vec![channel];
        }
        if channels.is_empty() {
            return Ok(None);
        }
        let source = open(&CaptureOptions { channel: 0, channels: count, ..heads.clone() })?;
        let is_named = channel.is_some();
        Ok(Some(Filemarks { source, position: 0, channels, is_named, marked, ledger, reported: Vec::new() }))
    }

    /// What each channel has for the block at these samples, unless they lie behind it or beyond the capture.
    fn search(&mut self, block: &Range<f64>) -> Result<Option<Vec<Sighting>>> {
        let sample_at = |index| (block.start + (0.5 + place_of(index)) * (block.end - block.start)) as u64;
        let Some(gap) = sample_at(0).checked_sub(self.position).filter(|_| sample_at(0) > 0) else {
            return Ok(None);
        };
        self.position += self.source.skip(gap)?;
        let count = self.source.channels();
        let mut frames = Vec::new();
        let mut means = vec![Vec::new(); self.channels.len()];
        for index in 1..=MEANS {
            let length = sample_at(index).saturating_sub(self.position).max(1) as usize;
            frames.resize(length * count, 0);
            let read = self.source.fill(&mut frames)?;
            self.position += (read / count) as u64;
            if read < frames.len() {
                return Ok(None);
            }
            for (means, &channel) in means.iter_mut().zip(&self.channels) {
                let sum: i64 = frames[channel..].iter().step_by(count).map(|&sample| i64::from(sample)).sum();
                means.push(sum as f32 / length as f32);
            }
        }
        Ok(Some(
            self.channels.iter().zip(&means).map(|(&channel, means)| Sighting::of(channel, means)).collect(),
        ))
    }

    fn report(&mut self, channel: usize) {
        if !self.reported.contains(&channel) {
            self.reported.push(channel);
            self.ledger.found(
                "filemark_track",
                format!("channel {channel} has filemarks, and the report lists the files"),
            );
            self.ledger.add_convention("marked_block", self.marked.guess(), Basis::Guessed);
        }
    }

    /// Takes the principal blocks in the order of the capture.
    pub(super) fn mark(&mut self, track: &mut Track) -> Result<()> {
        let is_in_this_capture = track.captures.first().is_none_or(|&capture| capture == 0);
        let sightings = if is_in_this_capture { self.search(&track.extent)? } else { None };
        let mut enter = |name: &str, value: usize| track.fields.push((name.into(), value as u64));
        let Some(sightings) = sightings else {
            enter("filemark_unsure", 1);
            return Ok(());
        };
        let counts = |sighting: &Sighting| self.is_named || sighting.is_likely();
        let Some(best) = sightings.into_iter().filter(counts).max_by_key(|sighting| sighting.pulses) else {
            return Ok(());
        };
        enter("filemark_pulses", best.pulses);
        if best.pulses > 0 {
            enter(self.marked.field(), 1);
            self.report(best.channel);
        }
        if !best.has_shape || best.has_strays || (best.pulses == 1 && !self.is_named) {
            enter("filemark_unsure", 1);
            self.ledger.note(UNSURE);
        }
        Ok(())
    }
}
