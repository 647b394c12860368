//! From the words of a table code to data bits.

use std::ops::Range;

use anyhow::Result;

use super::table::{CodeTable, Digits};
use crate::packet::{Bits, Decoded, Frame, Packet, SyncMark};
use crate::runtime::Stage;

/// Decodes each frame from its start. Before any sync search, it decodes the whole packet and finds for itself where
/// the words start. What is no word becomes the nearest one's data, erased.
#[derive(Clone, Debug)]
pub struct TableDecode(pub CodeTable);

/// The cells of a packet, perhaps complemented.
#[derive(Clone, Copy)]
struct Source<'a> {
    bits: &'a Bits,
    flip: u64,
}

impl Source<'_> {
    fn window(self, at: usize) -> u64 {
        self.bits.window(at) ^ self.flip
    }

    /// The 64 cells before a place, the latest in the most significant place.
    fn before(self, at: usize) -> u64 {
        at.checked_sub(64).map_or_else(
            || self.window(0).checked_shl(64 - at as u32).unwrap_or(0),
            |start| self.window(start),
        )
    }
}

#[derive(Default)]
struct Output {
    bits: Bits,
    decoded: Decoded,
}

impl Output {
    fn push(&mut self, source: &Bits, cells: Range<usize>, data: Digits, is_valid: bool) {
        let first = self.bits.len();
        self.bits.push(data.value, data.len);
        self.decoded
            .cells
            .extend((0..data.len).map(|bit| source.cell_of(cells.start + bit * cells.len() / data.len)));
        self.decoded.words += 1;
        if !is_valid || source.has_invalid(cells) {
            self.decoded.invalid.push(first..self.bits.len());
        }
    }

    /// Adds a bit that belongs to no frame, whose place is where the last one ends.
    fn close(&mut self, source: &Bits, end: usize) {
        self.bits.push(0, 1);
        self.decoded.cells.push(source.cell_of(end));
    }
}

impl TableDecode {
    fn decode_frame(&self, bits: &Bits, frame: &Frame, out: &mut Output) -> Frame {
        let source = Source { bits, flip: frame.complement() };
        let (first, mut at) = (out.bits.len(), frame.bits.start);
        loop {
            let (start, window) = (at + self.0.spare, source.window(at + self.0.spare));
            let valid = self.0.entry_at(source.before(start), window);
            let entry = valid.unwrap_or_else(|| self.0.nearest(window));
            if start + entry.word.len > frame.bits.end {
                break;
            }
            out.push(bits, at..start + entry.word.len, entry.data, valid.is_some());
            at = start + entry.word.len;
        }
        let sync = frame.sync.map(|sync| SyncMark { is_inverted: false, ..sync });
        let decoded = Frame { bits: first..out.bits.len(), sync, ..*frame };
        out.close(bits, at);
        decoded
    }

    /// Takes the series of words that leaves out the fewest cells.
    fn decode_stream(&self, bits: &Bits, out: &mut Output) {
        let source = Source { bits, flip: 0 };
        let word_at = |at: usize| {
            let start = at + self.0.spare;
            let entry = self.0.entry_at(source.before(start), source.window(start))?;
            Some((entry, start + entry.word.len)).filter(|&(_, end)| end <= bits.len())
        };
        let mut left_out = vec![0u32; bits.len() + 1];
        for at in (0..bits.len()).rev() {
            left_out[at] = word_at(at).map_or(u32::MAX, |(_, end)| left_out[end]).min(left_out[at + 1] + 1);
        }
        let (mut done, mut at) = (0, 0);
        while at < bits.len() {
            let Some((entry, end)) = word_at(at).filter(|&(_, end)| left_out[end] == left_out[at]) else {
                at += 1;
                continue;
            };
            // What was left out stands for as many words as fit, which keeps the count over an error.
            while done < at {
                let guess = self.0.nearest(source.window(done + self.0.spare));
                let cells = done..at.min(done + self.0.spare + guess.word.len);
                let is_most_of_a_word = 2 * cells.len() > self.0.spare + guess.word.len;
                done = cells.end;
                if is_most_of_a_word {
                    out.push(bits, cells, guess.data, false);
                }
            }
            out.push(bits, at..end, entry.data, true);
            at = end;
            done = end;
        }
    }
}

impl Stage for TableDecode {
    type In = Bits;
    type Out = Bits;

    fn process(&self, packet: Packet<Bits>) -> Result<Packet<Bits>> {
        Ok(packet.map(|bits| {
            let mut out = Output::default();
            if !bits.is_framed() {
                self.decode_stream(&bits, &mut out);
                return out.bits.decoded_as(out.decoded);
            }
            let frames = bits.frames.iter().map(|frame| self.decode_frame(&bits, frame, &mut out)).collect();
            out.bits.with_frames(frames).decoded_as(Decoded { is_by_frames: true, ..out.decoded })
        }))
    }
}
