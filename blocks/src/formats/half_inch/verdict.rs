//! The record that a sighting is, once its tracks are in order, and whether it is verified.

use super::correct::{Checks, Corrected, correct};
use super::sighting::{Content, Framing, Sighting};
use super::wiring::in_order;
use super::{Code, Row, TURN, soft};
use crate::output::DamageState;
use crate::packet::{Confidence, Reliability, Wiring};
use crate::records::{Check, Kind, LONGEST_BLOCK, Reading, Record, TrackFigures};

/// The chance that the framing which the signal favours fails by an error that the soft output does not show.
const OWN_ERROR: f64 = 1e-6;
/// With more characters lost than one in so many, the rest are right only by chance.
const HOPELESS: u32 = 8;
/// In NRZI a lost pulse reads as a sure zero, so against a pulse in another pass a zero counts for this part.
const PARTS_OF_ZERO: i16 = 4;

fn is_negligible(risk: f64) -> bool {
    risk < (-f64::from(Confidence::VERIFIED.bits())).exp2()
}

/// The record of some rows, which have the further `risk` of being wrongly framed.
fn block(code: Code, rows: &[Row], corrected: Corrected, risk: f64, mut reading: Reading) -> Record {
    let data = &corrected.characters[..corrected.characters.len() - code.check_characters()];
    let is_framed = reading.failed.is_empty() && is_negligible(risk);
    let is_verified = is_framed && corrected.failed.is_empty() && is_negligible(corrected.risk + risk);
    reading.failed.extend(corrected.failed);
    reading.groups = data.len() as u32;
    let is_hopeless = corrected.lost > reading.groups / HOPELESS + 1;
    reading.groups_lost = if is_hopeless { reading.groups } else { corrected.lost };
    reading.corrected = corrected.changed;
    for (track, figures) in reading.tracks.iter_mut().enumerate() {
        figures.wrong = corrected.wrong[track];
        figures.unread = corrected.unread[track];
    }
    let bits = rows.iter().filter(|_| is_framed && !is_verified).flat_map(|row| &row[..code.tracks()]);
    reading.as_read =
        bits.map(|&soft| (u8::from(soft > 0), Reliability(soft.unsigned_abs() as u8))).collect();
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
    let alike =
        readings.iter().map(|record| &record.reading.as_read).filter(|other| other.len() == as_read.len());
    let alike: Vec<_> = alike.collect();
    alike.get(1)?;
    let bit = |index: usize| {
        let softs = || alike.iter().map(|bits| bits[index]).map(|(bit, sure)| soft(bit == 1, sure));
        let one = softs().max().unwrap_or(0).max(0);
        let zero = softs().min().unwrap_or(0).min(0);
        // The passes share the tape's own faults, so those that agree do not add up.
        one + if code != Code::Pe && one > 0 { zero / PARTS_OF_ZERO } else { zero }
    };
    let row = |row: usize| -> Row {
        std::array::from_fn(|track| if track < code.tracks() { bit(row * code.tracks() + track) } else { 0 })
    };
    let rows: Vec<Row> = (0..as_read.len() / code.tracks()).map(row).collect();
    let checks = Checks { code, parity: (*parity)?, has_crc: code == Code::NineTrackNrzi };
    let reading = Reading { failed: Vec::new(), ..first.reading.clone() };
    Some(block(code, &rows, correct(&rows, checks), 0.0, reading))
}

/// A framing after correction, and how likely it is beside the others.
struct Candidate<'a> {
    framing: &'a Framing,
    rows: Vec<Row>,
    corrected: Corrected,
    weight: f64,
}

