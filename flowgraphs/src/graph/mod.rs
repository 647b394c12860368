//! A graph as its file has it, and the changes that a command makes to one.
//!
//! May use: nothing.

mod mistake;
mod parse;

use std::path::Path;

use anyhow::{Context, Result, bail};
use indexmap::IndexMap;
pub use mistake::Mistake;
pub(crate) use mistake::Spot;
use toml::Value;

/// The version of the file format.
pub(crate) const VERSION: i64 = 1;

/// Far more than any graph needs, and little enough to refuse a capture given by mistake at once.
const LARGEST_FILE: u64 = 1 << 20;
const MOST_BLOCKS: usize = 256;

/// Blocks and the connections between them. It is checked against a registry when a [`Job`](crate::Job) starts.
#[derive(Clone, Debug)]
pub struct Graph {
    pub(crate) format: Option<String>,
    pub(crate) blocks: IndexMap<String, Block>,
    pub(crate) connections: Vec<Connection>,
    /// The file that it came from, which no output may replace.
    pub(crate) path: Option<Box<Path>>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Block {
    pub(crate) kind: String,
    pub(crate) params: IndexMap<String, Setting>,
    pub(crate) name_spot: Option<Spot>,
    pub(crate) kind_spot: Option<Spot>,
    /// The block that it stands for in a further pass.
    pub(crate) copy_of: Option<String>,
}

#[derive(Clone, Debug)]
pub(crate) struct Setting {
    pub(crate) value: Value,
    pub(crate) name_spot: Option<Spot>,
    pub(crate) value_spot: Option<Spot>,
}

#[derive(Clone, Debug)]
pub(crate) struct Connection {
    pub(crate) from: End,
    pub(crate) to: End,
}

#[derive(Clone, Debug)]
pub(crate) struct End {
    pub(crate) block: String,
    /// Without it, the block's first.
    pub(crate) port: Option<String>,
    pub(crate) spot: Option<Spot>,
}

impl End {
    /// Reads `block` or `block.port`.
    pub(crate) fn new(text: &str, spot: Option<Spot>) -> Self {
        let (block, port) =
            text.split_once('.').map_or((text, None), |(block, port)| (block, Some(port.to_owned())));
        End { block: block.to_owned(), port, spot }
    }
}

impl Block {
    pub(crate) fn new(kind: &str) -> Self {
        Block { kind: kind.to_owned(), ..Block::default() }
    }

    pub(crate) fn set(&mut self, param: &str, value: impl Into<Value>) {
        self.params
            .insert(param.to_owned(), Setting { value: value.into(), name_spot: None, value_spot: None });
    }
}

impl Graph {
    pub(crate) fn empty() -> Self {
        Graph { format: None, blocks: IndexMap::new(), connections: Vec::new(), path: None }
    }

    /// Reads a graph from TOML. Messages call it `name`.
    pub fn parse(name: &str, text: &str) -> Result<Graph, Mistake> {
        parse::graph(Some(name), text)
    }

    /// Reads a graph that the user has not seen, so that messages do not quote it.
    pub(crate) fn built_in(text: &str) -> Graph {
        parse::graph(None, text).expect("a format's graphs are checked when it is registered")
    }

    /// Reads a graph file.
    pub fn load(path: &Path) -> Result<Graph> {
        use std::io::Read;
        let name = path.display().to_string();
        let mut bytes = Vec::new();
        let read = tapeflow_blocks::output::plain::open(path, 0)
            .and_then(|file| file.take(LARGEST_FILE + 1).read_to_end(&mut bytes));
        read.with_context(|| format!("{name}: cannot read the graph"))?;
        if bytes.len() as u64 > LARGEST_FILE {
            bail!(Mistake::new(format!("{name}: a graph file has at most 1 MiB, so this is not one")));
        }
        let text = tapeflow_blocks::text::decode(&bytes)
            .map_err(|error| Mistake::new(format!("{name}: {error}")))?;
        Ok(Graph { path: Some(path.into()), ..Graph::parse(&name, &text)? })
    }

