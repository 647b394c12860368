//! Reading a plain file, on disk or in memory.

use std::fs::File;
use std::io::{self, Cursor, Read, Seek, SeekFrom};
use std::path::Path;
use std::sync::Arc;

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

/// A place in an open file. Its clones read on any thread, each from its own place, whatever becomes of the file's name.
#[derive(Clone)]
pub(crate) struct Shared {
    content: Content,
    position: u64,
}

#[derive(Clone)]
enum Content {
    File(Arc<File>),
    Memory(Lent),
}

impl Shared {
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        let content = match memory::lent(path) {
            Some(bytes) => Content::Memory(bytes),
            None => Content::File(File::open(path)?.into()),
        };
        Ok(Shared { content, position: 0 })
    }

    pub(crate) fn at(&self, position: u64) -> Self {
        Shared { content: self.content.clone(), position }
    }
}

impl Read for Shared {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let count = match &self.content {
            #[cfg(unix)]
            Content::File(file) => std::os::unix::fs::FileExt::read_at(&**file, out, self.position),
            #[cfg(windows)]
            Content::File(file) => std::os::windows::fs::FileExt::seek_read(&**file, out, self.position),
            Content::Memory(bytes) => {
                (**bytes).as_ref().get(self.position as usize..).unwrap_or_default().read(out)
            }
        }?;
        self.position += count as u64;
        Ok(count)
    }
}
