//! Whole streams of each format: spelled out from the standard, made by the multiplexer, and damaged.

use std::path::Path;

use proptest::prelude::*;
use rand::RngExt;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::frame::{Event, Frame};
use super::*;
use crate::capture::{CaptureOptions, CaptureSource};
use crate::formats::{adario, armor, submux};
use crate::output::{Files, Ledger};
use crate::packet::{Confidence, Packet, Word, Words};
use crate::runtime::{Serial, Sink, Source};
use crate::testing::{random_bytes, rng, run_serial, seeded};
use crate::text::parse_hex;

const FORMATS: [&str; 3] = ["submux", "armor", "adario"];

fn demux_of(format: &str, list: &ChannelList) -> Demux {
    [submux::demux, armor::demux, adario::demux][FORMATS.iter().position(|&known| known == format).unwrap()](
        list,
    )
    .unwrap()
}

fn verified(bytes: &[u8]) -> Packet<Words> {
    Packet::new(Words::from_iter([Word::new(bytes.to_vec(), Confidence::VERIFIED)]))
}

fn all_of<S: Source>(mut source: S) -> Vec<S::Out> {
    let (mut all, mut piece) = (Vec::new(), vec![S::Out::default(); 5000]);
    while let count @ 1.. = source.read(&mut piece).unwrap() {
        all.extend_from_slice(&piece[..count]);
    }
    all
}

/// What came of a stream.
struct Taken {
    folder: TempDir,
    index: Value,
    frames: Vec<Frame>,
    has_losses: bool,
}

impl Taken {
    fn of(format: &str, list: &ChannelList, stream: &[Packet<Words>]) -> Self {
        let (folder, files, ledger) = (TempDir::new().unwrap(), Files::new(false), Ledger::default());
        let packets = run_serial(demux_of(format, list), stream, 1);
        let mut sink = ChannelFolder::create(folder.path(), &files, &ledger).unwrap();
        sink.feed(&packets).and_then(|()| sink.finish()).and_then(|()| files.commit()).unwrap();
        let frame = |event| if let Event::Frame(frame) = event { Some(frame) } else { None };
        Taken {
            index: serde_json::from_slice(&std::fs::read(folder.path().join("index.json")).unwrap()).unwrap(),
            frames: packets.into_iter().flat_map(|packet| packet.payload.events).filter_map(frame).collect(),
            has_losses: ledger.totals().has_channel_losses,
            folder,
        }
    }

    fn of_bytes(format: &str, list: &ChannelList, stream: &[u8]) -> Self {
        Taken::of(format, list, &stream.chunks(7001).map(verified).collect::<Vec<_>>())
    }

    fn file(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.folder.path().join(name)).unwrap()
    }

    fn wav(&self, name: &str, channels: usize) -> (Vec<i16>, f64) {
        let options = CaptureOptions { channels, full_scale: Some(1.0), ..CaptureOptions::default() };
        let wav = CaptureSource::open(
            &self.folder.path().join(name),
            &options,
            &Files::new(false),
            &Ledger::default(),
        )
        .unwrap();
        let rate = wav.rate().unwrap();
        (all_of(wav), rate)
    }

    fn channel(&self, number: usize) -> &Value {
        self.index["channels"]
            .as_array()
            .unwrap()
            .iter()
            .find(|channel| channel["channel"] == number)
            .unwrap()
    }
}

