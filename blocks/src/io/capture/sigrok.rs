//! sigrok's session file: a zip archive of `metadata` and numbered chunks of samples.
//!
//! All the logic channels share chunks of words, and each analogue channel has its own chunks of floats.

use std::collections::{HashMap, VecDeque};
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::input::Progress;
use super::pcm::Selection;
use super::wide::Ranging;
use super::zipped::{self, Chunks, Member};
use super::{CaptureOptions, Decode, logic};

/// The frames that are decoded at a time.
const BATCH: usize = 1 << 15;
const LARGEST_METADATA: u64 = 1 << 20;
const LARGEST_WORD: usize = 128;
const FLOAT_BYTES: usize = 4;

/// The members of a session, by name.
struct Directory {
    archive: PathBuf,
    members: HashMap<String, Member>,
    progress: Progress,
}

impl Directory {
    /// The member called `name`, or else `name-1`, `name-2` and so on.
    fn chunks(&self, name: &str) -> Result<Chunks> {
        let number =
            |member: &Member| member.name.strip_prefix(name)?.strip_prefix('-')?.parse::<usize>().ok();
        let mut numbered: Vec<_> =
            self.members.values().filter_map(|member| Some((number(member)?, member.clone()))).collect();
        numbered.sort_by_key(|(number, _)| *number);
        if let Some(lost) = (1..).zip(&numbered).find(|(expected, (number, _))| expected != number) {
            bail!("its chunk `{name}-{}` is missing", lost.0);
        }
        let whole = self.members.get(name).cloned();
        let waiting: VecDeque<Member> =
            whole.into_iter().chain(numbered.into_iter().map(|(_, chunk)| chunk)).collect();
        ensure!(!waiting.is_empty(), "it has no `{name}`, so it is no whole sigrok session");
        Ok(Chunks::new(&self.archive, waiting, self.progress.clone()))
    }
}

/// The keys of the first device.
struct Metadata(HashMap<String, String>);

impl Metadata {
    fn parse(text: &str) -> Self {
        let lines = text.lines().map(str::trim).skip_while(|line| *line != "[device 1]").skip(1);
        let pairs = lines.take_while(|line| !line.starts_with('[')).filter_map(|line| line.split_once('='));
        Metadata(pairs.map(|(key, value)| (key.trim().to_owned(), value.trim().to_owned())).collect())
    }

    /// The numbers of the keys like `probe1`, in order. Only the channels that were captured have one.
    fn numbers(&self, prefix: &str) -> Vec<usize> {
        let mut numbers: Vec<usize> =
            self.0.keys().filter_map(|key| key.strip_prefix(prefix)?.parse().ok()).collect();
        numbers.sort_unstable();
        numbers
    }

    fn rate(&self) -> Option<f64> {
        parse_rate(self.0.get("samplerate")?)
    }
}

/// sigrok writes a rate like `15 MHz` or `33.333333 kHz`.
pub(super) fn parse_rate(text: &str) -> Option<f64> {
    let text = text.to_lowercase().replace(' ', "");
    let text = text.trim_end_matches("hz");
    let scaled = |(prefix, power)| format!("{}e{power}", text.strip_suffix(prefix)?).parse().ok();
    let rate = [('k', 3), ('m', 6), ('g', 9)].into_iter().find_map(scaled).or(text.parse().ok());
    rate.filter(|rate: &f64| rate.is_finite())
}

/// The chunks of the logic channels, and the bits of each word that are wanted.
struct Words {
    chunks: Chunks,
    bytes: usize,
    bits: Vec<usize>,
}

/// The chunks of an analogue channel, and its samples that wait for the other channels'.
struct Voltages {
    chunks: Chunks,
    ranging: Ranging,
    ready: Vec<i16>,
}

fn read_batch(chunks: &mut Chunks, unit: usize) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    chunks.take((BATCH * unit) as u64).read_to_end(&mut bytes).context("cannot read")?;
    Ok(bytes)
}

