//! The failure of a run that could read nothing.

/// Nothing in the capture could be read. It says how far the receiver got.
#[derive(Clone, Debug, thiserror::Error)]
#[error("no recording found: {0}")]
pub struct NoRecording(String);

impl NoRecording {
    /// `reason` says what there was instead, and what to try.
    pub fn because(reason: impl Into<String>) -> Self {
        NoRecording(reason.into())
    }

    /// What there was instead, and what to try.
    pub fn reason(&self) -> &str {
        &self.0
    }

    /// The same for a user's own graph, which has no format to check.
    #[doc(hidden)]
    pub fn in_own_graph(&self) -> Self {
        let reason = self.0.replace("the format (-f)", "the graph's parameters");
        NoRecording(reason.replace("the format's", "the graph's").replace("this format", "this graph"))
    }

    pub(crate) fn without_samples() -> Self {
        NoRecording::because("the capture is empty")
    }

    pub(crate) fn without_signal() -> Self {
        NoRecording::because("the capture is silent. Check the probe and the digitizer's input")
    }

    /// There were bits, but a deframer could make nothing of them.
    pub(crate) fn without_tracks() -> Self {
        NoRecording::because("there are bits, but they make no track of this format. Check the format (-f)")
    }

    /// There were bits, but no frames with data, or none that passed its CRC.
    pub(crate) fn without_frames(have_failed: bool) -> Self {
        NoRecording::because(if have_failed {
            "there are frames, but none passes its CRC. Check the line code, the layout and the CRC's parameters, \
             unless the SNR is too low"
        } else {
            "there are bits, but no frame with data. Check the sync pattern and its period, and the codes before it"
        })
    }

    /// There were blocks, but none passed its CRC.
    pub(crate) fn without_checks() -> Self {
        NoRecording::because(
            "there are blocks, but none passes its CRC. The signal may be too noisy, or the format's tables (--tables) wrong",
        )
    }

    /// No tone was followed by a block.
    pub(crate) fn without_preambles() -> Self {
        NoRecording::because(
            "no channel has the tone of a preamble, at 2 to 24 samples a bit. Check the probes and the format (-f)",
        )
    }

    /// There was no television signal, or one whose sync tips are at another frequency.
    pub(crate) fn without_picture(other_tip_hz: Option<f64>) -> Self {
        NoRecording(match other_tip_hz {
            Some(hertz) => format!(
                "there is a picture, but its sync tips are at {:.2} MHz. Check the format (-f)",
                hertz / 1e6
            ),
            None => {
                "there is no whole field with television sync. Check the format (-f) and --rate, which is \
                     otherwise 40M. An output such as -o luminance.wav gets the signal without sync"
                    .into()
            }
        })
    }

    /// No block was found on tracks that lie side by side, with or without any burst of signal.
    pub(crate) fn without_blocks(has_signal: bool) -> Self {
        if !has_signal {
            return NoRecording::without_signal();
        }
        NoRecording::because(
            "no signal in it makes a block of this format. Check that all the probes are connected, and that \
             there are at least 4 samples a bit",
        )
    }
}
