//! The normal equations of a least-squares fit.

/// Solves `matrix · x = right` by Cholesky's method, reading only the lower triangle of the row-major matrix.
/// Gives `None` unless the matrix is positive definite.
pub(crate) fn solve_symmetric(mut matrix: Vec<f64>, mut right: Vec<f64>) -> Option<Vec<f64>> {
    let n = right.len();
    for i in 0..n {
        for j in 0..=i {
            let known: f64 = (0..j).map(|k| matrix[i * n + k] * matrix[j * n + k]).sum();
            let rest = matrix[i * n + j] - known;
            matrix[i * n + j] =
                if i == j { (rest > 0.0).then(|| rest.sqrt())? } else { rest / matrix[j * n + j] };
        }
        let known: f64 = (0..i).map(|k| matrix[i * n + k] * right[k]).sum();
        right[i] = (right[i] - known) / matrix[i * n + i];
    }
    for i in (0..n).rev() {
        let known: f64 = (i + 1..n).map(|k| matrix[k * n + i] * right[k]).sum();
        right[i] = (right[i] - known) / matrix[i * n + i];
    }
    right.iter().all(|x| x.is_finite()).then_some(right)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn solves_a_small_system_and_refuses_a_singular_one() {
        let x = solve_symmetric(vec![4.0, 0.0, 2.0, 3.0], vec![8.0, 8.0]).unwrap();
        assert!((x[0] - 1.0).abs() < 1e-12 && (x[1] - 2.0).abs() < 1e-12);
        assert_eq!(solve_symmetric(vec![1.0, 0.0, 1.0, 1.0], vec![1.0, 1.0]), None);
    }
}