#[test]
fn each_submux_channel_type_is_read_as_figure_6_4_has_it() {
    let blocks = [
        "F8C7 BF1E 3008",                               // the clock halved, fill, aggregate overrun
        "0065 D450 4237",                               // 0, time: day 197, 14:50:42.37
        "0970 0018 0007 4869 2100",                     // 1, text: three characters in block 7
        "1200 0013 0040 ABCD E000",                     // 2, serial: 19 bits, 64 clocks late
        "1A00 0020 84EC F0AA 0F55",                     // 3, serial, sampled every 1,260 clocks
        "2364 0015 0000 0305 F800",                     // 4, parallel: three samples of 7 bits, overrun
        "2C78 0020 93B0 0080 FF40",                     // 5, analogue: four of 8 bits, over range
        "35B0 0060 F3B0 000F FF80 07FF 4000 C000 1000", // 6, stereo: 12 bits
        "FFFF FFFF",
    ];
    let frame = parse_hex(&blocks.concat()).unwrap();
    let taken = Taken::of_bytes("submux", &ChannelList::default(), &frame);
    assert_eq!(taken.file("channel-00.csv"), b"time_s,day,time,status\n0.0000000,197,14:50:42.3700000,\n");
    assert_eq!(taken.file("channel-01.txt"), b"Hi!");
    assert_eq!(taken.file("channel-02.bin"), [0xAB, 0xCD, 0xE0]);
    assert_eq!((&taken.channel(2)["samples"], &taken.channel(2)["start_s"]), (&json!(19), &json!(8e-6)));
    assert_eq!(taken.file("channel-03.bin"), [0xF0, 0xAA, 0x0F, 0x55]);
    assert_eq!(taken.file("channel-04.bin"), [0x01, 0x41, 0x3F]);
    assert_eq!(taken.wav("channel-05.wav", 1), (vec![-32768, 0, 32512, -16384], 1587.0));
    assert_eq!(taken.wav("channel-06.wav", 2).0, [-32768, 32752, 0, -16, -16384, -29696, -32752, -32768]);
    assert_eq!(
        [4, 5].map(|number| &taken.channel(number)["status"]),
        [&json!({"overrun": 1}), &json!({"over-range": 1})]
    );
    assert_eq!(
        (&taken.index["status"], &taken.index["frame_rate_hz"]),
        (&json!({"aggregate-overrun": 1}), &json!(396.825397))
    );
    assert!(!taken.has_losses && taken.index["provisional"].is_string());
}

const TABLE_6_4: &str = r#"
version = 1
bit_rate = 1712800
scan = [
    { channel = 0 }, { filler = 7 },
    { channel = 1, words = 130 }, { channel = 2, words = 162 }, { channel = 3, words = 226 }, { channel = 4, words = 321 },
    { channel = 5, words = 100 }, { channel = 6, words = 20 }, { channel = 7, words = 2 }, { channel = 7, words = 260 },
]
channel = [
    { number = 0, type = "time" },
    { number = 1, type = "pcm" }, { number = 2, type = "pcm" }, { number = 3, type = "pcm" }, { number = 4, type = "pcm" },
    { number = 5, type = "analog" }, { number = 6, type = "analog" }, { number = 7, type = "parallel" },
]
"#;

/// The frame of Table 6-4, `number` hundredths of a second after day 197, 14:50:42.1234567.
fn sample_frame(number: u8) -> Vec<u8> {
    let mut frame =
        vec![0xFE, 0x6B, 0x28, 0x40, 0x65, 0xCA, 0x50, 0x42, 0x01, 0x23 + 0x10 * number, 0x11, 0xD7];
    frame.extend([0xFF; 7]);
    for (channel, words, bits) in [(1, 130, 2000u16), (2, 162, 2504), (3, 226, 3520), (4, 321, 5000)] {
        frame.extend(bits.to_be_bytes().repeat(2));
        frame.extend(vec![0x10 * channel + number; 2 * (words - 2)]);
    }
    frame.extend(
        [
            [0x00, 0x0F, 0xFF].repeat(50),
            [0x80, 0x04, 0x00].repeat(10),
            vec![0, 255, 0, 255],
            vec![0x70 + number; 260],
        ]
        .concat(),
    );
    assert_eq!(frame.len(), 2141);
    frame
}

