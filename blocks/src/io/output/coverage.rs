//! Accounting for the whole capture: a survey of where it carries a signal, from which the units that are found are struck off.
//!
//! What is left is unread if it is loud beside those units, and is not noise. Noise is white, or Gaussian and unlike them.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::{Envelope, Ledger, Likeness, Unread};
use crate::dsp::{Moments, Samples, quantile};

/// From one look at the signal to the next.
const STRIDE: u64 = 1 << 13;

/// With more looks waiting on a channel, the older are joined in pairs.
const MOST_LOOKS: usize = 1 << 16;

/// A look is loud with this share of the units' power. One that stands so far over the quietest needs only the lesser share.
const LOUD: f32 = 0.4;
const FAINT: f32 = 0.02;
const OVER_THE_FLOOR: f32 = 4.0;

/// Loud looks that are further apart belong to two stretches. The tracks of one head are nearer.
const LONGEST_PAUSE: u64 = 1 << 22;

/// The fewest loud looks that count.
const FEWEST_LOOKS: u64 = 4;

/// The kurtosis from which a signal is Gaussian, and that up to which it is a carrier.
const GAUSSIAN: f32 = 2.8;
const CARRIER: f32 = 1.8;

/// From look to look, the power and the mean frequency of a tone change by less than this share of what those of data do.
const STEADY: f32 = 0.6;

#[derive(Clone, Debug)]
struct Look {
    /// Those that it stands for. It is taken at their start.
    samples: Range<u64>,
    moments: Moments,
}

#[derive(Debug, Default)]
struct Channel {
    looks: VecDeque<Look>,
    next: u64,
}

impl Channel {
    fn thin_out(&mut self) {
        let older: Vec<Look> = self.looks.drain(..MOST_LOOKS / 2).collect();
        for [first, second] in older.as_chunks().0.iter().rev() {
            let louder = if first.moments.power > second.moments.power { first } else { second };
            self.looks.push_front(Look { samples: first.samples.start..second.samples.end, ..*louder });
        }
    }

    /// The places in its list of the looks that start within these samples.
    fn within(&self, samples: Range<u64>) -> Range<usize> {
        let [first, end] = [samples.start, samples.end]
            .map(|edge| self.looks.partition_point(|look| look.samples.start < edge));
        first..end.max(first)
    }

    /// Takes out the looks that lie wholly before a sample.
    fn take_before(&mut self, sample: u64) -> Vec<Look> {
        let is_before = |look: &mut Look| look.samples.start + Moments::SAMPLES as u64 <= sample;
        std::iter::from_fn(|| self.looks.pop_front_if(is_before)).collect()
    }
}

/// The survey of a capture. The block that first sees its samples makes it, and the one that orders its units reads it.
/// Clones share one survey.
#[derive(Clone, Debug, Default)]
pub struct Coverage(Arc<Mutex<Vec<Channel>>>);

impl Coverage {
    fn channels(&self) -> MutexGuard<'_, Vec<Channel>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Looks at what is new in these samples of a channel, which start at `first`.
    pub(crate) fn survey(&self, channel: usize, first: u64, samples: Samples) {
        let mut channels = self.channels();
        let count = channels.len().max(channel + 1);
        channels.resize_with(count, Channel::default);
        let channel = &mut channels[channel];
        channel.next = channel.next.max(first.next_multiple_of(STRIDE));
        while let rest = samples.part((channel.next - first) as usize..)
            && rest.len() >= Moments::SAMPLES
        {
            rest.part(STRIDE as usize..).part(..Moments::SAMPLES).prefetch();
            channel
                .looks
                .push_back(Look { samples: channel.next..channel.next + STRIDE, moments: Moments::at(rest) });
            channel.next += STRIDE;
            if channel.looks.len() > MOST_LOOKS {
                channel.thin_out();
            }
        }
    }
}

/// The signal within a unit, without its dropouts.
fn moments_within(looks: &[Look]) -> Option<Moments> {
    looks.first()?;
    let usual = quantile(looks.iter().map(|look| look.moments.power), 0.75);
    let sound: Vec<Moments> =
        looks.iter().map(|look| look.moments).filter(|own| own.power >= usual / 2.0).collect();
    Some(Moments::mean(sound.into_iter()))
}

