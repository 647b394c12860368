//! Writing a checked graph out.

use std::fmt::Write;

use toml::{Table, Value};

use super::Plan;
use crate::graph::{Graph, VERSION};
use crate::{Mistake, Port, Registry};

impl Plan<'_> {
    /// Each connection: the two ends as a file names them, and what it carries.
    fn connections(&self) -> impl Iterator<Item = ([String; 2], &'static str)> {
        let end = |block: &str, ports: &[Port], port: usize| {
            if port == 0 { block.to_owned() } else { format!("{block}.{}", ports[port].name) }
        };
        self.steps.iter().flat_map(move |to| {
            to.feeds.iter().enumerate().map(move |(input, &(from, output))| {
                let from = &self.steps[from];
                let ends = [end(from.name, &from.kind.outputs, output), end(to.name, &to.kind.inputs, input)];
                (ends, from.outputs[output].name)
            })
        })
    }

    /// A graph file with every default spelled out.
    pub(crate) fn to_toml(&self) -> String {
        let mut file = Table::from_iter([("version".to_owned(), VERSION.into())]);
        file.extend(self.format.map(|format| ("format".to_owned(), format.into())));
        let connections = self.connections().map(|(ends, _)| ends.join(" -> ").into());
        file.insert("connections".into(), Value::Array(connections.collect()));
        let blocks = self.steps.iter().map(|step| {
            let entries = [("type".to_owned(), step.kind.name.into())].into_iter().chain(step.params.clone());
            (step.name.to_owned(), Value::Table(entries.collect()))
        });
        file.insert("blocks".into(), Value::Table(blocks.collect()));
        file.to_string()
    }
}

impl Graph {
    /// Checks the graph, and gives it as a file with every default spelled out.
    pub fn to_toml(&self, registry: &Registry) -> Result<String, Mistake> {
        Ok(self.plan(registry, false)?.to_toml())
    }

    /// Checks the graph, and draws it in Graphviz's language.
    pub fn to_dot(&self, registry: &Registry) -> Result<String, Mistake> {
        let plan = self.plan(registry, false)?;
        let mut dot = String::from(
            "digraph {\n  node [shape=box, style=rounded, fontname=sans];\n  edge [fontname=sans, fontsize=10];\n",
        );
        for step in &plan.steps {
            let kind =
                if step.name == step.kind.name { String::new() } else { format!("\\n({})", step.kind.name) };
            let _ = writeln!(dot, "  \"{0}\" [label=\"{0}{kind}\"];", step.name);
        }
        for (ends, carries) in plan.connections() {
            let [from, to] = ends.each_ref().map(|end| end.split('.').next().unwrap_or(end));
            let _ = writeln!(dot, "  \"{from}\" -> \"{to}\" [label=\" {carries}\"];");
        }
        Ok(dot + "}\n")
    }
}
