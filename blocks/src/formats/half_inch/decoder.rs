//! Holding the sightings back until the order of the tracks and the direction show, and giving their records.

use anyhow::{Result, bail, ensure};

use super::correct::has_no_rival;
use super::evidence::Evidence;
use super::sighting::{Content, Framing, Sighting};
use super::wiring::{self, describe_order};
use super::{Code, has_parity, ones_of, verdict};
use crate::failure::NoRecording;
use crate::output::{Basis, Ledger};
use crate::packet::{Origin, Packet, Wiring};
use crate::records::{Kind, Record};
use crate::runtime::Serial;

/// The blocks and marks that wait at most, the same with the clicks between them, and the samples of them all.
const MOST_WAITING: usize = 24;
const MOST_WITH_CLICKS: usize = 1024;
const MOST_WAITING_SAMPLES: usize = 1 << 22;
/// An order with less chance than this verifies nothing.
const LIKELY: f32 = 0.9;

/// The names of its conventions.
const ORDER: &str = "track_order";
const DIRECTION: &str = "direction";

/// Which way a tape ran while it was captured.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From its start.
    Forward,
    /// Toward its start.
    Backward,
}

/// Corrects and checks the blocks of PE and NRZI, once it knows which channel holds which track.
#[derive(Clone, Debug)]
pub struct Decoder {
    ledger: Ledger,
    needs_crc: bool,
    given_order: Option<Vec<usize>>,
    given_direction: Option<Direction>,
    evidence: Option<Evidence>,
    wiring: Option<Wiring>,
    waiting: Vec<Packet<Sighting>>,
    verified_blocks: u64,
    /// What the run must fail with, since blocks were given in a wiring that has proved wrong.
    fault: Option<String>,
    found_something: bool,
    given: u64,
}

/// Whether a block needs no further attempt in any order of its tracks, so that it can wait without its samples.
fn is_beyond_doubt(sighting: &Sighting) -> bool {
    let Content::Block(framings) = &sighting.content else { return false };
    let is_sure = |framing: &Framing| {
        framing.is_whole
            && framing.rows.iter().all(|row| has_no_rival(row) && has_parity(ones_of(row), framing.parity))
    };
    sighting.code == Code::Pe && framings.iter().all(is_sure)
}

impl Decoder {
    /// Unless it `needs_crc`, nine-track NRZI is checked as seven-track is. Notes and conventions go to `ledger`.
    pub fn new(needs_crc: bool, ledger: Ledger) -> Self {
        Decoder {
            ledger,
            needs_crc,
            given_order: None,
            given_direction: None,
            evidence: None,
            wiring: None,
            waiting: Vec::new(),
            verified_blocks: 0,
            fault: None,
            found_something: false,
            given: 0,
        }
    }

    /// Fixes the order of the tracks, as in `01234567p`: for each channel its bit, from 0 for the most significant.
    pub fn in_order(self, order: Option<&str>) -> Result<Self> {
        Ok(Decoder { given_order: order.map(wiring::parse_order).transpose()?, ..self })
    }

    /// Fixes the direction of a PE tape. A block of NRZI shows its own.
    pub fn in_direction(self, given_direction: Option<Direction>) -> Self {
        Decoder { given_direction, ..self }
    }

    fn tell_of(&self, evidence: &Evidence, wiring: &Wiring) {
        let reading =
            format!("the channels hold the tracks in the order {}", describe_order(&wiring.channels));
        if wiring.is_unsettled {
            self.ledger.note(
                "the signal does not bear out the usual order of the probes, and settles no other, so no block is verified. \
                 Give it as --set decode.order=76543210p does: each channel's bit, from 0 for the most significant",
            );
        } else if evidence.proves(&wiring.channels) {
            self.ledger.settled(ORDER, reading, wiring.channels.is_sorted());
        } else if self.given_order.is_none() {
            self.ledger.add_convention(ORDER, format!("{reading} (decode.order)"), Basis::Guessed);
        }
        if evidence.code != Code::Pe || self.given_direction.is_some() {
            return;
        }
        let reading =
            format!("the tape was captured {}", if wiring.is_backward { "backward" } else { "forward" });
        match evidence.shows_backward {
            Some(_) => self.ledger.settled(DIRECTION, reading, !wiring.is_backward),
            None => {
                self.ledger.add_convention(DIRECTION, format!("{reading} (decode.direction)"), Basis::Guessed)
            }
        }
    }

    /// The run goes on, since a live capture must not be lost.
    fn disown_blocks(&mut self, code: Code, wiring: &Wiring) {
        let order = if wiring.is_unsettled { "ORDER".into() } else { describe_order(&wiring.channels) };
        let direction =
            if wiring.is_backward && code == Code::Pe { " --set decode.direction=backward" } else { "" };
        self.fault = Some(format!(
            "the tape showed only after {} blocks that they were read in a wrong order or direction. \
             Play it again with --set decode.order={order}{direction}",
            self.verified_blocks
        ));
        self.ledger.forgo_checkpoints();
    }

