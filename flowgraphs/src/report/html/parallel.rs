//! The part of the page for tracks that lie side by side: how each of them read along the tape.

use std::collections::BTreeMap;

use maud::{Markup, html};
use serde::Deserialize;

use super::map::{self, DAMAGED, LEFT, SHADES, VERIFIED, WIDTH};
use super::{Mean, WIDE, grouped, section, table};
use crate::report::plot::{Line, Plot, label, tenths};

const MOST_COLUMNS: u64 = 200;

/// What the page uses of a record in the report.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct RecordEntry {
    address: u64,
    kind: String,
    verified: bool,
    groups: u64,
    heads: Vec<HeadEntry>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct HeadEntry {
    track: usize,
    channel: usize,
    level: f64,
    snr_db: Option<f64>,
    skew: Option<f64>,
    wrong: u64,
    unread: u64,
}

#[derive(Clone, Copy, Default)]
struct Sums {
    channel: usize,
    level: Mean,
    snr_db: Mean,
    skew: Mean,
    blocks: u64,
    groups: u64,
    wrong: u64,
    unread: u64,
}

impl Sums {
    fn add(&mut self, head: &HeadEntry, groups: u64) {
        self.channel = head.channel;
        self.level.add(Some(100.0 * head.level));
        self.snr_db.add(head.snr_db);
        self.skew.add(head.skew);
        self.blocks += 1;
        self.groups += groups;
        self.wrong += head.wrong;
        self.unread += head.unread;
    }

    /// An index of `SHADES`.
    fn shade(&self) -> usize {
        match self.unread {
            _ if self.groups == 0 || self.unread == self.groups => 5,
            0 => usize::from(self.wrong > 0) + usize::from(20 * self.wrong > self.groups),
            unread => 3 + usize::from(4 * unread > self.groups),
        }
    }
}

/// The records of a tape, summed into columns.
pub(super) struct Across {
    records: u64,
    /// For each track, all of the tape and each column.
    tracks: BTreeMap<usize, (Sums, Vec<Sums>)>,
    is_damaged: Vec<bool>,
}

impl Across {
    pub(super) fn new(records: u64) -> Self {
        Across {
            records,
            tracks: BTreeMap::new(),
            is_damaged: vec![false; records.clamp(1, MOST_COLUMNS) as usize],
        }
    }

    pub(super) fn add(&mut self, record: &RecordEntry) {
        let columns = self.is_damaged.len();
        let column = ((record.address * columns as u64 / self.records.max(1)) as usize).min(columns - 1);
        self.is_damaged[column] |= !record.verified;
        for head in record.heads.iter().filter(|_| record.kind == "block") {
            let (all, columns) = self
                .tracks
                .entry(head.track)
                .or_insert_with(|| (Sums::default(), vec![Sums::default(); columns]));
            [all, &mut columns[column]].into_iter().for_each(|sums| sums.add(head, record.groups));
        }
    }

    fn map(&self) -> Markup {
        let top = 60.0;
        let row = 18.0;
        let across = WIDTH / self.is_damaged.len() as f64;
        let strip = |name: &str, y: f64, colours: Vec<&str>| {
            let mut end = 0;
            let runs = colours.chunk_by(|a, b| a == b).map(|run| {
                end += run.len();
                (LEFT + across * (end - run.len()) as f64, across * run.len() as f64, run[0])
            });
            html! {
                (label([LEFT - 6.0, y + 13.0], "end", name))
                @for (x, width, colour) in runs {
                    rect x=(tenths(x)) y=(y) width=(tenths(width)) height=(row - 2.0) fill=(colour) {}
                }
            }
        };
        let results = self.is_damaged.iter().map(|&is_damaged| if is_damaged { DAMAGED } else { VERIFIED });
        let colour = |sums: &Sums| if sums.blocks == 0 { "#fff" } else { SHADES[sums.shade()] };
        let content = html! {
            (strip("result", 34.0, results.collect()))
            @for ((track, (_, columns)), n) in self.tracks.iter().zip(0..) {
                (strip(&format!("track {track}"), top + row * f64::from(n), columns.iter().map(colour).collect()))
            }
        };
        let meanings = ["no errors", "a few wrong", "many wrong", "dropouts", "long dropouts", "not read"];
        let records = [-0.5, self.records as f64 - 0.5];
        let bottom = top + row * self.tracks.len() as f64;
        map::framed("errors by record and by track", meanings, "record", records, bottom, content)
    }

    /// Nothing, unless the tape has such tracks.
    pub(super) fn sections(&self) -> Markup {
        if self.tracks.is_empty() {
            return Markup::default();
        }
        let line = |(track, (_, columns)): (&usize, &(Sums, Vec<Sums>))| {
            let at = |column: usize| (column as f64 + 0.5) * self.records as f64 / columns.len() as f64 - 0.5;
            let points = columns
                .iter()
                .enumerate()
                .filter(|(_, sums)| sums.blocks > 0)
                .map(|(n, sums)| [at(n), sums.snr_db.get()]);
            Line::new(&format!("track {track}"), points.collect())
        };
        let snr = Plot {
            y_includes: vec![12.0],
            ..Plot::new([WIDE[0], 240.0], "record", "dB", self.tracks.iter().map(line).collect())
        };
        let figure = |mean: Mean| {
            if mean.get().is_finite() { format!("{:.1}", mean.get() + 0.0) } else { "–".into() }
        };
        let row = |(track, (all, _)): (&usize, &(Sums, _))| {
            let means = [all.level, all.snr_db, all.skew].map(figure);
            [&[track.to_string(), all.channel.to_string()][..], &means, &[all.wrong, all.unread].map(grouped)]
                .concat()
        };
        let names = [
            "track",
            "channel",
            "level, % of full scale",
            "SNR, dB",
            "skew, cells",
            "groups wrong",
            "groups not read",
        ];
        html! {
            (section("Errors", "Before correction. A row points to a head or a scratch, and a column to dirt. Tape marks are white. The strip above is red where a record stays unverified.", self.map()))
            (section("Signal over noise", "At the detector. Short blocks show a little less than long ones.", snr.markup()))
            (section("Tracks", "Numbered from the reference edge, as the standard does.", table(Some(&names), self.tracks.iter().map(row))))
        }
    }
}
