//! The analogue blocks against real signals and against vhs-decode.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use serde_json::Value;

use crate::support::{Bench, repository};
use crate::video::play;
use crate::video_measures::{SYSTEMS, apart, samples};

fn copy_real(bench: &Bench, names: &[String]) {
    names.iter().for_each(|name| {
        bench.write(name, fs::read(repository().join("../shared/captures/real").join(name)).unwrap())
    });
}

/// Records the shared fields, and gives their luminance.
fn record_shared(bench: &Bench, format: &str, system: &str) -> Vec<f64> {
    copy_real(bench, &[".tbc", "_chroma.tbc", ".tbc.json"].map(|end| format!("{system}{end}")));
    bench.run(&format!("record {system}.tbc -f {format} -o tape.u8 --set input.fields=8")).exits(0);
    samples(&bench.read(&format!("{system}.tbc")))
}

#[test]
#[ignore = "needs ../shared"]
fn the_shared_fields_come_back() {
    for (format, system) in
        ["svhs", "hi8"].into_iter().flat_map(|format| SYSTEMS.iter().map(move |system| (format, system)))
    {
        let bench = Bench::new();
        let given = record_shared(&bench, format, system.name);
        let played = samples(&play(&bench, "").data);
        let results: Vec<_> = system
            .fields(&played)
            .into_iter()
            .zip(system.fields(&given).into_iter().cycle())
            .map(|(played, given)| system.psnr(given, played))
            .collect();
        println!("{format} {}: {results:.1?}", system.name);
        assert!(results.len() == 8 && results.iter().all(|&(psnr, shift)| psnr > 30.0 && shift.abs() <= 3));
    }
}

#[test]
#[ignore = "needs ../shared"]
fn a_laserdisc_gives_straight_bars_of_the_right_hues() {
    let (bench, system) = (Bench::new(), &SYSTEMS[0]);
    copy_real(&bench, &["laserdisc-ntsc-bars.u8".into()]);
    bench.write("disc.toml", fs::read(repository().join("examples/laserdisc.toml")).unwrap());
    bench.run("run disc.toml laserdisc-ntsc-bars.u8 --rate 28.636M -o disc.tbc").exits(0).says("3 fields");
    let (luma, chroma) = (samples(&bench.read("disc.tbc")), samples(&bench.read("disc_chroma.tbc")));
    for (luma, chroma) in system.fields(&luma).into_iter().zip(system.fields(&chroma)) {
        let edge = |row: usize| (120..160).position(|x| luma[row * system.width + x] > 29_000.0).unwrap();
        assert!((30..180).map(edge).max().unwrap() - (30..180).map(edge).min().unwrap() <= 1);
        for (bar, hue) in (1..).zip([167.0, 283.0, 241.0, 61.0, 103.0, 347.0]) {
            let miss = (40..160)
                .map(|row| apart(system.colour(chroma, row, (f64::from(bar) + 0.5) / 7.0).0, hue))
                .sum::<f64>()
                / 120.0;
            assert!(miss.abs() < 7.0, "bar {bar}: {miss}");
        }
    }
}

#[test]
#[ignore = "needs ../shared"]
fn real_vhs_has_its_lines_and_its_sync_tips() {
    let bench = Bench::new();
    copy_real(&bench, &["vhs-ntsc-13-lines.s16".into()]);
    bench.run("play vhs-ntsc-13-lines.s16 -f vhs -o out.s16 --set luminance.to_rate=40M").exits(0);
    let hertz: Vec<f64> = bench
        .read("out.s16")
        .as_chunks()
        .0
        .iter()
        .map(|&pair| 3.9e6 + 1e6 * f64::from(i16::from_le_bytes(pair)) / 32_768.0)
        .collect();
    let smooth: Vec<f64> = hertz.windows(40).map(|near| near.iter().sum::<f64>() / 40.0).collect();
    let edges: Vec<usize> = (200..smooth.len() - 300)
        .filter(|&n| smooth[n - 1] >= 3.58e6 && smooth[n..n + 150].iter().all(|&level| level < 3.58e6))
        .collect();
    let line = (edges[edges.len() - 1] - edges[0]) as f64 / (edges.len() - 1) as f64;
    let tip = edges.iter().map(|edge| smooth[edge + 110]).sum::<f64>() / edges.len() as f64;
    println!("{} lines of {line:.1} samples, with tips at {tip:.0} Hz", edges.len());
    assert!(edges.len() >= 12 && (line - 2542.0).abs() < 1.0 && (tip - 3.44e6).abs() < 0.02e6);
}

fn keys(value: &Value, path: &str) -> Vec<String> {
    match value {
        Value::Object(map) => {
            map.iter().flat_map(|(key, value)| keys(value, &format!("{path}.{key}"))).collect()
        }
        Value::Array(list) => keys(&list[0], path),
        _ => vec![path.into()],
    }
}

#[test]
#[ignore = "needs ../shared, and vhs-decode on the PATH"]
fn vhs_decode_makes_the_same_picture_of_our_recordings() {
    for (format, system) in [
        ("svhs", &SYSTEMS[0]),
        ("svhs", &SYSTEMS[1]),
        ("hi8", &SYSTEMS[0]),
        ("hi8", &SYSTEMS[1]),
        ("vhs", &SYSTEMS[0]),
    ] {
        let bench = Bench::new();
        record_shared(&bench, format, system.name);
        let ours = samples(&play(&bench, "").data);
        let line = format!("--system {} --tf {format} -f 40 --no_resample -t 2 tape.u8 theirs", system.name);
        assert!(
            Command::new("vhs-decode")
                .args(line.split(' '))
                .current_dir(bench.path(""))
                .output()
                .unwrap()
                .status
                .success()
        );
        let [our_json, their_json] = ["out", "theirs"]
            .map(|name| serde_json::from_slice::<Value>(&bench.read(&format!("{name}.tbc.json"))).unwrap());
        let index = 2 + usize::from(their_json["fields"][2]["isFirstField"] == false);
        let (psnr, shift) =
            system.psnr(system.fields(&ours)[2], system.fields(&samples(&bench.read("theirs.tbc")))[index]);
        let [our_chroma, their_chroma] =
            ["out", "theirs"].map(|name| samples(&bench.read(&format!("{name}_chroma.tbc"))));
        let hue = |bar: i32| {
            let hue = |chroma: &[f64], row| system.colour(chroma, row, (f64::from(bar) + 0.55) / 7.0).0;
            ((60..160)
                .map(|row| {
                    apart(
                        hue(system.fields(&our_chroma)[2], row),
                        hue(system.fields(&their_chroma)[index], row),
                    )
                })
                .sum::<f64>()
                / 100.0)
                .abs()
        };
        let hue = (1..7).map(hue).fold(0.0, f64::max);
        println!("{format} {}: {psnr:.1} dB at a shift of {shift}, and hues within {hue:.1}°", system.name);
        assert!(psnr > 30.0 && shift.abs() <= 3 && hue < 5.0);
        // It writes that one only for a field that has a fault.
        let [our_keys, their_keys] = [our_json, their_json].map(|json| {
            keys(&json, "").into_iter().filter(|key| key != ".fields.decodeFaults").collect::<BTreeSet<_>>()
        });
        assert_eq!(our_keys, their_keys);
    }
}
