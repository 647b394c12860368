//! Growing a graph that plays one capture into one that merges several.

use super::{Block, Connection, Graph};
use crate::Mistake;

/// The types of block that put a pass in order, each with those that add a further pass and that merge them all.
const MERGERS: [[&str; 3]; 2] =
    [["track_order", "next_pass", "merge_passes"], ["record_order", "next_record_pass", "gcr_merge"]];

/// Whether a block is `name`, or its copy for a further capture.
pub(crate) fn is_named(block: &str, name: &str) -> bool {
    let suffix = block.strip_prefix(name);
    suffix.is_some_and(|suffix| {
        suffix.is_empty() || suffix.strip_prefix('_').is_some_and(|pass| pass.parse::<u32>().is_ok())
    })
}

impl Block {
    /// Whether further captures can be joined at it.
    pub(crate) fn orders_a_pass(&self) -> bool {
        MERGERS.iter().any(|[order, ..]| self.kind == *order)
    }
}

impl Graph {
    /// Puts a new block between `name` and all that it feeds.
    pub(crate) fn insert_after(&mut self, name: &str, new_name: &str, block: Block) -> String {
        let new = self.add(new_name, block);
        self.take_over_outputs(name, &new);
        self.connect(name, &new);
        new
    }

    /// Moves a block with one input to just after `retry`, if that comes before it. Passes are joined as rows.
    fn move_after_retry(&mut self, name: &str) -> Option<String> {
        let retry = self.reach(name, false).into_iter().find(|other| self.blocks[other].kind == "retry")?;
        let feeder = self
            .connections
            .remove(self.connections.iter().position(|link| link.to.block == name)?)
            .from
            .block;
        self.take_over_outputs(name, &feeder);
        self.take_over_outputs(&retry, name);
        self.connect(&retry, name);
        Some(retry)
    }

    fn take_over_outputs(&mut self, old: &str, new: &str) {
        self.connections
            .iter_mut()
            .filter(|link| link.from.block == old)
            .for_each(|link| link.from.block = new.into());
    }

    /// Adds capture number `pass`, from 2 up, which is read from `path`.
    pub(crate) fn add_pass(&mut self, pass: usize, path: &str) -> Result<(), Mistake> {
        if let Some(end) = self
            .connections
            .iter()
            .flat_map(|link| [&link.from, &link.to])
            .find(|end| !self.has_block(&end.block))
        {
            return Err(self.no_such_block(&end.block).at(&end.spot));
        }
        let is_first =
            |name: &String| !self.blocks.keys().any(|other| other != name && is_named(name, other));
        let merger = |block: &Block| MERGERS.into_iter().find(|[order, ..]| block.kind == *order);
        let orders = self.blocks.iter().filter(|(name, _)| is_first(name));
        let orders: Vec<_> =
            orders.filter_map(|(name, block)| Some((name.clone(), merger(block)?))).collect();
        if orders.is_empty() {
            return Err(
                Mistake::new("this format has no tracks to merge").help("play each capture by itself")
            );
        }
        for (order, [_, next_kind, merge_kind]) in orders {
            let retry = if pass == 2 { self.move_after_retry(&order) } else { None };
            let front = self.reach(&order, false);
            let merge = format!("{order}_merge");
            let copy_of = |name: &str| format!("{name}_{pass}");
            for name in &front {
                let mut copy = self.blocks[name].clone();
                if copy.params.contains_key("path") {
                    copy.set("path", path);
                }
                if self.blocks.insert(copy_of(name), copy).is_some() {
                    return Err(Mistake::new(format!("the graph already has a block `{}`", copy_of(name))));
                }
            }
            let mut links: Vec<Connection> =
                self.connections.iter().filter(|link| front.contains(&link.to.block)).cloned().collect();
            links
                .iter_mut()
                .flat_map(|link| [&mut link.from, &mut link.to])
                .for_each(|end| end.block = copy_of(&end.block));
            self.connections.extend(links);

            if pass == 2 {
                self.insert_after(&order, &merge, Block::new(merge_kind));
                if let Some(retry) = &retry {
                    self.insert_after(&merge, &format!("{retry}_merged"), self.blocks[retry].clone());
                }
            }
            let mut next = Block::new(next_kind);
            let before = if pass == 2 { order.clone() } else { format!("{order}_and_{}", pass - 1) };
            next.set("capture", pass as i64 - 1);
            let next = self.insert_after(&before, &format!("{order}_and_{pass}"), next);
            self.connect(&copy_of(&order), &format!("{next}.second"));
        }
        Ok(())
    }
}
