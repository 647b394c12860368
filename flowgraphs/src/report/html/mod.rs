//! The report as one page, for someone who must decide whether to run the tape again.

mod conformance;
pub(super) mod diagnosis;
mod heads;
mod map;
mod parallel;
mod survey;

use anyhow::Result;
use maud::{DOCTYPE, Markup, PreEscaped, html};
use parallel::Across;
use survey::{Sums, Survey};
use tapeflow_blocks::channel::Portrait;
use tapeflow_blocks::output::{DamageState, Ledger, Totals};

use crate::report::Provenance;
use crate::report::plot::{Line, Plot, Stroke};

/// Only the page of a finished run has this row.
pub(super) const DIGEST_OF_OUTPUT: &str = "SHA-256 of the output";

/// The entries of a list that are shown.
const SHOWN: usize = 24;

const WIDE: [f64; 2] = [940.0, 190.0];
const HALF: [f64; 2] = [460.0, 250.0];

#[derive(Clone, Copy, Default)]
struct Mean {
    sum: f64,
    count: f64,
}

impl Mean {
    fn add(&mut self, value: Option<f64>) {
        if let Some(value) = value {
            self.sum += value;
            self.count += 1.0;
        }
    }

    /// Not a number if there was none.
    fn get(self) -> f64 {
        self.sum / self.count
    }
}

fn grouped(number: u64) -> String {
    let digits = number.to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}

/// Rows of text. With a `heading`, it is the first row; without, the first column is.
fn table(heading: Option<&[&str]>, rows: impl IntoIterator<Item = Vec<String>>) -> Markup {
    html! {
        table {
            @if let Some(names) = heading { tr { @for name in names { th { (name) } } } }
            @for row in rows {
                tr {
                    @for (n, text) in row.iter().enumerate() {
                        @if n == 0 && heading.is_none() { th { (text) } } @else { td { (text) } }
                    }
                }
            }
        }
    }
}

fn section(title: &str, hint: &str, body: Markup) -> Markup {
    html! { section { h2 { (title) } p.hint { (hint) } (body) } "\n" }
}

/// What can be done about losses, with the blocks that the graph has.
fn advice(provenance: &Provenance) -> Markup {
    html! {
        @if provenance.can_try_harder { "Try " code { "--effort max" } " first. " }
        @if provenance.takes_passes {
            "Give a new capture to " code { "play" } " together with this one."
        } @else {
            "Clean the heads and check the tracking before a new capture."
        }
    }
}

fn verdict(
    totals: &Totals,
    survey: &Survey,
    provenance: &Provenance,
    ledger: &Ledger,
    remarks: &[String],
) -> Result<Markup> {
    let unit = totals.unit;
    let retried = survey.heads.iter().map(|sums| sums.retried).sum::<u64>();
    let mut wanted = Vec::new();
    let mut runs = 0;
    let mut only_ends = true;
    ledger.read_wanted(|run| {
        runs += 1;
        let text = if run.end - run.start == 1 {
            run.start.to_string()
        } else {
            format!("{}–{}", run.start, run.end - 1)
        };
        wanted.extend((runs <= SHOWN).then_some(text));
        Ok(())
    })?;
    ledger.read_damage(|span| {
        only_ends &= span.state == DamageState::Partial;
        Ok(())
    })?;
    let share = 100.0 * totals.damaged_bytes as f64 / totals.bytes.max(1) as f64;
    let lost = format!(
        "{} of {} bytes ({share:.2} %) cannot be trusted.",
        grouped(totals.damaged_bytes),
        grouped(totals.bytes)
    );
    let all = format!("All {} bytes that were found are verified.", grouped(totals.bytes));
    let (class, title, text) = match (totals.damaged_spans, retried) {
        _ if totals.has_unread_signal => {
            let found = if totals.damaged_spans == 0 { all } else { lost };
            ("losses", "Some of the capture was not read", html! { (found) })
        }
        _ if totals.has_further_losses => {
            let first = if totals.damaged_spans == 0 { all } else { lost };
            ("losses", "A further output has losses", html! { "In the first output: " (first) })
        }
        (0, 0) => ("", "No need to run the tape again", html! { (all) }),
        (0, _) => (
            "marginal",
            "No need to run the tape again, but it is marginal",
            html! { (all) " " (grouped(retried)) " of its " (unit) "s needed further attempts." },
        ),
        _ if only_ends => (
            "marginal",
            "Only the capture’s ends are cut short",
            html! { (lost) " Run the tape again only if the recording goes on past them." },
        ),
        _ => ("losses", "Another pass is worth trying", html! { (lost) " " (advice(provenance)) }),
    };
    Ok(html! {
        header class=(class) {
            h1 { (title) }
            p { (text) }
            @for remark in remarks { p { (remark) } }
            @for unread in ledger.unread().iter().take(SHOWN) {
                p { "No output from " (unread) "." }
            }
            @if runs > 0 {
                p {
                    "Addresses worth another pass: " (wanted.join(", "))
                    @if runs > SHOWN { ", and " (grouped((runs - SHOWN) as u64)) " more runs" }
                    "."
                }
            }
        }
    })
}

