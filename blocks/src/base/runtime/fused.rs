//! Running a series of stages as one job, so that a packet stays in one core's cache and wakes no block between them.
//!
//! Which payloads the series starts and ends with is known only at run time, so packets go in and out of it boxed.

use std::marker::PhantomData;
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Result};

use super::chain::{Items, typed};
use super::pool::run_charged;
use super::{Account, Chain, Item, Serial, Stage};
use crate::packet::{Origin, Packet, Payload};

/// Packets of any payload. Only one of its clones can be opened.
#[derive(Clone, Debug)]
pub struct Boxed(Arc<Mutex<Option<Items>>>);

impl Boxed {
    pub(crate) fn packet_of(items: Items) -> Packet<Boxed> {
        Packet::new(Boxed(Arc::new(Mutex::new(Some(items)))))
    }

    pub(crate) fn open(&self) -> Result<Items> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).take().context("a packet was opened twice")
    }
}

impl Payload for Boxed {
    const NAME: &'static str = "boxed packets";
    type Plain = u8;

    fn flatten(&self, _: &Origin, _: &mut Vec<u8>) {}
}

/// Boxes each packet, or plain numbers as they come.
pub struct IntoBox<I>(pub PhantomData<I>);

impl<I: Item> Serial for IntoBox<I> {
    type In = I;
    type Out = Packet<Boxed>;

    fn feed(&mut self, items: &[I], out: &mut Vec<Packet<Boxed>>) -> Result<()> {
        out.push(Boxed::packet_of(Box::new(items.to_vec())));
        Ok(())
    }

    fn feed_one(&mut self, packet: I, out: &mut Vec<Packet<Boxed>>) -> Result<()> {
        out.push(Boxed::packet_of(Box::new(vec![packet])));
        Ok(())
    }
}

/// Unboxes them.
pub struct OutOfBox<I>(pub PhantomData<I>);

impl<I: Item> Serial for OutOfBox<I> {
    type In = Packet<Boxed>;
    type Out = I;

    fn feed(&mut self, packets: &[Packet<Boxed>], out: &mut Vec<I>) -> Result<()> {
        packets.iter().try_for_each(|packet| typed(packet.payload.open()?).map(|opened| out.extend(opened)))
    }
}

/// The error of one stage of a series.
#[derive(Debug, thiserror::Error)]
#[error("in the block `{block}`: {error:#}")]
pub struct StageFailure {
    /// The stage's name.
    pub block: String,
    /// What it gave.
    pub error: anyhow::Error,
}

/// The stages in order, each with its name and its account.
pub struct Fused(pub Vec<(String, Chain, Account)>);

impl Stage for Fused {
    type In = Boxed;
    type Out = Boxed;

    fn process(&self, packet: Packet<Boxed>) -> Result<Packet<Boxed>> {
        let run = |items, (block, stage, account): &(String, Chain, Account)| {
            run_charged(account, || stage.run_boxed(items))
                .map_err(|error| StageFailure { block: block.clone(), error })
        };
        Ok(Boxed::packet_of(self.0.iter().try_fold(packet.payload.open()?, run)?))
    }
}
