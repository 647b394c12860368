//! Samples that come as the tape moves. A thread of their own takes them in, so the decoder can never hold them up.
//!
//! May use: `base`, `output`, `capture`.

mod block;
mod device;
mod feed;
mod saved;
#[cfg(feature = "soapy")]
mod soapy;
#[cfg(feature = "soapy")]
mod stamps;

use anyhow::Result;
pub use block::FeedBlock;
pub use device::{DeviceOptions, DeviceSink, devices, open_device};
pub use feed::{Backlog, Feed, FeedReader};
pub use saved::SavedCapture;

use crate::capture::CaptureSource;
use crate::runtime::Source;

/// What a read of a [`Digitizer`] brought.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Arrival {
    /// The next samples, perhaps none.
    Samples(Vec<i16>),
    /// Samples were lost here: so many, if that is known.
    Overflow(Option<u64>),
    /// There are no more.
    End,
    /// There are no more, for a reason that the user must hear of.
    CutShort(String),
}

/// A source of samples whose reads may block.
///
/// ```
/// use tapeflow_blocks::live::{Arrival, Digitizer, Feed};
/// use tapeflow_blocks::{Result, output::Ledger, runtime::Source};
///
/// /// Stands in for a card that hands over one buffer at a time.
/// struct Card(std::vec::IntoIter<Vec<i16>>);
///
/// impl Digitizer for Card {
///     fn read(&mut self) -> Result<Arrival> {
///         Ok(self.0.next().map_or(Arrival::End, Arrival::Samples))
///     }
///
///     fn name(&self) -> String {
///         "the card".into()
///     }
///
///     fn rate(&self) -> Option<f64> {
///         Some(40e6)
///     }
/// }
///
/// // A feed reads it on a thread of its own, and the feed's reader is a source for a graph.
/// let feed = Feed::start(Box::new(Card(vec![vec![1, 2], vec![3]].into_iter())), None, None)?;
/// let mut reader = feed.reader(Ledger::default(), false, None);
/// let mut samples = Vec::new();
/// let mut buffer = [0; 16];
/// while let count @ 1.. = reader.read(&mut buffer)? {
///     samples.extend_from_slice(&buffer[..count]);
/// }
/// assert_eq!(samples, [1, 2, 3]);
/// # anyhow::Ok(())
/// ```
pub trait Digitizer: Send + 'static {
    /// Waits for what comes next.
    fn read(&mut self) -> Result<Arrival>;

    /// What messages call it.
    fn name(&self) -> String;

    /// Samples a second, if known.
    fn rate(&self) -> Option<f64>;

    /// The channels that its samples take turns among. Each arrival holds whole frames of them.
    fn channels(&self) -> usize {
        1
    }

    /// Whether it loses samples unless they are read at once. A pipe or a file does not.
    fn is_impatient(&self) -> bool {
        false
    }

    /// Whether the low byte of every sample is zero.
    fn is_eight_bit(&self) -> bool {
        false
    }
}

impl Digitizer for CaptureSource {
    fn read(&mut self) -> Result<Arrival> {
        let channels = Digitizer::channels(self);
        let mut samples = vec![0; (1 << 16) / channels * channels];
        let mut count = Source::read(self, &mut samples)?;
        while !count.is_multiple_of(channels)
            && let more @ 1.. = Source::read(self, &mut samples[count..])?
        {
            count += more;
        }
        samples.truncate(count);
        samples.shrink_to_fit();
        Ok(if count == 0 { Arrival::End } else { Arrival::Samples(samples) })
    }

    fn name(&self) -> String {
        self.progress().name().to_owned()
    }

    fn rate(&self) -> Option<f64> {
        CaptureSource::rate(self)
    }

    fn channels(&self) -> usize {
        self.decoder.selection().count
    }

    fn is_impatient(&self) -> bool {
        self.is_character_device
    }

    fn is_eight_bit(&self) -> bool {
        self.decoder.is_eight_bit()
    }
}
