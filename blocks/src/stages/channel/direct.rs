//! Reading a capture straight into stretches.

use futuresdr::runtime::dev::prelude::*;

use super::Acquire;
use crate::capture::CaptureSource;
use crate::packet::{Packet, Stretch};
use crate::runtime::fused::StageFailure;
use crate::runtime::{Item, Serial};

/// A capture's source and [`Acquire`] as one block, which spares the samples two copies and keeps bytes as bytes.
#[derive(Block)]
pub struct DirectAcquire {
    #[output]
    output: <Packet<Stretch> as Item>::Writer,
    source: CaptureSource,
    /// What an error calls the source.
    source_name: String,
    acquire: Acquire,
    should_stop: Box<dyn Fn() -> bool + Send>,
    waiting: Vec<Packet<Stretch>>,
    /// How the reading ended. What was read before an error still goes out.
    ended: Option<Result<()>>,
}

impl DirectAcquire {
    /// The capture ends early once it `should_stop`.
    pub fn new(
        (source_name, mut source): (&str, CaptureSource),
        acquire: Acquire,
        should_stop: impl Fn() -> bool + Send + 'static,
    ) -> Self {
        DirectAcquire {
            output: Packet::<Stretch>::writer(),
            acquire: if source.is_narrow() { acquire.of_narrow_samples() } else { acquire },
            source,
            source_name: source_name.into(),
            should_stop: Box::new(should_stop),
            waiting: Vec::new(),
            ended: None,
        }
    }

    fn read(&mut self) {
        let read = if (self.should_stop)() {
            Ok(false)
        } else {
            self.acquire.pull(&mut self.source, &mut self.waiting)
        };
        if !matches!(read, Ok(true)) {
            let read = read.map_err(|error| StageFailure { block: self.source_name.clone(), error }.into());
            self.ended = Some(read.and(self.acquire.finish(&mut self.waiting)));
        }
    }
}

impl Kernel for DirectAcquire {
    async fn work(&mut self, io: &mut WorkIo, _: &mut MessageOutputs, _: &mut BlockMeta) -> Result<()> {
        if self.waiting.is_empty() && self.ended.is_none() {
            self.read();
        }
        if Packet::send(&mut self.output, &mut self.waiting, &mut 0) {
            io.finished = self.ended.is_some();
            io.call_again = self.ended.is_none();
            return self.ended.take().unwrap_or(Ok(()));
        }
        Ok(())
    }
}
