//! Writing the files of a SIMH image to a folder.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

use super::contents::{Event, File, Findings, walk};
use crate::output::{Files, Output};

/// A name from a tape may hold anything. This one starts with the file's number and has no separator of any system.
fn safe_name(file: &File) -> String {
    let keep = |character: char| {
        if character.is_ascii_alphanumeric() || "._-$#@".contains(character) { character } else { '_' }
    };
    let name: String = file.name.chars().map(keep).collect();
    format!("{:04}-{name}", file.number).trim_end_matches(['.', '-']).to_owned()
}

/// Writes the blocks of each file end to end, without labels. The name of one that is not whole ends in `.damaged`.
pub fn extract(path: &Path, folder: &Path, force: bool) -> Result<Findings> {
    let files = Files::new(force);
    let mut output = None::<Output>;
    let extracted = walk(path, &files, &mut |event| match event {
        Event::FileStart(file) => {
            fs::create_dir_all(folder)
                .with_context(|| format!("{}: cannot create the folder", folder.display()))?;
            files.create(&folder.join(safe_name(file))).map(|created| output = Some(created))
        }
        Event::Block(record, _) => output.as_mut().map_or(Ok(()), |output| output.write(&record.data)),
        Event::FileEnd(file) => {
            output = None;
            file.flaw.iter().try_for_each(|_| files.add_extension("damaged"))?;
            files.commit()
        }
        Event::Label(_) | Event::Mark | Event::DataEnd(_) => Ok(()),
    });
    extracted.inspect_err(|_| drop(files.abandon(false)))
}
