//! Why a capture does not play, the likeliest cause first.

use tapeflow_blocks::analysis::LINE_RATE;

use super::advice::{self, HARMFUL_CLIPPING, TOO_ROUGH};
use super::{Diagnosis, Nearest, USUAL_RATE};

/// The share by which the rate of video may be off.
const SAME_RATE: f64 = 0.03;

/// The rates of the usual digitizers of video: cxadc's with its three crystals, and others'.
const COMMON_RATES: [f64; 9] = [14.318e6, 17.898e6, 20e6, 28.636e6, 35.795e6, 40e6, 50e6, 54e6, 80e6];

/// A tone with this share of the power is all that there is.
const ONLY_A_TONE: f32 = 0.8;

/// Below this rms, as a share of full scale, only the last bit of a digitizer moves.
const SILENT: f64 = 1e-5;

impl Diagnosis {
    /// The samples were read wrongly, so that nothing after that can be right.
    fn cause_in_reading(&self) -> Option<String> {
        let warning = self.warnings.iter().find(|warning| warning.contains("Try --sample-type"))?;
        Some(warning.strip_prefix(&format!("{}: ", self.capture)).unwrap_or(warning).into())
    }

    fn cause_in_video(&self) -> Option<String> {
        let line = self.analysis.line_samples?;
        let needed = line * LINE_RATE;
        let rate = self.analysis.excerpt.rate;
        let is_near = |rate: &f64| (rate / needed - 1.0).abs() < SAME_RATE;
        if is_near(&rate.unwrap_or(USUAL_RATE)) {
            return Some("this is television on an FM carrier, but not at the frequencies of the format. Check the format (-f)".into());
        }
        let megahertz = COMMON_RATES.into_iter().find(is_near).unwrap_or((needed / 1e5).round() * 1e5) / 1e6;
        let taken =
            rate.map_or("the 40M that is taken without one".into(), |rate| format!("{}M", rate / 1e6));
        Some(format!(
            "this is television on an FM carrier, with {line:.0} samples a line, so its sample rate is not {taken}. Give --rate {megahertz}M"
        ))
    }

    fn cause_in_format(&self) -> Option<String> {
        let cells = self.cells()?;
        if let Some(failure) = self.failure.as_ref().filter(|failure| failure.reason.is_some()) {
            let played_as = failure.format.as_deref().unwrap_or_default();
            let is_as_played =
                |nearest: &Nearest| nearest.differences.is_empty() && nearest.kin.contains(&played_as);
            // The run knows best where the signal is that of its format, or where nothing could show that it is not.
            let can_tell =
                self.nearest.is_some() || (self.compared.contains(&played_as) && self.has_foreign_frames());
            if !can_tell || self.nearest.as_ref().is_some_and(is_as_played) {
                return failure.reason.clone();
            }
        }
        let has_format = self.failure.as_ref().is_some_and(|failure| failure.reason.is_some());
        let what_next = "`tapeflow probe --graph FILE` writes a graph to read it with";
        Some(match (&self.nearest, &cells.period) {
            (Some(nearest), _) if !nearest.differences.is_empty() => {
                let name = nearest.format.name;
                let differences = nearest.differences.join(", and ");
                format!(
                    "this is like {name}, but {differences}. `tapeflow graph {name}` prints a graph to change"
                )
            }
            (Some(nearest), _) if has_format => {
                format!("it has the sync and the frames of {}. Play it without -f", nearest.kin.join(" or "))
            }
            (Some(nearest), _) => format!(
                "it has the sync and the frames of {}, but they make no track. It may be too short or too noisy, or of a kindred format",
                nearest.kin.join(" or ")
            ),
            (None, Some(period)) => format!(
                "the format is not a built-in one. It has frames of {} cells, at {:.2} samples a cell. {what_next}",
                period.cells, cells.clock.samples_per_cell
            ),
            (None, None) => format!(
                "there is a clock of {:.2} samples a cell, but no frames were found. {what_next}",
                cells.clock.samples_per_cell
            ),
        })
    }

    fn cause_of_no_clock(&self) -> &'static str {
        let analysis = &self.analysis;
        let smoothness = analysis.levels.smoothness;
        if analysis.excerpt.samples.is_empty() {
            "there are no samples to look at. If the source is live, keep them with --save-raw, and probe that"
        } else if analysis.levels.rms < SILENT {
            "the capture is silent. Check the probe and the digitizer's input"
        } else if analysis.interference.iter().map(|tone| tone.share).sum::<f32>() > ONLY_A_TONE {
            "the capture holds little but steady tones. It may be a leader, or the probe may pick up something else"
        } else if smoothness.abs() < TOO_ROUGH.start {
            "the capture holds only noise, or a signal that is sampled far too slowly. Check the probe, --channel, --sample-type and the order of the bytes"
        } else if smoothness < TOO_ROUGH.end {
            "it seems to be sampled too slowly, since its spectrum has not fallen off at half the sample rate. Capture at 2.5 samples a bit, and at least at 1.25"
        } else {
            "there is a signal, but no clock fits it. It may be too noisy or flutter too much, or hold constant data alone, or be analogue"
        }
    }

    /// Whether the first of the causes is more than a receiver can say of itself.
    pub fn knows_the_cause(&self) -> bool {
        self.format.is_none() && (self.has_signal() || self.cause_in_reading().is_some() || self.clips())
    }

    fn clips(&self) -> bool {
        self.analysis.levels.clipped > HARMFUL_CLIPPING && !self.analysis.is_logic
    }

    /// Why it does not play and what to try, the likeliest first.
    pub fn causes(&self) -> Vec<String> {
        let levels = &self.analysis.levels.in_low_bits().unwrap_or(self.analysis.levels);
        let clipping = self.clips().then(|| {
            format!(
                "the signal clips: {:.0} % of its samples lie at the ends of the range, so lower the gain",
                100.0 * levels.clipped
            )
        });
        let mut causes = Vec::from_iter(self.cause_in_reading());
        // Frames that were read show that the signal is good enough, unless they may be a known format's, misread.
        let may_be_misread = self.nearest.is_some() && levels.clipped > 0.5;
        let (early, late) =
            if self.has_foreign_frames() && !may_be_misread { (None, clipping) } else { (clipping, None) };
        causes.extend(early);
        if let Some(format) = self.format.filter(|_| self.failure.is_some()) {
            causes.insert(
                0,
                format!("the format is wrong: this is {0}. Use -f {0}, or leave -f out", format.name),
            );
        } else if self.format.is_none() {
            let own = self.cause_in_format().or_else(|| self.cause_in_video());
            causes.push(own.unwrap_or_else(|| self.cause_of_no_clock().into()));
        }
        causes.extend(late);
        let others = advice::on_range(levels).into_iter();
        causes.extend(others.filter(|_| !self.analysis.is_logic && levels.rms >= SILENT));
        causes
    }
}
