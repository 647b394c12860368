//! General stages for analogue signals.
//!
//! [`CutSignals`] cuts the samples into short pieces that overlap. A piece holds any number of named [`Signal`]s, and
//! each stage reads one name and writes another. So a chain with branches is still one run of stages, which the
//! workers share piece by piece.
//!
//! May use: `base`.

mod cut;
mod declick;
mod emphasis;
mod filter;
mod fm;
mod mix;
mod resample;
mod signal;
mod television;
#[cfg(test)]
mod tests;

use anyhow::Result;
pub use cut::{CutSignals, TakeSignal};
pub use declick::Declick;
pub use emphasis::{Emphasis, SubEmphasis};
pub use filter::{Band, FftFilter, FirFilter};
pub use fm::{Envelope, FmDemodulator, FmModulator};
pub(crate) use mix::Oscillator;
pub use mix::{Add, Clip, Mixer};
pub(crate) use resample::Interpolator;
pub use resample::Resampler;
pub use signal::{Signal, Signals};
pub use television::{BySystem, ColourSystem, System};
pub(crate) use television::{LumaBand, Pulse, PulseKind, Syncs};

use crate::packet::Packet;
use crate::runtime::Stage;

/// Makes one signal of another. [`Routed`] runs it as a stage.
///
/// ```
/// use tapeflow_blocks::analogue::{Operation, Signal, Signals};
///
/// struct Rectifier;
///
/// impl Operation for Rectifier {
///     fn apply(&self, signal: &Signal, _: &Signals) -> anyhow::Result<Signal> {
///         Ok(signal.with_values(signal.real()?.iter().map(|value| value.abs()).collect()))
///     }
/// }
///
/// let rectified = Rectifier.apply(&Signal::new(48e3, 0, vec![0.5, -0.25]), &Signals::default()).unwrap();
/// assert_eq!(rectified.real().unwrap(), [0.5, 0.25]);
/// ```
pub trait Operation: Send + Sync + 'static {
    /// `piece` is what the signal is part of.
    fn apply(&self, signal: &Signal, piece: &Signals) -> Result<Signal>;
}

/// The stage that runs an operation on one named signal.
#[derive(Clone, Debug)]
pub struct Routed<O> {
    from: String,
    to: String,
    operation: O,
    when: When,
}

/// The pieces that a stage works on. It passes the others on as they are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum When {
    /// All.
    #[default]
    Always,
    /// Those in which no television sync has been found so far.
    WithoutSync,
    /// None.
    Never,
}

impl When {
    pub(crate) fn includes(self, piece: &Signals) -> bool {
        self == When::Always || (self == When::WithoutSync && piece.band.is_none())
    }
}

impl<O> Routed<O> {
    /// The result takes the place of any signal that is called `to`.
    pub fn new(from: &str, to: &str, operation: O) -> Self {
        Routed { from: from.into(), to: to.into(), operation, when: When::Always }
    }

    /// Works only on some pieces.
    pub fn only(self, when: When) -> Self {
        Routed { when, ..self }
    }
}

impl<O: Operation> Stage for Routed<O> {
    type In = Signals;
    type Out = Signals;

    fn process(&self, mut packet: Packet<Signals>) -> Result<Packet<Signals>> {
        if self.when.includes(&packet.payload) {
            let result = self.operation.apply(packet.payload.get(&self.from)?, &packet.payload)?;
            packet.payload.set(&self.to, result);
        }
        Ok(packet)
    }
}
