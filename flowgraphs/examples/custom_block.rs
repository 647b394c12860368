//! A block of your own: a detector that looks one cell ahead, registered and swapped into ID-1's graph.
//!
//! `cargo run --release -p tapeflow-flowgraphs --example custom_block`

use tapeflow_flowgraphs::blocks::Result;
use tapeflow_flowgraphs::blocks::detect::Detector;
use tapeflow_flowgraphs::blocks::packet::{Bits, Cells};
use tapeflow_flowgraphs::{BlockType, Format, Job, Param, Registry};

/// A bit shows in two cells: it adds to its own, and is taken from the one two later.
struct LookAhead {
    weight: f32,
}

impl Detector for LookAhead {
    fn detect(&self, cells: &[i16]) -> Bits {
        let cell = |k: usize| f32::from(cells.get(k).copied().unwrap_or(0)) / f32::from(Cells::ONE);
        let mut levels = [false; 2];
        let mut decide = |k: usize| {
            let own = cell(k) + f32::from(levels[k % 2]) - 0.5;
            let later = cell(k + 2) - cell(k + 2).clamp(-0.5, 0.5);
            levels[k % 2] = own > self.weight * later;
            levels[k % 2]
        };
        (0..cells.len()).map(&mut decide).collect()
    }
}

fn main() -> Result<()> {
    let mut registry = Registry::standard();
    registry.register(
        BlockType::stage("look_ahead", "A detector that also weighs the next cell", |setup| {
            Ok(LookAhead { weight: setup.get("weight")? })
        })
        .param(Param::number("weight", 0.0..=2.0, "how much the next cell counts").default(1.0)),
    );

    let folder = tempfile::tempdir()?;
    let [data, capture, copy] = ["data.bin", "tape.s8", "copy.bin"].map(|name| folder.path().join(name));
    std::fs::write(&data, (0..20_000).map(|n| format!("{n} ")).collect::<String>())?;
    let id1 = Format::named("id1")?;
    Job::new(&registry, id1.record()).set("noise", "snr_db", "15")?.input(&data)?.output(&capture)?.run()?;

    for detector in ["threshold", "look_ahead", "pr4"] {
        let outcome = Job::new(&registry, id1.play())
            .detector(detector)?
            .input(&capture)?
            .output(&copy)?
            .force(true)
            .run()?;
        let totals = outcome.ledger.totals();
        println!(
            "{detector:>10}: {} of {} tracks verified, {} bytes corrected",
            totals.verified_tracks, totals.tracks, totals.corrected_bytes
        );
    }
    Ok(())
}
