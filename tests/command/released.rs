//! What the latest release offered is still there. `tests/stored/release/generate.py` wrote down what that was.

use std::fs;
use std::path::PathBuf;

use regex_lite::Regex;
use tapeflow_flowgraphs::{Format, Graph, Multiplex, Registry};

use crate::dcrsi::short_zones;
use crate::support::{Bench, random_bytes, repository};

/// Parameters that now have no default, because the block works out the released one wherever it could apply.
const WORKED_OUT: [[&str; 2]; 2] = [["sync_search", "errors"], ["retry", "attempts"]];

fn path(name: &str) -> PathBuf {
    repository().join("tests/stored/release").join(name)
}

fn stored(name: &str) -> String {
    fs::read_to_string(path(name)).unwrap().replace("\r\n", "\n")
}

#[track_caller]
fn none_of(breaks: &[String]) {
    assert!(breaks.is_empty(), "these break the release:\n{}", breaks.join("\n"));
}

#[test]
fn each_command_flag_and_choice_is_still_taken() {
    let bench = Bench::new();
    // The arguments before `--help` are parsed, and nothing is run. Only a made-up value may be refused.
    let is_taken = |line: &str| {
        let ran = bench.run(&format!("{line} --help"));
        ran.status == 0 || ran.stderr.contains("invalid value 'VALUE'")
    };
    for wrong in ["rewind", "play --rewind", "play --force=VALUE", "play --rate", "play --effort=none"] {
        assert!(!is_taken(wrong), "{wrong}");
    }
    let commands = stored("commands.txt");
    none_of(&commands.lines().filter(|line| !is_taken(line)).map(str::to_owned).collect::<Vec<_>>());
}

/// Whether `now` takes all the values that `then` did. Both are in the words of `Param::values`.
fn takes_all(now: &str, then: &str) -> bool {
    let numbers = Regex::new(r"^a (whole )?number from (\S+)(?: to (\S+))?$").unwrap();
    let range = |values| {
        let found = numbers.captures(values)?;
        let most = found.get(3).map_or(f64::INFINITY, |most| most.as_str().parse().unwrap());
        Some((found.get(1).is_some(), found[2].parse::<f64>().unwrap()..=most))
    };
    if let (Some((is_whole, now)), Some((was_whole, then))) = (range(now), range(then)) {
        return (was_whole || !is_whole) && now.contains(then.start()) && now.contains(then.end());
    }
    match [now, then].map(|values| values.strip_prefix("one of ")) {
        [Some(now), Some(then)] => then.split(", ").all(|choice| now.split(", ").any(|kept| kept == choice)),
        [None, Some(_)] => now == "text",
        _ => now == then,
    }
}

/// Whether the inputs are the same and the outputs start the same. A lone port is listed without its name.
fn keeps_ports(now: &str, then: &str) -> bool {
    let lone_output_grew = now.replacen("→ output: ", "→ ", 1);
    now == then
        || (then.ends_with('→') && now.starts_with(then))
        || [now, &lone_output_grew].iter().any(|now| now.starts_with(&format!("{then}, ")))
}

#[test]
fn the_comparisons_allow_additions_and_nothing_else() {
    for [wider, narrower] in [
        ["a number from 0 to 2", "a number from 0 to 1"],
        ["a number from -1 to 1", "a number from 0 to 1"],
        ["a number from 0 to 1", "a whole number from 0 to 1"],
        ["a whole number from 0", "a whole number from 0 to 9"],
        ["one of a, b, ab", "one of a, ab"],
    ] {
        assert!(takes_all(wider, narrower) && !takes_all(narrower, wider), "{wider}");
    }
    let more = "cells → output: bits, rest: cells";
    assert!(keeps_ports(more, "cells → bits") && !keeps_ports("cells → bits", more));
    assert!(!keeps_ports("input: cells, second: cells → bits", "cells → bits"));
}

