//! Cutting the frames of a capture at its gaps.

use std::collections::VecDeque;
use std::ops::Range;

use anyhow::{Result, ensure};

use super::activity::{self, Activity, CHUNK, Floor, Powers};
use super::logic::{self, Edges, Toggle};
use super::{LANES, intervals, split_frames, tone};
use crate::dsp::Isa;
use crate::packet::{Burst, Packet, Shape};
use crate::runtime::Serial;

/// The chunks that are held while it is not known what a gap looks like.
const UNJUDGED: usize = 4096;
/// The chunks of a burst that are held as they came, before they are averaged down.
const RAW: u64 = 1024;
/// While the length of a cell is not known: the most chunks of a gap, and the samples a cell that it is reckoned in.
const FIRST_GAP: u64 = 14;
const FIRST_CELL: f64 = 5.8;
/// The lone transitions that settle their shape, and the share of them that must agree.
const SHAPES: usize = 64;
const AGREEING: f32 = 0.7;
/// The bursts at a capture's start that wait for one with such transitions, at most.
const SHAPELESS_BURSTS: u64 = 16;
/// Fewer frames at a capture's end show too little to be judged.
const LEAST_REST: usize = 128;
/// A track with less contrast may hold only noise, whose intervals mean nothing.
const TIMED_CONTRAST: f32 = 2.5;

/// What the blocks of a tape are like.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Blocks {
    /// Every track has a tone before the data, and transitions all along.
    WithPreambles,
    /// Any track may be silent, and a tape mark is a few pulses.
    Bare,
}

impl Blocks {
    /// The cells that a burst takes along on each side, and the chunks while the length of a cell is not known.
    fn margin(self) -> (f64, u64) {
        match self {
            Blocks::WithPreambles => (160.0, 8),
            Blocks::Bare => (64.0, 4),
        }
    }

    fn loudness(self, powers: &Powers, tracks: usize) -> f32 {
        match self {
            Blocks::WithPreambles => activity::loudness(powers, tracks),
            Blocks::Bare => activity::mean_loudness(powers, tracks),
        }
    }
}

/// A burst that has begun.
#[derive(Debug)]
struct Open {
    /// Its chunks so far, from the first to the last that are active.
    active: Range<u64>,
    is_wide: bool,
    wide_chunks: usize,
    /// The first chunk that has not gone to `burst`.
    taken: u64,
    burst: Option<(Burst, Vec<Vec<i16>>)>,
    toggle: Toggle,
    /// The sums of the contrast of each track, and their count.
    contrasts: [f32; LANES],
    active_chunks: f32,
    /// The logarithm of its power, smoothed, and the most that this has been.
    loudness: f32,
    peak_loudness: f32,
}

/// Finds the stretches of recorded tape, and the length of their cells.
///
/// It takes frames with one sample of each track. Its memory is bounded by the longest burst.
#[derive(Debug)]
pub struct CutBursts {
    tracks: usize,
    blocks: Blocks,
    edges: Edges,
    shapes: Vec<Shape>,
    gap_cells: f64,
    longest_cells: f64,
    fixed_cell: Option<f64>,
    /// The frames from chunk `first` on, and the powers of those chunks that are whole.
    held: Vec<i16>,
    powers: VecDeque<Powers>,
    first: u64,
    /// The next chunk to judge.
    next: u64,
    floor: Option<Floor>,
    /// While there is no floor: the least and the most loudness.
    range: (f32, f32),
    /// The power of the last burst with a preamble.
    level: f32,
    /// Each bit that is set in some sample.
    used_bits: i16,
    samples_per_cell: Option<f64>,
    /// Another cell that the last burst had. One burst alone may show only the tone of constant data.
    unconfirmed_cell: Option<f64>,
    /// Two bursts without preambles have had the same cell. One alone may show half of it, or a multiple.
    has_sure_cell: bool,
    open: Option<Open>,
    last_was_wide: bool,
    has_left_leader: bool,
    /// The bursts that wait for a later one to show the length of a cell.
    unrated: Vec<Packet<Burst>>,
    given: u64,
}

fn step_for(samples_per_cell: f64) -> usize {
    (samples_per_cell / tone::FEWEST_SAMPLES).max(1.0) as usize
}

