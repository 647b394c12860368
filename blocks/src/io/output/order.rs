//! Deciding where in the output each track belongs.
//!
//! No code protects an address, so one is believed only if something bears it out: the track before and the time
//! since, a track after, or the track's own second copy.

use std::collections::VecDeque;
use std::ops::Range;

use anyhow::Result;

use super::heads::{Heads, Turn};
use super::repeats::Repeats;
use super::{Audit, Before, Ledger, dropouts};
use crate::packet::{Packet, Track, Word, Words};
use crate::runtime::Serial;

/// The later tracks that may be asked.
const LOOK_AHEAD: usize = 3;

/// Addresses that skip up to this many tracks more than the time allows mean a loss. More is a jump.
pub(crate) const LONGEST_SKIP: u64 = 16;

/// The same, where the capture has lost an unknown number of samples.
const LONGEST_SKIP_AT_A_GAP: u64 = 4096;

/// Two tracks at such a distance neither overlap nor have room for a third between them.
const NEIGHBOURS: Range<f64> = 0.9..1.9;

/// An outer code corrects more than one lost row in so many.
const ROWS_FOR_ONE_LOST: u32 = 32;

/// Two readings of one track lie within this distance.
const SAME_PLACE: f64 = 0.002;

/// The most tracks that timing alone can count.
const LONGEST_COUNT: f64 = 64.0;

/// The most tracks that are filled in by a guess. In a longer break, one stands for however many there were.
const LONGEST_GUESS: f64 = 1024.0;

/// Tracks whose cells differ in length by a greater share are of two recordings.
const SAME_RATE: f64 = 0.035;

/// A signal outside the tracks is unread if it has this share of a track's length, or so many cells. Less may be a
/// run-up or a tracking area.
const SHORTEST_UNREAD: (f64, f64) = (0.3, 30_000.0);

/// Gives each track its address, notes the tracks that are missing before it, and starts a segment at each jump.
#[derive(Debug)]
pub struct TrackOrder {
    /// Knows the gaps in the capture.
    ledger: Ledger,
    audit: Audit,
    /// The stretch before the tracks that have not been struck off, if that may hold an unread signal.
    unexplained: Option<Before>,
    keeps_samples: bool,
    repeats: Repeats,
    heads: Heads,
    addresses: u64,
    tracks_per_set: u64,
    waiting: VecDeque<Packet<Words>>,
    last: Option<Track>,
    /// The address of `last` is a single reading that nothing bears out.
    last_is_tentative: bool,
    /// It has no address, and whole tracks may have been cut out of the capture within it.
    last_is_torn: bool,
    /// If the identification of `last` is not sure: the latest track of its segment whose is, and the steps from that.
    last_identified: Option<(Track, i64)>,
    /// From one track to the next, in track lengths.
    period: Option<f64>,
}

/// From the start of one track to the start of another, in track lengths. Where several heads read at once, it is
/// what it would be if they took even turns.
fn distance(from: &Track, to: &Track) -> f64 {
    // Samples that are lost or repeated within a track change its length.
    let whole = if to.may_be_spliced && !from.may_be_spliced { from } else { to };
    let lengths = (to.extent.start - from.extent.start) / whole.length() - (to.lag - from.lag);
    lengths / to.pitch.or(from.pitch).unwrap_or(1.0)
}

fn samples_of(track: &Track) -> Range<u64> {
    track.extent.start as u64..track.extent.end as u64
}

fn shortest_unread(track: &Track) -> u64 {
    let (share, cells) = SHORTEST_UNREAD;
    (share * track.length()).min(cells * track.samples_per_cell) as u64
}

/// Whether a track is made of two. Its timing shows that, or else its codes fail though its rows were read.
fn is_torn(track: &Track, words: &Words) -> bool {
    let failing = words.words.iter().filter(|word| !word.is_verified()).count();
    let has_its_rows = track.rows_read > ROWS_FOR_ONE_LOST * track.rows_lost;
    failing > 0 && (track.may_be_spliced || (has_its_rows && 3 * failing > words.words.len()))
}

/// Whether a track is surely of this format.
fn is_read(track: &Track, words: &Words) -> bool {
    (!track.may_be_kindred && track.rows_read > track.rows_lost) || words.words.iter().any(Word::is_verified)
}

