//! Submux (IRIG 106 chapter 6, 6.5): up to 31 channels, each a block with three header words in every frame.

mod framer;

use anyhow::Result;

use crate::multiplex::{
    BitReader, ChannelList, Counter, Demux, Field, Kind, Layout, Mux, Part, Scheme, Shape, Stamp, flags_in,
};
use crate::output::{Files, Ledger};

const SYNC: u32 = 0xF8C7_BF1E;
const WORD: usize = 16;
const HEADER: usize = 3 * WORD;
const SYNC_CHANNEL: u32 = 31;
/// A frame lasts so many periods of the clock, and has at most so many words (6.5.2).
const FRAME_CLOCKS: u32 = 20_160;
const MASTER_CLOCK_HZ: f64 = 16e6;

/// In a block's header (Figure 6-4).
const CHANNEL: Field = Field(0, 15, 11);
const TYPE: Field = Field(0, 10, 8);
const FORMAT: Field = Field(0, 7, 4);
const STATUS: Field = Field(0, 3, 0);
const BIT_COUNT: Field = Field(1, 15, 0);
const INTERNAL_CLOCK: Field = Field(2, 15, 15);

/// The channel types.
const TIME: u32 = 0;
const TEXT: u32 = 1;
const SERIAL: u32 = 2;
const PARALLEL: u32 = 3;
const ANALOGUE: u32 = 4;
const STEREO: u32 = 5;

/// The format, with the fields whose places its figure does not show as text.
#[derive(Clone, Debug)]
struct Submux {
    clock_divider: Field,
    fill: Field,
    time_delay: Field,
    sample_period: Field,
    left: Field,
    right: Field,
    is_signed: bool,
    is_guessed: bool,
}

/// Takes Submux apart. It needs no channels in `list`.
pub fn demux(list: &ChannelList) -> Result<Demux> {
    list.blamed(Submux::new(list).map(Demux::new))
}

/// Makes Submux of the channels in `list`.
pub fn mux(list: ChannelList, files: &Files, ledger: &Ledger) -> Result<Mux> {
    Mux::new(list, files, ledger, framer::SubmuxFramer::new)
}

impl Submux {
    fn new(list: &ChannelList) -> Result<Self> {
        let usual = [
            ("clock_divider", Field(2, 15, 13)),
            ("fill", Field(2, 12, 12)),
            ("time_delay", Field(2, 14, 0)),
            ("sample_period", Field(2, 12, 0)),
            ("left", Field(2, 14, 14)),
            ("right", Field(2, 13, 13)),
        ];
        let [clock_divider, fill, time_delay, sample_period, left, right] = list.fields(usual, 3, 16)?;
        Ok(Submux {
            clock_divider,
            fill,
            time_delay,
            sample_period,
            left,
            right,
            is_signed: list.is_signed(),
            is_guessed: !list.settles_guesses(),
        })
    }

