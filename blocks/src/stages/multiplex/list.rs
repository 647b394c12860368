//! The TOML file that lists the channels of a multiplex.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;

use super::{Field, Stamp};
use crate::output::Files;

/// The version of the file format.
const VERSION: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum ChannelType {
    #[serde(alias = "pcm")]
    Serial,
    SampledSerial,
    Parallel,
    #[serde(alias = "analog", alias = "voice")]
    Analogue,
    Stereo,
    #[serde(alias = "annotation")]
    Text,
    Time,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Channel {
    pub(crate) number: u8,
    #[serde(rename = "type")]
    pub(crate) kind: ChannelType,
    pub(super) file: Option<PathBuf>,
    /// Samples a second.
    pub(crate) rate: Option<f64>,
    bits: Option<usize>,
    /// The seconds before its first sample.
    #[serde(default)]
    pub(super) delay: f64,
}

impl Channel {
    pub(crate) fn bits(&self) -> usize {
        self.bits.unwrap_or(match self.kind {
            ChannelType::Serial => 1,
            ChannelType::SampledSerial => 16,
            ChannelType::Analogue | ChannelType::Stereo => 12,
            ChannelType::Parallel | ChannelType::Text | ChannelType::Time => 8,
        })
    }

    pub(crate) fn is_analogue(&self) -> bool {
        matches!(self.kind, ChannelType::Analogue | ChannelType::Stereo)
    }

    pub(crate) fn sample_bits(&self) -> usize {
        if self.kind == ChannelType::Stereo { 2 * self.bits() } else { self.bits() }
    }

    pub(crate) fn known_rate(&self) -> Result<f64> {
        self.rate.with_context(|| format!("channel {} needs a `rate`", self.number))
    }
}

/// An entry of ARMOR's scan list.
#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Slot {
    pub(crate) channel: Option<u8>,
    pub(crate) words: Option<usize>,
    /// Bytes.
    pub(crate) filler: Option<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Coding {
    OffsetBinary,
    TwosComplement,
}

/// The channels of a multiplex, their files, and what its standard leaves open. The default has no channels.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ChannelList {
    version: Option<u32>,
    /// Frames a second.
    pub(crate) frame_rate: Option<f64>,
    /// Of the whole stream, where that is fixed.
    pub(crate) bit_rate: Option<f64>,
    pub(crate) master_clock: Option<f64>,
    start: Option<String>,
    pub(crate) date: Option<String>,
    pub(crate) setup: Option<PathBuf>,
    pub(crate) tape_block: Option<usize>,
    analogue: Option<Coding>,
    pub(crate) scan: Option<Vec<Slot>>,
    fields: Option<BTreeMap<String, Field>>,
    #[serde(default, rename = "channel")]
    pub(crate) channels: Vec<Channel>,
    #[serde(skip)]
    pub(crate) name: String,
}

impl ChannelList {
    /// Reads the file. The files that it names lie beside it.
    pub fn load(path: &Path, files: &Files) -> Result<Self> {
        let read = crate::text::read(path, files).and_then(|text| Self::parse(&text));
        let mut list = read.with_context(|| path.display().to_string())?;
        let named =
            list.channels.iter_mut().filter_map(|channel| channel.file.as_mut()).chain(&mut list.setup);
        named.for_each(|file| *file = path.with_file_name("").join(&*file));
        Ok(ChannelList { name: path.display().to_string(), ..list })
    }

    pub(crate) fn parse(text: &str) -> Result<Self> {
        let mut list: ChannelList = toml::from_str(text)?;
        ensure!(
            list.version == Some(VERSION),
            "a channel list starts with `version = {VERSION}`, and this tapeflow reads no other"
        );
        list.channels.sort_by_key(|channel| channel.number);
        if let Some(pair) = list.channels.windows(2).find(|pair| pair[0].number == pair[1].number) {
            bail!("there are two channels {}", pair[0].number);
        }
        let common_rates = [list.frame_rate, list.bit_rate, list.master_clock];
        let rates = list.channels.iter().map(|channel| channel.rate).chain(common_rates);
        ensure!(
            rates.flatten().all(|rate| (1e-3..=1e10).contains(&rate)),
            "a rate lies between 0.001 and 1e10"
        );
        for channel in &list.channels {
            let number = channel.number;
            let is_free = matches!(channel.kind, ChannelType::Parallel) || channel.is_analogue();
            ensure!(
                is_free || channel.bits() == Channel { bits: None, ..channel.clone() }.bits(),
                "channel {number}: its type sets its `bits`"
            );
            ensure!((1..=24).contains(&channel.bits()), "channel {number}: a sample has 1 to 24 bits");
            ensure!(
                (0.0..=3600.0).contains(&channel.delay),
                "channel {number}: a `delay` is 0 to 3,600 seconds"
            );
        }
        list.start()?;
        Ok(list)
    }

    /// The time of the first frame.
    pub(crate) fn start(&self) -> Result<Stamp> {
        let text = self.start.as_deref().unwrap_or("1 00:00:00");
        let read = || {
            let parts: Vec<&str> = text.split([' ', ':']).filter(|part| !part.is_empty()).collect();
            let [day, hour, minute, second] = parts[..] else { return None };
            let whole = |text: &str, most: u32| text.parse().ok().filter(|&value| value <= most);
            let stamp = Stamp {
                day: whole(day, 366)?,
                hour: whole(hour, 23)?,
                minute: whole(minute, 59)?,
                second: 0,
                ticks: 0,
            };
            Some(stamp.after(second.parse().ok().filter(|second| (0.0..60.0).contains(second))?))
        };
        read().with_context(|| {
            format!("`start` is `{text}`, but must be a day of the year and a time, like `197 14:50:42.5`")
        })
    }

    pub(crate) fn is_signed(&self) -> bool {
        self.analogue == Some(Coding::TwosComplement)
    }

    /// Whether the user has said where the fields lie and how analogue samples are coded.
    pub(crate) fn settles_guesses(&self) -> bool {
        self.fields.is_some() && self.analogue.is_some()
    }

    /// The `usual` fields of a header of so many words and bits, but for those that the file moves.
    pub(crate) fn fields<const N: usize>(
        &self,
        usual: [(&str, Field); N],
        words: usize,
        bits: u32,
    ) -> Result<[Field; N]> {
        let mut fields = usual.map(|(_, field)| field);
        for (name, field) in self.fields.iter().flatten() {
            let names = || usual.map(|(name, _)| name).join(", ");
            let index = usual.iter().position(|(known, _)| known == name);
            fields[index.with_context(|| format!("there is no field `{name}`. They are {}", names()))?] =
                field.check(name, words, bits)?;
        }
        Ok(fields)
    }

    /// Says whose fault an error is.
    pub(crate) fn blamed<T>(&self, result: Result<T>) -> Result<T> {
        if self.name.is_empty() { result } else { result.with_context(|| self.name.clone()) }
    }
}
