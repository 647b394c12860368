//! The analogue blocks against real signals and against vhs-decode.

use std::collections::BTreeSet;
use std::f64::consts::{FRAC_PI_2, TAU};
use std::fs;
use std::process::Command;

use serde_json::Value;

use crate::support::{Bench, repository};
use crate::video::play;
use crate::video_measures::{PAL_M, SYSTEMS, apart, samples};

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

/// Plays `tape.u8` to `theirs.tbc`.
fn vhs_decode(bench: &Bench, system: &str, format: &str) {
    let line = format!("--system {system} --tf {format} -f 40 --no_resample -t 2 tape.u8 theirs");
    let output = Command::new("vhs-decode").args(line.split(' ')).current_dir(bench.path("")).output();
    assert!(output.unwrap().status.success());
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
        vhs_decode(&bench, system.name, format);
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

#[test]
#[ignore = "needs ../shared"]
fn the_tapes_from_the_field_give_all_their_fields_with_steady_bars() {
    let system = &SYSTEMS[0];
    for name in ["240p", "240p-plain-sync", "carrier-high", "macrovision", "short-sync", "tracking-sag"] {
        let bench = Bench::new();
        let path = repository().join(format!("../shared/captures/field/vhs-{name}.u8"));
        bench.write("tape.u8", fs::read(path).unwrap());
        let played = play(&bench, "-f vhs --rate 20M");
        let is_progressive = name.starts_with("240p");
        assert_eq!(played.ran.status, 0, "{name}");
        assert_eq!(
            played.column("tracks", "progressive"),
            vec![is_progressive; if is_progressive { 6 } else { 4 }]
        );
        let [luma, chroma] = [&played.data, &bench.read("out_chroma.tbc")].map(|file| samples(file));
        let tops: Vec<usize> = system.fields(&luma).into_iter().map(|field| system.bars(field).top).collect();
        assert!(
            tops.iter().skip(if is_progressive { 1 } else { 2 }).zip(&tops).all(|(a, b)| a == b),
            "{name} {tops:?}"
        );
        for (luma, chroma) in system.fields(&luma).into_iter().zip(system.fields(&chroma)) {
            let bars = system.bars(luma);
            let sizes = (110..240).step_by(8).map(|row| system.amplitude(chroma, row..row + 8, 4.5 / 8.0));
            let evenness = sizes.clone().fold(f64::MAX, f64::min) / sizes.fold(0.0, f64::max);
            println!("{name}: {bars:.1?}, and the weakest colour is {evenness:.2} of the strongest");
            assert!(
                bars.black.abs() < 2.0
                    && (bars.white - 75.0).abs() < 3.0
                    && bars.wobble <= 2
                    && evenness > 0.8,
                "{name}"
            );
        }
    }
}

/// The real and the imaginary part of a tone in some samples, at so many cycles a sample.
fn phasor(samples: &[f64], frequency: f64) -> [f64; 2] {
    let mean = samples.iter().sum::<f64>() / samples.len() as f64;
    let term =
        |(n, sample): (usize, &f64), turn: f64| (sample - mean) * (TAU * frequency * n as f64 + turn).cos();
    [0.0, FRAC_PI_2].map(|turn| samples.iter().enumerate().map(|own| term(own, turn)).sum())
}

#[test]
#[ignore = "needs vhs-decode on the PATH"]
fn vhs_decode_reads_our_pal_m_and_mesecam_in_colour() {
    let record = |system: &str| {
        let bench = Bench::new();
        bench
            .run(&format!("record bars -f vhs -o tape.u8 --set input.fields=8 --set input.system={system}"))
            .exits(0);
        vhs_decode(&bench, &system.replace('-', ""), "vhs");
        samples(&bench.read("theirs_chroma.tbc"))
    };
    let (hue, saturation) = PAL_M.errors_of_bars(PAL_M.fields(&record("pal-m"))[2]);
    println!("PAL-M: hues within {hue:.1}°, and saturation within {saturation:.2}");
    assert!(hue < 8.0 && saturation < 0.2);

    // It gives the FM carrier, at four times 4.406 MHz in its rows of 1135 samples.
    let system = &SYSTEMS[1];
    let chroma = record("mesecam");
    let field = system.fields(&chroma)[2];
    // The strongest frequency in a bar, over the rows that have the same component as one.
    let hertz = |first: usize, bar: usize| {
        let power = |kilohertz: &i32| {
            let own = |row: usize| &field[row * system.width + 185 + 922 * (4 * bar + 2) / 32..][..56];
            let rows = (first..first + 40).step_by(2);
            let parts = rows.flat_map(|row| phasor(own(row), f64::from(*kilohertz) * 1e3 / 17_734_475.0));
            parts.map(|part| part * part).sum::<f64>() as u64
        };
        f64::from((3800..4900).step_by(5).max_by_key(power).unwrap()) * 1e3
    };
    for (bar, [blue, red]) in [(1, [-230e3, -45.5e3]), (2, [77.5e3, 280e3]), (5, [-77.5e3, -280e3])] {
        let misses = |first: usize| {
            [(first, blue), (first + 1, red)]
                .map(|(row, deviation)| (hertz(row, bar) - hertz(row, 0) - deviation).abs())
        };
        let miss = [100, 101]
            .map(|first| misses(first).into_iter().fold(0.0, f64::max))
            .into_iter()
            .fold(f64::MAX, f64::min);
        println!("MESECAM: bar {bar} is within {miss} Hz");
        assert!(miss < 70e3);
    }
}

#[test]
#[ignore = "needs vhs-decode on the PATH"]
fn a_noisy_tape_has_no_more_noise_beside_its_detail_than_in_vhs_decode() {
    // Cycles in 512 samples: 0.3, 0.8 and 1.4 MHz. vhs-decode passes little above that.
    const TONES: [f64; 3] = [12.0, 30.0, 50.0];
    let (bench, system) = (Bench::new(), &SYSTEMS[0]);
    bench.run("record bars -f vhs -o tape.u8 --set input.fields=2").exits(0);
    let mut luma = samples(&play(&bench, "-f vhs").data);
    for row in
        luma.chunks_mut(system.width).enumerate().filter(|(row, _)| (22..255).contains(&(row % system.rows)))
    {
        for (x, sample) in row.1.iter_mut().enumerate().take(880).skip(150) {
            *sample = 33_000.0
                + TONES.iter().map(|cycles| 1400.0 * (TAU * cycles * x as f64 / 512.0).cos()).sum::<f64>();
        }
    }
    bench.write("out.tbc", luma.iter().flat_map(|&sample| (sample as u16).to_le_bytes()).collect::<Vec<_>>());
    let deck = crate::support::set(
        "input.fields=12 noise.snr_db=12 adc.level=0.2 add1.other_gain=0 add2.other_gain=0",
    );
    bench.run(&format!("record out.tbc -f vhs -o tape.u8 --force {deck}")).exits(0);
    vhs_decode(&bench, "ntsc", "vhs");
    let both = [play(&bench, "-f vhs").data, bench.read("theirs.tbc")].map(|file| samples(&file));
    for cycles in TONES {
        // No filter changes a tone's power over that of the noise beside it.
        let [ours, theirs] = both.each_ref().map(|luma| {
            let rows = system
                .fields(luma)
                .into_iter()
                .skip(1)
                .take(6)
                .flat_map(|field| field.chunks(system.width).take(240).skip(40));
            let power = |cycles: f64| {
                rows.clone()
                    .flat_map(|row| phasor(&row[250..762], cycles / 512.0))
                    .map(|part| part * part)
                    .sum::<f64>()
            };
            10.0 * (2.0 * power(cycles) / (power(cycles - 3.0) + power(cycles + 3.0))).log10()
        });
        println!("{cycles} cycles: {ours:.1} dB, and {theirs:.1} dB in vhs-decode");
        assert!(ours > theirs - 0.3);
    }
}
