//! Bits to flat arrays, and back.

use std::ops::Range;

use anyhow::{Result, ensure};

use super::{Bits, Frame};
use crate::packet::arrays::clipped;
use crate::packet::{Answer, Arrays, Cells, Clock, Given, Landmark, Origin, Reliability, SyncMark};

/// The bits of a line code from one landmark to the next.
const LANDMARK_BITS: usize = 1024;

const LOW_BITS: u64 = 0x0101_0101_0101_0101;

impl Bits {
    /// Appends some of them, one a byte.
    pub(super) fn unpack(&self, bits: Range<usize>, out: &mut Vec<u8>) {
        let end = out.len() + bits.len();
        out.reserve(bits.len() + 64);
        for first in bits.step_by(64) {
            // Each byte of the product keeps another of the eight bits, and the sum carries that to its top.
            let spread =
                |byte: u8| (((u64::from(byte) * LOW_BITS) & 0x8040_2010_0804_0201) + 0x7F * LOW_BITS) >> 7;
            let bytes = self.window(first).to_le_bytes().map(|byte| (spread(byte) & LOW_BITS).to_le_bytes());
            out.extend_from_slice(bytes.as_flattened());
        }
        out.truncate(end);
    }

    /// The low bit of each byte.
    pub(crate) fn pack(bytes: &[u8]) -> Self {
        let gather = |eight: &[u8; 8]| {
            ((u64::from_le_bytes(*eight) & LOW_BITS).wrapping_mul(0x0102_0408_1020_4080) >> 56) as u8
        };
        let word =
            |run: &[u8; 64]| u64::from_le_bytes(std::array::from_fn(|n| gather(&run.as_chunks().0[n])));
        let (whole, rest) = bytes.as_chunks();
        let mut bits = Bits::from_words(whole.iter().map(word).collect(), 64 * whole.len());
        rest.iter().for_each(|&byte| bits.push(byte.into(), 1));
        bits
    }

    fn is_by_frames(&self) -> bool {
        self.decoded.as_ref().is_some_and(|decoded| decoded.is_by_frames)
    }

    /// The runs of it that mean something, which arrays have one after another.
    pub(super) fn shown(&self) -> Vec<Range<usize>> {
        match self.is_by_frames() {
            true => self.frames.iter().map(|frame| frame.bits.clone()).collect(),
            false => std::iter::once(0..self.len).collect(),
        }
    }

    /// Those that no other packet answers for, unless it has only frames.
    pub(super) fn own(&self, origin: &Origin) -> Option<Range<usize>> {
        let own = origin.own_cells(self.cell_of(self.len));
        let Some(decoded) = self.decoded.as_deref() else { return Some(own) };
        let cells = &decoded.cells[..self.len.min(decoded.cells.len())];
        let first_from = |cell: usize| cells.partition_point(|&start| start < cell);
        (!decoded.is_by_frames).then(|| first_from(own.start)..first_from(own.end))
    }

    pub(super) fn arrays(&self, origin: &Origin) -> Arrays {
        let shown = self.shown();
        let mut values = Vec::new();
        shown.iter().for_each(|run| self.unpack(run.clone(), &mut values));
        let reliabilities = self
            .reliabilities()
            .map(|all| shown.iter().flat_map(|run| &all[run.clone()]).map(|sure| sure.log_odds()).collect());
        let frames = self.frames.iter().map(|frame| frame.bits.clone()).collect();
        let Some(decoded) = self.decoded.as_deref() else {
            return Arrays { reliabilities, frames, ..Arrays::of_cells(values, origin) };
        };
        let mut arrays = Arrays { reliabilities, frames, ..Arrays::of(values) };
        arrays.own = self.own(origin).unwrap_or(arrays.own);
        let mut first = 0;
        for (index, run) in shown.iter().enumerate() {
            arrays.erasures.extend(clipped(&decoded.invalid, run, first));
            if decoded.is_by_frames {
                arrays.frames[index] = first..first + run.len();
            }
            let landmark = |clock: &Clock, bit: usize| Landmark {
                index: first + bit - run.start,
                sample: clock.place(self.cell_of(bit)..0).sample,
            };
            let bits = run.clone().step_by(LANDMARK_BITS).chain(run.clone().next_back());
            arrays.landmarks.extend(bits.filter_map(|bit| Some(landmark(origin.clock.as_deref()?, bit))));
            first += run.len();
        }
        arrays
    }

