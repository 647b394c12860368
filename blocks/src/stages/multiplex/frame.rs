//! What a frame holds, whatever its format.

use std::fmt;
use std::ops::Range;

use serde::Serialize;

use crate::packet::{Origin, Payload};

/// What a channel carries.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Kind {
    Digital,
    /// Each sample is eight samples of a serial line, and eight of its clock.
    SampledSerial,
    Analogue,
    /// Left and right take turns.
    Stereo,
    Text,
    Time,
}

/// All that stays the same within one file of a channel.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Shape {
    /// Without one, it is the multiplexer's own clock.
    pub(crate) channel: Option<u8>,
    pub(crate) kind: Kind,
    /// In a sample, or in each half of a stereo one.
    pub(crate) bits: usize,
    /// If the multiplexer's own clock takes the samples.
    pub(crate) rate_hz: Option<f64>,
    /// Analogue samples are two's complement, not offset binary.
    pub(crate) is_signed: bool,
}

impl Shape {
    pub(crate) fn new(channel: u32, kind: Kind, bits: usize) -> Self {
        Shape { channel: Some(channel as u8), kind, bits, rate_hz: None, is_signed: false }
    }

    /// Whether its samples come at a rate. Text and times come when they will.
    pub(super) fn is_sampled(self) -> bool {
        !matches!(self.kind, Kind::Text | Kind::Time)
    }

    pub(crate) fn sample_bits(self) -> usize {
        if self.kind == Kind::Stereo { 2 * self.bits } else { self.bits }
    }
}

/// A time of the year.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Stamp {
    pub(crate) day: u32,
    pub(crate) hour: u32,
    pub(crate) minute: u32,
    pub(crate) second: u32,
    /// Tenths of a microsecond.
    pub(crate) ticks: u32,
}

impl Stamp {
    pub(crate) const TICKS: u64 = 10_000_000;

    /// From the digits of a time code. It is `None` unless they are a time.
    pub(crate) fn from_bcd([day, hour, minute, second]: [u32; 4], ticks: u32) -> Option<Self> {
        let [day, hour, minute, second] = [day, hour, minute, second].map(Self::decimal);
        let stamp = Stamp { day: day?, hour: hour?, minute: minute?, second: second?, ticks };
        (stamp.hour < 24 && stamp.minute < 60 && stamp.second <= 60 && u64::from(ticks) < Self::TICKS)
            .then_some(stamp)
    }

    pub(crate) fn decimal(bcd: u32) -> Option<u32> {
        (0..6).rev().try_fold(0, |value, digit| {
            Some(bcd >> (4 * digit) & 15).filter(|&digit| digit < 10).map(|digit| 10 * value + digit)
        })
    }

    pub(crate) fn bcd(value: u32) -> u32 {
        (0..6).map(|digit| (value / 10u32.pow(digit) % 10) << (4 * digit)).sum()
    }

    pub(crate) fn seconds(self) -> f64 {
        f64::from(((self.day * 24 + self.hour) * 60 + self.minute) * 60 + self.second)
            + f64::from(self.ticks) / Self::TICKS as f64
    }

    /// So many seconds later. The day after 366 is 1.
    pub(crate) fn after(self, seconds: f64) -> Self {
        let ticks = (self.seconds() * Self::TICKS as f64).round() as u64
            + (seconds * Self::TICKS as f64).round() as u64;
        let part = |seconds: u64, count: u64| (ticks / Self::TICKS / seconds % count) as u32;
        let day = part(86_400, u64::MAX);
        Stamp {
            day: if day > 366 { (day - 1) % 366 + 1 } else { day },
            hour: part(3600, 24),
            minute: part(60, 60),
            second: part(1, 60),
            ticks: (ticks % Self::TICKS) as u32,
        }
    }
}

/// As two columns of CSV.
impl fmt::Display for Stamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{},{:02}:{:02}:{:02}.{:07}", self.day, self.hour, self.minute, self.second, self.ticks)
    }
}

