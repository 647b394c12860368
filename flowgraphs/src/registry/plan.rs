//! Checking a graph against the registry, and putting its blocks in the order of the signal.

use std::path::Path;

use toml::Table;

use super::{ItemType, PRESET, PathRole};
use crate::graph::{Block, Connection, End, Graph};
use crate::{BlockType, Mistake, Port, Registry};

/// A graph in which nothing is wrong.
pub(crate) struct Plan<'a> {
    pub(crate) registry: &'a Registry,
    pub(crate) format: Option<&'a str>,
    /// The sources first, and each other block after those that feed it.
    pub(crate) steps: Vec<Step<'a>>,
}

pub(crate) struct Step<'a> {
    pub(crate) name: &'a str,
    pub(crate) block: &'a Block,
    pub(crate) kind: &'a BlockType,
    /// With the defaults filled in.
    pub(crate) params: Table,
    /// For each input, the step and the output that feed it.
    pub(crate) feeds: Vec<(usize, usize)>,
    pub(crate) outputs: Vec<ItemType>,
}

impl<'a> Plan<'a> {
    /// The step that feeds one input of another, and those before it by their first inputs.
    pub(crate) fn upstream(
        &self,
        step: &Step,
        input: usize,
    ) -> impl Iterator<Item = &Step<'a>> + use<'_, 'a> {
        let first = step.feeds.get(input).map(|&(from, _)| &self.steps[from]);
        std::iter::successors(first, |step| Some(&self.steps[step.feeds.first()?.0]))
    }
}

impl Step<'_> {
    /// A parameter that is text, if it has one of this name.
    pub(crate) fn text(&self, param: &str) -> Option<&str> {
        self.params.get(param)?.as_str()
    }

    /// The file that it reads or writes.
    pub(crate) fn path(&self) -> Option<&Path> {
        self.text("path").map(Path::new)
    }

    /// All the files that it reads, or all that it writes.
    pub(crate) fn files(&self, role: PathRole) -> impl Iterator<Item = &Path> {
        let params = self.kind.params.iter().filter(move |param| param.path_role() == Some(role));
        params.filter_map(|param| self.text(param.name())).map(Path::new)
    }
}

/// A connection, as the indexes of blocks in the graph and of their ports.
struct Link<'a> {
    from: (usize, usize),
    to: (usize, usize),
    written: &'a Connection,
}

pub(crate) fn resolve_params(
    name: &str,
    block: &Block,
    kind: &BlockType,
    needs_files: bool,
) -> Result<Table, Mistake> {
    if let Some((unknown, setting)) = block.params.iter().find(|(param, _)| kind.find_param(param).is_none())
    {
        let mistake =
            Mistake::new(format!("the block `{name}` ({}) has no parameter `{unknown}`", kind.name));
        return Err(mistake
            .at(&setting.name_spot)
            .suggest(unknown, kind.params.iter().map(|param| param.name())));
    }
    let mut params = Table::new();
    for param in &kind.params {
        let preset = params.get(PRESET).and_then(toml::Value::as_str);
        let value = match (block.params.get(param.name()), param.fallback(preset)) {
            (Some(setting), _) => {
                let value = param.for_preset(&setting.value, preset);
                param.accept(name, value).map_err(|mistake| mistake.at(&setting.value_spot))?
            }
            (None, Some(fallback)) => param.accept(name, &fallback)?,
            (None, None) if param.is_required() && (needs_files || param.path_role().is_none()) => {
                let help = match param.path_role() {
                    Some(PathRole::Input) => {
                        format!("name the input on the command line, or set `{}`", param.name())
                    }
                    Some(PathRole::Output) => format!("give -o FILE, or set `{}`", param.name()),
                    None => format!("it is {}: {}", param.values(), param.meaning()),
                };
                return Err(Mistake::new(format!("the block `{name}` needs `{}`", param.name()))
                    .at(&block.name_spot)
                    .help(help));
            }
            (None, None) => continue,
        };
        params.insert(param.name().to_owned(), value);
    }
    Ok(params)
}

