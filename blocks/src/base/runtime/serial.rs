//! The blocks that run a [`Serial`], a [`Source`] or a [`Sink`].

use futuresdr::runtime::dev::prelude::*;

use super::outbox::Outbox;
use super::{Item, PacketSource, Serial, Sink, Source};
use crate::packet::Packet;
use crate::packet::item::Slot;

/// Input `input` takes `S::In`, and output `output` gives `S::Out`.
#[derive(Block)]
pub struct SerialBlock<S: Serial> {
    #[input]
    input: <S::In as Item>::Reader,
    #[output]
    output: <S::Out as Item>::Writer,
    stage: S,
    outbox: Outbox<S::Out>,
    /// How the stage ended. What it made before an error still goes out.
    ended: Option<Result<()>>,
}

impl<S: Serial> SerialBlock<S> {
    /// The block for `stage`.
    pub fn new(stage: S) -> Self {
        SerialBlock {
            input: S::In::reader(),
            output: S::Out::writer(),
            stage,
            outbox: Outbox::new(),
            ended: None,
        }
    }
}

impl<S: Serial> Kernel for SerialBlock<S> {
    async fn work(&mut self, io: &mut WorkIo, _: &mut MessageOutputs, _: &mut BlockMeta) -> Result<()> {
        while self.outbox.flush(&mut self.output) {
            if let Some(ended) = self.ended.take() {
                let more = ended.and_then(|()| self.stage.drain(&mut self.outbox.items));
                if !matches!(more, Ok(true)) {
                    io.finished = true;
                    return more.map(drop);
                }
                self.ended = Some(Ok(()));
                continue;
            }
            let stage = &mut self.stage;
            let out = &mut self.outbox.items;
            let fed = if stage.is_done() {
                None
            } else if let Some(packet) = S::In::receive_one(&mut self.input) {
                Some(stage.feed_one(packet, out))
            } else {
                S::In::receive(&mut self.input, |input| stage.feed(input, out))
            };
            match fed {
                Some(Ok(())) => {}
                Some(failed) => self.ended = Some(failed),
                None if stage.is_done() || self.input.finished() => self.ended = Some(stage.finish(out)),
                None => break,
            }
        }
        Ok(())
    }
}

/// Output `output` gives `S::Out`.
#[derive(Block)]
pub struct SourceBlock<S: Source> {
    #[output]
    output: circular::Writer<S::Out>,
    source: S,
}

impl<S: Source> SourceBlock<S> {
    /// The block for `source`.
    pub fn new(source: S) -> Self {
        SourceBlock { output: S::Out::writer(), source }
    }
}

impl<S: Source> Kernel for SourceBlock<S> {
    async fn work(&mut self, io: &mut WorkIo, _: &mut MessageOutputs, _: &mut BlockMeta) -> Result<()> {
        let room = self.output.slice();
        if !room.is_empty() {
            let count = self.source.read(room)?;
            self.output.produce(count);
            io.finished = count == 0;
            io.call_again = count > 0;
        }
        Ok(())
    }
}

/// Input `input` takes `S::In`.
#[derive(Block)]
pub struct SinkBlock<S: Sink> {
    #[input]
    input: <S::In as Item>::Reader,
    sink: S,
}

impl<S: Sink> SinkBlock<S> {
    /// The block for `sink`.
    pub fn new(sink: S) -> Self {
        SinkBlock { input: S::In::reader(), sink }
    }
}

impl<S: Sink> Kernel for SinkBlock<S> {
    async fn work(&mut self, io: &mut WorkIo, _: &mut MessageOutputs, _: &mut BlockMeta) -> Result<()> {
        while let Some(fed) = S::In::receive(&mut self.input, |input| self.sink.feed(input)) {
            fed?;
        }
        io.finished = self.input.finished();
        if io.finished { self.sink.finish() } else { Ok(()) }
    }
}

/// Output `output` gives packets of `S::Out`.
#[derive(Block)]
pub struct PacketSourceBlock<S: PacketSource> {
    #[output]
    output: slab::Writer<Slot<S::Out>>,
    source: S,
    outbox: Outbox<Packet<S::Out>>,
}

impl<S: PacketSource> PacketSourceBlock<S> {
    /// The block for `source`.
    pub fn new(source: S) -> Self {
        PacketSourceBlock { output: Packet::<S::Out>::writer(), source, outbox: Outbox::new() }
    }
}

impl<S: PacketSource> Kernel for PacketSourceBlock<S> {
    async fn work(&mut self, io: &mut WorkIo, _: &mut MessageOutputs, _: &mut BlockMeta) -> Result<()> {
        if self.outbox.flush(&mut self.output) {
            self.outbox.items.extend(self.source.next()?);
            io.finished = self.outbox.items.is_empty();
            io.call_again = !self.outbox.items.is_empty();
        }
        Ok(())
    }
}
