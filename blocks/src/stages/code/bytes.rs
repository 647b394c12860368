//! Bytes as characters of a few bits each: their order and polarity, and any start, parity and stop bits.

use anyhow::{Result, ensure};

use crate::dsp::{Isa, vectorized};
use crate::packet::{Bits, ByteCells, Confidence, Frame, Framing, Origin, Packet, Word, Words};
use crate::runtime::Stage;

/// A bit after the data that makes the number of its ones odd or even.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Parity {
    /// With it, they are odd.
    Odd,
    /// With it, they are even.
    Even,
}

/// How a byte lies in the bits. By default it is eight of them, the most significant first.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Character {
    /// The data bits, from 1 to 8.
    pub width: usize,
    /// The least significant comes first.
    pub lsb_first: bool,
    /// Every bit is the complement of what the other fields say.
    pub inverted: bool,
    /// The bits before the data. In reading, the opposite of the first may idle before them.
    pub start: Bits,
    /// It comes between the data and the stop bits.
    pub parity: Option<Parity>,
    /// The bits after the data.
    pub stop: Bits,
}

impl Default for Character {
    fn default() -> Self {
        Character {
            width: 8,
            lsb_first: false,
            inverted: false,
            start: Bits::default(),
            parity: None,
            stop: Bits::default(),
        }
    }
}

impl Character {
    fn checked(self) -> Result<Self> {
        ensure!((1..=8).contains(&self.width), "a character has 1 to 8 data bits");
        ensure!(
            self.start.len() <= 16 && self.stop.len() <= 16,
            "there are at most 16 start bits, and 16 stop bits"
        );
        Ok(self)
    }

    fn len(&self) -> usize {
        self.start.len() + self.width + usize::from(self.parity.is_some()) + self.stop.len()
    }

    /// The data bits in the order of the tape, or from those, the byte.
    fn reordered(&self, data: u8) -> u8 {
        if self.lsb_first { data } else { data.reverse_bits() >> (8 - self.width) }
    }

    /// All its bits, the first in the least significant place.
    fn bits_of(&self, byte: u8) -> u64 {
        let mut bits = self.stop.window(0);
        if let Some(parity) = self.parity {
            bits = bits << 1 | u64::from(byte.count_ones().is_multiple_of(2) == (parity == Parity::Odd));
        }
        bits =
            (bits << self.width | u64::from(self.reordered(byte))) << self.start.len() | self.start.window(0);
        if self.inverted { bits ^ ((1 << self.len()) - 1) } else { bits }
    }

    /// The byte at the start of `window`, and whether the bits around it are right.
    fn byte_in(&self, window: u64) -> (u8, bool) {
        let plain = if self.inverted { !window } else { window };
        let byte = self.reordered((plain >> self.start.len()) as u8 & u8::MAX >> (8 - self.width));
        (byte, (self.bits_of(byte) ^ window) << (64 - self.len()) == 0)
    }

    fn is_idle(&self, window: u64) -> bool {
        !self.start.is_empty() && (self.bits_of(0) ^ window) & 1 == 1
    }
}

/// Writes each word after its lead, and marks its own bits as a frame, which a line code then codes.
#[derive(Clone, Debug, Default)]
pub struct WriteCharacters(Character);

impl WriteCharacters {
    /// Each byte becomes such a character.
    pub fn new(character: Character) -> Result<Self> {
        character.checked().map(WriteCharacters)
    }

    fn write(&self, bytes: &[u8], bits: &mut Bits) -> Result<()> {
        if self.0 == Character::default() {
            let (runs, rest) = bytes.as_chunks();
            runs.iter().for_each(|&run| bits.push(u64::from_be_bytes(run).reverse_bits(), 64));
            rest.iter().for_each(|byte| bits.push(byte.reverse_bits().into(), 8));
            return Ok(());
        }
        let width = self.0.width;
        for &byte in bytes {
            ensure!(u32::from(byte) >> width == 0, "the byte {byte} has more than {width} bits");
            bits.push(self.0.bits_of(byte), self.0.len());
        }
        Ok(())
    }
}

impl Stage for WriteCharacters {
    type In = Words;
    type Out = Bits;

