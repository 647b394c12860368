//! The ways in which an archive is compressed.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::path::Path;

use flate2::bufread::MultiGzDecoder;
use lzma_rust2::XzReader;

use super::input::Progress;
use super::zipped::{Chunks, Member};

pub(super) const GZIP: &[u8] = b"\x1F\x8B\x08";
pub(super) const XZ: &[u8] = b"\xFD7zXZ\0";
pub(super) const ZIP: &[u8] = b"PK\x03\x04";

/// Twice what `xz -9` needs.
const MOST_XZ_MEMORY_KIB: u32 = 130 << 10;

/// How a stream of bytes is kept in a file.
#[derive(Clone)]
pub(super) enum Packing {
    Plain,
    Gzip,
    Xz,
    Zip(Member),
}

/// Ends where a compressed stream is cut short, as a plain file does.
struct UpToTheCut<R>(Option<R>);

impl<R: Read> Read for UpToTheCut<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        match self.0.as_mut().map_or(Ok(0), |stream| stream.read(out)) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                self.0 = None;
                Ok(0)
            }
            result => result,
        }
    }
}

impl Packing {
    /// The stream from its start. Its check is made only at its end.
    pub(super) fn unpack(&self, path: &Path) -> io::Result<Box<dyn Read + Send>> {
        let file = BufReader::with_capacity(1 << 16, File::open(path)?);
        Ok(match self {
            Self::Plain => Box::new(file),
            Self::Gzip => Box::new(UpToTheCut(Some(MultiGzDecoder::new(file)))),
            Self::Xz => Box::new(UpToTheCut(Some(XzReader::new_mem_limit(file, true, MOST_XZ_MEMORY_KIB)))),
            Self::Zip(member) => Box::new(Chunks::new(path, [member.clone()].into(), Progress::default())),
        })
    }
}
