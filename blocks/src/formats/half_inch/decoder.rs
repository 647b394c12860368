//! From what the bursts hold to records: the order of the tracks, the direction, correction and the checks.

use anyhow::{Result, bail, ensure};

use super::correct::{Checks, Corrected, correct};
use super::crc::folded;
use super::sighting::{Content, Framing, Sighting};
use super::wiring::{self, Clue, LABEL, describe_order, in_order};
use super::{Character, Code, MOST_TRACKS, Row, Soft, soft};
use crate::failure::NoRecording;
use crate::output::{Basis, DamageState, Ledger};
use crate::packet::{Confidence, Origin, Packet, Reliability, Wiring};
use crate::records::{Check, Kind, LONGEST_BLOCK, Reading, Record, TrackFigures};
use crate::runtime::Serial;

/// The records that wait for the order of the tracks to show, and their characters.
const MOST_WAITING: usize = 24;
const MOST_WAITING_ROWS: usize = 1 << 19;
/// The clues of each kind that are kept. So many CRCs settle any order.
const MOST_CLUES: usize = 6;
/// An order with less chance than this is doubtful.
const LIKELY: f32 = 0.9;
/// In nats, how unlikely a block is that runs against those before it.
const TURN: f32 = 20.0;
/// The chance that the framing which the signal favours fails by an error that the soft output does not show.
const OWN_ERROR: f64 = 1e-6;
/// With more characters lost than one in so many, the rest are right only by chance.
const HOPELESS: u32 = 8;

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
    wiring: Option<Wiring>,
    clues: Vec<Clue>,
    /// The direction, if something that only PE needs has shown it.
    shown_direction: Option<Direction>,
    waiting: Vec<Packet<Sighting>>,
    has_blocks: bool,
    /// The blocks that were given as verified with no proof of the order.
    unproven: u64,
    found_something: bool,
    given: u64,
}

fn is_verified(risk: f64) -> bool {
    risk < (-f64::from(Confidence::VERIFIED.bits() as u32)).exp2()
}

/// The record of a corrected block, which has the further `risk` of being wrongly framed.
fn block(code: Code, corrected: Corrected, risk: f64, is_whole: bool, mut reading: Reading) -> Record {
    let data = &corrected.characters[..corrected.characters.len() - code.check_characters()];
    let is_verified = is_whole && corrected.failed.is_empty() && is_verified(corrected.risk + risk);
    reading.failed = (!is_whole).then_some(Check::Framing).into_iter().chain(corrected.failed).collect();
    reading.groups = data.len() as u32;
    reading.groups_lost =
        if corrected.lost > reading.groups / HOPELESS + 1 { reading.groups } else { corrected.lost };
    reading.corrected = corrected.changed;
    for (track, figures) in reading.tracks.iter_mut().enumerate() {
        figures.wrong = corrected.wrong[track];
        figures.unread = corrected.unread[track];
    }
    let bits =
        corrected.rows.iter().filter(|_| !is_verified && is_whole).flat_map(|row| &row[..code.tracks()]);
    reading.as_read =
        bits.map(|&soft| (u8::from(soft > 0), Reliability(soft.unsigned_abs().min(255) as u8))).collect();
    let state = if reading.failed.is_empty() { DamageState::Unverified } else { DamageState::Uncorrectable };
    let data = data.iter().map(|&character| code.byte(character)).collect();
    Record { kind: Kind::Block, data, damage: (!is_verified).then_some(state), reading }
}

