//! Telling apart the formats whose channels are read together.

use anyhow::Result;
use tapeflow_blocks::capture::Container;

use super::{Finding, LENGTHS, Probe};
use crate::Format;

/// The frames of a first look, which most tapes show their format in.
const GLANCE: u64 = 1 << 17;

/// A tape with so many tracks missing still gets its format's own message.
const MISSING_TRACKS: usize = 1;

/// What a tape mark and the end of the medium take up in an image.
const BYTES_OF_MARK: u64 = 8;

/// How much a trial has shown of a format, from the least.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Showing {
    Nothing,
    /// A failure that is not for the lack of a recording.
    Refusal,
    /// Formats have tape marks in common.
    Marks,
    /// Another format's signal may pass for rows too.
    Rows,
    /// One record, or fewer bytes than are damaged. A density burst may pass for a block that has only parity.
    SomeData,
    VerifiedData,
}

impl Probe<'_> {
    /// Tries these formats on ever more of the capture, until one verifies some data.
    fn identify_among(&self, mut formats: Vec<&'static Format>) -> Result<Option<Finding>> {
        let mut best = (Showing::Nothing, None);
        let lengths = LENGTHS.into_iter().take(self.rounds).map(|samples| samples / 4);
        for samples in [GLANCE].into_iter().chain(lengths) {
            let mut unfinished = Vec::new();
            // What a later round shows counts for more.
            best.0 = if best.0 > Showing::Marks { Showing::Marks } else { best.0 };
            for format in formats {
                if samples == GLANCE && !format.has_parallel_tracks() {
                    unfinished.push(format);
                    continue;
                }
                let (totals, obstacle, has_ended) = self.trial(format, samples)?;
                let is_refused = obstacle.is_refusal;
                let verified_bytes = totals.bytes - totals.damaged_bytes;
                let has_data = verified_bytes > BYTES_OF_MARK * totals.verified_tracks;
                let has_much = totals.verified_tracks > 1 && verified_bytes > totals.damaged_bytes;
                // Formats are listed from the strongest checks down, and only one before it could overrule it.
                let has_rivals = unfinished.iter().any(|rival: &&Format| rival.has_parallel_tracks());
                let showing = match (totals.rows_read > 0, totals.verified_tracks > 0) {
                    (true, _) if !format.has_parallel_tracks() => Showing::VerifiedData,
                    (true, true) if has_data && (has_much || !has_rivals) => Showing::VerifiedData,
                    (true, true) if has_data => Showing::SomeData,
                    (true, _) => Showing::Rows,
                    (false, true) if format.has_parallel_tracks() => Showing::Marks,
                    _ if is_refused => Showing::Refusal,
                    _ => Showing::Nothing,
                };
                let found = (showing >= Showing::Marks).then_some((format, totals));
                let finding =
                    Finding { best: found, samples_tried: samples, obstacle: obstacle.text, is_refused };
                if showing == Showing::VerifiedData {
                    return Ok(Some(finding));
                }
                // Two channels that cannot be read together may well be two recordings.
                if format.has_parallel_tracks() && (showing > best.0 || best.1.is_none()) {
                    best = (showing, Some(finding));
                }
                unfinished.extend((!has_ended && !is_refused).then_some(format));
                if showing == Showing::SomeData {
                    break;
                }
            }
            formats = unfinished;
        }
        Ok(best.1)
    }

    /// Tries the formats whose tracks lie side by side, if the capture has the channels for one.
    pub fn identify_parallel(&self) -> Result<Option<Finding>> {
        let channels = self.signal(0)?.channels;
        let fits = |format: &&Format| {
            format.reads_frames() && !format.is_longitudinal && format.channels <= channels
        };
        self.identify_among(self.formats().filter(fits).collect())
    }

    /// The best of the formats that this kind of file is made for, if it has about their channels. A tape may have a
    /// longer leader than is tried, so there is one even if none finds anything.
    #[doc(hidden)]
    pub fn format_of_container(&self) -> Result<Option<&'static Format>> {
        let Some(container) = Container::of(&self.path) else { return Ok(None) };
        let made_for = || self.registry.formats().filter(|format| format.containers.contains(&container));
        if made_for().next().is_none() {
            return Ok(None);
        }
        let channels = self.signal(0)?.channels;
        let fitting: Vec<_> = made_for().filter(|format| format.channels <= channels).collect();
        let Some(&first) = fitting.first() else {
            return Ok(made_for().find(|format| channels + MISSING_TRACKS >= format.channels));
        };
        if fitting.len() == 1 {
            return Ok(Some(first));
        }
        let found = match self.identify_among(fitting)?.filter(|finding| finding.best.is_some()) {
            None => self.identify_after_leader(true).ok().flatten(),
            found => found,
        };
        Ok(Some(found.and_then(|finding| finding.best).map_or(first, |(format, _)| format)))
    }
}
