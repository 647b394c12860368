//! Every parser and every deframer, on sound files with random changes: no panic, no hang and no runaway memory.

use std::io::Read;
use std::process::Stdio;
use std::time::{Duration, Instant};

use rand::RngExt;

use crate::dcrsi::short_zones;
use crate::nine_track::{blocks, image};
use crate::support::{Bench, Rng, random_bytes, repository, rng, set, sweep};
use crate::video_measures::wav;

const MOST_KILOBYTES: i64 = 1 << 20;
const MOST_OUTPUT_BYTES: u64 = 1 << 30;

/// Changes a file in a few places, half of them in its first bytes, where headers are.
fn mutated(rng: &mut Rng, sound: &[u8]) -> Vec<u8> {
    let mut bytes = sound.to_vec();
    for _ in 0..rng.random_range(1..5) {
        let end = if rng.random() { bytes.len() } else { bytes.len().min(300) };
        let at = rng.random_range(0..=end);
        let span = at..bytes.len().min(at + (sound.len() as f64).powf(rng.random_range(0.0..0.9)) as usize);
        let digits =
            bytes[at..].iter().take(200).position(u8::is_ascii_digit).map(|first| at + first..at + first + 1);
        let (span, new) = match rng.random_range(0..8) {
            0 => (at..bytes.len().min(at + 1), vec![rng.random()]),
            1 => (
                at..bytes.len().min(at + 4),
                [[0xFF; 4], [0; 4], [0xFF, 0xFF, 0xFF, 0x7F]][rng.random_range(0..3)].to_vec(),
            ),
            2 => (span, Vec::new()),
            3 => (at..at, bytes[span].to_vec()),
            4 => (span.clone(), random_bytes(rng.random(), span.len())),
            5 => {
                (span.clone(), bytes[rng.random_range(0..=bytes.len() - span.len())..][..span.len()].to_vec())
            }
            6 if rng.random_ratio(1, 3) => (at..bytes.len(), Vec::new()),
            _ => (
                digits.unwrap_or(at..at),
                ["0", "-1", "99999", "18446744073709551615", "1e300", "0.0000001"][rng.random_range(0..6)]
                    .into(),
            ),
        };
        bytes.splice(span, new);
    }
    bytes
}

#[allow(clippy::zombie_processes, reason = "`wait4` reaps it, and also gives its memory")]
fn survives(bench: &Bench, line: &str) -> (i32, String) {
    let stderr = std::fs::File::create(bench.path("stderr")).unwrap();
    let mut child =
        bench.command(line).stdin(Stdio::null()).stdout(Stdio::null()).stderr(stderr).spawn().unwrap();
    let (began, mut status, mut usage) = (Instant::now(), 0, std::mem::MaybeUninit::<libc::rusage>::zeroed());
    let written = || {
        std::fs::read_dir(bench.path("out"))
            .unwrap()
            .filter_map(|entry| Some(entry.ok()?.metadata().ok()?.len()))
            .sum::<u64>()
    };
    // SAFETY: the child is ours and not yet waited for, and both pointers are valid.
    while unsafe { libc::wait4(child.id() as i32, &mut status, libc::WNOHANG, usage.as_mut_ptr()) } == 0 {
        if began.elapsed() > Duration::from_secs(120) || written() > MOST_OUTPUT_BYTES {
            child.kill().unwrap();
        }
        std::thread::sleep(Duration::from_millis(2));
    }
    // SAFETY: zeros are a valid `rusage`.
    let kilobytes =
        unsafe { usage.assume_init() }.ru_maxrss / if cfg!(target_os = "macos") { 1024 } else { 1 };
    let mut said = Vec::new();
    std::fs::File::open(bench.path("stderr")).unwrap().take(2000).read_to_end(&mut said).unwrap();
    let said = String::from_utf8_lossy(&said);
    let has_ended_well =
        libc::WIFEXITED(status) && libc::WEXITSTATUS(status) <= 3 && !said.contains("panicked");
    assert!(has_ended_well && kilobytes < MOST_KILOBYTES, "{line}: status {status}, {kilobytes} kB\n{said}");
    (libc::WEXITSTATUS(status), said.into())
}