impl CutBursts {
    /// A burst ends at a gap of `gap_cells`, or after `longest_cells`.
    pub fn new(
        tracks: usize,
        gap_cells: f64,
        longest_cells: f64,
        samples_per_cell: Option<f64>,
    ) -> Result<Self> {
        ensure!((1..=LANES).contains(&tracks), "it reads 1 to {LANES} tracks");
        Ok(CutBursts {
            tracks,
            blocks: Blocks::WithPreambles,
            edges: Edges::Both,
            shapes: Vec::new(),
            gap_cells,
            longest_cells,
            fixed_cell: samples_per_cell,
            held: Vec::new(),
            powers: VecDeque::new(),
            first: 0,
            next: 0,
            floor: None,
            range: (f32::MAX, f32::MIN),
            level: 0.0,
            used_bits: 0,
            samples_per_cell,
            unconfirmed_cell: None,
            has_sure_cell: false,
            open: None,
            last_was_wide: false,
            has_left_leader: false,
            unrated: Vec::new(),
            given: 0,
        })
    }

    /// For blocks that start with their data. The times between transitions then give the length of a cell.
    pub fn without_preambles(self) -> Self {
        CutBursts { blocks: Blocks::Bare, ..self }
    }

    fn chunks_of(&self, cells: f64) -> Option<u64> {
        self.samples_per_cell.map(|cell| (cells * cell / CHUNK as f64).ceil() as u64)
    }

    fn margin(&self) -> u64 {
        let (cells, first_chunks) = self.blocks.margin();
        self.chunks_of(cells).map_or(first_chunks, |chunks| chunks.max(2))
    }

    fn gap(&self) -> u64 {
        self.chunks_of(self.gap_cells).unwrap_or(self.first_gap()).max(self.margin())
    }

    fn first_gap(&self) -> u64 {
        ((self.gap_cells * FIRST_CELL / CHUNK as f64).ceil() as u64)
            .min(FIRST_GAP)
            .max(self.blocks.margin().1)
    }

    fn shape(&self) -> Option<Shape> {
        let count = |shape: &Shape| self.shapes.iter().filter(|&other| other == shape).count();
        let commonest = [Shape::Pulse, Shape::Dipulse, Shape::Step].into_iter().max_by_key(count)?;
        (count(&commonest) as f32 > AGREEING * self.shapes.len() as f32).then_some(commonest)
    }

    /// The end of the chunks that are whole.
    fn end(&self) -> u64 {
        self.first + self.powers.len() as u64
    }

    fn index(&self, chunk: u64) -> usize {
        ((chunk - self.first) as usize * CHUNK * self.tracks).min(self.held.len())
    }

    fn drop_before(&mut self, chunk: u64) {
        let chunk = chunk.clamp(self.first, self.end());
        self.held.drain(..self.index(chunk));
        self.powers.drain(..(chunk - self.first) as usize);
        self.first = chunk;
        self.next = self.next.max(chunk);
    }

    /// The floor is known once the capture has been both loud and quiet, since it may start within a block.
    fn seek_floor(&mut self, has_ended: bool) {
        let tracks = self.tracks;
        let is_full = self.powers.len() >= UNJUDGED;
        let blocks = self.blocks;
        let loudness = |chunk: &Powers| blocks.loudness(chunk, tracks);
        let is_sound = |chunk: &&Powers| !activity::is_silent(chunk, tracks);
        let widen = |(least, most): (f32, f32), own: f32| (least.min(own), most.max(own));
        if self.powers.back().is_some_and(|last| is_sound(&last))
            && logic::is_logic(&self.held[self.index(self.end() - 1)..], tracks)
        {
            self.floor = Some(Floor::silent(tracks));
            return;
        }
        // The first chunk after a silent leader is silent in part, and so quieter than any gap.
        if let Some(&before) = self.powers.iter().nth_back(1).filter(|before| !is_sound(before))
            && let Some(last) = self.powers.back_mut().filter(|last| !activity::is_silent(last, tracks))
            && !std::mem::replace(&mut self.has_left_leader, true)
        {
            *last = before;
        }
        if let Some(last) = self.powers.back().filter(is_sound) {
            self.range = widen(self.range, loudness(last));
        }
        let (least, most) = self.range;
        let sounds = self.powers.iter().filter(is_sound);
        // A preamble is quieter than data, so the quiet must last longer than one.
        let is_quiet = |chunk: &&Powers| loudness(chunk) < least + 0.4;
        if most - least > 1.0 && (has_ended || is_full || self.powers.len().is_multiple_of(16)) {
            let needed = if has_ended || is_full { 1 } else { self.first_gap() as usize };
            // A silent leader may come before gaps that are not.
            let silences =
                self.powers.iter().skip_while(|chunk| !is_sound(chunk)).filter(|chunk| !is_sound(chunk));
            let has_silent_gaps = silences.count() >= needed.max(sounds.clone().filter(is_quiet).count());
            if has_silent_gaps || (self.powers.iter().any(|chunk| !is_sound(&chunk)) && least < 0.0) {
                self.floor = Some(Floor::silent(tracks));
            } else if sounds.clone().filter(is_quiet).count() >= needed {
                self.floor = Some(Floor::of(sounds.filter(is_quiet), tracks));
            }
        } else if has_ended || (is_full && (1..UNJUDGED).contains(&sounds.count())) {
            self.floor = Some(Floor::silent(tracks));
        } else if is_full {
            self.drop_before(self.first + UNJUDGED as u64 / 2);
            self.range = self.powers.iter().filter(is_sound).map(loudness).fold((f32::MAX, f32::MIN), widen);
        }
    }

