//! Finding a Reed-Solomon code over bytes: the field in which the frames have a run of consecutive roots.
//!
//! It works on the differences of frames, so that a randomizer which starts afresh in each does no harm.

use serde::Serialize;

use super::Certainty;
use super::rows::{Rows, byte_at};
use crate::ecc::field::{Field, ORDER};
use crate::packet::Bits;

const DEEPEST_INTERLEAVE: usize = 8;
const FEWEST_ROOTS: usize = 2;

/// The frames that are compared, and the fewest that will do.
const MOST_FRAMES: usize = 10;
const FEWEST_FRAMES: usize = 5;

/// A Reed-Solomon code, as `rs_decode` takes it.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct ReedSolomon {
    /// The polynomial of its field.
    pub field: u16,
    /// The power of α that is its first root.
    pub first_root: usize,
    /// Its roots, and so its check bytes.
    pub checks: usize,
    /// The bytes of a codeword.
    pub length: usize,
    /// The codewords whose bytes take turns.
    pub interleave: usize,
    /// Something constant is added to each codeword, such as a randomizer. Constant bytes at its start then do not show.
    pub is_masked: bool,
    /// How sure it is.
    pub certainty: Certainty,
}

/// The bytes of the last codeword before a bit, the last first.
fn backward(bits: &Bits, end: usize, interleave: usize) -> Vec<u8> {
    (1..=end / 8).step_by(interleave).take(ORDER).map(|count| byte_at(bits, end - 8 * count)).collect()
}

/// Each length of this word at which it has consecutive roots, with the first of them and their count.
fn root_runs(field: &Field, word: &[u8]) -> Vec<(usize, usize, usize)> {
    let mut syndromes = [0; ORDER];
    let mut found = Vec::new();
    for (place, &byte) in word.iter().enumerate().filter(|(_, byte)| **byte != 0) {
        for (root, syndrome) in syndromes.iter_mut().enumerate() {
            *syndrome ^= field.mul(byte, field.alpha(root * place));
        }
        let is_root = |root: usize| syndromes[root % ORDER] == 0;
        for first in (0..ORDER).filter(|&root| is_root(root) && !is_root(root + ORDER - 1)) {
            let count = (first..first + ORDER).take_while(|&root| is_root(root)).count();
            found.extend((count >= FEWEST_ROOTS).then_some((place + 1, first, count)));
        }
    }
    found
}

/// The code that most of these words are in, each from its last byte.
fn code_of(field: &Field, polynomial: u16, words: &[Vec<u8>], interleave: usize) -> Option<ReedSolomon> {
    let has_root =
        |word: &[u8], length: usize, root: usize| field.evaluate(&word[..length], field.alpha(root)) == 0;
    let difference = |pair: &[Vec<u8>]| pair[0].iter().zip(&pair[1]).map(|(a, b)| a ^ b).collect();
    let differences: Vec<Vec<u8>> = words.windows(2).map(difference).collect();
    let most_have = |all: &[Vec<u8>], length: usize, root: usize| {
        // A word of zeros has every root.
        let is_witness =
            |word: &&Vec<u8>| word[..length].iter().any(|&byte| byte != 0) && has_root(word, length, root);
        3 * all.iter().filter(is_witness).count() > 2 * all.len()
    };
    let candidates = differences.iter().step_by(2).take(2).flat_map(|word| root_runs(field, word));
    candidates.into_iter().find_map(|(least, first, count)| {
        // One difference may start with zeros, and have a further root by chance.
        let lengths = least..=words[0].len();
        let length = lengths.clone().take(8).find(|&length| {
            (first..first + count).filter(|&root| most_have(&differences, length, root)).count()
                >= FEWEST_ROOTS
        })?;
        let roots: Vec<usize> =
            (first..first + count).filter(|&root| most_have(&differences, length, root)).collect();
        let whole = (length..=*lengths.end())
            .find(|&length| roots.iter().all(|&root| most_have(words, length, root)));
        (length > roots.len()).then(|| ReedSolomon {
            field: polynomial,
            first_root: roots[0] % ORDER,
            checks: roots.len(),
            length: whole.unwrap_or(length),
            interleave,
            is_masked: whole.is_none(),
            certainty: Certainty::sure_if(words.len() == MOST_FRAMES),
        })
    })
}

impl ReedSolomon {
    /// The code that the rows end with.
    pub(super) fn of(rows: &Rows) -> Option<Self> {
        let fields: Vec<(Field, u16)> = (0x101..0x200)
            .filter_map(|polynomial| Some((Field::new(polynomial).ok()?, polynomial)))
            .collect();
        let end = *rows.ends().first()?;
        let frames =
            Some(rows.distinct(0..end, MOST_FRAMES)).filter(|frames| frames.len() >= FEWEST_FRAMES)?;
        let codes = (1..=DEEPEST_INTERLEAVE).rev().filter_map(|interleave| {
            let words: Vec<Vec<u8>> = frames.iter().map(|frame| backward(frame, end, interleave)).collect();
            fields.iter().find_map(|(field, polynomial)| code_of(field, *polynomial, &words, interleave))
        });
        // Interleaved codewords make one with fewer roots.
        codes.max_by_key(|code| code.checks * code.interleave)
    }
}
