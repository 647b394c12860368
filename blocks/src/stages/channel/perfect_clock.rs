//! The receiver of the textbooks, which is told the timing and the bits.

use anyhow::{Context, Result};

use super::TargetChoice;
use super::equalizer::Equalizer;
use super::target_fit::{self, Equations, HalfCells, LEAST_REACH, quantized};
use crate::dsp::{self, Samples};
use crate::packet::{Bits, Cells, Clock, Packet, Target, Wave};
use crate::runtime::Stage;

/// The cells before and after the written ones, in which a detector's paths merge.
const MARGIN: usize = 48;

/// Samples the tape model's wave at the very times of its cells, through the least-squares equalizer for a target.
///
/// Each packet's equalizer is trained on the bits that were written in it, so a packet of under some thousands of bits reads
/// better than it should. A packet answers for one cell for each written bit, in step and in the same polarity.
///
/// ```
/// # use tapeflow_blocks::{channel::*, detect::*, medium::*, packet::*, runtime::{Serial, Stage}};
/// # let written: Bits = (0..10_000).map(|n: u64| n.pow(2).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 63 == 1).collect();
/// let flux = Magnetize::default().process(Packet::new(written.clone()))?;
/// let mut moving = Vec::new();
/// Transport::new(2.0, 256.0, Flutter::new(0.0, 1e4, 1)).feed(&[flux], &mut moving)?;
/// let wave = Noise::new(20.0, 1).process(ReadHead::default().process(moving.remove(0))?)?;
/// let read = Viterbi::default().process(PerfectClock::new("gpr".parse()?).process(wave)?)?;
/// let mut bits = Vec::new();
/// read.payload.flatten(&read.origin, &mut bits);
/// assert!(bits.into_iter().eq(written.iter().map(u8::from)));
/// # anyhow::Ok(())
/// ```
#[derive(Clone, Copy, Debug, Default)]
pub struct PerfectClock {
    target: TargetChoice,
}

impl PerfectClock {
    /// The receiver for a target.
    pub fn new(target: TargetChoice) -> Self {
        PerfectClock { target }
    }

    fn read(&self, wave: &Wave, written: &Bits) -> (Target, Vec<i16>) {
        let bits = with_margins(written);
        let signal = half_cells(wave, bits.len());
        let mut equations = Equations::new(&signal, self.target);
        equations.add(&signal, &bits, MARGIN..MARGIN + written.len());
        let Some((target, fits)) = target_fit::fit(&[equations], self.target) else {
            // The wave says nothing of the bits.
            return (self.target.fixed().unwrap_or_default(), vec![0; bits.len()]);
        };
        let fit = &fits[0];
        (target, quantized(&signal.equalized(fit, 0..bits.len()), fit.wanted_level / fit.level).collect())
    }
}

/// The tape model's magnetization starts at 0, and stays as it ends.
fn with_margins(written: &Bits) -> Bits {
    let mut bits = Bits::from_words(Vec::new(), MARGIN);
    bits.append(written);
    let last = bits.get(bits.len() - 1);
    bits.push(if last { u64::MAX } else { 0 }, MARGIN);
    bits
}

/// The wave at so many cells, from the start of the margin on.
fn half_cells(wave: &Wave, cells: usize) -> HalfCells {
    let length = wave.samples_per_cell;
    let peak = wave.samples.iter().fold(f32::MIN_POSITIVE, |peak, sample| sample.abs().max(peak));
    let full_scale = f32::from(i16::MAX);
    let digitized =
        wave.samples.iter().map(|sample| dsp::round_within(sample / peak * full_scale, full_scale));
    // The interpolator would take the first and the last sample to go on for ever.
    let samples: Vec<i16> = [0].into_iter().chain(digitized).chain([0]).collect();
    let first = 1.0 + wave.recorded.start - MARGIN as f64 * length;
    let mut signal = HalfCells::new(LEAST_REACH);
    signal.extend(&Equalizer::flat(length), (Samples::Wide(&samples), 0.0), first, length, cells);
    signal.finish();
    signal
}

