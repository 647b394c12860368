//! Choosing the detector, and watching the signal on its way there.

use crate::graph::Block;
use crate::{BlockType, Job, Mistake, Role};

impl Job<'_> {
    /// Swaps in another block type for each detector of the graph.
    pub fn detector(self, name: &str) -> Result<Self, Mistake> {
        let detectors: Vec<&str> = self.registry.in_role(Role::DETECTOR).map(BlockType::name).collect();
        let Some(known) = detectors.iter().find(|known| known.eq_ignore_ascii_case(name)) else {
            return Err(Mistake::new(format!("there is no detector `{name}`")).suggest(name, detectors));
        };
        if self.first_in_role(Role::DETECTOR).is_none() {
            return Err(Mistake::new("this graph has no bit cells for a detector to decide"));
        }
        self.set_in_role(Role::DETECTOR, "type", known)
    }

    /// Keeps a portrait of the signal in the ledger, if the graph has a read channel.
    pub fn inspected(self) -> Self {
        self.watched(Role::READ_CHANNEL, Role::INSPECTOR)
    }

    /// Keeps the level of the latest samples in the ledger.
    pub fn metered(self) -> Self {
        self.watched(Role::SAMPLES, Role::LEVEL_METER)
    }

    /// Adds a monitor after the first block in a role, unless the graph has one.
    fn watched(mut self, role: Role, monitor: Role) -> Self {
        if self.first_in_role(monitor).is_none()
            && let Some(watched) = self.first_in_role(role)
            && let Some(kind) = self.registry.in_role(monitor).next()
        {
            self.graph.append(&watched, [(kind.name(), Block::new(kind.name()))]);
        }
        self
    }
}
