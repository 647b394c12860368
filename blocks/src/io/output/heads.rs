//! Putting the tracks of several heads, each on a channel of its own, in the order of the tape.
//!
//! Tracks wait until no earlier one can come. The latest of them show how the heads take turns, and each track leaves
//! with the lag and the pitch that make those turns even. So what follows can count them as if one head had read them all.

use std::hash::{DefaultHasher, Hash, Hasher};

use super::counter::{Counter, Identification, MOST_HEADS, signed_steps};
use super::round::{Evidence, Round, Sighting, most_lag};
use super::{Basis, Ledger};
use crate::packet::{Packet, Track, Words};

/// The tracks that are learned from.
const REMEMBERED: usize = 64;

/// A deframer gives a track up to so many track lengths and samples after its start.
const LATENESS: (f64, f64) = (4.0, (1 << 21) as f64);

/// Tracks with a shorter pitch overlap.
const OVERLAPPING: f64 = 0.9;

/// A head may read on into the start of the next track. Such a piece has less than one of so many of its rows, and
/// lies within this share of a turn of the whole one.
const PIECE: (u32, f64) = (4, 0.3);

/// A count agrees with the timing to this share of a turn.
const IN_STEP: f64 = 0.2;

/// The bytes of a track that its mark is made from.
const MARKED_BYTES: usize = 64;

const UNEVEN: &str =
    "the heads do not take even turns, and the tracks bear no numbers, so their order is a guess";

/// What becomes of a track.
pub(super) enum Turn {
    Next(Packet<Words>),
    /// Another channel has it too.
    Copy(Box<Track>),
    /// It is not of the recording.
    Stranger(Box<Track>),
}

#[derive(Debug)]
pub(super) struct Heads {
    pub(super) channels: usize,
    pub(super) uses_counter: bool,
    addresses: u64,
    waiting: Vec<Packet<Words>>,
    /// The latest tracks in the order of time, and the latest that bear a number, which may be far older.
    seen: Vec<Sighting>,
    numbered: Vec<Sighting>,
    /// With the track lengths from one of its counts to the next.
    counter: Option<(Counter, f64)>,
    /// Unless tracks have come since it was learned.
    round: Option<Round>,
    /// The even time and the rows of the last track that left.
    last: Option<(f64, u32)>,
}

fn identification(track: &Track) -> Option<Identification> {
    track.identification.as_deref()?.try_into().ok()
}

fn sighting(track: &Track, words: &Words) -> Sighting {
    let mut hasher = DefaultHasher::new();
    let first_bytes = words.words.first().map(|word| &word.bytes[..word.bytes.len().min(MARKED_BYTES)]);
    (&track.identification, &track.claimed_addresses, first_bytes).hash(&mut hasher);
    Sighting {
        channel: track.channel.unwrap_or(0),
        start: track.extent.start,
        length: track.length(),
        address: track.claimed_addresses.first().copied(),
        identification: identification(track),
        is_sure: track.identification_is_sure,
        mark: hasher.finish(),
    }
}

fn remember(all: &mut Vec<Sighting>, track: Sighting) {
    all.insert(all.partition_point(|other| other.start <= track.start), track);
    all.drain(..all.len().saturating_sub(REMEMBERED));
}

/// When it would have started, if the heads took even turns.
fn even_time(track: &Track) -> f64 {
    track.extent.start - track.lag * track.length()
}

impl Heads {
    pub(super) fn new(addresses: u64) -> Self {
        Heads {
            channels: 1,
            uses_counter: true,
            addresses,
            waiting: Vec::new(),
            seen: Vec::new(),
            numbered: Vec::new(),
            counter: None,
            round: None,
            last: None,
        }
    }

    /// Whether there is anything to do for this track.
    pub(super) fn cares_for(&self, track: &Track) -> bool {
        self.channels > 1 || (self.uses_counter && track.identification.is_some()) || self.counter.is_some()
    }

    /// How many tracks later the second is, if a counter has proved itself, and the postambles or the timing bear it out.
    pub(super) fn counted_steps(&self, from: &Track, to: &Track) -> Option<i64> {
        let (counter, pitch) = self.counter?;
        let pair = [identification(from)?, identification(to)?];
        let is_other_recording = from.channel == to.channel && !counter.is_all_that_differs(pair[0], pair[1]);
        let steps = if is_other_recording { i64::MIN } else { counter.steps(pair[0], pair[1])? };
        let turns = (even_time(to) - even_time(from)) / from.length() / pitch;
        let is_sure = from.identification_is_sure && to.identification_is_sure;
        (is_sure || (turns - steps as f64).abs() < IN_STEP).then_some(steps)
    }

    pub(super) fn push(&mut self, mut packet: Packet<Words>) {
        if let Some(track) = packet.origin.track.as_deref().filter(|track| track.rows_read > track.rows_lost)
        {
            let track = sighting(track, &packet.payload);
            remember(&mut self.seen, track);
            if track.address.is_some() || (self.uses_counter && track.identification.is_some()) {
                remember(&mut self.numbered, track);
            }
            self.round = None;
        }
        if self.channels > 1 {
            // So many tracks' samples would take much memory.
            packet.origin.samples.clear();
        }
        self.waiting.push(packet);
    }

