//! SigMF 1.2, as a pair of files or as an archive of the pair.

use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use serde::Deserialize;
use serde_json::{Value, json};

use super::filled::Hole;
use super::input::Input;
use super::packing::Packing;
use super::pcm::Layout;
use super::sample_type::{Encoding, Kind};
use super::sigmf_archive::Index;
use super::{LONGEST_FILL, SampleType};
use crate::files::plain;
use crate::output::{Files, Gap, Ledger};

const LARGEST_METADATA: u64 = 64 << 20;
pub(super) const META: &str = "sigmf-meta";
pub(super) const DATA: &str = "sigmf-data";

#[derive(Deserialize)]
struct Metadata {
    global: Global,
    #[serde(default)]
    captures: Vec<Capture>,
    #[serde(default)]
    annotations: Vec<Value>,
}

/// Version 1 of our extension marks a gap with this field, which says whether its length is known.
const GAP: &str = "tapeflow:gap_length_known";

fn annotated_gap(note: &Value) -> Option<Gap> {
    let sample = note["core:sample_start"].as_u64()?;
    let samples = note["core:sample_count"].as_u64()?;
    let cause = note["core:comment"].as_str().unwrap_or("samples were lost");
    Some(Gap::new(sample, samples, note[GAP].as_bool()?, cause))
}

/// Some tools write an index as a float.
fn index_in(value: &Value) -> Option<u64> {
    value.as_u64().or(value.as_f64().filter(|&index| index >= 0.0).map(|index| index as u64))
}

/// Where the count of the digitizer's stream jumps against that of the dataset, which starts at `offset` and has so
/// many `frames`. A hole with no frames has an unknown length.
fn holes_in(captures: &[Capture], offset: u64, frames: u64) -> Vec<Hole> {
    let Some(first) = captures.first() else { return Vec::new() };
    let start_of = |capture: &Capture| index_in(&capture.sample_start).unwrap_or(0);
    let offset = offset.min(start_of(first));
    let lead_of = |capture: &Capture| {
        Some(i128::from(index_in(&capture.global_index)?) - i128::from(start_of(capture)))
    };
    let mut lead = lead_of(first).unwrap_or(0);
    // The silence may take about as long to play as the samples do.
    let mut room = frames.saturating_add(4 * LONGEST_FILL);
    let mut holes = Vec::new();
    for (capture, own) in captures.iter().filter_map(|capture| Some((capture, lead_of(capture)?))) {
        let lost = own - std::mem::replace(&mut lead, own);
        let after = start_of(capture).saturating_sub(offset);
        if lost != 0 && after < frames {
            let frames = u64::try_from(lost).ok().filter(|&lost| lost <= LONGEST_FILL.min(room)).unwrap_or(0);
            room -= frames;
            holes.push(Hole { after, frames });
        }
    }
    holes.sort_by_key(|hole| hole.after);
    holes
}

#[derive(Deserialize)]
struct Global {
    #[serde(rename = "core:datatype")]
    datatype: String,
    #[serde(rename = "core:sample_rate")]
    sample_rate: Option<f64>,
    #[serde(rename = "core:num_channels")]
    channels: Option<usize>,
    #[serde(rename = "core:dataset")]
    dataset: Option<PathBuf>,
    #[serde(rename = "core:trailing_bytes", default)]
    trailing_bytes: u64,
    #[serde(rename = "core:offset", default)]
    offset: Value,
    #[serde(rename = "core:sha512", default)]
    sha512: Value,
}

#[derive(Deserialize, Default)]
struct Capture {
    #[serde(rename = "core:sample_start", default)]
    sample_start: Value,
    #[serde(rename = "core:global_index", default)]
    global_index: Value,
    #[serde(rename = "core:frequency", default)]
    frequency: f64,
    #[serde(rename = "core:header_bytes", default)]
    header_bytes: u64,
}

/// An open recording.
pub(super) struct Recording {
    pub(super) input: Input,
    pub(super) layout: Layout,
    pub(super) rate: Option<f64>,
    /// For complex samples, the frequency at their centre.
    pub(super) centre: Option<f64>,
    /// Those that the dataset has silence for, and those that it has not.
    gaps: Vec<Gap>,
    holes: Vec<Hole>,
    pub(super) dataset: Dataset,
}

/// All of the data file, with any header and trailer.
pub(super) struct Dataset {
    pub(super) path: PathBuf,
    /// Where it lies in that file, which may be an archive, once that is unpacked.
    packing: Packing,
    start: u64,
    pub(super) length: u64,
    pub(super) sha512: Option<String>,
}

impl Dataset {
    /// Opens at most `length` of its bytes, from `start` on.
    pub(super) fn open(&self, files: &Files, start: u64, length: u64) -> Result<Input> {
        let start = self.start.saturating_add(start);
        if matches!(self.packing, Packing::Plain) {
            return Input::open_part(&self.path, files, start, length);
        }
        files.protect(&self.path);
        let mut stream = self.packing.unpack(&self.path).context("cannot open the file")?;
        io::copy(&mut stream.by_ref().take(start), &mut io::sink()).context("cannot read")?;
        Ok(Input::of_stream(&self.path, stream, length))
    }
}

