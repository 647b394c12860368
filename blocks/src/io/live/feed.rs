//! The thread that takes in live samples, and the store that the decoder reads them from.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use futuresdr::runtime::dev::prelude::BlockNotifier;

use super::saved::{SavedCapture, SavedReader};
use super::{Arrival, Digitizer};
use crate::capture::Progress;
use crate::output::{Gap, Ledger};
use crate::runtime::Source;

/// The samples that may wait in memory: for a source that cannot be held up or whose format is being sought, and for
/// any other.
const DEEP: u64 = 1 << 26;
const SHALLOW: u64 = 1 << 21;

/// The silence that stands for a gap of unknown length. A known gap longer than `LONGEST_FILL` is treated as one.
const MARKER: u64 = 1 << 14;
const LONGEST_FILL: u64 = 1 << 28;

/// How far the decoder is behind.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Backlog {
    /// The samples that wait.
    pub samples: u64,
    /// Those that can, unless they wait in a saved capture.
    pub room: Option<u64>,
}

#[derive(Debug, Default)]
struct State {
    /// Each piece and its first sample. Between them is silence.
    held: VecDeque<(u64, Vec<i16>)>,
    held_samples: u64,
    written: u64,
    /// How far the one reader that is no trial has come, once there is one.
    read: Option<u64>,
    gaps: Vec<Gap>,
    /// How often the gaps have changed.
    revision: u64,
    is_storing: bool,
    /// A device is still open. Its reads end soon, and it must be closed before the process or the next run.
    must_close: bool,
    ended: bool,
    cut_short: Option<String>,
    failure: Option<String>,
    waker: Option<BlockNotifier>,
}

#[derive(Debug)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
    saved: Option<Mutex<SavedReader>>,
    progress: Progress,
    rate: Option<f64>,
    /// Lengths and gaps count frames of so many samples.
    channels: u64,
    is_impatient: bool,
}

/// A live source that is running. Clones share it.
#[derive(Clone, Debug)]
pub struct Feed(Arc<Shared>);

impl Feed {
    /// Starts to take in samples, at most `length` of each channel. With `save`, they go there first and are decoded from there.
    pub fn start(
        mut digitizer: Box<dyn Digitizer>,
        mut save: Option<SavedCapture>,
        length: Option<u64>,
    ) -> Result<Self> {
        let rate = digitizer.rate();
        let is_impatient = digitizer.is_impatient();
        let channels = digitizer.channels() as u64;
        let saved =
            save.as_mut().map(|save| save.begin(rate, digitizer.channels(), digitizer.is_eight_bit()));
        let feed = Feed(Arc::new(Shared {
            state: Mutex::default(),
            changed: Condvar::new(),
            saved: saved.transpose()?.map(Mutex::new),
            progress: Progress::new(digitizer.name(), None),
            rate,
            channels,
            is_impatient,
        }));
        let own = feed.clone();
        feed.state().must_close = is_impatient;
        let take_in = move || {
            let result =
                own.take_in(&mut *digitizer, save, length.unwrap_or(u64::MAX).saturating_mul(channels));
            drop(digitizer);
            let failure = result.err().map(|error| format!("{error:#}"));
            own.change(|state| {
                state.ended = true;
                state.must_close = false;
                state.failure = failure;
            });
        };
        thread::Builder::new().name("feed".into()).spawn(take_in).context("cannot start a thread")?;
        Ok(feed)
    }

    /// Samples a second, if known.
    pub fn rate(&self) -> Option<f64> {
        self.0.rate
    }

    /// The channels that its samples take turns among.
    pub fn channels(&self) -> usize {
        self.0.channels as usize
    }

    /// Its name, and how many bytes it has given at two a sample.
    pub fn progress(&self) -> Progress {
        self.0.progress.clone()
    }

    /// How far the decoder is behind.
    pub fn backlog(&self) -> Backlog {
        let state = self.state();
        Backlog {
            samples: state.written - state.read.unwrap_or(0),
            room: self.0.saved.is_none().then(|| self.room(&state)),
        }
    }

