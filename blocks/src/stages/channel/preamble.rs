//! Finding blocks by the tone of their preambles, on each of several channels.

use std::f64::consts::TAU;
use std::sync::Arc;

use anyhow::{Result, ensure};
use realfft::num_complex::Complex32;
use realfft::{RealFftPlanner, RealToComplex};

use super::steady_tones::SteadyTones;
use super::{NoRecording, tones};
use crate::adapt::Frames;
use crate::dsp::{self, Samples};
use crate::output::{Coverage, Ledger};
use crate::packet::{Burst, Packet};
use crate::runtime::Serial;

/// A look takes in so many sums of a few samples, and the next starts half way through it.
const WINDOW: usize = 256;

/// The samples in a sum, and the cycles in a look at which a tone is sought. Together they span 13 to 227 samples a cycle.
const SCALES: [usize; 2] = [2, 8];
const CYCLES: std::ops::RangeInclusive<usize> = 9..=40;

/// The share of a look's power that a tone has, and the cycles that it must last.
const PURE: f32 = 0.5;
const FEWEST_CYCLES: f64 = 24.0;

/// By this share, a block may be longer or shorter than the tone before it says.
const SPEED_RANGE: f64 = 0.115;

/// The cells that a block has with it from before the tone's end. A dropout may hide that end for as many again.
pub(super) const LEAD_CELLS: f64 = 1024.0;

/// Looks in a row that hold one tone.
#[derive(Clone, Copy, Debug)]
struct Tone {
    first: u64,
    end: u64,
    bin: usize,
    phasor: Complex32,
    purest: f32,
    /// In samples, from the last pure looks.
    period: Option<f64>,
}

/// The search at one scale.
#[derive(Clone, Copy, Debug, Default)]
struct Search {
    next: u64,
    tone: Option<Tone>,
}

#[derive(Clone, Debug, Default)]
struct Lane {
    interference: SteadyTones,
    held: Vec<i16>,
    first_held: u64,
    searches: [Search; SCALES.len()],
    /// Where the tones ended whose blocks are not yet whole, and the length of their cells.
    found: Vec<(u64, f64)>,
}

/// Gives each block of each channel as a burst of one track. It needs no calibration: each preamble gives the speed.
pub struct CutBlocks {
    frames: Frames,
    lanes: Vec<Lane>,
    cells: f64,
    tone_cells: f64,
    transform: Arc<dyn RealToComplex<f32>>,
    taper: [f32; WINDOW],
    coverage: Coverage,
    /// Is told of interference, in hertz if it has the sample rate.
    ledger: Ledger,
    rate: Option<f64>,
    given: u64,
}

fn sums_of<const SCALE: usize>(samples: &[i16]) -> [f32; WINDOW] {
    let mut sums = [0.0; WINDOW];
    for (sum, run) in sums.iter_mut().zip(samples.as_chunks::<SCALE>().0) {
        *sum = run.iter().map(|&sample| i32::from(sample)).sum::<i32>() as f32;
    }
    sums
}

impl CutBlocks {
    /// A block has so many `cells` after a tone of `tone_cells` a cycle.
    pub fn new(channels: usize, cells: usize, tone_cells: usize) -> Result<Self> {
        ensure!(channels > 0 && tone_cells > 1, "it needs a channel, and a tone of two cells or more");
        Ok(CutBlocks {
            frames: Frames::new(channels),
            lanes: vec![Lane::default(); channels],
            cells: cells as f64,
            tone_cells: tone_cells as f64,
            transform: RealFftPlanner::new().plan_fft_forward(WINDOW),
            taper: std::array::from_fn(|n| {
                (TAU / 2.0 * (n as f64 + 0.5) / WINDOW as f64).sin().powi(2) as f32
            }),
            coverage: Coverage::default(),
            ledger: Ledger::default(),
            rate: None,
            given: 0,
        })
    }

    /// Surveys all the samples that it sees.
    #[doc(hidden)]
    pub fn surveying(self, coverage: Coverage) -> Self {
        CutBlocks { coverage, ..self }
    }

    /// Tells a ledger of the steady tones that it cancels, in hertz if it has the sample `rate`.
    #[doc(hidden)]
    pub fn telling(self, ledger: Ledger, rate: Option<f64>) -> Self {
        CutBlocks { ledger, rate, ..self }
    }

    /// The tone that goes on in these samples, which start at `at`.
    fn look(&self, samples: &[i16], at: u64, before: Option<Tone>) -> Option<Tone> {
        let scale = samples.len() / WINDOW;
        let mut bins = [Complex32::ZERO; WINDOW / 2 + 1];
        let mut sums = if scale == SCALES[0] {
            sums_of::<{ SCALES[0] }>(samples)
        } else {
            sums_of::<{ SCALES[1] }>(samples)
        };
        let mean = dsp::mean(samples) * scale as f32;
        sums.iter_mut().zip(&self.taper).for_each(|(sum, taper)| *sum = (*sum - mean) * taper);
        self.transform.process(&mut sums, &mut bins).ok()?;
        let powers = bins.map(|bin| bin.norm_sqr());
        // A tone just outside the range leaks into it, and its phase would be taken to turn once too often there.
        let bin = (CYCLES.start() - 3..=CYCLES.end() + 3).max_by(|&a, &b| powers[a].total_cmp(&powers[b]))?;
        // Noise above the band of the data does not count against the tone.
        let band: f32 = powers[2..(5 * bin).min(WINDOW / 2)].iter().sum();
        let own: f32 = powers[bin - 1..=bin + 1].iter().sum();
        let purity = Some(own / band).filter(|&share| share > PURE)?;
        let end = at + samples.len() as u64;
        let fresh = Tone { first: at, end, bin, phasor: bins[bin], purest: purity, period: None };
        let Some(before) = before.filter(|before| before.bin.abs_diff(bin) <= 1) else {
            return CYCLES.contains(&bin).then_some(fresh);
        };
        let turn = f64::from((bins[before.bin] * before.phasor.conj()).arg()) / TAU;
        let cycles = 2.0 * (turn + (before.bin as f64 / 2.0 - turn).round());
        let period =
            Some(samples.len() as f64 / cycles).filter(|_| purity > 0.97 * before.purest).or(before.period);
        Some(Tone { first: before.first, purest: before.purest.max(purity), period, ..fresh })
    }