/// Each case is a file in the bench, and a command that reads it. Its outputs go to the folder `out`.
fn try_each(bench: &Bench, rounds: u64, cases: &[(&str, &str)]) {
    let sound: Vec<_> = bench.files().into_iter().map(|name| (bench.read(&name), name)).collect();
    let put_back = |name: &str| {
        sound.iter().filter(|(_, own)| own == name).for_each(|(bytes, _)| bench.write(name, bytes))
    };
    let clean_up = || {
        let _ = (std::fs::remove_dir_all(bench.path("out")), std::fs::remove_file(bench.path("data")));
        std::fs::create_dir(bench.path("out")).unwrap();
        ["data.partial", "data.checkpoint"].into_iter().for_each(put_back);
    };
    // A command that fails before it reads its file would test nothing.
    for (_, line) in cases {
        clean_up();
        let (status, said) = survives(bench, line);
        let is_noise = line.contains("t.csv") || line.contains("t.flac");
        assert!(
            matches!(status, 0 | 3) || (is_noise && said.contains("no recording found")),
            "{line}\n{said}"
        );
    }
    sweep(rounds * cases.len() as u64, |seed| {
        let (file, line) = cases[seed as usize % cases.len()];
        clean_up();
        bench.write(file, mutated(&mut rng(seed), &sound.iter().find(|(_, name)| name == file).unwrap().0));
        let result = std::panic::catch_unwind(|| survives(bench, line));
        put_back(file);
        result.unwrap();
    });
}

/// Frames of 192 samples of noise, which are stored as they are.
fn flac() -> Vec<u8> {
    let crc = |bytes: &[u8], polynomial: u32, bits: u32| {
        let shift = |crc: u32, _| crc << 1 ^ (polynomial * (crc >> (bits - 1)));
        bytes.iter().fold(0, |crc, &byte| (0..8).fold(crc ^ u32::from(byte) << (bits - 8), shift))
    };
    let mut file = [&b"fLaC\x80\0\0\x22\0\xC0\0\xC0\0\0\0\0\0\0\x09\xC4\0\xF0"[..], &[0; 20]].concat();
    for number in 0..20 {
        let mut frame = vec![0xFF, 0xF8, 0x10, 0x08, number];
        frame.extend([crc(&frame, 0x107, 8) as u8, 0x02]);
        frame.extend(random_bytes(number.into(), 2 * 192));
        frame.extend((crc(&frame, 0x1_8005, 16) as u16).to_be_bytes());
        file.extend(frame);
    }
    file
}

#[test]
fn mutations_of_what_is_parsed_do_no_harm() {
    let bench = Bench::new();
    let tap = image(&blocks(1, &[80, 0, 300]));
    ["t.sigmf-data", "t.sigmf", "t.wav", "t.tbin"]
        .into_iter()
        .for_each(|name| drop(bench.record("gcr6250", &tap, name, &set("frame.bursts=false"))));
    bench.write("t.tap", tap);
    bench.write(
        "t.csv",
        (0..400).fold("Time [s],Channel 0\n".to_owned(), |text, n| {
            text + &format!("{:.6},{}\n", f64::from(n) * 1e-6, n % 7)
        }),
    );
    bench.write("t.flac", flac());
    bench.write("times.csv", "day,time\n197,14:50:42\n197,14:50:43\n");
    bench.write("blocks.csv", "20000,45296789\n20032,45296800\n");
    bench.write("own.toml", bench.run("graph gcr6250").text());
    ["vlds32", "sdlt1"].into_iter().for_each(|format| {
        bench.write(&format!("{format}.toml"), bench.run(&format!("formats --tables {format}")).text())
    });
    bench.run("play t.tbin -o first.tap --report r.json").exits(0);
    bench.run("play t.tbin -o part.tap --report p.json --part 1/1").exits(0);
    bench.run("record bars -f vhs -o v.u8 --set input.fields=1").exits(0);
    bench.run("play v.u8 -f vhs -o v.tbc").exits(0);
    bench.write("sound.wav", wav(0.02, |time| [time, -time]));
    bench.write("list.toml", "version = 1\nframe_rate = 100\n[[channel]]\nnumber = 4\ntype = 'serial'\nfile = 't.tap'\nrate = 40e3\n");
    bench.write(
        "tapeflow-media.json",
        std::fs::read(repository().join("tests/stored/media/tapeflow-media.json")).unwrap(),
    );
    let stream = bench.run("mux list.toml -f adario -o -").exits(0).stdout;
    bench.record("id1", &stream.repeat(8), "m.bits", "");
    bench.run("play m.bits -f id1 -o m.bin --report m.json").exits(0);
    crate::stored::unfinished_run(&bench);
    #[rustfmt::skip]
    try_each(&bench, 6, &[
        ("t.sigmf-meta", "play t.sigmf-meta -f gcr6250 -o out/o"),
        ("t.sigmf", "play t.sigmf -f gcr6250 -o out/o"),
        ("t.wav", "play t.wav -f gcr6250 -o out/o"),
        ("t.tbin", "play t.tbin -o out/o"),
        ("t.csv", "play t.csv -f id1 -o out/o"),
        ("t.flac", "play t.flac -f id1 -o out/o"),
        ("t.tap", "extract t.tap -o out"),
        ("t.tap", "record t.tap -f sdlt1 -o out/o.bits"),
        ("times.csv", "record times.csv -f irig-b -o out/o.wav"),
        ("blocks.csv", "record blocks.csv -f dcrsi-longitudinal -o out/o.wav"),
        ("own.toml", "run own.toml t.tbin -o out/o"),
        ("vlds32.toml", "record t.tap -f vlds32e --tables vlds32.toml -o out/o.bits"),
        ("sdlt1.toml", "record t.tap -f sdlt1 --tables sdlt1.toml -o out/o.bits"),
        ("r.json", "verify r.json"),
        ("r.json", "merge r.json p.json -o out/o --report out/r"),
        ("p.json", "merge p.json -o out/o --report out/r"),
        ("v.tbc.json", "record v.tbc -f vhs -o out/o.u8"),
        ("sound.wav", "record bars -f vhs --audio sound.wav --set input.fields=1 -o out/o.u8"),
        ("list.toml", "mux list.toml -f armor -o out/o"),
        ("m.json", "demux m.bin -f adario --damage m.json -o out"),
        ("tapeflow-media.json", "serve . --stdio"),
        ("data.checkpoint", "run id1.toml tape.s8 -o data --resume --report out/r"),
    ]);
}

