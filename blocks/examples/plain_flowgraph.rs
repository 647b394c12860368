//! The blocks in a plain FutureSDR flowgraph, beside stock blocks and with no registry.
//!
//! It writes a set of ID-1 tracks, makes a head signal with a dropout from them by stock blocks, and decodes that.
//!
//! `cargo run --release -p tapeflow-blocks --example plain_flowgraph`

use futuresdr::blocks::{Apply, FirBuilder, VectorSink, VectorSource};
use futuresdr::prelude::*;
use tapeflow_blocks::adapt::{PackWords, ToSamples, Unpack};
use tapeflow_blocks::channel::{Acquire, ReadChannel};
use tapeflow_blocks::code::{EightNineDecode, EightNineEncode, NrziDecode, NrziEncode, Randomizer};
use tapeflow_blocks::detect::Pr4Viterbi;
use tapeflow_blocks::ecc::{Deinterleave, Interleave, ReedSolomon, RsDecode, RsEncode};
use tapeflow_blocks::formats::id1::{SECTOR, TRACK_BYTES};
use tapeflow_blocks::formats::sector::{SectorDeframer, SectorFramer};
use tapeflow_blocks::packet::{Bits, Packet, Words};
use tapeflow_blocks::runtime::{Pool, SerialBlock, StageBlock, Watch, configure_futuresdr};
use tapeflow_blocks::sync::{SyncPattern, SyncSearch};

const SYNC: &str = "111100110 000000001 101000111 111110010";
const CELLS_PER_ROW: usize = 1494;
const SAMPLES_PER_CELL: usize = 3;

/// What the head gives for one cell of magnetization: a pulse where it starts, and the opposite one where it ends.
const DIBIT: [f32; 12] = [0.02, 0.09, 0.2, 0.28, 0.22, 0.08, -0.08, -0.22, -0.28, -0.2, -0.09, -0.02];

/// Cells that give no signal. They span several rows, so only the outer code can restore them.
const DROPOUT: std::ops::Range<usize> = 500_000..505_000;

fn inner_code() -> Result<ReedSolomon> {
    ReedSolomon::new(0x11D, 0, 162, 8)
}

fn outer_code() -> Result<ReedSolomon> {
    ReedSolomon::new(0x11D, 0, 128, 10)
}

fn randomizer() -> Result<Randomizer> {
    Randomizer::new(0x11D, 0x80, false)
}

/// From data to the magnetization of each cell, 0 or 1.
fn record(data: Vec<u8>, pool: &Pool) -> Result<Vec<u8>> {
    let watch = Watch::new();
    let input = watch.guard("input", VectorSource::<u8>::new(data));
    let tracks = watch.guard("tracks", SerialBlock::new(PackWords::new(118, 306, 4)?));
    let outer = watch.guard("outer", StageBlock::new(RsEncode(outer_code()?), pool.clone()));
    let interleave = watch.guard("interleave", StageBlock::new(Interleave(2), pool.clone()));
    let frame = watch.guard("frame", SerialBlock::new(SectorFramer::new(SECTOR, 128, Vec::new())?));
    let inner = watch.guard("inner", StageBlock::new(RsEncode(inner_code()?), pool.clone()));
    let randomize = watch.guard("randomize", StageBlock::new(randomizer()?, pool.clone()));
    let eight_nine = watch.guard("eight_nine", StageBlock::new(EightNineEncode, pool.clone()));
    let nrzi = watch.guard("nrzi", StageBlock::new(NrziEncode, pool.clone()));
    let unpack = watch.guard("unpack", SerialBlock::new(Unpack::<Packet<Bits>>::default()));
    let output = watch.guard("output", VectorSink::<u8>::new(0));

    let mut flowgraph = Flowgraph::new();
    connect!(flowgraph, input > tracks > outer > interleave > frame > inner > randomize > eight_nine > nrzi);
    connect!(flowgraph, nrzi > unpack > output);
    let flowgraph = Runtime::with_scheduler(pool.clone()).run(flowgraph)?;
    watch.result()?;
    Ok(output.with(&flowgraph, |sink| sink.items().clone())?)
}

/// From the magnetization, through a head and a read channel, back to data.
fn play(mut cells: Vec<u8>, pool: &Pool) -> Result<Vec<u8>> {
    cells[DROPOUT].fill(0);
    let watch = Watch::new();

    // Stock blocks make the signal.
    let tape = watch.guard("tape", VectorSource::<u8>::new(cells));
    let levels = watch.guard("levels", Apply::<_, u8, f32>::new(|&cell: &u8| 2.0 * f32::from(cell) - 1.0));
    let head =
        watch.guard("head", FirBuilder::resampling_with_taps::<f32, f32, _>(SAMPLES_PER_CELL, 1, DIBIT));

    // The receiver is told neither the bit rate nor the head's response.
    let pattern = SyncPattern::new(SYNC.parse()?, CELLS_PER_ROW)?;
    let adc = watch.guard("adc", SerialBlock::new(ToSamples));
    let acquire = watch.guard("acquire", SerialBlock::new(Acquire::new(pattern.clone(), None)));
    let channel = watch.guard("channel", StageBlock::new(ReadChannel::new(true, 1.0), pool.clone()));
    let detector = watch.guard("detector", StageBlock::new(Pr4Viterbi, pool.clone()));
    let sync = watch.guard("sync", StageBlock::new(SyncSearch::new(pattern, 3, 3), pool.clone()));
    let nrzi = watch.guard("nrzi", StageBlock::new(NrziDecode, pool.clone()));
    let eight_nine = watch.guard("eight_nine", StageBlock::new(EightNineDecode, pool.clone()));
    let randomize = watch.guard("randomize", StageBlock::new(randomizer()?, pool.clone()));
    let inner = watch.guard("inner", StageBlock::new(RsDecode::new(inner_code()?, 1), pool.clone()));
    let deframe = watch.guard("deframe", SerialBlock::new(SectorDeframer::new(SECTOR)));
    let deinterleave = watch.guard("deinterleave", StageBlock::new(Deinterleave(2), pool.clone()));
    let outer = watch.guard("outer", StageBlock::new(RsDecode::new(outer_code()?, 153), pool.clone()));
    // Plain bytes no longer say which of them are verified. `TrackOrder` and `DataSink` keep account of that.
    let unpack = watch.guard("unpack", SerialBlock::new(Unpack::<Packet<Words>>::default()));
    let output = watch.guard("output", VectorSink::<u8>::new(0));

    let mut flowgraph = Flowgraph::new();
    connect!(flowgraph, tape > levels > head > adc > acquire > channel > detector > sync > nrzi > eight_nine);
    connect!(flowgraph, eight_nine > randomize > inner > deframe > deinterleave > outer > unpack > output);
    let flowgraph = Runtime::with_scheduler(pool.clone()).run(flowgraph)?;
    watch.result()?;
    Ok(output.with(&flowgraph, |sink| sink.items().clone())?)
}

fn main() -> Result<()> {
    configure_futuresdr()?;
    // The pool works on the packets. Here it is FutureSDR's scheduler too, but any other will do.
    let pool = Pool::new(std::thread::available_parallelism()?)?;

    let data: Vec<u8> = (0..).flat_map(|n: u32| format!("{n} ").into_bytes()).take(4 * TRACK_BYTES).collect();
    let cells = record(data.clone(), &pool)?;
    let copy = play(cells, &pool)?;
    assert!(copy == data, "the copy differs");
    println!("{} bytes came back right, through a dropout of {} cells", copy.len(), DROPOUT.len());
    Ok(())
}
