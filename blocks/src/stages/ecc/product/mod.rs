//! Decoding the rows and the columns of a product code by turns, and weighing what that is worth.

mod array;
mod evidence;
mod turbo;

use anyhow::{Result, ensure};

use self::array::{Array, PINNED};
use self::turbo::{BeliefsAsRead, Turbo};
use super::ReedSolomon;
use crate::packet::{Confidence, LineSearch, Reliability, Word};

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

fn log2_choose(n: usize, k: usize) -> f64 {
    (0..k).map(|i| ((n - i) as f64 / (i + 1) as f64).log2()).sum()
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

    /// What the inner code was given for a row that it could not verify.
    fn as_read<'a>(&self, row: &'a Word) -> Option<&'a Word> {
        row.as_read.as_deref().filter(|word| word.bytes.len() == self.inner.length() && !row.is_verified())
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
            match self.as_read(row) {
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

    /// The search that goes with each row that [`ProductCode::load`] takes as read.
    fn searches<'a>(&self, rows: &'a [Word], array: usize) -> Vec<Option<&'a dyn LineSearch>> {
        let search = |row: &'a Word| Some(&*self.as_read(row)?.search.as_ref()?.0);
        self.rows_of(array).map(|number| search(&rows[number])).collect()
    }

    /// Verifies the rows of each array that decodes whole on enough evidence. Tells whether the track is now readable.
    /// The rows bear these `numbers`, or else count from 0.
    pub(crate) fn correct(&self, rows: &mut [Word], numbers: Option<&[u8]>) -> bool {
        self.correct_with(rows, numbers, |array, _| array.iterate().then(Vec::new))
    }

    /// The same by turbo equalization, which takes far longer, and needs rows from a soft line decoder.
    pub(crate) fn correct_by_turbo(&self, rows: &mut [Word], numbers: Option<&[u8]>) -> bool {
        self.correct_with(rows, numbers, |array, searches| {
            let may_serve = searches.iter().any(Option::is_some) && array.may_be_verified();
            may_serve.then(|| Turbo::new(array, searches).iterate())?
        })
    }

    /// `decode` gives `None` unless it has made every line of the array a codeword.
    fn correct_with(
        &self,
        rows: &mut [Word],
        numbers: Option<&[u8]>,
        decode: impl Fn(&mut Array, &[Option<&dyn LineSearch>]) -> Option<BeliefsAsRead>,
    ) -> bool {
        for index in 0..self.arrays {
            if self.array_is_readable(rows, index) {
                continue;
            }
            let mut array = self.load(rows, numbers, index);
            let Some(beliefs) = decode(&mut array, &self.searches(rows, index)) else { continue };
            let corrections = |row: &Word| if row.is_verified() { row.corrected as usize } else { 0 };
            let corrected: Vec<usize> = self.rows_of(index).map(|row| corrections(&rows[row])).collect();
            let confidence = Confidence::from_bits(array.evidence(&corrected, &beliefs) as u32);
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
    fn with_no_outer_checks_left_the_rows_must_stand_alone() {
        assert_eq!(outcome(1, 10, 0.003), (true, false));
    }
}
