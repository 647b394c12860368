//! One point of a comparison, a batch of random data at a time.

use anyhow::Result;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use tapeflow_blocks::channel::NoRecording;
use tapeflow_blocks::detect::{Score, Truth};
use tapeflow_blocks::output::{Totals, plain};
use tapeflow_blocks::packet::Bits;

use super::runs::{Played, reseeded, setting_of, target_of};
use super::{Comparison, Contender, Measurement, Point, Subject, USUAL_BYTES};
use crate::{Job, Role};

/// The most data in a batch, and the most bytes of its recording once their ratio is known.
const LARGEST_BATCH: usize = 4 * USUAL_BYTES;
const LARGEST_RECORDING: usize = 80 << 20;

/// Batches differ by less than this in the share of their cells that count.
const NOTABLE_SHARE: f64 = 0.02;

/// A measurement that is being made.
pub(super) struct Tally {
    pub(super) measured: Measurement,
    /// Why a batch gave nothing to count, which ends it.
    failure: Option<String>,
    /// The cells that went through the graph, and the seconds that they took.
    cells: u64,
    seconds: f64,
}

fn add_totals(all: &mut Totals, more: &Totals) {
    let weighted = |totals: &Totals| totals.snr_db.map(|snr| snr * totals.tracks as f64);
    let snrs = weighted(all).zip(weighted(more));
    all.tracks += more.tracks;
    all.snr_db = snrs.map(|(before, now)| (before + now) / all.tracks as f64).or(all.snr_db);
    all.verified_tracks += more.verified_tracks;
    all.rows_read += more.rows_read;
    all.rows_lost += more.rows_lost;
    all.bytes += more.bytes;
    all.damaged_bytes += more.damaged_bytes;
    all.damaged_spans += more.damaged_spans;
    all.corrected_bytes += more.corrected_bytes;
}

impl Tally {
    fn add(&mut self, played: Played, score: impl FnOnce(Bits) -> Score) {
        let detected = played.decisions.bits();
        self.cells += detected.len() as u64;
        self.seconds += played.time.as_secs_f64();
        let score = score(detected);
        if score.cells == 0 {
            self.failure = Some("its bits are not those that were recorded".into());
        }
        let measured = &mut self.measured;
        measured.score += score;
        measured.cells_per_second = Some(self.cells as f64 / self.seconds);
        let totals = played.ledger.totals();
        match &mut measured.totals {
            Some(all) => add_totals(all, &totals),
            none => *none = (totals.tracks > 0).then_some(totals),
        }
        measured.snr_db = measured.totals.as_ref().map_or(measured.snr_db, |totals| totals.snr_db);
    }
}

