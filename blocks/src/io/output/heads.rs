//! Putting the tracks of several heads, each on a channel of its own, in the order of the tape.
//!
//! Tracks wait until no earlier one can come. The latest of them show how the heads take turns, and each track leaves
//! with the lag and the pitch that make those turns even. So what follows can count them as if one head had read them all.

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hash, Hasher};

use super::counter::{Counter, Identification, MOST_HEADS, signed_steps};
use super::round::{AT_ONCE, Evidence, Round, Sighting, leave_room, most_lag};
use super::{Basis, Convention, Ledger};
use crate::packet::{Packet, Track, Word, Words};

/// The tracks that are learned from.
const REMEMBERED: usize = 64;

/// Of a row of like steps, each of the first is learned from, and then one in as many.
const FIRST_STEPS: usize = 16;

/// A track that leaks into another channel reads at least so much worse there.
const CROSSTALK_DB: f32 = 6.0;

/// A copy has more than one in so many bytes right, however faint it is.
const BYTES_FOR_ONE_ALIKE: usize = 4;

/// A deframer gives a track up to so many track lengths and samples after its start.
const LATE_LENGTHS: f64 = 4.0;
const LATE_SAMPLES: f64 = (1 << 21) as f64;

/// Tracks with a shorter pitch overlap.
const OVERLAPPING: f64 = 0.9;

/// A head may read on into the start of the next track. Such a piece has less than one of so many of its rows, and
/// lies within this share of a turn of the whole one.
const PIECES_IN_A_TRACK: u32 = 4;
const PIECE_NEAR: f64 = 0.3;

/// A count agrees with the timing to this share of a turn.
const IN_STEP: f64 = 0.2;

/// The bytes of a track that its mark is made from.
const MARKED_BYTES: usize = 64;

const UNEVEN: &str =
    "the heads do not take even turns, and the tracks bear no numbers, so their order is a guess";

const MAY_BE_SEPARATE: &str = "the tracks bear no numbers, and each channel might be a whole recording. If they are not the heads of one scanner, play each with --channel";

const CROSSTALK: &str =
    "the channels pick up one another's tracks, which is passed over. Keep the probes' leads apart";

const LACKS_HEADS: &str = "the tracks' numbers show that some heads are clogged, or not in the capture. Take each head on a channel of its own";

const MAY_LACK_A_HEAD: &str = "there is time for a further track after each, and no number shows that there is none. If the scanner has more heads, take each on a channel of its own";

/// What becomes of a track.
pub(super) enum Turn {
    Next(Box<Packet<Words>>),
    /// Another channel has it too.
    Copy(Box<Track>),
    /// It is not of the recording.
    Stranger(Box<Track>),
}

/// A track that has left.
#[derive(Debug)]
struct Given {
    sighting: Sighting,
    even_time: f64,
    rows: u32,
}

