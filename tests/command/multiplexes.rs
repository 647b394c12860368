//! `mux`, `demux` and `play --demux`.

use serde_json::Value;

use crate::support::{Bench, random_bytes, repository, set};

/// PCM at 400 kbit/s, a tone at 16 kS/s and time, for 0.63 s.
fn channels(bench: &Bench, more: &str) -> (Vec<u8>, Vec<i16>) {
    let (pcm, tone) =
        (random_bytes(1, 31_500), (0..10_080).map(|n| 16 * (1000.0 * (0.2 * f64::from(n)).sin()) as i16));
    let tone: Vec<i16> = tone.collect();
    let header =
        b"RIFF\0\0\0\0WAVEfmt \x10\0\0\0\x01\0\x01\0\x80\x3E\0\0\0\x7D\0\0\x02\0\x10\0data\xC0\x4E\0\0";
    bench.write("pcm.bin", &pcm);
    bench.write(
        "voice.wav",
        header
            .iter()
            .copied()
            .chain(tone.iter().flat_map(|sample| sample.to_le_bytes()))
            .collect::<Vec<u8>>(),
    );
    let list = "[[channel]]\nnumber = 4\ntype = \"serial\"\nfile = \"pcm.bin\"\nrate = 400e3\n\
                [[channel]]\nnumber = 5\ntype = \"analogue\"\nfile = \"voice.wav\"\n";
    bench.write("list.toml", format!("version = 1\n{more}\n{list}"));
    (pcm, tone)
}

fn index(bench: &Bench, folder: &str) -> Value {
    serde_json::from_slice(&bench.read(&format!("{folder}/index.json"))).unwrap()
}

fn samples(wav: &[u8]) -> Vec<i16> {
    wav[80..].as_chunks().0.iter().map(|&pair| i16::from_le_bytes(pair)).collect()
}

#[test]
fn armor_and_adario_go_through_files_and_pipes_and_nothing_is_overwritten() {
    for (format, more) in
        [("armor", "frame_rate = 100\nsetup = \"pcm.bin\"\ntape_block = 4356"), ("adario", "")]
    {
        let bench = Bench::new();
        let (pcm, tone) = channels(&bench, more);
        let stream = bench.run(&format!("mux list.toml -f {format} -o -")).exits(0).stdout;
        let with_rate = String::from_utf8(bench.read("list.toml")).unwrap() + "rate = 16000\n";
        bench.write("list.toml", with_rate);
        let line = format!("demux - -f {} -o out --channels list.toml", format.to_uppercase());
        let ran = bench.pipe(&line, &stream).exits(0).says("channel files in out");
        assert_eq!(ran.stderr.contains("provisional"), format == "adario");
        assert!(
            bench.read("out/channel-04.bin") == pcm
                && samples(&bench.read("out/channel-05.wav")).starts_with(&tone)
        );
        assert!(format != "armor" || bench.read("out/setup.bin") == pcm);
        bench.pipe(&line, &stream).exits(2).says("--force");
        bench
            .run(&format!("mux list.toml -f {format} -o pcm.bin --force"))
            .exits(2)
            .says("an input is never overwritten");
    }
}

#[test]
fn a_lost_track_becomes_a_gap_in_each_channel_and_the_sound_keeps_its_place() {
    let bench = Bench::new();
    let (pcm, tone) = channels(&bench, "frame_rate = 50");
    let stream = bench.run("mux list.toml -f adario -o -").exits(0).stdout;
    bench.record("id1", &stream, "t.s8", &set("dropouts.lost_tracks=2"));
    bench
        .run("play t.s8 -f id1 --demux adario -o out --report r.json")
        .exits(3)
        .says("index.json lists them");
    assert!(bench.read("out/tape.bin").starts_with(&stream[..2 * 36_108]));

    let (index, sound) = (index(&bench, "out"), samples(&bench.read("out/channel-05.wav")));
    let gaps = |channel: usize| {
        let gap = |gap: &Value| {
            (gap["sample"].as_u64().unwrap() as usize, gap["samples"].as_u64().unwrap() as usize)
        };
        index["channels"][channel]["gaps"].as_array().unwrap().iter().map(gap).collect::<Vec<_>>()
    };
    // Blocks 11 to 17 touch the track.
    assert_eq!(
        (gaps(2), gaps(1)),
        (vec![(11 * 320, 320), (12 * 320, 6 * 320)], vec![(11 * 8000, 8000), (12 * 8000, 0)])
    );
    assert!(sound[..12 * 320] == tone[..12 * 320] && sound[18 * 320..tone.len()] == tone[18 * 320..]);
    assert!(sound[12 * 320..18 * 320].iter().all(|&sample| sample == 0));
    assert!(bench.read("out/channel-04.bin") == [&pcm[..12_000], &pcm[18_000..]].concat());
    assert_eq!(index["channels"][1]["gaps"][1]["end_s"], 0.36);
}

