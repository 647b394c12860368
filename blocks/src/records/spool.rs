//! Records that wait in a temporary file.

use std::io::{Read, Seek, SeekFrom, Write};
use std::ops::Range;

use anyhow::{Context, Result};
use tempfile::SpooledTempFile;

use super::Record;

const CANNOT: &str =
    "cannot use the temporary file that holds the records. TMPDIR needs room for the data of the tape";

/// Where a record lies in a spool.
pub(super) type Ticket = Range<u64>;

#[derive(Debug)]
pub(super) struct Spool(SpooledTempFile);

impl Default for Spool {
    fn default() -> Self {
        Spool(SpooledTempFile::new(4 << 20))
    }
}

impl Spool {
    pub(super) fn put(&mut self, record: &Record) -> Result<Ticket> {
        let (stored, start) = (postcard::to_stdvec(record)?, self.0.seek(SeekFrom::End(0)).context(CANNOT)?);
        self.0.write_all(&stored).context(CANNOT)?;
        Ok(start..start + stored.len() as u64)
    }

    pub(super) fn get(&mut self, ticket: &Ticket) -> Result<Record> {
        let mut stored = vec![0; (ticket.end - ticket.start) as usize];
        self.0
            .seek(SeekFrom::Start(ticket.start))
            .and_then(|_| self.0.read_exact(&mut stored))
            .context(CANNOT)?;
        Ok(postcard::from_bytes(&stored)?)
    }
}