    /// The length of a cell in the open burst up to a chunk, and whether it shows that itself.
    fn measure_cell(&mut self, open: &Open, end: u64) -> (Option<f64>, bool) {
        let margin = self.margin() + 1;
        let frames = |first: u64| &self.held[self.index(first.min(end))..self.index(end)];
        let is_loud = open.contrasts.map(|sum| sum > TIMED_CONTRAST * open.active_chunks);
        let measure = |near| match self.blocks {
            Blocks::WithPreambles => {
                tone::samples_per_cell(frames(open.taken), self.tracks, margin as usize * CHUNK, near)
                    .map(|cell| (cell, Edges::Both))
            }
            Blocks::Bare => {
                let frames = frames(open.active.start.max(open.taken));
                intervals::samples_per_cell(
                    frames,
                    &is_loud[..self.tracks],
                    near.map(|cell| (cell, self.edges)),
                )
            }
        };
        let are_alike = |a: f64, b: f64| (a / b).ln().abs() < 0.16;
        let known = self.samples_per_cell;
        // Data that repeats may have no two transitions in a row.
        let is_multiple = |own: f64| {
            self.has_sure_cell
                && known.is_some_and(|known| {
                    [2.0, 3.0].iter().any(|times| (own / times / known).ln().abs() < 0.08)
                })
        };
        let near = known.and_then(|known| measure(Some(known)).filter(|&(own, _)| are_alike(own, known)));
        let own = near.or_else(|| measure(None)).filter(|&(own, _)| !is_multiple(own));
        if let Some((cell, _)) = own.filter(|_| self.blocks == Blocks::Bare && self.shapes.len() < SHAPES) {
            let frames = &self.held
                [self.index(open.active.start.max(open.taken))..self.index(open.active.end.min(end))];
            self.shapes.extend(intervals::shapes(frames, &is_loud[..self.tracks], cell));
        }
        self.edges = own.map_or(self.edges, |(_, edges)| edges);
        let own = own.map(|(own, _)| own);
        if let Some(own) = own.filter(|_| open.is_wide && self.fixed_cell.is_none()) {
            let is_confirmed = self.unconfirmed_cell.take().is_some_and(|last| are_alike(own, last));
            match known {
                Some(known) if are_alike(own, known) => {
                    self.samples_per_cell = Some((own + known) / 2.0);
                    self.has_sure_cell = self.blocks == Blocks::Bare;
                }
                Some(known) if (own > known || self.has_sure_cell) && !is_confirmed => {
                    self.unconfirmed_cell = Some(own)
                }
                _ => {
                    self.samples_per_cell = Some(own);
                    self.has_sure_cell = false;
                }
            }
        }
        (self.samples_per_cell, own.is_some())
    }

    /// Moves the frames of the open burst up to a chunk into its tracks.
    fn take(&mut self, open: &mut Open, end: u64, is_last: bool) {
        let (burst, mut tracks) = open.burst.take().unwrap_or_else(|| {
            let (samples_per_cell, has_tone) = self.measure_cell(open, end);
            open.taken = open.taken.max(open.active.start.saturating_sub(self.margin()));
            let step = samples_per_cell.map_or(1, step_for);
            let first_sample = (open.taken * CHUNK as u64) as f64 + (step - 1) as f64 / 2.0;
            let burst = Burst {
                first_sample,
                step,
                tracks: Default::default(),
                samples_per_cell,
                has_tone,
                shape: None,
                wide_samples: 0,
                contrasts: Vec::new(),
                is_cut: open.active.start == 0,
            };
            (burst, vec![Vec::new(); self.tracks])
        });
        // Whole runs of chunks only, so that no frame is left over between two parts.
        let end = if is_last {
            end.min(open.active.end + self.margin())
        } else {
            end - (end - open.taken) % burst.step as u64
        };
        let samples = &self.held[self.index(open.taken)..self.index(end)];
        let edges = if burst.samples_per_cell.is_some() { self.edges } else { Edges::Both };
        split_frames(
            Isa::current(),
            &open.toggle.levels(samples, self.tracks, edges),
            burst.step,
            &mut tracks,
        );
        open.burst = Some((burst, tracks));
        open.taken = end;
    }