/// The block that several failed readings of it give together, if they are equally long.
pub fn combine(readings: &[&Record]) -> Option<Record> {
    let first = readings.iter().find(|record| !record.reading.as_read.is_empty())?;
    let Reading { as_read, tracks, parity, .. } = &first.reading;
    let code = [Code::Pe, Code::NineTrackNrzi, Code::SevenTrackNrzi].into_iter().find(|code| {
        code.tracks() == tracks.len()
            && as_read.len() == code.tracks() * (first.data.len() + code.check_characters())
    })?;
    let alike: Vec<&Reading> = readings.iter().map(|record| &record.reading).collect();
    let alike: Vec<_> = alike.into_iter().filter(|other| other.as_read.len() == as_read.len()).collect();
    alike.get(1)?;
    let bit = |index: usize| {
        let softs =
            || alike.iter().map(|reading| reading.as_read[index]).map(|(bit, sure)| soft(bit == 1, sure));
        let one = softs().max().unwrap_or(0).max(0);
        let zero = softs().min().unwrap_or(0).min(0);
        // The passes share the tape's own faults, so they do not add up. In NRZI a lost pulse is a sure zero.
        one + if code != Code::Pe && one > 0 { zero / 4 } else { zero }
    };
    let row = |row: usize| -> Row {
        std::array::from_fn(|track| if track < code.tracks() { bit(row * code.tracks() + track) } else { 0 })
    };
    let rows: Vec<Row> = (0..as_read.len() / code.tracks()).map(row).collect();
    let checks = Checks { code, parity: (*parity)?, has_crc: code == Code::NineTrackNrzi };
    Some(block(code, correct(&rows, checks), 0.0, true, first.reading.clone()))
}