    fn learn(&mut self, ledger: &Ledger) -> Round {
        let has_addresses = self.numbered.iter().any(|track| track.address.is_some());
        let counter = if has_addresses { None } else { Counter::learn(&self.numbered) };
        let steps = |from: &Sighting, to: &Sighting| match counter {
            Some(counter) => counter.steps(from.identification?, to.identification?),
            None => Some(signed_steps(from.address? as i64, to.address? as i64, self.addresses as i64)),
        };
        let is_numbered = has_addresses || counter.is_some();
        let round = is_numbered.then(|| Round::by_numbers(&self.numbered, steps)).flatten();
        let round = round.unwrap_or_else(|| Round::by_times(&self.seen));
        self.counter = counter.zip(round.pitch);
        self.tell_of(&round, ledger);
        round
    }

    fn tell_of(&self, round: &Round, ledger: &Ledger) {
        let heads = round.lags.len();
        if self.counter.is_some() {
            ledger.settled("identification", "the identification counts the tracks", true);
        }
        if heads < 2 || heads < ledger.totals().heads {
            return;
        }
        let (by, basis) = match round.evidence {
            Evidence::Numbers if self.counter.is_some() => {
                ("a counter in their identification", Basis::Found)
            }
            Evidence::Numbers => ("their addresses", Basis::Found),
            Evidence::Turns => ("their times", Basis::Found),
            Evidence::Times | Evidence::None => ("their times", Basis::Guessed),
        };
        let reading = format!("{heads} channels hold one recording, whose tracks are put in order by {by}");
        ledger.add_convention("heads", reading, basis);
        ledger.change_totals(|totals| totals.heads = heads);
    }

    /// Whether the earliest track that waits can no longer be overtaken, and the heads have all had their turns.
    fn is_due(&self) -> bool {
        let tracks = || self.waiting.iter().filter_map(|packet| packet.origin.track.as_deref());
        let Some(first) = tracks().min_by(|a, b| a.extent.start.total_cmp(&b.extent.start)) else {
            return true;
        };
        let waited = tracks().map(|track| track.extent.start - first.extent.start).fold(0.0, f64::max);
        let has_turned =
            self.last.is_some() || tracks().filter(|track| track.channel == first.channel).count() > 2;
        let longest_turn = if has_turned { 0.0 } else { 2.0 * MOST_HEADS as f64 };
        waited > (LATENESS.0 + longest_turn) * first.length() + LATENESS.1 + most_lag(first.length())
    }

    /// The next track in the order of the tape, if that is known yet.
    pub(super) fn next_turn(&mut self, has_ended: bool, ledger: &Ledger) -> Option<Turn> {
        if self.waiting.is_empty() || (self.channels > 1 && !has_ended && !self.is_due()) {
            return None;
        }
        let round = self.round.take().unwrap_or_else(|| self.learn(ledger));
        for track in self.waiting.iter_mut().filter_map(|packet| packet.origin.track.as_deref_mut()) {
            track.lag = round.lags.get(&track.channel.unwrap_or(0)).copied().unwrap_or(0.0);
            track.pitch = round.pitch.filter(|&pitch| pitch > 0.0 && pitch < OVERLAPPING);
        }
        let time = |index: &usize| self.waiting[*index].origin.track.as_deref().map_or(f64::MIN, even_time);
        let earliest = (0..self.waiting.len()).min_by(|a, b| time(a).total_cmp(&time(b)))?;
        let packet = self.waiting.remove(earliest);
        let turn = self.judge(packet, &round, ledger);
        self.round = Some(round);
        Some(turn)
    }

    fn judge(&mut self, mut packet: Packet<Words>, round: &Round, ledger: &Ledger) -> Turn {
        let Some(mut track) = packet.origin.track.take() else { return Turn::Next(packet) };
        let own = sighting(&track, &packet.payload);
        if round.strangers.contains(&own.channel) {
            if self.seen.iter().any(|other| other.is_copy_of(&own)) {
                return Turn::Copy(track);
            }
            ledger.note(format!(
                "channel {0} holds tracks that do not take turns with the others, and is left out. Play it with --channel {0}",
                own.channel
            ));
            return Turn::Stranger(track);
        }
        if self.channels > 1 && self.is_piece(&track) {
            return Turn::Copy(track);
        }
        if round.evidence == Evidence::None {
            ledger.note(UNEVEN);
            track.unplaced = true;
        }
        if round.stride.is_some_and(|stride| stride >= 2.0 * round.lags.len() as f64) && self.last.is_none() {
            ledger.note("the tracks' numbers show that some heads are not in the capture. Take each head on a channel of its own");
        }
        self.last = Some((even_time(&track), track.rows_read));
        packet.origin.track = Some(track);
        Turn::Next(packet)
    }

    /// Whether another head has all of the track that this is only a piece of.
    fn is_piece(&self, track: &Track) -> bool {
        let (share, near) = PIECE;
        let near = near * track.pitch.unwrap_or(1.0) * track.length();
        let others = self.waiting.iter().filter_map(|packet| packet.origin.track.as_deref());
        let is_here = |other: &&Track| (other.extent.start - track.extent.start).abs() < near;
        let later =
            others.filter(is_here).filter(|other| (other.lag - track.lag).abs() * track.length() < near);
        let earlier =
            self.last.filter(|(time, _)| (time - even_time(track)).abs() < near).map(|(_, rows)| rows);
        later.map(|other| other.rows_read).chain(earlier).any(|rows| rows > share * track.rows_read)
    }
}