fn along_the_tape(survey: &Survey, unit: &str) -> Markup {
    let along = |label: &str, includes: f64, value: fn(&Sums) -> f64| {
        Plot {
            y_includes: vec![includes, includes + 1.0],
            ..Plot::new(WIDE, &format!("{unit} of the output"), label, survey.lines(value))
        }
        .markup()
    };
    let figure = |value: f64| if value.is_finite() { format!("{value:.1}") } else { "–".into() };
    let head = |(head, sums): (usize, &Sums)| {
        vec![
            head.to_string(),
            grouped(sums.tracks),
            grouped(sums.failed),
            figure(sums.snr_db()),
            figure(sums.corrected()),
            grouped(sums.rows_lost),
        ]
    };
    let heads = survey.heads.iter().enumerate().map(head);
    let names = [
        "head",
        &format!("{unit}s"),
        "not verified",
        "SNR, dB",
        &format!("corrected bytes a {unit}"),
        "rows lost",
    ];
    html! {
        (section("Errors", "As first read. A band across the map points to a scratch or to tracking, and single columns to dirt. The strip above is red where bytes stay unverified.", survey.map(unit)))
        (section("Signal over noise", "At the detector. Plain decoding gives out near 12 dB.", along("dB", 12.0, Sums::snr_db)))
        (section("Corrections", "", along(&format!("bytes a {unit}"), 0.0, Sums::corrected)))
        (section("Heads", "Numbered by their turn in the output, which need not be the deck’s numbering.", table(Some(&names), heads)))
    }
}

/// What samples are divided by on an axis of time, and its name.
fn time_axis(rate: Option<f64>) -> (f64, &'static str) {
    rate.map_or((1e6, "millions of samples"), |rate| (rate, "seconds into the capture"))
}

fn eye(portrait: &Portrait) -> Markup {
    let trace = |values: &Vec<f32>| {
        let points = values
            .iter()
            .zip(0..)
            .map(|(&value, step)| [f64::from(step) / Portrait::EYE_STEPS as f64 - 1.0, value.into()]);
        Line { stroke: Stroke::Faint, ..Line::new("", points.collect()) }
    };
    let plot = Plot::new(HALF, "cells", "level", portrait.eye.iter().map(trace).collect());
    section("Eye", "At each whole cell the traces should gather at −1, 0 and 1.", plot.markup())
}

fn signal(portrait: &Portrait, tracking: Vec<[f64; 2]>, rate: Option<f64>) -> Markup {
    let response = |points: &[[f64; 2]], scale: f64| {
        let peak = points.iter().fold(0.0, |peak: f64, point| peak.max(point[1]));
        let band = points.iter().filter(|point| point[0] <= 1.0);
        let line =
            Line::new("", band.map(|[f, value]| [*f, (scale * (value / peak).log10()).max(-60.0)]).collect());
        Plot::new(HALF, "frequency, as a share of the bit rate", "dB", vec![line]).markup()
    };
    let (scale, time) = time_axis(rate);
    let errors = Line::new("", tracking.iter().map(|&[sample, error]| [sample / scale, error]).collect());
    let errors = Plot { y_includes: vec![-0.2, 0.2], ..Plot::new(HALF, time, "track pitches", vec![errors]) };
    html! {
        div.pair {
            @if !portrait.spectrum.is_empty() {
                (section("Spectrum", "Of the capture. A spike is interference.", response(&portrait.spectrum, 10.0)))
            }
            @if !portrait.equalizer.is_empty() {
                (section("Equalizer", "The gain that the receiver learned.", response(&portrait.equalizer, 20.0)))
            }
            @if !portrait.eye.is_empty() { (eye(portrait)) }
            @if !tracking.is_empty() {
                (section("Tracking error", "From the pilot. Positive is toward the next track.", errors.markup()))
            }
        }
    }
}

