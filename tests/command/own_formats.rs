//! Formats that are only graph files of general blocks, through the tape model.

use rand::RngExt;

use crate::support::{Bench, Played, Rng, random_bytes, repository, rng, set, sweep};

pub const BLOCK: usize = 512;
const PCM_SYNC: [u8; 4] = [0xFE, 0x6B, 0x28, 0x40];
/// From one QIC block's marker to the next, and from the start of the tape to the first.
const QIC_CELLS: usize = 5352;
const QIC_LEAD: usize = 2150;

/// A bench that has the example graphs.
pub fn bench() -> Bench {
    let bench = Bench::new();
    for entry in std::fs::read_dir(repository().join("examples")).unwrap().map(Result::unwrap) {
        std::fs::copy(entry.path(), bench.path(entry.file_name().to_str().unwrap())).unwrap();
    }
    bench
}

impl Bench {
    /// Records with a graph to `tape.s8`, and gives that file's content.
    pub fn record_by(&self, graph: &str, data: &[u8], options: &str) -> Vec<u8> {
        self.write("data", data);
        self.run(&format!("run {graph}.toml data -o tape.s8 --force {options}")).exits(0);
        self.read("tape.s8")
    }

    pub fn play_by(&self, graph: &str, capture_and_options: &str) -> Played {
        self.played(
            self.run(&format!("run {graph}.toml {capture_and_options} -o - --report report.json --force")),
        )
    }

    /// Saves a graph under another name, with each first text replaced by its second.
    pub fn rewrite(&self, graph: &str, name: &str, changes: &[(&str, &str)]) {
        let change = |text: String, &(old, new): &(&str, &str)| {
            assert!(text.contains(old), "{graph} has no `{old}`");
            text.replace(old, new)
        };
        let text = String::from_utf8(self.read(&format!("{graph}.toml"))).unwrap().replace("\r\n", "\n");
        self.write(&format!("{name}.toml"), changes.iter().fold(text, change));
    }
}

fn with_syncs(data: &[u8]) -> Vec<u8> {
    data.chunks(BLOCK - PCM_SYNC.len()).flat_map(|frame| [&PCM_SYNC, frame].concat()).collect()
}

/// From 2.5 to 30 samples a cell, and from narrow pulses to differentiated wide ones, in either polarity.
fn deck(seed: u64, rng: &mut Rng) -> String {
    let settings = format!(
        "transport.samples_per_bit={} head.pw50={} head.differentiate={} noise.snr_db={} transport.flutter={} \
         transport.flutter_period={} tape.jitter=0.03 adc.invert={} adc.level=0.15 adc.offset={}",
        [2.5, 30.0].get(seed as usize).copied().unwrap_or(2.5 * 12f64.powf(rng.random())),
        rng.random_range(1.0..2.1),
        rng.random_ratio(1, 3),
        rng.random_range(22.0..30.0),
        rng.random_range(0.0..0.005),
        rng.random_range(40_000..200_000),
        rng.random::<bool>(),
        rng.random_range(-0.1..0.1),
    );
    format!("--seed {seed} {}", set(&settings))
}

fn damage(rng: &mut Rng) -> String {
    set(&format!(
        "noise.snr_db={} dropouts.per_track={} dropouts.mean_cells={} dropouts.depth_db={}",
        rng.random_range(11.0..22.0),
        rng.random_range(2.0..20.0),
        10f64.powf(rng.random_range(1.3..3.3)),
        rng.random_range(6.0..40.0)
    ))
}

#[test]
fn a_sweep_of_decks_plays_qic_exactly_over_splices_and_gaps() {
    sweep(12, |seed| {
        let (bench, mut rng, data) = (bench(), rng(seed), random_bytes(seed, 20 * BLOCK));
        let gap = [rng.random_range(0.0..3.0), 500.0][seed as usize % 2];
        let options = deck(seed, &mut rng) + &set(&format!("frame.blocks=5 transport.gap={gap}"));
        bench.record_by("qic-record", &data, &options);
        bench.play_by("qic", "tape.s8").is_exactly(&data, &options);
    });
}