/// The names of the bits that are set, the first name for the highest.
pub(crate) fn flags_in(bits: u32, names: &[&'static str]) -> Vec<&'static str> {
    let is_set = |n: usize| bits >> (names.len() - 1 - n) & 1 == 1;
    (0..names.len()).filter(|&n| is_set(n)).map(|n| names[n]).filter(|name| !name.is_empty()).collect()
}

/// One channel's share of a frame.
#[derive(Clone, Debug)]
pub(crate) struct Part {
    pub(crate) shape: Shape,
    /// The bits of the frame that hold its samples.
    pub(crate) data: Vec<Range<usize>>,
    pub(crate) samples: usize,
    /// From the start of the frame to its first sample.
    pub(crate) delay_s: f64,
    /// For a time channel.
    pub(crate) stamp: Option<Stamp>,
    /// The status bits that are set.
    pub(crate) flags: Vec<&'static str>,
    pub(crate) is_doubtful: bool,
}

impl Part {
    pub(crate) fn new(shape: Shape, data: Range<usize>) -> Self {
        let samples = data.len() / shape.sample_bits();
        let data = Vec::from([data.start..data.start + samples * shape.sample_bits(); 1]);
        Part { shape, data, samples, delay_s: 0.0, stamp: None, flags: Vec::new(), is_doubtful: false }
    }

    /// A time that is no time is in doubt.
    pub(crate) fn of_time(channel: Option<u8>, data: Range<usize>, stamp: Option<Stamp>) -> Self {
        let shape = Shape { channel, ..Shape::new(0, Kind::Time, data.len()) };
        Part { stamp, is_doubtful: stamp.is_none(), ..Part::new(shape, data) }
    }
}

/// A number that goes up by one with each frame.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Counter {
    pub(crate) value: f64,
    pub(crate) modulus: f64,
}

impl Counter {
    pub(super) fn since(self, earlier: Counter) -> u64 {
        (self.value - earlier.value + 0.5).rem_euclid(self.modulus) as u64
    }
}

/// What a frame's headers say.
#[derive(Clone, Debug, Default)]
pub(crate) struct Layout {
    pub(crate) bits: usize,
    /// Every frame is as long.
    pub(crate) is_fixed: bool,
    /// Fill brings every frame to within a word of one length.
    pub(crate) is_paced: bool,
    /// It ends in fill or at the next sync, which shows that nothing is missing from it.
    pub(crate) is_closed: bool,
    /// Some check failed that a frame can be read without.
    pub(crate) is_flawed: bool,
    /// The checks that it passed and that constant data would not.
    pub(crate) score: u32,
    pub(crate) period_s: f64,
    pub(crate) counter: Option<Counter>,
    pub(crate) flags: Vec<&'static str>,
    pub(crate) parts: Vec<Part>,
}

impl Layout {
    pub(crate) fn doubt(&mut self) {
        self.parts.iter_mut().for_each(|part| part.is_doubtful = true);
    }

    pub(super) fn shapes(&self) -> impl Iterator<Item = Shape> {
        self.parts.iter().map(|part| part.shape)
    }

    /// Whether the two have the same channels, set in the same way.
    pub(super) fn is_like(&self, other: &Layout) -> bool {
        self.shapes().eq(other.shapes())
    }

    pub(super) fn has(&self, shape: Shape) -> bool {
        self.shapes().any(|own| own == shape)
    }

    /// Whether the two start alike. A sync within one channel's samples would be followed by the later channels only.
    pub(super) fn may_precede(&self, next: &Layout) -> bool {
        // Text comes and goes.
        let first = |layout: &Layout| layout.shapes().find(|shape| shape.kind != Kind::Text);
        self.period_s == next.period_s && first(self) == first(next)
    }
}

/// A frame that was found.
#[derive(Clone, Debug)]
pub(crate) struct Frame {
    /// Its first bit in the stream.
    pub(crate) start: u64,
    /// From the start of the first frame.
    pub(crate) time_s: f64,
    pub(crate) layout: Layout,
    /// The samples of each part.
    pub(crate) data: Vec<Vec<u8>>,
}

impl Frame {
    pub(super) fn end(&self) -> u64 {
        self.start + self.layout.bits as u64
    }
}

/// Why bits of the stream gave no frame.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Cause {
    /// The stream starts or ends within a frame.
    Partial,
    Damaged,
    /// The frames' own count goes back, or leaps too far to be filled.
    Jump,
    /// Setup blocks start another recording, which is no loss.
    NewRecording,
}

/// A break between two frames.
#[derive(Clone, Debug)]
pub(crate) struct Loss {
    pub(crate) bits: Range<u64>,
    pub(crate) frames: u64,
    /// The frames were counted by their length, not by a number in them.
    pub(crate) is_estimate: bool,
    pub(crate) cause: Cause,
}

#[derive(Clone, Debug)]
pub(crate) enum Event {
    Frame(Frame),
    Loss(Loss),
    /// The body of a setup block.
    Setup(Vec<u8>),
}

/// The frames of a multiplex, and the losses between them.
#[derive(Clone, Debug)]
pub struct Frames {
    pub(super) format: &'static str,
    pub(super) guess: Option<&'static str>,
    pub(crate) events: Vec<Event>,
}

impl Payload for Frames {
    const NAME: &'static str = "frames";
    type Plain = u8;

    /// The samples of each channel in turn.
    fn flatten(&self, _: &Origin, out: &mut Vec<u8>) {
        for event in &self.events {
            if let Event::Frame(frame) = event {
                frame.data.iter().for_each(|data| out.extend_from_slice(data));
            }
        }
    }
}
