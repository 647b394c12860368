//! Tracks that lie side by side, as PR4 cells, so that any detector can decide them.
//!
//! A [`TrackDetector`] decides them first. Its decisions train a least-squares equalizer and an AGC for each track, and
//! tell where a track has no signal. The tracks of a burst then follow one another in one packet of cells.

use anyhow::{Context, Result, ensure};

use super::TrackDetector;
use super::parallel::{gains, levelled};
use crate::dsp::{round_within, solve_symmetric};
use crate::packet::{BitRows, BitTrack, Bits, CellRows, Cells, Packet, Reliability};
use crate::runtime::Stage;

/// The equalizer's taps either side of its middle one.
const REACH: usize = 7;
const TAPS: usize = 2 * REACH + 1;

/// The most cells that it is trained on.
const TRAINING_CELLS: usize = 4096;

/// Regularization, as a share of the signal's power.
const REGULARIZATION: f64 = 1e-4;

/// The pieces either side of one that its gain is measured over.
const AGC_REACH: usize = 8;

/// In data, more than one cell in so many has no transition.
const DATA_PARTS: usize = 12;

/// The PR4 cells that a track's transitions stand for, but for their polarity.
fn targets(track: &BitTrack) -> Vec<f32> {
    let mut levels = [0.0f32; 2];
    let mut target = |has_transition: bool| {
        let [before_last, last] = levels;
        levels = [last, if has_transition { 1.0 - last } else { last }];
        levels[1] - before_last
    };
    track.bits.iter().map(&mut target).collect()
}

/// A dead track has nothing to train on, and nor has a tone of one transition a cell, which is silence in PR4.
fn has_data(track: &BitTrack) -> bool {
    let cells = track.bits.len();
    let without_transition =
        (0..cells).filter(|&cell| !track.bits.get(cell) && track.present(cell..cell + 1) == 1);
    without_transition.count() > track.present(0..cells) / DATA_PARTS
}

fn equalized(cells: &[f32], track: &BitTrack) -> Vec<f32> {
    let targets = targets(track);
    let padded = [&[0.0; REACH], &cells[..targets.len()], &[0.0; REACH]].concat();
    let known = (0..targets.len()).filter(|&cell| track.present(cell..cell + 1) == 1);
    let mut matrix = vec![0.0; TAPS * TAPS];
    let mut right = vec![0.0; TAPS];
    for cell in known.step_by(targets.len() / TRAINING_CELLS + 1) {
        let near = &padded[cell..][..TAPS];
        for row in 0..TAPS {
            right[row] += f64::from(near[row] * targets[cell]);
            (0..=row).for_each(|column| matrix[row * TAPS + column] += f64::from(near[row] * near[column]));
        }
    }
    (0..TAPS).for_each(|tap| matrix[tap * TAPS + tap] *= 1.0 + REGULARIZATION);
    let taps = solve_symmetric(matrix, right).unwrap_or_default();
    let filter = |near: &[f32]| near.iter().zip(&taps).map(|(&cell, &tap)| cell * tap as f32).sum();
    let filtered: Vec<f32> = padded.windows(TAPS).map(filter).collect();
    // A preamble's tone is silence in PR4, and has no gain to measure.
    let mut gains = gains(&filtered, &targets, AGC_REACH);
    gains.iter_mut().filter(|gain| **gain == 0.0).for_each(|gain| *gain = 1.0);
    levelled(&filtered, &gains)
}

/// Equalizes each track of a burst to PR4. [`TracksOfBits`] parts them again after a detector.
#[derive(Clone, Copy, Debug)]
pub struct TrackEqualizer(pub TrackDetector);

impl Stage for TrackEqualizer {
    type In = CellRows;
    type Out = Cells;

    fn process(&self, packet: Packet<CellRows>) -> Result<Packet<Cells>> {
        let Packet { payload: first, mut origin } = self.0.process(packet.clone())?;
        let mut cells = Vec::new();
        for (read, track) in packet.payload.0.iter().zip(&first.0).filter(|(_, track)| has_data(track)) {
            let scaled = |cell: f32| round_within(cell * f32::from(Cells::ONE), f32::from(i16::MAX));
            cells.extend(equalized(&read.cells, track).into_iter().map(scaled));
        }
        // The clock is that of one track, so it would misplace the cells of the others.
        origin.rows = Some((first, origin.clock.take()).into());
        Ok(Packet { payload: Cells(cells), origin })
    }
}

/// Turns the magnetization that was detected after a [`TrackEqualizer`] into the transitions of each track.
#[derive(Clone, Copy, Debug)]
pub struct TracksOfBits;

impl Stage for TracksOfBits {
    type In = Bits;
    type Out = BitRows;

    fn process(&self, packet: Packet<Bits>) -> Result<Packet<BitRows>> {
        let Packet { payload: magnetization, mut origin } = packet;
        let (mut rows, clock) =
            (*origin.rows.take().context("it needs a `track_equalizer` block before it")?).clone();
        origin.clock = clock;
        // The LLRs of a program or a function are not kept there, and count for no more than a hard decision.
        let is_evidence =
            origin.detection.take().is_some_and(|detection| detection.1.reliabilities().is_some());
        let transitions = magnetization.differenced(1);
        let mut start = 0;
        for track in rows.0.iter_mut().filter(|track| has_data(track)) {
            let cells = 0..track.bits.len();
            ensure!(start + cells.end <= transitions.len(), "the detector must give a bit for each cell");
            // A code with no more than parity rests on soft output, which the first decisions lend where they agree.
            let of_hard = |cell: usize| match track.bits.reliabilities() {
                Some(first) if track.bits.get(cell) == transitions.get(start + cell) => {
                    first[cell].max(Reliability::USUAL)
                }
                _ => Reliability::USUAL,
            };
            let reliability = |cell: usize| match transitions.reliabilities() {
                _ if track.present(cell..cell + 1) == 0 => Reliability::NONE,
                Some(all) if is_evidence => all[start + cell],
                Some(all) => all[start + cell].min(of_hard(cell)),
                None => of_hard(cell),
            };
            let bits: Bits = cells.clone().map(|cell| transitions.get(start + cell)).collect();
            track.bits = bits.with_reliabilities(cells.clone().map(reliability).collect());
            start += cells.end;
        }
        Ok(Packet { payload: rows, origin })
    }
}
