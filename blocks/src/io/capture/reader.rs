//! Opening any capture as a stream of samples.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use sha2::{Digest, Sha256};

use super::beside::SideBySide;
use super::csv_table::CsvTable;
use super::filled::Filled;
use super::flac::Flac;
use super::input::{Input, Progress, name_of};
use super::joined::JoinedCaptures;
use super::justified::Justified;
use super::lds::{self, Lds};
use super::logic::Logic;
use super::pcm::{Layout, Pcm, Selection};
use super::sigmf::{self, Recording};
use super::sigrok::Sigrok;
use super::tbin::Tbin;
use super::wide::Upconverter;
use super::{
    CaptureOptions, ComplexType, Container, Decode, SampleType, foreign, guess, id3, kilohertz, saleae, wav,
};
use crate::dsp::SampleBuffer;
use crate::failure::NoRecording;
use crate::files::plain;
use crate::output::{Files, Ledger, hex};
use crate::runtime::Source;

/// Reads one channel of a capture, or several in turn, as 16-bit samples.
pub struct CaptureSource {
    pub(crate) decoder: Box<dyn Decode>,
    pub(crate) is_character_device: bool,
    /// The files of the capture that have none of the channels that are read.
    pub(super) unread: Vec<CaptureSource>,
    rate: Option<f64>,
    progress: Progress,
    decoded: Vec<i16>,
    given: usize,
    ended: bool,
    left: u64,
    ledger: Ledger,
}

/// Whether a capture can be opened again, as a file or the folder of an export can, and a pipe cannot.
pub fn is_stored(path: &Path) -> bool {
    plain::is_file(path) || path.is_dir()
}

/// For complex samples at this rate, with this frequency at their centre.
fn upconverter(centre: f64, rate: Option<f64>) -> Result<Upconverter> {
    ensure!(rate.is_some() || centre == 0.0, "complex samples need their rate. Give --rate");
    Upconverter::new(centre / rate.unwrap_or(1.0)).context("check core:frequency or --centre-frequency")
}

/// The samples a second that a WAV header means.
fn wav_rate(header: u32, is_in_hertz: bool, path: &Path, ledger: &Ledger) -> f64 {
    if is_in_hertz || !kilohertz::is_likely(header) {
        return header.into();
    }
    let rate = kilohertz::rate(header);
    ledger.note(format!(
        "{}: the WAV header's rate of {header} is taken for kilohertz, which is {:.3} MS/s. If it is hertz, give --rate {header}",
        name_of(path),
        rate / 1e6
    ));
    rate
}

impl CaptureSource {
    /// Opens a file, or `-` for standard input. Faults that it can read past go to `ledger` as notes.
    pub fn open(path: &Path, options: &CaptureOptions, files: &Files, ledger: &Ledger) -> Result<Self> {
        options.more.iter().chain(&options.beside).for_each(|path| files.protect(path));
        let mut source = if path.is_dir() && options.beside.is_empty() && options.more.is_empty() {
            let mut beside = saleae::files_in(path, ledger).with_context(|| name_of(path))?;
            beside.iter().for_each(|path| files.protect(path));
            let first = beside.remove(0);
            SideBySide::source(&first, &CaptureOptions { beside, ..options.clone() }, files, ledger)?
        } else if options.beside.is_empty() {
            Self::open_pieces(path, options, files, ledger).with_context(|| name_of(path))?
        } else {
            SideBySide::source(path, options, files, ledger)?
        };
        if options.start > 0 {
            let skipped = source.skip(options.start)?;
            ensure!(
                skipped == options.start,
                "{}: the capture ends at sample {skipped}, before the start",
                name_of(path)
            );
            ledger.set_origin(options.start, source.rate);
        }
        #[cfg(unix)]
        let is_character_device = path
            .metadata()
            .is_ok_and(|data| std::os::unix::fs::FileTypeExt::is_char_device(&data.file_type()));
        #[cfg(not(unix))]
        let is_character_device = false;
        let left = options.length.unwrap_or(u64::MAX).saturating_mul(source.decoder.selection().count as u64);
        Ok(CaptureSource { left, is_character_device, ledger: ledger.clone(), ..source })
    }

    /// Opens a file, and those that it goes on in.
    pub(super) fn open_pieces(
        path: &Path,
        options: &CaptureOptions,
        files: &Files,
        ledger: &Ledger,
    ) -> Result<Self> {
        let has_header = |path: &PathBuf| {
            let announces = |mut input: Input| {
                id3::skip_tags(&mut input).is_ok()
                    && input
                        .peek(Container::ANNOUNCEMENT)
                        .is_ok_and(|start| Container::announced_by(start).is_some())
            };
            matches!(
                Container::of(path),
                Some(Container::SigmfPair | Container::SigmfArchive | Container::Sigrok)
            ) || (path.is_file() && Input::open(path, files).is_ok_and(announces))
        };
        match options.more.first().is_some_and(has_header) {
            true => JoinedCaptures::source(path, options, files, ledger),
            false => Self::open_alone(path, options, files, ledger),
        }
    }