#[test]
fn a_sweep_of_decks_plays_pcm_exactly_and_calls_none_of_it_verified() {
    sweep(12, |seed| {
        let (bench, data) = (bench(), random_bytes(seed, 20 * (BLOCK - 4)));
        let options = deck(seed, &mut rng(seed)) + &set("pieces.span=30000");
        bench.record_by("irig-pcm-record", &data, &options);
        let played = bench.play_by("irig-pcm", "tape.s8");
        assert!(played.data == with_syncs(&data), "{options}\n{}", played.ran.stderr);
        assert_eq!(played.damaged().iter().map(|span| span.1).sum::<usize>(), 20 * BLOCK);
        assert!(played.ran.status == 3 && played.report["notes"][0].as_str().unwrap().contains("no check"));
    });
}

#[test]
fn a_sweep_of_heavy_damage_leaves_no_wrong_byte_unlisted() {
    let counts = std::sync::Mutex::new([0; 2]);
    sweep(24, |seed| {
        let (bench, mut rng) = (bench(), rng(seed));
        let (name, data) = if seed % 3 == 2 { ("irig-pcm", 24 * (BLOCK - 4)) } else { ("qic", 24 * BLOCK) };
        let (data, options) = (random_bytes(seed, data), deck(seed, &mut rng) + &damage(&mut rng));
        bench.record_by(&format!("{name}-record"), &data, &options);
        let played = bench.play_by(name, "tape.s8");
        if played.ran.status == 1 {
            played.ran.says("no recording found");
            return;
        }
        played.is_honest_about(&if name == "qic" { data.clone() } else { with_syncs(&data) }, &options);
        let (verified, found) = (played.column("tracks", "verified"), &mut *counts.lock().unwrap());
        found[0] += verified.iter().filter(|&verified| *verified == true).count();
        found[1] += played.damaged().len();
    });
    assert!(counts.into_inner().unwrap().iter().all(|&count| count > 0));
}

#[test]
fn pcm_frames_keep_their_offsets_over_a_long_dropout() {
    let (bench, data) = (bench(), random_bytes(1, 40 * (BLOCK - 4)));
    bench.record_by("irig-pcm-record", &data, &set("dropouts.at=0,43500,50000 transport.flutter=0.003"));
    let (played, expected) = (bench.play_by("irig-pcm", "tape.s8"), with_syncs(&data));
    assert!(
        played.data[..10 * BLOCK] == expected[..10 * BLOCK]
            && played.data[23 * BLOCK..] == expected[23 * BLOCK..]
    );
    assert!(played.column("damaged", "state").contains(&"missing".into()));
}

#[test]
fn a_block_that_is_lost_or_spoilt_is_listed_at_its_place_even_at_the_ends() {
    let (bench, data) = (bench(), random_bytes(2, 8 * BLOCK));
    let hit = |block: usize, cell: isize| {
        format!("[0,{},60]", (QIC_LEAD + block * QIC_CELLS).saturating_add_signed(cell))
    };
    let hits = [hit(0, -30), hit(3, 2000), hit(7, -30)].join(",");
    bench.record_by("qic-record", &data, &format!("--set dropouts.at=[{hits}]"));
    let played = bench.play_by("qic", "tape.s8");
    played.is_honest_about(&data, "");
    assert_eq!(
        played.damaged(),
        [(0, BLOCK, "missing"), (3 * BLOCK, BLOCK, "uncorrectable"), (7 * BLOCK, BLOCK, "missing")]
    );
    assert!(played.data[3 * BLOCK..][..150] == data[3 * BLOCK..][..150]);
    assert_eq!(played.column("worth_another_pass", "first"), [1, 4]);
}

