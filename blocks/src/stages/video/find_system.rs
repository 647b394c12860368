//! Telling 525 lines from 625, all along a tape.

use std::collections::VecDeque;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::leftover::{Leftover, PARTIAL_FIELD, capture_rate};
use super::vertical::{LINE, SECONDS_NEEDED, Vertical};
use super::{BySystem, LumaBand, Syncs, System};
use crate::analogue::Signals;
use crate::failure::NoRecording;
use crate::output::Ledger;
use crate::packet::Packet;
use crate::runtime::Serial;

/// The samples that are kept while the system is not known.
const LOOK_BACK_SAMPLES: f64 = 6e6;

/// Their bounds in seconds. The least is a slow field, and what it takes to judge the vertical sync after it.
const LOOK_BACK: [f64; 2] = [0.03, 0.15];

/// The seconds before its vertical sync that a field needs.
const LEAD: f64 = 13.0 * LINE;

/// The lines by which a field may be longer or shorter than its system has it.
const SLACK_LINES: f64 = 4.6;

/// Its name among the calibrations.
const RECEIVER: &str = "television system";

#[derive(Serialize, Deserialize)]
struct Learned {
    system: String,
}

/// Marks each piece with its system.
///
/// The lines from one vertical sync to the next show that. So wherever one comes out of turn, the pieces wait for the next.
#[derive(Clone, Debug)]
pub struct FindSystem {
    only: Option<System>,
    tip: Option<(BySystem, f64)>,
    found: Option<System>,
    held: VecDeque<Packet<Signals>>,
    syncs: Syncs,
    searched: f64,
    /// The last vertical sync, and whether its system is in doubt.
    last: Option<Vertical>,
    is_in_doubt: bool,
    /// The system that the last whole one had the shape of.
    last_standard: Option<System>,
    /// Where a recording had its sync tips, if that is not where they should be.
    other_tip: Option<f64>,
    dropped: Leftover,
    ledger: Ledger,
}

/// The system that has about so many lines from one to the other.
fn system_between(earlier: &Vertical, later: &Vertical) -> Option<System> {
    let lines = (later.time - earlier.time) / earlier.line.midpoint(later.line);
    System::ALL.into_iter().find(|system| (lines - system.raster().field_lines()).abs() < SLACK_LINES)
}

impl FindSystem {
    /// With a `system`, it takes only that one. With a `tip`, the first recording's sync must lie at that frequency, within a tolerance.
    pub fn new(system: Option<System>, tip: Option<(BySystem, f64)>) -> Self {
        FindSystem {
            only: system,
            tip,
            found: None,
            held: VecDeque::new(),
            syncs: Syncs::default(),
            searched: f64::NEG_INFINITY,
            last: None,
            is_in_doubt: false,
            last_standard: None,
            other_tip: None,
            dropped: Leftover::default(),
            ledger: Ledger::default(),
        }
    }

    /// Enters the system in the ledger, and starts with any that a run from the start had found by here.
    #[doc(hidden)]
    pub fn remembering(self, ledger: &Ledger) -> Self {
        let learned = ledger.calibrations().at::<Learned>(RECEIVER, ledger.origin() + ledger.skipped());
        let found = learned.and_then(|learned| System::named(&learned.system));
        FindSystem { found, ledger: ledger.clone(), ..self }
    }

    /// Whether a recording with this vertical sync can be the first.
    fn may_start(&mut self, system: System, vertical: &Vertical) -> bool {
        let own = self.held.iter().find(|piece| piece.payload.span.end > vertical.time);
        let is_fallback = own.is_some_and(|piece| piece.payload.band == Some(LumaBand::Fallback));
        let tip = f64::from(vertical.tip) * vertical.line * system.raster().line_rate;
        let fits =
            |(expected, tolerance): (BySystem, f64)| (tip - expected.of(Some(system))).abs() <= tolerance;
        if !is_fallback && !self.tip.is_none_or(fits) {
            self.other_tip = Some(tip);
            return false;
        }
        self.only.is_none_or(|only| only == system)
    }

