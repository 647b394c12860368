//! The unread stretches of a run. Each belongs to the window that has the track before it.

use super::{Bound, Ledger, State};
use crate::output::Unread;

/// With more than this, the last one grows to cover the rest.
const MOST_UNREAD: usize = 4096;

/// What is left of one that a window cuts counts from so many samples.
const SHORTEST_REST: u64 = 1 << 17;

impl State {
    /// What lies of it in the window.
    fn own_share(&self, unread: &Unread) -> Option<Unread> {
        let gate = &self.gate;
        let from = match (gate.expected, gate.window.from) {
            (Some((sample, _)), _) => sample,
            (None, None | Some(Bound::Sample(0))) => 0,
            (None, Some(Bound::Sample(sample))) if !gate.follows_a_part => sample,
            _ => gate.seams.first?,
        };
        let until = match gate.window.until {
            Some(Bound::Sample(sample)) if !gate.window.is_followed => sample,
            _ => gate.seams.next.unwrap_or(u64::MAX),
        };
        let sample = unread.sample.max(from);
        let samples = unread.range().end.min(until).checked_sub(sample)?;
        (samples >= unread.samples.min(SHORTEST_REST)).then(|| Unread { sample, samples, ..unread.clone() })
    }

    pub(super) fn has_unread(&self) -> bool {
        !self.inherited_unread.is_empty() || self.unread.iter().any(|unread| self.own_share(unread).is_some())
    }

    /// In order, with those of several heads joined.
    pub(super) fn own_unread(&self) -> Vec<Unread> {
        let mut all = self.inherited_unread.clone();
        all.extend(self.unread.iter().filter_map(|unread| self.own_share(unread)));
        let group = |unread: &Unread| (unread.capture, unread.channel.filter(|_| unread.is_apart));
        all.sort_by_key(|unread| (group(unread), unread.sample));
        all.dedup_by(|later, earlier| {
            let overlaps = group(later) == group(earlier) && later.sample <= earlier.range().end;
            if overlaps {
                earlier.take_in(later);
            }
            overlaps
        });
        all.sort_by_key(|unread| (unread.capture, unread.sample));
        all
    }
}

impl Ledger {
    /// The stretches that carry a signal and gave no output, in order.
    pub fn unread(&self) -> Vec<Unread> {
        self.state().own_unread()
    }

    /// Enters one.
    #[doc(hidden)]
    pub fn add_unread(&self, unread: Unread) {
        let all = &mut self.state().unread;
        let is_full = all.len() >= MOST_UNREAD;
        match all.iter_mut().rfind(|last| is_full && last.capture == unread.capture) {
            Some(last) => last.take_in(&unread),
            None => all.push(unread),
        }
    }

    /// Changes them, once all are known.
    #[doc(hidden)]
    pub fn change_unread(&self, change: impl FnOnce(&mut Vec<Unread>)) {
        let state = &mut *self.state();
        state.inherited_unread = state.own_unread();
        state.unread.clear();
        change(&mut state.inherited_unread);
    }
}
