//! What the monitor shows at one moment, fitted to a terminal.

use std::time::Duration;

use tapeflow_blocks::live::Backlog;
use tapeflow_blocks::output::{Envelope, Latest, Totals};

use super::draw::{bar, chart};
use super::trend::Trend;
use crate::terminal::counted;

/// The tracking error at the ends of the needle's scale.
const NEEDLE_RANGE: f64 = 0.5;

/// The decibels that the spectrum spans, and at least the trend of the SNR.
const SPECTRUM_DB: f64 = 50.0;
const TREND_DB: f64 = 6.0;

const MOST_COLUMNS: usize = 74;
const LABEL: usize = 10;

/// The columns of a picture, the fewest that an envelope needs, and the most rows of one.
const PICTURE_COLUMNS: usize = 64;
const ENVELOPE_COLUMNS: usize = 14;
const PICTURE_ROWS: usize = 5;

/// A line and its label.
type Row = (&'static str, String);

#[derive(Default)]
pub(super) struct Panel {
    pub(super) has_lock: bool,
    /// For how long no samples have come, if that is long.
    pub(super) starved_for: Option<Duration>,
    /// What the furthest block that has given anything has given.
    pub(super) furthest_stage: Option<String>,
    pub(super) totals: Totals,
    pub(super) latest: Latest,
    /// For each head, whether it has given a track lately.
    pub(super) are_reading: Vec<bool>,
    pub(super) histogram: Vec<u32>,
    /// Corrected bytes a track, lately.
    pub(super) corrections: f64,
    pub(super) gaps: usize,
    pub(super) backlog: Option<Backlog>,
    pub(super) rate: Option<f64>,
    pub(super) snr_db: Trend,
    /// Its size, whatever its sign.
    pub(super) tracking_error: Trend,
}

/// A picture with its scale under it, which bears the label.
fn labelled(name: &'static str, picture: Vec<String>, scale: String) -> Vec<Row> {
    picture.into_iter().map(|line| ("", line)).chain([(name, scale)]).collect()
}

impl Panel {
    pub(super) fn lock(&self) -> String {
        if let Some(time) = self.starved_for {
            return format!("NO SAMPLES for {} s", time.as_secs());
        }
        let progress = match self.has_lock {
            true => self.latest.address.map(|address| format!("address {address}")),
            false => self.latest.acquisition.clone().or(self.furthest_stage.clone()),
        };
        let state = if self.has_lock { "LOCKED" } else { "NO LOCK" };
        progress.map_or(state.into(), |progress| format!("{state}, {progress}"))
    }

    pub(super) fn data(&self) -> String {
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

    fn level(&self, width: usize) -> String {
        let Some(levels) = self.latest.levels else { return "no samples yet".into() };
        let clipping = if levels.clipped > 0.0 {
            format!(", {:.1} % clipped", 100.0 * levels.clipped)
        } else {
            String::new()
        };
        format!("{} {:.0} % rms{clipping}", bar(levels.rms / 0.5, width), 100.0 * levels.rms)
    }

    fn snr_of_heads(&self) -> String {
        let is_reading = |head: usize| self.has_lock && self.are_reading.get(head) != Some(&false);
        let of_head = |(head, snr): (usize, &Option<f32>)| {
            snr.filter(|_| is_reading(head)).map_or("--".into(), |snr| format!("{snr:.1}"))
        };
        self.latest.snr_db.iter().enumerate().map(of_head).collect::<Vec<String>>().join(" ")
    }

    fn snr_trend(&self, width: usize) -> Option<Row> {
        let [least, best] = self.snr_db.extremes()?;
        Some((
            "  trend",
            format!("{} peak {best:.1}", self.snr_db.line([least.min(best - TREND_DB), best], width)),
        ))
    }

    fn tracking_trend(&self, width: usize) -> Option<Row> {
        let [best, worst] = self.tracking_error.extremes()?;
        let line = self.tracking_error.line([0.0, worst.max(NEEDLE_RANGE / 4.0)], width);
        Some(("  trend", format!("{line} peak {worst:.2}, least {best:.2}")))
    }

    fn cells(&self, columns: usize, rows: usize) -> Vec<Row> {
        let peak = self.histogram.iter().copied().max().unwrap_or(0).max(1);
        let shares: Vec<f64> =
            self.histogram.iter().map(|&count| f64::from(count) / f64::from(peak)).collect();
        let mut scale = vec![' '; columns];
        for (level, label) in [(-1.0, '−'), (0.0, '0'), (1.0, '+')] {
            scale[((level / 3.2 + 0.5) * columns as f64) as usize] = label;
        }
        labelled("cells", chart(&shares, columns, rows), scale.into_iter().collect())
    }

    fn spectrum(&self, columns: usize, rows: usize) -> Vec<Row> {
        let powers = &self.latest.spectrum;
        let peak = powers.iter().copied().fold(1.0, f32::max);
        let shares: Vec<f64> =
            powers.iter().map(|power| 1.0 + f64::from(10.0 * (power / peak).log10()) / SPECTRUM_DB).collect();
        let highest = self.rate.map_or("half the sample rate".into(), |rate| format!("{} MHz", rate / 2e6));
        labelled(
            "spectrum",
            chart(&shares, columns, rows),
            format!("0{highest:>width$}", width = columns - 1),
        )
    }

    /// The heads side by side, on one scale. One that has stopped reading is blank.
    fn envelopes(&self, columns: usize, rows: usize) -> Vec<Row> {
        let heads = &self.latest.envelopes;
        let width = ((columns + 1) / heads.len()).saturating_sub(1).max(1);
        let best = heads
            .iter()
            .flat_map(|head| head.mean.iter().chain(&head.latest))
            .copied()
            .fold(f32::MIN_POSITIVE, f32::max);
        let of_head = |(head, envelope): (usize, &Envelope)| {
            let levels = envelope.latest.iter().filter(|_| self.are_reading.get(head) != Some(&false));
            chart(&levels.map(|level| f64::from(level / best)).collect::<Vec<_>>(), width, rows)
        };
        let charts: Vec<Vec<String>> = heads.iter().enumerate().map(of_head).collect();
        let line = |row: usize| charts.iter().map(|chart| chart[row].as_str()).collect::<Vec<_>>().join(" ");
        let name = |head: usize| {
            format!(
                "{:─^width$}",
                if width < ENVELOPE_COLUMNS / 2 + 2 { head.to_string() } else { format!(" head {head} ") }
            )
        };
        labelled(
            "envelope",
            (0..rows).map(line).collect(),
            (0..heads.len()).map(name).collect::<Vec<_>>().join(" "),
        )
    }

    fn pictures(&self, columns: usize, rows: usize) -> Vec<Row> {
        let height = |rows: usize| rows.saturating_sub(1).min(PICTURE_ROWS);
        if height(rows) == 0 || columns <= 8 {
            return Vec::new();
        }
        if !self.has_lock && !self.latest.spectrum.is_empty() {
            return self.spectrum(columns, height(rows));
        }
        let mut lines =
            if self.latest.envelopes.is_empty() { Vec::new() } else { self.envelopes(columns, height(rows)) };
        if let left @ 1.. = height(rows - lines.len()) {
            lines.extend(self.cells(columns, left));
        }
        lines
    }

    /// Lines that fit a terminal of this size. What matters least goes first.
    pub(super) fn lines(&self, columns: usize, rows: usize) -> Vec<String> {
        let columns = columns.min(MOST_COLUMNS);
        let label = if columns >= 40 { LABEL } else { 0 };
        let width = (columns - label).saturating_sub(if label > 0 { 27 } else { 12 }).clamp(3, 31);
        let corrected =
            format!("{:.0} bytes each lately, {} in all", self.corrections, self.totals.corrected_bytes);
        let facts = [
            Some(("signal", self.lock())),
            Some(("tracking", self.needle(width))),
            self.tracking_trend(width),
            Some(("SNR, dB", self.snr_of_heads())),
            self.snr_trend(width),
            Some(("level", self.level(width))),
            Some(("data", self.data())),
            Some(("buffer", self.buffer(width))),
            Some(("corrected", corrected)),
        ];
        let mut all: Vec<Row> = facts.into_iter().flatten().collect();
        all.extend(self.pictures((columns - label).min(PICTURE_COLUMNS), rows.saturating_sub(all.len())));
        let line = |(name, text): Row| format!("{name:label$.label$}{text}").chars().take(columns).collect();
        all.into_iter().take(rows).map(line).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn locked() -> Panel {
        let mut panel = Panel {
            has_lock: true,
            histogram: (0..64).collect(),
            are_reading: vec![true, false],
            ..Panel::default()
        };
        panel.latest.tracking_error = Some(0.25);
        panel.latest.snr_db = vec![Some(17.25), Some(9.0)];
        panel.latest.spectrum = (0..1025).map(|bin| 1e9 / (1 + bin) as f32).collect();
        panel.latest.envelopes = vec![Envelope::default(); 2];
        panel.latest.envelopes.iter_mut().for_each(|head| head.latest = vec![0.2, 0.1]);
        [12.0, 18.0, 15.0].into_iter().for_each(|snr| panel.snr_db.push(Some(snr)));
        panel
    }

    #[test]
    fn it_fits_any_terminal_and_the_needle_points_the_right_way() {
        for (columns, rows) in (0..100).flat_map(|columns| (0..26).map(move |rows| (columns, rows))) {
            for panel in [locked(), Panel { has_lock: false, ..locked() }] {
                let lines = panel.lines(columns, rows);
                assert!(lines.len() <= rows && lines.iter().all(|line| line.chars().count() <= columns));
            }
        }
        assert_eq!(
            locked().lines(80, 24)[1..3],
            ["tracking  ───────────────┼───────█─────── +0.25", "SNR, dB   17.2 --"]
        );
    }

    #[test]
    fn it_holds_the_peak_and_draws_each_head_that_reads() {
        let lines = locked().lines(80, 24);
        assert!(lines[3].ends_with(" ▁█▄ peak 18.0"), "{}", lines[3]);
        assert_eq!(lines[8].trim(), "█".repeat(16));
        assert_eq!(lines[12].trim(), "█".repeat(31));
        assert!(lines[13].starts_with("envelope") && lines[13].contains(" head 1 "));
    }

    #[test]
    fn without_lock_it_shows_the_spectrum_and_how_far_the_receiver_has_come() {
        let mut panel = Panel { has_lock: false, ..locked() };
        panel.latest.acquisition = Some("only noise".into());
        let lines = panel.lines(80, 24);
        assert!(lines[0].ends_with("NO LOCK, only noise") && lines[13].starts_with("spectrum"));
        panel.starved_for = Some(Duration::from_secs(3));
        assert_eq!(panel.lock(), "NO SAMPLES for 3 s");
    }
}
