//! Devices through SoapySDR.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustfft::num_complex::{Complex, Complex32};
use soapysdr::{Device, Direction, ErrorCode, Format, RxStream, StreamSample, TxStream};

use super::stamps::{Stamps, Timing};
use super::{Arrival, DeviceOptions, Digitizer};
use crate::capture::Upconverter;
use crate::dsp::round_within;
use crate::output::Ledger;
use crate::runtime::Sink;

const WAIT_US: i64 = 100_000;
const PIECE: usize = 1 << 16;

/// The share by which a device's rate may differ from the one that was asked for, and the same for its gain in decibels.
const RATE_TOLERANCE: f64 = 1e-4;
const GAIN_TOLERANCE: f64 = 0.05;

/// A DAC starts once so many samples are ready, so that the graph has time to get up to speed.
const READY_SAMPLES: usize = 1 << 22;

/// A sample as a device has it.
trait Sample: StreamSample + Copy + Default + Send + 'static {
    fn parts(self) -> [f32; 2];
    fn from_real(value: f32) -> Self;
}

macro_rules! sample {
    ($real:ty) => {
        impl Sample for $real {
            fn parts(self) -> [f32; 2] {
                [self.into(), 0.0]
            }

            fn from_real(value: f32) -> Self {
                value as $real
            }
        }

        impl Sample for Complex<$real> {
            fn parts(self) -> [f32; 2] {
                [self.re.into(), self.im.into()]
            }

            fn from_real(value: f32) -> Self {
                Complex { re: <$real>::from_real(value), ..Complex::default() }
            }
        }
    };
}

sample!(i16);
sample!(f32);

/// The formats that are used, the best first, and whether each is complex.
const FORMATS: [(Format, bool); 4] =
    [(Format::S16, false), (Format::F32, false), (Format::CS16, true), (Format::CF32, true)];

pub(super) fn list(filter: &str) -> Result<Vec<[String; 2]>> {
    let describe = |found: soapysdr::Args| {
        let args: Vec<String> = found
            .iter()
            .filter(|(key, _)| *key != "label")
            .map(|(key, value)| format!("{key}={value}"))
            .collect();
        [args.join(","), found.get("label").unwrap_or_default().to_owned()]
    };
    Ok(soapysdr::enumerate(filter)?.into_iter().map(describe).collect())
}

/// A device that has been set.
struct Opened {
    device: Device,
    name: String,
    format: Format,
    rate: f64,
    /// Zero for real samples.
    frequency: f64,
    /// The value of a sample at full scale.
    full_scale: f32,
}

/// A converter of 12 bits may give its samples unshifted, and its driver then says so.
fn full_scale(device: &Device, way: Direction, channel: usize, format: Format) -> f32 {
    let is_integer = |format| matches!(format, Format::S16 | Format::CS16);
    match device.native_stream_format(way, channel) {
        _ if !is_integer(format) => 1.0,
        // Some say 2047 for 2048.
        Ok((native, scale @ 2.0..=32768.0)) if is_integer(native) => {
            (scale as u32).next_power_of_two() as f32
        }
        _ => 32768.0,
    }
}

fn set_rate(device: &Device, way: Direction, channel: usize, asked: f64) -> Result<()> {
    device.set_sample_rate(way, channel, asked).context("cannot set the rate")?;
    let rate = device.sample_rate(way, channel)?;
    ensure!(
        (rate / asked - 1.0).abs() <= RATE_TOLERANCE,
        "it cannot run at that rate. The nearest is {rate}"
    );
    Ok(())
}

fn set_gain(device: &Device, way: Direction, channel: usize, asked: f64) -> Result<()> {
    let range = device.gain_range(way, channel)?;
    let range = range.minimum..=range.maximum;
    ensure!(
        range.start() >= range.end() || range.contains(&asked),
        "it cannot have that gain, only {} to {} dB",
        range.start(),
        range.end()
    );
    if device.has_gain_mode(way, channel)? {
        device.set_gain_mode(way, channel, false).context("cannot turn its AGC off")?;
    }
    device.set_gain(way, channel, asked).context("cannot set the gain")
}

fn set_channel(device: &Device, options: &DeviceOptions, way: Direction, channel: usize) -> Result<()> {
    if let Some(antenna) = &options.antenna {
        let antennas = device.antennas(way, channel)?;
        let known = antennas.iter().find(|known| known.eq_ignore_ascii_case(antenna));
        device.set_antenna(
            way,
            channel,
            known
                .with_context(|| format!("it has no antenna `{antenna}`, only {}", antennas.join(", ")))?
                .as_str(),
        )?;
    }
    if let Some(rate) = options.rate {
        set_rate(device, way, channel, rate)?;
    }
    if let Some(gain) = options.gain {
        set_gain(device, way, channel, gain)?;
    }
    if let Some(hertz) = options.frequency {
        device.set_frequency(way, channel, hertz, ()).context("cannot tune it")?;
    }
    Ok(())
}

