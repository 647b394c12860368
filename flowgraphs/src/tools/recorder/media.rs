//! The media: a folder with a file of data for each recording, and an index that is replaced in one step.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use super::clock::{GivenTime, Time};

const VERSION: u64 = 1;
pub(super) const INDEX: &str = "tapeflow-media.json";
const LARGEST_INDEX: u64 = 16 << 20;

/// The bytes in a block. Each file starts on one.
pub(super) const BLOCK: u64 = 32_768;

/// The files, and the events, that there is room for.
pub(super) const MOST_ENTRIES: usize = 9999;

/// The bytes of the disk that are left free.
const RESERVE: u64 = 64 << 20;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Recording {
    pub(super) name: String,
    pub(super) setup: u64,
    pub(super) bytes: u64,
    pub(super) start: Time,
    /// Absent while it is being recorded.
    pub(super) end: Option<Time>,
    /// The recorder was killed while it was, so it has no report.
    pub(super) interrupted: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Event {
    pub(super) time: Time,
    pub(super) block: u64,
    pub(super) text: String,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Index {
    version: u64,
    pub(super) setup: u64,
    pub(super) masks: Vec<u32>,
    pub(super) files: Vec<Recording>,
    pub(super) events: Vec<Event>,
}

/// A position on it is a byte, counted as if the files lay end to end in whole blocks.
#[derive(Debug)]
pub(super) struct Media {
    folder: PathBuf,
    pub(super) index: Index,
    capacity: Option<u64>,
    _lock: File,
}

/// The data of a file, the same while it is being written, its report and the same again.
pub(super) fn paths(folder: &Path, file: usize) -> [PathBuf; 4] {
    ["data", "data.partial", "json", "json.partial"]
        .map(|extension| folder.join(format!("tapeflow-{:04}.{extension}", file + 1)))
}

/// Opens only a plain file, so that no link leads out of the folder.
pub(super) fn open_plain(path: &Path, write: bool) -> io::Result<File> {
    if !fs::symlink_metadata(path)?.is_file() {
        return Err(io::Error::other(format!("{} is not a plain file", path.display())));
    }
    File::options().read(true).write(write).open(path)
}

impl Media {
    /// Opens the folder, which is made if need be, and closes any recording that a kill left open.
    pub(super) fn mount(folder: &Path, capacity: Option<u64>) -> Result<Self> {
        fs::create_dir_all(folder).context("cannot make the folder")?;
        let lock = folder.join("tapeflow-media.lock");
        let lock = File::create_new(&lock)
            .or_else(|_| open_plain(&lock, true))
            .context("cannot write in the folder")?;
        ensure!(lock.try_lock().is_ok(), "another recorder has this folder mounted");
        let index = Index { version: VERSION, ..Index::default() };
        let mut media = Media { folder: folder.to_owned(), index, capacity, _lock: lock };
        if let Some(text) = media.load(INDEX)? {
            let index: serde_json::Value =
                serde_json::from_slice(&text).with_context(|| format!("{INDEX} is broken"))?;
            ensure!(
                index["version"] == VERSION,
                "{INDEX} has version {}, and this tapeflow reads {VERSION}",
                index["version"]
            );
            media.index = serde_json::from_value(index).with_context(|| format!("{INDEX} is broken"))?;
        }
        for file in 0..media.index.files.len() {
            if media.index.files[file].end.is_none() {
                let data = media.close(file);
                let lasted =
                    data.and_then(|data| data.modified().ok()?.duration_since(data.created().ok()?).ok());
                let ms = lasted.unwrap_or_default().as_millis() as u64;
                let recording = &mut media.index.files[file];
                recording.end = Some(Time(recording.start.0.saturating_add(ms)));
                recording.interrupted = true;
            }
            media.close(file);
        }
        media.save()?;
        Ok(media)
    }

    /// Gives a file's data its final name if it lacks it, and takes its size from the disk.
    pub(super) fn close(&mut self, file: usize) -> Option<fs::Metadata> {
        let [data, partial, ..] = paths(&self.folder, file);
        if !data.exists() {
            let _ = fs::rename(partial, &data);
        }
        let found = open_plain(&data, false).and_then(|file| file.metadata()).ok();
        self.index.files[file].bytes = found.as_ref().map_or(0, fs::Metadata::len);
        found
    }

    pub(super) fn folder(&self) -> &Path {
        &self.folder
    }

    pub(super) fn load(&self, name: &str) -> Result<Option<Vec<u8>>> {
        let mut bytes = Vec::new();
        match open_plain(&self.folder.join(name), false)
            .and_then(|file| file.take(LARGEST_INDEX).read_to_end(&mut bytes))
        {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => bail!("cannot read {name}: {error}"),
            Ok(_) => Ok(Some(bytes)),
        }
    }

    /// Replaces a file in one step.
    pub(super) fn store(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let path = self.folder.join(name);
        let new = self.folder.join(format!("{name}.new"));
        let _ = fs::remove_file(&new);
        let written =
            File::create_new(&new).and_then(|mut file| file.write_all(bytes).and_then(|()| file.sync_all()));
        written.and_then(|()| fs::rename(new, path)).with_context(|| format!("cannot write {name}"))
    }

    pub(super) fn save(&self) -> Result<()> {
        self.store(INDEX, &serde_json::to_vec_pretty(&self.index)?)
    }

    /// Changes the index, on the disk too or not at all.
    pub(super) fn change(&mut self, change: impl FnOnce(&mut Index)) -> Result<()> {
        let before = self.index.clone();
        change(&mut self.index);
        self.save().inspect_err(|_| self.index = before)
    }

    /// The positions of each file's bytes.
    pub(super) fn extents(&self) -> Vec<Range<u64>> {
        let extent = |next: &mut u64, file: &Recording| {
            let start = std::mem::replace(next, *next + file.bytes.next_multiple_of(BLOCK));
            Some(start..start + file.bytes)
        };
        self.index.files.iter().scan(0, extent).collect()
    }

    pub(super) fn end_of_data(&self) -> u64 {
        self.extents().last().map_or(0, |extent| extent.end)
    }

    pub(super) fn used_blocks(&self) -> u64 {
        self.end_of_data().div_ceil(BLOCK)
    }

    pub(super) fn free_blocks(&self) -> u64 {
        let on_disk =
            fs4::available_space(&self.folder).map_or(0, |free| free.saturating_sub(RESERVE) / BLOCK);
        self.capacity
            .map_or(on_disk, |capacity| on_disk.min((capacity / BLOCK).saturating_sub(self.used_blocks())))
    }

    pub(super) fn percent_used(&self) -> u64 {
        (100 * self.used_blocks()).checked_div(self.used_blocks() + self.free_blocks()).unwrap_or(100)
    }

    /// The file that a position is in, or else the last.
    pub(super) fn file_at(&self, position: u64) -> Option<(usize, Range<u64>)> {
        let extents = self.extents();
        let file =
            extents.partition_point(|extent| extent.end <= position).min(extents.len().checked_sub(1)?);
        Some((file, extents[file].clone()))
    }

    /// Within a file, time is taken to run evenly with the bytes.
    pub(super) fn time_at(&self, position: u64, now: Time) -> Option<Time> {
        let (file, extent) = self.file_at(position)?;
        let Recording { start, end, bytes, .. } = self.index.files[file];
        let share = position.saturating_sub(extent.start).min(bytes) as f64 / bytes.max(1) as f64;
        let lasted = end.unwrap_or(now).0.saturating_sub(start.0);
        Some(Time(start.0.saturating_add((share * lasted as f64).round() as u64)))
    }

    /// The latest position that was recorded at this time.
    pub(super) fn position_at(&self, time: GivenTime, now: Time) -> Option<u64> {
        self.index.files.iter().zip(self.extents()).rev().find_map(|(file, extent)| {
            let end = file.end.unwrap_or(now);
            let times = [end, file.start].map(|day| time.on_day_of(day));
            let time = times.into_iter().find(|time| (file.start..=end).contains(time))?;
            let elapsed = (time.0 - file.start.0) as f64;
            let lasted = (end.0 - file.start.0).max(1) as f64;
            Some(extent.start + (file.bytes as f64 * elapsed / lasted) as u64)
        })
    }
}

/// Writes zeros over all of a file, down to the disk, and tells `progress` how many.
pub(super) fn write_over(mut file: File, mut progress: impl FnMut(u64)) -> io::Result<()> {
    let length = file.metadata()?.len();
    let zeros = vec![0; 1 << 20];
    for offset in (0..length).step_by(zeros.len()) {
        file.write_all(&zeros[..zeros.len().min((length - offset) as usize)])?;
        progress(offset);
    }
    file.sync_all()
}

/// Removes files, and first writes over them if asked. A link is removed, and what it leads to is left alone.
pub(super) fn erase(paths: &[PathBuf], overwrite: bool, mut progress: impl FnMut(u64)) -> Result<()> {
    let size = |path: &PathBuf| {
        fs::symlink_metadata(path).ok().filter(fs::Metadata::is_file).map_or(0, |data| data.len())
    };
    let total = paths.iter().map(size).sum::<u64>().max(1);
    let mut done = 0;
    for path in paths {
        let mut wipe = || {
            let length = size(path);
            if overwrite && length > 0 {
                write_over(open_plain(path, true)?, |written| progress(100 * (done + written) / total))?;
            }
            done += length;
            progress(100 * done / total);
            fs::remove_file(path)
                .or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
        };
        wipe().with_context(|| format!("cannot erase {}", path.display()))?;
    }
    Ok(())
}
