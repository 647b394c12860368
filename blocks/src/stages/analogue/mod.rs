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
pub use television::{BySystem, System};
pub(crate) use television::{Pulse, PulseKind};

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
}

impl<O> Routed<O> {
    /// The result takes the place of any signal that is called `to`.
    pub fn new(from: &str, to: &str, operation: O) -> Self {
        Routed { from: from.into(), to: to.into(), operation }
    }
}

impl<O: Operation> Stage for Routed<O> {
    type In = Signals;
    type Out = Signals;

    fn process(&self, mut packet: Packet<Signals>) -> Result<Packet<Signals>> {
        let result = self.operation.apply(packet.payload.get(&self.from)?, &packet.payload)?;
        packet.payload.set(&self.to, result);
        Ok(packet)
    }
}
