//! Decoding FLAC frames ahead of the reader, on the run's workers.
//!
//! A piece of the file is decoded from the first place where a whole frame checks out. The reader takes the result
//! only if it arrives at just that place itself, so it gives the same samples as it would alone.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use super::frame::{Batch, Decoded, Shape, is_sync};
use crate::runtime::Pool;

const PIECE_BYTES: u64 = 1 << 18;
/// Silence packs tightly, so a piece stops at this many samples.
const MOST_SAMPLES: u64 = 1 << 21;
/// The places that look like a frame's start and are tried.
const MOST_TRIES: usize = 16;

/// Frames in a row, and the bytes of their piece that they take up.
#[derive(Default)]
pub(super) struct Frames {
    pub(super) bytes: std::ops::Range<usize>,
    pub(super) samples: Decoded,
    /// That of the first sample, and the samples of each channel.
    pub(super) number: u64,
    pub(super) length: u64,
}

struct Piece {
    start: u64,
    bytes: Vec<u8>,
    shape: Shape,
    is_taken: AtomicBool,
    frames: OnceLock<Frames>,
}

impl Piece {
    fn frames_from(&self, start: usize) -> Frames {
        let mut frames = Frames { bytes: start..start, ..Frames::default() };
        let mut batch = Batch::new(self.shape);
        while frames.length * (self.shape.selection.count as u64) < MOST_SAMPLES {
            let due = (frames.length > 0).then_some(frames.number + frames.length);
            let Ok(frame) = batch.read_frame(&self.bytes[frames.bytes.end..], due) else { break };
            if due.is_none() {
                frames.number = frame.time;
            }
            frames.bytes.end += frame.bytes;
            frames.length += frame.length as u64;
            if batch.is_full() {
                batch.drain_into(&mut frames.samples);
            }
        }
        batch.drain_into(&mut frames.samples);
        frames
    }

    /// Decodes it, unless another thread has begun to.
    fn take_on(&self) {
        if !self.is_taken.swap(true, Ordering::Relaxed) {
            self.frames();
        }
    }

    fn frames(&self) -> &Frames {
        self.frames.get_or_init(|| {
            let starts = self.bytes.windows(2).enumerate().filter(|(_, pair)| is_sync(pair)).take(MOST_TRIES);
            starts
                .map(|(start, _)| self.frames_from(start))
                .find(|frames| !frames.bytes.is_empty())
                .unwrap_or_default()
        })
    }
}

/// Gives a stream piece by piece, and with a pool, reads and decodes further pieces meanwhile.
pub(super) struct Ahead {
    source: Box<dyn Read + Send>,
    shape: Shape,
    pool: Option<Pool>,
    read: u64,
    /// The last piece that was given, and those that are to come.
    current: Option<Arc<Piece>>,
    coming: VecDeque<io::Result<Arc<Piece>>>,
}

impl Ahead {
    pub(super) fn new(source: Box<dyn Read + Send>, shape: Shape, pool: Option<Pool>) -> Self {
        Ahead {
            source,
            shape,
            pool: pool.map(Pool::foremost),
            read: 0,
            current: None,
            coming: VecDeque::new(),
        }
    }

    fn read_piece(&mut self) -> io::Result<Arc<Piece>> {
        let start = self.read;
        let mut bytes = Vec::with_capacity(PIECE_BYTES as usize);
        self.read += (&mut self.source).take(PIECE_BYTES).read_to_end(&mut bytes)? as u64;
        let piece = Arc::new(Piece {
            start,
            bytes,
            shape: self.shape,
            is_taken: false.into(),
            frames: OnceLock::new(),
        });
        if let Some(pool) = &self.pool {
            let shared = piece.clone();
            let decode = move || {
                shared.take_on();
                Ok(())
            };
            pool.submit(decode, drop);
        }
        Ok(piece)
    }

    /// The next bytes, or none at the end.
    pub(super) fn next_bytes(&mut self) -> io::Result<&[u8]> {
        let wanted = self.pool.as_ref().map_or(1, |pool| 2 * pool.threads());
        while self.coming.len() < wanted && self.coming.back().is_none_or(Result::is_ok) {
            let piece = self.read_piece();
            self.coming.push_back(piece);
        }
        self.current = self.coming.pop_front().transpose()?;
        Ok(self.current.as_ref().map_or(&[], |piece| &piece.bytes))
    }

    /// The frames that start at `place` in the stream, if they were decoded ahead.
    pub(super) fn frames_at(&self, place: u64) -> Option<&Frames> {
        let piece = self.current.as_ref().filter(|piece| place >= piece.start)?;
        // Rather than wait for a worker, it takes on a later piece.
        let pieces = std::iter::once(piece).chain(self.coming.iter().flatten());
        pieces.take_while(|_| piece.frames.get().is_none()).for_each(|piece| piece.take_on());
        let frames = piece.frames();
        (piece.start + frames.bytes.start as u64 == place && !frames.bytes.is_empty()).then_some(frames)
    }
}
