//! Writing any stream to SigMF, with what its packets know of their numbers.

use std::marker::PhantomData;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use serde_json::Value;

use super::annotations::Annotations;
use super::{Container, SampleType, sigmf};
use crate::output::{Files, Output};
use crate::packet::{Arrays, Values};
use crate::runtime::{Item, Plain, Sink};

/// Where the metadata goes.
enum Metadata {
    Nowhere,
    Beside(Output),
    /// In an archive. Only the end of the stream tells its length.
    After,
}

/// One SigMF recording that is being written.
struct Recording {
    data: Output,
    metadata: Metadata,
    global: Value,
    annotations: Annotations,
    values: u64,
    bytes: u64,
}

impl Recording {
    fn create(path: &Path, global: Value, files: &Files) -> Result<Self> {
        let (data, metadata) = match Container::of(path) {
            Some(Container::SigmfArchive) => {
                sigmf::refuse_compression(path)?;
                let mut data = files.create(path)?;
                let name = path.display();
                ensure!(data.can_rewrite() || files.is_trial(), "{name}: a SigMF archive must go to a file");
                data.write(&sigmf::heading(sigmf::DATA, 0)?)?;
                (data, Metadata::After)
            }
            Some(Container::SigmfPair) => {
                let [meta, data] = sigmf::pair_of(path);
                (files.create(&data)?, Metadata::Beside(files.create(&meta)?))
            }
            _ => (files.create(path)?, Metadata::Nowhere),
        };
        Ok(Recording { data, metadata, global, annotations: Annotations::new(), values: 0, bytes: 0 })
    }

    fn write(&mut self, values: &Values) -> Result<()> {
        let mut stored = Vec::new();
        values.store(&mut stored);
        self.values += values.len() as u64;
        self.bytes += stored.len() as u64;
        self.data.write(&stored)
    }

    /// Adds reliabilities that are not known, until it has so many.
    fn pad_to(&mut self, values: u64) -> Result<()> {
        while self.values < values {
            self.write(&Values::Floats(vec![f32::NAN; (values - self.values).min(1 << 16) as usize]))?;
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<()> {
        let global = format!("{:#}", self.global).replace('\n', "\n  ");
        let captures = r#""captures": [{ "core:sample_start": 0 }]"#;
        let start = format!("{{\n  \"global\": {global},\n  {captures},\n  \"annotations\": [");
        let end = "\n  ]\n}\n";
        let size = (start.len() + end.len()) as u64 + self.annotations.close(self.values)?;
        let output = match &mut self.metadata {
            Metadata::Nowhere => return Ok(()),
            Metadata::Beside(output) => output,
            Metadata::After => {
                self.data.rewrite_start(&sigmf::heading(sigmf::DATA, self.bytes)?)?;
                self.data.write(&sigmf::padding(self.bytes))?;
                self.data.write(&sigmf::heading(sigmf::META, size)?)?;
                &mut self.data
            }
        };
        output.write(start.as_bytes())?;
        self.annotations.copy_to(output)?;
        output.write(end.as_bytes())?;
        match self.metadata {
            Metadata::After => self.data.write(&sigmf::archive_end(size)),
            _ => Ok(()),
        }
    }
}

/// What a tap is, whatever it takes.
struct Streams {
    values: Recording,
    /// It is made once the first soft value comes.
    reliabilities: Option<Recording>,
    path: PathBuf,
    description: String,
    files: Files,
    outlasts_failure: bool,
}

fn reliabilities_beside(path: &Path) -> PathBuf {
    path.with_extension("reliability").with_added_extension(path.extension().unwrap_or_default())
}

impl Streams {
    fn open_reliabilities(&mut self) -> Result<Recording> {
        let path = reliabilities_beside(&self.path);
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        self.values.global["tapeflow:reliability"] = name.into();
        let description = format!("the magnitude of the LLR in nats, for each of the {}", self.description);
        let global = sigmf::global(SampleType::F32, None, 1, &description);
        let create = || Recording::create(&path, global, &self.files);
        if self.outlasts_failure { self.files.diagnostic(create) } else { create() }
    }

    fn add(&mut self, mut arrays: Arrays) -> Result<()> {
        let first = self.values.values;
        self.values.write(&arrays.values)?;
        if matches!(self.values.metadata, Metadata::Nowhere) {
            return Ok(());
        }
        self.values.annotations.add(&arrays, first..self.values.values)?;
        if arrays.tracks > 1 {
            self.values.global["tapeflow:tracks"] = arrays.tracks.into();
        }
        let Some(nats) = arrays.reliabilities.take() else { return Ok(()) };
        let soft = self.reliabilities.take().map_or_else(|| self.open_reliabilities(), Ok)?;
        let soft = self.reliabilities.insert(soft);
        soft.pad_to(first)?;
        soft.write(&Values::Floats(nats))
    }

    fn finish(&mut self) -> Result<()> {
        if let Some(soft) = &mut self.reliabilities {
            soft.pad_to(self.values.values)?;
            soft.finish()?;
        }
        self.values.finish()
    }
}

/// Writes any stream to SigMF, as the plain numbers that it is made of.
///
/// Frames, erasures and places in the capture are annotations. Reliabilities are a second recording, `NAME.reliability`.
pub struct Tap<I>(Box<Streams>, PhantomData<I>);

impl<I: Item> Tap<I> {
    /// A name that is not SigMF's gets `.sigmf-data` and `.sigmf-meta` added.
    pub fn create(path: &Path, rate: Option<f64>, description: &str, files: &Files) -> Result<Self> {
        let is_sigmf = matches!(Container::of(path), Some(Container::SigmfPair | Container::SigmfArchive));
        let is_named = is_sigmf || path == Path::new("-");
        let path = if is_named { path.to_owned() } else { path.with_added_extension("sigmf-data") };
        let mut global = sigmf::global(I::Plain::SAMPLE_TYPE, rate, 1, description);
        global["core:extensions"] = sigmf::extensions();
        // A live run must not fail on this name once it has begun.
        let soft = reliabilities_beside(&path);
        if soft.is_file() && !files.is_free(&soft) {
            files.create(&soft)?;
        }
        let streams = Streams {
            values: Recording::create(&path, global, files)?,
            reliabilities: None,
            path,
            description: description.into(),
            files: files.clone(),
            outlasts_failure: false,
        };
        Ok(Tap(streams.into(), PhantomData))
    }

    /// The same, with files that a failed run keeps.
    #[doc(hidden)]
    pub fn diagnostic(path: &Path, rate: Option<f64>, description: &str, files: &Files) -> Result<Self> {
        let mut tap = files.diagnostic(|| Self::create(path, rate, description, files))?;
        tap.0.outlasts_failure = true;
        Ok(tap)
    }

    /// Says that so many channels take turns in a plain stream.
    #[doc(hidden)]
    pub fn of_channels(mut self, channels: usize) -> Self {
        if channels > 1 {
            self.0.values.global["tapeflow:tracks"] = channels.into();
        }
        self
    }
}

impl<I: Item> Sink for Tap<I> {
    type In = I;

    fn feed(&mut self, items: &[I]) -> Result<()> {
        I::to_arrays(items).into_iter().try_for_each(|arrays| self.0.add(arrays))
    }

    fn finish(&mut self) -> Result<()> {
        self.0.finish()
    }
}
