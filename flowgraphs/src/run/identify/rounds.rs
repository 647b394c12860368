//! Choosing among the formats of one channel, in rounds of ever longer trials.

use std::cmp::Reverse;
use std::collections::HashMap;

use anyhow::Result;
use tapeflow_blocks::output::{Ledger, Totals};

use super::{Finding, LENGTHS, Probe, Receiver, Trial};
use crate::{Format, Mistake};

/// An analogue format with less misfit is the right one. It overrules one that was given if it has that much less, and
/// any format does that has the second less, which only a colour that the other cannot decode gives.
const LITTLE_MISFIT: f32 = 1.5;
const GREAT_MISFIT: f32 = 8.0;

/// So many rows of a faint tape may pass another format's inner code by chance.
const CHANCE_ROWS: u64 = 16;

/// The trials of the formats on one of the [`LENGTHS`].
struct Round {
    number: usize,
    /// The capture has over a million samples a second.
    is_fast: bool,
    /// The formats that read something in the round before.
    readers: Vec<&'static str>,
    /// Those that have in this one.
    found: Vec<(&'static Format, Totals)>,
    /// The trials of later formats that have run beside earlier ones.
    ahead: HashMap<&'static str, Trial>,
}

impl Round {
    fn is_worth_trying(&self, format: &Format) -> bool {
        let has_data = |(format, totals): &(&Format, Totals)| !format.is_video && totals.verified_tracks > 0;
        // A longitudinal track is slow to search, and shows itself early unless it is sampled very fast.
        let is_too_slow =
            format.is_longitudinal && (!self.found.is_empty() || self.number > usize::from(self.is_fast));
        // One that read nothing of the recording's start could find only a later recording.
        let is_outdone =
            format.is_video || (!self.readers.is_empty() && !self.readers.contains(&format.name));
        !(is_too_slow
            || (is_outdone && self.found.iter().any(has_data))
            || (format.is_video && self.number > 1))
    }

    /// Several formats may find the same picture, and no check tells them apart. The others have no misfit.
    fn into_best_fits(mut self) -> Vec<(&'static Format, Totals)> {
        let misfits = self.found.iter().map(|(_, totals)| totals.misfit).filter(|&misfit| misfit > 0.0);
        let least_misfit = misfits.fold(f32::MAX, f32::min);
        self.found.retain(|(_, totals)| totals.misfit <= least_misfit);
        self.found
    }
}

/// Greater is better.
fn score(totals: &Totals) -> (u64, u64, Reverse<u64>) {
    (totals.bytes - totals.damaged_bytes, totals.rows_read, Reverse(totals.rows_lost))
}

impl Probe<'_> {
    /// What a format verifies in the second round's samples, if the `first` had its rows but no room for a track.
    fn verified_in_more(&self, format: &Format, first: &Totals) -> Option<Totals> {
        let lacks_room = first.rows_read > CHANCE_ROWS && first.tracks <= 1 && first.verified_tracks == 0;
        let is_worth_it = lacks_room && self.rounds > 1 && !format.is_video && !format.is_longitudinal;
        let (totals, ..) = is_worth_it.then(|| self.trial(format, LENGTHS[1]))?.ok()?;
        Some(totals).filter(|totals| totals.verified_tracks > 0)
    }

