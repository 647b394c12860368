//! Checking a SigMF dataset against the digest in its metadata.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use sha2::{Digest, Sha512};

use super::{Container, sigmf};
use crate::output::{Files, Ledger, hex};

fn check(path: &Path) -> Result<Option<(PathBuf, u64)>> {
    let files = Files::default();
    let recording = match Container::of(path) {
        Some(Container::SigmfPair) => sigmf::open_pair(path, &files, None),
        Some(Container::SigmfArchive) => sigmf::open_archive(path, &files, &Ledger::default()),
        _ => return Ok(None),
    };
    let Ok(dataset) = recording.map(|recording| recording.dataset) else { return Ok(None) };
    let Some(expected) = &dataset.sha512 else { return Ok(None) };
    let mut reader = BufReader::with_capacity(1 << 20, dataset.open(&files, 0, dataset.length)?);
    let mut digest = Sha512::new();
    let mut bytes = 0;
    while let part @ [_, ..] = reader.fill_buf().context("cannot read")? {
        digest.update(part);
        let count = part.len();
        reader.consume(count);
        bytes += count as u64;
    }
    ensure!(
        hex(&digest.finalize()).eq_ignore_ascii_case(expected.trim()),
        "the samples are not what the metadata describes: their SHA-512 differs from core:sha512"
    );
    Ok(Some((dataset.path, bytes)))
}

/// Fails if a SigMF capture has a `core:sha512` that its samples do not. Gives the file and the bytes that were
/// checked, or `None` for a capture that has no digest, or cannot be opened.
pub fn check_sigmf_digest(path: &Path) -> Result<Option<(PathBuf, u64)>> {
    check(path).with_context(|| path.display().to_string())
}
