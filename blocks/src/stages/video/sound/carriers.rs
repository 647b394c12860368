//! Telling NTSC from PAL by the carriers of the sound.

use anyhow::Result;

use crate::analogue::{Band, BySystem, FftFilter, FmDemodulator, Operation, Signals, System};
use crate::output::Ledger;
use crate::packet::Packet;
use crate::runtime::Serial;

/// The pieces that are judged together. Deep bass needs some 0.1 s to even out.
const BATCH: usize = 64;

/// Once the system is known, one piece in so many is looked at.
const STRIDE: usize = 8;

/// In hertz: how far a carrier may swing beyond the two systems' frequencies, and the edge of that band.
const SWING: f64 = 130e3;
const EDGE: f64 = 40e3;

/// How far the carriers may lie from a system's. The standard allows 10 kHz (STANAG 7024, Annex C, 4.2.8.2), and a wrong speed adds to that.
pub(super) const TOLERANCE: f64 = 35e3;

/// Holds the pieces back a little, and marks them with the system whose carriers they have.
///
/// Where there are none, the system stays as it was. If both have the same carriers, it marks nothing.
#[derive(Debug)]
pub struct FindCarriers {
    signal: String,
    carriers: Vec<(BySystem, FftFilter)>,
    found: Option<System>,
    held: Vec<Packet<Signals>>,
    ledger: Ledger,
}

enum Shown {
    Nothing,
    System(System, &'static str),
    Neither,
}

const FOREIGN: &str = "some of the sound has the carriers of neither NTSC nor PAL, and is distorted. Check the format (-f) and --rate";

const SYSTEMS: [(System, &str); 2] = [(System::Ntsc, "NTSC"), (System::Pal, "PAL")];

impl FindCarriers {
    /// `signal` names the one that has the `carriers`. `ledger` is told what is found.
    pub fn new(signal: &str, carriers: [BySystem; 2], ledger: Ledger) -> Self {
        let with_band = |carrier: BySystem| {
            let [ntsc, pal] = SYSTEMS.map(|(system, _)| carrier.of(Some(system)));
            let band = Band::new((ntsc.min(pal) - SWING).into(), (ntsc.max(pal) + SWING).into(), [EDGE; 2]);
            (ntsc != pal).then(|| (carrier, FftFilter::new(band, 0.0).analytic()))
        };
        let carriers = carriers.into_iter().filter_map(with_band).collect();
        FindCarriers { signal: signal.into(), carriers, found: None, held: Vec::new(), ledger }
    }

    /// What one held piece in every `stride` shows. Each carrier that is there must fit by itself.
    fn judge(&self, stride: usize) -> Result<Shown> {
        let mut means = Vec::new();
        for (carrier, filter) in &self.carriers {
            let mut heard = Vec::new();
            for piece in self.held.iter().step_by(stride).map(|piece| &piece.payload) {
                let band = filter.apply(piece.get(&self.signal)?, piece)?;
                let signal = FmDemodulator::new(true).apply(&band, piece)?;
                let own = &signal.real()?[signal.within(&piece.span)];
                let mean = own.iter().map(|&hertz| f64::from(hertz)).sum::<f64>() / own.len() as f64;
                heard.extend((!mean.is_nan()).then_some(mean));
            }
            means.extend(
                (!heard.is_empty()).then(|| (carrier, heard.iter().sum::<f64>() / heard.len() as f64)),
            );
        }
        let fits = |&(system, _): &(System, &str)| {
            means.iter().all(|(carrier, mean)| (mean - carrier.of(Some(system))).abs() < TOLERANCE)
        };
        Ok(match SYSTEMS.into_iter().find(fits) {
            _ if means.is_empty() => Shown::Nothing,
            Some((system, name)) => Shown::System(system, name),
            None => Shown::Neither,
        })
    }

    fn release(&mut self, out: &mut Vec<Packet<Signals>>) -> Result<()> {
        let mut system = self.found;
        let time = self.held.last().map_or(0.0, |last| last.payload.span.end);
        // Bass may fool a few looks, so it takes them all to change the system.
        let is_the_same = matches!(self.judge(STRIDE)?, Shown::System(shown, _) if Some(shown) == self.found);
        match if is_the_same { Shown::Nothing } else { self.judge(1)? } {
            Shown::System(shown, name) if self.found.is_none() => {
                self.found = Some(shown);
                system = self.found;
                self.ledger.found("sound_carriers", format!("the sound has the carriers of {name}"));
            }
            // The change may lie anywhere in this batch, so it holds from the next, whose start sets the carriers' offsets.
            Shown::System(shown, name) if self.found != Some(shown) => {
                self.found = Some(shown);
                self.ledger.add_channel_losses(format!(
                    "from {time:.1} s, the sound has the carriers of {name}. It is distorted for up to 0.3 s before that"
                ));
            }
            Shown::Neither if self.held.len() == BATCH || self.found.is_none() => {
                self.ledger.add_channel_losses(FOREIGN.into());
            }
            _ => {}
        }
        for mut piece in self.held.drain(..) {
            piece.payload.system = system;
            out.push(piece);
        }
        Ok(())
    }
}

impl Serial for FindCarriers {
    type In = Packet<Signals>;
    type Out = Packet<Signals>;

    fn feed(&mut self, pieces: &[Packet<Signals>], out: &mut Vec<Packet<Signals>>) -> Result<()> {
        for piece in pieces {
            self.held.push(piece.clone());
            if self.held.len() == BATCH {
                self.release(out)?;
            }
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Signals>>) -> Result<()> {
        self.release(out)
    }
}
