//! Telling what a burst holds: a block, a tone that may be a tape mark, or neither.

use std::ops::Range;

use anyhow::{Result, ensure};

use super::anchors::Frame;
use super::peak_shift;
use super::rows::{self, Rows};
use super::{LONGEST_MARK, TRACKS};
use crate::dsp::quantile;
use crate::formats::half_inch::{has_data_within, is_hiss, is_id_burst, reading_of, set_skews};
use crate::packet::{BitRows, BitTrack, Bits, Burst, Origin, Packet, Payload};
use crate::records::{Measured, Reading};
use crate::runtime::Stage;

/// The cells that are judged as one, and those without signal that make a gap. The least gap has 2,530 (11.3).
const PIECE: usize = 8;
const GAP: usize = 1200;
/// For a burst whose cells are not known.
const USUAL_SAMPLES_PER_CELL: f64 = 8.0;
const EDGE: usize = 24;
/// Anything shorter is no block and no mark. The shortest block has 195 cells, and the shortest mark 250.
const SHORTEST: usize = 100;

#[derive(Clone, Debug)]
pub(super) enum Content {
    Block(Rows),
    /// One transition a cell on these channels.
    Tone([bool; TRACKS]),
    /// It looks like a block, but shows no anchor.
    Unreadable,
    /// A tone on one track.
    IdBurst,
    Noise,
}

#[derive(Clone, Debug)]
pub(super) struct Sighting {
    pub(super) content: Content,
    pub(super) cells: usize,
    /// It reaches an end of the capture.
    pub(super) is_cut: bool,
    /// Its tracks are in the order of the capture's channels.
    pub(super) reading: Reading,
}

/// What a burst holds, with the tracks in line but not yet checked.
#[derive(Clone, Debug)]
pub struct Sightings(pub(super) Vec<Sighting>);

impl Payload for Sightings {
    const NAME: &'static str = "storage blocks";
    type Plain = u8;

    fn flatten(&self, _: &Origin, out: &mut Vec<u8>) {
        for sighting in &self.0 {
            let Content::Block(rows) = &sighting.content else { continue };
            out.extend(rows.groups.as_flattened().iter().map(|(byte, _)| byte));
        }
    }
}

/// Finds the blocks and marks, takes out the skew, and undoes the 4/5 code.
#[derive(Clone, Copy, Debug)]
pub struct Deframer;

/// The runs of cells that have a signal on three tracks, or on all that have any.
fn recorded(tracks: &[BitTrack], len: usize) -> Vec<Range<usize>> {
    let needed = tracks.iter().filter(|track| track.snr_db.is_some()).count().clamp(1, 3);
    let has_signal = |&cell: &usize| {
        tracks.iter().filter(|track| track.present(cell..cell + 1) == 1).take(needed).count() == needed
    };
    let pieces: Vec<usize> = (PIECE / 2..len).step_by(PIECE).filter(has_signal).collect();
    // A few pieces alone are the noise of a gap.
    let runs = pieces.chunk_by(|a, b| b - a <= 2 * PIECE).filter(|run| run.len() >= 4);
    let runs: Vec<Range<usize>> =
        runs.map(|run| run[0] - PIECE / 2..len.min(run[run.len() - 1] + PIECE / 2)).collect();
    runs.chunk_by(|a, b| b.start - a.end < GAP).map(|runs| runs[0].start..runs[runs.len() - 1].end).collect()
}

fn reversed(track: &BitTrack) -> BitTrack {
    let bits: Bits = (0..track.bits.len()).rev().map(|cell| track.bits.get(cell)).collect();
    let bits = match track.bits.reliabilities() {
        Some(all) => bits.with_reliabilities(all.iter().rev().copied().collect()),
        None => bits,
    };
    BitTrack { bits, ..*track }
}

/// What cells with no anchor hold.
fn unframed(tracks: &[BitTrack], cells: &Range<usize>) -> Content {
    // An erased track picks up a little of its neighbours.
    let least = 0.25 * quantile(tracks.iter().map(|track| track.level), 0.7);
    let live: [bool; TRACKS] = std::array::from_fn(|n| {
        tracks[n].level > least && 3 * tracks[n].present(cells.clone()) > cells.len()
    });
    let is_tone = |track: &&BitTrack| {
        // The signal's ends, and those of a dropout, are read as anything.
        let is_inside = |&cell: &usize| {
            cell >= EDGE && track.present(cell - EDGE..cell + PIECE + EDGE) == PIECE + 2 * EDGE
        };
        let pieces = cells.clone().step_by(PIECE).filter(is_inside);
        let zeros: Vec<u32> = pieces.map(|cell| (track.bits.window(cell) as u8).count_zeros()).collect();
        16 * zeros.iter().sum::<u32>() < (PIECE * zeros.len()) as u32
    };
    let live_tracks = || tracks.iter().zip(live).filter(|(_, is_live)| *is_live).map(|(track, _)| track);
    match (live_tracks().count(), live_tracks().filter(is_tone).count()) {
        _ if cells.len() < SHORTEST => Content::Noise,
        (count, tones) if tones >= 3 && tones + 1 >= count && cells.len() > 3 * SHORTEST / 2 => {
            Content::Tone(live)
        }
        _ => Content::Unreadable,
    }
}

