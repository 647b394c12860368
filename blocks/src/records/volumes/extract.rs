//! Writing the files of a tape to a folder.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

use super::text::Lines;
use super::walk::{Event, File};
use super::{Code, Findings, Text, Volumes};
use crate::output::{Files, Output};

/// A name from a tape may hold anything. This one starts with the file's number and has no separator of any system.
fn safe_name(file: &File) -> String {
    let keep = |character: char| {
        if character.is_ascii_alphanumeric() || "._-$#@".contains(character) { character } else { '_' }
    };
    let name: String = file.name().chars().map(keep).collect();
    format!("{:04}-{name}", file.number).trim_end_matches(['.', '-']).to_owned()
}

/// A file that is being written.
struct Extracted {
    file: File,
    output: Output,
    /// From its first block on, if it is text.
    lines: Option<Lines>,
}

impl Extracted {
    fn write_text(&mut self, block: &[u8], text: Text, notes: &mut Vec<String>) -> Result<()> {
        let header = self.file.header.as_ref();
        let lines = self.lines.get_or_insert_with(|| {
            let of_labels = header.map(|header| if header.is_ebcdic { Code::Ebcdic } else { Code::Ascii });
            let code = text.code.or(of_labels).unwrap_or_else(|| {
                let code = Code::likeliest(block);
                let number = self.file.number;
                notes.push(format!(
                    "file {number} has no label, and looks like {}. --code sets that",
                    code.name()
                ));
                code
            });
            Lines::new(text, code, header.and_then(|header| header.layout))
        });
        self.output.write(&lines.of(block))
    }
}

/// Gives a file its name, which says if it is a part or damaged.
fn finish(file: &File, files: &Files) -> Result<()> {
    match file.part().map(|sections| sections.into_inner()) {
        Some((first, last)) if first == last => files.add_extension(&format!("part{first}"))?,
        Some((first, last)) => files.add_extension(&format!("part{first}-{last}"))?,
        None => {}
    }
    if !file.flaws.is_empty() {
        files.add_extension("damaged")?;
    }
    files.commit()
}

impl Volumes {
    /// Writes the blocks of each file end to end, without labels, or its records as lines of `text`.
    ///
    /// The name of a part of a file ends in `.part` and its sections, and that of a damaged one in `.damaged`.
    pub fn extract(&self, folder: &Path, text: Option<Text>, force: bool) -> Result<Findings> {
        let files = Files::new(force);
        let mut open = None::<Extracted>;
        let mut notes = Vec::new();
        let findings = self.walk(&files, &mut |event| match (event, &mut open) {
            (Event::FileStart(file), open) => {
                fs::create_dir_all(folder)
                    .with_context(|| format!("{}: cannot create the folder", folder.display()))?;
                let output = files.create(&folder.join(safe_name(file)))?;
                *open = Some(Extracted { file: file.clone(), output, lines: None });
                Ok(())
            }
            (Event::Block(record, _), Some(open)) => match text {
                Some(text) => open.write_text(&record.data, text, &mut notes),
                None => open.output.write(&record.data),
            },
            (Event::FileEnd(file), open) => {
                let lines = open.take().and_then(|extracted| extracted.lines);
                file.flaws.extend(lines.iter().flat_map(Lines::flaws));
                finish(file, &files)
            }
            _ => Ok(()),
        });
        findings.map(|findings| Findings { notes, ..findings }).inspect_err(|_| drop(files.abandon(false)))
    }
}
