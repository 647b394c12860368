//! The block that writes a folder with a file for each channel, and their index.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::Serialize;

use super::channel_file::{ChannelFile, Entry, MOST_LISTED};
use super::frame::{Cause, Event, Frame, Frames, Loss, Shape};
use crate::output::{Files, Ledger, Output, rounded};
use crate::packet::Packet;
use crate::runtime::Sink;

/// The version of the index's format.
const VERSION: u32 = 1;
/// Each change of a channel's type, width or rate takes another.
const MOST_FILES: usize = 500;

/// Frames that are lost or in doubt, by their bytes in the stream.
#[derive(Serialize)]
struct Span {
    offset: u64,
    length: u64,
    frames: u64,
    frames_are_estimated: bool,
    time_s: f64,
    /// Without one, they were read, but not all that is in them is sure.
    cause: Option<Cause>,
}

#[derive(Default, Serialize)]
struct Index {
    version: u32,
    format: &'static str,
    provisional: Option<&'static str>,
    frames: u64,
    frame_rate_hz: f64,
    duration_s: f64,
    /// The frames in which each status bit was set.
    status: BTreeMap<&'static str, u64>,
    setups: Vec<String>,
    lost: Vec<Span>,
    doubtful: Vec<Span>,
    channels: Vec<Entry>,
}

/// Writes each channel as a file that ordinary tools open, and `index.json` with their rates, starts and gaps.
pub struct ChannelFolder {
    folder: PathBuf,
    files: Files,
    ledger: Ledger,
    output: Output,
    index: Index,
    channels: Vec<ChannelFile>,
}

impl Span {
    /// One frame in doubt, which takes up these bits.
    fn new(bits: Range<u64>, time_s: f64) -> Self {
        let offset = bits.start / 8;
        let length = bits.end.div_ceil(8) - offset;
        Span {
            offset,
            length,
            frames: 1,
            frames_are_estimated: false,
            time_s: rounded(time_s, 9),
            cause: None,
        }
    }
}

fn list(spans: &mut Vec<Span>, span: Span) {
    let is_full = spans.len() >= MOST_LISTED;
    match spans.last_mut() {
        Some(last) if is_full || last.cause == span.cause && last.offset + last.length >= span.offset => {
            last.length = span.offset + span.length - last.offset;
            last.frames += span.frames;
        }
        _ => spans.push(span),
    }
}

impl ChannelFolder {
    /// Makes the folder if need be.
    pub fn create(folder: &Path, files: &Files, ledger: &Ledger) -> Result<Self> {
        ensure!(folder != Path::new("-"), "the channels go to a folder, not to standard output");
        std::fs::create_dir_all(folder)
            .with_context(|| format!("{}: cannot make the folder", folder.display()))?;
        Ok(ChannelFolder {
            output: files.create(&folder.join("index.json"))?,
            folder: folder.into(),
            files: files.clone(),
            ledger: ledger.clone(),
            index: Index { version: VERSION, ..Index::default() },
            channels: Vec::new(),
        })
    }

    fn file_for(&mut self, shape: Shape) -> Result<&mut ChannelFile> {
        let index = self.channels.iter().position(|file| file.shape == shape).unwrap_or(self.channels.len());
        if index == self.channels.len() {
            ensure!(
                index < MOST_FILES,
                "{}: the channels change their settings so often that they need over {MOST_FILES} files",
                self.folder.display()
            );
            let stem = shape.channel.map_or("clock".into(), |number| format!("channel-{number:02}"));
            let earlier = self.channels.iter().filter(|file| file.shape.channel == shape.channel).count();
            let name = numbered(&stem, earlier, shape.extension());
            let output = self.files.create(&self.folder.join(&name))?;
            self.channels.push(ChannelFile::new(shape, name, output)?);
        }
        Ok(&mut self.channels[index])
    }