#[derive(Debug)]
pub(super) struct Heads {
    pub(super) channels: usize,
    pub(super) uses_counter: bool,
    addresses: u64,
    waiting: Vec<Packet<Words>>,
    has_crosstalk: bool,
    /// Those of its tracks whose bytes prove them to be copies.
    leaked: Vec<Track>,
    /// The latest tracks in the order of time, and the latest that bear a number, which may be far older.
    seen: Vec<Sighting>,
    numbered: Vec<Sighting>,
    /// With the track lengths from one of its counts to the next.
    counter: Option<(Counter, f64)>,
    round: Round,
    /// Tracks have come since that was learned.
    has_news: bool,
    /// The latest tracks in a row that have only repeated the step before them.
    plain_steps: usize,
    /// The tracks of one channel leave room for those of a head that is not seen, and no number rules that out.
    may_lack_a_head: bool,
    /// The last from each head, or so.
    given: VecDeque<Given>,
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

/// Whether one track is only what another channel picks up of another.
fn has_leaked_from(faint: &Packet<Words>, loud: &Packet<Words>) -> bool {
    let mut pairs = faint.payload.words.iter().zip(&loud.payload.words);
    let differ =
        |(own, other): (&Word, &Word)| own.is_verified() && other.is_verified() && own.bytes != other.bytes;
    let tracks = faint.origin.track.as_deref().zip(loud.origin.track.as_deref());
    tracks.is_some_and(|(faint, loud)| may_have_leaked_from(faint, loud)) && !pairs.any(differ)
}

/// Whether a faint track has just the bytes of a loud one, or far more of them than chance and constant data explain.
fn are_alike(faint: &Words, loud: &Words) -> bool {
    let pairs = || faint.words.iter().zip(&loud.words);
    let mut varied = 0;
    let mut same = 0;
    for (own, other) in pairs() {
        for (own, [before, other]) in own.bytes.iter().skip(1).zip(other.bytes.array_windows()) {
            varied += usize::from(other != before);
            same += usize::from(other != before && own == other);
        }
    }
    let is_whole_copy = pairs().all(|(own, other)| own.is_verified() && own.bytes == other.bytes);
    is_whole_copy || BYTES_FOR_ONE_ALIKE * same > varied.max(loud.byte_count() / BYTES_FOR_ONE_ALIKE)
}

fn may_have_leaked_from(faint: &Track, loud: &Track) -> bool {
    let is_at_once = (faint.extent.start - loud.extent.start).abs() < AT_ONCE * loud.length();
    let is_fainter = faint.snr_db.zip(loud.snr_db).is_none_or(|(own, other)| own + CROSSTALK_DB < other);
    // Heads that read at once may have tracks of their own, which their labels show.
    let is_neighbour = |own: &u64| {
        loud.claimed_addresses
            .first()
            .is_some_and(|other| (1..MOST_HEADS as u64).contains(&own.abs_diff(*other)))
    };
    let has_own_label = match &faint.claimed_addresses[..] {
        [] => faint.identification_is_sure && faint.identification != loud.identification,
        claims => claims.iter().all(is_neighbour),
    };
    faint.channel != loud.channel && loud.snr_db.is_some() && is_at_once && is_fainter && !has_own_label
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
            has_crosstalk: false,
            leaked: Vec::new(),
            seen: Vec::new(),
            numbered: Vec::new(),
            counter: None,
            round: Round::default(),
            has_news: true,
            plain_steps: 0,
            may_lack_a_head: false,
            given: VecDeque::new(),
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
        let turns = (even_time(to) - even_time(from)) / from.length() / pitch;
        let is_in_step = |&steps: &i64| (turns - steps as f64).abs() < IN_STEP;
        let steps = counter.steps(pair[0], pair[1]);
        // A poor signal can turn one byte into the same wrong one in the preamble and the postamble.
        let may_be_misread = from.rows_lost + to.rows_lost > 0 && steps.filter(is_in_step).is_some();
        let is_other_recording =
            from.channel == to.channel && !counter.is_all_that_differs(pair[0], pair[1]) && !may_be_misread;
        let steps = if is_other_recording { i64::MIN } else { steps? };
        let is_sure = from.identification_is_sure && to.identification_is_sure;
        (is_sure || is_in_step(&steps)).then_some(steps)
    }

    fn note_crosstalk(&mut self, faint: Packet<Words>, is_proven: bool) {
        self.has_crosstalk = true;
        self.leaked.extend(faint.origin.track.filter(|_| is_proven).map(|track| *track));
    }

    /// The tracks since the last call that have proved to be crosstalk.
    pub(super) fn take_leaked(&mut self) -> Vec<Track> {
        std::mem::take(&mut self.leaked)
    }

    /// Takes the crosstalk of a track out of those that wait.
    fn drop_crosstalk_of(&mut self, loud: &Packet<Words>) {
        for faint in self.waiting.extract_if(.., |faint| has_leaked_from(faint, loud)).collect::<Vec<_>>() {
            let Some(track) = faint.origin.track.as_deref() else { continue };
            for all in [&mut self.seen, &mut self.numbered] {
                all.retain(|other| Some(other.channel) != track.channel || other.start != track.extent.start);
            }
            let is_proven = are_alike(&faint.payload, &loud.payload);
            self.note_crosstalk(faint, is_proven);
        }
    }

