//! The fields to record, with their sound.

use std::f64::consts::TAU;
use std::fs::File;
use std::io::{BufReader, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use super::patterns::{bars, black, set_bursts};
use super::tbc::companions;
use super::{ColourSystem, CompositeColour, Field, SOUND_RATE, SyncShape, System, colour};
use crate::analogue::Interpolator;
use crate::capture::{CaptureOptions, CaptureSource};
use crate::output::{Files, Ledger};
use crate::packet::Packet;
use crate::runtime::{PacketSource, Source};

/// The name that stands for colour bars, unless a file has it.
const BARS: &str = "bars";
const USUAL_BARS: u64 = 20;

/// The hertz of the tone that goes with them.
const TONE: f64 = 400.0;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Metadata {
    video_parameters: Parameters,
    #[serde(default)]
    fields: Vec<Entry>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Parameters {
    field_width: usize,
    field_height: usize,
    black16b_ire: Option<f32>,
    white16b_ire: Option<f32>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Entry {
    is_first_field: bool,
}

/// What the user says about the fields to record.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct SourceOptions {
    /// That of colour bars, or of a `.tbc` without its JSON.
    pub system: Option<System>,
    /// How the colour is recorded, if not as that system usually has it.
    pub colour: Option<ColourSystem>,
    /// The sync of colour bars.
    pub shape: SyncShape,
    /// How many fields there are. A `.tbc` with fewer is repeated.
    pub fields: Option<u64>,
    /// A file with one or two channels of sound.
    pub sound: Option<PathBuf>,
    /// Without that, the share of full scale that colour bars have a tone at.
    pub tone: f64,
}

struct Tbc {
    name: String,
    system: System,
    luma: File,
    chroma: Option<File>,
    count: u64,
    entries: Vec<Entry>,
    /// The gain and the offset that give the usual levels.
    scale: (f32, f32),
}

impl Tbc {
    fn open(path: &Path, system: Option<System>, files: &Files) -> Result<Self> {
        let [chroma, json] = companions(path);
        [path, &chroma, &json].into_iter().for_each(|path| files.protect(path));
        let luma = File::open(path)
            .with_context(|| format!("cannot open the file. `{BARS}` in its place records colour bars"))?;
        let read = |file| {
            serde_json::from_reader::<_, Metadata>(BufReader::new(file))
                .with_context(|| json.display().to_string())
        };
        let metadata = File::open(&json).ok().map(read).transpose()?;
        let parameters = metadata.as_ref().map(|it| &it.video_parameters);
        let size = parameters.map(|it| [it.field_width, it.field_height]);
        let has_size = |system: &System| size == Some([system.raster().width, system.raster().rows]);
        let system = System::ALL.into_iter().find(has_size).or(system.filter(|_| metadata.is_none()));
        let system = system.with_context(|| {
            let json = json.display();
            format!(
                "it needs a {json} with the fields of NTSC or PAL, or else --set input.system=ntsc or pal"
            )
        })?;
        let raster = system.raster();
        let bytes = luma.metadata()?.len();
        let field_bytes = (2 * raster.width * raster.rows) as u64;
        ensure!(
            bytes > 0 && bytes % field_bytes == 0,
            "its {bytes} bytes are no whole number of {} fields",
            raster.name
        );
        // vhs-decode keeps to the usual levels, and writes others that are a tenth further apart, for the eye.
        let is_usual = |&(black, white): &(f32, f32)| {
            (0.99..1.11).contains(&(white / raster.white))
                && (0.89 * raster.blanking..1.01 * raster.black).contains(&black)
        };
        let levels = parameters.and_then(|it| it.black16b_ire.zip(it.white16b_ire));
        let (black, white) =
            levels.filter(|levels| !is_usual(levels)).unwrap_or((raster.black, raster.white));
        ensure!(white > black, "its JSON has white below black");
        let gain = (raster.white - raster.black) / (white - black);
        let entries = metadata.map_or(Vec::new(), |it| it.fields);
        let scale = (gain, raster.black - gain * black);
        let name = path.display().to_string();
        let chroma = File::open(chroma).ok();
        Ok(Tbc { name, system, luma, chroma, count: bytes / field_bytes, entries, scale })
    }

    fn is_first(&self, index: u64) -> bool {
        let entry = self.entries.get((index % self.count) as usize);
        entry.map_or(index.is_multiple_of(2), |entry| entry.is_first_field)
    }

    fn field(&self, index: u64, number: u64) -> Result<Field> {
        let system = self.system;
        let index = index % self.count;
        let read = |mut file: &File| {
            let mut bytes = vec![0; 2 * system.raster().width * system.raster().rows];
            let start = SeekFrom::Start(index * bytes.len() as u64);
            file.seek(start).and_then(|_| file.read_exact(&mut bytes)).with_context(|| {
                format!("{}: cannot read field {} of it or of its chrominance", self.name, index + 1)
            })?;
            anyhow::Ok(bytes.as_chunks().0.iter().map(|&pair| u16::from_le_bytes(pair)).collect::<Vec<_>>())
        };
        let (gain, offset) = self.scale;
        let luma = read(&self.luma)?.into_iter().map(|sample| (f32::from(sample) * gain + offset) as u16);
        let mut field = Field::new(system, number, luma.collect());
        match &self.chroma {
            Some(file) => field.colour = colour::of_chroma(system, &read(file)?),
            None => CompositeColour::separate(&mut field),
        }
        Ok(field)
    }
}

struct SoundFile {
    source: CaptureSource,
    rate: f64,
    /// Each channel from the sample `first` on.
    held: Vec<Vec<f32>>,
    first: u64,
}

impl SoundFile {
    fn open(path: &Path, files: &Files, ledger: &Ledger) -> Result<Self> {
        let options = CaptureOptions { channels: 2, or_one: true, audio: true, ..CaptureOptions::default() };
        let source = CaptureSource::open(path, &options, files, ledger)?;
        let rate = source.rate().filter(|rate| (1e3..=1e6).contains(rate));
        let rate = rate.with_context(|| {
            format!("{}: sound needs a file that says its rate, from 1 kHz to 1 MHz", path.display())
        })?;
        Ok(SoundFile { held: vec![Vec::new(); source.channels().min(2)], source, rate, first: 0 })
    }

    fn next(&mut self, start: u64, len: usize) -> Result<Vec<Vec<f32>>> {
        const REACH: f64 = 512.0;
        let step = self.rate / SOUND_RATE;
        let count = self.held.len();
        let at = start as f64 * step - self.first as f64;
        let wanted = ((at + len as f64 * step + REACH) as usize).saturating_sub(self.held[0].len());
        let mut samples = vec![0; wanted * count];
        let mut filled = 0;
        while filled < samples.len()
            && let more @ 1.. = self.source.read(&mut samples[filled..])?
        {
            filled += more;
        }
        let used = (at - REACH) as usize;
        let mut channels = Vec::new();
        for (channel, held) in self.held.iter_mut().enumerate() {
            let own = samples.iter().skip(channel).step_by(count);
            held.extend(own.map(|&sample| f32::from(sample) / 32_768.0));
            channels.push(vec![0.0; len]);
            Interpolator::between(self.rate, SOUND_RATE).sample(held, at, step, &mut channels[channel]);
            held.drain(..used);
        }
        self.first += used as u64;
        Ok(channels.into_iter().cycle().take(2).collect())
    }
}

/// Gives the fields of a `.tbc`, or colour bars with a tone.
pub struct FieldSource {
    system: System,
    colour: ColourSystem,
    shape: SyncShape,
    tbc: Option<Tbc>,
    sound: Option<SoundFile>,
    tone: f64,
    count: u64,
    /// The fields that have been read, the number of the next, and the samples of sound so far.
    index: u64,
    number: u64,
    samples: u64,
}

impl FieldSource {
    /// Opens a `.tbc`, or `bars`. Without a `_chroma.tbc`, it is taken as composite.
    pub fn open(path: &Path, options: &SourceOptions, files: &Files, ledger: &Ledger) -> Result<Self> {
        let is_bars = path == Path::new(BARS) && !path.exists();
        let tbc = (!is_bars).then(|| Tbc::open(path, options.system, files));
        let tbc = tbc.transpose().with_context(|| path.display().to_string())?;
        let system = tbc.as_ref().map(|tbc| tbc.system).or(options.system).unwrap_or(System::Ntsc);
        let sound = options.sound.as_ref().map(|path| SoundFile::open(path, files, ledger)).transpose()?;
        let count = options.fields.or(tbc.as_ref().map(|tbc| tbc.count)).unwrap_or(USUAL_BARS);
        let number = tbc.as_ref().map_or(0, |tbc| u64::from(!tbc.is_first(0)));
        let usual = ColourSystem::usual(system);
        // A `.tbc` says what lines it has.
        let colour =
            options.colour.filter(|&colour| colour != ColourSystem::usual(colour.system())).unwrap_or(usual);
        ensure!(
            colour.system() == system,
            "{}: this has other lines than that colour system",
            path.display()
        );
        let shape = options.shape;
        ensure!(is_bars || shape == SyncShape::default(), "only `{BARS}` can have another sync");
        Ok(FieldSource {
            system,
            colour,
            shape,
            tbc,
            sound,
            tone: options.tone,
            count,
            index: 0,
            number,
            samples: 0,
        })
    }
}

impl PacketSource for FieldSource {
    type Out = Field;

    fn next(&mut self) -> Result<Option<Packet<Field>>> {
        if self.index == self.count {
            return Ok(None);
        }
        // First and second fields must take turns, so a black one goes between two of a kind.
        let is_due =
            self.tbc.as_ref().is_none_or(|tbc| tbc.is_first(self.index) == self.number.is_multiple_of(2));
        let mut field = match &self.tbc {
            Some(tbc) if is_due => tbc.field(self.index, self.number)?,
            Some(_) => black(self.system, self.shape, self.number),
            None => bars(self.system, self.shape, self.number),
        };
        field.colour_system = Some(self.colour);
        if self.colour == ColourSystem::PalM {
            set_bursts(&mut field.colour, self.colour);
        }
        let [start, end] = [0, 1].map(|next| self.shape.sound_before(self.system, self.number + next));
        let len = end - start;
        let tone = |sample: u64| (self.tone * (TAU * TONE * sample as f64 / SOUND_RATE).sin()) as f32;
        field.sound = match &mut self.sound {
            Some(file) => file.next(self.samples, len as usize)?,
            None if self.tbc.is_some() => Vec::new(),
            None => vec![(self.samples..self.samples + len).map(tone).collect(); 2],
        };
        self.index += u64::from(is_due);
        self.number += 1;
        self.samples += len;
        Ok(Some(Packet::numbered(field.number, field)))
    }
}
