//! The evidence that a decoded array is right. It is weighed against the rows as read, whatever found the array.

use std::f64::consts::LN_2;

use super::array::{Array, COLUMNS, ROWS};
use super::log2_choose;
use crate::ecc::ReedSolomon;
use crate::ecc::ordered_statistics::Belief;
use crate::packet::Reliability;

/// Up to 101 readings of an array may each be weighed twice, and each time is a chance to be wrong.
const SPENT_ON_ATTEMPTS: f64 = 8.0;

/// The bytes that decoding changed in a row: at these places, and so many at places that are no longer known.
struct Changes {
    places: Vec<usize>,
    elsewhere: usize,
}

impl Changes {
    fn count(&self) -> usize {
        self.places.len() + self.elsewhere
    }
}

/// The indexes of the `count` highest scores.
fn highest(scores: &[usize], count: usize) -> Vec<usize> {
    let mut order: Vec<usize> = (0..scores.len()).collect();
    order.sort_by_key(|&index| std::cmp::Reverse(scores[index]));
    order.truncate(count);
    order
}

/// The most changes found where so many rows and columns cross. It climbs from each row, and from each pair of rows
/// that share three columns. A wrong decoding has changed nearly all of such a crossing, so it has many such pairs.
fn densest(all: &[Changes], width: usize, [rows, columns]: [usize; 2]) -> usize {
    let shared = |a: usize, b: usize| {
        all[a].places.iter().filter(|place| all[b].places.binary_search(place).is_ok()).count()
    };
    let pairs = (0..all.len())
        .flat_map(|a| (0..=a).map(move |b| (a, b)))
        .filter(|&(a, b)| a == b || shared(a, b) >= 3);
    let climb = |(a, b): (usize, usize)| {
        let mut chosen = vec![a, b];
        let mut found = 0;
        for _ in 0..3 {
            let mut by_column = vec![0; width];
            let mut is_chosen = vec![false; width];
            chosen.iter().flat_map(|&row| &all[row].places).for_each(|&place| by_column[place] += 1);
            highest(&by_column, columns).into_iter().for_each(|place| is_chosen[place] = true);
            let within = |row: &Changes| {
                (row.elsewhere + row.places.iter().filter(|&&place| is_chosen[place]).count()).min(columns)
            };
            let by_row: Vec<usize> = all.iter().map(within).collect();
            chosen = highest(&by_row, rows);
            found = found.max(chosen.iter().map(|&row| by_row[row]).sum());
        }
        found
    };
    pairs.map(climb).max().unwrap_or(0)
}

/// Whether a row of this width counts as read, with so many bytes changed or erased.
fn counts_as_read(changes: usize, width: usize) -> bool {
    changes < width / 4
}

