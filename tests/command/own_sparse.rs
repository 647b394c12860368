//! Sparse signals that are spelled out here, with no use of the tape model or of our encoders.

use std::f64::consts::TAU;

use rand::RngExt;

use crate::own_formats::bench;
use crate::support::{Rng, random_bytes, rng, set, sweep};

fn crc16(start: u16, bytes: &[u8]) -> u16 {
    let shift = |crc: u16, _| crc << 1 ^ (0x1021 * (crc >> 15));
    bytes.iter().fold(start, |crc, &byte| (0..8).fold(crc ^ u16::from(byte) << 8, shift))
}

fn bits_of(bytes: &[u8]) -> impl Iterator<Item = bool> + '_ {
    bytes.iter().flat_map(|byte| (0..8).rev().map(move |bit| byte >> bit & 1 == 1))
}

/// When each of these cells passes, under flutter and jitter.
fn times(cells: impl Iterator<Item = usize>, samples_per_cell: f64, flutter: f64, rng: &mut Rng) -> Vec<f64> {
    let time = |cell: f64| cell + flutter * 3000.0 / TAU * (TAU * cell / 3000.0).sin();
    cells.map(|cell| (time(cell as f64) + 50.0 + rng.random_range(-0.08..0.08)) * samples_per_cell).collect()
}

/// An IBM track in MFM, as the cells of its transitions. The syncs whose numbers are in `lost` are plain zeros.
fn floppy_track(data: &[u8], lost: &[usize]) -> Vec<usize> {
    let mut cells: Vec<bool> = Vec::new();
    let write = |cells: &mut Vec<bool>, bytes: &[u8]| {
        bits_of(bytes).for_each(|bit| cells.extend([!bit && cells.last() != Some(&true), bit]));
    };
    for (sector, data) in data.chunks(256).enumerate() {
        for (field, bytes) in
            [vec![0xFE, 7, 0, sector as u8 + 1, 1], [&[0xFB], data].concat()].iter().enumerate()
        {
            write(&mut cells, &[[0x4E; 22].as_slice(), &[0; 12]].concat());
            if lost.contains(&(2 * sector + field)) {
                write(&mut cells, &[0; 3]);
            } else {
                cells.extend(bits_of(&[0x44, 0x89].repeat(3)));
            }
            write(&mut cells, &[bytes, &crc16(crc16(0xFFFF, &[0xA1; 3]), bytes).to_be_bytes()[..]].concat());
        }
    }
    write(&mut cells, &[0x4E; 40]);
    (0..cells.len()).filter(|&cell| cells[cell]).collect()
}

/// Logic words with a pulse on bit 0 at each time.
fn pulses(times: &[f64], width: usize, is_inverted: bool) -> Vec<u8> {
    let mut words = vec![0xF0 | u8::from(is_inverted); times[times.len() - 1] as usize + 200 * width];
    times.iter().for_each(|&time| words[time as usize..][..width].iter_mut().for_each(|word| *word ^= 1));
    words
}

/// A signal that has `response` after each time, by turns up and down, in noise.
fn analogue(times: &[f64], reach: f64, response: impl Fn(f64) -> f64, rng: &mut Rng) -> Vec<u8> {
    let mut signal = vec![0.0; (times[times.len() - 1] + 20.0 * reach) as usize];
    let (mut sign, offset) = (if rng.random() { 1.0 } else { -1.0 }, rng.random_range(-20.0..20.0));
    let mut level = 0.0;
    let mut settled = vec![None; signal.len()];
    for &time in times {
        let near = (time - reach) as usize..(time + reach) as usize;
        near.clone().for_each(|n| signal[n] += sign * response(n as f64 - time));
        level += sign * response(f64::INFINITY);
        settled[near.end] = Some(level);
        sign = -sign;
    }
    let mut level = 0.0;
    let sample = |(value, settled): (f64, Option<f64>)| {
        level = settled.unwrap_or(level);
        (60.0 * (value + level) + offset + rng.random_range(-5.0..5.0)) as i8 as u8
    };
    signal.into_iter().zip(settled).map(sample).collect()
}

