//! `tapeflow list`, `tapeflow extract` and `tapeflow convert`.

use std::num::NonZero;
use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use tapeflow_blocks::records::{Code, Findings, Image, Text, Volumes};

use crate::Status;
use crate::terminal::{counted, print, say};

#[derive(Args)]
struct Images {
    /// A SIMH .tap, a .tpc or an .aws, or - for standard input. Several are the volumes of one set, in any order if
    /// they have labels
    #[arg(value_name = "IMAGE", required = true)]
    paths: Vec<PathBuf>,
    /// Their kind, where neither their names nor their first bytes tell it
    #[arg(long, value_name = "KIND", value_parser = Image::NAMES, ignore_case = true)]
    image: Option<String>,
}

impl Images {
    fn volumes(&self) -> Volumes {
        let image = self.image.as_deref().and_then(Image::named);
        image.into_iter().fold(Volumes::new(&self.paths), Volumes::of_image)
    }
}

/// Lists the labels, files and tape marks of a tape image
#[derive(Args)]
#[command(after_help = "Example:
  tapeflow list tape.tap")]
pub struct List {
    #[command(flatten)]
    images: Images,
    /// Lists every block, not only the bad ones
    #[arg(long)]
    blocks: bool,
}

/// Writes the files of a tape image to a folder, named by their numbers and labels
#[derive(Args)]
#[command(after_help = "Examples:
  tapeflow extract tape.tap -o files
  tapeflow extract reel-1.tap reel-2.tap --text -o files")]
pub struct Extract {
    #[command(flatten)]
    images: Images,
    /// The folder, which is made if need be
    #[arg(short, long, value_name = "DIR")]
    output: PathBuf,
    /// Writes each record as a line of UTF-8, by the record format and the code of the labels
    #[arg(long)]
    text: bool,
    /// The same, from this code
    #[arg(long, value_parser = Code::NAMES, ignore_case = true)]
    code: Option<String>,
    /// The same, with records of this length
    #[arg(long, value_name = "BYTES")]
    record_length: Option<NonZero<usize>>,
    /// Replaces files that exist
    #[arg(long)]
    force: bool,
}

/// Writes a tape image as another kind
#[derive(Args)]
#[command(after_help = "Example:
  tapeflow convert tape.tap -o tape.aws")]
pub struct Convert {
    #[command(flatten)]
    images: Images,
    /// An .aws or a .tap, or - for a .tap on standard output
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    /// Replaces a file that exists
    #[arg(long)]
    force: bool,
}

fn tell(findings: &Findings) -> Status {
    say(format_args!(
        "{} of {} in all, {} and {}",
        counted(findings.files, "file"),
        counted(findings.bytes, "byte"),
        counted(findings.blocks, "block"),
        counted(findings.marks, "tape mark")
    ));
    findings.notes.iter().for_each(|note| say(format_args!("note: {note}")));
    findings.warnings.iter().for_each(|warning| say(format_args!("warning: {warning}")));
    if findings.warnings.is_empty() { Status::Verified } else { Status::Losses }
}

impl List {
    pub fn run(self) -> Result<Status> {
        Ok(tell(&self.images.volumes().list(self.blocks, |line| print(&format!("{line}\n")).map(drop))?))
    }
}

impl Extract {
    pub fn run(self) -> Result<Status> {
        let mut text = Text::default();
        text.code = self.code.as_deref().and_then(Code::named);
        text.record_length = self.record_length;
        let is_text = self.text || text.code.is_some() || text.record_length.is_some();
        Ok(tell(&self.images.volumes().extract(&self.output, is_text.then_some(text), self.force)?))
    }
}

impl Convert {
    pub fn run(self) -> Result<Status> {
        Ok(tell(&self.images.volumes().convert(&self.output, self.force)?))
    }
}
