//! The 8/9 code of ID-1 and its kin (STANAG 7024 Annex A, 5.5.5), which keeps the magnetization free of DC.
//!
//! Its words are NRZ: a one becomes a transition in the NRZI stage. The digital sum counts a transition in the
//! middle of its cell, so that cell adds nothing.

use std::hint::select_unpredictable;

use anyhow::Result;

use super::eight_nine_table::WORDS;
use crate::packet::{Bits, Confidence, Frame, Packet, Word, Words};
use crate::runtime::Stage;

pub(super) const WORD_BITS: usize = 9;
/// The words in 64 bits.
const PER_WINDOW: usize = 64 / WORD_BITS;

/// In place of a byte, for nine bits that are no code word.
const INVALID: u16 = 0x100;

/// A code word, and what it does to a magnetization that starts negative.
#[derive(Clone, Copy)]
pub(super) struct Symbol {
    /// The first bit on tape is the least significant.
    pub(super) bits: u16,
    pub(super) sum: i8,
    inverts: bool,
}

impl Symbol {
    const fn new(printed: u16) -> Self {
        let bits = printed.reverse_bits() >> (16 - WORD_BITS);
        let mut symbol = Symbol { bits, sum: 0, inverts: false };
        let mut cell = 0;
        while cell < WORD_BITS {
            if bits >> cell & 1 == 1 {
                symbol.inverts = !symbol.inverts;
            } else {
                symbol.sum += if symbol.inverts { 1 } else { -1 };
            }
            cell += 1;
        }
        symbol
    }
}

pub(super) static SYMBOLS: [[Symbol; 2]; 256] = {
    let mut symbols = [[Symbol::new(0); 2]; 256];
    let mut byte = 0;
    while byte < 256 {
        symbols[byte] = [Symbol::new(WORDS[byte][0]), Symbol::new(WORDS[byte][1])];
        byte += 1;
    }
    symbols
};

/// A symbol as it acts on a [`DigitalSum`]: the balance is added to, and its bits are then inverted by the mask.
#[derive(Clone, Copy)]
struct Step {
    bits: u16,
    addend: i8,
    mask: i8,
}

static STEPS: [[Step; 2]; 256] = {
    let mut steps = [[Step { bits: 0, addend: 0, mask: 0 }; 2]; 256];
    let mut index = 0;
    while index < 512 {
        let Symbol { bits, sum, inverts } = SYMBOLS[index / 2][index % 2];
        let mask = -(inverts as i8);
        steps[index / 2][index % 2] = Step { bits, addend: 2 * sum + mask, mask };
        index += 1;
    }
    steps
};

static BYTES: [u16; 1 << WORD_BITS] = {
    let mut bytes = [INVALID; 1 << WORD_BITS];
    let mut index = 0;
    while index < 512 {
        bytes[SYMBOLS[index / 2][index % 2].bits as usize] = (index / 2) as u16;
        index += 1;
    }
    bytes
};

/// The running digital sum and the polarity, which start at zero and negative on each track (5.5.5.3).
#[derive(Clone, Copy, Debug)]
struct DigitalSum {
    /// Twice the sum less one, negated while the polarity is positive. Its sign alone chooses the next word.
    balance: i32,
    positive: bool,
}

impl DigitalSum {
    fn new(sum: i32, positive: bool) -> Self {
        DigitalSum { balance: if positive { 1 - 2 * sum } else { 2 * sum - 1 }, positive }
    }

    fn sum(self) -> i32 {
        (1 + if self.positive { -self.balance } else { self.balance }) / 2
    }

    fn write_magnetization(&mut self, pattern: &Bits, out: &mut Bits) {
        for (n, &levels) in pattern.words().iter().enumerate() {
            let count = (pattern.len() - 64 * n).min(64);
            let transitions = levels ^ (levels << 1 | u64::from(self.positive));
            let steady = !transitions & u64::MAX >> (64 - count);
            let gained = (steady & levels).count_ones() as i32 - (steady & !levels).count_ones() as i32;
            *self = DigitalSum::new(self.sum() + gained, levels >> (count - 1) & 1 == 1);
            out.push(transitions, count);
        }
    }

