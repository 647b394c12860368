//! A list that moves to a temporary file as it grows.

use std::io::{BufRead, BufReader, Seek, SeekFrom, Write};

use anyhow::{Context, Result};
use serde::Serialize;
use tempfile::SpooledTempFile;

pub(super) struct Spool {
    lines: SpooledTempFile,
    /// The bytes that [`Spool::read_new`] has given.
    given: u64,
}

impl Default for Spool {
    fn default() -> Self {
        Spool { lines: SpooledTempFile::new(1 << 20), given: 0 }
    }
}

impl Spool {
    pub(super) fn push(&mut self, entry: &impl Serialize) -> Result<()> {
        self.push_json(serde_json::to_vec(entry)?)
    }

    pub(super) fn push_json(&mut self, mut line: Vec<u8>) -> Result<()> {
        line.push(b'\n');
        self.lines.write_all(&line).context("cannot write the report's temporary file")
    }

    fn read_from(&mut self, start: u64, mut each: impl FnMut(&str) -> Result<()>) -> Result<u64> {
        self.lines.seek(SeekFrom::Start(start))?;
        let read = BufReader::new(&mut self.lines).lines().try_for_each(|line| each(&line?));
        let end = self.lines.seek(SeekFrom::End(0))?;
        read.map(|()| end)
    }

    pub(super) fn read(&mut self, each: impl FnMut(&str) -> Result<()>) -> Result<()> {
        self.read_from(0, each).map(drop)
    }

    /// Reads what has come since it was last called.
    pub(super) fn read_new(&mut self, each: impl FnMut(&str) -> Result<()>) -> Result<()> {
        self.read_from(self.given, each).map(|end| self.given = end)
    }
}
