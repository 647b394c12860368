//! The files of a tape whose tracks bear filemarks.
//!
//! They are worked out from the list of tracks, so they are the same after a resume or a merge as after one run.

use anyhow::Result;
use serde::{Deserialize, Serialize};
use tapeflow_blocks::output::Ledger;

use super::writer::Writer;

/// The fields that tell of a filemark. Each is zero if it is left out.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Marks {
    starts_file: u64,
    ends_file: u64,
    filemark_unsure: u64,
}

#[derive(Deserialize)]
struct Track {
    address: Option<u64>,
    offset: u64,
    length: u64,
    verified: bool,
    #[serde(default)]
    fields: Marks,
}

#[derive(Serialize)]
struct File {
    file: u64,
    first_block: Option<u64>,
    last_block: Option<u64>,
    offset: u64,
    length: u64,
    missing_blocks: u64,
    /// A filemark parts it from the file before, and from the file after.
    follows_filemark: bool,
    precedes_filemark: bool,
    verified: bool,
}

impl File {
    /// An empty one, which starts with a track.
    fn at(track: &Track, number: u64) -> Self {
        File {
            file: number,
            first_block: track.address,
            last_block: None,
            offset: track.offset,
            length: 0,
            missing_blocks: 0,
            follows_filemark: false,
            precedes_filemark: false,
            verified: true,
        }
    }

    fn end(&self) -> u64 {
        self.offset.saturating_add(self.length)
    }

    /// The empty one after its filemark. It is unsure if that filemark is.
    fn next(&self, number: u64, is_sure: bool) -> Self {
        File {
            file: number,
            first_block: self.last_block.map(|block| block.saturating_add(1)),
            last_block: self.last_block,
            offset: self.end(),
            length: 0,
            missing_blocks: 0,
            follows_filemark: true,
            precedes_filemark: false,
            verified: is_sure,
        }
    }

    /// The blocks that are missing before a track, unless it belongs to another recording.
    fn gap_to(&self, track: &Track) -> Option<u64> {
        let missing = track.offset.checked_sub(self.end())?.checked_div(track.length)?;
        let steps = track.address.zip(self.last_block).map(|(next, last)| next.wrapping_sub(last));
        steps.is_none_or(|steps| steps.checked_sub(1) == Some(missing)).then_some(missing)
    }

    fn add_blocks(&mut self, count: u64, length: u64) {
        self.length = self.length.saturating_add(count * length);
        self.last_block = self.last_block.map(|block| block.saturating_add(count));
    }
}

/// Cuts the tracks into files.
struct Lister<'a> {
    report: &'a mut Writer,
    open: Option<File>,
}

impl Lister<'_> {
    /// Lists a file unless it is empty, and gives the number of the next.
    fn list(&mut self, file: &File) -> Result<u64> {
        if file.length == 0 {
            return Ok(file.file);
        }
        self.report.entry(&serde_json::to_string(file)?)?;
        Ok(file.file + 1)
    }

    /// Ends a file at a filemark, and gives the next.
    fn cut(&mut self, mut file: File, is_sure: bool) -> Result<File> {
        file.precedes_filemark = true;
        file.verified &= is_sure;
        let number = self.list(&file)?;
        Ok(file.next(number, is_sure))
    }

    /// The file that runs up to a track, with any blocks that are missing before it.
    fn lead_up_to(&mut self, track: &Track) -> Result<File> {
        let Some(mut file) = self.open.take() else { return Ok(File::at(track, 1)) };
        let Some(missing) = file.gap_to(track) else { return Ok(File::at(track, self.list(&file)?)) };
        file.add_blocks(missing, track.length);
        file.missing_blocks += missing;
        file.verified &= missing == 0;
        Ok(file)
    }

    fn add(&mut self, track: &Track) -> Result<()> {
        let is_sure = track.fields.filemark_unsure == 0;
        let mut file = self.lead_up_to(track)?;
        if track.fields.starts_file > 0 {
            file = self.cut(file, is_sure)?;
        }
        if file.length == 0 {
            file.first_block = track.address.or(file.first_block);
        }
        file.add_blocks(1, track.length);
        file.last_block = track.address.or(file.last_block);
        file.verified &= track.verified && is_sure;
        if track.fields.ends_file > 0 {
            file = self.cut(file, is_sure)?;
        }
        self.open = Some(file);
        Ok(())
    }
}

/// Whether a track's JSON shows that the tape has a filemark track. It spares other tapes the parsing.
pub(super) fn tells_of_filemarks(track: &str) -> bool {
    track.split_once("\"fields\":{").is_some_and(|(_, fields)| fields.contains("\"filemark_pulses\":"))
}

pub(super) fn write(report: &mut Writer, ledger: &Ledger) -> Result<()> {
    let mut lister = Lister { report, open: None };
    ledger.read_tracks(|track| lister.add(&serde_json::from_str(track)?))?;
    lister.open.take().map_or(Ok(()), |file| lister.list(&file).map(drop))
}
