//! Telling NTSC from PAL.

use std::collections::VecDeque;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::vertical::{LINES_NEEDED, Vertical};
use super::{BySystem, Pulse, System};
use crate::analogue::Signals;
use crate::failure::NoRecording;
use crate::output::Ledger;
use crate::packet::Packet;
use crate::runtime::Serial;

/// The seconds that are kept while the system is not known.
const LOOK_BACK: f64 = 0.15;

/// The faults that a vertical sync may have. It has at least five by the other system.
const MOST_FAULTS: usize = 2;

/// Its name among the calibrations.
const RECEIVER: &str = "television system";

#[derive(Serialize, Deserialize)]
struct Learned {
    system: String,
}

/// Holds the pieces back until a vertical sync shows the system, and then marks them with it.
#[derive(Clone, Debug)]
pub struct FindSystem {
    candidates: Vec<System>,
    tip: Option<(BySystem, f64)>,
    found: Option<System>,
    held: VecDeque<Packet<Signals>>,
    searched: f64,
    /// Where a recording had its sync tips, if that is not where they should be.
    other_tip: Option<f64>,
    ledger: Ledger,
}

impl FindSystem {
    /// With a `system`, it waits for that one. With a `tip`, the sync must lie at that frequency, within a tolerance.
    pub fn new(system: Option<System>, tip: Option<(BySystem, f64)>) -> Self {
        let candidates = system.map_or(System::ALL.into(), |system| vec![system]);
        FindSystem {
            candidates,
            tip,
            found: None,
            held: VecDeque::new(),
            searched: 0.0,
            other_tip: None,
            ledger: Ledger::default(),
        }
    }

    /// Enters the system in the ledger, and starts with any that a run from the start had found by here.
    #[doc(hidden)]
    pub fn remembering(self, ledger: &Ledger) -> Self {
        let learned = ledger.calibrations().at::<Learned>(RECEIVER, ledger.origin() + ledger.skipped());
        let found = learned.and_then(|learned| System::named(&learned.system));
        FindSystem { found, ledger: ledger.clone(), ..self }
    }

    fn search(&mut self, horizon: f64) {
        let pulses: Vec<Pulse> = self.held.iter().flat_map(|piece| &piece.payload.pulses).copied().collect();
        let times = self.searched..horizon - LINES_NEEDED * 65e-6;
        self.searched = times.end;
        let most_faults = MOST_FAULTS * if self.candidates.len() == 1 { 4 } else { 1 };
        let found = self.candidates.iter().filter_map(|&system| {
            Some((system, Vertical::find(&pulses, times.clone(), system, most_faults)?))
        });
        let Some((system, vertical)) = found.min_by_key(|(_, vertical)| vertical.faults) else { return };
        let tip = f64::from(vertical.tip) * vertical.line * system.raster().line_rate;
        if self.tip.is_none_or(|(expected, tolerance)| (tip - expected.of(Some(system))).abs() <= tolerance) {
            self.found = Some(system);
        } else {
            self.other_tip = Some(tip);
        }
    }
}

impl Serial for FindSystem {
    type In = Packet<Signals>;
    type Out = Packet<Signals>;

    fn feed(&mut self, pieces: &[Packet<Signals>], out: &mut Vec<Packet<Signals>>) -> Result<()> {
        for piece in pieces {
            let horizon = piece.payload.span.end;
            self.held.push_back(piece.clone());
            if self.found.is_none() {
                self.search(horizon);
                if let Some(system) = self.found {
                    let sample = self.ledger.origin() + piece.origin.span.start;
                    let learned = Learned { system: system.raster().name.into() };
                    self.ledger.change_calibrations(|all| all.add(RECEIVER, sample, &learned));
                }
                self.held.pop_front_if(|piece| piece.payload.span.end < horizon - LOOK_BACK);
            }
            while self.found.is_some()
                && let Some(mut piece) = self.held.pop_front()
            {
                piece.payload.system = self.found;
                out.push(piece);
            }
        }
        Ok(())
    }

    fn finish(&mut self, _: &mut Vec<Packet<Signals>>) -> Result<()> {
        self.found.map(drop).ok_or(NoRecording::without_picture(self.other_tip).into())
    }
}
