//! From the arrays that a function in another language gives, back to a packet.

use std::any::Any;
use std::ops::Range;

use anyhow::{Context, Result, ensure};

use super::{Arrays, Clock, Mark, Origin, Payload, Plain, Reliability, Target, Values};

/// The values from one mark of a new clock to the next.
const MARK_VALUES: usize = 64;

/// What a function gives. All ranges count its own values.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Answer {
    /// They are of the type that its output is made of.
    pub values: Values,
    /// For each, the magnitude of its LLR in nats.
    pub reliabilities: Option<Vec<f32>>,
    /// Those that it could not read.
    pub erasures: Vec<Range<usize>>,
    /// Without them, values that stand one for one keep those of the input.
    pub frames: Option<Vec<Range<usize>>>,
    /// Those that its own checks have proved.
    pub verified: Vec<Range<usize>>,
    /// For each, where it lies among the values of the input.
    pub positions: Option<Vec<f64>>,
    /// What its cells are equalized to, if not what those of the input are.
    pub target: Option<Target>,
}

/// What the function was given.
pub struct Given {
    pub(crate) payload: Box<dyn Any + Send>,
    pub(crate) arrays: Arrays,
    pub(crate) origin: Origin,
}

impl Answer {
    /// Values, and nothing more.
    pub fn new(values: Values) -> Self {
        Answer {
            values,
            reliabilities: None,
            erasures: Vec::new(),
            frames: None,
            verified: Vec::new(),
            positions: None,
            target: None,
        }
    }

    /// Refuses parts that do not fit the values.
    pub(crate) fn check(&self) -> Result<()> {
        let len = self.values.len();
        if let Values::Floats(all) = &self.values {
            ensure!(all.iter().all(|value| value.is_finite()), "it gave a value that is NaN or infinite");
        }
        if let Some(all) = &self.reliabilities {
            ensure!(all.len() == len, "it gave {} reliabilities for {len} values", all.len());
            ensure!(all.iter().all(|&sure| sure >= 0.0), "it gave a reliability that is negative or NaN");
        }
        if let Some(all) = &self.positions {
            ensure!(all.len() == len, "it gave {} positions for {len} values", all.len());
            ensure!(
                all.is_sorted() && all.iter().all(|position| position.is_finite()),
                "its positions must be finite, and never go back"
            );
        }
        let ranges = self.frames.iter().flatten().chain(&self.erasures).chain(&self.verified);
        for Range { start, end } in ranges {
            ensure!(start <= end && *end <= len, "it gave the range {start} to {end}, with {len} values");
        }
        Ok(())
    }

    fn expect_no_erasures(&self, kind: &str) -> Result<()> {
        ensure!(self.erasures.is_empty(), "it gave erasures, which {kind} cannot carry");
        Ok(())
    }

    /// One for each value, if it gave any or has erased some. With erasures alone, the others are `unsaid`.
    pub(crate) fn soft_output(&self, len: usize, unsaid: Reliability) -> Option<Vec<Reliability>> {
        let given = self.reliabilities.as_ref();
        let given = given.map(|all| all.iter().copied().map(Reliability::from_log_odds).collect());
        let mut all = given.or_else(|| (!self.erasures.is_empty()).then(|| vec![unsaid; len]))?;
        self.erasures.iter().for_each(|range| all[range.clone()].fill(Reliability::NONE));
        Some(all)
    }
}

impl Given {
    /// What came in, if it is of this type.
    pub(crate) fn payload<P: Payload>(&self) -> Option<&P> {
        self.payload.downcast_ref()
    }

    /// Whether the answer has a value in the place of each that came in.
    pub(crate) fn is_matched_by(&self, answer: &Answer) -> bool {
        answer.positions.is_none() && answer.values.len() == self.arrays.values.len()
    }

    /// For a payload that is more than its numbers: a copy of what came in, and the numbers to put in that.
    pub(crate) fn to_refill<P: Payload>(&self, answer: &mut Answer) -> Result<(P, Vec<P::Plain>)> {
        let payload =
            self.payload::<P>().with_context(|| format!("only {0} can be made into {0}", P::NAME))?;
        self.expect_match(answer)?;
        answer.expect_no_erasures(P::NAME)?;
        Ok((payload.clone(), answer.values.take()?))
    }

    pub(crate) fn expect_match(&self, answer: &Answer) -> Result<()> {
        ensure!(
            self.is_matched_by(answer),
            "it gave {} values for {}, and must give one for each, without positions",
            answer.values.len(),
            self.arrays.values.len()
        );
        Ok(())
    }

    /// Where each value of an answer lies among those that came in. Without a word on that, they lie evenly.
    pub(crate) fn positions_of(&self, answer: &Answer) -> Result<Vec<f64>> {
        if let Some(positions) = &answer.positions {
            return Ok(positions.clone());
        }
        let given = self.arrays.values.len();
        let len = answer.values.len();
        ensure!(
            len == given || len == 0 || !self.arrays.overlaps(),
            "it gave {len} values for {given}. Packets overlap, so give one for each, or give their positions"
        );
        Ok((0..len).map(|index| index as f64 * given as f64 / len as f64).collect())
    }

    /// Those of an answer's values that no other packet answers for.
    fn own_among(&self, positions: &[f64]) -> Range<usize> {
        let own = &self.arrays.own;
        let first_from = |index: usize| positions.partition_point(|&position| position < index as f64);
        let start = if own.start == 0 { 0 } else { first_from(own.start) };
        start..if own.end == self.arrays.values.len() { positions.len() } else { first_from(own.end) }
    }

    /// The part of an answer that goes to a plain stream.
    pub(crate) fn plain_stream<P: Plain>(&self, mut answer: Answer) -> Result<Vec<P>> {
        answer.expect_no_erasures(P::NAME)?;
        if self.arrays.overlaps() {
            let own = self.own_among(&self.positions_of(&answer)?);
            answer.values.keep(own);
        }
        answer.values.take()
    }

    /// Gives the packet a clock for an answer whose values are not the cells that came in.
    pub(crate) fn retime(&mut self, answer: &Answer) -> Result<()> {
        let positions = self.positions_of(answer)?;
        let span = self.origin.span.clone();
        let samples: Option<Vec<f64>> = positions.iter().map(|&at| self.arrays.sample_at(at)).collect();
        self.origin.detection = None;
        self.origin.clock =
            samples.filter(|_| !span.is_empty()).map(|samples| clock_through(&samples, span).into());
        Ok(())
    }
}

/// It has marks on both sides of the span's ends, so that neighbours agree on who answers for a value there.
fn clock_through(samples: &[f64], span: Range<u64>) -> Clock {
    let seams = [span.start, span.end].map(|end| samples.partition_point(|&sample| sample < end as f64));
    let is_marked = |&cell: &usize| {
        cell % MARK_VALUES == 0
            || cell + 1 == samples.len()
            || seams.contains(&cell)
            || seams.contains(&(cell + 1))
    };
    let cells: Vec<usize> = (0..samples.len()).filter(is_marked).collect();
    let mark = |(index, &cell): (usize, &usize)| {
        let first = index.min(cells.len().saturating_sub(2));
        let [from, to] = [cells[first], cells[(first + 1).min(cells.len() - 1)]];
        let pace = (samples[to] - samples[from]) / (to - from).max(1) as f64;
        let samples_per_cell = if pace > 0.0 { pace } else { 1.0 };
        Mark { cell, sample: samples[cell], samples_per_cell, noise: None, has_signal: true }
    };
    Clock::new(0, cells.iter().enumerate().map(mark).collect())
}
