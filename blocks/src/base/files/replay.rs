//! Reading the start of a pipe more than once, as finding its format needs.

use std::io::{self, Read};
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
    kept: Vec<u8>,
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
            _ if self.position < kept.len() => (&kept[self.position..]).read(out)?,
            0 if self.is_trial => 0,
            0 => return pipe.read(out),
            room => {
                let wanted = room.min(out.len());
                let count = pipe.read(&mut out[..wanted])?;
                // Growing would hold it twice over, and what is not yet written takes no memory.
                kept.reserve_exact(room);
                kept.extend_from_slice(&out[..count]);
                count
            }
        };
        self.position += count;
        Ok(count)
    }
}
