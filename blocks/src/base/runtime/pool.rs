//! The threads of a run. They are both FutureSDR's scheduler and the workers for packets, so one number bounds them.

use std::any::Any;
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::num::NonZero;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Instant;

use anyhow::{Context, Result, anyhow};
use async_task::Task;
use crossbeam_channel::{Receiver, Sender, select_biased, unbounded};
use futuresdr::futures::FutureExt;
use futuresdr::runtime::channel::mpsc;
use futuresdr::runtime::dev::Block;
use futuresdr::runtime::scheduler::Scheduler;
use futuresdr::runtime::{BlockId, FlowgraphMessage, Runtime};

use super::Account;

type Job = Box<dyn FnOnce() + Send>;

/// The jobs on packets that wait. That of the latest stage goes first, and of its jobs the oldest. So few packets are
/// on their way, and each is worked on while it is still in the cache.
#[derive(Default)]
struct Waiting {
    jobs: BTreeMap<(Reverse<usize>, u64), Job>,
    submitted: u64,
    stages: usize,
}

#[derive(Clone, Default)]
struct Queue(Arc<Mutex<Waiting>>);

impl Queue {
    fn lock(&self) -> MutexGuard<'_, Waiting> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn push(&self, stage: usize, job: Job) {
        let waiting = &mut *self.lock();
        waiting.submitted += 1;
        waiting.jobs.insert((Reverse(stage), waiting.submitted), job);
    }

    fn run_next(&self) {
        let next = self.lock().jobs.pop_first();
        next.into_iter().for_each(|(_, job)| job());
    }
}

impl std::fmt::Debug for Queue {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} jobs", self.lock().jobs.len())
    }
}

/// A handle to the threads. They end when the last handle and the last task have gone.
#[derive(Clone, Debug)]
pub struct Pool {
    /// Blocks go first: they are quick, and they free memory and feed the workers.
    blocks: Sender<Job>,
    /// It calls a worker for each job in the queue.
    packets: Sender<Job>,
    queue: Queue,
    /// The place in the graph of the block that has this handle.
    stage: usize,
    threads: usize,
    /// Pays for the packets that this handle submits.
    account: Account,
}

fn work(blocks: &Receiver<Job>, packets: &Receiver<Job>) {
    loop {
        let job = select_biased! { recv(blocks) -> job => job, recv(packets) -> job => job.or_else(|_| blocks.recv()) };
        let Ok(job) = job else { return };
        job();
    }
}

/// Runs `work`, and turns a panic into an error.
pub async fn catch_panic<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    AssertUnwindSafe(work).catch_unwind().await.unwrap_or_else(|panic| Err(describe(&*panic)))
}

/// The same for a plain function, whose time goes on `account`.
pub(super) fn run_charged<T>(account: &Account, job: impl FnOnce() -> Result<T>) -> Result<T> {
    let began = Instant::now();
    let result = catch_unwind(AssertUnwindSafe(job));
    account.charge_since(began);
    result.unwrap_or_else(|panic| Err(describe(&*panic)))
}

fn describe(panic: &(dyn Any + Send)) -> anyhow::Error {
    let message =
        panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
    anyhow!("it panicked: {}", message.unwrap_or("no message"))
}

impl Pool {
    /// Starts the threads.
    pub fn new(threads: NonZero<usize>) -> Result<Self> {
        let (blocks, next_block) = unbounded();
        let (packets, next_packet) = unbounded();
        let queues = Arc::new((next_block, next_packet));
        for number in 0..threads.get() {
            let queues = queues.clone();
            let builder = thread::Builder::new().name(format!("tapeflow-{number}")).stack_size(8 << 20);
            builder.spawn(move || work(&queues.0, &queues.1)).context("cannot start a thread")?;
        }
        Ok(Pool {
            blocks,
            packets,
            queue: Queue::default(),
            stage: 0,
            threads: threads.get(),
            account: Account::default(),
        })
    }

    /// A handle whose work on packets goes on this account.
    #[doc(hidden)]
    pub fn charging(&self, account: Account) -> Self {
        Pool { account, ..self.clone() }
    }

    /// A handle for the next block along the signal, whose jobs go before those of all so far.
    pub(crate) fn for_next_stage(self) -> Self {
        let stage = {
            let mut waiting = self.queue.lock();
            waiting.stages += 1;
            waiting.stages
        };
        Pool { stage, ..self }
    }

    /// A handle whose jobs go before all others, for a block that does not wait for them and so would pile them up.
    pub(crate) fn foremost(self) -> Self {
        Pool { stage: usize::MAX, ..self }
    }

    pub(crate) fn threads(&self) -> usize {
        self.threads
    }

    /// Runs `job` on a worker, and hands its result, or its panic, to `then`.
    pub(crate) fn submit<T>(
        &self,
        job: impl FnOnce() -> Result<T> + Send + 'static,
        then: impl FnOnce(Result<T>) + Send + 'static,
    ) {
        let account = self.account.clone();
        self.queue.push(self.stage, Box::new(move || then(run_charged(&account, job))));
        let queue = self.queue.clone();
        // The workers outlive every sender.
        let _ = self.packets.send(Box::new(move || queue.run_next()));
    }
}

impl Scheduler for Pool {
    fn run_flowgraph(
        &self,
        blocks: Vec<Box<dyn Block>>,
        main: &mpsc::Sender<FlowgraphMessage>,
    ) -> Vec<Task<(BlockId, Box<dyn Block>)>> {
        let start = |mut block: Box<dyn Block>| {
            let main = main.clone();
            let blocking = block.is_blocking();
            let run = async move {
                block.run(main).await;
                (block.id(), block)
            };
            if blocking { self.spawn_blocking(run) } else { self.spawn(run) }
        };
        blocks.into_iter().map(start).collect()
    }

    fn spawn<T: Send + 'static>(&self, future: impl Future<Output = T> + Send + 'static) -> Task<T> {
        let blocks = self.blocks.clone();
        let schedule = move |task: async_task::Runnable| {
            let _ = blocks.send(Box::new(move || _ = task.run()));
        };
        let (runnable, task) = async_task::Builder::new().propagate_panic(true).spawn(|()| future, schedule);
        runnable.schedule();
        task
    }

    fn spawn_blocking<T: Send + 'static>(&self, future: impl Future<Output = T> + Send + 'static) -> Task<T> {
        let on_own_thread = |task: async_task::Runnable| drop(thread::spawn(move || task.run()));
        let blocking = |_: &()| async { Runtime::block_on(future) };
        let (runnable, task) =
            async_task::Builder::new().propagate_panic(true).spawn(blocking, on_own_thread);
        runnable.schedule();
        task
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_jobs_of_the_latest_stage_go_first_and_in_order() -> Result<()> {
        let reading = Pool::new(NonZero::<usize>::MIN)?;
        let early = reading.clone().for_next_stage();
        let late = reading.clone().for_next_stage();
        let foremost = reading.clone().foremost();
        let (release, gate) = unbounded::<()>();
        let (finished, order) = unbounded();
        foremost.submit(move || Ok(gate.recv()), drop);
        for (number, pool) in [&reading, &early, &late, &early, &late, &foremost].into_iter().enumerate() {
            let finished = finished.clone();
            pool.submit(|| Ok(()), move |_| finished.send(number).unwrap());
        }
        drop((release, finished));
        assert_eq!(order.iter().collect::<Vec<_>>(), [5, 2, 4, 1, 3, 0]);
        Ok(())
    }
}
