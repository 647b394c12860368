//! Laying data out in frames.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use super::layout::{Layout, Layouts};
use crate::packet::{Bits, Packet, Word, Words};
use crate::runtime::Serial;

/// How a recording is laid out, beyond its frames.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Recording {
    /// The header field that counts the blocks, and its first value.
    pub number: Option<(String, u64)>,
    /// How often each block is written.
    pub copies: usize,
    /// The blocks in a packet, which the tape model takes for a track.
    pub blocks: usize,
    /// What is written before the first block, without coding.
    pub lead_in: Bits,
    /// The same after the last.
    pub lead_out: Bits,
}

impl Default for Recording {
    fn default() -> Self {
        Recording { number: None, copies: 1, blocks: 1, lead_in: Bits::default(), lead_out: Bits::default() }
    }
}

/// Cuts bytes into the first layout that has data, each after the header that it follows.
///
/// The last is as short as the layout allows, and is padded with zeros.
#[derive(Clone)]
pub struct Framer {
    /// Those that a block is written in, in turn.
    layouts: Vec<Layout>,
    bytes: usize,
    recording: Recording,
    held: Vec<u8>,
    blocks: u64,
    packets: u64,
}

fn uncoded(cells: &Arc<Bits>) -> Option<Word> {
    (!cells.is_empty()).then(|| Word { lead: Some(cells.clone()), unprotected: true, ..Word::given(&[]) })
}

impl Framer {
    /// The framer of such a recording.
    pub fn new(Layouts(all): Layouts, recording: Recording) -> Result<Self> {
        let with_data = all.iter().find_map(|layout| Some((layout, layout.data_bytes()?)));
        let (data, bytes) = with_data.context("no layout has data")?;
        let layouts: Vec<Layout> =
            data.follows.map(|header| &all[header]).into_iter().chain([data]).cloned().collect();
        if let Some((name, _)) = &recording.number {
            let is_known = layouts.iter().any(|layout| layout.has_number(name));
            ensure!(is_known, "no number in the layout is called `{name}`");
        }
        ensure!(recording.copies > 0 && recording.blocks > 0, "a packet cannot be empty");
        Ok(Framer { layouts, bytes, recording, held: Vec::new(), blocks: 0, packets: 0 })
    }

    /// Makes a packet of the first `bytes` that it holds.
    fn packet(&mut self, bytes: usize, is_last: bool) -> Result<Packet<Words>> {
        let Recording { number, copies, lead_in, lead_out, .. } = &self.recording;
        let mut words = Vec::from_iter(uncoded(&lead_in.clone().into()).filter(|_| self.packets == 0));
        for data in self.held[..bytes].chunks(self.bytes) {
            let number =
                number.as_ref().map(|(name, first)| (name.as_str(), first.wrapping_add(self.blocks)));
            for layout in std::iter::repeat_n(&self.layouts, *copies).flatten() {
                let bytes = layout.write(data, number)?;
                words.push(Word { lead: Some(layout.lead.clone()), ..Word::given(&[&bytes]) });
                words.extend(uncoded(&layout.trail));
            }
            self.blocks += 1;
        }
        words.extend(uncoded(&lead_out.clone().into()).filter(|_| is_last));
        self.held.drain(..bytes);
        self.packets += 1;
        Ok(Packet::numbered(self.packets - 1, words.into_iter().collect()))
    }
}

impl Serial for Framer {
    type In = u8;
    type Out = Packet<Words>;

    fn feed(&mut self, input: &[u8], out: &mut Vec<Packet<Words>>) -> Result<()> {
        let full = self.bytes * self.recording.blocks;
        for piece in input.chunks(full) {
            self.held.extend_from_slice(piece);
            // The last packet waits for its lead-out.
            if self.held.len() > full {
                out.push(self.packet(full, false)?);
            }
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Words>>) -> Result<()> {
        out.push(self.packet(self.held.len(), true)?);
        Ok(())
    }
}
