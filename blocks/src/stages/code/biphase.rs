//! The codes of the longitudinal tracks, in which each bit is two half cells.
//!
//! In bi-phase mark, every bit starts with a transition and a one has another in its middle. In Manchester, every bit
//! has a transition in its middle, which falls for a one.

use std::collections::VecDeque;
use std::marker::PhantomData;

use anyhow::{Result, bail};

use crate::channel::{Run, Runs};
use crate::failure::NoRecording;
use crate::packet::{Bits, Packet, Payload};
use crate::runtime::Serial;

/// The runs of bits in bi-phase mark.
pub(crate) fn mark_runs(bits: impl IntoIterator<Item = bool>) -> impl Iterator<Item = u8> {
    bits.into_iter().flat_map(|bit| if bit { &[1u8, 1][..] } else { &[2] }).copied()
}

/// So many bits of bi-phase mark from the start of `runs`, and the runs that they take.
pub(crate) fn read_mark(runs: &[Run], count: usize) -> Option<(Vec<bool>, usize)> {
    let mut bits = Vec::with_capacity(count);
    let mut used = 0;
    while bits.len() < count {
        let bit = match runs.get(used..)? {
            [Run { halves: 2, .. }, ..] => false,
            [Run { halves: 1, .. }, Run { halves: 1, .. }, ..] => true,
            _ => return None,
        };
        bits.push(bit);
        used += 1 + usize::from(bit);
    }
    Some((bits, used))
}

/// The half cells of bytes in Manchester, most significant bit first.
fn manchester_halves(bytes: &[u8]) -> impl Iterator<Item = bool> {
    let bits = bytes.iter().flat_map(|byte| (0..8).rev().map(move |bit| byte >> bit & 1 == 1));
    bits.flat_map(|bit| [bit, !bit])
}

/// A frame that is a pattern of runs on a longitudinal track.
///
/// ```
/// # use tapeflow_blocks::{channel::Run, code::{RunFrame, RunFramer}, packet::*, runtime::Serial};
/// /// An index mark: two runs of three half cells.
/// #[derive(Clone, Debug)]
/// struct Index;
/// # impl Payload for Index {
/// #     const NAME: &'static str = "index marks";
/// #     type Plain = u8;
/// #     fn flatten(&self, _: &Origin, out: &mut Vec<u8>) { out.extend(self.runs()) }
/// # }
///
/// impl RunFrame for Index {
///     const TRACK: &str = "an index track";
///     const LONGEST: usize = 2;
///
///     fn runs(&self) -> Vec<u8> {
///         vec![3, 3]
///     }
///
///     fn read(runs: &[Run], _before: Option<&Self>) -> Option<(Self, usize)> {
///         (runs.first_chunk()?.map(|run| run.halves) == [3, 3]).then_some((Index, 2))
///     }
/// }
///
/// let mut framer = RunFramer::default();
/// let mut tape = Vec::new();
/// framer.feed(&[Packet::new(Index)], &mut tape)?;
/// framer.finish(&mut tape)?;
/// // After a lead of 12 cells, each half cell is two of the model's.
/// assert_eq!(tape[0].payload.window(12) & 0xFFF, 0b000000_111111);
/// # anyhow::Ok(())
/// ```
pub trait RunFrame: Payload {
    /// What messages call the track.
    const TRACK: &str;
    /// The runs that [`RunFrame::read`] may need to see.
    const LONGEST: usize;

    /// Its runs, in half cells.
    fn runs(&self) -> Vec<u8>;

    /// The frame at the start of `runs`, and the runs that it takes. `before` is the frame that ends there.
    fn read(runs: &[Run], before: Option<&Self>) -> Option<(Self, usize)>;

    /// Lets two frames, one right after the other, vouch for each other.
    fn compare(&mut self, _next: &mut Self) {}
}

/// Finds the frames in runs.
pub struct RunDeframer<F> {
    runs: Vec<Run>,
    /// The latest frame, and whether the runs go on from its end.
    last: Option<(Packet<F>, bool)>,
    frames: u64,
}

impl<F> Default for RunDeframer<F> {
    fn default() -> Self {
        RunDeframer { runs: Vec::new(), last: None, frames: 0 }
    }
}

impl<F: RunFrame> RunDeframer<F> {
    fn search(&mut self, keep: usize, out: &mut Vec<Packet<F>>) {
        let mut at = 0;
        while at + keep < self.runs.len() {
            let before =
                self.last.as_mut().filter(|(_, adjoins)| *adjoins).map(|(packet, _)| &mut packet.payload);
            let Some((mut frame, used)) = F::read(&self.runs[at..], before.as_deref()) else {
                self.last.iter_mut().for_each(|(_, adjoins)| *adjoins = false);
                at += 1;
                continue;
            };
            before.into_iter().for_each(|before| before.compare(&mut frame));
            let mut packet = Packet::numbered(self.frames, frame);
            packet.origin.span = self.runs[at].samples[0]..self.runs[at + used - 1].samples[1];
            out.extend(self.last.replace((packet, true)).map(|(packet, _)| packet));
            at += used;
            self.frames += 1;
        }
        self.runs.drain(..at);
    }
}

impl<F: RunFrame> Serial for RunDeframer<F> {
    type In = Packet<Runs>;
    type Out = Packet<F>;