#[test]
fn the_armor_frame_of_table_6_4_is_read_after_its_setup_blocks() {
    let setup = [[0xE7, 0x3D].repeat(2 * 4356), b"EOSthe setup\0\0".to_vec()].concat().repeat(3);
    let mut stream = [setup.clone(), vec![0; 99], sample_frame(0), sample_frame(1), sample_frame(2)].concat();
    // One count of the second frame's first channel cannot be.
    stream[setup.len() + 99 + 2141 + 19] = 0x87;
    let taken = Taken::of_bytes("armor", &ChannelList::parse(TABLE_6_4).unwrap(), &stream);
    assert_eq!(taken.file("setup.bin"), b"the setup\0\0");
    assert!(
        taken
            .file("channel-00.csv")
            .ends_with(b"0.0100000,197,14:50:42.1334567,\n0.0200000,197,14:50:42.1434567,\n")
    );
    for (channel, bytes) in [(1, 250), (2, 313), (3, 440), (4, 625), (7, 255)] {
        assert_eq!(
            taken.file(&format!("channel-0{channel}.bin")),
            [0, 1, 2].map(|number| vec![0x10 * channel + number; bytes]).concat()
        );
    }
    assert_eq!(taken.wav("channel-05.wav", 1), ([-32768, 32752].repeat(150), 10_000.0));
    assert_eq!(taken.wav("channel-06.wav", 1), ([0, -16384].repeat(30), 2000.0));
    assert_eq!(
        (&taken.channel(1)["status"], &taken.channel(1)["gaps"]),
        (&json!({"counts-differ": 1}), &json!([]))
    );
    assert_eq!((&taken.index["lost"], &taken.channel(4)["rate_hz"]), (&json!([]), &json!(500_000.0)));
}

#[test]
fn a_second_armor_recording_is_no_loss_and_a_last_frame_cut_short_is_a_gap() {
    let recording = |body: &[u8]| [setup_blocks(body, 4356), sample_frame(0), sample_frame(1)].concat();
    let (list, stream) =
        (ChannelList::parse(TABLE_6_4).unwrap(), [recording(b"one"), recording(b"two")].concat());
    let whole = Taken::of_bytes("armor", &list, &stream);
    assert_eq!((whole.file("setup.bin"), whole.file("setup-2.bin")), (b"one".into(), b"two".into()));
    assert_eq!(
        (&whole.index["lost"][0]["cause"], &whole.channel(5)["gaps"]),
        (&json!("new-recording"), &json!([]))
    );
    assert!(!whole.has_losses && whole.frames.len() == 4);

    let cut = Taken::of_bytes("armor", &list, &stream[..stream.len() - 9]);
    let gap = json!([{"sample": 300, "samples": 0, "time_s": 0.03, "end_s": 0.03, "state": "lost"}]);
    assert_eq!((cut.has_losses, &cut.channel(5)["gaps"]), (true, &gap));
}

#[test]
fn adario_words_are_stored_last_first_and_a_list_can_move_its_fields() {
    let session = "36E19C 484B00 000007 990716 145042 00BB80 800000 000000";
    // Channel 4 has five samples of 10 bits, 1 to 5: two whole words, and two bits in the partial word.
    let packet = |first_word: &str| format!("{first_word} 400004 000030 000000 400000 0C0401 004020");
    let moved =
        ChannelList::parse("version = 1\n[fields]\nchannel = [0, 19, 16]\nformat = [0, 23, 20]").unwrap();
    for (first_word, list) in [("480040", &ChannelList::default()), ("840040", &moved)] {
        let mut block = parse_hex(&(session.to_owned() + &packet(first_word))).unwrap();
        block.resize(3 * 2048, 0xFF);
        let taken = Taken::of_bytes("adario", list, &block);
        assert_eq!(taken.file("channel-04.bin"), [0, 1, 0, 2, 0, 3, 0, 4, 0, 5]);
        assert_eq!(taken.file("clock.csv"), b"time_s,day,time,status\n0.0000000,197,14:50:42.0000000,\n");
        assert_eq!(
            (&taken.index["frame_rate_hz"], &taken.channel(4)["start_s"]),
            (&json!(100.0), &json!(1e-5))
        );
    }
}

/// Random channels of a format, their files, and their stream.
struct Made {
    list: ChannelList,
    files: Vec<Vec<u8>>,
    stream: Vec<u8>,
}

