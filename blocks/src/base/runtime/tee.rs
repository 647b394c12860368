//! Fanning out. A slab has only one reader, and FutureSDR stops a writer as soon as any of its readers stops.

use futuresdr::runtime::dev::prelude::*;
use futuresdr::runtime::{BlockId, BlockMessage, Error, PortId};

use super::Item;
use super::outbox::Outbox;

/// An output that hears for itself when its reader has stopped, so that FutureSDR does not stop the block.
pub struct Branch<I: Item> {
    writer: I::Writer,
    outbox: Outbox<I>,
    farewell: Option<mpsc::Receiver<BlockMessage>>,
    open: bool,
}

impl<I: Item> Branch<I> {
    fn new() -> Self {
        Branch { writer: I::writer(), outbox: Outbox::new(), farewell: None, open: true }
    }

    /// Tells whether it is ready for more.
    fn flush(&mut self) -> bool {
        self.open &= self.farewell.as_ref().is_none_or(|farewell| farewell.try_recv().is_err());
        !self.open || self.outbox.flush(&mut self.writer)
    }

    fn offer(&mut self, items: &[I]) {
        if self.open {
            self.outbox.items.extend_from_slice(items);
        }
    }
}

impl<I: Item> BufferWriter for Branch<I> {
    type Reader = I::Reader;

    fn init(&mut self, block: BlockId, port: PortId, inbox: BlockInbox) {
        let (sender, farewell) = mpsc::channel(1);
        self.farewell = Some(farewell);
        self.writer.init(block, port, BlockInbox::new(sender, inbox.notifier()));
    }

    fn validate(&self) -> Result<(), Error> {
        self.writer.validate()
    }

    fn connect(&mut self, reader: &mut I::Reader) {
        self.writer.connect(reader);
    }

    async fn notify_finished(&mut self) {
        self.writer.notify_finished().await;
    }

    fn block_id(&self) -> BlockId {
        self.writer.block_id()
    }

    fn port_id(&self) -> PortId {
        self.writer.port_id()
    }
}

/// Copies input `input` to the outputs `left` and `right`, for as long as either has a reader.
#[derive(Block)]
pub struct Tee<I: Item> {
    #[input]
    input: I::Reader,
    #[output]
    left: Branch<I>,
    #[output]
    right: Branch<I>,
}

impl<I: Item> Default for Tee<I> {
    fn default() -> Self {
        Tee { input: I::reader(), left: Branch::new(), right: Branch::new() }
    }
}

impl<I: Item> Kernel for Tee<I> {
    async fn work(&mut self, io: &mut WorkIo, _: &mut MessageOutputs, _: &mut BlockMeta) -> Result<()> {
        while self.left.flush() & self.right.flush() {
            let wanted = self.left.open || self.right.open;
            if self.right.open
                && let Some(packet) = I::receive_one(&mut self.input)
            {
                self.left.offer(std::slice::from_ref(&packet));
                self.right.outbox.items.push(packet);
                continue;
            }
            let copy = |items: &[I]| {
                [&mut self.left, &mut self.right].into_iter().for_each(|branch| branch.offer(items))
            };
            if !wanted || I::receive(&mut self.input, copy).is_none() {
                io.finished = !wanted || self.input.finished();
                break;
            }
        }
        Ok(())
    }
}
