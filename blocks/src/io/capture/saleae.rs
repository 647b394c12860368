//! The binary export of Saleae's Logic 2: a folder with a file for each channel.

use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::input::{Append, Input, Units};
use super::pcm::{Layout, Pcm, Selection};
use super::{CaptureOptions, CaptureSource, Container, Decode, SampleType, logic};
use crate::output::{Files, Ledger};

pub(super) const MAGIC: &[u8; 8] = b"<SALEAE>";
/// Above the ±10 V of Saleae's analysers, and ten times finer than their steps.
pub(super) const FULL_SCALE_VOLTS: f32 = 16.0;
/// The kinds of channel, as headers number them and as files are named.
const DIGITAL: u32 = 0;
const ANALOG: u32 = 1;
const PREFIXES: [&str; 2] = ["analog_", "digital_"];
/// The samples of a digital channel that are made at a time.
const BATCH: u64 = 1 << 16;

fn field<const N: usize>(input: &mut Input) -> Result<[u8; N]> {
    let mut bytes = [0; N];
    input.read_exact(&mut bytes).ok().context("the header of the Saleae export is cut short")?;
    Ok(bytes)
}

fn count(input: &mut Input) -> Result<u64> {
    field(input).map(u64::from_le_bytes)
}

fn number(input: &mut Input) -> Result<f64> {
    field(input).map(f64::from_le_bytes)
}

/// The channels' files in a folder, by their numbers. The digital ones count only if there are no analogue ones.
pub(super) fn files_in(folder: &Path, ledger: &Ledger) -> Result<Vec<PathBuf>> {
    let entries = folder.read_dir().context("cannot read the folder")?;
    let paths = entries.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    for prefix in PREFIXES {
        let numbered = |path: &PathBuf| {
            let name = path.file_name()?.to_str()?.to_lowercase();
            let number: u32 = name.strip_prefix(prefix)?.strip_suffix(".bin")?.parse().ok()?;
            Some((number, path.clone()))
        };
        let mut found: Vec<_> = paths.iter().filter_map(numbered).collect();
        found.sort();
        if found.windows(2).any(|pair| pair[0].0 + 1 != pair[1].0) {
            let numbers: Vec<String> = found.iter().map(|(number, _)| number.to_string()).collect();
            ledger.note(format!(
                "the export has the inputs {}, which are read as channels in a row",
                numbers.join(", ")
            ));
        }
        if !found.is_empty() {
            return Ok(found.into_iter().map(|(_, path)| path).collect());
        }
    }
    bail!("this is a folder, not a file, and holds no Saleae export (analog_0.bin and so on)")
}

/// Whether these are several files of one export, and so the channels of one capture.
pub fn are_one_export(paths: &[PathBuf]) -> bool {
    let is_channel = |path: &PathBuf| {
        let announces = |mut input: Input| {
            input
                .peek(MAGIC.len())
                .is_ok_and(|start| Container::announced_by(start) == Some(Container::Saleae))
        };
        path.parent() == paths[0].parent()
            && path.is_file()
            && Input::open(path, &Files::for_trial()).is_ok_and(announces)
    };
    paths.len() > 1 && paths.iter().all(is_channel)
}

/// Opens the file of one channel.
pub(super) fn open(mut input: Input, options: &CaptureOptions, ledger: &Ledger) -> Result<CaptureSource> {
    let progress = input.progress.clone();
    field::<{ MAGIC.len() }>(&mut input)?;
    let version = u32::from_le_bytes(field(&mut input)?);
    let kind = u32::from_le_bytes(field(&mut input)?);
    ensure!(
        version == 0,
        "this is version {version} of Saleae's export, and only 0 can be read. Export it as CSV"
    );
    let mind_length = |input: &Input, items: u64, bytes_each: u64| {
        if input.remaining().is_some_and(|left| left / bytes_each < items) {
            ledger.note(format!("{}: the file ends before its header says", progress.name()));
        }
    };
    match kind {
        ANALOG => {
            number(&mut input)?;
            let rate = count(&mut input)? as f64 / count(&mut input)?.max(1) as f64;
            let samples = count(&mut input)?;
            mind_length(&input, samples, 4);
            // Every channel must have the same scale.
            let options = CaptureOptions {
                full_scale: options.full_scale.or(Some(FULL_SCALE_VOLTS)),
                ..options.clone()
            };
            let pcm = Pcm::new(
                input,
                Layout { encoding: SampleType::F32.encoding(), channels: 1 },
                None,
                &options,
            )?;
            Ok(CaptureSource::new(pcm, options.rate.or(Some(rate)), progress))
        }
        DIGITAL => {
            Selection::of(options, 1)?;
            let rate = options.rate.context(
                "a digital export has only the times of its edges. Give --rate, at which to sample them",
            )?;
            let is_high = u32::from_le_bytes(field(&mut input)?) != 0;
            let start = number(&mut input)?;
            let seconds = number(&mut input)? - start;
            ensure!((0.0..1e6).contains(&seconds), "the header of the Saleae export is broken");
            let edges = count(&mut input)?;
            mind_length(&input, edges, 8);
            let times = Units::new(input, 8);
            let end = (seconds * rate).round() as u64;
            let edges = Edges { times, start, rate, is_high, next_edge: None, given: 0, end };
            Ok(CaptureSource::new(edges, Some(rate), progress))
        }
        _ => bail!("a Saleae export of the type {kind} cannot be read. Export it as CSV"),
    }
}

/// Samples a digital channel.
struct Edges {
    times: Units,
    /// The time of the first sample.
    start: f64,
    rate: f64,
    is_high: bool,
    /// In samples, as the other two are.
    next_edge: Option<u64>,
    given: u64,
    end: u64,
}

impl Edges {
    fn read_edge(&mut self) -> Result<u64> {
        while let Some(bytes) = self.times.at_most(1)? {
            if let Some(&time) = bytes.first_chunk() {
                return Ok(((f64::from_le_bytes(time) - self.start) * self.rate).round() as u64);
            }
        }
        Ok(u64::MAX)
    }
}

impl Decode for Edges {
    fn frames(&self) -> Option<u64> {
        Some(self.end - self.given)
    }

    fn decode(&mut self, out: &mut Vec<i16>) -> Result<bool> {
        let until = self.end.min(self.given + BATCH);
        while self.given < until {
            let edge = self.next_edge.take().map_or_else(|| self.read_edge(), Ok)?;
            let run = edge.clamp(self.given, until) - self.given;
            out.extend(std::iter::repeat_n(logic::level(&[self.is_high.into()], 0), run as usize));
            self.given += run;
            self.next_edge = (edge > until).then_some(edge);
            self.is_high ^= edge <= until;
        }
        Ok(self.given < self.end)
    }
}
