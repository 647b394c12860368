//! The files that digitizers write, spelled out byte by byte, and the samples that they give.

use tapeflow_blocks::capture::{CaptureOptions, CaptureSource};
use tapeflow_blocks::output::{Files, Ledger};
use tapeflow_blocks::runtime::Source;

use crate::support::Bench;

/// All that a capture gave.
#[derive(Debug)]
struct Reading {
    samples: Vec<i16>,
    rate: Option<f64>,
    frames: Option<u64>,
    notes: String,
    /// The start and the length of each.
    gaps: Vec<[u64; 2]>,
}

fn channels(first: usize, count: usize) -> CaptureOptions {
    let mut options = CaptureOptions::default();
    options.channel = first;
    options.channels = count;
    options
}

fn read(bench: &Bench, name: &str, options: &CaptureOptions) -> Result<Reading, String> {
    let ledger = Ledger::default();
    let in_words = |error| format!("{error:#}");
    let mut source =
        CaptureSource::open(&bench.path(name), options, &Files::default(), &ledger).map_err(in_words)?;
    let frames = source.frames();
    let mut samples = Vec::new();
    let mut piece = [0; 1001];
    while let count @ 1.. = source.read(&mut piece).map_err(in_words)? {
        samples.extend_from_slice(&piece[..count]);
    }
    let gaps = ledger.gaps().iter().map(|gap| [gap.sample, gap.samples]).collect();
    Ok(Reading { samples, rate: source.rate(), frames, notes: ledger.notes().join("\n"), gaps })
}

fn bytes_of(samples: &[i16]) -> Vec<u8> {
    samples.iter().flat_map(|sample| sample.to_le_bytes()).collect()
}

/// The body of a `fmt ` chunk for 16-bit samples.
fn wav_format(channels: u16, rate: u32) -> Vec<u8> {
    let sizes = [2 * channels, 16].map(u16::to_le_bytes).concat();
    [&[1, 0][..], &channels.to_le_bytes(), &rate.to_le_bytes(), &[0; 4], &sizes].concat()
}

fn wav(channels: u16, rate: u32, samples: &[i16]) -> Vec<u8> {
    let length = (2 * samples.len() as u32).to_le_bytes();
    let format = wav_format(channels, rate);
    [&b"RIFF\0\0\0\0WAVEfmt \x10\0\0\0"[..], &format, b"data", &length, &bytes_of(samples)].concat()
}

fn beside(bench: &Bench, names: &[&str], first: usize, count: usize) -> CaptureOptions {
    let mut options = channels(first, count);
    options.beside = names.iter().map(|name| bench.path(name)).collect();
    options
}

#[test]
fn files_side_by_side_are_the_channels_of_one_capture() {
    let bench = Bench::new();
    let lengths = [30_000, 20_000, 20_000, 29_990];
    let sample = |channel: usize, n: usize| if n < lengths[channel] { (n + 500 * channel) as i16 } else { 0 };
    let frames = |wanted: std::ops::Range<usize>, start: usize, end: usize| -> Vec<i16> {
        (start..end).flat_map(|n| wanted.clone().map(move |channel| sample(channel, n))).collect()
    };
    bench.write("a.s16", bytes_of(&frames(0..1, 0, lengths[0])));
    bench.write("b.wav", wav(2, 5_000_000, &frames(1..3, 0, lengths[1])));
    bench.write("c.wav", wav(1, 5_000_000, &frames(3..4, 0, lengths[3])));
    for (first, count) in [(0, 4), (0, 2), (2, 2), (1, 1), (3, 1)] {
        for (start, length) in [(0, None), (17_000, Some(5000)), (25_000, None)] {
            let mut options = beside(&bench, &["b.wav", "c.wav"], first, count);
            options.start = start;
            options.length = length;
            let reading = read(&bench, "a.s16", &options).unwrap();
            let end = length.map_or(30_000, |length| start + length);
            assert!(
                reading.samples == frames(first..first + count, start as usize, end as usize),
                "{options:?}"
            );
            assert_eq!((reading.rate, reading.frames), (Some(5e6), Some(30_000 - start)));
            assert_eq!(reading.notes.contains("b.wav: it is shorter"), first < 3);
            assert!(!reading.notes.contains("c.wav"));
        }
    }
    bench.write("d.wav", wav(1, 6_000_000, &[0]));
    let refusal = |names, first| read(&bench, "a.s16", &beside(&bench, names, first, 1)).unwrap_err();
    assert!(refusal(&["b.wav", "d.wav"], 0).contains("not channels of one capture"));
    assert!(refusal(&["b.wav"], 3).contains("the capture has 3"));
    assert!(refusal(&["absent.wav"], 0).contains("absent.wav"));
}

#[test]
fn each_file_side_by_side_counts_in_gaps_progress_and_the_fingerprint() {
    let bench = Bench::new();
    for (name, place) in [("a", 10), ("b", 15), ("c", 60)] {
        let jump = serde_json::json!({ "core:sample_start": place, "core:global_index": place + 10 });
        let metadata = serde_json::json!({ "global": { "core:datatype": "ri8" }, "captures": [{}, jump] });
        bench.write(&format!("{name}.sigmf-meta"), metadata.to_string());
        bench.write(&format!("{name}.sigmf-data"), [1; 100]);
    }
    let options = |count| beside(&bench, &["b.sigmf-meta", "c.sigmf-meta"], 0, count);
    assert_eq!(read(&bench, "a.sigmf-meta", &options(3)).unwrap().gaps, [[10, 15], [60, 10]]);

    let path = bench.path("a.sigmf-meta");
    let open =
        |count| CaptureSource::open(&path, &options(count), &Files::default(), &Ledger::default()).unwrap();
    let mut source = open(3);
    assert_eq!(source.fill(&mut [0; 1000]).unwrap(), 330);
    assert_eq!((source.progress().bytes_read(), source.progress().total_bytes()), (300, Some(300)));

    let fingerprints = || [1, 3].map(|count| open(count).fingerprint().unwrap());
    let before = fingerprints();
    bench.write("c.sigmf-data", [2; 100]);
    assert!(before.iter().zip(fingerprints()).all(|(before, after)| *before != after));
}

#[test]
fn a_file_beside_the_first_plays_and_is_never_overwritten() {
    let bench = Bench::new();
    bench.record("irig-b", b"197,14:50:42\n197,14:50:43\n", "b.wav", "");
    bench.write("a.s8", [0; 100]);
    let play = "play a.s8 -f irig-b --channel 1 --set capture.beside=b.wav";
    assert!(bench.run(&format!("{play} -o -")).exits(0).text().contains("14:50:43"));
    bench.run(&format!("{play} -o b.wav --force")).says("input");
    assert!(bench.read("b.wav").starts_with(b"RIFF"));
}