#[test]
fn a_sweep_of_floppies_plays_from_pulses_peaks_and_levels_at_any_rate() {
    sweep(9, |seed| {
        let (bench, mut rng) = (bench(), rng(seed));
        let data =
            [random_bytes(seed, 2 * 256), vec![[0, 0xFF, 0xE5][seed as usize / 3 % 3]; 3 * 256]].concat();
        let cell = 4.0 * 50f64.powf(rng.random());
        let times = times(floppy_track(&data, &[]).into_iter(), cell, 0.03, &mut rng);
        let (name, signal, kind) = match seed % 3 {
            0 => ("t.logic8", pulses(&times, cell as usize / 3, rng.random()), "pulses"),
            1 => (
                "t.s8",
                analogue(&times, 8.0 * cell, |t| 1.0 / (1.0 + (t / cell / 0.6).powi(2)), &mut rng),
                "any",
            ),
            _ => (
                "t.s8",
                analogue(&times, 3.0 * cell, |t| 0.5 + 0.5 * (2.0 * t / cell).tanh(), &mut rng),
                "any",
            ),
        };
        bench.write(name, signal);
        let played = bench.play_by("floppy-mfm", &format!("{name} --set acquire.transitions={kind}"));
        played.is_exactly(&data, &format!("{cell} samples a cell"));
        assert_eq!(played.report["tracks"][4]["fields"]["sector"], 5);
    });
}

#[test]
fn a_sector_keeps_its_place_if_it_is_bad_or_has_lost_its_syncs() {
    let (bench, data) = (bench(), [random_bytes(1, 3 * 256), vec![0; 6 * 256]].concat());
    let mut cells = floppy_track(&data, &[2, 7, 12, 13]);
    cells.remove(cells.partition_point(|&cell| cell < 13_000));
    bench.write("t.logic8", pulses(&times(cells.into_iter(), 12.0, 0.0, &mut rng(1)), 3, false));
    let played = bench.play_by("floppy-mfm", "t.logic8");
    assert!(played.data.len() == data.len());
    played.is_honest_about(&data, "");
    assert_eq!(
        played.damaged(),
        [(2 * 256, 256, "uncorrectable"), (3 * 256, 256, "missing"), (6 * 256, 256, "missing")]
    );
}

#[test]
fn a_second_recording_at_another_rate_or_far_fainter_is_read_too() {
    let (bench, data, mut rng) = (bench(), random_bytes(4, 12 * 256), rng(4));
    let mut signal = |data: &[u8], cell: f64| {
        let times = times(floppy_track(data, &[]).into_iter(), cell, 0.01, &mut rng);
        analogue(&times, 3.0 * cell, |t| 0.5 + 0.5 * (2.0 * t / cell).tanh(), &mut rng)
    };
    for (cell, gain) in [(16.0, 200), (8.0, 8)] {
        let parts = [(signal(&data[..7 * 256], 8.0), 200), (signal(&data[7 * 256..], cell), gain)];
        let samples = parts
            .iter()
            .flat_map(|(part, gain)| part.iter().map(move |&sample| i16::from(sample as i8) * gain));
        bench.write("t.s16", samples.flat_map(i16::to_le_bytes).collect::<Vec<u8>>());
        let played = bench
            .play_by("floppy-mfm", "t.s16 --set acquire.transitions=any --set order.evenly_spaced=false");
        played.is_exactly(&data, &format!("{cell} samples a cell, with a gain of {gain}"));
    }
}

