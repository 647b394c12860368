//! Saving the samples of the units that were not verified, as a capture that can be played.

use std::marker::PhantomData;
use std::ops::Range;

use anyhow::Result;

use super::{Placement, Unit};
use crate::capture::CaptureSource;
use crate::output::Ledger;
use crate::packet::track::MARGIN_CELLS;
use crate::packet::{Packet, Stretch, Words};
use crate::runtime::{Item, Serial, Source};

/// From a track to a later one that did not follow it, in track lengths. It is no whole number of tracks, so that
/// timing cannot make neighbours of them.
const DISTANCE_AT_A_BREAK: f64 = 2.55;

/// With more spans than this, the last one grows to cover the rest.
const MOST_SPANS: usize = 1 << 18;

/// The frames that are copied at once.
const PIECE: u64 = 1 << 16;

/// The samples of a unit, with a margin for a receiver to settle.
#[derive(Clone, Debug)]
struct Span {
    samples: Range<u64>,
    /// Without the margin, if timing counts such units.
    track_length: Option<u64>,
}

impl Span {
    fn around(place: &Placement, margin: u64) -> Self {
        Span {
            samples: place.samples.start.saturating_sub(margin)..place.samples.end + margin,
            track_length: place.is_counted.then(|| place.samples.end.saturating_sub(place.samples.start)),
        }
    }

    /// The silence that stands for so many samples left out before it.
    fn silence_for(&self, skipped: u64) -> usize {
        let Some(length) = self.track_length else { return 0 };
        let with_margin = (self.samples.end - self.samples.start).min(2 * length);
        let at_a_break = (DISTANCE_AT_A_BREAK * length as f64) as u64 - with_margin;
        (if 2 * skipped < length { skipped } else { at_a_break }) as usize
    }
}

/// Appends silence at the mean level of each channel of some frames.
fn add_silence(frames: usize, like: &[i16], channels: usize, out: &mut Vec<i16>) {
    let mean = |channel: usize| {
        let own: Vec<i16> = like.iter().skip(channel).step_by(channels).copied().collect();
        crate::dsp::mean(&own) as i16
    };
    let frame: Vec<i16> = (0..channels).map(mean).collect();
    out.extend(frame.iter().cycle().take(frames * channels));
}

/// Gives the samples of the tracks that hold a byte that is not verified, as a capture that can be played.
///
/// It takes them from the packets, so it serves a stream of one channel too.
#[derive(Debug, Default)]
pub struct KeepDamaged {
    /// The sample after the last that was kept.
    end: Option<u64>,
    ledger: Ledger,
}

impl KeepDamaged {
    /// One that tells this ledger of tracks that no longer have their samples.
    pub fn noting_in(ledger: Ledger) -> Self {
        KeepDamaged { end: None, ledger }
    }
}

impl Serial for KeepDamaged {
    type In = Packet<Words>;
    type Out = i16;

    fn feed(&mut self, packets: &[Packet<Words>], out: &mut Vec<i16>) -> Result<()> {
        for packet in packets.iter().filter(|packet| !packet.is_verified()) {
            let Some(place) = packet.placement() else { continue };
            if packet.origin.samples.is_empty()
                && packet.origin.track.as_ref().is_some_and(|track| !track.missing)
            {
                self.ledger
                    .note("some damaged tracks could not be kept. They can be from a capture in a file");
            }
            let cell = place.samples_per_cell.unwrap_or(0.0);
            let span = Span::around(&place, (MARGIN_CELLS * cell) as u64);
            let wanted = span.samples.start.max(self.end.unwrap_or(0))..span.samples.end;
            let Some(stretch) = Stretch::joined(&packet.origin.samples, wanted, cell) else { continue };
            if let Some(end) = self.end {
                add_silence(span.silence_for(stretch.first_sample() - end), stretch.samples(), 1, out);
            }
            out.extend_from_slice(stretch.samples());
            self.end = Some(stretch.first_sample() + stretch.samples().len() as u64);
        }
        Ok(())
    }
}

/// The same for any unit and any number of channels. Once the units have ended, it reads their samples from the
/// capture again.
pub struct KeepFromFile<U> {
    source: CaptureSource,
    channels: usize,
    margin_cells: f64,
    samples_per_cell: Option<f64>,
    spans: Vec<Span>,
    /// Where the span of the last unit starts, whether or not it is kept.
    last_start: Option<u64>,
    /// The last unit stands for what was not found, which reaches to the next that was.
    is_open: bool,
    /// The source's next sample, once any has been kept.
    end: Option<u64>,
    units: PhantomData<fn(U)>,
}

impl<U: Unit> KeepFromFile<U> {
    /// `source` gives the capture in frames of so many `channels`. To be decoded, a unit may need `context_cells`
    /// either side.
    pub fn new(source: CaptureSource, channels: usize, context_cells: usize) -> Self {
        KeepFromFile {
            source,
            channels,
            margin_cells: MARGIN_CELLS.max(context_cells as f64),
            samples_per_cell: None,
            spans: Vec::new(),
            last_start: None,
            is_open: false,
            end: None,
            units: PhantomData,
        }
    }

    fn take(&mut self, place: &Placement, is_verified: bool) {
        self.samples_per_cell = place.samples_per_cell.or(self.samples_per_cell);
        let length = place.samples.end.saturating_sub(place.samples.start);
        let margin = self.samples_per_cell.map_or(length, |cell| (self.margin_cells * cell) as u64);
        let mut span = Span::around(place, margin);
        let before = self.last_start.replace(span.samples.start);
        if let Some(before) = before.filter(|_| place.needs_neighbour && !place.starts_segment) {
            span.samples.start = before.min(span.samples.start);
        }
        let is_full = self.spans.len() >= MOST_SPANS;
        match self.spans.last_mut() {
            Some(last) if self.is_open || (is_full && !is_verified) => {
                last.samples =
                    last.samples.start.min(span.samples.start)..last.samples.end.max(span.samples.end);
            }
            _ if is_verified => {}
            _ => self.spans.push(span),
        }
        self.is_open = !is_verified && length == 0;
    }
}

impl<U: Unit + Item> Serial for KeepFromFile<U> {
    type In = U;
    type Out = i16;

    fn feed(&mut self, units: &[U], _: &mut Vec<i16>) -> Result<()> {
        for unit in units {
            unit.placement().iter().for_each(|place| self.take(place, unit.is_verified()));
        }
        Ok(())
    }

    fn finish(&mut self, _: &mut Vec<i16>) -> Result<()> {
        self.spans.sort_by_key(|span| std::cmp::Reverse(span.samples.start));
        Ok(())
    }

    fn drain(&mut self, out: &mut Vec<i16>) -> Result<bool> {
        let Some(span) = self.spans.last() else { return Ok(false) };
        let position = self.end.unwrap_or(0);
        let skipped = span.samples.start.saturating_sub(position);
        if skipped > 0 {
            self.source.skip(skipped)?;
        }
        let wanted = span.samples.end.saturating_sub(position + skipped).min(PIECE);
        let mut piece = vec![0; wanted as usize * self.channels];
        let count = self.source.fill(&mut piece)?;
        if self.end.is_some() && skipped > 0 && count > 0 {
            add_silence(span.silence_for(skipped), &piece[..count], self.channels, out);
        }
        out.extend_from_slice(&piece[..count]);
        self.end = Some(position + skipped + wanted);
        if wanted < PIECE || count < piece.len() {
            self.spans.pop();
        }
        Ok(true)
    }
}
