//! The amplifier's noise and the digitizer.

use anyhow::{Result, ensure};

use super::{Chance, Normals};
use crate::dsp::{Isa, from_decibels, round_within, vectorized};
use crate::packet::{Packet, Wave};
use crate::runtime::{Serial, Stage};

/// Adds white Gaussian noise.
#[derive(Clone, Copy, Debug)]
pub struct Noise {
    snr_db: f64,
    seed: u64,
}

impl Noise {
    /// `snr_db` is the power of a good track over that of the noise below half the bit rate. It may be infinite.
    pub fn new(snr_db: f64, seed: u64) -> Self {
        Noise { snr_db, seed }
    }
}

impl Stage for Noise {
    type In = Wave;
    type Out = Wave;

    fn process(&self, mut packet: Packet<Wave>) -> Result<Packet<Wave>> {
        let normals = Normals::new(Chance::Noise.generator(self.seed, packet.origin.index));
        let rms = (from_decibels(-self.snr_db) * packet.payload.samples_per_cell.sqrt()) as f32;
        if rms > 0.0 {
            normals.add_to(&mut packet.payload.samples, rms);
        }
        Ok(packet)
    }
}

/// Turns waves into a stream of samples, and clips them.
#[derive(Clone, Copy, Debug)]
pub struct Adc {
    level: f32,
    offset: f32,
    unused_bits: u32,
}

impl Adc {
    /// A good track gets an rms of `level`, which is negative to invert it. That and `offset` are shares of full scale.
    pub fn new(level: f32, offset: f32, bits: u32) -> Result<Self> {
        ensure!((2..=16).contains(&bits), "a converter has 2 to 16 bits");
        Ok(Adc { level, offset, unused_bits: 16 - bits })
    }

    #[inline(always)]
    pub(super) fn convert(self, value: f32) -> i16 {
        let full_scale = (32768 >> self.unused_bits) as f32;
        round_within((value * self.level + self.offset) * full_scale, full_scale - 1.0) << self.unused_bits
    }
}

vectorized! {
    fn digitize(adc: Adc, values: &[f32], out: &mut [i16]) {
        for (sample, &value) in out.iter_mut().zip(values) {
            *sample = adc.convert(value);
        }
    }
}

impl Serial for Adc {
    type In = Packet<Wave>;
    type Out = i16;

    fn feed(&mut self, waves: &[Packet<Wave>], out: &mut Vec<i16>) -> Result<()> {
        for wave in waves {
            out.reserve(wave.payload.samples.len());
            // A run that has just been cleared is still in the cache.
            for run in wave.payload.samples.chunks(1 << 12) {
                let start = out.len();
                out.resize(start + run.len(), 0);
                digitize(Isa::current(), *self, run, &mut out[start..]);
            }
        }
        Ok(())
    }
}

/// Digitizes tracks that lie side by side, as frames with a sample of each.
#[derive(Clone, Debug)]
pub struct ParallelAdc {
    converters: Vec<Adc>,
    waiting: Vec<Vec<i16>>,
}

impl ParallelAdc {
    /// Each run of as many packets as there are `gains` makes the frames.
    pub fn new(adc: Adc, gains: &[f32]) -> Result<Self> {
        ensure!(!gains.is_empty(), "it needs a gain for each track");
        let converters = gains.iter().map(|gain| Adc { level: adc.level * gain, ..adc }).collect();
        Ok(ParallelAdc { converters, waiting: Vec::new() })
    }
}

impl Serial for ParallelAdc {
    type In = Packet<Wave>;
    type Out = i16;

    fn feed(&mut self, waves: &[Packet<Wave>], out: &mut Vec<i16>) -> Result<()> {
        for wave in waves.chunks(1) {
            let tracks = self.converters.len();
            let mut samples = Vec::new();
            self.converters[self.waiting.len()].feed(wave, &mut samples)?;
            self.waiting.push(samples);
            if self.waiting.len() == tracks {
                let start = out.len();
                out.resize(start + tracks * self.waiting[0].len(), 0);
                for (track, samples) in self.waiting.drain(..).enumerate() {
                    for (frame, sample) in out[start..].chunks_exact_mut(tracks).zip(samples) {
                        frame[track] = sample;
                    }
                }
            }
        }
        Ok(())
    }
}
