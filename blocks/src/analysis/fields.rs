//! The fields of a frame that are constant, or count.

use std::ops::Range;

use serde::Serialize;

use super::Certainty;
use super::rows::{Rows, byte_at};

/// A counter steps by one in this share of at least so many steps, and shows at least so many bits.
const STEADY: f64 = 0.85;
const FEWEST_STEPS: usize = 8;
const FEWEST_BITS: usize = 3;
const MOST_BITS: usize = 32;

/// The fields of each kind that are listed, and the bytes of a constant that are.
const MOST_FIELDS: usize = 6;
const BYTES_SHOWN: usize = 8;

/// What a field holds.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case", tag = "kind")]
pub enum Content {
    /// The same in every frame.
    Constant {
        /// Its first bytes.
        bytes: Vec<u8>,
    },
    /// A number that steps by one. Only the bits that changed are known.
    Counter {
        /// Its least significant bit is the first on tape.
        lsb_first: bool,
        /// It counts down.
        falls: bool,
    },
}

/// Some bits of a frame.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Field {
    /// Counted from the end of the sync.
    pub first_bit: usize,
    /// How many.
    pub bits: usize,
    /// What they hold.
    #[serde(flatten)]
    pub content: Content,
    /// How sure it is.
    pub certainty: Certainty,
}

/// The counter whose least significant bit is this one of the rows.
fn counter_at(rows: &Rows, lowest: usize, lsb_first: bool, falls: bool) -> Option<Field> {
    let place = |rank: usize| {
        if lsb_first { Some(lowest + rank).filter(|&bit| bit < rows.len()) } else { lowest.checked_sub(rank) }
    };
    let pairs = || {
        let pairs = rows.all.windows(2).zip(&rows.are_next[1..]);
        pairs
            .filter(|(pair, is_next)| **is_next && pair.iter().all(|row| row.len() > lowest))
            .map(|(pair, _)| pair)
    };
    let counts = |width: usize| {
        let value = |row| {
            (0..width)
                .filter_map(place)
                .rfold(0i64, |value, bit| value << 1 | i64::from(crate::packet::Bits::get(row, bit)))
        };
        let step = if falls { -1 } else { 1 };
        let steady =
            pairs().filter(|pair| (value(&pair[1]) - value(&pair[0]) - step) % (1 << width) == 0).count();
        steady as f64 >= STEADY * pairs().count().max(FEWEST_STEPS) as f64
    };
    let changes = |width: usize| place(width - 1).is_some_and(|bit| rows.varies_at(bit));
    let bits = (1..=MOST_BITS).take_while(|&width| changes(width) && counts(width)).count();
    (bits >= FEWEST_BITS).then(|| Field {
        first_bit: if lsb_first { lowest } else { lowest + 1 - bits },
        bits,
        content: Content::Counter { lsb_first, falls },
        certainty: Certainty::sure_if(pairs().count() >= 2 * FEWEST_STEPS),
    })
}

/// The counters among these bits of the rows, placed from the first of those.
pub(super) fn counters(rows: &Rows, bits: Range<usize>) -> Vec<Field> {
    let readings = [(false, false), (true, false), (false, true), (true, true)];
    let at = |bit: usize| {
        let all =
            readings.into_iter().filter_map(|(lsb_first, falls)| counter_at(rows, bit, lsb_first, falls));
        all.max_by_key(|field| field.bits)
    };
    let placed = |field: Field| Some(Field { first_bit: field.first_bit.checked_sub(bits.start)?, ..field });
    bits.clone().filter_map(at).filter_map(placed).take(MOST_FIELDS).collect()
}

/// The constant bytes among them.
pub(super) fn constants(rows: &Rows, bits: Range<usize>) -> Vec<Field> {
    let firsts: Vec<usize> = (0..bits.len() / 8).map(|byte| bits.start + 8 * byte).collect();
    let is_constant = |first: usize| (first..first + 8).all(|bit| !rows.varies_at(bit));
    let field = |run: &[usize]| Field {
        first_bit: run[0] - bits.start,
        bits: 8 * run.len(),
        content: Content::Constant {
            bytes: run.iter().take(BYTES_SHOWN).map(|&first| byte_at(&rows.usual, first)).collect(),
        },
        // It may change later on the tape.
        certainty: Certainty::Likely,
    };
    let runs = firsts.chunk_by(|a, b| is_constant(*a) == is_constant(*b));
    runs.filter(|run| is_constant(run[0])).map(field).take(MOST_FIELDS).collect()
}
