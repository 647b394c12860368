//! Tracks that lie side by side, and the blocks and tape marks on them.

use tapeflow_blocks::channel::{CutBlocks, CutBursts, InspectTracks, ReadBlock, TrackClocks};
use tapeflow_blocks::detect::{PulseDetector, TrackDetector, TrackEqualizer, TracksOfBits};
use tapeflow_blocks::records::{
    Image, LONGEST_BLOCK, NextRecordPass, RecordOrder, RecordParser, Reread, Storage, TapSink,
};

use super::recovery::{BLOCK_BUDGET, attempts, with_attempts};
use crate::{BlockType, Param, Role, Setup};

const ATTEMPTS: &str = "clocks.steadiness=3 sequence.rounds=2; \
    sequence.skipped_guesses=1 sequence.rounds=2; \
    clocks.steadiness=8 sequence.rounds=3; \
    clocks.steadiness=0.7 sequence.rounds=2; \
    clocks.steadiness=3 sequence.skipped_guesses=1 sequence.rounds=2; \
    clocks.steadiness=2 sequence.skipped_guesses=2 sequence.rounds=2; \
    clocks.steadiness=16 sequence.rounds=3";

fn track_detector(setup: &Setup) -> anyhow::Result<TrackDetector> {
    Ok(TrackDetector::new(setup.get("longest_run")?, setup.get("skipped_guesses")?, setup.get("rounds")?))
}

fn steadiness() -> Param {
    Param::number("steadiness", 0.5..=64.0, "1 follows the fastest flutter, and more suits more noise")
        .default(1)
}

fn with_first_decisions(block: BlockType) -> BlockType {
    with_guesses(
        block.param(
            Param::integer("longest_run", 2..=5, "the most cells from one transition to the next; 5 is any")
                .default(3),
        ),
    )
}

fn with_guesses(block: BlockType) -> BlockType {
    block
        .param(
            Param::integer("skipped_guesses", 0..=3, "takes a response that fitted worse than so many")
                .default(0),
        )
        .param(
            Param::integer("rounds", 0..=8, "how often the gain is measured again from the decisions")
                .default(1),
        )
}

fn receiver() -> Vec<BlockType> {
    vec![
        BlockType::serial(
            "cut_bursts",
            "Cuts frames of samples at the gaps, and finds the length of a cell",
            |setup| {
                let cut = CutBursts::new(
                    setup.get("tracks")?,
                    setup.get("gap")?,
                    setup.get("longest")?,
                    setup.optional("samples_per_bit")?,
                )?;
                Ok(if setup.get("preambles")? { cut } else { cut.without_preambles() })
            },
        )
        .param(Param::integer("tracks", 1..=16, "the samples in a frame").default(9))
        .param(Param::number("gap", 64.0..=1e6, "the cells of quiet that end a burst").default(1200))
        .param(
            Param::number("longest", 1e3..=1e8, "the cells after which a burst is cut off")
                .default(1_900_000),
        )
        .param(Param::number("samples_per_bit", 2.3..=1000.0, "without it, each block tells").optional())
        .param(Param::flag("preambles", "each block starts with a tone on every track").default(true)),
        BlockType::stage(
            "track_clocks",
            "Finds the clock of each track of a burst, and samples it once a cell",
            |setup| Ok(TrackClocks::new(setup.get("steadiness")?).in_wide_band(setup.get("wide")?)),
        )
        .param(steadiness())
        .param(
            Param::flag("wide", "also follows long runs of a transition in every second cell").default(false),
        )
        .role(Role::TRACK_CLOCKS),
        BlockType::stage(
            "shared_clock",
            "The same for tracks that may be silent, and so have only one clock among them",
            |setup| Ok(TrackClocks::new(setup.get("steadiness")?).shared()),
        )
        .param(steadiness()),
        with_guesses(BlockType::stage(
            "pulse_detector",
            "Learns the response of such tracks, and detects their transitions",
            |setup| Ok(PulseDetector::new(setup.get("skipped_guesses")?, setup.get("rounds")?)),
        )),
        with_first_decisions(BlockType::stage(
            "track_detector",
            "Learns the response of each track, and detects its transitions",
            |setup| track_detector(setup),
        ))
        .role(Role::TRACK_DETECTOR),
        with_first_decisions(BlockType::stage(
            "track_equalizer",
            "Trains on those decisions, and gives the tracks one after another as PR4 cells for any detector",
            |setup| track_detector(setup).map(TrackEqualizer),
        )),
        BlockType::stage(
            "tracks_of_bits",
            "Parts what a detector made of those cells into tracks again",
            |_| Ok(TracksOfBits),
        ),
        with_first_decisions(BlockType::sink(
            "inspect_tracks",
            "Keeps the spectrum, eye and histogram of such tracks",
            |setup| Ok(InspectTracks::new(setup.ledger().clone(), TrackEqualizer(track_detector(setup)?))),
        ))
        .role(Role::MONITOR)
        .role(Role::INSPECTOR),
    ]
}

