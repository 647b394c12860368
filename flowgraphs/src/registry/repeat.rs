//! Making again, with other settings, the stages that lead up to a block.

use std::collections::HashMap;

use anyhow::{Context, Result};
use tapeflow_blocks::output::{Files, Ledger};
use tapeflow_blocks::packet::{Burst, Packet, Stretch};
use tapeflow_blocks::runtime::{Chain, Knob, Pool};

use super::{ItemType, Plan, Rates, Registry, Role, Setup, Site, Step, released, resolve_params};

/// Whose settings an attempt has.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Settings {
    /// One that does not apply is a mistake.
    Users,
    /// They apply as far as the graph has a use for them.
    Defaults,
}

/// The step that a setting means: the one of that name, or else of that type or role.
fn find(steps: &[&Step], name: &str) -> Option<usize> {
    let role = Role::OF_ATTEMPTS.into_iter().find(|role| role.name() == name);
    let is_such = |step: &&Step| step.kind.name == name || role.is_some_and(|role| step.has_role(role));
    steps
        .iter()
        .position(|step| released::is_named(step.name, name))
        .or_else(|| steps.iter().position(is_such))
}

impl<'a> Setup<'a> {
    /// The blocks from the stretches or bursts to this one, if each of them can be run again.
    fn steps_before(&self) -> Option<Vec<&'a Step<'a>>> {
        let steps = &self.plan.steps;
        let mut found = Vec::<&Step>::new();
        let mut step = steps.iter().find(|step| step.name == self.name)?;
        loop {
            let &(from, port) = step.feeds.first()?;
            step = &steps[from];
            if [ItemType::of::<Packet<Stretch>>(), ItemType::of::<Packet<Burst>>()]
                .contains(&step.outputs[port])
            {
                break;
            }
            found.insert(0, step);
        }
        let Some(fixed) = found.iter().rfind(|step| step.kind.repeat.is_none()) else { return Some(found) };
        // Where passes are joined, each has been read again already.
        if !fixed.has_role(Role::NEXT_PASS) {
            let own = self.name;
            let fixed = fixed.name;
            self.ledger().note(format!(
                "`{own}` cannot read anything again, since `{fixed}` before it cannot be run again"
            ));
        }
        None
    }

    /// Those blocks as a chain, changed by `settings` like `detector.type=soft channel.bandwidth=0.5`.
    pub(crate) fn repeat_with(&mut self, settings: &str, whose: Settings) -> Result<Option<Chain>> {
        let Some(steps) = self.steps_before() else { return Ok(None) };
        let registry = self.plan.registry;
        let mut blocks: Vec<_> = steps.iter().map(|step| step.block.clone()).collect();
        for setting in settings.split_whitespace() {
            let parts =
                setting.split_once('=').and_then(|(name, value)| Some((name.split_once('.')?, value)));
            let ((name, param), value) =
                parts.with_context(|| format!("`{setting}` is not like detector.type=soft"))?;
            let has_param = |index: usize| {
                registry.get(&blocks[index].kind).is_ok_and(|kind| kind.find_param(param).is_some())
            };
            let index = find(&steps, name);
            if whose == Settings::Defaults && !index.is_some_and(|index| param == "type" || has_param(index))
            {
                continue;
            }
            let index = index.with_context(|| {
                format!("`attempts` names `{name}`, but no block of that name leads up to it")
            })?;
            match param {
                "type" => blocks[index].change_type(registry.get(value)?),
                _ => blocks[index].set(param, value),
            }
        }
        let mut chain = Chain::default();
        // An attempt may change the target.
        let mut target = Default::default();
        for (step, block) in steps.iter().zip(&blocks) {
            let kind = registry.get(&block.kind)?;
            let params = resolve_params(step.name, block, kind, true)?;
            let repeat =
                kind.repeat.as_ref().with_context(|| format!("`{}` cannot be run again", kind.name))?;
            let signal = Rates { target, ..self.site.signals.get(step.name).cloned().unwrap_or_default() };
            let mut setup =
                Setup { site: self.site, name: step.name, params: &params, signal, is_repeat: true, ..*self };
            repeat(&mut setup, &mut chain)?;
            target = setup.signal.target;
        }
        Ok(Some(chain))
    }
}

/// A block's setup, kept so that a stage with state can be made afresh for each attempt.
///
/// What such a stage writes or notes goes nowhere, since the block itself has done that.
pub(super) struct KeptSetup {
    name: String,
    params: toml::Table,
    input: Option<ItemType>,
    signal: Rates,
    pool: Pool,
    knobs: HashMap<String, Knob>,
    allows_programs: bool,
}

impl KeptSetup {
    pub(super) fn of(setup: &Setup) -> Self {
        KeptSetup {
            name: setup.name.into(),
            params: setup.params.clone(),
            input: setup.input,
            signal: setup.signal.clone(),
            pool: setup.site.pool.clone(),
            knobs: setup.site.knobs.clone(),
            allows_programs: setup.site.allows_programs,
        }
    }

    pub(super) fn make<S>(&self, make: impl FnOnce(&mut Setup) -> Result<S>) -> Result<S> {
        let mut site = Site {
            knobs: self.knobs.clone(),
            allows_programs: self.allows_programs,
            is_trial: true,
            ..Site::new(self.pool.clone(), Files::for_trial(), Ledger::default())
        };
        make(&mut Setup {
            site: &mut site,
            plan: &Plan { registry: &Registry::empty(), format: None, steps: Vec::new() },
            name: &self.name,
            params: &self.params,
            upstream: "",
            input: self.input,
            signal: self.signal.clone(),
            is_repeat: true,
        })
    }
}
