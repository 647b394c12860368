//! Time-base correction: resampling each line from its sync to the next.

use anyhow::Result;
use rustfft::num_complex::Complex32;

use super::field::{Carriers, Findings};
use super::levels::Levels;
use super::system::COLOUR_STEP;
use super::{BySystem, Field, LumaBand, SOUND_RATE, Sweep, SyncShape, dropouts};
use crate::analogue::{Interpolator, Oscillator, Signal, Signals};
use crate::dsp::{Isa, vectorized};
use crate::output::Envelope;
use crate::packet::Packet;
use crate::runtime::Stage;

/// The names of the signals that go into a field.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Sources {
    /// The luminance.
    pub luma: String,
    /// The colour-under band, as a complex signal.
    pub chroma: Option<String>,
    /// The amplitude of the luminance's carrier, which shows the dropouts.
    pub envelope: Option<String>,
    /// The frequencies of the sound carriers.
    pub sound: Vec<String>,
}

/// Puts the luminance, the colour and the sound of a field on one steady time base.
#[derive(Clone, Debug)]
pub struct TimeBase {
    sources: Sources,
    levels: [BySystem; 2],
    fallback_levels: [BySystem; 2],
    is_frequency: bool,
    scales_by_sync: bool,
}

vectorized! {
    fn quantize(values: &[f32], gain: f32, offset: f32, out: &mut [u16]) {
        for (out, value) in out.iter_mut().zip(values) {
            *out = crate::dsp::round_within(value * gain + offset - 32_768.0, 32_767.0) as u16 ^ 0x8000;
        }
    }
}

/// Where in a signal a row's first sample lies, and the step to each next.
pub(super) fn along(sweep: &Sweep, signal: &Signal, row: usize) -> (f64, f64) {
    let [start, end] = [row, row + 1].map(|row| signal.index_at(sweep.lines.starts[row]));
    let step = (end - start) / sweep.system.raster().width as f64;
    (start - sweep.system.raster().sync_at * step, step)
}

fn under(sweep: &Sweep, signal: &Signal) -> Result<Vec<Complex32>> {
    let raster = sweep.system.raster();
    let parts = signal.complex()?;
    let filter = Interpolator::new(0.5, 8.0);
    let mut row_parts = [0, 1].map(|_| vec![0.0; raster.colour_width()]);
    let mut out = Vec::with_capacity(raster.rows * raster.colour_width());
    for (start, step) in (0..raster.rows).map(|row| along(sweep, signal, row)) {
        let step = step * COLOUR_STEP as f64;
        parts.iter().zip(&mut row_parts).for_each(|(values, out)| filter.sample(values, start, step, out));
        let carrier =
            Oscillator::new(signal.centre * signal.time_of(start), signal.centre * step / signal.rate);
        let first = out.len();
        out.extend(row_parts[0].iter().zip(&row_parts[1]).map(|(&re, &im)| Complex32::new(re, im)));
        carrier.mix(&mut out[first..]);
    }
    Ok(out)
}

/// `stretches` has the length of each row over what it should be. The samples are those of the field `number`.
fn sound(sweep: &Sweep, number: u64, signal: &Signal, stretches: &[f64]) -> Result<Vec<f32>> {
    let raster = sweep.system.raster();
    let number = number % raster.sound_fields;
    let values = signal.real()?;
    let filter = Interpolator::new((20e3 / signal.rate).min(0.5), 0.5e-3 * signal.rate);
    let sample = |index: u64| {
        let lines = index as f64 * raster.line_rate / SOUND_RATE;
        // A progressive field is given the time of half a frame.
        let rows = if sweep.is_progressive {
            (lines / raster.field_lines() - number as f64) * sweep.length as f64
        } else {
            lines - raster.lines_before(number) as f64
        };
        let mut value = [0.0];
        filter.sample(values, signal.index_at(sweep.lines.time_at(rows)), 0.0, &mut value);
        let row = ((rows - 0.5) as usize).min(stretches.len() - 2);
        value[0] * (stretches[row] + (rows - 0.5 - row as f64) * (stretches[row + 1] - stretches[row])) as f32
    };
    Ok((raster.sound_before(number)..raster.sound_before(number + 1)).map(sample).collect())
}

/// The mean frequency of a sound carrier at the nominal speed, if most of the field has it.
fn centre(sweep: &Sweep, signal: &Signal, stretches: &[f64]) -> Result<Option<u32>> {
    let values = signal.real()?;
    let mut sum = 0.0;
    let mut heard = 0;
    let mut all = 0;
    for (times, stretch) in sweep.lines.starts.windows(2).zip(stretches).take(sweep.length) {
        let own = values.get(signal.within(&(times[0]..times[1]))).unwrap_or_default();
        let total: f32 = own.iter().sum();
        all += own.len();
        if !total.is_nan() {
            sum += f64::from(total) * stretch;
            heard += own.len();
        }
    }
    Ok((2 * heard > all).then(|| (sum / heard as f64) as u32))
}

/// The envelope of a field, from the amplitude of its carrier.
fn levels_along(sweep: &Sweep, amplitude: &Signal) -> Result<Vec<f32>> {
    let values = amplitude.real()?;
    let power =
        |row: usize| Some((32768.0 * values.get(along(sweep, amplitude, row).0 as usize)?).powi(2) / 2.0);
    Ok(Envelope::of_powers(&(0..sweep.system.raster().rows).filter_map(power).collect::<Vec<_>>()))
}

impl TimeBase {
    /// `levels` are those of the sync tip and of white. If the luminance `is_frequency`, it is corrected for the tape's speed.
    pub fn new(sources: Sources, levels: [BySystem; 2], is_frequency: bool) -> Self {
        TimeBase { sources, levels, fallback_levels: levels, is_frequency, scales_by_sync: true }
    }

