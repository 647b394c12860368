//! Going through the images of a tape, and telling its files by their labels and tape marks.

use std::ops::RangeInclusive;
use std::path::Path;

use anyhow::Result;

use super::labels::{self, Label, Section};
use super::text::Layout;
use super::{Findings, Volumes};
use crate::output::Files;
use crate::records::image::{Aside, Item};
use crate::records::{Kind, Record};

/// What the labels before a file say.
#[derive(Clone, Debug)]
pub(super) struct Header {
    name: String,
    pub(super) is_ebcdic: bool,
    pub(super) layout: Option<Layout>,
    section: Section,
}

/// The blocks of a file on one volume.
#[derive(Clone, Debug, Default)]
pub(super) struct Blocks {
    pub(super) count: u64,
    pub(super) bytes: u64,
    pub(super) lengths: Option<RangeInclusive<usize>>,
}

/// The blocks from one tape mark to the next, and those that go on from them on further volumes.
#[derive(Clone, Debug, Default)]
pub(super) struct File {
    pub(super) number: u64,
    /// That of its latest section, and the blocks of that.
    pub(super) header: Option<Header>,
    pub(super) blocks: Blocks,
    bad_blocks: u64,
    first_section: u64,
    /// Its start is on an earlier volume, and its end on a later one.
    lacks_start: bool,
    lacks_end: bool,
    /// What else is wrong with it.
    pub(super) flaws: Vec<String>,
}

impl File {
    /// From its label.
    pub(super) fn name(&self) -> &str {
        self.header.as_ref().map_or("", |header| &header.name)
    }

    /// The sections that it has, if they are not all.
    pub(super) fn part(&self) -> Option<RangeInclusive<u64>> {
        let last = self.header.as_ref()?.section.number;
        (self.lacks_start || self.lacks_end).then_some(self.first_section..=last)
    }

    fn goes_on_with(&self, next: &Header) -> bool {
        let follows =
            |own: &Header| next.section == Section { number: own.section.number + 1, ..own.section.clone() };
        self.name() == next.name && self.header.as_ref().is_some_and(follows)
    }

    fn warning(&self) -> Option<String> {
        let lacks = match (self.lacks_start, self.lacks_end) {
            (true, true) => {
                Some("it is a part, which starts on an earlier volume and goes on in a later one")
            }
            (true, false) => Some("it is a part, which starts on an earlier volume"),
            (false, true) => Some("it is a part, which goes on in another volume"),
            (false, false) => None,
        };
        let all: Vec<&str> = lacks.into_iter().chain(self.flaws.iter().map(String::as_str)).collect();
        let advice = lacks.map_or("", |_| ". Give all the volumes at once to join it");
        (!all.is_empty()).then(|| format!("file {}: {}{advice}", self.number, all.join(", and ")))
    }
}

