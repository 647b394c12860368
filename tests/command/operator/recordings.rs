//! The recordings that tapes are made of. Each is made once.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Mutex, OnceLock};

use serde_json::Value;

use crate::dcrsi::{SCAN, short_zones};
use crate::nine_track::image;
use crate::support::{Bench, Played, TRACK, random_bytes};

/// What tells a format's units apart.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Order {
    Addresses,
    /// Only their timing counts them.
    Timing,
    /// They are records with numbers, or with only gaps between them.
    Numbers,
    Gaps,
}

#[derive(Debug)]
pub struct Kind {
    pub name: &'static str,
    pub channels: usize,
    pub order: Order,
    pub unit_bytes: usize,
    pub tracks_in_a_unit: usize,
    units: usize,
    samples_per_bit: f64,
}

const fn kind(name: &'static str, channels: usize, order: Order, unit_bytes: usize, units: usize) -> Kind {
    Kind { name, channels, order, unit_bytes, tracks_in_a_unit: 1, units, samples_per_bit: 2.3 }
}

pub static FORMATS: [Kind; 11] = [
    kind("id1", 1, Order::Addresses, TRACK, 8),
    kind("mil2179", 1, Order::Timing, TRACK, 8),
    kind("stanag8mm", 1, Order::Timing, TRACK / 2, 16),
    Kind { samples_per_bit: 6.0, ..kind("gcr6250", 9, Order::Gaps, 900, 16) },
    Kind { tracks_in_a_unit: 2, ..kind("vlds32", 2, Order::Addresses, 65_536, 8) },
    Kind { tracks_in_a_unit: 2, ..kind("vlds64", 2, Order::Addresses, 131_072, 6) },
    Kind { tracks_in_a_unit: 2, ..kind("vlds32e", 1, Order::Addresses, 32_768, 8) },
    Kind { tracks_in_a_unit: 2, ..kind("vlds64e", 1, Order::Addresses, 65_536, 6) },
    kind("dcrsi", 1, Order::Addresses, SCAN, 120),
    kind("dcrsi240", 2, Order::Addresses, SCAN, 160),
    kind("sdlt1", 8, Order::Numbers, 20_000, 32),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Content {
    Varied,
    /// Other data, at other addresses.
    Other,
    /// Its second half is a copy of its first.
    Twice,
    /// Half of its units, in the middle, are zeros.
    Fill,
}

pub struct Unit {
    pub bytes: Vec<u8>,
    pub frames: Range<usize>,
}

pub struct Recording {
    pub kind: &'static Kind,
    pub content: Content,
    pub samples: Vec<u8>,
    pub units: Vec<Unit>,
}

impl Recording {
    pub fn frames(&self) -> usize {
        self.samples.len() / self.kind.channels
    }
}

pub fn number(value: &Value) -> usize {
    value.as_u64().unwrap() as usize
}

/// The data of a track or a record that a report lists.
pub fn bytes_of<'a>(played: &'a Played, entry: &Value) -> &'a [u8] {
    let stored = &played.data[number(&entry["offset"])..][..number(&entry["length"])];
    entry["bytes"].as_u64().map_or(stored, |bytes| &stored[4..][..bytes as usize])
}

impl Kind {
    pub fn named(name: &str) -> &'static Kind {
        FORMATS.iter().find(|kind| kind.name == name).unwrap()
    }

    pub fn has_records(&self) -> bool {
        matches!(self.order, Order::Numbers | Order::Gaps)
    }

    /// Its code spans many units, so its recordings are long.
    pub fn is_long(&self) -> bool {
        self.units > 16
    }

    /// A format that it cannot play.
    pub fn stranger(&self) -> &'static Kind {
        Kind::named(if self.name == "id1" { "vlds32e" } else { "id1" })
    }

    fn unit_of(&self, content: Content, index: usize) -> Vec<u8> {
        let seed = match content {
            Content::Fill if (self.units / 4..self.units * 3 / 4).contains(&index) => {
                return vec![0; self.unit_bytes];
            }
            Content::Twice => index % (self.units / 2),
            _ => index,
        };
        random_bytes(1000 * content as u64 + seed as u64, self.unit_bytes)
    }

    fn settings(&self, content: Content, is_slower: bool) -> String {
        let rate = self.samples_per_bit * if is_slower { 1.06 } else { 1.0 };
        let shift = usize::from(content == Content::Other);
        let own = match self.name {
            "id1" | "mil2179" | "stanag8mm" => format!("--set frame.track_set={}", 128 + 500 * shift),
            "dcrsi" | "dcrsi240" => format!("{} --set frame.address={}", short_zones(), 9000 * shift),
            _ => String::new(),
        };
        let settings = format!("{own} --set transport.samples_per_bit={rate}");
        let second = settings.replace("frame.", "frame_b.").replace("transport.", "transport_b.");
        format!("{settings} {}", if self.name == "dcrsi240" { &second } else { "" })
    }

    fn record(&'static self, content: Content, is_slower: bool) -> Recording {
        let bench = Bench::new();
        let units: Vec<Vec<u8>> = (0..self.units).map(|index| self.unit_of(content, index)).collect();
        let data = if self.has_records() { image(&units) } else { units.concat() };
        let samples = bench.record(self.name, &data, "tape.sigmf-data", &self.settings(content, is_slower));
        let played = bench.play(self.name, "tape.sigmf-data");
        played.is_exactly(&data, &format!("{} {content:?}", self.name));
        let place = |(bytes, entry): (Vec<u8>, &Value)| {
            let start = number(&entry["sample"]);
            Unit { bytes, frames: start..start + number(&entry["samples"]) }
        };
        let units = units.into_iter().zip(played.report["tracks"].as_array().unwrap()).map(place).collect();
        Recording { kind: self, content, samples, units }
    }

    /// One that `is_slower` has a bit rate 6 % lower.
    pub fn recording(&'static self, content: Content, is_slower: bool) -> &'static Recording {
        type Made = BTreeMap<(&'static str, Content, bool), &'static OnceLock<Recording>>;
        static MADE: Mutex<Made> = Mutex::new(BTreeMap::new());
        let slot = *MADE
            .lock()
            .unwrap()
            .entry((self.name, content, is_slower))
            .or_insert_with(|| Box::leak(Box::default()));
        slot.get_or_init(|| self.record(content, is_slower))
    }
}
