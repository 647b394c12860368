//! Writing fields, and accounting for each.

use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result};
use serde_json::json;

use super::picture::{Frame, y4m_header};
use super::tbc::{Companions, SideFile, stored};
use super::{Field, PART_EXTENSION, System, part};
use crate::output::{DamageState, Entry, Files, Ledger, Output, Position, rounded};
use crate::packet::{Packet, Track};
use crate::runtime::Sink;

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
            _ => (path == Path::new("-") || path.starts_with("tcp:") || (path.exists() && !path.is_file()))
                .then_some(VideoFile::Y4m),
        }
    }
}

/// Writes fields to the kind of file that its name says, and lists the placeholders and the dropouts as damage.
pub struct VideoSink {
    kind: VideoFile,
    output: Output,
    companions: Option<Companions>,
    /// In a part, the fields as they are needed to join it to the others.
    part: Option<SideFile>,
    ledger: Ledger,
    rate: Option<f64>,
    tape_format: String,
    system: Option<System>,
    /// The frame that waits for its second field, and what is the matter with it.
    frame: Option<(Frame, Option<DamageState>)>,
    fields: u64,
    last_end: u64,
    follows_placeholder: bool,
}

impl VideoSink {
    /// `rate` is the capture's, which puts times in the report.
    pub fn create(path: &Path, files: &Files, ledger: Ledger, rate: Option<f64>) -> Result<Self> {
        let kind = VideoFile::of(path).with_context(|| {
            format!("{}: the name does not say what to write. End it in .tbc, .y4m or .png", path.display())
        })?;
        let output = files.create(path)?;
        let companions =
            (kind == VideoFile::Tbc).then(|| Companions::create(path, files, &ledger)).transpose()?;
        let part = ledger.is_part().then(|| path.with_added_extension(PART_EXTENSION));
        let part = part.map(|path| SideFile::create("part fields", &path, files, &ledger)).transpose()?;
        Ok(VideoSink {
            kind,
            output,
            companions,
            part,
            fields: ledger.totals().tracks,
            ledger,
            rate,
            tape_format: String::new(),
            system: None,
            frame: None,
            last_end: 0,
            follows_placeholder: false,
        })
    }

    /// Names the tape's format in the JSON.
    pub fn of_format(self, tape_format: &str) -> Self {
        VideoSink { tape_format: tape_format.into(), ..self }
    }

    fn write(&mut self, bytes: &[u8], damage: Option<DamageState>) -> Result<()> {
        if let Some(state) = damage {
            self.ledger.add_damage(self.ledger.totals().bytes, bytes.len() as u64, state)?;
        }
        self.ledger.add_bytes(bytes);
        self.output.write(bytes)
    }

    fn write_frame(&mut self) -> Result<()> {
        match self.frame.take() {
            Some((frame, damage)) if self.kind == VideoFile::Y4m => self.write(&frame.y4m(), damage),
            Some((frame, damage)) if self.ledger.totals().bytes == 0 => self.write(&frame.png()?, damage),
            _ => Ok(()),
        }
    }

    /// A lone field at either end has its frame's other lines black.
    fn draw(&mut self, field: &Field) -> Result<()> {
        if self.kind == VideoFile::Png && !field.is_first() && self.frame.is_none() {
            return Ok(());
        }
        let (frame, damage) = self.frame.get_or_insert_with(|| (Frame::black(field.system), None));
        frame.draw(field);
        let has_dropouts = field.dropouts.first().map(|_| DamageState::Uncorrectable);
        *damage = field.is_placeholder.then_some(DamageState::Missing).or(*damage).or(has_dropouts);
        if field.is_first() { Ok(()) } else { self.write_frame() }
    }

    /// Lets a checkpoint fall before a field that was read, unless half a picture waits for it.
    fn pass(&mut self, field: &Field, sample: u64) -> Result<()> {
        if field.is_placeholder || (self.frame.is_some() && !self.follows_placeholder) {
            return Ok(());
        }
        let companions = self.companions.iter().flat_map(|companions| [&companions.chroma, &companions.json]);
        companions.chain(&self.part).try_for_each(|file| file.reach(sample, &self.ledger))?;
        let position = Position { sample, starts_segment: field.starts_segment, ..Position::default() };
        self.ledger.pass(position, [0; 2], &mut self.output, |_| Ok(()))
    }