impl Stage for PerfectClock {
    type In = Wave;
    type Out = Cells;

    fn process(&self, packet: Packet<Wave>) -> Result<Packet<Cells>> {
        let Packet { payload: wave, mut origin } = packet;
        let written = origin.written.take().context(
            "it needs a wave of a steady speed: one from `magnetize` and a `transport` with `flutter = 0`",
        )?;
        let (target, cells) = self.read(&wave, &written);
        origin.set_target(target);
        // From here on, places count cells.
        let first = origin.span.start;
        origin.clock = Some(Clock::counting_from(first).into());
        origin.span = first + MARGIN as u64..first + (MARGIN + written.len()) as u64;
        Ok(Packet { payload: Cells(cells), origin })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::detect::Viterbi;
    use crate::medium::{Flutter, Magnetize, Noise, ReadHead, Transport};
    use crate::packet::Payload;
    use crate::testing::{random_bits, run_serial};

    /// A Lorentzian channel with pulses 2.5 cells wide.
    fn wave_of(written: &Bits, samples_per_cell: f64, flutter: f64, snr_db: f64) -> Packet<Wave> {
        let flux = Magnetize::default().process(Packet::new(written.clone())).unwrap();
        let transport = Transport::new(samples_per_cell, 256.0, Flutter::new(flutter, 1e4, 1));
        let head = ReadHead { pw50: 2.5, gap: 0.0, resonance: 100.0, low_cut: 0.0, ..ReadHead::default() };
        let wave = head.process(run_serial(transport, &[flux], 1).remove(0)).unwrap();
        Noise::new(snr_db, 1).process(wave).unwrap()
    }

    fn errors(written: &Bits, wave: &Packet<Wave>, target: &str) -> usize {
        let cells = PerfectClock::new(target.parse().unwrap()).process(wave.clone()).unwrap();
        let read = Viterbi::default().process(cells).unwrap();
        let mut bits = Vec::new();
        read.payload.flatten(&read.origin, &mut bits);
        assert_eq!(bits.len(), written.len());
        bits.into_iter().zip(written.iter()).filter(|&(read, written)| read != u8::from(written)).count()
    }

    #[test]
    fn every_bit_comes_back_in_step_at_any_sample_rate() {
        let written = random_bits(1, 10_001);
        for samples_per_cell in [2.0, 2.37, 9.0] {
            let wave = wave_of(&written, samples_per_cell, 0.0, 30.0);
            for target in ["pr4", "epr4", "e2pr4", "-1,0,1", "gpr2", "gpr", "gpr9"] {
                assert_eq!(errors(&written, &wave, target), 0, "{samples_per_cell} {target}");
            }
        }
    }

    #[test]
    fn at_a_high_density_a_longer_target_gains_and_a_fitted_one_most() {
        let written = random_bits(1, 300_000);
        let wave = wave_of(&written, 2.0, 0.0, 11.0);
        let counts = ["pr4", "epr4", "gpr"].map(|target| errors(&written, &wave, target));
        assert!(counts[0] > 2 * counts[1] && counts[1] > counts[2], "{counts:?}");
    }

    #[test]
    fn it_refuses_flutter_and_takes_tiny_packets_and_silence() {
        let fluttering = wave_of(&random_bits(1, 1000), 2.0, 1e-4, 30.0);
        assert!(PerfectClock::default().process(fluttering).unwrap_err().to_string().contains("steady"));
        for written in [random_bits(1, 1), random_bits(1, 9), Bits::from_words(Vec::new(), 5000)] {
            let mut wave = wave_of(&written, 2.0, 0.0, 30.0);
            for sample in [0.3, f32::NAN, f32::INFINITY] {
                wave.payload.samples[0] = sample;
                for target in ["pr4", "1", "gpr9"] {
                    assert!(errors(&written, &wave, target) <= written.len());
                }
            }
        }
    }
}
