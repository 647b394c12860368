//! Choosing the detector, and watching the signal on its way there.

use crate::graph::Block;
use crate::{BlockType, Job, Mistake, Role};

impl Job<'_> {
    /// Swaps in another block type for each detector of the graph.
    pub fn detector(mut self, name: &str) -> Result<Self, Mistake> {
        let detectors: Vec<&str> = self.registry.in_role(Role::DETECTOR).map(BlockType::name).collect();
        let Some(known) = detectors.iter().find(|known| known.eq_ignore_ascii_case(name)) else {
            return Err(Mistake::new(format!("there is no detector `{name}`")).suggest(name, detectors));
        };
        self.make_room_for_detectors(known)?;
        if self.first_in_role(Role::DETECTOR).is_none() {
            return Err(Mistake::new("this format has no PR4 cells for a detector to decide"));
        }
        self.set_in_role(Role::DETECTOR, "type", known)
    }

    /// Tracks that lie side by side have a detector of their own kind, which then only trains an equalizer.
    fn make_room_for_detectors(&mut self, kind: &str) -> Result<(), Mistake> {
        let mut first = None;
        for name in self.in_role(Role::TRACK_DETECTOR) {
            self.graph.blocks[&name].change_type(self.registry.get("track_equalizer")?);
            let copy_of = first.clone().filter(|_| self.graph.blocks[&name].copy_of.is_some());
            let detector =
                self.graph.insert_after(&name, Role::DETECTOR.name(), Block { copy_of, ..Block::new(kind) });
            self.graph.insert_after(&detector, "tracks", Block::new("tracks_of_bits"));
            first.get_or_insert(detector);
        }
        Ok(())
    }

    /// Keeps a portrait of the signal in the ledger, if the graph has a read channel.
    pub fn inspected(self) -> Self {
        self.watched(Role::READ_CHANNEL, Role::INSPECTOR).watched(Role::TRACK_CLOCKS, Role::INSPECTOR)
    }

    /// Keeps the level of the latest samples in the ledger.
    pub fn metered(self) -> Self {
        self.watched(Role::SAMPLES, Role::LEVEL_METER)
    }

    /// Adds a monitor after the first block in a role, unless the graph has one.
    fn watched(mut self, role: Role, monitor: Role) -> Self {
        if self.first_in_role(monitor).is_none()
            && let Some(watched) = self.first_in_role(role)
            && let Some(kind) = self.type_for_output_of(&watched, monitor)
        {
            self.graph.append(&watched, [(kind, Block::new(kind))]);
        }
        self
    }
}
