//! Files that are held in memory, for a program that has its samples there and wants its results there.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

const SCHEME: &str = "memory://";

/// The bytes of a file that can be read.
pub(super) type Lent = Arc<dyn AsRef<[u8]> + Send + Sync>;

/// Those of one that is being written.
pub(super) type Written = Arc<Mutex<Vec<u8>>>;

#[derive(Default)]
struct Folder {
    lent: BTreeMap<String, Lent>,
    written: BTreeMap<String, Written>,
}

/// Blocks know a file only by its name, so the folders must be found by theirs.
static FOLDERS: Mutex<BTreeMap<u64, Folder>> = Mutex::new(BTreeMap::new());

pub(super) fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The folder and the name in it.
fn address(path: &Path) -> Option<(u64, &str)> {
    let (folder, name) = path.to_str()?.strip_prefix(SCHEME)?.split_once('/')?;
    Some((folder.parse().ok()?, name))
}

pub(super) fn lent(path: &Path) -> Option<Lent> {
    let (folder, name) = address(path)?;
    locked(&FOLDERS).get(&folder)?.lent.get(name).cloned()
}

/// Makes a file anew, if the path lies in a folder that exists.
pub(super) fn create(path: &Path) -> Option<Written> {
    let (folder, name) = address(path)?;
    let file = Written::default();
    locked(&FOLDERS).get_mut(&folder)?.written.insert(name.into(), file.clone());
    Some(file)
}

/// A folder in memory, whose paths serve wherever a job takes raw samples, SigMF, WAV, data or a graph.
///
/// Its files go when it is dropped.
#[derive(Debug)]
pub struct MemoryFolder(u64);

impl Default for MemoryFolder {
    fn default() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        let number = NEXT.fetch_add(1, Ordering::Relaxed);
        locked(&FOLDERS).insert(number, Folder::default());
        MemoryFolder(number)
    }
}

impl MemoryFolder {
    /// Whether a path lies in any such folder.
    pub fn has(path: &Path) -> bool {
        address(path).is_some()
    }

    /// The path of a file in it.
    pub fn path(&self, name: &str) -> PathBuf {
        format!("{SCHEME}{}/{name}", self.0).into()
    }

    fn with<T>(&self, action: impl FnOnce(&mut Folder) -> T) -> T {
        action(locked(&FOLDERS).entry(self.0).or_default())
    }

    /// Makes these bytes a file to read, without a copy, and gives its path.
    pub fn lend(&self, name: &str, bytes: impl AsRef<[u8]> + Send + Sync + 'static) -> PathBuf {
        let replaced = self.with(|folder| folder.lent.insert(name.into(), Arc::new(bytes)));
        // An owner may have locks of its own to take, so it is let go outside ours.
        drop(replaced);
        self.path(name)
    }

    /// Takes out what a run has written to a file.
    pub fn take(&self, name: &str) -> Option<Vec<u8>> {
        let file = self.with(|folder| folder.written.remove(name))?;
        Some(std::mem::take(&mut locked(&file)))
    }

    /// Makes all that has been written readable.
    pub fn lend_written(&self) {
        for (name, file) in self.with(|folder| std::mem::take(&mut folder.written)) {
            self.lend(&name, std::mem::take(&mut *locked(&file)));
        }
    }
}

impl Drop for MemoryFolder {
    fn drop(&mut self) {
        let folder = locked(&FOLDERS).remove(&self.0);
        drop(folder);
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;
    use crate::files::{Files, plain};

    #[test]
    fn what_is_written_can_be_read_until_the_folder_goes() {
        let folder = MemoryFolder::default();
        let path = folder.path("tape.wav");
        let mut output = Files::new(false).create(&path).unwrap();
        output.write(b"....data").unwrap();
        output.rewrite_start(b"RIFF").unwrap();
        folder.lend_written();
        let mut text = String::new();
        plain::open(&path, 2).unwrap().read_to_string(&mut text).unwrap();
        assert_eq!((text.as_str(), plain::length(&path)), ("FFdata", Some(8)));
        drop(folder);
        assert!(!plain::is_file(&path) && Files::new(true).create(&path).is_err());
    }
}