fn differ_in_rate(one: &Track, other: &Track) -> bool {
    (one.samples_per_cell / other.samples_per_cell).ln().abs() > SAME_RATE
}

fn are_neighbours(distance: f64) -> bool {
    NEIGHBOURS.contains(&distance)
}

enum Verdict {
    Sure(u64),
    /// The timing says so, but there are signs of tracks lost without a trace.
    Disputed(u64),
    Tentative(u64),
    Unknown,
}

impl TrackOrder {
    /// After `addresses` tracks the address starts again from zero.
    pub fn new(addresses: u64, tracks_per_set: u64) -> Self {
        TrackOrder {
            ledger: Ledger::default(),
            audit: Audit::default(),
            unexplained: None,
            keeps_samples: true,
            repeats: Repeats::default(),
            heads: Heads::new(addresses.max(1)),
            addresses: addresses.max(1),
            tracks_per_set: tracks_per_set.max(1),
            waiting: VecDeque::new(),
            last: None,
            last_is_tentative: false,
            last_is_torn: false,
            last_identified: None,
            period: None,
        }
    }

    /// Does not go by timing across those gaps in this ledger whose length is not known.
    pub fn minding_gaps(self, ledger: Ledger) -> Self {
        TrackOrder { ledger, ..self }
    }

    /// Takes the tracks of so many channels, which each hold some of the heads, and puts them in one order.
    pub fn of_channels(mut self, channels: usize) -> Self {
        self.heads.channels = channels;
        self
    }

    /// Without addresses, it goes by a counter in the identification if one proves itself, unless this says not to.
    pub fn using_counter(mut self, uses_counter: bool) -> Self {
        self.heads.uses_counter = uses_counter;
        self
    }

    /// Strikes its tracks off a survey of the capture, so that any other signal is listed.
    #[doc(hidden)]
    pub fn audited_by(self, audit: Audit) -> Self {
        TrackOrder { audit, ..self }
    }

    /// Several tracks wait here, so it takes less memory to let go of their samples if no later stage looks at those.
    #[doc(hidden)]
    pub fn keeping_samples(self, keeps_samples: bool) -> Self {
        TrackOrder { keeps_samples, ..self }
    }

    fn time_is_lost(&self, from: &Track, to: &Track) -> bool {
        self.gaps_between(from, to) == Some(false)
    }

    fn gaps_between(&self, from: &Track, to: &Track) -> Option<bool> {
        self.ledger.gaps_within(from.extent.start..to.extent.end)
    }

    fn later_tracks(&self) -> impl Iterator<Item = &Track> + Clone {
        self.waiting.iter().filter_map(|packet| packet.origin.track.as_deref())
    }

    fn steps_up(&self, from: u64, to: u64) -> u64 {
        (to % self.addresses + self.addresses - from % self.addresses) % self.addresses
    }

    /// How many tracks further on `to` lies, if the timing leaves no doubt.
    fn count(&self, from: &Track, to: &Track) -> Option<u64> {
        let distance = distance(from, to);
        if self.time_is_lost(from, to) {
            let follows =
                |&before: &u64| to.claimed_addresses.iter().any(|&claim| self.steps_up(before, claim) == 1);
            let own = from.address.map_or(from.claimed_addresses.clone(), |address| vec![address]);
            return (are_neighbours(distance) && own.iter().any(follows)).then_some(1);
        }
        if are_neighbours(distance) && self.period.is_none() {
            return Some(1);
        }
        let count = distance / self.period.or(to.pitch.map(|_| 1.0))?;
        let is_whole = (0.5..LONGEST_COUNT).contains(&count) && (count - count.round()).abs() < 0.2;
        Some(count.round() as u64).filter(|&count| is_whole && (count == 1 || !differ_in_rate(from, to)))
    }

