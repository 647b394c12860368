//! Cutting the signals into fields, and keeping time where there are none.

use std::collections::VecDeque;

use anyhow::{Context, Result, ensure};

use super::leftover::Leftover;
use super::lines::Lines;
use super::numbering::Numbering;
use super::vertical::{SECONDS_NEEDED, Top, Vertical};
use super::{Syncs, System};
use crate::analogue::Signals;
use crate::failure::NoRecording;
use crate::output::{Admission, Ledger, Position};
use crate::packet::{Origin, Packet, Payload};
use crate::runtime::Serial;

/// The fields in a row that the flywheel carries without a vertical sync, as long as their lines stay in step.
const MOST_GUESSED: u32 = 60;

/// The share by which the lines of such a field may differ from the last one's. Those of the other system do by 0.7 %.
const MOST_SPEED_CHANGE: f64 = 0.005;

/// The lines within which a vertical sync is the expected one, and those within which a damaged one yields to the flywheel.
const WINDOW: f64 = 8.0;
const PULL_IN: f64 = 4.0;

/// A field that starts within so many lines of the last one's end follows it.
const SEAM: f64 = 2.0;

/// The rows of a field that its own vertical sync may start in, and those at its end that the capture may lack.
const VERTICAL_ROWS: f64 = 12.0;
const SPARE_ROWS: f64 = 1.5;

/// A progressive field is within so many lines of half a frame, and of a whole number.
const PROGRESSIVE_SLACK: f64 = 2.6;
const WHOLE_LINES_SLACK: f64 = 0.25;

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
    pub(super) is_progressive: bool,
    /// The flywheel has placed it, with no vertical sync.
    pub(super) is_counted: bool,
    /// The lines until the next field.
    pub(super) length: usize,
    pub(super) lines: Lines,
    pub(super) pieces: Vec<Signals>,
}

impl Payload for Sweep {
    const NAME: &'static str = "sweeps";
    type Plain = f32;

    /// The length of each line, in microseconds.
    fn flatten(&self, _: &Origin, out: &mut Vec<f32>) {
        out.extend(
            self.lines.starts.windows(2).take(self.length).map(|pair| (1e6 * (pair[1] - pair[0])) as f32),
        );
    }
}

/// What the flywheel expects after the last field.
#[derive(Clone, Copy, Debug)]
struct Next {
    top: Top,
    /// The lines of the last field, if it was progressive.
    progressive_lines: Option<usize>,
    /// How many more fields may start without a vertical sync.
    guesses: u32,
}

impl Next {
    /// The lines by which a field starts later than expected.
    fn lateness(&self, start: f64) -> f64 {
        (start - self.top.start) / self.top.line
    }
}

