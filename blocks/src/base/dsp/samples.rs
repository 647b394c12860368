//! Samples that stay as narrow as the capture has them, which halves the memory that 8-bit captures pass through.

use std::borrow::Cow;
use std::ops::{Bound, RangeBounds};

/// A run of samples. Either kind gives the same results for the same signal.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Samples<'a> {
    /// The high byte of each. The low one is zero.
    Narrow(&'a [i8]),
    Wide(&'a [i16]),
}

fn widened(sample: i8) -> i16 {
    i16::from(sample) << 8
}

impl<'a> Samples<'a> {
    pub(crate) fn len(self) -> usize {
        match self {
            Samples::Narrow(samples) => samples.len(),
            Samples::Wide(samples) => samples.len(),
        }
    }

    pub(crate) fn get(self, index: usize) -> Option<i16> {
        match self {
            Samples::Narrow(samples) => samples.get(index).copied().map(widened),
            Samples::Wide(samples) => samples.get(index).copied(),
        }
    }

    /// As many of `from..`, `..to` or `from..to` as there are.
    pub(crate) fn part(self, range: impl RangeBounds<usize>) -> Self {
        let index = |bound: Bound<&usize>, open: usize| match bound {
            Bound::Included(&index) | Bound::Excluded(&index) => index.min(self.len()),
            Bound::Unbounded => open,
        };
        let end = index(range.end_bound(), self.len());
        let range = index(range.start_bound(), 0).min(end)..end;
        match self {
            Samples::Narrow(samples) => Samples::Narrow(&samples[range]),
            Samples::Wide(samples) => Samples::Wide(&samples[range]),
        }
    }

    /// Asks for them to be brought into the cache.
    #[inline(always)]
    pub(crate) fn prefetch(self) {
        match self {
            Samples::Narrow(samples) => super::prefetch(samples.as_ptr(), size_of_val(samples)),
            Samples::Wide(samples) => super::prefetch(samples.as_ptr(), size_of_val(samples)),
        }
    }

    pub(crate) fn wide(self) -> Cow<'a, [i16]> {
        match self {
            Samples::Narrow(samples) => samples.iter().copied().map(widened).collect(),
            Samples::Wide(samples) => samples.into(),
        }
    }

    /// The mean, or zero if there are no samples.
    #[inline(always)]
    pub(crate) fn mean(self) -> f32 {
        match self {
            Samples::Narrow(samples) => {
                let sum_of = |run: &[i8]| i64::from(run.iter().map(|&sample| i16::from(sample)).sum::<i16>());
                (256 * samples.chunks(256).map(sum_of).sum::<i64>()) as f32 / samples.len().max(1) as f32
            }
            Samples::Wide(samples) => super::mean(samples),
        }
    }
}

/// Samples that are owned.
#[derive(Clone, Debug)]
pub(crate) enum SampleBuffer {
    Narrow(Vec<i8>),
    Wide(Vec<i16>),
}

impl SampleBuffer {
    pub(crate) fn view(&self) -> Samples<'_> {
        match self {
            SampleBuffer::Narrow(samples) => Samples::Narrow(samples),
            SampleBuffer::Wide(samples) => Samples::Wide(samples),
        }
    }

    /// Appends samples. It widens if they are wider.
    pub(crate) fn extend(&mut self, more: Samples) {
        match (&mut *self, more) {
            (SampleBuffer::Narrow(samples), Samples::Narrow(more)) => samples.extend_from_slice(more),
            (SampleBuffer::Wide(samples), more) => samples.extend_from_slice(&more.wide()),
            (_, Samples::Wide(more)) => *self = SampleBuffer::Wide([&self.view().wide(), more].concat()),
        }
    }

    /// Makes room for so many samples in all.
    pub(crate) fn make_room(&mut self, capacity: usize) {
        let more = capacity.saturating_sub(self.view().len());
        match self {
            SampleBuffer::Narrow(samples) => samples.reserve_exact(more),
            SampleBuffer::Wide(samples) => samples.reserve_exact(more),
        }
    }

    pub(crate) fn remove_first(&mut self, count: usize) {
        match self {
            SampleBuffer::Narrow(samples) => drop(samples.drain(..count.min(samples.len()))),
            SampleBuffer::Wide(samples) => drop(samples.drain(..count.min(samples.len()))),
        }
    }

    /// A copy of `samples`, with room for `capacity` in all.
    pub(crate) fn copy_of(samples: Samples, capacity: usize) -> Self {
        let mut copy = match samples {
            Samples::Narrow(_) => SampleBuffer::Narrow(Vec::with_capacity(capacity)),
            Samples::Wide(_) => SampleBuffer::Wide(Vec::with_capacity(capacity)),
        };
        copy.extend(samples);
        copy
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn narrow_samples_stand_for_wide_ones() {
        let bytes: Vec<i8> = [-128; 700].into_iter().chain([127; 300]).chain([3]).collect();
        let words: Vec<i16> = bytes.iter().map(|&byte| 256 * i16::from(byte)).collect();
        let narrow = Samples::Narrow(&bytes);
        let wide = Samples::Wide(&words);
        assert_eq!((narrow.mean(), narrow.get(1000), narrow.get(1001)), (wide.mean(), Some(768), None));
        assert_eq!(narrow.part(999..2000).wide()[..], [32512, 768]);
        assert_eq!(wide.part(2000..).len(), 0);
        let mut mixed = SampleBuffer::copy_of(narrow.part(1000..), 0);
        mixed.extend(Samples::Wide(&[5]));
        assert_eq!(mixed.view().wide()[..], [768, 5]);
    }
}
