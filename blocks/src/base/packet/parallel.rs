//! The payloads of tracks that are read side by side: a burst of samples, its cells and its bits.

use std::ops::Range;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use super::{Answer, Arrays, Bits, Given, Origin, Payload, Reliability, flattened};

/// What a lone transition looks like.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Shape {
    Pulse,
    /// The derivative of a pulse.
    Dipulse,
    /// The signal is the magnetization itself.
    Step,
}

/// The samples of all the tracks from one gap to the next. Clones share the samples.
#[derive(Clone, Debug)]
pub struct Burst {
    /// The capture's sample at the middle of the first one here.
    pub(crate) first_sample: f64,
    /// The capture's samples that were averaged for each one here.
    pub(crate) step: usize,
    pub(crate) tracks: Arc<Vec<Vec<i16>>>,
    /// In the capture's samples, from the tone of a preamble.
    pub(crate) samples_per_cell: Option<f64>,
    /// It has such a tone of its own.
    pub(crate) has_tone: bool,
    /// If the tape has had lone transitions that show it.
    pub(crate) shape: Option<Shape>,
    /// For each track, its usual power over that of the gaps.
    pub(crate) contrasts: Vec<f32>,
    /// The samples in which several tracks stood out from the gaps. One chunk alone may be chance, and is not counted.
    pub(crate) wide_samples: usize,
    /// The capture starts or ends within it, or it was too long to hold.
    pub(crate) is_cut: bool,
}

impl Burst {
    /// A block that a tone has given the speed of.
    pub(crate) fn of_one_track(first_sample: u64, samples: Vec<i16>, samples_per_cell: f64) -> Self {
        Burst {
            first_sample: first_sample as f64,
            step: 1,
            tracks: vec![samples].into(),
            samples_per_cell: Some(samples_per_cell),
            has_tone: true,
            shape: None,
            contrasts: Vec::new(),
            wide_samples: 0,
            is_cut: false,
        }
    }

    /// The samples of each track, at a few to a cell.
    pub fn tracks(&self) -> &[Vec<i16>] {
        &self.tracks
    }
}

/// Which channel of a capture holds each track, and which way the tape ran.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Wiring {
    pub(crate) channels: Vec<usize>,
    pub(crate) is_backward: bool,
    /// The signal contradicts the usual order, and settles no other.
    pub(crate) is_unsettled: bool,
}

/// What other bursts have shown of the tracks, so that one can be read again by itself.
#[derive(Clone, Debug, Default)]
pub(crate) struct Geometry {
    /// The cells by which each channel is late, if they are sure.
    pub(crate) skews: Vec<Option<f32>>,
    pub(crate) wiring: Option<Wiring>,
}

fn interleave<T>(tracks: usize, len: usize, out: &mut Vec<T>, value: impl Fn(usize, usize) -> T) {
    (0..len).for_each(|n| out.extend((0..tracks).map(|track| value(track, n))));
}

/// The values of one track, where so many take turns.
fn track_among<T: Copy>(values: &[T], track: usize, tracks: usize) -> Vec<T> {
    values.iter().skip(track).step_by(tracks).copied().collect()
}

impl Payload for Burst {
    const NAME: &'static str = "bursts";
    type Plain = i16;

    fn flatten(&self, _: &Origin, out: &mut Vec<i16>) {
        let len = self.tracks.first().map_or(0, Vec::len);
        interleave(self.tracks.len(), len, out, |track, n| self.tracks[track][n]);
    }

    fn to_arrays(&self, origin: &Origin) -> Arrays {
        Arrays { tracks: self.tracks.len().max(1), ..flattened(self, origin) }
    }

    fn from_answer(mut answer: Answer, given: &mut Given) -> Result<Self> {
        let (burst, samples) = given.to_refill::<Self>(&mut answer)?;
        let count = burst.tracks.len();
        let tracks = Arc::new((0..count).map(|track| track_among(&samples, track, count)).collect());
        Ok(Burst { tracks, ..burst })
    }
}

/// One track, sampled once a cell.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct CellTrack {
    /// As shares of full scale, where a tone of one transition a cell has its peaks. They are not equalized.
    pub cells: Vec<f32>,
    /// Without a clock it is erased or dead.
    pub has_clock: bool,
    /// How much later than the common clock its cells were taken, in cells.
    pub delay: f32,
}

/// The tracks of a burst, with equally many cells. Skew leaves whole cells between them.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct CellRows(pub Vec<CellTrack>);

impl Payload for CellRows {
    const NAME: &'static str = "cell rows";
    type Plain = f32;