/// Whether these looks are at one tone, going by those within a unit.
fn is_tone(looks: &[&Look], within: &[Look]) -> bool {
    let within: Vec<&Look> = within.iter().collect();
    let figures: [fn(&Look) -> f32; 2] = [|look| look.moments.power, |look| 1.0 - look.moments.correlation];
    within.len() > 1
        && figures.into_iter().all(|figure| {
            let change = |pair: &[&Look]| (figure(pair[1]) / figure(pair[0])).ln().abs();
            let usual_change = |looks: &[&Look]| quantile(looks.windows(2).map(change), 0.5);
            looks.len() > 1 && usual_change(looks) < STEADY * usual_change(&within)
        })
}

/// What a block knows of the stretch before a unit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Before {
    /// The format has that room between two units, or it holds units that are known to be lost.
    Explained,
    /// A signal there is unread, if it has so many samples.
    Unknown { shortest: u64 },
}

/// Strikes the units of one capture off its survey, in order, and enters what is left in the ledger.
#[derive(Debug, Default)]
pub struct Audit {
    coverage: Coverage,
    ledger: Ledger,
    /// The last unit, and the last looks within one on each channel.
    last: Option<Range<u64>>,
    signals: Vec<Vec<Look>>,
    /// For each channel that has had a unit, what is known of the stretch since.
    since: BTreeMap<usize, Before>,
    /// The signal of the last unit that was left on each.
    left: BTreeMap<usize, Moments>,
    /// What is known of the stretch before the first unit.
    opening: Option<Before>,
    has_ended: bool,
}

impl Audit {
    /// The ledger knows which of several captures it is.
    pub fn new(coverage: Coverage, ledger: Ledger) -> Self {
        Audit { coverage, ledger, ..Audit::default() }
    }

    fn enter(&self, channel: Option<usize>, samples: Range<u64>, looks_like: Likeness) {
        let Range { start, end } = samples;
        let sample = self.ledger.origin() + start;
        self.ledger.add_unread(Unread {
            capture: self.ledger.capture(),
            channel: channel.filter(|_| self.signals.len() > 1),
            is_apart: channel.and_then(|channel| self.signals.get(channel)).is_some_and(Vec::is_empty)
                && self.has_ended,
            channels_before: 0,
            sample,
            samples: end.saturating_sub(start),
            looks_like,
            format: None,
        });
    }

    /// Enters the signals among these looks, going by the units beside them. One comes `next`, with its looks, unless the capture ends.
    fn judge(
        &self,
        (channel, looks): (usize, &[Look]),
        beside: &[Moments],
        shortest: u64,
        next: Option<(&Range<u64>, &[Look])>,
    ) {
        let Some(weaker) =
            beside.iter().chain(self.left.get(&channel)).min_by(|a, b| a.power.total_cmp(&b.power))
        else {
            return;
        };
        let floor = looks.iter().map(|look| look.moments.power).fold(f32::MAX, f32::min);
        let least = (OVER_THE_FLOOR * floor).clamp(FAINT * weaker.power, LOUD * weaker.power);
        let coloured = Moments::COLOURED.min(weaker.correlation.abs() / 2.0);
        let is_loud = |look: &&Look| look.moments.power > least && look.moments.correlation.abs() > coloured;
        let loud: Vec<&Look> = looks.iter().filter(is_loud).collect();
        for run in loud.chunk_by(|a, b| b.samples.start - a.samples.end < LONGEST_PAUSE) {
            let length: u64 = run.iter().map(|look| look.samples.end - look.samples.start).sum();
            if length < shortest.max(FEWEST_LOOKS * STRIDE) {
                continue;
            }
            let end = run[run.len() - 1].samples.end.min(next.map_or(u64::MAX, |(next, _)| next.start));
            let mean = Moments::mean(run.iter().map(|look| look.moments));
            // Formats lead into a recording with a tone.
            let leads_in = next.is_some_and(|(next, within)| {
                next.start - end < next.end.saturating_sub(next.start) && is_tone(run, within)
            });
            let looks_like = match mean.kurtosis {
                _ if leads_in => continue,
                _ if beside.iter().any(|unit| mean.resembles(unit)) => Likeness::SameRecording,
                ..CARRIER => Likeness::Carrier,
                ..GAUSSIAN => Likeness::OtherRecording,
                _ => continue,
            };
            self.enter(Some(channel), run[0].samples.start..end, looks_like);
        }
    }