    fn process(&self, packet: Packet<Words>) -> Result<Packet<Bits>> {
        let mut bits = Bits::default();
        let mut frames = Vec::new();
        for word in &packet.payload.words {
            word.lead.iter().for_each(|lead| bits.append(lead));
            let first = bits.len();
            self.write(&word.bytes, &mut bits)?;
            frames.push(Frame::to_record(first..bits.len()));
        }
        Ok(packet.map(|_| bits.with_frames(frames)))
    }
}

/// [`WriteCharacters`] for plain bytes.
#[derive(Clone, Copy, Debug)]
pub struct BytesToBits;

impl Stage for BytesToBits {
    type In = Words;
    type Out = Bits;

    fn process(&self, packet: Packet<Words>) -> Result<Packet<Bits>> {
        WriteCharacters::default().process(packet)
    }
}

/// Reads each frame as a word.
///
/// A byte is erased if its start, parity or stop bits are wrong, or its frame slipped. After a line code it is erased
/// where that had no word, and otherwise where the read channel had no good signal.
#[derive(Clone, Debug, Default)]
pub struct ReadCharacters {
    character: Character,
    is_stream: bool,
}

/// Errors reach this many cells beyond a poor signal.
const MARGIN: usize = 32;

vectorized! {
    fn reverse_each(bytes: &mut [u8]) {
        for run in bytes.as_chunks_mut::<8>().0 {
            *run = u64::from_le_bytes(*run).reverse_bits().to_be_bytes();
        }
    }
}

fn plain_word(bits: &Bits, frame: &Frame) -> Word {
    let start = frame.bits.start;
    let count = frame.bits.len() / 8;
    let complement = frame.complement();
    let mut bytes = vec![0; count.next_multiple_of(8)];
    for (n, run) in bytes.as_chunks_mut().0.iter_mut().enumerate() {
        *run = (bits.window(start + 64 * n) ^ complement).to_le_bytes();
    }
    reverse_each(Isa::current(), &mut bytes);
    bytes.truncate(count);
    Word::new(bytes, Confidence::UNCHECKED).of_frame(frame, 8, None)
}

impl ReadCharacters {
    /// Each such character becomes a byte.
    pub fn new(character: Character) -> Result<Self> {
        Ok(ReadCharacters { character: character.checked()?, is_stream: false })
    }

    /// No sync search comes before it. Characters with start bits then need no frames.
    pub fn of_stream(self, is_stream: bool) -> Self {
        ReadCharacters { is_stream: is_stream && !self.character.start.is_empty(), ..self }
    }

    /// The characters that start in the packet's own span. After one that is invalid, it hunts for a valid one.
    fn stream(&self, bits: &Bits, origin: &Origin) -> Word {
        let own = origin.own_cells(bits.cell_of(bits.len()));
        let len = self.character.len();
        let mut word = Word::new(Vec::new(), Confidence::UNCHECKED);
        let mut at = 0;
        let mut is_hunting = true;
        while at + len <= bits.len() {
            let (byte, fits) = self.character.byte_in(bits.window(at));
            let is_valid = fits && !bits.has_invalid(at..at + len);
            if self.character.is_idle(bits.window(at)) || (is_hunting && !is_valid) {
                at += 1;
                continue;
            }
            if own.contains(&bits.cell_of(at)) {
                word.bytes.push(byte);
                word.confidence.push(if is_valid { Confidence::UNCHECKED } else { Confidence::ERASED });
            }
            is_hunting = !is_valid;
            at += len;
        }
        word
    }

    fn word(&self, bits: &Bits, frame: &Frame) -> Word {
        let mut word = Word::new(Vec::new(), Confidence::UNCHECKED);
        let mut starts = Vec::new();
        let mut at = frame.bits.start;
        let mut end = frame.bits.start;
        while at + self.character.len() <= frame.bits.end {
            let window = bits.window(at) ^ frame.complement();
            if self.character.is_idle(window) {
                at += 1;
                continue;
            }
            let (byte, fits) = self.character.byte_in(window);
            end = at + self.character.len();
            let is_valid = fits && !bits.has_invalid(at..end);
            word.bytes.push(byte);
            word.confidence.push(if is_valid { Confidence::UNCHECKED } else { Confidence::ERASED });
            starts.push(bits.cell_of(at));
            at = end;
        }
        starts.push(bits.cell_of(end));
        let first_invalid = word.confidence.iter().position(|&confidence| confidence == Confidence::ERASED);
        let framing = frame
            .sync
            .map(|sync| Framing::Raw { sync, cells: ByteCells::Listed(starts), first_invalid }.into());
        Word { place: Some(frame.place), framing, ..word }
    }
}

