//! Decoding colour by its bursts: from the colour-under carrier of a tape, or from a composite signal.

use std::ops::Range;

use anyhow::{Context, Result};
use rustfft::num_complex::Complex32;

use super::patterns::burst;
use super::subcarrier::{demodulate, modulate};
use super::system::COLOUR_STEP;
use super::{BySystem, Field, System};
use crate::analogue::{Operation, Oscillator, Signal, Signals};
use crate::dsp::{from_decibels, quantile, smoothed};
use crate::packet::Packet;
use crate::runtime::Stage;

/// How well each burst must foretell the next. With less there is no colour, or it is SECAM's.
const LEAST_COHERENCE: f32 = 0.55;

/// The heads switch within so many rows of a field's end.
const SWITCH_ROWS: usize = 12;

/// The colour values that hold a burst.
fn burst_values(system: System) -> Range<usize> {
    let burst = &system.raster().burst;
    burst.start / COLOUR_STEP + 2..burst.end / COLOUR_STEP + 1
}

/// Rows in which each burst should be turned by one angle from the one before.
struct Lock<'a> {
    system: System,
    values: &'a mut [Complex32],
    /// The sign of V on the even rows.
    sign: f32,
}

fn turned(degrees: f64) -> Complex32 {
    Complex32::cis((degrees % 360.0).to_radians() as f32)
}

impl<'a> Lock<'a> {
    fn sign_of(&self, row: usize) -> f32 {
        if self.system == System::Pal && row % 2 == 1 { -self.sign } else { self.sign }
    }

    fn rows(&mut self) -> impl Iterator<Item = &mut [Complex32]> {
        self.values.chunks_mut(self.system.raster().colour_width())
    }

    /// Each burst over what it should be.
    fn bursts(&self) -> Vec<Complex32> {
        let ideal = burst(self.system);
        let middle = burst_values(self.system);
        let of = |(row, values): (usize, &[Complex32])| {
            // Its ends count half, since the narrow band rounds them.
            let pairs = values[middle.clone()].windows(2).map(|pair| pair[0] + pair[1]);
            pairs.sum::<Complex32>()
                / (2 * middle.len() - 2) as f32
                / Complex32::new(ideal.re, self.sign_of(row) * ideal.im)
        };
        self.values.chunks(self.system.raster().colour_width()).enumerate().map(of).collect()
    }

    /// Finds which of two `turns` a line the field has, and where the other head takes over, and takes them out.
    /// Gives the rows of each head.
    fn new(
        system: System,
        values: &'a mut [Complex32],
        turns: [f64; 2],
    ) -> Option<(Self, [Range<usize>; 2])> {
        let mut lock = Lock { system, values, sign: 1.0 };
        let rows = system.raster().rows;
        let mut guesses = Vec::new();
        for sign in [1.0, -1.0].into_iter().take(if system == System::Pal { 2 } else { 1 }) {
            lock.sign = sign;
            let bursts = lock.bursts();
            let fits: [Vec<f32>; 2] = turns.map(|turn| {
                bursts.windows(2).map(|pair| (pair[1] * (pair[0] * turned(turn)).conj()).re).collect()
            });
            let power: f32 = bursts.iter().map(Complex32::norm_sqr).sum();
            for head in 0..2 {
                for switch in rows - SWITCH_ROWS..=rows {
                    let fits = fits[head][..switch - 1].iter().chain(fits[1 - head].iter().skip(switch));
                    guesses.push((fits.sum::<f32>() / power, sign, head, switch));
                }
            }
        }
        guesses.retain(|guess| guess.0 > LEAST_COHERENCE);
        let (_, sign, head, switch) = guesses.into_iter().max_by(|a, b| a.0.total_cmp(&b.0))?;
        lock.sign = sign;
        for (row, values) in lock.rows().enumerate() {
            let back = turned(-turns[head ^ usize::from(row >= switch)] * row as f64);
            values.iter_mut().for_each(|value| *value *= back);
        }
        Some((lock, [0..switch, switch..rows]))
    }

    /// Averages each row with those of like phase. What comes from the next track, or from the luminance, cancels.
    fn comb(&mut self, rows: Range<usize>) {
        let width = self.system.raster().colour_width();
        let values = &mut self.values[rows.start * width..rows.end * width];
        let apart = width * if self.system == System::Pal { 2 } else { 1 };
        let read = values.to_vec();
        let neighbours = read.iter().zip(read.iter().skip(2 * apart));
        for (value, (above, below)) in values.iter_mut().skip(apart).zip(neighbours) {
            *value = (*value * 2.0 + above + below) * 0.25;
        }
    }

