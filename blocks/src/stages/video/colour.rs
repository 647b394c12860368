//! Decoding colour by its bursts: from the colour-under carrier of a tape, or from a composite signal.

use anyhow::{Context, Result};
use rustfft::num_complex::Complex32;

use super::lock::{Lock, burst_values, turned};
use super::patterns::{burst_zone, set_bursts};
use super::subcarrier::{demodulate, modulate};
use super::{BySystem, ColourSystem, Field, System, secam};
use crate::analogue::{Operation, Oscillator, Signal, Signals};
use crate::dsp::{from_decibels, quantile};
use crate::packet::Packet;
use crate::runtime::Stage;

/// The colour values in the middle of a line's sync, where no system has a carrier.
const SYNC_VALUES: std::ops::Range<usize> = 4..9;

/// A back porch with so many times their power has one.
const OVER_THE_SYNC: f32 = 4.0;

/// The colour of a field of `_chroma.tbc`.
pub(super) fn of_chroma(system: System, chroma: &[u16]) -> Vec<Complex32> {
    let mut values = demodulate(chroma, super::subcarrier::CHROMA_ZERO);
    let Some((lock, _)) = Lock::new(ColourSystem::usual(system), &mut values, [0.0; 2]) else {
        return Vec::new();
    };
    lock.finish(&[0..0, 0..system.raster().rows], 3, 1.0);
    values
}

/// Takes the colour out of composite luminance. A field without bursts stays as it is.
#[derive(Clone, Copy, Debug)]
pub struct CompositeColour;

impl CompositeColour {
    pub(super) fn separate(field: &mut Field) {
        let raster = field.system.raster();
        let mut values = demodulate(&field.luma, field.blanking().0);
        let colour = ColourSystem::usual(field.system);
        let Some((lock, _)) = Lock::new(colour, &mut values, [0.0; 2]) else { return };
        let level = quantile(lock.bursts().iter().map(|burst| burst.norm()), 0.5);
        if level > 0.1 * (raster.white - raster.blanking) {
            modulate(lock.values, &mut field.luma, |samples, wave| {
                samples
                    .iter_mut()
                    .zip(wave)
                    .for_each(|(sample, colour)| *sample = (f32::from(*sample) - colour) as u16);
            });
            lock.finish(&[0..0, 0..raster.rows], 1, 1.0);
            field.colour = values;
            field.colour_system = Some(colour);
        }
    }
}

impl Stage for CompositeColour {
    type In = Field;
    type Out = Field;

    fn process(&self, mut packet: Packet<Field>) -> Result<Packet<Field>> {
        CompositeColour::separate(&mut packet.payload);
        Ok(packet)
    }
}

/// Colour on a low carrier, with its spectrum turned over and its phase turned further on each line.
///
/// PAL-M has the numbers of PAL. SECAM and MESECAM have their own carriers. The signal shows which it is.
///
/// As a [`Stage`] it decodes a field's colour. As an [`Operation`] it makes that carrier of the colour that [`Scan`](super::Scan) gives.
#[derive(Clone, Copy, Debug)]
pub struct ColourUnder {
    cycles: BySystem,
    turns: [BySystem; 2],
    burst_db: BySystem,
    combs: bool,
}

impl ColourUnder {
    /// The carrier has so many `cycles` a line. Each head `turns` it by so many degrees a line, and the burst is
    /// recorded `burst_db` stronger. If it `combs`, playback cancels the crosstalk of the next track.
    pub fn new(cycles: BySystem, turns: [BySystem; 2], burst_db: BySystem, combs: bool) -> Self {
        ColourUnder { cycles, turns, burst_db, combs }
    }

    /// The system whose numbers a colour system has on tape.
    fn numbers_of(colour: ColourSystem) -> Option<System> {
        Some(if colour.swings() { System::Pal } else { System::Ntsc })
    }

