//! How the heads of a scanner take turns: which channels belong to one recording, and how their times give its order.

use std::collections::{BTreeMap, BTreeSet};

use super::counter::{Identification, MOST_HEADS};
use crate::dsp::quantile;

/// A channel may run so many track lengths and samples before or behind its turn, and still be of the same recording.
const MOST_LAG: (f64, f64) = (4.0, (1 << 20) as f64);

/// The heads of one scanner have cells of one length, to this share.
const SAME_RATE: f64 = 0.01;

/// Tracks that start within this share of their length come at once.
const AT_ONCE: f64 = 0.02;

/// An even turn is kept to this share.
const EVEN: f64 = 0.2;

/// A channel that takes fewer steps than this from track to track has them all.
const WHOLE_STRIDE: f64 = 1.5;

/// What is kept of a track to learn from.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Sighting {
    pub(super) channel: usize,
    pub(super) start: f64,
    pub(super) length: f64,
    pub(super) address: Option<u64>,
    pub(super) identification: Option<Identification>,
    /// The postamble repeats that.
    pub(super) is_sure: bool,
    /// A digest of its labels and its first bytes.
    pub(super) mark: u64,
}

impl Sighting {
    pub(super) fn lengths_to(&self, later: &Sighting) -> f64 {
        (later.start - self.start) / self.length
    }

    /// Whether another channel has this very track, at the same time.
    pub(super) fn is_copy_of(&self, other: &Sighting) -> bool {
        self.channel != other.channel && self.mark == other.mark && self.lengths_to(other).abs() < AT_ONCE
    }
}

/// In samples, the most that a channel may be off its turn.
pub(super) fn most_lag(length: f64) -> f64 {
    MOST_LAG.0 * length + MOST_LAG.1
}

/// Each track with the next on its channel.
pub(super) fn successive(seen: &[Sighting]) -> impl Iterator<Item = (&Sighting, &Sighting)> {
    let with_next = |(index, from)| Some((from, on_channel(&seen[index + 1..], from).next()?));
    seen.iter().enumerate().filter_map(with_next)
}

fn on_channel<'a>(seen: &'a [Sighting], like: &Sighting) -> impl Iterator<Item = &'a Sighting> + use<'a> {
    let channel = like.channel;
    seen.iter().filter(move |track| track.channel == channel)
}

fn median(values: impl Iterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values.get(values.len().saturating_sub(1) / 2).copied()
}

/// The first track of each channel, from the lowest channel on.
fn firsts(seen: &[Sighting]) -> Vec<&Sighting> {
    let by_channel: BTreeMap<usize, &Sighting> =
        seen.iter().rev().map(|track| (track.channel, track)).collect();
    by_channel.into_values().collect()
}

/// What gives the order of the channels.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Evidence {
    /// Addresses, or a counter.
    Numbers,
    /// They take even turns, and each has room for the others between its tracks.
    Turns,
    /// They take even turns, but each might be a whole recording.
    #[default]
    Times,
    /// They do not take even turns.
    None,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Round {
    pub(super) evidence: Evidence,
    /// From one track of the tape to the next, in track lengths.
    pub(super) pitch: Option<f64>,
    /// The tracks from one on a channel to its next, if their numbers show that.
    pub(super) stride: Option<f64>,
    /// For each channel of the recording, the track lengths by which it is later than an even turn.
    pub(super) lags: BTreeMap<usize, f64>,
    /// The channels that hold another recording, or tracks that a lower channel has.
    pub(super) strangers: BTreeSet<usize>,
}

impl Round {
    /// Whether most tracks of a channel are the same as some of a channel that has been taken.
    fn has_twin(
        &self,
        seen: &[Sighting],
        first: &Sighting,
        are_one: impl Fn(&Sighting, &Sighting) -> bool,
    ) -> bool {
        let taken = || seen.iter().filter(|other| self.lags.contains_key(&other.channel));
        let twins = on_channel(seen, first).filter(|track| taken().any(|other| are_one(other, track)));
        2 * twins.count() >= on_channel(seen, first).count()
    }

