//! Writing samples, or any other stream, to a capture.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::{Container, SampleType, sigmf, tbin, wav};
use crate::output::{Files, Ledger, Output};
use crate::packet::{Origin, Packet, Payload};
use crate::runtime::Sink;

/// What a container has around its samples.
enum Wrapping {
    Nothing,
    Metadata(Vec<u8>),
    Archive(Vec<u8>),
    /// With the rate and the channels.
    Wav(u32, u16),
    Tbin(Vec<u8>),
}

impl Wrapping {
    fn header(&self, sample_type: SampleType, data_bytes: Option<u64>) -> Result<Vec<u8>> {
        match self {
            Wrapping::Archive(metadata) => sigmf::archive_start(metadata, data_bytes.unwrap_or(0)),
            Wrapping::Wav(rate, channels) => wav::header(sample_type, *rate, *channels, data_bytes),
            Wrapping::Tbin(header) => Ok(header.clone()),
            _ => Ok(Vec::new()),
        }
    }
}

/// What opens the outputs.
#[derive(Clone, Copy)]
struct Opener<'a> {
    files: &'a Files,
    /// The branch that gives the samples, if checkpoints are to cover them.
    branch: Option<(&'a Ledger, &'a str)>,
}

struct Writer {
    output: Output,
    metadata: Option<Output>,
    wrapping: Wrapping,
    sample_type: SampleType,
    /// The next bytes to write.
    stored: Vec<u8>,
    written: u64,
}

impl Writer {
    fn create(
        path: &Path,
        container: Container,
        sample_type: SampleType,
        rate: Option<f64>,
        channels: usize,
        about: &str,
        Opener { files, branch }: Opener,
    ) -> Result<Self> {
        let name = path.display();
        let metadata = sigmf::metadata(sample_type, rate, channels, about, &[]);
        ensure!(
            channels != 2 || !matches!(container, Container::Raw(_)),
            "{name}: {channels} channels cannot be played from raw samples. Write SigMF or WAV"
        );
        let wrapping = match container {
            Container::Raw(named) => {
                ensure!(
                    named == sample_type,
                    "{name}: the name says {named}, but the samples are to be {sample_type}"
                );
                Wrapping::Nothing
            }
            Container::SigmfPair => Wrapping::Metadata(metadata),
            Container::SigmfArchive => {
                sigmf::refuse_compression(path)?;
                Wrapping::Archive(metadata)
            }
            Container::Wav => {
                let rate = rate.map(f64::round).filter(|rate| (1.0..=u32::MAX.into()).contains(rate));
                let rate = rate.with_context(|| {
                    format!("{name}: WAV needs a sample rate below 4.29 GS/s. Give --rate")
                })? as u32;
                wav::header(sample_type, rate, channels as u16, None).with_context(|| name.to_string())?;
                Wrapping::Wav(rate, channels as u16)
            }
            Container::Tbin => {
                ensure!(sample_type == SampleType::S16, "{name}: .tbin holds s16 samples, not {sample_type}");
                let header = tbin::header(rate, channels, about).with_context(|| name.to_string())?;
                Wrapping::Tbin(header)
            }
            _ => bail!("{name}: samples cannot be written to this kind of file. Use {}", Container::WRITABLE),
        };
        let pair = (container == Container::SigmfPair).then(|| sigmf::pair_of(path));
        let data = pair.as_ref().map_or(path, |[_, data]| data);
        let size = sample_type.bytes() as u64;
        let (output, samples) = match branch {
            Some((ledger, branch)) => {
                let header = wrapping.header(sample_type, None)?.len() as u64;
                ledger.create_for_branch(branch, files, data, header, size)?
            }
            None => (files.create(data)?, 0),
        };
        ensure!(
            container != Container::SigmfArchive || output.can_rewrite() || files.is_trial(),
            "{name}: a SigMF archive must go to a file"
        );
        let metadata = pair.map(|[meta, _]| files.create(&meta)).transpose()?;
        Ok(Writer { output, metadata, wrapping, sample_type, stored: Vec::new(), written: samples * size })
    }

    fn write(&mut self, stored: &[u8]) -> Result<()> {
        if self.written == 0 && !stored.is_empty() {
            self.output.write(&self.wrapping.header(self.sample_type, None)?)?;
        }
        self.written += stored.len() as u64;
        self.output.write(stored)
    }

