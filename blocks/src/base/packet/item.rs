//! What a port can carry: plain numbers in FutureSDR's usual buffers, or packets in slabs.

use std::sync::Mutex;

use anyhow::{Result, bail};
use futuresdr::runtime::buffer::{circular, slab};
use futuresdr::runtime::dev::{CpuBufferReader, CpuBufferWriter, CpuSample};

use super::{Answer, Arrays, Given, Packet, Payload};
use crate::dsp::SampleType;

/// The size of a plain stream's buffer. Smaller ones wake the blocks too often, and larger ones miss the cache.
const STREAM_BYTES: usize = 512 << 10;

/// One item of a stream.
///
/// The [`Plain`] numbers are items, and so is a [`Packet`] of any [`Payload`]. To carry a type of your own, implement
/// `Payload`. Name `Item` to write code for every kind of port:
///
/// ```
/// use tapeflow_blocks::packet::{Bits, Packet};
/// use tapeflow_blocks::runtime::Item;
///
/// fn describe<I: Item>(items: &[I]) -> String {
///     let mut plain = Vec::new();
///     I::flatten(items, &mut plain);
///     format!("{} {}", plain.len(), I::NAME)
/// }
///
/// assert_eq!(describe(&[0.5f32, 1.0]), "2 floats");
/// assert_eq!(describe(&[Packet::new("101".parse::<Bits>()?)]), "3 bits");
/// # anyhow::Ok(())
/// ```
pub trait Item: Clone + Send + Sync + 'static {
    /// What graphs and messages call a port that carries it.
    const NAME: &'static str;
    /// The input port.
    type Reader: CpuBufferReader;
    /// The output port.
    type Writer: CpuBufferWriter<Reader = Self::Reader>;
    /// What it is made of when it becomes a plain stream.
    type Plain: Plain;

    /// An input port with the right buffer.
    fn reader() -> Self::Reader;

    /// An output port with the right buffer.
    fn writer() -> Self::Writer;

    /// Hands what is waiting to `take`, and gives `None` if nothing is.
    fn receive<R>(reader: &mut Self::Reader, take: impl FnOnce(&[Self]) -> R) -> Option<R>;

    /// The next packet, if one is waiting. Plain numbers do not come one by one.
    fn receive_one(_reader: &mut Self::Reader) -> Option<Self> {
        None
    }

    /// Sends what it can of `items` from `sent` on. Tells whether all have gone, and then empties `items`.
    fn send(writer: &mut Self::Writer, items: &mut Vec<Self>, sent: &mut usize) -> bool;

    /// Appends `items` to a plain stream.
    fn flatten(items: &[Self], out: &mut Vec<Self::Plain>);

    /// The same numbers, with what is known of them, a packet at a time.
    #[doc(hidden)]
    fn to_arrays(items: &[Self]) -> Vec<Arrays> {
        let mut numbers = Vec::new();
        Self::flatten(items, &mut numbers);
        vec![Arrays::of(numbers)]
    }

    /// A packet as a function in another language is given it. Plain numbers must be cut into packets first.
    #[doc(hidden)]
    fn into_given(self) -> Option<Given> {
        None
    }

    /// What such a function has made.
    #[doc(hidden)]
    fn from_answer(_answer: Answer, _given: Given) -> Result<Vec<Self>> {
        bail!("{} cannot be made of arrays", Self::NAME)
    }
}

/// A number that stock FutureSDR blocks can carry too: `u8`, `i16` or `f32`.
///
/// ```
/// use tapeflow_blocks::{dsp::SampleType, runtime::Plain};
///
/// let mut file = Vec::new();
/// 0x1234i16.store(&mut file);
/// assert_eq!((i16::SAMPLE_TYPE, file), (SampleType::S16, vec![0x34, 0x12]));
/// ```
pub trait Plain:
    CpuSample + Copy + Item<Reader = circular::Reader<Self>, Writer = circular::Writer<Self>>
{
    /// How a file stores it.
    const SAMPLE_TYPE: SampleType;

    /// Appends it as a file stores it.
    fn store(self, out: &mut Vec<u8>);
}