impl Comparison<'_> {
    fn new_tally(&self, contender: &Contender, point: Point) -> Result<Tally> {
        let [value, second_value] = point;
        let contender_name = contender.name.clone();
        let mut measured =
            Measurement { contender: contender_name, value, second_value, ..Measurement::default() };
        if matches!(self.subject, Subject::Ideal) {
            let job = self.player(contender, &self.settings_at(point))?;
            measured.snr_db = setting_of(&job, "snr_db");
            measured.theory = measured.snr_db.and_then(|snr_db| self.theory(&job, snr_db));
        }
        Ok(Tally { measured, failure: None, cells: 0, seconds: 0.0 })
    }

    /// The rate that theory gives a job's detector in white noise, if it gives any.
    fn theory(&self, job: &Job, snr_db: f64) -> Option<f64> {
        let detector = &job.graph.blocks[&job.first_in_role(Role::DETECTOR)?];
        (self.registry.get(&detector.kind).ok()?.theory?)(&target_of(job)?, snr_db)
    }

    fn wants_more(&self, tally: &Tally) -> bool {
        tally.failure.is_none() && self.errors.is_none_or(|enough| tally.measured.score.errors < enough)
    }

    /// Measures each contender at a point. A capture has its `truth` already. It tells how many have finished.
    pub(super) fn measure(
        &self,
        point: Point,
        truth: Option<&Truth>,
        mut progress: impl FnMut(usize),
    ) -> Result<Vec<Tally>> {
        let settings = self.settings_at(point);
        let tallies = self.contenders.iter().map(|contender| self.new_tally(contender, point));
        let mut tallies = tallies.collect::<Result<Vec<_>>>()?;
        if let Some((path, truth)) = self.subject.capture().zip(truth) {
            for (index, (contender, tally)) in self.contenders.iter().zip(&mut tallies).enumerate() {
                progress(index);
                let played = self.play(self.player(contender, &settings)?, path, false);
                tally.take(played, |detected| truth.score(detected))?;
            }
            return Ok(tallies);
        }

        let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
        let mut left = self.bytes;
        let mut size = USUAL_BYTES;
        let mut batch = 0;
        while left > 0 && tallies.iter().any(|tally| self.wants_more(tally)) {
            progress(tallies.iter().filter(|tally| !self.wants_more(tally)).count());
            let mut data = vec![0; size.min(left)];
            random.fill_bytes(&mut data);
            let bytes = data.len();
            let recorded = self.record(data, &settings, batch)?;
            let is_in_step = self.subject.own_graph().is_some();
            let truth = (!is_in_step).then(|| Truth::new(recorded.magnetization.clone()));
            let score = |detected: Bits| match &truth {
                Some(truth) => truth.score(detected),
                None => Score::in_step(recorded.magnetization.clone(), detected),
            };
            for (contender, tally) in self.contenders.iter().zip(&mut tallies) {
                if self.wants_more(tally) {
                    let job = reseeded(self.player(contender, &settings)?, batch)?;
                    tally.take(self.play(job, &recorded.path, false), score)?;
                }
            }
            let expansion = (plain::length(&recorded.path).unwrap_or(0) as usize).div_ceil(bytes).max(1);
            let fitting = (LARGEST_RECORDING / expansion / USUAL_BYTES).max(1) * USUAL_BYTES;
            size = (2 * size).min(LARGEST_BATCH).min(fitting);
            left -= bytes;
            batch += 1;
        }
        Ok(tallies)
    }

    /// For each contender that has no figure at any point, why.
    pub(super) fn unmeasured(&self, tallies: &[Tally]) -> Vec<String> {
        let reason = |(index, contender): (usize, &Contender)| {
            let mut own = tallies.iter().skip(index).step_by(self.contenders.len());
            let failure = own.clone().next_back()?.failure.as_deref()?;
            own.all(|tally| tally.measured.score.cells == 0)
                .then(|| format!("`{}` could not be measured: {failure}", contender.name))
        };
        self.contenders.iter().enumerate().filter_map(reason).collect()
    }
}

impl Tally {
    /// What a reader must know of a point whose first batches played, and a later one did not.
    pub(super) fn cut_short(&self) -> Option<String> {
        let failure = self.failure.as_ref().filter(|_| self.measured.score.cells > 0)?;
        let name = self.name();
        Some(format!("the rate of {name} is too low, as it leaves out a batch that failed: {failure}"))
    }

    /// The shares of its cells that errors were counted on, and its tracks for each cell.
    fn coverage(&self) -> [f64; 2] {
        let tracks = self.measured.totals.as_ref().map_or(0, |totals| totals.tracks);
        [self.measured.score.cells, tracks].map(|count| count as f64 / self.cells.max(1) as f64)
    }

    /// What a reader must know if it was measured on less of the signal than another at its point.
    pub(super) fn left_out(&self, rivals: &[Tally]) -> Option<String> {
        let best = |index: usize| rivals.iter().map(|rival| rival.coverage()[index]).fold(0.0, f64::max);
        let [cells, tracks] = [0, 1].map(|index| 1.0 - self.coverage()[index] / best(index));
        let name = self.name();
        if self.measured.score.cells == 0 {
            None
        } else if cells > NOTABLE_SHARE {
            Some(format!(
                "the rate of {name} is too low: {:.0} % of the cells that another is counted on are left out, \
                 as bursts of errors or slips",
                100.0 * cells
            ))
        } else {
            (tracks > NOTABLE_SHARE)
                .then(|| format!("{name} finds {:.0} % fewer tracks or frames than another", 100.0 * tracks))
        }
    }

    fn name(&self) -> String {
        let Measurement { contender, value, .. } = &self.measured;
        value.map_or(format!("`{contender}`"), |value| format!("`{contender}` at {value}"))
    }

    /// Too much noise is a result, and any other failure ends the comparison.
    fn take(&mut self, played: Result<Played>, score: impl FnOnce(Bits) -> Score) -> Result<()> {
        match played {
            Ok(played) => self.add(played, score),
            Err(error) => match error.root_cause().downcast_ref::<NoRecording>() {
                Some(nothing) => self.failure = Some(nothing.to_string()),
                None => return Err(error),
            },
        }
        Ok(())
    }
}
