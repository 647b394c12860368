//! Smoothing with no delay.

use std::ops::{Add, Mul};

use rustfft::num_complex::Complex32;

use super::{Isa, Lanes, vectorized};

#[inline(always)]
fn under_triangle<T>(values: &[T], reach: usize) -> Vec<T>
where
    T: Copy + Default + Add<Output = T> + Mul<f32, Output = T>,
{
    let mut sums = vec![T::default(); values.len()];
    for distance in 0..reach.min(values.len()) {
        let weight = (reach - distance) as f32 / (reach * reach) as f32;
        for (sum, &value) in sums.iter_mut().zip(&values[distance..]) {
            *sum = *sum + value * weight;
        }
        if distance > 0 {
            for (sum, &value) in sums[distance..].iter_mut().zip(values) {
                *sum = *sum + value * weight;
            }
        }
    }
    sums
}

/// What can be [`smoothed`].
pub(crate) trait Smooth: Sized {
    fn smoothed(isa: Isa, values: &[Self], reach: usize) -> Vec<Self>;
}

macro_rules! smooth {
    ($($type:ty),*) => {$(
        impl Smooth for $type {
            vectorized! {
                fn smoothed(values: &[$type], reach: usize) -> Vec<$type> {
                    under_triangle(values, reach)
                }
            }
        }
    )*};
}
smooth!(f32, Complex32, Lanes);

/// The mean around each value, under a triangle that ends `reach` values away. Beyond the ends there are zeros.
pub(crate) fn smoothed<T: Smooth>(values: &[T], reach: usize) -> Vec<T> {
    T::smoothed(Isa::current(), values, reach.max(1))
}

/// The value that this share of them lie under, or zero if there are none.
pub(crate) fn quantile(values: impl IntoIterator<Item = f32>, share: f32) -> f32 {
    let mut values: Vec<f32> = values.into_iter().collect();
    let index = ((values.len() as f32 * share) as usize).min(values.len().saturating_sub(1));
    if values.is_empty() { 0.0 } else { *values.select_nth_unstable_by(index, f32::total_cmp).1 }
}

/// The median of the values within `reach` of each, as far as there are any.
pub(crate) fn running_median(values: &[f32], reach: usize) -> Vec<f32> {
    // The window stays sorted as it slides.
    let mut near = values[..reach.min(values.len())].to_vec();
    near.sort_by(f32::total_cmp);
    let place = |near: &[f32], value: &f32| near.partition_point(|other| other.total_cmp(value).is_lt());
    let median = |index: usize| {
        if let Some(gone) = index.checked_sub(reach + 1) {
            near.remove(place(&near, &values[gone]));
        }
        if let Some(new) = values.get(index + reach) {
            near.insert(place(&near, new), *new);
        }
        near[near.len() / 2]
    };
    (0..values.len()).map(median).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_running_median_is_that_of_each_window() {
        let values: Vec<f32> = (0..50).map(|n| (n * n % 17) as f32).collect();
        for reach in [0, 3, 60] {
            let window =
                |index: usize| &values[index.saturating_sub(reach)..values.len().min(index + reach + 1)];
            let plain: Vec<f32> = (0..50).map(|index| quantile(window(index).to_vec(), 0.5)).collect();
            assert_eq!(running_median(&values, reach), plain);
        }
    }

    #[test]
    fn every_instruction_set_spreads_an_impulse_to_a_triangle() {
        let mut values = [0.0; 100];
        values[70] = 16.0;
        let triangle: Vec<f32> = (0..100i16).map(|n| f32::from((4 - (n - 70).abs()).max(0))).collect();
        for isa in Isa::available() {
            assert_eq!(f32::smoothed(isa, &values, 4), triangle);
            let turned = Complex32::smoothed(isa, &values.map(|value| Complex32::I * value), 4);
            assert!(turned.iter().zip(&triangle).all(|(own, &plain)| *own == Complex32::I * plain));
        }
    }
}