    /// Takes in no more. What has come is still given to the reader.
    pub fn stop(&self) {
        self.change(|state| state.ended = true);
    }

    /// Stops it, and gives a device a moment to be closed.
    pub fn close(&self) {
        self.stop();
        self.has_ended_within(Duration::from_secs(1));
    }

    /// Waits for at most `patience`, and tells whether it has stopped taking in samples.
    pub fn has_ended_within(&self, patience: Duration) -> bool {
        let waited = self.0.changed.wait_timeout_while(self.state(), patience, |state| !state.has_ended());
        waited.unwrap_or_else(PoisonError::into_inner).0.has_ended()
    }

    /// A reader from the first sample. Until one comes that is no trial, the start is kept for others.
    pub fn reader(&self, ledger: Ledger, is_trial: bool, length: Option<u64>) -> FeedReader {
        if !is_trial {
            self.change(|state| state.read = Some(0));
        }
        let end = length.unwrap_or(u64::MAX).saturating_mul(self.0.channels);
        let channels = 0..self.channels();
        FeedReader { feed: self.clone(), ledger, is_trial, channels, position: 0, end, revision: 0 }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state();
        let result = change(&mut state);
        state.waker.iter().for_each(BlockNotifier::notify);
        self.0.changed.notify_all();
        result
    }

    fn room(&self, state: &State) -> u64 {
        if self.0.is_impatient || state.read.is_none() { DEEP } else { SHALLOW }
    }

    fn is_full(&self, state: &State) -> bool {
        self.0.saved.is_none() && state.held_samples >= self.room(state)
    }

    fn take_in(
        &self,
        digitizer: &mut dyn Digitizer,
        mut save: Option<SavedCapture>,
        length: u64,
    ) -> Result<()> {
        while self.state().written < length {
            let arrival = digitizer.read()?;
            let must_wait = |state: &mut State| !self.0.is_impatient && self.is_full(state) && !state.ended;
            let mut state =
                self.0.changed.wait_while(self.state(), must_wait).unwrap_or_else(PoisonError::into_inner);
            if state.ended {
                break;
            }
            let is_full = self.is_full(&state);
            let left = length - state.written;
            state.is_storing = true;
            drop(state);
            let stored = match arrival {
                Arrival::Samples(samples) if is_full => {
                    let lost = samples.len() as u64 / self.0.channels;
                    self.add_gap(None, Some(lost), "the decoder fell behind")
                }
                Arrival::Samples(mut samples) => {
                    samples.truncate(left.try_into().unwrap_or(usize::MAX));
                    self.add_samples(save.as_mut(), samples)
                }
                Arrival::Overflow(lost) => self.add_gap(save.as_mut(), lost, "the device overflowed"),
                Arrival::End | Arrival::CutShort(_) => {
                    let reason = if let Arrival::CutShort(reason) = arrival { Some(reason) } else { None };
                    self.change(|state| {
                        state.cut_short = reason;
                        state.is_storing = false;
                    });
                    break;
                }
            };
            self.change(|state| {
                state.is_storing = false;
                state.failure = stored.as_ref().err().map(|error| format!("{error:#}"));
            });
            stored?;
        }
        Ok(())
    }

    fn add_samples(&self, save: Option<&mut SavedCapture>, samples: Vec<i16>) -> Result<()> {
        let count = samples.len() as u64;
        let held = match save {
            Some(save) => save.append(&samples).map(|()| None)?,
            None => Some(samples).filter(|_| count > 0),
        };
        self.0.progress.add(2 * count);
        let mut state = self.state();
        if let Some(samples) = held {
            let first = state.written;
            state.held.push_back((first, samples));
            state.held_samples += count;
        }
        state.written += count;
        Ok(())
    }

