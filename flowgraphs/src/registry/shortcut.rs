//! Runs of standard blocks that one block can stand for, with the same result and far fewer copies.

use anyhow::Result;
use futuresdr::runtime::BlockId;

use tapeflow_blocks::output::Refusal;

use super::{Plan, Rates, Role, Setup, Site, Step};
use crate::Mistake;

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
    pub(crate) plan: &'a Plan<'a>,
    pub(crate) steps: &'a [usize],
    pub(crate) signal: Rates,
}

impl Members<'_> {
    pub(crate) fn has(&self, role: Role) -> bool {
        self.step(role).is_some()
    }

    fn step(&self, role: Role) -> Option<usize> {
        self.steps.iter().copied().find(|&step| self.plan.steps[step].has_role(role))
    }

    /// Runs `make` with the setup of the member in this role.
    pub(crate) fn with<T>(&mut self, role: Role, make: impl FnOnce(&mut Setup) -> Result<T>) -> Result<T> {
        let step = &self.plan.steps
            [self.step(role).ok_or_else(|| anyhow::anyhow!("there is no `{}`", role.name()))?];
        let mut setup = Setup::of(step, self.site, self.plan, self.signal.clone());
        let made = make(&mut setup).map_err(|error| step.blame(error));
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

impl Step<'_> {
    /// A block with a file fails over its file, and says so. Any other fails over its parameters.
    pub(crate) fn blame(&self, error: anyhow::Error) -> anyhow::Error {
        if self.kind.names_its_own_errors() || error.is::<Refusal>() || error.is::<Mistake>() {
            return error;
        }
        Mistake::new(format!("the block `{}` cannot work: {error:#}", self.name))
            .at(&self.block.name_spot)
            .into()
    }
}