struct Checker<'a> {
    graph: &'a Graph,
    registry: &'a Registry,
    kinds: Vec<&'a BlockType>,
}

impl<'a> Checker<'a> {
    fn entry(&self, index: usize) -> (&'a str, &'a Block) {
        let (name, block) = self.graph.blocks.get_index(index).expect("the index comes from the same graph");
        (name, block)
    }

    fn find_port(
        &self,
        end: &End,
        side: &str,
        ports: impl Fn(&BlockType) -> &[Port],
    ) -> Result<(usize, usize), Mistake> {
        let block = self.graph.blocks.get_index_of(&end.block);
        let block = block.ok_or_else(|| self.graph.no_such_block(&end.block).at(&end.spot))?;
        let ports = ports(self.kinds[block]);
        let port = ports.iter().position(|port| end.port.as_ref().is_none_or(|name| name == port.name));
        port.map(|port| (block, port)).ok_or_else(|| match &end.port {
            Some(name) => Mistake::new(format!("the block `{}` has no {side} `{name}`", end.block))
                .at(&end.spot)
                .suggest(name, ports.iter().map(|port| port.name)),
            None => Mistake::new(format!("the block `{}` has no {side}", end.block)).at(&end.spot),
        })
    }

    fn links(&self) -> Result<Vec<Link<'a>>, Mistake> {
        let mut links: Vec<Link> = Vec::new();
        for written in &self.graph.connections {
            let from = self.find_port(&written.from, "output", |kind| &kind.outputs)?;
            let to = self.find_port(&written.to, "input", |kind| &kind.inputs)?;
            if let Some(first) = links.iter().find(|link| link.to == to) {
                let mistake = Mistake::new(format!(
                    "the input of `{}` is already fed by `{}`",
                    written.to.block, first.written.from.block
                ));
                return Err(mistake
                    .at(&written.to.spot)
                    .help("an output may feed several inputs, but an input has one source"));
            }
            links.push(Link { from, to, written });
        }
        Ok(links)
    }

    fn check_all_connected(&self, links: &[Link]) -> Result<(), Mistake> {
        let blocks = || self.kinds.iter().enumerate();
        let open_outputs: Vec<(usize, usize)> = blocks()
            .flat_map(|(block, kind)| (0..kind.outputs.len()).map(move |port| (block, port)))
            .filter(|&output| links.iter().all(|link| link.from != output))
            .collect();
        let mut inputs = blocks().flat_map(|(block, kind)| {
            kind.inputs.iter().enumerate().map(move |(port, input)| ((block, port), input))
        });
        if let Some(((index, _), input)) =
            inputs.find(|(input, _)| links.iter().all(|link| link.to != *input))
        {
            let (name, block) = self.entry(index);
            let fits = |&&(other, port): &&(usize, usize)| {
                other != index
                    && self.kinds[other].outputs[port].gives(None).is_some_and(|item| input.takes(item))
            };
            let help = match open_outputs.iter().find(fits) {
                Some(&(other, _)) => format!("add \"{} -> {name}\" to `connections`", self.entry(other).0),
                None => format!("connect a block that gives {} to it", input.describe(false)),
            };
            return Err(Mistake::new(format!("the input of `{name}` is not connected"))
                .at(&block.name_spot)
                .help(help));
        }
        // Only a block's first output must be used. The others are by-products.
        if let Some((name, block)) =
            open_outputs.iter().find(|(_, port)| *port == 0).map(|&(index, _)| self.entry(index))
        {
            let mistake =
                Mistake::new(format!("the output of `{name}` is not connected")).at(&block.name_spot);
            return Err(mistake.help("lead it to a sink, or to a `discard` block if it is not wanted"));
        }
        Ok(())
    }

    fn mismatch(&self, link: &Link, given: ItemType, input: &Port) -> Mistake {
        let Connection { from, to } = link.written;
        let mistake = Mistake::new(format!(
            "`{}` gives {}, but `{}` takes {}",
            from.block,
            given.name,
            to.block,
            input.describe(false)
        ));
        let bridges =
            |kind: &&BlockType| input.gives(None).is_some_and(|wanted| kind.converts(given, wanted));
        let named =
            |kinds: Vec<&BlockType>| kinds.iter().map(|kind| kind.name).collect::<Vec<_>>().join(" or ");
        let help = match named(self.registry.iter().filter(bridges).collect()) {
            bridges if bridges.is_empty() => {
                let takes = |kind: &&BlockType| {
                    kind.inputs.first().is_some_and(|port| port.gives(None) == Some(given))
                };
                format!("{} can go to {}", given.name, named(self.registry.iter().filter(takes).collect()))
            }
            bridges => format!("put a block of the type {bridges} between them"),
        };
        mistake.at(&to.spot).help(help)
    }

    fn order(&self, links: &[Link]) -> Result<Vec<usize>, Mistake> {
        let mut order: Vec<usize> =
            (0..self.kinds.len()).filter(|&block| self.kinds[block].inputs.is_empty()).collect();
        let waiting = |order: &[usize]| {
            (0..self.kinds.len()).filter(|block| !order.contains(block)).collect::<Vec<_>>()
        };
        let is_fed = |order: &[usize], block: usize| {
            links.iter().all(|link| link.to.0 != block || order.contains(&link.from.0))
        };
        while let Some(next) = waiting(&order).into_iter().find(|&block| is_fed(&order, block)) {
            order.push(next);
        }
        match waiting(&order).first().map(|&index| self.entry(index)) {
            None => Ok(order),
            Some((name, block)) => Err(Mistake::new(format!("the input of `{name}` comes from a loop"))
                .at(&block.name_spot)
                .help("streams cannot form a cycle")),
        }
    }
}