    /// Whether a sync that is a little too deep or too shallow is the deck's deviation, and so sets white.
    pub fn scaling_by_sync(self, scales_by_sync: bool) -> Self {
        TimeBase { scales_by_sync, ..self }
    }

    /// The levels where a fallback has found the sync.
    pub fn with_fallback(self, fallback_levels: [BySystem; 2]) -> Self {
        TimeBase { fallback_levels, ..self }
    }

    fn usual_levels(&self, sweep: &Sweep, band: LumaBand) -> Levels {
        let raster = sweep.system.raster();
        let levels = if band == LumaBand::Usual { self.levels } else { self.fallback_levels };
        let [tip, white] = levels.map(|level| level.of(Some(sweep.system)));
        Levels { tip, blanking: tip + (white - tip) * f64::from(raster.level_of(raster.blanking as u16)) }
    }

    /// Each row's `blanking` is clamped to the raster's, and `depth` below it is scaled to its sync.
    fn luma(
        sweep: &Sweep,
        signal: &Signal,
        stretches: &[f64],
        blanking: &[f64],
        depth: f64,
    ) -> Result<Vec<u16>> {
        let raster = sweep.system.raster();
        let values = signal.real()?;
        let share = (raster.sample_rate() / signal.rate).min(1.0);
        let filter = Interpolator::new(0.5 * share.max(0.7).min(1.4 * share), 5.0 / share);
        let gain = f64::from(raster.blanking - raster.sync) / depth;
        let mut line = vec![0.0; raster.width];
        let mut luma = vec![0; raster.width * raster.rows];
        for (row, out) in luma.chunks_mut(raster.width).enumerate() {
            let (start, step) = along(sweep, signal, row);
            filter.sample(values, start, step, &mut line);
            quantize(
                Isa::current(),
                &line,
                (gain * stretches[row]) as f32,
                raster.blanking - (gain * blanking[row]) as f32,
                out,
            );
        }
        Ok(luma)
    }

    fn carriers(&self, sweep: &Sweep, levels: Levels, sound: Vec<Option<u32>>) -> Carriers {
        let raster = sweep.system.raster();
        let white = levels.tip + levels.depth() / f64::from(raster.level_of(raster.blanking as u16));
        let [sync_tip, white] = [levels.tip, white].map(|hertz| self.is_frequency.then_some(hertz as u32));
        Carriers { sync_tip, white, sound }
    }

    fn field(&self, sweep: &Sweep) -> Result<Field> {
        let joined = |name: &String| Signals::joined(&sweep.pieces, name);
        let raster = sweep.system.raster();
        let lengths = sweep.lines.steady_lengths();
        let stretches: Vec<f64> = lengths.iter().map(|length| length * raster.line_rate).collect();
        let carriers = self.sources.sound.iter().map(joined).collect::<Result<Vec<_>>>()?;
        let sound_of = |number| -> Result<Vec<_>> {
            carriers.iter().map(|carrier| sound(sweep, number, carrier, &stretches)).collect()
        };
        let sound = sound_of(sweep.number)?;
        let numbers = raster.sound_sequence(sweep.number, sweep.is_progressive).filter(|_| sweep.is_of_part);
        let sound_by_frame = numbers.map(sound_of).collect::<Result<_>>()?;
        if sweep.is_placeholder {
            return Ok(Field { sound, sound_by_frame, ..Field::placeholder(sweep.system, sweep.number) });
        }
        let under =
            self.sources.chroma.as_ref().map_or(Ok(Vec::new()), |name| under(sweep, &joined(name)?))?;
        let envelope = self.sources.envelope.as_ref().map(joined).transpose()?;
        let pieces_in = |band| sweep.pieces.iter().filter(|piece| piece.band == Some(band)).count();
        let is_usual = pieces_in(LumaBand::Usual) >= pieces_in(LumaBand::Fallback);
        let band = if is_usual { LumaBand::Usual } else { LumaBand::Fallback };
        let dropouts = dropouts::find(sweep, band, envelope.as_ref())?;
        let signal = joined(&self.sources.luma)?;
        let factors = if self.is_frequency { &stretches } else { &vec![1.0; stretches.len()] };
        let (levels, blanking) = Levels::measure(sweep, &signal, factors)?;
        let usual = self.usual_levels(sweep, band);
        let (depth, scale) = levels.scale(&usual, self.scales_by_sync);
        let luma = Self::luma(sweep, &signal, factors, &blanking, depth)?;
        let misfit = if self.is_frequency { levels.misfit(&usual) } else { 0.0 };
        let centres =
            carriers.iter().map(|carrier| centre(sweep, carrier, &stretches)).collect::<Result<_>>()?;
        Ok(Field {
            missing_before: sweep.missing_before,
            gap: sweep.gap,
            starts_segment: sweep.starts_segment,
            lines_found: sweep.lines.count_found(),
            shape: SyncShape { is_progressive: sweep.is_progressive, ..SyncShape::default() },
            findings: Findings {
                band,
                misfit,
                scale,
                is_counted: sweep.is_counted,
                has_unread_colour: false,
            },
            under,
            dropouts,
            carriers: self.carriers(sweep, levels, centres),
            envelope: envelope.map_or(Ok(Vec::new()), |signal| levels_along(sweep, &signal))?,
            sound,
            sound_by_frame,
            ..Field::new(sweep.system, sweep.number, luma)
        })
    }
}

impl Stage for TimeBase {
    type In = Sweep;
    type Out = Field;

    fn process(&self, packet: Packet<Sweep>) -> Result<Packet<Field>> {
        let field = self.field(&packet.payload)?;
        Ok(packet.map(|_| field))
    }
}
