//! Learning a counter from identification bytes whose meaning no standard gives.

use std::cmp::Reverse;

use super::round::{Sighting, firsts, successive};
use crate::dsp::quantile;

pub(super) type Identification = [u8; 4];

/// The most heads that a scanner may have.
#[doc(hidden)]
pub const MOST_HEADS: usize = 16;

/// The most tracks from one on a channel to its next.
pub(super) const LONGEST_STRIDE: i64 = MOST_HEADS as i64;

/// Lost tracks only lengthen intervals, so the usual one lies a little under the median.
const USUAL_INTERVAL: f32 = 0.4;

/// Two intervals are equal within this share.
const SAME_INTERVAL: f64 = 0.1;

/// Tracks that come so many lengths apart leave room for those of another head.
pub(super) const ROOM_FOR_A_HEAD: f64 = 1.5;

/// A counter may be at odds with the timing once in more than so many steps, as it is at an edit. A field that only
/// counts the heads is at odds more often.
const STEPS_FOR_AN_EDIT: usize = 8;

/// Misreadings give two tracks one count less often than once in so many.
const TRACKS_FOR_A_SHARED_COUNT: usize = 4;

/// Fewer equal steps may be chance, as among the tracks of `--keep-damaged`.
const FEWEST_FOR_A_BASE: usize = 4;

/// Which bytes count the tracks, and how.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Counter {
    first: usize,
    len: usize,
    is_low_first: bool,
    is_decimal: bool,
    /// The tracks have not shown whether it counts in binary or in decimal.
    is_base_open: bool,
}

impl Counter {
    fn all() -> impl Iterator<Item = Counter> {
        let layouts = (0..4).flat_map(|first| (1..=4 - first).map(move |len| (first, len)));
        let orders = [(true, true), (false, true), (true, false), (false, false)];
        layouts.flat_map(move |(first, len)| {
            orders.map(|(is_low_first, is_decimal)| Counter {
                first,
                len,
                is_low_first,
                is_decimal,
                is_base_open: false,
            })
        })
    }

    fn base(self) -> i64 {
        if self.is_decimal { 100 } else { 256 }
    }

    fn value(self, identification: Identification) -> Option<i64> {
        (0..self.len).try_fold(0, |value, place| {
            let byte =
                identification[self.first + if self.is_low_first { self.len - 1 - place } else { place }];
            let [tens, ones] = [byte >> 4, byte & 15];
            let digit =
                if self.is_decimal { (tens < 10 && ones < 10).then(|| 10 * tens + ones)? } else { byte };
            Some(value * self.base() + i64::from(digit))
        })
    }

    fn in_other_base(self) -> Counter {
        Counter { is_decimal: !self.is_decimal, is_base_open: false, ..self }
    }

    /// How many tracks later the second is, the shorter way round, unless that depends on a base that is open.
    pub(super) fn steps(self, from: Identification, to: Identification) -> Option<i64> {
        let steps = signed_steps(self.value(from)?, self.value(to)?, self.base().pow(self.len as u32));
        let other = self.is_base_open.then(|| self.in_other_base().steps(from, to)).flatten();
        other.is_none_or(|other| other == steps).then_some(steps)
    }

    /// Whether two differ only in the bytes that count.
    pub(super) fn is_all_that_differs(self, one: Identification, other: Identification) -> bool {
        (0..4).all(|place| one[place] == other[place] || (self.first..self.first + self.len).contains(&place))
    }

    /// Its step from one track to the next on its channel.
    fn stride(self, [from, to]: &[&Sighting; 2]) -> Option<i64> {
        let (from, to) = from.identification.zip(to.identification)?;
        self.steps(from, to).filter(|_| self.is_all_that_differs(from, to))
    }

    /// The step that it makes most often, and how often that is.
    fn usual_stride(self, pairs: &[[&Sighting; 2]]) -> Option<(usize, i64)> {
        let strides: Vec<i64> = pairs.iter().filter_map(|pair| self.stride(pair)).collect();
        let count = |stride: i64| (strides.iter().filter(|&&own| own == stride).count(), stride);
        (1..=LONGEST_STRIDE).map(count).max().filter(|&(count, _)| count > 0)
    }

    /// Whether different tracks bear one count, as they do if it counts track sets or revolutions.
    fn is_shared_in(self, seen: &[Sighting]) -> bool {
        let have_one_count = |one: &Sighting, other: &Sighting| {
            let pair = one.identification.zip(other.identification);
            pair.is_some_and(|(own, others)| self.steps(own, others) == Some(0))
        };
        let is_in_a_set = |pair: &&[Sighting]| {
            pair[0].identification != pair[1].identification && have_one_count(&pair[0], &pair[1])
        };
        let has_fellow = |track: &&Sighting| {
            let is_elsewhere = |other: &&Sighting| other.channel != track.channel && other.mark != track.mark;
            seen.iter().filter(is_elsewhere).any(|other| have_one_count(track, other))
        };
        // A head that has been clogged has few tracks, so each channel is judged by itself.
        let is_shared_by = |like: &Sighting| {
            let own = || seen.iter().filter(|track| track.channel == like.channel);
            let fellows = own().filter(has_fellow);
            let is_credible = fellows.clone().nth(1).is_some() || fellows.clone().any(|track| track.is_sure);
            is_credible && 2 * fellows.count() > own().count()
        };
        TRACKS_FOR_A_SHARED_COUNT * seen.windows(2).filter(is_in_a_set).count() >= seen.len()
            || firsts(seen).into_iter().any(is_shared_by)
    }

