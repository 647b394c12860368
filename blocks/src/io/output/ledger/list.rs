//! A list of the report, as JSON that spills to a temporary file.

use anyhow::Result;
use serde::Serialize;

use crate::files::Spill;

#[derive(Default)]
pub(super) struct List {
    entries: Spill<String>,
    /// The place up to which [`List::read_new`] has read.
    given: u64,
}

impl List {
    pub(super) fn push(&mut self, entry: &impl Serialize) -> Result<()> {
        self.entries.put(&serde_json::to_string(entry)?).map(drop)
    }

    pub(super) fn read(&self, mut each: impl FnMut(&str) -> Result<()>) -> Result<()> {
        self.entries.read_from(0, |entry| each(&entry)).map(drop)
    }

    /// Reads what has come since it was last called.
    pub(super) fn read_new(&mut self, mut each: impl FnMut(&str) -> Result<()>) -> Result<()> {
        self.given = self.entries.read_from(self.given, |entry| each(&entry))?;
        Ok(())
    }
}
