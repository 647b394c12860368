//! Finding out what the channels of a capture are to one another.

use tapeflow_blocks::output::{Ledger, Likeness, MOST_HEADS, Unread};

use super::{LENGTHS, Probe};
use crate::Format;
use crate::run::heads::{Alternative, Channels, are_all_heads};

impl Probe<'_> {
    /// This with all its channels taken for heads, and what they are, unless its first tracks speak for the `alternative`.
    #[doc(hidden)]
    pub fn with_heads_of(&self, format: &Format, alternative: Alternative) -> Option<(Self, Channels)> {
        let may_be_passes = alternative == Alternative::Passes;
        let count = self.signal(0).ok()?.channels.min(MOST_HEADS);
        let joined =
            Some(self.clone().heads(count)).filter(|_| count > 1 && format.takes_heads(self.registry))?;
        let later = self.starts_after_leader().map_while(Result::ok);
        for start in std::iter::once(0).chain(later) {
            let probe = Probe { stretch: Some(start..u64::MAX), ..joined.clone() };
            let mut has_tracks = false;
            for samples in &LENGTHS[..2] {
                let (ledger, _, has_ended) = probe.run_trial(format, *samples).ok()?;
                let shown = Channels::shown_in(&ledger);
                let is_last = has_ended || *samples == LENGTHS[1];
                match shown {
                    Some(Channels::Heads) if !may_be_passes || are_all_heads(&ledger, count) => {
                        return Some((joined, Channels::Heads));
                    }
                    _ if is_last
                        && let Alternative::OnlyOn(own) = alternative
                        && (shown.is_some() || probe.has_recording_beside(own, &ledger)) =>
                    {
                        return Some((joined, Channels::Recordings));
                    }
                    _ if has_ended => return None,
                    _ => has_tracks |= ledger.totals().verified_tracks > 0,
                }
            }
            if has_tracks {
                return None;
            }
        }
        // The recording is still to come, and with all the channels none of it can be lost.
        (!may_be_passes).then_some((joined, Channels::Heads))
    }

    /// Whether a trial has left a recording unread on a channel other than `own`. A tone or a longitudinal track
    /// only goes with the recording that is played.
    fn has_recording_beside(&self, own: usize, trial: &Ledger) -> bool {
        let unread = trial.unread();
        let has_recording = |channel: usize| {
            let looks: Vec<Likeness> = unread
                .iter()
                .filter(|unread| unread.channel == Some(channel))
                .map(|unread| unread.looks_like)
                .collect();
            let probe = self.of_channel(channel);
            if looks.iter().all(|&look| look == Likeness::Carrier) {
                !looks.is_empty() && probe.starts_with_any(|format| format.is_video)
            } else {
                !probe.is_longitudinal()
            }
        };
        let is_on_several = |unread: &Unread| {
            unread.channel.is_none()
                && matches!(unread.looks_like, Likeness::SameRecording | Likeness::OtherRecording)
        };
        unread.iter().any(is_on_several)
            || (0..self.heads).filter(|&channel| channel != own).any(has_recording)
    }

    /// The tones within a data track may pass for a longitudinal one, which has no check. So the other formats are tried too.
    fn is_longitudinal(&self) -> bool {
        let best = || self.briefly().identify().ok()?.best;
        self.starts_with_any(|format| format.is_longitudinal)
            && best().is_some_and(|(format, _)| format.is_longitudinal)
    }

    /// Whether any of these formats of one channel verifies something at its start.
    fn starts_with_any(&self, is_sought: impl Fn(&Format) -> bool) -> bool {
        /// At more samples a second, the shortest trial may hold no whole field of video.
        const FAST: f64 = 80e6;
        let samples = LENGTHS[usize::from(self.signal(0).is_ok_and(|signal| signal.rate > Some(FAST)))];
        let mut formats = self.formats().filter(|format| format.channels == 1 && is_sought(format));
        formats.any(|format| self.trial(format, samples).is_ok_and(|(totals, ..)| totals.verified_tracks > 0))
    }

    /// The format whose channels are each `format`, if the file's first channels all are. Either alone would be only a
    /// share of the data.
    #[doc(hidden)]
    pub fn whole_of(&self, format: &Format) -> Option<&'static Format> {
        let holds_it = |channel: usize| {
            let finding = self.of_channel(channel).identify();
            finding.is_ok_and(|finding| finding.best.is_some_and(|(found, _)| found.name == format.name))
        };
        let mut wholes = self.registry.formats().filter(|whole| whole.each_channel == Some(format.name));
        let fits = |whole: &Format| self.signal(0).is_ok_and(|signal| signal.channels >= whole.channels);
        wholes.find(|whole| self.is_stored() && fits(whole) && (0..whole.channels).rev().all(holds_it))
    }
}
