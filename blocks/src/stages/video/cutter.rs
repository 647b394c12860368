//! Cutting the signals into fields, and keeping time where there are none.

use std::collections::VecDeque;

use anyhow::{Context, Result, ensure};

use super::lines::Lines;
use super::numbering::Numbering;
use super::vertical::{LINES_NEEDED, Vertical};
use super::{Pulse, System};
use crate::analogue::Signals;
use crate::failure::NoRecording;
use crate::output::{Admission, Ledger, Position};
use crate::packet::{Origin, Packet, Payload};
use crate::runtime::Serial;

/// The faults that a vertical sync may have, and the fields in a row that may do without one.
const MOST_FAULTS: usize = 9;
const MOST_GUESSED: u32 = 4;

/// The seconds that are kept, so that a short loss of picture keeps its sound.
const LOOK_BACK: f64 = 0.15;

/// A short loss keeps its sound if it is a whole number of fields, to within this share of one.
const SLIP: f64 = 0.1;

/// Its name in a checkpoint.
const BRANCH: &str = "field numbers";

/// The seconds that a field takes along on each side, for the filters.
const MARGIN: f64 = 0.4e-3;

/// The signals of one field, and where its lines start.
#[derive(Clone, Debug)]
pub struct Sweep {
    pub(super) system: System,
    pub(super) number: u64,
    pub(super) missing_before: u64,
    pub(super) gap: Option<f64>,
    /// Its number will change when the parts are joined.
    pub(super) is_of_part: bool,
    pub(super) is_placeholder: bool,
    pub(super) starts_segment: bool,
    pub(super) lines: Lines,
    pub(super) pieces: Vec<Signals>,
}

impl Payload for Sweep {
    const NAME: &'static str = "sweeps";
    type Plain = f32;

    /// The length of each line, in microseconds.
    fn flatten(&self, _: &Origin, out: &mut Vec<f32>) {
        let own = &self.lines.starts[..=self.system.raster().lines_in(self.number)];
        out.extend(own.windows(2).map(|pair| (1e6 * (pair[1] - pair[0])) as f32));
    }
}

/// What follows from the last field.
#[derive(Clone, Copy, Debug)]
struct Next {
    is_first: bool,
    start: f64,
    line: f64,
    /// How many more fields may start without a vertical sync.
    guesses: u32,
}

/// Gives the fields in order, from the first that is whole to the last. Placeholders fill the time between recordings.
#[derive(Clone, Debug)]
pub struct FieldCutter {
    rate: f64,
    pieces: VecDeque<Signals>,
    pulses: Vec<Pulse>,
    /// No vertical sync before this time is of use.
    searched: f64,
    next: Option<Next>,
    numbering: Numbering,
    /// In a resumed run, the numbering before the first field that is kept, until that has come.
    /// With it go the bits of that field's gap, which is filled already but which a part must still store.
    inherited: Option<(Numbering, Option<u64>)>,
    ledger: Ledger,
}

impl FieldCutter {
    /// `rate` is the capture's. Signals whose names start with `rf` are dropped.
    pub fn new(rate: f64) -> Self {
        FieldCutter {
            rate,
            pieces: VecDeque::new(),
            pulses: Vec::new(),
            searched: f64::NEG_INFINITY,
            next: None,
            numbering: Numbering::default(),
            inherited: None,
            ledger: Ledger::default(),
        }
    }

    /// Gives only the fields of the ledger's window, and takes part in its checkpoints.
    #[doc(hidden)]
    pub fn within(self, ledger: &Ledger) -> Result<Self> {
        Ok(FieldCutter { inherited: ledger.add_branch(BRANCH)?, ledger: ledger.clone(), ..self })
    }

    fn send(&self, sweep: Sweep, out: &mut Vec<Packet<Sweep>>) {
        let starts = &sweep.lines.starts;
        let number = sweep.number;
        let is_near = |piece: &&Signals| {
            piece.span.end > starts[0] - MARGIN && piece.span.start < starts[starts.len() - 1] + MARGIN
        };
        let span = (starts[0] * self.rate) as u64
            ..(starts[sweep.system.raster().lines_in(number)] * self.rate) as u64;
        let pieces = self.pieces.iter().filter(is_near).cloned().collect();
        let mut packet = Packet::numbered(number, Sweep { pieces, ..sweep });
        packet.origin.span = span;
        out.push(packet);
    }

    fn place(
        &mut self,
        system: System,
        lines: Lines,
        is_first: bool,
        guesses: u32,
        out: &mut Vec<Packet<Sweep>>,
    ) -> Result<()> {
        let raster = system.raster();
        let start = lines.starts[0];
        let own = raster.lines_in(u64::from(!is_first));
        let end = lines.starts[own];
        let line = (end - start) / own as f64;
        let before = self.next.replace(Next { is_first: !is_first, start: end, line, guesses });
        self.searched = end - 8.0 / raster.line_rate;
        let mut sweep = Sweep {
            system,
            number: 0,
            missing_before: 0,
            gap: None,
            is_of_part: self.ledger.is_part(),
            is_placeholder: false,
            starts_segment: before
                .is_none_or(|next| next.is_first != is_first || (start - next.start).abs() > 2.0 * next.line),
            lines,
            pieces: Vec::new(),
        };
        let sample = (start * self.rate) as u64;
        let position = Position { sample, starts_segment: sweep.starts_segment, ..Position::default() };
        let mut filled_gap = None;
        match (self.ledger.admit(position, 0, 0)?, before) {
            (Admission::Dropped, _) => return Ok(()),
            (Admission::First { starts_segment }, _) => {
                sweep.starts_segment = starts_segment;
                (self.numbering, filled_gap) = self.inherited.take().unwrap_or_default();
            }
            (_, Some(next)) if sweep.starts_segment => sweep.gap = self.bridge(&sweep, is_first, next, out),
            _ => {}
        }
        (sweep.number, sweep.missing_before) = self.numbering.count(is_first, sweep.gap);
        sweep.gap = sweep.gap.or(filled_gap.map(f64::from_bits));
        self.ledger.carry(BRANCH, sample, 0, &(self.numbering.before_last(), sweep.gap.map(f64::to_bits)))?;
        self.send(sweep, out);
        Ok(())
    }

