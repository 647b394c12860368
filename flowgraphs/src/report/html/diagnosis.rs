//! The page of an analysis, and of a run that failed.

use maud::{Markup, html};
use tapeflow_blocks::analysis::{Analysis, Band, CellAnalysis, Clock, Excerpt};

use super::{HALF, WIDE, document, eye, grouped, map, section, table, time_axis};
use crate::report::Diagnosis;
use crate::report::plot::{Axis, Line, Plot, Stroke, label, picture};

/// The cells of the waveform that are drawn, or without a clock, the samples.
const WAVEFORM_CELLS: f64 = 100.0;
const WAVEFORM_SAMPLES: usize = 300;

/// The steps of the histogram of the samples.
const LEVEL_STEPS: usize = 128;

/// The decibels that a spectrogram spans, and its shades from the weakest up.
const SPECTROGRAM_DB: f32 = 48.0;
const HEAT: [&str; 8] = ["#fff", "#eef3f9", "#cfe0f0", "#a3c6e3", "#6ba5d1", "#3580b9", "#14588f", "#06305a"];

/// The cells of each frame that are drawn from its sync on.
const FOLDED_CELLS: usize = 215;

fn sentence(text: &str) -> String {
    let mut letters = text.chars();
    let first: String = letters.next().into_iter().flat_map(char::to_uppercase).collect();
    format!("{first}{}.", letters.as_str().trim_end_matches('.'))
}

/// Text whose parts between backticks are commands.
fn with_code(text: &str) -> Markup {
    html! { @for (n, part) in text.split('`').enumerate() { @if n % 2 == 1 { code { (part) } } @else { (part) } } }
}

/// Only the page of a failed run has this title.
pub(in crate::report) const RUN_FAILED: &str = "The run failed, and gave no data";

fn verdict(diagnosis: &Diagnosis) -> Markup {
    let (class, title) = match (&diagnosis.failure, diagnosis.format) {
        (Some(_), _) => ("losses", RUN_FAILED.into()),
        (None, Some(format)) => ("", format!("This is {}", format.name)),
        (None, None) => ("marginal", "No known format was found".into()),
    };
    let causes = diagnosis.causes();
    html! {
        header class=(class) {
            h1 { (title) }
            @if let [likeliest, others @ ..] = &causes[..] {
                p { @if diagnosis.format.is_none() || diagnosis.failure.is_some() { b { "The likeliest cause: " } } (with_code(&sentence(likeliest))) }
                @if !others.is_empty() { ul { @for cause in others { li { (with_code(&sentence(cause))) } } } }
            }
        }
    }
}

fn waveform(analysis: &Analysis) -> Markup {
    let Excerpt { samples, first_sample, .. } = &analysis.excerpt;
    let count = analysis
        .cells
        .as_ref()
        .map_or(WAVEFORM_SAMPLES, |cells| (WAVEFORM_CELLS * cells.clock.samples_per_cell) as usize);
    let start = analysis.typical_sample.min(samples.len().saturating_sub(count));
    let points = samples[start..]
        .iter()
        .take(count)
        .zip(0..)
        .map(|(&sample, n)| [f64::from(n), f64::from(sample) / 32768.0]);
    let axis = format!("samples from {}", grouped(first_sample + start as u64));
    Plot::new(WIDE, &axis, "of full scale", vec![Line::new("", points.collect())]).markup()
}

fn levels(samples: &[i16]) -> Markup {
    let mut counts = [0u32; LEVEL_STEPS];
    samples
        .iter()
        .for_each(|&sample| counts[(i32::from(sample) + 32768) as usize * LEVEL_STEPS / 65536] += 1);
    let point = |(step, count): (usize, &u32)| {
        [
            2.0 * (step as f64 + 0.5) / LEVEL_STEPS as f64 - 1.0,
            100.0 * f64::from(*count) / samples.len() as f64,
        ]
    };
    Plot::new(
        HALF,
        "share of full scale",
        "% of samples",
        vec![Line::new("", counts.iter().enumerate().map(point).collect())],
    )
    .markup()
}

fn envelope(excerpt: &Excerpt) -> Markup {
    let (scale, axis) = time_axis(excerpt.rate);
    let line =
        Line::new("", excerpt.envelope.iter().map(|&[sample, rms]| [sample / scale, 100.0 * rms]).collect());
    Plot { y_includes: vec![0.0], ..Plot::new(WIDE, axis, "rms, % of full scale", vec![line]) }.markup()
}

/// What frequencies in cycles a sample are multiplied by, and their unit then.
fn frequency_axis(rate: Option<f64>) -> (f64, &'static str) {
    match rate {
        Some(rate @ 2e6..) => (rate / 1e6, "MHz"),
        Some(rate) => (rate / 1e3, "kHz"),
        None => (1.0, "share of the sample rate"),
    }
}