    /// The U + jV of a carrier with bursts, if they are those of this system.
    fn by_bursts(&self, under: &[Complex32], colour: ColourSystem) -> Option<Vec<Complex32>> {
        let numbers = Self::numbers_of(colour);
        let carrier =
            Oscillator::new(0.0, self.cycles.of(numbers) / colour.system().raster().colour_width() as f64);
        let mut values: Vec<Complex32> = under.iter().map(Complex32::conj).collect();
        carrier.mix(&mut values);
        let (mut lock, heads) = Lock::new(colour, &mut values, self.turns.map(|turn| -turn.of(numbers)))?;
        heads.iter().filter(|_| self.combs).for_each(|rows| lock.comb(rows.clone()));
        lock.finish(&heads, 4, from_decibels(self.burst_db.of(numbers)) as f32);
        Some(values)
    }

    fn decode(&self, under: &[Complex32], system: System) -> Option<(ColourSystem, Vec<Complex32>)> {
        let by_bursts = |colour| Some((colour, self.by_bursts(under, colour)?));
        match system {
            System::Ntsc => by_bursts(ColourSystem::Ntsc).or_else(|| by_bursts(ColourSystem::PalM)),
            // SECAM comes first, since its carrier may pass for bursts.
            System::Pal => secam::decode(under).or_else(|| by_bursts(ColourSystem::Pal)),
        }
    }
}

fn has_carrier(under: &[Complex32], system: System) -> bool {
    let raster = system.raster();
    let power = |values: std::ops::Range<usize>| {
        let of_row = |row: usize| {
            let own = &under[row * raster.colour_width()..][values.clone()];
            own.iter().map(Complex32::norm_sqr).sum::<f32>() / own.len() as f32
        };
        quantile(raster.picture_rows.clone().map(of_row), 0.5)
    };
    let burst = burst_values(system);
    power(burst.start + 2..burst.end) > OVER_THE_SYNC * power(SYNC_VALUES)
}

impl Stage for ColourUnder {
    type In = Field;
    type Out = Field;

    fn process(&self, mut packet: Packet<Field>) -> Result<Packet<Field>> {
        let field = &mut packet.payload;
        let under = std::mem::take(&mut field.under);
        if under.is_empty() {
            return Ok(packet);
        }
        match self.decode(&under, field.system) {
            Some((colour, values)) => {
                field.colour = values;
                field.colour_system = Some(colour);
                // An output has the usual colour of its lines.
                let usual = ColourSystem::usual(field.system);
                if colour != usual {
                    set_bursts(&mut field.colour, usual);
                }
            }
            None => field.findings.has_unread_colour = has_carrier(&under, field.system),
        }
        Ok(packet)
    }
}

impl Operation for ColourUnder {
    fn apply(&self, signal: &Signal, piece: &Signals) -> Result<Signal> {
        let colour = piece.colour.context("it needs a `scan` block before it")?;
        if let Some(carrier) = secam::Carrier::of(colour) {
            return carrier.encode(signal);
        }
        let system = colour.system();
        let numbers = Self::numbers_of(colour);
        let [re, im] = signal.complex()?;
        let turn = self.turns[piece.track as usize % 2].of(numbers);
        let width = system.raster().colour_width() as i64;
        let burst_gain = from_decibels(self.burst_db.of(numbers)) as f32;
        let value = |((&re, &im), index): ((&f32, &f32), i64)| {
            let gain = if (index.rem_euclid(width) as usize) < burst_zone(system) { burst_gain } else { 1.0 };
            Complex32::new(re, -im) * turned(turn * index.div_euclid(width) as f64) * gain
        };
        let (re, im): (Vec<f32>, Vec<f32>) =
            re.iter().zip(im).zip(signal.first..).map(value).map(|value| (value.re, value.im)).unzip();
        let mut under = signal.with_parts(vec![re, im]);
        under.centre = self.cycles.of(numbers) * system.raster().line_rate;
        Ok(under)
    }
}