    fn feed(&mut self, packets: &[Packet<Runs>], out: &mut Vec<Packet<F>>) -> Result<()> {
        for &run in packets.iter().flat_map(|packet| &packet.payload.0) {
            // Time that no run accounts for breaks whatever frame it falls in.
            let gap = self.runs.last().map(|last| [last.samples[1], run.samples[0].max(last.samples[1])]);
            let gap = gap.filter(|[start, end]| 2 * (end - start) > run.samples[1] - run.samples[0]);
            self.runs
                .extend(gap.map(|samples| Run { samples, halves: 0, high: false }).into_iter().chain([run]));
        }
        self.search(F::LONGEST, out);
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<F>>) -> Result<()> {
        self.search(0, out);
        out.extend(self.last.take().map(|(packet, _)| packet));
        if self.frames == 0 {
            bail!(NoRecording::because(format!(
                "the capture holds no whole frame of {}. Check --channel and --sample-type",
                F::TRACK
            )));
        }
        Ok(())
    }
}

/// Gathers levels into packets for the tape model, at two cells to a half cell.
#[derive(Debug, Default)]
struct Writer {
    cells: Bits,
    high: bool,
    packets: u64,
}

impl Writer {
    fn push(&mut self, high: bool, out: &mut Vec<Packet<Bits>>) {
        // The model starts each packet low, so packets part between two low cells.
        if self.packets == 0 && self.cells.is_empty() {
            self.cells.push(0, 12);
        }
        self.cells.push(high.into(), 1);
        if !high && self.cells.len() >= 1 << 16 {
            self.send(out);
        }
        self.cells.push(high.into(), 1);
        self.high = high;
    }

    /// Closes the last run with a transition.
    fn finish(&mut self, out: &mut Vec<Packet<Bits>>) {
        self.cells.push(if self.high { 0 } else { u64::MAX }, 12);
        self.send(out);
    }

    fn send(&mut self, out: &mut Vec<Packet<Bits>>) {
        out.push(Packet::numbered(self.packets, std::mem::take(&mut self.cells)));
        self.packets += 1;
    }
}

/// Turns frames into magnetization, at four cells to a bit.
pub struct RunFramer<F>(Writer, PhantomData<F>);

impl<F> Default for RunFramer<F> {
    fn default() -> Self {
        RunFramer(Writer::default(), PhantomData)
    }
}

impl<F: RunFrame> Serial for RunFramer<F> {
    type In = Packet<F>;
    type Out = Packet<Bits>;

    fn feed(&mut self, frames: &[Packet<F>], out: &mut Vec<Packet<Bits>>) -> Result<()> {
        for halves in frames.iter().flat_map(|frame| frame.payload.runs()) {
            let high = !self.0.high;
            (0..halves).for_each(|_| self.0.push(high, out));
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Bits>>) -> Result<()> {
        self.0.finish(out);
        Ok(())
    }
}

/// Turns bytes into Manchester magnetization, most significant bit first, at four cells to a bit.
#[derive(Debug, Default)]
pub struct ManchesterEncode(Writer);

impl Serial for ManchesterEncode {
    type In = u8;
    type Out = Packet<Bits>;

    fn feed(&mut self, bytes: &[u8], out: &mut Vec<Packet<Bits>>) -> Result<()> {
        manchester_halves(bytes).for_each(|high| self.0.push(high, out));
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Bits>>) -> Result<()> {
        self.0.finish(out);
        Ok(())
    }
}

/// Turns Manchester runs into bytes, most significant bit first. No code checks them.
///
/// The code itself shows neither its polarity nor where bytes start, so each burst is read from a sync pattern on.
#[derive(Debug)]
pub struct ManchesterDecode {
    /// The half cells of the sync.
    sync: Vec<bool>,
    halves: VecDeque<bool>,
    /// Whether the burst is inverted, once its sync has been seen.
    inverted: Option<bool>,
}

impl ManchesterDecode {
    /// `sync` is whole bytes, and is passed on with the data.
    pub fn new(sync: &[u8]) -> Result<Self> {
        anyhow::ensure!((1..=16).contains(&sync.len()), "the sync has 1 to 16 bytes");
        let sync = manchester_halves(sync).collect();
        Ok(ManchesterDecode { sync, halves: VecDeque::new(), inverted: None })
    }

    fn push(&mut self, high: bool, out: &mut Vec<u8>) {
        self.halves.push_back(high);
        if self.inverted.is_none() && self.halves.len() >= self.sync.len() {
            self.halves.drain(..self.halves.len() - self.sync.len());
            self.inverted = [false, true]
                .into_iter()
                .find(|&inverted| self.halves.iter().zip(&self.sync).all(|(a, b)| a ^ b == inverted));
        }
        while let Some(inverted) = self.inverted.filter(|_| self.halves.len() >= 16) {
            if (0..8).any(|bit| self.halves[2 * bit] == self.halves[2 * bit + 1]) {
                self.inverted = None;
            } else {
                let first_halves = self.halves.drain(..16).step_by(2);
                out.push(first_halves.fold(0, |byte, high| byte << 1 | u8::from(high != inverted)));
            }
        }
    }
}

impl Serial for ManchesterDecode {
    type In = Packet<Runs>;
    type Out = u8;

    fn feed(&mut self, packets: &[Packet<Runs>], out: &mut Vec<u8>) -> Result<()> {
        for run in packets.iter().flat_map(|packet| &packet.payload.0) {
            // A run that fits no length ends the burst, and its last bit may lie in the start of that run.
            (0..if run.halves == 0 { 4 } else { run.halves }).for_each(|_| self.push(run.high, out));
        }
        Ok(())
    }
}
