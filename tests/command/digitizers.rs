//! The files that digitizers write, spelled out byte by byte, and the samples that they give.

use tapeflow_blocks::capture::{CaptureOptions, CaptureSource, LowBits};
use tapeflow_blocks::output::{Files, Ledger};
use tapeflow_blocks::runtime::Source;

use crate::support::{Bench, random_bytes, repository};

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

pub fn wav(channels: u16, rate: u32, samples: &[i16]) -> Vec<u8> {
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

/// The low `count` bits of each value, from the most significant on, padded to whole bytes.
fn packed(fields: &[(i64, u32)]) -> Vec<u8> {
    let bits_of = |&(value, count): &(i64, u32)| (0..count).rev().map(move |bit| (value >> bit & 1) as u8);
    let bits: Vec<u8> = fields.iter().flat_map(bits_of).collect();
    bits.chunks(8).map(|byte| (0..8).zip(byte).map(|(n, bit)| bit << (7 - n)).sum()).collect()
}

fn flac_crc(bytes: &[u8], polynomial: u32, bits: u32) -> u32 {
    let shift = |crc: u32, _| (crc << 1) ^ (polynomial * (crc >> (bits - 1)));
    bytes.iter().fold(0, |crc, &byte| (0..8).fold(crc ^ (u32::from(byte) << (bits - 8)), shift))
}

const FLAC_FRAME: usize = 192;

/// Its frames leave the sample size to the stream's header, and hold their samples in escaped partitions.
fn flac(channels: usize, bits: u32, samples: &[i16]) -> Vec<u8> {
    let length = (samples.len() / channels) as i64;
    let last_channel = channels as i64 - 1;
    let info = packed(&[(40_000, 20), (last_channel, 3), (i64::from(bits) - 1, 5), (length, 36)]);
    let mut file = [&b"fLaC\x80\0\0\x22\0\xC0\0\xC0\0\0\0\0\0\0"[..], &info, &[0; 16]].concat();
    for (number, block) in samples.chunks(FLAC_FRAME * channels).enumerate() {
        let mut frame = packed(&[(0xFF_F810, 24), (last_channel << 4, 8), (number as i64, 8)]);
        frame.push(flac_crc(&frame, 0x107, 8) as u8);
        let mut fields = Vec::new();
        for channel in 0..channels {
            fields.extend([(0x10, 8), (0, 6), (15, 4), (16, 5)]);
            fields.extend(block.chunks(channels).map(|frame| (i64::from(frame[channel]), 16)));
        }
        frame.extend(packed(&fields));
        frame.extend((flac_crc(&frame, 0x1_8005, 16) as u16).to_be_bytes());
        file.extend(frame);
    }
    file
}

/// Noise of ten bits.
fn noise(count: usize) -> Vec<i16> {
    random_bytes(1, 2 * count).as_chunks().0.iter().map(|&pair| i16::from_le_bytes(pair) >> 6).collect()
}

#[test]
fn flac_gives_several_channels_of_any_size_and_fills_a_damaged_frame_in_each() {
    let bench = Bench::new();
    let stored = noise(3 * 10 * FLAC_FRAME);
    // The range of the widest steps down to the signal.
    for (bits, gain) in [(10, 64), (12, 16), (16, 1), (32, 16)] {
        let mut file = flac(3, bits, &stored);
        bench.write("a.flac", &file);
        let mut expected: Vec<i16> =
            stored.chunks(3).flat_map(|frame| [frame[1] * gain, frame[2] * gain]).collect();
        let reading = read(&bench, "a.flac", &channels(1, 2)).unwrap();
        assert!(reading.samples == expected && reading.notes.is_empty(), "{bits}: {}", reading.notes);

        let in_frame_4 = file.len() * 45 / 100;
        file[in_frame_4] ^= 1;
        bench.write("a.flac", &file);
        expected[2 * 4 * FLAC_FRAME..][..2 * FLAC_FRAME].fill(0);
        let reading = read(&bench, "a.flac", &channels(1, 2)).unwrap();
        assert!(reading.samples == expected, "{bits}");
        assert_eq!(reading.gaps, [[4 * FLAC_FRAME as u64, FLAC_FRAME as u64]]);
    }
}

#[test]
#[ignore = "needs flac"]
fn the_flac_encoder_s_channels_and_32_bits_give_what_wav_gives() {
    let bench = Bench::new();
    let noise = noise(60_002);
    // Stretches in which one channel or the other is the noisier call on each way to couple them.
    let sample = |n: usize, channel: usize| {
        let share = [[0, 1], [1, 0], [1, -1], [0, 0]][n / 8192 % 4][channel % 2];
        let tone = 1.5e9 * (0.05 * n as f64).sin();
        if n > 50_000 { 0 } else { tone as i32 + i32::from(noise[n + channel / 2]) * share * 4099 }
    };
    for (count, bytes, options) in
        [(2, 4, "-8"), (2, 4, "-1"), (5, 4, "--ogg -b 1000"), (2, 3, "-5"), (3, 2, "-5")]
    {
        let samples = (0..60_000).flat_map(|n| (0..count).map(move |channel| (n, channel)));
        let data: Vec<u8> =
            samples.flat_map(|(n, channel)| sample(n, channel).to_le_bytes()[4 - bytes..].to_vec()).collect();
        let mut header = wav(count as u16, 40_000_000, &[]);
        header[32] = (count * bytes) as u8;
        header[34] = 8 * bytes as u8;
        header[40..].fill(0xFF);
        bench.write("a.wav", [&header[..], &data].concat());
        bench.write("a.raw", &data);
        let line = format!(
            "-s -f --force-raw-format --endian=little --sign=signed --sample-rate=40000 --channels={count} --bps={} {options} a.raw -o a.flac",
            8 * bytes
        );
        let mut encoder = std::process::Command::new("flac");
        assert!(encoder.args(line.split(' ')).current_dir(bench.path("")).status().unwrap().success());
        let [from_flac, from_wav] =
            ["a.flac", "a.wav"].map(|name| read(&bench, name, &channels(0, count)).unwrap());
        // FLAC of 24 bits is cut to 16, where WAV is rounded.
        let is_near = |(own, other): (&i16, &i16)| own.abs_diff(*other) <= u16::from(bytes == 3);
        assert_eq!(
            (from_flac.samples.len(), from_flac.notes.as_str()),
            (from_wav.samples.len(), ""),
            "{line}"
        );
        assert!(from_flac.samples.iter().zip(&from_wav.samples).all(is_near), "{line}");
    }
}

#[test]
fn id3_tags_around_flac_are_passed_over() {
    let bench = Bench::new();
    let samples = noise(2 * FLAC_FRAME);
    let tag = [&b"ID3\x04\0\x10\0\0\x01\x02"[..], &[b'x'; 140]].concat();
    bench.write("a.bin", [&tag[..], &flac(1, 16, &samples), b"TAG", &[b' '; 125]].concat());
    let mut options = channels(0, 1);
    options.more = vec![bench.path("a.bin")];
    let reading = read(&bench, "a.bin", &options).unwrap();
    assert!(reading.samples == samples.repeat(2) && reading.notes.is_empty(), "{}", reading.notes);
    bench.write("a.mp3", [&tag[..], b"\xFF\xFB\x90\0"].concat());
    assert!(read(&bench, "a.mp3", &channels(0, 1)).unwrap_err().contains("MP3"));
}

#[test]
fn raw_complex_samples_become_the_real_signal_in_each_channel() {
    let bench = Bench::new();
    // Tones through a receiver that is tuned to 200 Hz and takes 400 samples a second.
    let tones = [130.0, 290.0];
    let angle = |hertz: f64, time: f64| std::f64::consts::TAU * hertz * time;
    let phases = (0..500).flat_map(|n| tones.map(|hertz| angle(hertz - 200.0, f64::from(n) / 400.0)));
    let parts: Vec<f64> = phases.flat_map(|phase| [0.5 * phase.cos(), 0.5 * phase.sin()]).collect();
    bench.write("a.cu8", parts.iter().map(|part| (128.5 + 128.0 * part) as u8).collect::<Vec<_>>());
    bench.write(
        "a.CS16",
        parts.iter().flat_map(|part| ((32768.0 * part) as i16).to_le_bytes()).collect::<Vec<_>>(),
    );
    bench.write("a.cf32", parts.iter().flat_map(|&part| (part as f32).to_le_bytes()).collect::<Vec<_>>());
    for name in ["a.cu8", "a.CS16", "a.cf32"] {
        let mut options = channels(0, 2);
        let untuned = read(&bench, name, &options).unwrap();
        assert!(untuned.samples.len() == 1000 && untuned.notes.contains("--centre-frequency"));
        options.centre_frequency = Some(200.0);
        assert!(read(&bench, name, &options).unwrap_err().contains("--rate"));
        options.rate = Some(400.0);
        let reading = read(&bench, name, &options).unwrap();
        assert_eq!((reading.rate, reading.notes.as_str()), (Some(800.0), ""));
        for n in 100..1800 {
            let expected = 16384.0 * angle(tones[n % 2], (n / 2) as f64 / 800.0).cos();
            assert!((f64::from(reading.samples[n]) - expected).abs() < 300.0, "{name}: {n}");
        }
    }
    let line = "probe - --sample-type cf32 --rate 400 --centre-frequency 200";
    assert!(bench.pipe(line, &bench.read("a.cf32")).text().contains("800.000 S/s"));
}

#[test]
fn wave64_ends_where_its_samples_do() {
    let bench = Bench::new();
    let guid = |name: &[u8]| [name, b"\xF3\xAC\xD3\x11\x8C\xD1\0\xC0\x4F\x8E\xDB\x8A"].concat();
    let chunk =
        |name: &[u8], length: u64, body: &[u8]| [&guid(name)[..], &length.to_le_bytes(), body].concat();
    let samples = noise(102);
    let start = [
        &b"riff\x2E\x91\xCF\x11\xA5\xD6\x28\xDB\x04\xC1\0\0\0\0\0\0\0\0\0\0"[..],
        &guid(b"wave"),
        &chunk(b"junk", 27, &[0; 8]),
        &chunk(b"fmt ", 40, &wav_format(2, 40_000_000)),
    ]
    .concat();
    let further = [&[0; 4][..], &chunk(b"levl", 32, &[1; 8])].concat();
    for (length, end) in [(228, &further[..]), (228, &[0; 4]), (0, &[]), (24, &[]), (u64::MAX, &[])] {
        bench.write("a.w64", [&start[..], &chunk(b"data", length, &bytes_of(&samples)), end].concat());
        let reading = read(&bench, "a.w64", &channels(0, 2)).unwrap();
        assert!(reading.samples == samples && reading.notes.is_empty(), "{length}");
        assert_eq!((reading.rate, reading.frames), (Some(40e6), Some(51)));
    }
    bench.write("a.w64", &start[..70]);
    assert!(read(&bench, "a.w64", &channels(0, 1)).unwrap_err().contains("cut short"));
}

#[test]
fn a_wav_rate_in_kilohertz_is_taken_as_such_and_noted() {
    let bench = Bench::new();
    let rate = |header: u32, options: &CaptureOptions| {
        bench.write("a.wav", wav(1, header, &[0]));
        let reading = read(&bench, "a.wav", options).unwrap();
        (reading.rate.unwrap().round(), reading.notes.contains("kilohertz"))
    };
    let mut options = channels(0, 1);
    assert_eq!(rate(40_000, &options), (40e6, true));
    assert_eq!(rate(28_636, &options), (28_636_364.0, true));
    for header in [8000, 44_100, 96_000, 192_000, 40_000_000] {
        assert_eq!(rate(header, &options), (header.into(), false));
    }
    bench.record("irig-b", b"197,14:50:42\n", "own.wav", "--rate 40k");
    assert_eq!(read(&bench, "own.wav", &options).unwrap().rate, Some(40e3));
    options.audio = true;
    assert_eq!(rate(40_000, &options), (40e3, false));
    options.audio = false;
    options.rate = Some(40e3);
    assert_eq!(rate(40_000, &options), (40e3, false));
}

#[test]
fn samples_at_the_low_end_of_a_word_come_to_full_scale() {
    let bench = Bench::new();
    bench.write("signed.raw", bytes_of(&[-2048, 1, 2047]));
    bench.write("unsigned.u16", bytes_of(&[0, 2049, 4095]));
    bench.write("unsigned.wav", wav(1, 8000, &[0, 2049, 4095]));
    let read_as = |name: &str, kind: &str| {
        let mut options = channels(0, 1);
        options.low_bits = LowBits::named(kind);
        read(&bench, name, &options).unwrap()
    };
    for (name, kind) in [("signed.raw", "s12"), ("unsigned.u16", "u12"), ("unsigned.wav", "U12")] {
        let reading = read_as(name, kind);
        assert!(reading.samples == [-32768, 16, 32752] && reading.notes.is_empty(), "{name}: {reading:?}");
    }
    assert!(read_as("signed.raw", "s10").notes.contains("do not fit s10"));
}

#[test]
fn probe_knows_twelve_bits_that_clip_from_a_weak_signal() {
    let bench = Bench::new();
    let probed = |name: &str, peak: f64, middle: i16, options: &str| {
        let sample = |n: i32| ((peak * (0.37 * f64::from(n)).sin()) as i16).clamp(-2048, 2047) + middle;
        bench.write(name, bytes_of(&(0..5000).map(sample).collect::<Vec<_>>()));
        bench.run(&format!("probe {name} {options}")).text()
    };
    for (name, middle, kind) in [("a.s16", 0, "s12"), ("a.u16", 2048, "u12")] {
        let clipping = probed(name, 2110.0, middle, "");
        assert!(clipping.contains(kind) && clipping.contains("lower the gain"), "{clipping}");
        assert!(
            clipping.contains(" 15.") && !clipping.contains("raise") && !clipping.contains("DC"),
            "{clipping}"
        );
        let option = format!("--sample-type {kind}");
        assert!(probed(name, 1000.0, middle, "").contains(&option));
        assert!(!probed(name, 1000.0, middle, &option).contains("gain"));
    }
}

fn read_csv(text: &str, options: &CaptureOptions) -> Result<Reading, String> {
    let bench = Bench::new();
    bench.write("a.csv", text);
    read(&bench, "a.csv", options)
}

#[test]
fn csv_is_read_whatever_its_line_ends_separator_and_titles() {
    let table = "Time [s],A,B\n0.000,1,-1\n0.001,2,-2\n0.002,0.5,0\n0.003,0,0\n0.004,1,1\n";
    for text in [
        table.replace('\n', "\r"),
        format!("sep=|\r\n{}", table.replace(',', "|").replace('.', ",")),
        format!("\"sep=;\"\n{}", table.replace(',', ";")),
        format!("Reel 7; side B\n2024,11,5\n9 tracks,800,bpi\n1000\n\n{table}"),
        table.replace("Time [s],A,B", "Time,A,B\n(ms),(V),(V)").replace("0.00", ""),
        table.replace("Time [s],A,B\n", ""),
    ] {
        let reading = read_csv(&text, &channels(0, 2)).unwrap();
        assert_eq!(reading.samples, [2048, -2048, 4096, -4096, 1024, 0, 0, 0, 2048, 2048], "{text}");
        assert_eq!((reading.rate, reading.notes.as_str()), (Some(1000.0), ""), "{text}");
    }
    let refusal = |text: &str| read_csv(text, &channels(0, 1)).unwrap_err();
    let longer = format!("{table}0.005,0,0\n0.006,0,0\n").replace('\n', "\r\n");
    assert!(refusal(&longer.replace("0.001", "x")).contains("line 3 is not a time and 2 voltages"));
    assert!(refusal(&longer.replace("0.005", "x")).contains("line 7 is not a time and 2 voltages"));
    assert!(refusal(&table.replace("0.004", "0.9")).contains("uneven"));
    assert!(refusal("a,b\n\"0,5\",\"1,5\"\n").contains("no rows of numbers"));
    assert!(read_csv(&table.replace("-2", "-200"), &channels(1, 1)).unwrap().notes.contains("full_scale"));
}

#[test]
fn sigrok_s_csv_has_a_time_only_if_it_says_so() {
    let comments = "; CSV generated by libsigrok 0.5.2\n; Channels (2/8): D0, D1\n; Samplerate: 2 MHz\n";
    for (heading, table, rate) in [
        (comments, "logic,logic\n0,1\n1,1\n1,0\n", Some(2e6)),
        (comments, "D0,D1,Trigger\n0,1,0\n1,1,1\n1,0,0\nFRAME-END\n", Some(2e6)),
        (comments, "Time,D0,D1\n500,0,1\n1000,1,1\n1500,1,0\n", Some(2e6)),
        ("", "nanoseconds,logic,logic\n500,0,1\n1000,1,1\n1500,1,0\n", Some(2e6)),
        ("", "logic,logic\n0,1\n1,1\n1,0\n", None),
    ] {
        let reading = read_csv(&format!("{heading}{table}"), &channels(0, 2)).unwrap();
        assert_eq!(reading.samples, [-1, 1, 1, 1, 1, -1].map(|level| 16384 * level), "{table}");
        assert_eq!((reading.rate, reading.notes.as_str()), (rate, ""), "{table}");
    }
    let bare = read_csv("0,1\n0,0\n1,0\n1,1\n", &channels(0, 1)).unwrap();
    assert!(bare.samples == [0, 0, 2048, 2048] && bare.rate.is_none() && bare.notes.contains("channel 0"));
    let titled = read_csv("Time base,5\nA,B\n1,0\n-1,0\n", &channels(0, 1)).unwrap();
    assert_eq!(titled.samples, [2048, -2048]);
    assert_eq!(read_csv("volts\n1\n-1\n", &channels(0, 1)).unwrap().samples, [2048, -2048]);
}

/// Python's `tarfile` and `zipfile` wrote these. Byte n of their two channels is n² mod 251.
#[test]
fn compressed_sigmf_archives_are_read_and_checked() {
    let bench = Bench::new();
    let stored = |name: &str| std::fs::read(repository().join("tests/stored/archives").join(name)).unwrap();
    let samples: Vec<i16> = (0..20_000).map(|n: i32| ((n * n % 251) << 8) as i16).collect();
    for name in
        ["data-first.sigmf.gz", "data-first.sigmf.xz", "data-first.sigmf.zip", "metadata-first.sigmf.gz"]
    {
        let mut archive = stored(name);
        bench.write(name, &archive);
        let mut options = channels(0, 2);
        options.start = 3000;
        let reading = read(&bench, name, &options).unwrap();
        assert!(reading.samples == samples[6000..] && reading.notes.is_empty(), "{name}");
        assert_eq!((reading.rate, reading.frames), (Some(40e6), Some(7000)));
        bench.run(&format!("verify {name}")).exits(0).says("is as its metadata says");

        archive[200] ^= 1;
        bench.write("damaged.sigmf", archive);
        bench.run("probe damaged.sigmf").exits(1).says("archive");
    }
    let whole = stored("metadata-first.sigmf.gz");
    bench.write("cut.sigmf.gz", &whole[..whole.len() - 60]);
    let cut = read(&bench, "cut.sigmf.gz", &channels(0, 2)).unwrap();
    assert!(!cut.samples.is_empty() && samples.starts_with(&cut.samples) && cut.notes.contains("cut short"));
    bench.write("data", "x");
    bench.run("record data -f id1 -o new.sigmf.gz").exits(1).says("Use .sigmf");
}

#[test]
fn what_cannot_be_read_is_named_and_no_sample_type_is_advised() {
    let bench = Bench::new();
    let vorbis = [&b"OggS"[..], &[0; 24], b"\x01vorbis"].concat();
    let cases: [(&str, &[u8], &str); 7] = [
        ("a.s8.gz", b"\x1F\x8B\x08\0", "gzip"),
        ("a.u8", b"\x28\xB5\x2F\xFD", "zstd"),
        ("a.sigmf", b"BZh91AY&SY", "bzip2"),
        ("analog_0.bin", b"<SALEAE>\x07\0\0\0\x01\0\0\0", "version 7 of Saleae's export"),
        ("a.wav", b"RIFX\0\0\0\0WAVE", "big-endian"),
        ("a.oga", &vorbis, "Vorbis"),
        ("a.txt", b"0.1,2\n0.2,3\n", ".csv"),
    ];
    for (name, content, kind) in cases {
        bench.write(name, content);
        let ran = bench.run(&format!("play {name} -o out")).exits(1).says(name).says(kind);
        assert!(!ran.stderr.contains("--sample-type"), "{}", ran.stderr);
    }
    bench.pipe("play - -o out", cases[0].1).exits(1).says("gzip");
    bench.run("probe a.wav --sample-type f32").says("all of it is read as raw samples");
}
