//! The files that a run writes beside its data, such as a video's colour and sound.

use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use tapeflow_blocks::output::Files;

use super::{Digested, StoredReport};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Companion {
    /// From the report's folder, with `/` between the parts on any system.
    name: String,
    #[serde(flatten)]
    pub(super) content: Digested,
}

/// The way from a folder to a file, where both are absolute.
fn relative(file: &Path, folder: &Path) -> PathBuf {
    let shared = file.components().zip(folder.components()).take_while(|(own, other)| own == other).count();
    let up = folder.components().skip(shared).map(|_| Component::ParentDir);
    up.chain(file.components().skip(shared)).collect()
}

impl Companion {
    /// The outputs of a run that has closed them, but for its `data` and its `reports`.
    ///
    /// They are read back, since some have their header written last.
    pub(crate) fn all_of(files: &Files, data: Option<&Path>, reports: &[PathBuf]) -> Result<Vec<Self>> {
        let finished = |path: &Path| Files::resolve(path).ok();
        let left_out: Vec<PathBuf> =
            data.into_iter().chain(reports.iter().map(PathBuf::as_path)).filter_map(finished).collect();
        let report = reports.first().and_then(|path| finished(path)).unwrap_or_default();
        let describe = |(partial, finished): (PathBuf, PathBuf)| {
            let name = relative(&finished, report.parent().unwrap_or(&report));
            Ok(Companion {
                name: name.to_string_lossy().replace(std::path::MAIN_SEPARATOR, "/"),
                content: Digested::of(&partial, |_| Ok(()))?,
            })
        };
        files.pending().into_iter().filter(|(_, name)| !left_out.contains(name)).map(describe).collect()
    }

    /// Where it is now: as it lay from the report, or else beside `data` or the report.
    pub(super) fn find(&self, report: &Path, data: Option<&Path>) -> Result<PathBuf> {
        let file_name = Path::new(&self.name).file_name().unwrap_or_default();
        let beside = data.into_iter().chain([report]).map(|path| path.with_file_name(file_name));
        let places: Vec<PathBuf> = [report.with_file_name(&self.name)].into_iter().chain(beside).collect();
        self.content.likeliest(&places).with_context(|| {
            format!(
                "{}: {} is missing. To check only one of its files, name that after the report",
                report.display(),
                self.name
            )
        })
    }
}

impl StoredReport {
    /// The file beside its data that has this extension, once it is known to be what the report describes.
    pub(crate) fn checked_companion(&self, extension: &str) -> Result<PathBuf> {
        let has_it = |own: &&Companion| Path::new(&own.name).extension().is_some_and(|own| own == extension);
        let companion = self.companions.iter().find(has_it);
        let companion =
            companion.with_context(|| format!("{}: it lists no .{extension} file", self.name()))?;
        let path = companion.find(&self.path, self.output().ok().as_deref())?;
        companion.content.expect(&Digested::of(&path, |_| Ok(()))?, &path, &self.path).map(|()| path)
    }
}
