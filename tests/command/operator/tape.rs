//! A capture as pieces of recordings, and what can befall it.

use std::ops::Range;

use serde_json::json;

use super::recordings::{Kind, Order, Recording};
use crate::support::{Bench, Played, random_bytes};

#[derive(Clone)]
struct Piece {
    /// Which of the tape's recordings it is from. A pause has none.
    source: Option<usize>,
    frames: Range<usize>,
    is_clogged: bool,
    /// The capture says that so many frames were lost before it.
    marked_loss: usize,
}

/// A unit of a recording, where a piece has any of it.
pub struct Placed {
    pub source: usize,
    pub index: usize,
    pub bytes: &'static [u8],
    /// In the capture, as it is played.
    pub frames: Range<usize>,
    /// The share of it that has its signal.
    pub share: f64,
}

#[derive(Clone)]
pub struct Tape {
    pub kind: &'static Kind,
    pub sources: Vec<&'static Recording>,
    pieces: Vec<Piece>,
    /// A channel, the frame from which it is shifted, and the frames that it loses there.
    shifts: Vec<(usize, usize, isize)>,
    /// What was done, for the message of a test that fails.
    pub story: String,
}

impl Tape {
    pub fn new(kind: &'static Kind) -> Self {
        Tape { kind, sources: Vec::new(), pieces: Vec::new(), shifts: Vec::new(), story: kind.name.into() }
    }

    pub fn of(recording: &'static Recording) -> Self {
        let mut tape = Tape::new(recording.kind);
        tape.append(recording);
        tape
    }

    pub fn frames(&self) -> usize {
        self.pieces.iter().map(|piece| piece.frames.len()).sum()
    }

    /// From one unit to the next.
    pub fn period(&self) -> usize {
        let units = &self.sources[0].units;
        (units[units.len() - 1].frames.start - units[0].frames.start) / (units.len() - 1)
    }

    fn push(&mut self, source: Option<usize>, frames: Range<usize>) {
        self.pieces.push(Piece { source, frames, is_clogged: false, marked_loss: 0 });
    }

    pub fn pause(&mut self, frames: usize) {
        self.story += &format!(", pause {frames}");
        self.push(None, 0..frames);
    }

    pub fn append(&mut self, recording: &'static Recording) {
        self.edit(self.frames(), recording, 0);
    }

    /// Makes a piece start at a frame, and gives its index.
    fn split(&mut self, mut at: usize) -> usize {
        for (index, piece) in self.pieces.iter_mut().enumerate() {
            if at == 0 {
                return index;
            }
            if at < piece.frames.len() {
                let later =
                    Piece { frames: piece.frames.start + at..piece.frames.end, marked_loss: 0, ..*piece };
                piece.frames.end = later.frames.start;
                self.pieces.insert(index + 1, later);
                return index + 1;
            }
            at -= piece.frames.len();
        }
        self.pieces.len()
    }

    fn pieces_within(&mut self, frames: Range<usize>) -> Range<usize> {
        self.split(frames.start)..self.split(frames.end)
    }

    /// A capture of only these frames.
    pub fn within(&self, frames: Range<usize>) -> Tape {
        let mut part = self.clone();
        part.story += &format!(", within {frames:?}");
        let pieces = part.pieces_within(frames);
        part.pieces = part.pieces[pieces].to_vec();
        part
    }

    /// From a frame on, the tape holds another recording from one of its frames on.
    pub fn edit(&mut self, at: usize, recording: &'static Recording, from: usize) {
        self.story += &format!(
            ", at {at} {} {:?} {from}..{}",
            recording.kind.name,
            recording.content,
            recording.frames()
        );
        let kept = self.split(at);
        self.pieces.truncate(kept);
        self.sources.push(recording);
        self.push(Some(self.sources.len() - 1), from..recording.frames());
    }

    /// A block between gaps that is wiped out looks like a longer gap, so there a clog leaves each block its start.
    pub fn clog(&mut self, at: usize, frames: usize) {
        self.story += &format!(", clog {at}+{frames}");
        let mut clogged = at..at + frames;
        if self.kind.order == Order::Gaps {
            let Some(Placed { frames: block, .. }) =
                self.units().into_iter().find(|unit| unit.frames.end > at)
            else {
                return;
            };
            clogged =
                block.start + block.len() / 4..block.end.min(block.start + block.len() / 4 + frames / 3);
        }
        let pieces = self.pieces_within(clogged);
        self.pieces[pieces].iter_mut().for_each(|piece| piece.is_clogged = true);
    }