fn spectrum(analysis: &Analysis) -> Markup {
    let (scale, unit) = frequency_axis(analysis.excerpt.rate);
    let spectrum = &analysis.spectrum;
    let peak = spectrum.0.iter().copied().fold(f32::MIN_POSITIVE, f32::max);
    let decibels = |power: &f32| f64::from(10.0 * (power / peak).log10()).max(-80.0);
    let length = analysis.cells.as_ref().map(|cells| cells.clock.samples_per_cell);
    // A slow signal in a fast capture would be a sliver at the left.
    let highest = length.filter(|_| analysis.line_samples.is_none()).map_or(0.5, |length| 4.0 / length);
    let points = spectrum.0.iter().enumerate().map(|(bin, power)| [spectrum.frequency(bin), decibels(power)]);
    let mut lines = vec![Line::new(
        "",
        points.filter(|point| point[0] <= highest).map(|[f, db]| [f * scale, db]).collect(),
    )];
    lines.extend(length.map(|length| Line {
        stroke: Stroke::Reference("4 3"),
        ..Line::new("half the cell rate", [-80.0, 0.0].map(|db| [0.5 * scale / length, db]).into())
    }));
    Plot { y_includes: vec![-30.0], ..Plot::new(HALF, unit, "dB", lines) }.markup()
}

/// A picture of small squares between two axes. The first row is at the top.
fn raster(names: [&str; 2], ranges: [[f64; 2]; 2], height: f64, squares: Markup) -> Markup {
    const TOP: f64 = 8.0;
    let across = Axis::around(ranges[0].into_iter(), [map::LEFT, map::LEFT + map::WIDTH]);
    let ends = if ranges[1][0] < ranges[1][1] { [TOP, TOP + height] } else { [TOP + height, TOP] };
    let down = Axis::around(ranges[1].into_iter(), ends);
    let content = html! {
        g transform=(format!("translate(0 {TOP})")) { (squares) }
        rect x=(map::LEFT) y=(TOP) width=(map::WIDTH) height=(height) fill="none" stroke="#888" {}
        @for (value, name) in across.ticks(70.0, 0.0) { (label([across.pixel(value), TOP + height + 16.0], "middle", &name)) }
        @for (value, name) in down.ticks(30.0, 0.0) { (label([map::LEFT - 6.0, down.pixel(value) + 4.0], "end", &name)) }
        (label([map::LEFT + map::WIDTH / 2.0, TOP + height + 35.0], "middle", names[0]))
        text transform={ "translate(14 " (TOP + height / 2.0) ")rotate(-90)" } text-anchor="middle" { (names[1]) }
    };
    picture([WIDE[0], TOP + height + 44.0], &format!("{} against {}", names[1], names[0]), content)
}

fn spectrogram(analysis: &Analysis) -> Markup {
    const HEIGHT: f64 = 192.0;
    let columns = &analysis.spectrogram;
    let rows = columns[0].0.len();
    let peak = columns.iter().flat_map(|column| &column.0).copied().fold(f32::MIN_POSITIVE, f32::max);
    let shade = |column: usize, row: usize| {
        let decibels = 10.0 * (columns[column].0[rows - 1 - row] / peak).log10();
        (((1.0 + decibels / SPECTROGRAM_DB) * HEAT.len() as f32) as usize).min(HEAT.len() - 1)
    };
    let excerpt = &analysis.excerpt;
    let (samples, time) = time_axis(excerpt.rate);
    let (scale, unit) = frequency_axis(excerpt.rate);
    let span =
        [0, excerpt.samples.len() as u64].map(|sample| (excerpt.first_sample + sample) as f64 / samples);
    raster(
        [time, unit],
        [span, [0.5 * scale, 0.0]],
        HEIGHT,
        map::squares([columns.len(), rows], HEIGHT, &HEAT, shade),
    )
}

fn clocks(diagnosis: &Diagnosis) -> Markup {
    let row = |clock: &Clock| {
        let band = match clock.band {
            Band::WHOLE => "all".into(),
            band => diagnosis.band(band),
        };
        vec![
            format!("{:.3}", clock.samples_per_cell),
            clock
                .transitions
                .map_or("equalizer".into(), |kind| format!("transitions: {kind:?}").to_lowercase()),
            band,
            format!("{:.1}", clock.snr_db),
            format!("{:.0} %", 100.0 * clock.locked_share),
        ]
    };
    match &diagnosis.analysis.candidates[..] {
        [] => html! { p { "No receiver found a clock." } },
        all => {
            table(Some(&["samples a cell", "receiver", "band", "SNR, dB", "in lock"]), all.iter().map(row))
        }
    }
}

