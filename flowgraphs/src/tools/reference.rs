//! The block reference, with an example of each block's use from a graph that is known to be sound.

use std::fmt::Write;
use std::sync::LazyLock;

use crate::{BlockType, Format, Graph, Registry};

const EXAMPLES: &str = include_str!("examples.toml");

static GRAPHS: LazyLock<Vec<Graph>> = LazyLock::new(|| {
    let graphs = Format::all().iter().flat_map(|format| [format.play(), format.record()]);
    graphs.chain([Graph::built_in(EXAMPLES)]).collect()
});

impl BlockType {
    /// How a graph file uses it: its table, under a comment with the types of its neighbours.
    pub fn example(&self) -> Option<String> {
        let (graph, (name, block)) = GRAPHS.iter().find_map(|graph| {
            Some((graph, graph.blocks.iter().find(|(_, block)| block.kind == self.name)?))
        })?;
        let before = graph.feeder(name);
        let after = graph.connections.iter().find(|link| link.from.block == *name).map(|link| &link.to.block);
        let names = [before.as_ref(), Some(name), after].into_iter().flatten();
        let chain: Vec<&str> = names.map(|name| graph.blocks[name].kind.as_str()).collect();
        let params: String =
            block.params.iter().map(|(param, setting)| format!("{param} = {}\n", setting.value)).collect();
        Some(format!("[blocks.{name}] # {}\ntype = \"{}\"\n{params}", chain.join(" -> "), self.name))
    }
}

impl Registry {
    /// The reference page, in Markdown.
    pub fn reference(&self) -> String {
        let mut page = String::from(include_str!("reference_intro.md"));
        for block in self.iter() {
            let _ = write!(page, "\n## `{}`\n\n`{}`. {}.\n", block.name, block.signature(), block.summary());
            if !block.params.is_empty() {
                page.push_str("\n| Parameter | Values | Default | Meaning |\n|---|---|---|---|\n");
            }
            for param in &block.params {
                let _ = writeln!(
                    page,
                    "| `{}` | {} | {} | {} |",
                    param.name(),
                    param.values(),
                    param.default_text(),
                    param.meaning()
                );
            }
            page.extend(block.example().map(|example| format!("\n```toml\n{example}```\n")));
        }
        page
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_block_has_an_example_from_a_sound_graph() {
        let registry = Registry::standard();
        Graph::built_in(EXAMPLES).to_dot(&registry).unwrap();
        let lacking: Vec<_> =
            registry.iter().filter(|block| block.example().is_none()).map(BlockType::name).collect();
        assert_eq!(lacking, [""; 0]);
    }
}
