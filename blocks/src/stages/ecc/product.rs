//! Decoding the rows and the columns of a product code by turns, and weighing what that is worth.
//!
//! A line that decodes makes its bytes surer for the lines that cross it. Each line is also tried with its least
//! reliable bytes erased. Single lines are often decoded wrongly on the way, so only a whole array counts.

use anyhow::{Result, ensure};

use super::ReedSolomon;
use crate::packet::{Confidence, Reliability, Word};

/// The evidence, in bits, on which a line is taken as decoded for now: at first, and once nothing more yields.
const THRESHOLDS: [f64; 3] = [9.0, 6.5, 3.5];
const MOST_ROUNDS: usize = 24;

/// A byte's rank is its reliability, or from this up, says that a decoded line crosses it.
const CROSSED: u16 = 256;
const PINNED: u16 = u16::MAX;

/// Up to 2⁸ attempts may be made on one array, and each is a chance to be wrong.
const SPENT_ON_ATTEMPTS: f64 = 8.0;

/// An inner code on numbered rows, and an outer code on their columns. The rows of several arrays take turns.
///
/// Decoding is iterative, and each line is also tried with its least reliable bytes as erasures, as in generalized
/// minimum distance (GMD) decoding.
#[doc(alias("iterative decoding", "GMD"))]
#[derive(Clone, Debug)]
pub struct ProductCode {
    inner: ReedSolomon,
    outer: ReedSolomon,
    arrays: usize,
}

/// The rows, then the columns.
const WAYS: [usize; 2] = [0, 1];

/// One array, with the inner checks. The row numbers are taken out, which makes those checks outer codewords too.
struct Array<'a> {
    codes: [&'a ReedSolomon; 2],
    read: Vec<u8>,
    reliability: Vec<Reliability>,
    bytes: Vec<u8>,
    /// The rank that each decoded row and column gives its bytes.
    decoded: [Vec<Option<u16>>; 2],
}

fn log2_choose(n: usize, k: usize) -> f64 {
    (0..k).map(|i| ((n - i) as f64 / (i + 1) as f64).log2()).sum()
}