    fn close(&mut self, end: u64, is_cut: bool, out: &mut Vec<Packet<Burst>>) {
        let Some(mut open) = self.open.take().filter(|open| open.is_wide || open.active_chunks >= 4.0) else {
            return;
        };
        self.take(&mut open, end, true);
        let Some((burst, tracks)) = open.burst else { return };
        if burst.has_tone && open.is_wide {
            self.level = open.peak_loudness.exp();
        }
        let contrasts = open.contrasts[..self.tracks].iter().map(|sum| sum / open.active_chunks).collect();
        let wide_samples = if open.wide_chunks > 1 { open.wide_chunks * CHUNK } else { 0 };
        let burst =
            Burst { tracks: tracks.into(), contrasts, wide_samples, is_cut: burst.is_cut || is_cut, ..burst };
        let mut packet = Packet::numbered(self.given, burst);
        packet.origin.span = open.active.start * CHUNK as u64..open.active.end * CHUNK as u64;
        self.given += 1;
        self.unrated.push(packet);
        let waiting = self.unrated.iter().map(|packet| packet.payload.tracks[0].len()).sum::<usize>();
        let awaits_shape =
            self.blocks == Blocks::Bare && self.shapes.is_empty() && self.given < SHAPELESS_BURSTS;
        if (self.samples_per_cell.is_some() && !awaits_shape) || waiting > UNJUDGED * CHUNK / 2 {
            self.give(out);
        }
    }

    fn give(&mut self, out: &mut Vec<Packet<Burst>>) {
        let shape = self.shape();
        for mut packet in self.unrated.drain(..) {
            let burst = &mut packet.payload;
            burst.shape = shape;
            if let (None, Some(cell)) = (burst.samples_per_cell, self.samples_per_cell) {
                let step = step_for(cell);
                let means = |track: &Vec<i16>| {
                    let levels = Toggle::default().levels(track, 1, self.edges);
                    levels.chunks_exact(step).map(|run| crate::dsp::mean(run) as i16).collect()
                };
                burst.tracks = burst.tracks.iter().map(means).collect::<Vec<_>>().into();
                burst.step = step;
                burst.samples_per_cell = Some(cell);
                burst.first_sample += (step - 1) as f64 / 2.0;
            }
            packet.origin.burst = Some(burst.clone());
            out.push(packet);
        }
    }

