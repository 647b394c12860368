//! The cheapest way to a lower sample rate.

/// Sums each run of so many samples.
#[derive(Clone, Debug)]
pub(crate) struct RunSums {
    pub(crate) run: u32,
    /// Of the run so far.
    sum: i64,
    count: u32,
}

impl RunSums {
    /// Brings `rate` down to between `least` and twice that, if it is higher.
    pub(crate) fn down_to(rate: f64, least: f64) -> Self {
        RunSums { run: (rate / least).max(1.0) as u32, sum: 0, count: 0 }
    }

    /// Takes a sample, and gives the sum that it completes.
    #[inline]
    pub(crate) fn push(&mut self, sample: i16) -> Option<f64> {
        self.sum += i64::from(sample);
        self.count += 1;
        if self.count != self.run {
            return None;
        }
        self.count = 0;
        Some(std::mem::take(&mut self.sum) as f64)
    }
}