    /// Turns and scales the rows so that their bursts are right, going by `reach` rows around each.
    fn finish(mut self, heads: &[Range<usize>], reach: usize, burst_gain: f32) {
        let bursts = self.bursts();
        let raster = self.system.raster();
        let zone = burst_zone(self.system);
        let level = quantile(bursts.iter().map(|burst| burst.norm()), 0.5);
        let phases: Vec<Complex32> =
            heads.iter().flat_map(|rows| smoothed(&bursts[rows.clone()], reach)).collect();
        let signs: Vec<f32> = (0..raster.rows).map(|row| self.sign_of(row)).collect();
        for ((values, phase), sign) in self.rows().zip(phases).zip(signs) {
            let correction = Complex32::from_polar(burst_gain / level.max(f32::MIN_POSITIVE), -phase.arg());
            values.iter_mut().for_each(|value| *value *= correction);
            values.iter_mut().for_each(|value| value.im *= sign);
            values[..zone].iter_mut().for_each(|value| *value /= burst_gain);
        }
    }
}

/// The colour values of a row that a raised burst takes in.
fn burst_zone(system: System) -> usize {
    let raster = system.raster();
    (raster.burst.end + 2 * raster.picture.start) / 3 / COLOUR_STEP + 1
}

/// The colour of a field of `_chroma.tbc`.
pub(super) fn of_chroma(system: System, chroma: &[u16]) -> Vec<Complex32> {
    let mut values = demodulate(chroma, super::subcarrier::CHROMA_ZERO);
    let Some((lock, _)) = Lock::new(system, &mut values, [0.0; 2]) else { return Vec::new() };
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
        let Some((lock, _)) = Lock::new(field.system, &mut values, [0.0; 2]) else { return };
        let level = quantile(lock.bursts().iter().map(|burst| burst.norm()), 0.5);
        if level > 0.1 * (raster.white - raster.blanking) {
            modulate(lock.values, &mut field.luma, |sample, colour| {
                *sample = (f32::from(*sample) - colour) as u16
            });
            lock.finish(&[0..0, 0..raster.rows], 1, 1.0);
            field.colour = values;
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
}

impl Stage for ColourUnder {
    type In = Field;
    type Out = Field;

    fn process(&self, mut packet: Packet<Field>) -> Result<Packet<Field>> {
        let field = &mut packet.payload;
        let system = Some(field.system);
        let mut values = std::mem::take(&mut field.under);
        let carrier =
            Oscillator::new(0.0, self.cycles.of(system) / field.system.raster().colour_width() as f64);
        values.iter_mut().zip(carrier).for_each(|(value, carrier)| *value = value.conj() * carrier);
        if !values.is_empty()
            && let Some((mut lock, heads)) =
                Lock::new(field.system, &mut values, self.turns.map(|turn| -turn.of(system)))
        {
            heads.iter().filter(|_| self.combs).for_each(|rows| lock.comb(rows.clone()));
            lock.finish(&heads, 4, from_decibels(self.burst_db.of(system)) as f32);
            field.colour = values;
        }
        Ok(packet)
    }
}

impl Operation for ColourUnder {
    fn apply(&self, signal: &Signal, piece: &Signals) -> Result<Signal> {
        let system = piece.system.context("it needs a `scan` block before it")?;
        let [re, im] = signal.complex()?;
        let turn = self.turns[piece.track as usize % 2].of(piece.system);
        let width = system.raster().colour_width() as i64;
        let burst_gain = from_decibels(self.burst_db.of(piece.system)) as f32;
        let value = |((&re, &im), index): ((&f32, &f32), i64)| {
            let gain = if (index.rem_euclid(width) as usize) < burst_zone(system) { burst_gain } else { 1.0 };
            Complex32::new(re, -im) * turned(turn * index.div_euclid(width) as f64) * gain
        };
        let (re, im): (Vec<f32>, Vec<f32>) =
            re.iter().zip(im).zip(signal.first..).map(value).map(|value| (value.re, value.im)).unzip();
        let mut under = signal.with_parts(vec![re, im]);
        under.centre = self.cycles.of(piece.system) * system.raster().line_rate;
        Ok(under)
    }
}
