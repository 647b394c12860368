//! How well a signal fills the digitizer's range.

/// The samples that are measured as one.
const RUN: usize = 4096;

/// The levels of a capture, as shares of full scale.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Levels {
    /// The rms of its louder parts, without DC.
    pub rms: f64,
    /// Their mean.
    pub offset: f64,
    /// The share of their samples at either end of the range.
    pub clipped: f64,
    /// The correlation of neighbouring samples there. A head signal that is sampled fast enough has over a half.
    pub smoothness: f64,
}

impl Levels {
    /// Measures the parts of `samples` that have at least a quarter of the power of the loudest.
    pub fn of(samples: &[i16]) -> Self {
        let measure = |run: &[i16]| {
            let count = run.len() as f64;
            let offset = f64::from(super::mean(run)) / 32768.0;
            let value = |sample: i16| f64::from(sample) / 32768.0 - offset;
            let product = |lag: usize| {
                run.iter().zip(&run[lag..]).map(|(&a, &b)| value(a) * value(b)).sum::<f64>() / count
            };
            let clipped =
                run.iter().filter(|sample| sample.unsigned_abs() >= 127 << 8).count() as f64 / count;
            [product(0), offset, clipped, product(1)]
        };
        let runs: Vec<[f64; 4]> = samples.chunks(RUN).map(measure).collect();
        let loudest = runs.iter().map(|run| run[0]).fold(0.0, f64::max);
        let loud: Vec<&[f64; 4]> = runs.iter().filter(|run| run[0] >= loudest / 4.0).collect();
        let [power, offset, clipped, product] =
            [0, 1, 2, 3].map(|n| loud.iter().map(|run| run[n]).sum::<f64>() / loud.len().max(1) as f64);
        Levels { rms: power.sqrt(), offset, clipped, smoothness: product / power.max(1e-30) }
    }
}
