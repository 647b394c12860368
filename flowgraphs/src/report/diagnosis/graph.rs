//! A graph file that reads a signal as far as its analysis goes.

use std::ops::Range;

use tapeflow_blocks::analysis::{
    Band, CellAnalysis, Content, Crc, Domain, Field, Framing, Layout, Period, Words,
};
use tapeflow_blocks::channel::Transitions;

use super::facts::{hex, of_field, of_reed_solomon, pattern_text};
use super::{Diagnosis, USUAL_RATE};

/// A sync has at least so many cells that must match, and with this many, a sync in step may have errors.
const SHORTEST_SYNC: usize = 8;
const CELLS_FOR_AN_ERROR: usize = 12;

/// The rows of a code's table on one line.
const ROWS_A_LINE: usize = 4;

/// The most bytes of a frame's number, and the latest numbers that a frame which is written again may bear.
const LONGEST_NUMBER: usize = 4;
const COPIES_WINDOW: usize = 4;

/// Blocks in a row.
#[derive(Default)]
struct Chain {
    names: Vec<&'static str>,
    text: String,
}

impl Chain {
    fn add(&mut self, name: &'static str, kind: &str, comment: &str) -> &mut Self {
        let comment = if comment.is_empty() { String::new() } else { format!(" # {comment}") };
        self.names.push(name);
        self.text += &format!("\n[blocks.{name}]{comment}\ntype = \"{kind}\"\n");
        self
    }

    fn set(&mut self, param: &str, value: impl std::fmt::Display) -> &mut Self {
        self.text += &format!("{param} = {value}\n");
        self
    }

    fn set_text(&mut self, param: &str, value: &str) -> &mut Self {
        self.set(param, toml::Value::from(value))
    }

    fn comment(&mut self, text: &str) {
        self.text += &format!("# {text}\n");
    }

    fn filter(&mut self, band: Band, rate: f64) {
        self.add("cut", "cut_signals", "").set("usual_rate", format_args!("{rate:.0}"));
        self.add("band", "fir_filter", "It keeps a stronger signal out.");
        let ends =
            [("low", band.low), ("high", band.high)].into_iter().filter(|(_, end)| *end > 0.0 && *end < 0.5);
        for (name, cycles) in ends.chain([("edge", band.edge())]) {
            self.set(name, format_args!("{:.3e}", cycles * rate));
        }
        self.add("take", "take_signal", "").add("samples", "to_samples", "");
    }

    fn receiver(&mut self, cells: &CellAnalysis) {
        let clock = &cells.clock;
        let found =
            format!("The clock is {}: {:.3} samples a cell.", clock.certainty, clock.samples_per_cell);
        self.add("acquire", "acquire", &found);
        self.set(
            "samples_per_bit",
            format_args!("{:.3} # Take this out for a capture at another speed.", clock.samples_per_cell),
        );
        if let Some(kind) = clock.transitions {
            self.set_text("transitions", if kind == Transitions::Pulses { "pulses" } else { "any" });
        }
        if let Some((runs, longest)) = cells.runs.as_ref().and_then(|runs| Some((runs, runs.longest?))) {
            self.set("runs", format_args!("[{}, {longest}]", runs.shortest));
        }
        self.add("channel", "read_channel", "");
        self.add("detector", if clock.transitions.is_some() { "pr4" } else { "pr4_or_npml" }, "");
    }

    fn sync_search(&mut self, framing: &Framing, period: &Period, keeps_sync: bool) {
        let sync = &framing.sync;
        let known = framing.first_word.min(sync.pattern.len());
        let open = if framing.first_word > known {
            format!(" ?*{}", framing.first_word - known)
        } else {
            String::new()
        };
        self.add(
            "sync",
            "sync_search",
            &format!("The sync is {}, and the period is {}.", sync.certainty, period.certainty),
        );
        self.set_text(
            "pattern",
            &(pattern_text(&sync.pattern.iter().take(known).collect(), sync.domain) + &open),
        );
        if period.is_exact {
            self.set("period", period.cells).set("errors", (known / CELLS_FOR_AN_ERROR).min(3));
        } else {
            let checked = framing.layout.as_ref().and_then(|layout| {
                // A word may reach a little beyond the last bit.
                Some(layout.code.cells_of(8 * layout.bytes + layout.crc.as_ref()?.width + 8))
            });
            self.set("length", checked.unwrap_or(period.cells - sync.pattern.len().min(period.cells / 2)));
        }
        if sync.domain == Domain::Transitions {
            self.set("either_polarity", false);
        }
        if keeps_sync {
            self.set("keep", true);
        }
    }