impl Graph {
    /// Checks the graph. Unless it `needs_files`, the blocks that take the job's files may lack them.
    pub(crate) fn plan<'a>(&'a self, registry: &'a Registry, needs_files: bool) -> Result<Plan<'a>, Mistake> {
        let kind_of =
            |block: &Block| registry.get(&block.kind).map_err(|mistake| mistake.at(&block.kind_spot));
        let kinds = self.blocks.values().map(kind_of).collect::<Result<_, _>>()?;
        let checker = Checker { graph: self, registry, kinds };
        for ((name, block), kind) in self.blocks.iter().zip(&checker.kinds) {
            resolve_params(name, block, kind, false)?;
        }
        let links = checker.links()?;
        let misfit = |link: &Link, given: ItemType| {
            let input = &checker.kinds[link.to.0].inputs[link.to.1];
            if input.takes(given) { Ok(()) } else { Err(checker.mismatch(link, given, input)) }
        };
        // A block left out of a chain shows best as the mismatch that it leaves.
        for link in &links {
            checker.kinds[link.from.0].outputs[link.from.1]
                .gives(None)
                .map_or(Ok(()), |given| misfit(link, given))?;
        }
        checker.check_all_connected(&links)?;

        let order = checker.order(&links)?;
        let mut steps = Vec::<Step>::new();
        for &index in &order {
            let (name, block) = checker.entry(index);
            let kind = checker.kinds[index];
            let mut feeds = vec![(0, 0); kind.inputs.len()];
            for link in links.iter().filter(|link| link.to.0 == index) {
                let from = order.iter().position(|&block| block == link.from.0);
                let from = from.expect("every block is in the order");
                misfit(link, steps[from].outputs[link.from.1])?;
                feeds[link.to.1] = (from, link.from.1);
            }
            let input = feeds.first().map(|&(step, port)| steps[step].outputs[port]);
            let outputs = kind.outputs.iter().filter_map(|port| port.gives(input)).collect();
            let params = resolve_params(name, block, kind, needs_files)?;
            steps.push(Step { name, block, kind, params, feeds, outputs });
        }
        Ok(Plan { registry, format: self.format.as_deref(), steps })
    }
}
