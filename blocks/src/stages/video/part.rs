//! The fields of a part, in a form that does not depend on their numbers, and the joining of them.
//!
//! A part cannot know how many fields come before it, and the subcarrier and the times of the sound samples go by that.
//! So it also writes `NAME.fields`: a [`Heading`] as a line of JSON, and for each field an [`Entry`] as such a line, then
//! its luminance unless a `.tbc` has that, its colour as U and V, and its sound for each frame of the sound's sequence.
//! All numbers are little-endian.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use rustfft::num_complex::Complex32;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::field::{Carriers, Dropout, Findings};
use super::numbering::Numbering;
use super::sink::Style;
use super::tbc::stored;
use super::{ColourSystem, Field, SyncShape, System, VideoSink};
use crate::output::{Files, Ledger};
use crate::packet::Packet;

/// What is added to the name of a part's output.
#[doc(hidden)]
pub const PART_EXTENSION: &str = "fields";

const VERSION: u32 = 1;
const LONGEST_LINE: u64 = 1 << 22;
const MOST_CARRIERS: usize = 16;

/// No capture has fewer samples to a field.
const SHORTEST_FIELD: f64 = 1e4;

#[derive(Serialize, Deserialize)]
struct Heading {
    version: u32,
    /// The capture's sample that the fields' places count from.
    origin: u64,
    rate: Option<f64>,
    #[serde(flatten)]
    style: Style,
}

#[derive(Serialize, Deserialize)]
struct Entry {
    system: String,
    samples: Range<u64>,
    is_first: bool,
    is_placeholder: bool,
    starts_segment: bool,
    /// The bits of the number, since JSON may lose its last.
    gap: Option<u64>,
    lines_found: usize,
    dropouts: Vec<(usize, Range<usize>)>,
    /// Where the `.tbc` has its luminance.
    offset: Option<u64>,
    has_colour: bool,
    carriers: usize,
    #[serde(default)]
    frequencies: Carriers,
    #[serde(default)]
    is_progressive: bool,
    #[serde(default)]
    findings: Findings,
    #[serde(default)]
    colour_system: Option<ColourSystem>,
}

fn line(value: &impl Serialize) -> Result<Vec<u8>> {
    Ok((serde_json::to_string(value)? + "\n").into_bytes())
}

pub(super) fn heading(origin: u64, rate: Option<f64>, style: &Style) -> Result<Vec<u8>> {
    line(&Heading { version: VERSION, origin, rate, style: style.clone() })
}

/// `offset` is where a `.tbc` has its luminance.
pub(super) fn store(field: &Field, samples: Range<u64>, offset: Option<u64>) -> Result<Vec<u8>> {
    let mut bytes = line(&Entry {
        system: field.system.raster().name.into(),
        samples,
        is_first: field.is_first(),
        is_placeholder: field.is_placeholder,
        starts_segment: field.starts_segment,
        gap: field.gap.map(f64::to_bits),
        lines_found: field.lines_found,
        dropouts: field.dropouts.iter().map(|dropout| (dropout.row, dropout.samples.clone())).collect(),
        offset,
        has_colour: !field.colour.is_empty(),
        carriers: field.sound.len(),
        frequencies: field.carriers.clone(),
        is_progressive: field.shape.is_progressive,
        findings: field.findings.clone(),
        colour_system: field.colour_system,
    })?;
    if offset.is_none() {
        bytes.extend_from_slice(&stored(&field.luma));
    }
    let colour = field.colour.iter().flat_map(|value| [value.re, value.im]);
    let sound = field.sound_by_frame.iter().flatten().flatten().copied();
    colour.chain(sound).for_each(|value| bytes.extend_from_slice(&value.to_le_bytes()));
    Ok(bytes)
}

fn read_line<T: DeserializeOwned>(reader: &mut impl BufRead) -> Result<Option<T>> {
    let mut line = Vec::new();
    reader.take(LONGEST_LINE).read_until(b'\n', &mut line)?;
    Ok((!line.is_empty()).then(|| serde_json::from_slice(&line)).transpose()?)
}

fn read_values<T, const N: usize>(
    reader: &mut impl Read,
    count: usize,
    of: fn([u8; N]) -> T,
) -> Result<Vec<T>> {
    let mut values = vec![[0; N]; count];
    reader.read_exact(values.as_flattened_mut())?;
    Ok(values.into_iter().map(of).collect())
}

fn open(path: &Path) -> Result<(Heading, BufReader<File>)> {
    let mut reader = BufReader::new(File::open(path)?);
    let heading: Heading = read_line(&mut reader)?.context("it is empty")?;
    let version = heading.version;
    ensure!(version == VERSION, "it has version {version}, and this tapeflow reads version {VERSION}");
    Ok((heading, reader))
}

