//! The tracks of a tape of any length, summed into the few hundred columns that a page has room for.

use std::fmt::Write;
use std::ops::Range;

use serde::Deserialize;

use crate::report::plot::{Axis, Line, open_svg};

const MOST_COLUMNS: u64 = 400;
const MOST_HEADS: usize = 16;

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
    /// And the tracks that had one.
    snr_db: (f64, f64),
}

impl Sums {
    fn add(&mut self, track: &TrackEntry) {
        self.tracks += 1;
        self.failed += u64::from(!track.verified);
        self.retried += u64::from(track.verified && track.attempts > 0);
        self.rows_lost += u64::from(track.rows_lost);
        self.corrected += f64::from(track.inner_corrected) + f64::from(track.outer_corrected);
        self.snr_db = track.snr_db.map_or(self.snr_db, |snr| (self.snr_db.0 + snr, self.snr_db.1 + 1.0));
    }

    /// The means are not a number if there was no track.
    pub(super) fn snr_db(&self) -> f64 {
        self.snr_db.0 / self.snr_db.1
    }

    pub(super) fn corrected(&self) -> f64 {
        self.corrected / self.tracks as f64
    }
}

#[derive(Clone, Default)]
struct Column {
    heads: Vec<Sums>,
    /// For each part of a track: the tracks that lost a row there, and the most bytes mended in a row, summed.
    parts: Vec<[u64; 2]>,
    is_damaged: bool,
}

/// What a place on the map can show, and in which colour.
pub(super) const SHADES: [(&str, &str); 6] = [
    ("no errors", "#e8f1f8"),
    ("a few mended", "#a9cde6"),
    ("many mended", "#3f8fc5"),
    ("rows lost at times", "#f2b661"),
    ("rows lost", "#b5400a"),
    ("not found", "#444"),
];

/// The colours of a map, each with its meaning.
pub(super) fn legend(names: [&str; 6]) -> String {
    let entry = |(n, (name, (_, colour))): (usize, (&str, (&str, &str)))| {
        let at = 64 + 143 * n;
        format!(
            r#"<rect x="{at}" y="6" width="12" height="12" fill="{colour}"/><text x="{}" y="16">{name}</text>"#,
            at + 16
        )
    };
    names.into_iter().zip(SHADES).enumerate().map(entry).collect()
}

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
            *part = mark
                .to_digit(10)
                .map_or([part[0] + 1, part[1]], |mended| [part[0], part[1] + u64::from(mended)]);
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
    pub(super) fn map(&self, unit: &str) -> String {
        let left = 64.0;
        let width = 860.0;
        let top = 62.0;
        let height = 160.0;
        let parts = self.columns.iter().map(|column| column.parts.len()).max().unwrap_or(0);
        let shade = |column: &Column, part: usize| {
            let tracks: u64 = column.heads.iter().map(|sums| sums.tracks).sum();
            match column.parts.get(part).copied() {
                None => 5,
                Some([lost, _]) if 2 * lost >= tracks => 4,
                Some([lost, _]) if 50 * lost >= tracks => 3,
                Some([_, mended]) => usize::from(4 * mended >= tracks) + usize::from(mended >= 3 * tracks),
            }
        };
        let mut paths = SHADES.map(|_| String::new());
        for part in 0..parts {
            let (shades, mut at): (Vec<usize>, _) =
                (self.columns.iter().map(|column| shade(column, part)).collect(), 0);
            for run in shades.chunk_by(|a, b| a == b) {
                let _ = write!(paths[run[0]], "M{at} {part}.5h{}", run.len());
                at += run.len();
            }
        }
        let mut svg = open_svg([940.0, 266.0], &format!("errors by {unit} and by place within it"));
        let across = width / self.columns.len() as f64;
        let mut cells = String::new();
        svg += &legend(SHADES.map(|(name, _)| name));
        for ((_, colour), path) in SHADES.iter().zip(paths) {
            let _ = write!(cells, r#"<path d="{path}" stroke="{colour}"/>"#);
        }
        let damaged = self.columns.iter().enumerate().filter(|(_, column)| column.is_damaged);
        let damaged: String = damaged.map(|(at, _)| format!("M{at} 0h1")).collect();
        let _ = write!(
            svg,
            r##"<g shape-rendering="crispEdges"><g transform="translate({left} 43)scale({across} 18)"><path d="M0 0h{}" stroke="#9fd5b7"/><path d="{damaged}" stroke="#b3121d"/></g><g transform="translate({left} {top})scale({across} {})">{cells}</g></g><g text-anchor="end"><text x="58" y="47">result</text><text x="58" y="72">start</text><text x="58" y="220">end</text></g><g text-anchor="middle"><text x="494" y="258">{unit} of the output</text>"##,
            self.columns.len(),
            height / parts as f64,
        );
        let axis = Axis::around([0.0, self.tracks()].into_iter(), [left, left + width]);
        for (value, label) in axis.ticks(70.0, 1.0) {
            let _ = write!(svg, r#"<text x="{:.1}" y="238">{label}</text>"#, axis.pixel(value));
        }
        svg + "</g></svg>"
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
        let map = survey.map("track");
        let plot = Plot::new([940.0, 200.0], "", "", survey.lines(Sums::snr_db)).to_svg();
        assert!(
            map.contains(r#"d="M200 0h1""#) && map.len() + 2 * plot.len() < 200_000,
            "{} {}",
            map.len(),
            plot.len()
        );
    }
}
