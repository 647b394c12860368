//! What a signal of no known format is made of, as far as it shows by itself.
//!
//! Each step works on what the one before has found: a band, a clock, the cells, their code, frames, and their checks.
//!
//! May use: `base`, `io`, `stages`.

mod bursts;
mod certainty;
mod clock;
mod crc;
mod excerpt;
mod fields;
mod framing;
mod line_code;
mod marks;
mod period;
mod polynomial;
mod reed_solomon;
mod rows;
mod runs;
mod scrambler;
mod spectrum;
mod stream;
mod television;
mod words;

pub use bursts::Bursts;
pub use certainty::Certainty;
pub use clock::Clock;
pub use crc::Crc;
pub use excerpt::Excerpt;
pub use fields::{Content, Field};
pub use framing::{FrameSync, Framing, Layout};
pub use line_code::{Domain, LineCode, Words};
pub use period::Period;
pub use reed_solomon::ReedSolomon;
pub use runs::RunLengths;
pub use scrambler::Scrambler;
pub use spectrum::{Band, Spectrum};
use stream::Stream;
pub use stream::spelled;
pub use television::LINE_RATE;
pub use words::WordLength;

use crate::channel::{Inspect, Portrait, steady_tones_in};
use crate::dsp::Levels;
use crate::output::Ledger;
use crate::packet::Bits;
use crate::runtime::Sink;

/// The frames that are kept for a picture.
const FOLDED_FRAMES: usize = 96;

/// Bursts are sought in blocks of so many cells, or without a clock, of so many samples.
const BURST_CELLS: f64 = 64.0;
const BURST_SAMPLES: usize = 1024;

/// Shares of the power: that of tones which leave no room for a recording, and the most that a line of the frames has.
const ONLY_TONES: f32 = 0.9;
const LINES_OF_FRAMES: f32 = 0.01;

/// The cells of the longest pattern whose lines count as the data's, and the share within which a tone is such a line.
const LONGEST_PATTERN: u32 = 8;
const SAME_FREQUENCY: f64 = 0.004;

/// A frame within this share of whole lines is the picture's.
const SAME_LINE: f64 = 0.02;

/// A steady tone.
#[derive(Clone, Copy, Debug, serde::Serialize)]
pub struct Interference {
    /// In cycles a sample.
    pub frequency: f64,
    /// Its share of the capture's power.
    pub share: f32,
}

/// All that was found.
#[derive(Clone, Debug, Default)]
pub struct Analysis {
    /// What it was found in.
    pub excerpt: Excerpt,
    /// How that fills the digitizer's range.
    pub levels: Levels,
    /// It has only two levels.
    pub is_logic: bool,
    /// A sample of it that lies well within its signal.
    pub typical_sample: usize,
    /// That of its louder parts.
    pub spectrum: Spectrum,
    /// The same along it.
    pub spectrogram: Vec<Spectrum>,
    /// The tones that are not the data's own.
    pub interference: Vec<Interference>,
    /// If the signal comes and goes.
    pub bursts: Option<Bursts>,
    /// The samples in a line, if there is television on an FM carrier.
    pub line_samples: Option<f64>,
    /// Each clock that some receiver found.
    pub candidates: Vec<Clock>,
    /// What the best of them read.
    pub cells: Option<CellAnalysis>,
}

/// What was found in the cells.
#[derive(Clone, Debug)]
pub struct CellAnalysis {
    /// How they were read.
    pub clock: Clock,
    /// The frequencies that have nine tenths of their power.
    pub band: Band,
    /// Their eye, and the equalizer.
    pub portrait: Portrait,
    /// How many were in lock.
    pub count: usize,
    /// Of the varied data, if there is any.
    pub runs: Option<RunLengths>,
    /// What is taken off before all that follows.
    pub scrambler: Option<Scrambler>,
    /// That of a block code, or of the data's own words.
    pub word_length: Option<WordLength>,
    /// The known code that they are in, and how sure that is.
    pub code: Option<(&'static LineCode, Certainty)>,
    /// That of the frames.
    pub period: Option<Period>,
    /// Each kind of frame, the longest first.
    pub framings: Vec<Framing>,
    /// The transitions of some frames, each from its sync on.
    pub folded: Vec<Bits>,
}

impl CellAnalysis {
    fn has_known_words(&self) -> bool {
        self.code.is_some_and(|(code, certainty)| certainty == Certainty::Sure || code.words != Words::Plain)
    }

    /// A picture's carriers may seem to have a clock, but any frames of theirs are whole lines.
    fn is_apart_from_lines(&self, line_samples: f64) -> bool {
        self.period.as_ref().is_some_and(|period| {
            let lines = period.cells as f64 * self.clock.samples_per_cell / line_samples;
            period.is_exact
                && period.certainty == Certainty::Sure
                && (lines - lines.round()).abs() > SAME_LINE * lines
        })
    }

