//! The files of a SIMH image, and a listing of them.

use std::path::Path;

use anyhow::{Context, Result};

use super::labels::Label;
use super::{Kind, Record, RecordParser, Storage};
use crate::capture::ByteSource;
use crate::output::Files;
use crate::runtime::{Serial, Source};

/// What an image holds.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Findings {
    /// The files, without their labels.
    pub files: u64,
    /// The blocks, with the labels.
    pub blocks: u64,
    /// The tape marks.
    pub marks: u64,
    /// The bytes in the files.
    pub bytes: u64,
    /// Each bad label, and each file with bad blocks or that its labels say is not whole.
    pub warnings: Vec<String>,
}

/// The blocks from one tape mark to the next.
#[derive(Clone, Debug, Default)]
pub(super) struct File {
    pub(super) number: u64,
    /// From its label.
    pub(super) name: String,
    blocks: u64,
    bad_blocks: u64,
    bytes: u64,
    shortest: usize,
    longest: usize,
    /// What is wrong with it.
    pub(super) flaw: Option<String>,
}

pub(super) enum Event<'a> {
    Label(&'a Label),
    FileStart(&'a File),
    /// With its number among the records.
    Block(&'a Record, u64),
    Mark,
    /// The tape mark or the end of the image after a file's blocks.
    DataEnd(&'a File),
    /// All that the labels say of the file is known.
    FileEnd(&'a File),
}

#[derive(Default)]
struct Walk {
    findings: Findings,
    is_labelled: bool,
    /// The name in a header that no tape mark has followed yet.
    header: Option<String>,
    open: Option<File>,
    /// A labelled file whose trailer has not come.
    closed: Option<File>,
}

type Visit<'a> = &'a mut dyn FnMut(Event) -> Result<()>;

impl Walk {
    fn start_file(&mut self, name: String, visit: Visit) -> Result<()> {
        self.findings.files += 1;
        let file = File { number: self.findings.files, name, shortest: usize::MAX, ..File::default() };
        visit(Event::FileStart(self.open.insert(file)))
    }

    fn end_data(&mut self, visit: Visit) -> Result<()> {
        let Some(file) = self.open.take() else { return Ok(()) };
        visit(Event::DataEnd(&file))?;
        let has_labels = !self.closed.insert(file).name.is_empty();
        if has_labels { Ok(()) } else { self.end_file(None, visit) }
    }

    fn end_file(&mut self, trailer: Option<&Label>, visit: Visit) -> Result<()> {
        let Some(mut file) = self.closed.take() else { return Ok(()) };
        let counted = trailer
            .and_then(Label::block_count)
            .filter(|&count| count > 0 && count != file.blocks % 1_000_000);
        let flaws = [
            (file.bad_blocks > 0).then(|| format!("{} of its blocks are bad", file.bad_blocks)),
            counted.map(|count| format!("its trailer label counts {count} blocks, not {}", file.blocks)),
            (trailer.is_none() && !file.name.is_empty()).then(|| "it has no trailer label".into()),
        ];
        file.flaw = flaws.into_iter().flatten().reduce(|all, next| format!("{all}, and {next}"));
        self.findings.warnings.extend(file.flaw.iter().map(|flaw| format!("file {}: {flaw}", file.number)));
        visit(Event::FileEnd(&file))
    }

    fn block(&mut self, record: &Record, visit: Visit) -> Result<()> {
        let address = self.findings.blocks + self.findings.marks;
        let may_start = |label: &Label| ["VOL1", "HDR1"].contains(&label.name());
        self.findings.blocks += 1;
        let label = Label::of(&record.data)
            .filter(|label| self.open.is_none() && (self.is_labelled || may_start(label)));
        self.end_file(label.as_ref().filter(|label| ["EOF1", "EOV1"].contains(&label.name())), visit)?;
        if let Some(label) = label {
            self.is_labelled = true;
            if label.name() == "HDR1" {
                self.header = Some(label.file_name().into());
            }
            if record.damage.is_some() {
                self.findings.warnings.push(format!("the label in record {address} is bad"));
            }
            return visit(Event::Label(&label));
        }
        if self.open.is_none() {
            self.start_file(String::new(), visit)?;
        }
        if let Some(file) = &mut self.open {
            let len = record.data.len();
            file.blocks += 1;
            file.bad_blocks += u64::from(record.damage.is_some());
            file.bytes += len as u64;
            file.shortest = file.shortest.min(len);
            file.longest = file.longest.max(len);
            self.findings.bytes += len as u64;
        }
        visit(Event::Block(record, address))
    }

    fn mark(&mut self, visit: Visit) -> Result<()> {
        self.findings.marks += 1;
        self.end_file(None, visit)?;
        self.end_data(visit)?;
        visit(Event::Mark)?;
        self.header.take().map_or(Ok(()), |name| self.start_file(name, visit))
    }
}

/// Goes through an image. If it is broken further on, what came before has been visited, and that is a warning.
pub(super) fn walk(path: &Path, files: &Files, visit: Visit) -> Result<Findings> {
    let mut source = ByteSource::open(path, files)?;
    let mut parser = RecordParser::new(Storage::Tap)?;
    let mut walk = Walk::default();
    let mut bytes = vec![0; 1 << 16];
    let mut records = Vec::new();
    let parsed = loop {
        let count = source.read(&mut bytes)?;
        let parsed =
            if count == 0 { parser.finish(&mut records) } else { parser.feed(&bytes[..count], &mut records) };
        for record in records.drain(..).map(|packet| packet.payload) {
            match record.kind {
                Kind::Block => walk.block(&record, visit)?,
                Kind::Mark => walk.mark(visit)?,
                _ => {}
            }
        }
        if count == 0 || parsed.is_err() {
            break parsed;
        }
    };
    if let Err(error) = parsed {
        if walk.findings.blocks == 0 {
            let name = source.progress().name().to_owned();
            return Err(error)
                .context(format!("{name}: not a .tap file. `tapeflow play` makes one of a capture"));
        }
        if let Some(file) = &mut walk.open {
            file.blocks += 1;
            file.bad_blocks += 1;
        }
        walk.findings.warnings.push(format!("{error:#}"));
    }
    walk.end_data(visit)?;
    walk.end_file(None, visit)?;
    Ok(walk.findings)
}

/// Gives `line` a line for each label, file and tape mark of an image, and for each bad block or `every_block`.
pub fn list(path: &Path, every_block: bool, mut line: impl FnMut(&str) -> Result<()>) -> Result<Findings> {
    walk(path, &Files::for_trial(), &mut |event| match event {
        Event::Label(label) => {
            let standard = if label.is_ebcdic { "(IBM) " } else { "(ANSI)" };
            line(&format!("{} {standard}  {}", label.name(), label.describe()))
        }
        Event::FileStart(file) => line(format!("file {}  {}", file.number, file.name).trim_end()),
        Event::Block(record, address) if every_block || record.damage.is_some() => {
            let flaw = record.damage.map_or("", |_| ", bad");
            line(&format!("    record {address}: {} bytes{flaw}", record.data.len()))
        }
        Event::DataEnd(file) => line(&match (file.blocks, file.shortest, file.longest) {
            (_, usize::MAX, _) => "    no blocks".into(),
            (1, ..) => format!("    1 block of {} bytes", file.bytes),
            (blocks, least, most) if least == most => {
                format!("    {blocks} blocks of {most} bytes, {} in all", file.bytes)
            }
            (blocks, least, most) => {
                format!("    {blocks} blocks of {least} to {most} bytes, {} in all", file.bytes)
            }
        }),
        Event::Mark => line("tape mark"),
        Event::Block(..) | Event::FileEnd(_) => Ok(()),
    })
}
