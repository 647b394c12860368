//! Giving numbered blocks once and in order, from their best copy.
//!
//! Only a number that a CRC has passed is believed. Any other block is a guess, which fills a place that would
//! otherwise be missing. Where the numbers go back, or one comes again with other data, another recording starts.

use std::collections::BTreeMap;

use super::holes::{Block, LONGEST_LOSS, Loss};
use crate::packet::{Check, Confidence};

/// The guesses that wait for a believed number, at most.
const MOST_GUESSES: usize = 1024;

/// Two readings that start with so many equal bytes are of one block, even if one has slipped after them.
const TELLING_START: usize = 8;

/// How the blocks are numbered.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Numbering {
    /// The header field that counts up.
    pub field: String,
    /// The number of a recording's first block, if that is known.
    pub first: Option<u64>,
    /// A copy may bear any of so many of the latest numbers.
    pub window: u64,
}

impl Numbering {
    /// By this field, with each block's copies next to one another.
    pub fn by(field: &str) -> Self {
        Numbering { field: field.into(), first: None, window: 1 }
    }
}

/// A block on its way out.
#[derive(Debug)]
pub(super) struct Placed {
    pub(super) block: Block,
    pub(super) number: Option<u64>,
    pub(super) starts_segment: bool,
}

/// The numbers of one recording. They count on where the field starts again from zero.
#[derive(Debug)]
struct Run {
    /// The lowest that has not gone out.
    next: u64,
    highest: u64,
    held: BTreeMap<u64, Block>,
    /// The sample after which a guess can be of the block `next`.
    since: f64,
    lost: Loss,
    has_started: bool,
}

#[derive(Debug)]
pub(super) struct Numbers {
    numbering: Numbering,
    run: Option<Run>,
    /// In the order of the tape.
    guesses: Vec<Block>,
    /// Where the latest believed block starts, and the frames since then, found or lost.
    believed_at: f64,
    frames_since: u64,
}

fn resembles(one: &Block, other: &Block) -> bool {
    let one = &one.found.word.bytes;
    let other = &other.found.word.bytes;
    let equal = || one.iter().zip(other).map(|(a, b)| a == b);
    one.len() == other.len()
        && (equal().take(TELLING_START).all(|is_equal| is_equal)
            || 2 * equal().filter(|&is_equal| is_equal).count() > one.len())
}

impl Numbers {
    pub(super) fn new(numbering: Numbering) -> Self {
        Numbers { numbering, run: None, guesses: Vec::new(), believed_at: 0.0, frames_since: 0 }
    }

    /// The number that a block bears, and the largest that it could.
    fn claim(&self, block: &Block) -> Option<(u64, u64)> {
        let field = block.found.parsed.fields.iter().find(|field| *field.name == self.numbering.field)?;
        Some((field.value, u64::MAX >> (64 - field.bits)))
    }

    fn claims(&self, block: &Block, number: u64) -> bool {
        self.claim(block).is_some_and(|(own, largest)| own == number & largest)
    }

    /// Where a believed block belongs in the run, unless it starts another.
    fn place_in_run(&self, block: &Block, (claimed, largest): (u64, u64)) -> Option<u64> {
        let run = self.run.as_ref()?;
        let ahead = claimed.wrapping_sub(run.highest) & largest;
        let behind = run.highest.wrapping_sub(claimed) & largest;
        let elapsed = block.period().map_or(self.frames_since, |period| {
            ((block.extent().start - self.believed_at) / period).round() as u64
        });
        // Once the field has had time to go round, only a count that agrees with it can place the block.
        let step = if behind < self.numbering.window { 0 } else { ahead };
        let number = if elapsed.saturating_sub(step) > largest - largest / 8 {
            let agrees = elapsed & largest == ahead && elapsed <= LONGEST_LOSS;
            run.highest.checked_add(elapsed).filter(|_| agrees)?
        } else if behind < self.numbering.window {
            run.highest.checked_sub(behind).filter(|&number| number >= run.next)?
        } else {
            run.highest.checked_add(Some(ahead).filter(|&ahead| ahead <= LONGEST_LOSS.min(largest / 2))?)?
        };
        let has_passed = |block: &Block| block.found.parsed.check == Check::Passed;
        let contradicts = |held: &Block| {
            has_passed(held) && has_passed(block) && held.found.word.bytes != block.found.word.bytes
        };
        Some(number).filter(|number| !run.held.get(number).is_some_and(contradicts))
    }

    pub(super) fn push(&mut self, block: Block, out: &mut Vec<Placed>) {
        self.frames_since += block.lost.frames + 1;
        let Some(claim) = self.claim(&block).filter(|_| block.fields_are_sure) else {
            self.guesses.push(block);
            if self.guesses.len() > MOST_GUESSES {
                self.close(out);
            }
            return;
        };
        let number = self.place_in_run(&block, claim).unwrap_or_else(|| self.open(&block, claim.0, out));
        self.believed_at = block.extent().start;
        self.frames_since = 0;
        let Some(run) = &mut self.run else { return };
        run.highest = run.highest.max(number);
        let best = match run.held.remove(&number) {
            Some(held) => better_copy(held, block),
            None => block,
        };
        run.held.insert(number, best);
        let settled = run.highest.saturating_add(1).saturating_sub(self.numbering.window);
        self.release_below(settled, out);
    }