    /// Silence takes the place of what was lost, so that nothing is spliced.
    fn add_gap(&self, save: Option<&mut SavedCapture>, lost: Option<u64>, cause: &str) -> Result<()> {
        let lost = lost.filter(|&count| count <= LONGEST_FILL);
        let gap =
            Gap::new(self.state().written / self.0.channels, lost.unwrap_or(MARKER), lost.is_some(), cause);
        let length = gap.samples * self.0.channels;
        let gaps = self.change(|state| {
            gap.add_to(&mut state.gaps);
            state.revision += 1;
            save.is_some().then(|| state.gaps.clone())
        });
        if let Some((save, gaps)) = save.zip(gaps) {
            save.describe(&gaps).and_then(|()| save.append_silence(length))?;
        }
        self.state().written += length;
        Ok(())
    }
}

impl State {
    fn has_ended(&self) -> bool {
        self.ended && !self.is_storing && !self.must_close
    }

    /// Copies samples from `position` on, as far as one piece or one silence goes.
    fn copy(&self, position: u64, out: &mut [i16]) -> usize {
        let next = self.held.partition_point(|(first, samples)| first + samples.len() as u64 <= position);
        match self.held.get(next) {
            Some((first, samples)) if *first <= position => {
                let samples = &samples[(position - first) as usize..];
                let count = samples.len().min(out.len());
                out[..count].copy_from_slice(&samples[..count]);
                count
            }
            later => {
                let count =
                    (out.len() as u64).min(later.map_or(self.written, |piece| piece.0) - position) as usize;
                out[..count].fill(0);
                count
            }
        }
    }
}

/// Reads a [`Feed`] from its start, and enters its gaps in a ledger.
pub struct FeedReader {
    feed: Feed,
    ledger: Ledger,
    is_trial: bool,
    channels: Range<usize>,
    position: u64,
    end: u64,
    revision: u64,
}

impl FeedReader {
    /// Reads only these channels.
    #[doc(hidden)]
    pub fn of_channels(mut self, channels: Range<usize>) -> Self {
        self.channels = channels;
        self
    }

    pub(super) fn wake(&self, waker: BlockNotifier) {
        self.feed.state().waker = Some(waker);
    }

    /// As [`Source::read`], but gives `None` when it would have to wait.
    pub(super) fn try_read(&mut self, out: &mut [i16]) -> Result<Option<usize>> {
        let among = self.feed.channels();
        loop {
            let first = (self.position % among as u64) as usize;
            let count = match self.try_read_all(out)? {
                Some(count @ 1..) if self.channels.len() < among => count,
                all => return Ok(all),
            };
            let mut kept = 0;
            for (index, channel) in (0..count).zip((0..among).cycle().skip(first)) {
                out[kept] = out[index];
                kept += usize::from(self.channels.contains(&channel));
            }
            if kept > 0 {
                return Ok(Some(kept));
            }
        }
    }

    /// The same for every channel.
    fn try_read_all(&mut self, out: &mut [i16]) -> Result<Option<usize>> {
        let shared = &self.feed.0;
        let mut state = self.feed.state();
        if std::mem::replace(&mut self.revision, state.revision) != state.revision {
            self.ledger.set_gaps(state.gaps.clone());
        }
        let mut count = (out.len() as u64).min(state.written.min(self.end) - self.position) as usize;
        if count == 0 {
            if self.position == self.end || (self.is_trial && self.feed.is_full(&state)) {
                return Ok(Some(0));
            }
            state.cut_short.iter().for_each(|reason| self.ledger.cut_short(reason));
            return match &state.failure {
                Some(failure) => Err(anyhow!(failure.clone())),
                None => Ok(state.has_ended().then_some(0)),
            };
        }
        if shared.saved.is_none() {
            count = state.copy(self.position, &mut out[..count]);
        }
        let end = self.position + count as u64;
        if !self.is_trial {
            state.read = Some(end);
            while let Some((_, samples)) =
                state.held.pop_front_if(|(first, samples)| *first + samples.len() as u64 <= end)
            {
                state.held_samples -= samples.len() as u64;
            }
            shared.changed.notify_all();
        }
        drop(state);
        if let Some(saved) = &shared.saved {
            saved.lock().unwrap_or_else(PoisonError::into_inner).read_at(self.position, &mut out[..count])?;
        }
        self.position = end;
        Ok(Some(count))
    }
}