    fn add_frame(&mut self, frame: &Frame) -> Result<()> {
        for (part, data) in frame.layout.parts.iter().zip(&frame.data) {
            self.file_for(part.shape)?.add(frame, part, data)?;
        }
        if frame.layout.is_flawed || frame.layout.parts.iter().any(|part| part.is_doubtful) {
            list(&mut self.index.doubtful, Span::new(frame.start..frame.end(), frame.time_s));
            let left_out = self.channels.iter_mut().filter(|file| !frame.layout.has(file.shape));
            left_out.for_each(|file| file.has_lost = true);
        }
        frame.layout.flags.iter().for_each(|flag| *self.index.status.entry(flag).or_default() += 1);
        self.index.frames += 1;
        self.index.frame_rate_hz = 1.0 / frame.layout.period_s;
        self.index.duration_s = frame.time_s + frame.layout.period_s;
        Ok(())
    }

    fn add_loss(&mut self, loss: &Loss) {
        self.channels.iter_mut().for_each(|file| file.has_lost |= loss.cause != Cause::NewRecording);
        let place = Span::new(loss.bits.clone(), self.index.duration_s);
        let span = Span {
            frames: loss.frames,
            frames_are_estimated: loss.is_estimate,
            cause: Some(loss.cause),
            ..place
        };
        list(&mut self.index.lost, span);
    }

    fn add_setup(&mut self, body: &[u8]) -> Result<()> {
        ensure!(
            self.index.setups.len() < 20 * MOST_FILES,
            "{}: there are too many setup blocks",
            self.folder.display()
        );
        let name = numbered("setup", self.index.setups.len(), "bin");
        self.files.create(&self.folder.join(&name))?.write(body)?;
        self.index.setups.push(name);
        Ok(())
    }
}

/// The name of a file that has so many `earlier` ones of its kind.
fn numbered(stem: &str, earlier: usize, extension: &str) -> String {
    if earlier == 0 { format!("{stem}.{extension}") } else { format!("{stem}-{}.{extension}", earlier + 1) }
}

impl Sink for ChannelFolder {
    type In = Packet<Frames>;

    fn feed(&mut self, packets: &[Packet<Frames>]) -> Result<()> {
        for Packet { payload, .. } in packets {
            self.index.format = payload.format;
            self.index.provisional = payload.guess;
            for event in &payload.events {
                match event {
                    Event::Frame(frame) => self.add_frame(frame)?,
                    Event::Loss(loss) => self.add_loss(loss),
                    Event::Setup(body) => self.add_setup(body)?,
                }
            }
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<()> {
        let index = &mut self.index;
        let folder = self.folder.display();
        self.channels.sort_by_key(|file| file.shape.channel);
        index.channels = self.channels.drain(..).map(ChannelFile::finish).collect::<Result<_>>()?;
        index.frame_rate_hz = rounded(index.frame_rate_hz, 6);
        index.duration_s = rounded(index.duration_s, 9);
        if index.frames > 0 {
            let files = index.channels.len();
            let frames = index.frames;
            let seconds = index.duration_s;
            self.ledger.remark(format!(
                "{}: {frames} frames, {seconds:.3} s, {files} channel files in {folder}",
                index.format
            ));
            if let Some(guess) = index.provisional {
                self.ledger.note(format!("{} is provisional: {guess}", index.format));
            }
        }
        let losses: Vec<&Span> =
            index.lost.iter().filter(|span| span.cause != Some(Cause::NewRecording)).collect();
        let bytes: u64 = losses.iter().map(|span| span.length).sum();
        let doubtful: u64 = index.doubtful.iter().map(|span| span.frames).sum();
        if !losses.is_empty() || doubtful > 0 {
            let lost: u64 = losses.iter().map(|span| span.frames).sum();
            self.ledger.add_channel_losses(format!(
                "{}: frames lost: {lost}, frames in doubt: {doubtful}, bytes in no frame: {bytes}. {} lists them",
                index.format,
                self.folder.join("index.json").display()
            ));
        }
        self.output.write((serde_json::to_string_pretty(index)? + "\n").as_bytes())
    }
}
