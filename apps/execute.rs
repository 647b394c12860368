//! Running a job with a progress bar, and telling how it went.

use std::time::{Duration, Instant};

use anyhow::Result;
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use tapeflow_blocks::output::{Basis, Ledger, Totals};
use tapeflow_flowgraphs::{Job, Outcome, Running};

use crate::monitor::Monitor;
use crate::terminal::{counted, progress_target, say};
use crate::{Status, interrupt};

/// The damaged spans that the summary shows.
const SPANS_SHOWN: usize = 5;

/// How long a run may verify nothing before its format is doubted.
const PATIENCE: Duration = Duration::from_secs(10);

/// What is shown while a graph runs.
pub struct Display {
    quiet: bool,
    monitor: Option<Monitor>,
    last_line: Instant,
    is_stopping: bool,
}

impl Display {
    pub fn new(quiet: bool, monitor: bool) -> Self {
        let monitor = monitor.then(Monitor::new);
        Display { quiet, monitor, last_line: Instant::now(), is_stopping: false }
    }

    /// The bar draws itself only on a terminal.
    fn bar(&self, total: Option<u64>) -> Result<ProgressBar> {
        let template = match total {
            _ if self.monitor.is_some() => "{msg}",
            Some(_) => "{wide_bar} {percent:>3}% {decimal_bytes_per_sec} eta {eta} {msg}",
            None => "{spinner} {elapsed_precise} {msg}",
        };
        let target = if self.quiet && self.monitor.is_none() {
            ProgressDrawTarget::hidden()
        } else {
            progress_target()
        };
        Ok(ProgressBar::with_draw_target(total, target).with_style(ProgressStyle::with_template(template)?))
    }

    fn draw(&mut self, bar: &ProgressBar, running: &Running) {
        let totals = running.ledger().totals();
        match &mut self.monitor {
            Some(monitor) => {
                monitor.update(running);
                let (rows, columns) = console::Term::stderr().size();
                bar.set_message(monitor.screen(
                    usize::from(columns).saturating_sub(1),
                    usize::from(rows).saturating_sub(1).max(1),
                ));
                if bar.is_hidden() && self.last_line.elapsed() >= Duration::from_secs(1) {
                    self.last_line = Instant::now();
                    say(monitor.line());
                }
            }
            None if totals.tracks > 0 => {
                bar.set_message(format!("{} of {} verified", totals.verified_tracks, totals.tracks))
            }
            None => {}
        }
        bar.set_position(running.inputs().iter().map(|input| input.bytes_read()).sum());
    }

    /// Shows the run until it ends or `until` holds, and stops it at Ctrl-C.
    fn watch(&mut self, running: &mut Running, until: impl Fn(&Totals) -> bool) -> Result<()> {
        let bar = self.bar(running.inputs().iter().map(|input| input.total_bytes()).sum())?;
        loop {
            if interrupt::is_asked() && interrupt::is_terminated() && running.feeds().is_empty() {
                running.fail("the run was terminated");
            } else if interrupt::is_asked() && !std::mem::replace(&mut self.is_stopping, true) {
                bar.suspend(|| say("finishing what has been read. Ctrl-C again ends at once"));
                // A live source has no other end than being stopped.
                if running.feeds().is_empty() {
                    running.ledger().cut_short("the run was interrupted before the end of its input");
                }
                running.stop();
            }
            if running.has_ended_within(Duration::from_millis(100)) || until(&running.ledger().totals()) {
                bar.finish_and_clear();
                return Ok(());
            }
            self.draw(&bar, running);
        }
    }
}

pub fn run(job: Job, quiet: bool) -> Result<Outcome> {
    finish(job.start()?, &mut Display::new(quiet, false))
}

/// Waits until the run has verified a track, or has ended or gone on for long without.
pub fn await_first_verdict(running: &mut Running, display: &mut Display) -> Result<()> {
    let began = Instant::now();
    display.watch(running, |totals| totals.verified_tracks > 0 || began.elapsed() > PATIENCE)
}

/// Shows the run until its graph has ended.
pub fn watch(running: &mut Running, display: &mut Display) -> Result<()> {
    display.watch(running, |_| false)
}

pub fn finish(mut running: Running, display: &mut Display) -> Result<Outcome> {
    watch(&mut running, display)?;
    let ledger = running.ledger().clone();
    let outcome = running.wait();
    ledger.notes().iter().for_each(|note| say(format_args!("warning: {note}")));
    if let [first, ..] = &ledger.gaps()[..] {
        let gaps = counted(ledger.gaps().len() as u64, "gap");
        say(format_args!(
            "warning: the capture has {gaps}, the first at sample {}: {}",
            first.sample, first.cause
        ));
    }
    if let (Ok(outcome), Some(_)) = (&outcome, std::env::var_os("TAPEFLOW_COSTS")) {
        show_costs(outcome);
    }
    outcome
}

