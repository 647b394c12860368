//! Smoothing with no delay.

use std::ops::{Add, Mul};

/// The mean around each value, under a triangle that ends `reach` values away. Beyond the ends there are zeros.
pub(crate) fn smoothed<T>(values: &[T], reach: usize) -> Vec<T>
where
    T: Copy + Default + Add<Output = T> + Mul<f32, Output = T>,
{
    let reach = reach.max(1);
    let len = values.len();
    let mut sums = vec![T::default(); len];
    for distance in 0..reach.min(len) {
        let weight = (reach - distance) as f32 / (reach * reach) as f32;
        let add = |(sum, &value): (&mut T, &T)| *sum = *sum + value * weight;
        sums.iter_mut().zip(&values[distance..]).for_each(add);
        if distance > 0 {
            sums[distance..].iter_mut().zip(values).for_each(add);
        }
    }
    sums
}

/// The value that this share of them lie under, or zero if there are none.
pub(crate) fn quantile(values: impl IntoIterator<Item = f32>, share: f32) -> f32 {
    let mut values: Vec<f32> = values.into_iter().collect();
    let index = ((values.len() as f32 * share) as usize).min(values.len().saturating_sub(1));
    if values.is_empty() { 0.0 } else { *values.select_nth_unstable_by(index, f32::total_cmp).1 }
}
