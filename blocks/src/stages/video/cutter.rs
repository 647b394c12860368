//! Cutting the signals into fields, and keeping time where there are none.

use std::collections::VecDeque;

use anyhow::{Context, Result};

use super::lines::Lines;
use super::vertical::{LINES_NEEDED, Vertical};
use super::{Pulse, System};
use crate::analogue::Signals;
use crate::failure::NoRecording;
use crate::packet::{Origin, Packet, Payload};
use crate::runtime::Serial;

/// The faults that a vertical sync may have, and the fields in a row that may do without one.
const MOST_FAULTS: usize = 9;
const MOST_GUESSED: u32 = 4;

/// The seconds that are kept, so that a short loss of picture keeps its sound.
const LOOK_BACK: f64 = 0.15;

/// The seconds that a field takes along on each side, for the filters.
const MARGIN: f64 = 0.4e-3;

/// The signals of one field, and where its lines start.
#[derive(Clone, Debug)]
pub struct Sweep {
    pub(super) system: System,
    pub(super) number: u64,
    pub(super) missing_before: u64,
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
    number: u64,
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
    /// The fields by which the output is shorter than the breaks were, since first and second fields must take turns.
    owed: f64,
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
            owed: 0.0,
        }
    }

    fn send(&self, sweep: Sweep, out: &mut Vec<Packet<Sweep>>) {
        let starts = &sweep.lines.starts;
        let number = sweep.number;
        let is_near = |piece: &&Signals| {
            piece.span.end > starts[0] - MARGIN && piece.span.start < starts[starts.len() - 1] + MARGIN
        };
        let span = (starts[0] * self.rate) as u64
            ..(starts[sweep.system.raster().lines_in(number)] * self.rate) as u64;
        let mut packet = Packet::numbered(
            number,
            Sweep { pieces: self.pieces.iter().filter(is_near).cloned().collect(), ..sweep },
        );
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
    ) {
        let raster = system.raster();
        let start = lines.starts[0];
        let mut sweep = Sweep {
            system,
            number: u64::from(!is_first),
            missing_before: 0,
            is_placeholder: false,
            starts_segment: true,
            lines,
            pieces: Vec::new(),
        };
        if let Some(next) = self.next {
            let gap = start - next.start;
            let field = next.line * raster.lines as f64 / 2.0;
            let odd = ((next.number + sweep.number) % 2) as f64;
            sweep.starts_segment = odd == 1.0 || gap.abs() > 2.0 * next.line;
            let due = if sweep.starts_segment { gap / field + self.owed } else { 0.0 };
            let count = 2.0 * ((due - odd) / 2.0).round().max(0.0) + odd;
            self.owed = if sweep.starts_segment { due - count } else { self.owed };
            sweep.number = next.number + count as u64;
            if (gap / field - count).abs() > 0.1
                || self.pieces.front().is_none_or(|piece| piece.span.start > next.start)
            {
                sweep.missing_before = count as u64;
            }
            let lines_to =
                |number: u64| (raster.lines_before(number) - raster.lines_before(next.number)) as f64;
            for number in next.number..sweep.number - sweep.missing_before {
                let line = gap / lines_to(sweep.number);
                let lines = Lines::even(next.start + line * lines_to(number), line, raster.rows);
                self.send(
                    Sweep { number, is_placeholder: true, starts_segment: false, lines, ..sweep.clone() },
                    out,
                );
            }
        }
        let own = raster.lines_in(sweep.number);
        let end = sweep.lines.starts[own];
        self.next =
            Some(Next { number: sweep.number + 1, start: end, line: (end - start) / own as f64, guesses });
        self.searched = end - 8.0 / raster.line_rate;
        self.send(sweep, out);
    }

    /// Deals with the next field, unless it has yet to come in whole.
    fn step(
        &mut self,
        system: System,
        horizon: f64,
        has_ended: bool,
        out: &mut Vec<Packet<Sweep>>,
    ) -> Option<()> {
        let raster = system.raster();
        let known = if has_ended { horizon } else { horizon - LINES_NEEDED * 65e-6 };
        let vertical =
            |from: f64, to: f64| Vertical::find(&self.pulses, from..to.min(known), system, MOST_FAULTS);
        let found = vertical(self.searched, known);
        let rows = raster.rows as f64;
        let guess = self.next.filter(|next| {
            next.guesses > 0 && found.is_none_or(|found| found.start > next.start + (rows - 8.0) * next.line)
        });
        let (start, line, is_first, guesses) = match guess {
            Some(next) => (next.start, next.line, next.number.is_multiple_of(2), next.guesses - 1),
            None => found.map(|found| (found.start, found.line, found.is_first, MOST_GUESSED))?,
        };
        if start + (rows + if has_ended { -1.5 } else { 8.0 }) * line > known {
            return None;
        }
        let lines = Lines::follow(&self.pulses, start, line, raster.rows);
        let is_cut = start < -line || vertical(start + 12.0 * line, start + (rows - 8.0) * line).is_some();
        if !is_cut && 2 * lines.count_found() > raster.rows {
            self.place(system, lines, is_first, guesses, out);
        } else {
            self.searched =
                self.searched.max(if guess.is_some() { start - 8.0 * line } else { start + 12.0 * line });
            self.next.iter_mut().for_each(|next| next.guesses = 0);
        }
        Some(())
    }

    fn advance(&mut self, has_ended: bool, out: &mut Vec<Packet<Sweep>>) -> Result<()> {
        let Some(last) = self.pieces.back() else { return Ok(()) };
        let system = last.system.context("it needs a `tv_system` block before it")?;
        let horizon = last.span.end;
        while self.step(system, horizon, has_ended, out).is_some() {}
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
        self.next.map(drop).ok_or(NoRecording::without_picture(None).into())
    }
}
