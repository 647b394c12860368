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
        if at < 64 { self.window(0).unbounded_shl(64 - at as u32) } else { self.window(at - 64) }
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
        let cell_of = |bit: usize| source.cell_of(cells.start + bit * cells.len() / data.len);
        self.decoded.cells.extend((0..data.len).map(cell_of));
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
        let first = out.bits.len();
        let mut at = frame.bits.start;
        loop {
            let start = at + self.0.spare;
            let window = source.window(at + self.0.spare);
            let valid = self.0.entry_at(source.before(start), window);
            let entry = valid.unwrap_or_else(|| self.0.nearest(window, usize::MAX));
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

    /// Takes the cheapest way through the cells, by words, by what stands in a word's place, and by slips.
    fn decode_stream(&self, bits: &Bits, out: &mut Output) {
        /// An error is likelier than a slip of one cell, and far likelier than two.
        const COST_OF_ERROR: u32 = 2;
        const COST_OF_SLIP: u32 = 3;
        let source = Source { bits, flip: 0 };
        let spare = self.0.spare;
        let shortest = self.0.shortest_word();
        // The word at a place if it is valid, where it ends, and its cost.
        let step = |at: usize| {
            let valid = self.0.entry_at(source.before(at + spare), source.window(at + spare));
            let end = at + spare + valid.map_or(shortest, |entry| entry.word.len);
            (valid, end, if valid.is_some() { 0 } else { COST_OF_ERROR })
        };
        let mut costs = vec![0; bits.len() + 1];
        let cost_from = |costs: &[u32], at: usize| costs.get(at).copied().unwrap_or(0);
        for at in (0..bits.len()).rev() {
            let (_, end, cost) = step(at);
            costs[at] = (cost + cost_from(&costs, end)).min(COST_OF_SLIP + costs[at + 1]);
        }
        let mut at = 0;
        while at < bits.len() {
            let (valid, end, cost) = step(at);
            if cost + cost_from(&costs, end) > costs[at] {
                at += 1;
                continue;
            }
            if end <= bits.len() {
                let entry = valid.unwrap_or_else(|| self.0.nearest(source.window(at + spare), shortest));
                out.push(bits, at..end, entry.data, valid.is_some());
            }
            at = end;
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