/// What a burst of so many cells holds, by its power alone.
fn by_power(burst: &Burst, cells: usize, has_clock: bool) -> Content {
    let wide_cells =
        (burst.wide_samples as f64 / burst.samples_per_cell.unwrap_or(USUAL_SAMPLES_PER_CELL)) as usize;
    let may_be_id = cells > LONGEST_MARK || burst.is_cut;
    match burst.contrasts.iter().filter(|&&contrast| contrast > 3.0).count() {
        _ if may_be_id && is_id_burst(burst) => Content::IdBurst,
        1 if may_be_id && burst.has_tone => Content::IdBurst,
        2 if may_be_id && wide_cells < SHORTEST => Content::Noise,
        // A tone is what is left of a block or a mark, however short and on however few tracks.
        1.. if burst.has_tone => Content::Unreadable,
        // A leader or a trailer may hiss more than the gaps.
        _ if burst.is_cut && cells > LONGEST_MARK && !has_clock => Content::Noise,
        _ if wide_cells >= 3 * SHORTEST / 2 => Content::Unreadable,
        _ => Content::Noise,
    }
}

fn sighting(content: Content, tracks: &[BitTrack], cells: &Range<usize>, origin: &Origin) -> Sighting {
    let reading = reading_of(tracks, cells, origin);
    let is_at_an_end = cells.start < GAP || cells.end + GAP > tracks[0].bits.len();
    let is_cut = is_at_an_end && origin.burst.as_ref().is_some_and(|burst| burst.is_cut);
    Sighting { content, cells: cells.len(), is_cut, reading }
}

fn block(tracks: &[BitTrack], frame: &Frame, cells: &Range<usize>, origin: &Origin) -> Sighting {
    let is_backward = frame.is_backward(tracks);
    let len = tracks[0].bits.len();
    let rows = match is_backward {
        Some(true) => {
            let tracks: Vec<BitTrack> = tracks.iter().map(reversed).collect();
            rows::read(&tracks, &frame.reversed(len), &(len - cells.end..len - cells.start))
        }
        _ => rows::read(tracks, frame, cells),
    };
    let mut sighting = sighting(Content::Block(rows), tracks, cells, origin);
    set_skews(&mut sighting.reading, |track| {
        frame.skews[track].map(|rows| rows as f32 + tracks[track].delay)
    });
    // The clock settles in the preamble and drifts in the postamble.
    let data = cells.start + SHORTEST..cells.end.saturating_sub(SHORTEST);
    let clock = origin.clock.as_deref();
    sighting.reading.measured = Measured {
        cell_range: clock.and_then(|clock| clock.cell_range(data.clone())),
        peak_shift: origin
            .burst
            .as_ref()
            .zip(clock)
            .and_then(|(burst, clock)| peak_shift::worst(burst, clock, tracks, data)),
        ..sighting.reading.measured
    };
    sighting.reading.is_backward = is_backward;
    sighting
}

fn sightings(tracks: &[BitTrack], len: usize, origin: &Origin) -> Vec<Sighting> {
    let mut all = Vec::new();
    let cells_of_span =
        origin.burst.as_ref().and_then(|burst| burst.samples_per_cell).unwrap_or(USUAL_SAMPLES_PER_CELL);
    let cells_of_span = ((origin.span.end - origin.span.start) as f64 / cells_of_span) as usize;
    let is_leader = origin.burst.as_ref().is_some_and(|burst| burst.is_cut && is_hiss(burst));
    let has_clock = tracks.iter().any(|track| track.snr_db.is_some());
    let by_power =
        origin.burst.as_ref().map_or(Content::Unreadable, |burst| by_power(burst, cells_of_span, has_clock));
    let by_power = if is_leader { Content::Noise } else { by_power };
    let is_id = matches!(by_power, Content::IdBurst) && origin.burst.as_ref().is_some_and(is_id_burst);
    for cells in recorded(tracks, len).into_iter().filter(|_| !is_id && !is_leader) {
        let live = tracks.iter().filter(|track| track.present(cells.clone()) > cells.len() / 8).count();
        let frames = Frame::all_in(tracks, &(cells.start.saturating_sub(32)..cells.end), live);
        let is_framed = |frame: &Frame| live >= 3 || (frame.head().is_some() && frame.tail().is_some());
        let frames: Vec<&Frame> = frames.iter().filter(|frame| is_framed(frame)).collect();
        for (index, frame) in frames.iter().enumerate() {
            let within = |row: isize| (row.max(0) as usize).clamp(cells.start, cells.end);
            let start = if index == 0 { cells.start } else { within(frame.anchors[0].row - 80) };
            let end = frames.get(index + 1).map_or(cells.end, |next| within(next.anchors[0].row - 80));
            all.push(block(tracks, frame, &(start..end.max(start)), origin));
        }
        match frames.is_empty().then(|| unframed(tracks, &cells)) {
            // A clock can be found in a little noise too.
            Some(Content::Unreadable) if !matches!(by_power, Content::Unreadable) => {}
            None | Some(Content::Noise) => {}
            Some(content) => {
                let mut found = sighting(content, tracks, &cells, origin);
                let has_data = |burst: &Burst| has_data_within(burst, &found.reading.samples);
                // What is left of a block may run into a far longer tone.
                if cells.len() > LONGEST_MARK && origin.burst.as_ref().is_some_and(has_data) {
                    found.content = Content::Unreadable;
                }
                all.push(found);
            }
        }
    }
    if all.is_empty() {
        let mut whole = sighting(by_power, tracks, &(0..len), origin);
        whole.cells = cells_of_span;
        whole.reading.samples = origin.span.clone();
        all.push(whole);
    }
    all
}

impl Stage for Deframer {
    type In = BitRows;
    type Out = Sightings;

    fn process(&self, packet: Packet<BitRows>) -> Result<Packet<Sightings>> {
        let tracks = &packet.payload.0;
        let len = packet.payload.cells();
        ensure!(tracks.len() == TRACKS, "it takes {TRACKS} tracks, not {}", tracks.len());
        ensure!(tracks.iter().all(|track| track.bits.len() == len), "the tracks differ in length");
        Ok(Packet { payload: Sightings(sightings(tracks, len, &packet.origin)), origin: packet.origin })
    }
}