    /// Enters the gaps that may have held a unit. Between two units, their order shows that.
    fn mind_gaps(&self, within: Range<u64>, shortest: u64) {
        let origin = self.ledger.origin();
        for gap in self.ledger.own_gaps() {
            let start = gap.sample.saturating_sub(origin).max(within.start);
            let end = gap.sample.saturating_add(gap.samples).saturating_sub(origin).min(within.end);
            let is_within = gap.sample >= origin && start <= end;
            if is_within && (!gap.length_known || end - start >= shortest) {
                self.enter(None, start..end, Likeness::LostSamples);
            }
        }
    }

    /// Takes the samples of the next unit, which lies on every channel.
    pub(crate) fn strike_off(&mut self, unit: Range<u64>, before: Before) {
        self.strike_off_channel(unit, before, None);
    }

    /// Notes that a channel has a unit which stays on the survey. Any signal there that is as loud counts, however
    /// faint it is beside the others.
    pub(crate) fn leave(&mut self, channel: Option<usize>, unit: Range<u64>, shortest: u64) {
        let Some(channel) = channel else { return };
        self.since.insert(channel, Before::Unknown { shortest });
        if let Some(own) = self.coverage.channels().get(channel) {
            let looks: Vec<Look> = own.looks.range(own.within(unit)).cloned().collect();
            self.left.extend(moments_within(&looks).map(|moments| (channel, moments)));
        }
    }

    /// Takes what a channel has only picked up of another off the survey.
    pub(crate) fn pass_over(&mut self, channel: Option<usize>, unit: Range<u64>) {
        if let Some(own) = self.coverage.channels().get_mut(channel.unwrap_or(0)) {
            own.looks.drain(own.within(unit));
        }
    }

    /// Takes those of a unit that may lie on only one channel.
    pub(crate) fn strike_off_channel(&mut self, unit: Range<u64>, before: Before, only: Option<usize>) {
        if before != Before::Explained {
            self.since.values_mut().for_each(|since| *since = before);
        }
        let opening = *self.opening.get_or_insert(before);
        let count = self.coverage.channels().len();
        self.signals.resize(count, Vec::new());
        for channel in (0..count).filter(|&channel| only.is_none_or(|only| only == channel)) {
            let [between, within] =
                [unit.start, unit.end].map(|edge| self.coverage.channels()[channel].take_before(edge));
            if let Before::Unknown { shortest } =
                self.since.insert(channel, Before::Explained).unwrap_or(opening)
            {
                let beside = [&self.signals[channel], &within].map(|looks| moments_within(looks));
                let beside = Vec::from_iter(beside.into_iter().flatten());
                self.judge((channel, &between), &beside, shortest, Some((&unit, &within)));
            }
            if !within.is_empty() {
                self.signals[channel] = within;
            }
        }
        if let (None, Before::Unknown { shortest }) = (&self.last, before) {
            self.mind_gaps(0..unit.start, shortest);
        }
        self.last = Some(unit);
    }

    /// The level along the unit that was last struck off, on one channel.
    pub(crate) fn envelope(&self, channel: Option<usize>) -> Vec<f32> {
        let looks = self.signals.get(channel.unwrap_or(0)).map_or(&[][..], Vec::as_slice);
        let is_own = |look: &&Look| self.last.as_ref().is_some_and(|unit| unit.contains(&look.samples.start));
        Envelope::of_powers(&looks.iter().filter(is_own).map(|look| look.moments.power).collect::<Vec<_>>())
    }

    /// Takes the end of the capture. A signal after the last unit is unread if it has so many samples.
    pub(crate) fn finish(&mut self, shortest: u64) {
        self.has_ended = true;
        let Some(last) = &self.last else { return };
        let take = |channel: &mut Channel| (channel.take_before(u64::MAX), channel.next);
        let rests: Vec<(Vec<Look>, u64)> = self.coverage.channels().iter_mut().map(take).collect();
        // A channel that gave no unit goes by one that did.
        let any = self.signals.iter().find_map(|signal| moments_within(signal));
        for (channel, ((looks, _), signal)) in rests.iter().zip(&self.signals).enumerate() {
            self.judge((channel, looks), moments_within(signal).or(any).as_slice(), shortest, None);
        }
        let end = rests.iter().map(|&(_, end)| end).max().unwrap_or(0);
        self.mind_gaps(last.end..end, shortest);
    }
}