    fn flatten(&self, _: &Origin, out: &mut Vec<f32>) {
        let len = self.0.iter().map(|track| track.cells.len()).min().unwrap_or(0);
        interleave(self.0.len(), len, out, |track, n| self.0[track].cells[n]);
    }

    fn to_arrays(&self, origin: &Origin) -> Arrays {
        Arrays { tracks: self.0.len().max(1), ..flattened(self, origin) }
    }

    fn from_answer(mut answer: Answer, given: &mut Given) -> Result<Self> {
        let (mut rows, cells) = given.to_refill::<Self>(&mut answer)?;
        let count = rows.0.len();
        for (number, track) in rows.0.iter_mut().enumerate() {
            track.cells = track_among(&cells, number, count);
        }
        Ok(rows)
    }
}

/// One track, detected.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct BitTrack {
    /// A one for each transition. Where there is no signal, the reliability is `NONE`.
    pub bits: Bits,
    /// Its usual rms, as a share of full scale.
    pub level: f32,
    /// Its signal over its noise, if it has a clock.
    pub snr_db: Option<f32>,
    /// As for its cells.
    pub delay: f32,
}

impl BitTrack {
    /// How many of these cells have a signal.
    pub(crate) fn present(&self, cells: Range<usize>) -> usize {
        let Some(all) = self.bits.reliabilities() else { return cells.len() };
        let cells = &all[cells.start.min(all.len())..cells.end.min(all.len())];
        cells.iter().filter(|&&sure| sure != super::Reliability::NONE).count()
    }
}

/// The tracks of a burst, with equally many bits.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct BitRows(pub Vec<BitTrack>);

impl BitRows {
    pub(crate) fn cells(&self) -> usize {
        self.0.iter().map(|track| track.bits.len()).min().unwrap_or(0)
    }
}

impl Payload for BitRows {
    const NAME: &'static str = "bit rows";
    type Plain = u8;

    fn flatten(&self, _: &Origin, out: &mut Vec<u8>) {
        interleave(self.0.len(), self.cells(), out, |track, n| self.0[track].bits.get(n).into());
    }

    fn to_arrays(&self, origin: &Origin) -> Arrays {
        let sureness = |track: usize, n: usize| self.0[track].bits.reliabilities().map(|all| all[n]);
        let mut all = Vec::new();
        interleave(self.0.len(), self.cells(), &mut all, sureness);
        let nats = all.iter().map(|sure| sure.map_or(f32::NAN, Reliability::log_odds));
        Arrays {
            tracks: self.0.len().max(1),
            reliabilities: all.iter().any(Option::is_some).then(|| nats.collect()),
            erasures: super::arrays::runs_of(all.iter().map(|&sure| sure == Some(Reliability::NONE))),
            ..flattened(self, origin)
        }
    }

    fn from_answer(mut answer: Answer, given: &mut Given) -> Result<Self> {
        let undecided = |track: &CellTrack| {
            let power =
                track.cells.iter().map(|cell| cell * cell).sum::<f32>() / track.cells.len().max(1) as f32;
            BitTrack { level: power.sqrt(), delay: track.delay, ..BitTrack::default() }
        };
        let of_cells =
            given.payload::<CellRows>().map(|rows| BitRows(rows.0.iter().map(undecided).collect()));
        let rows = given.payload::<BitRows>().cloned().or(of_cells);
        let mut rows = rows.context("only cell rows or bit rows can be made into bit rows")?;
        given.expect_match(&answer)?;
        let reliabilities = answer.soft_output(answer.values.len(), Reliability::MOST);
        let values = answer.values.take::<u8>()?;
        ensure!(values.iter().all(|&bit| bit <= 1), "it gave a bit that is neither 0 nor 1");
        let count = rows.0.len();
        for (number, track) in rows.0.iter_mut().enumerate() {
            let bits = Bits::pack(&track_among(&values, number, count));
            let given = reliabilities.as_ref().map(|all| track_among(all, number, count));
            // Parity alone needs these as evidence, so a function can only lower them.
            let reliability = |cell: usize| {
                let most = match track.bits.reliabilities() {
                    Some(known) if track.bits.get(cell) == bits.get(cell) => known[cell],
                    Some(known) => known[cell].min(Reliability::from_log_odds(0.0)),
                    None => Reliability::USUAL,
                };
                given.as_ref().map_or(most, |given| given[cell].min(most))
            };
            let reliabilities = (0..bits.len()).map(reliability).collect();
            track.bits = bits.with_reliabilities(reliabilities);
        }
        Ok(rows)
    }
}
