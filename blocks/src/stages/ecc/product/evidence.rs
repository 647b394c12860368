//! The evidence that a decoded array is right. It is weighed against the rows as read, whatever found the array.

use super::array::Array;
use super::log2_choose;
use crate::ecc::ReedSolomon;
use crate::packet::Reliability;

/// Up to 2⁸ attempts may be made on one array, and each is a chance to be wrong.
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

impl Array<'_> {
    /// The evidence in bits for an array of codewords. `corrected` is what the inner code had changed in each row.
    ///
    /// A wrong array differs from the true one in at least as many rows and columns as the codes' distances. Where
    /// those cross, each byte that decoding left alone must have been misread as just the value that fits.
    pub(super) fn evidence(&self, corrected: &[usize]) -> f64 {
        let [width, height] = self.codes.map(ReedSolomon::length);
        let is_changed = |index: usize| {
            self.bytes[index] != self.read[index] || self.reliability[index] == Reliability::NONE
        };
        let changes = |row: usize| Changes {
            places: (0..width).filter(|&place| is_changed(row * width + place)).collect(),
            elsewhere: corrected[row],
        };
        let read_rows: Vec<Changes> =
            (0..height).map(changes).filter(|row| row.count() < width / 4).collect();
        let [columns, rows] = self.codes.map(|code| code.checks() + 1);
        let Some(rows_read @ 1..) = rows.checked_sub(height - read_rows.len()) else { return 0.0 };
        let left_alone =
            (rows_read * columns).saturating_sub(densest(&read_rows, width, [rows_read, columns]));
        let nearest = 8.0 * (left_alone as f64 - 1.0)
            - log2_choose(width, columns)
            - log2_choose(read_rows.len(), rows_read);

        // An array that is wrong all over would have had to fit all the checks that are left.
        let fit = |row: &Changes| 8.0 * (width - 1 - row.count()) as f64 - log2_choose(width, row.count());
        let anywhere =
            read_rows.iter().map(fit).sum::<f64>() - 8.0 * ((width - columns) * (height + 1 - rows)) as f64;
        nearest.min(anywhere) - SPENT_ON_ATTEMPTS
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::testing::rng;

    #[test]
    fn the_nearest_wrong_array_has_no_evidence() {
        let [inner, outer] =
            [(162, 8), (128, 10)].map(|(length, checks)| ReedSolomon::new(0x11D, 0, length, checks).unwrap());
        for lost in [0, 2, 4] {
            let mut rng = rng(lost as u64);
            let mut noisy = |_| u8::from(rng.random_bool(0.05));
            let read: Vec<u8> = (0..128 * 162).map(&mut noisy).collect();
            let mut reliability = vec![Reliability::MOST; 128 * 162];
            reliability[..162 * lost].fill(Reliability::NONE);
            let mut array = Array {
                codes: [&inner, &outer],
                bytes: vec![0; read.len()],
                read,
                reliability,
                decoded: Default::default(),
            };
            assert!(array.evidence(&[0; 128]) > 20.0, "{lost}");
            for row in (0..lost).chain((20..).step_by(9)).take(11) {
                (0..9).for_each(|column| array.bytes[162 * row + 5 + 17 * column] = 7);
            }
            assert!(array.evidence(&[0; 128]) < 0.0, "{lost}");
        }
    }
}