#[test]
fn a_short_recording_at_another_speed_is_read_and_one_that_cannot_be_read_is_listed() {
    let (bench, data) = (bench(), random_bytes(5, 24 * BLOCK));
    let (long, short) = data.split_at(20 * BLOCK);
    let record = |data: &[u8], settings: &str| bench.record_by("qic-record", data, &set(settings));
    let first = record(long, "transport.samples_per_bit=5.3");
    for other in ["transport.samples_per_bit=4.5", "transport.samples_per_bit=5.3 head.differentiate=true"] {
        bench.write("t.s8", [&first[..], &record(short, other), &first].concat());
        bench.play_by("qic", "t.s8").is_exactly(&[&data, long].concat(), other);
    }
    let unreadable = record(short, "transport.samples_per_bit=7 noise.snr_db=4");
    bench.write("t.s8", [first, vec![0; 600_000], unreadable].concat());
    let played = bench.play_by("qic", "t.s8");
    assert!(played.ran.status == 3 && played.data.starts_with(long), "{}", played.ran.stderr);
    assert_eq!(played.damaged()[0].0, long.len());
}

#[test]
fn a_long_run_of_constant_data_is_read_from_what_follows_it() {
    let (bench, data) = (bench(), [vec![0; 100 * BLOCK], random_bytes(6, 24 * BLOCK)].concat());
    bench.record_by("qic-record", &data, &set("transport.samples_per_bit=5.3"));
    bench.play_by("qic", "tape.s8").is_exactly(&data, "");
}

#[test]
fn frames_cannot_go_to_the_output_past_their_ordering() {
    let bench = bench();
    bench.record_by("qic-record", &[1], "");
    let graph = String::from_utf8(bench.read("qic.toml")).unwrap().replace("order -> output", "output");
    let (order, output) = (graph.find("[blocks.order]").unwrap(), graph.find("[blocks.output]").unwrap());
    bench.write("short.toml", [&graph[..order], &graph[output..]].concat());
    bench.run("run short.toml tape.s8 -o out.bin").exits(2).says("`frame_order`");
}

#[test]
fn a_crc_of_16_bits_verifies_only_a_clean_reading_or_two_copies() {
    let (bench, data) = (bench(), random_bytes(3, 4 * BLOCK));
    bench.write("data", &data);
    for (copies, states) in [(1, &["unverified"][..]), (2, &[])] {
        // A file of bits says nothing of how cleanly they were read.
        bench
            .run(&format!("run qic-record.toml data -o tape.bits --force --set frame.copies={copies}"))
            .exits(0);
        let played = bench.play_by("qic", "tape.bits");
        assert!(played.data == data && played.column("damaged", "state") == states);
    }
}

#[test]
fn further_attempts_verify_frames_that_one_reading_loses() {
    let (bench, data) = (bench(), random_bytes(4, 30 * BLOCK));
    bench.record_by("qic-record", &data, &set("noise.snr_db=12.5 head.pw50=2"));
    bench.rewrite("qic", "renamed", &[("-> detector", "-> viterbi"), ("blocks.detector", "blocks.viterbi")]);
    let [fast, normal] = ["fast", "normal"].map(|effort| {
        let played = bench.play_by("renamed", &format!("tape.s8 --effort {effort}"));
        played.is_honest_about(&data, effort);
        played.report["summary"]["verified_tracks"].as_u64().unwrap()
    });
    assert!(normal >= 25 && normal >= fast + 10, "{fast} {normal}");
}

#[test]
fn an_inverted_nrz_capture_gives_its_own_bytes_whichever_receiver_reads_it() {
    let (bench, data) = (bench(), random_bytes(5, 20 * (BLOCK - 4)));
    bench.rewrite(
        "irig-pcm-record",
        "record",
        &[("type = \"scramble\"\ntaps = [14, 15]", "type = \"take\"")],
    );
    bench.rewrite("irig-pcm", "play", &[("type = \"descramble\"\ntaps = [14, 15]", "type = \"take\"")]);
    for invert in [false, true] {
        bench.record_by("record", &data, &set(&format!("adc.invert={invert}")));
        for told in ["", "acquire.pattern=0xFE6B2840 acquire.period=4096"] {
            assert!(
                bench.play_by("play", &format!("tape.s8 {}", set(told))).data == with_syncs(&data),
                "{invert} {told}"
            );
        }
    }
}