impl Recording {
    /// Its holes, and all its gaps once those are filled, where each stored sample gives `ratio` samples.
    pub(super) fn losses(&self, ratio: f64) -> (Vec<Hole>, Vec<Gap>) {
        let scaled = |samples: u64| (samples as f64 * ratio) as u64;
        let scale = |hole: &Hole| Hole { after: scaled(hole.after), frames: scaled(hole.frames) };
        let holes: Vec<Hole> = self.holes.iter().map(scale).collect();
        let jump = |hole: &Hole| {
            (Gap::new(hole.after, hole.frames, hole.frames > 0, "core:global_index jumps"), hole.frames)
        };
        let marked =
            |gap: &Gap| (Gap { sample: scaled(gap.sample), samples: scaled(gap.samples), ..gap.clone() }, 0);
        let mut all: Vec<(Gap, u64)> = holes.iter().map(jump).chain(self.gaps.iter().map(marked)).collect();
        all.sort_by_key(|(gap, _)| gap.sample);
        let mut gaps = Vec::new();
        let mut inserted = 0;
        for (gap, frames) in all {
            Gap { sample: gap.sample.saturating_add(inserted), ..gap }.add_to(&mut gaps);
            inserted += frames;
        }
        (holes, gaps)
    }
}

fn parse_datatype(name: &str) -> Option<(Encoding, bool)> {
    let (form, order) = name.split_once('_').unwrap_or((name, ""));
    let is_complex = form.starts_with('c');
    let (kind, bytes) = match form.strip_prefix(['r', 'c'])? {
        "u8" => (Kind::Unsigned, 1),
        "i8" => (Kind::Signed, 1),
        "u16" => (Kind::Unsigned, 2),
        "i16" => (Kind::Signed, 2),
        "u32" => (Kind::Unsigned, 4),
        "i32" => (Kind::Signed, 4),
        "f32" => (Kind::Float, 4),
        "f64" => (Kind::Float, 8),
        _ => return None,
    };
    (matches!(order, "le" | "be") || (bytes == 1 && order.is_empty()))
        .then_some((Encoding { kind, bytes, big_endian: order == "be" }, is_complex))
}

/// The bytes of a metadata file.
pub(super) fn read_limited(source: impl Read) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(LARGEST_METADATA + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= LARGEST_METADATA, "it is larger than {} MiB", LARGEST_METADATA >> 20);
    Ok(bytes)
}

fn read_metadata(source: impl Read) -> Result<Metadata> {
    Ok(serde_json::from_str(&crate::text::decode(&read_limited(source)?)?)?)
}

impl Metadata {
    /// Opens the samples, which take up `length` bytes from `start` in a file.
    fn open(
        self,
        data: &Path,
        packing: Packing,
        start: u64,
        length: u64,
        files: &Files,
    ) -> Result<Recording> {
        let Metadata { global, mut captures, annotations } = self;
        let (encoding, is_complex) = parse_datatype(&global.datatype).ok_or_else(|| {
            anyhow!(
                "core:datatype is `{}`, which SigMF does not define. It has names like ri8 and ri16_le",
                global.datatype
            )
        })?;
        ensure!(global.sample_rate.is_none_or(|rate| rate > 0.0), "core:sample_rate must be above zero");
        let channels = global.channels.unwrap_or(1);
        let frame_bytes =
            encoding.bytes.saturating_mul(channels.max(1)).saturating_mul(1 + usize::from(is_complex));
        let holes = holes_in(&captures, index_in(&global.offset).unwrap_or(0), length / frame_bytes as u64);
        let dataset = Dataset {
            path: data.into(),
            packing,
            start,
            length,
            sha512: global.sha512.as_str().map(str::to_owned),
        };
        let first = if captures.is_empty() { Capture::default() } else { captures.remove(0) };
        ensure!(
            captures.iter().all(|later| later.header_bytes == 0),
            "headers between the samples (core:header_bytes) cannot be read"
        );
        ensure!(
            !is_complex || captures.iter().all(|later| later.frequency == first.frequency),
            "core:frequency changes within the capture"
        );
        let length = length.saturating_sub(first.header_bytes).saturating_sub(global.trailing_bytes);
        Ok(Recording {
            input: dataset.open(files, first.header_bytes, length)?,
            layout: Layout { encoding, channels },
            rate: global.sample_rate,
            centre: is_complex.then_some(first.frequency),
            gaps: annotations.iter().filter_map(annotated_gap).collect(),
            holes,
            dataset,
        })
    }
}

/// The metadata and the data file, given either. The other's extension has the same letter case, unless only another exists.
pub(crate) fn pair_of(path: &Path) -> [PathBuf; 2] {
    let given = path.extension().and_then(|extension| extension.to_str()).unwrap_or_default();
    let either = |usual: String, other: String| {
        Some(path.with_extension(other))
            .filter(|other| other.exists() && !path.with_extension(&usual).exists())
            .unwrap_or(path.with_extension(usual))
    };
    [META, DATA].map(|extension| match given {
        _ if given.eq_ignore_ascii_case(extension) => path.to_owned(),
        _ if given.starts_with("SIGMF") => either(extension.to_uppercase(), extension.into()),
        _ => either(extension.into(), extension.to_uppercase()),
    })
}

