//! What the tests of nine-track tape share: SIMH images, `.tbin` captures and decks.

use rand::RngExt;

use crate::support::{Bench, Played, Rng, random_bytes, set};

pub const FORMAT: &str = "gcr6250";
const TBIN_HEADER: usize = 256;

/// A SIMH image. An empty block stands for a tape mark.
pub fn image(blocks: &[Vec<u8>]) -> Vec<u8> {
    let stored = |block: &Vec<u8>| {
        let length = (block.len() as u32).to_le_bytes();
        if block.is_empty() {
            length.to_vec()
        } else {
            [&length[..], block, &[0][..block.len() % 2], &length].concat()
        }
    };
    blocks.iter().flat_map(stored).chain([0xFF; 4]).collect()
}

/// Random blocks of these lengths.
pub fn blocks(seed: u64, lengths: &[usize]) -> Vec<Vec<u8>> {
    lengths.iter().zip(seed * 1000..).map(|(&length, seed)| random_bytes(seed, length)).collect()
}

/// The records of an image, and whether each is flagged.
pub fn records(mut image: &[u8]) -> Vec<(Vec<u8>, bool)> {
    let mut records = Vec::new();
    while image != [0xFF; 4] {
        let word = u32::from_le_bytes(image[..4].try_into().unwrap());
        let length = (word & 0x7FFF_FFFF) as usize;
        records.push((image[4..4 + length].to_vec(), word >> 31 == 1));
        image = &image[if word == 0 { 4 } else { 8 + length + length % 2 }..];
    }
    records
}

/// The frames of a `.tbin` that we wrote.
#[derive(Clone)]
pub struct Capture {
    header: Vec<u8>,
    pub frames: Vec<[i16; 9]>,
}

impl Capture {
    /// Records with no bursts at the start, so that record n is packets 9n to 9n + 8 of the model.
    pub fn of(bench: &Bench, blocks: &[Vec<u8>], settings: &str) -> Self {
        Capture::read(&bench.record(
            FORMAT,
            &image(blocks),
            "made.tbin",
            &set(&format!("frame.bursts=false {settings}")),
        ))
    }

    pub fn read(file: &[u8]) -> Self {
        let frame =
            |frame: &[u8]| std::array::from_fn(|n| i16::from_le_bytes([frame[2 * n], frame[2 * n + 1]]));
        Capture {
            header: file[..TBIN_HEADER].to_vec(),
            frames: file[TBIN_HEADER..].chunks_exact(18).map(frame).collect(),
        }
    }

    pub fn file(&self) -> Vec<u8> {
        let samples =
            self.frames.as_flattened().iter().chain(&[i16::MIN]).flat_map(|sample| sample.to_le_bytes());
        self.header.iter().copied().chain(samples).collect()
    }

    pub fn play(&self, bench: &Bench, options: &str) -> Played {
        bench.write("tape.tbin", self.file());
        bench.play(FORMAT, &format!("tape.tbin {options}"))
    }
}

pub fn list(values: impl Iterator<Item = f64>) -> String {
    values.map(|value| format!("{value:.2}")).collect::<Vec<_>>().join(",")
}

/// Half the time one end of the range.
pub fn within(rng: &mut Rng, least: f64, most: f64) -> f64 {
    [least, most, rng.random_range(least..most), rng.random_range(least..most)][rng.random_range(0..4)]
}

/// The settings of a deck anywhere in the receiver's range, but for its noise.
pub fn deck(rng: &mut Rng) -> String {
    // With a period of 500 cells, the spacing of every second cell changes by 0.2 % each time (ISO 5652, 5.3.2).
    let (flutter, period) = (within(rng, 0.0, 0.06), within(rng, 500f64.ln(), 50_000f64.ln()).exp());
    let speed = within(rng, -0.05, 0.05);
    format!(
        "transport.samples_per_bit={:.2} transport.speed_error={speed:.3} transport.flutter={flutter:.3} transport.flutter_period={period:.0} \
         transport.skews={} head.pw50={:.2} head.differentiate={} head.asymmetry={:.2} tape.jitter=0.02 tape.shift={:.2} adc.gains={} \
         adc.level=0.12 transport.seed={7} noise.seed={7} tape.seed={7} adc.offset={8:.2}",
        within(rng, 5.0, 30.0),
        list((0..9).map(|_| within(rng, -3.0, 3.0))),
        within(rng, 1.0, 1.7),
        rng.random::<bool>(),
        rng.random_range(-0.04..0.04),
        rng.random_range(-0.05..0.08),
        list((0..9).map(|_| within(rng, 0.4, 1.4) * if rng.random() { 1.0 } else { -1.0 })),
        rng.random::<u32>(),
        rng.random_range(-0.1..0.1),
    )
}

/// Checks the promise: no record has vanished, each that is not flagged is right, and the flagged ones are listed.
#[track_caller]
pub fn is_honest(played: &Played, expected: &[Vec<u8>], context: &str) -> usize {
    assert!(matches!(played.ran.status, 0 | 3), "{context}\n{}", played.ran.stderr);
    let found = records(&played.data);
    assert_eq!(found.len(), expected.len(), "{context}\n{}", played.ran.stderr);
    let verified = played.column("tracks", "verified");
    for (index, ((data, is_flagged), expected)) in found.iter().zip(expected).enumerate() {
        assert!(verified[index] == false || data == expected, "record {index} is wrong: {context}");
        assert!(data.is_empty() || verified[index] != *is_flagged, "record {index}: {context}");
    }
    let bad = verified.iter().filter(|verified| **verified == false).count();
    assert_eq!(
        (played.ran.status, played.damaged().is_empty()),
        if bad == 0 { (0, true) } else { (3, false) },
        "{context}"
    );
    bad
}
