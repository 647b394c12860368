//! Finding frames at any bit of a stream, and again after damage.
//!
//! None of the formats has a checksum. A frame is believed if its headers hold together and the next sync is where
//! they say. While that goes on, nothing is looked for within a frame.

use std::collections::VecDeque;
use std::ops::Range;

use anyhow::{Result, ensure};

use super::frame::{Cause, Event, Frame, Frames, Layout, Loss};
use super::setup::Interlude;
use super::timeline::Timeline;
use super::{BitReader, Scheme};
use crate::output::zeros;
use crate::packet::{Confidence, Packet, Words};
use crate::runtime::Serial;

/// The syncs within a frame that are tried against it.
const MOST_RIVALS: usize = 256;
/// The search moves on by so much at a time.
const PIECE_BITS: u64 = 1 << 18;

/// Takes a multiplex apart. Whatever came from bytes that are not verified is marked as in doubt.
pub struct Demux {
    scheme: Box<dyn Scheme>,
    /// The stream from the bit `first` on, which starts a byte. All places count bits.
    bytes: Vec<u8>,
    first: u64,
    damaged: VecDeque<Range<u64>>,
    /// Where the search goes on.
    from: u64,
    /// The last frame, which waits to see what follows it.
    held: Option<Frame>,
    /// What the frames are like, from one that had nothing against it.
    model: Option<Layout>,
    /// Before the first frame, one was refused though the next sync is where it says.
    has_refused_a_frame: bool,
    /// What lies after the held frame, up to `examined`.
    interlude: Interlude,
    examined: u64,
    timeline: Timeline,
    packets: u64,
}

impl Demux {
    pub(crate) fn new(scheme: impl Scheme) -> Self {
        Demux {
            scheme: Box::new(scheme),
            bytes: Vec::new(),
            first: 0,
            damaged: VecDeque::new(),
            from: 0,
            held: None,
            model: None,
            has_refused_a_frame: false,
            interlude: Interlude::default(),
            examined: 0,
            timeline: Timeline::default(),
            packets: 0,
        }
    }

    fn end(&self) -> u64 {
        self.first + 8 * self.bytes.len() as u64
    }