/// Gives the fields in order, from the first that is whole to the last. Placeholders fill the time between recordings.
#[derive(Clone, Debug)]
pub struct FieldCutter {
    rate: f64,
    pieces: VecDeque<Signals>,
    syncs: Syncs,
    leftover: Leftover,
    has_found_field: bool,
    /// No vertical sync before this time is of use.
    searched: f64,
    next: Option<Next>,
    /// The same for the last system that gave a field, after a change.
    interrupted: Option<(System, Next)>,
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
            syncs: Syncs::default(),
            leftover: Leftover::default(),
            has_found_field: false,
            searched: f64::NEG_INFINITY,
            next: None,
            interrupted: None,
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
        let span =
            (starts[0] * self.rate) as u64..(sweep.lines.time_at(sweep.length as f64) * self.rate) as u64;
        let pieces = self.pieces.iter().filter(is_near).cloned().collect();
        let mut packet = Packet::numbered(number, Sweep { pieces, ..sweep });
        packet.origin.span = span;
        out.push(packet);
    }

    /// `own` has the field's own top, and what the flywheel keeps of it.
    fn place(&mut self, system: System, lines: Lines, own: Next, out: &mut Vec<Packet<Sweep>>) -> Result<()> {
        let raster = system.raster();
        let is_progressive = own.progressive_lines.is_some();
        let is_first = Some(own.top.is_first).filter(|_| !is_progressive);
        let length = own.progressive_lines.unwrap_or(raster.lines_in(u64::from(!own.top.is_first)));
        let start = lines.starts[0];
        let end = lines.time_at(length as f64);
        let line = (end - start) / length as f64;
        let top = Top { start: end, line, is_first: own.top.is_first == is_progressive, ..own.top };
        // Another system may have come between, and given no field.
        let interrupted = self.interrupted.take().filter(|&(own, _)| own == system).map(|(_, next)| next);
        let before = self.next.replace(Next { top, ..own }).or(interrupted);
        if before.is_none() {
            self.leftover.list(start, end - start, &self.ledger);
        }
        self.leftover.strike_off(end);
        self.has_found_field = true;
        self.searched = end - WINDOW * line;
        let follows = |next: Next| {
            next.top.is_first == own.top.is_first
                && next.progressive_lines.is_some() == is_progressive
                && next.lateness(start).abs() <= SEAM
        };
        let mut sweep = Sweep {
            system,
            number: 0,
            missing_before: 0,
            gap: None,
            is_of_part: self.ledger.is_part(),
            is_placeholder: false,
            starts_segment: !before.is_some_and(follows),
            is_progressive,
            is_counted: own.guesses < MOST_GUESSED,
            length,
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
        (sweep.number, sweep.missing_before) = self.numbering.count(system, is_first, sweep.gap);
        sweep.gap = sweep.gap.or(filled_gap.map(f64::from_bits));
        self.ledger.carry(BRANCH, sample, 0, &(self.numbering.before_last(), sweep.gap.map(f64::to_bits)))?;
        self.send(sweep, out);
        Ok(())
    }

    /// Fills a short loss before a field with placeholders that keep its sound. Of any other break, it gives the length in fields.
    fn bridge(
        &mut self,
        sweep: &Sweep,
        is_first: Option<bool>,
        next: Next,
        out: &mut Vec<Packet<Sweep>>,
    ) -> Option<f64> {
        let raster = sweep.system.raster();
        let Top { start, line, is_first: was_due, .. } = next.top;
        let seconds = sweep.lines.starts[0] - start;
        let gap = seconds / (line * raster.field_lines());
        let count = self.numbering.filling(gap, is_first);
        let is_held = self.pieces.front().is_some_and(|piece| piece.span.start <= start);
        // A part cannot know whose turn it is after a progressive field.
        let is_interlaced = !sweep.is_progressive && next.progressive_lines.is_none();
        if count == 0 || (gap - count as f64).abs() > SLIP || !is_held || !is_interlaced {
            return Some(gap);
        }
        let first = u64::from(!was_due);
        let lines_to = |field: u64| (raster.lines_before(first + field) - raster.lines_before(first)) as f64;
        let line = seconds / lines_to(count);
        for field in 0..count {
            let (number, _) =
                self.numbering.count(sweep.system, Some((first + field).is_multiple_of(2)), None);
            let lines = Lines::even(start + line * lines_to(field), line, raster.rows);
            let length = raster.lines_in(number);
            let filler =
                Sweep { number, is_placeholder: true, starts_segment: false, length, lines, ..sweep.clone() };
            self.send(filler, out);
        }
        None
    }

    /// The lines of a field, if the vertical sync `after` it shows that it is progressive. Without that, it is like the last.
    fn progressive_lines(
        &self,
        system: System,
        own: Top,
        lines: &Lines,
        after: Option<Top>,
    ) -> Option<usize> {
        let raster = system.raster();
        let last = self.next.filter(|next| next.lateness(own.start).abs() < PULL_IN);
        let length = |after: Top| raster.rows as f64 + (after.start - lines.starts[raster.rows]) / after.line;
        let is_in_turn = |&after: &Top| {
            after.is_sure == own.is_sure
                && after.halves == own.halves
                && (length(after) - raster.field_lines()).abs() < PROGRESSIVE_SLACK
                && (length(after) - length(after).round()).abs() < WHOLE_LINES_SLACK
        };
        match after.filter(is_in_turn) {
            Some(after) => (after.is_first == own.is_first).then(|| length(after).round() as usize),
            None => last?.progressive_lines,
        }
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
        let known = if has_ended { horizon } else { horizon - SECONDS_NEEDED };
        let vertical =
            |from: f64, to: f64| Some(Vertical::all(&self.syncs, from..to.min(known)).next()?.top(system));
        let found = vertical(self.searched, known);
        let rows = raster.rows as f64;
        let yields = |found: Top, next: &Next| {
            let late = next.lateness(found.start);
            let is_damaged = !found.is_sure || found.halves != next.top.halves;
            late > rows - WINDOW || (is_damaged && late.abs() < PULL_IN)
        };
        let guess =
            self.next.filter(|next| next.guesses > 0 && found.is_none_or(|found| yields(found, next)));
        let (top, guesses) = match (guess, found) {
            // A new shape of the vertical sync counts once it has come twice.
            (Some(next), Some(found)) if found.is_sure && next.lateness(found.start) < PULL_IN => {
                (Top { halves: found.halves, ..next.top }, next.guesses - 1)
            }
            (Some(next), _) => (next.top, next.guesses - 1),
            (None, Some(found)) => (found, MOST_GUESSED),
            (None, None) => return Ok(false),
        };
        let time_at = |rows: f64| top.start + rows * top.line;
        if time_at(rows + if has_ended { -SPARE_ROWS } else { WINDOW }) > known {
            return Ok(false);
        }
        let lines = Lines::follow(&self.syncs, top.start, top.line, raster.rows);
        let first_time = self.pieces.front().map_or(0.0, |piece| piece.span.start);
        // A splice may come right after a vertical sync, but a dropout may also break one in two.
        let own_sync = found.filter(|found| (found.start - top.start).abs() < PULL_IN * top.line);
        let later = own_sync.map_or(time_at(VERTICAL_ROWS), |own| own.sync_time + top.line);
        // Noise may look like one too, but then the next still comes in turn.
        let after = vertical(time_at(rows - WINDOW), time_at(rows + WINDOW));
        let is_cut = time_at(1.0) < first_time
            || vertical(later, time_at(VERTICAL_ROWS)).is_some_and(|next| next.is_sure)
            || (after.is_none() && vertical(time_at(VERTICAL_ROWS), time_at(rows - WINDOW)).is_some());
        let speed_change = (lines.starts[raster.rows] - lines.starts[0]) / rows / top.line - 1.0;
        let is_foreign = guess.is_some() && speed_change.abs() > MOST_SPEED_CHANGE;
        if !is_cut && !is_foreign && 2 * lines.count_found() > raster.rows {
            let progressive_lines = self.progressive_lines(system, top, &lines, after);
            self.place(system, lines, Next { top, progressive_lines, guesses }, out)?;
        } else {
            self.searched = self.searched.max(if guess.is_some() { time_at(-WINDOW) } else { later });
            self.next.iter_mut().for_each(|next| next.guesses = 0);
        }
        Ok(true)
    }

    fn advance(&mut self, has_ended: bool, out: &mut Vec<Packet<Sweep>>) -> Result<()> {
        let Some(last) = self.pieces.back() else { return Ok(()) };
        let system = last.system.context("it needs a `tv_system` block before it")?;
        let horizon = last.span.end;
        while self.step(system, horizon, has_ended, out)? {}
        let needed = self.next.map_or(0.0, |next| next.top.start - 1e-3).max(horizon - LOOK_BACK);
        self.pieces.drain(..self.pieces.partition_point(|piece| piece.span.end < needed));
        self.syncs.forget_before(needed);
        Ok(())
    }

    /// Gives the last fields of a system, and lists what is left of its signal.
    fn end_system(&mut self, out: &mut Vec<Packet<Sweep>>) -> Result<()> {
        self.advance(true, out)?;
        if let Some(system) = self.pieces.back().and_then(|last| last.system) {
            let line = self.next.map_or(1.0 / system.raster().line_rate, |next| next.top.line);
            // Less than a field may be only what the end of the capture has left of one.
            self.leftover.list(f64::INFINITY, system.raster().field_lines() * line, &self.ledger);
        }
        Ok(())
    }

    fn change_system(&mut self, out: &mut Vec<Packet<Sweep>>) -> Result<()> {
        self.end_system(out)?;
        let ended = self.pieces.back().and_then(|last| last.system);
        self.pieces.clear();
        self.syncs = Syncs::default();
        self.searched = f64::NEG_INFINITY;
        self.interrupted = ended.zip(self.next.take()).or(self.interrupted);
        Ok(())
    }
}

impl Serial for FieldCutter {
    type In = Packet<Signals>;
    type Out = Packet<Sweep>;

    fn feed(&mut self, pieces: &[Packet<Signals>], out: &mut Vec<Packet<Sweep>>) -> Result<()> {
        for packet in pieces {
            let mut piece = packet.payload.clone();
            if self.pieces.back().is_some_and(|last| last.system != piece.system) {
                self.change_system(out)?;
            }
            self.leftover.add(packet);
            piece.retain(|name| !name.starts_with("rf"));
            self.syncs.extend(&std::mem::take(&mut piece.syncs));
            self.pieces.push_back(piece);
            self.advance(false, out)?;
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Sweep>>) -> Result<()> {
        self.end_system(out)?;
        ensure!(
            self.inherited.is_none(),
            "the run ended before it had found the field at the checkpoint again"
        );
        ensure!(self.has_found_field, NoRecording::without_picture(None));
        Ok(())
    }
}