    /// Ends any run, and starts one with this block.
    fn open(&mut self, block: &Block, number: u64, out: &mut Vec<Placed>) -> u64 {
        let highest_before = self.run.as_ref().map(|run| run.highest);
        let first = self.numbering.first.filter(|&first| first <= number);
        let next = first.filter(|first| number - first <= LONGEST_LOSS).unwrap_or(number);
        // What claims one of the new numbers is kept for those, unless it is a copy of an old block.
        let mut own = Vec::new();
        for guess in std::mem::take(&mut self.guesses) {
            let is_new = (next..=number).any(|new| self.claims(&guess, new)) && !self.is_copy(&guess);
            if is_new || (next < number && highest_before.is_none()) {
                own.push(guess)
            } else {
                self.guesses.push(guess)
            }
        }
        self.close(out);
        self.guesses = own;
        let has_skipped =
            first.map_or(highest_before.is_some_and(|before| number > before), |first| first < next);
        let unexplained = block.lost.frames.saturating_sub(number - next);
        let lost = Loss::of(unexplained.max(has_skipped.into()), false);
        self.run = Some(Run {
            next,
            highest: number,
            held: BTreeMap::new(),
            since: f64::NEG_INFINITY,
            lost,
            has_started: false,
        });
        number
    }

    fn is_copy(&self, guess: &Block) -> bool {
        let mut held = self.run.iter().flat_map(|run| &run.held);
        held.any(|(&number, block)| self.claims(guess, number) && resembles(guess, block))
    }

    /// The guess that claims a number, or else the first that lies where that block should and claims no neighbour.
    fn take_guess(&mut self, number: u64) -> Option<Block> {
        let run = self.run.as_ref()?;
        let until = run.held.values().next().map_or(f64::INFINITY, |later| later.extent().start);
        let neighbours = number.saturating_sub(self.numbering.window)..=run.highest;
        let is_stray = |guess: &Block| {
            (run.since..until).contains(&guess.extent().start)
                && !neighbours.clone().any(|other| self.claims(guess, other))
        };
        let claimant = self.guesses.iter().position(|guess| self.claims(guess, number));
        claimant.or_else(|| self.guesses.iter().position(is_stray)).map(|index| self.guesses.remove(index))
    }

    fn release_below(&mut self, end: u64, out: &mut Vec<Placed>) {
        while let Some(number) = self.run.as_ref().map(|run| run.next).filter(|&next| next < end) {
            let held = self.run.as_mut().and_then(|run| run.held.remove(&number));
            let block = held.or_else(|| self.take_guess(number).map(unverified));
            let Some(run) = &mut self.run else { return };
            run.next += 1;
            let Some(block) = block else {
                run.lost.frames += 1;
                continue;
            };
            // A block that was written again lies after the first copy of the next, and after any guess at that.
            let earliest_held =
                run.held.values().map(|later| later.extent().start).fold(f64::INFINITY, f64::min);
            run.since = block.extent().start;
            let stale = run.since.min(earliest_held);
            let block = Block { lost: std::mem::take(&mut run.lost), ..block };
            let starts_segment = !std::mem::replace(&mut run.has_started, true);
            out.push(Placed { block, number: Some(number), starts_segment });
            self.guesses.retain(|guess| guess.extent().start > stale);
        }
    }

    /// Ends the run. The guesses after its last block come out too, but for copies.
    pub(super) fn close(&mut self, out: &mut Vec<Placed>) {
        let held = self.run.iter().flat_map(|run| run.held.values());
        let latest = held.map(|block| block.extent().start).fold(f64::NEG_INFINITY, f64::max);
        let (mut later, earlier): (Vec<Block>, Vec<Block>) =
            self.guesses.drain(..).partition(|guess| guess.extent().start > latest);
        later.retain(|guess| !self.is_copy(guess));
        later.dedup_by(|next, before| self.claim(next) == self.claim(before) && resembles(next, before));
        self.guesses = earlier;
        self.release_below(self.run.as_ref().map_or(0, |run| run.highest.saturating_add(1)), out);
        self.guesses.clear();
        let mut starts_segment = self.run.take().is_none();
        for block in later {
            out.push(Placed { block: unverified(block), number: None, starts_segment });
            starts_segment = false;
        }
    }
}

/// Nothing believed says where a guess belongs, even if its own data has passed a check.
fn unverified(mut guess: Block) -> Block {
    guess.found.word.confidence.iter_mut().for_each(|sure| *sure = Confidence::UNCHECKED.min(*sure));
    guess
}

/// Two copies that pass and agree have the evidence of both.
fn better_copy(mut one: Block, other: Block) -> Block {
    let [own, theirs] = [&one, &other].map(|block| block.found.word.weakest());
    if own > Confidence::UNCHECKED && theirs > Confidence::UNCHECKED {
        one.found.word.confidence.fill(Confidence::from_bits(own.bits() + theirs.bits()));
        return one;
    }
    if theirs > own { other } else { one }
}