    fn line_decode(&mut self, layout: &Layout) {
        let comment = format!("The code is {}.", layout.code.name);
        match &layout.code.words {
            Words::Plain => {}
            Words::Named(name) => {
                self.add("code", "line_decode", &comment).set_text("code", name);
            }
            Words::Rows(rows, data_bits) => {
                let rows: Vec<&str> = rows.split("; ").collect();
                let lines: Vec<String> = rows.chunks(ROWS_A_LINE).map(|line| line.join("; ")).collect();
                self.add("code", "line_decode", &comment)
                    .set("table", format_args!("\"\"\"\n{}\n\"\"\"", lines.join("\n")));
                if let Some(bits) = data_bits {
                    self.set("data_bits", bits);
                }
            }
        }
    }

    /// Gives whether the frames have a number.
    fn deframe(&mut self, layout: &Layout, bytes: usize) -> bool {
        let crc = layout.whole_crc();
        let unchecked = if crc.is_some() { layout.unchecked_bytes } else { 0 };
        let mut data = layout.header.len() + unchecked..bytes;
        let number = number_within(layout, &data);
        let field = |name: &str, bytes: usize| format!("{{ name = \"{name}\", bytes = {bytes} }}");
        let mut fields = Vec::new();
        if !layout.header.is_empty() {
            fields.push(format!(
                "{{ name = \"mark\", bytes = {}, is = 0x{} }}",
                layout.header.len(),
                hex(&layout.header)
            ));
        }
        fields.extend((unchecked > 0).then(|| field("header", unchecked)));
        let number_is_first = number.as_ref().is_some_and(|number| number.start == data.start);
        match &number {
            Some(number) if number_is_first => data.start = number.end,
            Some(number) => data.end = number.start,
            None => {}
        }
        let mut checked = Vec::from_iter(number.iter().map(|number| field("number", number.len())));
        checked.insert(usize::from(number_is_first), field("data", data.len()));
        fields.extend(checked);
        let first_checked = if number_is_first { "number" } else { "data" };
        let leaves_out = unchecked > 0 || (!layout.header.is_empty() && !layout.is_header_checked);
        self.add("deframe", "deframe", "");
        layout.fields.iter().for_each(|field| self.comment(&format!("After the sync, {}.", of_field(field))));
        if let Some(code) = &layout.reed_solomon {
            self.comment(&format!(
                "They end with a Reed-Solomon code, which `rs_decode` can correct: {}.",
                of_reed_solomon(code)
            ));
        }
        self.set("layouts.frame.fields", format_args!("[{}]", fields.join(", ")));
        if let Some(crc) = crc {
            if !crc.has_plain_constants {
                self.comment("Constants like these may mean that the data is still under a `randomizer`.");
            }
            self.set("layouts.frame.crc", crc_table(crc, leaves_out.then_some(first_checked)));
            self.add("retry", "retry", "");
        } else if layout.crc.is_some() {
            self.comment(&format!(
                "A CRC covers only the first {} bytes. The rest may be a frame with another sync.",
                layout.bytes
            ));
        }
        number.is_some()
    }

    fn frames(&mut self, framing: &Framing, period: &Period) {
        let layout = framing
            .layout
            .as_ref()
            .filter(|layout| layout.bytes > layout.header.len() + layout.unchecked_bytes);
        // Telemetry counts its sync as part of the frame.
        let is_whole = |layout: &Layout| {
            layout.code.words == Words::Plain
                && layout.crc.is_none()
                && period.is_exact
                && period.cells.is_multiple_of(8)
                && framing.sync.pattern.len().is_multiple_of(8)
        };
        let keeps_sync = layout.is_none_or(is_whole);
        self.sync_search(framing, period, keeps_sync);
        let Some(layout) = layout else {
            self.add("bytes", "bits_to_bytes", "The words are not known, so these are the cells, eight to a byte. Put `line_decode` before it.");
            self.add("output", "data_sink", "").set_text("unit", "frame");
            return;
        };
        self.line_decode(layout);
        let open = if layout.is_polarity_open { "Its polarity and its bit order" } else { "Its bit order" };
        self.add("bytes", "bits_to_bytes", &format!("{open} may be wrong: see `invert` and `lsb_first`."));
        if layout.is_inverted {
            self.set("invert", true);
        }
        let bytes = match layout.whole_crc() {
            _ if keeps_sync => period.cells / 8,
            None if layout.crc.is_some() => layout.code.bits_of(period.cells - framing.first_word) / 8,
            _ => layout.bytes,
        };
        let has_number = self.deframe(layout, bytes);
        self.add("order", "frame_order", "");
        if has_number {
            self.set_text("number", "number").set("window", COPIES_WINDOW);
        } else if !period.is_exact {
            self.set("evenly_spaced", true);
        }
        self.add("output", "data_sink", "").set_text("unit", "frame");
    }
}

