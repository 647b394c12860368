//! The manual says what the program does.

use std::fs;

use crate::support::{Bench, repository};

#[test]
fn the_block_reference_is_current() {
    let page = fs::read_to_string(repository().join("docs/blocks.md")).unwrap().replace("\r\n", "\n");
    let current = Bench::new().run("blocks --markdown").exits(0).text();
    assert!(page == current, "run `cargo run -- blocks --markdown > docs/blocks.md`");
}

#[test]
fn the_readme_gives_the_evidence_for_each_format() {
    let (readme, listed) = (
        fs::read_to_string(repository().join("README.md")).unwrap(),
        Bench::new().run("formats").exits(0).text(),
    );
    for format in tapeflow_flowgraphs::Format::all() {
        let row = readme
            .lines()
            .find(|line| line.starts_with(&format!("| [`{}`]", format.name)))
            .unwrap_or_default();
        assert!(!format.summary.contains("provisional") || listed.contains(format.missing.unwrap()));
        assert!(row.contains(format.evidence) && listed.contains(format.evidence), "{}", format.name);
    }
    for multiplex in tapeflow_flowgraphs::Multiplex::all() {
        assert!(
            readme.contains(multiplex.evidence) && listed.contains(multiplex.missing),
            "{}",
            multiplex.name
        );
    }
}
