//! Deciding where calibrations are learned: on the first signal, and wherever a later one differs.

use std::ops::Range;
use std::sync::Arc;

use super::blind::Spectrum;
use super::calibrate::Calibration;
use super::handover;
use super::known::Known;
use super::obstacle::Obstacle;
use super::presence::Powers;
use super::survey::{Glance, LONGEST_CELL};
use crate::dsp::Samples;
use crate::packet::{Calibrated, Stretch};

/// The samples from one attempt at calibration to the next: a few in even the shortest track.
pub(super) const ATTEMPT_INTERVAL: u64 = 1 << 17;

/// An attempt that fails is slow, so this many in a row are skipped while the signal looks the same.
const MOST_SKIPPED: u32 = 63;

/// The looks of such signals that are remembered.
const MOST_REMEMBERED: usize = 16;

/// They are forgotten after so many stretches in lock.
const FORGETTING: u64 = 8;

/// The places in a stretch at which a blind calibration is checked.
const PROBES: usize = 8;

/// A probe that fails may have met a dropout, so it is made again so many cells later.
const SECOND_PROBE: f64 = 1536.0;

/// With a sync, the last probe lies so many cells before the end of a stretch.
const LAST_PROBE: f64 = 5000.0;

/// A probe reads poorly with so many times the calibration's noise, and so much more, as a short probe has anyway.
const POOR_MISFIT: (f32, f32) = (1.6, 0.004);

/// Interference is sought after so many stretches that end so. The wait doubles with each search that finds none.
const FIRST_REVIEW: u64 = 2;
const REVIEW_INTERVAL: u64 = 256;

/// The further calibrations that one stretch is read with, at most.
const MOST_CHANGES: usize = 3;

/// A sparse recording with less than this share of another's power may be taken for a gap.
const FAINT_POWER: f32 = 0.06;

/// Two spectra are alike if their broad shares differ by less.
const SAME_VARIETY: f32 = 0.2;

/// How a signal looks. Without a sync, constant data fails where varied data of the same power does not.
#[derive(Clone, Copy)]
struct Look {
    glance: Glance,
    broad_share: f32,
}

pub(super) struct Learner {
    pub(super) known: Known,
    samples_per_cell: Option<f64>,
    /// How far any attempt has got, and the last.
    pub(super) furthest: Obstacle,
    pub(super) latest: Obstacle,
    /// The calibration suits the end of the last stretch, or none is sought there.
    pub(super) ends_in_lock: bool,
    stretches_in_lock: u64,
    /// By how many the stretches that have ended poorly lead the others, and the lead at which interference is sought.
    poor_stretches: u64,
    review_at: u64,
    /// How the signal looked when attempts failed on it, and how often it has looked so since.
    hopeless: Vec<(Look, u32)>,
}

impl Learner {
    pub(super) fn new(known: Known, samples_per_cell: Option<f64>) -> Self {
        Learner {
            known,
            samples_per_cell,
            furthest: Obstacle::Empty,
            latest: Obstacle::Empty,
            ends_in_lock: true,
            stretches_in_lock: 0,
            poor_stretches: 0,
            review_at: FIRST_REVIEW,
            hopeless: Vec::new(),
        }
    }

    pub(super) fn attempt(&mut self, samples: Samples) -> Option<Arc<Calibration>> {
        let spectrum = self.spectrum(samples, ATTEMPT_INTERVAL as usize);
        self.attempt_with(samples, spectrum.as_ref())
    }

    /// That of the first varied data within `reach`, if a blind equalizer needs it.
    fn spectrum(&self, samples: Samples, reach: usize) -> Option<Spectrum> {
        (self.known.sync.is_none() && self.known.sparse.is_none()).then(|| Spectrum::of(samples, reach))
    }

    fn attempt_with(&mut self, samples: Samples, spectrum: Option<&Spectrum>) -> Option<Arc<Calibration>> {
        self.learn(samples, spectrum).inspect(|_| self.hopeless.clear())
    }

