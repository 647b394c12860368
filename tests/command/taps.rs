//! Taps keep what their packets carry.

use std::ops::Range;

use serde_json::Value;

use crate::support::{Bench, TRACK, random_bytes, repository, set};

struct Tapped {
    values: Vec<u8>,
    metadata: Value,
}

impl Tapped {
    fn of(bench: &Bench, name: &str) -> Self {
        let metadata = serde_json::from_slice(&bench.read(&format!("{name}.sigmf-meta"))).unwrap();
        Tapped { values: bench.read(&format!("{name}.sigmf-data")), metadata }
    }

    /// Those with a label, or with `None` all.
    fn ranges(&self, label: Option<&str>) -> Vec<Range<usize>> {
        let notes = self.metadata["annotations"].as_array().unwrap().iter();
        let range = |note: &Value| {
            let [start, count] =
                ["start", "count"].map(|it| note[format!("core:sample_{it}")].as_u64().unwrap());
            start as usize..(start + count) as usize
        };
        notes.filter(|note| label.is_none_or(|label| note["core:label"] == label)).map(range).collect()
    }

    fn count(&self, label: &str) -> usize {
        self.ranges(Some(label)).iter().map(Range::len).sum()
    }
}

#[test]
fn frames_erasures_and_reliabilities_lie_where_the_tape_has_them() {
    const SYNC: &str = "111100110000000001101000111111110010";
    let (bench, data) = (Bench::new(), random_bytes(1, 4 * TRACK));
    bench.record("id1", &data, "tape.s8", &set("noise.snr_db=16 dropouts.lost_tracks=2"));
    bench.run("play tape.s8 -f id1 -o out --detector soft --tap sync=bits --tap order=data").exits(3);

    let bits = Tapped::of(&bench, "bits");
    let text = |cells: &[u8]| cells.iter().map(|bit| char::from(b'0' + bit)).collect::<String>();
    let frames = bits.ranges(Some("frame"));
    let after_sync = frames.iter().filter(|frame| text(&bits.values[frame.start - 36..frame.start]) == SYNC);
    assert!((3 * 254..=3 * 256).contains(&after_sync.count()) && frames.len() < 3 * 270);
    assert!(bits.ranges(None).is_sorted_by_key(|range| range.start));
    assert_eq!(bits.metadata["global"]["tapeflow:reliability"], "bits.reliability.sigmf-data");
    let soft = Tapped::of(&bench, "bits.reliability").values;
    let nats: Vec<f32> = soft.as_chunks().0.iter().map(|&bytes| f32::from_le_bytes(bytes)).collect();
    assert_eq!(nats.len(), bits.values.len());
    assert!(nats[frames[9].clone()].iter().all(|&nats| nats > 3.0) && bits.count("erasure") > 5000);

    let words = Tapped::of(&bench, "data");
    assert!(words.values == bench.read("out") && words.metadata["global"]["tapeflow:reliability"].is_null());
    assert_eq!([words.count("verified"), words.count("erasure")], [3 * TRACK, TRACK]);
    assert_eq!(words.ranges(Some("erasure"))[0].start, 2 * TRACK);
}

#[test]
fn after_a_line_code_the_frames_are_those_of_its_data() {
    let (bench, data) = (Bench::new(), random_bytes(1, 100 * 512));
    for name in ["qic.toml", "qic-record.toml"] {
        std::fs::copy(repository().join("examples").join(name), bench.path(name)).unwrap();
    }
    bench.write("data", &data);
    bench.run("run qic-record.toml data -o tape.s8").exits(0);
    bench.run("run qic.toml tape.s8 -o out --tap code=bits").exits(0);
    let bits = Tapped::of(&bench, "bits");
    let byte = |bits: &[u8]| bits.iter().fold(0, |byte, bit| 2 * byte + bit);
    let block = |frame: Range<usize>| bits.values[frame].chunks(8).take(512).map(byte).collect::<Vec<u8>>();
    assert!(bits.ranges(Some("frame")).into_iter().flat_map(block).eq(data));
}

#[test]
fn a_tap_of_samples_in_an_archive_plays_again() {
    let (bench, data) = (Bench::new(), random_bytes(1, 4 * TRACK));
    bench.record("id1", &data, "tape.s8", "");
    bench.run("play tape.s8 -f id1 -o out --tap acquire=samples.sigmf").exits(0);
    bench.play("id1", "samples.sigmf").is_exactly(&data, "");
}
