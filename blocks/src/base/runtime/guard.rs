//! A wrapper for every block, since FutureSDR drops the cause of an error and hangs on a panic.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;

use futuresdr::runtime::__private::KernelInterface;
use futuresdr::runtime::dev::prelude::*;
use futuresdr::runtime::{BlockId, Error, PortId};

use super::fused::StageFailure;
use super::{Account, catch_panic};

/// Watches over the blocks of one flowgraph: it starts them together, stops them cleanly, and keeps the first error.
///
/// Pass every block through [`Watch::guard`], stock ones too. Without that, FutureSDR may hang on a short input or on
/// a panic, and it drops the cause of an error.
///
/// ```
/// use futuresdr::blocks::{Apply, NullSink, VectorSource};
/// use futuresdr::prelude::*;
/// use tapeflow_blocks::runtime::{Watch, configure_futuresdr};
///
/// configure_futuresdr()?;
/// let watch = Watch::new();
/// let source = watch.guard("source", VectorSource::<u8>::new(vec![2, 1, 0]));
/// let divide = watch.guard("divide", Apply::<_, u8, u8>::new(|byte: &u8| 100 / byte));
/// let sink = watch.guard("sink", NullSink::<u8>::new());
///
/// let mut flowgraph = Flowgraph::new();
/// connect!(flowgraph, source > divide > sink);
/// Runtime::new().run(flowgraph)?;
///
/// let error = format!("{:#}", watch.result().unwrap_err());
/// assert_eq!(error, "in the block `divide`: it panicked: attempt to divide by zero");
/// # anyhow::Ok(())
/// ```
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
    /// A watch for one flowgraph. A clone of it can stop the run from another thread.
    pub fn new() -> Arc<Self> {
        Arc::default()
    }

    /// Wraps a block for the flowgraph. Errors call it `name`.
    pub fn guard<K: KernelInterface>(self: &Arc<Self>, name: &str, block: K) -> Guarded<K> {
        Guarded::new(block, name, self.clone(), Account::default())
    }

    /// Takes the error of the first block that failed. Call it after the run, which FutureSDR reports as a success.
    pub fn result(&self) -> Result<()> {
        self.take_failure()
            .map_or(Ok(()), |(block, error)| Err(error.context(format!("in the block `{block}`"))))
    }

    /// Ends the sources. FutureSDR's own way to stop drops what is in flight, and this lets it drain.
    pub fn stop(&self) {
        self.stopping.store(true, Ordering::Release);
        self.sources.lock().unwrap_or_else(PoisonError::into_inner).iter().for_each(BlockNotifier::notify);
    }

    /// Whether the sources have been told to end.
    #[doc(hidden)]
    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::Acquire)
    }

    /// The flag behind [`Watch::is_stopping`].
    #[doc(hidden)]
    pub fn stopping(&self) -> Arc<AtomicBool> {
        self.stopping.clone()
    }

    /// Ends the sources, and drops what waits in the live ones.
    #[doc(hidden)]
    pub fn abandon(&self) {
        self.abandoning.store(true, Ordering::Release);
        self.stop();
    }

    /// Notes why a block failed, unless another has before, and abandons the run.
    #[doc(hidden)]
    pub fn fail(&self, block: String, error: anyhow::Error) {
        self.failure.lock().unwrap_or_else(PoisonError::into_inner).get_or_insert((block, error));
        self.abandon();
    }

    /// The first block that failed, and why.
    #[doc(hidden)]
    pub fn take_failure(&self) -> Option<(String, anyhow::Error)> {
        self.failure.lock().unwrap_or_else(PoisonError::into_inner).take()
    }
}

/// A block under a [`Watch`], as [`Watch::guard`] makes it. It has the ports and methods of the block inside.
///
/// It does no work until every guarded block is initialized. If it fails or panics, the cause is noted, the sources
/// are stopped, and it simply ends, so the blocks after it finish what they have.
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
    #[doc(hidden)]
    pub fn new(kernel: K, name: &str, watch: Arc<Watch>, account: Account) -> Self {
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
    #[doc(hidden)]
    pub fn ending_by_itself(self) -> Self {
        Guarded { ends_by_itself: true, ..self }
    }

    fn note(&mut self, result: Result<()>) -> Result<()> {
        if let Err(error) = result {
            self.failed = true;
            match error.downcast::<StageFailure>() {
                Ok(stage) => self.watch.fail(stage.block, stage.error),
                Err(error) => self.watch.fail(self.name.clone(), error),
            }
        }
        Ok(())
    }
}

impl<K> Deref for Guarded<K> {
    type Target = K;

    fn deref(&self) -> &K {
        &self.kernel
    }
}

impl<K> DerefMut for Guarded<K> {
    fn deref_mut(&mut self) -> &mut K {
        &mut self.kernel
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
        // It is being added to the flowgraph. One that never is must not hold up the others.
        self.watch.unready.fetch_add(1, Ordering::AcqRel);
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
        let handle = async { Ok(self.kernel.call_handler(io, messages, meta, port, message).await?) };
        match catch_panic(handle).await {
            Ok(reply) => Ok(reply),
            Err(error) => Ok(self.note(Err(error)).map_or(Pmt::Null, |()| Pmt::InvalidValue)),
        }
    }
}
