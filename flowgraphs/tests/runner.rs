//! The runner, against users' blocks that misbehave.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Result, bail};
use futuresdr::blocks::{Apply, NullSource, VectorSource};
use tapeflow_blocks::packet::{Packet, Words};
use tapeflow_blocks::runtime::{Serial, Sink, Source, Stage};
use tapeflow_flowgraphs::{BlockType, Format, Graph, Job, Port, Registry};

/// Counts up without end.
struct Counter(Arc<AtomicU64>);

impl Source for Counter {
    type Out = u8;

    fn read(&mut self, out: &mut [u8]) -> Result<usize> {
        out.iter_mut().take(1000).for_each(|byte| *byte = self.0.fetch_add(1, Ordering::Relaxed) as u8);
        Ok(out.len().min(1000))
    }
}

struct Collector<T>(Arc<Mutex<Vec<T>>>);

impl<T: tapeflow_blocks::runtime::Plain> Sink for Collector<T> {
    type In = T;

    fn feed(&mut self, items: &[T]) -> Result<()> {
        self.0.lock().unwrap().extend_from_slice(items);
        Ok(())
    }
}

struct OnPacket(fn(u64) -> Result<()>);

impl Stage for OnPacket {
    type In = Words;
    type Out = Words;

    fn process(&self, packet: Packet<Words>) -> Result<Packet<Words>> {
        self.0(packet.origin.index).map(|()| packet)
    }
}

/// The standard blocks, with `counter` and `collector`.
struct Rig {
    registry: Registry,
    counted: Arc<AtomicU64>,
    collected: Arc<Mutex<Vec<u8>>>,
}

impl Rig {
    fn with(block: BlockType) -> Self {
        let mut rig =
            Rig { registry: Registry::standard(), counted: Arc::default(), collected: Arc::default() };
        let (counted, collected) = (rig.counted.clone(), rig.collected.clone());
        rig.registry.register(BlockType::source("counter", "", move |_| Ok(Counter(counted.clone()))));
        rig.registry.register(BlockType::sink("collector", "", move |_| Ok(Collector(collected.clone()))));
        rig.registry.register(block);
        rig
    }

    fn on_packet(action: fn(u64) -> Result<()>) -> Self {
        Rig::with(BlockType::stage("mine", "", move |_| Ok(OnPacket(action))))
    }

    /// A chain of blocks that are named after their types.
    fn job(&self, chain: &str) -> Job<'_> {
        let block = |name| {
            format!(
                "[blocks.{name}]\ntype = '{name}'\n{}",
                if name == "pack_words" { "bytes = 10\nwords = 10\n" } else { "" }
            )
        };
        let text = format!(
            "version = 1\nconnections = ['{chain}']\n{}",
            chain.split(" -> ").map(block).collect::<String>()
        );
        Job::new(&self.registry, Graph::parse("test", &text).unwrap()).threads(4.try_into().unwrap())
    }

    fn failure(&self, chain: &str) -> String {
        format!("{:#}", self.job(chain).run().err().expect("the run should fail"))
    }

    fn collected_in_order(&self) -> u64 {
        let collected = self.collected.lock().unwrap();
        assert!(collected.iter().enumerate().all(|(n, &byte)| byte == n as u8));
        collected.len() as u64
    }
}

const THROUGH_PACKETS: &str = "counter -> pack_words -> mine -> unpack -> collector";

#[test]
fn an_error_keeps_its_cause_and_what_came_before_it_is_delivered() {
    let rig = Rig::on_packet(|index| if index == 50 { bail!("the flux capacitor is flat") } else { Ok(()) });
    assert_eq!(rig.failure(THROUGH_PACKETS), "in the block `mine`: the flux capacitor is flat");
    assert_eq!(rig.collected_in_order(), 5000);
}

#[test]
fn a_panic_is_an_error_and_no_hang() {
    let rig = Rig::on_packet(|index| if index == 50 { panic!("on a worker") } else { Ok(()) });
    assert!(rig.failure(THROUGH_PACKETS).contains("`mine`: it panicked: on a worker"));

    let bytes = |name| vec![Port::of::<u8>(name)];
    let stock = BlockType::futuresdr("mine", "", bytes("input"), bytes("output"), |_| {
        Ok(Apply::new(|_: &u8| -> u8 { panic!("in a stock block") }))
    });
    assert!(Rig::with(stock).failure("counter -> mine -> collector").contains("in a stock block"));
}

