//! Giving each field to the output of its system, and accounting for it.

use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::field::Scale;
use super::leftover::list_unread;
use super::picture_file::PictureFile;
use super::tbc::SideFile;
use super::{ColourSystem, Field, LumaBand, PART_EXTENSION, VideoFile, part};
use crate::output::{Basis, Entry, Files, Ledger, Likeness, Position, rounded};
use crate::packet::{Packet, Track};
use crate::runtime::Sink;

/// The further outputs are numbered up to this.
const MOST_OUTPUTS: u32 = 999;

/// What a colour carrier that cannot be decoded adds to a field's misfit. It is the best sign of a wrong format.
const UNREAD_COLOUR: f32 = 10.0;

/// What a sink is told about its outputs.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Style {
    tape_format: String,
    /// That of the fields whose sync a fallback has found.
    #[serde(default)]
    fallback_format: String,
    #[serde(default)]
    is_progressive: Option<bool>,
}

/// Writes fields to the kind of file that its name says, and lists the placeholders and the dropouts as damage.
///
/// Where the television system changes, it goes on in `NAME.2.EXTENSION` and so on.
pub struct VideoSink {
    path: PathBuf,
    files: Files,
    first: PictureFile,
    /// The output that has taken its place, and the number and the name of that.
    further: Option<(PictureFile, u32, String)>,
    /// The samples of the latest fields that a stream could not take.
    left_out: Option<Range<u64>>,
    /// In a part, the fields as they are needed to join it to the others.
    part: Option<SideFile>,
    ledger: Ledger,
    rate: Option<f64>,
    style: Style,
    /// The fields whose misfit has been counted.
    measured: f32,
    fields: u64,
    last_end: u64,
    follows_placeholder: bool,
}

impl VideoSink {
    /// `rate` is the capture's, which puts times in the report.
    pub fn create(path: &Path, files: &Files, ledger: Ledger, rate: Option<f64>) -> Result<Self> {
        let first = PictureFile::create(path, files, ledger.clone())?;
        let part = ledger.is_part().then(|| path.with_added_extension(PART_EXTENSION));
        let part = part.map(|path| SideFile::create("part fields", &path, files, &ledger)).transpose()?;
        Ok(VideoSink {
            path: path.into(),
            files: files.clone(),
            first,
            further: None,
            left_out: None,
            part,
            fields: ledger.totals().tracks,
            ledger,
            rate,
            style: Style::default(),
            measured: 0.0,
            last_end: 0,
            follows_placeholder: false,
        })
    }

    /// Names the tape's format in the JSON.
    pub fn of_format(mut self, tape_format: &str) -> Self {
        self.style.tape_format = tape_format.into();
        self
    }

    /// Names the format of the fields whose sync a fallback has found.
    pub fn with_fallback(mut self, tape_format: &str) -> Self {
        self.style.fallback_format = tape_format.into();
        self
    }

    /// Fixes whether each field of a `.y4m` is a frame.
    pub fn with_scan(mut self, is_progressive: Option<bool>) -> Self {
        self.style.is_progressive = is_progressive;
        self
    }

    pub(super) fn in_style(self, style: Style) -> Self {
        VideoSink { style, ..self }
    }

    fn current(&mut self) -> &mut PictureFile {
        self.further.as_mut().map_or(&mut self.first, |(file, ..)| file)
    }

    /// Lets a checkpoint fall before a field of the first output that was read, unless half a picture waits for it.
    fn pass(&mut self, field: &Field, sample: u64) -> Result<()> {
        let waits = self.first.has_half_a_frame() && !self.follows_placeholder;
        // A resumed run might not reach back to the vertical sync that a field was counted from.
        if field.is_placeholder || field.findings.is_counted || waits || self.further.is_some() {
            return Ok(());
        }
        let companions = self.first.companions.iter().flat_map(|companions| companions.files());
        companions.chain(&self.part).try_for_each(|file| file.reach(sample, &self.ledger))?;
        let position = Position { sample, starts_segment: field.starts_segment, ..Position::default() };
        self.ledger.pass(position, [0; 2], &mut self.first.output, |_| Ok(()))
    }

    fn keep_for_joining(&mut self, field: &Field, samples: Range<u64>) -> Result<()> {
        let Some(file) = &mut self.part else { return Ok(()) };
        if file.bytes == 0 {
            file.write(&part::heading(self.ledger.origin(), self.rate, &self.style)?)?;
        }
        let offset =
            (self.first.kind == VideoFile::Tbc && self.further.is_none()).then(|| self.first.bytes());
        file.write(&part::store(field, samples, offset)?)
    }

    /// Ends the output that is being written.
    fn close(&mut self) -> Result<()> {
        let tape_format = self.style.tape_format.clone();
        self.current().finish(&tape_format)?;
        if self.further.as_ref().is_some_and(|(file, ..)| file.ledger.totals().damaged_spans > 0) {
            self.ledger.change_totals(|totals| totals.has_further_losses = true);
            self.ledger
                .note("a further output has dropouts or missing fields, which the report's `tracks` list");
        }
        Ok(())
    }

