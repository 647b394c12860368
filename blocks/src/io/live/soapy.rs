//! Devices through SoapySDR.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustfft::num_complex::{Complex, Complex32};
use soapysdr::{Device, Direction, ErrorCode, Format, RxStream, StreamSample, TxStream};

use super::{Arrival, DeviceOptions, Digitizer};
use crate::capture::Upconverter;
use crate::dsp::round_within;
use crate::output::Ledger;
use crate::runtime::Sink;

const WAIT_US: i64 = 100_000;
const PIECE: usize = 1 << 16;

/// A sample as a device has it. Full scale is one.
trait Sample: StreamSample + Copy + Default + Send + 'static {
    fn parts(self) -> [f32; 2];
    fn from_real(sample: i16) -> Self;
}

macro_rules! sample {
    ($real:ty, $scale:expr, $from:expr) => {
        impl Sample for $real {
            fn parts(self) -> [f32; 2] {
                [f32::from(self) / $scale, 0.0]
            }

            fn from_real(sample: i16) -> Self {
                $from(sample)
            }
        }

        impl Sample for Complex<$real> {
            fn parts(self) -> [f32; 2] {
                [self.re.parts()[0], self.im.parts()[0]]
            }

            fn from_real(sample: i16) -> Self {
                Complex { re: <$real>::from_real(sample), ..Complex::default() }
            }
        }
    };
}

sample!(i16, 32768.0, std::convert::identity);
sample!(f32, 1.0, |sample| f32::from(sample) / 32768.0);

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
    options
        .rate
        .map(|rate| device.set_sample_rate(way, channel, rate))
        .transpose()
        .context("cannot set the rate")?;
    options
        .gain
        .map(|gain| device.set_gain(way, channel, gain))
        .transpose()
        .context("cannot set the gain")?;
    options
        .frequency
        .map(|hertz| device.set_frequency(way, channel, hertz, ()))
        .transpose()
        .context("cannot tune it")?;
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
        }
        let rate = device.sample_rate(way, channel)?;
        ensure!(rate > 0.0, "it has no sample rate. Give --rate");
        if options.rate.is_some_and(|asked| (rate / asked - 1.0).abs() > 1e-4) {
            // A DAC at another rate would write the tape at another density.
            ensure!(way == Direction::Rx, "it cannot run at that rate. The nearest is {rate}");
            ledger
                .note(format!("{name} runs at {rate} samples a second, not at the rate that was asked for"));
        }
        let frequency = if is_complex { device.frequency(way, channel)? } else { 0.0 };
        Ok(Opened { device, name: name.clone(), format, rate, frequency })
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
    /// When the next sample is due by the device's clock, and whether that clock has kept step with the samples.
    due_ns: Option<i64>,
    clock_is_true: bool,
    has_overflowed: bool,
    /// What came after an overflow, and waits until that has been told.
    waiting: Option<Vec<i16>>,
}

impl<S: Sample> Receiver<S> {
    fn start(opened: Opened, options: &DeviceOptions) -> Result<Box<dyn Digitizer>> {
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
            due_ns: None,
            clock_is_true: false,
            has_overflowed: false,
            waiting: None,
        }))
    }

    fn arrived(&mut self, count: usize) -> Arrival {
        let mut samples = Vec::new();
        let channels = self.buffers.len();
        for (channel, (buffer, upconverter)) in self.buffers.iter().zip(&mut self.upconverters).enumerate() {
            let real = upconverter.convert(buffer[..count].iter().map(|sample| sample.parts()));
            samples.resize(real.len() * channels, 0);
            for (frame, value) in samples.chunks_exact_mut(channels).zip(real) {
                frame[channel] = round_within(value * 32768.0, 32767.0);
            }
        }
        let now = self.stream.time_ns();
        let due = self.due_ns.replace(now.wrapping_add((count as f64 * 1e9 / self.rate) as i64));
        let late = due.map(|due| now.wrapping_sub(due) as f64 * self.rate / 1e9);
        let lost = late.filter(|&late| self.clock_is_true && late > 1.5);
        self.last_samples = Instant::now();
        if !std::mem::take(&mut self.has_overflowed) && lost.is_none() {
            self.clock_is_true = late.is_some_and(|late| late.abs() <= 1.5);
            return Arrival::Samples(samples);
        }
        self.waiting = Some(samples);
        Arrival::Overflow(lost.map(|lost| (lost.round() * self.upconverters[0].ratio()) as u64))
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
    start(opened, options).context(name)
}

struct Transmitter<S: Sample> {
    stream: TxStream<S>,
    name: String,
    patience: Duration,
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
        Ok(Box::new(Transmitter { stream, name: opened.name, patience: options.patience, sent: 0 }))
    }

    fn send(&mut self, samples: &[i16], is_last: bool) -> Result<()> {
        if !self.stream.active() {
            self.stream.activate(None)?;
        }
        let (converted, mut last_taken): (Vec<S>, _) =
            (samples.iter().map(|&sample| S::from_real(sample)).collect(), Instant::now());
        let mut rest = &converted[..];
        while !rest.is_empty() {
            let written = self.stream.write(&[rest], None, is_last, WAIT_US);
            let status = self.stream.read_status(&mut 0, &mut 0, &mut 0, 0);
            if !is_last
                && [&written, &status]
                    .iter()
                    .any(|result| result.as_ref().is_err_and(|error| error.code == ErrorCode::Underflow))
            {
                bail!("it ran dry near sample {}, so the tape has a hole there. Try a lower rate", self.sent);
            }
            match written {
                Ok(count @ 1..) => {
                    (rest, self.sent, last_taken) =
                        (&rest[count.min(rest.len())..], self.sent + count as u64, Instant::now())
                }
                Err(error) if error.code != ErrorCode::Timeout => {
                    bail!("it failed ({error}). Is it still plugged in?")
                }
                _ => ensure!(last_taken.elapsed() < self.patience, "it takes no samples"),
            }
        }
        Ok(())
    }
}

impl<S: Sample> Sink for Transmitter<S> {
    type In = i16;

    fn feed(&mut self, samples: &[i16]) -> Result<()> {
        self.send(samples, false).context(self.name.clone())
    }

    /// Silence ends the burst, and leaves no current in the head.
    fn finish(&mut self) -> Result<()> {
        self.send(&[0; 1024], true)
            .and_then(|()| Ok(self.stream.deactivate(None)?))
            .context(self.name.clone())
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