#[test]
fn mutations_of_what_is_deframed_do_no_harm() {
    let (bench, data) = (Bench::new(), random_bytes(2, 70_000));
    let mut cases = Vec::new();
    let mut add = |file: &str, format: &str, data: &[u8], options: &str| {
        bench.record(format, data, file, options);
        cases.push((
            file.to_owned(),
            format!("play {file} -f {format} --effort fast -o out/o.y4m --report out/r --html out/h"),
        ));
    };
    ["id1", "mil2179", "stanag8mm", "vlds32e"]
        .into_iter()
        .for_each(|format| add(&format!("{format}.bits"), format, &data, ""));
    add("dcrsi.bits", "dcrsi", &data, &short_zones());
    add("vlds.wav", "vlds32", &data[..100], &set("frame.format_zone=0"));
    add("gcr.s8", "gcr6250", &data[..20_000], "");
    add("sdlt.s8", "sdlt1", &data[..20_000], "");
    add("irig.wav", "irig-b", b"197,14:50:42\n197,14:50:43\n", "");
    add("search.wav", "dcrsi-longitudinal", b"20000,45296789\n20032,45296800\n20064,45296811\n", "");
    add("servo.wav", "vlds-longitudinal", "0\n1\n".repeat(20).as_bytes(), "");
    bench.run("record bars -f hi8 -o hi8.u8 --set input.fields=3").exits(0);
    cases.push(("hi8.u8".into(), "play hi8.u8 -f hi8 -o out/o.tbc --audio out/o.wav".into()));
    for (name, graph) in [("qic.s8", "qic"), ("pcm.s8", "irig-pcm")] {
        let graph = repository().join("examples").join(graph);
        bench.write("data", &data[..10_000]);
        bench.write("record.toml", std::fs::read(format!("{}-record.toml", graph.display())).unwrap());
        bench.write(&format!("{name}.toml"), std::fs::read(graph.with_extension("toml")).unwrap());
        bench.run(&format!("run record.toml data -o {name}")).exits(0);
        let line = format!("run {name}.toml {name} -o out/o --report out/r --html out/h");
        cases.extend([(name.to_owned(), line.clone()), (format!("{name}.toml"), line)]);
    }
    bench.write("pcm", &data[..20_000]);
    let mut voice = wav(0.1, |time| [time, time]);
    // One channel of twice the length.
    (voice[22], voice[32]) = (1, 2);
    voice[24..32].copy_from_slice(&[25_000_u32, 50_000].map(u32::to_le_bytes).concat());
    bench.write("voice.wav", voice);
    bench.write("list.toml", "version = 1\nframe_rate = 100\n[[channel]]\nnumber = 4\ntype = 'serial'\nfile = 'pcm'\nrate = 400e3\n[[channel]]\nnumber = 5\ntype = 'analogue'\nfile = 'voice.wav'\nrate = 25e3\n");
    for multiplex in ["submux", "armor", "adario"] {
        bench.run(&format!("mux list.toml -f {multiplex} -o {multiplex}")).exits(0);
        cases.push((
            multiplex.into(),
            format!("demux {multiplex} -f {multiplex} --channels list.toml -o out"),
        ));
    }
    try_each(&bench, 3, &cases.iter().map(|(file, line)| (file.as_str(), line.as_str())).collect::<Vec<_>>());
}
