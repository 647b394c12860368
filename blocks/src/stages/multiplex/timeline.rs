//! Giving each frame its time, which means counting the frames that were lost.
//!
//! No code protects a frame's number, so it is believed only if the stream's length or the next frame bears it out.

use std::collections::VecDeque;

use super::frame::{Cause, Counter, Event, Frame, Loss};

/// Numbers may show this much more to be missing than the stream has room for. More is a jump.
const LONGEST_CUT_S: f64 = 10.0;

/// Two words of fill.
const PACE_SLACK_BITS: f64 = 32.0;

/// A frame, and what comes before it.
#[derive(Debug, Default)]
struct Entry {
    loss: Option<Loss>,
    setups: Vec<Vec<u8>>,
    frame: Option<Frame>,
}

#[derive(Debug, Default)]
pub(super) struct Timeline {
    /// The one that is being filled, and those that wait for the frame after them.
    open: Entry,
    waiting: VecDeque<Entry>,
    /// The last frame that has its time. It waits in case the next casts doubt on it.
    last: Option<Frame>,
    /// A counter that is trusted, and the frames since, with the last.
    counted: Option<(Counter, u64)>,
    mean_bits: Option<f64>,
    events: Vec<Event>,
}

impl Timeline {
    pub(super) fn interrupt(&mut self, loss: Loss) {
        // A frame that was cut short joins the loss before it.
        let before = self.open.loss.take().map(|before| before.bits.start);
        let cause = if before.is_some() { Cause::Damaged } else { loss.cause };
        self.open.loss = Some(Loss { bits: before.unwrap_or(loss.bits.start)..loss.bits.end, cause, ..loss });
    }

    pub(super) fn add_setup(&mut self, body: Vec<u8>) {
        self.open.setups.push(body);
    }

    pub(super) fn push(&mut self, frame: Frame) {
        self.waiting.push_back(Entry { frame: Some(frame), ..std::mem::take(&mut self.open) });
        if self.waiting.len() > 1 {
            self.place_first();
        }
    }

    pub(super) fn finish(&mut self) {
        self.waiting.push_back(std::mem::take(&mut self.open));
        while !self.waiting.is_empty() {
            self.place_first();
        }
    }

    pub(super) fn take_events(&mut self) -> Vec<Event> {
        std::mem::take(&mut self.events)
    }

    fn place_first(&mut self) {
        let Some(Entry { mut loss, setups, mut frame }) = self.waiting.pop_front() else { return };
        if let Some(frame) = &mut frame {
            loss = self.count(frame, loss.or_else(|| self.splice_in_fill()));
            self.drop_misread_headers(frame);
            let lost = loss.as_ref().map_or(0, |loss| loss.frames);
            frame.time_s =
                self.last.as_ref().map_or(0.0, |last| last.time_s + (1 + lost) as f64 * last.layout.period_s);
            if let Some(last) = self.last.as_ref().filter(|_| loss.is_none()) {
                let bits = last.layout.bits as f64;
                self.mean_bits = Some(self.mean_bits.map_or(bits, |mean| mean + (bits - mean) / 16.0));
            }
        }
        self.events.extend(std::mem::replace(&mut self.last, frame).map(Event::Frame));
        self.events.extend(loss.map(Event::Loss).into_iter().chain(setups.into_iter().map(Event::Setup)));
    }

    /// The frame after the one that is being placed.
    fn next_frame(&self) -> Option<&Frame> {
        self.waiting.front()?.frame.as_ref()
    }

    /// A cut from one frame's fill to another's leaves only an odd length to show for it.
    fn splice_in_fill(&self) -> Option<Loss> {
        let last = self.last.as_ref()?;
        let differs = |bits: f64| (last.layout.bits as f64 - bits).abs() > PACE_SLACK_BITS;
        let is_odd = last.layout.is_paced
            && differs(self.mean_bits?)
            && self.next_frame().is_none_or(|next| differs(next.layout.bits as f64));
        let bits = last.end()..last.end();
        is_odd.then_some(Loss { bits, frames: 0, is_estimate: true, cause: Cause::Damaged })
    }

    /// What was lost just before a frame.
    fn count(&mut self, frame: &Frame, mut loss: Option<Loss>) -> Option<Loss> {
        let counter = frame.layout.counter;
        let is_fresh = loss.as_ref().is_some_and(|loss| loss.cause == Cause::NewRecording);
        let Some(last) = self.last.as_mut().filter(|_| !is_fresh) else {
            self.counted = counter.map(|counter| (counter, 0));
            return loss;
        };
        let room = (frame.start - last.start) as f64 / self.mean_bits.unwrap_or(frame.layout.bits as f64);
        // After a whole frame, any more than a slip in its fill is part of another.
        let least = u64::from((last.layout.is_closed || last.layout.is_fixed) && room > 1.01);
        let estimate = if loss.is_some() { (room.round() as u64).saturating_sub(1).max(least) } else { 0 };
        loss.iter_mut().for_each(|loss| loss.frames = estimate);
        let Some((counter, (trusted, since))) = counter.zip(self.counted) else {
            let is_damaged = counter.is_none() && frame.layout.parts.iter().any(|part| part.is_doubtful);
            let kept =
                self.counted.filter(|_| is_damaged).map(|(trusted, since)| (trusted, since + 1 + estimate));
            self.counted = kept.or(counter.map(|counter| (counter, 0)));
            return loss;
        };
        let claimed = counter.since(trusted).checked_sub(since + 1);
        let next = self.waiting.front().filter(|next| next.loss.is_none());
        let next = next.and_then(|next| next.frame.as_ref()?.layout.counter);
        if claimed != Some(estimate) && next.is_none_or(|next| next.since(counter) != 1) {
            self.counted = Some((trusted, since + 1 + estimate));
            return loss;
        }
        self.counted = Some((counter, 0));
        if claimed == Some(0) && loss.is_none() {
            return None;
        }
        if claimed != Some(estimate) && !last.layout.is_closed || loss.is_none() {
            // The missing bytes may have come out of its middle.
            last.layout.doubt();
        }
        let most = estimate as f64 + LONGEST_CUT_S / last.layout.period_s;
        let bits = loss.map_or(frame.start..frame.start, |loss| loss.bits);
        Some(match claimed.filter(|&frames| frames as f64 <= most) {
            Some(frames) => Loss { bits, frames, is_estimate: false, cause: Cause::Damaged },
            None => Loss { bits, frames: estimate, is_estimate: true, cause: Cause::Jump },
        })
    }

    /// A channel that is missing, or a period that is another, for just one frame means a header that was hit.
    fn drop_misread_headers(&self, frame: &mut Frame) {
        let Some((last, next)) = self.last.as_ref().zip(self.next_frame()) else {
            return;
        };
        if last.layout.period_s == next.layout.period_s && last.layout.period_s != frame.layout.period_s {
            frame.layout.period_s = last.layout.period_s;
            frame.layout.doubt();
        }
        let lacks_one = last
            .layout
            .shapes()
            .any(|shape| shape.is_sampled() && next.layout.has(shape) && !frame.layout.has(shape));
        if lacks_one {
            let parts =
                std::mem::take(&mut frame.layout.parts).into_iter().zip(std::mem::take(&mut frame.data));
            (frame.layout.parts, frame.data) =
                parts.filter(|(part, _)| last.layout.has(part.shape) || next.layout.has(part.shape)).unzip();
            frame.layout.is_flawed = true;
            frame.layout.doubt();
        }
    }
}