/// The data is full of the format's own sync if `is_misleading`.
fn made(format: &str, seed: u64, is_misleading: bool) -> Made {
    let (mut rng, folder, mut files) = (rng(seed), TempDir::new().unwrap(), Vec::new());
    let (kinds, frame_rate): (&[&str], f64) = match format {
        "submux" => {
            (&["serial", "parallel", "analogue", "stereo", "text", "time", "sampled-serial"], 16e6 / 20_160.0)
        }
        "armor" => (&["serial", "parallel", "analogue", "time"], 100.0),
        _ => (&["serial", "parallel", "analogue"], 100.0),
    };
    let mut text = format!("version = 1\nframe_rate = {frame_rate:?}\nstart = \"197 14:50:59.9\"\n");
    text += if format == "submux" && rng.random() { "bit_rate = 12e6\n" } else { "" };
    for number in 0..rng.random_range(3..=if format == "adario" { 16 } else { 9 }) {
        let kind = ["serial", "analogue"]
            .get(number)
            .copied()
            .unwrap_or_else(|| kinds[rng.random_range(0..kinds.len())]);
        let bits = match (format, kind) {
            (_, "serial") => 1,
            (_, "sampled-serial") => 16,
            ("armor", "analogue") => [8, 12][rng.random_range(0..2)],
            ("armor", _) | (_, "text" | "time") => 8,
            ("submux", _) => rng.random_range(1..=16),
            _ => [1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 18, 20, 22, 24][rng.random_range(0..16)],
        };
        let per_frame = match kind {
            "analogue" | "stereo" | "sampled-serial" => [8.0, 24.0, 40.0][rng.random_range(0..3)],
            _ => rng.random_range(0.0..1200.0) / f64::from(bits) + if number == 0 { 200.0 } else { 0.3 },
        };
        let samples = (per_frame * if kind == "stereo" { 120.0 } else { 60.0 }
            / if kind == "sampled-serial" { 8.0 } else { 1.0 }) as usize;
        let width = (bits as usize).div_ceil(8);
        let mut data =
            random_bytes(seed ^ number as u64, if bits == 1 { samples.div_ceil(8) } else { samples * width });
        if is_misleading && number == 0 {
            let (sync, _) = ["F8C7BF1E", "FE6B2840", "36E19C48"]
                .into_iter()
                .zip(FORMATS)
                .find(|&(_, name)| name == format)
                .unwrap();
            data.chunks_exact_mut(9).for_each(|run| run[..4].copy_from_slice(&parse_hex(sync).unwrap()));
        }
        data.iter_mut()
            .step_by(width)
            .filter(|_| bits > 1)
            .for_each(|high| *high &= 0xFF >> (8 * width - bits as usize));
        std::fs::write(folder.path().join(number.to_string()), &data).unwrap();
        files.push(data);
        let delay = if kind == "serial" { rng.random_range(0.0..2.0) / frame_rate } else { 0.0 };
        let rate = per_frame * frame_rate;
        text += &format!(
            "[[channel]]\nnumber = {number}\ntype = \"{kind}\"\nbits = {bits}\nfile = \"{number}\"\nrate = {rate:?}\ndelay = {delay:?}\n"
        );
    }
    let list = listed(folder.path(), &text);
    let mux =
        [submux::mux, armor::mux, adario::mux][FORMATS.iter().position(|&known| known == format).unwrap()];
    Made { stream: all_of(mux(list.clone(), &Files::new(false), &Ledger::default()).unwrap()), list, files }
}

fn listed(folder: &Path, text: &str) -> ChannelList {
    std::fs::write(folder.join("list.toml"), text).unwrap();
    ChannelList::load(&folder.join("list.toml"), &Files::new(false)).unwrap()
}

fn lists(spans: &Value, bytes: std::ops::Range<u64>) -> bool {
    let span = |span: &Value| (span["offset"].as_u64().unwrap(), span["length"].as_u64().unwrap());
    spans
        .as_array()
        .unwrap()
        .iter()
        .map(span)
        .any(|(offset, length)| offset <= bytes.end && offset + length >= bytes.start)
}

fn is_same(a: &Frame, b: &Frame) -> bool {
    let samples =
        |frame: &Frame| frame.layout.parts.iter().map(|part| (part.samples, part.stamp)).collect::<Vec<_>>();
    a.data == b.data && samples(a) == samples(b)
}

fn is_sure(frame: &Frame) -> bool {
    !frame.layout.is_flawed && frame.layout.parts.iter().all(|part| !part.is_doubtful)
}