impl Decoder {
    /// Unless it `needs_crc`, nine-track NRZI is checked as seven-track is. Notes and conventions go to `ledger`.
    pub fn new(needs_crc: bool, ledger: Ledger) -> Self {
        Decoder {
            ledger,
            needs_crc,
            given_order: None,
            given_direction: None,
            wiring: None,
            clues: Vec::new(),
            shown_direction: None,
            waiting: Vec::new(),
            has_blocks: false,
            unproven: 0,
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

    fn checks(&self, code: Code, framing: &Framing) -> Checks {
        Checks { code, parity: framing.parity, has_crc: self.needs_crc && code == Code::NineTrackNrzi }
    }

    /// The likeliest of the framings that pass the checks, or else the first.
    fn block(
        &self,
        sighting: &Sighting,
        framings: &[Framing],
        wiring: &Wiring,
        mut reading: Reading,
    ) -> Record {
        let code = sighting.code;
        let read = |framing: &Framing| {
            let in_order = |row: &Row| -> Row {
                std::array::from_fn(|track| {
                    wiring.channels.get(track).map_or(0 as Soft, |&channel| row[channel])
                })
            };
            let mut rows: Vec<Row> = framing.rows.iter().map(in_order).collect();
            if code == Code::Pe && wiring.is_backward {
                rows.reverse();
            }
            let corrected = correct(&rows, self.checks(code, framing));
            let turn =
                if framing.is_backward.is_some_and(|own| own != wiring.is_backward) { TURN } else { 0.0 };
            (corrected.weight * f64::from(framings[0].cost - framing.cost - turn).exp(), corrected)
        };
        let mut all: Vec<(f64, Corrected)> = framings.iter().map(read).collect();
        let best = (0..all.len()).rev().max_by(|&a, &b| all[a].0.total_cmp(&all[b].0)).unwrap_or(0);
        let (weight, corrected) = all.swap_remove(best);
        let framing = &framings[best];
        let rivals = all.iter().filter(|(_, other)| other.characters != corrected.characters);
        let passed_over = f64::from(framing.cost - framings[0].cost).exp_m1() * OWN_ERROR;
        let risk = rivals.map(|(other, _)| other).sum::<f64>() / weight.max(f64::MIN_POSITIVE)
            + (f64::from(sighting.skew_risk) + passed_over) * self.checks(code, framing).chance();
        reading.parity = Some(framing.parity);
        reading.is_backward = framing.is_backward.or(Some(wiring.is_backward));
        let mut record = block(code, corrected, risk, framing.is_whole, reading);
        if wiring.is_doubtful || sighting.skew_risk > 1e-4 {
            record.reading.as_read.clear();
        }
        if wiring.is_doubtful {
            record.damage.get_or_insert(DamageState::Unverified);
        }
        record
    }

    fn record(&self, Packet { payload: sighting, origin }: &Packet<Sighting>, wiring: &Wiring) -> Record {
        let code = sighting.code;
        let figures = |(track, &channel): (usize, &usize)| TrackFigures {
            track: code.number_of(track),
            ..sighting.reading.tracks[channel]
        };
        let tracks = wiring.channels.iter().enumerate().map(figures).collect();
        let reading = Reading { tracks, ..sighting.reading.clone() };
        let mut record = match &sighting.content {
            Content::Block(framings) => self.block(sighting, framings, wiring, reading),
            Content::Mark(live) => {
                let fits = in_order(*live, &wiring.channels) & !code.mark() == 0;
                let damage = (!fits || !is_plain_mark(code, *live)).then_some(DamageState::Unverified);
                Record { kind: Kind::Mark, data: Vec::new(), damage, reading }
            }
            Content::Unreadable(characters) => Record {
                kind: Kind::Block,
                data: vec![0; (*characters).clamp(1, LONGEST_BLOCK)],
                damage: Some(DamageState::Missing),
                reading: Reading { failed: vec![Check::Framing], ..reading },
            },
            Content::IdBurst(_) => Record { reading, ..Record::new(Kind::IdBurst, Vec::new()) },
            Content::Noise => Record { reading, ..Record::new(Kind::Noise, Vec::new()) },
        };
        if record.reading.failed.contains(&Check::Framing)
            && origin.burst.as_ref().is_some_and(|burst| burst.is_cut)
        {
            record.damage = Some(DamageState::Partial);
        }
        record
    }

    /// What a record shows of the order, whatever that is.
    fn clues_in(&self, sighting: &Sighting) -> Vec<Clue> {
        let code = sighting.code;
        match &sighting.content {
            Content::Mark(live) if is_plain_mark(code, *live) => vec![Clue::Mark(*live)],
            Content::IdBurst(channel) => vec![Clue::IdBurst(*channel)],
            Content::Block(framings) if framings[0].is_whole => {
                let checks = self.checks(code, &framings[0]);
                let data = framings[0].rows.len() - code.check_characters();
                let may_be_label = data == LABEL && code.tracks() == MOST_TRACKS;
                if !checks.has_crc && !may_be_label {
                    return Vec::new();
                }
                let Corrected { characters, risk, .. } =
                    correct(&framings[0].rows, Checks { has_crc: false, ..checks });
                let turns = [false, true]
                    .into_iter()
                    .filter(|&is_backward| may_be_label && (code == Code::Pe || !is_backward));
                let labels = turns.filter_map(|is_backward| Clue::of_label(&characters[..data], is_backward));
                let crc = checks.has_crc.then(|| Clue::of_crc(&folded(&characters[..=data])));
                labels.chain(crc).filter(|_| risk < 0.1).collect()
            }
            _ => Vec::new(),
        }
    }

    /// Keeps the clues that are new, and tells whether the wiring so far fits them.
    fn learn(&mut self, sighting: &Sighting) -> bool {
        let mut fits = true;
        for clue in self.clues_in(sighting) {
            let direction = match clue {
                Clue::IdBurst(_) => Some(self.has_blocks),
                Clue::Label(_, is_backward) if sighting.code == Code::Pe => Some(is_backward),
                _ => None,
            };
            let direction = direction
                .map(|is_backward| if is_backward { Direction::Backward } else { Direction::Forward });
            self.shown_direction = self.shown_direction.or(direction);
            fits &= self.wiring.as_ref().is_none_or(|wiring| {
                clue.fits(sighting.code, &wiring.channels)
                    && (direction.is_none() || self.is_backward(&[], false) == wiring.is_backward)
            });
            let is_alike = |other: &Clue| std::mem::discriminant(other) == std::mem::discriminant(&clue);
            if !self.clues.contains(&clue)
                && self.clues.iter().filter(|other| is_alike(other)).count() < MOST_CLUES
            {
                self.clues.push(clue);
            }
        }
        self.has_blocks |= matches!(sighting.content, Content::Block(_));
        fits
    }

    /// A tape ends with two marks, so a capture that starts with them, and does not end so, is likely backward.
    fn is_backward(&self, waiting: &[Packet<Sighting>], has_ended: bool) -> bool {
        if let Some(direction) = self.given_direction.or(self.shown_direction) {
            return direction == Direction::Backward;
        }
        let contents = || {
            waiting.iter().map(|packet| &packet.payload.content).filter(|own| !matches!(own, Content::Noise))
        };
        let is_mark = |content: &&Content| matches!(content, Content::Mark(_));
        let vote = |content: &Content| match content {
            Content::Block(framings) => {
                let cost = |way: bool| {
                    framings.iter().find(|own| own.is_backward == Some(way)).map_or(f32::MAX, |own| own.cost)
                };
                (cost(false) - cost(true)).clamp(-TURN, TURN)
            }
            _ => 0.0,
        };
        let lead: f32 = contents().map(vote).sum();
        let starts_so = contents().take_while(is_mark).count() >= 2;
        let ends_so = has_ended && contents().rev().take_while(is_mark).count() >= 2;
        if lead.abs() > 1.0 { lead > 0.0 } else { starts_so && !ends_so }
    }

    fn is_proven(&self, code: Code, channels: &[usize]) -> bool {
        self.clues.iter().any(|clue| clue.is_proof() && clue.fits(code, channels))
    }

    /// Whether the records so far show all that they are likely to.
    fn has_seen_enough(&self, code: Code) -> bool {
        let count = |wanted: fn(&Clue) -> bool| self.clues.iter().filter(|clue| wanted(clue)).count();
        let lengths = self.waiting.iter().filter_map(|packet| match &packet.payload.content {
            Content::Block(framings) => Some(framings[0].rows.len()),
            _ => None,
        });
        let is_full =
            self.waiting.len() >= MOST_WAITING || lengths.clone().sum::<usize>() > MOST_WAITING_ROWS;
        let has_crc = self.needs_crc && code == Code::NineTrackNrzi;
        let has_marks = count(|clue| matches!(clue, Clue::Mark(_))) > 0 || self.given_order.is_some();
        let has_direction = code != Code::Pe || self.given_direction.or(self.shown_direction).is_some();
        is_full
            || self.is_proven(code, &(0..code.tracks()).collect::<Vec<_>>())
            || count(Clue::is_proof) >= MOST_CLUES
            || (!has_crc && has_marks && has_direction && lengths.count() >= 4)
    }

    fn tell_of(&self, code: Code, wiring: &Wiring) {
        let order = describe_order(&wiring.channels);
        let reading = format!("the channels hold the tracks in the order {order}");
        if wiring.is_doubtful {
            self.ledger.note(
                "the probes are in an order that the signal does not settle, so no block is verified. \
                 Give it as --set decode.order=76543210p does: each channel's bit, from 0 for the most significant",
            );
        } else if self.is_proven(code, &wiring.channels) {
            self.ledger.settled(ORDER, reading, wiring.channels.is_sorted());
        } else if self.given_order.is_none() {
            self.ledger.add_convention(ORDER, format!("{reading} (decode.order)"), Basis::Guessed);
        }
        let reading =
            format!("the tape was captured {}", if wiring.is_backward { "backward" } else { "forward" });
        match (code, self.given_direction, self.shown_direction) {
            (Code::Pe, None, Some(_)) => self.ledger.settled(DIRECTION, reading, !wiring.is_backward),
            (Code::Pe, None, None) => {
                self.ledger.add_convention(DIRECTION, format!("{reading} (decode.direction)"), Basis::Guessed)
            }
            _ => {}
        }
    }

    /// Takes the wiring that the clues favour, and gives the records that have waited for it.
    fn settle(&mut self, has_ended: bool, out: &mut Vec<Packet<Record>>) -> Result<()> {
        let Some(code) = self.waiting.first().map(|packet| packet.payload.code) else { return Ok(()) };
        let (channels, chance) = match &self.given_order {
            Some(channels) => (channels.clone(), 1.0),
            None => wiring::likeliest(code, &self.clues),
        };
        let is_backward = match &self.wiring {
            Some(wiring) if code != Code::Pe || self.shown_direction.is_none() => wiring.is_backward,
            _ => self.is_backward(&self.waiting, has_ended),
        };
        // A CRC fails in a wrong order, whatever is made of that.
        let is_doubtful =
            chance < LIKELY && !(self.needs_crc && code == Code::NineTrackNrzi && channels.is_sorted());
        let wiring = Wiring { channels, is_backward, is_doubtful };
        if self.unproven > 0 && self.wiring.as_ref() != Some(&wiring) {
            let order = if is_doubtful { "ORDER".into() } else { describe_order(&wiring.channels) };
            let direction =
                if is_backward && code == Code::Pe { " --set decode.direction=backward" } else { "" };
            bail!(
                "the tape shows only now that the {} blocks so far were read in a wrong order or direction. \
                 Play it again with --set decode.order={order}{direction}",
                self.unproven
            );
        }
        if self.given_order.is_none() && code != Code::NineTrackNrzi && !wiring.channels.is_sorted() {
            // A run that resumed would not see what showed this.
            self.ledger.forgo_checkpoints();
        }
        self.tell_of(code, &wiring);
        self.wiring = Some(wiring.clone());
        for packet in std::mem::take(&mut self.waiting) {
            let record = self.record(&packet, &wiring);
            self.give(record, packet, &wiring, out);
        }
        Ok(())
    }

    fn give(
        &mut self,
        record: Record,
        packet: Packet<Sighting>,
        wiring: &Wiring,
        out: &mut Vec<Packet<Record>>,
    ) {
        let Packet { payload: Sighting { code, .. }, mut origin } = packet;
        let is_good = record.damage.is_none();
        self.found_something |=
            record.reading.groups > record.reading.groups_lost || (record.kind == Kind::Mark && is_good);
        self.unproven +=
            u64::from(is_good && record.kind == Kind::Block && !self.is_proven(code, &wiring.channels));
        origin.geometry.get_or_insert_default().wiring = Some(wiring.clone());
        let origin =
            Origin { index: self.given, span: record.reading.samples.clone(), clock: None, ..origin };
        self.given += 1;
        out.push(Packet { payload: record, origin });
    }

    fn take(&mut self, packet: Packet<Sighting>, out: &mut Vec<Packet<Record>>) -> Result<()> {
        let code = packet.payload.code;
        let order_fits = self.given_order.as_ref().is_none_or(|channels| channels.len() == code.tracks());
        ensure!(order_fits, "`order` must name {} tracks", code.tracks());
        let of_first_reading = packet.origin.geometry.as_ref().and_then(|geometry| geometry.wiring.clone());
        let is_again = of_first_reading.is_some();
        if let Some(wiring) = of_first_reading.or(self.wiring.clone()).filter(|_| self.waiting.is_empty()) {
            let was_proven = is_again || self.is_proven(code, &wiring.channels);
            let is_sure = was_proven && (code != Code::Pe || self.shown_direction.is_some());
            if is_again || is_sure || self.learn(&packet.payload) {
                if !is_sure && !is_again {
                    self.tell_of(code, &wiring);
                }
                self.give(self.record(&packet, &wiring), packet, &wiring, out);
                return Ok(());
            }
        } else {
            self.learn(&packet.payload);
        }
        self.waiting.push(packet);
        if self.has_seen_enough(code) || self.unproven > 0 { self.settle(false, out) } else { Ok(()) }
    }
}

/// Whether so many tracks make a tape mark, though one may be dead. PE may also leave three more erased.
fn is_plain_mark(code: Code, live: Character) -> bool {
    let all = code.mark().count_ones();
    (if code == Code::Pe { 3 } else { all - 1 }..=all).contains(&live.count_ones())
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
        self.settle(true, &mut last)?;
        if !self.found_something {
            return Err(NoRecording::without_blocks(self.given > 0).into());
        }
        out.append(&mut last);
        Ok(())
    }
}
