//! Watching that the two channels of a B format keep step.
//!
//! Only channel 1 bears numbers, so time alone says which tracks of channel 2 belong to a principal block. Once one
//! channel has lost or gained samples, nothing shows by how many whole tracks they are apart.

use serde::{Deserialize, Serialize};

use super::tracks::FoundTrack;
use crate::output::Ledger;

const OUT_OF_STEP: &str = "one channel seems to have lost or gained samples that the other has not. The principal blocks after that are flagged, since their two channels may come from different ones";

const LATE_START: &str = "one channel begins some tracks before the other, so nothing shows that they are in step, and the principal blocks are flagged. If one digitizer took both, give --set deframe.in_step=true";

/// A channel that begins more tracks after the other is taken to have been clogged until then.
const LONGEST_LEAD: usize = 16;

/// A track that only one channel has counts with one of so many of its blocks. Less may be the edge of a clog.
const SHARE_OF_BLOCKS: usize = 4;

/// The share of a track by which the stagger may change from one revolution to the next.
const WANDER: f64 = 0.001;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct State {
    /// For each pair of heads, the share of a track by which the second channel is later.
    shares: [Option<f64>; 2],
    has_slipped: bool,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Stagger {
    state: State,
    /// The tracks that one channel has had alone before the first that both have, unless they are known to be in step.
    lead: Option<usize>,
    ledger: Ledger,
    name: String,
}

impl Stagger {
    /// Starts from what an earlier run, or a trial at the capture's start, has left in a ledger under this name.
    pub(super) fn kept_in(ledger: &Ledger, name: &str) -> Self {
        let earlier = ledger.calibrations().at(name, ledger.origin()).filter(|_| ledger.origin() > 0);
        let state: State = earlier.unwrap_or_default();
        if state.has_slipped {
            ledger.note(OUT_OF_STEP);
            ledger.bind_later_parts();
        }
        let lead = (state.shares == [None; 2]).then_some(0);
        Stagger { state, lead, ledger: ledger.clone(), name: name.into() }
    }

    pub(super) fn starting_in_step(self) -> Self {
        Stagger { lead: None, ..self }
    }

    pub(super) fn has_slipped(&self) -> bool {
        self.state.has_slipped
    }

    fn keep(&self, sample: f64) {
        let from_sample = self.ledger.origin() + sample as u64;
        self.ledger.change_calibrations(|all| all.add(&self.name, from_sample, &self.state));
    }

    pub(super) fn slip(&mut self, sample: f64) {
        self.slip_because(OUT_OF_STEP, sample);
    }

    fn slip_because(&mut self, reason: &str, sample: f64) {
        if !std::mem::replace(&mut self.state.has_slipped, true) {
            self.ledger.note(reason);
            self.ledger.bind_later_parts();
            self.keep(sample);
        }
    }

    /// Takes the tracks that the channels read at once, with the first pair of heads or the second.
    pub(super) fn watch(&mut self, tracks: &[Option<FoundTrack>], is_first: bool, follows_a_pause: bool) {
        if let ([Some(lone), None] | [None, Some(lone)], Some(lead)) = (tracks, &mut self.lead) {
            *lead += usize::from(SHARE_OF_BLOCKS * lone.blocks.iter().flatten().count() >= lone.blocks.len());
        }
        let [Some(one), Some(other)] = tracks else { return };
        if let Some(1..=LONGEST_LEAD) = self.lead.take() {
            self.slip_because(LATE_START, 0.0);
        }
        // A cut may take a track's start, and leave enough of it for the codes.
        let samples = match (one.has_start && other.has_start, one.has_end && other.has_end) {
            (true, _) => other.extent.start - one.extent.start,
            (false, true) => other.extent.end - one.extent.end,
            (false, false) => return,
        };
        // Channels that begin together are in step, and the deck that recorded them may have another stagger.
        if follows_a_pause {
            self.state = State::default();
        }
        let share = samples / one.nominal_samples;
        match self.state.shares[usize::from(is_first)].replace(share) {
            Some(before) if (share - before).abs() > WANDER => self.slip(one.extent.start),
            Some(_) => {}
            None => self.keep(one.extent.start),
        }
    }
}
