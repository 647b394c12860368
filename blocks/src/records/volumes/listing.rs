//! A listing of the images of a tape.

use anyhow::Result;

use super::walk::{Blocks, Event};
use super::{Findings, Volumes};
use crate::output::Files;

fn in_words(Blocks { count, bytes, lengths }: &Blocks) -> String {
    match lengths.clone().map(|lengths| lengths.into_inner()) {
        None => "no blocks".into(),
        Some(_) if *count == 1 => format!("1 block of {bytes} bytes"),
        Some((least, most)) if least == most => format!("{count} blocks of {most} bytes, {bytes} in all"),
        Some((least, most)) => format!("{count} blocks of {least} to {most} bytes, {bytes} in all"),
    }
}

impl Volumes {
    /// Gives `line` a line for each label, file and tape mark, and for each bad block or `every_block`.
    pub fn list(&self, every_block: bool, mut line: impl FnMut(&str) -> Result<()>) -> Result<Findings> {
        self.walk(&Files::for_trial(), &mut |event| match event {
            Event::Volume(path) => line(&format!("{}:", path.display())),
            Event::Aside(aside) => line(&aside.to_string()),
            Event::Label(label) => {
                let standard = if label.is_ebcdic { "(IBM) " } else { "(ANSI)" };
                line(&format!("{} {standard}  {}", label.name(), label.describe()))
            }
            Event::FileStart(file) => line(format!("file {}  {}", file.number, file.name()).trim_end()),
            Event::NextSection(file) => line(&format!("file {}  {}, continued", file.number, file.name())),
            Event::Block(record, address) if every_block || record.damage.is_some() => {
                let flaw = record.damage.map_or("", |_| ", bad");
                line(&format!("    record {address}: {} bytes{flaw}", record.data.len()))
            }
            Event::DataEnd(file) => line(&format!("    {}", in_words(&file.blocks))),
            Event::Mark => line("tape mark"),
            Event::Record(_) | Event::Block(..) | Event::FileEnd(_) => Ok(()),
        })
    }
}