    /// Ends the doubt about the last vertical sync, by the next if there is one, or else by its shape.
    fn settle(&mut self, next: Option<&Vertical>, out: &mut Vec<Packet<Signals>>) {
        let Some(vertical) = self.last.filter(|_| std::mem::take(&mut self.is_in_doubt)) else { return };
        let shape =
            vertical.standard().filter(|&shape| self.found.is_none() || self.last_standard != Some(shape));
        let given = self.only.filter(|_| self.found.is_none());
        let system = next.and_then(|next| system_between(&vertical, next)).or(shape).or(given);
        self.last_standard = vertical.standard().or(self.last_standard);
        let Some(system) = system.filter(|&system| self.found != Some(system)) else { return };
        if self.found.is_none() && !self.may_start(system, &vertical) {
            return;
        }
        // The last field of one system and the first of the next may share pieces.
        self.release(vertical.time - LEAD, out);
        let shared: Vec<_> =
            self.held.iter().take_while(|piece| piece.payload.span.start < vertical.time).cloned().collect();
        out.extend(shared.into_iter().filter_map(|piece| self.marked(piece)));
        self.found = Some(system);
        self.dropped.list(f64::INFINITY, PARTIAL_FIELD, &self.ledger);
        let sample = self.ledger.origin() + self.held.back().map_or(0, |piece| piece.origin.span.start);
        let learned = Learned { system: system.raster().name.into() };
        self.ledger.change_calibrations(|all| all.add(RECEIVER, sample, &learned));
    }

    /// A piece with its system, if that is known.
    fn marked(&self, mut piece: Packet<Signals>) -> Option<Packet<Signals>> {
        let found = self.found?;
        if self.only.is_some_and(|only| only != found) {
            piece.payload.syncs = Syncs::default();
        }
        piece.payload.system = self.only.or(self.found);
        Some(piece)
    }

    /// Passes on the pieces that end before a time, if the system is known.
    fn release(&mut self, time: f64, out: &mut Vec<Packet<Signals>>) {
        while self.found.is_some()
            && let Some(piece) = self.held.pop_front_if(|piece| piece.payload.span.end < time)
        {
            out.extend(self.marked(piece));
        }
    }

    /// Takes in the vertical syncs that start before a time.
    fn search(&mut self, until: f64, out: &mut Vec<Packet<Signals>>) {
        for vertical in Vertical::all(&self.syncs, self.searched..until).collect::<Vec<_>>() {
            self.settle(Some(&vertical), out);
            let is_in_turn = self
                .last
                .and_then(|last| system_between(&last, &vertical))
                .is_some_and(|own| self.found == Some(own));
            let is_other_shape = vertical.standard().is_some_and(|shape| self.last_standard != Some(shape));
            self.is_in_doubt = !is_in_turn || is_other_shape;
            self.last = Some(vertical);
        }
        self.searched = until;
        let longest = System::Pal.raster().field_lines() + 2.0 * SLACK_LINES;
        if self.last.is_some_and(|last| until > last.time + longest * last.line) {
            self.settle(None, out);
        }
        let doubtful = self.last.filter(|_| self.is_in_doubt).map_or(until, |last| last.time);
        self.release(doubtful - LEAD, out);
        self.syncs.forget_before(until - LEAD);
    }
}

impl Serial for FindSystem {
    type In = Packet<Signals>;
    type Out = Packet<Signals>;

    fn feed(&mut self, pieces: &[Packet<Signals>], out: &mut Vec<Packet<Signals>>) -> Result<()> {
        for piece in pieces {
            let horizon = piece.payload.span.end;
            let look_back = (LOOK_BACK_SAMPLES / capture_rate(piece)).clamp(LOOK_BACK[0], LOOK_BACK[1]);
            self.syncs.extend(&piece.payload.syncs);
            let mut piece = piece.clone();
            if self.found.is_none() {
                // Noise fills all the look-back, and is never read.
                piece.payload.forget_spectra();
            }
            self.held.push_back(piece);
            self.search(horizon - SECONDS_NEEDED, out);
            while let Some(old) = self
                .held
                .pop_front_if(|old| self.found.is_none() && old.payload.span.end < horizon - look_back)
            {
                self.dropped.add(&old);
            }
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Signals>>) -> Result<()> {
        self.search(f64::INFINITY, out);
        self.found.map(drop).ok_or(NoRecording::without_picture(self.other_tip).into())
    }
}