    pub fn drop(&mut self, at: usize, frames: usize) {
        self.story += &format!(", drop {at}+{frames}");
        // Some of the capture stays.
        let pieces = self.pieces_within(at..at + frames.min(self.frames() / 2));
        self.pieces.drain(pieces);
    }

    /// The same where the digitizer has counted what it lost.
    pub fn drop_and_mark(&mut self, at: usize, frames: usize) {
        let before = self.frames();
        self.drop(at, frames);
        self.story += " marked";
        let lost = before - self.frames();
        let next = self.split(at);
        if let Some(piece) = self.pieces.get_mut(next).filter(|_| at > 0) {
            piece.marked_loss += lost;
        }
    }

    /// The frames before one come again.
    pub fn rewind(&mut self, at: usize, frames: usize) {
        self.story += &format!(", rewind {at}-{frames}");
        let pieces = self.pieces_within(at.saturating_sub(frames)..at);
        let again = self.pieces[pieces.clone()].to_vec();
        self.pieces.splice(pieces.end..pieces.end, again);
    }

    /// One channel loses so many frames, or repeats them.
    pub fn shift_channel(&mut self, channel: usize, at: usize, lost: isize) {
        self.story += &format!(", channel {channel} loses {lost} at {at}");
        self.shifts.push((channel, at, lost));
    }

    pub fn has_shifted_channel(&self) -> bool {
        !self.shifts.is_empty()
    }

    /// In the order of the capture. One that a cut runs through comes once for each piece.
    pub fn units(&self) -> Vec<Placed> {
        let mut placed = Vec::new();
        let mut start = 0;
        for piece in &self.pieces {
            start += piece.marked_loss;
            let Range { start: first, end } = piece.frames;
            for source in piece.source.into_iter() {
                for (index, unit) in self.sources[source].units.iter().enumerate() {
                    let held = unit.frames.start.max(first)..unit.frames.end.min(end);
                    if held.is_empty() {
                        continue;
                    }
                    let share =
                        if piece.is_clogged { 0.0 } else { held.len() as f64 / unit.frames.len() as f64 };
                    let frames = start + held.start - first..start + held.end - first;
                    placed.push(Placed { source, index, bytes: &unit.bytes, frames, share });
                }
            }
            start += piece.frames.len();
        }
        placed
    }

    fn samples(&self) -> Vec<u8> {
        let channels = self.kind.channels;
        let hiss: Vec<u8> = random_bytes(1, 65_521).iter().map(|byte| (byte % 3).wrapping_sub(1)).collect();
        let hiss = if self.kind.order == Order::Gaps { vec![0; hiss.len()] } else { hiss };
        let mut samples = Vec::new();
        for Piece { source, frames, is_clogged, .. } in &self.pieces {
            match source.map(|source| self.sources[source]).filter(|_| !is_clogged) {
                Some(own) if own.kind.channels == channels => {
                    samples.extend_from_slice(&own.samples[frames.start * channels..frames.end * channels])
                }
                Some(foreign) => samples.extend(
                    foreign.samples[frames.clone()]
                        .iter()
                        .flat_map(|&sample| std::iter::repeat_n(sample, channels)),
                ),
                None => samples.extend(hiss.iter().cycle().take(frames.len() * channels)),
            }
        }
        for &(channel, at, lost) in &self.shifts {
            let before = samples.clone();
            for frame in at..samples.len() / channels {
                let from =
                    frame.checked_add_signed(lost).and_then(|from| before.get(from * channels + channel));
                samples[frame * channels + channel] = from.copied().unwrap_or(0);
            }
        }
        samples
    }

    /// Writes it as SigMF.
    pub fn write(&self, bench: &Bench, name: &str) {
        let mut captures = vec![json!({ "core:sample_start": 0 })];
        let mut stored = 0;
        let mut lost = 0;
        for piece in &self.pieces {
            lost += piece.marked_loss;
            if piece.marked_loss > 0 {
                captures.push(json!({ "core:sample_start": stored, "core:global_index": stored + lost }));
            }
            stored += piece.frames.len();
        }
        let global = json!({ "core:datatype": "ri8", "core:num_channels": self.kind.channels, "core:version": "1.2.0" });
        bench.write(
            &format!("{name}.sigmf-meta"),
            json!({ "global": global, "captures": captures }).to_string(),
        );
        bench.write(&format!("{name}.sigmf-data"), self.samples());
    }

    pub fn play(&self, bench: &Bench, options: &str) -> Played {
        self.write(bench, "tape");
        bench.play(self.kind.name, &format!("tape.sigmf-data {options}"))
    }
}
