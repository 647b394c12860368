//! Finding the recording in a SigMF archive: a tar file, plain or compressed, or a zip file.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::SystemTime;

use anyhow::{Context, Result, bail, ensure};

use super::packing::{self, Packing};
use super::sigmf::{DATA, META, read_limited};
use super::{foreign, zipped};

/// As many as a capture has files side by side.
const MOST_REMEMBERED: usize = 16;

/// The metadata of an archive, and where its dataset lies once it is unpacked.
pub(super) struct Index {
    pub(super) metadata: Vec<u8>,
    pub(super) packing: Packing,
    pub(super) start: u64,
    pub(super) length: u64,
    /// The bytes of the dataset that the archive ends before.
    pub(super) missing: u64,
}

/// The metadata and the datasets that have been met in an archive.
#[derive(Default)]
struct Found {
    metadata: Vec<Vec<u8>>,
    datasets: Vec<(Packing, u64, u64)>,
}

fn extension_of(name: &Path) -> Option<&str> {
    // macOS adds a hidden twin of each file.
    let is_hidden = name.file_name()?.as_encoded_bytes().starts_with(b"._");
    name.extension()?.to_str().filter(|_| !is_hidden)
}

impl Found {
    fn refuse_several(&self) -> Result<()> {
        ensure!(
            self.metadata.len() < 2 && self.datasets.len() < 2,
            "the archive holds several recordings. Unpack it, and name one"
        );
        Ok(())
    }

    fn in_tar(entries: tar::Entries<impl Read>, packing: &Packing) -> Result<Self> {
        let mut found = Found::default();
        for entry in entries {
            let entry = match entry {
                Ok(entry) => entry,
                // An archive that is cut short plays as far as it goes.
                Err(_) if !found.metadata.is_empty() && !found.datasets.is_empty() => break,
                Err(_) => bail!("the SigMF archive is broken, or is not a tar file"),
            };
            let name = entry.path()?.into_owned();
            match extension_of(&name) {
                Some(META) => found.metadata.push(read_limited(entry).context("cannot read its metadata")?),
                Some(DATA) => found.datasets.push((packing.clone(), entry.raw_file_position(), entry.size())),
                _ => {}
            }
            found.refuse_several()?;
        }
        Ok(found)
    }

    fn in_zip(path: &Path) -> Result<Self> {
        let mut found = Found::default();
        for (name, member) in zipped::members(path)? {
            let size = member.size;
            let packing = Packing::Zip(member);
            match extension_of(name.as_ref()) {
                Some(META) => found
                    .metadata
                    .push(read_limited(packing.unpack(path)?).context("cannot read its metadata")?),
                Some(DATA) => found.datasets.push((packing, 0, size)),
                _ => {}
            }
            found.refuse_several()?;
        }
        Ok(found)
    }

    /// `size_of` gives the bytes of the stream that the dataset lies in.
    fn index(mut self, size_of: impl FnOnce(&Packing) -> io::Result<u64>) -> Result<Index> {
        let incomplete = "the archive does not hold both a .sigmf-meta and a .sigmf-data";
        let metadata = self.metadata.pop().context(incomplete)?;
        let (packing, start, declared) = self.datasets.pop().context(incomplete)?;
        let length = size_of(&packing).context("the archive is damaged")?.saturating_sub(start).min(declared);
        Ok(Index { metadata, packing, start, length, missing: declared - length })
    }
}

/// Counts a stream's bytes, and keeps its first error, which the tar reader would hide.
struct Watched {
    stream: Box<dyn Read + Send>,
    bytes: u64,
    error: Option<io::Error>,
}

impl Read for Watched {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.error.is_some() {
            return Ok(0);
        }
        let count = self.stream.read(out).unwrap_or_else(|error| {
            self.error = Some(error);
            0
        });
        self.bytes += count as u64;
        Ok(count)
    }
}

/// Reads all of it, since its check is at its end, and its metadata often is too.
fn index_compressed_tar(path: &Path, packing: &Packing) -> Result<Index> {
    let mut stream = Watched { stream: packing.unpack(path)?, bytes: 0, error: None };
    let found = Found::in_tar(tar::Archive::new(&mut stream).entries()?, packing);
    io::copy(&mut stream, &mut io::sink())?;
    if let Some(error) = stream.error {
        bail!("the archive cannot be unpacked: {error}");
    }
    found?.index(|_| Ok(stream.bytes))
}

/// Each trial of a format opens the capture again, and must not pay for all of it again.
fn remembered(path: &Path, index: impl FnOnce() -> Result<Index>) -> Result<Arc<Index>> {
    type Version = (PathBuf, u64, Option<SystemTime>);
    static KNOWN: Mutex<VecDeque<(Version, Arc<Index>)>> = Mutex::new(VecDeque::new());
    let file = path.metadata()?;
    let version = (path.to_owned(), file.len(), file.modified().ok());
    let mut known = KNOWN.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some((_, index)) = known.iter().find(|(own, _)| *own == version) {
        return Ok(index.clone());
    }
    let index = Arc::new(index()?);
    known.push_front((version, index.clone()));
    known.truncate(MOST_REMEMBERED);
    Ok(index)
}

impl Index {
    /// The archive's first bytes say how it is packed, whatever its name.
    pub(super) fn of(path: &Path) -> Result<Arc<Self>> {
        ensure!(path.is_file() || !path.exists(), "a SigMF archive must be a plain file");
        let mut file = File::open(path).context("cannot open the file")?;
        let mut start = Vec::new();
        (&mut file).take(16).read_to_end(&mut start).context("cannot read")?;
        if start.starts_with(packing::GZIP) {
            remembered(path, || index_compressed_tar(path, &Packing::Gzip))
        } else if start.starts_with(packing::XZ) {
            remembered(path, || index_compressed_tar(path, &Packing::Xz))
        } else if start.starts_with(packing::ZIP) {
            remembered(path, || {
                Found::in_zip(path)?.index(|data| io::copy(&mut data.unpack(path)?, &mut io::sink()))
            })
        } else if let Some((kind, advice)) = foreign::identify(&start) {
            bail!("this is {kind}, which cannot be read as a SigMF archive. {advice}")
        } else {
            file.rewind()?;
            let found = Found::in_tar(tar::Archive::new(&file).entries_with_seek()?, &Packing::Plain)?;
            found.index(|_| Ok(file.metadata()?.len())).map(Arc::new)
        }
    }
}
