//! Reading a plain file, on disk or in memory.

use std::fs::File;
use std::io::{self, Cursor, Read, Seek, SeekFrom};
use std::path::Path;

use super::memory::{self, Lent};

struct Bytes(Lent);

impl AsRef<[u8]> for Bytes {
    fn as_ref(&self) -> &[u8] {
        (*self.0).as_ref()
    }
}

/// The length of a plain file. A pipe or a device has none.
pub fn length(path: &Path) -> Option<u64> {
    match memory::lent(path) {
        Some(bytes) => Some(Bytes(bytes).as_ref().len() as u64),
        None => path.metadata().ok().filter(|data| data.is_file()).map(|data| data.len()),
    }
}

/// Whether it can be read again and again.
pub fn is_file(path: &Path) -> bool {
    length(path).is_some()
}

/// Opens a file at a byte. From its start, that may be a pipe or a device too.
pub fn open(path: &Path, start: u64) -> io::Result<Box<dyn Read + Send>> {
    if let Some(bytes) = memory::lent(path) {
        let mut cursor = Cursor::new(Bytes(bytes));
        cursor.set_position(start);
        return Ok(Box::new(cursor));
    }
    let mut file = File::open(path)?;
    if start > 0 {
        file.seek(SeekFrom::Start(start))?;
    }
    Ok(Box::new(file))
}
