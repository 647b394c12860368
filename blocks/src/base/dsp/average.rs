//! The cheapest way to a lower sample rate.

/// Sums each run of so many samples.
#[derive(Clone, Debug)]
pub(crate) struct RunSums {
    pub(crate) run: u32,
    partial: (i64, u32),
}

impl RunSums {
    /// Brings `rate` down to between `least` and twice that, if it is higher.
    pub(crate) fn down_to(rate: f64, least: f64) -> Self {
        RunSums { run: (rate / least).max(1.0) as u32, partial: (0, 0) }
    }

    /// Takes a sample, and gives the sum that it completes.
    #[inline]
    pub(crate) fn push(&mut self, sample: i16) -> Option<f64> {
        self.partial = (self.partial.0 + i64::from(sample), self.partial.1 + 1);
        (self.partial.1 == self.run).then(|| std::mem::take(&mut self.partial).0 as f64)
    }
}