    /// Opens what has one header, or none.
    pub(super) fn open_alone(
        path: &Path,
        options: &CaptureOptions,
        files: &Files,
        ledger: &Ledger,
    ) -> Result<Self> {
        let mut source = Self::open_container(path, options, files, ledger)?;
        if let Some(kind) = options.low_bits {
            let justified =
                Justified { words: source.decoder, kind, name: name_of(path), ledger: ledger.clone() };
            source.decoder = Box::new(justified);
        }
        Ok(source)
    }

    fn open_container(path: &Path, options: &CaptureOptions, files: &Files, ledger: &Ledger) -> Result<Self> {
        match Container::of(path) {
            Some(Container::SigmfPair)
                if options.given_container().is_none() || plain::is_file(&sigmf::pair_of(path)[0]) =>
            {
                Self::from_sigmf(sigmf::open_pair(path, files, options.follow)?, options, ledger)
            }
            Some(Container::SigmfArchive) => {
                Self::from_sigmf(sigmf::open_archive(path, files, ledger)?, options, ledger)
            }
            Some(Container::Sigrok) => {
                let progress = Input::open(path, files)?.progress;
                let (session, rate) = Sigrok::open(path, options, progress.clone())?;
                Ok(Self::new(session, options.rate.or(rate), progress))
            }
            named => {
                let input = Input::open(path, files)?.followed_by(&options.more)?.following(options.follow);
                Self::from_stream(input, path, named, options, ledger)
            }
        }
    }

    /// The samples of each channel that are left, if that is known without reading them. FLAC and CSV do not say.
    pub fn frames(&self) -> Option<u64> {
        self.decoder.frames()
    }

    /// Passes over so many samples of each channel, or all that are left, and gives the count.
    pub(crate) fn skip(&mut self, frames: u64) -> Result<u64> {
        let count = self.decoder.selection().count as u64;
        let waiting = ((self.decoded.len() - self.given) as u64 / count).min(frames);
        self.given += (waiting * count) as usize;
        let mut left = (frames - waiting - self.decoder.skip(frames - waiting)?).saturating_mul(count);
        let mut buffer = vec![0; 1 << 16];
        while left > 0
            && let read @ 1.. = self.read(&mut buffer[..left.min(1 << 16) as usize])?
        {
            left -= read as u64;
        }
        Ok(frames.saturating_sub(left / count))
    }

    /// A digest of its length and of samples from all along it, which tells it from other captures.
    pub fn fingerprint(mut self) -> Result<String> {
        const PLACES: u64 = 64;
        let frames = self.frames();
        let mut digest = Sha256::new();
        let mut samples = vec![0; 2048 * self.decoder.selection().count];
        digest.update(frames.or(self.progress.total_bytes()).unwrap_or(0).to_le_bytes());
        for _ in 0..PLACES {
            let count = self.fill(&mut samples)?;
            let mut stored = Vec::new();
            SampleType::S16.store(&samples[..count], &mut stored);
            digest.update(stored);
            self.skip((frames.unwrap_or(0) / (PLACES - 1)).saturating_sub(2081))?;
        }
        for other in self.unread.into_iter().filter(|other| other.progress.total_bytes().is_some()) {
            digest.update(other.fingerprint()?);
        }
        Ok(hex(&digest.finalize()))
    }

    /// Samples a second, if the file or the user says.
    pub fn rate(&self) -> Option<f64> {
        self.rate
    }

    /// The channels in the capture.
    pub fn channels(&self) -> usize {
        self.decoder.selection().among
    }

    /// How far it has read.
    pub fn progress(&self) -> Progress {
        self.progress.clone()
    }

    /// Whether it can fill a narrow buffer.
    pub(crate) fn is_narrow(&mut self) -> bool {
        self.decoder.narrow_samples().is_some()
    }

    /// Reads at most `most` samples, which is not zero, onto the end of `out`. Zero means the end.
    pub(crate) fn append_to(&mut self, most: usize, out: &mut SampleBuffer) -> Result<usize> {
        let appended = match out {
            SampleBuffer::Wide(out) => self.append_wide(most, out),
            SampleBuffer::Narrow(out) => {
                let (stream, sign) = self.decoder.narrow_samples().context("the samples are not bytes")?;
                let start = out.len();
                let mut bytes = bytemuck::cast_vec(std::mem::take(out));
                let read = stream.append_to(most.min(self.left.try_into().unwrap_or(usize::MAX)), &mut bytes);
                if sign != 0 {
                    bytes[start..].iter_mut().for_each(|sample| *sample ^= sign);
                }
                *out = bytemuck::cast_vec(bytes);
                self.left -= (out.len() - start) as u64;
                read.context("cannot read").with_context(|| self.progress.name().to_owned())
            }
        };
        appended.inspect_err(|_| self.ledger.stop_checkpoints())
    }

