//! Any packet as flat arrays: what a tap writes, and what a function in another language is given.

use std::any::Any;
use std::ops::Range;

use anyhow::{Context, Result};

use super::{Clock, Origin, Plain, Target};
use crate::dsp::SampleType;

/// The most cells from one landmark to the next, and the cells by which the clock may stray from a line between them.
const LANDMARK_CELLS: usize = 4096;
const LANDMARK_STRAY: f64 = 2.0;

/// Plain numbers of any type.
#[derive(Clone, Debug, PartialEq)]
pub enum Values {
    /// Bytes, or bits at one a byte.
    Bytes(Vec<u8>),
    /// Samples.
    Samples(Vec<i16>),
    /// Floats.
    Floats(Vec<f32>),
}

macro_rules! for_any {
    ($values:expr, $all:ident => $body:expr) => {
        match $values {
            Values::Bytes($all) => $body,
            Values::Samples($all) => $body,
            Values::Floats($all) => $body,
        }
    };
}

impl Values {
    pub(crate) fn of<P: Plain>(mut numbers: Vec<P>) -> Self {
        let mut values = match P::SAMPLE_TYPE {
            SampleType::S16 => Values::Samples(Vec::new()),
            SampleType::F32 => Values::Floats(Vec::new()),
            _ => Values::Bytes(Vec::new()),
        };
        values.swap(&mut numbers);
        values
    }

    /// Trades its numbers for these, if they are of its type.
    fn swap<P: Plain>(&mut self, numbers: &mut Vec<P>) -> Option<()> {
        let own = for_any!(self, all => all as &mut dyn Any);
        own.downcast_mut().map(|own| std::mem::swap(own, numbers))
    }

    /// Takes the numbers out.
    pub(crate) fn take<P: Plain>(&mut self) -> Result<Vec<P>> {
        let mut numbers = Vec::new();
        self.swap(&mut numbers).with_context(|| format!("its values are not {}", P::NAME))?;
        Ok(numbers)
    }

    /// Reads whole numbers of a type, in the machine's byte order.
    pub fn from_bytes(sample_type: SampleType, bytes: &[u8]) -> Self {
        match sample_type {
            SampleType::S16 => Values::Samples(bytemuck::pod_collect_to_vec(bytes)),
            SampleType::F32 => Values::Floats(bytemuck::pod_collect_to_vec(bytes)),
            _ => Values::Bytes(bytes.to_vec()),
        }
    }

    /// The inverse of [`Values::from_bytes`].
    pub fn as_bytes(&self) -> &[u8] {
        for_any!(self, all => bytemuck::cast_slice(all))
    }

    /// Appends them as a file stores them.
    pub(crate) fn store(&self, out: &mut Vec<u8>) {
        for_any!(self, all => out.extend(all.iter().flat_map(|number| number.to_le_bytes())))
    }

    pub(crate) fn len(&self) -> usize {
        for_any!(self, all => all.len())
    }

    pub(crate) fn keep(&mut self, range: Range<usize>) {
        for_any!(self, all => keep(all, range))
    }

    fn put_zeros_first(&mut self, count: usize) {
        for_any!(self, all => drop(all.splice(..0, std::iter::repeat_n(Default::default(), count))))
    }
}

fn keep<T>(all: &mut Vec<T>, range: Range<usize>) {
    all.truncate(range.end);
    all.drain(..range.start.min(all.len()));
}

/// A value, and the sample of the capture at which it lies.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Landmark {
    /// Which value.
    pub index: usize,
    /// Counted from the capture's first.
    pub sample: f64,
}

/// A packet's numbers, and what is known of them. All ranges count those numbers.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Arrays {
    /// With what overlaps the neighbouring packets.
    pub values: Values,
    /// The tracks or channels that take turns among them.
    pub tracks: usize,
    /// Those that no other packet answers for.
    pub own: Range<usize>,
    /// The values that were lost just before them.
    pub missing_before: usize,
    /// For each, the magnitude of its LLR in nats, or NaN where the detector gave none.
    pub reliabilities: Option<Vec<f32>>,
    /// Those that were not read, or are known to be wrong.
    pub erasures: Vec<Range<usize>>,
    /// What follows each sync, or each word.
    pub frames: Vec<Range<usize>>,
    /// Those that checks have proved.
    pub verified: Vec<Range<usize>>,
    /// In the order of the values, which lie evenly between them.
    pub landmarks: Vec<Landmark>,
    /// What cells are equalized to.
    pub target: Option<Target>,
}

/// The runs of consecutive places at which something holds.
pub(crate) fn runs_of(holds: impl Iterator<Item = bool>) -> Vec<Range<usize>> {
    let mut runs = Vec::<Range<usize>>::new();
    for (index, _) in holds.enumerate().filter(|(_, holds)| *holds) {
        match runs.last_mut() {
            Some(last) if last.end == index => last.end += 1,
            _ => runs.push(index..index + 1),
        }
    }
    runs
}

/// What lies of each range within `window`, counted from `first` at its start.
pub(super) fn clipped(ranges: &[Range<usize>], window: &Range<usize>, first: usize) -> Vec<Range<usize>> {
    let moved = |index: usize| index.clamp(window.start, window.end) - window.start + first;
    ranges
        .iter()
        .map(|range| moved(range.start)..moved(range.end))
        .filter(|range| !range.is_empty())
        .collect()
}

