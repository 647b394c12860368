//! Growing a graph that plays one capture into one that merges several, or keeps what another pass should cover.

use std::path::Path;

use super::job::{capture_sink, path_text};
use tapeflow_blocks::output::plain;

use crate::graph::{Block, Connection, Graph};
use crate::registry::Content;
use crate::{Job, Mistake, Role};

impl Graph {
    /// Moves a block with one input to just after another that comes before it.
    fn move_after(&mut self, name: &str, earlier: &str) {
        let Some(feeder) = self.feeder(name) else { return };
        self.connections.retain(|link| link.to.block != name);
        self.take_over_outputs(name, &feeder);
        self.take_over_outputs(earlier, name);
        self.connect(earlier, name);
    }

    fn copy_of(&self, name: &str) -> Block {
        Block { copy_of: Some(name.into()), ..self.blocks[name].clone() }
    }

    /// Copies a block and all before it, for capture number `pass`, which is read from `path`. Gives the block's copy.
    fn copy_up_to(&mut self, last: &str, pass: usize, path: &str) -> Result<String, Mistake> {
        let front = self.reach(last, false);
        let renamed = |name: &str| format!("{name}_{pass}");
        for name in &front {
            let mut copy = self.copy_of(name);
            if copy.params.contains_key("path") {
                copy.set("path", path);
            }
            if self.blocks.insert(renamed(name), copy).is_some() {
                return Err(Mistake::new(format!("the graph already has a block `{}`", renamed(name))));
            }
        }
        let mut links: Vec<Connection> =
            self.connections.iter().filter(|link| front.contains(&link.to.block)).cloned().collect();
        for end in links.iter_mut().flat_map(|link| [&mut link.from, &mut link.to]) {
            end.block = renamed(&end.block);
        }
        self.connections.extend(links);
        Ok(renamed(last))
    }
}

impl Job<'_> {
    /// Puts a merger after a block that orders the first pass.
    fn add_merger(&mut self, order: &str, general: &'static str) {
        let front = self.graph.reach(order, false);
        let declared = front.iter().find_map(|name| self.type_of(name)?.merger);
        let retry = self.in_role(Role::RETRY).into_iter().find(|name| front.contains(name));
        // Units are joined as `retry` has them: a product code's as rows, which it then decodes by turns again.
        let retry = retry.filter(|retry| self.output_of(retry) == self.output_of(order));
        retry.iter().for_each(|retry| self.graph.move_after(order, retry));
        let merger = Block::new(declared.unwrap_or(general));
        let merger = self.graph.insert_after(order, &format!("{order}_merge"), merger);
        if let Some(retry) = retry {
            self.graph.insert_after(&merger, &format!("{retry}_merged"), self.graph.copy_of(&retry));
        }
    }

    /// Adds a further capture of the same tape, whose tracks or records are merged with those of the input.
    ///
    /// It gets a copy of each block up to the one that orders them, with `_2`, `_3` and so on after its name.
    pub fn another_pass(mut self, path: &Path) -> Result<Self, Mistake> {
        let is_taken = |block: &Block| {
            block.params.get("path").is_some_and(|given| given.value.as_str() == path.to_str())
        };
        if !plain::is_file(path) && self.graph.blocks.values().any(is_taken) {
            return Err(Mistake::new(format!("{}: only a file can be read twice", path.display())));
        }
        let links = self.graph.connections.iter();
        if let Some(end) =
            links.flat_map(|link| [&link.from, &link.to]).find(|end| !self.graph.has_block(&end.block))
        {
            return Err(self.graph.no_such_block(&end.block).at(&end.spot));
        }
        let mut orders = self.in_role(Role::ORDER);
        orders.retain(|name| self.graph.blocks[name].copy_of.is_none());
        let cannot =
            || Mistake::new("this format has no tracks to merge").help("play each capture by itself");
        if orders.is_empty() {
            return Err(cannot());
        }
        self.passes += 1;
        let pass = self.passes;
        for order in orders {
            let mut next = Block::new(self.type_for_output_of(&order, Role::NEXT_PASS).ok_or_else(cannot)?);
            next.set("capture", pass as i64 - 1);
            if pass == 2 {
                self.add_merger(&order, self.type_for_output_of(&order, Role::MERGER).ok_or_else(cannot)?);
            }
            let copy = self.graph.copy_up_to(&order, pass, path_text(path)?)?;
            let before = if pass == 2 { order.clone() } else { format!("{order}_and_{}", pass - 1) };
            let next = self.graph.insert_after(&before, &format!("{order}_and_{pass}"), next);
            self.graph.connect(&copy, &format!("{next}.second"));
        }
        Ok(self)
    }

    /// Also writes the samples of the tracks, records or fields that are not verified, as a capture.
    pub fn keep_damaged(mut self, path: &Path) -> Result<Self, Mistake> {
        if self.passes > 1 {
            return Err(Mistake::new("the damaged tracks can be kept from only one capture")
                .help("play each pass by itself to keep its own"));
        }
        let last = Content::ALL.into_iter().find_map(|content| self.feeder_in_role(content.role()));
        let keeper = last.as_ref().and_then(|last| self.type_for_output_of(last, Role::KEEPER));
        let (last, keeper) =
            last.zip(keeper).ok_or(Mistake::new("the graph gives no tracks whose samples could be kept"))?;
        let sink = capture_sink(path, "the tracks of a capture that could not be verified")?;
        self.graph.append(&last, [("keep", Block::new(keeper)), ("kept", sink)]);
        Ok(self)
    }
}