pub(super) enum Event<'a> {
    /// The next of several images.
    Volume(&'a Path),
    /// Each record, before what it turns out to be.
    Record(&'a Record),
    Aside(&'a Aside),
    Label(&'a Label),
    FileStart(&'a File),
    /// The file goes on in this volume.
    NextSection(&'a File),
    /// With its number among the records.
    Block(&'a Record, u64),
    Mark,
    /// The tape mark or the end of the image after a file's blocks.
    DataEnd(&'a File),
    /// The file has had its last block, and the visitor may add to its flaws.
    FileEnd(&'a mut File),
}

#[derive(Default)]
struct Walk {
    findings: Findings,
    /// Of this volume.
    is_labelled: bool,
    has_files: bool,
    has_blocks: bool,
    /// One that no tape mark has followed yet.
    header: Option<Header>,
    open: Option<File>,
    /// A labelled file whose trailer has not come.
    closed: Option<File>,
    /// One whose trailer says that it goes on.
    broken_off: Option<File>,
    /// Another volume comes, so blocks after such a trailer are left from an earlier recording.
    is_followed: bool,
    stale_blocks: u64,
}

type Visit<'a> = &'a mut dyn FnMut(Event) -> Result<()>;

impl Walk {
    fn start_file(&mut self, header: Option<Header>, visit: Visit) -> Result<()> {
        let goes_on = |file: &mut File| header.as_ref().is_some_and(|header| file.goes_on_with(header));
        let follows_another = std::mem::replace(&mut self.has_files, true);
        if let Some(file) = self.broken_off.take_if(goes_on) {
            let file = File { header, blocks: Blocks::default(), lacks_end: false, ..file };
            return visit(Event::NextSection(self.open.insert(file)));
        }
        self.give_up_broken_off(visit)?;
        self.findings.files += 1;
        let first_section = header.as_ref().map_or(1, |header| header.section.number);
        // IBM numbers the volumes in that field, so there a later file may start above 1.
        let lacks_start = first_section > 1 && !follows_another;
        let file =
            File { number: self.findings.files, header, first_section, lacks_start, ..File::default() };
        visit(Event::FileStart(self.open.insert(file)))
    }

    fn end_data(&mut self, visit: Visit) -> Result<()> {
        let Some(file) = self.open.take() else { return Ok(()) };
        visit(Event::DataEnd(&file))?;
        let has_labels = self.closed.insert(file).header.is_some();
        if has_labels { Ok(()) } else { self.end_section(None, visit) }
    }

    fn end_section(&mut self, trailer: Option<&Label>, visit: Visit) -> Result<()> {
        let Some(mut file) = self.closed.take() else { return Ok(()) };
        let blocks = file.blocks.count;
        match trailer.map(Label::block_count) {
            Some(Some(count @ 1..)) if count != blocks % 1_000_000 => {
                file.flaws.push(format!("its trailer label counts {count} blocks, not {blocks}"));
            }
            None if file.header.is_some() => file.flaws.push("it has no trailer label".into()),
            _ => {}
        }
        file.lacks_end = trailer.is_some_and(|label| label.name() == "EOV1");
        if file.lacks_end {
            self.broken_off = Some(file);
            return Ok(());
        }
        self.end_file(file, visit)
    }

    fn give_up_broken_off(&mut self, visit: Visit) -> Result<()> {
        self.broken_off.take().map_or(Ok(()), |file| self.end_file(file, visit))
    }

    fn end_file(&mut self, mut file: File, visit: Visit) -> Result<()> {
        if file.bad_blocks > 0 {
            file.flaws.insert(0, format!("{} of its blocks are bad", file.bad_blocks));
        }
        visit(Event::FileEnd(&mut file))?;
        self.findings.warnings.extend(file.warning());
        Ok(())
    }

    /// The label that a block is, if one can be here. Data may start as a label does.
    fn label_in(&self, block: &[u8]) -> Option<Label> {
        let may_be_first = |label: &Label| {
            let is_sure = block.len() == labels::LENGTH
                || (label.is_plain() && !self.has_blocks && labels::has_only_one(block));
            is_sure && ["VOL1", "HDR1"].contains(&label.name())
        };
        self.open.is_none().then(|| Label::of(block))?.filter(|label| self.is_labelled || may_be_first(label))
    }

    fn take_label(&mut self, label: &Label) {
        self.is_labelled = true;
        match (label.name(), &mut self.header) {
            ("HDR1", header) => {
                let name = label.file_name().into();
                *header =
                    Some(Header { name, is_ebcdic: label.is_ebcdic, layout: None, section: label.section() });
            }
            ("HDR2", Some(header)) => header.layout = label.layout(),
            _ => {}
        }
    }

    fn block(&mut self, record: &Record, visit: Visit) -> Result<()> {
        let address = self.findings.blocks + self.findings.marks;
        let label = self.label_in(&record.data);
        self.findings.blocks += 1;
        self.has_blocks = true;
        self.end_section(label.as_ref().filter(|label| ["EOF1", "EOV1"].contains(&label.name())), visit)?;
        if let Some(label) = label {
            self.take_label(&label);
            if record.damage.is_some() {
                self.findings.warnings.push(format!("the label in record {address} is bad"));
            }
            return visit(Event::Label(&label));
        }
        if self.open.is_none() && self.broken_off.is_some() && self.has_files && self.is_followed {
            self.stale_blocks += 1;
            return Ok(());
        }
        if self.open.is_none() {
            self.start_file(None, visit)?;
        }
        if let Some(File { blocks, bad_blocks, .. }) = &mut self.open {
            let len = record.data.len();
            let lengths = blocks.lengths.clone().unwrap_or(len..=len);
            blocks.count += 1;
            blocks.bytes += len as u64;
            blocks.lengths = Some(len.min(*lengths.start())..=len.max(*lengths.end()));
            *bad_blocks += u64::from(record.damage.is_some());
            self.findings.bytes += len as u64;
        }
        visit(Event::Block(record, address))
    }

    fn mark(&mut self, visit: Visit) -> Result<()> {
        self.findings.marks += 1;
        self.end_section(None, visit)?;
        self.end_data(visit)?;
        visit(Event::Mark)?;
        self.header.take().map_or(Ok(()), |header| self.start_file(Some(header), visit))
    }

    fn item(&mut self, item: &Item, visit: Visit) -> Result<()> {
        match item {
            Item::Record(record) => {
                visit(Event::Record(record))?;
                match record.kind {
                    Kind::Block => self.block(record, visit),
                    Kind::Mark => self.mark(visit),
                    _ => Ok(()),
                }
            }
            Item::Aside(aside) => {
                if matches!(aside, Aside::Reserved { .. }) {
                    self.findings.warnings.push(format!("a {aside} is left out"));
                }
                visit(Event::Aside(aside))
            }
        }
    }

    /// `fault` is what is broken after the last item.
    fn end_volume(&mut self, fault: Option<anyhow::Error>, visit: Visit) -> Result<()> {
        if let Some(error) = fault {
            if let Some(file) = &mut self.open {
                file.blocks.count += 1;
                file.bad_blocks += 1;
            }
            self.findings.warnings.push(format!("{error:#}"));
        }
        self.end_data(visit)?;
        self.end_section(None, visit)?;
        if self.stale_blocks > 0 {
            let count = self.stale_blocks;
            let warning = format!(
                "{count} blocks after the end of a volume are left out. Give its image alone for those"
            );
            self.findings.warnings.push(warning);
        }
        let findings = std::mem::take(&mut self.findings);
        *self = Walk { findings, broken_off: self.broken_off.take(), ..Walk::default() };
        Ok(())
    }
}

impl Volumes {
    /// If an image is broken further on, what came before has been visited, and that is a warning.
    pub(super) fn walk(&self, files: &Files, visit: Visit) -> Result<Findings> {
        let mut walk = Walk::default();
        for (path, number) in self.in_order(files)?.into_iter().zip(1..) {
            walk.is_followed = number < self.paths.len();
            let mut reader = self.open(path, files)?;
            if self.paths.len() > 1 {
                visit(Event::Volume(path))?;
            }
            while let Some(items) = reader.next()? {
                items.iter().try_for_each(|item| walk.item(item, visit))?;
            }
            walk.end_volume(reader.fault(walk.has_blocks)?, visit)?;
        }
        walk.give_up_broken_off(visit)?;
        Ok(walk.findings)
    }
}