#[test]
fn the_result_depends_neither_on_threads_nor_on_parts_nor_on_a_pipe() {
    let (bench, data) = (bench(), random_bytes(6, 200 * BLOCK));
    let tape =
        bench.record_by("qic-record", &data, &set("dropouts.per_track=0.5 transport.samples_per_bit=4"));
    let whole = bench.play_by("qic", "tape.s8 --threads 1");
    whole.is_honest_about(&data, "");
    assert!(whole.ran.status == 3 && bench.play_by("qic", "tape.s8 --threads 5").data == whole.data);
    assert!(bench.pipe("run qic.toml - --sample-type s8 -o -", &tape).stdout == whole.data);
    for part in 1..=3 {
        bench.run(&format!(
            "run qic.toml tape.s8 --part {part}/3 -o {part}.bin --report {part}.json --set output.lead=1e5"
        ));
    }
    bench.run("merge 1.json 2.json 3.json -o all.bin --report all.json").exits(3);
    assert!(bench.read("all.bin") == whole.data);
}

#[test]
fn a_graph_gets_its_report_its_page_and_verify() {
    let (bench, data) = (bench(), random_bytes(7, 6 * BLOCK));
    bench.record_by("qic-record", &data, "");
    let ran = bench.run("run qic.toml tape.s8 -o out --report r.json --html r.html").exits(0);
    ran.says("6 blocks, all verified").says("a clock of 2.50 samples a cell");
    bench.run("verify r.json").exits(0);
    let report: serde_json::Value = serde_json::from_slice(&bench.read("r.json")).unwrap();
    assert_eq!(report["tracks"][5]["fields"]["number"], 6);
    assert!(String::from_utf8(bench.read("r.html")).unwrap().contains("<h2>Eye</h2>"));
    bench.write("again.toml", report["graph"].as_str().unwrap());
    bench.run("run again.toml --force").exits(0);
    assert!(bench.read("out") == data);
}

#[test]
fn a_failure_gives_each_stage_s_count_and_does_not_advise_a_format() {
    let bench = bench();
    bench.record_by("qic-record", &random_bytes(8, 6 * BLOCK), "");
    bench.rewrite("qic", "wrong", &[("init = 0xFFFF", "init = 0")]);
    bench
        .play_by("wrong", "tape.s8")
        .ran
        .exits(1)
        .says("syncs: 6")
        .says("valid words: 6216 of 6216")
        .says("checks passed: 0 of 6");
    bench.play_by("qic", "tape.s8 --set sync.pattern=0xF0F0F0").ran.exits(1).says("at `sync`, syncs: 0");
    bench
        .play_by("qic", "tape.s8 --set sync.length=4000")
        .ran
        .exits(1)
        .says("longer than the sync search's `length`");
    bench.write("id1.toml", bench.run("graph id1").stdout);
    assert!(
        !bench.play_by("id1", "tape.s8").ran.exits(1).says("the graph's sync pattern").stderr.contains("-f")
    );
}

#[test]
fn noise_silence_and_a_tone_are_no_recording_for_any_receiver() {
    let (bench, mut rng) = (bench(), rng(9));
    let white: Vec<f64> = (0..300_000).map(|_| rng.random_range(-60.0..60.0)).collect();
    let smooth = white.windows(12).map(|near| near.iter().sum::<f64>() / 5.0).collect();
    let tone = (0..300_000).map(|n| 80.0 * (f64::from(n) / 3.3).sin()).collect();
    let chain = "version = 1\nconnections = ['a -> acquire -> b -> c -> d']\n[blocks]\na.type = 'capture_source'\n\
                 acquire.type = 'acquire'\nb.type = 'read_channel'\nc.type = 'pr4'\nd.type = 'tap'";
    bench.write("bits.toml", chain);
    for (signal, is_noise) in [(white, true), (smooth, true), (tone, false), (vec![0.0; 9000], true)] {
        bench.write("t.s8", signal.into_iter().map(|value| value as i8 as u8).collect::<Vec<u8>>());
        for told in
            ["", "acquire.runs=2,4", "acquire.transitions=any", "acquire.transitions=pulses acquire.runs=1,2"]
        {
            bench
                .run(&format!("run bits.toml t.s8 -o bits {}", set(told)))
                .exits(1)
                .says("no recording found");
        }
        if is_noise {
            bench.run("run annotation-data.toml t.s8 -o out").exits(1).says("no recording found");
        }
    }
}

