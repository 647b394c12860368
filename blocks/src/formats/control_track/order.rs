//! The order of the bits in a servo word's fields. Parity holds in either, but the track sets count on in only one.

use std::collections::VecDeque;

use anyhow::Result;

use super::{ControlFrame, HOME_BITS, NUMBER_BITS};
use crate::channel::{Run, Runs};
use crate::code::{RunDeframer, RunFrame, RunFramer};
use crate::output::Ledger;
use crate::packet::{Bits, Origin, Packet, Payload};
use crate::runtime::Serial;

/// The steps in a row from one number to the next that prove an order. A word needs one, so the second outweighs by
/// far the chance that trying two orders adds.
const PROOF: usize = 2;

/// The frames that wait for a proof, before they are given in the usual order.
const MOST_WAITING: usize = 4096;

const UNPROVEN: &str = "too few servo words in a row count on to show the order of their bits, so the least significant is taken to come first. --set deframe.bit_order=msb takes the other order";

/// The end of each field of a servo word that is recorded first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum BitOrder {
    /// The least significant bit.
    Lsb,
    /// The most significant bit.
    Msb,
}

impl BitOrder {
    /// The usual one comes first.
    const ALL: [BitOrder; 2] = [BitOrder::Lsb, BitOrder::Msb];

    /// Turns a frame in this order into one with the same cells and the least significant bits first, and back.
    fn turn(self, mut frame: ControlFrame) -> ControlFrame {
        if let (BitOrder::Msb, ControlFrame::Word { track_set, home_track, .. }) = (self, &mut frame) {
            *track_set = track_set.reverse_bits() >> (32 - NUMBER_BITS);
            *home_track = home_track.reverse_bits() >> (32 - HOME_BITS);
        }
        frame
    }

    fn words(self) -> &'static str {
        match self {
            BitOrder::Lsb => "least significant bit first",
            BitOrder::Msb => "most significant bit first",
        }
    }
}

/// Turns the frames of a control track into magnetization, at four cells to a bit.
pub struct ControlFramer {
    order: BitOrder,
    framer: RunFramer<ControlFrame>,
}

impl ControlFramer {
    /// The framer that records each field in this order.
    pub fn new(order: BitOrder) -> Self {
        ControlFramer { order, framer: RunFramer::default() }
    }
}

impl Serial for ControlFramer {
    type In = Packet<ControlFrame>;
    type Out = Packet<Bits>;

    fn feed(&mut self, frames: &[Packet<ControlFrame>], out: &mut Vec<Packet<Bits>>) -> Result<()> {
        let turn = |packet: &Packet<ControlFrame>| packet.clone().map(|frame| self.order.turn(frame));
        let turned: Vec<_> = frames.iter().map(turn).collect();
        self.framer.feed(&turned, out)
    }

    fn finish(&mut self, out: &mut Vec<Packet<Bits>>) -> Result<()> {
        self.framer.finish(out)
    }
}

/// A frame as it reads in each order.
#[derive(Clone, Debug)]
struct Readings {
    frames: [ControlFrame; 2],
    /// It has its parity, and its number is one step from that of the word just before.
    follows: [bool; 2],
}

impl Payload for Readings {
    const NAME: &'static str = ControlFrame::NAME;
    type Plain = u8;

    fn flatten(&self, origin: &Origin, out: &mut Vec<u8>) {
        self.frames[0].flatten(origin, out);
    }
}

impl RunFrame for Readings {
    const TRACK: &str = ControlFrame::TRACK;
    const LONGEST: usize = ControlFrame::LONGEST;

    fn runs(&self) -> Vec<u8> {
        self.frames[0].runs()
    }

    fn read(runs: &[Run], before: Option<&Self>) -> Option<(Self, usize)> {
        let (frame, used) = ControlFrame::read(runs, before.map(|before| &before.frames[0]))?;
        let frames = BitOrder::ALL.map(|order| order.turn(frame));
        Some((Readings { frames, follows: [false; 2] }, used))
    }

    fn compare(&mut self, next: &mut Self) {
        for (own, next) in self.frames.iter_mut().zip(&mut next.frames) {
            own.compare(next);
        }
        next.follows = next
            .frames
            .map(|frame| matches!(frame, ControlFrame::Word { parity_ok: true, in_sequence: true, .. }));
    }
}

/// Finds the frames of a control track, and reads the servo words in the bit order in which their numbers count on.
pub struct ControlDeframer {
    deframer: RunDeframer<Readings>,
    ledger: Ledger,
    /// The one that was given, or else the latest that was proven.
    order: Option<BitOrder>,
    is_given: bool,
    /// For each order, the steps in a row up to the latest word.
    steps: [usize; 2],
    is_reported: [bool; 2],
    waiting: VecDeque<Packet<Readings>>,
}

impl ControlDeframer {
    /// Without an `order`, it tells the `ledger` which it has found.
    pub fn new(order: Option<BitOrder>, ledger: Ledger) -> Self {
        ControlDeframer {
            deframer: RunDeframer::default(),
            ledger,
            order,
            is_given: order.is_some(),
            steps: [0; 2],
            is_reported: [false; 2],
            waiting: VecDeque::new(),
        }
    }

    /// Takes up an order once it is proven, since a tape may hold the recordings of two makes of deck.
    fn weigh(&mut self, readings: &Readings) {
        for (steps, follows) in self.steps.iter_mut().zip(readings.follows) {
            *steps = if follows { *steps + 1 } else { 0 };
        }
        let mut candidates = self.order.into_iter().chain(BitOrder::ALL);
        let Some(order) = candidates.find(|&order| self.steps[order as usize] >= PROOF) else { return };
        self.order = Some(order);
        if !std::mem::replace(&mut self.is_reported[order as usize], true) {
            self.ledger.settled("servo_bit_order", order.words(), order == BitOrder::Lsb);
        }
    }

    fn release(&mut self, keep: usize, out: &mut Vec<Packet<ControlFrame>>) {
        let order = self.order.unwrap_or(BitOrder::Lsb);
        for packet in self.waiting.drain(..self.waiting.len().saturating_sub(keep)) {
            let packet = packet.map(|readings| readings.frames[order as usize]);
            if self.order.is_none() && packet.payload != ControlFrame::Cycle {
                self.ledger.note(UNPROVEN);
            }
            out.push(packet);
        }
    }

    fn take(&mut self, packet: Packet<Readings>, out: &mut Vec<Packet<ControlFrame>>) {
        if !self.is_given {
            self.weigh(&packet.payload);
        }
        let has_no_order = self.waiting.is_empty() && packet.payload.frames[0] == ControlFrame::Cycle;
        self.waiting.push_back(packet);
        let keep = match self.order {
            _ if self.is_given || has_no_order => 0,
            // The words that prove another order are read in it too.
            Some(_) => PROOF,
            None => MOST_WAITING,
        };
        self.release(keep, out);
    }
}

impl Serial for ControlDeframer {
    type In = Packet<Runs>;
    type Out = Packet<ControlFrame>;

    fn feed(&mut self, runs: &[Packet<Runs>], out: &mut Vec<Packet<ControlFrame>>) -> Result<()> {
        let mut found = Vec::new();
        self.deframer.feed(runs, &mut found)?;
        found.into_iter().for_each(|packet| self.take(packet, out));
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<ControlFrame>>) -> Result<()> {
        let mut found = Vec::new();
        self.deframer.finish(&mut found)?;
        found.into_iter().for_each(|packet| self.take(packet, out));
        self.release(0, out);
        Ok(())
    }
}
