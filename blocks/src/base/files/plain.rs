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

    /// Exactly so many, from its place on. Where it can, it reads into memory that has not been cleared, which saves a pass over that.
    pub(crate) fn into_bytes(mut self, count: usize) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(count);
        #[cfg(unix)]
        if let (Content::File(file), 1..) = (&self.content, count) {
            let read = rustix::io::pread(file, rustix::buffer::spare_capacity(&mut bytes), self.position);
            // Any error comes again below, unless it was only an interruption.
            self.position += read.unwrap_or(0) as u64;
        }
        let filled = bytes.len().min(count);
        bytes.resize(count, 0);
        self.read_exact(&mut bytes[filled..])?;
        Ok(bytes)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exactly_the_bytes_that_are_asked_for_are_read_or_it_is_an_error() -> io::Result<()> {
        let file = tempfile::NamedTempFile::new()?;
        std::fs::write(&file, b"0123456789")?;
        let shared = Shared::open(file.path())?;
        assert_eq!(shared.at(3).into_bytes(4)?, b"3456");
        assert_eq!(shared.at(3).into_bytes(0)?, b"");
        assert_eq!(
            shared.at(7).into_bytes(4).map_err(|error| error.kind()),
            Err(io::ErrorKind::UnexpectedEof)
        );
        Ok(())
    }
}
