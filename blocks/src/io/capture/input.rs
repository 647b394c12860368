//! A file or a pipe that is being read.

use std::io::{self, Read};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::growing::Growing;
use super::joined::JoinedBytes;
use crate::files::{plain, tcp};
use crate::output::Files;
use crate::runtime::Source;

/// How far an input has been read. Clones share the count.
#[derive(Clone, Debug, Default)]
pub struct Progress {
    name: String,
    read: Arc<AtomicU64>,
    total: Option<u64>,
}

impl Progress {
    pub(crate) fn new(name: String, total: Option<u64>) -> Self {
        Progress { name, total, read: Arc::default() }
    }

    pub(crate) fn add(&self, bytes: u64) {
        self.read.fetch_add(bytes, Ordering::Relaxed);
    }

    /// What messages call the input.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The bytes read so far.
    pub fn bytes_read(&self) -> u64 {
        self.read.load(Ordering::Relaxed)
    }

    /// The bytes in all, which a pipe does not know.
    pub fn total_bytes(&self) -> Option<u64> {
        self.total
    }
}

pub(super) struct Input {
    source: Box<dyn Read + Send>,
    /// Bytes that were looked at and not yet read.
    ahead: Vec<u8>,
    /// The ranges of plain files that it is made of, if it is.
    parts: Vec<(PathBuf, Range<u64>)>,
    /// The file, if it is the whole of one.
    whole: Option<plain::Shared>,
    pub(super) progress: Progress,
}

/// What messages call a file, or `-`.
pub(super) fn name_of(path: &Path) -> String {
    if path == Path::new("-") { "standard input".into() } else { path.display().to_string() }
}

impl Input {
    fn new(path: &Path, source: impl Read + Send + 'static, total: Option<u64>) -> Self {
        Input {
            source: Box::new(source),
            ahead: Vec::new(),
            parts: total.map(|total| (path.to_owned(), 0..total)).into_iter().collect(),
            whole: None,
            progress: Progress::new(name_of(path), total),
        }
    }

    /// Opens a file, a TCP address, or `-` for standard input.
    pub(super) fn open(path: &Path, files: &Files) -> Result<Self> {
        files.protect(path);
        let is_stdin = path == Path::new("-");
        ensure!(is_stdin || !path.is_dir(), "this is a folder, not a file");
        let total = plain::length(path).filter(|_| !is_stdin);
        let open = || -> io::Result<Box<dyn Read + Send>> {
            Ok(match tcp::address(path) {
                Some(address) => Box::new(tcp::connect(&address)?),
                None if is_stdin => Box::new(io::stdin()),
                None => plain::open(path, 0)?,
            })
        };
        let opened = match files.replay().filter(|(replay, _)| total.is_none() && replay.is_of(path)) {
            Some((replay, is_trial)) => {
                replay.reader(is_trial, open).map(|reader| Input::new(path, reader, None))
            }
            None => open().map(|source| Input {
                whole: total.and_then(|_| plain::Shared::open(path).ok()),
                ..Input::new(path, source, total)
            }),
        };
        opened.context(if tcp::address(path).is_some() { "cannot connect" } else { "cannot open the file" })
    }

    /// With `patience`, a file ends only once it has not grown for so long.
    pub(super) fn following(mut self, patience: Option<Duration>) -> Self {
        if let Some(patience) = patience.filter(|_| self.progress.total.is_some()) {
            self.source = Box::new(Growing { file: self.source, patience });
            self.progress.total = None;
            self.whole = None;
        }
        self
    }

    /// Opens at most `length` bytes of a file, from `start` on.
    pub(super) fn open_part(path: &Path, files: &Files, start: u64, length: u64) -> Result<Self> {
        files.protect(path);
        let file = plain::open(path, start).with_context(|| format!("cannot open {}", path.display()))?;
        let total = plain::length(path).map(|all| all.saturating_sub(start).min(length));
        let parts = total.map(|total| (path.to_owned(), start..start + total)).into_iter().collect();
        Ok(Input { parts, ..Input::new(path, file.take(length), total) })
    }

    /// The next `length` bytes of a stream that is unpacked from a file.
    pub(super) fn of_stream(path: &Path, stream: Box<dyn Read + Send>, length: u64) -> Self {
        Input { parts: Vec::new(), ..Input::new(path, stream.take(length), Some(length)) }
    }

    /// Goes on with the bytes of further files.
    pub(super) fn followed_by(mut self, more: &[PathBuf]) -> Result<Self> {
        for path in more {
            let length = path.metadata().with_context(|| format!("cannot open {}", path.display()))?;
            ensure!(length.is_file() && !self.parts.is_empty(), "only plain files can be joined");
            self.parts.push((path.clone(), 0..length.len()));
            self.whole = None;
            self.progress.total = self.progress.total.map(|total| total + length.len());
            self.source = Box::new(JoinedBytes::new(&self.parts, 0));
        }
        Ok(self)
    }

    /// The next `count` bytes, or all that are left, without using them up.
    pub(super) fn peek(&mut self, count: usize) -> io::Result<&[u8]> {
        let wanted = count.saturating_sub(self.ahead.len());
        (&mut self.source).take(wanted as u64).read_to_end(&mut self.ahead)?;
        Ok(&self.ahead[..count.min(self.ahead.len())])
    }
}

