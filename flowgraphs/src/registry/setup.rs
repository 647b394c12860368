//! What a block gets when it is made.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result};
use futuresdr::runtime::__private::KernelInterface;
use futuresdr::runtime::dev::Kernel;
use futuresdr::runtime::{BlockId, Flowgraph};
use serde::de::DeserializeOwned;
use tapeflow_blocks::capture::Progress;
use tapeflow_blocks::output::{Files, Ledger};
use tapeflow_blocks::runtime::Pool;

use super::ItemType;
use crate::run::{Guarded, Watch};

/// What all the blocks of a run share.
pub(crate) struct Site {
    pub(crate) flowgraph: Flowgraph,
    pub(crate) pool: Pool,
    pub(crate) files: Files,
    pub(crate) ledger: Ledger,
    pub(crate) watch: Arc<Watch>,
    pub(crate) inputs: Vec<Progress>,
}

/// A block's parameters, and its surroundings.
pub struct Setup<'a> {
    pub(crate) site: &'a mut Site,
    pub(crate) name: &'a str,
    pub(crate) params: &'a toml::Table,
    /// The block that feeds its first input, and with what.
    pub(crate) upstream: &'a str,
    pub(crate) input: Option<ItemType>,
    pub(crate) rate: Option<f64>,
}

impl Setup<'_> {
    /// A parameter that is required or has a default.
    pub fn get<T: DeserializeOwned>(&self, name: &str) -> Result<T> {
        self.optional(name)?.with_context(|| format!("it has no parameter `{name}`"))
    }

    /// A parameter that may be left out.
    pub fn optional<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        let value = self.params.get(name).map(|value| value.clone().try_into());
        value.transpose().with_context(|| format!("the parameter `{name}` has another type"))
    }

    /// The file that it reads or writes.
    pub fn path(&self) -> Result<PathBuf> {
        self.get("path")
    }

    /// The sample rate of the signal that its input comes from, if that is known.
    pub fn rate(&self) -> Option<f64> {
        self.rate
    }

    /// Tells the blocks after it of another sample rate.
    pub fn set_rate(&mut self, rate: Option<f64>) {
        self.rate = rate;
    }

    /// Opens outputs safely.
    pub fn files(&self) -> &Files {
        &self.site.files
    }

    /// The account that the report is made from.
    pub fn ledger(&self) -> &Ledger {
        &self.site.ledger
    }

    pub(crate) fn show_progress(&mut self, input: Progress) {
        self.site.inputs.push(input);
    }

    pub(crate) fn add<K: Kernel + KernelInterface + 'static>(&mut self, kernel: K) -> BlockId {
        self.site.flowgraph.add(Guarded::new(kernel, self.name, self.site.watch.clone())).id()
    }
}