    /// The first of these formats that is worth trying at the same time as `own`. One with the same receiver is not,
    /// since it need not be tried at all if that fails.
    fn partner_of(
        &self,
        own: &Format,
        mut others: impl Iterator<Item = &'static Format>,
        samples: u64,
    ) -> Option<&'static Format> {
        let receiver_of = |format: &Format| Receiver::of(&self.trial_job(format, samples).ok()?);
        let has_failed = |receiver: &Receiver| self.failures.of(receiver).is_some();
        let own = receiver_of(own);
        if own.as_ref().is_some_and(has_failed) {
            return None;
        }
        others
            .find(|other| receiver_of(other).is_none_or(|theirs| !has_failed(&theirs) && Some(theirs) != own))
    }

    /// The trial of a format, and meanwhile that of another if the capture can be read twice at once.
    fn trial_beside(&self, format: &Format, other: Option<&Format>, samples: u64) -> (Trial, Option<Trial>) {
        std::thread::scope(|scope| {
            let start = |other| {
                std::thread::Builder::new().spawn_scoped(scope, move || self.trial(other, samples)).ok()
            };
            let beside = other.filter(|_| self.is_stored()).and_then(start);
            (self.trial(format, samples), beside.and_then(|thread| thread.join().ok()))
        })
    }

    /// The trial of a format in a round. A failing one keeps only one core busy, so one of the `others` may run beside it.
    fn trial_in(&self, round: &mut Round, format: &Format, others: &[&'static Format]) -> Trial {
        if let Some(trial) = round.ahead.remove(format.name) {
            return trial;
        }
        // Video keeps all the cores busy, and needs more memory. A format that has read something may end the search.
        let may_share = !format.is_video && !round.readers.contains(&format.name);
        let is_free = |other: &&Format| {
            may_share
                && !other.is_video
                && round.is_worth_trying(other)
                && !round.ahead.contains_key(other.name)
        };
        let samples = LENGTHS[round.number];
        let partner = self.partner_of(format, others.iter().copied().filter(is_free), samples);
        let (own, partners) = self.trial_beside(format, partner, samples);
        round.ahead.extend(partner.map(|partner| partner.name).zip(partners));
        own
    }

    /// The format that the capture plainly has, if the run of another that was given has begun so badly.
    #[doc(hidden)]
    pub fn better_than(&self, given: &Format, run: &Ledger) -> Option<&'static Format> {
        let own = run.totals();
        if own.verified_tracks > 0 && own.misfit < LITTLE_MISFIT {
            return None;
        }
        let seeks_video = given.is_video && own.rows_read > 0;
        // Where it finds tracks at the very start, a better format would too.
        let starts_early = || self.trial(given, LENGTHS[0] / 4 - 1).is_ok_and(|(start, ..)| start.tracks > 0);
        let rounds = if !given.is_video && own.tracks > 0 && starts_early() { 1 } else { self.rounds };
        let (other, totals) = Probe { seeks_video, rounds, ..self.clone() }
            .identify()
            .ok()?
            .best
            .filter(|(other, _)| other.name != given.name)?;
        let own = run.totals();
        let is_better = if seeks_video {
            // The run has read further, and by now perhaps another recording.
            let (own, ..) = self.trial(given, LENGTHS[0]).ok()?;
            let lead = if totals.misfit < LITTLE_MISFIT { LITTLE_MISFIT } else { GREAT_MISFIT };
            given.fallback != Some(other.name) && totals.misfit + lead < own.misfit
        } else {
            totals.verified_tracks > 0 || (totals.rows_read > CHANCE_ROWS && own.rows_read == 0)
        };
        is_better.then_some(other)
    }

    /// Tries every format of one channel.
    pub fn identify(&self) -> Result<Finding> {
        // A capture that cannot be opened has its own message, and is no matter of format.
        let is_fast = self.signal(0)?.rate > Some(1e6);
        let mut finding =
            Finding { best: None, samples_tried: 0, obstacle: String::new(), is_refused: false };
        let formats: Vec<_> = self.formats().filter(|format| format.channels == 1).collect();
        let mut readers = Vec::new();
        for (number, samples) in LENGTHS.into_iter().enumerate().take(self.rounds) {
            let mut round = Round { number, is_fast, readers, found: Vec::new(), ahead: HashMap::new() };
            let mut is_all = false;
            for (index, &format) in formats.iter().enumerate() {
                if !round.is_worth_trying(format) {
                    continue;
                }
                // The very first may well end the search.
                let others = if index > 0 || number > 0 { &formats[index + 1..] } else { &[] };
                let trial = self.trial_in(&mut round, format, others);
                let (totals, obstacle, ended) = match trial {
                    // A format that cannot work without a setting, such as the rate, is passed over.
                    Err(error) if error.is::<Mistake>() && index > 0 => continue,
                    result => result?,
                };
                if index == 0 {
                    finding.obstacle = obstacle.text;
                    finding.is_refused = obstacle.is_refusal;
                    is_all = ended;
                }
                if number == 0
                    && !ended
                    && let Some(totals) = self.verified_in_more(format, &totals)
                {
                    return Ok(Finding {
                        best: Some((format, totals)),
                        samples_tried: LENGTHS[1],
                        ..finding
                    });
                }
                // No other format's codes can pass the same tracks, and to try one that does not fit is slow.
                let is_proven = if format.is_video {
                    totals.verified_tracks > 0 && totals.misfit < LITTLE_MISFIT
                } else {
                    !format.is_longitudinal && 2 * totals.verified_tracks > totals.tracks.max(2)
                };
                round.found.extend((totals.rows_read > 0).then_some((format, totals)));
                if is_proven {
                    break;
                }
            }
            let found = round.into_best_fits();
            let is_alone = found.len() == 1;
            readers = found.iter().map(|(format, _)| format.name).collect();
            let best = found.into_iter().rev().max_by_key(|(_, totals)| score(totals));
            // Without further attempts a faint tape gives only chance rows, which must not overrule the first round.
            if finding.best.is_none() || best.as_ref().is_some_and(|(_, totals)| score(totals).0 > 0) {
                finding.best = best;
            }
            finding.samples_tried = samples;
            let is_sure = |(_, totals): &(_, Totals)| is_alone || totals.verified_tracks > 0 || number > 0;
            if is_all || finding.best.as_ref().is_some_and(is_sure) {
                break;
            }
        }
        Ok(finding)
    }
}
