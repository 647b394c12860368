//! Runs of standard blocks that one block can stand for, with the same result and far fewer copies.

use anyhow::Result;
use futuresdr::runtime::BlockId;

use super::assemble::blame;
use crate::Setup;
use crate::graph::{Plan, Step};
use crate::registry::{Rates, Site};

/// A block that stands for several.
pub(crate) struct Shortcut {
    /// The steps that it stands for, in order, if it can start at this one.
    pub(crate) find: fn(&Plan, usize) -> Option<Vec<usize>>,
    /// Gives the block that takes their input and the one that gives their output.
    pub(crate) build: fn(&mut Members) -> Result<[BlockId; 2]>,
}

/// The steps that a shortcut is being made of.
pub(crate) struct Members<'a> {
    pub(crate) site: &'a mut Site,
    pub(super) plan: &'a Plan<'a>,
    pub(super) steps: &'a [usize],
    pub(super) signal: Rates,
}

impl Members<'_> {
    pub(crate) fn has(&self, kind: &str) -> bool {
        self.step(kind).is_some()
    }

    fn step(&self, kind: &str) -> Option<usize> {
        self.steps.iter().copied().find(|&step| self.plan.steps[step].kind.name == kind)
    }

    /// Runs `make` with the setup of the member of this type.
    pub(crate) fn with<T>(&mut self, kind: &str, make: impl FnOnce(&mut Setup) -> Result<T>) -> Result<T> {
        let step =
            &self.plan.steps[self.step(kind).ok_or_else(|| anyhow::anyhow!("there is no `{kind}`"))?];
        let mut setup = Setup::of(step, self.site, self.plan, self.signal.clone());
        let made = make(&mut setup).map_err(|error| blame(step, error));
        self.signal = setup.signal;
        made
    }
}

impl<'a> Plan<'a> {
    /// The step that reads this one, if no other does.
    pub(crate) fn only_reader(&self, index: usize) -> Option<usize> {
        let reads = |&other: &usize| self.steps[other].feeds.iter().any(|&(from, _)| from == index);
        match (0..self.steps.len()).filter(reads).collect::<Vec<_>>()[..] {
            [only] => Some(only),
            _ => None,
        }
    }

    /// The steps from `first` on, for as long as each is a standard block and the only reader of the one before.
    pub(crate) fn standard_run(&self, first: usize) -> impl Iterator<Item = (usize, &Step<'a>)> {
        let steps = std::iter::successors(Some(first), |&index| self.only_reader(index));
        steps.map(|index| (index, &self.steps[index])).take_while(|(_, step)| step.kind.is_standard)
    }
}