fn facts(provenance: &Provenance, totals: &Totals, survey: &Survey, ledger: &Ledger) -> Markup {
    let [verified, found] = [totals.verified_tracks, totals.tracks].map(grouped);
    let facts = [
        ("format", provenance.format.clone()),
        ("captures", Some(provenance.captures.join(", "))),
        ("verified", Some(format!("{verified} of {found} {}s found", totals.unit))),
        ("first address", totals.first_address.map(|address| address.to_string())),
        ("auxiliary text", survey.first_text.clone()),
        ("segments", Some(grouped(totals.segments))),
        ("samples a bit", totals.samples_per_bit.map(|count| format!("{count:.2}"))),
        (DIGEST_OF_OUTPUT, Some(ledger.sha256())),
        ("digest of the capture", provenance.identity.as_ref().map(|identity| identity.capture.clone())),
        ("digest of the settings", provenance.identity.as_ref().map(|identity| identity.settings.clone())),
        ("tapeflow", Some(env!("CARGO_PKG_VERSION").into())),
    ];
    let remarks = provenance.remarks.iter().map(|remark| ("operator’s note", Some(remark.clone())));
    let notes = remarks.chain(ledger.notes().into_iter().map(|note| ("warning", Some(note))));
    table(None, facts.into_iter().chain(notes).filter_map(|(name, value)| Some(vec![name.into(), value?])))
}

fn document(subject: &str, body: Markup) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            meta charset="utf-8";
            meta name="viewport" content="width=device-width";
            meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'";
            title { "tapeflow: " (subject) }
            style { (PreEscaped(include_str!("style.css"))) }
            (body)
        }
    };
    page.into_string() + "\n"
}

pub(crate) fn page(provenance: &Provenance, ledger: &Ledger) -> Result<String> {
    let totals = ledger.totals();
    let mut spans = Vec::new();
    let mut survey = Survey::new(totals.bytes);
    let mut across = Across::new(totals.tracks);
    ledger.read_tracks(|track| {
        survey.add(serde_json::from_str(track)?);
        if totals.unit == "record" {
            across.add(&serde_json::from_str(track)?);
        }
        Ok(())
    })?;
    ledger.read_damage(|span| {
        survey.add_damage(span.offset..span.offset + span.length);
        let row =
            || vec![grouped(span.offset), grouped(span.length), format!("{:?}", span.state).to_lowercase()];
        spans.extend((spans.len() < SHOWN).then(row));
        Ok(())
    })?;
    let envelopes = ledger.latest().envelopes;
    let checks = super::conformance::checks(provenance, ledger)?;
    // Tracks that lie side by side have no turns, and their own sections tell of them.
    let mut remarks =
        if totals.unit == "record" { Vec::new() } else { heads::advice(&survey.heads, &envelopes) };
    remarks.extend(conformance::summary(&checks));
    let body = html! {
        (verdict(&totals, &survey, provenance, ledger, &remarks)?)
        @if survey.has_map() { (along_the_tape(&survey, totals.unit)) }
        (heads::envelopes(&envelopes))
        (across.sections())
        (signal(&ledger.portrait(), ledger.tracking_errors(), provenance.sample_rate))
        (conformance::table(&checks))
        @if !spans.is_empty() {
            @let hint = format!("{} of {}. The JSON report lists them all.", spans.len(), grouped(totals.damaged_spans));
            (section("Damaged spans", &hint, table(Some(&["offset", "bytes", "state"]), spans)))
        }
        (section("This run", "", facts(provenance, &totals, &survey, ledger)))
    };
    Ok(document(&provenance.captures.join(", "), body))
}
