//! What stored files leave to names, since version 1 of them has no roles. No other code tests a block's name.

use super::{Content, Role, Step};

/// In a graph file, these names give a block its role, whatever its type declares.
const ROLES: [(&str, Role); 5] = [
    ("detector", Role::DETECTOR),
    ("head", Role::HEAD),
    ("nrzi", Role::MAGNETIZATION),
    ("precoder", Role::MAGNETIZATION),
    ("five_six", Role::MAGNETIZATION),
];

/// A report with no `content` has only the types of its graph's sinks to tell by.
const SINKS: [(&str, Content); 3] =
    [("data_sink", Content::Bytes), ("tap_sink", Content::Records), ("video_sink", Content::Fields)];

/// Whether a block is one that the built-in graphs did not have at first, as they have it now. The digests in
/// checkpoints and reports leave those out.
pub(crate) fn is_later_addition(step: &Step) -> bool {
    let is_added =
        step.kind.name == "sdlt_retry" || (step.kind.name == "retry" && step.params.contains_key("until"));
    let has_defaults = |name: &str| {
        let is_default = |param: &String| param == "fill" && step.text(param) == Some("columns");
        step.kind.name == name && step.block.params.keys().all(is_default)
    };
    if ["user_order", "any_randomizer"].into_iter().any(has_defaults) {
        return true;
    }
    is_added && step.block.params.keys().all(|param| ["until", "effort", "tables"].contains(&param.as_str()))
}

pub(super) fn implies(name: &str, role: Role) -> bool {
    ROLES.contains(&(name, role))
}

/// Whether a block is `name`, or its copy for a further pass in the graph that a report stores.
pub(super) fn is_named(block: &str, name: &str) -> bool {
    let is_pass = |suffix: &str| suffix.strip_prefix('_').is_some_and(|pass| pass.parse::<u32>().is_ok());
    block.strip_prefix(name).is_some_and(|suffix| suffix.is_empty() || is_pass(suffix))
}

/// The file that a report's graph writes its data to, and what that holds if it is a kind of unit.
pub(crate) fn output_of(graph: &str) -> Option<(String, Option<Content>)> {
    let graph: toml::Table = graph.parse().ok()?;
    let sinks = graph.get("blocks")?.as_table()?.values().filter_map(|block| {
        let kind =
            block.get("type")?.as_str().filter(|kind| kind.ends_with("_sink") && *kind != "capture_sink")?;
        let content = SINKS.iter().find(|(sink, _)| kind.ends_with(sink)).map(|&(_, content)| content);
        Some((block.get("path")?.as_str()?.to_owned(), content))
    });
    sinks.min_by_key(|(_, content)| content.is_none())
}
