//! A capture that was split over several files.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::io::{self, Read};
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::pcm::Selection;
use super::{CaptureOptions, CaptureSource, Decode, Progress};
use crate::files::plain;
use crate::output::{Files, Gap, Ledger};
use crate::runtime::Source;

/// Ranges of files, read as one.
pub(super) struct JoinedBytes {
    open: Option<io::Take<Box<dyn Read + Send>>>,
    rest: VecDeque<(PathBuf, Range<u64>)>,
}

impl JoinedBytes {
    /// Without the first `skipped` bytes.
    pub(super) fn new(parts: &[(PathBuf, Range<u64>)], mut skipped: u64) -> Self {
        let rest = |(path, bytes): &(PathBuf, Range<u64>)| {
            let own = skipped.min(bytes.end - bytes.start);
            skipped -= own;
            Some((path.clone(), bytes.start + own..bytes.end)).filter(|(_, bytes)| !bytes.is_empty())
        };
        JoinedBytes { open: None, rest: parts.iter().filter_map(rest).collect() }
    }
}

impl Read for JoinedBytes {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.open.as_ref().is_none_or(|file| file.limit() == 0) {
            let Some((path, bytes)) = self.rest.pop_front() else { return Ok(0) };
            let file = plain::open(&path, bytes.start)
                .map_err(|error| io::Error::new(error.kind(), format!("{}: {error}", path.display())))?;
            self.open = Some(file.take(bytes.end - bytes.start));
        }
        match self.open.as_mut().map_or(Ok(0), |file| file.read(out))? {
            0 if !out.is_empty() => Err(io::Error::other("the file has become shorter")),
            count => Ok(count),
        }
    }
}

/// Captures that each have their own header, read as one.
pub(super) struct JoinedCaptures {
    open: CaptureSource,
    rest: VecDeque<PathBuf>,
    options: CaptureOptions,
    ledger: Ledger,
    /// That of the open file, which counts samples from its own start.
    own_ledger: Ledger,
    /// The gaps of the files before it and their frames, and the samples that it has given itself.
    earlier_gaps: Vec<Gap>,
    earlier_frames: u64,
    own_samples: u64,
    frames: Option<u64>,
    progress: Progress,
    /// The bytes of the open file that `progress` has counted.
    counted: u64,
}

impl JoinedCaptures {
    pub(super) fn source(
        first: &Path,
        options: &CaptureOptions,
        files: &Files,
        ledger: &Ledger,
    ) -> Result<CaptureSource> {
        let rest = VecDeque::from(options.more.clone());
        let options = CaptureOptions { more: Vec::new(), start: 0, length: None, ..options.clone() };
        let own_ledger = Ledger::default();
        let open = CaptureSource::open_alone(first, &options, files, &own_ledger)?;
        let mut frames = open.frames();
        let mut bytes = open.progress().total_bytes();
        let rate = open.rate();
        for path in &rest {
            let next = CaptureSource::open_alone(path, &options, files, &Ledger::default())
                .with_context(|| path.display().to_string())?;
            ensure!(
                (next.rate(), next.channels()) == (rate, open.channels()),
                "{} has another rate or other channels",
                path.display()
            );
            frames = frames.zip(next.frames()).map(|(sum, more)| sum + more);
            bytes = bytes.zip(next.progress().total_bytes()).map(|(sum, more)| sum + more);
        }
        let progress = Progress::new(open.progress().name().into(), bytes);
        let joined = JoinedCaptures {
            open,
            rest,
            options,
            ledger: ledger.clone(),
            own_ledger,
            earlier_gaps: Vec::new(),
            earlier_frames: 0,
            own_samples: 0,
            frames,
            progress: progress.clone(),
            counted: 0,
        };
        Ok(CaptureSource::new(joined, rate, progress))
    }

