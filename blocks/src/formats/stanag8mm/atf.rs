//! Automatic track finding (201.3.3.4). Provisional: the figure with the layout is lost, so this one is our own.
//!
//! It keeps to the text: 14 blocks of 360 cells, a sync tone that changes from track to track, a pilot that never
//! lies beside the pilot of either neighbour, and a pattern that repeats every four tracks. The tones are R-DAT's.

use anyhow::Result;

use crate::channel::pilot::{Reading, Readings};
use crate::dsp::tone_in;
use crate::packet::{Packet, Stretch, Words};
use crate::runtime::Stage;

const BLOCK: usize = 360;
const AREA: usize = 14 * BLOCK;

/// After a block of erase tone and one of sync tone, there are four slots. A track's pilot is in one.
const FIRST_SLOT: usize = 2 * BLOCK;
const SLOT: usize = 3 * BLOCK;
const SLOTS: usize = 4;

/// The cells in a cycle of each tone.
const PILOT: usize = 72;
const SYNCS: [usize; 2] = [18, 12];
const ERASE: usize = 6;

/// The cells in a track before the first area, and after the second.
const BEFORE: f64 = 1168.0;
const AFTER: f64 = 72.0;

/// The cells at each end of a slot that are left out, since its place is known only roughly.
const MARGIN: f64 = 108.0;

pub(super) fn area(track: u64) -> String {
    let tone = |cycle: usize, cells: usize| {
        ["1", "0"].map(|level| level.repeat(cycle / 2)).concat().repeat(cells / cycle)
    };
    let slot = |slot: usize| tone(if slot == track as usize % SLOTS { PILOT } else { ERASE }, SLOT);
    let slots: String = (0..SLOTS).map(slot).collect();
    [tone(ERASE, BLOCK), tone(SYNCS[track as usize % 2], BLOCK), slots].concat()
}

/// Compares the pilots that a head picks up from the two neighbouring tracks. It takes the deframer's tracks.
#[derive(Clone, Copy, Debug)]
pub struct AtfTracker;

fn pilot_level(stretches: &[Stretch], start: f64, samples_per_cell: f64) -> Option<f64> {
    let first = start + MARGIN * samples_per_cell;
    let count = ((SLOT as f64 - 2.0 * MARGIN) * samples_per_cell) as usize;
    let first = (first >= 0.0).then_some(first as u64)?;
    let mut samples: Vec<f32> = Vec::with_capacity(count);
    // A slot may lie across the border of two stretches.
    while samples.len() < count {
        let at = first + samples.len() as u64;
        let stretch =
            stretches.iter().find(|stretch| (stretch.first_sample()..stretch.end()).contains(&at))?;
        let rest =
            stretch.view().part((at - stretch.first_sample()) as usize..).part(..count - samples.len());
        samples.extend(rest.wide().iter().map(|&value| f32::from(value) / 32768.0));
    }
    Some(tone_in(&samples, 1.0 / (PILOT as f64 * samples_per_cell)).norm())
}

fn read_area(stretches: &[Stretch], start: f64, samples_per_cell: f64) -> Option<Reading> {
    let level = |slot: usize| {
        pilot_level(stretches, start + (FIRST_SLOT + slot * SLOT) as f64 * samples_per_cell, samples_per_cell)
    };
    let levels: Vec<f64> = (0..SLOTS).map(level).collect::<Option<_>>()?;
    let own = (0..SLOTS).max_by(|&a, &b| levels[a].total_cmp(&levels[b]))?;
    let [level, next, opposite, previous] = [0, 1, 2, 3].map(|step| levels[(own + step) % SLOTS]);
    // Another layout, or a dropout, gives levels that say nothing of the tracking.
    (level > 1.5 * next.max(previous) && level > 8.0 * opposite).then(|| Reading {
        sample: start as u64,
        frequency: 1.0 / (PILOT as f64 * samples_per_cell),
        level,
        phase: None,
        weight: 1.0,
        tracking_error: Some((next - previous) / (level + (next - previous).abs())),
    })
}

impl Stage for AtfTracker {
    type In = Words;
    type Out = Readings;

    fn process(&self, packet: Packet<Words>) -> Result<Packet<Readings>> {
        let mut readings = Vec::new();
        if let Some(track) = &packet.origin.track {
            let per_cell = track.samples_per_cell;
            let first = track.extent.start + BEFORE * per_cell;
            let second = track.extent.end - (AFTER + AREA as f64) * per_cell;
            for start in [first, second] {
                readings.extend(read_area(&packet.origin.samples, start, per_cell));
            }
        }
        Ok(packet.map(|_| Readings(readings)))
    }
}