    fn keep_for_joining(&mut self, field: &Field, samples: Range<u64>) -> Result<()> {
        let Some(file) = &mut self.part else { return Ok(()) };
        if file.bytes == 0 {
            file.write(&part::heading(self.ledger.origin(), self.rate, &self.tape_format)?)?;
        }
        let offset = (self.kind == VideoFile::Tbc).then(|| self.ledger.totals().bytes);
        file.write(&part::store(field, samples, offset)?)
    }

    fn add(&mut self, field: &Field, samples: Range<u64>) -> Result<()> {
        if self.system.replace(field.system).is_none() && self.kind == VideoFile::Y4m {
            if self.fields == 0 {
                self.write(y4m_header(field.system).as_bytes(), None)?;
            } else if !field.is_first() {
                // A run goes on within a frame only after a placeholder.
                self.draw(&Field::placeholder(field.system, 0))?;
            }
        }
        let raster = field.system.raster();
        let offset = self.ledger.totals().bytes;
        let address = self.fields;
        let snr_db = (!field.is_placeholder)
            .then(|| 20.0 * ((raster.white - raster.blanking) / field.blanking().1.max(1.0)).log10());
        if field.starts_segment {
            self.ledger.add_segment(samples.start, Some(address))?;
        }
        if let Some(companions) = &mut self.companions {
            companions.add(field, samples.start, snr_db)?;
            for dropout in &field.dropouts {
                let first = 2 * (dropout.row * raster.width + dropout.samples.start) as u64;
                let len = 2 * dropout.samples.len() as u64;
                self.ledger.add_damage(offset + first, len, DamageState::Uncorrectable)?;
            }
            self.write(&stored(&field.luma), field.is_placeholder.then_some(DamageState::Missing))?;
        } else {
            self.draw(field)?;
        }
        let verified = field.is_verified();
        self.ledger.want_again(address..address + u64::from(field.is_placeholder))?;
        let rows_read = field.lines_found as u32;
        let rows_lost = (raster.rows - field.lines_found) as u32;
        self.ledger.set_snr(field.number as usize % 2, snr_db);
        self.ledger.add_envelope(field.number as usize % 2, 2, &field.envelope);
        let track = Track { rows_read, rows_lost, snr_db, address: Some(address), ..Track::default() };
        self.ledger.add_sighting(&track);
        let details = json!({
            "address": address, "system": raster.name, "head": field.number % 2, "offset": offset, "verified": verified, "placeholder": field.is_placeholder,
            "sample": samples.start, "samples": samples.end.saturating_sub(samples.start), "time_s": self.rate.map(|rate| rounded(samples.start as f64 / rate, 6)),
            "snr_db": snr_db.map(|snr| rounded(snr.into(), 1)), "rows_lost": rows_lost, "dropouts": field.dropouts.len(), "colour": !field.colour.is_empty(),
            "carriers_hz": field.carriers,
        });
        self.fields = address + 1;
        self.last_end = samples.end;
        self.follows_placeholder = field.is_placeholder;
        self.ledger.add_track(Entry { unit: "field", details: &details, verified, corrected_bytes: 0 })
    }
}

impl Sink for VideoSink {
    type In = Packet<Field>;

    fn feed(&mut self, fields: &[Packet<Field>]) -> Result<()> {
        for Packet { payload: field, origin } in fields {
            let from = self.last_end;
            let gap = u128::from(origin.span.start.saturating_sub(from));
            let sample = |n: u64| from + (gap * u128::from(n) / u128::from(field.missing_before)) as u64;
            for n in 0..field.missing_before {
                let placeholder = Field::placeholder(field.system, field.number - field.missing_before + n);
                self.add(&placeholder, sample(n)..sample(n + 1))?;
            }
            self.pass(field, origin.span.start)?;
            self.keep_for_joining(field, origin.span.clone())?;
            self.add(field, origin.span.clone())?;
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<()> {
        self.write_frame()?;
        anyhow::ensure!(
            self.fields == 0 || self.ledger.totals().bytes > 0,
            "the capture has no whole frame there"
        );
        let Some((companions, system)) = self.companions.as_mut().zip(self.system) else { return Ok(()) };
        companions.finish(system, &self.tape_format)
    }
}
