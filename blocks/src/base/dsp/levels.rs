//! How well a signal fills the digitizer's range.

use super::LowBits;

/// The samples that are measured as one.
const RUN: usize = 4096;
/// More samples than this on the very ends of a range, and none beyond, do not come by chance.
const PILE: f64 = 0.002;
/// What most digitizers have that leave the top of a word unused.
const USUAL_BITS: u32 = 12;

/// The levels of a capture, as shares of full scale.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Levels {
    /// The rms of its louder parts, without DC.
    pub rms: f64,
    /// Their mean.
    pub offset: f64,
    /// The share of their samples at either end of the range, or of a narrower one that they clip in.
    pub clipped: f64,
    /// The correlation of neighbouring samples there. A head signal that is sampled fast enough has over a third.
    pub smoothness: f64,
    /// A narrower type that all the samples fit. Those of a weak signal do too.
    pub low_bits: Option<LowBits>,
    /// The rms and the offset in that type's range, if the signal clips there.
    low_levels: Option<[f64; 2]>,
}

/// A narrower type that the samples fit, and whether they pile up at the ends of its range.
fn low_bits_of(samples: &[i16]) -> Option<(LowBits, bool)> {
    // Samples at the top of their word leave its lowest bit unused.
    samples.iter().find(|sample| *sample & 1 == 1)?;
    let least = *samples.iter().min()?;
    let most = *samples.iter().max()?;
    let fits = |kind: &LowBits| {
        let range = -kind.half_range()..kind.half_range();
        let is_whole = kind.centred(most) - kind.centred(least) == i32::from(most) - i32::from(least);
        is_whole && range.contains(&kind.centred(least)) && range.contains(&kind.centred(most))
    };
    let is_piled = |kind: &LowBits| {
        // Zero is the bottom of every unsigned range, and is silence too.
        let count =
            samples.iter().filter(|&&sample| is_at_end(sample, *kind) && sample & i16::MAX != 0).count();
        count as f64 > (PILE * samples.len() as f64).max(8.0)
    };
    let mut fitting = LowBits::all().filter(fits);
    let piled = LowBits::all().filter(fits).find(is_piled).map(|kind| (kind, true));
    piled.or_else(|| fitting.find(|kind| kind.bits() == USUAL_BITS).map(|kind| (kind, false)))
}

fn is_at_end(sample: i16, kind: LowBits) -> bool {
    [-kind.half_range(), kind.half_range() - 1].contains(&kind.centred(sample))
}

impl Levels {
    /// Measures the parts of `samples` that have at least a quarter of the power of the loudest.
    pub fn of(samples: &[i16]) -> Self {
        let low_bits = low_bits_of(samples);
        let clipped_in = low_bits.and_then(|(kind, is_piled)| is_piled.then_some(kind));
        let is_clipped = |sample: i16| match clipped_in {
            Some(kind) => is_at_end(sample, kind),
            None => sample.unsigned_abs() >= 127 << 8,
        };
        let measure = |run: &[i16]| {
            let count = run.len() as f64;
            let offset = f64::from(super::mean(run)) / 32768.0;
            let value = |sample: i16| f64::from(sample) / 32768.0 - offset;
            let product = |lag: usize| {
                run.iter().zip(&run[lag..]).map(|(&a, &b)| value(a) * value(b)).sum::<f64>() / count
            };
            let clipped = run.iter().filter(|&&sample| is_clipped(sample)).count() as f64 / count;
            [product(0), offset, clipped, product(1)]
        };
        let runs: Vec<[f64; 4]> = samples.chunks(RUN).map(measure).collect();
        let loudest = runs.iter().map(|run| run[0]).fold(0.0, f64::max);
        let loud: Vec<&[f64; 4]> = runs.iter().filter(|run| run[0] >= loudest / 4.0).collect();
        let [power, offset, clipped, product] =
            [0, 1, 2, 3].map(|n| loud.iter().map(|run| run[n]).sum::<f64>() / loud.len().max(1) as f64);
        let rms = power.sqrt();
        let in_range_of = |kind: LowBits| {
            let mean = f64::from(kind.centred((offset * 32768.0).round() as i16)) / 32768.0;
            [rms, mean].map(|level| level * f64::from(kind.gain()))
        };
        Levels {
            rms,
            offset,
            clipped,
            smoothness: product / power.max(1e-30),
            low_bits: low_bits.map(|(kind, _)| kind),
            low_levels: clipped_in.map(in_range_of),
        }
    }

    /// The same as shares of the range of [`Levels::low_bits`], if the signal shows that range by clipping at its ends.
    pub fn in_low_bits(self) -> Option<Self> {
        let [rms, offset] = self.low_levels?;
        Some(Levels { rms, offset, low_bits: None, low_levels: None, ..self })
    }
}