    pub(super) fn push(&mut self, mut packet: Packet<Words>) {
        if let Some(loud) = self.waiting.iter().find(|loud| has_leaked_from(&packet, loud)) {
            let is_proven = are_alike(&packet.payload, &loud.payload);
            return self.note_crosstalk(packet, is_proven);
        }
        self.drop_crosstalk_of(&packet);
        if let Some(track) = packet.origin.track.as_deref().filter(|track| track.rows_read > track.rows_lost)
        {
            let track = sighting(track, &packet.payload);
            remember(&mut self.seen, track);
            if track.address.is_some() || (self.uses_counter && track.identification.is_some()) {
                remember(&mut self.numbered, track);
            }
            self.plain_steps = if self.last_step_is_plain() { self.plain_steps + 1 } else { 0 };
            // Learning is slow, and finds little that is new while the steps are all alike.
            self.has_news |= self.plain_steps < FIRST_STEPS
                || (self.plain_steps <= REMEMBERED && self.plain_steps.is_multiple_of(FIRST_STEPS));
        }
        if self.channels > 1 {
            // So many tracks' samples would take much memory.
            packet.origin.samples.clear();
        }
        self.waiting.push(packet);
    }

    /// Whether the latest track of a single channel follows the one before just as that follows its own.
    fn last_step_is_plain(&self) -> bool {
        let [.., first, second, third] = &self.seen[..] else { return false };
        let steps = |from: &Sighting, to: &Sighting| {
            let (from, to) = from.identification.zip(to.identification)?;
            match self.counter {
                Some((counter, _)) => {
                    counter.steps(from, to).filter(|_| counter.is_all_that_differs(from, to))
                }
                None => (from == to).then_some(0),
            }
        };
        let is_on_time = (second.lengths_to(third) - first.lengths_to(second)).abs() < AT_ONCE;
        let is_counted_alike = steps(second, third).is_some_and(|own| steps(first, second) == Some(own));
        self.channels == 1 && is_on_time && is_counted_alike
    }

    fn learn(&mut self, ledger: &Ledger) {
        let has_addresses = self.numbered.iter().any(|track| track.address.is_some());
        let counter = if has_addresses { None } else { Counter::learn(&self.numbered) };
        let steps = |from: &Sighting, to: &Sighting| match counter {
            Some(counter) => counter.steps(from.identification?, to.identification?),
            None => Some(signed_steps(from.address? as i64, to.address? as i64, self.addresses as i64)),
        };
        let is_numbered = has_addresses || counter.is_some();
        let round = is_numbered.then(|| Round::by_numbers(&self.numbered, steps)).flatten();
        let round = round.unwrap_or_else(|| Round::by_times(&self.seen));
        // Without numbers, only the turns that a clogged head used to take show that its tracks are missing.
        if round.evidence == Evidence::Numbers || !round.is_remnant_of(&self.round) {
            self.round = round;
        }
        self.counter = counter.zip(self.round.pitch);
        if self.counter.is_some() {
            ledger.settled("identification", "the identification counts the tracks", true);
        }
        self.tell_of_order(ledger);
        let heads = self.round.lags.len();
        let lacks_heads = self.round.stride.is_some_and(|stride| stride >= 2.0 * heads as f64);
        // A counter whose steps vary, as among the tracks of `--keep-damaged`, places them all the same.
        let is_counted = has_addresses || (self.counter.is_some() && self.round.stride.is_none());
        self.may_lack_a_head = !lacks_heads && !is_counted && heads == 1 && leave_room(&self.seen);
        if lacks_heads {
            ledger.found(Convention::MISSING_HEADS, LACKS_HEADS);
        } else if self.may_lack_a_head {
            ledger.add_convention(Convention::MISSING_HEADS, "one channel has every track", Basis::Guessed);
            ledger.note(MAY_LACK_A_HEAD);
        }
    }

    fn tell_of_order(&self, ledger: &Ledger) {
        let round = &self.round;
        let heads = round.lags.len();
        if heads < 2 || heads < ledger.totals().heads {
            return;
        }
        let (by, basis) = match round.evidence {
            Evidence::Numbers if self.counter.is_some() => {
                ("a counter in their identification", Basis::Found)
            }
            Evidence::Numbers => ("their addresses", Basis::Found),
            _ if round.has_room => ("their times", Basis::Found),
            _ => ("their times", Basis::Guessed),
        };
        let reading = format!("{heads} channels hold one recording, whose tracks are put in order by {by}");
        ledger.add_convention(Convention::HEADS, reading, basis);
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
            !self.given.is_empty() || tracks().filter(|track| track.channel == first.channel).count() > 2;
        let longest_turn = if has_turned { 0.0 } else { 2.0 * MOST_HEADS as f64 };
        waited > (LATE_LENGTHS + longest_turn) * first.length() + LATE_SAMPLES + most_lag(first.length())
    }