    /// Table 4. The choice is as good as random, so it must not be a branch.
    #[inline(always)]
    fn choose(&mut self, byte: u8) -> u16 {
        let steps = STEPS[usize::from(byte)];
        let [first, second] =
            steps.map(|step| (self.balance + i32::from(step.addend)) ^ i32::from(step.mask));
        let chosen = STEPS[usize::from(byte)][usize::from(self.balance > 0)];
        self.balance = select_unpredictable(self.balance > 0, second, first);
        self.positive ^= chosen.mask != 0;
        chosen.bits
    }
}

/// Codes a packet's words as one track. Each word's lead goes before it and counts in the digital sum.
///
/// ```
/// # use tapeflow_blocks::{code::*, packet::*, runtime::Stage, sync::*};
/// let sync: Bits = "0011111111111100000000000011".parse()?;
/// let mut row = Word::new(b"tapeflow".to_vec(), Confidence::CERTAIN);
/// row.lead = Some(sync.clone().into());
/// let bits = EightNineEncode.process(Packet::new(Words::from_iter(vec![row; 4])))?;
/// assert_eq!(bits.payload.len(), 4 * (28 + 8 * 9));
///
/// let search = SyncSearch::new(SyncPattern::new(sync, 28 + 8 * 9)?, 0, 0);
/// let framed = search.process(NrziEncode.process(bits)?)?;
/// let rows = EightNineDecode.process(NrziDecode.process(framed)?)?;
/// assert_eq!(rows.payload.words[1].bytes, b"tapeflow");
/// # anyhow::Ok(())
/// ```
#[derive(Clone, Copy, Debug)]
pub struct EightNineEncode;

impl Stage for EightNineEncode {
    type In = Words;
    type Out = Bits;

    fn process(&self, packet: Packet<Words>) -> Result<Packet<Bits>> {
        Ok(packet.map(|track| {
            let mut state = DigitalSum::new(0, false);
            let mut bits = Bits::default();
            for word in &track.words {
                if let Some(lead) = &word.lead {
                    state.write_magnetization(lead, &mut bits);
                }
                let (windows, rest) = word.bytes.as_chunks::<PER_WINDOW>();
                for bytes in windows {
                    let mut window = 0;
                    for (n, &byte) in bytes.iter().enumerate() {
                        window |= u64::from(state.choose(byte)) << (n * WORD_BITS);
                    }
                    bits.push(window, PER_WINDOW * WORD_BITS);
                }
                rest.iter().for_each(|&byte| bits.push(state.choose(byte).into(), WORD_BITS));
            }
            bits
        }))
    }
}

/// Decodes each frame to a word. Nine bits that are no code word, or that lie in a dropout, give an erased byte.
///
/// After [`SoftNpml`](crate::detect::SoftNpml) it also corrects the errors that break the code's rule.
#[derive(Clone, Copy, Debug)]
pub struct EightNineDecode;

fn decode(bits: &Bits, first: usize, count: usize) -> Word {
    let mut bytes = vec![0; count];
    let mut all_flags = 0;
    let mut look_up = |window: u64, bytes: &mut [u8]| {
        for (n, byte) in bytes.iter_mut().enumerate() {
            let entry = BYTES[(window >> (n * WORD_BITS)) as usize % BYTES.len()];
            *byte = entry as u8;
            all_flags |= entry;
        }
    };
    let starts = (first..).step_by(PER_WINDOW * WORD_BITS);
    let (whole, rest) = bytes.as_chunks_mut::<PER_WINDOW>();
    for (bytes, start) in whole.iter_mut().zip(starts) {
        look_up(bits.window(start), bytes);
    }
    look_up(bits.window(first + whole.len() * PER_WINDOW * WORD_BITS), rest);
    let mut word = Word::new(bytes, Confidence::UNCHECKED);
    if all_flags & INVALID != 0 {
        for (start, sure) in (first..).step_by(WORD_BITS).zip(&mut word.confidence) {
            if BYTES[bits.window(start) as usize % BYTES.len()] == INVALID {
                *sure = Confidence::ERASED;
            }
        }
    }
    word.reliability = bits.reliabilities_of_symbols(first, WORD_BITS, count);
    word
}