/// The best decoding of a line whose bytes have these ranks, and the evidence for it.
fn decode_line(code: &ReedSolomon, line: &[u8], ranks: &[u16]) -> Option<(f64, Vec<u8>)> {
    let mut order: Vec<usize> = (0..line.len()).collect();
    order.sort_unstable_by_key(|&place| (ranks[place], place));
    let checks = code.checks();
    let unread = order.partition_point(|&place| ranks[place] == 0);
    let is_worth_trying =
        |&erased: &usize| erased == unread || (ranks[order[erased - 1]] < ranks[order[erased]].min(CROSSED));
    let attempt = |erased: usize| {
        let mut bytes = line.to_vec();
        let errors = code.decode(&mut bytes, &order[..erased])?.errors;
        let surest = errors.iter().map(|&place| ranks[place]).max().unwrap_or(0);
        let suspects = order.partition_point(|&place| ranks[place] <= surest).saturating_sub(erased);
        // Errors that all lie among a few suspects are less likely to be chance.
        let evidence = 8.0 * (checks - erased - errors.len()) as f64 - log2_choose(suspects, errors.len());
        let rest_is_decoded = errors.is_empty() && ranks[order[erased]] >= CROSSED;
        (surest < PINNED).then_some((evidence.max(if rest_is_decoded { THRESHOLDS[1] } else { 0.0 }), bytes))
    };
    let mut best: Option<(f64, Vec<u8>)> = None;
    for found in (unread..=checks).filter(is_worth_trying).filter_map(attempt) {
        best = best.filter(|best| best.0 >= found.0).or(Some(found));
        if best.as_ref().is_some_and(|best| best.0 >= 16.0) {
            break;
        }
    }
    best
}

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
    fn index(&self, way: usize, line: usize, place: usize) -> usize {
        if way == 0 { line * self.codes[0].length() + place } else { place * self.codes[0].length() + line }
    }

    /// Puts back what only this line had changed.
    fn undo(&mut self, way: usize, line: usize) {
        self.decoded[way][line] = None;
        for place in (0..self.codes[way].length()).filter(|&place| self.decoded[1 - way][place].is_none()) {
            let index = self.index(way, line, place);
            self.bytes[index] = self.read[index];
        }
    }

    fn try_line(&mut self, way: usize, line: usize, threshold: f64) -> bool {
        let indexes: Vec<usize> =
            (0..self.codes[way].length()).map(|place| self.index(way, line, place)).collect();
        let rank =
            |(&index, crossing): (&usize, &Option<u16>)| crossing.unwrap_or(self.reliability[index].0.into());
        let ranks: Vec<u16> = indexes.iter().zip(&self.decoded[1 - way]).map(rank).collect();
        let before: Vec<u8> = indexes.iter().map(|&index| self.bytes[index]).collect();
        let Some((evidence, after)) =
            decode_line(self.codes[way], &before, &ranks).filter(|found| found.0 >= threshold)
        else {
            return false;
        };
        self.decoded[way][line] = Some(CROSSED + evidence as u16);
        for place in (0..after.len()).filter(|&place| after[place] != before[place]) {
            self.bytes[indexes[place]] = after[place];
            if self.decoded[1 - way][place].is_some() {
                self.undo(1 - way, place);
            }
        }
        true
    }

    fn open_lines(&self) -> usize {
        self.decoded.iter().flatten().filter(|line| line.is_none()).count()
    }

    /// Tells whether every row and every column came to be a codeword.
    fn iterate(&mut self) -> bool {
        let mut level = 0;
        let mut fewest = self.open_lines();
        for _ in 0..MOST_ROUNDS {
            for way in WAYS {
                for line in 0..self.decoded[way].len() {
                    if self.decoded[way][line].is_none() {
                        self.try_line(way, line, THRESHOLDS[level.min(THRESHOLDS.len() - 1)]);
                    }
                }
            }
            match self.open_lines() {
                0 => return true,
                open if open < fewest => fewest = open,
                _ if level > THRESHOLDS.len() + 1 => break,
                _ => level += 1,
            }
        }
        false
    }

    /// The evidence in bits for an array of codewords. `corrected` is what the inner code had changed in each row.
    ///
    /// A wrong array differs from the true one in at least as many rows and columns as the codes' distances. Where
    /// those cross, each byte that decoding left alone must have been misread as just the value that fits.
    fn evidence(&self, corrected: &[usize]) -> f64 {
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

impl ProductCode {
    /// The first byte of each inner codeword is the row's number, which the outer code does not cover.
    pub fn new(inner: ReedSolomon, outer: ReedSolomon, arrays: usize) -> Result<Self> {
        ensure!(arrays > 0 && arrays * outer.length() <= 256, "a track has 1 to 256 rows");
        ensure!(inner.length() > inner.checks() + 1, "a row has no room for data");
        Ok(ProductCode { inner, outer, arrays })
    }

    fn row_bytes(&self) -> usize {
        self.inner.length() - self.inner.checks() - 1
    }

    /// Whether these are a track's rows, without their numbers and checks.
    pub(crate) fn fits(&self, rows: &[Word]) -> bool {
        rows.len() == self.arrays * self.outer.length()
            && rows.iter().all(|row| row.bytes.len() == self.row_bytes())
    }

    fn rows_of(&self, array: usize) -> impl Iterator<Item = usize> + Clone + use<> {
        (array..self.arrays * self.outer.length()).step_by(self.arrays)
    }

    fn array_is_readable(&self, rows: &[Word], array: usize) -> bool {
        self.rows_of(array).filter(|&row| rows[row].weakest() < Confidence::VERIFIED).count()
            <= self.outer.checks()
    }

    /// Whether enough rows are verified for the outer code to give the rest.
    pub(crate) fn is_readable(&self, rows: &[Word]) -> bool {
        (0..self.arrays).all(|array| self.array_is_readable(rows, array))
    }

    fn codeword(&self, number: u8, data: &[u8]) -> Vec<u8> {
        let mut word = [&[number], data].concat();
        word.resize(self.inner.length(), 0);
        self.inner.encode(&mut word);
        word
    }

    fn load(&self, rows: &[Word], numbers: Option<&[u8]>, array: usize) -> Array<'_> {
        let width = self.inner.length();
        let mut read = Vec::new();
        let mut reliability = Vec::new();
        let mut pinned = Vec::new();
        for number in self.rows_of(array) {
            let row = &rows[number];
            let start = read.len();
            let is_verified = row.weakest() >= Confidence::VERIFIED;
            match row.as_read.as_deref().filter(|word| word.bytes.len() == width && !is_verified) {
                Some(word) => {
                    let of_number =
                        self.codeword(numbers.map_or(number as u8, |numbers| numbers[number]), &[]);
                    read.extend(word.bytes.iter().zip(of_number).map(|(byte, own)| byte ^ own));
                    reliability.extend((0..width).map(|place| word.reliability_at(place)));
                }
                None => {
                    read.extend(self.codeword(0, &row.bytes));
                    reliability
                        .resize(read.len(), if is_verified { Reliability::MOST } else { Reliability::NONE });
                }
            }
            read[start] = 0;
            reliability[start] = Reliability::MOST;
            pinned.push(is_verified.then_some(PINNED));
        }
        let mut columns = vec![None; width];
        columns[0] = Some(PINNED);
        let codes = [&self.inner, &self.outer];
        Array { codes, bytes: read.clone(), read, reliability, decoded: [pinned, columns] }
    }

    /// Verifies the rows of each array that decodes whole on enough evidence. Tells whether the track is now readable.
    /// The rows bear these `numbers`, or else count from 0.
    pub(crate) fn correct(&self, rows: &mut [Word], numbers: Option<&[u8]>) -> bool {
        for index in 0..self.arrays {
            if self.array_is_readable(rows, index) {
                continue;
            }
            let mut array = self.load(rows, numbers, index);
            let corrections =
                |row: &Word| if row.weakest() >= Confidence::VERIFIED { row.corrected as usize } else { 0 };
            let corrected: Vec<usize> = self.rows_of(index).map(|row| corrections(&rows[row])).collect();
            if !array.iterate() {
                continue;
            }
            let confidence = Confidence::from_bits(array.evidence(&corrected) as u32);
            let lines = array.bytes.chunks(self.inner.length()).zip(array.read.chunks(self.inner.length()));
            for (number, (bytes, read)) in self.rows_of(index).zip(lines) {
                let row = &mut rows[number];
                if confidence >= Confidence::VERIFIED && row.weakest() < Confidence::VERIFIED {
                    row.confidence.fill(confidence);
                    row.corrected = bytes.iter().zip(read).filter(|(a, b)| a != b).count() as u32;
                } else if row.weakest() > Confidence::ERASED {
                    continue;
                }
                row.bytes.copy_from_slice(&bytes[1..][..self.row_bytes()]);
            }
        }
        self.is_readable(rows)
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::testing::{random_bytes, rng};

    /// Corrects an array of ID-1 with so many rows lost, and this share of the other bytes wrong.
    /// Tells whether it is then right, and whether it is readable.
    fn outcome(seed: u64, lost: usize, share: f64) -> (bool, bool) {
        let [inner, outer] =
            [(162, 8), (128, 10)].map(|(length, checks)| ReedSolomon::new(0x11D, 0, length, checks).unwrap());
        let code = ProductCode::new(inner, outer.clone(), 1).unwrap();
        let mut rng = rng(seed);
        let mut columns: Vec<Vec<u8>> =
            (0..153).map(|column| random_bytes(1000 * seed + column, 128)).collect();
        columns.iter_mut().for_each(|column| outer.encode(column));
        let sent: Vec<Vec<u8>> =
            (0..128).map(|row| columns.iter().map(|column| column[row]).collect()).collect();
        let receive = |(number, data): (usize, &Vec<u8>)| {
            let mut read = code.codeword(number as u8, data);
            read.iter_mut()
                .for_each(|byte| *byte ^= if rng.random_bool(share) { rng.random_range(1..=255) } else { 0 });
            let as_read = (number >= lost).then(|| Box::new(Word::new(read, Confidence::UNCHECKED)));
            Word { as_read, ..Word::new(vec![0; 153], Confidence::ERASED) }
        };
        let mut rows: Vec<Word> = sent.iter().enumerate().map(receive).collect();
        let is_readable = code.correct(&mut rows, None);
        (rows.iter().zip(&sent).all(|(row, sent)| row.bytes == *sent), is_readable)
    }

    #[test]
    fn an_array_in_which_most_rows_fail_is_corrected() {
        (0..8).for_each(|seed| {
            assert_eq!([outcome(seed, 0, 0.04), outcome(seed, 4, 0.025)], [(true, true); 2])
        });
    }

    #[test]
    fn a_wrong_array_is_never_verified() {
        let outcomes: Vec<_> = (0..60)
            .map(|seed| {
                outcome(seed, seed as usize % 12, [0.008, 0.015, 0.03, 0.05, 0.07][seed as usize % 5])
            })
            .collect();
        assert!(
            !outcomes.contains(&(false, true))
                && outcomes.contains(&(false, false))
                && outcomes.contains(&(true, true))
        );
    }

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

    #[test]
    fn with_no_outer_checks_left_the_rows_must_stand_alone() {
        assert_eq!(outcome(1, 10, 0.003), (true, false));
    }
}
