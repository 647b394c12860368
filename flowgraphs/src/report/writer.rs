//! JSON whose lists are streamed, one entry a line.

use anyhow::Result;
use serde::Serialize;
use tapeflow_blocks::output::Output;

pub(crate) struct Writer {
    output: Output,
    text: String,
    /// What goes before the next field, and before the next entry of a list.
    field_lead: &'static str,
    entry_lead: &'static str,
}

impl Writer {
    /// Starts a report with its schema and the program's version.
    pub(crate) fn new(output: Output) -> Result<Self> {
        let mut writer = Writer { output, text: String::new(), field_lead: "{", entry_lead: "[" };
        writer.field("schema", super::SCHEMA)?;
        writer.field("version", env!("CARGO_PKG_VERSION"))?;
        Ok(writer)
    }

    pub(crate) fn finish(mut self) -> Result<()> {
        self.text += "\n}\n";
        self.flush()
    }

    fn start_field(&mut self, name: &str) {
        self.text += &format!("{}\n  \"{name}\": ", std::mem::replace(&mut self.field_lead, ","));
    }

    pub(crate) fn field(&mut self, name: &str, value: impl Serialize) -> Result<()> {
        self.start_field(name);
        self.text += &serde_json::to_string(&value)?;
        Ok(())
    }

    pub(crate) fn list(&mut self, name: &str, entries: impl FnOnce(&mut Writer) -> Result<()>) -> Result<()> {
        self.start_field(name);
        self.entry_lead = "[";
        entries(self)?;
        self.text += if self.entry_lead == "[" { "[]" } else { "\n  ]" };
        Ok(())
    }

    pub(crate) fn entry(&mut self, json: &str) -> Result<()> {
        self.text += &format!("{}\n    {json}", std::mem::replace(&mut self.entry_lead, ","));
        if self.text.len() > 1 << 16 { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        self.output.write(std::mem::take(&mut self.text).as_bytes())
    }
}
