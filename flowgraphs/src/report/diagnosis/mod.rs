//! What a capture holds, and why it did not play: an analysis in words, as JSON, as a page and as a graph.

mod advice;
mod causes;
mod facts;
mod graph;
mod json;
mod nearest;

pub use advice::advice;
use anyhow::Result;
pub use facts::{Fact, with_prefix};
pub use nearest::Nearest;
pub(crate) use nearest::Signatures;
use tapeflow_blocks::analysis::{Analysis, CellAnalysis, Certainty, Excerpt, Framing};
use tapeflow_blocks::output::Output;

use crate::Format;

/// The rate that the analogue blocks take a capture to have, if it does not say.
const USUAL_RATE: f64 = 40e6;

/// How a run failed.
#[derive(Clone, Debug, Default)]
pub(crate) struct Failure {
    /// What the user is told.
    pub(crate) error: String,
    /// The reason that its own blocks gave, if the user chose its graph.
    pub(crate) reason: Option<String>,
    /// The format that it was played as.
    pub(crate) format: Option<String>,
    /// Each block that counts what it gives, and that count in words.
    pub(crate) stages: Vec<(String, String)>,
}

/// The analysis of one channel of a capture.
#[derive(Clone, Debug)]
pub struct Diagnosis {
    pub(crate) capture: String,
    /// If the capture has several.
    pub(crate) channel: Option<usize>,
    /// What the user has said of how to read it, as parameters of `capture_source`.
    pub(crate) source_settings: Vec<(String, String)>,
    /// What opening the capture had to say.
    pub(crate) warnings: Vec<String>,
    pub(crate) analysis: Analysis,
    /// The formats that it could be compared with.
    compared: Vec<&'static str>,
    /// The format that plays it.
    pub(crate) format: Option<&'static Format>,
    /// The one whose sync or frames are most like its own.
    pub nearest: Option<Nearest>,
    pub(crate) failure: Option<Failure>,
}

impl Diagnosis {
    pub(crate) fn new(
        formats: &Signatures,
        capture: String,
        excerpt: Excerpt,
        warnings: Vec<String>,
    ) -> Self {
        let analysis = Analysis::of(excerpt);
        Diagnosis {
            capture,
            channel: None,
            source_settings: Vec::new(),
            warnings,
            nearest: analysis.cells.as_ref().and_then(|cells| formats.nearest_to(cells)),
            analysis,
            compared: formats.names(),
            format: None,
            failure: None,
        }
    }

    /// That of a live source, whose samples are gone.
    pub(crate) fn without_samples(capture: String) -> Self {
        Diagnosis::new(&Signatures::default(), capture, Excerpt::default(), Vec::new())
    }

    /// The same of a capture that this format plays.
    pub fn played_by(self, format: Option<&'static Format>) -> Self {
        Diagnosis { format, ..self }
    }

    pub(crate) fn cells(&self) -> Option<&CellAnalysis> {
        self.analysis.cells.as_ref()
    }

    fn framing(&self) -> Option<&Framing> {
        self.cells()?.framings.first()
    }

    /// Whether it has found a clock or a picture.
    pub fn has_signal(&self) -> bool {
        self.cells().is_some() || self.analysis.line_samples.is_some()
    }

    /// Whether it has frames that are not those of any format which has a fixed period.
    pub fn has_foreign_frames(&self) -> bool {
        let period = self.cells().and_then(|cells| cells.period.as_ref());
        period.is_some_and(|period| period.certainty > Certainty::Guess)
            && self.nearest.as_ref().is_none_or(|nearest| !nearest.differences.is_empty())
    }

    /// Whether it has such frames, and they pass a check, which a mere train of pulses does not.
    pub fn has_checked_foreign_frames(&self) -> bool {
        let layout = self.framing().and_then(|framing| framing.layout.as_ref());
        self.has_foreign_frames()
            && layout.is_some_and(|layout| layout.crc.is_some() || layout.reed_solomon.is_some())
    }

    /// Whether it is like a format, and surely not quite that.
    pub fn is_of_a_variant(&self) -> bool {
        let period = self.cells().and_then(|cells| cells.period.as_ref());
        period.is_some_and(|period| period.certainty == Certainty::Sure)
            && self.nearest.is_some()
            && self.has_foreign_frames()
    }

    /// The sample of the capture at which the signal that was analysed starts.
    pub fn first_sample(&self) -> u64 {
        self.analysis.excerpt.first_sample
    }

    /// Writes the JSON report and the page, or whichever is wanted.
    pub fn write_to(&self, report: Option<Output>, html: Option<Output>) -> Result<()> {
        report.into_iter().try_for_each(|output| json::write(output, self))?;
        html.into_iter()
            .try_for_each(|mut output| output.write(super::html::diagnosis::page(self).as_bytes()))
    }
}