    pub(super) fn of_answer(mut answer: Answer, given: &mut Given) -> Result<Self> {
        let len = answer.values.len();
        let is_matched = given.is_matched_by(&answer);
        let before = given.payload::<Bits>().filter(|_| is_matched).cloned();
        let cells = given.payload::<Cells>().filter(|_| is_matched).cloned();
        let keeps_clock = cells.is_some() || before.as_ref().is_some_and(|before| !before.is_by_frames());
        if !keeps_clock && before.is_none() {
            given.retime(&answer)?;
        }
        let values = answer.values.take::<u8>()?;
        ensure!(values.iter().all(|&bit| bit <= 1), "it gave a bit that is neither 0 nor 1");
        let reliabilities = answer.soft_output(len, Reliability::USUAL);
        let is_soft = reliabilities.is_some();
        let mut bits = Bits { reliabilities, ..Bits::pack(&values) };
        if let Some(before) = before {
            ensure!(
                answer.frames.is_none() || !before.is_by_frames(),
                "these bits are frames already, so it cannot mark others"
            );
            bits = before.refilled(bits);
        }
        // Nothing says that its reliabilities are true, so they are no evidence.
        if let Some(cells) = cells {
            given.origin.set_detection(cells, bits.hard());
        } else if let Some(detection) = given.origin.detection.as_mut().filter(|_| is_soft) {
            *detection = (detection.0.clone(), detection.1.hard()).into();
        }
        Ok(match answer.frames {
            Some(frames) => bits.framed(frames, &given.origin),
            None => bits,
        })
    }

    /// The same frames and cells, with other bits in what is shown. They are as reliable as before, unless they say.
    fn refilled(self, new: Bits) -> Self {
        let mut values = Vec::new();
        self.unpack(0..self.len, &mut values);
        let mut reliabilities = new.reliabilities().map(|_| vec![Reliability::NONE; self.len]);
        for (bit, index) in self.shown().into_iter().flatten().zip(0..) {
            values[bit] = new.get(index).into();
            if let Some((own, new)) = reliabilities.as_mut().zip(new.reliabilities()) {
                own[bit] = new[index];
            }
        }
        let words = Bits::pack(&values).words;
        let signal = self.signal.filter(|_| reliabilities.is_none() && words == self.words);
        Bits { words, reliabilities: reliabilities.or(self.reliabilities), signal, ..self }
    }

    /// Marks those of these frames that start within the packet's span.
    fn framed(self, mut frames: Vec<Range<usize>>, origin: &Origin) -> Self {
        let own = origin.own_frames(self.cell_of(self.len));
        let clock = origin.clock.clone().unwrap_or_else(|| Clock::counting_from(0).into());
        frames.retain(|bits| own.contains(&self.cell_of(bits.start)));
        frames.sort_by_key(|bits| bits.start);
        let frame = |bits: Range<usize>| {
            let cell = self.cell_of(bits.start);
            let place = clock.place(cell..self.cell_of(bits.end));
            Frame { place, bits, slipped: false, sync: Some(SyncMark { cell, ..SyncMark::default() }) }
        };
        let frames = frames.into_iter().map(frame).collect();
        self.with_frames(frames)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::random_bits;

    #[test]
    fn packing_and_unpacking_agree_with_taking_each_bit() {
        let bits = random_bits(1, 333);
        for range in [0..0, 0..333, 5..69, 63..200] {
            let mut bytes = vec![7];
            bits.unpack(range.clone(), &mut bytes);
            assert!(bytes[1..].iter().copied().eq(range.clone().map(|n| u8::from(bits.get(n)))));
            assert_eq!(Bits::pack(&bytes[1..]), range.map(|n| bits.get(n)).collect());
        }
    }
}