    /// Opens the next output whose name is free.
    fn open_further(&mut self, field: &Field, sample: u64) -> Result<()> {
        self.close()?;
        // A checkpoint covers only the first output.
        self.ledger.forgo_checkpoints();
        let last = self.further.take().map_or(1, |(_, number, _)| number);
        let path_of = |number: u32| {
            let path = self.path.with_extension(number.to_string());
            path.with_added_extension(self.path.extension().unwrap_or_default())
        };
        let number =
            (last + 1..=MOST_OUTPUTS).find(|&number| PictureFile::is_free(&path_of(number), &self.files));
        let number = number
            .with_context(|| format!("{}: no name is free for a further output", self.path.display()))?;
        let path = path_of(number);
        let file = PictureFile::create(&path, &self.files, Ledger::default())?;
        let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        let system = field.system.raster().name;
        self.ledger.note("the television system changes, so the picture goes on in a further output. The report's `recordings` list them");
        self.ledger.remark(format!(
            "{system} from sample {} on is in {}",
            self.ledger.origin() + sample,
            path.display()
        ));
        self.ledger.add_recording(
            &json!({ "system": system, "output": name, "sample": sample, "address": self.fields }),
        )?;
        self.further = Some((file, number, name));
        Ok(())
    }

    fn list_left_out(&mut self) {
        if let Some(samples) = self.left_out.take() {
            self.ledger.note("the television system changes, which one stream cannot. Play it to a file, which goes on in a further one");
            list_unread(samples, Likeness::OtherRecording, &self.ledger);
        }
    }

    /// Turns to the output of a field's system, and tells whether there is one.
    fn turn_to(&mut self, field: &Field, samples: &Range<u64>) -> Result<bool> {
        if self.current().system.is_none_or(|system| system == field.system) {
            self.list_left_out();
        } else if self.first.kind == VideoFile::Png {
            return Ok(false);
        } else if self.first.output.can_rewrite() {
            self.open_further(field, samples.start)?;
        } else {
            self.first.write_frame()?;
            self.left_out.get_or_insert(samples.clone()).end = samples.end;
            return Ok(false);
        }
        Ok(true)
    }

    fn tell_of(&mut self, field: &Field) {
        let findings = &field.findings;
        if findings.has_unread_colour {
            self.ledger.note("some fields have a colour carrier that could not be decoded, and are grey. A splice does that to one, and a wrong format (-f) to all");
        }
        let white = match findings.scale {
            Scale::Agreed => None,
            Scale::BySync => Some(
                "where the sync is a little off its depth, so is the deck's deviation, and white moves with it (time_base.by_sync)",
            ),
            Scale::ByFormat => Some(
                "where the sync is off its depth, the source was at fault, and white stays at the format's deviation",
            ),
        };
        if let Some(reading) = white {
            let name = if findings.scale == Scale::BySync { "white_by_sync" } else { "white_by_format" };
            self.ledger.add_convention(name, reading, Basis::Guessed);
        }
        if findings.band == LumaBand::Fallback {
            self.ledger
                .found("other_format", format!("the tape has fields of {}", self.style.fallback_format));
        }
        if field.shape.is_progressive {
            self.ledger.found("scan", "the tape has progressive fields");
        }
        if let Some(colour) = field.colour_system.filter(|&own| own != ColourSystem::usual(field.system)) {
            let [own, usual] = [colour, ColourSystem::usual(field.system)].map(ColourSystem::name);
            self.ledger.found("colour", format!("the colour is {own}, which a .tbc gets as {usual}"));
        }
        if !field.is_placeholder {
            let misfit = findings.misfit + if findings.has_unread_colour { UNREAD_COLOUR } else { 0.0 };
            self.measured += 1.0;
            self.ledger.change_totals(|totals| totals.misfit += (misfit - totals.misfit) / self.measured);
        }
    }

    fn add(&mut self, field: &Field, samples: Range<u64>) -> Result<()> {
        let raster = field.system.raster();
        let address = self.fields;
        let snr_db = (!field.is_placeholder)
            .then(|| 20.0 * ((raster.white - raster.blanking) / field.blanking().1.max(1.0)).log10());
        let is_progressive = self.style.is_progressive;
        self.current().start(field, is_progressive)?;
        let offset = self.current().bytes();
        if field.starts_segment && self.further.is_none() {
            self.ledger.add_segment(samples.start, Some(address))?;
        }
        self.current().add(field, samples.start, snr_db)?;
        self.tell_of(field);
        let verified = field.is_verified();
        self.ledger.want_again(address..address + u64::from(field.is_placeholder))?;
        let rows_read = field.lines_found as u32;
        let rows_lost = (raster.rows - field.lines_found) as u32;
        self.ledger.set_snr(field.number as usize % 2, snr_db);
        self.ledger.add_envelope(field.number as usize % 2, 2, &field.envelope);
        let track = Track { rows_read, rows_lost, snr_db, address: Some(address), ..Track::default() };
        self.ledger.add_sighting(&track);
        let mut details = json!({
            "address": address, "system": raster.name, "head": field.number % 2, "offset": offset, "verified": verified, "placeholder": field.is_placeholder,
            "sample": samples.start, "samples": samples.end.saturating_sub(samples.start), "time_s": self.rate.map(|rate| rounded(samples.start as f64 / rate, 6)),
            "snr_db": snr_db.map(|snr| rounded(snr.into(), 1)), "rows_lost": rows_lost, "dropouts": field.dropouts.len(), "colour": !field.colour.is_empty(),
            "colour_system": field.colour_system, "progressive": field.shape.is_progressive,
        });
        // The limits of a format hold for its own fields.
        match field.findings.band {
            LumaBand::Usual => details["carriers_hz"] = json!(field.carriers),
            LumaBand::Fallback => details["tape_format"] = self.style.fallback_format.as_str().into(),
        }
        if let Some((.., name)) = &self.further {
            details["output"] = name.as_str().into();
        }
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
            if !self.turn_to(field, &origin.span)? {
                continue;
            }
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
        self.list_left_out();
        self.close()?;
        ensure!(self.fields == 0 || self.first.bytes() > 0, "the capture has no whole frame there");
        Ok(())
    }
}
