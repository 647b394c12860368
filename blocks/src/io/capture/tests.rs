//! Files spelled out byte by byte, as other tools write them.

use std::f64::consts::TAU;
use std::fs;

use anyhow::Result;

use super::*;
use crate::output::{Files, Ledger};
use crate::runtime::Source;

/// Writes the files, and reads a channel of the first. Gives its samples and its rate.
fn read(files: &[(&str, &[u8])], channel: usize) -> Result<(Vec<i16>, Option<f64>)> {
    let folder = tempfile::tempdir()?;
    files.iter().try_for_each(|(name, content)| fs::write(folder.path().join(name), content))?;
    let options = CaptureOptions { channel, ..CaptureOptions::default() };
    let mut source = CaptureSource::open(
        &folder.path().join(files[0].0),
        &options,
        &Files::default(),
        &Ledger::default(),
    )?;
    let (mut samples, mut piece) = (Vec::new(), [0; 7]);
    while let count @ 1.. = source.read(&mut piece)? {
        samples.extend_from_slice(&piece[..count]);
    }
    Ok((samples, source.rate()))
}

fn samples(name: &str, content: &[u8]) -> Vec<i16> {
    read(&[(name, content)], 0).unwrap().0
}

fn sigmf(global: &str, capture: &str, data: &[u8], channel: usize) -> Result<(Vec<i16>, Option<f64>)> {
    let metadata = format!("{{\"global\": {{{global}}}, \"captures\": [{{{capture}}}]}}");
    read(&[("a.sigmf-meta", metadata.as_bytes()), ("a.sigmf-data", data)], channel)
}

#[test]
fn raw_files_come_to_one_scale_and_a_last_broken_sample_is_dropped() {
    assert_eq!(samples("a.u8", &[0, 128, 255]), [-32768, 0, 32512]);
    assert_eq!(samples("a.S8", &[0x80, 0, 1]), [-32768, 0, 256]);
    assert_eq!(samples("a.r16", &[0, 0, 1, 0x80, 9]), [-32768, 1]);
    assert_eq!(samples("a.raw", &[0xFF, 0xFF, 0x34, 0x12]), [-1, 0x1234]);
    assert_eq!(samples("a.rf", &[0.5f32, -0.25, f32::NAN].map(f32::to_le_bytes).concat()), [16384, -8192, 0]);
}

#[test]
fn lds_packs_four_samples_in_five_bytes() {
    // 0, 512, 1023 and 513.
    let packed = [0b0000_0000, 0b0010_0000, 0b0000_1111, 0b1111_1110, 0b0000_0001, 0xAA];
    assert_eq!(read(&[("a.lds", &packed)], 0).unwrap(), (vec![-32768, 0, 511 << 6, 1 << 6], Some(40e6)));
}

fn wav(format: [u16; 8], declared: u32, rest: &[u8]) -> Vec<u8> {
    let format = format.map(u16::to_le_bytes).concat();
    [
        &b"RIFF\0\0\0\0WAVELIST\x03\0\0\0odd\0fmt \x10\0\0\0"[..],
        &format,
        b"data",
        &declared.to_le_bytes(),
        rest,
    ]
    .concat()
}

#[test]
fn wav_gives_the_channel_asked_for_at_any_width() {
    let stereo = wav([1, 2, 8000, 0, 0, 0, 6, 24], 12, &[0, 0, 0x10, 0, 0, 0x20, 0, 0, 0xF0, 0, 0x01, 0xE0]);
    assert_eq!(read(&[("a.wav", &stereo)], 1).unwrap(), (vec![0x2000, -0x1FFF], Some(8000.0)));
    assert!(format!("{:#}", read(&[("a.wav", &stereo)], 2).unwrap_err()).contains("no channel 2"));
    assert_eq!(samples("misnamed.s16", &wav([1, 1, 8000, 0, 0, 0, 1, 8], 2, &[128, 129])), [0, 256]);
    assert!(
        [[2, 1, 8000, 0, 0, 0, 1, 4], [1, 0, 8000, 0, 0, 0, 0, 16], [1, 1, 8000, 0, 0, 0, 3, 16]]
            .iter()
            .all(|&format| read(&[("a.wav", &wav(format, 0, &[]))], 0).is_err())
    );
}

#[test]
fn wav_ends_where_its_samples_do_whatever_its_header_says() {
    let (format, data) = ([1, 1, 8000, 0, 0, 0, 2, 16], [1, 0].repeat(20));
    for declared in [0, 6, 40, 4000, u32::MAX] {
        assert_eq!(samples("a.wav", &wav(format, declared, &data)), [1; 20], "{declared}");
    }
    assert_eq!(samples("a.wav", &wav(format, 40, &[&data[..], b"LIST\x04\0\0\0INFO"].concat())), [1; 20]);
}

#[test]
fn a_wav_beyond_four_gigabytes_is_rf64() {
    let header = wav::header(SampleType::S16, 48_000, 1, Some(5 << 30)).unwrap();
    assert_eq!(
        (&header[..4], &header[12..16], &header[28..36]),
        (&b"RF64"[..], &b"ds64"[..], &(5u64 << 30).to_le_bytes()[..])
    );
    assert_eq!(samples("a.wav", &[&header[..], &[7, 0]].concat()), [7]);
}

