//! One FutureSDR kernel for all our blocks. The runtime's loop is compiled again for each type of kernel, and there
//! would be hundreds.

use std::pin::Pin;

use futuresdr::runtime::__private::KernelInterface;
use futuresdr::runtime::dev::prelude::*;
use futuresdr::runtime::{BlockId, Error, PortId};

type Pending<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// What the runtime asks of a kernel that has only stream ports.
trait StreamKernel: Send {
    fn init<'a>(
        &'a mut self,
        messages: &'a mut MessageOutputs,
        meta: &'a mut BlockMeta,
    ) -> Pending<'a, Result<()>>;
    fn work<'a>(
        &'a mut self,
        io: &'a mut WorkIo,
        messages: &'a mut MessageOutputs,
        meta: &'a mut BlockMeta,
    ) -> Pending<'a, Result<()>>;
    fn deinit<'a>(
        &'a mut self,
        messages: &'a mut MessageOutputs,
        meta: &'a mut BlockMeta,
    ) -> Pending<'a, Result<()>>;
    fn inputs(&self) -> Vec<String>;
    fn outputs(&self) -> Vec<String>;
    fn init_ports(&mut self, block: BlockId, inbox: BlockInbox);
    fn validate_ports(&self) -> Result<(), Error>;
    fn finish_input(&mut self, port: PortId) -> Result<(), Error>;
    fn notify_finished(&mut self) -> Pending<'_, ()>;
    fn input(&mut self, port: &PortId) -> Result<&mut dyn BufferReader, Error>;
    fn connect_output(&mut self, port: &PortId, reader: &mut dyn BufferReader) -> Result<(), Error>;
}

impl<K: Kernel + KernelInterface> StreamKernel for K {
    fn init<'a>(
        &'a mut self,
        messages: &'a mut MessageOutputs,
        meta: &'a mut BlockMeta,
    ) -> Pending<'a, Result<()>> {
        Box::pin(Kernel::init(self, messages, meta))
    }

    fn work<'a>(
        &'a mut self,
        io: &'a mut WorkIo,
        messages: &'a mut MessageOutputs,
        meta: &'a mut BlockMeta,
    ) -> Pending<'a, Result<()>> {
        Box::pin(Kernel::work(self, io, messages, meta))
    }

    fn deinit<'a>(
        &'a mut self,
        messages: &'a mut MessageOutputs,
        meta: &'a mut BlockMeta,
    ) -> Pending<'a, Result<()>> {
        Box::pin(Kernel::deinit(self, messages, meta))
    }

    fn inputs(&self) -> Vec<String> {
        self.stream_inputs()
    }

    fn outputs(&self) -> Vec<String> {
        self.stream_outputs()
    }

    fn init_ports(&mut self, block: BlockId, inbox: BlockInbox) {
        self.stream_ports_init(block, inbox);
    }

    fn validate_ports(&self) -> Result<(), Error> {
        self.stream_ports_validate()
    }

    fn finish_input(&mut self, port: PortId) -> Result<(), Error> {
        self.stream_input_finish(port)
    }

    fn notify_finished(&mut self) -> Pending<'_, ()> {
        Box::pin(self.stream_ports_notify_finished())
    }

    fn input(&mut self, port: &PortId) -> Result<&mut dyn BufferReader, Error> {
        self.stream_input(port)
    }

    fn connect_output(&mut self, port: &PortId, reader: &mut dyn BufferReader) -> Result<(), Error> {
        self.connect_stream_output(port, reader)
    }
}

/// Any kernel that does not block and has no message ports.
pub(super) struct Erased(Box<dyn StreamKernel>);

impl Erased {
    pub(super) fn new<K: Kernel + KernelInterface + 'static>(kernel: K) -> Self {
        debug_assert!(!K::is_blocking() && K::message_inputs().is_empty() && K::message_outputs().is_empty());
        Erased(Box::new(kernel))
    }
}

impl Kernel for Erased {
    async fn init(&mut self, messages: &mut MessageOutputs, meta: &mut BlockMeta) -> Result<()> {
        self.0.init(messages, meta).await
    }

    async fn work(
        &mut self,
        io: &mut WorkIo,
        messages: &mut MessageOutputs,
        meta: &mut BlockMeta,
    ) -> Result<()> {
        self.0.work(io, messages, meta).await
    }

    async fn deinit(&mut self, messages: &mut MessageOutputs, meta: &mut BlockMeta) -> Result<()> {
        self.0.deinit(messages, meta).await
    }
}

impl KernelInterface for Erased {
    fn is_blocking() -> bool {
        false
    }

    fn type_name() -> &'static str {
        "Block"
    }

    fn stream_inputs(&self) -> Vec<String> {
        self.0.inputs()
    }

    fn stream_outputs(&self) -> Vec<String> {
        self.0.outputs()
    }

    fn stream_ports_init(&mut self, block: BlockId, inbox: BlockInbox) {
        self.0.init_ports(block, inbox);
    }

    fn stream_ports_validate(&self) -> Result<(), Error> {
        self.0.validate_ports()
    }

    fn stream_input_finish(&mut self, port: PortId) -> Result<(), Error> {
        self.0.finish_input(port)
    }

    fn stream_ports_notify_finished(&mut self) -> impl Future<Output = ()> + MaybeSend {
        self.0.notify_finished()
    }

    fn stream_input(&mut self, port: &PortId) -> Result<&mut dyn BufferReader, Error> {
        self.0.input(port)
    }

    fn connect_stream_output(&mut self, port: &PortId, reader: &mut dyn BufferReader) -> Result<(), Error> {
        self.0.connect_output(port, reader)
    }

    fn message_inputs() -> &'static [&'static str] {
        &[]
    }

    fn message_outputs() -> &'static [&'static str] {
        &[]
    }

    async fn call_handler(
        &mut self,
        _: &mut WorkIo,
        _: &mut MessageOutputs,
        _: &mut BlockMeta,
        _: PortId,
        _: Pmt,
    ) -> Result<Pmt, Error> {
        Ok(Pmt::InvalidValue)
    }
}
