//! How the heads of a scanner take turns: which channels belong to one recording, and how their times give its order.

use std::collections::{BTreeMap, BTreeSet};

use super::counter::{Identification, LONGEST_STRIDE, MOST_HEADS, ROOM_FOR_A_HEAD};
use crate::dsp::quantile;

/// A channel may run so many track lengths and samples before or behind its turn, and still be of the same recording.
const MOST_LAG_LENGTHS: f64 = 4.0;
const MOST_LAG_SAMPLES: f64 = (1 << 20) as f64;

/// The heads of one scanner have cells of one length, to this share.
const SAME_RATE: f64 = 0.01;

/// Tracks that start within this share of their length come at once.
pub(super) const AT_ONCE: f64 = 0.02;

/// An even turn is kept to this share.
const EVEN: f64 = 0.2;

/// A channel that takes fewer steps than this from track to track has them all.
const WHOLE_STRIDE: f64 = 1.5;

/// Of two intervals the shorter is right, since a lost track only lengthens one.
const LOWER_MEDIAN: f32 = 0.499;

/// At least this share of the intervals has no lost track in it.
const UNBROKEN: f32 = 0.25;

/// Even turns may have one interval in so many that is off, as at an edit.
const INTERVALS_FOR_AN_EDIT: usize = 4;

/// The quantiles of the short and the long steps, of a channel that takes both by turns.
const SHORT_AND_LONG: [f32; 2] = [0.3, 0.7];

/// Fewer equal steps may be chance.
const FEWEST_TURNS: usize = 3;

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
    MOST_LAG_LENGTHS * length + MOST_LAG_SAMPLES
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
    let mut values = values.map(|value| value as f32).peekable();
    values.peek()?;
    Some(quantile(values, LOWER_MEDIAN).into())
}

/// From each track to the next, on whichever channel.
fn intervals(seen: &[Sighting]) -> Vec<f64> {
    seen.windows(2).map(|pair| pair[0].lengths_to(&pair[1])).collect()
}

/// The interval that has no lost track in it.
fn shortest_usual(intervals: impl IntoIterator<Item = f64>) -> f64 {
    quantile(intervals.into_iter().map(|interval| interval as f32), UNBROKEN).into()
}

/// Whether there is time for a further track after each of these.
pub(super) fn leave_room(seen: &[Sighting]) -> bool {
    seen.len() > FEWEST_TURNS && shortest_usual(intervals(seen)) > ROOM_FOR_A_HEAD
}

/// The first track of each channel, from the lowest channel on.
pub(super) fn firsts(seen: &[Sighting]) -> Vec<&Sighting> {
    let by_channel: BTreeMap<usize, &Sighting> =
        seen.iter().rev().map(|track| (track.channel, track)).collect();
    by_channel.into_values().collect()
}

/// Whether the channels of these two tracks have cells of one length.
fn have_one_rate(seen: &[Sighting], one: &Sighting, other: &Sighting) -> bool {
    let length = |like: &Sighting| median(on_channel(seen, like).map(|track| track.length));
    length(one).zip(length(other)).is_none_or(|(one, other)| (one / other).ln().abs() <= SAME_RATE)
}

/// From a track to the next on its channel, in time and by their numbers.
struct Turn {
    lengths: f64,
    steps: f64,
}

/// The usual steps, short and long. A channel that is switched between two heads may take both by turns.
fn strides_of(turns: &[Turn]) -> Option<[f64; 2]> {
    turns.first()?;
    Some(SHORT_AND_LONG.map(|share| quantile(turns.iter().map(|turn| turn.steps as f32), share).into()))
}

/// What gives the order of the channels.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Evidence {
    /// Addresses, or a counter.
    Numbers,
    /// They take even turns.
    #[default]
    Turns,
    /// They do not take even turns.
    None,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Round {
    pub(super) evidence: Evidence,
    /// From one track of the tape to the next, in track lengths.
    pub(super) pitch: Option<f64>,
    /// The tracks from one on a channel to its next, if their numbers show that it is always as many.
    pub(super) stride: Option<f64>,
    /// Without numbers: each channel has room for the others between its tracks, so none is a whole recording.
    pub(super) has_room: bool,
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

    /// Whether this is an earlier round with some of its heads gone, as when they clog.
    pub(super) fn is_remnant_of(&self, earlier: &Round) -> bool {
        let has_fewer_turns = self.lags.len() < earlier.lags.len()
            || self.evidence == Evidence::None
            || self.pitch.zip(earlier.pitch).is_some_and(|(now, then)| now > WHOLE_STRIDE * then);
        earlier.lags.len() > 1
            && earlier.evidence == Evidence::Turns
            && self.lags.keys().all(|channel| earlier.lags.contains_key(channel))
            && has_fewer_turns
    }

    /// Goes by tracks that each have a number, in the order of time. `steps` counts from one to another.
    pub(super) fn by_numbers(
        seen: &[Sighting],
        steps: impl Fn(&Sighting, &Sighting) -> Option<i64>,
    ) -> Option<Round> {
        let firsts = firsts(seen);
        let reference = *firsts.first()?;
        let turns_on = |channel: usize| -> Vec<Turn> {
            let turn = |(from, to): (&Sighting, &Sighting)| {
                let steps = steps(from, to).filter(|steps| (1..=2 * LONGEST_STRIDE).contains(steps))?;
                Some(Turn { lengths: from.lengths_to(to), steps: steps as f64 })
            };
            successive(seen).filter(|(from, _)| from.channel == channel).filter_map(turn).collect()
        };
        let turns = turns_on(reference.channel);
        let pitch = median(turns.iter().map(|turn| turn.lengths / turn.steps));
        let is_regular = |[short, long]: &[f64; 2]| short == long && turns.len() >= FEWEST_TURNS;
        let stride = strides_of(&turns).filter(is_regular).map(|[short, _]| short);
        let has_only_some = |channel: usize| {
            strides_of(&turns_on(channel)).is_none_or(|[short, long]| short.midpoint(long) >= WHOLE_STRIDE)
        };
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
                .filter(|_| has_only_some(reference.channel) && has_only_some(first.channel))
                .filter(|_| have_one_rate(seen, first, reference))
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
        for first in &firsts {
            if !have_one_rate(seen, first, firsts[0]) || round.has_twin(seen, first, Sighting::is_copy_of) {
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
        let intervals = intervals(&own);
        // While a head is clogged, the intervals between the other's tracks are whole turns.
        let handovers = own.windows(2).filter(|pair| pair[0].channel != pair[1].channel);
        let pitch = shortest_usual(handovers.map(|pair| pair[0].lengths_to(&pair[1])));
        round.has_room = turn > Some(WHOLE_STRIDE);
        let is_whole = |lengths: f64| (lengths / pitch - (lengths / pitch).round().max(1.0)).abs() < EVEN;
        let is_short = |lengths: f64| lengths < pitch * MOST_HEADS as f64 + EVEN * pitch;
        let uneven = intervals.iter().filter(|&&interval| !is_whole(interval)).count();
        if pitch > AT_ONCE
            && INTERVALS_FOR_AN_EDIT * uneven < intervals.len()
            && turn.is_none_or(|turn| is_whole(turn) && is_short(turn))
        {
            return Round { evidence: Evidence::Turns, pitch: Some(pitch), ..round };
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