    fn learn_period(&mut self, track: &Track) {
        // Distances go by the pitch once the heads' turns have shown it.
        if self.last.as_ref().is_some_and(|last| last.pitch.is_some() != track.pitch.is_some()) {
            self.period = None;
        }
        let tracks = self.last.iter().chain([track]).chain(self.later_tracks());
        let single_step = |(from, to): (&Track, &Track)| {
            if let Some(steps @ 2..) = self.heads.counted_steps(from, to) {
                return Some(distance(from, to) / steps as f64).filter(|&period| are_neighbours(period));
            }
            let claims = &to.claimed_addresses;
            let steps = from.claimed_addresses.iter().flat_map(|&a| claims.iter().map(move |&b| (a, b)));
            let consecutive = steps.filter(|&(a, b)| self.steps_up(a, b) == 1).count() >= 2;
            Some(distance(from, to)).filter(|_| !self.time_is_lost(from, to)).filter(|&distance| {
                are_neighbours(distance) || (consecutive && self.period.is_none() && distance > 1.0)
            })
        };
        let seen = tracks.clone().zip(tracks.skip(1)).find_map(single_step);
        if let Some(seen) = seen {
            self.period = Some(self.period.map_or(seen, |period| period + (seen - period) / 8.0));
        }
    }

    /// The address that each claim of the later tracks implies for `track`.
    fn implied_addresses(&self, track: &Track) -> Vec<u64> {
        let mut implied = Vec::new();
        let mut before = track;
        let mut ahead = 0;
        for later in self.later_tracks() {
            let Some(count) = self.count(before, later) else { break };
            before = later;
            ahead += count;
            implied.extend(later.claimed_addresses.iter().map(|&claim| self.steps_up(ahead, claim)));
        }
        implied
    }

    fn judge(&self, track: &Track, expected: Option<u64>) -> Verdict {
        let claims = &track.claimed_addresses;
        let implied = self.implied_addresses(track);
        if let Some(expected) =
            expected.filter(|expected| claims.contains(expected) || implied.contains(expected))
        {
            return Verdict::Sure(expected);
        }
        let votes = |address: u64| claims.iter().chain(&implied).filter(|&&vote| vote == address).count();
        let best_of = |addresses: &[u64]| {
            let borne_out = addresses.iter().copied().filter(|&address| votes(address) >= 2);
            borne_out.max_by_key(|&address| votes(address))
        };
        if let Some(address) = best_of(claims) {
            return Verdict::Sure(address);
        }
        match (expected.filter(|_| !self.last_is_tentative), best_of(&implied)) {
            (Some(expected), later) => {
                let witnesses = if implied.is_empty() { claims } else { &implied };
                let skips = |&address: &u64| self.steps_up(expected, address) <= LONGEST_SKIP;
                let disputed = later.map_or_else(|| witnesses.iter().any(skips), |address| skips(&address));
                if disputed { Verdict::Disputed(expected) } else { Verdict::Sure(expected) }
            }
            (None, Some(address)) => Verdict::Sure(address),
            (None, None) => {
                let guess = claims.first().or(implied.first()).copied().or(expected);
                guess.map_or(Verdict::Unknown, Verdict::Tentative)
            }
        }
    }

    /// Whether a track that may be made of two has neighbours that give it different addresses. The codes may then
    /// have corrected it to either.
    fn is_contested(&self, track: &Track, expected: Option<u64>) -> bool {
        let Some(address) = track.address.filter(|_| track.may_be_spliced) else { return false };
        let next = self.later_tracks().next().filter(|next| distance(track, next) < NEIGHBOURS.end);
        let jumps = |next: &Track| matches!(next.claimed_addresses[..], [a, b] if a == b && self.steps_up(address, a) != 1);
        next.is_some_and(jumps)
            || expected.is_some_and(|expected| expected != address && !self.last_is_tentative)
    }

    /// How many tracks after `last` the counter puts this one. If `last` is damaged, an earlier track may tell.
    fn counted_steps(&self, last: &Track, track: &Track) -> Option<i64> {
        self.heads.counted_steps(last, track).or_else(|| {
            let (earlier, steps) = self.last_identified.as_ref().filter(|_| track.identification_is_sure)?;
            Some(self.heads.counted_steps(earlier, track)?.saturating_sub(*steps))
        })
    }

