//! Between sound and the bytes of the tape: a compander, and 10 bits folded into 8.

use std::collections::VecDeque;
use std::sync::Arc;

use anyhow::{Context, Result};

use super::{FIELD_BYTES, SAMPLE_RATE};
use crate::analogue::Interpolator;
use crate::capture::CaptureSource;
use crate::dsp::round_within;
use crate::packet::{Confidence, Packet, Word, Words};
use crate::runtime::{Serial, Source};
use crate::video::{Circuit, CircuitState, Compander};

const FRAMES: usize = FIELD_BYTES / 2;

/// The segments of the 10-bit scale: the first byte of each, the byte that would be zero in it, and its step.
const SEGMENTS: [(i8, f32, f32); 4] = [(104, 64.0, 8.0), (40, 24.0, 4.0), (16, 8.0, 2.0), (0, 0.0, 1.0)];
const FULL_SCALE: f32 = 512.0;

/// What a byte stands for. The negative ones are taken to be in two's complement.
fn level_of(byte: u8) -> f32 {
    let signed = byte as i8;
    let size = signed.max(!signed);
    let (_, zero, step) = SEGMENTS.into_iter().find(|&(first, ..)| size >= first).unwrap_or_default();
    (step * (f32::from(size) - zero + 0.5) / FULL_SCALE).copysign(signed.into())
}

/// The byte whose step holds a level.
fn byte_of(level: f32) -> u8 {
    // The scale only gets coarser, so the right segment gives the least byte.
    let in_segment = |(_, zero, step): (i8, f32, f32)| (level.abs() * FULL_SCALE / step + zero) as i8;
    let size = SEGMENTS.into_iter().map(in_segment).fold(i8::MAX, i8::min);
    (if level < 0.0 { !size } else { size }) as u8
}

/// Guesses each erased sample from the nearest of its channel on both sides. The shuffle keeps those near.
pub(super) fn conceal(data: &mut Word) {
    for channel in 0..2 {
        let places = || (channel..data.bytes.len()).step_by(2);
        let (known, erased): (Vec<usize>, Vec<usize>) =
            places().partition(|&place| data.confidence[place] > Confidence::ERASED);
        for place in erased {
            let (earlier, later) = known.split_at(known.partition_point(|&other| other < place));
            let Some((&from, &to)) = earlier.last().or(later.first()).zip(later.first().or(earlier.last()))
            else {
                continue;
            };
            let [before, after] = [from, to].map(|place| level_of(data.bytes[place]));
            let share = place.saturating_sub(from) as f32 / (to - from).max(1) as f32;
            data.bytes[place] = byte_of(before + share * (after - before));
        }
    }
}

/// No emphasis is known, so there is none.
fn circuit(compander: Option<Compander>) -> Circuit {
    Circuit::new(compander, (0.0, 1.0), SAMPLE_RATE)
}

/// Gives the sound of the fields, as frames of two channels. It is silent for those that are lost.
#[derive(Clone, Debug)]
pub struct PcmSound {
    circuit: Circuit,
    states: Option<[CircuitState; 2]>,
}

impl PcmSound {
    /// Without a `compander`, it gives the 10 bits as they are.
    pub fn new(compander: Option<Compander>) -> Self {
        PcmSound { circuit: circuit(compander), states: None }
    }
}

impl Serial for PcmSound {
    type In = Packet<Words>;
    type Out = i16;

    fn feed(&mut self, fields: &[Packet<Words>], out: &mut Vec<i16>) -> Result<()> {
        for Packet { payload, origin } in fields {
            out.resize(out.len() + payload.missing_before as usize, 0);
            let starts_segment = origin.track.as_ref().is_some_and(|track| track.starts_segment);
            self.states.take_if(|_| starts_segment || payload.missing_before > 0);
            let bytes = payload.words.iter().flat_map(|word| &word.bytes);
            let levels: Vec<f32> = bytes.copied().map(level_of).collect();
            let circuit = self.circuit;
            let settled = |channel: usize| {
                CircuitState::settled(|state| {
                    for &level in levels.iter().skip(channel).step_by(2) {
                        circuit.expand(state, level);
                    }
                })
            };
            let states = self.states.get_or_insert_with(|| [0, 1].map(settled));
            let sound =
                levels.iter().enumerate().map(|(n, &level)| circuit.expand(&mut states[n % 2], level));
            out.extend(sound.map(|value| round_within(value * 32_768.0, 32_767.0)));
        }
        Ok(())
    }
}