    /// The counter that keeps step with the timing of these tracks, which have an identification and are in the order of time.
    pub(super) fn learn(seen: &[Sighting]) -> Option<Counter> {
        let interval = |[from, to]: &[&Sighting; 2]| from.lengths_to(to);
        let mut pairs: Vec<[&Sighting; 2]> = successive(seen).map(Into::into).collect();
        let usual = f64::from(quantile(pairs.iter().map(|pair| interval(pair) as f32), USUAL_INTERVAL));
        pairs.retain(|pair| (interval(pair) / usual - 1.0).abs() < SAME_INTERVAL);
        let all: Vec<Identification> = seen.iter().filter_map(|track| track.identification).collect();
        let merit = |counter: Counter| {
            let (count, stride) = counter.usual_stride(&pairs)?;
            let is_near = |pair: &&[Identification]| {
                counter.steps(pair[0], pair[1]).is_some_and(|steps| steps.abs() <= 2 * LONGEST_STRIDE)
            };
            Some(((count, all.windows(2).filter(is_near).count(), Reverse(stride), counter.len), counter))
        };
        let ((count, _, Reverse(stride), _), counter) =
            Counter::all().filter_map(merit).max_by_key(|&(merit, _)| merit)?;
        // No code protects the bytes, so only those that the postamble repeats can speak against it.
        let is_sure = |pair: &&[&Sighting; 2]| pair[0].is_sure && pair[1].is_sure;
        let against =
            pairs.iter().filter(is_sure).filter(|pair| counter.stride(pair) != Some(stride)).count();
        let is_no_misreading = count > 1 || stride == 1 || usual > ROOM_FOR_A_HEAD || is_sure(&&pairs[0]);
        let is_unique = !counter.is_shared_in(seen);
        let is_proved = STEPS_FOR_AN_EDIT * against < count && 3 * count > 2 * pairs.len();
        let other = counter.in_other_base();
        let other_count = other.usual_stride(&pairs).map_or(0, |(count, _)| count);
        let fits_other = all.iter().all(|&identification| other.value(identification).is_some());
        let is_base_open = fits_other && (count <= other_count || count < FEWEST_FOR_A_BASE);
        (is_proved && is_no_misreading && is_unique).then_some(Counter { is_base_open, ..counter })
    }
}

/// From one number to another, the shorter way round a count that starts again at `period`.
pub(super) fn signed_steps(from: i64, to: i64, period: i64) -> i64 {
    (to - from + period / 2).rem_euclid(period) - period / 2
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The steps that a counter learned on these gives from each to the next.
    fn steps(all: &[u32]) -> Option<Vec<i64>> {
        let sighting = |(turn, number): (usize, &u32)| Sighting {
            start: 1000.0 * turn as f64,
            length: 990.0,
            identification: Some(number.to_be_bytes()),
            is_sure: true,
            ..Sighting::default()
        };
        let counter = Counter::learn(&all.iter().enumerate().map(sighting).collect::<Vec<_>>())?;
        all.windows(2).map(|pair| counter.steps(pair[0].to_be_bytes(), pair[1].to_be_bytes())).collect()
    }

    #[test]
    fn a_counter_is_found_in_either_byte_order_and_in_decimal() {
        for all in [
            [0x0000_00FE, 0x0000_00FF, 0x0000_0100, 0x0000_0101],
            [0xFFFE_0700, 0xFFFF_0700, 0xFF00_0800, 0xFF01_0800],
            [0x07FE_5555, 0x07FF_5555, 0x0800_5555, 0x0801_5555],
        ] {
            assert_eq!(steps(&all), Some(vec![1; 3]), "{all:x?}");
        }
        assert_eq!(steps(&[0x197, 0x198, 0x199, 0x200, 0x201]), Some(vec![1; 4]));
        assert_eq!(steps(&[0x04, 0x09, 0x14]), None);
        assert_eq!(steps(&[4, 6, 8]), Some(vec![2; 2]));
    }

    #[test]
    fn a_count_of_revolutions_is_no_counter() {
        let sighting = |turn: u32| Sighting {
            channel: turn as usize % 2,
            start: 1000.0 * f64::from(turn),
            length: 990.0,
            identification: Some((turn / 2).to_be_bytes()),
            is_sure: true,
            mark: turn.into(),
            ..Sighting::default()
        };
        assert_eq!(Counter::learn(&(0..12).map(sighting).collect::<Vec<_>>()), None);
    }

    #[test]
    fn bytes_that_do_not_count_the_tracks_are_no_counter() {
        assert_eq!(steps(&[7; 6]), None);
        assert_eq!(steps(&[0, 1, 2, 3, 0, 1, 2, 3, 0, 1]), None);
        assert_eq!(steps(&[0x1234_5601, 0x9ABC_DE02, 0x0F1E_2D03]), None);
    }
}