    /// A job for any thread that reads `count` samples from this `distance` on, if they are bytes in a plain file.
    /// It gives `None` where it fails, and leaves it to [`CaptureSource::append_to`] to say why.
    pub(crate) fn reading_at(
        &mut self,
        distance: i64,
        count: usize,
    ) -> Option<impl FnOnce() -> Option<SampleBuffer> + Send + use<>> {
        let (stream, sign) = self.decoder.narrow_samples()?;
        let end = (count as u64).checked_add_signed(distance)?;
        let file =
            stream.bytes_at(distance).filter(|_| end <= self.left && Some(end) <= stream.remaining())?;
        Some(move || {
            let mut bytes = file.into_bytes(count).ok()?;
            if sign != 0 {
                bytes.iter_mut().for_each(|sample| *sample ^= sign);
            }
            Some(SampleBuffer::Narrow(bytemuck::cast_vec(bytes)))
        })
    }

    /// Passes over samples that such a job has read.
    pub(crate) fn pass_over(&mut self, count: u64) {
        self.decoder.narrow_samples().into_iter().for_each(|(stream, _)| stream.skip(count));
        self.left -= count;
    }

    fn append_wide(&mut self, most: usize, out: &mut Vec<i16>) -> Result<usize> {
        /// So many stay in the cache between being cleared and being read over.
        const PIECE: usize = 1 << 16;
        let start = out.len();
        let mut count = 1;
        let mut len = start;
        while count > 0 && len < start + most {
            out.resize((start + most).min(len + PIECE), 0);
            count = self.read(&mut out[len..]).inspect_err(|_| out.truncate(len))?;
            len += count;
        }
        out.truncate(len);
        Ok(len - start)
    }

    pub(super) fn new(decoder: impl Decode + 'static, rate: Option<f64>, progress: Progress) -> Self {
        let rate = rate.filter(|&rate| rate > 0.0);
        CaptureSource {
            decoder: Box::new(decoder),
            is_character_device: false,
            unread: Vec::new(),
            rate,
            progress,
            decoded: Vec::new(),
            given: 0,
            ended: false,
            left: u64::MAX,
            ledger: Ledger::default(),
        }
    }

    fn from_sigmf(recording: Recording, options: &CaptureOptions, ledger: &Ledger) -> Result<Self> {
        let Recording { mut layout, rate, centre, .. } = recording;
        let rate = options.rate.or(rate);
        let progress = recording.input.progress.clone();
        layout.encoding = options.sample_type.map_or(layout.encoding, SampleType::encoding);
        layout.encoding = options.complex_type.map_or(layout.encoding, |given| given.part.encoding());
        let centre = centre.or(options.complex_type.map(|_| 0.0));
        let upconverter =
            centre.map(|centre| upconverter(options.centre_frequency.unwrap_or(centre), rate)).transpose()?;
        let ratio = upconverter.as_ref().map_or(1.0, Upconverter::ratio);
        let rate = rate.map(|rate| rate * ratio);
        let (holes, gaps) = recording.losses(ratio);
        ledger.set_gaps(gaps);
        let pcm = Pcm::new(recording.input, layout, upconverter, options)?;
        if holes.is_empty() {
            return Ok(Self::new(pcm, rate, progress));
        }
        Ok(Self::new(Filled::new(pcm, holes), rate, progress))
    }

