//! The members of a zip archive, each read through a file handle of its own.

use std::collections::{HashMap, VecDeque};
use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use flate2::CrcReader;
use flate2::read::DeflateDecoder;
use zip::{CompressionMethod, ZipArchive};

use super::input::Progress;

/// Where a member lies in the archive, and what it should unpack to.
#[derive(Clone)]
pub(super) struct Member {
    pub(super) name: String,
    start: u64,
    packed: u64,
    is_deflated: bool,
    pub(super) size: u64,
    crc: u32,
}

/// Several members, read one after another.
pub(super) struct Chunks {
    archive: PathBuf,
    waiting: VecDeque<Member>,
    open: Option<(Member, CrcReader<Box<dyn Read + Send>>)>,
    progress: Progress,
}

impl Chunks {
    /// `progress` counts the packed bytes.
    pub(super) fn new(archive: &Path, members: VecDeque<Member>, progress: Progress) -> Self {
        Chunks { archive: archive.to_owned(), waiting: members, open: None, progress }
    }

    pub(super) fn size(&self) -> u64 {
        self.waiting.iter().fold(0, |size, member| size.saturating_add(member.size))
    }

    fn unpack(&self, member: &Member) -> io::Result<Box<dyn Read + Send>> {
        let mut file = File::open(&self.archive)?;
        file.seek(SeekFrom::Start(member.start))?;
        let packed = file.take(member.packed);
        Ok(if member.is_deflated { Box::new(DeflateDecoder::new(packed)) } else { Box::new(packed) })
    }
}

impl Read for Chunks {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        loop {
            if let Some((member, reader)) = &mut self.open {
                let damaged = || io::Error::other(format!("its chunk `{}` is damaged", member.name));
                match reader.read(out).map_err(|_| damaged())? {
                    0 if reader.crc().sum() != member.crc => return Err(damaged()),
                    0 => self.progress.add(member.packed),
                    count => return Ok(count),
                }
            }
            self.open = None;
            let Some(next) = self.waiting.pop_front() else { return Ok(0) };
            let reader = CrcReader::new(self.unpack(&next)?);
            self.open = Some((next, reader));
        }
    }
}

/// Those of an archive, by name.
pub(super) fn members(path: &Path) -> Result<HashMap<String, Member>> {
    let broken = "this is no whole zip archive";
    let mut archive = ZipArchive::new(BufReader::new(File::open(path)?)).context(broken)?;
    let mut members = HashMap::new();
    for index in 0..archive.len() {
        let file = archive.by_index_raw(index).context(broken)?;
        let name = String::from_utf8_lossy(file.name_raw()).into_owned();
        let is_deflated = file.compression() == CompressionMethod::DEFLATE;
        ensure!(
            (is_deflated || file.compression() == CompressionMethod::STORE) && !file.encrypted(),
            "`{name}` is encrypted, or packed with another method than deflate"
        );
        let member = Member {
            name: name.clone(),
            start: file.data_start().context(broken)?,
            packed: file.compressed_size(),
            is_deflated,
            size: file.size(),
            crc: file.crc32(),
        };
        members.insert(name, member);
    }
    Ok(members)
}
