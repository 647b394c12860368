//! Noticing raw samples that are read as the wrong type.

use super::SampleType;
use super::sample_type::Kind;
use crate::dsp::{Isa, dot};

/// The bytes that are looked at.
pub(super) const LOOK: usize = 1 << 15;

/// The rms step from one sample to the next, as a share of full scale and as a share of the signal. Both are small for
/// the right type: a wrong sign or width tears the signal.
fn roughness(bytes: &[u8], sample_type: SampleType, channels: usize) -> Option<[f64; 2]> {
    let encoding = sample_type.encoding();
    let mut values = sample_type.first_channel(bytes, channels);
    let is_float = |value: &f32| *value == 0.0 || (1e-12..1e6).contains(&value.abs());
    if values.len() < 1000 || (encoding.kind == Kind::Float && !values.iter().all(is_float)) {
        return None;
    }
    let energy = |values: &[f32]| f64::from(dot(Isa::current(), values, values));
    let steps = energy(&values.array_windows().map(|[before, own]| own - before).collect::<Vec<_>>());
    // A dot product is a sum that vectorizes.
    let mean = dot(Isa::current(), &values, &vec![1.0; values.len()]) / values.len() as f32;
    values.iter_mut().for_each(|value| *value -= mean);
    let power = energy(&values);
    Some([(steps / values.len() as f64).sqrt(), (steps / power).sqrt()])
        .filter(|_| steps > 0.0 && power > 0.0)
}

/// A type that makes far more of a signal of these bytes than the one that is used.
pub(super) fn likelier_type(bytes: &[u8], used: SampleType, channels: usize) -> Option<SampleType> {
    let of = |sample_type| roughness(bytes, sample_type, channels);
    let is_better = |[step, share]: [f64; 2], [own_step, own_share]: [f64; 2]| {
        share < 0.75 * own_share || (step < 0.3 * own_step && share < 1.05 * own_share)
    };
    // Bytes that all make floats of a sensible size do not come by chance.
    let floats = Some(SampleType::F32).filter(|&floats| of(floats).is_some() && used != floats);
    if used == SampleType::F32 && of(used).is_some() || floats.is_some() {
        return floats
            .filter(|&floats| of(floats).zip(of(used)).is_some_and(|(theirs, own)| is_better(theirs, own)));
    }
    let own = of(used).or(Some([f64::INFINITY; 2]).filter(|_| {
        used == SampleType::F32 && bytes.len() >= 4000 * channels && bytes.iter().any(|&byte| byte != 0)
    }))?;
    let better = SampleType::ALL
        .into_iter()
        .filter_map(|other| Some((other, of(other)?)))
        .filter(|&(_, theirs)| is_better(theirs, own));
    better.min_by(|a, b| (a.1[0] * a.1[1]).total_cmp(&(b.1[0] * b.1[1]))).map(|(other, _)| other)
}