impl Stage for EightNineDecode {
    type In = Bits;
    type Out = Words;

    fn process(&self, packet: Packet<Bits>) -> Result<Packet<Words>> {
        let silent = packet.origin.clock.as_ref().map_or(Vec::new(), |clock| clock.silent_cells());
        let read = |bits: &Bits, frame: &Frame| {
            let first = frame.bits.start;
            let count = frame.bits.len() / WORD_BITS;
            let mut word = match &bits.signal {
                Some(signal) => super::eight_nine_soft::decode(signal, first, count),
                None => decode(bits, first, count),
            };
            let first_invalid = (word.weakest() == Confidence::ERASED)
                .then(|| word.confidence.iter().take_while(|&&sure| sure > Confidence::ERASED).count());
            word.erase_cells(&silent, first, WORD_BITS);
            word.of_frame(frame, WORD_BITS, first_invalid)
        };
        Ok(packet.map(|bits| bits.frames.iter().map(|frame| read(&bits, frame)).collect()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::formats::id1::RUN_UP_PAIR;
    use crate::formats::sector::{BLOCK_SYNC, SECTOR_SYNC};
    use crate::testing::random_bytes;

    fn after(pattern: &str, positive: bool, sum: i32) -> (bool, i32) {
        let mut state = DigitalSum::new(sum, positive);
        state.write_magnetization(&pattern.parse().unwrap(), &mut Bits::default());
        (state.positive, state.sum())
    }

    #[test]
    fn run_up_and_syncs_change_the_digital_sum_as_in_table_5() {
        assert_eq!(after(&RUN_UP_PAIR.repeat(10), false, 0), (false, 0));
        assert_eq!(after(SECTOR_SYNC, false, 0), (true, -1));
        assert_eq!(after(BLOCK_SYNC, true, 5), (false, 6));
        assert_eq!(after(BLOCK_SYNC, false, 5), (false, 5));
        assert_eq!(after(SECTOR_SYNC, true, 5), (true, 5));
        assert_eq!(after(SECTOR_SYNC, false, 5), (true, 4));
    }

    #[test]
    fn words_have_the_sums_and_inversions_of_table_3() {
        let rows = [
            (0, [(2, true), (-1, false)]),
            (56, [(0, true), (0, true)]),
            (97, [(0, true), (0, true)]),
            (125, [(0, true), (-1, false)]),
            (180, [(1, false), (-1, false)]),
            (210, [(4, true), (-3, false)]),
            (246, [(6, true), (-6, true)]),
            (255, [(8, true), (-5, false)]),
        ];
        for (byte, expected) in rows {
            assert_eq!(SYMBOLS[byte].map(|symbol| (symbol.sum, symbol.inverts)), expected, "byte {byte}");
        }
        assert_eq!(BYTES.iter().filter(|&&entry| entry != INVALID).count(), 443);
    }

    #[test]
    fn the_choice_of_word_follows_table_4() {
        for (sum, positive, column) in
            [(1, true, 0), (1, false, 1), (0, true, 1), (-1, true, 1), (0, false, 0), (-1, false, 0)]
        {
            assert_eq!(DigitalSum::new(sum, positive).choose(0), SYMBOLS[0][column].bits);
        }
    }

    #[test]
    fn any_data_keeps_the_sum_small_and_decodes() {
        for bytes in (0..=255).map(|byte| vec![byte; 100]).chain([random_bytes(1, 5000)]) {
            let mut state = DigitalSum::new(0, false);
            let mut bits = Bits::default();
            for &byte in &bytes {
                bits.push(state.choose(byte).into(), WORD_BITS);
                assert!(state.sum().abs() <= 8);
            }
            assert_eq!(decode(&bits, 0, bytes.len()), Word::new(bytes, Confidence::UNCHECKED));
        }
    }

    #[test]
    fn silence_is_erased() {
        assert_eq!(decode(&Bits::from_words(vec![], 90), 0, 10).confidence, [Confidence::ERASED; 10]);
    }
}