    fn write_stored(&mut self) -> Result<()> {
        let mut stored = std::mem::take(&mut self.stored);
        self.write(&stored)?;
        stored.clear();
        self.stored = stored;
        Ok(())
    }

    fn finish(&mut self) -> Result<()> {
        self.output.rewrite_start(&self.wrapping.header(self.sample_type, Some(self.written))?)?;
        match &self.wrapping {
            Wrapping::Nothing => Ok(()),
            Wrapping::Metadata(metadata) => {
                self.metadata.iter_mut().try_for_each(|file| file.write(metadata))
            }
            Wrapping::Archive(_) => self.output.write(&sigmf::archive_end(self.written)),
            Wrapping::Tbin(_) => self.output.write(&tbin::END),
            Wrapping::Wav(..) => self.output.write(&[0][..self.written as usize % 2]),
        }
    }
}

/// Writes samples in the container that the file's extension names.
pub struct CaptureSink(Writer);

impl CaptureSink {
    /// Without a `sample_type`, SigMF gets s8, WAV and `.tbin` get s16, and standard output (`-`) gets u8.
    pub fn create(
        path: &Path,
        sample_type: Option<SampleType>,
        rate: Option<f64>,
        channels: usize,
        description: &str,
        files: &Files,
    ) -> Result<Self> {
        let (container, sample_type) = Self::storage(path, sample_type)?;
        let opener = Opener { files, branch: None };
        Writer::create(path, container, sample_type, rate, channels, description, opener).map(CaptureSink)
    }

    /// The same for the samples of the block `feeder`. If that takes part in checkpoints, the file does too.
    #[doc(hidden)]
    pub fn create_after(
        (ledger, feeder): (&Ledger, &str),
        path: &Path,
        sample_type: Option<SampleType>,
        rate: Option<f64>,
        channels: usize,
        description: &str,
        files: &Files,
    ) -> Result<Self> {
        let (container, sample_type) = Self::storage(path, sample_type)?;
        let opener = Opener { files, branch: ledger.has_branch(feeder).then_some((ledger, feeder)) };
        Writer::create(path, container, sample_type, rate, channels, description, opener).map(CaptureSink)
    }

    /// What a file of this name is written as.
    fn storage(path: &Path, sample_type: Option<SampleType>) -> Result<(Container, SampleType)> {
        let is_stream = path == Path::new("-") || (path.exists() && !path.is_file());
        let unnamed = sample_type.or(is_stream.then_some(SampleType::U8)).map(Container::Raw);
        let Some(container) = Container::of(path).or(unnamed) else {
            bail!(
                "{}: the name does not say what to write. End it in {}, or give --sample-type",
                path.display(),
                Container::WRITABLE
            )
        };
        let usual = match container {
            Container::Raw(named) => named,
            Container::Wav | Container::Tbin => SampleType::S16,
            _ => SampleType::S8,
        };
        Ok((container, sample_type.unwrap_or(usual)))
    }
}

impl Sink for CaptureSink {
    type In = i16;

    fn feed(&mut self, samples: &[i16]) -> Result<()> {
        self.0.sample_type.store(samples, &mut self.0.stored);
        if matches!(self.0.wrapping, Wrapping::Tbin(_)) {
            let pairs = self.0.stored.as_chunks_mut().0.iter_mut();
            pairs.for_each(|pair| *pair = i16::from_le_bytes(*pair).max(-i16::MAX).to_le_bytes());
        }
        self.0.write_stored()
    }

    fn finish(&mut self) -> Result<()> {
        self.0.finish()
    }
}

/// Samples as a file stores them.
#[derive(Clone, Debug)]
pub struct Stored(pub(crate) Vec<u8>);

impl Payload for Stored {
    const NAME: &'static str = "stored samples";
    type Plain = u8;

    fn flatten(&self, _: &Origin, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.0);
    }
}

/// A [`CaptureSink`] for samples that are in its own type already.
pub struct StoredSink(pub CaptureSink);

impl StoredSink {
    /// The type that it takes.
    pub fn sample_type(&self) -> SampleType {
        self.0.0.sample_type
    }
}

impl Sink for StoredSink {
    type In = Packet<Stored>;

    fn feed(&mut self, packets: &[Packet<Stored>]) -> Result<()> {
        packets.iter().try_for_each(|packet| self.0.0.write(&packet.payload.0))
    }

    fn finish(&mut self) -> Result<()> {
        self.0.finish()
    }
}
