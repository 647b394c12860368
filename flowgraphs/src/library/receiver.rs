//! From samples to frames.

use anyhow::Result;
use tapeflow_blocks::channel::{Acquire, AcquireChannels, Inspect, ReadChannel};
use tapeflow_blocks::sync::{SyncPattern, SyncSearch};

use crate::{BlockType, Param, Setup};

fn with_sync(block: BlockType) -> BlockType {
    block
        .param(Param::text("pattern", "the sync pattern's magnetization, as 16 to 64 zeros and ones"))
        .param(Param::integer("period", 17..=50_000, "the cells from one sync pattern to the next"))
}

fn with_rates(block: BlockType) -> BlockType {
    with_sync(block)
        .param(
            Param::number(
                "samples_per_bit",
                1.5..=64.0,
                "fixes the rate, to within 2 %, instead of searching for it",
            )
            .optional(),
        )
        .param(
            Param::flag("precoded", "the pattern is bits that go through the class-IV precoder")
                .default(false),
        )
        .param(Param::number("bit_rate", 1.0..=1e11, "the same, in bits a second on the tape").optional())
}

fn sync(setup: &Setup) -> Result<SyncPattern> {
    SyncPattern::new(setup.get::<String>("pattern")?.parse()?, setup.get("period")?)
}

pub(super) fn acquire(setup: &Setup) -> Result<Acquire> {
    acquire_channel(setup, 0)
}

fn acquire_channel(setup: &Setup, channel: usize) -> Result<Acquire> {
    let from_bit_rate = match setup.optional::<f64>("bit_rate")? {
        Some(bit_rate) => Some(
            setup.rate().ok_or(anyhow::anyhow!("`bit_rate` needs the sample rate. Give --rate"))? / bit_rate,
        ),
        None => None,
    };
    let samples_per_bit = setup.optional("samples_per_bit")?.or(from_bit_rate);
    anyhow::ensure!(
        samples_per_bit.is_none_or(|count| (1.5..=64.0).contains(&count)),
        "there must be 1.5 to 64 samples a bit"
    );
    Ok(Acquire::new(sync(setup)?.precoded(setup.get("precoded")?), samples_per_bit)
        .keeping_in(setup.ledger(), &format!("{}/{channel}", setup.name)))
}

pub(super) fn blocks() -> Vec<BlockType> {
    vec![
        with_rates(BlockType::serial(
            "acquire",
            "Learns the bit rate and an equalizer, and cuts the samples into stretches",
            |setup| acquire(setup),
        )),
        with_rates(BlockType::serial(
            "acquire_channels",
            "The same for each channel of a stream of frames",
            |setup| {
                AcquireChannels::new(
                    (0..setup.get::<usize>("heads")?)
                        .map(|channel| acquire_channel(setup, channel))
                        .collect::<Result<_>>()?,
                )
            },
        ))
        .param(Param::integer("heads", 1..=16, "the samples in a frame").default(2)),
        BlockType::stage(
            "read_channel",
            "Removes DC, sets the gain, equalizes to PR4 and recovers the clock",
            |setup| {
                Ok(ReadChannel::new(setup.get("adapt")?, setup.get("bandwidth")?)
                    .retraining(setup.get("retrain")?))
            },
        )
        .param(
            Param::flag("retrain", "in a retry, first learns equalizer and rate again on the verified rows")
                .default(false),
        )
        .param(
            Param::flag("adapt", "trains the equalizer on each track that is noisy enough to gain by it")
                .default(true),
        )
        .param(
            Param::number(
                "bandwidth",
                0.1..=2.0,
                "scales the clock loop: more follows faster flutter, less is steadier in noise",
            )
            .default(1.0),
        ),
        BlockType::sink(
            "inspect",
            "Keeps the spectrum, equalizer, eye and histogram for --html and --monitor",
            |setup| Ok(Inspect::new(setup.ledger().clone())),
        ),
        with_sync(BlockType::stage(
            "sync_search",
            "Marks a frame after each sync pattern, of either polarity",
            |setup| Ok(SyncSearch::new(sync(setup)?, setup.get("errors")?, setup.get("flywheel")?)),
        ))
        .param(Param::integer("errors", 0..=7, "the cells that may be wrong in a sync").default(3))
        .param(
            Param::integer("flywheel", 0..=64, "the syncs in a row that are supplied when missing")
                .default(3),
        ),
    ]
}