#[test]
fn each_block_type_keeps_its_ports_and_its_parameters() {
    let registry = Registry::standard();
    let is_kept = |line: &str| match line.split('\t').collect::<Vec<_>>()[..] {
        [block, ports] => registry.get(block).is_ok_and(|block| keeps_ports(&block.signature(), ports)),
        [block, name, values, default] => {
            let params = registry.get(block).map_or(&[][..], |block| block.params());
            params.iter().find(|param| param.name() == name).is_some_and(|param| {
                let default = if WORKED_OUT.contains(&[block, name]) { "none" } else { default };
                takes_all(&param.values(), values)
                    && (default == "required" || param.default_text() == default)
            })
        }
        _ => panic!("{line}"),
    };
    let blocks = stored("blocks.tsv");
    none_of(&blocks.lines().filter(|line| !is_kept(line)).map(str::to_owned).collect::<Vec<_>>());
}

/// The name and the type of each block in a graph file.
fn blocks_in(graph: &str) -> Vec<[String; 2]> {
    let block = Regex::new(r#"(?m)^\[blocks\.(\w+)\].*\ntype = "(\w+)""#).unwrap();
    block.captures_iter(graph).map(|found| [found[1].to_owned(), found[2].to_owned()]).collect()
}

fn built_in(name: &str, records: bool) -> Graph {
    match Multiplex::named(name) {
        Ok(multiplex) if records => multiplex.mux(),
        Ok(multiplex) => multiplex.demux(),
        Err(_) if records => Format::named(name).unwrap().record(),
        Err(_) => Format::named(name).unwrap().play(),
    }
}

#[test]
fn each_printed_graph_still_loads_and_set_still_reaches_its_blocks() {
    let registry = Registry::standard();
    let released = stored("blocks.tsv");
    let mut breaks = Vec::new();
    for entry in fs::read_dir(path("graphs")).unwrap() {
        let file = entry.unwrap().file_name().into_string().unwrap();
        let text = stored(&format!("graphs/{file}"));
        let checked = Graph::parse(&file, &text).and_then(|graph| graph.to_toml(&registry));
        breaks.extend(checked.err().map(|mistake| format!("{file}: {mistake}")));

        let (name, direction) = file.split_once('.').unwrap();
        let today = blocks_in(&built_in(name, direction == "record.toml").to_toml(&registry).unwrap());
        let blocks = blocks_in(&text);
        assert_eq!(blocks.len(), text.matches("\n[blocks.").count(), "{file}");
        for [block, kind] in blocks {
            let Some([_, kind_today]) = today.iter().find(|[name, _]| *name == block) else {
                breaks.push(format!("{file}: the built-in graph has no block `{block}`"));
                continue;
            };
            let params = registry.get(kind_today).unwrap().params();
            let prefix = format!("{kind}\t");
            for (name, _) in released.lines().filter_map(|line| line.strip_prefix(&prefix)?.split_once('\t'))
            {
                if params.iter().all(|param| param.name() != name) {
                    breaks.push(format!("{file}: the built-in graph has no `{block}.{name}`"));
                }
            }
        }
    }
    none_of(&breaks);
}

#[test]
fn printed_graphs_still_record_and_play() {
    let bench = Bench::new();
    let data = random_bytes(1, 2000);
    bench.write("data", &data);
    // In a SIMH image, the record's length comes before the data.
    for (format, offset) in [("id1", 0), ("dcrsi", 0), ("vlds32", 0), ("gcr6250", 4), ("sdlt1", 4)] {
        for direction in ["record", "play"] {
            bench.write(&format!("{direction}.toml"), stored(&format!("graphs/{format}.{direction}.toml")));
        }
        let options = if format == "dcrsi" { short_zones() } else { String::new() };
        bench.run(&format!("run record.toml data -o {format}.sigmf-meta {options}")).exits(0);
        bench.run(&format!("run play.toml {format}.sigmf-meta -o {format}.bin")).exits(0);
        assert!(bench.read(&format!("{format}.bin"))[offset..].starts_with(&data), "{format}");
    }
}
