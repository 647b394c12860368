//! Pilot tones: following one, cancelling it, and using what it says.

use std::f64::consts::{PI, TAU};

use anyhow::{Result, ensure};
use rustfft::num_complex::Complex64;

use crate::dsp::{round_within, tone_in};
use crate::output::{Ledger, Output, Pilot, rounded};
use crate::packet::{Origin, Packet, Payload};
use crate::runtime::{Knob, Serial, Sink};

/// A pilot at one place.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Reading {
    /// The place in the capture.
    pub sample: u64,
    /// In cycles a sample.
    pub frequency: f64,
    /// Its amplitude: a share of full scale, or for DCRsi, of the data's magnetization.
    pub level: f64,
    /// In radians: that of a cosine at `sample`, or for DCRsi, the lead over a head that is on its track.
    pub phase: Option<f64>,
    /// In track pitches, positive toward the next track.
    pub tracking_error: Option<f64>,
    /// Its weight in a mean: one, or less while a tracker's own average is still filling.
    pub weight: f64,
}

/// Readings, in order.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Readings(pub Vec<Reading>);

impl Payload for Readings {
    const NAME: &'static str = "readings";
    type Plain = f32;

    /// The tracking error, or without one, the level.
    fn flatten(&self, _: &Origin, out: &mut Vec<f32>) {
        out.extend(self.0.iter().map(|reading| reading.tracking_error.unwrap_or(reading.level) as f32));
    }
}

/// Follows a tone, a window of samples at a time. It can pull in from one cycle a window away.
#[derive(Clone, Debug)]
pub struct ToneTracker {
    nominal: f64,
    frequency: f64,
    window: usize,
    held: Vec<f32>,
    first_held: u64,
    /// The tone at the start of the last window, which is half a window back.
    last: Option<Complex64>,
}

impl ToneTracker {
    /// `frequency` is in cycles a sample, and each reading looks at so many `cycles`.
    pub fn new(frequency: f64, cycles: f64) -> Result<Self> {
        ensure!(frequency > 0.0 && frequency < 0.5, "the tone must lie below half the sample rate");
        let window = (cycles / frequency / 2.0).ceil() as usize * 2;
        ensure!((8..=1 << 24).contains(&window), "a window of {window} samples is too short or too long");
        // Starting half a window early lets two windows cover each sample.
        let held = vec![0.0; window / 2];
        Ok(ToneTracker { nominal: frequency, frequency, window, held, first_held: 0, last: None })
    }

    /// Calls `each` with every whole window, the tone at its start, and the reading at its middle.
    fn push(&mut self, samples: &[i16], mut each: impl FnMut(&[f32], Complex64, Reading)) {
        self.held.extend(samples.iter().map(|&sample| f32::from(sample) / 32768.0));
        let hop = self.window / 2;
        let mut start = 0;
        while let Some(window) = self.held.get(start..start + self.window) {
            let tone = tone_in(window, self.frequency);
            let half_turn = Complex64::cis(TAU * self.frequency * hop as f64);
            let middle = tone * half_turn;
            let reading = Reading {
                sample: self.first_held,
                frequency: self.frequency,
                level: tone.norm(),
                phase: Some(middle.arg()),
                tracking_error: None,
                weight: 1.0,
            };
            each(window, tone, reading);
            // The phase at a window's middle is right even when the frequency is not.
            let miss =
                self.last.replace(middle).map_or(0.0, |last| (middle * (last * half_turn).conj()).arg());
            let range = self.nominal * 0.1 + 1.0 / self.window as f64;
            self.frequency = (self.frequency + 0.3 * miss / TAU / hop as f64)
                .clamp(self.nominal - range, self.nominal + range);
            start += hop;
            self.first_held += hop as u64;
        }
        self.held.drain(..start);
    }
}

impl Serial for ToneTracker {
    type In = i16;
    type Out = Packet<Readings>;

    fn feed(&mut self, samples: &[i16], out: &mut Vec<Packet<Readings>>) -> Result<()> {
        let hop = self.window as u64 / 2;
        self.push(samples, |_, _, reading| {
            out.push(Packet::numbered(reading.sample / hop, Readings(vec![reading])))
        });
        Ok(())
    }
}

/// Takes the tone that a tracker follows out of the signal.
#[derive(Clone, Debug)]
pub struct ToneCanceller {
    tracker: ToneTracker,
    /// The tone of the last window's second half, which fades out as the next fades in.
    fading: Option<Vec<f64>>,
    /// The samples taken and not yet given.
    owed: usize,
}

impl ToneCanceller {
    /// The canceller for this tracker's tone.
    pub fn new(tracker: ToneTracker) -> Self {
        ToneCanceller { tracker, fading: None, owed: 0 }
    }

    fn cancel(&mut self, samples: &[i16], out: &mut Vec<i16>) {
        let Self { tracker, fading, owed } = self;
        tracker.push(samples, |window, tone, reading| {
            let taper = |n: usize| (PI * (n as f64 + 0.5) / window.len() as f64).sin().powi(2);
            let mut rising: Vec<f64> = (0..window.len())
                .map(|n| taper(n) * (tone * Complex64::cis(TAU * reading.frequency * n as f64)).re)
                .collect();
            if let Some(falling) = fading.replace(rising.split_off(window.len() / 2)) {
                let count = rising.len().min(*owed);
                let rest = (0..count).map(|n| window[n] - (rising[n] + falling[n]) as f32);
                out.extend(rest.map(|value| round_within(value * 32768.0, 32767.0)));
                *owed -= count;
            }
        });
    }
}