    fn learn(&mut self, samples: Samples, spectrum: Option<&Spectrum>) -> Option<Arc<Calibration>> {
        let samples = samples.part(spectrum.map_or(0, |spectrum| spectrum.onset)..);
        let result = match self.known.sparse {
            Some(_) => Calibration::learn_sparse(samples, &self.known, self.samples_per_cell),
            None => self.attempt_dense(samples, spectrum)?,
        };
        if let Err(obstacle) = result {
            self.latest = obstacle;
            if obstacle > self.furthest {
                self.furthest = obstacle;
            }
        }
        Some(result.ok()?.with_power_of(samples).into())
    }

    /// Gives `None` if the attempt is skipped.
    fn attempt_dense(
        &mut self,
        samples: Samples,
        spectrum: Option<&Spectrum>,
    ) -> Option<Result<Calibration, Obstacle>> {
        let glance = Glance::at(samples);
        let broad_share = spectrum.map_or(0.0, |spectrum| Powers::in_bins(&spectrum.powers).broad_share());
        let is_seen = |look: &Look| {
            look.glance.resembles(&glance) && (look.broad_share - broad_share).abs() < SAME_VARIETY
        };
        match self.hopeless.iter_mut().find(|(look, _)| is_seen(look)) {
            Some((_, count)) => {
                *count += 1;
                if !matches!(count, 2 | 8) && !count.is_multiple_of(MOST_SKIPPED + 1) {
                    return None;
                }
            }
            None => {
                self.hopeless.insert(0, (Look { glance, broad_share }, 0));
                self.hopeless.truncate(MOST_REMEMBERED);
            }
        }
        Some(Calibration::learn(samples, &self.known, spectrum, &glance, self.samples_per_cell))
    }

    /// The calibrations that a stretch is to be read with, its own among them. The last holds from there on.
    pub(super) fn calibrations_for(&mut self, stretch: &Stretch) -> Vec<Arc<Calibration>> {
        if self.known.sync.is_none() {
            return self.relearn_blindly(stretch);
        }
        [Calibration::of(stretch)].into_iter().chain(self.relearn_from_syncs(stretch)).collect()
    }

    /// A new calibration, if the stretch holds a recording that its own does not suit.
    fn relearn_from_syncs(&mut self, stretch: &Stretch) -> Option<Arc<Calibration>> {
        let samples = stretch.view();
        let calibration = &Calibration::of(stretch);
        let place = |eighths: usize| samples.len() * eighths / 8;
        let suits_at = |start: &usize| calibration.suits(samples.part(*start..));
        let end = samples.len().saturating_sub((LAST_PROBE * calibration.samples_per_cell()) as usize);
        let misfit = calibration.misfit_at(samples.part(end..));
        self.ends_in_lock = misfit.is_some();
        let mut others = [5, 3, 1, 7, 6, 4, 2, 0].map(place).into_iter().filter(suits_at);
        if self.ends_in_lock || others.nth(1).is_some() {
            self.stretches_in_lock += 1;
            if self.stretches_in_lock == FORGETTING {
                self.hopeless.clear();
            }
            return self.review(calibration, samples, misfit?);
        }
        self.stretches_in_lock = 0;
        // A clock that does not hold is that of a damaged stretch, or a false one in a recording at another rate.
        let has_clock_at = |eighths: &usize| calibration.finds_clock(samples.part(place(*eighths)..));
        let has_clock = (0..8).filter(has_clock_at).nth(1).is_some();
        [0, place(4)].into_iter().filter(|start| !suits_at(start)).find_map(|start| {
            let learned = self.learn(samples.part(start..), None);
            let differs = |learned: &Calibration| {
                handover::is_needed(calibration, learned) || learned.removes_more_than(calibration)
            };
            let learned = learned.filter(|learned| !has_clock || differs(learned))?;
            self.hopeless.clear();
            Some(learned)
        })
    }

    /// Looks for interference that has begun since the calibration, if stretches keep ending with a poor `misfit`.
    fn review(
        &mut self,
        calibration: &Calibration,
        samples: Samples,
        misfit: f32,
    ) -> Option<Arc<Calibration>> {
        let (times, more) = POOR_MISFIT;
        if misfit < times * calibration.noise + more {
            self.poor_stretches = self.poor_stretches.saturating_sub(1);
            return None;
        }
        self.poor_stretches += 1;
        if self.poor_stretches < self.review_at {
            return None;
        }
        self.poor_stretches = 0;
        self.review_at = (2 * self.review_at).min(REVIEW_INTERVAL);
        let improved = calibration.against_interference(samples.part(samples.len() / 2..))?;
        self.review_at = FIRST_REVIEW;
        Some(improved.into())
    }

