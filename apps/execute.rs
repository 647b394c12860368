//! Running a job with a progress bar, and telling how it went.

use std::time::{Duration, Instant};

use anyhow::Result;
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use tapeflow_blocks::output::Totals;
use tapeflow_flowgraphs::{Job, Outcome, Running};

use crate::Status;
use crate::terminal::{counted, say};

/// The damaged spans that the summary shows.
const SPANS_SHOWN: usize = 5;

/// How long a run may verify nothing before its format is doubted.
const PATIENCE: Duration = Duration::from_secs(10);

/// The bar draws itself only on a terminal.
fn show_progress(running: &mut Running, quiet: bool, until: impl Fn(&Totals) -> bool) -> Result<()> {
    let total: Option<u64> = running.inputs().iter().map(|input| input.total_bytes()).sum();
    let bar = match total {
        Some(total) => ProgressBar::new(total).with_style(ProgressStyle::with_template(
            "{wide_bar} {percent:>3}% {decimal_bytes_per_sec} eta {eta} {msg}",
        )?),
        None => ProgressBar::no_length().with_style(ProgressStyle::with_template(
            "{spinner} {decimal_bytes} {decimal_bytes_per_sec} {msg}",
        )?),
    };
    if quiet {
        bar.set_draw_target(ProgressDrawTarget::hidden());
    }
    while !running.has_ended_within(Duration::from_millis(100)) && !until(&running.ledger().totals()) {
        let totals = running.ledger().totals();
        if totals.tracks > 0 {
            bar.set_message(format!("{} of {} verified", totals.verified_tracks, totals.tracks));
        }
        bar.set_position(running.inputs().iter().map(|input| input.bytes_read()).sum());
    }
    bar.finish_and_clear();
    Ok(())
}

pub fn run(job: Job, quiet: bool) -> Result<Outcome> {
    finish(job.start()?, quiet)
}

/// Waits until the run has verified a track, or has ended or gone on for long without. Tells which.
pub fn verifies_something(running: &mut Running, quiet: bool) -> Result<bool> {
    let began = Instant::now();
    show_progress(running, quiet, |totals| totals.verified_tracks > 0 || began.elapsed() > PATIENCE)?;
    Ok(running.ledger().totals().verified_tracks > 0)
}

pub fn finish(mut running: Running, quiet: bool) -> Result<Outcome> {
    show_progress(&mut running, quiet, |_| false)?;
    let ledger = running.ledger().clone();
    let outcome = running.wait();
    ledger.notes().iter().for_each(|note| say(format_args!("warning: {note}")));
    outcome
}

/// What was found, in two lines.
pub fn summary(totals: &Totals) -> String {
    let segments = if totals.segments > 1 {
        format!(" in {}", counted(totals.segments, "segment"))
    } else {
        String::new()
    };
    let verified = if totals.verified_tracks == totals.tracks {
        "all".into()
    } else {
        totals.verified_tracks.to_string()
    };
    let mut figures = Vec::from_iter(totals.samples_per_bit.map(|count| format!("{count:.2} samples a bit")));
    figures.extend(totals.snr_db.map(|snr| format!("{snr:.1} dB at the detector")));
    let tracking = totals.pilot.and_then(|pilot| {
        Some((pilot.tracking_error?, if pilot.provisional { " (provisional)" } else { "" }))
    });
    figures.extend(tracking.map(|(error, doubt)| format!("{error:+.2} of a track off{doubt}")));
    figures.push(format!("{} corrected", counted(totals.corrected_bytes, "byte")));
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

pub fn tell(outcome: &Outcome, quiet: bool) -> Result<Status> {
    let totals = outcome.ledger.totals();
    if !quiet && totals.tracks > 0 {
        say(summary(&totals));
    }
    if outcome.is_verified() {
        return Ok(Status::Verified);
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
    }
    Ok(Status::Losses)
}