    /// Takes the wiring that the evidence favours, and gives the records that have waited for it.
    fn settle(&mut self, has_ended: bool, out: &mut Vec<Packet<Record>>) {
        let Some(mut evidence) = self.evidence.take() else { return };
        let (channels, chance) =
            self.given_order.clone().map_or_else(|| evidence.order(), |given| (given, 1.0));
        if has_ended {
            evidence.end(&channels);
        }
        let is_backward = match (self.given_direction, &self.wiring) {
            (Some(given), _) => given == Direction::Backward,
            (None, Some(wiring)) => evidence.shows_backward.unwrap_or(wiring.is_backward),
            (None, None) => evidence.is_backward(self.ledger.has_start_of_capture(), has_ended),
        };
        let wiring = Wiring { channels, is_backward, is_unsettled: chance < LIKELY };
        if self.verified_blocks > 0 && self.wiring.as_ref() != Some(&wiring) {
            self.disown_blocks(evidence.code, &wiring);
        }
        if self.given_order.is_none() && !evidence.has_crc && !wiring.channels.is_sorted() {
            // A run that resumed would not see what showed this.
            self.ledger.forgo_checkpoints();
        }
        self.tell_of(&evidence, &wiring);
        self.evidence = Some(evidence);
        for packet in std::mem::take(&mut self.waiting) {
            self.give(packet, &wiring, out);
        }
        self.wiring = Some(wiring);
    }

    fn give(&mut self, packet: Packet<Sighting>, wiring: &Wiring, out: &mut Vec<Packet<Record>>) {
        let Packet { payload: sighting, mut origin } = packet;
        let has_crc = self.needs_crc && sighting.code == Code::NineTrackNrzi;
        let is_cut = origin.burst.as_ref().is_some_and(|burst| burst.is_cut);
        let record = verdict::record(&sighting, wiring, has_crc, is_cut);
        let is_good = record.damage.is_none();
        self.found_something |= record.reading.groups > record.reading.groups_lost;
        self.found_something |= is_good && record.kind == Kind::Mark;
        self.verified_blocks += u64::from(is_good && record.kind == Kind::Block);
        origin.geometry.get_or_insert_default().wiring = Some(wiring.clone());
        let origin =
            Origin { index: self.given, span: record.reading.samples.clone(), clock: None, ..origin };
        self.given += 1;
        out.push(Packet { payload: record, origin });
    }

    fn is_full(&self) -> bool {
        let is_click = |packet: &&Packet<Sighting>| matches!(packet.payload.content, Content::Click(_));
        let bursts = self.waiting.iter().filter_map(|packet| packet.origin.burst.as_ref());
        self.waiting.len()
            >= MOST_WITH_CLICKS.min(MOST_WAITING + self.waiting.iter().filter(is_click).count())
            || bursts.map(|burst| burst.tracks[0].len()).sum::<usize>() > MOST_WAITING_SAMPLES
    }

    fn take(&mut self, mut packet: Packet<Sighting>, out: &mut Vec<Packet<Record>>) -> Result<()> {
        let code = packet.payload.code;
        let order_fits = self.given_order.as_ref().is_none_or(|channels| channels.len() == code.tracks());
        ensure!(order_fits, "`order` must name {} tracks", code.tracks());
        // A further attempt has the wiring of the first.
        if let Some(wiring) = packet.origin.geometry.as_ref().and_then(|geometry| geometry.wiring.clone()) {
            self.give(packet, &wiring, out);
            return Ok(());
        }
        let evidence = self.evidence.get_or_insert_with(|| Evidence::new(code, self.needs_crc));
        let has_clue = evidence.learn(&packet.payload);
        if let Some(wiring) = self.wiring.clone().filter(|_| !has_clue) {
            self.give(packet, &wiring, out);
            return Ok(());
        }
        let is_enough = evidence.is_enough(self.given_order.is_some(), self.given_direction.is_some());
        if is_beyond_doubt(&packet.payload) {
            packet.origin.burst = None;
        }
        self.waiting.push(packet);
        if self.wiring.is_some() || is_enough || self.is_full() {
            self.settle(false, out);
        }
        Ok(())
    }
}

impl Serial for Decoder {
    type In = Packet<Sighting>;
    type Out = Packet<Record>;

    fn feed(&mut self, packets: &[Packet<Sighting>], out: &mut Vec<Packet<Record>>) -> Result<()> {
        packets.iter().try_for_each(|packet| self.take(packet.clone(), out))
    }

    fn feed_one(&mut self, packet: Packet<Sighting>, out: &mut Vec<Packet<Record>>) -> Result<()> {
        self.take(packet, out)
    }

    fn finish(&mut self, out: &mut Vec<Packet<Record>>) -> Result<()> {
        let mut last = Vec::new();
        self.settle(true, &mut last);
        if let Some(fault) = &self.fault {
            bail!("{fault}");
        }
        if !self.found_something {
            return Err(NoRecording::without_blocks(self.given > 0).into());
        }
        out.append(&mut last);
        Ok(())
    }
}
