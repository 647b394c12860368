//! Channels that are multiplexed into one stream of bytes.
//!
//! A format says how one frame is laid out. Finding the frames, keeping time over losses and the channels' files
//! are the same for all.
//!
//! May use: `base`, `io`.

mod bitstream;
mod channel_file;
mod fields;
mod finder;
mod folder;
mod frame;
mod inputs;
mod list;
mod mux;
mod select;
mod setup;
#[cfg(test)]
pub(crate) mod tests;
mod timeline;

pub(crate) use bitstream::{BitReader, BitWriter};
pub(crate) use fields::Field;
pub use finder::Demux;
pub use folder::ChannelFolder;
pub use frame::Frames;
pub(crate) use frame::{Counter, Kind, Layout, Part, Shape, Stamp, flags_in};
pub use list::ChannelList;
pub(crate) use list::{Channel, ChannelType, Slot};
pub use mux::Mux;
pub(crate) use mux::{Framer, Portion};
pub use select::ChannelData;
pub(crate) use setup::setup_blocks;

/// How a format lays out its frames.
pub(crate) trait Scheme: Send + 'static {
    /// What `-f` calls it.
    fn name(&self) -> &'static str;

    /// The bits that start each frame, and how many they are.
    fn sync(&self) -> (u32, usize);

    /// The bits in the longest frame.
    fn longest(&self) -> usize;

    /// What the frame at the start of `bits` holds, unless it is cut short or cannot be one.
    fn inspect(&self, bits: BitReader) -> Option<Layout>;

    /// The same, but ending after so many parts, in a format whose frames do not say how many they have.
    fn inspect_first(&self, _bits: BitReader, _parts: usize) -> Option<Layout> {
        None
    }

    /// The samples of one of its parts, packed from the most significant bit.
    fn gather(&self, bits: BitReader, part: &Part) -> Vec<u8> {
        let mut data = BitWriter::default();
        part.data.iter().for_each(|range| data.append(bits, range.clone()));
        data.into_bytes()
    }

    /// What in it rests on a guess, if anything does.
    fn guess(&self) -> Option<&'static str> {
        None
    }

    /// Whether a recording starts with setup blocks.
    fn has_setup(&self) -> bool {
        false
    }
}
