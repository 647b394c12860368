//! The time that each block takes.

use std::time::Duration;

use indexmap::IndexMap;
use tapeflow_blocks::runtime::Account;

/// The time that a block worked in a run.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Cost {
    /// Its name in the graph.
    pub block: String,
    /// What it did in order, which only one thread at a time can do.
    pub serial: Duration,
    /// What it did on packets, which any number of threads can share.
    pub parallel: Duration,
}

/// The serial and the parallel account of each block, in the order of the graph.
#[derive(Default)]
pub(crate) struct Costs(IndexMap<String, [Account; 2]>);

impl Costs {
    fn accounts(&mut self, block: &str) -> &[Account; 2] {
        self.0.entry(block.to_owned()).or_default()
    }

    pub(crate) fn serial(&mut self, block: &str) -> Account {
        self.accounts(block)[0].clone()
    }

    pub(crate) fn parallel(&mut self, block: &str) -> Account {
        self.accounts(block)[1].clone()
    }

    pub(crate) fn totals(&self) -> Vec<Cost> {
        let cost = |(block, [serial, parallel]): (&String, &[Account; 2])| Cost {
            block: block.clone(),
            serial: serial.total(),
            parallel: parallel.total(),
        };
        self.0.iter().map(cost).collect()
    }
}
