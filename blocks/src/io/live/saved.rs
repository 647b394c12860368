//! The raw samples of a live run, as SigMF that is valid at every moment.

use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::capture::{Container, SampleType, sigmf};
use crate::output::{Files, Gap};

/// A capture that is being saved. It has its proper name from the start, and no failure removes it.
#[derive(Debug)]
pub struct SavedCapture {
    meta: PathBuf,
    pub(super) data: PathBuf,
    file: File,
    sample_type: SampleType,
    rate: Option<f64>,
    channels: usize,
}

impl SavedCapture {
    /// A name that is not that of a SigMF pair gets `.sigmf-data` and `.sigmf-meta` added.
    pub fn create(path: &Path, files: &Files) -> Result<Self> {
        let is_pair = Container::of(path) == Some(Container::SigmfPair);
        let [meta, data] =
            sigmf::pair_of(&if is_pair { path.to_owned() } else { path.with_added_extension("sigmf-data") });
        let [_, file] = files.create_lasting([&meta, &data])?;
        Ok(SavedCapture { meta, data, file, sample_type: SampleType::S16, rate: None, channels: 1 })
    }

    pub(super) fn begin(
        &mut self,
        rate: Option<f64>,
        channels: usize,
        is_eight_bit: bool,
    ) -> Result<SavedReader> {
        self.channels = channels;
        self.rate = rate;
        self.sample_type = if is_eight_bit { SampleType::S8 } else { SampleType::S16 };
        self.describe(&[])?;
        let file = File::open(&self.data).with_context(|| format!("{}: cannot read", self.data.display()))?;
        Ok(SavedReader { file, is_eight_bit, bytes: Vec::new() })
    }

    /// Replaces the metadata in one step.
    pub(super) fn describe(&self, gaps: &[Gap]) -> Result<()> {
        let replace = || -> Result<()> {
            let mut new = tempfile::NamedTempFile::new_in(self.meta.parent().unwrap_or(Path::new(".")))?;
            let description = "a live capture, saved by tapeflow";
            new.write_all(&sigmf::metadata(self.sample_type, self.rate, self.channels, description, gaps))?;
            fs::set_permissions(&new, self.file.metadata()?.permissions())?;
            Ok(new.persist(&self.meta).map(drop)?)
        };
        replace().with_context(|| format!("{}: cannot write", self.meta.display()))
    }

    pub(super) fn append(&mut self, samples: &[i16]) -> Result<()> {
        let bytes: Vec<u8> = match self.sample_type {
            SampleType::S8 => samples.iter().map(|sample| (sample >> 8) as u8).collect(),
            _ => samples.iter().flat_map(|sample| sample.to_le_bytes()).collect(),
        };
        self.file.write_all(&bytes).with_context(|| format!("{}: cannot write", self.data.display()))
    }

    pub(super) fn append_silence(&mut self, count: u64) -> Result<()> {
        let zeros = vec![0; 1 << 16];
        (0..count)
            .step_by(zeros.len())
            .try_for_each(|done| self.append(&zeros[..zeros.len().min((count - done) as usize)]))
    }
}

/// Reads back what has been saved.
#[derive(Debug)]
pub(super) struct SavedReader {
    file: File,
    is_eight_bit: bool,
    bytes: Vec<u8>,
}

impl SavedReader {
    pub(super) fn read_at(&mut self, sample: u64, out: &mut [i16]) -> Result<()> {
        let width = if self.is_eight_bit { 1 } else { 2 };
        self.bytes.resize(width * out.len(), 0);
        let start = SeekFrom::Start(width as u64 * sample);
        let read = self.file.seek(start).and_then(|_| self.file.read_exact(&mut self.bytes));
        read.context("cannot read the saved capture back")?;
        if self.is_eight_bit {
            out.iter_mut().zip(&self.bytes).for_each(|(sample, &byte)| *sample = i16::from(byte) << 8);
        } else {
            let pairs = self.bytes.as_chunks().0;
            out.iter_mut().zip(pairs).for_each(|(sample, &pair)| *sample = i16::from_le_bytes(pair));
        }
        Ok(())
    }
}
