//! ADARIO (IRIG 106 chapter 6, 6.4): blocks of 2,048 words of 24 bits, with up to 16 channels.
//!
//! A block has eight session words and then a packet for each channel: four header words, a partial word with the
//! last bits, and the whole words, the last first. The headers are defined in Appendix G.

mod framer;

use anyhow::Result;

use crate::multiplex::{
    BitReader, ChannelList, Counter, Demux, Field, Kind, Layout, Mux, Part, Scheme, Shape, Stamp, flags_in,
};
use crate::output::{Files, Ledger};

const WORD: usize = 24;
const BLOCK_BITS: usize = 2048 * WORD;
/// The first word, and five bits of the second.
const SYNC: u32 = 0x36_E19C << 5 | 0b01001;
const SYNC_BITS: usize = 29;
const SESSION_WORDS: usize = 8;
/// With the partial word.
const HEADER_WORDS: usize = 5;
const WIDTHS: [usize; 16] = [1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 18, 20, 22, 24];
/// What clocks are counted in.
const CLOCK_UNIT_HZ: f64 = 250.0;

/// In the session header.
const MASTER_CLOCK: Field = Field(1, 18, 0);
const BLOCK_NUMBER: Field = Field(2, 23, 0);
const DATE: Field = Field(3, 23, 0);
const TIME: Field = Field(4, 23, 0);
const BLOCK_DIVISOR: Field = Field(5, 23, 0);
const OWN_MASTER_CLOCK: Field = Field(6, 23, 23);
const LAST_CHANNEL: Field = Field(6, 22, 19);

/// The format, with the places of the fields in a channel's header.
#[derive(Clone, Debug)]
struct Adario {
    channel: Field,
    format: Field,
    word_count: Field,
    /// The samples that the partial word has room for and lacks, rounded up. Zero if it has no whole sample.
    partial_word_size: Field,
    internal_clock: Field,
    digital: Field,
    status: Field,
    /// The master clocks in a sample, or for a channel with its own clock, its rate.
    rate: Field,
    time_delay: Field,
    is_signed: bool,
    is_guessed: bool,
}

/// Takes ADARIO apart. It needs no channels in `list`.
pub fn demux(list: &ChannelList) -> Result<Demux> {
    list.blamed(Adario::new(list).map(Demux::new))
}

/// Makes ADARIO of the channels in `list`.
pub fn mux(list: ChannelList, files: &Files, ledger: &Ledger) -> Result<Mux> {
    Mux::new(list, files, ledger, framer::AdarioFramer::new)
}

/// The days before a month. Every fourth year from 1901 to 2099 is a leap year.
fn days_before(year: u32, month: u32) -> u32 {
    let lengths = [31, 28 + u32::from(year.is_multiple_of(4)), 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];
    lengths.iter().take(month.saturating_sub(1) as usize).sum()
}

fn session_time(session: &[u32]) -> Option<Stamp> {
    let date = Stamp::decimal(DATE.get(session))?;
    let time = TIME.get(session);
    let day = days_before(date / 10_000, date / 100 % 100) + date % 100;
    Stamp::from_bcd([Stamp::bcd(day), time >> 16, time >> 8 & 0xFF, time & 0xFF], 0)
}

impl Adario {
    fn new(list: &ChannelList) -> Result<Self> {
        let usual = [
            ("channel", Field(0, 23, 20)),
            ("format", Field(0, 19, 16)),
            ("word_count", Field(0, 15, 5)),
            ("partial_word_size", Field(0, 4, 0)),
            ("internal_clock", Field(1, 23, 23)),
            ("digital", Field(1, 22, 22)),
            ("status", Field(1, 21, 19)),
            ("rate", Field(1, 18, 0)),
            ("time_delay", Field(2, 15, 0)),
        ];
        let [
            channel,
            format,
            word_count,
            partial_word_size,
            internal_clock,
            digital,
            status,
            rate,
            time_delay,
        ] = list.fields(usual, HEADER_WORDS - 1, 24)?;
        Ok(Adario {
            channel,
            format,
            word_count,
            partial_word_size,
            internal_clock,
            digital,
            status,
            rate,
            time_delay,
            is_signed: list.is_signed(),
            is_guessed: !list.settles_guesses(),
        })
    }