fn open(options: &DeviceOptions, way: Direction, ledger: &Ledger) -> Result<Opened> {
    let name = format!("device {}", options.args);
    let channel = options.channel;
    let last = channel + options.channels.max(1) - 1;
    let set_up = || {
        let device = Device::new(options.args.as_str())
            .context("cannot open it. `tapeflow devices` lists what is attached")?;
        let channels = device.num_channels(way)?;
        ensure!(
            last < channels,
            "there is no channel {last}: it has {channels} in this direction, counted from 0"
        );
        let offered = device.stream_formats(way, channel)?;
        let suits = |(format, complex): &(Format, bool)| {
            offered.contains(format) && options.complex.is_none_or(|wanted| wanted == *complex)
        };
        let (format, is_complex) = FORMATS
            .into_iter()
            .find(suits)
            .with_context(|| format!("it has no such samples, only {offered:?}"))?;
        for channel in channel..=last {
            set_channel(&device, options, way, channel)?;
            if let Some(asked) = options.gain
                && let gain = device.gain(way, channel)?
                && (gain - asked).abs() > GAIN_TOLERANCE
            {
                ledger.note(format!("{name} has a gain of {gain} dB, not the {asked} that was asked for"));
            }
        }
        let rate = device.sample_rate(way, channel)?;
        ensure!(rate > 0.0, "it has no sample rate. Give --rate");
        let frequency = if is_complex { device.frequency(way, channel)? } else { 0.0 };
        let full_scale = full_scale(&device, way, channel, format);
        Ok(Opened { device, name: name.clone(), format, rate, frequency, full_scale })
    };
    set_up().context(name.clone())
}

struct Receiver<S: Sample> {
    stream: RxStream<S>,
    /// These two have one for each channel.
    buffers: Vec<Vec<S>>,
    upconverters: Vec<Upconverter>,
    name: String,
    rate: f64,
    patience: Duration,
    last_samples: Instant,
    full_scale: f32,
    stamps: Stamps,
    ledger: Ledger,
    has_overflowed: bool,
    /// What came after an overflow, and waits until that has been told.
    waiting: Option<Vec<i16>>,
}

impl<S: Sample> Receiver<S> {
    fn start(opened: Opened, options: &DeviceOptions, ledger: &Ledger) -> Result<Box<dyn Digitizer>> {
        let channels: Vec<usize> = (options.channel..).take(options.channels.max(1)).collect();
        let upconverters = channels.iter().map(|_| Upconverter::new(opened.frequency / opened.rate));
        let upconverters =
            upconverters.collect::<Result<_>>().context("give --frequency, at most half the rate")?;
        let mut stream = opened.device.rx_stream::<S>(&channels)?;
        stream.activate(None)?;
        Ok(Box::new(Receiver {
            stream,
            buffers: vec![vec![S::default(); PIECE]; channels.len()],
            upconverters,
            name: opened.name,
            rate: opened.rate,
            patience: options.patience,
            last_samples: Instant::now(),
            full_scale: opened.full_scale,
            stamps: Stamps::new(opened.rate),
            ledger: ledger.clone(),
            has_overflowed: false,
            waiting: None,
        }))
    }

    fn arrived(&mut self, count: usize) -> Arrival {
        let mut samples = Vec::new();
        let channels = self.buffers.len();
        let gain = 32768.0 / self.full_scale;
        for (channel, (buffer, upconverter)) in self.buffers.iter().zip(&mut self.upconverters).enumerate() {
            let real = upconverter.convert(buffer[..count].iter().map(|sample| sample.parts()));
            samples.resize(real.len() * channels, 0);
            for (frame, value) in samples.chunks_exact_mut(channels).zip(real) {
                frame[channel] = round_within(value * gain, 32767.0);
            }
        }
        self.last_samples = Instant::now();
        let has_overflowed = std::mem::take(&mut self.has_overflowed);
        let lost = match self.stamps.take(self.stream.time_ns(), count, has_overflowed) {
            Timing::Lost(lost) => Some((lost as f64 * self.upconverters[0].ratio()) as u64),
            Timing::Unbroken if has_overflowed => None,
            Timing::Unbroken => return Arrival::Samples(samples),
            Timing::Unproved => {
                self.ledger.note(format!(
                    "the time stamps of {} jumped before they had proved true, and were not believed",
                    self.name
                ));
                return Arrival::Samples(samples);
            }
        };
        self.waiting = Some(samples);
        Arrival::Overflow(lost)
    }
}

impl<S: Sample> Digitizer for Receiver<S> {
    fn read(&mut self) -> Result<Arrival> {
        if let Some(samples) = self.waiting.take() {
            return Ok(Arrival::Samples(samples));
        }
        let mut buffers: Vec<&mut [S]> = self.buffers.iter_mut().map(|buffer| &mut buffer[..]).collect();
        match self.stream.read(&mut buffers, WAIT_US) {
            Ok(count @ 1..) => return Ok(self.arrived(count.min(PIECE))),
            Err(error) if matches!(error.code, ErrorCode::Overflow | ErrorCode::Corruption) => {
                self.has_overflowed = true
            }
            Err(error) if error.code != ErrorCode::Timeout => {
                return Ok(Arrival::CutShort(format!(
                    "{} failed ({error}). Is it still plugged in?",
                    self.name
                )));
            }
            _ => std::thread::sleep(Duration::from_micros(200)),
        }
        Ok(match self.last_samples.elapsed() {
            idle if idle > self.patience => {
                Arrival::CutShort(format!("{} gave no samples for {:.1} s", self.name, idle.as_secs_f64()))
            }
            _ => Arrival::Samples(Vec::new()),
        })
    }