pub(super) fn open_pair(path: &Path, files: &Files, follow: Option<Duration>) -> Result<Recording> {
    let [meta, data] = pair_of(path);
    ensure!(path.exists() || plain::is_file(path), "cannot open the file: it does not exist");
    files.protect(&meta);
    let advice =
        || format!("cannot open {}. To read the samples without it, give --sample-type", meta.display());
    let metadata = read_metadata(plain::open(&meta, 0).with_context(advice)?);
    let metadata = metadata.with_context(|| format!("the metadata in {} is broken", meta.display()))?;
    let dataset = metadata.global.dataset.as_deref().and_then(Path::file_name);
    let data = dataset.map_or(data, |name| meta.with_file_name(name));
    let length = plain::length(&data).filter(|_| follow.is_none()).unwrap_or(u64::MAX);
    let recording = metadata.open(&data, Packing::Plain, 0, length, files)?;
    Ok(Recording { input: recording.input.following(follow), ..recording })
}

pub(super) fn open_archive(path: &Path, files: &Files, ledger: &Ledger) -> Result<Recording> {
    let index = Index::of(path)?;
    if index.missing > 0 {
        ledger.note(format!(
            "{}: the archive is cut short by {} bytes of samples",
            path.display(),
            index.missing
        ));
    }
    let metadata = read_metadata(&index.metadata[..]).context("the metadata in the archive is broken")?;
    metadata.open(path, index.packing.clone(), index.start, index.length, files)
}

/// What `core:extensions` says where a field of ours is used.
pub(super) fn extensions() -> Value {
    json!([{ "name": "tapeflow", "version": "1.0.0", "optional": true }])
}

/// The global fields of real samples.
pub(super) fn global(
    sample_type: SampleType,
    rate: Option<f64>,
    channels: usize,
    description: &str,
) -> Value {
    let datatype = match sample_type {
        SampleType::U8 => "ru8",
        SampleType::S8 => "ri8",
        SampleType::U16 => "ru16_le",
        SampleType::S16 => "ri16_le",
        SampleType::F32 => "rf32_le",
    };
    let recorder = concat!("tapeflow ", env!("CARGO_PKG_VERSION"));
    let mut global = json!({ "core:datatype": datatype, "core:version": "1.2.0", "core:recorder": recorder, "core:description": description });
    if channels > 1 {
        global["core:num_channels"] = channels.into();
    }
    if let Some(rate) = rate {
        global["core:sample_rate"] = rate.into();
    }
    global
}

/// All their metadata.
pub(crate) fn metadata(
    sample_type: SampleType,
    rate: Option<f64>,
    channels: usize,
    description: &str,
    gaps: &[Gap],
) -> Vec<u8> {
    let mut global = global(sample_type, rate, channels, description);
    if !gaps.is_empty() {
        global["core:extensions"] = extensions();
    }
    let note = |gap: &Gap| {
        json!({
            "core:sample_start": gap.sample, "core:sample_count": gap.samples, "core:label": "gap",
            "core:comment": gap.cause, GAP: gap.length_known,
        })
    };
    let notes: Vec<Value> = gaps.iter().map(note).collect();
    let all = json!({ "global": global, "captures": [{ "core:sample_start": 0 }], "annotations": notes });
    format!("{all:#}\n").into_bytes()
}

pub(super) fn refuse_compression(archive: &Path) -> Result<()> {
    let is_named = |kind: &str| archive.extension().is_some_and(|own| own.eq_ignore_ascii_case(kind));
    ensure!(
        !["gz", "xz", "zip"].into_iter().any(is_named),
        "{}: a compressed archive cannot be written. Use .sigmf",
        archive.display()
    );
    Ok(())
}

/// What comes before the metadata or the samples in an archive.
pub(super) fn heading(extension: &str, size: u64) -> Result<[u8; 512]> {
    let mut header = tar::Header::new_ustar();
    header.set_path(format!("capture/capture.{extension}"))?;
    header.set_size(size);
    header.set_mode(0o644);
    header.set_cksum();
    Ok(*header.as_bytes())
}

/// All of an archive that comes before so many bytes of samples.
pub(super) fn archive_start(metadata: &[u8], data_bytes: u64) -> Result<Vec<u8>> {
    let size = metadata.len() as u64;
    Ok([&heading(META, size)?[..], metadata, &padding(size), &heading(DATA, data_bytes)?].concat())
}

/// All of an archive that comes after so many bytes of samples.
pub(super) fn archive_end(data_bytes: u64) -> Vec<u8> {
    [padding(data_bytes), vec![0; 1024]].concat()
}

pub(super) fn padding(size: u64) -> Vec<u8> {
    vec![0; (size.next_multiple_of(512) - size) as usize]
}
