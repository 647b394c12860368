//! A wrapper for every block, since FutureSDR drops the cause of an error and hangs on a panic.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;

use futuresdr::runtime::__private::KernelInterface;
use futuresdr::runtime::dev::prelude::*;
use futuresdr::runtime::{BlockId, Error, PortId};

use super::fused::StageFailure;
use super::{Account, catch_panic};

/// What the blocks of a run tell one another and the runner.
#[derive(Default)]
pub struct Watch {
    stopping: Arc<AtomicBool>,
    /// Even what waits in live sources is not wanted.
    abandoning: AtomicBool,
    /// The blocks that are not yet initialized.
    unready: AtomicUsize,
    /// The first block that failed, and why.
    failure: Mutex<Option<(String, anyhow::Error)>>,
    sources: Mutex<Vec<BlockNotifier>>,
}

impl Watch {
    /// Ends the sources. FutureSDR's own way to stop drops what is in flight, and this lets it drain.
    pub fn stop(&self) {
        self.stopping.store(true, Ordering::Release);
        self.sources.lock().unwrap_or_else(PoisonError::into_inner).iter().for_each(BlockNotifier::notify);
    }

    /// Whether the sources have been told to end.
    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::Acquire)
    }

    /// The flag behind [`Watch::is_stopping`].
    #[doc(hidden)]
    pub fn stopping(&self) -> Arc<AtomicBool> {
        self.stopping.clone()
    }

    /// Ends the sources, and drops what waits in the live ones.
    pub fn abandon(&self) {
        self.abandoning.store(true, Ordering::Release);
        self.stop();
    }

    /// Notes why a block failed, unless another has before, and abandons the run.
    pub fn fail(&self, block: String, error: anyhow::Error) {
        self.failure.lock().unwrap_or_else(PoisonError::into_inner).get_or_insert((block, error));
        self.abandon();
    }

    /// The first block that failed, and why.
    pub fn take_failure(&self) -> Option<(String, anyhow::Error)> {
        self.failure.lock().unwrap_or_else(PoisonError::into_inner).take()
    }
}

/// A block that fails is noted and then simply ends, so the blocks after it finish what they have.
pub struct Guarded<K> {
    kernel: K,
    name: String,
    watch: Arc<Watch>,
    is_source: bool,
    /// A live source is stopped at its far end, so that the samples that wait in it are still played.
    ends_by_itself: bool,
    failed: bool,
    account: Account,
}

impl<K: KernelInterface> Guarded<K> {
    /// Errors call it `name`, and its time goes on `account`.
    pub fn new(kernel: K, name: &str, watch: Arc<Watch>, account: Account) -> Self {
        watch.unready.fetch_add(1, Ordering::AcqRel);
        Guarded {
            is_source: kernel.stream_inputs().is_empty(),
            kernel,
            name: name.to_owned(),
            watch,
            ends_by_itself: false,
            failed: false,
            account,
        }
    }

    /// A source that sees for itself when the run is stopped.
    pub fn ending_by_itself(self) -> Self {
        Guarded { ends_by_itself: true, ..self }
    }

    fn note(&mut self, result: Result<()>) -> Result<()> {
        if let Err(error) = result {
            self.failed = true;
            let failure = error
                .downcast::<StageFailure>()
                .map_or_else(|error| (self.name.clone(), error), |stage| (stage.block, stage.error));
            self.watch.fail(failure.0, failure.1);
        }
        Ok(())
    }
}

impl<K: Kernel + KernelInterface> Kernel for Guarded<K> {
    async fn init(&mut self, messages: &mut MessageOutputs, meta: &mut BlockMeta) -> Result<()> {
        let result = catch_panic(self.kernel.init(messages, meta)).await;
        self.watch.unready.fetch_sub(1, Ordering::AcqRel);
        self.note(result)
    }

    async fn work(
        &mut self,
        io: &mut WorkIo,
        messages: &mut MessageOutputs,
        meta: &mut BlockMeta,
    ) -> Result<()> {
        // FutureSDR lets a block run before the next is initialized, and that one then misses the end of its input
        // and waits for ever. Every block is woken again once all are ready.
        if self.watch.unready.load(Ordering::Acquire) > 0 {
            return Ok(());
        }
        let signal = if self.ends_by_itself { &self.watch.abandoning } else { &self.watch.stopping };
        if self.failed || (self.is_source && signal.load(Ordering::Acquire)) {
            io.finished = true;
            return Ok(());
        }
        let began = Instant::now();
        let result = catch_panic(self.kernel.work(io, messages, meta)).await;
        self.account.charge_since(began);
        io.finished |= result.is_err();
        self.note(result)
    }

    async fn deinit(&mut self, messages: &mut MessageOutputs, meta: &mut BlockMeta) -> Result<()> {
        let result = if self.failed { Ok(()) } else { catch_panic(self.kernel.deinit(messages, meta)).await };
        self.note(result)
    }
}

impl<K: Kernel + KernelInterface> KernelInterface for Guarded<K> {
    fn is_blocking() -> bool {
        K::is_blocking()
    }

    fn type_name() -> &'static str {
        K::type_name()
    }

    fn stream_inputs(&self) -> Vec<String> {
        self.kernel.stream_inputs()
    }

    fn stream_outputs(&self) -> Vec<String> {
        self.kernel.stream_outputs()
    }

    fn stream_ports_init(&mut self, block: BlockId, inbox: BlockInbox) {
        if self.is_source {
            self.watch.sources.lock().unwrap_or_else(PoisonError::into_inner).push(inbox.notifier());
        }
        self.kernel.stream_ports_init(block, inbox);
    }

    fn stream_ports_validate(&self) -> Result<(), Error> {
        self.kernel.stream_ports_validate()
    }

    fn stream_input_finish(&mut self, port: PortId) -> Result<(), Error> {
        self.kernel.stream_input_finish(port)
    }

    fn stream_ports_notify_finished(&mut self) -> impl Future<Output = ()> + MaybeSend {
        self.kernel.stream_ports_notify_finished()
    }

    fn stream_input(&mut self, port: &PortId) -> Result<&mut dyn BufferReader, Error> {
        self.kernel.stream_input(port)
    }

    fn connect_stream_output(&mut self, port: &PortId, reader: &mut dyn BufferReader) -> Result<(), Error> {
        self.kernel.connect_stream_output(port, reader)
    }

    fn message_inputs() -> &'static [&'static str] {
        K::message_inputs()
    }

    fn message_outputs() -> &'static [&'static str] {
        K::message_outputs()
    }

    async fn call_handler(
        &mut self,
        io: &mut WorkIo,
        messages: &mut MessageOutputs,
        meta: &mut BlockMeta,
        port: PortId,
        message: Pmt,
    ) -> Result<Pmt, Error> {
        match catch_panic(async { Ok(self.kernel.call_handler(io, messages, meta, port, message).await?) })
            .await
        {
            Ok(reply) => Ok(reply),
            Err(error) => Ok(self.note(Err(error)).map_or(Pmt::Null, |()| Pmt::InvalidValue)),
        }
    }
}