    /// Makes this track the last, after so many missing ones.
    fn follow_with(&mut self, track: &Track, missing: u64) {
        let before = self.last.replace(track.clone()).filter(|last| last.identification_is_sure);
        let identified = before.map(|last| (last, 0)).or(self.last_identified.take());
        self.last_identified = identified
            .filter(|_| !track.identification_is_sure && !track.starts_segment)
            .map(|(earlier, steps)| (earlier, steps + 1 + missing as i64));
    }

    /// The tracks missing between `last` and `track`, and whether `track` starts a segment.
    fn gap(&self, last: &Track, track: &Track, is_tentative: bool) -> (u64, bool) {
        let distance = distance(last, track);
        let counted = self.counted_steps(last, track).map(|steps| steps.max(0) as u64);
        let steps = last.address.zip(track.address).map(|(from, to)| self.steps_up(from, to)).or(counted);
        let fits = |room: u64| {
            steps.filter(|steps| (1..=(1.05 * distance).round().max(1.0) as u64 + room).contains(steps))
        };
        let is_sure = counted.is_some() || (steps.is_some() && !is_tentative && !self.last_is_tentative);
        let time_is_lost = self.time_is_lost(last, track);
        if time_is_lost || is_sure {
            let room = if time_is_lost { LONGEST_SKIP_AT_A_GAP } else { LONGEST_SKIP };
            return fits(room).filter(|_| is_sure).map_or((0, true), |steps| (steps - 1, false));
        }
        if self.last_is_torn {
            return (0, true);
        }
        if let Some(count) = self.count(last, track).or(fits(0)) {
            return (count - 1, false);
        }
        if differ_in_rate(last, track) {
            return (0, true);
        }
        // Nothing is sure, so the offsets start afresh. Clogged tracks look like a pause, so one is listed as lost.
        let guess = (distance / self.period.unwrap_or(1.0)).round();
        (if guess < LONGEST_GUESS { (guess as u64).saturating_sub(1) } else { 1 }, true)
    }

    /// What is known of the stretch before a track, which has so many missing before it.
    fn stretch_before(&self, track: &Track, missing: u64) -> Before {
        let room = (missing as f64 + 1.5) * self.period.unwrap_or(1.0);
        // Without addresses, what timing takes for lost tracks may be another recording.
        let has_counter =
            self.last.as_ref().is_some_and(|last| self.heads.counted_steps(last, track).is_some());
        let is_counted = !track.starts_segment && (missing == 0 || track.address_is_sure || has_counter);
        if is_counted && self.last.as_ref().is_some_and(|last| distance(last, track) < room) {
            Before::Explained
        } else {
            Before::Unknown { shortest: shortest_unread(track) }
        }
    }

    /// Tracks that are not read stay on the survey, unless they lie between two that are and follow them.
    fn strike_off(&mut self, track: &Track, words: &Words, missing: u64) {
        let unexplained = self.unexplained.take();
        let before = unexplained.unwrap_or_else(|| self.stretch_before(track, missing));
        if is_read(track, words) || (track.partial && unexplained.is_none()) {
            self.audit.strike_off_channel(samples_of(track), before, track.channel);
        } else if before != Before::Explained {
            self.unexplained = Some(before);
        }
    }

    fn place(&mut self, mut packet: Packet<Words>) -> Packet<Words> {
        let Some(track) = packet.origin.track.as_deref_mut() else { return packet };
        self.learn_period(track);
        let last = self.last.as_ref();
        let expected =
            last.and_then(|last| Some((last.address? + self.count(last, track)?) % self.addresses));
        let verdict = self.judge(track, expected);
        let is_tentative = matches!(verdict, Verdict::Tentative(_) | Verdict::Unknown);
        track.address_is_sure = matches!(verdict, Verdict::Sure(_));
        track.unplaced |= matches!(verdict, Verdict::Disputed(_));
        if let Verdict::Sure(address) | Verdict::Disputed(address) | Verdict::Tentative(address) = verdict {
            track.address = Some(address);
            track.track_set = Some(address / self.tracks_per_set).filter(|_| self.tracks_per_set > 1);
        }
        track.unplaced |= self.is_contested(track, expected);
        let (missing, starts_segment) = last.map_or((0, true), |last| self.gap(last, track, is_tentative));
        // Where lost samples break the count, one missing track stands for however many there were.
        let has_lost_samples = last.is_some_and(|last| self.gaps_between(last, track).is_some());
        let missing = missing.max(u64::from(starts_segment && has_lost_samples));
        let starts_segment = self.repeats.begins_with(track, &packet.payload) || starts_segment;
        track.starts_segment = starts_segment;
        packet.payload.missing_before = missing * packet.payload.byte_count() as u64;
        if starts_segment && last.is_some_and(|last| differ_in_rate(last, track)) {
            self.period = None;
        }
        self.strike_off(track, &packet.payload, missing);
        if !track.partial && is_read(track, &packet.payload) {
            track.envelope = self.audit.envelope(track.channel);
        }
        self.last_is_torn = track.address.is_none() && is_torn(track, &packet.payload);
        self.follow_with(track, missing);
        self.last_is_tentative = is_tentative;
        packet
    }

