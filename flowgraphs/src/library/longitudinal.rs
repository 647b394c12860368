//! What the slow tracks along the edge of a tape share.

use tapeflow_blocks::channel::Slicer;
use tapeflow_blocks::code::{ManchesterDecode, ManchesterEncode, RunDeframer, RunFrame, RunFramer};
use tapeflow_blocks::output::{TableParser, TableSink, Tabular};
use tapeflow_blocks::text::parse_hex;

use crate::{BlockType, Param};

pub(crate) fn table<T: Tabular>(parse: &'static str, sink: &'static str) -> [BlockType; 2] {
    [
        BlockType::serial(parse, "Reads frames from CSV", |_| Ok(TableParser::<T>::default())),
        BlockType::sink(sink, "Writes frames as CSV, and reports those in doubt", |setup| {
            Ok(TableSink::<T>::new(setup.output()?, setup.ledger().clone(), setup.rate()))
        })
        .param(Param::output_path()),
    ]
}

pub(crate) fn biphase<F: RunFrame>(frame: &'static str, deframe: &'static str) -> [BlockType; 2] {
    [
        BlockType::serial(frame, "Codes frames in bi-phase mark, at four cells to a bit", |_| {
            Ok(RunFramer::<F>::default())
        }),
        BlockType::serial(deframe, "Finds the frames in bi-phase mark", |_| Ok(RunDeframer::<F>::default())),
    ]
}

pub(super) fn blocks() -> Vec<BlockType> {
    vec![
        BlockType::serial("slicer", "Finds the transitions and the clock of a longitudinal track", |setup| {
            Ok(Slicer::new(setup.rate()))
        }),
        BlockType::serial("manchester_encode", "Codes bytes in Manchester, at four cells to a bit", |_| {
            Ok(ManchesterEncode::default())
        }),
        BlockType::serial(
            "manchester_decode",
            "Reads each burst of Manchester from a sync pattern on; nothing checks the bytes",
            |setup| ManchesterDecode::new(&parse_hex(&setup.get::<String>("sync")?)?),
        )
        .param(Param::text(
            "sync",
            "bytes in hexadecimal that each burst starts with, which show its polarity",
        )),
    ]
}