/// The likeliest of the framings that pass the checks, or else the first.
fn best_block(
    sighting: &Sighting,
    framings: &[Framing],
    wiring: &Wiring,
    has_crc: bool,
    mut reading: Reading,
) -> Record {
    let code = sighting.code;
    let checks = |framing: &Framing| Checks { code, parity: framing.parity, has_crc };
    let in_order = |row: &Row| -> Row {
        std::array::from_fn(|track| wiring.channels.get(track).map_or(0, |&channel| row[channel]))
    };
    let mut candidates = Vec::new();
    for framing in framings {
        let mut rows: Vec<Row> = framing.rows.iter().map(in_order).collect();
        if code == Code::Pe && wiring.is_backward {
            rows.reverse();
        }
        let corrected = correct(&rows, checks(framing));
        let turn = if framing.is_backward.is_some_and(|own| own != wiring.is_backward) { TURN } else { 0.0 };
        let weight = corrected.weight * f64::from(framings[0].cost - framing.cost - turn).exp();
        candidates.push(Candidate { framing, rows, corrected, weight });
    }
    let best =
        (0..candidates.len()).rev().max_by(|&a, &b| candidates[a].weight.total_cmp(&candidates[b].weight));
    let Candidate { framing, rows, corrected, weight } = candidates.swap_remove(best.unwrap_or(0));
    let rivals = candidates.iter().filter(|other| other.corrected.characters != corrected.characters);
    let passed_over = f64::from(framing.cost - framings[0].cost).exp_m1() * OWN_ERROR;
    let risk = rivals.map(|other| other.weight).sum::<f64>() / weight.max(f64::MIN_POSITIVE)
        + (f64::from(sighting.skew_risk) + passed_over) * checks(framing).chance()
        + f64::from(wiring.is_unsettled);
    reading.parity = Some(framing.parity);
    reading.is_backward = framing.is_backward.or(Some(wiring.is_backward));
    reading.failed.extend((!framing.is_whole).then_some(Check::Framing));
    block(code, &rows, corrected, risk, reading)
}

/// If the sighting `is_cut` off by an end of the capture, a block that lacks an end is partial.
pub(super) fn record(sighting: &Sighting, wiring: &Wiring, has_crc: bool, is_cut: bool) -> Record {
    let code = sighting.code;
    let figures = |(track, &channel): (usize, &usize)| TrackFigures {
        track: code.number_of(track),
        ..sighting.reading.tracks[channel]
    };
    let tracks = wiring.channels.iter().enumerate().map(figures).collect();
    let reading = Reading { tracks, ..sighting.reading.clone() };
    let is_on_mark = |live| in_order(live, &wiring.channels) & !code.mark() == 0;
    let mark = |is_verified: bool, reading| Record {
        damage: (!is_verified).then_some(DamageState::Unverified),
        reading,
        ..Record::new(Kind::Mark, Vec::new())
    };
    let mut record = match sighting.content {
        Content::Block(ref framings) => best_block(sighting, framings, wiring, has_crc, reading),
        // On seven tracks, a block of one character is like a mark on other tracks.
        Content::Mark(live) if code == Code::SevenTrackNrzi && !is_on_mark(live) && !wiring.is_unsettled => {
            Record {
                damage: Some(DamageState::Unverified),
                reading,
                ..Record::new(Kind::Block, vec![code.byte(in_order(live, &wiring.channels))])
            }
        }
        Content::Mark(live) => mark(is_on_mark(live) && code.may_be_mark(live), reading),
        Content::Click(live) if is_on_mark(live) && live.count_ones() + 1 >= code.mark().count_ones() => {
            mark(false, reading)
        }
        Content::Click(_) => Record { reading, ..Record::new(Kind::Noise, Vec::new()) },
        Content::IdBurst(_) => Record { reading, ..Record::new(Kind::IdBurst, Vec::new()) },
        Content::Unreadable(characters) => Record {
            kind: Kind::Block,
            data: vec![0; characters.clamp(1, LONGEST_BLOCK)],
            damage: Some(DamageState::Missing),
            reading: Reading { failed: vec![Check::Framing], ..reading },
        },
    };
    if is_cut && record.reading.failed.contains(&Check::Framing) {
        record.damage = Some(DamageState::Partial);
    }
    record
}
