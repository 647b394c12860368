//! What a checkpoint holds besides the data: the state that other blocks carry from track to track, and the other outputs.
//!
//! Each such block is a branch. It runs ahead of the sink or behind it, and says what it had come to before each track.
//! A checkpoint is written once every branch has said so for its track, and the branches' files are that long.

use std::collections::{BTreeMap, VecDeque};
use std::fs::OpenOptions;
use std::io::{Seek, SeekFrom};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sha2::{Digest, Sha256};

use super::Ledger;
use super::journal::digest_more;
use crate::output::{Files, Output, hex};

/// What a branch had come to.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Carried {
    /// The items that it had given, and their digest if they go to a file.
    items: u64,
    sha256: Option<String>,
    state: Value,
}

/// A file of items, after a header that may be written again at the end.
struct ItemFile {
    path: PathBuf,
    header: u64,
    item_size: u64,
    /// The items that are in the digest.
    items: u64,
    digest: Sha256,
}

impl ItemFile {
    fn length(&self, items: u64) -> u64 {
        self.header.saturating_add(items.saturating_mul(self.item_size))
    }

    /// Brings the file to the disk, and gives the digest of so many items.
    fn secure(&mut self, items: u64) -> Result<String> {
        let mut file = OpenOptions::new().read(true).write(true).open(&self.path)?;
        let start = file.seek(SeekFrom::Start(self.length(self.items)))?;
        let more = self.length(items) - start;
        digest_more(&mut self.digest, &mut file, more)?;
        file.sync_data()?;
        self.items = items;
        Ok(hex(&self.digest.clone().finalize()))
    }
}

#[derive(Default)]
struct Branch {
    /// By the sample of the track.
    reached: VecDeque<(u64, Carried)>,
    file: Option<ItemFile>,
}

impl Branch {
    fn has_written(&self, sample: u64) -> bool {
        let Some((_, carried)) = self.reached.front().filter(|(own, _)| *own == sample) else { return false };
        let is_long_enough =
            |file: &ItemFile| file.path.metadata().is_ok_and(|data| data.len() >= file.length(carried.items));
        self.file.as_ref().is_none_or(is_long_enough)
    }
}

#[derive(Default)]
pub(super) struct Branches {
    all: BTreeMap<String, Branch>,
    /// In a resumed run, what they had come to.
    pub(super) inherited: Option<BTreeMap<String, Carried>>,
}

impl Branches {
    pub(super) fn forget_before(&mut self, sample: u64) {
        self.all.values_mut().for_each(|branch| branch.reached.retain(|(own, _)| *own >= sample));
    }

    /// What they had come to before the track at a sample, once all of that is on the disk.
    pub(super) fn secure(&mut self, sample: u64) -> Result<Option<BTreeMap<String, Carried>>> {
        self.forget_before(sample);
        if !self.all.values().all(|branch| branch.has_written(sample)) {
            return Ok(None);
        }
        let secure = |(name, branch): (&String, &mut Branch)| {
            let mut carried = branch.reached[0].1.clone();
            carried.sha256 = branch.file.as_mut().map(|file| file.secure(carried.items)).transpose()?;
            Ok((name.clone(), carried))
        };
        self.all.iter_mut().map(secure).collect::<Result<_>>().map(Some)
    }

    fn join(&mut self, name: &str) -> Result<Option<Carried>> {
        self.all.entry(name.into()).or_default();
        let own = self.inherited.as_ref().map(|all| all.get(name).cloned());
        own.map(|own| own.context("the checkpoint comes from a run with other outputs")).transpose()
    }
}

impl Ledger {
    /// Makes checkpoints wait for a branch. In a resumed run, it gives the state that the branch had.
    pub(crate) fn add_branch<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        let Some(journal) = &mut self.state().journal else { return Ok(None) };
        let state = journal.branches.join(name)?.map(|carried| serde_json::from_value(carried.state));
        state.transpose().context("the checkpoint is damaged")
    }

    /// Whether checkpoints wait for a branch of this name.
    pub(crate) fn has_branch(&self, name: &str) -> bool {
        self.state().journal.as_ref().is_some_and(|journal| journal.branches.all.contains_key(name))
    }

    /// Opens the file for the items of a branch, and gives the count of those that it has from before a checkpoint.
    pub(crate) fn create_for_branch(
        &self,
        name: &str,
        files: &Files,
        path: &Path,
        header: u64,
        item_size: u64,
    ) -> Result<(Output, u64)> {
        let Some(journal) = &mut self.state().journal else { return Ok((files.create(path)?, 0)) };
        let resolved = Files::resolve_output(path)?;
        let partial = resolved.with_added_extension("partial");
        let mut file = ItemFile { path: partial.clone(), header, item_size, items: 0, digest: Sha256::new() };
        if let Some(carried) = journal.branches.join(name)? {
            // A kill among the last renames leaves it finished before the data is.
            if !partial.exists() {
                file.path = resolved;
            }
            ensure!(
                file.secure(carried.items).is_ok_and(|digest| Some(digest) == carried.sha256),
                "{}: cannot resume, since this output is gone or has been changed. Start afresh with --force",
                partial.display()
            );
            std::fs::rename(&file.path, &partial)
                .with_context(|| format!("cannot rename {}", file.path.display()))?;
            file.path = partial;
            files.resume(&file.path, file.length(file.items));
        }
        let items = file.items;
        journal.branches.all.entry(name.into()).or_default().file = Some(file);
        Ok((files.create(path)?, items))
    }

    /// Says what a branch has come to before the track at a sample: the items that it has given, and its state.
    pub(crate) fn carry(&self, name: &str, sample: u64, items: u64, state: &impl Serialize) -> Result<()> {
        let own = &mut *self.state();
        if let Some(branch) = own.journal.as_mut().and_then(|journal| journal.branches.all.get_mut(name)) {
            let carried = Carried { items, sha256: None, state: serde_json::to_value(state)? };
            branch.reached.push_back((sample + own.gate.origin, carried));
        }
        Ok(())
    }
}
