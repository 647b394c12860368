//! The length and the SHA-256 of a file.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use tapeflow_blocks::output::hex;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Digested {
    pub(super) bytes: u64,
    pub(super) sha256: String,
}

impl Digested {
    /// Reads a file, and hands each piece to `each`.
    pub(super) fn of(path: &Path, mut each: impl FnMut(&[u8]) -> Result<()>) -> Result<Self> {
        let cannot_read = || format!("{}: cannot read", path.display());
        let mut reader = BufReader::with_capacity(1 << 20, File::open(path).with_context(cannot_read)?);
        let mut digest = Sha256::new();
        let mut bytes = 0;
        while let part @ [_, ..] = reader.fill_buf().with_context(cannot_read)? {
            digest.update(part);
            each(part)?;
            let count = part.len();
            reader.consume(count);
            bytes += count as u64;
        }
        Ok(Digested { bytes, sha256: hex(&digest.finalize()) })
    }

    /// Fails unless `found`, which was read from `source`, is this, which `report` gives.
    pub(super) fn expect(&self, found: &Digested, source: &Path, report: &Path) -> Result<()> {
        let source = source.display();
        let report = report.display();
        ensure!(
            found.bytes == self.bytes,
            "{source} has {} bytes, and {report} says {}",
            found.bytes,
            self.bytes
        );
        ensure!(
            found.sha256.eq_ignore_ascii_case(&self.sha256),
            "{source} is not what {report} describes: its SHA-256 differs"
        );
        Ok(())
    }

    /// The first of these files that has its length, or else the first that there is.
    pub(super) fn likeliest(&self, places: &[PathBuf]) -> Option<PathBuf> {
        let has_its_length =
            |path: &&PathBuf| path.metadata().is_ok_and(|data| data.is_file() && data.len() == self.bytes);
        places.iter().find(has_its_length).or(places.iter().find(|path| path.is_file())).cloned()
    }
}