    fn search(&self, lane: &mut Lane) {
        loop {
            let reach = |index: usize| lane.searches[index].next + (SCALES[index] * WINDOW) as u64;
            let Some(index) = (0..SCALES.len()).min_by_key(|&index| reach(index)) else { return };
            let search = lane.searches[index];
            let length = SCALES[index] * WINDOW;
            let start = (search.next - lane.first_held) as usize;
            let Some(samples) = lane.held.get(start..start + length) else { return };
            let tone = self.look(samples, search.next, search.tone);
            lane.searches[index] = Search { next: search.next + length as u64 / 2, tone };
            if let Some(Tone { first, end, period: Some(period), .. }) = search.tone
                && tone.is_none_or(|tone| tone.first != first)
                && (end - first) as f64 >= FEWEST_CYCLES * period
            {
                let samples_per_cell = period / self.tone_cells;
                lane.found.push((end, samples_per_cell));
                let next = end + ((1.0 - SPEED_RANGE) * self.cells * samples_per_cell) as u64;
                lane.searches = [Search { next, tone: None }; SCALES.len()];
            }
        }
    }

    fn take(&mut self, channels: &[Vec<i16>], has_ended: bool, out: &mut Vec<Packet<Burst>>) {
        let mut bursts = Vec::new();
        for (channel, samples) in channels.iter().enumerate() {
            let mut lane = std::mem::take(&mut self.lanes[channel]);
            let known = lane.interference.tones.len();
            lane.interference.clean(samples, self.given == 0, has_ended, &mut lane.held);
            if lane.interference.tones.len() > known {
                tones::notes(&lane.interference.tones, self.rate, None)
                    .for_each(|note| self.ledger.note(note));
            }
            self.coverage.survey(channel, lane.first_held, Samples::Wide(&lane.held));
            self.search(&mut lane);
            let held_end = lane.first_held + lane.held.len() as u64;
            let after = |&(end, samples_per_cell): &(u64, f64), cells: f64| {
                (end as f64 + cells * samples_per_cell) as u64
            };
            let last = |block: &(u64, f64)| after(block, (1.0 + SPEED_RANGE) * self.cells + LEAD_CELLS);
            for block in lane.found.extract_if(.., |block| has_ended || last(block) <= held_end) {
                let kept = after(&block, -LEAD_CELLS).max(lane.first_held)..last(&block).min(held_end);
                let [from, to] = [kept.start, kept.end].map(|sample| (sample - lane.first_held) as usize);
                let burst = Burst::of_one_track(kept.start, lane.held[from..to].to_vec(), block.1);
                let mut packet = Packet::new(burst.clone());
                packet.origin.span = block.0..after(&block, self.cells).min(held_end);
                packet.origin.channel = channel;
                packet.origin.burst = Some(burst);
                bursts.push(packet);
            }
            let longest_lead =
                (LEAD_CELLS / self.tone_cells) as usize * SCALES[SCALES.len() - 1] * WINDOW / CYCLES.start();
            let tone_ends = lane.found.iter().map(|block| block.0);
            let needed = tone_ends.chain(lane.searches.map(|search| search.next)).fold(held_end, u64::min);
            let unneeded = (needed - lane.first_held).saturating_sub(2 * longest_lead as u64);
            if unneeded as usize > lane.held.len() / 4 {
                lane.held.drain(..unneeded as usize);
                lane.first_held += unneeded;
            }
            self.lanes[channel] = lane;
        }
        bursts.sort_by_key(|burst| burst.origin.span.start);
        for mut burst in bursts {
            burst.origin.index = self.given;
            self.given += 1;
            out.push(burst);
        }
    }
}

impl Serial for CutBlocks {
    type In = i16;
    type Out = Packet<Burst>;

    fn feed(&mut self, mut samples: &[i16], out: &mut Vec<Packet<Burst>>) -> Result<()> {
        while let Some(channels) = self.frames.next_batch(&mut samples) {
            self.take(&channels, false, out);
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Burst>>) -> Result<()> {
        let rest = self.frames.rest();
        self.take(&rest, true, out);
        if self.given == 0 { Err(NoRecording::without_preambles().into()) } else { Ok(()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::run_serial;

    #[test]
    fn a_preamble_gives_its_speed_at_every_rate() {
        for samples_per_cell in (0..450).map(|step| 1.9 * 1.005f64.powi(step)) {
            let period = 8.0 * samples_per_cell;
            let sample =
                |n| if f64::from(n) < 100.0 * period { (TAU * f64::from(n) / period).sin() } else { 0.0 };
            let samples: Vec<i16> = (0..20_000).map(|n| (8000.0 * sample(n)) as i16).collect();
            let bursts = run_serial(CutBlocks::new(1, 4000, 8).unwrap(), &samples, 999);
            let found: Vec<f64> = bursts.iter().filter_map(|burst| burst.payload.samples_per_cell).collect();
            assert!(
                found.len() == 1 && (found[0] / samples_per_cell - 1.0).abs() < 0.004,
                "{samples_per_cell}: {found:?}"
            );
        }
    }
}