#[test]
fn a_product_code_takes_its_geometry_and_its_syncs_as_parameters() {
    let (bench, data) = (bench(), random_bytes(10, 4 * 2 * 100 * 28));
    let [sync, old_sync] = ["110001011 100000011 010111110 011", "111100110 000000001 101000111 111110010"];
    let geometry = format!(
        "rows = 64\nrow_bytes = 100\ninner_checks = 6\nblock_sync = '{sync}'\nsector_sync = '{sync}'"
    );
    let codes = [
        ("length = 162\nchecks = 8", "length = 107\nchecks = 6"),
        ("length = 128\nchecks = 10", "length = 32\nchecks = 4"),
    ];
    bench.write("id1-record.toml", bench.run("graph id1 --record").stdout);
    bench.write("id1.toml", bench.run("graph id1").stdout);
    let (frame, deframe) =
        (format!("\"sector_frame\"\n{geometry}"), format!("\"sector_deframe\"\n{geometry}"));
    let changes = [("\"id1_frame\"", &frame[..]), ("bytes = 118\nwords = 306", "bytes = 28\nwords = 200")];
    bench.rewrite("id1-record", "record", &[codes, changes].concat());
    let changes = [
        ("\"id1_deframe\"", &deframe[..]),
        (old_sync, sync),
        ("period = 1494", "period = 993"),
        ("inner = [162, 8]\nouter = [128, 10]", "inner = [107, 6]\nouter = [32, 4]"),
        ("together = 153", "together = 100"),
    ];
    bench.rewrite("id1", "play", &[&codes[..], &changes].concat());
    bench.record_by("record", &data, "--tape worn");
    let played = bench.play_by("play", "tape.s8");
    played.is_exactly(&data, "");
    assert_eq!(played.column("tracks", "address"), [128, 129, 130, 131]);
}

#[test]
fn the_manual_s_steps_end_in_verified_data() {
    let page =
        std::fs::read_to_string(repository().join("docs/own-format.md")).unwrap().replace("\r\n", "\n");
    let steps: Vec<&str> =
        page.split("```toml\n").skip(1).map(|rest| rest.split("```").next().unwrap()).collect();
    let (bench, data) = (bench(), random_bytes(11, 8 * BLOCK));
    bench.record_by("qic-record", &data, "--tape worn --set dropouts.per_track=0");
    bench.write("mine.toml", steps[0]);
    bench.run("run mine.toml tape.s8 -o bits.sigmf-data").exits(0).says("found a clock");
    bench.rewrite(
        "mine",
        "mine",
        &[
            ("nrzi -> output", "nrzi -> sync -> code -> bytes -> output"),
            ("output = { type = \"tap\" }\n", steps[1]),
        ],
    );
    assert!(
        bench
            .run("run mine.toml tape.s8 -o -")
            .exits(3)
            .stdout
            .windows(BLOCK)
            .any(|block| block == &data[..BLOCK])
    );
    let last = "unit = \"block\" }\n";
    bench.rewrite(
        "mine",
        "mine",
        &[
            ("bytes -> output", "bytes -> deframe -> retry -> order -> output"),
            (last, &format!("{last}{}", steps[2])),
        ],
    );
    bench.play_by("mine", "tape.s8").is_exactly(&data, "");
}