#[test]
fn packets_keep_their_order_and_stopping_loses_none_in_flight() {
    let rig = Rig::on_packet(|index| {
        std::thread::sleep(Duration::from_micros(index % 5 * 20));
        Ok(())
    });
    let mut running = rig.job(THROUGH_PACKETS).start().unwrap();
    while rig.collected.lock().unwrap().is_empty() {
        assert!(!running.has_ended_within(Duration::from_millis(1)));
    }
    running.stop();
    running.wait().unwrap();
    let (counted, mut collected) = (rig.counted.load(Ordering::Relaxed), rig.collected.lock().unwrap());
    assert_eq!(collected.len() as u64, counted.next_multiple_of(100));
    collected.truncate(counted as usize);
    drop(collected);
    assert_eq!(rig.collected_in_order(), counted);
}

#[test]
fn taking_from_an_endless_stock_source_ends() {
    let rig = Rig::with(BlockType::futuresdr("zeros", "", vec![], vec![Port::of::<u8>("output")], |_| {
        Ok(NullSource::<u8>::new())
    }));
    rig.job("zeros -> take -> collector").set("take", "count", "1000").unwrap().run().unwrap();
    assert_eq!(*rig.collected.lock().unwrap(), [0; 1000]);
}

#[test]
fn a_stock_block_that_needs_more_than_the_usual_buffer_runs() {
    let ones = |_: &mut tapeflow_flowgraphs::Setup| Ok(VectorSource::<f32>::new(vec![1.0; 20_000]));
    let mut rig = Rig::with(BlockType::futuresdr("ones", "", vec![], vec![Port::of::<f32>("output")], ones));
    let sums = Arc::new(Mutex::new(Vec::<f32>::new()));
    let collected = sums.clone();
    rig.registry.register(BlockType::sink("sums", "", move |_| Ok(Collector(collected.clone()))));
    rig.job("ones -> fir -> sums").set("fir", "taps", &["1"; 16_000].join(",")).unwrap().run().unwrap();
    assert_eq!(*sums.lock().unwrap(), [16_000.0; 4001]);
}

#[test]
fn a_source_that_ends_at_once_is_never_missed() {
    let one = |_: &mut tapeflow_flowgraphs::Setup| Ok(VectorSource::<u8>::new(vec![0]));
    let rig = Rig::with(BlockType::futuresdr("one", "", vec![], vec![Port::of::<u8>("output")], one));
    (0..300).for_each(|_| drop(rig.job("one -> take -> collector").run().unwrap()));
    assert_eq!(rig.collected.lock().unwrap().len(), 300);
}

#[test]
fn ports_that_are_not_as_registered_are_an_error() {
    let wrong = BlockType::futuresdr("mine", "", vec![], vec![Port::of::<u8>("output")], |_| {
        Ok(NullSource::<f32>::new())
    });
    assert!(Rig::with(wrong).failure("mine -> collector").contains("not as registered"));
}

#[test]
fn the_built_in_graphs_are_sound() {
    let registry = Registry::standard();
    for format in Format::all() {
        for text in [format.record_toml, format.play_toml] {
            assert!(Graph::parse(format.name, text).unwrap().to_dot(&registry).unwrap().contains("capture"));
        }
    }
}

/// It has no `Clone`.
struct Passing;

impl Serial for Passing {
    type In = Packet<Words>;
    type Out = Packet<Words>;

    fn feed(&mut self, packets: &[Packet<Words>], out: &mut Vec<Packet<Words>>) -> Result<()> {
        out.extend_from_slice(packets);
        Ok(())
    }
}

#[test]
fn further_attempts_run_a_users_serial_block_and_warn_of_one_that_they_cannot_run() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let [data, capture] = ["data", "tape.s8"].map(|name| folder.path().join(name));
    std::fs::write(
        &data,
        (0..40_000u32)
            .flat_map(|n| n.wrapping_mul(0x9E37_79B9).to_le_bytes())
            .take(100_000)
            .collect::<Vec<u8>>(),
    )?;
    let (rig, id1) = (Rig::with(BlockType::serial("mine", "", |_| Ok(Passing))), Format::named("id1")?);
    Job::new(&rig.registry, id1.record())
        .set("noise", "snr_db", "9")?
        .input(&data)?
        .output(&capture)?
        .run()?;
    for (kind, is_verified) in [("mine", true), ("take", false)] {
        let text =
            id1.play().to_toml(&rig.registry)?.replace("\"deframe -> retry\"", "\"deframe -> own -> retry\"");
        let graph = Graph::parse("test", &format!("{text}\n[blocks.own]\ntype = '{kind}'"))?;
        let outcome =
            Job::new(&rig.registry, graph).input(&capture)?.output(&folder.path().join(kind))?.run()?;
        assert_eq!(outcome.is_verified(), is_verified);
        assert_eq!(
            outcome.ledger.notes().concat().contains("`own` before it cannot be run again"),
            !is_verified
        );
    }
    Ok(())
}
