//! The tracks of a tape of any length, summed into the few hundred columns that a page has room for.

use std::ops::Range;

use maud::{Markup, html};
use serde::Deserialize;
use tapeflow_blocks::output::MOST_HEADS;

use super::Mean;
use super::map::{self, DAMAGED, LEFT, SHADES, VERIFIED, WIDTH};
use crate::report::plot::{Line, label};

const MOST_COLUMNS: u64 = 400;

/// What the page uses of a track in the report.
#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub(super) struct TrackEntry {
    pub(super) offset: u64,
    pub(super) length: u64,
    pub(super) verified: bool,
    pub(super) head: usize,
    pub(super) snr_db: Option<f64>,
    pub(super) inner_corrected: u32,
    pub(super) outer_corrected: u32,
    pub(super) rows_lost: u32,
    pub(super) attempts: u32,
    pub(super) profile: String,
    pub(super) auxiliary_text: Option<String>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Sums {
    pub(super) tracks: u64,
    pub(super) failed: u64,
    pub(super) retried: u64,
    pub(super) rows_lost: u64,
    corrected: f64,
    snr_db: Mean,
}

impl Sums {
    fn add(&mut self, track: &TrackEntry) {
        self.tracks += 1;
        self.failed += u64::from(!track.verified);
        self.retried += u64::from(track.verified && track.attempts > 0);
        self.rows_lost += u64::from(track.rows_lost);
        self.corrected += f64::from(track.inner_corrected) + f64::from(track.outer_corrected);
        self.snr_db.add(track.snr_db);
    }

    /// The means are not a number if there was no track.
    pub(super) fn snr_db(&self) -> f64 {
        self.snr_db.get()
    }

    pub(super) fn corrected(&self) -> f64 {
        self.corrected / self.tracks as f64
    }
}

#[derive(Clone, Default)]
struct Column {
    heads: Vec<Sums>,
    parts: Vec<Part>,
    is_damaged: bool,
}

/// One place within the tracks of a column.
#[derive(Clone, Copy, Default)]
struct Part {
    /// The tracks that lost a row there.
    lost: u64,
    /// The most bytes corrected in a row, summed over the other tracks.
    corrected: u64,
}

impl Column {
    /// An index of `SHADES`.
    fn shade(&self, part: usize) -> usize {
        let tracks: u64 = self.heads.iter().map(|sums| sums.tracks).sum();
        match self.parts.get(part) {
            None => 5,
            Some(part) if 2 * part.lost >= tracks => 4,
            Some(part) if 50 * part.lost >= tracks => 3,
            Some(part) => {
                usize::from(4 * part.corrected >= tracks) + usize::from(part.corrected >= 3 * tracks)
            }
        }
    }
}

/// What each of the map's shades means.
const MEANINGS: [&str; 6] =
    ["no errors", "a few corrected", "many corrected", "rows lost at times", "rows lost", "not found"];

pub(super) struct Survey {
    bytes: u64,
    /// The bytes in a track.
    unit: u64,
    columns: Vec<Column>,
    pub(super) heads: Vec<Sums>,
    pub(super) first_text: Option<String>,
}

fn entry<T: Default + Clone>(list: &mut Vec<T>, index: usize) -> &mut T {
    list.resize(list.len().max(index + 1), T::default());
    &mut list[index]
}

impl Survey {
    /// For an output of so many bytes.
    pub(super) fn new(bytes: u64) -> Self {
        Survey { bytes, unit: 1, columns: Vec::new(), heads: Vec::new(), first_text: None }
    }

    fn column_of(&self, offset: u64) -> usize {
        (u128::from(offset.min(self.bytes - 1)) * self.columns.len() as u128 / u128::from(self.bytes))
            as usize
    }