/// The next field, as the first or the second of a tape.
fn read_field(reader: &mut impl BufRead, tbc: &mut File) -> Result<Option<(Field, Range<u64>)>> {
    let Some(entry) = read_line::<Entry>(reader)? else { return Ok(None) };
    let system = System::named(&entry.system).context("it is damaged")?;
    let raster = system.raster();
    let fits = |(row, samples): &(usize, Range<usize>)| {
        *row < raster.rows && samples.start <= samples.end && samples.end <= raster.width
    };
    ensure!(entry.dropouts.iter().all(fits), "it is damaged");
    ensure!(entry.lines_found <= raster.rows && entry.carriers <= MOST_CARRIERS, "it is damaged");
    let luma = if let Some(offset) = entry.offset {
        tbc.seek(SeekFrom::Start(offset))?;
        read_values(tbc, raster.rows * raster.width, u16::from_le_bytes)?
    } else {
        read_values(reader, raster.rows * raster.width, u16::from_le_bytes)?
    };
    let colours = usize::from(entry.has_colour) * raster.rows * raster.colour_width();
    let colour = read_values(reader, 2 * colours, f32::from_le_bytes)?;
    let number = u64::from(!entry.is_first);
    let sound = |number| {
        let count = (raster.sound_before(number + 1) - raster.sound_before(number)) as usize;
        (0..entry.carriers).map(|_| read_values(reader, count, f32::from_le_bytes)).collect()
    };
    let field = Field {
        sound_by_frame: raster
            .sound_sequence(number, entry.is_progressive)
            .map(sound)
            .collect::<Result<_>>()?,
        shape: SyncShape { is_progressive: entry.is_progressive, ..SyncShape::default() },
        findings: entry.findings,
        colour_system: entry.colour_system,
        is_placeholder: entry.is_placeholder,
        starts_segment: entry.starts_segment,
        gap: entry.gap.map(f64::from_bits),
        lines_found: entry.lines_found,
        carriers: entry.frequencies,
        colour: colour.chunks(2).map(|pair| Complex32::new(pair[0], pair[1])).collect(),
        dropouts: entry.dropouts.into_iter().map(|(row, samples)| Dropout { row, samples }).collect(),
        ..Field::new(system, number, luma)
    };
    Ok(Some((field, entry.samples)))
}

/// Gives the fields of parts, which come in order, as one run would have.
#[doc(hidden)]
#[derive(Default)]
pub struct PartJoiner {
    numbering: Numbering,
    last: Option<Packet<Field>>,
}

impl PartJoiner {
    /// A sink like the one that wrote a part's `fields`. `rate` is the one that the capture gave.
    pub fn sink(
        fields: &Path,
        output: &Path,
        files: &Files,
        ledger: &Ledger,
        rate: Option<f64>,
    ) -> Result<VideoSink> {
        let (heading, _) = open(fields).with_context(|| fields.display().to_string())?;
        ledger.set_origin(heading.origin, rate);
        Ok(VideoSink::create(output, files, ledger.clone(), heading.rate)?.in_style(heading.style))
    }

    /// Calls `each` with the fields of the next part, whose output is `data`.
    pub fn read(
        &mut self,
        fields: &Path,
        data: &Path,
        mut each: impl FnMut(&[Packet<Field>]) -> Result<()>,
    ) -> Result<()> {
        let name = || fields.display().to_string();
        let (_, mut reader) = open(fields).with_context(name)?;
        let mut data = File::open(data).with_context(|| data.display().to_string())?;
        // A part ends with the field that the next starts with, since only it knows the break before that field.
        if let Some(last) = &self.last
            && let Some((first, samples)) = read_field(&mut reader, &mut data).with_context(name)?
        {
            let theirs = &last.payload;
            ensure!(
                samples == last.origin.span && first.turn() == theirs.turn() && first.luma == theirs.luma,
                "{}: its first field is not the last of the part before. Play the parts with a longer --set output.lead",
                name()
            );
        }
        while let Some((field, samples)) = read_field(&mut reader, &mut data).with_context(name)? {
            let packet = self.renumber(field, samples).with_context(name)?;
            each(std::slice::from_ref(self.last.insert(packet)))?;
        }
        Ok(())
    }

    fn renumber(&mut self, mut field: Field, samples: Range<u64>) -> Result<Packet<Field>> {
        let longest_gap = samples.start as f64 / SHORTEST_FIELD;
        ensure!(field.gap.is_none_or(|gap| gap.abs() <= longest_gap), "it is damaged");
        (field.number, field.missing_before) = self.numbering.count(field.system, field.turn(), field.gap);
        let raster = field.system.raster();
        let mut sequence = raster.sound_sequence(field.number, field.shape.is_progressive);
        let frame = sequence.position(|number| number == field.number % raster.sound_fields);
        field.sound = field.sound_by_frame.swap_remove(frame.context("it is damaged")?);
        let mut packet = Packet::numbered(field.number, field);
        packet.origin.span = samples;
        Ok(packet)
    }
}
