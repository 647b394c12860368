//! Values that wait in a temporary file, since a tape's worth of them would not fit in memory.

use std::cell::RefCell;
use std::io::{Read, Seek, SeekFrom, Write};
use std::marker::PhantomData;
use std::ops::Range;

use anyhow::{Context, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tempfile::SpooledTempFile;

/// The bytes that a spill holds before it makes its file.
const IN_MEMORY: usize = 1 << 20;

const CANNOT: &str = "cannot use a temporary file. TMPDIR needs room for the report, and for the data of all the captures that are merged";

/// Where a value lies in a spill file. The next one starts at its end.
pub type Ticket = Range<u64>;

/// A spill file.
#[derive(Debug)]
pub struct Spill<T>(RefCell<SpooledTempFile>, PhantomData<T>);

impl<T> Default for Spill<T> {
    fn default() -> Self {
        Spill(SpooledTempFile::new(IN_MEMORY).into(), PhantomData)
    }
}

impl<T: Serialize + DeserializeOwned> Spill<T> {
    /// Adds a value at the end.
    pub fn put(&mut self, value: &T) -> Result<Ticket> {
        let file = self.0.get_mut();
        let stored = postcard::to_stdvec(value)?;
        let stored = [&(stored.len() as u64).to_le_bytes(), &stored[..]].concat();
        let start = file.seek(SeekFrom::End(0)).context(CANNOT)?;
        file.write_all(&stored).context(CANNOT)?;
        Ok(start..start + stored.len() as u64)
    }

    /// Takes the first of the values that lie in `place`, which then starts after it.
    pub fn take_first(&self, place: &mut Ticket) -> Result<T> {
        let mut file = self.0.borrow_mut();
        let mut length = [0; 8];
        file.seek(SeekFrom::Start(place.start)).and_then(|_| file.read_exact(&mut length)).context(CANNOT)?;
        let mut stored = vec![0; u64::from_le_bytes(length) as usize];
        file.read_exact(&mut stored).context(CANNOT)?;
        place.start += (length.len() + stored.len()) as u64;
        Ok(postcard::from_bytes(&stored)?)
    }

    pub(crate) fn get(&self, ticket: &Ticket) -> Result<T> {
        self.take_first(&mut ticket.clone())
    }

    /// Calls `each` with the values from the place `start` on, and gives the place after them.
    pub fn read_from(&self, start: u64, mut each: impl FnMut(T) -> Result<()>) -> Result<u64> {
        let mut rest = start..self.0.borrow_mut().seek(SeekFrom::End(0)).context(CANNOT)?;
        while !rest.is_empty() {
            each(self.take_first(&mut rest)?)?;
        }
        Ok(rest.end)
    }
}
