//! `--monitor`: how the tape reads just now, for someone with a hand on the tracking knob.

use std::time::{Duration, Instant};

use tapeflow_blocks::live::Backlog;
use tapeflow_blocks::output::{Latest, Totals};
use tapeflow_flowgraphs::Running;

use crate::terminal::counted;

/// With no row read for so long, there is no lock.
const LOCK_PATIENCE: Duration = Duration::from_millis(700);

/// The tracking error at the ends of the needle's scale.
const NEEDLE_RANGE: f64 = 0.5;

const MOST_COLUMNS: usize = 74;
const LABEL: usize = 10;

/// All that is shown at one moment.
#[derive(Default)]
struct Panel {
    has_lock: bool,
    totals: Totals,
    latest: Latest,
    histogram: Vec<u32>,
    /// Corrected bytes a track, lately.
    corrections: f64,
    gaps: usize,
    backlog: Option<Backlog>,
    rate: Option<f64>,
}

fn bar(share: f64, width: usize) -> String {
    let filled = (share.clamp(0.0, 1.0) * width as f64).round() as usize;
    format!("{}{}", "█".repeat(filled), "░".repeat(width - filled))
}

impl Panel {
    fn lock(&self) -> String {
        let address = self.latest.address.map_or(String::new(), |address| format!(", address {address}"));
        format!("{}{address}", if self.has_lock { "LOCKED" } else { "NO LOCK" })
    }

    fn data(&self) -> String {
        let lost = match self.totals.damaged_bytes {
            0 => String::new(),
            bytes => format!(", {} LOST", counted(bytes, "byte")),
        };
        format!("{} of {} verified{lost}", self.totals.verified_tracks, self.totals.tracks)
    }

    fn needle(&self, width: usize) -> String {
        let Some(error) = self.latest.tracking_error else { return "no pilot".into() };
        let place = ((error / NEEDLE_RANGE).clamp(-1.0, 1.0) * (width / 2) as f64).round() as isize;
        let mark = |at: isize| match at {
            _ if at == place => '█',
            0 => '┼',
            _ => '─',
        };
        format!("{} {error:+.2}", (-(width as isize / 2)..=width as isize / 2).map(mark).collect::<String>())
    }

    fn buffer(&self, width: usize) -> String {
        let Some(backlog) = self.backlog else { return "reading a file".into() };
        let waiting = self.rate.map_or(format!("{} samples", backlog.samples), |rate| {
            format!("{:.2} s", backlog.samples as f64 / rate)
        });
        let gaps = match self.gaps {
            0 => String::new(),
            gaps => format!(", {}", counted(gaps as u64, "GAP").replace("Ps", "PS")),
        };
        match backlog.room {
            Some(room) => format!("{} {waiting}{gaps}", bar(backlog.samples as f64 / room as f64, width)),
            None => format!("{waiting} behind the saved capture{gaps}"),
        }
    }