    fn bits_at(&self, at: u64) -> BitReader<'_> {
        BitReader::new(&self.bytes).from((at - self.first) as usize)
    }

    fn has_sync_at(&self, at: u64) -> bool {
        let (sync, width) = self.scheme.sync();
        at + width as u64 <= self.end() && self.bits_at(at).number(0, width) == sync
    }

    fn next_sync(&self, within: Range<u64>) -> Option<u64> {
        let (sync, width) = self.scheme.sync();
        if !within.is_empty() && self.has_sync_at(within.start) {
            return Some(within.start);
        }
        // Wherever a sync lies, the first byte that starts within it is one of eight.
        let mut may_start = [false; 256];
        (0..8).for_each(|skipped| may_start[usize::from((sync >> (width - 8 - skipped)) as u8)] = true);
        let bytes = (within.start.div_ceil(8)..=within.end.div_ceil(8))
            .zip(self.bytes.get((within.start - self.first).div_ceil(8) as usize..)?);
        let places = bytes
            .filter(|(_, byte)| may_start[usize::from(**byte)])
            .flat_map(|(byte, _)| (8 * byte).saturating_sub(7)..=8 * byte);
        places.filter(|at| within.contains(at)).find(|&at| self.has_sync_at(at))
    }

    fn damage_within(&self, bits: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let later = self.damaged.range(self.damaged.partition_point(|span| span.end <= bits.start)..);
        later
            .take_while(move |span| span.start < bits.end)
            .map(move |span| span.start.max(bits.start)..span.end.min(bits.end))
    }

    fn damaged_bits(&self, start: u64, bits: &Range<usize>) -> u64 {
        self.damage_within(start + bits.start as u64..start + bits.end as u64)
            .map(|span| span.end - span.start)
            .sum()
    }

    fn has_damaged_headers(&self, at: u64, layout: &Layout) -> bool {
        let all = self.damaged_bits(at, &(0..layout.bits));
        let data = layout.parts.iter().flat_map(|part| &part.data);
        all > 0 && all > data.map(|bits| self.damaged_bits(at, bits)).sum()
    }

    /// Whether a frame here is a whole number of frames after the held one.
    fn is_in_step(&self, at: u64) -> bool {
        self.held.as_ref().is_some_and(|held| {
            held.layout.is_fixed && (at - held.start).is_multiple_of(held.layout.bits as u64)
        })
    }

    /// A next sync that was hit may read as one more channel, so a frame that runs on too far is taken to be as usual.
    fn layout_at(&self, at: u64) -> Option<Layout> {
        let bits = self.bits_at(at);
        let Some(model) = &self.model else { return self.scheme.inspect(bits) };
        let ends_well = |layout: &Layout| {
            layout.is_closed
                || at + layout.bits as u64 + 8 > self.end()
                || self.has_sync_at(at + layout.bits as u64)
        };
        match self.scheme.inspect(bits) {
            Some(layout) if ends_well(&layout) => Some(layout),
            whole => {
                let first = self.scheme.inspect_first(bits, model.parts.len());
                first.filter(|first| first.is_like(model)).or(whole)
            }
        }
    }

    /// The frame at a sync, and how much speaks for it, if enough does.
    fn candidate(&self, at: u64) -> Option<(Layout, u32)> {
        let layout = self.layout_at(at)?;
        let end = at + layout.bits as u64;
        let is_alike =
            self.model.as_ref().is_some_and(|model| model.is_like(&layout) && layout.score >= model.score);
        let is_followed = self.has_sync_at(end);
        let is_in_step = self.is_in_step(at);
        let is_believed = match self.held.as_ref().map(Frame::end) {
            _ if self.has_damaged_headers(at, &layout) && !is_alike => false,
            Some(held_end) if at == held_end || is_in_step => true,
            _ if layout.is_flawed => false,
            Some(held_end) if at < held_end => is_alike && is_followed,
            _ if is_alike => is_followed || layout.score > 0,
            _ if is_followed => match self.scheme.inspect(self.bits_at(end)) {
                Some(next) => layout.may_precede(&next),
                None => layout.is_fixed || layout.score > 1,
            },
            // The only frame may be followed by padding.
            _ => self.bits_at(end).number(0, 32) == 0 && layout.score > 0 || at == 0 && end + 8 > self.end(),
        };
        let rank = 4 * layout.score + 2 * u32::from(is_in_step) + u32::from(is_followed);
        is_believed.then_some((layout, rank))
    }

    /// The next frame that starts before `limit`. Data may hold the sync too, even once a frame, so the best of those
    /// that overlap is taken.
    fn next_frame(&mut self, limit: u64) -> Option<(u64, Layout)> {
        while let Some(at) = self.next_sync(self.from..limit) {
            self.from = at + 1;
            let Some((layout, rank)) = self.candidate(at) else {
                if self.held.is_none() && !self.has_refused_a_frame {
                    self.has_refused_a_frame =
                        self.layout_at(at).is_some_and(|layout| self.has_sync_at(at + layout.bits as u64));
                }
                continue;
            };
            if self.held.as_ref().is_some_and(|held| held.end() == at) {
                return Some((at, layout));
            }
            let end = at + layout.bits as u64;
            let mut best = (at, layout, rank);
            let rivals = std::iter::successors(Some(at), |&at| self.next_sync(at + 1..end)).skip(1);
            for rival in rivals.take(MOST_RIVALS) {
                if let Some((layout, rank)) = self.candidate(rival).filter(|&(_, rank)| rank > best.2) {
                    best = (rival, layout, rank);
                }
            }
            return Some((best.0, best.1));
        }
        self.from = self.from.max(limit);
        None
    }

    /// Looks at the bytes after the held frame, up to a bit.
    fn examine(&mut self, until: u64) {
        if until > self.examined {
            let bytes =
                (self.examined - self.first).div_ceil(8) as usize..((until - self.first) / 8) as usize;
            self.interlude.push(self.bytes.get(bytes).unwrap_or_default(), self.scheme.has_setup());
            self.examined = self.examined.max(until / 8 * 8);
        }
    }

    /// Passes on the held frame and what lies between it and the next one, or the stream's end.
    fn settle(&mut self, next: Option<u64>) {
        let until = next.unwrap_or(self.end());
        self.examine(until);
        let mut interlude = std::mem::take(&mut self.interlude);
        let mut gap = 0..until;
        let setup = interlude.setup();
        let is_in_step = next.is_some_and(|at| self.is_in_step(at));
        let is_outside = next.is_none() || self.held.is_none();
        let is_harmless = setup.as_ref().map_or(is_outside && interlude.is_blank(), |&(_, is_all)| is_all);
        if let Some(mut held) = self.held.take() {
            gap.start = if until < held.end() { held.start } else { held.end() };
            if !(gap.is_empty() || is_in_step || is_harmless || held.layout.is_closed) {
                held.layout.doubt();
            }
            if gap.start > held.start {
                self.timeline.push(held);
            }
        }
        let has_damage = self.damage_within(gap.clone()).next().is_some();
        let cause = match (is_harmless && !has_damage, is_outside) {
            (true, true) => None,
            (true, false) => Some(Cause::NewRecording),
            (false, true) if !has_damage && gap.end - gap.start < self.scheme.longest() as u64 => {
                Some(Cause::Partial)
            }
            (false, _) => Some(Cause::Damaged),
        };
        if let Some(cause) = cause.filter(|_| !gap.is_empty()) {
            self.timeline.interrupt(Loss { bits: gap, frames: 0, is_estimate: true, cause });
        }
        setup.into_iter().for_each(|(body, _)| self.timeline.add_setup(body));
    }

    fn take(&mut self, at: u64, mut layout: Layout) {
        let repeats = self.held.as_ref().is_some_and(|held| held.end() == at && held.layout.is_like(&layout));
        self.settle(Some(at));
        let has_damaged_headers = self.has_damaged_headers(at, &layout);
        for part in &mut layout.parts {
            part.is_doubtful |=
                has_damaged_headers || part.data.iter().any(|bits| self.damaged_bits(at, bits) > 0);
        }
        layout.counter =
            layout.counter.filter(|_| self.damage_within(at..at + layout.bits as u64).next().is_none());
        let data = layout.parts.iter().map(|part| self.scheme.gather(self.bits_at(at), part)).collect();
        let is_followed = self.has_sync_at(at + layout.bits as u64);
        layout.is_closed |= is_followed;
        let frame = Frame { start: at, time_s: 0.0, layout, data };
        let is_alike = self.model.as_ref().is_some_and(|model| model.is_like(&frame.layout));
        let is_usual =
            is_alike && self.model.as_ref().is_some_and(|model| 2 * frame.layout.bits < 3 * model.bits);
        // Any other may have been cut short by the next, or have a misread length that takes in later ones.
        self.from = if is_followed && is_usual { frame.end() } else { at + 1 };
        self.examined = frame.end();
        let is_new = |model: &Layout| repeats && (!is_alike || is_usual && model.score != frame.layout.score);
        if is_followed
            && !frame.layout.is_flawed
            && !has_damaged_headers
            && self.model.as_ref().is_none_or(is_new)
        {
            self.model = Some(frame.layout.clone());
        }
        self.held = Some(frame);
    }

    fn take_frames(&mut self, limit: u64) {
        while let Some((at, layout)) = self.next_frame(limit) {
            self.take(at, layout);
        }
        self.examine(self.from.min(self.end()));
        let spent = ((self.from.min(self.examined).min(self.end()) - self.first) / 8) as usize;
        if spent > self.bytes.len() / 2 {
            self.bytes.drain(..spent);
            self.first += 8 * spent as u64;
            // One span stays for all that lie between the held frame and here.
            while self.damaged.get(1).is_some_and(|second| second.end <= self.first) {
                self.damaged.pop_front();
            }
        }
    }

    fn mark_damaged(&mut self, bytes: Range<usize>) {
        let bits = self.end() + 8 * bytes.start as u64..self.end() + 8 * bytes.end as u64;
        match self.damaged.back_mut() {
            Some(last) if last.end >= bits.start => last.end = last.end.max(bits.end),
            _ => self.damaged.push_back(bits),
        }
    }

    fn push(&mut self, bytes: &[u8], out: &mut Vec<Packet<Frames>>) {
        self.bytes.extend_from_slice(bytes);
        // A rival may start at the end of a frame, and the frame after it must be seen.
        let limit = self.end().saturating_sub(3 * self.scheme.longest() as u64 + 64);
        if limit > self.from + PIECE_BITS {
            self.take_frames(limit);
            self.send(out);
        }
    }

    fn send(&mut self, out: &mut Vec<Packet<Frames>>) {
        let events: Vec<Event> = self.timeline.take_events();
        if !events.is_empty() {
            let frames = Frames { format: self.scheme.name(), guess: self.scheme.guess(), events };
            out.push(Packet::numbered(self.packets, frames));
            self.packets += 1;
        }
    }
}