macro_rules! plain {
    ($type:ty, $name:literal, $stored:ident) => {
        impl Plain for $type {
            const SAMPLE_TYPE: SampleType = SampleType::$stored;

            #[inline]
            fn store(self, out: &mut Vec<u8>) {
                out.extend_from_slice(&self.to_le_bytes());
            }
        }

        impl Item for $type {
            const NAME: &'static str = $name;
            type Reader = circular::Reader<$type>;
            type Writer = circular::Writer<$type>;
            type Plain = $type;

            fn reader() -> Self::Reader {
                let mut reader = Self::Reader::default();
                reader.set_min_buffer_size_in_items(STREAM_BYTES / size_of::<$type>());
                reader
            }

            fn writer() -> Self::Writer {
                let mut writer = Self::Writer::default();
                writer.set_min_buffer_size_in_items(STREAM_BYTES / size_of::<$type>());
                writer
            }

            fn receive<R>(reader: &mut Self::Reader, take: impl FnOnce(&[Self]) -> R) -> Option<R> {
                let waiting = Some(reader.slice()).filter(|waiting| !waiting.is_empty())?;
                let count = waiting.len();
                let result = take(waiting);
                reader.consume(count);
                Some(result)
            }

            fn send(writer: &mut Self::Writer, items: &mut Vec<Self>, sent: &mut usize) -> bool {
                let room = writer.slice();
                let count = room.len().min(items.len() - *sent);
                if count > 0 {
                    room[..count].copy_from_slice(&items[*sent..][..count]);
                    writer.produce(count);
                    *sent += count;
                }
                if *sent == items.len() {
                    items.clear();
                    *sent = 0;
                }
                items.is_empty()
            }

            fn flatten(items: &[Self], out: &mut Vec<Self>) {
                out.extend_from_slice(items);
            }

            fn from_answer(answer: Answer, given: Given) -> Result<Vec<Self>> {
                given.plain_stream(answer)
            }
        }
    };
}

plain!(u8, "bytes", U8);
plain!(i16, "samples", S16);
plain!(f32, "floats", F32);

/// A slab keeps what it has delivered until it is overwritten, so the reader takes each packet out of its slot.
#[derive(Debug)]
pub struct Slot<P>(Mutex<Option<Packet<P>>>);

impl<P> Default for Slot<P> {
    fn default() -> Self {
        Slot(Mutex::new(None))
    }
}

impl<P: Clone> Clone for Slot<P> {
    fn clone(&self) -> Self {
        Slot(Mutex::new(self.0.lock().ok().and_then(|packet| packet.clone())))
    }
}

impl<P: Payload> Item for Packet<P> {
    const NAME: &'static str = P::NAME;
    type Reader = slab::Reader<Slot<P>>;
    type Writer = slab::Writer<Slot<P>>;
    type Plain = P::Plain;

    fn reader() -> Self::Reader {
        let mut reader = Self::Reader::default();
        reader.set_min_buffer_size_in_items(1);
        reader
    }

    fn writer() -> Self::Writer {
        let mut writer = Self::Writer::default();
        writer.set_min_buffer_size_in_items(1);
        writer
    }

    fn receive<R>(reader: &mut Self::Reader, take: impl FnOnce(&[Self]) -> R) -> Option<R> {
        Self::receive_one(reader).map(|packet| take(&[packet]))
    }

    fn receive_one(reader: &mut Self::Reader) -> Option<Self> {
        let packet = reader.slice().first()?.0.lock().ok()?.take();
        reader.consume(1);
        packet.inspect(|packet| packet.payload.prefetch())
    }

    fn send(writer: &mut Self::Writer, items: &mut Vec<Self>, _: &mut usize) -> bool {
        while !items.is_empty() {
            let Some(slot) = writer.slice().first_mut() else { return false };
            *slot = Slot(Mutex::new(Some(items.remove(0))));
            writer.produce(1);
        }
        true
    }

    fn flatten(items: &[Self], out: &mut Vec<P::Plain>) {
        items.iter().for_each(|packet| packet.payload.flatten(&packet.origin, out));
    }

    fn to_arrays(items: &[Self]) -> Vec<Arrays> {
        items.iter().map(|packet| packet.payload.to_arrays(&packet.origin).cropped()).collect()
    }

    fn into_given(self) -> Option<Given> {
        let Packet { payload, origin } = self;
        Some(Given { arrays: payload.to_arrays(&origin), payload: Box::new(payload), origin })
    }

    fn from_answer(answer: Answer, mut given: Given) -> Result<Vec<Self>> {
        let payload = P::from_answer(answer, &mut given)?;
        Ok(vec![Packet { payload, origin: given.origin }])
    }
}