    fn judge_next(&mut self, out: &mut Vec<Packet<Burst>>) {
        let chunk = self.next;
        let margin = self.margin();
        let gap = self.gap();
        let powers = self.powers[(chunk - self.first) as usize];
        let Some(floor) = &mut self.floor else { return };
        self.next += 1;
        let level = self.open.as_ref().map_or(0.0, |open| open.peak_loudness.exp()).max(self.level);
        let level = activity::level_over_steps(level, self.used_bits);
        let activity = match self.blocks {
            Blocks::WithPreambles => floor.judge(&powers, level),
            Blocks::Bare => floor.judge_any_track(&powers, level),
        };
        let contrasts = floor.contrasts(&powers, level);
        let since_active = self.open.as_ref().map_or(u64::MAX, |open| chunk - open.active.end.min(chunk));
        if activity == Activity::Quiet && since_active > margin {
            floor.learn(&powers);
        }
        // With one track loud already, a little noise on the others makes a chunk seem wide.
        let follows_wide = std::mem::replace(&mut self.last_was_wide, activity == Activity::Wide);
        let is_unconfirmed = activity == Activity::Wide
            && !follows_wide
            && self.open.as_ref().is_some_and(|open| !open.is_wide && open.active_chunks > 1.0);
        let activity = if is_unconfirmed { Activity::Narrow } else { activity };
        // One noisy track must not join the blocks into one.
        if let Some(open) = self.open.as_mut().filter(|open| !open.is_wide && activity == Activity::Wide)
            && chunk - open.active.start > gap
        {
            let end = (open.active.end + margin).min(chunk - margin).max(open.taken);
            open.active.end = open.active.end.min(end);
            self.close(end, false, out);
        }
        let is_wide = self.open.as_ref().is_some_and(|open| open.is_wide);
        if activity == Activity::Wide || (activity == Activity::Narrow && !is_wide) {
            let loudness = self.blocks.loudness(&powers, self.tracks);
            let taken = chunk.saturating_sub(margin).max(self.first);
            let open = self.open.get_or_insert(Open {
                active: chunk..chunk,
                is_wide,
                wide_chunks: 0,
                taken,
                burst: None,
                toggle: Toggle::default(),
                contrasts: [0.0; LANES],
                active_chunks: 0.0,
                loudness: loudness - 3.0,
                peak_loudness: f32::MIN,
            });
            open.active.end = chunk + 1;
            open.is_wide = activity == Activity::Wide;
            open.wide_chunks += usize::from(open.is_wide);
            open.loudness += (loudness - open.loudness) / 8.0;
            open.peak_loudness = open.peak_loudness.max(open.loudness);
            (0..LANES).for_each(|lane| open.contrasts[lane] += contrasts[0][lane].max(contrasts[1][lane]));
            open.active_chunks += 1.0;
        }
        let Some(mut open) = self.open.take() else { return };
        let longest = self.chunks_of(self.longest_cells).filter(|_| open.is_wide).unwrap_or(4 * RAW);
        let has_ended = self.next - open.active.end >= gap;
        let is_too_long = self.next - open.active.start >= longest;
        if !has_ended && open.active.end > open.taken + RAW + 2 * margin {
            let end = open.active.end - 2 * margin;
            self.take(&mut open, end, false);
        }
        let end = (open.active.end + margin).min(self.next);
        self.open = Some(open);
        if has_ended || is_too_long {
            self.close(end, !has_ended, out);
        }
        // The floor may have risen so far that all looks like a recording.
        if is_too_long && !has_ended {
            self.drop_before(self.next);
            self.floor = None;
            self.range = (f32::MAX, f32::MIN);
        }
    }

    fn judge_all(&mut self, out: &mut Vec<Packet<Burst>>) {
        while self.next < self.end() && self.floor.is_some() {
            self.judge_next(out);
        }
        let needed = self.next.saturating_sub(self.margin().max(self.blocks.margin().1));
        let needed = self.open.as_ref().map_or(needed, |open| open.taken.min(needed));
        if self.floor.is_some() && needed > self.first + 16 {
            self.drop_before(needed);
        }
    }
}

impl Serial for CutBursts {
    type In = i16;
    type Out = Packet<Burst>;

    fn feed(&mut self, mut input: &[i16], out: &mut Vec<Packet<Burst>>) -> Result<()> {
        let chunk = CHUNK * self.tracks;
        while let Some(last) = input.split_off(..chunk - self.held.len() % chunk) {
            self.held.extend_from_slice(last);
            let whole = &self.held[self.held.len() - chunk..];
            if self.used_bits & 1 == 0 {
                self.used_bits = whole.iter().fold(self.used_bits, |bits, sample| bits | sample);
            }
            self.powers.push_back(activity::powers(Isa::current(), whole, self.tracks));
            if self.floor.is_none() {
                self.seek_floor(false);
            }
            self.judge_all(out);
        }
        self.held.extend_from_slice(input);
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Burst>>) -> Result<()> {
        if self.floor.is_none() {
            self.seek_floor(true);
        }
        self.judge_all(out);
        self.held.truncate(self.held.len() / self.tracks * self.tracks);
        // A block may start in what is left over, which is mirrored to fill a chunk.
        let rest = &self.held[self.index(self.end())..];
        if rest.len() >= LEAST_REST * self.tracks {
            let frames = || rest.chunks(self.tracks);
            let chunk: Vec<i16> =
                frames().chain(frames().rev()).cycle().flatten().take(CHUNK * self.tracks).copied().collect();
            self.powers.push_back(activity::powers(Isa::current(), &chunk, self.tracks));
            self.judge_all(out);
        }
        let end = self.end();
        let margin = self.margin();
        if let Some(last) = self.open.as_ref().map(|open| open.active.end) {
            self.close((last + margin).min(end + 1), last == end, out);
        }
        self.give(out);
        Ok(())
    }
}