impl Source for FeedReader {
    type Out = i16;

    fn read(&mut self, out: &mut [i16]) -> Result<usize> {
        loop {
            if let Some(count) = self.try_read(out)? {
                return Ok(count);
            }
            drop(self.feed.0.changed.wait_timeout(self.feed.state(), Duration::from_millis(20)));
        }
    }
}

impl Drop for FeedReader {
    /// A capture that is being saved outlives its decoder.
    fn drop(&mut self) {
        if !self.is_trial && self.feed.0.saved.is_none() {
            self.feed.close();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::output::Files;

    const PIECE: usize = 1 << 20;

    /// A device that gives these arrivals as fast as they are taken.
    struct Scripted(Box<dyn Iterator<Item = Arrival> + Send>);

    impl Digitizer for Scripted {
        fn read(&mut self) -> Result<Arrival> {
            Ok(self.0.next().unwrap_or(Arrival::End))
        }

        fn name(&self) -> String {
            "scripted".into()
        }

        fn rate(&self) -> Option<f64> {
            None
        }

        fn is_impatient(&self) -> bool {
            true
        }
    }

    /// Lets the device run to its end before anything is read. Gives the runs of equal samples, and the gaps.
    fn read_late(
        script: impl Iterator<Item = Arrival> + Send + 'static,
        save: Option<SavedCapture>,
    ) -> (Vec<(i16, usize)>, Vec<Gap>) {
        let feed = Feed::start(Box::new(Scripted(Box::new(script))), save, None).unwrap();
        let ledger = Ledger::default();
        assert!(feed.has_ended_within(Duration::from_secs(600)));
        let mut reader = feed.reader(ledger.clone(), false, None);
        let mut out = vec![0; 100_000];
        let mut runs = Vec::new();
        while let count @ 1.. = reader.read(&mut out).unwrap() {
            for run in out[..count].chunk_by(|a, b| a == b) {
                match runs.last_mut() {
                    Some((value, length)) if *value == run[0] => *length += run.len(),
                    _ => runs.push((run[0], run.len())),
                }
            }
        }
        (runs, ledger.gaps())
    }

    #[test]
    fn an_overflow_becomes_marked_silence_in_memory_and_in_the_saved_capture() {
        let folder = tempfile::tempdir().unwrap();
        for save in
            [None, Some(SavedCapture::create(&folder.path().join("raw"), &Files::new(false)).unwrap())]
        {
            let samples = |value| Arrival::Samples(vec![value; 10]);
            let script =
                [samples(1), Arrival::Overflow(Some(7)), samples(2), Arrival::Overflow(None), samples(3)];
            let (runs, gaps) = read_late(script.into_iter(), save);
            assert_eq!(runs, [(1, 10), (0, 7), (2, 10), (0, MARKER as usize), (3, 10)]);
            assert_eq!(
                gaps.iter().map(|gap| (gap.sample, gap.length_known)).collect::<Vec<_>>(),
                [(10, true), (27, false)]
            );
        }
    }

    #[test]
    fn a_stalled_decoder_loses_nothing_that_is_saved_and_otherwise_gets_a_marked_gap() {
        let folder = tempfile::tempdir().unwrap();
        let script = || (0..70).map(|_| Arrival::Samples(vec![5; PIECE]));
        let save = SavedCapture::create(&folder.path().join("raw"), &Files::new(false)).unwrap();
        assert_eq!(read_late(script(), Some(save)), (vec![(5, 70 * PIECE)], vec![]));
        let gap = Gap::new(DEEP, 6 * PIECE as u64, true, "the decoder fell behind");
        assert_eq!(read_late(script(), None), (vec![(5, 64 * PIECE), (0, 6 * PIECE)], vec![gap]));
    }
}
