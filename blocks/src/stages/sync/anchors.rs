//! Putting frames in the slots of a track by their timing, going by the frames whose slots are known.

use crate::dsp::rounded;
use crate::packet::{Place, Word};

/// Slots at an even distance, and how far the timing may stray between two of them.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Grid {
    /// From one slot to the next.
    pub(crate) cells: usize,
    /// The cells that the PLL may slip, and the share by which the speed may differ from its mean.
    pub(crate) slip: f64,
    pub(crate) speed_tolerance: f64,
}

impl Grid {
    pub(crate) fn cells_in(&self, slots: i64) -> f64 {
        (slots * self.cells as i64) as f64
    }

    /// Whether slip and flutter explain a timing error of `miss` cells, over a distance of so many `cells`.
    pub(crate) fn is_in_step(&self, miss: f64, cells: f64) -> bool {
        miss.abs() < self.slip + self.speed_tolerance * cells.abs()
    }
}

/// A frame whose slot can be believed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Anchor {
    pub(crate) grid: Grid,
    pub(crate) slot: i64,
    pub(crate) place: Place,
}

impl Anchor {
    /// Where something lies that starts so many cells after slot 0.
    pub(crate) fn sample_at(&self, cells: f64) -> f64 {
        self.place.after(cells - self.grid.cells_in(self.slot)).sample
    }
}

/// The anchors of one track, in order.
#[derive(Clone, Debug)]
pub(crate) struct Anchors {
    /// There is at least one.
    pub(crate) all: Vec<Anchor>,
    /// The timing between two of them is wrong, as when a digitizer drops samples.
    pub(crate) is_spliced: bool,
}

impl Anchors {
    pub(crate) fn new(first: Anchor) -> Self {
        Anchors { all: vec![first], is_spliced: false }
    }

    pub(crate) fn push(&mut self, anchor: Anchor, is_in_step: bool) {
        self.all.push(anchor);
        self.is_spliced |= !is_in_step;
    }

    pub(crate) fn last(&self) -> Anchor {
        self.all[self.all.len() - 1]
    }

    pub(crate) fn places(&self) -> impl ExactSizeIterator<Item = &Place> {
        self.all.iter().map(|anchor| &anchor.place)
    }

    /// The nearer of the anchor at `next` and the one before it.
    fn nearest(&self, next: usize, distance: impl Fn(&Anchor) -> f64) -> &Anchor {
        let first = next.saturating_sub(1);
        let is_nearer = |next: &&Anchor| distance(next).abs() < distance(&self.all[first]).abs();
        self.all.get(first + 1).filter(is_nearer).unwrap_or(&self.all[first])
    }

    /// Where something lies that starts so many cells after slot 0, going by the nearest anchor.
    pub(crate) fn sample_at(&self, cells: f64) -> f64 {
        let distance = |anchor: &Anchor| cells - anchor.grid.cells_in(anchor.slot);
        self.nearest(self.all.partition_point(|anchor| distance(anchor) > 0.0), distance).sample_at(cells)
    }

    /// The slot of a frame, if it is in step with the nearest anchor. `next` is moved to the first that is not before it.
    fn slot_at(&self, sample: f64, next: &mut usize) -> Option<usize> {
        // Frames come in order, so this is a step or none.
        let is_before = |anchor: &&Anchor| anchor.place.sample < sample;
        *next -= self.all[..*next].iter().rev().take_while(|anchor| !is_before(anchor)).count();
        *next += self.all[*next..].iter().take_while(is_before).count();
        let distance = |anchor: &Anchor| anchor.place.cells_until(sample);
        let anchor = self.nearest(*next, distance);
        let cells = distance(anchor);
        let steps = rounded(cells / anchor.grid.cells as f64);
        let is_in_step = anchor.grid.is_in_step(cells - anchor.grid.cells_in(steps), cells);
        usize::try_from(anchor.slot + steps).ok().filter(|_| is_in_step)
    }

    /// Gives each of `count` slots the first of its frames with the highest `rank`. Also gives the frames that fit none.
    pub(crate) fn fill_slots<R: Ord>(
        &self,
        count: usize,
        frames: impl IntoIterator<Item = Word>,
        rank: impl Fn(usize, &Word) -> R,
    ) -> (Vec<Option<Word>>, Vec<Word>) {
        let mut slots: Vec<Option<Word>> = vec![None; count];
        let mut others = Vec::new();
        let mut next = 0;
        for word in frames {
            match word
                .place
                .and_then(|place| self.slot_at(place.sample, &mut next))
                .filter(|&slot| slot < count)
            {
                Some(n) if slots[n].as_ref().is_some_and(|held| rank(n, held) >= rank(n, &word)) => {}
                Some(n) => slots[n] = Some(word),
                None => others.push(word),
            }
        }
        (slots, others)
    }
}