impl Serial for Demux {
    type In = Packet<Words>;
    type Out = Packet<Frames>;

    fn feed(&mut self, packets: &[Packet<Words>], out: &mut Vec<Packet<Frames>>) -> Result<()> {
        for Packet { payload, origin } in packets {
            for piece in zeros(payload.missing_before) {
                self.mark_damaged(0..piece.len());
                self.push(piece, out);
            }
            let track = origin.track.as_deref();
            if track.is_some_and(|track| track.starts_segment) && self.end() > 0 {
                self.mark_damaged(0..1);
            }
            for word in &payload.words {
                if track.is_some_and(|track| track.unplaced) {
                    self.mark_damaged(0..word.bytes.len());
                } else if !word.is_verified() {
                    let doubtful =
                        word.confidence.iter().enumerate().filter(|(_, sure)| **sure < Confidence::VERIFIED);
                    doubtful.for_each(|(byte, _)| self.mark_damaged(byte..byte + 1));
                }
                self.push(&word.bytes, out);
            }
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Frames>>) -> Result<()> {
        self.take_frames(self.end());
        let advice = if self.has_refused_a_frame {
            "Its syncs are there, but it takes one sound frame to lock. Play the tape with more effort or another pass, \
             and check any scan list"
        } else {
            "Check the multiplex's name, and any scan list"
        };
        ensure!(
            self.held.is_some(),
            "no {} frame was found in {} bytes. {advice}",
            self.scheme.name(),
            self.end() / 8
        );
        self.settle(None);
        self.timeline.finish();
        self.send(out);
        Ok(())
    }
}
