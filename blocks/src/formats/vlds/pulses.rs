//! The servo track and the filemark track (6.6.7.3), which have pulses for each revolution of the scanner.

use std::collections::VecDeque;

use anyhow::{Result, ensure};
use serde_json::Value;

use crate::dsp::{RunSums, quantile};
use crate::failure::NoRecording;
use crate::output::{Quality, Row, Tabular};
use crate::packet::{Bits, Origin, Packet, Payload};
use crate::runtime::Serial;

/// The cells that the model has for a revolution, which is 1.5492 mm of tape, and so 2.5 µm each.
const CELLS: usize = 620;
/// In cells: where the servo pulse starts and its length, and the same for the first pulse of a filemark, 4.75 ms later.
const SERVO: (usize, usize) = (CELLS / 2, 7);
const FILEMARK: (usize, usize) = (CELLS / 2 + 180, 2);
const FILEMARK_SPACING: usize = 12;
pub(super) const FILEMARK_PULSES: usize = 3;
/// In revolutions after the servo pulse: a filemark starts after 4 to 5.5 ms, and takes up to 0.09 mm.
pub(super) const FILEMARK_WINDOW: std::ops::Range<f64> = 0.22..0.42;

/// Faster captures are averaged down to at least this rate.
const WORKING_RATE: f64 = 96_000.0;
/// The samples that one threshold and one speed hold for.
const WINDOW: usize = 1 << 17;

/// What the longitudinal tracks have for one principal block.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Revolution {
    /// Counts from 1 at the first servo pulse. The tracks hold no number.
    pub block: u64,
    /// The pulses of a filemark that were found. Any of the three makes one.
    pub filemark_pulses: u32,
    /// The servo pulse before or after is one revolution away.
    pub in_step: bool,
}

impl Payload for Revolution {
    const NAME: &'static str = "revolutions";
    type Plain = u8;

    fn flatten(&self, _: &Origin, out: &mut Vec<u8>) {
        out.push(self.filemark_pulses as u8);
    }
}

impl Tabular for Revolution {
    const COLUMNS: &[&str] = &["block", "filemark", "pulses"];
    const INPUT_COLUMNS: &[&str] = &["filemark"];
    const EXAMPLE: &str = "0";

    fn values(&self) -> Vec<Value> {
        vec![self.block.into(), self.filemark_pulses.min(1).into(), self.filemark_pulses.into()]
    }

    fn from_row(row: &Row, number: u64) -> Result<Self> {
        let pulses = row.number("pulses", 4)?.filter(|&count| count > 0).unwrap_or(3);
        let filemark_pulses = row.number("filemark", 2)?.unwrap_or(0) * pulses;
        Ok(Revolution { block: number + 1, filemark_pulses, in_step: true })
    }

    fn quality(&self) -> Quality {
        Quality { verified: self.in_step, bits: 1, snr_db: None, address: Some(self.block) }
    }
}

/// Gives two packets for each revolution: the magnetization of the servo track, and of the filemark track.
#[derive(Clone, Debug, Default)]
pub struct RevolutionFramer {
    packets: u64,
}

impl Serial for RevolutionFramer {
    type In = Packet<Revolution>;
    type Out = Packet<Bits>;

    fn feed(&mut self, revolutions: &[Packet<Revolution>], out: &mut Vec<Packet<Bits>>) -> Result<()> {
        for revolution in revolutions {
            let filemark_pulses = revolution.payload.filemark_pulses as usize;
            for ((start, length), count) in [(SERVO, 1), (FILEMARK, filemark_pulses)] {
                let is_pulse =
                    |from: usize| from / FILEMARK_SPACING < count && from % FILEMARK_SPACING < length;
                let cells = (0..CELLS).map(|cell| cell.checked_sub(start).is_some_and(is_pulse)).collect();
                out.push(Packet::numbered(self.packets, cells));
                self.packets += 1;
            }
        }
        Ok(())
    }
}

/// Finds the revolutions in frames of two samples, at any speed: the servo track's, and the filemark track's.
#[derive(Clone, Debug)]
pub struct RevolutionDeframer {
    decimators: [RunSums; 2],
    turn: usize,
    held: [Vec<f32>; 2],
    first_held: u64,
    /// The samples of each track that stand out, and that no revolution has taken.
    peaks: [VecDeque<u64>; 2],
    period: Option<f64>,
    /// The last servo pulse, and its count.
    last: Option<(u64, u64)>,
    in_step: u64,
}