#[test]
fn sigmf_has_either_byte_order_several_channels_and_headers() {
    let global = r#""core:datatype": "ri16_be", "core:num_channels": 2, "core:sample_rate": 5, "core:trailing_bytes": 4"#;
    let data = [9, 0, 1, 0, 2, 0, 3, 0xFF, 0xFC, 9, 9, 9, 9];
    assert_eq!(sigmf(global, r#""core:header_bytes": 1"#, &data, 1).unwrap(), (vec![2, -4], Some(5.0)));
    assert_eq!(sigmf(r#""core:datatype": "rf64_be""#, "", &0.5f64.to_be_bytes(), 0).unwrap().0, [16384]);
    assert_eq!(sigmf(r#""core:datatype": "ru32_le""#, "", &[0, 0, 0, 0xC0], 0).unwrap().0, [16384]);
    for global in [
        r#""core:datatype": "ri16""#,
        r#""core:datatype": "é""#,
        r#""core:datatype": "ri8", "core:num_channels": 0"#,
        "",
    ] {
        assert!(sigmf(global, "", &[0; 8], 0).is_err(), "{global}");
    }
}

#[test]
fn complex_samples_become_the_real_signal() {
    // A tone at 130 Hz, through a receiver tuned to 200 Hz that takes 400 samples a second.
    let phase = |n: usize| TAU * -70.0 * n as f64 / 400.0;
    let data: Vec<u8> = (0..500)
        .flat_map(|n| [phase(n).cos(), phase(n).sin()])
        .flat_map(|part| (0.5 * part as f32).to_le_bytes())
        .collect();
    let (real, rate) =
        sigmf(r#""core:datatype": "cf32_le", "core:sample_rate": 400"#, r#""core:frequency": 200"#, &data, 0)
            .unwrap();
    assert_eq!(rate, Some(800.0));
    assert!(
        (50..900)
            .all(|n| (f64::from(real[n]) - 16384.0 * (TAU * 130.0 * n as f64 / 800.0).cos()).abs() < 30.0)
    );
}

#[test]
fn flac_gives_its_radio_frequency() {
    let rate = |header: u32, comments: &[u8]| {
        let info = [&[0; 10][..], &(header << 12 | 7 << 4).to_be_bytes(), &[0; 20]].concat();
        let file = [&b"fLaC\0\0\0\x22"[..], &info, &[0x84, 0, 0, comments.len() as u8], comments].concat();
        read(&[("a.flac", &file)], 0).unwrap().1.unwrap().round()
    };
    assert_eq!([rate(40_000, b""), rate(28_636, b"")], [40e6, 28_636_364.0]);
    assert_eq!(rate(40_000, b"\0\0\0\0\x01\0\0\0\x17\0\0\0rf_sample_rate=62500000"), 62.5e6);
}

#[test]
fn each_bit_of_a_logic_word_is_a_channel() {
    let words = [0x01, 0x00, 0x00, 0x02, 0xFF];
    assert_eq!(read(&[("a.logic16", &words)], 0).unwrap().0, [16384, -16384]);
    assert_eq!(read(&[("a.LOGIC16", &words)], 9).unwrap().0, [-16384, 16384]);
    assert!(read(&[("a.logic8", &words)], 8).is_err());
}

fn session(members: &[(&str, &[u8])]) -> Vec<u8> {
    let mut archive = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    for (name, content) in members {
        archive.start_file(*name, zip::write::SimpleFileOptions::default()).unwrap();
        std::io::Write::write_all(&mut archive, content).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

#[test]
fn a_sigrok_session_gives_its_logic_channels_and_then_its_analogue_ones() {
    let metadata = "[global]\nsigrok version=0.5.2\n\n[device 1]\ncapturefile=logic-1\ntotal probes=16\n\
                    samplerate=33.5 kHz\ntotal analog=1\nprobe2=D1\nprobe10=D9\nanalog17=A0\nunitsize=2\n";
    let volts = [0.5f32, -0.25, 0.0].map(f32::to_le_bytes).concat();
    let mut members = vec![
        ("metadata", metadata.as_bytes()),
        ("logic-1-2", &[0x02, 0, 0][..]),
        ("logic-1-1", &[0x02, 0, 0]),
        ("analog-1-17-1", &volts),
    ];
    let whole = session(&members);
    let channel =
        |content: &[u8], channel| read(&[("a.sr", content)], channel).map_err(|error| format!("{error:#}"));
    assert_eq!(channel(&whole, 0).unwrap(), (vec![16384, -16384, -16384], Some(33_500.0)));
    assert_eq!(channel(&whole, 1).unwrap().0, [-16384, 16384, -16384]);
    assert_eq!(channel(&whole, 2).unwrap().0, [16384, -8192, 0]);
    assert!(channel(&whole, 3).unwrap_err().contains("the capture has 3"));

    let mut damaged = whole.clone();
    damaged[whole.windows(12).position(|bytes| bytes == volts).unwrap()] ^= 1;
    assert!(channel(&damaged, 2).unwrap_err().contains("`analog-1-17-1` is damaged"));
    assert!(channel(&whole[..whole.len() - 30], 0).unwrap_err().contains("no whole zip"));
    members.remove(2);
    assert!(channel(&session(&members), 0).unwrap_err().contains("`logic-1-1` is missing"));
}