fn folded(cells: &CellAnalysis) -> Markup {
    let frames = &cells.folded;
    let len = frames[0].len();
    let shown = len.min(FOLDED_CELLS);
    let height = (2.0 * frames.len() as f64).max(80.0);
    let squares = map::squares([shown, frames.len()], height, &["#fff", "#14588f"], |cell, frame| {
        frames[frame].get(cell).into()
    });
    let agreement = |cell: usize| {
        let ones = frames.iter().filter(|frame| frame.get(cell)).count();
        100.0 * ones.max(frames.len() - ones) as f64 / frames.len() as f64
    };
    let step = len.div_ceil(600).max(8);
    let mean = |first: usize| {
        let own = first..len.min(first + step);
        [first as f64, own.clone().map(agreement).sum::<f64>() / own.len() as f64]
    };
    let along = Plot {
        y_includes: vec![50.0, 100.0],
        ..Plot::new(
            WIDE,
            "cells from the sync",
            "% of frames that agree",
            vec![Line::new("", (0..len).step_by(step).map(mean).collect())],
        )
    };
    html! {
        (raster(["cells from the sync", "frame"], [[0.0, shown as f64], [0.0, frames.len() as f64]], height, squares))
        (along.markup())
    }
}

fn of_cells(cells: &CellAnalysis) -> Markup {
    let runs = cells.runs.as_ref().map(|runs| {
        let total: u32 = runs.counts.iter().sum();
        let points = runs
            .counts
            .iter()
            .zip(0..)
            .skip(1)
            .map(|(&count, run)| [f64::from(run), 100.0 * f64::from(count) / f64::from(total)]);
        let line = Line { stroke: Stroke::Dotted, ..Line::new("", points.take(16).collect()) };
        Plot {
            y_includes: vec![0.0],
            ..Plot::new(HALF, "cells between two transitions", "% of runs", vec![line])
        }
        .markup()
    });
    html! {
        div.pair {
            @if !cells.portrait.eye.is_empty() { (eye(&cells.portrait)) }
            @if let Some(runs) = runs { (section("Run lengths", "Of the varied data. A code shows by the lengths that it leaves out.", runs)) }
        }
        @if !cells.folded.is_empty() {
            (section("The cells, folded at the frame period", "A transition is dark. The sync and constant fields make stripes, and a counter makes a staircase.", folded(cells)))
        }
    }
}

fn of_samples(analysis: &Analysis) -> Markup {
    html! {
        (section("Waveform", "Flat tops are clipping. A head’s signal is smooth, and one that jumps at each sample is read as the wrong type or sampled too slowly.", waveform(analysis)))
        (section("Envelope", "All along the capture. Tracks and blocks show as bursts, and a clog as a dip.", envelope(&analysis.excerpt)))
        div.pair {
            (section("Levels", "A peak at either end is clipping. A hollow middle with no such peaks points to the wrong sample type.", levels(&analysis.excerpt.samples)))
            (section("Spectrum", "A head’s signal is a hump that has fallen off before the right edge. Noise is flat, and a spike is a tone.", spectrum(analysis)))
        }
        @if !analysis.spectrogram.is_empty() {
            (section("Spectrogram", "Of the part that was analysed. Darker is stronger.", spectrogram(analysis)))
        }
    }
}

pub(in crate::report) fn page(diagnosis: &Diagnosis) -> String {
    let analysis = &diagnosis.analysis;
    let facts = diagnosis.facts();
    let rows = facts.iter().map(|fact| {
        vec![
            fact.name.replace("  ", "\u{2003}"),
            fact.text.clone(),
            fact.certainty.map_or(String::new(), |it| it.to_string().replace(' ', "\u{A0}")),
        ]
    });
    let about = [
        ("capture", Some(diagnosis.capture.clone())),
        ("channel", diagnosis.channel.map(|channel| channel.to_string())),
        ("played as", diagnosis.failure.as_ref().and_then(|failure| failure.format.clone())),
        ("error", diagnosis.failure.as_ref().map(|failure| failure.error.clone())),
        ("tapeflow", Some(env!("CARGO_PKG_VERSION").into())),
    ];
    let warnings = diagnosis.warnings.iter().map(|warning| ("warning", Some(warning.clone())));
    let about = about.into_iter().chain(warnings).filter_map(|(name, value)| Some(vec![name.into(), value?]));
    let body = html! {
        (verdict(diagnosis))
        @if let Some(failure) = &diagnosis.failure {
            @let stages = failure.stages.iter().map(|(block, count)| vec![block.clone(), count.clone()]);
            @let counts = if failure.stages.is_empty() { html! { p { "Its receiver found nothing to pass on." } } } else { table(None, stages) };
            @let graph = failure.format.as_deref().unwrap_or("the graph");
            (section("How far the run got", &format!("What passed each block of {graph}."), counts))
        }
        @if !facts.is_empty() { (section("What the signal shows", "Found from the samples alone, whatever the format.", table(None, rows))) }
        @if !analysis.excerpt.samples.is_empty() {
            (of_samples(analysis))
            (section("Candidate clocks", "Each that a receiver found when it was told nothing.", clocks(diagnosis)))
        }
        @if let Some(cells) = diagnosis.cells() { (of_cells(cells)) }
        (section("This run", "", table(None, about)))
    };
    document(&diagnosis.capture, body)
}