impl Array<'_> {
    /// Whether enough rows were read for any decoding to have evidence.
    pub(super) fn may_be_verified(&self) -> bool {
        let width = self.codes[ROWS].length();
        let erased = |row: &[Reliability]| row.iter().filter(|&&sure| sure == Reliability::NONE).count();
        let lost = self.reliability.chunks(width).filter(|row| !counts_as_read(erased(row), width));
        lost.count() <= self.codes[COLUMNS].checks()
    }

    /// The bits by which a row is likelier under these beliefs than a row of random bytes, without its number.
    ///
    /// The beliefs need not be true. Their chances sum to 1, so few rows can fit them well (Kraft's inequality).
    fn fit_to(&self, row: usize, beliefs: &[Belief]) -> f64 {
        let fit = |(index, belief): (usize, &Belief)| 8.0 - f64::from(belief.cost(self.bytes[index])) / LN_2;
        // One bit says whether the row was read at all.
        self.indexes(ROWS, row).zip(beliefs).skip(1).map(fit).sum::<f64>().max(0.0) - 1.0
    }

    /// The evidence in bits for an array of codewords. `corrected` is what the inner code had changed in each row.
    /// `beliefs` has the soft output of the rows that have any, from a search without priors.
    ///
    /// A wrong array differs from the true one in at least as many rows and columns as the codes' distances. Where
    /// those cross, each byte that decoding left alone must have been misread as just the value that fits.
    pub(super) fn evidence(&self, corrected: &[usize], beliefs: &[Option<Vec<Belief>>]) -> f64 {
        let [width, height] = self.codes.map(ReedSolomon::length);
        let is_changed = |index: usize| {
            self.bytes[index] != self.read[index] || self.reliability[index] == Reliability::NONE
        };
        let changes = |row: usize| Changes {
            places: (0..width).filter(|&place| is_changed(row * width + place)).collect(),
            elsewhere: corrected[row],
        };
        let is_read = |row: &Changes| counts_as_read(row.count(), width);
        let read_rows: Vec<Changes> = (0..height).map(changes).filter(is_read).collect();
        let [columns, rows] = self.codes.map(|code| code.checks() + 1);
        let Some(rows_read @ 1..) = rows.checked_sub(height - read_rows.len()) else { return 0.0 };
        let left_alone =
            (rows_read * columns).saturating_sub(densest(&read_rows, width, [rows_read, columns]));
        // Where many bytes are misread, there are many ways for so many of a crossing's to be.
        let misread = read_rows.iter().map(Changes::count).sum::<usize>().max(1) as f64;
        let share = misread / (read_rows.len() * width) as f64;
        let ways = log2_choose(rows_read * columns, left_alone) + left_alone as f64 * share.log2();
        let nearest = 8.0 * (left_alone as f64 - 1.0)
            - ways.max(0.0)
            - log2_choose(width, columns)
            - log2_choose(read_rows.len(), rows_read);

        // An array that is wrong all over would have had to fit all the checks that are left.
        let counted_fit =
            |row: Changes| 8.0 * (width - 1 - row.count()) as f64 - log2_choose(width, row.count());
        let fit = |row: usize| match beliefs.get(row) {
            Some(Some(beliefs)) => self.fit_to(row, beliefs),
            _ => Some(changes(row)).filter(is_read).map_or(0.0, counted_fit),
        };
        let anywhere =
            (0..height).map(fit).sum::<f64>() - 8.0 * ((width - columns) * (height + 1 - rows)) as f64;
        nearest.min(anywhere) - SPENT_ON_ATTEMPTS
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::testing::rng;

    fn codes() -> [ReedSolomon; 2] {
        [(162, 8), (128, 10)].map(|(length, checks)| ReedSolomon::new(0x11D, 0, length, checks).unwrap())
    }

    /// An array that has been decoded to zeros, with so many rows lost and this share of the other bytes misread.
    fn decoded(codes: &[ReedSolomon; 2], lost: usize, share: f64) -> Array<'_> {
        let mut rng = rng(lost as u64);
        let read: Vec<u8> = (0..128 * 162).map(|_| u8::from(rng.random_bool(share))).collect();
        let mut reliability = vec![Reliability::MOST; read.len()];
        reliability[..162 * lost].fill(Reliability::NONE);
        Array {
            codes: codes.each_ref(),
            bytes: vec![0; read.len()],
            read,
            reliability,
            decoded: Default::default(),
        }
    }

    /// Beliefs in which each byte is as `likeliest` has it, or with the odds `rival` differs in its lowest bit.
    fn beliefs(likeliest: &[u8], rival: f32) -> Vec<Option<Vec<Belief>>> {
        let belief = |&byte: &u8| Belief::new(vec![(byte, 1.0), (byte ^ 1, rival)], 0.002);
        likeliest.chunks(162).map(|row| Some(row.iter().map(belief).collect())).collect()
    }

    fn make_nearest_wrong(array: &mut Array, lost: usize) {
        for row in (0..lost).chain((20..).step_by(9)).take(11) {
            (0..9).for_each(|column| array.bytes[162 * row + 5 + 17 * column] = 7);
        }
    }

    #[test]
    fn the_nearest_wrong_array_has_no_evidence() {
        let codes = codes();
        for lost in [0, 2, 4] {
            let mut array = decoded(&codes, lost, 0.05);
            assert!(array.evidence(&[0; 128], &[]) > 20.0, "{lost}");
            make_nearest_wrong(&mut array, lost);
            assert!(array.evidence(&[0; 128], &[]) < 0.0, "{lost}");
        }
    }

    #[test]
    fn nor_has_it_among_many_errors_and_with_beliefs_that_favour_it() {
        let codes = codes();
        for (lost, share) in [(0, 0.12), (0, 0.15), (1, 0.15), (2, 0.12), (3, 0.12)] {
            let mut array = decoded(&codes, lost, share);
            assert!(array.evidence(&[0; 128], &beliefs(&array.read, 0.1)) > 20.0, "{lost}, {share}");
            make_nearest_wrong(&mut array, lost);
            assert!(array.evidence(&[0; 128], &beliefs(&array.bytes, 0.0)) < 0.0, "{lost}, {share}");
        }
    }

    #[test]
    fn a_crossing_that_passes_among_few_errors_does_not_among_many() {
        let codes = codes();
        for (share, passes) in [(0.02, true), (0.15, false)] {
            let mut array = decoded(&codes, 0, share);
            // Of the 99 bytes of a crossing, 17 are left alone. Nothing else is changed in its rows.
            for (number, row) in (20..).step_by(9).take(11).enumerate() {
                array.read[162 * row..][..162].fill(0);
                for place in (0..9).filter(|place| (9 * number + place) % 6 != 0) {
                    array.read[162 * row + 5 + 17 * place] = 1;
                }
            }
            let evidence = array.evidence(&[0; 128], &beliefs(&array.bytes, 0.0));
            assert_eq!(evidence > 20.0, passes, "{share}: {evidence}");
        }
    }

    #[test]
    fn many_changes_pass_only_if_the_reading_had_them_as_its_rivals() {
        let codes = codes();
        let array = decoded(&codes, 0, 0.12);
        assert!(array.evidence(&[0; 128], &beliefs(&array.read, 0.1)) > 20.0);
        assert!(array.evidence(&[0; 128], &beliefs(&array.read, 0.0)) < 0.0);
        assert!(array.evidence(&[0; 128], &[]) < 0.0);
    }
}
