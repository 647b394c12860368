//! The thread of a recording.

use std::path::Path;
use std::sync::PoisonError;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use tapeflow_blocks::channel::NoRecording;
use tapeflow_blocks::output::Ledger;

use super::health::Warning;
use super::signal::{Setup, test_source};
use super::{Recorder, Transport, media};
use crate::{Live, LiveSource, Registry};

const POLL: Duration = Duration::from_millis(10);

/// With no row read for so long, the lock is lost.
const LOCK_PATIENCE: Duration = Duration::from_secs(2);

impl Recorder {
    fn is_stopping(&self) -> bool {
        self.deck().recording == Transport::Stopping
    }

    /// Opening may wait for a writer for ever. If the recording is stopped first, the next one takes up the wait.
    fn open(&self, source: &LiveSource) -> Result<Option<Live>> {
        let mut pending = self.0.opening.lock().unwrap_or_else(PoisonError::into_inner);
        let opening = pending.take().unwrap_or_else(|| {
            let (sender, opening) = channel();
            let source = source.clone();
            thread::spawn(move || sender.send(source.start(&Registry::standard())));
            opening
        });
        let began = Instant::now();
        loop {
            match opening.recv_timeout(POLL) {
                Ok(live) => return live.map(Some),
                Err(RecvTimeoutError::Disconnected) => bail!("cannot open the source"),
                Err(RecvTimeoutError::Timeout) if self.is_stopping() => break,
                Err(RecvTimeoutError::Timeout) => {
                    self.deck().raise(Warning::NoLock, began.elapsed() > LOCK_PATIENCE)
                }
            }
        }
        *pending = Some(opening);
        Ok(None)
    }

    /// Brings the deck up to date, and stops the recording if the media is full.
    fn follow(&self, file: usize, ledger: &Ledger, has_lock: bool) {
        let totals = ledger.totals();
        let mut deck = self.deck();
        deck.raise(Warning::NoLock, !has_lock);
        deck.raise(Warning::Overflow, !ledger.gaps().is_empty());
        deck.raise(Warning::DataLost, totals.damaged_bytes > 0);
        deck.raise(Warning::SourceFailed, totals.cut_short);
        if let Some(media) = &mut deck.media {
            media.index.files[file].bytes = totals.bytes;
            if media.free_blocks() == 0 {
                deck.recording = Transport::Stopping;
            }
        }
    }

    fn run_recording(&self, folder: &Path, file: usize, setup: &Setup) -> Result<()> {
        let (live, generator) = match &self.0.options.source {
            None => test_source(setup, None, "clean").map(|(live, generator)| (live, Some(generator)))?,
            Some(source) => match self.open(source)? {
                Some(live) => (live, None),
                None => return Ok(()),
            },
        };
        let registry = Registry::standard();
        let [data, _, report, _] = media::paths(folder, file);
        let started =
            setup.player(&registry).and_then(|job| job.live(&live)?.output(&data)?.report(&report).start());
        let mut running = started.inspect_err(|_| live.feed.stop())?;
        let ledger = running.ledger().clone();
        let mut rows = 0;
        let mut last_row = Instant::now();
        while !running.has_ended_within(POLL) {
            if std::mem::replace(&mut rows, ledger.totals().rows_read) != rows {
                last_row = Instant::now();
            }
            self.follow(file, &ledger, last_row.elapsed() < LOCK_PATIENCE);
            if self.is_stopping() {
                generator.as_ref().unwrap_or(&running).stop();
            }
        }
        self.follow(file, &ledger, ledger.totals().rows_read > 0 || generator.is_some());
        match running.wait() {
            // Stopping before a track has come is no failure.
            Err(error) if error.root_cause().is::<NoRecording>() && self.is_stopping() => Ok(()),
            result => result.map(drop),
        }
    }

    /// Records into the last file of the index, until it is stopped or the source ends.
    pub(super) fn record(&self, folder: &Path, file: usize, setup: &Setup) {
        let result = self.run_recording(folder, file, setup);
        let mut written =
            media::paths(folder, file).into_iter().filter_map(|path| media::open_plain(&path, true).ok());
        let result = result.and(written.try_for_each(|file| file.sync_all()).map_err(anyhow::Error::from));
        let mut deck = self.deck();
        let now = deck.clock.now();
        let closed = deck.media.as_mut().map_or(Ok(()), |media| {
            media.close(file);
            media.index.files[file].end = Some(now);
            media.save()
        });
        deck.recording = Transport::Stopped;
        if let Err(error) = result.and(closed) {
            deck.fail(Warning::SourceFailed);
            (self.0.log)(&format!("the recording failed: {error:#}"));
        }
    }
}