    /// Whether it was read from the user's text, and is no built-in one.
    pub(crate) fn is_users_own(&self) -> bool {
        self.blocks.values().any(|block| block.name_spot.is_some())
    }

    /// The format that it says it is of.
    #[doc(hidden)]
    pub fn format(&self) -> Option<&str> {
        self.format.as_deref()
    }

    /// Whether it has a block of this name.
    pub fn has_block(&self, name: &str) -> bool {
        self.blocks.contains_key(name)
    }

    /// The name of the block that is called `name`, or else of the only one of that type.
    pub(crate) fn resolve(&self, name: &str) -> Result<String, Mistake> {
        let of_type: Vec<&String> =
            self.blocks.iter().filter(|(_, block)| block.kind == name).map(|(name, _)| name).collect();
        match of_type[..] {
            _ if self.has_block(name) => Ok(name.to_owned()),
            [only] => Ok(only.clone()),
            _ => Err(self.no_such_block(name)),
        }
    }

    pub(crate) fn no_such_block(&self, name: &str) -> Mistake {
        Mistake::new(format!("the graph has no block `{name}`"))
            .suggest(name, self.blocks.keys().map(String::as_str))
    }

    /// Adds a block, under `name` or one like it, and gives the name.
    pub(crate) fn add(&mut self, name: &str, block: Block) -> String {
        let mut names = [name.to_owned()].into_iter().chain((2..).map(|number| format!("{name}_{number}")));
        let free = names.find(|name| !self.has_block(name)).expect("the names never run out");
        self.blocks.insert(free.clone(), block);
        free
    }

    /// The block that feeds this one first.
    pub(crate) fn feeder(&self, name: &str) -> Option<String> {
        self.connections.iter().find(|link| link.to.block == name).map(|link| link.from.block.clone())
    }

    /// Adds blocks in a row after `last`, each under its name or one like it.
    pub(crate) fn append<'a>(&mut self, last: &str, blocks: impl IntoIterator<Item = (&'a str, Block)>) {
        let mut last = last.to_owned();
        for (name, block) in blocks {
            let name = self.add(name, block);
            self.connect(&last, &name);
            last = name;
        }
    }

    /// Puts a new block between `name` and all that it feeds.
    pub(crate) fn insert_after(&mut self, name: &str, new_name: &str, block: Block) -> String {
        let new = self.add(new_name, block);
        self.take_over_outputs(name, &new);
        self.connect(name, &new);
        new
    }

    /// Makes `new` feed all that `old` does.
    pub(crate) fn take_over_outputs(&mut self, old: &str, new: &str) {
        self.connections
            .iter_mut()
            .filter(|link| link.from.block == old)
            .for_each(|link| link.from.block = new.into());
    }

    pub(crate) fn connect(&mut self, from: &str, to: &str) {
        self.connections.push(Connection { from: End::new(from, None), to: End::new(to, None) });
    }

    /// A block, and after it all that can be reached from it, following the signal or against it.
    pub(crate) fn reach(&self, name: &str, downstream: bool) -> Vec<String> {
        let mut found = vec![name.to_owned()];
        let ends = |connection: &Connection| {
            let from = connection.from.block.clone();
            let to = connection.to.block.clone();
            if downstream { (from, to) } else { (to, from) }
        };
        while let Some((_, next)) =
            self.connections.iter().map(ends).find(|(near, far)| found.contains(near) && !found.contains(far))
        {
            found.push(next);
        }
        found
    }

    /// Removes all that can be reached from a block, following the signal or against it.
    pub(crate) fn remove_beyond(&mut self, name: &str, downstream: bool) {
        let gone = self.reach(name, downstream);
        self.blocks.retain(|name, _| !gone[1..].contains(name));
        self.connections.retain(|connection| {
            [&connection.from, &connection.to].iter().all(|end| !gone[1..].contains(&end.block))
        });
    }
}
