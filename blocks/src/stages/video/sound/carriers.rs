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
const TOLERANCE: f64 = 35e3;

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

    /// The system that one held piece in every `stride` shows, if they show any.
    fn judge(&self, stride: usize) -> Result<Option<(System, &'static str)>> {
        let mut misses = [0.0; 2];
        let mut looks = 0.0;
        for piece in self.held.iter().step_by(stride).map(|piece| &piece.payload) {
            for (carrier, filter) in &self.carriers {
                let band = filter.apply(piece.get(&self.signal)?, piece)?;
                let signal = FmDemodulator::new(true).apply(&band, piece)?;
                let own = &signal.real()?[signal.within(&piece.span)];
                let mean = own.iter().map(|&hertz| f64::from(hertz)).sum::<f64>() / own.len() as f64;
                if !mean.is_nan() {
                    looks += 1.0;
                    for (miss, (system, _)) in misses.iter_mut().zip(SYSTEMS) {
                        *miss += mean - carrier.of(Some(system));
                    }
                }
            }
        }
        let fits = SYSTEMS.into_iter().zip(misses).find(|(_, miss)| miss.abs() < TOLERANCE * looks);
        Ok(fits.map(|(system, _)| system))
    }

    fn release(&mut self, out: &mut Vec<Packet<Signals>>) -> Result<()> {
        let mut system = self.found;
        // Bass may fool a few looks, so it takes them all to change the system.
        if self.judge(STRIDE)?.map(|(shown, _)| shown) != self.found
            && let Some((shown, name)) = self.judge(1)?
            && self.found.replace(shown) != Some(shown)
        {
            if system.is_none() {
                system = self.found;
                self.ledger.found("sound_carriers", format!("the sound has the carriers of {name}"));
            } else {
                // The change may lie anywhere in this batch, so it holds from the next, whose start sets the carriers' offsets.
                let time = self.held[self.held.len() - 1].payload.span.end;
                self.ledger.note(format!(
                    "from {time:.1} s, the sound has the carriers of {name}. It may be distorted just before that"
                ));
            }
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
