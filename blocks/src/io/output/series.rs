//! A series that keeps the same size however long it grows.

const MOST_POINTS: usize = 512;

/// Points that are each the mean of the same number of values. That number doubles as needed.
#[derive(Clone, Debug, Default)]
pub(super) struct Series {
    /// The sums of x and y, and their count.
    sums: Vec<[f64; 3]>,
    doublings: i32,
}

impl Series {
    pub(super) fn push(&mut self, x: f64, y: f64) {
        let add = |a: [f64; 3], b: &[f64; 3]| [a[0] + b[0], a[1] + b[1], a[2] + b[2]];
        match self.sums.last_mut() {
            Some(last) if last[2] < 2f64.powi(self.doublings) => *last = add(*last, &[x, y, 1.0]),
            _ => self.sums.push([x, y, 1.0]),
        }
        if self.sums.len() > MOST_POINTS {
            self.sums = self.sums.chunks(2).map(|pair| pair.iter().fold([0.0; 3], add)).collect();
            self.doublings += 1;
        }
    }

    pub(super) fn points(&self) -> Vec<[f64; 2]> {
        self.sums.iter().map(|[x, y, count]| [x / count, y / count]).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_million_values_make_a_few_hundred_evenly_spaced_means() {
        let mut series = Series::default();
        (0..1 << 20).for_each(|n| series.push(f64::from(n), f64::from(n % 2)));
        assert_eq!(
            series.points(),
            (0..512).map(|n| [f64::from(n) * 2048.0 + 1023.5, 0.5]).collect::<Vec<_>>()
        );
    }
}
