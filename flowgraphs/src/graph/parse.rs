//! From TOML to a graph, keeping the place of everything for messages.

use std::ops::Range;
use std::sync::Arc;

use toml::de::{DeString, DeTable, DeValue};
use toml::{Spanned, Table};

use super::mistake::{SourceFile, Spot};
use super::{Block, Connection, End, Graph, MOST_BLOCKS, Setting, VERSION};
use crate::Mistake;

const KEYS: [&str; 5] = ["version", "format", "description", "connections", "blocks"];
const ARROW: &str = "->";

struct Parser<'a> {
    text: &'a str,
    file: Option<Arc<SourceFile>>,
}

pub(super) fn graph(name: Option<&str>, text: &str) -> Result<Graph, Mistake> {
    let text = text.trim_start_matches('\u{FEFF}');
    Parser { text, file: name.map(|name| Arc::new(SourceFile::new(name.to_owned(), text.to_owned()))) }
        .graph()
}

impl Parser<'_> {
    fn spot(&self, bytes: Range<usize>) -> Option<Spot> {
        self.file.clone().map(|file| Spot { file, bytes })
    }

    fn mistake(&self, bytes: Range<usize>, message: impl Into<String>) -> Mistake {
        Mistake::new(message).at(&self.spot(bytes))
    }

    fn graph(&self) -> Result<Graph, Mistake> {
        let not_toml = |error: toml::de::Error| {
            self.mistake(error.span().unwrap_or(0..0), format!("this is not TOML: {}", error.message()))
        };
        let spanned = DeTable::parse(self.text).map_err(not_toml)?.into_inner();
        let values: Table = self.text.parse().map_err(not_toml)?;
        self.check_version(&spanned, &values)?;

        let mut graph = Graph::empty();
        for (key, entry) in &spanned {
            let name: &str = key.get_ref();
            let at_key = |message: &str| self.mistake(key.span(), message);
            let at_value = |message: &str| self.mistake(entry.span(), message);
            match (name, entry.get_ref()) {
                ("version", _) | ("description", DeValue::String(_)) => {}
                ("format", DeValue::String(format)) => graph.format = Some(format.to_string()),
                ("connections", DeValue::Array(chains)) => {
                    for chain in chains.iter() {
                        graph.connections.extend(self.chain(chain)?);
                    }
                }
                ("blocks", DeValue::Table(blocks)) if blocks.len() > MOST_BLOCKS => {
                    return Err(at_key(&format!("a graph has at most {MOST_BLOCKS} blocks")));
                }
                ("blocks", DeValue::Table(blocks)) => {
                    for (block, entry) in blocks {
                        let name: &str = block.get_ref();
                        let block = self.block(block, entry, &values["blocks"][name])?;
                        graph.blocks.insert(name.to_owned(), block);
                    }
                }
                ("format" | "description", _) => {
                    return Err(at_value(&format!("`{name}` must be text in quotes")));
                }
                ("connections", _) => {
                    return Err(at_value("`connections` must be a list, like [\"a -> b -> c\"]"));
                }
                ("blocks", _) => {
                    return Err(at_key("each block is a table of its own, headed [blocks.NAME]"));
                }
                _ => return Err(at_key(&format!("a graph has no key `{name}`")).suggest(name, KEYS)),
            }
        }
        if graph.blocks.is_empty() {
            return Err(self
                .mistake(0..0, "the graph has no blocks")
                .help("`tapeflow graph FORMAT` prints one to start from"));
        }
        Ok(graph)
    }

    fn check_version(&self, spanned: &DeTable, values: &Table) -> Result<(), Mistake> {
        let span = spanned.get("version").map_or(0..0, Spanned::span);
        match values.get("version").map(toml::Value::as_integer) {
            Some(Some(VERSION)) => Ok(()),
            Some(Some(later)) if later > VERSION => {
                let words =
                    format!("the graph has version {later}, and this tapeflow reads version {VERSION}");
                Err(self.mistake(span, words).help("use a later tapeflow"))
            }
            _ => Err(self
                .mistake(span, "the graph does not give its version, as a whole number")
                .help(format!("start the file with `version = {VERSION}`"))),
        }
    }

    fn block(
        &self,
        name: &Spanned<DeString>,
        entry: &Spanned<DeValue>,
        values: &toml::Value,
    ) -> Result<Block, Mistake> {
        let is_plain = |letter: char| letter.is_alphanumeric() || matches!(letter, '_' | '-');
        if name.get_ref().is_empty() || !name.get_ref().chars().all(is_plain) {
            return Err(self.mistake(name.span(), "a block's name is made of letters, digits, `_` and `-`"));
        }
        let untyped = || {
            self.mistake(name.span(), format!("the block `{}` has no type", name.get_ref()))
                .help("add a line like `type = \"pr4\"`. `tapeflow blocks` lists the types")
        };
        let table = entry.get_ref().as_table().ok_or_else(untyped)?;
        let kind = values.get("type").and_then(toml::Value::as_str).ok_or_else(untyped)?;
        let mut block = Block { name_spot: self.spot(name.span()), ..Block::new(kind) };
        for (key, value) in table {
            match key.get_ref().as_ref() {
                "type" => block.kind_spot = self.spot(value.span()),
                "connections" => {
                    return Err(self
                        .mistake(key.span(), "`connections` is inside a block")
                        .help("move it above the first [blocks.NAME]"));
                }
                param => {
                    let setting = Setting {
                        value: values[param].clone(),
                        name_spot: self.spot(key.span()),
                        value_spot: self.spot(value.span()),
                    };
                    block.params.insert(param.to_owned(), setting);
                }
            }
        }
        Ok(block)
    }

    fn chain(&self, chain: &Spanned<DeValue>) -> Result<Vec<Connection>, Mistake> {
        let text = chain.get_ref().as_str().unwrap_or_default().replace('→', ARROW);
        let names: Vec<&str> = text.split(ARROW).map(str::trim).collect();
        if names.len() < 2 || names.contains(&"") {
            return Err(
                self.mistake(chain.span(), "a connection names two or more blocks, like \"a -> b -> c\"")
            );
        }
        let mut rest = chain.span();
        let end = |name: &&str| {
            let found = self.text[rest.clone()]
                .find(name)
                .map(|offset| rest.start + offset..rest.start + offset + name.len());
            rest.start = found.as_ref().map_or(rest.start, |found| found.end);
            End::new(name, self.spot(found.unwrap_or(chain.span())))
        };
        let ends: Vec<End> = names.iter().map(end).collect();
        // In the middle of a chain, a port's name is that of the output.
        let connect = |(n, pair): (usize, &[End])| {
            let port = pair[1].port.clone().filter(|_| n + 2 == ends.len());
            Connection { from: pair[0].clone(), to: End { port, ..pair[1].clone() } }
        };
        Ok(ends.windows(2).enumerate().map(connect).collect())
    }
}