    fn of(reading: clock::Reading, spectrum: &Spectrum) -> Self {
        let clock::Reading { mut clock, stream, cells, .. } = reading;
        let ledger = Ledger::default();
        Inspect::new(ledger.clone()).feed(&[cells]).expect("drawing does not fail");
        let runs = RunLengths::of(&stream);
        let is_unlimited = runs.as_ref().is_some_and(|runs| runs.shortest == 1 && runs.longest.is_none());
        let scrambler = is_unlimited.then(|| Scrambler::of(&stream)).flatten();
        let stream = scrambler.as_ref().map_or(stream.clone(), |scrambler| scrambler.taken_off(&stream));
        let mut period = Period::of(&stream);
        if let Some(period) = &mut period {
            // Frames bear a clock out, but not the choice between two rates.
            if clock.certainty == Certainty::Likely {
                clock.certainty = period.certainty;
            }
            period.certainty = period.certainty.min(clock.certainty);
        } else {
            // Constant or distorted data can lock at a wrong rate.
            clock.certainty = clock.certainty.min(Certainty::Likely);
        }
        let word_length = WordLength::of(&stream, period.as_ref());
        let has_polarity = period.as_ref().map(|period| marks::has_polarity(&stream, &period.anchors));
        let read_with = |has_polarity: Option<bool>| {
            let codes = runs
                .as_ref()
                .map_or(Vec::new(), |runs| LineCode::fitting(&stream, runs, word_length, has_polarity));
            let framings = period.as_ref().map_or(Vec::new(), |period| Framing::all(&stream, period, &codes));
            (codes, framings)
        };
        let (mut codes, mut framings) = read_with(has_polarity);
        // A CRC with the factor x + 1 gives NRZI frames one polarity, and their levels a CRC without that factor.
        if let Some(width) = framings.first().and_then(Framing::crc_width).filter(|width| width % 8 == 7) {
            let as_transitions = read_with(Some(false));
            if as_transitions.1.first().and_then(Framing::crc_width) == Some(width + 1) {
                (codes, framings) = as_transitions;
            }
        }
        // Bytes of text have patterns of their own, which are not the code's.
        let word_length = word_length.filter(|word| codes.iter().all(|code| word.cells == code.word_cells()));
        CellAnalysis {
            band: spectrum.occupied_part(clock.own_band()),
            portrait: ledger.portrait(),
            count: stream.locked_cells,
            code: likeliest_code(&codes, &framings),
            folded: framings
                .first()
                .zip(period.as_ref())
                .map_or(Vec::new(), |(framing, period)| fold(&stream, framing, period)),
            clock,
            runs,
            scrambler,
            word_length,
            period,
            framings,
        }
    }
}

fn likeliest_code(
    codes: &[&'static LineCode],
    framings: &[Framing],
) -> Option<(&'static LineCode, Certainty)> {
    let layout = framings.first().and_then(|framing| framing.layout.as_ref());
    let code = layout.map(|layout| layout.code).or(codes.first().copied())?;
    let is_checked = layout.is_some_and(|layout| layout.crc.is_some() || layout.reed_solomon.is_some());
    let is_named = framings.first().is_some_and(|framing| framing.sync.name.is_some());
    let certainty = match codes.len() {
        _ if is_checked || is_named => Certainty::Sure,
        1 if layout.is_some() || code.words != Words::Plain => Certainty::Likely,
        _ => Certainty::Guess,
    };
    Some((code, certainty))
}

fn fold(stream: &Stream, framing: &Framing, period: &Period) -> Vec<Bits> {
    let whole = framing.places.iter().filter(|&place| place + period.cells <= stream.transitions.len());
    whole
        .take(FOLDED_FRAMES)
        .map(|&place| stream::part_of(&stream.transitions, place..place + period.cells))
        .collect()
}

impl Analysis {
    /// Analyses an excerpt.
    pub fn of(excerpt: Excerpt) -> Self {
        let spectrum = Spectrum::of(&excerpt);
        let mut candidates = Vec::new();
        let cells = clock::search(&excerpt, &spectrum, &mut candidates)
            .map(|reading| CellAnalysis::of(reading, &spectrum));
        let loud = excerpt.loud_blocks(BURST_SAMPLES);
        let signal = &excerpt.samples[loud.first().copied().unwrap_or(0)..];
        let line_samples = television::line_samples(signal)
            .filter(|_| !cells.as_ref().is_some_and(CellAnalysis::has_known_words));
        let cells = cells.filter(|cells| line_samples.is_none_or(|line| cells.is_apart_from_lines(line)));
        let tones = steady_tones_in(signal);
        let is_only_tones = tones.iter().map(|(_, share)| share).sum::<f32>() > ONLY_TONES;
        let cells = cells.filter(|cells| !is_only_tones || cells.has_known_words());
        let cell_length = cells.as_ref().map(|cells| cells.clock.samples_per_cell);
        // A preamble or constant data has lines at simple fractions of the cell rate.
        let is_of_data = |frequency: f64| {
            let is_harmonic = |period: u32| {
                cell_length.is_some_and(|length| {
                    let cycles = frequency * length * f64::from(period);
                    (cycles - cycles.round()).abs() < SAME_FREQUENCY * cycles
                })
            };
            (1..=LONGEST_PATTERN).any(is_harmonic)
        };
        // Frames have faint lines of their own.
        let least_share =
            if cells.as_ref().is_some_and(|cells| cells.period.is_some()) { LINES_OF_FRAMES } else { 0.0 };
        let tones =
            tones.into_iter().filter(|&(frequency, share)| !is_of_data(frequency) && share > least_share);
        Analysis {
            levels: Levels::of(&excerpt.samples),
            is_logic: clock::is_logic(&excerpt.samples),
            typical_sample: loud.get(loud.len() / 3).copied().unwrap_or(0),
            spectrogram: Spectrum::over_time(&excerpt),
            interference: tones
                .filter(|_| line_samples.is_none())
                .map(|(frequency, share)| Interference { frequency, share })
                .collect(),
            bursts: Bursts::of(
                &excerpt,
                cell_length.map_or(BURST_SAMPLES, |length| (BURST_CELLS * length) as usize),
            ),
            line_samples,
            spectrum,
            candidates,
            cells,
            excerpt,
        }
    }
}
