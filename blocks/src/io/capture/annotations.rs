//! The SigMF annotations of a tap, which must be in order and may be too many to hold.

use std::io::{BufWriter, Read, Seek, Write};
use std::ops::Range;

use anyhow::{Context, Result};
use tempfile::SpooledTempFile;

use crate::output::Output;
use crate::packet::{Arrays, Target};

/// More bytes of them than this wait in a temporary file.
const HELD_BYTES: usize = 8 << 20;

/// Two packets both report a frame on their border, and may differ by so many values on where it starts.
const BORDER: u64 = 2;

const CANNOT_SPILL: &str = "cannot keep a tap's annotations in the temporary folder";

#[derive(Clone, Copy)]
enum Label {
    Frame,
    Erasure,
    Verified,
    /// With the sample of the capture.
    Place(f64),
    Target(Target),
}

struct Annotation {
    values: Range<u64>,
    label: Label,
}

pub(super) struct Annotations {
    /// Those that a later packet may yet come before, in order.
    open: Vec<Annotation>,
    text: BufWriter<SpooledTempFile>,
    count: u64,
    target: Option<Target>,
    last_frame: Option<Range<u64>>,
}

impl Annotations {
    pub(super) fn new() -> Self {
        let text = BufWriter::new(SpooledTempFile::new(HELD_BYTES));
        Annotations { open: Vec::new(), text, count: 0, target: None, last_frame: None }
    }

    /// Takes in those of a packet, whose values are these of the stream.
    pub(super) fn add(&mut self, arrays: &Arrays, values: Range<u64>) -> Result<()> {
        let moved = |range: &Range<usize>| values.start + range.start as u64..values.start + range.end as u64;
        for (label, ranges) in [(Label::Erasure, &arrays.erasures), (Label::Verified, &arrays.verified)] {
            let annotation = |range| Annotation { values: moved(range), label };
            self.open.extend(ranges.iter().map(annotation));
        }
        let earlier = self.last_frame.clone();
        for frame in arrays.frames.iter().map(moved) {
            let is_repeat = |earlier: &Range<u64>| {
                frame.start < earlier.end && earlier.start.abs_diff(frame.start) <= BORDER
            };
            if !earlier.as_ref().is_some_and(is_repeat) {
                self.last_frame = Some(frame.clone());
                self.open.push(Annotation { values: frame, label: Label::Frame });
            }
        }
        let point = |index: usize, label: Label| Annotation { values: moved(&(index..index + 1)), label };
        let landmarks = arrays.landmarks.iter().map(|at| point(at.index, Label::Place(at.sample)));
        self.open.extend(landmarks.filter(|landmark| landmark.values.end <= values.end));
        if let Some(target) = arrays.target.filter(|&target| self.target != Some(target))
            && !values.is_empty()
        {
            self.target = Some(target);
            self.open.push(point(0, Label::Target(target)));
        }
        self.open.sort_by_key(|annotation| annotation.values.start);
        let settled = self.open.iter().take_while(|annotation| annotation.values.end <= values.end).count();
        self.write(settled, values.end)
    }

    /// Writes the first so many, as far as they lie before `end`.
    fn write(&mut self, count: usize, end: u64) -> Result<()> {
        for Annotation { values, label } in self.open.drain(..count).filter(|open| open.values.start <= end) {
            let (name, more) = match label {
                Label::Frame => ("frame", String::new()),
                Label::Erasure => ("erasure", String::new()),
                Label::Verified => ("verified", String::new()),
                Label::Place(sample) => ("place", format!(r#","tapeflow:capture_sample":{sample:.2}"#)),
                Label::Target(target) => ("target", format!(r#","tapeflow:target":{:?}"#, target.taps())),
            };
            let comma = if self.count > 0 { "," } else { "" };
            let start = values.start;
            let count = values.end.min(end) - start;
            let fields = format_args!(r#""core:sample_start":{start},"core:sample_count":{count}"#);
            write!(self.text, "{comma}\n    {{{fields},\"core:label\":\"{name}\"{more}}}")
                .context(CANNOT_SPILL)?;
            self.count += 1;
        }
        Ok(())
    }

    /// Settles the rest for a stream that ends at this value, and gives the bytes of them all.
    pub(super) fn close(&mut self, end: u64) -> Result<u64> {
        self.write(self.open.len(), end)?;
        self.text.stream_position().context(CANNOT_SPILL)
    }

    pub(super) fn copy_to(&mut self, output: &mut Output) -> Result<()> {
        self.text.rewind().context(CANNOT_SPILL)?;
        let mut piece = vec![0; 1 << 16];
        while let count @ 1.. = self.text.get_mut().read(&mut piece).context(CANNOT_SPILL)? {
            output.write(&piece[..count])?;
        }
        Ok(())
    }
}
