//! What the records of a capture show of the order of its tracks, and of its direction.

use super::correct::{Checks, Corrected, correct};
use super::crc::folded;
use super::sighting::{Content, Framing, Sighting};
use super::wiring::{self, Clue, LABEL};
use super::{Code, MOST_TRACKS, TURN};

/// The clues of each kind that are kept. So many CRCs settle any order.
const MOST_CLUES: usize = 6;
/// A block with more risk may be misread, and is no clue.
const RISK_OF_CLUE: f64 = 0.1;
/// The tape marks that end a tape.
const LAST_MARKS: usize = 2;
/// The blocks that may hold a label which follows a mark.
const BLOCKS_NEAR_MARK: usize = 4;

#[derive(Clone, Debug)]
pub(super) struct Evidence {
    pub(super) code: Code,
    pub(super) has_crc: bool,
    clues: Vec<Clue>,
    /// Whether the tape ran backward, if a label or the identification burst has shown it.
    pub(super) shows_backward: Option<bool>,
    /// The channel of a tone that no block has followed yet. At the capture's end it is the identification burst.
    last_tone: Option<usize>,
    blocks: usize,
    /// The marks before the first block, and those after the last.
    first_marks: usize,
    last_marks: usize,
    /// The nats by which the blocks' own ends favour backward.
    lead: f32,
}

impl Evidence {
    pub(super) fn new(code: Code, needs_crc: bool) -> Self {
        Evidence {
            code,
            has_crc: needs_crc && code == Code::NineTrackNrzi,
            clues: Vec::new(),
            shows_backward: None,
            last_tone: None,
            blocks: 0,
            first_marks: 0,
            last_marks: 0,
            lead: 0.0,
        }
    }

    fn count(&self, is_wanted: impl Fn(&Clue) -> bool) -> usize {
        self.clues.iter().filter(|clue| is_wanted(clue)).count()
    }

    fn clues_in(&self, framing: &Framing) -> Vec<Clue> {
        let code = self.code;
        let data = framing.rows.len() - code.check_characters();
        let may_be_label = data == LABEL && code.tracks() == MOST_TRACKS;
        let wants_crc = self.has_crc && self.count(|clue| matches!(clue, Clue::Crc(..))) < MOST_CLUES;
        if !framing.is_whole || !(wants_crc || may_be_label) {
            return Vec::new();
        }
        let Corrected { characters, risk, .. } =
            correct(&framing.rows, Checks { code, parity: framing.parity, has_crc: false });
        let turns = [false, true]
            .into_iter()
            .filter(|&is_backward| may_be_label && (code == Code::Pe || !is_backward));
        let labels = turns.filter_map(|is_backward| Clue::of_label(&characters[..data], is_backward));
        let crc = wants_crc.then(|| Clue::of_crc(&folded(&characters[..=data])));
        labels.chain(crc).filter(|_| risk < RISK_OF_CLUE).collect()
    }

    fn keep(&mut self, clue: Clue) {
        if let (Clue::Label(_, is_backward), Code::Pe) = (&clue, self.code) {
            self.shows_backward.get_or_insert(*is_backward);
        }
        let is_alike = |other: &Clue| std::mem::discriminant(other) == std::mem::discriminant(&clue);
        if !self.clues.contains(&clue) && self.count(is_alike) < MOST_CLUES {
            self.clues.push(clue);
        }
    }

    /// Takes in a record, and tells whether it had a new clue.
    pub(super) fn learn(&mut self, sighting: &Sighting) -> bool {
        let known = self.clues.len();
        match sighting.content {
            Content::Block(ref framings) => {
                let cost = |is_backward: bool| {
                    framings
                        .iter()
                        .find(|own| own.is_backward == Some(is_backward))
                        .map_or(f32::MAX, |own| own.cost)
                };
                self.lead += (cost(false) - cost(true)).clamp(-TURN, TURN);
                self.blocks += 1;
                self.last_marks = 0;
                self.last_tone = None;
                self.clues_in(&framings[0]).into_iter().for_each(|clue| self.keep(clue));
            }
            Content::Mark(live) => {
                self.first_marks += usize::from(self.blocks == 0);
                self.last_marks += 1;
                if self.code.may_be_mark(live) {
                    self.keep(Clue::Mark(live));
                }
            }
            Content::IdBurst(channel) if self.blocks + self.first_marks == 0 => {
                self.shows_backward = Some(false);
                self.keep(Clue::IdBurst(channel));
            }
            Content::IdBurst(channel) => self.last_tone = Some(channel),
            Content::Unreadable(_) | Content::Click(_) => {}
        }
        self.clues.len() > known
    }

    /// Takes in that the capture has ended.
    pub(super) fn end(&mut self, channels: &[usize]) {
        if self.last_tone.is_some_and(|channel| channels.last() == Some(&channel)) {
            self.shows_backward.get_or_insert(true);
        }
    }

    /// The likeliest order, and the chance that it is the right one.
    pub(super) fn order(&self) -> (Vec<usize>, f32) {
        wiring::likeliest(self.code, &self.clues)
    }

    /// Whether some labels or CRCs fit an order, and would not with any two of its tracks swapped.
    pub(super) fn proves(&self, channels: &[usize]) -> bool {
        let proofs = || self.clues.iter().filter(|clue| clue.is_proof() && clue.fits(self.code, channels));
        let is_ruled_out = |(a, b): (usize, usize)| {
            let mut swapped = channels.to_vec();
            swapped.swap(a, b);
            proofs().any(|clue| !clue.fits(self.code, &swapped))
        };
        (0..channels.len()).flat_map(|a| (0..a).map(move |b| (a, b))).all(is_ruled_out)
    }

    /// The likelier direction. A tape ends with two marks, so a capture that has them only at its start is backward.
    pub(super) fn is_backward(&self, has_start: bool, has_ended: bool) -> bool {
        let starts_so = has_start && self.first_marks >= LAST_MARKS;
        let ends_so = has_ended && self.last_marks >= LAST_MARKS;
        let by_marks = starts_so && !ends_so;
        self.shows_backward.unwrap_or(if self.lead.abs() > 1.0 { self.lead > 0.0 } else { by_marks })
    }

    /// Whether more records are unlikely to show more.
    pub(super) fn is_enough(&self, has_order: bool, has_direction: bool) -> bool {
        let has_direction = has_direction || self.shows_backward.is_some() || self.lead.abs() >= TURN;
        let has_order = has_order
            || self.proves(&(0..self.code.tracks()).collect::<Vec<_>>())
            || self.count(Clue::is_proof) >= MOST_CLUES
            || (!self.has_crc
                && self.count(|clue| matches!(clue, Clue::Mark(_))) > 0
                && self.blocks >= BLOCKS_NEAR_MARK);
        has_order && has_direction
    }
}