fn show_costs(outcome: &Outcome) {
    say(format_args!("{:20}{:>12}{:>12}", "block", "serial ms", "parallel ms"));
    for cost in &outcome.costs {
        let [serial, parallel] = [cost.serial, cost.parallel].map(|time| 1e3 * time.as_secs_f64());
        say(format_args!("{:20}{serial:12.2}{parallel:12.2}", cost.block));
    }
}

/// The signal over the noise, and where it was measured.
pub fn snr(totals: &Totals) -> Option<String> {
    let place = if totals.unit == "field" { "of white over the noise at black" } else { "at the detector" };
    totals.snr_db.map(|snr| format!("{snr:.1} dB {place}"))
}

/// What was found, in two lines.
pub fn summary(totals: &Totals) -> String {
    let segments = match totals.segments {
        0 | 1 => String::new(),
        count => format!(" in {}", counted(count, "segment")),
    };
    let verified = if totals.verified_tracks == totals.tracks {
        "all".into()
    } else {
        totals.verified_tracks.to_string()
    };
    let mut figures = Vec::from_iter(totals.samples_per_bit.map(|count| format!("{count:.2} samples a bit")));
    figures.extend(snr(totals));
    let tracking = totals.pilot.and_then(|pilot| {
        Some((pilot.tracking_error?, if pilot.provisional { " (provisional)" } else { "" }))
    });
    figures.extend(tracking.map(|(error, caveat)| format!("{error:+.2} of a track off{caveat}")));
    figures.extend(
        (totals.unit != "field").then(|| format!("{} corrected", counted(totals.corrected_bytes, "byte"))),
    );
    format!(
        "{}{segments}, {verified} verified: {}\n{}",
        counted(totals.tracks, totals.unit),
        counted(totals.bytes, "byte"),
        figures.join(", ")
    )
}

pub fn run_and_tell(job: Job, quiet: bool) -> Result<Status> {
    tell(&run(job, quiet)?, quiet)
}

fn tell_of_segments(ledger: &Ledger, quiet: bool) -> Result<()> {
    let mut number = 0;
    ledger.read_segments(|segment| {
        number += 1;
        if !quiet && (2..=SPANS_SHOWN).contains(&number) {
            say(format_args!(
                "segment {number} starts at offset {}, sample {}",
                segment.offset, segment.sample
            ));
        }
        Ok(())
    })
}

fn tell_of_conventions(ledger: &Ledger) {
    for point in ledger.conventions() {
        match point.basis {
            Basis::Found => say(format_args!("found: {}", point.reading)),
            Basis::Guessed => say(format_args!("a guess: {}", point.reading)),
            _ => {}
        }
    }
}

fn tell_of_unread(ledger: &Ledger) {
    let unread = ledger.unread();
    for stretch in unread.iter().take(SPANS_SHOWN) {
        say(format_args!("warning: no output from {stretch}"));
    }
    if unread.len() > SPANS_SHOWN {
        say(format_args!("  and {} more, which --report lists", unread.len() - SPANS_SHOWN));
    }
}

pub fn tell(outcome: &Outcome, quiet: bool) -> Result<Status> {
    let totals = outcome.ledger.totals();
    if !quiet && totals.tracks > 0 {
        say(summary(&totals));
    }
    outcome.ledger.remarks().iter().filter(|_| !quiet).for_each(say);
    if !quiet {
        tell_of_conventions(&outcome.ledger);
    }
    tell_of_segments(&outcome.ledger, quiet)?;
    tell_of_unread(&outcome.ledger);
    if totals.damaged_spans == 0 {
        return Ok(if outcome.is_verified() { Status::Verified } else { Status::Losses });
    }
    say(format_args!(
        "warning: {} in {} cannot be trusted:",
        counted(totals.damaged_bytes, "byte"),
        counted(totals.damaged_spans, "span")
    ));
    let mut spans = 0;
    outcome.ledger.read_damage(|span| {
        spans += 1;
        if spans <= SPANS_SHOWN {
            say(format_args!(
                "  {} from offset {}: {}",
                counted(span.length, "byte"),
                span.offset,
                format!("{:?}", span.state).to_lowercase()
            ));
        }
        Ok(())
    })?;
    if spans > SPANS_SHOWN {
        say(format_args!("  and {} more, which --report lists", spans - SPANS_SHOWN));
    }
    if outcome.max_effort_may_get_more {
        say("--effort max may get more from this capture");
    }
    let mut runs = Vec::new();
    outcome.ledger.read_wanted(|run| {
        let text = if run.end - run.start == 1 {
            run.start.to_string()
        } else {
            format!("{} to {}", run.start, run.end - 1)
        };
        runs.extend(
            (runs.len() <= SPANS_SHOWN).then(|| if runs.len() < SPANS_SHOWN { text } else { "…".into() }),
        );
        Ok(())
    })?;
    if !runs.is_empty() {
        say(format_args!("addresses worth another pass: {}", runs.join(", ")));
        say("let that pass overlap verified ones on both sides, which proves that it is of the same tape");
    }
    Ok(Status::Losses)
}
