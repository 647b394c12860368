//! A capture whose channels are in several files.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::input::name_of;
use super::pcm::Selection;
use super::{CaptureOptions, CaptureSource, Decode, Progress};
use crate::files::plain;
use crate::output::{Files, Gap, Ledger};
use crate::runtime::Source;

/// The frames that are decoded at a time.
const BATCH: usize = 1 << 14;
/// Files that one digitizer wrote may end so many frames apart, which is not worth a note.
const TRIFLE: u64 = 1 << 12;
/// Headers round a rate in different ways, by less than this share.
const RATE_TOLERANCE: f64 = 1e-6;

/// One of the files.
struct Member {
    source: CaptureSource,
    /// Its own, since a ledger keeps only one list of gaps for a capture.
    ledger: Ledger,
    /// How many of the channels that it gives are wanted.
    wanted: usize,
    /// The frames that it has given or skipped.
    passed: u64,
}

impl Member {
    /// Notes it if the capture goes on for long after so many `frames` of its own.
    fn mind_length(&self, frames: u64, of_capture: u64) {
        if of_capture.saturating_sub(frames) > TRIFLE {
            let progress = self.source.progress();
            let name = progress.name();
            self.ledger
                .note(format!("{name}: it is shorter than a file beside it, and is padded with silence"));
        }
    }
}

/// Files that start at the same instant, read as the channels of one capture.
pub(super) struct SideBySide {
    /// Those that have a channel that is wanted.
    members: Vec<Member>,
    selection: Selection,
    /// The frames that were given or skipped, those in all, and those of the longest file that is not read.
    passed: u64,
    frames: Option<u64>,
    least_frames: u64,
    samples: Vec<i16>,
    progress: Progress,
    ledger: Ledger,
}

/// Opens each file at those of the wanted channels that it has.
fn open_all(first: &Path, options: &CaptureOptions, files: &Files) -> Result<Vec<Member>> {
    let end = options.channel + options.channels.max(1);
    let mut own = CaptureOptions { beside: Vec::new(), or_fewer: true, ..options.clone() };
    let mut members = Vec::new();
    let mut before = 0;
    for path in std::iter::once(first).chain(options.beside.iter().map(AsRef::as_ref)) {
        // Each trial of a format opens the files again, and only the first can be replayed.
        ensure!(
            members.is_empty() || plain::is_file(path),
            "{}: a file beside the first must exist, and be a plain file",
            name_of(path)
        );
        own.channel = options.channel.saturating_sub(before);
        own.channels = end.saturating_sub(before.max(options.channel));
        let ledger = Ledger::default();
        let source = CaptureSource::open_pieces(path, &own, files, &ledger).with_context(|| name_of(path))?;
        own.more.clear();
        before += source.channels();
        members.push(Member { source, ledger, wanted: 0, passed: 0 });
    }
    Ok(members)
}

/// The rate of those that have one.
fn common_rate(members: &[Member]) -> Result<Option<f64>> {
    let mut known =
        members.iter().filter_map(|member| Some((member.source.rate()?, member.source.progress())));
    let Some((rate, first)) = known.next() else { return Ok(None) };
    for (own, other) in known {
        ensure!(
            (own / rate - 1.0).abs() < RATE_TOLERANCE,
            "{} has {rate} samples a second and {} has {own}, so they are not channels of one capture",
            first.name(),
            other.name()
        );
    }
    Ok(Some(rate))
}

/// One ordered list, in which no two overlap.
fn merged(mut all: Vec<Gap>) -> Vec<Gap> {
    all.sort_by_key(|gap| gap.sample);
    let mut gaps: Vec<Gap> = Vec::new();
    for gap in all {
        match gaps.last_mut() {
            Some(last) if gap.sample - last.sample <= last.samples => {
                last.samples = last.samples.max(gap.samples.saturating_add(gap.sample - last.sample));
                last.length_known &= gap.length_known;
            }
            _ => gap.add_to(&mut gaps),
        }
    }
    gaps
}

