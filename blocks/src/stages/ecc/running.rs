//! The syndromes of interleaved codewords, kept up as their stream goes by.
//!
//! Horner's rule takes a codeword's bytes in order, and those of neighbouring codewords lie side by side. So it runs
//! along the stream in vectors, and a codeword with no error is never gathered.

use super::ReedSolomon;
use crate::dsp::{Isa, vectorized};

/// Tells for each byte of a stream whether a codeword that ends there has all its syndromes zero.
#[derive(Clone, Debug)]
pub(super) struct RunningSyndromes {
    /// For each root: its products with the eight bits of a byte, and the sums of the last `depth` bytes' codewords.
    roots: Vec<([u8; 8], Vec<u8>)>,
    /// Zero where a codeword starts and all ones elsewhere, for a period and a `depth` more.
    goes_on: Vec<u8>,
    depth: usize,
    period: usize,
    position: u64,
}

vectorized! {
    fn step(multiples: [u8; 8], bytes: &[u8], goes_on: &[u8], sums: &mut [u8], unclean: &mut [u8]) {
        for ((sum, unclean), (byte, goes_on)) in sums.iter_mut().zip(unclean).zip(bytes.iter().zip(goes_on)) {
            let mut product = 0;
            for (bit, multiple) in multiples.into_iter().enumerate() {
                product ^= if *sum & 1 << bit != 0 { multiple } else { 0 };
            }
            *sum = product & goes_on ^ byte;
            *unclean |= *sum;
        }
    }
}

impl RunningSyndromes {
    pub(super) fn new(code: &ReedSolomon, depth: usize, period: usize, starts: &[usize]) -> Self {
        RunningSyndromes {
            roots: code.multiples_of_roots().map(|multiples| (multiples, vec![0; depth])).collect(),
            goes_on: (0..period + depth)
                .map(|n| if starts.contains(&(n % period)) { 0 } else { 0xFF })
                .collect(),
            depth,
            period,
            position: 0,
        }
    }

    /// Takes the next bytes, and appends one for each to `unclean`: zero if such a codeword ends there.
    pub(super) fn push(&mut self, mut bytes: &[u8], unclean: &mut Vec<u8>) {
        while !bytes.is_empty() {
            let [slot, phase] =
                [self.depth, self.period].map(|cycle| (self.position % cycle as u64) as usize);
            let (run, rest) = bytes.split_at(bytes.len().min(self.depth - slot));
            let start = unclean.len();
            unclean.resize(start + run.len(), 0);
            let goes_on = &self.goes_on[phase..];
            for (multiples, sums) in &mut self.roots {
                step(Isa::current(), *multiples, run, goes_on, &mut sums[slot..], &mut unclean[start..]);
            }
            bytes = rest;
            self.position += run.len() as u64;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::random_bytes;

    #[test]
    fn only_the_codewords_with_an_error_are_unclean() {
        let code = ReedSolomon::new(0x11D, 1, 5, 3).unwrap();
        let depth = 67;
        let mut stream = random_bytes(1, 1000);
        let starts = (2..1000 - 4 * depth).step_by(5);
        for start in starts.clone() {
            let mut word: Vec<u8> = (0..5).map(|n| stream[start + n * depth]).collect();
            code.encode(&mut word);
            word[start % 4] ^= u8::from(start % 7 == 0);
            (0..5).for_each(|n| stream[start + n * depth] = word[n]);
        }
        let mut running = RunningSyndromes::new(&code, depth, 5, &[2]);
        let mut unclean = Vec::new();
        stream.chunks(99).for_each(|bytes| running.push(bytes, &mut unclean));
        assert!(starts.into_iter().all(|start| (unclean[start + 4 * depth] != 0) == (start % 7 == 0)));

        let on = |isa: Isa| {
            let mut sums = random_bytes(2, 300);
            let mut unclean = vec![0; 300];
            step(isa, running.roots[2].0, &stream, &[0xFF; 300], &mut sums, &mut unclean);
            sums
        };
        assert!(Isa::available().into_iter().all(|isa| on(isa) == on(Isa::available()[0])));
    }
}
