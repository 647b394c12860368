//! One output of pictures, with the files that go beside it.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use anyhow::{Context, Result};

use super::picture::{Frame, PROGRESSIVE, y4m_header};
use super::tbc::{Companions, stored};
use super::{Field, System};
use crate::output::{DamageState, Files, Ledger, MemoryFolder, Output};

/// The kinds of file that fields go to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum VideoFile {
    /// With its `_chroma.tbc` and `.tbc.json`.
    Tbc,
    /// Frames in YUV4MPEG2.
    Y4m,
    /// The first whole frame.
    Png,
}

impl VideoFile {
    /// The one that a name says. A pipe gets Y4M.
    pub fn of(path: &Path) -> Option<Self> {
        match path.extension().and_then(|extension| extension.to_str()).map(str::to_lowercase).as_deref() {
            Some("tbc") => Some(VideoFile::Tbc),
            Some("y4m") => Some(VideoFile::Y4m),
            Some("png") => Some(VideoFile::Png),
            _ => (path == Path::new("-")
                || MemoryFolder::has(path)
                || path.starts_with("tcp:")
                || (path.exists() && !path.is_file()))
            .then_some(VideoFile::Y4m),
        }
    }
}

/// Writes the fields of one system, and enters its bytes and its damage in a ledger.
pub(super) struct PictureFile {
    pub(super) kind: VideoFile,
    pub(super) output: Output,
    pub(super) companions: Option<Companions>,
    pub(super) ledger: Ledger,
    pub(super) system: Option<System>,
    /// Each field is a frame, since the first was progressive.
    is_progressive: bool,
    /// The frame that waits for its second field, and what is the matter with it.
    frame: Option<(Frame, Option<DamageState>)>,
}

/// Whether the Y4M file that a resumed run goes on with is progressive.
fn was_progressive(path: &Path) -> Result<bool> {
    const LONGEST_HEADER: u64 = 200;
    let file = File::open(Files::resolve_output(path)?.with_added_extension("partial"))?;
    let mut header = String::new();
    BufReader::new(file.take(LONGEST_HEADER)).read_line(&mut header)?;
    Ok(header.contains(PROGRESSIVE))
}

impl PictureFile {
    pub(super) fn create(path: &Path, files: &Files, ledger: Ledger) -> Result<Self> {
        let kind = VideoFile::of(path).with_context(|| {
            format!("{}: the name does not say what to write. End it in .tbc, .y4m or .png", path.display())
        })?;
        let output = files.create(path)?;
        let companions =
            (kind == VideoFile::Tbc).then(|| Companions::create(path, files, &ledger)).transpose()?;
        let is_progressive = kind == VideoFile::Y4m && ledger.totals().bytes > 0 && was_progressive(path)?;
        Ok(PictureFile { kind, output, companions, ledger, system: None, is_progressive, frame: None })
    }

    /// Whether all the files of such an output may be made.
    pub(super) fn is_free(path: &Path, files: &Files) -> bool {
        let beside =
            Companions::names(path).into_iter().filter(|_| VideoFile::of(path) == Some(VideoFile::Tbc));
        beside.chain([path.into()]).all(|path| files.is_free(&path))
    }

    pub(super) fn bytes(&self) -> u64 {
        self.ledger.totals().bytes
    }

    pub(super) fn has_half_a_frame(&self) -> bool {
        self.frame.is_some()
    }

    fn write(&mut self, bytes: &[u8], damage: Option<DamageState>) -> Result<()> {
        if let Some(state) = damage {
            self.ledger.add_damage(self.bytes(), bytes.len() as u64, state)?;
        }
        self.ledger.add_bytes(bytes);
        self.output.write(bytes)
    }

    pub(super) fn write_frame(&mut self) -> Result<()> {
        match self.frame.take() {
            Some((frame, damage)) if self.kind == VideoFile::Y4m => self.write(&frame.y4m(), damage),
            Some((frame, damage)) if self.bytes() == 0 => self.write(&frame.png()?, damage),
            _ => Ok(()),
        }
    }

    /// A lone field at either end has its frame's other lines black.
    fn draw(&mut self, field: &Field) -> Result<()> {
        if self.kind == VideoFile::Png && !field.is_first() && self.frame.is_none() && !self.is_progressive {
            return Ok(());
        }
        let (frame, damage) = self.frame.get_or_insert_with(|| (Frame::black(field.system), None));
        frame.draw(field);
        if self.is_progressive {
            frame.double(field);
        }
        let has_dropouts = field.dropouts.first().map(|_| DamageState::Uncorrectable);
        *damage = field.is_placeholder.then_some(DamageState::Missing).or(*damage).or(has_dropouts);
        if field.is_first() && !self.is_progressive { Ok(()) } else { self.write_frame() }
    }

    /// Writes what comes before a run's first field, if this is that. Unless it is told, that field says whether it `is_progressive`.
    pub(super) fn start(&mut self, field: &Field, is_progressive: Option<bool>) -> Result<()> {
        if self.system.replace(field.system).is_some() || self.kind == VideoFile::Tbc {
            return Ok(());
        }
        if self.bytes() == 0 {
            self.is_progressive = is_progressive.unwrap_or(field.shape.is_progressive);
            if self.kind == VideoFile::Y4m {
                self.write(y4m_header(field.system, self.is_progressive).as_bytes(), None)?;
            }
        } else if !field.is_first() && !self.is_progressive {
            // A run goes on within a frame only after a placeholder.
            self.draw(&Field::placeholder(field.system, 0))?;
        }
        Ok(())
    }

    pub(super) fn add(&mut self, field: &Field, sample: u64, snr_db: Option<f32>) -> Result<()> {
        let offset = self.bytes();
        let Some(companions) = &mut self.companions else { return self.draw(field) };
        companions.add(field, sample, snr_db)?;
        for dropout in &field.dropouts {
            let first = 2 * (dropout.row * field.system.raster().width + dropout.samples.start) as u64;
            self.ledger.add_damage(
                offset + first,
                2 * dropout.samples.len() as u64,
                DamageState::Uncorrectable,
            )?;
        }
        self.write(&stored(&field.luma), field.is_placeholder.then_some(DamageState::Missing))
    }

    pub(super) fn finish(&mut self, tape_format: &str) -> Result<()> {
        self.write_frame()?;
        let Some((companions, system)) = self.companions.as_mut().zip(self.system) else { return Ok(()) };
        companions.finish(system, tape_format)
    }
}
