//! The content of a frame.

use std::ops::Range;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::{ELEMENTS, Element, is_marker};
use crate::output::{Quality, Row, Tabular};
use crate::packet::{Origin, Payload};

/// The elements of each decimal digit, the least significant first.
const SECONDS: &[Range<usize>] = &[1..5, 6..9];
const MINUTES: &[Range<usize>] = &[10..14, 15..18];
const HOURS: &[Range<usize>] = &[20..24, 25..27];
const DAY: &[Range<usize>] = &[30..34, 35..39, 40..42];

/// These run across markers.
const CONTROL: Range<usize> = 50..79;
const BINARY_SECONDS: Range<usize> = 80..98;

const CONTROL_BITS: usize = 27;

fn data_elements(field: Range<usize>) -> impl Iterator<Item = usize> {
    field.filter(|&element| !is_marker(element))
}

/// One second of time code.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct TimeFrame {
    /// The day of the year.
    pub day: u32,
    /// The hours, minutes and seconds.
    pub time: [u32; 3],
    /// The control functions, the first in the least significant bit. Later editions keep the year there.
    pub control: u32,
    /// Every element was clear, and the fields agree with one another.
    pub verified: bool,
    /// The signal over the noise in an element, where it was read.
    pub snr_db: Option<f32>,
}

impl TimeFrame {
    /// A frame to record.
    pub fn new(day: u32, time: [u32; 3], control: u32) -> Self {
        TimeFrame { day, time, control, verified: true, snr_db: None }
    }

    pub(super) fn second_of_day(&self) -> u32 {
        self.time.iter().fold(0, |seconds, part| 60 * seconds + part)
    }

    /// Generators that are not set count days from zero, and a leap second is the 60th.
    pub(super) fn is_possible(&self) -> bool {
        self.day <= 366 && self.time[0] < 24 && self.time[1] < 60 && self.time[2] <= 60
    }

    pub(super) fn elements(&self) -> [Element; ELEMENTS] {
        let mut elements =
            std::array::from_fn(|element| if is_marker(element) { Element::Marker } else { Element::Zero });
        let mut write = |field: Range<usize>, value: u32| {
            let ones = data_elements(field).enumerate().filter(|(bit, _)| value >> bit & 1 == 1);
            ones.for_each(|(_, element)| elements[element] = Element::One);
        };
        let [hours, minutes, seconds] = self.time;
        for (digits, value) in [(DAY, self.day), (HOURS, hours), (MINUTES, minutes), (SECONDS, seconds)] {
            for (digit, weight) in digits.iter().zip([1, 10, 100]) {
                write(digit.clone(), value / weight % 10);
            }
        }
        write(CONTROL, self.control);
        write(BINARY_SECONDS, self.second_of_day());
        elements
    }

    /// Reads the fields. The frame is verified if they are possible and agree.
    pub(super) fn from_ones(ones: &[bool; ELEMENTS]) -> Self {
        let read = |field: Range<usize>| -> u32 {
            data_elements(field).enumerate().map(|(bit, element)| u32::from(ones[element]) << bit).sum()
        };
        let decimal =
            |digits: &[Range<usize>]| digits.iter().rfold(0, |value, digit| 10 * value + read(digit.clone()));
        let mut frame = TimeFrame::new(decimal(DAY), [HOURS, MINUTES, SECONDS].map(decimal), read(CONTROL));
        let are_digits =
            [DAY, HOURS, MINUTES, SECONDS].into_iter().flatten().all(|digit| read(digit.clone()) < 10);
        // The binary seconds are optional.
        frame.verified =
            are_digits && frame.is_possible() && [0, frame.second_of_day()].contains(&read(BINARY_SECONDS));
        frame
    }
}

impl Payload for TimeFrame {
    const NAME: &'static str = "time frames";
    type Plain = u8;

    /// The length of each element's pulse, in milliseconds.
    fn flatten(&self, _: &Origin, out: &mut Vec<u8>) {
        out.extend(self.elements().map(|element| element as u8));
    }
}

impl Tabular for TimeFrame {
    const COLUMNS: &[&str] = &["day", "time", "control"];
    const INPUT_COLUMNS: &[&str] = Self::COLUMNS;
    const EXAMPLE: &str = "197,14:50:42";

    fn values(&self) -> Vec<Value> {
        let control: String =
            (0..CONTROL_BITS).map(|bit| if self.control >> bit & 1 == 1 { '1' } else { '0' }).collect();
        vec![self.day.into(), self.time.map(|part| format!("{part:02}")).join(":").into(), control.into()]
    }

    fn from_row(row: &Row, _: u64) -> Result<Self> {
        let day = row.number("day", 367)?.context("the day is missing")?;
        let time = row.text("time");
        let control = row.text("control");
        let parts: Option<Vec<u32>> = time.split(':').map(|part| part.parse().ok()).collect();
        let parts = parts
            .and_then(|parts| parts.try_into().ok())
            .with_context(|| format!("the time is `{time}`, not HH:MM:SS"))?;
        // A spreadsheet drops the leading zeros, which would move every other bit.
        let is_whole =
            control.len() == CONTROL_BITS && control.chars().all(|digit| matches!(digit, '0' | '1'));
        ensure!(
            is_whole || control.chars().all(|digit| digit == '0'),
            "the control bits are `{control}`, not {CONTROL_BITS} zeros and ones"
        );
        let control = control.bytes().rfold(0, |bits, digit| bits << 1 | u32::from(digit == b'1'));
        let frame = TimeFrame::new(day, parts, control);
        ensure!(frame.is_possible(), "there is no time {time}");
        Ok(frame)
    }

    fn quality(&self) -> Quality {
        Quality { verified: self.verified, bits: ELEMENTS, snr_db: self.snr_db, address: None }
    }
}