    /// Those so far, counted from the start of the first file.
    fn gaps(&self) -> Vec<Gap> {
        let mut gaps = self.earlier_gaps.clone();
        for gap in self.own_ledger.gaps() {
            Gap { sample: gap.sample.saturating_add(self.earlier_frames), ..gap }.add_to(&mut gaps);
        }
        gaps
    }

    /// Takes from the open file, or from the next that gives anything. `take` counts the samples of all channels.
    fn take(&mut self, mut take: impl FnMut(&mut CaptureSource) -> Result<u64>) -> Result<u64> {
        loop {
            let count = take(&mut self.open)?;
            self.own_samples += count;
            let read = self.open.progress().bytes_read();
            self.progress.add(read - std::mem::replace(&mut self.counted, read));
            self.own_ledger.notes().into_iter().for_each(|note| self.ledger.note(note));
            self.ledger.set_gaps(self.gaps());
            let Some(path) = self.rest.pop_front_if(|_| count == 0) else { return Ok(count) };
            self.earlier_gaps = self.gaps();
            self.earlier_frames += std::mem::take(&mut self.own_samples) / self.selection().count as u64;
            self.own_ledger = Ledger::default();
            let next = CaptureSource::open_alone(&path, &self.options, &Files::default(), &self.own_ledger);
            self.open = next.with_context(|| path.display().to_string())?;
            self.counted = 0;
        }
    }
}

impl Decode for JoinedCaptures {
    fn decode(&mut self, out: &mut Vec<i16>) -> Result<bool> {
        let start = out.len();
        out.resize(start + (1 << 14) * self.selection().count, 0);
        let count = self.take(|source| source.read(&mut out[start..]).map(|count| count as u64))?;
        out.truncate(start + count as usize);
        Ok(count > 0)
    }

    fn selection(&self) -> Selection {
        self.open.decoder.selection()
    }

    fn frames(&self) -> Option<u64> {
        self.frames
    }

    fn skip(&mut self, frames: u64) -> Result<u64> {
        let width = self.selection().count as u64;
        let mut left = frames;
        while left > 0
            && let count @ 1.. = self.take(|source| Ok(source.skip(left)? * width))?
        {
            left -= count / width;
        }
        Ok(frames - left)
    }
}

/// The name around the last number in it, and that number. An extension such as `s16` is no number.
fn numbered(path: &Path) -> Option<(String, u64, String)> {
    let name = path.file_name()?.to_str()?;
    let has_type = path.extension().and_then(OsStr::to_str).is_some_and(|text| text.parse::<u64>().is_err());
    let stem = if has_type { name.rsplit_once('.')?.0 } else { name };
    let end = stem.rfind(|letter: char| letter.is_ascii_digit())? + 1;
    let before = name[..end].trim_end_matches(|letter: char| letter.is_ascii_digit());
    Some((before.into(), name[before.len()..end].parse().ok()?, name[end..].into()))
}

/// The files of a split capture, in order: those that are given, or if that is one, it and those numbered on from it.
pub fn numbered_files(given: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let first = given.first().context("there is no file")?;
    let number_of = |path: &Path| {
        let (before, _, after) = numbered(first)?;
        let (own_before, number, own_after) = numbered(path)?;
        (own_before == before && own_after == after).then_some(number)
    };
    let mut files = given.to_vec();
    if let [only] = given {
        ensure!(
            only.is_file() && number_of(only).is_some(),
            "{}: this is no file with a number in its name. Name all the files, in order",
            only.display()
        );
        let folder = only.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        for entry in folder.read_dir()? {
            let path = only.with_file_name(entry?.file_name());
            files.extend((number_of(&path) > number_of(only)).then_some(path));
        }
    }
    if files.iter().all(|path| number_of(path).is_some()) {
        files.sort_by_key(|path| number_of(path));
        for pair in files.windows(2) {
            ensure!(
                number_of(&pair[0]).and_then(|number| number.checked_add(1)) == number_of(&pair[1]),
                "{} does not follow {}: a file is missing, or is named twice",
                pair[1].display(),
                pair[0].display()
            );
        }
    }
    Ok(files)
}