#[test]
fn every_detector_fits_behind_the_sparse_receiver() {
    let (bench, data) = (bench(), random_bytes(2, 4 * 256));
    bench.write(
        "t.logic8",
        pulses(&times(floppy_track(&data, &[]).into_iter(), 8.0, 0.01, &mut rng(2)), 2, true),
    );
    for detector in ["threshold", "dfe", "pr4", "epr4", "npml", "soft", "pr4_or_npml"] {
        bench
            .play_by("floppy-mfm", &format!("t.logic8 --effort fast --detector {detector}"))
            .is_exactly(&data, detector);
    }
}

/// The graph for nine tracks of NRZI with odd parity, whose bytes go to the output from their sync on.
pub const NINE_TRACKS: &str = "version = 1
connections = ['capture -> acquire -> channel -> detector -> nrzi -> sync -> bytes -> stream -> output']
[blocks]
capture = { type = 'capture_source', channels = 9 }
acquire = { type = 'acquire', transitions = 'any', tracks = 9 }
channel.type = 'read_channel'
detector.type = 'pr4'
nrzi.type = 'nrzi_decode'
sync = { type = 'sync_search', pattern = '0*45 000000001', length = 27000, keep = true, either_polarity = false }
bytes = { type = 'bits_to_bytes', parity = 'odd' }
stream.type = 'unpack'
output.type = 'byte_sink'";

#[test]
fn skewed_tracks_share_one_clock_though_some_have_next_to_no_transitions() {
    let (bench, mut rng) = (bench(), rng(3));
    let data: Vec<u8> =
        [0].into_iter().chain(random_bytes(3, 1999).into_iter().map(|byte| byte & 0x3F)).collect();
    let mut words = vec![0u16; 1_200_000];
    for track in 0..9 {
        let has_one = |&row: &usize| {
            if track < 8 {
                data[row] >> (7 - track) & 1 == 1
            } else {
                data[row].count_ones().is_multiple_of(2)
            }
        };
        let skew = 20.0 * (f64::from(track) - 4.0) / 16.0;
        let times = times((0..data.len()).filter(has_one).map(|row| row + 25_000), 20.0, 0.04, &mut rng);
        times.into_iter().for_each(|time| words[(time + skew) as usize] ^= 1 << track);
    }
    let levels = words.into_iter().scan(0, |level, change| {
        *level ^= change;
        Some(*level)
    });
    bench.write("t.logic16", levels.flat_map(u16::to_le_bytes).collect::<Vec<u8>>());
    bench.write("nine.toml", NINE_TRACKS);
    assert!(bench.run("run nine.toml t.logic16 -o -").exits(0).stdout[5..].starts_with(&data));
}

#[test]
fn a_sync_that_is_data_follows_its_line_code() {
    let (bench, data) = (bench(), random_bytes(4, 10 * 508));
    let frames: Vec<u8> =
        data.chunks(508).flat_map(|frame| [&[0xFE, 0x6B, 0x28, 0x40], frame].concat()).collect();
    let halves: Vec<bool> =
        bits_of(&[&[0x55; 20], &frames[..], &[0; 20]].concat()).flat_map(|bit| [bit, !bit]).collect();
    let mut rng = rng(4);
    let transitions = (1..halves.len()).filter(|&cell| halves[cell] != halves[cell - 1]);
    bench.rewrite(
        "irig-pcm",
        "biphase",
        &[("\"descramble\"\ntaps = [14, 15]", "\"line_decode\"\ncode = \"biphase_level\"")],
    );
    for told in ["acquire.transitions=zero_crossings", "", "acquire.transitions=any", ""] {
        // The dense receiver's PLL is the slower.
        let times = times(transitions.clone(), 9.0, if told.is_empty() { 0.0005 } else { 0.005 }, &mut rng);
        bench.write("t.s8", analogue(&times, 20.0, |t| 0.5 + 0.5 * (t / 4.0).tanh(), &mut rng));
        let played = bench.play_by("biphase", &format!("t.s8 --set acquire.runs=1,2 {}", set(told)));
        assert!(played.data == frames, "{told}\n{}", played.ran.stderr);
    }
}