/// The places that stand out from the noise, and are not far below the highest.
pub(super) fn peaks(signal: &[f32]) -> impl Iterator<Item = usize> {
    let middle = quantile(signal.iter().copied(), 0.5);
    let sizes = || signal.iter().map(move |value| (value - middle).abs());
    let threshold = (9.0 * quantile(sizes(), 0.5)).max(0.35 * sizes().fold(0.0, f32::max)).max(300.0);
    sizes().enumerate().filter(move |&(_, size)| size > threshold).map(|(place, _)| place)
}

/// The pulses of a filemark that peaks make up, from their places in revolutions.
pub(super) fn count_pulses(places: &[f64]) -> usize {
    places.chunk_by(|a, b| b - a < 0.4 * FILEMARK_SPACING as f64 / CELLS as f64).count()
}

impl RevolutionDeframer {
    /// With the capture's `rate`, it can read one that was taken far faster than it needs.
    pub fn new(rate: Option<f64>) -> Self {
        let decimator = RunSums::down_to(rate.unwrap_or(0.0), WORKING_RATE);
        RevolutionDeframer {
            decimators: [decimator.clone(), decimator],
            turn: 0,
            held: Default::default(),
            first_held: 0,
            peaks: Default::default(),
            period: None,
            last: None,
            in_step: 0,
        }
    }

    /// The usual time from one servo pulse to the next.
    fn measure_period(&self) -> Option<f64> {
        let servo = &self.peaks[0];
        let rests: Vec<f32> =
            servo.iter().zip(servo.iter().skip(1)).map(|(from, to)| (to - from) as f32).collect();
        let mean = rests.iter().sum::<f32>() / rests.len().max(1) as f32;
        Some(f64::from(quantile(rests.into_iter().filter(|&rest| rest > mean), 0.5)))
            .filter(|&period| period > 100.0)
    }

    fn search(&mut self, has_ended: bool, out: &mut Vec<Packet<Revolution>>) {
        let count = self.held[1].len();
        for (signal, found) in self.held.iter_mut().zip(&mut self.peaks) {
            found.extend(peaks(&signal[..count]).map(|place| self.first_held + place as u64));
            signal.clear();
        }
        self.first_held += count as u64;
        self.period = self.measure_period().or(self.period);
        let Some(period) = self.period else { return self.peaks.iter_mut().for_each(VecDeque::clear) };
        let is_ready = |&start: &u64| has_ended || start as f64 + 1.2 * period < self.first_held as f64;
        while let Some(start) = self.peaks[0].front().copied().filter(is_ready) {
            let revolutions = |sample: u64| (sample as f64 - start as f64) / period;
            let [servo, filemark] = &mut self.peaks;
            servo.drain(..servo.partition_point(|&sample| revolutions(sample) < 0.5));
            let marks = filemark
                .drain(..filemark.partition_point(|&sample| revolutions(sample) < FILEMARK_WINDOW.end));
            let marks: Vec<f64> =
                marks.map(revolutions).filter(|place| FILEMARK_WINDOW.contains(place)).collect();
            let pulses = count_pulses(&marks).min(FILEMARK_PULSES);
            let mut neighbours =
                self.last.map(|(sample, _)| sample).into_iter().chain(servo.front().copied());
            // A filemark may lie beyond the end of the capture.
            let in_step = neighbours.any(|sample| (revolutions(sample).abs() - 1.0).abs() < 0.1)
                && revolutions(self.first_held) > FILEMARK_WINDOW.end;
            let block =
                self.last.map_or(1, |(sample, block)| block + (-revolutions(sample)).round().max(1.0) as u64);
            let mut packet =
                Packet::numbered(block, Revolution { block, filemark_pulses: pulses as u32, in_step });
            let run = u64::from(self.decimators[0].run);
            packet.origin.span = start * run..(start + period as u64) * run;
            self.last = Some((start, block));
            self.in_step += u64::from(in_step);
            out.push(packet);
        }
        let [servo, filemark] = &mut self.peaks;
        filemark.drain(..filemark.partition_point(|sample| servo.front().is_none_or(|start| sample < start)));
    }
}

impl Serial for RevolutionDeframer {
    type In = i16;
    type Out = Packet<Revolution>;

    fn feed(&mut self, samples: &[i16], out: &mut Vec<Packet<Revolution>>) -> Result<()> {
        for &sample in samples {
            let decimator = &mut self.decimators[self.turn];
            self.held[self.turn].extend(decimator.push(sample).map(|sum| sum as f32 / decimator.run as f32));
            self.turn ^= 1;
            if self.held[1].len() == WINDOW {
                self.search(false, out);
            }
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Revolution>>) -> Result<()> {
        self.search(true, out);
        ensure!(
            self.in_step > 0,
            NoRecording::because("the first of the two channels has no steady servo pulses")
        );
        Ok(())
    }
}