fn cases() -> proptest::test_runner::Config {
    seeded(std::env::var("TAPEFLOW_CASES").map_or(150, |count| count.parse().unwrap()))
}

proptest! {
    #![proptest_config(cases())]

    #[test]
    fn every_channel_comes_back_with_its_timing(format in prop::sample::select(&FORMATS[..]), seed: u64, is_misleading: bool) {
        let made = made(format, seed, is_misleading);
        let taken = Taken::of_bytes(format, &made.list, &[&made.stream[..], &[0; 500]].concat());
        prop_assert!(!taken.has_losses, "{}", taken.index);
        for (channel, sent) in made.list.channels.iter().zip(&made.files).filter(|(channel, _)| channel.kind != ChannelType::Time) {
            let (entry, bits) = (taken.channel(channel.number.into()), channel.bits());
            let file = taken.file(entry["file"].as_str().unwrap());
            prop_assert_eq!(&entry["gaps"], &json!([]));
            if channel.is_analogue() {
                let (width, stored) = (if bits == 1 { 1 } else { bits.next_multiple_of(8) }, BitReader::new(sent));
                for n in 0..stored.len() / width {
                    let level = match bits {
                        ..=16 => f32::from(i16::from_le_bytes(file[80..].as_chunks().0[n])) / 32768.0,
                        _ => f32::from_le_bytes(file[80..].as_chunks().0[n]),
                    };
                    prop_assert_eq!(level, stored.number(n * width, width) as f32 / (1 << (bits - 1)) as f32 - 1.0);
                }
            } else {
                prop_assert_eq!(&file, sent);
            }
            // ARMOR knows a sample's time only to a frame.
            let slack = if format == "armor" { 0.01 } else { 3e-7 };
            prop_assert!((entry["start_s"].as_f64().unwrap() - channel.delay).abs() <= slack, "{}", entry);
        }
    }

    #[test]
    fn frames_are_found_from_any_bit(format in prop::sample::select(&FORMATS[..]), seed: u64, start in 0.0..0.3) {
        let made = made(format, seed, true);
        let (whole, first) = (Taken::of_bytes(format, &made.list, &made.stream), (start * 8.0 * made.stream.len() as f64) as usize);
        let mut rest = BitWriter::default();
        rest.append(BitReader::new(&made.stream), first..8 * made.stream.len());
        let taken = Taken::of_bytes(format, &made.list, &rest.into_bytes());
        let expected: Vec<&Frame> = whole.frames.iter().filter(|frame| frame.start >= first as u64).collect();
        prop_assert_eq!(taken.frames.len(), expected.len());
        prop_assert!(taken.frames.iter().zip(expected).all(|(found, sent)| is_same(found, sent) && is_sure(found)));
    }

    #[test]
    fn a_cut_or_a_burst_loses_only_the_frames_that_it_hits(
        format in prop::sample::select(&FORMATS[..]), seed: u64, is_misleading: bool, at in 0.1..0.5, length in 0.0..1.0f64, harm in 0..3,
    ) {
        let made = made(format, seed, is_misleading);
        let (whole, mut stream) = (Taken::of_bytes(format, &made.list, &made.stream), made.stream.clone());
        // Every other one starts at a sync.
        let nearest = whole.frames[(at * whole.frames.len() as f64) as usize].start as usize / 8 + seed as usize % 5;
        let first = if seed % 4 < 2 { nearest } else { (at * stream.len() as f64) as usize };
        let hit = first..first + 1 + (length.powi(3) * 0.2 * stream.len() as f64) as usize;
        let (is_cut, is_flagged) = (harm == 0, harm == 1);
        stream.splice(hit.clone(), random_bytes(!seed, if is_cut { 0 } else { hit.len() }));
        let mut packet = verified(&stream);
        packet.payload.words[0].confidence[if is_flagged { hit.clone() } else { 0..0 }].fill(Confidence::UNCHECKED);
        let taken = Taken::of(format, &made.list, &[packet]);

        let place = |bit: u64| if is_cut && bit >= 8 * hit.end as u64 { bit - 8 * hit.len() as u64 } else { bit };
        let lists = |bytes: std::ops::Range<u64>| ["lost", "doubtful"].iter().any(|list| lists(&taken.index[list], bytes.clone()));
        let own = whole.frames.iter().find(|frame| frame.end() > 8 * hit.start as u64).unwrap();
        let is_listed = lists(own.start / 8..(place(8 * hit.end as u64).max(own.end()) + own.layout.bits as u64) / 8);
        let is_as_long = |bits: u64| (bits / 8).abs_diff(hit.len() as u64) <= 4;
        let is_whole_frames = whole.frames.iter().any(|later| is_as_long(later.end().abs_diff(own.end())));
        for sent in &whole.frames {
            let found = taken.frames.iter().find(|found| found.start == place(sent.start));
            let (start, end) = (sent.start / 8, sent.end() / 8);
            if end <= hit.start as u64 || start >= hit.end as u64 {
                prop_assert!(found.is_some_and(|found| is_same(found, sent)), "the frame at {start} was not hit by {hit:?}");
                // Only the frame just before the damage can be in doubt.
                prop_assert!(found.is_some_and(is_sure) || end + 4 >= hit.start as u64 && start < hit.start as u64, "{start}, {hit:?}");
            } else if is_flagged {
                for (part, data) in found.iter().flat_map(|found| found.layout.parts.iter().zip(&found.data)).filter(|(part, _)| !part.is_doubtful) {
                    prop_assert!(sent.layout.parts.iter().zip(&sent.data).any(|(own, own_data)| own.shape == part.shape && own_data == data));
                }
                prop_assert!(is_listed || found.is_some_and(|found| is_same(found, sent)));
            } else {
                // With no checksum, neither a burst within a channel's samples nor a cut of whole frames need show.
                prop_assert!(is_listed || if is_cut { is_whole_frames } else { found.is_some() }, "{start}, {hit:?}");
            }
        }
        prop_assert!(taken.has_losses || !is_listed);
        if format == "adario" || !is_cut && format == "armor" {
            prop_assert_eq!(&taken.channel(1)["samples"], &whole.channel(1)["samples"]);
            prop_assert_eq!(&taken.index["duration_s"], &whole.index["duration_s"]);
        }
    }

    #[test]
    fn no_mutation_makes_a_demultiplexer_panic(format in prop::sample::select(&FORMATS[..]), seed: u64, changes in 1usize..3000) {
        let (Made { list, mut stream, .. }, mut rng) = (made(format, seed, true), rng(seed));
        for _ in 0..changes {
            let at = rng.random_range(0..stream.len());
            stream[at] ^= 1 << rng.random_range(0..8);
        }
        let (mut demux, mut packets) = (demux_of(format, &list), Vec::new());
        demux.feed(&[verified(&stream)], &mut packets).unwrap();
        if demux.finish(&mut packets).is_ok() {
            let (folder, files) = (TempDir::new().unwrap(), Files::new(false));
            let mut sink = ChannelFolder::create(folder.path(), &files, &Ledger::default()).unwrap();
            prop_assert!(sink.feed(&packets).and_then(|()| sink.finish()).is_ok());
            let written: u64 = folder.path().read_dir().unwrap().map(|entry| entry.unwrap().metadata().unwrap().len()).sum();
            prop_assert!(written < 100_000 + 200 * stream.len() as u64, "{written} bytes of {}", stream.len());
        }
    }
}

#[test]
fn an_armor_sync_in_every_frame_of_a_pcm_channel_does_not_mislead() {
    let with_false_sync = |number: u8| {
        let mut frame = sample_frame(number);
        frame[23..279].fill(0);
        frame[23..27].copy_from_slice(&[0xFE, 0x6B, 0x28, 0x40]);
        frame
    };
    let stream: Vec<u8> = (0..6).flat_map(with_false_sync).skip(5).collect();
    let taken = Taken::of_bytes("armor", &ChannelList::parse(TABLE_6_4).unwrap(), &stream);
    assert_eq!(
        taken.frames.iter().map(|frame| frame.start / 8).collect::<Vec<_>>(),
        [2136, 4277, 6418, 8559, 10_700]
    );
    assert_eq!(taken.index["lost"][0]["cause"], "partial");
}