/// Gives the bytes that record a file of sound, in whole fields.
pub struct SoundSource {
    source: CaptureSource,
    filter: Arc<Interpolator>,
    /// The file's frames for each of the tape's.
    step: f64,
    /// Each of its channels, and where in those the next field starts.
    held: Vec<Vec<f32>>,
    at: f64,
    circuit: Circuit,
    states: Option<[CircuitState; 2]>,
    bytes: VecDeque<u8>,
}

impl SoundSource {
    /// `source` gives one channel, or frames of two.
    pub fn new(source: CaptureSource, compander: Option<Compander>) -> Result<Self> {
        let rate = source.rate().filter(|rate| (1e3..=1e6).contains(rate));
        let rate = rate.context("sound needs a file that says its rate, from 1 kHz to 1 MHz")?;
        Ok(SoundSource {
            held: vec![Vec::new(); source.channels().min(2)],
            source,
            filter: Interpolator::between(rate, SAMPLE_RATE),
            step: rate / SAMPLE_RATE,
            at: 0.0,
            circuit: circuit(compander),
            states: None,
            bytes: VecDeque::new(),
        })
    }

    /// Each channel of the next field, unless the file has ended.
    fn next_field(&mut self) -> Result<Option<Vec<[f32; FRAMES]>>> {
        /// The filter reaches less far at any rate.
        const REACH: f64 = 512.0;
        let count = self.held.len();
        let end = self.at + FRAMES as f64 * self.step;
        let mut samples = vec![0; ((end + REACH) as usize).saturating_sub(self.held[0].len()) * count];
        let read = self.source.fill(&mut samples)?;
        for (channel, held) in self.held.iter_mut().enumerate() {
            let own = samples[..read].iter().skip(channel).step_by(count);
            held.extend(own.map(|&sample| f32::from(sample) / 32_768.0));
        }
        let left = (self.held[0].len() as f64 - self.at) / self.step;
        if left < 1.0 {
            return Ok(None);
        }
        let used = (end - REACH) as usize;
        let mut channels = vec![[0.0; FRAMES]; count];
        for (held, out) in self.held.iter_mut().zip(&mut channels) {
            self.filter.sample(held, self.at, self.step, &mut out[..FRAMES.min(left as usize)]);
            held.drain(..used.min(held.len()));
        }
        self.at = end - used as f64;
        Ok(Some(channels))
    }
}

impl Source for SoundSource {
    type Out = u8;

    fn read(&mut self, out: &mut [u8]) -> Result<usize> {
        if self.bytes.is_empty()
            && let Some(channels) = self.next_field()?
        {
            let circuit = self.circuit;
            let sound = |channel: usize| &channels[channel % channels.len()];
            let settled = |channel: usize| {
                CircuitState::settled(|state| {
                    for &value in sound(channel) {
                        circuit.compress(state, value);
                    }
                })
            };
            let states = self.states.get_or_insert_with(|| [0, 1].map(settled));
            let byte = |n: usize| byte_of(circuit.compress(&mut states[n % 2], sound(n % 2)[n / 2]).0);
            self.bytes.extend((0..FIELD_BYTES).map(byte));
        }
        Ok(std::io::Read::read(&mut self.bytes, out)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_byte_has_its_level_on_the_scale_of_10_bits() {
        let levels = [0, 15, 16, 39, 40, 103, 104, 127, 0xFF, 0x80].map(|byte| level_of(byte) * FULL_SCALE);
        assert_eq!(levels, [0.5, 15.5, 17.0, 63.0, 66.0, 318.0, 324.0, 508.0, -0.5, -508.0]);
        assert!((0..=u8::MAX).all(|byte| byte_of(level_of(byte)) == byte));
    }
}
