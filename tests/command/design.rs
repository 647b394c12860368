//! The source keeps to its design: layers that point one way, and general code that knows no format and no block's name.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use regex_lite::Regex;
use tapeflow_flowgraphs::{Format, Multiplex, Registry};

use crate::support::repository;

/// The source files below a folder, each from the repository's top, without those that only test.
fn sources(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(repository().join(folder)).unwrap();
    let found = entries
        .map(|entry| folder.join(entry.unwrap().file_name()))
        .flat_map(|path| if repository().join(&path).is_dir() { sources(&path) } else { vec![path] });
    let is_test = |path: &Path| path.ends_with("tests.rs") || path.ends_with("testing.rs");
    found
        .filter(|path| path.extension().is_some_and(|extension| extension == "rs") && !is_test(path))
        .collect()
}

fn text(path: &Path) -> String {
    fs::read_to_string(repository().join(path)).unwrap().replace("\r\n", "\n")
}

/// A file without its comments and its tests.
fn code(path: &Path) -> String {
    let text = text(path);
    let lines = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
    lines.filter(|line| !line.trim_start().starts_with("//")).collect::<Vec<_>>().join("\n")
}

fn captures(pattern: &str, text: &str) -> Vec<String> {
    Regex::new(pattern).unwrap().captures_iter(text).map(|found| found[1].to_owned()).collect()
}

/// The modules of a crate, and what their first comments let them use.
struct Layers {
    root: PathBuf,
    /// For each name after `crate::`, its module from the outermost in.
    homes: BTreeMap<String, Vec<String>>,
}

impl Layers {
    fn of(root: &str) -> Self {
        let root = PathBuf::from(root);
        let top = code(&root.join("lib.rs"));
        let mut homes = BTreeMap::new();
        for name in captures(r"mod (\w+);", &top) {
            homes.insert(name.clone(), vec![name]);
        }
        for found in Regex::new(r"use (\w+)::([^;]+);").unwrap().captures_iter(&top) {
            for name in captures(r"(\w+)", &found[2]) {
                let module = root.join(&found[1]).join(&name);
                let is_module =
                    [module.with_extension("rs"), module].iter().any(|path| repository().join(path).exists());
                let inner = is_module.then(|| name.clone());
                homes.insert(name, [found[1].to_owned()].into_iter().chain(inner).collect());
            }
        }
        Layers { root, homes }
    }

    /// What a folder says that it may use, if it says.
    fn allowed(&self, module: &[String]) -> Option<BTreeSet<String>> {
        let path = module.iter().fold(self.root.clone(), |path, part| path.join(part)).join("mod.rs");
        let comment = repository().join(&path).exists().then(|| text(&path))?;
        let list = captures(r"(?m)^//! May use: (.*)$", &comment).pop()?;
        Some(captures(r"`(\w+)`", &list).into_iter().collect())
    }

    /// The module of a file: its layer, and within a layer of several, its own.
    fn home_of(&self, file: &Path) -> Vec<String> {
        let inside = file.strip_prefix(&self.root).unwrap().with_extension("");
        let parts: Vec<String> = inside.iter().map(|part| part.to_string_lossy().into_owned()).collect();
        let inner = self.homes.values().find(|home| home.len() > 1 && parts.starts_with(home));
        inner.cloned().unwrap_or(parts[..1].to_vec())
    }

    /// Each use of one module by another, and a file that makes it.
    fn uses(&self) -> BTreeMap<(Vec<String>, Vec<String>), PathBuf> {
        let mut uses = BTreeMap::new();
        for file in sources(&self.root).into_iter().filter(|file| !file.ends_with("lib.rs")) {
            let paths =
                captures(r"crate::(\{[^}]*\}|\w+)", &code(&file).replace("pub(in crate::", "")).join(" ");
            let from = self.home_of(&file);
            for to in captures(r"(\w+)", &paths).iter().filter_map(|name| self.homes.get(name)) {
                if *to != from {
                    uses.insert((from.clone(), to.clone()), file.clone());
                }
            }
        }
        uses
    }
}

#[test]
fn each_folder_uses_only_what_its_first_comment_says_and_none_uses_itself_in_a_circle() {
    for root in ["blocks/src", "flowgraphs/src"] {
        let layers = Layers::of(root);
        let uses = layers.uses();
        assert!(uses.len() > 10, "{root}");
        for ((from, to), file) in &uses {
            let of_layer =
                layers.allowed(&from[..1]).unwrap_or_else(|| panic!("{from:?} does not say what it may use"));
            let is_within_layer = from[0] == to[0] || of_layer.contains(&to[0]);
            let is_listed = layers.allowed(from).is_none_or(|own| to.iter().any(|name| own.contains(name)));
            assert!(is_within_layer && is_listed, "{} may not use {}", file.display(), to.join("::"));
        }
        let mut left: Vec<_> = uses.into_keys().collect();
        while let Some(lowest) = left.iter().position(|(_, to)| left.iter().all(|(from, _)| from != to)) {
            left.swap_remove(lowest);
        }
        assert_eq!(left, [], "these lead into a cycle");
    }
}

/// All the source that is not a format's own, or the table for released files.
fn general_sources() -> impl Iterator<Item = PathBuf> {
    let all = ["blocks/src", "flowgraphs/src", "apps"].into_iter().flat_map(|root| sources(root.as_ref()));
    all.filter(|file| !file.iter().any(|part| part == "formats" || part == "released.rs"))
}

#[test]
fn general_code_names_no_format() {
    let names =
        Format::all().iter().map(|format| format.name).chain(Multiplex::all().iter().map(|it| it.name));
    let folders =
        fs::read_dir(repository().join("blocks/src/formats")).unwrap().map(|entry| entry.unwrap().path());
    // Three formats share `sector`, and users' own can too.
    let folders = folders.filter(|path| path.is_dir() && !path.ends_with("sector"));
    let folders = folders.map(|path| path.file_name().unwrap().to_string_lossy().into_owned());
    let names: Vec<String> = names.map(str::to_owned).chain(folders).collect();
    let pattern = Regex::new(&format!(r"(?i)(\b|_)({})(\b|_)", names.join("|"))).unwrap();
    for file in general_sources() {
        // The examples in the help are part of the manual.
        let is_example = |line: &str| line.starts_with("  tapeflow ");
        let code = code(&file);
        // The name of another program is no format's.
        let names_one = |line: &str| pattern.is_match(&line.replace("vhs-decode", ""));
        let named = code.lines().find(|line| !is_example(line) && names_one(line));
        assert_eq!(named, None, "{}", file.display());
    }
}

#[test]
fn only_the_table_for_released_files_tests_the_name_of_a_block_type() {
    let registry = Registry::standard();
    let names = registry.iter().map(|block| block.name()).collect::<Vec<_>>().join("|");
    let compared =
        format!(r#"(kind|name)(\.as_str\(\))? [=!]= "({names})"|"({names})"\]\.contains|has_block\(""#);
    let pattern = Regex::new(&compared).unwrap();
    for file in general_sources() {
        assert_eq!(
            pattern.find(&code(&file)).map(|found| found.as_str().to_owned()),
            None,
            "{}",
            file.display()
        );
    }
}
