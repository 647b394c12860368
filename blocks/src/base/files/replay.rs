//! Reading the start of a pipe more than once, as finding its format needs.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

/// The bytes of a pipe that are kept.
const KEPT: usize = 32 << 20;

/// The start of one pipe. Clones share it.
#[derive(Clone, Default)]
pub struct Replay(Arc<Mutex<State>>, Arc<OnceLock<PathBuf>>);

#[derive(Default)]
struct State {
    pipe: Option<Box<dyn Read + Send>>,
    kept: Kept,
}

/// The bytes wait in a spill file, or in memory from where that cannot be written, since the pipe gives them only once.
#[derive(Default)]
struct Kept {
    file: Option<File>,
    in_file: usize,
    rest: Vec<u8>,
}

impl Kept {
    fn len(&self) -> usize {
        self.in_file + self.rest.len()
    }

    fn spill(&mut self, bytes: &[u8]) -> io::Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            None => self.file.insert(tempfile::tempfile()?),
        };
        file.seek(SeekFrom::Start(self.in_file as u64))?;
        file.write_all(bytes)?;
        self.in_file += bytes.len();
        Ok(())
    }

    fn push(&mut self, bytes: &[u8]) {
        if !self.rest.is_empty() || self.spill(bytes).is_err() {
            self.rest.extend_from_slice(bytes);
        }
    }

    fn read_at(&mut self, position: usize, out: &mut [u8]) -> io::Result<usize> {
        match &mut self.file {
            Some(file) if position < self.in_file => {
                file.seek(SeekFrom::Start(position as u64))?;
                file.take((self.in_file - position) as u64).read(out)
            }
            _ => (&self.rest[position - self.in_file..]).read(out),
        }
    }
}

impl std::fmt::Debug for Replay {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Replay")
    }
}

struct Reader {
    replay: Replay,
    position: usize,
    /// It stops at the end of what can be kept, so that nothing is lost to the next reader.
    is_trial: bool,
}

impl Replay {
    /// Whether this is its pipe, which is the first that it is asked about.
    pub(crate) fn is_of(&self, path: &Path) -> bool {
        self.1.get_or_init(|| path.to_owned()) == path
    }

    /// Reads the pipe from its start. Only the first reader calls `open`.
    pub(crate) fn reader(
        &self,
        is_trial: bool,
        open: impl FnOnce() -> io::Result<Box<dyn Read + Send>>,
    ) -> io::Result<impl Read + Send + 'static> {
        let pipe = &mut self.0.lock().unwrap_or_else(PoisonError::into_inner).pipe;
        *pipe = Some(pipe.take().map_or_else(open, Ok)?);
        Ok(Reader { replay: self.clone(), position: 0, is_trial })
    }
}

impl Read for Reader {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let State { pipe: Some(pipe), kept } =
            &mut *self.replay.0.lock().unwrap_or_else(PoisonError::into_inner)
        else {
            return Ok(0);
        };
        let count = match KEPT - kept.len() {
            _ if self.position < kept.len() => kept.read_at(self.position, out)?,
            0 if self.is_trial => 0,
            0 => return pipe.read(out),
            room => {
                let wanted = room.min(out.len());
                let count = pipe.read(&mut out[..wanted])?;
                kept.push(&out[..count]);
                count
            }
        };
        self.position += count;
        Ok(count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_the_spill_file_does_not_take_is_kept_in_memory() -> io::Result<()> {
        let named = tempfile::NamedTempFile::new()?;
        let mut kept = Kept { file: Some(named.reopen()?), ..Kept::default() };
        kept.push(b"head");
        // It can no longer be written.
        kept.file = Some(File::open(named.path())?);
        kept.push(b" signal");
        let mut read = [0; 11];
        assert_eq!([kept.len(), kept.read_at(0, &mut read)?, kept.read_at(4, &mut read[4..])?], [11, 4, 7]);
        assert_eq!(&read, b"head signal");
        Ok(())
    }
}