#[test]
fn merged_parts_and_their_report_give_the_channels_and_gaps_of_one_run() {
    let bench = Bench::new();
    channels(&bench, "frame_rate = 50");
    let stream = bench.run("mux list.toml -f adario -o -").exits(0).stdout;
    for damage in ["dropouts.lost_tracks=2", "noise.snr_db=10.8"] {
        bench.record("id1", &stream, "t.s8", &set(damage));
        let play = "play t.s8 -f id1 --effort fast --force";
        bench.run(&format!("{play} --demux adario -o whole")).exits(3);
        for n in [1, 2] {
            bench.run(&format!("{play} --part {n}/2 -o {n}.bin --report {n}.json"));
        }
        bench.run("merge 1.json 2.json -o data.bin --report data.json --force").exits(3);
        bench.run("demux data.bin -f adario --damage data.json -o later --force").exits(3);
        assert!(index(&bench, "later")["channels"][1]["gaps"][0]["state"] == "doubtful");
        for name in ["index.json", "channel-04.bin", "channel-05.wav"] {
            assert!(bench.read(&format!("later/{name}")) == bench.read(&format!("whole/{name}")), "{name}");
        }
    }
    let line = "demux - -f adario --damage data.json -o other";
    let mut changed = bench.read("data.bin");
    changed[50_000] ^= 1;
    bench.pipe(line, &changed).exits(1).says("not what data.json describes");
    bench.pipe(line, &changed[1..]).exits(1).says("and data.json says");
    bench.run("demux data.bin -f adario --damage list.toml -o other").exits(1).says("no report");
    assert!(!bench.path("other/index.json").exists());
}

#[test]
fn a_tape_with_no_sound_frame_is_not_taken_for_another_multiplex() {
    let bench = Bench::new();
    channels(&bench, "frame_rate = 50");
    let stream = bench.run("mux list.toml -f adario -o -").exits(0).stdout;
    bench.record("id1", &stream, "t.s8", &set("noise.snr_db=10"));
    let play = "play t.s8 -f id1 --effort fast --force -o out --demux";
    bench.run(&format!("{play} adario")).exits(1).says("one sound frame to lock");
    bench.run(&format!("{play} submux")).exits(1).says("Check the multiplex's name");
}

#[test]
fn the_printed_graphs_of_a_multiplex_run() {
    let bench = Bench::new();
    let (pcm, _) = channels(&bench, "");
    bench.write("mux.toml", bench.run("graph adario --record").exits(0).stdout);
    bench.write("demux.toml", bench.run("graph ADARIO").exits(0).stdout);
    bench.run("run mux.toml list.toml -o stream").exits(0);
    bench.run("run demux.toml stream -o out").exits(0);
    assert!(bench.read("out/channel-04.bin") == pcm);
    bench
        .run("run demux.toml stream -o other --set words.type=reported_words")
        .exits(2)
        .says("or set `report`");
    assert!(bench.run("graph armor --dot").exits(0).text().contains("armor_demux"));
}

#[test]
fn the_example_takes_submux_out_of_adario_on_id1() {
    let (bench, pcm) = (Bench::new(), random_bytes(2, 60_000));
    bench.write("pcm.bin", &pcm);
    bench.write("notes.txt", "Flight 12, second pass");
    let channel = |number: u8, kind: &str, file: &str, rate: f64| {
        format!("[[channel]]\nnumber = {number}\ntype = \"{kind}\"\nfile = \"{file}\"\nrate = {rate}\n")
    };
    bench.write(
        "inner.toml",
        format!(
            "version = 1\nbit_rate = 2e6\n{}{}",
            channel(1, "text", "notes.txt", 1200.0),
            channel(4, "serial", "pcm.bin", 1e6)
        ),
    );
    bench.write("outer.toml", format!("version = 1\n{}", channel(2, "serial", "inner.bin", 2.0003e6)));
    bench.run("mux inner.toml -f submux -o inner.bin").exits(0);
    let stream = bench.run("mux outer.toml -f adario -o -").exits(0).stdout;
    std::fs::copy(repository().join("examples/submux-in-adario.toml"), bench.path("graph.toml")).unwrap();
    let line = "run graph.toml t.s8 -o tape.bin -o adario -o submux --force";

    bench.record("id1", &stream, "t.s8", "");
    bench.run(line).exits(0);
    assert!(
        bench.read("submux/channel-04.bin") == pcm
            && bench.read("submux/channel-01.txt") == b"Flight 12, second pass"
    );
    let duration = index(&bench, "submux")["duration_s"].clone();

    bench.record("id1", &stream, "t.s8", &set("dropouts.lost_tracks=1"));
    bench.run(line).exits(3);
    let index = index(&bench, "submux");
    assert_eq!((&index["duration_s"], &index["lost"][0]["frames_are_estimated"]), (&duration, &false.into()));
    assert!(index["channels"][1]["gaps"].as_array().is_some_and(|gaps| !gaps.is_empty()));
}

#[test]
fn a_wrong_list_or_stream_is_named() {
    let bench = Bench::new();
    channels(&bench, "");
    bench.run("mux list.toml -f submux -o out").exits(1).says("list.toml: channel 5").says("15873.0");
    bench.run("mux list.toml -f armor -o out").exits(1).says("frame_rate");
    bench.run("mux list.toml -f armour -o out").exits(2).says("armor");
    bench.run("demux pcm.bin -f armor -o out").exits(2).says("--channels");
    bench.run("demux pcm.bin -f adario -o out").exits(1).says("pcm.bin").says("no adario frame");
    bench.run("play voice.wav -f irig-b --demux submux -o out").exits(2).says("no stream of bytes");
    for (list, complaint) in [
        ("frame_rate = 1", "version = 1"),
        ("version = 2", "version = 1"),
        ("version = 1\nrat = 3", "rat"),
        ("version = 1", "no channel"),
    ] {
        bench.write("list.toml", list);
        bench.run("mux list.toml -f adario -o made").exits(1).says("list.toml").says(complaint);
    }
    assert!(!bench.path("made").exists() && !bench.path("out/index.json").exists());
}