    /// The histogram of the cells in so many rows, over a scale.
    fn picture(&self, columns: usize, rows: usize) -> Vec<String> {
        let bins = self.histogram.len();
        let count = |column: usize| {
            let first = column * bins / columns;
            let end = ((column + 1) * bins).div_ceil(columns);
            self.histogram.iter().take(end).skip(first).max().copied().unwrap_or(0) as usize
        };
        let peak = (0..columns).map(count).max().unwrap_or(0).max(1);
        let row = |row: usize| {
            let eighths = |column| (count(column) * 8 * rows).div_ceil(peak).saturating_sub(8 * row).min(8);
            (0..columns)
                .map(|column| [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'][eighths(column)])
                .collect()
        };
        let mut scale = vec![' '; columns];
        for (level, label) in [(-1.0, '−'), (0.0, '0'), (1.0, '+')] {
            scale[((level / 3.2 + 0.5) * columns as f64) as usize] = label;
        }
        (0..rows).rev().map(row).chain([scale.into_iter().collect()]).collect()
    }

    /// Lines that fit a terminal of this size. What matters least goes first.
    fn lines(&self, columns: usize, rows: usize) -> Vec<String> {
        let columns = columns.min(MOST_COLUMNS);
        let label = if columns >= 40 { LABEL } else { 0 };
        let width = (columns - label).saturating_sub(if label > 0 { 27 } else { 12 }).clamp(3, 31);
        let level = self.latest.levels.map_or("no samples yet".into(), |levels| {
            let clipping = if levels.clipped > 0.0 {
                format!(", {:.1} % clipped", 100.0 * levels.clipped)
            } else {
                String::new()
            };
            format!("{} {:.0} % rms{clipping}", bar(levels.rms / 0.5, width), 100.0 * levels.rms)
        });
        let snr =
            |snr: Option<f32>| snr.filter(|_| self.has_lock).map_or("--".into(), |snr| format!("{snr:.1}"));
        let heads: Vec<String> = self.latest.snr_db.iter().copied().map(snr).collect();
        let facts = [
            ("signal", self.lock()),
            ("tracking", self.needle(width)),
            ("SNR, dB", heads.join(" ")),
            ("level", level),
            ("data", self.data()),
            ("buffer", self.buffer(width)),
            (
                "corrected",
                format!("{:.0} bytes each lately, {} in all", self.corrections, self.totals.corrected_bytes),
            ),
        ];
        let picture_rows = rows.saturating_sub(facts.len() + 1).min(5);
        let picture = if picture_rows > 0 && columns > 8 {
            self.picture((columns - label).min(64), picture_rows)
        } else {
            Vec::new()
        };
        let picture = picture
            .into_iter()
            .enumerate()
            .map(|(row, line)| (if row == picture_rows { "cells" } else { "" }, line));
        let line = |(name, text): (&str, String)| {
            format!("{name:label$.label$}{text}").chars().take(columns).collect()
        };
        facts.into_iter().chain(picture).take(rows).map(line).collect()
    }
}

/// Follows a run.
#[derive(Default)]
pub struct Monitor {
    panel: Panel,
    last_row: Option<Instant>,
}

impl Monitor {
    pub fn update(&mut self, running: &Running) {
        let ledger = running.ledger();
        let feed = running.feeds().first();
        let before = &self.panel;
        let totals = ledger.totals();
        if totals.rows_read > before.totals.rows_read {
            self.last_row = Some(Instant::now());
        }
        let lately = (totals.corrected_bytes - before.totals.corrected_bytes)
            .checked_div(totals.tracks - before.totals.tracks);
        self.panel = Panel {
            has_lock: self.last_row.is_some_and(|time| time.elapsed() < LOCK_PATIENCE),
            corrections: lately.map_or(before.corrections, |lately| {
                before.corrections + (lately as f64 - before.corrections) / 3.0
            }),
            totals,
            latest: ledger.latest(),
            histogram: ledger.portrait().histogram,
            gaps: ledger.gaps().len(),
            backlog: feed.map(|feed| feed.backlog()),
            rate: feed.and_then(|feed| feed.rate()),
        };
    }

    pub fn screen(&self, columns: usize, rows: usize) -> String {
        self.panel.lines(columns, rows).join("\n")
    }

    /// For a log, where nothing can be drawn over.
    pub fn line(&self) -> String {
        let snr = self.panel.totals.snr_db.map_or(String::new(), |snr| format!(", {snr:.1} dB"));
        format!("{}{snr}, {}", self.panel.lock(), self.panel.data())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_fits_any_terminal_and_the_needle_points_the_right_way() {
        let mut panel = Panel { has_lock: true, histogram: (0..64).collect(), ..Panel::default() };
        panel.latest.tracking_error = Some(0.25);
        panel.latest.snr_db = vec![Some(17.25), None];
        for (columns, rows) in (0..100).flat_map(|columns| (0..20).map(move |rows| (columns, rows))) {
            let lines = panel.lines(columns, rows);
            assert!(lines.len() <= rows && lines.iter().all(|line| line.chars().count() <= columns));
        }
        assert_eq!(
            panel.lines(80, 24)[1..3],
            ["tracking  ───────────────┼───────█─────── +0.25", "SNR, dB   17.2 --"]
        );
    }
}
