//! Finding the sync pulses in demodulated luminance.

use anyhow::{Result, ensure};

use crate::analogue::{Pulse, PulseKind, Signals};
use crate::packet::Packet;
use crate::runtime::Stage;

/// The signal is brought down to about this rate, which takes out most noise and any colour.
const WORKING_RATE: f64 = 5e6;

/// The levels are counted in so many steps to the depth of a sync.
const STEPS: f32 = 12.0;

/// Sync takes up 7 % of the time. Three steps with this share, and twice as many values as those just above, are its tip.
const LEAST_SHARE: f32 = 0.025;

/// Marks the sync pulses of each piece. It finds the level of their tips anew in each.
#[derive(Clone, Debug)]
pub struct SyncSeparator {
    signal: String,
    tips: [f32; 2],
    depth: f32,
}

impl SyncSeparator {
    /// The tips lie between the two levels of `tips`, and blanking about `depth` above them.
    pub fn new(signal: &str, tips: [f32; 2], depth: f32) -> Result<Self> {
        ensure!(
            depth > 0.0 && (0.0..=100.0 * depth).contains(&(tips[1] - tips[0])),
            "the tips' range must rise, by at most 100 times the depth"
        );
        Ok(SyncSeparator { signal: signal.into(), tips, depth })
    }

    fn tip(&self, values: &[f32]) -> Option<f32> {
        let step = self.depth / STEPS;
        let mut counts = vec![0.0; ((self.tips[1] - self.tips[0]) / step) as usize + 10];
        let range = self.tips[0] - step..self.tips[1] + 9.0 * step;
        for value in values.iter().filter(|&value| range.contains(value)) {
            if let Some(count) = counts.get_mut(((value - self.tips[0]) / step + 1.0) as usize) {
                *count += 1.0;
            }
        }
        let sums: Vec<f32> = counts.windows(3).map(|three| three.iter().sum()).collect();
        let is_tip = |near: &[f32]| {
            near[0] > LEAST_SHARE * values.len() as f32
                && near[0] >= near[1].max(near[2])
                && near[0] > 2.0 * near[5]
        };
        let first = sums.windows(6).position(is_tip)?;
        Some(self.tips[0] + step * (first as f32 + 0.5 + (counts[first + 2] - counts[first]) / sums[first]))
    }
}

impl Stage for SyncSeparator {
    type In = Signals;
    type Out = Signals;

    fn process(&self, mut packet: Packet<Signals>) -> Result<Packet<Signals>> {
        let piece = &packet.payload;
        let mut pulses = Vec::new();
        let signal = piece.get(&self.signal)?;
        let run = (signal.rate / WORKING_RATE).round().max(1.0) as usize;
        let sums: Vec<f32> = signal.real()?.chunks_exact(run).map(|run| run.iter().sum()).collect();
        let smooth: Vec<f32> =
            sums.windows(3).map(|near| (near[0] + 2.0 * near[1] + near[2]) / (4 * run) as f32).collect();
        if let Some(tip) = self.tip(&smooth) {
            let level = tip + self.depth / 2.0;
            let mut start = None;
            let crossing = |n: usize| {
                let late = f64::from((level - smooth[n - 1]) / (smooth[n] - smooth[n - 1]));
                signal.time_of((n as f64 + late) * run as f64 + (run - 1) as f64 / 2.0)
            };
            for n in (1..smooth.len()).filter(|&n| (smooth[n] < level) != (smooth[n - 1] < level)) {
                if smooth[n] < level {
                    start = Some(crossing(n));
                } else if let Some(time) = start.take().filter(|time| piece.span.contains(time)) {
                    pulses.extend(PulseKind::of(crossing(n) - time).map(|kind| Pulse { time, kind, tip }));
                }
            }
        }
        packet.payload.pulses = pulses;
        Ok(packet)
    }
}