    /// The samples that an attempt at the start of these can use.
    pub(super) fn samples_needed(&self, samples: Option<Samples>) -> usize {
        let glance = samples.filter(|_| self.known.sparse.is_none()).map(Glance::at);
        let seen = glance.filter(|glance| !glance.is_silent() && !glance.is_white_noise());
        let longest = self.samples_per_cell.or(seen.map(|glance| glance.longest_cell()));
        Calibration::samples_needed(&self.known, longest.unwrap_or(0.0).max(LONGEST_CELL))
    }

    /// Blocks stand alone, so a recording at another speed may be short, and every part of the stretch counts.
    fn relearn_blindly(&mut self, stretch: &Stretch) -> Vec<Arc<Calibration>> {
        let samples = stretch.view();
        let tracks = self.known.tracks();
        let place = |probe: usize| samples.len() / tracks * probe / PROBES * tracks;
        let suits = |calibration: &Calibration, probe: usize| {
            let later = (SECOND_PROBE * calibration.samples_per_cell()) as usize * tracks;
            [0, later].iter().any(|later| calibration.suits(samples.part(place(probe) + later..)))
        };
        let mut all = vec![Calibration::of(stretch)];
        // For each probe, the calibration that suits there.
        let mut suited: [Option<usize>; PROBES] =
            std::array::from_fn(|probe| suits(&all[0], probe).then_some(0));
        let mut from = 0;
        while all.len() <= MOST_CHANGES
            && let Some(probes) = first_unsuited(&suited, from)
        {
            let part = samples.part(place(probes.start)..place(probes.end));
            let learned = self.attempt_besides(&all, part, place(1));
            // An attempt on a sparse signal takes in all of the part.
            from =
                if self.known.sparse.is_some() && learned.is_none() { probes.end } else { probes.start + 1 };
            let Some(learned) = learned else { continue };
            for (probe, own) in suited.iter_mut().enumerate() {
                *own = own.or_else(|| suits(&learned, probe).then_some(all.len()));
            }
            all.push(learned);
        }
        let latest = all.remove(suited.into_iter().flatten().next_back().unwrap_or(all.len() - 1));
        if self.known.sparse.is_some() && tracks == 1 && has_faint_recording(samples, &suited, &latest) {
            all.extend(latest.for_faint_signal().map(Arc::new));
        }
        all.push(latest);
        all
    }

    /// A calibration for the first data within `reach`, unless one of these serves.
    fn attempt_besides(
        &mut self,
        others: &[Arc<Calibration>],
        samples: Samples,
        reach: usize,
    ) -> Option<Arc<Calibration>> {
        let spectrum = self.spectrum(samples, reach);
        let is_served = |spectrum: &Spectrum| {
            spectrum.onset > 0 && others.iter().any(|other| other.suits(samples.part(spectrum.onset..)))
        };
        if spectrum.as_ref().is_some_and(is_served) {
            return None;
        }
        let learned = self.attempt_with(samples, spectrum.as_ref())?;
        others.iter().all(|other| !other.slices_like(&learned)).then_some(learned)
    }
}

/// Whether a calibration suits at a probe that is far fainter than another.
fn has_faint_recording(samples: Samples, suited: &[Option<usize>], calibration: &Calibration) -> bool {
    let power_at = |probe: usize| {
        Powers::at(samples.part(samples.len() * probe / PROBES..), calibration.samples_per_cell()).all
    };
    let powers: [f32; PROBES] = std::array::from_fn(power_at);
    let loudest = powers.into_iter().fold(0.0, f32::max);
    powers.into_iter().zip(suited).any(|(power, own)| own.is_some() && power < FAINT_POWER * loudest)
}

/// The first run of probes, `from` one on, that no calibration suits.
fn first_unsuited(suited: &[Option<usize>], from: usize) -> Option<Range<usize>> {
    let first = (from..suited.len()).find(|&probe| suited[probe].is_none())?;
    Some(first..(first..suited.len()).find(|&probe| suited[probe].is_some()).unwrap_or(suited.len()))
}
