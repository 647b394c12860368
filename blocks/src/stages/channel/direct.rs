//! Reading a capture straight into stretches.

use std::collections::VecDeque;
use std::ops::Range;
use std::task::Poll;

use futuresdr::futures::channel::oneshot;
use futuresdr::runtime::dev::prelude::*;

use super::Acquire;
use crate::capture::CaptureSource;
use crate::dsp::SampleBuffer;
use crate::packet::{Packet, Stretch};
use crate::runtime::fused::StageFailure;
use crate::runtime::{Item, Pool, Serial};

/// The samples that are read ahead, beyond the first stretch.
const MOST_AHEAD: i64 = 16 << 20;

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
    /// The workers that read the next stretches, and the samples that each of those has.
    pool: Option<Pool>,
    ahead: VecDeque<(Range<i64>, oneshot::Receiver<Option<SampleBuffer>>)>,
    finished_one: BlockNotifier,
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
            pool: None,
            ahead: VecDeque::new(),
            finished_one: BlockNotifier::new(),
        }
    }

    /// Reads a plain file of bytes on these workers, each stretch by itself.
    #[doc(hidden)]
    pub fn reading_on(self, pool: Pool) -> Self {
        DirectAcquire { pool: Some(pool), ..self }
    }

    /// Has the next stretches read, and takes a step once the first is there. It gives `None` if that cannot be done.
    fn step_ahead(&mut self) -> Option<Poll<()>> {
        let pool = self.pool.as_ref().filter(|_| !(self.should_stop)())?;
        let here = self.acquire.held_end() as i64;
        for (index, near) in self.acquire.coming()?.take(pool.threads() + 1).enumerate() {
            if index as i64 * (near.end - near.start) > MOST_AHEAD {
                break;
            }
            let samples = here + near.start..here + near.end;
            if self.ahead.get(index).is_some_and(|(planned, _)| *planned == samples) {
                continue;
            }
            // A new calibration moves the margins.
            self.ahead.truncate(index);
            let Some(read) = self.source.reading_at(near.start, (near.end - near.start) as usize) else {
                break;
            };
            let (sender, receiver) = oneshot::channel();
            let finished_one = self.finished_one.clone();
            let hand_over = move |read: Result<_>| {
                let _ = sender.send(read.ok().flatten());
                finished_one.notify();
            };
            pool.submit(|| Ok(read()), hand_over);
            self.ahead.push_back((samples, receiver));
        }
        let (samples, mut receiver) = self.ahead.pop_front()?;
        let Some(delivered) = receiver.try_recv().ok()? else {
            self.ahead.push_front((samples, receiver));
            return Some(Poll::Pending);
        };
        let read = delivered?;
        self.source.pass_over((samples.end - here) as u64);
        self.acquire.take_coming(read, &mut self.waiting);
        Some(Poll::Ready(()))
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
            match self.step_ahead() {
                Some(Poll::Pending) => {
                    io.block_on(self.finished_one.notified());
                    return Ok(());
                }
                Some(Poll::Ready(())) => {}
                None => self.read(),
            }
        }
        if Packet::send(&mut self.output, &mut self.waiting, &mut 0) {
            io.finished = self.ended.is_some();
            io.call_again = self.ended.is_none();
            return self.ended.take().unwrap_or(Ok(()));
        }
        Ok(())
    }
}