    /// The next track in the order of the tape, if that is known yet.
    pub(super) fn next_turn(&mut self, has_ended: bool, ledger: &Ledger) -> Option<Turn> {
        if std::mem::take(&mut self.has_crosstalk) {
            ledger.note(CROSSTALK);
        }
        if self.waiting.is_empty() || (self.channels > 1 && !has_ended && !self.is_due()) {
            return None;
        }
        if std::mem::take(&mut self.has_news) {
            self.learn(ledger);
        }
        let round = &self.round;
        // The tracks of `--keep-damaged` lie evenly on one channel, whatever their numbers.
        let pitch = round.pitch.filter(|_| round.lags.len() > 1 || round.stride.is_some());
        for track in self.waiting.iter_mut().filter_map(|packet| packet.origin.track.as_deref_mut()) {
            track.lag = round.lags.get(&track.channel.unwrap_or(0)).copied().unwrap_or(0.0);
            track.pitch = pitch.filter(|&pitch| pitch > 0.0 && pitch < OVERLAPPING);
        }
        let time = |index: &usize| self.waiting[*index].origin.track.as_deref().map_or(f64::MIN, even_time);
        let earliest = (0..self.waiting.len()).min_by(|a, b| time(a).total_cmp(&time(b)))?;
        let packet = self.waiting.remove(earliest);
        Some(self.judge(packet, ledger))
    }

    fn judge(&mut self, mut packet: Packet<Words>, ledger: &Ledger) -> Turn {
        let Some(mut track) = packet.origin.track.take() else { return Turn::Next(packet.into()) };
        let own = sighting(&track, &packet.payload);
        if self.round.strangers.contains(&own.channel) {
            if self.has_copy_of(&own) {
                return Turn::Copy(track);
            }
            ledger.found(Convention::OTHER_RECORDINGS, "the channels hold more than one recording");
            ledger.note(format!(
                "channel {0} holds tracks that do not take turns with the others, and is left out. Play it with --channel {0}",
                own.channel
            ));
            return Turn::Stranger(track);
        }
        if self.channels > 1 && self.is_piece(&track) {
            return Turn::Copy(track);
        }
        match self.round.evidence {
            Evidence::None => {
                ledger.note(UNEVEN);
                track.unplaced = true;
            }
            Evidence::Turns if self.round.lags.len() > 1 && !self.round.has_room => {
                ledger.note(MAY_BE_SEPARATE)
            }
            _ => {}
        }
        // The other channels are likely to be clogged heads.
        track.unplaced |= self.channels > 1 && self.may_lack_a_head;
        self.given.push_back(Given { sighting: own, even_time: even_time(&track), rows: track.rows_read });
        self.given.drain(..self.given.len().saturating_sub(MOST_HEADS));
        packet.origin.track = Some(track);
        Turn::Next(packet.into())
    }

    fn has_copy_of(&self, own: &Sighting) -> bool {
        let of_packet =
            |packet: &Packet<Words>| Some(sighting(packet.origin.track.as_ref()?, &packet.payload));
        let mut near =
            self.given.iter().map(|given| given.sighting).chain(self.waiting.iter().filter_map(of_packet));
        near.any(|other| other.is_copy_of(own))
    }

    /// Whether another head has all of the track that this is only a piece of.
    fn is_piece(&self, track: &Track) -> bool {
        let near = PIECE_NEAR * track.pitch.unwrap_or(1.0) * track.length();
        let others = self.waiting.iter().filter_map(|packet| packet.origin.track.as_deref());
        let is_here = |other: &&Track| (other.extent.start - track.extent.start).abs() < near;
        let later =
            others.filter(is_here).filter(|other| (other.lag - track.lag).abs() * track.length() < near);
        let earlier = self.given.back().filter(|last| (last.even_time - even_time(track)).abs() < near);
        let mut rows = later.map(|other| other.rows_read).chain(earlier.map(|last| last.rows));
        rows.any(|rows| rows > PIECES_IN_A_TRACK * track.rows_read)
    }
}
