//! Finding a format further on in a file: after a leader, and where a run has left signal unread.

use std::ops::Range;

use anyhow::Result;
use tapeflow_blocks::capture::Changes;
use tapeflow_blocks::output::{Ledger, Likeness};

use super::{Finding, LENGTHS, Probe};

/// The changes of the signal after a leader that are tried, and the unread stretches, at most.
const MOST_CHANGES: usize = 24;
const MOST_UNREAD: usize = 8;

/// A recording starts within so many samples before a change or an unread stretch that it makes.
const BEFORE_A_CHANGE: u64 = 1 << 18;
const BEFORE_UNREAD: u64 = 1 << 16;

/// The samples that are tried there.
const AFTER_A_CHANGE: u64 = 2 * LENGTHS[0];

impl Probe<'_> {
    /// The format that verifies something in these samples.
    fn identify_within(&self, stretch: Range<u64>, may_be_parallel: bool) -> Result<Option<Finding>> {
        let probe = Probe { stretch: Some(stretch), ..self.clone() };
        let parallel = if may_be_parallel { probe.identify_parallel()? } else { None };
        let finding =
            parallel.filter(|finding| finding.best.is_some()).map_or_else(|| probe.identify(), Ok)?;
        Ok(Some(finding)
            .filter(|finding| finding.best.as_ref().is_some_and(|(_, totals)| totals.verified_tracks > 0)))
    }

    /// The samples of a file, past its first, at which a recording may start since the signal changes.
    pub(super) fn starts_after_leader(&self) -> impl Iterator<Item = Result<u64>> {
        let mut changes = None;
        let mut tried_until = LENGTHS[0];
        let mut changes_left = if self.is_stored() { MOST_CHANGES } else { 0 };
        let mut find_next = move || {
            while changes_left > 0 {
                changes_left -= 1;
                let changes = match &mut changes {
                    Some(changes) => changes,
                    None => changes.insert(Changes::new(self.open(&Ledger::default())?)),
                };
                let Some(change) = changes.find_next()? else { break };
                // A recording needs some room to show itself.
                if change + LENGTHS[0] / 2 >= tried_until {
                    let start = change.saturating_sub(BEFORE_A_CHANGE);
                    tried_until = start + AFTER_A_CHANGE;
                    return Ok(Some(start));
                }
            }
            Ok(None)
        };
        std::iter::from_fn(move || find_next().transpose())
    }

    /// Searches all of a file whose start holds no recording, wherever its signal changes. If it `may_be_parallel`,
    /// the formats of several channels are tried too.
    pub fn identify_after_leader(&self, may_be_parallel: bool) -> Result<Option<Finding>> {
        for start in self.starts_after_leader() {
            let start = start?;
            if let Some(finding) = self.identify_within(start..start + AFTER_A_CHANGE, may_be_parallel)? {
                return Ok(Some(finding));
            }
        }
        Ok(None)
    }

    /// Tries every format on the first unread stretches that a run has found in this file, and names the one that
    /// plays each. The run must have ended, and not yet have written its report.
    pub fn name_unread(&self, ledger: &Ledger) {
        ledger.change_unread(|all| all.iter_mut().for_each(|unread| unread.channels_before = self.channel()));
        if !self.is_stored() {
            return;
        }
        ledger.change_unread(|all| {
            let signals = all
                .iter_mut()
                .filter(|unread| unread.capture == 0 && unread.looks_like != Likeness::LostSamples);
            for unread in signals.take(MOST_UNREAD) {
                let start = unread.sample.saturating_sub(BEFORE_UNREAD);
                let end = unread.range().end;
                let probe = unread.channel.map_or_else(|| self.clone(), |channel| self.of_channel(channel));
                // A trial that fails only leaves the stretch without a name.
                let finding = probe.identify_within(start..end.min(start + LENGTHS[1]), false).ok().flatten();
                if let Some((format, _)) = finding.and_then(|finding| finding.best) {
                    unread.format = Some(format.name.into());
                    unread.sample = start;
                    unread.samples = end - start;
                }
            }
        });
    }
}