    fn from_stream(
        mut input: Input,
        path: &Path,
        named: Option<Container>,
        options: &CaptureOptions,
        ledger: &Ledger,
    ) -> Result<Self> {
        id3::skip_tags(&mut input)?;
        let start = input.peek(foreign::LOOK).context("cannot read")?;
        ensure!(!start.is_empty(), NoRecording::without_samples());
        let announced = Container::announced_by(start);
        let given = options.given_container();
        // A header's own fields may hold any bytes, but Ogg's is common to several codings.
        let may_be_foreign = announced.is_none_or(|container| container == Container::OggFlac);
        if let Some((kind, advice)) = foreign::identify(start).filter(|_| may_be_foreign) {
            ensure!(given.is_some() && announced.is_none(), "this is {kind}, which cannot be read. {advice}");
            ledger.note(format!(
                "{}: this seems to be {kind}, but all of it is read as raw samples",
                name_of(path)
            ));
        }
        let is_text = foreign::is_text(start);
        let is_in_hertz = options.audio || wav::is_own(start);
        // A pipe or a device with no header is most likely a cxadc card.
        let is_stream = path == Path::new("-") || (input.progress.total_bytes().is_none() && !path.is_file());
        let guessed = is_stream.then_some(Container::Raw(SampleType::U8));
        let progress = input.progress.clone();
        match announced.or(given).or(named).or(guessed) {
            Some(Container::Raw(sample_type)) => {
                let channels = options.raw_channels();
                if progress.total_bytes().is_some()
                    && let start = input.peek(guess::LOOK).context("cannot read")?
                    && let Some(other) = guess::likelier_type(start, sample_type, channels)
                {
                    ledger.note(format!("{}: the samples are read as {sample_type}, but look like {other}. Try --sample-type {other}", name_of(path)));
                }
                let layout = Layout { encoding: sample_type.encoding(), channels };
                Ok(Self::new(Pcm::new(input, layout, None, options)?, options.rate, progress))
            }
            Some(Container::Complex(ComplexType { part })) => {
                if options.centre_frequency.is_none() {
                    ledger.note(format!(
                        "{}: the samples are complex, and their real part is taken for the signal. If the receiver was not tuned to 0 Hz, give --centre-frequency",
                        name_of(path)
                    ));
                }
                let upconverter = upconverter(options.centre_frequency.unwrap_or(0.0), options.rate)?;
                let rate = options.rate.map(|rate| rate * upconverter.ratio());
                let layout = Layout { encoding: part.encoding(), channels: options.raw_channels() };
                Ok(Self::new(Pcm::new(input, layout, Some(upconverter), options)?, rate, progress))
            }
            Some(Container::Wav | Container::Wave64) => {
                let (data, layout, header) = wav::open(input, ledger)?;
                let pcm = Pcm::new(data, layout, None, options)?;
                let rate = options.rate.unwrap_or_else(|| wav_rate(header, is_in_hertz, path, ledger));
                Ok(Self::new(pcm, Some(rate), progress))
            }
            Some(container @ (Container::Flac | Container::OggFlac)) => {
                let (flac, rates) = Flac::open(input, container == Container::OggFlac, options, ledger)?;
                let rate = if options.audio && rates.tagged.is_none() {
                    rates.header.into()
                } else {
                    rates.radio_frequency()
                };
                Ok(Self::new(flac, options.rate.or(Some(rate)), progress))
            }
            Some(Container::Lds) => {
                Selection::of(options, 1)?;
                Ok(Self::new(Lds::new(input), options.rate.or(Some(lds::RATE)), progress))
            }
            Some(Container::Tbin) => Tbin::open(input, options)
                .map(|(tbin, rate)| Self::new(tbin, options.rate.or(rate), progress)),
            Some(Container::Csv) => CsvTable::open(input, options, ledger)
                .map(|(csv, rate)| Self::new(csv, options.rate.or(rate), progress)),
            Some(Container::Logic(size)) => {
                Ok(Self::new(Logic::new(input, size, options)?, options.rate, progress))
            }
            Some(Container::Saleae) => saleae::open(input, options, ledger),
            Some(Container::Bits) => bail!("a .bits file holds the magnetization, not samples"),
            _ if is_text => {
                bail!("this is text. A table of samples must be named .csv, and SigMF's metadata .sigmf-meta")
            }
            _ => bail!(
                "the file has no header, and its name does not say what the samples are. Give --sample-type ({})",
                [SampleType::NAMES, ComplexType::NAMES].concat().join(", ")
            ),
        }
    }
}

impl Source for CaptureSource {
    type Out = i16;

    fn read(&mut self, out: &mut [i16]) -> Result<usize> {
        let room = out.len().min(self.left.try_into().unwrap_or(usize::MAX));
        if room > 0
            && !self.ended
            && self.given == self.decoded.len()
            && let Some(count) = self.decoder.decode_into(&mut out[..room])
        {
            let count = count.with_context(|| self.progress.name().to_owned())?;
            self.left -= count as u64;
            self.ended = count == 0;
            return Ok(count);
        }
        while self.given == self.decoded.len() && !self.ended && self.left > 0 {
            self.decoded.clear();
            self.given = 0;
            self.ended =
                !self.decoder.decode(&mut self.decoded).with_context(|| self.progress.name().to_owned())?;
        }
        let count = room.min(self.decoded.len() - self.given);
        self.left -= count as u64;
        out[..count].copy_from_slice(&self.decoded[self.given..][..count]);
        self.given += count;
        Ok(count)
    }
}