/// Reads a session's channels: the logic ones in order, and then the analogue ones.
pub(super) struct Sigrok {
    words: Option<Words>,
    voltages: Vec<Voltages>,
    selection: Selection,
    frames: u64,
}

impl Sigrok {
    /// Gives the sample rate too.
    pub(super) fn open(
        path: &Path,
        options: &CaptureOptions,
        progress: Progress,
    ) -> Result<(Self, Option<f64>)> {
        ensure!(path.is_file(), "a sigrok session has its index at its end, so it must be a plain file");
        let directory = Directory { archive: path.to_owned(), members: zipped::members(path)?, progress };
        let mut text = String::new();
        let chunks = directory.chunks("metadata")?;
        chunks.take(LARGEST_METADATA).read_to_string(&mut text).context("cannot read")?;
        let metadata = Metadata::parse(&text);

        let logic_name = metadata.0.get("capturefile");
        let probes = logic_name.map_or(Vec::new(), |_| metadata.numbers("probe"));
        let analogue = metadata.numbers("analog");
        let selection = Selection::of(options, probes.len() + analogue.len())?;
        let wanted = selection.first..selection.first + selection.count;

        let mut words = None;
        let mut lengths = Vec::new();
        if let Some(name) = logic_name.filter(|_| wanted.start < probes.len()) {
            let bytes = metadata.0.get("unitsize").and_then(|size| size.parse().ok());
            let bytes = bytes
                .filter(|bytes| (1..=LARGEST_WORD).contains(bytes))
                .context("its `unitsize` is broken")?;
            let numbers = &probes[wanted.start..wanted.end.min(probes.len())];
            ensure!(
                numbers.iter().all(|number| (1..=8 * bytes).contains(number)),
                "it names a probe that its words have no bit for"
            );
            let chunks = directory.chunks(name)?;
            lengths.push(chunks.size() / bytes as u64);
            words = Some(Words { chunks, bytes, bits: numbers.iter().map(|number| number - 1).collect() });
        }
        let mut voltages = Vec::new();
        for channel in wanted.filter_map(|channel| channel.checked_sub(probes.len())) {
            let chunks = directory.chunks(&format!("analog-1-{}", analogue[channel]))?;
            lengths.push(chunks.size() / FLOAT_BYTES as u64);
            voltages.push(Voltages { chunks, ranging: Ranging::new(options.full_scale), ready: Vec::new() });
        }
        let frames = lengths.into_iter().min().unwrap_or(0);
        Ok((Sigrok { words, voltages, selection, frames }, metadata.rate()))
    }
}

impl Decode for Sigrok {
    fn selection(&self) -> Selection {
        self.selection
    }

    fn frames(&self) -> Option<u64> {
        Some(self.frames)
    }

    fn decode(&mut self, out: &mut Vec<i16>) -> Result<bool> {
        let mut count = BATCH;
        let mut packed = Vec::new();
        if let Some(words) = &mut self.words {
            packed = read_batch(&mut words.chunks, words.bytes)?;
            count = packed.len() / words.bytes;
        }
        for channel in &mut self.voltages {
            let bytes = read_batch(&mut channel.chunks, FLOAT_BYTES)?;
            channel.ready.clear();
            let floats = bytes.as_chunks().0.iter().map(|&float| f32::from_le_bytes(float));
            channel.ranging.push(floats, &mut channel.ready);
            channel.ranging.flush(&mut channel.ready);
            count = count.min(channel.ready.len());
        }
        for frame in 0..count {
            if let Some(words) = &self.words {
                out.extend(words.bits.iter().map(|&bit| logic::level(&packed[frame * words.bytes..], bit)));
            }
            out.extend(self.voltages.iter().map(|channel| channel.ready[frame]));
        }
        self.frames = self.frames.saturating_sub(count as u64);
        Ok(count == BATCH)
    }
}