    /// The part whose header is at `at`, and its length with the header.
    fn block(&self, bits: BitReader, at: usize, clock_hz: f64) -> Option<(Part, usize)> {
        let header = bits.words::<3>(at, WORD);
        let channel = CHANNEL.get(&header);
        let kind = TYPE.get(&header);
        let width = FORMAT.get(&header) as usize + 1;
        if kind == TIME {
            let field = |first: usize, width: usize| bits.number(at + first, width);
            let digits = [field(8, 10), field(18, 6), field(24, 8), field(32, 8)];
            let stamp = Stamp::decimal(field(40, 8))
                .and_then(|hundredths| Stamp::from_bcd(digits, hundredths * 100_000));
            return Some((Part::of_time(Some(channel as u8), at + 8..at + HEADER, stamp), HEADER));
        }
        let is_internal = kind != TEXT && INTERNAL_CLOCK.get(&header) == 1;
        let period = self.sample_period.get(&header);
        let mut count = BIT_COUNT.get(&header) as usize;
        let has_both = self.left.get(&header) & self.right.get(&header) == 1;
        let (shape, names): (_, &[&str]) = match (kind, width) {
            (TEXT, 8) => (
                Shape::new(channel, Kind::Text, 8),
                &["no-characters", "overrun", "parity-error", "overrun-error"],
            ),
            (SERIAL, 1) if is_internal => {
                // The figure counts the data samples alone, and 6.5.2 all the bits.
                count *= if count as u32 * period == FRAME_CLOCKS { 2 } else { 1 };
                (Shape::new(channel, Kind::SampledSerial, 16), &["", "", "st3", "st4"])
            }
            (SERIAL, 1) | (PARALLEL, _) => {
                (Shape::new(channel, Kind::Digital, width), &["no-samples", "overrun", "st3", "st4"])
            }
            (ANALOGUE, _) => {
                (Shape::new(channel, Kind::Analogue, width), &["over-range", "st2", "st3", "st4"])
            }
            (STEREO, _) => {
                let kind = if has_both { Kind::Stereo } else { Kind::Analogue };
                (Shape::new(channel, kind, width), &["left-over-range", "right-over-range", "st3", "st4"])
            }
            _ => return None,
        };
        let clocks = period * if shape.kind == Kind::SampledSerial { 8 } else { 1 };
        let rate_hz = (is_internal && period > 0).then(|| clock_hz / f64::from(clocks));
        let shape = Shape { rate_hz, is_signed: self.is_signed, ..shape };
        let mut part = Part::new(shape, at + HEADER..at + HEADER + count);
        let delay = if is_internal || kind == TEXT { 0 } else { self.time_delay.get(&header) };
        part.delay_s = f64::from(delay) / clock_hz;
        part.flags = flags_in(STATUS.get(&header), names);
        let overfills =
            is_internal && part.samples as u64 * u64::from(clocks) >= u64::from(FRAME_CLOCKS + clocks);
        part.is_doubtful = !count.is_multiple_of(shape.sample_bits()) || delay > FRAME_CLOCKS || overfills;
        Some((part, HEADER + count.next_multiple_of(WORD)))
    }
}

impl Scheme for Submux {
    fn name(&self) -> &'static str {
        "submux"
    }

    fn sync(&self) -> (u32, usize) {
        (SYNC, 32)
    }

    fn longest(&self) -> usize {
        FRAME_CLOCKS as usize * WORD
    }

    fn inspect(&self, bits: BitReader) -> Option<Layout> {
        self.inspect_first(bits, usize::MAX)
    }

    fn inspect_first(&self, bits: BitReader, parts: usize) -> Option<Layout> {
        let header = bits.words::<3>(0, WORD);
        let end = bits.len().min(self.longest());
        let clock_hz = MASTER_CLOCK_HZ / f64::from(1 << self.clock_divider.get(&header).min(7));
        let names = ["aggregate-overrun", "primary-channel-rate-error", "st3", "st4"];
        let flags = flags_in(STATUS.get(&header[2..]), &names);
        let mut layout =
            Layout { bits: HEADER, period_s: f64::from(FRAME_CLOCKS) / clock_hz, flags, ..Layout::default() };
        layout.is_paced = self.fill.get(&header) == 1;
        let mut least = 0;
        while layout.bits + HEADER <= end && layout.parts.len() < parts {
            let header = bits.words::<3>(layout.bits, WORD);
            // Zeros would be a time tag on channel 0, but they are a recorder's padding.
            let is_block = (least..SYNC_CHANNEL).contains(&CHANNEL.get(&header)) && header != [0; 3];
            let Some((part, length)) = is_block.then(|| self.block(bits, layout.bits, clock_hz)).flatten()
            else {
                break;
            };
            if part.shape.kind == Kind::Text {
                layout.counter.get_or_insert(Counter { value: header[2].into(), modulus: 65_536.0 });
            }
            least = CHANNEL.get(&header) + 1;
            layout.bits += length;
            layout.is_flawed |= part.is_doubtful;
            layout.parts.push(part);
        }
        let fill = bits.words_of_ones(layout.bits, end, WORD);
        layout.bits += fill * WORD;
        layout.is_closed = fill >= 2;
        layout.score = layout.parts.len() as u32;
        (layout.bits <= end).then_some(layout)
    }

    fn guess(&self) -> Option<&'static str> {
        self.is_guessed.then_some("the places of six header fields, and offset binary for analogue samples, are not checked against Appendix G")
    }
}
