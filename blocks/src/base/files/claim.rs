//! One run owns an output: it holds a lock on the file that it writes, which ends with the run, however that ends.

use std::fs::{File, OpenOptions, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use same_file::Handle;

/// A file that this run writes.
#[derive(Debug)]
pub(super) struct Claim {
    pub(super) path: PathBuf,
    handle: Handle,
}

impl Claim {
    /// Gives `None` if another run has the file.
    pub(super) fn on(path: &Path) -> io::Result<Option<Claim>> {
        Claim::through(OpenOptions::new().write(true).open(path)?, path)
    }

    /// The same for a file that is open.
    pub(super) fn through(file: File, path: &Path) -> io::Result<Option<Claim>> {
        // Windows would keep this run's other handles out too. There, and on a file system with no locks, only
        // `holds` guards the output.
        if cfg!(unix) && matches!(file.try_lock(), Err(TryLockError::WouldBlock)) {
            return Ok(None);
        }
        Ok(Some(Claim { path: path.into(), handle: Handle::from_file(file)? }).filter(Claim::holds))
    }

    /// Whether the name still leads to that file.
    pub(super) fn holds(&self) -> bool {
        Handle::from_path(&self.path).is_ok_and(|handle| handle == self.handle)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        // Closing would not free it while a child process that is just starting shares the descriptor.
        let _ = self.handle.as_file().unlock();
    }
}
