//! Formats drawn at random, with an encoder of their own, for the analysis to find.

use rand::RngExt;

use crate::support::{Bench, Rng, set};

/// From one bit a byte through the tape model.
pub const TAPE: &str = "version = 1
connections = ['input -> pieces -> tape -> transport -> head -> noise -> adc -> capture']
[blocks]
input.type = 'byte_source'
pieces.type = 'pack_bits'
tape.type = 'magnetize'
transport = { type = 'transport', gap = 0 }
head = { type = 'read_head', pw50_spread = 0 }
noise.type = 'noise'
adc.type = 'adc'
capture.type = 'capture_sink'";

const GROUP_CODE: [u8; 16] = [25, 27, 18, 19, 29, 21, 22, 23, 26, 9, 10, 11, 30, 13, 14, 15];
const TWO_SEVEN: [(&str, &str); 7] = [
    ("11", "1000"),
    ("10", "0100"),
    ("000", "000100"),
    ("010", "100100"),
    ("011", "001000"),
    ("0010", "00100100"),
    ("0011", "00001000"),
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Code {
    NrzL,
    Nrzi,
    Scrambled([usize; 2]),
    Fm,
    Mfm,
    Group,
    TwoSeven,
}

pub fn bits_of(bytes: &[u8]) -> Vec<bool> {
    bytes.iter().flat_map(|byte| (0..8).rev().map(move |bit| byte >> bit & 1 == 1)).collect()
}

pub fn spelled(bits: &[bool]) -> String {
    bits.iter().map(|&bit| if bit { '1' } else { '0' }).collect()
}

pub fn differenced(levels: &[bool]) -> Vec<bool> {
    levels.windows(2).map(|pair| pair[0] != pair[1]).collect()
}

/// Its last word may need a few bits more. Further words then make up a whole byte.
fn two_seven(bits: &[bool]) -> Vec<bool> {
    let text = spelled(bits) + "111";
    let mut cells = String::new();
    while cells.len() < 2 * bits.len() {
        cells += TWO_SEVEN.iter().find(|(data, _)| text[cells.len() / 2..].starts_with(data)).unwrap().1;
    }
    while cells.len() < 2 * (bits.len() + 8) {
        cells += TWO_SEVEN[if cells.len().is_multiple_of(4) { 1 } else { 4 }].1;
    }
    cells.chars().map(|cell| cell == '1').collect()
}

impl Code {
    /// The cells of these bits: levels for NRZ-L, before any scrambler, and otherwise transitions.
    pub fn cells(self, bits: &[bool]) -> Vec<bool> {
        let word = |half: &[bool]| {
            let word = GROUP_CODE[half.iter().fold(0, |value, &bit| 2 * value + usize::from(bit))];
            bits_of(&[word])[3..].to_vec()
        };
        let before = [true].into_iter().chain(bits.iter().copied());
        match self {
            Code::NrzL | Code::Nrzi | Code::Scrambled(_) => bits.to_vec(),
            Code::Fm => bits.iter().flat_map(|&bit| [true, bit]).collect(),
            Code::Mfm => bits.iter().zip(before).flat_map(|(&bit, before)| [!bit && !before, bit]).collect(),
            Code::Group => bits.chunks(4).flat_map(word).collect(),
            Code::TwoSeven => two_seven(bits),
        }
    }

    fn is_of_levels(self) -> bool {
        matches!(self, Code::NrzL | Code::Scrambled(_))
    }

    fn shortest_run(self) -> f64 {
        match self {
            Code::Mfm => 2.0,
            Code::TwoSeven => 3.0,
            _ => 1.0,
        }
    }

    fn magnetization(self, mut cells: Vec<bool>) -> Vec<u8> {
        let lags = match self {
            Code::NrzL => Vec::new(),
            Code::Scrambled(taps) => taps.into(),
            _ => vec![1],
        };
        for n in 0..cells.len() {
            cells[n] = lags.iter().filter(|&&lag| lag <= n).fold(cells[n], |sum, lag| sum != cells[n - lag]);
        }
        cells.into_iter().map(u8::from).collect()
    }
}

#[derive(Clone, Debug)]
pub struct MadeUp {
    pub code: Code,
    pub samples_per_cell: f64,
    pub sync: Vec<u8>,
    pub has_counter: bool,
    pub data_bytes: usize,
    pub crc_width: usize,
    pub poly: u64,
    pub init: u64,
}

impl MadeUp {
    pub fn drawn(rng: &mut Rng) -> Self {
        let taps = [[14, 15], [5, 9], [12, 17], [18, 23], [6, 7], [9, 11]][rng.random_range(0..6)];
        let codes =
            [Code::NrzL, Code::Nrzi, Code::Scrambled(taps), Code::Fm, Code::Mfm, Code::Group, Code::TwoSeven];
        let crc_width = [16, 16, 24, 32][rng.random_range(0..4)];
        let ones = (1 << crc_width) - 1;
        let mut sync: Vec<u8> = (0..rng.random_range(2..=4)).map(|_| rng.random_range(1..255)).collect();
        // MFM's first clock depends on the bit before, unless the sync starts with a one.
        sync[0] |= 0x80;
        MadeUp {
            code: codes[rng.random_range(0..codes.len())],
            samples_per_cell: 2.3 * 6f64.powf(rng.random()),
            sync,
            has_counter: rng.random(),
            data_bytes: (16.0 * 40f64.powf(rng.random())) as usize,
            crc_width,
            poly: rng.random::<u64>() & ones | 3,
            init: if rng.random() { ones } else { 0 },
        }
    }

    fn crc(&self, bytes: &[u8]) -> Vec<u8> {
        let step = |register: u64, bit: bool| {
            let feeds_back = (register >> (self.crc_width - 1) & 1 == 1) != bit;
            register << 1 ^ if feeds_back { self.poly } else { 0 }
        };
        bits_of(bytes).into_iter().fold(self.init, step).to_be_bytes()[8 - self.crc_width / 8..].to_vec()
    }

    pub fn frame(&self, body: &[u8]) -> Vec<bool> {
        self.code.cells(&bits_of(&[&self.sync, body, &self.crc(body)].concat()))
    }

    pub fn frame_cells(&self) -> usize {
        self.frame(&vec![0; self.data_bytes]).len()
    }

    /// The transitions within the sync, but for those that what follows it may change.
    pub fn sync_transitions(&self) -> Vec<bool> {
        let mut cells = self.code.cells(&bits_of(&self.sync));
        if self.code == Code::TwoSeven {
            cells.truncate(16 * self.sync.len() - 6);
        }
        if self.code.is_of_levels() { differenced(&cells) } else { cells }
    }

    /// Records about so many cells to `tape.s8` at 20 dB, and gives what each frame holds between its sync and its CRC.
    pub fn record(&self, bench: &Bench, rng: &mut Rng, cells: usize) -> Vec<Vec<u8>> {
        let first_count: u8 = rng.random();
        let body = |frame: usize| {
            let mut body: Vec<u8> = (0..self.data_bytes).map(|_| rng.random()).collect();
            if self.has_counter {
                body[0] = first_count.wrapping_add(frame as u8);
            }
            body
        };
        let bodies: Vec<Vec<u8>> = (0..(cells / self.frame_cells()).max(24)).map(body).collect();
        let deck = format!(
            "transport.samples_per_bit={} head.pw50={} head.differentiate={} noise.snr_db=20 adc.invert={} adc.level=0.2",
            self.samples_per_cell,
            rng.random_range(1.0..1.9) * self.code.shortest_run().sqrt(),
            rng.random_ratio(1, 4),
            rng.random::<bool>(),
        );
        self.record_cells(bench, bodies.iter().flat_map(|body| self.frame(body)).collect(), &deck);
        bodies
    }

    /// Records cells of its code to `tape.s8`.
    pub fn record_cells(&self, bench: &Bench, cells: Vec<bool>, deck: &str) {
        bench.write("tape.toml", TAPE);
        bench.record_by("tape", &self.code.magnetization(cells), &set(deck));
    }
}
