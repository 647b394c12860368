//! The block that reads a feed without tying up a worker.

use futuresdr::runtime::dev::prelude::*;

use super::FeedReader;
use crate::runtime::Item;

/// Output `output` gives the samples of a [`Feed`](super::Feed).
#[derive(Block)]
pub struct FeedBlock {
    #[output]
    output: circular::Writer<i16>,
    reader: FeedReader,
    arrived: BlockNotifier,
}

impl FeedBlock {
    /// The block for `reader`.
    pub fn new(reader: FeedReader) -> Self {
        let arrived = BlockNotifier::new();
        reader.wake(arrived.clone());
        FeedBlock { output: i16::writer(), reader, arrived }
    }
}

impl Kernel for FeedBlock {
    async fn work(&mut self, io: &mut WorkIo, _: &mut MessageOutputs, _: &mut BlockMeta) -> Result<()> {
        let room = self.output.slice();
        if room.is_empty() {
            return Ok(());
        }
        match self.reader.try_read(room)? {
            Some(count) => {
                self.output.produce(count);
                io.finished = count == 0;
                io.call_again = count > 0;
            }
            None => io.block_on(self.arrived.notified()),
        }
        Ok(())
    }
}