    /// In heavy noise, misread row numbers can make up a track. It has next to no rows, and lies across a real one.
    /// A stretch that is read with two calibrations can give a track twice.
    fn is_real(&self, packet: &Packet<Words>) -> bool {
        let Some(track) = packet.origin.track.as_deref() else { return true };
        let is_here = |other: &Track| distance(other, track).abs() < SAME_PLACE;
        let better = self.later_tracks().next().filter(|next| next.rows_read > track.rows_read);
        if self.last.iter().chain(better).any(is_here) {
            return false;
        }
        if track.rows_read >= 4 {
            return true;
        }
        let overlaps = |other: &Track| {
            other.rows_read > track.rows_read && distance(other, track).abs() < NEIGHBOURS.start
        };
        !self.last.iter().chain(self.later_tracks().next()).any(overlaps)
    }

    /// Whether the first track that waits claims just what is expected of it, so that it need not wait.
    fn first_is_plain(&self) -> bool {
        let Some(track) = self
            .later_tracks()
            .next()
            .filter(|track| !track.may_be_spliced && track.rows_read > ROWS_FOR_ONE_LOST * track.rows_lost)
        else {
            return false;
        };
        let Some(last) = &self.last else { return matches!(track.claimed_addresses[..], [a, b] if a == b) };
        let expected = last.address.map(|address| (address + 1) % self.addresses);
        let has_no_addresses = expected.is_none() && track.identification.is_some();
        are_neighbours(distance(last, track))
            && (has_no_addresses
                || expected.is_some_and(|expected| track.claimed_addresses.contains(&expected)))
    }

    fn take(&mut self, packet: Packet<Words>, out: &mut Vec<Packet<Words>>) {
        self.waiting.push_back(packet);
        while (self.waiting.len() > LOOK_AHEAD || self.first_is_plain())
            && let Some(first) = self.waiting.pop_front()
        {
            out.extend(self.is_real(&first).then(|| self.place(first)));
        }
    }

    fn take_turns(&mut self, has_ended: bool, out: &mut Vec<Packet<Words>>) {
        for track in self.heads.take_leaked() {
            self.audit.pass_over(track.channel, samples_of(&track));
        }
        while let Some(turn) = self.heads.next_turn(has_ended, &self.ledger) {
            match turn {
                Turn::Next(packet) => self.take(*packet, out),
                Turn::Copy(track) if track.rows_read > track.rows_lost => {
                    self.audit.strike_off_channel(samples_of(&track), Before::Explained, track.channel);
                }
                Turn::Copy(_) => {}
                Turn::Stranger(track) => {
                    self.audit.leave(track.channel, samples_of(&track), shortest_unread(&track))
                }
            }
        }
    }
}

impl Serial for TrackOrder {
    type In = Packet<Words>;
    type Out = Packet<Words>;

    fn feed(&mut self, packets: &[Packet<Words>], out: &mut Vec<Packet<Words>>) -> Result<()> {
        packets.iter().try_for_each(|packet| self.feed_one(packet.clone(), out))
    }