/// For long blocks that each stand alone on one track.
fn block_receiver() -> Vec<BlockType> {
    let cells = || Param::integer("cells", 16_384..=1 << 20, "in a block, after its preamble");
    vec![
        BlockType::serial(
            "cut_blocks",
            "Finds the blocks of each channel by the tone of their preambles",
            |setup| {
                Ok(CutBlocks::new(setup.get("tracks")?, setup.get("cells")?, setup.get("tone")?)?
                    .telling(setup.ledger().clone(), setup.rate())
                    .surveying(setup.new_coverage()))
            },
        )
        .param(Param::integer("tracks", 1..=16, "the samples in a frame").default(8))
        .param(cells())
        .param(Param::integer("tone", 4..=16, "the cells in a cycle of the preamble").default(8)),
        BlockType::stage(
            "read_block",
            "Learns an equalizer and a clock from each such block alone",
            |setup| Ok(ReadBlock::new(setup.get("cells")?)),
        )
        .param(cells())
        .role(Role::READ_CHANNEL),
    ]
}

fn record_parser(setup: &mut Setup) -> anyhow::Result<RecordParser> {
    RecordParser::new(match setup.get::<String>("storage")?.as_str() {
        "plain" => Storage::Plain(setup.get("block_size")?),
        other => Image::named(other).map_or(Storage::Either(setup.get("block_size")?), Storage::Image),
    })
}

fn tap_sink(setup: &mut Setup) -> anyhow::Result<TapSink> {
    let image = Image::of(&setup.path()?);
    anyhow::ensure!(image != Some(Image::Tpc), "TPC images are read and not written. Name it .tap or .aws");
    let is_aws = image == Some(Image::Aws);
    let sink = TapSink::new(setup.output()?, setup.ledger().clone(), setup.rate());
    Ok(if is_aws { sink.of_aws() } else { sink })
}

fn records() -> Vec<BlockType> {
    vec![
        BlockType::serial(
            "record_parse",
            "Reads a tape image, or cuts a plain file into blocks",
            record_parser,
        )
        .param(
            Param::choice(
                "storage",
                &["either", "tap", "plain", "tpc", "aws"],
                "with either, the first bytes tell a SIMH or an AWS image from a plain file",
            )
            .default("either"),
        )
        .param(Param::integer("block_size", 1..=LONGEST_BLOCK as i64, "for a plain file").default(8192)),
        with_attempts(
            BlockType::stage("reread", "Reads a bad block again in other ways", |setup| {
                Ok(Reread(attempts(setup, ATTEMPTS, BLOCK_BUDGET)?.unwrap_or_default()))
            }),
            ATTEMPTS,
        ),
        BlockType::serial("record_order", "Turns round a tape that was captured backward", |setup| {
            Ok(RecordOrder::new(setup.ledger_of_capture()?))
        })
        .role(Role::ORDER),
        BlockType::junction(
            "next_record_pass",
            "Adds the records of a further capture, for `merge_records`",
            |setup| setup.get("capture").map(NextRecordPass),
        )
        .param(Param::integer("capture", 1..=255, "its number, counted from 0"))
        .role(Role::NEXT_PASS),
        super::files::with_window(BlockType::sink(
            "tap_sink",
            "Writes a SIMH image, or AWS if so named, and flags and reports each block that is not verified",
            tap_sink,
        ))
        .param(Param::output_path())
        .role(Role::RECORD_OUTPUT),
    ]
}

pub(super) fn blocks() -> Vec<BlockType> {
    [receiver(), block_receiver(), records()].into_iter().flatten().collect()
}