/// Few enough of a clock's marks to describe `len` cells.
pub(super) fn landmarks_of(clock: &Clock, len: usize) -> Vec<Landmark> {
    let at = |index: usize| Landmark { index, sample: clock.place(index..index).sample };
    let mut landmarks = vec![at(0)];
    let mut pace = clock.place(0..LANDMARK_CELLS).samples_per_cell;
    for pair in clock.marks_within(0..len).windows(2) {
        let last = landmarks[landmarks.len() - 1];
        let cells = pair[1].cell - last.index;
        let stray = (clock.sample_of(&pair[1]) - last.sample) / pace - cells as f64;
        let has_strayed = stray.abs() > LANDMARK_STRAY;
        if has_strayed && pair[0].cell > last.index {
            landmarks.push(at(pair[0].cell));
        }
        if has_strayed || cells >= LANDMARK_CELLS {
            landmarks.push(at(pair[1].cell));
            pace = clock.place(pair[1].cell..pair[1].cell + LANDMARK_CELLS).samples_per_cell;
        }
    }
    landmarks.push(at(len));
    landmarks
}

impl Arrays {
    /// Numbers of which nothing more is known.
    pub(crate) fn of<P: Plain>(numbers: Vec<P>) -> Self {
        Arrays {
            own: 0..numbers.len(),
            values: Values::of(numbers),
            tracks: 1,
            missing_before: 0,
            reliabilities: None,
            erasures: Vec::new(),
            frames: Vec::new(),
            verified: Vec::new(),
            landmarks: Vec::new(),
            target: None,
        }
    }

    /// One number for each cell of a packet's clock. Where the signal drops out, they are erased.
    pub(crate) fn of_cells<P: Plain>(numbers: Vec<P>, origin: &Origin) -> Self {
        let len = numbers.len();
        let clock = origin.clock.as_deref();
        Arrays {
            own: origin.own_cells(len),
            erasures: clock.map_or(Vec::new(), |clock| clipped(&clock.silent_cells(), &(0..len), 0)),
            landmarks: clock.map_or(Vec::new(), |clock| landmarks_of(clock, len)),
            ..Arrays::of(numbers)
        }
    }

    /// Whether it also has values that its neighbours answer for.
    pub(crate) fn overlaps(&self) -> bool {
        self.own.len() < self.values.len()
    }

    /// The sample of the capture at a place among the values, if there are landmarks to tell.
    pub(crate) fn sample_at(&self, index: f64) -> Option<f64> {
        let after = self.landmarks.partition_point(|landmark| landmark.index as f64 <= index);
        let first = after.saturating_sub(1).min(self.landmarks.len().checked_sub(2)?);
        let [from, to] = [self.landmarks[first], self.landmarks[first + 1]];
        let share = (index - from.index as f64) / (to.index - from.index).max(1) as f64;
        Some(from.sample + share * (to.sample - from.sample))
    }

    /// Only its own values, after erased zeros for the missing ones. A frame may reach beyond them.
    pub(crate) fn cropped(mut self) -> Self {
        let own = self.own.clone();
        let missing = std::mem::take(&mut self.missing_before);
        let moved = |index: usize| (index + missing).saturating_sub(own.start);
        let start = self.sample_at(own.start as f64).filter(|_| own.start > 0 && !own.is_empty());
        self.landmarks.retain(|landmark| own.contains(&landmark.index) || landmark.index == own.end);
        self.landmarks.splice(..0, start.map(|sample| Landmark { index: own.start, sample }));
        self.landmarks.iter_mut().for_each(|landmark| landmark.index = moved(landmark.index));
        self.frames.iter_mut().for_each(|frame| *frame = moved(frame.start)..moved(frame.end));
        self.verified = clipped(&self.verified, &own, missing);
        self.erasures = clipped(&self.erasures, &own, missing);
        self.values.keep(own.clone());
        self.reliabilities.iter_mut().for_each(|all| keep(all, own.clone()));
        if missing > 0 {
            self.erasures.insert(0, 0..missing);
            self.values.put_zeros_first(missing);
            self.reliabilities.iter_mut().for_each(|all| drop(all.splice(..0, vec![0.0; missing])));
        }
        Arrays { own: 0..self.values.len(), ..self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cropping_moves_all_that_is_known_with_the_values() {
        let whole = Arrays {
            own: 2..8,
            missing_before: 1,
            reliabilities: Some((0..10u8).map(f32::from).collect()),
            erasures: vec![0..1, 7..9],
            frames: vec![3..5, 6..10],
            landmarks: vec![Landmark { index: 0, sample: 100.0 }, Landmark { index: 10, sample: 130.0 }],
            ..Arrays::of((0..10u8).collect())
        };
        let own = whole.cropped();
        assert_eq!(own.values, Values::Bytes(vec![0, 2, 3, 4, 5, 6, 7]));
        assert_eq!(own.reliabilities.unwrap(), [0.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0]);
        assert_eq!((own.erasures, own.frames), (vec![0..1, 6..7], vec![2..4, 5..9]));
        assert_eq!(own.landmarks, [Landmark { index: 1, sample: 106.0 }]);
    }
}