    /// Fills a short loss before a field with placeholders that keep its sound. Of any other break, it gives the length in fields.
    fn bridge(
        &mut self,
        sweep: &Sweep,
        is_first: bool,
        next: Next,
        out: &mut Vec<Packet<Sweep>>,
    ) -> Option<f64> {
        let raster = sweep.system.raster();
        let seconds = sweep.lines.starts[0] - next.start;
        let gap = seconds / (next.line * raster.lines as f64 / 2.0);
        let count = self.numbering.filling(gap, is_first);
        let is_held = self.pieces.front().is_some_and(|piece| piece.span.start <= next.start);
        if count == 0 || (gap - count as f64).abs() > SLIP || !is_held {
            return Some(gap);
        }
        let first = u64::from(!next.is_first);
        let lines_to = |field: u64| (raster.lines_before(first + field) - raster.lines_before(first)) as f64;
        let line = seconds / lines_to(count);
        for field in 0..count {
            let (number, _) = self.numbering.count((first + field).is_multiple_of(2), None);
            let lines = Lines::even(next.start + line * lines_to(field), line, raster.rows);
            let filler =
                Sweep { number, is_placeholder: true, starts_segment: false, lines, ..sweep.clone() };
            self.send(filler, out);
        }
        None
    }

    /// Deals with the next field, unless it has yet to come in whole. Tells whether it did.
    fn step(
        &mut self,
        system: System,
        horizon: f64,
        has_ended: bool,
        out: &mut Vec<Packet<Sweep>>,
    ) -> Result<bool> {
        let raster = system.raster();
        let known = if has_ended { horizon } else { horizon - LINES_NEEDED * 65e-6 };
        let vertical =
            |from: f64, to: f64| Vertical::find(&self.pulses, from..to.min(known), system, MOST_FAULTS);
        let found = vertical(self.searched, known);
        let rows = raster.rows as f64;
        let guess = self.next.filter(|next| {
            next.guesses > 0 && found.is_none_or(|found| found.start > next.start + (rows - 8.0) * next.line)
        });
        let (start, line, is_first, guesses) = match (guess, found) {
            (Some(next), _) => (next.start, next.line, next.is_first, next.guesses - 1),
            (None, Some(found)) => (found.start, found.line, found.is_first, MOST_GUESSED),
            (None, None) => return Ok(false),
        };
        if start + (rows + if has_ended { -1.5 } else { 8.0 }) * line > known {
            return Ok(false);
        }
        let lines = Lines::follow(&self.pulses, start, line, raster.rows);
        let is_cut = start < -line || vertical(start + 12.0 * line, start + (rows - 8.0) * line).is_some();
        if !is_cut && 2 * lines.count_found() > raster.rows {
            self.place(system, lines, is_first, guesses, out)?;
        } else {
            self.searched =
                self.searched.max(if guess.is_some() { start - 8.0 * line } else { start + 12.0 * line });
            self.next.iter_mut().for_each(|next| next.guesses = 0);
        }
        Ok(true)
    }

    fn advance(&mut self, has_ended: bool, out: &mut Vec<Packet<Sweep>>) -> Result<()> {
        let Some(last) = self.pieces.back() else { return Ok(()) };
        let system = last.system.context("it needs a `tv_system` block before it")?;
        let horizon = last.span.end;
        while self.step(system, horizon, has_ended, out)? {}
        let needed = self.next.map_or(0.0, |next| next.start - 1e-3).max(horizon - LOOK_BACK);
        self.pieces.drain(..self.pieces.partition_point(|piece| piece.span.end < needed));
        self.pulses.drain(..self.pulses.partition_point(|pulse| pulse.time < needed));
        Ok(())
    }
}

impl Serial for FieldCutter {
    type In = Packet<Signals>;
    type Out = Packet<Sweep>;

    fn feed(&mut self, pieces: &[Packet<Signals>], out: &mut Vec<Packet<Sweep>>) -> Result<()> {
        for mut piece in pieces.iter().map(|piece| piece.payload.clone()) {
            piece.retain(|name| !name.starts_with("rf"));
            self.pulses.append(&mut piece.pulses);
            self.pieces.push_back(piece);
            self.advance(false, out)?;
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Sweep>>) -> Result<()> {
        self.advance(true, out)?;
        ensure!(
            self.inherited.is_none(),
            "the run ended before it had found the field at the checkpoint again"
        );
        self.next.map(drop).ok_or(NoRecording::without_picture(None).into())
    }
}