/// A stream that failed where that could not be told.
struct Failed(io::Error);

impl Read for Failed {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(io::Error::other(self.0.to_string()))
    }
}

/// A stream that can be read onto the end of a vector.
pub(crate) trait Append: Read + Send {
    /// The bytes that are left, if that is known.
    fn remaining(&self) -> Option<u64>;

    /// Passes over bytes, which must not be more than [`Append::remaining`] gives.
    fn skip(&mut self, bytes: u64);

    /// Its bytes from this distance on, which may lie behind, if it is one plain file.
    fn bytes_at(&self, _distance: i64) -> Option<plain::Shared> {
        None
    }

    /// Reads `most` bytes, or all that are left.
    fn append_to(&mut self, most: usize, out: &mut Vec<u8>) -> io::Result<usize> {
        (&mut *self).take(most as u64).read_to_end(out)
    }
}

impl Append for Input {
    fn remaining(&self) -> Option<u64> {
        self.progress.total.map(|total| total.saturating_sub(self.progress.bytes_read()))
    }

    fn skip(&mut self, bytes: u64) {
        if self.parts.is_empty() {
            if let Err(error) = io::copy(&mut self.by_ref().take(bytes), &mut io::sink()) {
                self.source = Box::new(Failed(error));
            }
            return;
        }
        self.progress.add(bytes);
        self.source = match self.bytes_at(0) {
            Some(rest) => Box::new(rest),
            None => Box::new(JoinedBytes::new(&self.parts, self.progress.bytes_read())),
        };
        self.ahead = Vec::new();
    }

    fn bytes_at(&self, distance: i64) -> Option<plain::Shared> {
        Some(self.whole.as_ref()?.at(self.progress.bytes_read().checked_add_signed(distance)?))
    }

    /// A file itself can fill memory that has not been cleared, which saves a pass over it.
    fn append_to(&mut self, most: usize, out: &mut Vec<u8>) -> io::Result<usize> {
        let start = out.len();
        let peeked = most.min(self.ahead.len());
        out.extend(self.ahead.drain(..peeked));
        let read = (&mut self.source).take((most - peeked) as u64).read_to_end(out);
        self.progress.add((out.len() - start) as u64);
        read.map(|count| peeked + count)
    }
}

impl Read for Input {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let count = if self.ahead.is_empty() {
            loop {
                match self.source.read(out) {
                    Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                    result => break result?,
                }
            }
        } else {
            let count = self.ahead.as_slice().read(out)?;
            self.ahead.drain(..count);
            count
        };
        self.progress.add(count as u64);
        Ok(count)
    }
}

/// Gives whole units of a stream whose reads may stop anywhere.
pub(super) struct Units {
    pub(super) source: Box<dyn Append>,
    unit: usize,
    buffer: Vec<u8>,
    /// The part of `buffer` that was read and not yet given.
    rest: Range<usize>,
}

impl Units {
    pub(super) fn new(source: impl Append + 'static, unit: usize) -> Self {
        let buffer = vec![0; (1usize << 16).next_multiple_of(unit)];
        Units { source: Box::new(source), unit, buffer, rest: 0..0 }
    }

    /// Those that are left, if that is known.
    pub(super) fn left(&self) -> Option<u64> {
        self.source.remaining().map(|bytes| bytes / self.unit as u64)
    }

    /// Passes over up to so many, if it can do that without reading them, and gives the count.
    pub(super) fn skip(&mut self, units: u64) -> u64 {
        let count = units.min(self.left().unwrap_or(0));
        if count > 0 {
            self.source.skip(count * self.unit as u64);
        }
        count
    }

    /// The next units, perhaps none, or `None` at the end. A last unit that is cut short is dropped.
    pub(super) fn next(&mut self) -> Result<Option<&[u8]>> {
        self.at_most(usize::MAX)
    }

    /// The same, but no more than `units`, which is not zero.
    pub(super) fn at_most(&mut self, units: usize) -> Result<Option<&[u8]>> {
        let end = self.buffer.len().min(units.saturating_mul(self.unit));
        let held = self.rest.len();
        self.buffer.copy_within(self.rest.clone(), 0);
        let count = self.source.read(&mut self.buffer[held..end]).context("cannot read")?;
        self.rest = (held + count) / self.unit * self.unit..held + count;
        Ok((count > 0).then(|| &self.buffer[..self.rest.start]))
    }
}

/// Reads a file as a stream of bytes.
pub struct ByteSource(Input);

impl ByteSource {
    /// Opens a file, or `-` for standard input. An empty one is an error.
    pub fn open(path: &Path, files: &Files) -> Result<Self> {
        let open = || {
            let mut input = Input::open(path, files)?;
            ensure!(!input.peek(1).context("cannot read")?.is_empty(), "the input is empty");
            Ok(ByteSource(input))
        };
        open().with_context(|| name_of(path))
    }

    /// How far it has read.
    pub fn progress(&self) -> Progress {
        self.0.progress.clone()
    }
}

impl Source for ByteSource {
    type Out = u8;

    fn read(&mut self, out: &mut [u8]) -> Result<usize> {
        self.0.read(out).with_context(|| format!("{}: cannot read", self.0.progress.name))
    }
}