impl SideBySide {
    pub(super) fn source(
        first: &Path,
        options: &CaptureOptions,
        files: &Files,
        ledger: &Ledger,
    ) -> Result<CaptureSource> {
        let mut all = open_all(first, options, files)?;
        let rate = common_rate(&all)?;
        let among = all.iter().map(|member| member.source.channels()).sum();
        let selection = Selection::of(options, among).with_context(|| name_of(first))?;
        let mut start = 0;
        for member in &mut all {
            let end = start + member.source.channels();
            member.wanted =
                end.min(selection.first + selection.count).saturating_sub(start.max(selection.first));
            start = end;
        }

        let longest = all.iter().filter_map(|member| member.source.frames()).max().unwrap_or(0);
        let (members, others): (Vec<_>, Vec<_>) = all.into_iter().partition(|member| member.wanted > 0);
        for member in &members {
            member.mind_length(member.source.frames().unwrap_or(longest), longest);
        }
        let bytes = members.iter().map(|member| member.source.progress().total_bytes()).sum();
        let progress = Progress::new(name_of(first), bytes);
        let decoder = SideBySide {
            selection,
            passed: 0,
            frames: members.iter().all(|member| member.source.frames().is_some()).then_some(longest),
            least_frames: others.iter().filter_map(|other| other.source.frames()).max().unwrap_or(0),
            members,
            samples: Vec::new(),
            progress: progress.clone(),
            ledger: ledger.clone(),
        };
        decoder.report();
        let mut source = CaptureSource::new(decoder, rate, progress);
        source.unread = others.into_iter().map(|other| other.source).collect();
        Ok(source)
    }

    /// Passes on the files' progress, notes and gaps.
    fn report(&self) {
        let read: u64 = self.members.iter().map(|member| member.source.progress().bytes_read()).sum();
        self.progress.add(read - self.progress.bytes_read());
        self.members.iter().flat_map(|member| member.ledger.notes()).for_each(|note| self.ledger.note(note));
        self.ledger.set_gaps(merged(self.members.iter().flat_map(|member| member.ledger.gaps()).collect()));
    }

    /// Moves on once each file has been asked for so many frames, and gives the count that the capture had.
    fn advance(&mut self, asked: u64) -> u64 {
        let furthest = self.members.iter().map(|member| member.passed).fold(self.least_frames, u64::max);
        let count = furthest.saturating_sub(self.passed).min(asked);
        self.passed += count;
        self.members.iter().for_each(|member| member.mind_length(member.passed, self.passed));
        self.report();
        count
    }
}

impl Decode for SideBySide {
    fn decode(&mut self, out: &mut Vec<i16>) -> Result<bool> {
        let width = self.selection.count;
        let start = out.len();
        out.resize(start + BATCH * width, 0);
        let mut column = start;
        for member in &mut self.members {
            let own_width = member.source.decoder.selection().count;
            self.samples.resize(BATCH * own_width, 0);
            let count = member.source.fill(&mut self.samples)?;
            member.passed += (count / own_width) as u64;
            for channel in 0..member.wanted {
                let frames = self.samples[..count].chunks_exact(own_width);
                for (sample, frame) in out[column..].iter_mut().step_by(width).zip(frames) {
                    *sample = frame[channel];
                }
                column += 1;
            }
        }
        let count = self.advance(BATCH as u64) as usize;
        out.truncate(start + count * width);
        Ok(count > 0)
    }

    fn selection(&self) -> Selection {
        self.selection
    }

    fn frames(&self) -> Option<u64> {
        self.frames.map(|frames| frames.saturating_sub(self.passed))
    }

    fn skip(&mut self, frames: u64) -> Result<u64> {
        for member in &mut self.members {
            member.passed += member.source.skip(frames)?;
        }
        Ok(self.advance(frames))
    }

    fn is_eight_bit(&self) -> bool {
        self.members.iter().all(|member| member.source.decoder.is_eight_bit())
    }
}
