//! A file that is still being written.

use std::io::{self, Read};
use std::thread;
use std::time::{Duration, Instant};

/// A file whose end counts only once it has stayed put for a while.
pub(super) struct Growing<R> {
    pub(super) file: R,
    pub(super) patience: Duration,
}

impl<R: Read> Read for Growing<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let began = Instant::now();
        loop {
            match self.file.read(out)? {
                0 if !out.is_empty() && began.elapsed() < self.patience => {
                    thread::sleep(Duration::from_millis(10))
                }
                count => {
                    self.patience *= u32::from(count > 0 || out.is_empty());
                    return Ok(count);
                }
            }
        }
    }
}