    /// Goes by tracks that each have a number, in the order of time. `steps` counts from one to another.
    pub(super) fn by_numbers(
        seen: &[Sighting],
        steps: impl Fn(&Sighting, &Sighting) -> Option<i64>,
    ) -> Option<Round> {
        let firsts = firsts(seen);
        let reference = *firsts.first()?;
        let turns: Vec<(f64, f64)> = successive(seen)
            .filter(|(from, _)| from.channel == reference.channel)
            .filter_map(|(from, to)| Some((from.lengths_to(to), steps(from, to)?)))
            .filter(|(_, steps)| (1..=2 * MOST_HEADS).contains(steps))
            .map(|(lengths, steps)| (lengths, steps as f64))
            .collect();
        let pitch = median(turns.iter().map(|(lengths, steps)| lengths / steps));
        // A channel that is switched between two heads may take short and long steps by turns.
        let stride = pitch.map(|_| {
            let [short, long] =
                [0.3, 0.7].map(|share| quantile(turns.iter().map(|turn| turn.1 as f32), share));
            f64::from(short.midpoint(long))
        });
        let pitch = pitch.unwrap_or(1.0 / firsts.len() as f64);
        let mut round = Round { evidence: Evidence::Numbers, pitch: Some(pitch), stride, ..Round::default() };
        round.lags.insert(reference.channel, 0.0);
        let lag_of = |track: &Sighting| {
            let apart = |other: &&Sighting| (other.start - track.start).abs() as u64;
            let near = on_channel(seen, reference).min_by_key(apart)?;
            Some(near.lengths_to(track) - steps(near, track)? as f64 * pitch)
        };
        for first in &firsts[1..] {
            let lag = median(on_channel(seen, first).filter_map(lag_of))
                .filter(|lag| lag.abs() * first.length < most_lag(first.length))
                .filter(|_| stride.is_none_or(|stride| stride >= WHOLE_STRIDE))
                .filter(|_| !round.has_twin(seen, first, |one, other| steps(one, other) == Some(0)));
            match lag {
                Some(lag) => _ = round.lags.insert(first.channel, lag),
                None => _ = round.strangers.insert(first.channel),
            }
        }
        Some(round)
    }

    /// Goes by the times alone.
    pub(super) fn by_times(seen: &[Sighting]) -> Round {
        let mut round = Round::default();
        let firsts = firsts(seen);
        let length_of = |first: &Sighting| median(on_channel(seen, first).map(|track| track.length));
        for first in &firsts {
            let ratio = length_of(first).zip(length_of(firsts[0])).map_or(1.0, |(own, usual)| own / usual);
            if ratio.ln().abs() > SAME_RATE || round.has_twin(seen, first, Sighting::is_copy_of) {
                round.strangers.insert(first.channel);
            } else {
                round.lags.insert(first.channel, 0.0);
            }
        }
        if round.lags.len() < 2 {
            return round;
        }
        let own: Vec<Sighting> =
            seen.iter().filter(|track| round.lags.contains_key(&track.channel)).copied().collect();
        let turn = median(successive(&own).map(|(from, to)| from.lengths_to(to)));
        let intervals: Vec<f64> = own.windows(2).map(|pair| pair[0].lengths_to(&pair[1])).collect();
        let pitch = f64::from(quantile(intervals.iter().map(|&interval| interval as f32), 0.25));
        let is_whole = |lengths: f64| (lengths / pitch - (lengths / pitch).round().max(1.0)).abs() < EVEN;
        let is_short = |lengths: f64| lengths < pitch * MOST_HEADS as f64 + EVEN * pitch;
        let uneven = intervals.iter().filter(|&&interval| !is_whole(interval)).count();
        if pitch > AT_ONCE
            && 4 * uneven < intervals.len()
            && turn.is_none_or(|turn| is_whole(turn) && is_short(turn))
        {
            let evidence = if turn > Some(WHOLE_STRIDE) { Evidence::Turns } else { Evidence::Times };
            return Round { evidence, pitch: Some(pitch), ..round };
        }
        round.spread_evenly(&own, turn.unwrap_or(1.0));
        round
    }

    /// Takes the channels in the order in which they first come, as if each had an equal share of a turn.
    fn spread_evenly(&mut self, seen: &[Sighting], turn: f64) {
        let phase = |first: &&Sighting| (seen[0].lengths_to(first).rem_euclid(turn), first.channel);
        let mut phases: Vec<(f64, usize)> = firsts(seen).iter().map(phase).collect();
        phases.sort_by(|a, b| a.0.total_cmp(&b.0));
        let pitch = turn / phases.len() as f64;
        for (rank, (phase, channel)) in phases.into_iter().enumerate() {
            self.lags.insert(channel, phase - rank as f64 * pitch);
        }
        self.pitch = Some(pitch);
        self.evidence = Evidence::None;
    }
}