impl Serial for ToneCanceller {
    type In = i16;
    type Out = i16;

    fn feed(&mut self, samples: &[i16], out: &mut Vec<i16>) -> Result<()> {
        self.owed += samples.len();
        self.cancel(samples, out);
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<i16>) -> Result<()> {
        self.cancel(&vec![0; self.tracker.window], out);
        Ok(())
    }
}

/// Puts the mean of the readings in the report, and can write each as a row of CSV.
pub struct PilotReport {
    ledger: Ledger,
    table: Option<Output>,
    rate: Option<f64>,
    provisional: bool,
    sums: Sums,
}

/// The sum of the readings' weights, and their weighted sums.
#[derive(Default)]
struct Sums {
    weight: f64,
    frequency: f64,
    level: f64,
    phase: f64,
    tracking_error: f64,
}

impl PilotReport {
    /// `rate` is the capture's. A `provisional` error rests on a guess about the format.
    pub fn new(
        ledger: Ledger,
        mut table: Option<Output>,
        rate: Option<f64>,
        provisional: bool,
    ) -> Result<Self> {
        if let Some(table) = &mut table {
            table.write(b"sample,frequency_hz,level,phase_degrees,tracking_error\n")?;
        }
        Ok(PilotReport { ledger, table, rate, provisional, sums: Sums::default() })
    }
}

impl Sink for PilotReport {
    type In = Packet<Readings>;

    fn feed(&mut self, packets: &[Packet<Readings>]) -> Result<()> {
        for reading in packets.iter().flat_map(|packet| &packet.payload.0) {
            let sums = &mut self.sums;
            sums.weight += reading.weight;
            sums.frequency += reading.weight * reading.frequency;
            sums.level += reading.weight * reading.level;
            sums.phase += reading.weight * reading.phase.unwrap_or(0.0);
            sums.tracking_error += reading.weight * reading.tracking_error.unwrap_or(0.0);
            if let Some(error) = reading.tracking_error {
                self.ledger.add_tracking_error(reading.sample, error);
            }
            self.ledger.set_pilot(Pilot {
                frequency_hz: self.rate.map(|rate| rounded(rate * sums.frequency / sums.weight, 1)),
                tracking_error: reading.tracking_error.map(|_| rounded(sums.tracking_error / sums.weight, 3)),
                level: Some(rounded(sums.level / sums.weight, 4)),
                // Without a tracking error, the phase has no reference.
                phase_degrees: reading
                    .tracking_error
                    .and(reading.phase)
                    .map(|_| rounded((sums.phase / sums.weight).to_degrees(), 1)),
                provisional: self.provisional,
            });
            if let Some(table) = &mut self.table {
                let values = [
                    self.rate.map(|rate| rate * reading.frequency),
                    Some(reading.level),
                    reading.phase.map(f64::to_degrees),
                    reading.tracking_error,
                ];
                let values =
                    values.map(|value| value.map_or(String::new(), |value| rounded(value, 5).to_string()));
                table.write(format!("{},{}\n", reading.sample, values.join(",")).as_bytes())?;
            }
        }
        Ok(())
    }
}

/// Steers a head back toward its track.
#[derive(Clone, Debug)]
pub struct Servo {
    steering: Knob,
    gain: f64,
}

impl Servo {
    /// Each reading turns `steering` by `gain` times its error.
    pub fn new(steering: Knob, gain: f64) -> Self {
        Servo { steering, gain }
    }
}

impl Sink for Servo {
    type In = Packet<Readings>;

    fn feed(&mut self, packets: &[Packet<Readings>]) -> Result<()> {
        let errors =
            packets.iter().flat_map(|packet| &packet.payload.0).filter_map(|reading| reading.tracking_error);
        self.steering.set((self.steering.get() - self.gain * errors.sum::<f64>()).clamp(-1.0, 1.0));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{noise, run_serial};

    #[test]
    fn a_tone_off_its_nominal_frequency_is_measured_and_cancelled() {
        let frequency = 0.010_15;
        let rest = noise(1, 60_001).iter().map(|value| value / 32).collect::<Vec<_>>();
        let phase = |sample: u64| TAU * frequency * sample as f64 + 1.0;
        let signal: Vec<i16> =
            rest.iter().zip(0..).map(|(rest, n)| rest + (8192.0 * phase(n).cos()) as i16).collect();
        let tracker = ToneTracker::new(0.01, 32.0).unwrap();
        let last = run_serial(tracker.clone(), &signal, 777).pop().unwrap().payload.0[0];
        assert!((last.frequency / frequency - 1.0).abs() < 1e-4 && (last.level - 0.25).abs() < 0.003);
        assert!(Complex64::cis(last.phase.unwrap() - phase(last.sample)).arg().abs() < 0.02);

        let cancelled = run_serial(ToneCanceller::new(tracker), &signal, 777);
        assert_eq!(cancelled.len(), signal.len());
        assert!((25_000..55_000).all(|n| (cancelled[n] - rest[n]).abs() < 100));
    }
}