/// The bytes of a counter that `frame_order` can go by, with the zeros above it. It lies at either end of the data.
fn number_within(layout: &Layout, data: &Range<usize>) -> Option<Range<usize>> {
    layout.whole_crc().filter(|crc| crc.width >= 16)?;
    let is_zero = |byte: usize| {
        layout.fields.iter().any(|field| {
            let place = byte.checked_sub(field.first_bit / 8);
            matches!(&field.content, Content::Constant { bytes } if place.and_then(|place| bytes.get(place)) == Some(&0))
        })
    };
    let counts_up = |field: &&Field| field.content == Content::Counter { lsb_first: false, falls: false };
    let counter =
        layout.fields.iter().filter(counts_up).find(|field| (field.first_bit + field.bits) % 8 == 0)?;
    let end = (counter.first_bit + counter.bits) / 8;
    let mut start = counter.first_bit / 8;
    while start > data.start && end - start < LONGEST_NUMBER && is_zero(start - 1) {
        start -= 1;
    }
    let is_at_an_end = (start == data.start && end < data.end) || (start > data.start && end == data.end);
    is_at_an_end.then_some(start..end)
}

/// It covers the fields `from` one on, or all.
fn crc_table(crc: &Crc, from: Option<&str>) -> String {
    // TOML's numbers end at 2⁶³.
    let number =
        |value: u64| if value >> 63 == 1 { format!("\"{value:#X}\"") } else { format!("{value:#X}") };
    let mut entries = vec![format!("width = {}", crc.width)];
    let constants = [("poly", crc.poly), ("init", crc.init), ("xorout", crc.xorout)];
    entries.extend(
        constants
            .iter()
            .filter(|(_, value)| *value != 0)
            .map(|(name, value)| format!("{name} = {}", number(*value))),
    );
    entries.extend(crc.reflected.then(|| "refin = true".into()));
    entries.extend((!crc.prefix.is_empty()).then(|| format!("prefix = \"{}\"", hex(&crc.prefix))));
    entries.extend(from.map(|name| format!("from = \"{name}\"")));
    format!("{{ {} }}", entries.join(", "))
}

impl Diagnosis {
    /// The graph of the format that plays it, or else one from the findings, if there is a clock.
    pub fn graph(&self) -> Option<String> {
        if let Some(format) = self.format {
            return Some(format.play_toml.into());
        }
        let cells = self.cells()?;
        let mut chain = Chain::default();
        chain.add("capture", "capture_source", "");
        for (param, value) in &self.source_settings {
            chain.set_text(param, value);
        }
        if cells.clock.band != Band::WHOLE {
            chain.filter(cells.clock.band, self.analysis.excerpt.rate.unwrap_or(USUAL_RATE));
        }
        chain.receiver(cells);
        let framing = self
            .framing()
            .filter(|framing| framing.first_word.min(framing.sync.pattern.len()) >= SHORTEST_SYNC);
        if framing.is_none_or(|framing| framing.sync.domain == Domain::Transitions) {
            chain.add("nrzi", "nrzi_decode", "A one is a transition.");
        }
        if let Some(scrambler) = &cells.scrambler {
            chain.add("descramble", "descramble", &format!("The taps are {}.", scrambler.certainty));
            chain.set("taps", format_args!("{:?}", scrambler.taps));
        }
        let gives = match framing.zip(cells.period.as_ref()) {
            Some((framing, period)) => {
                chain.frames(framing, period);
                match framing.layout.as_ref().and_then(Layout::whole_crc) {
                    Some(_) => "It gives the data of each frame, checked by its CRC.",
                    None => {
                        "It gives the frames. Nothing checks them, so the report lists every byte, and the run exits 3."
                    }
                }
            }
            None => {
                chain.add("cells", "unpack", "").add("output", "byte_sink", "");
                "No frames were found, so it gives a byte for each cell. Nothing checks them."
            }
        };
        let Chain { names, text } = chain;
        Some(format!(
            "# Made by `tapeflow probe` from what the signal shows. \"Your own format\" in the manual says how to go on.\n# {gives}\n#\n\
             #     tapeflow run THIS_FILE CAPTURE -o out.bin\nversion = 1\nconnections = [\"{}\"]\n{text}",
            names.join(" -> ")
        ))
    }
}
