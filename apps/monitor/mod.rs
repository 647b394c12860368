//! `--monitor`: how the tape reads just now, for someone with a hand on the tracking knob or on a guide.

mod draw;
mod panel;
mod trend;

use std::time::{Duration, Instant};

use panel::Panel;
use tapeflow_flowgraphs::Running;

/// With no row read for so long, there is no lock, and a head with no track for so long has stopped reading.
const LOCK_PATIENCE: Duration = Duration::from_millis(700);

/// A source that gives nothing for so long has stopped.
const SAMPLE_PATIENCE: Duration = Duration::from_secs(1);

/// From one reading of a trend to the next.
const TREND_STEP: Duration = Duration::from_millis(250);

/// A count, and when it last rose.
#[derive(Clone, Copy, Default)]
struct Activity {
    count: u64,
    rose_at: Option<Instant>,
}

impl Activity {
    /// Takes the count now, and gives the time since it rose.
    fn idle_time(&mut self, count: u64) -> Option<Duration> {
        if count > std::mem::replace(&mut self.count, count) {
            self.rose_at = Some(Instant::now());
        }
        self.rose_at.map(|time| time.elapsed())
    }

    fn is_active(&mut self, count: u64) -> bool {
        self.idle_time(count).is_some_and(|time| time < LOCK_PATIENCE)
    }
}

/// Follows a run.
pub struct Monitor {
    panel: Panel,
    began: Instant,
    last_reading: Instant,
    samples: Activity,
    rows: Activity,
    heads: Vec<Activity>,
}

impl Monitor {
    pub fn new() -> Self {
        let began = Instant::now();
        let [samples, rows] = [Activity::default(); 2];
        Monitor { panel: Panel::default(), began, last_reading: began, samples, rows, heads: Vec::new() }
    }

    pub fn update(&mut self, running: &Running) {
        let ledger = running.ledger();
        let feed = running.feeds().first();
        let totals = ledger.totals();
        let panel = &mut self.panel;
        let lately = (totals.corrected_bytes - panel.totals.corrected_bytes)
            .checked_div(totals.tracks - panel.totals.tracks);
        panel.corrections += lately.map_or(0.0, |lately| (lately as f64 - panel.corrections) / 3.0);
        panel.has_lock = self.rows.is_active(totals.rows_read);
        panel.furthest_stage =
            running.stage_counts().pop().filter(|_| totals.tracks == 0).map(|(_, count)| count);
        panel.totals = totals;
        panel.latest = ledger.latest();
        panel.histogram = ledger.portrait().histogram;
        panel.gaps = ledger.gaps().len();
        panel.backlog = feed.map(|feed| feed.backlog());
        panel.rate = feed.and_then(|feed| feed.rate());
        // A busy graph takes no samples either, but then they wait for it.
        let idle = self.samples.idle_time(panel.latest.samples).unwrap_or(self.began.elapsed());
        let has_none_waiting = panel.backlog.is_some_and(|backlog| backlog.samples == 0);
        panel.starved_for = Some(idle).filter(|&idle| idle >= SAMPLE_PATIENCE && has_none_waiting);
        self.heads.resize(panel.latest.envelopes.len(), Activity::default());
        let heads = self.heads.iter_mut().zip(&panel.latest.envelopes);
        panel.are_reading = heads.map(|(head, envelope)| head.is_active(envelope.tracks)).collect();
        if self.last_reading.elapsed() >= TREND_STEP {
            self.last_reading = Instant::now();
            let snrs = || panel.latest.snr_db.iter().flatten().map(|&snr| f64::from(snr));
            let snr_db = (snrs().count() > 0).then(|| snrs().sum::<f64>() / snrs().count() as f64);
            panel.snr_db.push(snr_db.filter(|_| panel.has_lock));
            panel.tracking_error.push(panel.latest.tracking_error.filter(|_| panel.has_lock).map(f64::abs));
        }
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
