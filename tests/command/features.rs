//! Each feature with each format. It works, or is refused with a reason, and the manual's table is made of that.

use std::fs;

use tapeflow_flowgraphs::Format;

use crate::dcrsi::SCAN;
use crate::half_inch::{Kind, NRZI, PE, SEVEN};
use crate::nine_track::{blocks, image};
use crate::support::{Bench, Ran, TRACK, random_bytes, repository, set};

/// A short recording in one format, and how to harm it.
struct Sample {
    format: &'static str,
    data: Vec<u8>,
    /// What is set for every recording of it.
    recording: &'static str,
    /// What the output's name must end in.
    extension: &'static str,
    /// Two ways to lose some of it for good, in different places.
    harms: [&'static str; 2],
    /// How to record it and how to play it, so that the first reading is not enough.
    strain: [&'static str; 2],
}

impl Sample {
    fn of(format: &'static Format) -> Sample {
        let plain = |data: Vec<u8>| Sample {
            format: format.name,
            data,
            recording: "",
            extension: "bin",
            harms: ["dropouts.at=1,20000,90000", "dropouts.at=2,20000,90000"],
            strain: ["noise.snr_db=12", "--detector threshold"],
        };
        let table = |text: String| Sample { extension: "csv", ..plain(text.into()) };
        let vlds = |block: usize, harms| Sample {
            recording: "frame.format_zone=0",
            strain: ["noise.snr_db=13", "--detector threshold"],
            harms,
            ..plain(random_bytes(1, 4 * block))
        };
        let dcrsi = |scans: usize, recording| Sample {
            recording,
            harms: ["dropouts.lost_tracks=70,71,72,73,74,75", "dropouts.lost_tracks=78,79,80,81,82,83"],
            strain: ["transport.flutter=0.0075 transport.flutter_period=20000", ""],
            ..plain(random_bytes(1, scans * SCAN))
        };
        let half_inch = |kind: Kind, recording| Sample {
            recording,
            harms: if kind == SEVEN {
                ["dropouts.at=[[7,300,200],[8,300,200]]", "dropouts.at=[[28,300,200],[29,300,200]]"]
            } else {
                ["dropouts.at=[[9,300,200],[10,300,200]]", "dropouts.at=[[36,300,200],[37,300,200]]"]
            },
            strain: [
                "transport.flutter=0.04 transport.flutter_period=600 noise.snr_db=24",
                "--set clocks.steadiness=32",
            ],
            ..plain(image(&kind.holding(blocks(1, &[900, 900, 900, 0, 900, 900, 900, 900]))))
        };
        let of_b = ["dropouts.at=4,20000,90000", "dropouts.at=12,20000,90000"];
        let of_e = ["dropouts.at=2,20000,90000", "dropouts.at=6,20000,90000"];
        match format.name {
            "id1" | "mil2179" => plain(random_bytes(1, 4 * TRACK)),
            "stanag8mm" => plain(random_bytes(1, 2 * TRACK)),
            "dcrsi" => dcrsi(20, "frame.pre_record=68 frame.post_record=68"),
            "dcrsi240" => dcrsi(
                40,
                "frame.pre_record=68 frame.post_record=68 frame_b.pre_record=68 frame_b.post_record=68",
            ),
            "vlds32" => vlds(65_536, of_b),
            "vlds64" => vlds(131_072, of_b),
            "vlds32e" => vlds(32_768, of_e),
            "vlds64e" => vlds(65_536, of_e),
            "gcr6250" => Sample {
                recording: "frame.bursts=false",
                harms: [
                    "dropouts.at=[[9,300,200],[10,300,200],[11,300,200]]",
                    "dropouts.at=[[36,300,200],[37,300,200],[38,300,200]]",
                ],
                strain: [
                    "transport.flutter=0.02 transport.flutter_period=1500 noise.snr_db=18",
                    "--set clocks.steadiness=16",
                ],
                ..plain(image(&blocks(1, &[900, 900, 900, 0, 900, 900, 900, 900])))
            },
            "pe1600" => half_inch(PE, "frame.bursts=false"),
            "nrzi800" => half_inch(NRZI, ""),
            "nrzi7" => half_inch(SEVEN, ""),
            "sdlt1" => Sample {
                recording: "transport.samples_per_bit=2.2",
                harms: ["dropouts.lost_tracks=20,21,22,23,24", "dropouts.lost_tracks=27,28,29,30,31"],
                strain: ["noise.snr_db=17", "--detector threshold"],
                ..plain(image(&blocks(1, &[5000; 12])))
            },
            "svhs" | "hi8" | "vhs" | "video8" => Sample {
                recording: "input.fields=6",
                harms: ["dropouts.at=2,136820,300", ""],
                extension: "y4m",
                ..plain(Vec::new())
            },
            "video8-pcm" => Sample {
                harms: ["dropouts.at=1,5000,9000", ""],
                extension: "pcm",
                ..plain(random_bytes(1, 4 * 1050))
            },
            "irig-b" => table((0..4).map(|second| format!("1,00:00:0{second},{:027}\n", 0)).collect()),
            "control-track" => table((0..200).map(|number| format!("{number},3\n")).collect()),
            "dcrsi-longitudinal" => table(
                (0..100)
                    .map(|n| format!("{},{},0x0102030405\n", 20_000 + 384 * n, 45_296_789 + 125 * n))
                    .collect(),
            ),
            "vlds-longitudinal" => table("0\n0\n1\n0\n".repeat(30)),
            other => panic!("{other} needs a sample"),
        }
    }
}

/// A sample, recorded as `tape` and played whole.
struct Trial {
    sample: Sample,
    bench: Bench,
    whole: Vec<u8>,
}

/// Why a feature is refused, in the command's words.
type Cell = Result<(), String>;

/// The run must have been refused with a reason, or else have ended in one of these ways.
fn accepted(ran: Ran, statuses: &[i32]) -> Result<Ran, String> {
    if ran.status == 2 {
        let reason = ran.stderr.lines().find_map(|line| line.strip_prefix("error: "));
        return Err(reason.expect("a refusal has a reason").into());
    }
    let status = if statuses.contains(&ran.status) { ran.status } else { statuses[0] };
    Ok(ran.exits(status))
}

impl Trial {
    fn new(sample: Sample) -> Trial {
        let mut trial = Trial { sample, bench: Bench::new(), whole: Vec::new() };
        trial.bench.write("data", &trial.sample.data);
        trial.record("tape", "");
        trial.play("tape", "").exits(0);
        trial.whole = trial.output();
        assert!(
            !trial.whole.is_empty() && (trial.sample.extension != "bin" || trial.whole == trial.sample.data)
        );
        trial
    }

    fn record(&self, name: &str, settings: &str) {
        let Sample { format, data, recording, .. } = &self.sample;
        let input = if data.is_empty() { "bars" } else { "data" };
        let settings = set(&format!("{recording} {settings}"));
        self.bench.run(&format!("record {input} -f {format} -o {name}.sigmf-data {settings}")).exits(0);
    }

    fn line(&self, capture: &str, options: &str) -> String {
        let Sample { format, extension, .. } = self.sample;
        format!("play {capture}.sigmf-data {options} -f {format} -o out.{extension} --force")
    }

    fn play(&self, capture: &str, options: &str) -> Ran {
        self.bench.run(&self.line(capture, options))
    }

    fn output(&self) -> Vec<u8> {
        self.bench.read(&format!("out.{}", self.sample.extension))
    }

    fn gives_the_whole(&self, ran: Ran) -> Cell {
        accepted(ran, &[0]).map(|_| assert!(self.output() == self.whole))
    }

    fn report(&self) -> serde_json::Value {
        serde_json::from_slice(&self.bench.read("report.json")).unwrap()
    }

    fn detection(&self) -> Cell {
        let Sample { format, extension, .. } = self.sample;
        let ran =
            self.bench.run(&format!("play tape.sigmf-data -o out.{extension} --force --report report.json"));
        self.gives_the_whole(ran).map(|()| assert_eq!(self.report()["format"], format))
    }

    fn attempts(&self) -> Cell {
        let warning = self.play("tape", "--effort max").exits(0).stderr;
        if let Some(reason) = warning
            .lines()
            .filter_map(|line| line.strip_prefix("warning: "))
            .find(|line| line.contains("effort"))
        {
            return Err(reason.into());
        }
        let [recording, playing] = self.sample.strain;
        self.record("strained", recording);
        let [once, again] = ["fast", "normal"].map(|effort| {
            let ran = self.play("strained", &format!("{playing} --effort {effort} --report report.json"));
            assert!(matches!(ran.status, 0 | 3), "{}", ran.stderr);
            self.report()["summary"]["damaged_bytes"].as_u64().unwrap() as usize
        });
        let wrong = self.output().iter().zip(&self.whole).filter(|(own, right)| own != right).count();
        assert!(2 * again < once && wrong <= again, "{once} damaged, then {again}, and {wrong} wrong");
        Ok(())
    }

    /// Records the two harmed captures, of which neither is enough.
    fn harm(&self) {
        for (name, harm) in ["first", "second"].into_iter().zip(self.sample.harms) {
            if !self.bench.path(&format!("{name}.sigmf-data")).exists() {
                self.record(name, harm);
                self.play(name, "--effort fast").exits(3);
            }
        }
    }

    fn passes(&self) -> Cell {
        if self.sample.extension != "bin" {
            return self.gives_the_whole(self.play("tape", "tape.sigmf-data"));
        }
        self.harm();
        self.gives_the_whole(self.play("first", "second.sigmf-data --effort fast"))
    }

    fn keep_damaged(&self) -> Cell {
        let keep =
            |capture| accepted(self.play(capture, "--keep-damaged kept.sigmf-data --effort fast"), &[3, 0]);
        let kept = || self.bench.read("kept.sigmf-data").len();
        if self.sample.extension != "bin" {
            keep("tape")?;
            assert_eq!(kept(), 0);
            self.record("first", self.sample.harms[0]);
            keep("first")?.exits(3);
            assert!(kept() > 0);
            return Ok(());
        }
        // What was kept of one capture holds the damage, so it fails by itself too, and yet adds to another.
        self.harm();
        keep("first")?.exits(3);
        assert!(kept() <= 2 * self.bench.read("first.sigmf-data").len());
        assert_ne!(self.play("kept", "--effort fast").status, 0);
        self.gives_the_whole(self.play("tape", "kept.sigmf-data --effort fast"))
    }

    fn detector(&self) -> Cell {
        self.gives_the_whole(self.play("tape", "--detector epr4 --report report.json"))?;
        let graph = self.report()["graph"].as_str().unwrap().to_owned();
        assert!(graph.contains("\"epr4\"") && !graph.contains("type = \"pr4"), "{graph}");
        Ok(())
    }

    fn compare(&self) -> Cell {
        let line = format!(
            "compare -f {} --detector threshold,npml --sweep noise.snr_db=13 --bytes 40000 --csv -",
            self.sample.format
        );
        let table = accepted(self.bench.run(&line), &[0])?.text();
        let rate = |row: &str| row.split(',').nth(5).unwrap().parse::<f64>().unwrap();
        let rates: Vec<f64> = table.lines().skip(1).map(rate).collect();
        assert!(rates[0] > 2.0 * rates[1] && rates[0] < 0.2, "{table}");
        Ok(())
    }

    fn resume(&self) -> Cell {
        self.gives_the_whole(self.play("tape", "--resume"))?;
        // A run that cannot write its report fails at the very end, and leaves its checkpoints.
        let output = self.bench.path(&format!("out.{}", self.sample.extension));
        fs::remove_file(&output).unwrap();
        let line = self.line("tape", "--set output.checkpoint=0 --report -");
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        Ran::new(&line, self.bench.command(&line).stdout(writer).output().unwrap()).exits(1).says("--resume");
        let path = output.with_added_extension("checkpoint");
        let journal = fs::read_to_string(&path).unwrap();
        let ends: Vec<usize> = journal.match_indices("\n{").map(|(place, _)| place + 1).collect();
        let middle = ends[(ends.len() - 1) / 2];
        fs::write(&path, &journal[..=middle + journal[middle..].find('\n').unwrap()]).unwrap();
        self.gives_the_whole(self.play("tape", "--resume --report report.json"))
    }

    fn parts(&self) -> Cell {
        let Sample { format, extension, .. } = self.sample;
        for part in 1..=2 {
            let line = format!(
                "play tape.sigmf-data -f {format} --part {part}/2 -o {part}.{extension} --report {part}.json"
            );
            accepted(self.bench.run(&line), &[0])?;
        }
        self.gives_the_whole(self.bench.run(&format!("merge 2.json 1.json -o out.{extension} --force")))
    }

    fn eye_and_spectrum(&self) -> Cell {
        self.gives_the_whole(self.play("tape", "--html page.html"))?;
        let page = String::from_utf8(self.bench.read("page.html")).unwrap();
        assert_eq!(page.contains(">Eye<"), page.contains(">Spectrum<"));
        if page.contains(">Eye<") {
            Ok(())
        } else {
            Err("this format has no PR4 cells, so its page has neither".into())
        }
    }

    fn live(&self) -> Cell {
        self.gives_the_whole(self.play("tape", "--duration 1h --save-raw saved.sigmf-data"))
    }
}

/// Its heading in the table, and its test.
type Feature = (&'static str, fn(&Trial) -> Cell);

const FEATURES: [Feature; 10] = [
    ("found without `-f`", Trial::detection),
    ("further attempts", Trial::attempts),
    ("several passes", Trial::passes),
    ("`--keep-damaged`", Trial::keep_damaged),
    ("`--detector`", Trial::detector),
    ("`compare`", Trial::compare),
    ("`--resume`", Trial::resume),
    ("`--part`, `merge`", Trial::parts),
    ("eye, spectrum", Trial::eye_and_spectrum),
    ("live", Trial::live),
];

/// Tries every feature, so that a failure names all that fail.
fn row(format: &'static Format) -> Vec<Cell> {
    let trial = std::panic::catch_unwind(|| Trial::new(Sample::of(format)));
    let cell = |(name, feature): Feature| {
        let tried = trial.as_ref().ok().and_then(|trial| std::panic::catch_unwind(|| feature(trial)).ok());
        tried.unwrap_or_else(|| Err(format!("FAILED: {name} of {}", format.name)))
    };
    FEATURES.map(cell).into()
}

fn table(rows: &[Vec<Cell>]) -> String {
    let names = FEATURES.map(|(name, _)| name).join(" | ");
    let mut text = format!("| Format | {names} |\n|---|{}\n", "---|".repeat(FEATURES.len()));
    let mut reasons: Vec<&String> = Vec::new();
    for (format, row) in Format::all().iter().zip(rows) {
        text += &format!("| `{}` |", format.name);
        for cell in row {
            let Err(reason) = cell else {
                text += " yes |";
                continue;
            };
            let number = reasons.iter().position(|known| *known == reason).unwrap_or(reasons.len());
            reasons.resize(reasons.len().max(number + 1), reason);
            text += &format!(" no ({}) |", number + 1);
        }
        text += "\n";
    }
    text + "\n"
        + &reasons.iter().zip(1..).map(|(reason, number)| format!("{number}. {reason}\n")).collect::<String>()
}

fn manual() -> String {
    fs::read_to_string(repository().join("docs/features.md")).unwrap().replace("\r\n", "\n")
}

#[test]
fn a_format_of_each_kind_has_the_features_that_the_manual_gives_it() {
    let page = manual();
    for name in ["id1", "vlds32e", "gcr6250", "irig-b"] {
        let listed = page.lines().find_map(|line| line.strip_prefix(&format!("| `{name}` |"))).unwrap();
        let listed: Vec<bool> = listed.split_terminator('|').map(|cell| cell == " yes ").collect();
        let row = row(Format::named(name).unwrap());
        assert!(!format!("{row:?}").contains("FAILED"), "{row:?}");
        assert_eq!(row.iter().map(Cell::is_ok).collect::<Vec<_>>(), listed, "{name}");
    }
}

#[test]
#[ignore = "takes minutes"]
fn each_feature_works_with_each_format_or_is_refused_and_the_manual_says_which() {
    let rows: Vec<Vec<Cell>> = Format::all().iter().map(row).collect();
    let table = table(&rows);
    assert!(!table.contains("FAILED"), "{table}");
    let page = manual();
    let current = format!("{}{table}", &page[..page.find("| Format |").unwrap()]);
    if std::env::var_os("TAPEFLOW_WRITE_MANUAL").is_some() {
        fs::write(repository().join("docs/features.md"), &current).unwrap();
    } else {
        assert!(page == current, "run this test with TAPEFLOW_WRITE_MANUAL=1, for:\n{table}");
    }
}