    pub(super) fn add(&mut self, track: TrackEntry) {
        let head = track.head % MOST_HEADS;
        entry(&mut self.heads, head).add(&track);
        if track.profile.is_empty() || track.length == 0 || self.bytes == 0 {
            return;
        }
        if self.columns.is_empty() {
            self.unit = track.length;
            self.columns.resize((self.bytes / self.unit).clamp(1, MOST_COLUMNS) as usize, Column::default());
        }
        let index = self.column_of(track.offset);
        let column = &mut self.columns[index];
        entry(&mut column.heads, head).add(&track);
        for (index, mark) in track.profile.chars().enumerate() {
            let part = entry(&mut column.parts, index);
            match mark.to_digit(10) {
                Some(corrected) => part.corrected += u64::from(corrected),
                None => part.lost += 1,
            }
        }
        self.first_text = self.first_text.take().or(track.auxiliary_text);
    }

    pub(super) fn add_damage(&mut self, span: Range<u64>) {
        if self.has_map() && !span.is_empty() {
            let columns = self.column_of(span.start)..=self.column_of(span.end - 1);
            self.columns[columns].iter_mut().for_each(|column| column.is_damaged = true);
        }
    }

    pub(super) fn has_map(&self) -> bool {
        !self.columns.is_empty()
    }

    fn tracks(&self) -> f64 {
        (self.bytes / self.unit) as f64
    }

    /// A line for each head, along the tape.
    pub(super) fn lines(&self, value: impl Fn(&Sums) -> f64) -> Vec<Line> {
        let line = |head: usize| {
            let point = |(index, column): (usize, &Column)| {
                let sums = column.heads.get(head).filter(|sums| sums.tracks > 0)?;
                Some([(index as f64 + 0.5) * self.tracks() / self.columns.len() as f64, value(sums)])
            };
            let name = if self.heads.len() > 1 { format!("head {head}") } else { String::new() };
            Line::new(&name, self.columns.iter().enumerate().filter_map(point).collect())
        };
        (0..self.heads.len()).map(line).collect()
    }

    /// The errors by track and by place within the track, under a strip that shows what came of them.
    pub(super) fn map(&self, unit: &str) -> Markup {
        let top = 62.0;
        let height = 160.0;
        let parts = self.columns.iter().map(|column| column.parts.len()).max().unwrap_or(0);
        let shade = |column: usize, part: usize| self.columns[column].shade(part);
        let across = WIDTH / self.columns.len() as f64;
        let damaged = self.columns.iter().enumerate().filter(|(_, column)| column.is_damaged);
        let content = html! {
            g shape-rendering="crispEdges" {
                g transform=(format!("translate({LEFT} 43)scale({across} 18)")) {
                    path d={ "M0 0h" (self.columns.len()) } stroke=(VERIFIED) {}
                    path d={ @for (at, _) in damaged { "M" (at) " 0h1" } } stroke=(DAMAGED) {}
                }
            }
            g transform=(format!("translate(0 {top})")) { (map::squares([self.columns.len(), parts], height, &SHADES, shade)) }
            @for (name, y) in [("result", 47.0), ("start", top + 10.0), ("end", top + height - 2.0)] {
                (label([LEFT - 6.0, y], "end", name))
            }
        };
        let description = format!("errors by {unit} and by place within it");
        let axis = format!("{unit} of the output");
        map::framed(&description, MEANINGS, &axis, [0.0, self.tracks()], top + height, content)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::plot::Plot;

    #[test]
    fn a_million_tracks_make_a_small_picture_in_which_one_bad_track_shows() {
        let mut survey = Survey::new(1_000_000 * 36_108);
        for n in 0..1_000_000u64 {
            let random = (n / 2500).wrapping_mul(0x9E37_79B9_7F4A_7C15);
            let profile =
                (0..32).map(|part| ['0', '1', '4', 'x'][(random >> (2 * part) & 3) as usize]).collect();
            let snr_db = Some((random >> 60) as f64);
            survey.add(TrackEntry {
                offset: n * 36_108,
                length: 36_108,
                head: n as usize % 4,
                profile,
                snr_db,
                ..TrackEntry::default()
            });
        }
        survey.add_damage(500_000 * 36_108..500_001 * 36_108);
        let map = survey.map("track").into_string();
        let plot = Plot::new([940.0, 200.0], "", "", survey.lines(Sums::snr_db)).markup().into_string();
        assert!(
            map.contains(r#"d="M200 0h1""#) && map.len() + 2 * plot.len() < 200_000,
            "{} {}",
            map.len(),
            plot.len()
        );
    }
}