    fn name(&self) -> String {
        self.name.clone()
    }

    fn rate(&self) -> Option<f64> {
        Some(self.rate * self.upconverters[0].ratio())
    }

    fn channels(&self) -> usize {
        self.buffers.len()
    }

    fn is_impatient(&self) -> bool {
        true
    }
}

pub(super) fn receiver(options: &DeviceOptions, ledger: &Ledger) -> Result<Box<dyn Digitizer>> {
    let opened = open(options, Direction::Rx, ledger)?;
    let name = opened.name.clone();
    let start = match opened.format {
        Format::S16 => Receiver::<i16>::start,
        Format::F32 => Receiver::<f32>::start,
        Format::CS16 => Receiver::<Complex<i16>>::start,
        _ => Receiver::<Complex32>::start,
    };
    start(opened, options, ledger).context(name)
}

struct Transmitter<S: Sample> {
    stream: TxStream<S>,
    name: String,
    patience: Duration,
    full_scale: f32,
    /// Converted, and not yet sent.
    ready: Vec<S>,
    sent: u64,
}

impl<S: Sample> Transmitter<S> {
    fn start(opened: Opened, options: &DeviceOptions) -> Result<Box<dyn Sink<In = i16>>> {
        ensure!(
            opened.frequency == 0.0,
            "it is tuned to {} Hz, and a write signal needs 0. Give --frequency 0",
            opened.frequency
        );
        let stream = opened.device.tx_stream::<S>(&[options.channel])?;
        Ok(Box::new(Transmitter {
            stream,
            name: opened.name,
            patience: options.patience,
            full_scale: opened.full_scale,
            ready: Vec::new(),
            sent: 0,
        }))
    }

    fn convert(&mut self, samples: &[i16]) {
        let gain = self.full_scale / 32768.0;
        self.ready.extend(samples.iter().map(|&sample| S::from_real(f32::from(sample) * gain)));
    }

    fn send(&mut self, is_last: bool) -> Result<()> {
        if !self.stream.active() {
            self.stream.activate(None)?;
        }
        let mut last_taken = Instant::now();
        let mut rest = &self.ready[..];
        while !rest.is_empty() {
            let written = self.stream.write(&[rest], None, is_last, WAIT_US);
            let status = self.stream.read_status(&mut 0, &mut 0, &mut 0, 0);
            let is_dry = [&written, &status]
                .iter()
                .any(|result| result.as_ref().is_err_and(|error| error.code == ErrorCode::Underflow));
            // Some DACs run from the moment that they are started, which leaves no hole before the first sample.
            ensure!(
                !is_dry || is_last || self.sent == 0,
                "it ran dry near sample {}, so the tape has a hole there. Try a lower rate",
                self.sent
            );
            match written {
                Ok(count @ 1..) => {
                    rest = &rest[count.min(rest.len())..];
                    self.sent += count as u64;
                    last_taken = Instant::now();
                }
                Err(error) if !matches!(error.code, ErrorCode::Timeout | ErrorCode::Underflow) => {
                    bail!("it failed ({error}). Is it still plugged in?")
                }
                _ => ensure!(last_taken.elapsed() < self.patience, "it takes no samples"),
            }
        }
        self.ready.clear();
        Ok(())
    }

    /// Silence ends the burst, and leaves no current in the head.
    fn end_burst(&mut self) -> Result<()> {
        self.send(false)?;
        self.convert(&[0; 1024]);
        self.send(true)?;
        Ok(self.stream.deactivate(None)?)
    }
}

impl<S: Sample> Sink for Transmitter<S> {
    type In = i16;

    fn feed(&mut self, samples: &[i16]) -> Result<()> {
        self.convert(samples);
        if !self.stream.active() && self.ready.len() < READY_SAMPLES {
            return Ok(());
        }
        self.send(false).context(self.name.clone())
    }

    fn finish(&mut self) -> Result<()> {
        self.end_burst().context(self.name.clone())
    }
}

pub(super) fn transmitter(options: &DeviceOptions, ledger: &Ledger) -> Result<Box<dyn Sink<In = i16>>> {
    let opened = open(options, Direction::Tx, ledger)?;
    let name = opened.name.clone();
    let start = match opened.format {
        Format::S16 => Transmitter::<i16>::start,
        Format::F32 => Transmitter::<f32>::start,
        Format::CS16 => Transmitter::<Complex<i16>>::start,
        _ => Transmitter::<Complex32>::start,
    };
    start(opened, options).context(name)
}
