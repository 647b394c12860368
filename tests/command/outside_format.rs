//! A small format that is added from outside the crates, in this one file, and gets what the built-in ones have.

use std::fs;

use tapeflow_blocks::Result;
use tapeflow_blocks::packet::{Packet, Words};
use tapeflow_blocks::runtime::Stage;
use tapeflow_flowgraphs::{BlockType, Format, Job, Probe, Registry, merge, verify};

use crate::support::{Bench, random_bytes};

/// A track is a product code of 32 rows, of which 26 hold data.
const TRACK: usize = 26 * 60;

const RECORD: &str = r#"
version = 1
format = "toy"
connections = [
    "data -> tracks -> outer -> rows -> frame -> inner -> whiten -> code -> levels",
    "levels -> tape -> transport -> pickup -> dropouts -> noise -> adc -> capture",
]
[blocks]
data = { type = "byte_source" }
tracks = { type = "pack_words", bytes = 26, words = 60 }
outer = { type = "rs_encode", length = 32, checks = 6 }
rows = { type = "interleave" }
frame = { type = "sector_frame", rows = 32, row_bytes = 60, inner_checks = 6 }
inner = { type = "rs_encode", length = 67, checks = 6 }
whiten = { type = "toy_whiten" }
code = { type = "eight_nine_encode" }
levels = { type = "nrzi_encode" }
tape = { type = "magnetize" }
transport = { type = "transport", gap = 2000 }
pickup = { type = "read_head" }
dropouts = { type = "dropouts" }
noise = { type = "noise" }
adc = { type = "adc" }
capture = { type = "capture_sink" }
"#;

const PLAY: &str = r#"
version = 1
format = "toy"
connections = [
    "capture -> acquire -> equalizer -> viterbi -> frames -> levels -> code -> whiten -> inner",
    "inner -> deframe -> retry -> columns -> outer -> sorted -> output",
]
[blocks]
capture = { type = "capture_source" }
acquire = { type = "acquire", pattern = "111100110 000000001 101000111 111110010", period = 639 }
equalizer = { type = "read_channel" }
viterbi = { type = "pr4" }
frames = { type = "sync_search", pattern = "111100110 000000001 101000111 111110010", period = 639 }
levels = { type = "nrzi_decode" }
code = { type = "eight_nine_decode" }
whiten = { type = "toy_whiten" }
inner = { type = "rs_decode", length = 67, checks = 6 }
deframe = { type = "sector_deframe", rows = 32, row_bytes = 60, inner_checks = 6 }
retry = { type = "retry", inner = [67, 6], outer = [32, 6] }
columns = { type = "deinterleave" }
outer = { type = "rs_decode", length = 32, checks = 6, together = 60 }
sorted = { type = "track_order" }
output = { type = "data_sink", lead = 2e5 }
"#;

/// The format's one block of its own, which is its own inverse.
struct Whiten;

impl Stage for Whiten {
    type In = Words;
    type Out = Words;

    fn process(&self, mut packet: Packet<Words>) -> Result<Packet<Words>> {
        for word in &mut packet.payload.words {
            word.bytes.iter_mut().zip(0..=u8::MAX).for_each(|(byte, place)| *byte ^= place.wrapping_mul(167));
        }
        Ok(packet)
    }
}

static TOY: Format = Format::new("toy", "a small helical format", RECORD, PLAY).with_blocks(|| {
    vec![BlockType::stage("toy_whiten", "Adds a fixed sequence to each word", |_| Ok(Whiten))]
});

#[test]
fn a_format_from_outside_gets_detection_passes_parts_and_the_report() -> Result<()> {
    let mut registry = Registry::standard();
    registry.register_format(&TOY)?;
    let toy = registry.format("Toy")?;
    let bench = Bench::new();
    let file = |name: &str| bench.path(name);
    let data = random_bytes(1, 60 * TRACK);
    bench.write("data", &data);
    for (capture, lost, dropout) in [("a.s8", "7,31", "40,3000,9000"), ("b.s8", "20", "50,3000,9000")] {
        let job = Job::new(&registry, toy.record()).set("dropouts", "lost_tracks", lost)?;
        job.set("dropouts", "at", dropout)?.input(&file("data"))?.output(&file(capture))?.run()?;
    }

    let probe = Probe::new(&registry, &file("a.s8"));
    assert_eq!(probe.identify()?.best.map(|(format, _)| format.name), Some("toy"));

    let job = probe.job(toy)?.detector("npml")?.keep_damaged(&file("kept.s8"))?;
    let alone = job.output(&file("a.bin"))?.report(&file("a.json")).html(&file("a.html")).run()?;
    assert_eq!(alone.ledger.totals().damaged_bytes, 3 * TRACK as u64);
    assert!(!alone.ledger.portrait().eye.is_empty());
    assert!((1..bench.read("a.s8").len() / 20).contains(&bench.read("kept.s8").len()));
    assert_eq!(verify(&file("a.json"), None)?.totals.damaged_spans, 3);
    assert!(fs::read_to_string(file("a.json"))?.contains(r#""format": "toy""#));

    assert!(probe.job(toy)?.another_pass(&file("b.s8"))?.output(&file("both.bin"))?.run()?.is_verified());
    assert!(bench.read("both.bin") == data);

    let mut reports = Vec::new();
    for part in 1..=3 {
        let report = reports.push_mut(file(&format!("{part}.json")));
        probe.job(toy)?.part(part, 3)?.output(&file(&format!("{part}.bin")))?.report(report).run()?;
    }
    assert_eq!(merge(&reports, &file("parts.bin"), None, false)?.damaged_spans, 3);
    assert!(bench.read("parts.bin")[..40 * TRACK] == bench.read("a.bin")[..40 * TRACK]);
    assert!(bench.read("parts.bin")[41 * TRACK..] == data[41 * TRACK..]);
    Ok(())
}

#[test]
fn a_format_whose_graph_is_wrong_is_refused_when_it_is_registered() {
    static WITHOUT_ITS_BLOCK: Format = Format::new("toy", "", RECORD, PLAY);
    let mistake = Registry::standard().register_format(&WITHOUT_ITS_BLOCK).unwrap_err().to_string();
    assert!(mistake.contains("toy/record.toml") && mistake.contains("toy_whiten"), "{mistake}");
}
