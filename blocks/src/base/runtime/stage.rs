//! The block that runs a [`Stage`] on the pool.

use std::collections::VecDeque;
use std::sync::Arc;

use crossbeam_channel::{Receiver, bounded};
use futuresdr::runtime::dev::prelude::*;

use super::outbox::Outbox;
use super::{Item, Pool, Stage};
use crate::packet::Packet;
use crate::packet::item::Slot;

/// Runs a stage on as many packets at once as there are threads, and sends them on in order.
///
/// Input `input` takes packets of `S::In`, and output `output` gives packets of `S::Out`.
#[derive(Block)]
pub struct StageBlock<S: Stage> {
    #[input]
    input: slab::Reader<Slot<S::In>>,
    #[output]
    output: slab::Writer<Slot<S::Out>>,
    stage: Arc<S>,
    pool: Pool,
    running: VecDeque<Receiver<Result<Packet<S::Out>>>>,
    finished_one: BlockNotifier,
    outbox: Outbox<Packet<S::Out>>,
}

impl<S: Stage> StageBlock<S> {
    /// The block for `stage`. Make those of a graph in the order of its signal, since the work of a later one goes first.
    pub fn new(stage: S, pool: Pool) -> Self {
        StageBlock {
            input: Packet::<S::In>::reader(),
            output: Packet::<S::Out>::writer(),
            stage: Arc::new(stage),
            pool: pool.for_next_stage(),
            running: VecDeque::new(),
            finished_one: BlockNotifier::new(),
            outbox: Outbox::new(),
        }
    }

    fn start(&mut self, packet: Packet<S::In>) {
        let stage = self.stage.clone();
        let finished_one = self.finished_one.clone();
        let (sender, result) = bounded(1);
        let deliver = move |processed| {
            // Nobody listens if the run has ended meanwhile.
            let _ = sender.send(processed);
            finished_one.notify();
        };
        if stage.is_quick(&packet) {
            deliver(stage.process(packet));
        } else {
            self.pool.submit(move || stage.process(packet), deliver);
        }
        self.running.push_back(result);
    }
}

impl<S: Stage> Kernel for StageBlock<S> {
    async fn work(&mut self, io: &mut WorkIo, _: &mut MessageOutputs, _: &mut BlockMeta) -> Result<()> {
        while self.outbox.flush(&mut self.output)
            && let Some(Ok(processed)) = self.running.front().map(Receiver::try_recv)
        {
            self.running.pop_front();
            self.outbox.items.push(processed?);
        }
        while self.running.len() <= self.pool.threads()
            && let Some(packet) = Packet::<S::In>::receive_one(&mut self.input)
        {
            self.start(packet);
        }
        if self.running.is_empty() {
            io.finished = self.outbox.items.is_empty() && self.input.finished();
        } else {
            io.block_on(self.finished_one.notified());
        }
        Ok(())
    }
}
