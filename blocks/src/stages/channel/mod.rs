//! The read channel: from samples to one equalized value a bit cell, told at most the sync pattern.
//!
//! May use: `base`, `io`, `adapt`, `detect`, `sync`.

mod acquire;
mod blind;
mod block_reader;
mod calibrate;
mod channels;
mod direct;
mod equalizer;
mod follower;
mod handover;
mod inspect;
mod interference;
mod known;
mod learned;
mod learner;
mod measure;
mod obstacle;
mod parallel;
mod perfect_clock;
pub mod pilot;
mod pll;
mod preamble;
mod presence;
mod reader;
mod reading;
mod retarget;
mod sparse;
mod steady_tones;
mod survey;
mod target_choice;
mod target_fit;
mod timing;
mod tones;
mod training;
mod trial;

pub use acquire::Acquire;
#[doc(hidden)]
pub use acquire::SPAN as STRETCH_SAMPLES;
use anyhow::{Result, ensure};
pub use block_reader::ReadBlock;
use calibrate::Calibration;
pub use channels::{AcquireChannels, EachChannel};
#[doc(hidden)]
pub use direct::DirectAcquire;
pub use inspect::{Inspect, InspectTracks};
pub use parallel::{CutBursts, TrackClocks};
pub use perfect_clock::PerfectClock;
pub(crate) use pll::{BLOCK, lead_of_dc_loop};
pub use preamble::CutBlocks;
pub(crate) use presence::NOISE_OF_DATA;
pub use sparse::{Run, Runs, Slicer, Transitions};
pub use target_choice::TargetChoice;
pub(crate) use training::is_repeat;
pub(crate) use trial::{Receiver, Tuned, steady_tones_in};

use crate::dsp::Samples;
pub use crate::failure::NoRecording;
pub use crate::output::Portrait;
use crate::packet::{Cells, Clock, Packet, Stretch};
use crate::runtime::Stage;
use reader::Reader;
use reading::Reading;
use retarget::{Retargeted, retarget};

/// Removes DC, sets the gain, equalizes to PR4 and recovers the clock. Of a sparse signal it times the transitions.
///
/// The equalizer is fractionally spaced, and trained by least squares on the decisions. Timing recovery is by
/// interpolation, with a second-order PLL on Mueller and Müller's timing error. The AGC and the DC loop are
/// decision-directed too. When the lock detector trips, the timing is acquired again.
///
/// For [another target](ReadChannel::with_target) all that stays as it is, and a second equalizer reads the same places.
///
/// Each stretch starts afresh from its calibration, so its result does not depend on any other.
///
/// ```
/// # use tapeflow_blocks::{channel::*, detect::*, medium::*, packet::*, runtime::{Serial, Stage}};
/// # let written: Bits = (0..100_000).map(|n: u64| n.pow(2).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 63 == 1).collect();
/// # let flux = Magnetize::default().process(Packet::new(written.clone()))?;
/// # let mut moving = Vec::new();
/// # Transport::new(3.3, 0.0, Flutter::new(0.0, 1e4, 1)).feed(&[flux], &mut moving)?;
/// # let wave = Noise::new(30.0, 1).process(ReadHead::default().process(moving.remove(0))?)?;
/// # let mut samples = Vec::new();
/// # Adc::new(0.2, 0.0, 8)?.feed(&[wave], &mut samples)?;
/// // `samples` are what a head reads of the random bits `written`. The receiver is not told their rate.
/// let mut acquire = Acquire::blind(1000, None);
/// let mut stretches = Vec::new();
/// acquire.feed(&samples, &mut stretches)?;
/// acquire.finish(&mut stretches)?;
/// let cells = ReadChannel::new(true, 1.0).process(stretches.remove(0))?;
/// let read = Pr4Viterbi.detect(&cells.payload.0);
///
/// // Without a sync, neither the first cell nor the polarity is known.
/// let sought = written.window(5000);
/// assert!((0..read.len()).any(|cell| [sought, !sought].contains(&read.window(cell))));
/// # anyhow::Ok(())
/// ```
#[doc(alias("PLL", "AGC", "equalizer", "timing recovery", "clock recovery", "PRML"))]
#[derive(Clone, Copy, Debug)]
pub struct ReadChannel {
    adapt: bool,
    bandwidth: f32,
    retrain: bool,
    target: TargetChoice,
}

impl ReadChannel {
    /// Unless it may `adapt`, the equalizer stays as calibrated. A `bandwidth` above one makes the PLL follow
    /// faster flutter, and below one makes it steadier in noise.
    pub fn new(adapt: bool, bandwidth: f32) -> Self {
        ReadChannel { adapt, bandwidth, retrain: false, target: TargetChoice::default() }
    }

    /// Where an earlier attempt has verified some rows of a stretch, it first learns the equalizer and the clock's
    /// rate again on those alone. A sparse stretch is calibrated afresh.
    pub fn retraining(self, retrain: bool) -> Self {
        ReadChannel { retrain, ..self }
    }

    /// Gives cells for another target than PR4. A sparse signal is then an error.
    pub fn with_target(self, target: TargetChoice) -> Self {
        ReadChannel { target, ..self }
    }

    fn read_dense(&self, stretch: &Stretch, calibration: &Calibration) -> (Reading, Option<Retargeted>) {
        let cleaned = calibration.without_tones(stretch.view());
        let samples = cleaned.as_deref().map_or(stretch.view(), Samples::Wide);
        let read = |calibration, adapt| Reader::new(samples, calibration, adapt, self.bandwidth).read();
        let first = read(calibration, self.adapt);
        let retrained = self.retrain.then(|| calibration.retrained(stretch, samples, &first)).flatten();
        let reading = retrained.as_ref().map_or(first, |calibration| read(calibration, false));
        let retargeted = retarget(samples, &reading, calibration, self.target);
        (reading, retargeted)
    }
}

impl Stage for ReadChannel {
    type In = Stretch;
    type Out = Cells;

    fn process(&self, packet: Packet<Stretch>) -> Result<Packet<Cells>> {
        let Packet { payload: stretch, mut origin } = packet;
        let calibration = Calibration::of(&stretch);
        let relearned = self.retrain.then(|| calibration.relearned(&stretch)).flatten();
        let reader = relearned.as_ref().unwrap_or(&calibration).sparse_reader(self.bandwidth);
        ensure!(
            reader.is_none() || self.target.is_pr4(),
            "a sparse signal has no equalizer, so its target cannot be {}",
            self.target
        );
        let (reading, retargeted, risks) = match reader.map(|reader| reader.read(stretch.view())) {
            Some((reading, risks)) => (reading, None, Some(risks)),
            None => {
                let (reading, retargeted) = self.read_dense(&stretch, &calibration);
                (reading, retargeted, None)
            }
        };
        origin.unread = presence::unlocked(&stretch, &origin.span, &reading.marks);
        origin.clock = Some(Clock::new(stretch.first_sample, reading.marks).with_risks(risks).into());
        origin.samples = vec![stretch];
        let Some(Retargeted { target, cells, first_decisions }) = retargeted else {
            origin.target = None;
            return Ok(Packet { payload: Cells(reading.cells), origin });
        };
        origin.set_target(target);
        origin.detection = Some((Cells(reading.cells), first_decisions).into());
        Ok(Packet { payload: cells, origin })
    }
}