impl Stage for ReadCharacters {
    type In = Bits;
    type Out = Words;

    fn process(&self, packet: Packet<Bits>) -> Result<Packet<Words>> {
        if self.is_stream && packet.payload.frames.is_empty() {
            let word = self.stream(&packet.payload, &packet.origin);
            return Ok(packet.map(|_| Words::from_iter([word])));
        }
        let is_decoded = packet.payload.is_decoded();
        let clock = packet.origin.clock.as_ref().filter(|_| !is_decoded);
        let poor = clock.map_or(Vec::new(), |clock| clock.poor_cells(MARGIN));
        let is_plain = self.character == Character::default() && !is_decoded;
        let read = |bits: &Bits, frame: &Frame| {
            let mut word = if is_plain { plain_word(bits, frame) } else { self.word(bits, frame) };
            word.erase_cells(&poor, frame.bits.start, self.character.len());
            if frame.slipped {
                word.confidence.fill(Confidence::ERASED);
            }
            word
        };
        Ok(packet.map(|bits| bits.frames.iter().map(|frame| read(&bits, frame)).collect()))
    }
}

/// [`ReadCharacters`] for plain bytes.
#[derive(Clone, Copy, Debug)]
pub struct BitsToBytes;

impl Stage for BitsToBytes {
    type In = Bits;
    type Out = Words;

    fn process(&self, packet: Packet<Bits>) -> Result<Packet<Words>> {
        ReadCharacters::default().process(packet)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn serial() -> Character {
        let [start, stop] = ["0", "11"].map(|bits| bits.parse().unwrap());
        Character { width: 7, lsb_first: true, inverted: false, start, parity: Some(Parity::Even), stop }
    }

    fn read(character: Character, text: &str) -> Vec<Option<u8>> {
        let bits: Bits = text.parse().unwrap();
        let frames = vec![Frame::to_record(0..bits.len())];
        let words = ReadCharacters::new(character)
            .unwrap()
            .process(Packet::new(bits.with_frames(frames)))
            .unwrap()
            .payload
            .words;
        words[0]
            .bytes
            .iter()
            .zip(&words[0].confidence)
            .map(|(&byte, &sure)| (sure > Confidence::ERASED).then_some(byte))
            .collect()
    }

    #[test]
    fn characters_with_start_bits_need_no_sync() {
        let bits = "111 0 1000001 0 11  0 1100001 0 11 1*9 0 1100001 1 11".parse().unwrap();
        let reader = ReadCharacters::new(serial()).unwrap().of_stream(true);
        let word = &reader.process(Packet::new(bits)).unwrap().payload.words[0];
        assert_eq!(word.bytes, b"ACC");
        assert_eq!(word.confidence, [Confidence::UNCHECKED, Confidence::ERASED, Confidence::UNCHECKED]);
    }

    #[test]
    fn characters_are_written_as_a_uart_sends_them() {
        let written = |character: Character, bytes: &[u8]| {
            let packet = Packet::new(Words::from_iter([Word::given(&[bytes])]));
            WriteCharacters::new(character)
                .unwrap()
                .process(packet)
                .map(|bits| bits.payload.iter().collect::<Bits>())
                .ok()
        };
        assert_eq!(written(serial(), b"AC"), "0 1000001 0 11  0 1100001 1 11".parse().ok());
        assert_eq!(
            written(Character { inverted: true, ..Character::default() }, b"A"),
            "10111110".parse().ok()
        );
        assert_eq!(written(serial(), &[0x80]), None);
    }

    #[test]
    fn reading_passes_over_idle_bits_and_erases_a_wrong_parity_or_stop() {
        let found = read(serial(), "111 0 1000001 0 11 1111 0 1000001 1 11 0 1000001 0 10 0 1100001 1 11");
        assert_eq!(found, [Some(b'A'), None, None, Some(b'C')]);
        assert_eq!(read(Character { inverted: true, ..Character::default() }, "10111110"), [Some(b'A')]);
    }
}