    /// The part whose header is at `at`. Its data is the partial word and the whole ones.
    fn packet(&self, bits: BitReader, at: usize, clock_hz: f64) -> Part {
        let header = bits.words::<HEADER_WORDS>(at, WORD);
        let width = WIDTHS[self.format.get(&header) as usize % 16];
        let whole = self.word_count.get(&header) as usize * WORD;
        let kind = if self.digital.get(&header) == 1 { Kind::Digital } else { Kind::Analogue };
        let divisor = Some(self.rate.get(&header))
            .filter(|&divisor| divisor > 0 && self.internal_clock.get(&header) == 1);
        let rate_hz = divisor.map(|divisor| clock_hz / f64::from(divisor));
        let channel = self.channel.get(&header) % 16;
        let shape = Shape { rate_hz, is_signed: self.is_signed, ..Shape::new(channel, kind, width) };
        let least = whole.div_ceil(width);
        let lacking = self.partial_word_size.get(&header) as usize;
        let counted = if lacking == 0 {
            Some(least)
        } else {
            (whole + WORD).div_ceil(width).checked_sub(lacking).filter(|&count| count >= least)
        };
        let first = at + (HEADER_WORDS - 1) * WORD;
        Part {
            data: Vec::from([first..first + WORD + whole; 1]),
            samples: counted.unwrap_or(least),
            delay_s: f64::from(self.time_delay.get(&header)) / clock_hz,
            flags: flags_in(self.status.get(&header), &["rate-overrun", "over-range", "no-samples"]),
            is_doubtful: counted.is_none(),
            ..Part::new(shape, 0..0)
        }
    }
}

impl Scheme for Adario {
    fn name(&self) -> &'static str {
        "adario"
    }

    fn sync(&self) -> (u32, usize) {
        (SYNC, SYNC_BITS)
    }

    fn longest(&self) -> usize {
        BLOCK_BITS
    }

    fn inspect(&self, bits: BitReader) -> Option<Layout> {
        let session = bits.words::<SESSION_WORDS>(0, WORD);
        let clock_hz = f64::from(MASTER_CLOCK.get(&session)) * CLOCK_UNIT_HZ;
        let period_s =
            Some(f64::from(BLOCK_DIVISOR.get(&session)) / clock_hz).filter(|period| period.is_normal())?;
        let counter = Some(Counter { value: BLOCK_NUMBER.get(&session).into(), modulus: f64::from(1 << 24) });
        let mut layout = Layout { period_s, counter, ..Layout::default() };
        layout.parts.push(Part::of_time(None, 3 * WORD..5 * WORD, session_time(&session)));
        let mut at = SESSION_WORDS * WORD;
        for _ in 0..=LAST_CHANNEL.get(&session) {
            let mut part = self.packet(bits, at, clock_hz);
            // Silence would be made up for all the samples that such a rate lacks.
            let overfills = |rate: f64| rate * period_s * part.shape.bits as f64 > BLOCK_BITS as f64;
            if part.shape.rate_hz.is_some_and(overfills) {
                part.shape.rate_hz = None;
                part.is_doubtful = true;
            }
            at = Some(part.data[0].end).filter(|&end| end <= BLOCK_BITS)?;
            layout.is_flawed |= part.is_doubtful
                || layout.parts.iter().any(|other| other.shape.channel == part.shape.channel);
            layout.parts.push(part);
        }
        // A recorder that can vary its rate needs no fill.
        let fill = bits.words_of_ones(at, BLOCK_BITS, WORD) * WORD;
        let is_short = at < BLOCK_BITS && bits.number(at, SYNC_BITS) == SYNC || at == bits.len();
        layout.bits = if is_short { at } else { BLOCK_BITS };
        layout.is_fixed = layout.bits == BLOCK_BITS;
        layout.is_flawed |= at + fill != layout.bits;
        layout.is_closed = !layout.is_flawed && fill > 0;
        layout.score = layout.parts.len() as u32;
        if layout.is_flawed {
            layout.doubt();
        }
        (bits.len() >= layout.bits).then_some(layout)
    }

    fn gather(&self, bits: BitReader, part: &Part) -> Vec<u8> {
        let words = part.data[0].clone().step_by(WORD).rev().map(|at| {
            let [_, bytes @ ..] = bits.number(at, WORD).to_be_bytes();
            bytes
        });
        words.collect::<Vec<_>>().into_flattened()
    }

    fn guess(&self) -> Option<&'static str> {
        self.is_guessed.then_some(
            "its channel headers, and offset binary for analogue samples, are not checked against Appendix G",
        )
    }
}