    fn feed_one(&mut self, mut packet: Packet<Words>, out: &mut Vec<Packet<Words>>) -> Result<()> {
        if self.ledger.lists_tracks() {
            dropouts::enter_in(&mut packet.origin);
        }
        if !self.keeps_samples {
            packet.origin.samples.clear();
        }
        if packet.origin.track.as_deref().is_some_and(|track| self.heads.cares_for(track)) {
            self.heads.push(packet);
            self.take_turns(false, out);
        } else {
            self.take(packet, out);
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Words>>) -> Result<()> {
        self.take_turns(true, out);
        while let Some(first) = self.waiting.pop_front() {
            out.extend(self.is_real(&first).then(|| self.place(first)));
        }
        self.audit.finish(self.last.as_ref().map_or(0, shortest_unread));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::packet::{Confidence, Word};
    use crate::testing::run_serial;

    /// Orders tracks given as their start, in periods, and their claims. In the result `|` starts a segment,
    /// `_` is a missing track, and `?` marks one that is unplaced.
    fn order(tracks: &[(f64, &[u64])]) -> String {
        let packet = |&(start, claims): &(f64, &[u64])| {
            let mut packet = Packet::new([Word::new(vec![0], Confidence::CERTAIN)].into_iter().collect());
            let extent = 1020.0 * start..1020.0 * start + 1000.0;
            packet.origin.track =
                Some(Track { extent, claimed_addresses: claims.to_vec(), ..Track::default() }.into());
            packet
        };
        let describe = |packet: &Packet<Words>| {
            let track = packet.origin.track.as_ref().unwrap();
            let address = track.address.map_or("x".into(), |address| address.to_string());
            let [segment, doubt] = [("| ", track.starts_segment), ("?", track.unplaced)]
                .map(|(mark, on)| if on { mark } else { "" });
            format!("{}{segment}{address}{doubt}", "_ ".repeat(packet.payload.missing_before as usize))
        };
        let packets: Vec<_> = tracks.iter().map(packet).collect();
        run_serial(TrackOrder::new(1000, 4), &packets, 1).iter().map(describe).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn a_misread_address_changes_nothing() {
        assert_eq!(order(&[(0.0, &[5, 5]), (1.0, &[9, 9]), (2.0, &[700, 7]), (3.0, &[])]), "| 5 6 7 8");
        assert_eq!(order(&[(0.0, &[2]), (1.0, &[6, 6]), (2.0, &[7]), (3.0, &[900])]), "| 5 6 7 8");
        assert_eq!(order(&[(0.0, &[2]), (1.0, &[6])]), "| 2 6");
    }

    #[test]
    fn missing_tracks_are_filled_whether_or_not_they_left_a_gap_in_time() {
        assert_eq!(order(&[(0.0, &[5, 5]), (3.0, &[8, 8])]), "| 5 _ _ 8");
        assert_eq!(order(&[(0.0, &[5, 5]), (1.0, &[7, 7]), (2.0, &[8, 8])]), "| 5 _ 7 8");
        assert_eq!(order(&[(0.0, &[]), (2.0, &[]), (3.0, &[])]), "| x _ x x");
        assert_eq!(order(&[(0.0, &[999, 999]), (2.0, &[1, 1])]), "| 999 _ 1");
        assert_eq!(order(&[(0.0, &[5, 5]), (200.0, &[205, 205])]).matches('_').count(), 199);
    }

    #[test]
    fn a_pause_or_long_silences_lose_nothing() {
        assert_eq!(order(&[(0.0, &[5, 5]), (1.0, &[6, 6]), (9.0, &[7, 7])]), "| 5 6 7");
        assert_eq!(order(&[(0.0, &[5, 5]), (2.0, &[6, 6]), (4.0, &[]), (6.0, &[8])]), "| 5 6 7 8");
    }

    #[test]
    fn a_jump_or_a_rewind_starts_a_segment() {
        assert_eq!(order(&[(0.0, &[5, 5]), (1.0, &[500, 500]), (2.0, &[501])]), "| 5 | 500 501");
        assert_eq!(order(&[(0.0, &[5, 5]), (1.0, &[6, 6]), (5.0, &[5]), (6.0, &[6])]), "| 5 6 | 5 6");
    }

    #[test]
    fn a_track_that_could_lie_on_either_side_of_a_loss_is_unplaced() {
        assert_eq!(order(&[(0.0, &[5, 5]), (1.0, &[]), (2.0, &[8, 8])]), "| 5 6? _ 8");
    }
}
