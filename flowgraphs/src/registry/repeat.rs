//! Making again, with other settings, the stages that lead up to a block.

use anyhow::{Context, Result};
use tapeflow_blocks::packet::{Burst, Packet, Stretch};
use tapeflow_blocks::runtime::Chain;

use super::{ItemType, Setup};
use crate::graph::{Step, is_named, resolve_params};

impl<'a> Setup<'a> {
    /// The blocks from the stretches or bursts to this one, if each of them can be run again.
    fn steps_before(&self) -> Option<Vec<&'a Step<'a>>> {
        let (steps, mut found) = (&self.plan.steps, Vec::new());
        let mut step = steps.iter().find(|step| step.name == self.name)?;
        loop {
            let &(from, port) = step.feeds.first()?;
            step = &steps[from];
            if [ItemType::of::<Packet<Stretch>>(), ItemType::of::<Packet<Burst>>()]
                .contains(&step.outputs[port])
            {
                return Some(found);
            }
            step.kind.repeat.as_ref()?;
            found.insert(0, step);
        }
    }

    /// Those blocks as a chain, changed by `settings` like `detector.type=soft channel.bandwidth=0.5`.
    pub(crate) fn repeat_with(&mut self, settings: &str) -> Result<Option<Chain>> {
        let Some(steps) = self.steps_before() else { return Ok(None) };
        let mut blocks: Vec<_> = steps.iter().map(|step| step.block.clone()).collect();
        for setting in settings.split_whitespace() {
            let parts =
                setting.split_once('=').and_then(|(name, value)| Some((name.split_once('.')?, value)));
            let ((name, param), value) =
                parts.with_context(|| format!("`{setting}` is not like detector.type=soft"))?;
            let index = steps.iter().position(|step| is_named(step.name, name));
            let index = index.with_context(|| {
                format!("`attempts` names `{name}`, but no block of that name leads up to it")
            })?;
            match param {
                "type" => blocks[index].change_type(self.plan.registry.get(value)?),
                _ => blocks[index].set(param, value),
            }
        }
        let mut chain = Chain::default();
        for (step, block) in steps.iter().zip(&blocks) {
            let kind = self.plan.registry.get(&block.kind)?;
            let params = resolve_params(step.name, block, kind, true)?;
            let repeat =
                kind.repeat.as_ref().with_context(|| format!("`{}` cannot be run again", kind.name))?;
            let mut setup = Setup { site: self.site, name: step.name, params: &params, ..*self };
            repeat(&mut setup, &mut chain)?;
        }
        Ok(Some(chain))
    }
}
