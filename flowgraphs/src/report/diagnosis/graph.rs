//! A graph file that reads a signal as far as its analysis goes.

use tapeflow_blocks::analysis::{Band, CellAnalysis, Crc, Domain, Framing, Layout, Period, Words};
use tapeflow_blocks::channel::Transitions;

use super::Diagnosis;
use super::facts::{hex, of_field, of_reed_solomon, pattern_text};

/// The rate that a filter's frequencies are given for, if the capture has none.
const NOMINAL_RATE: f64 = 40e6;

/// A sync has at least so many cells that must match, and with this many, a sync in step may have errors.
const SHORTEST_SYNC: usize = 8;
const CELLS_FOR_AN_ERROR: usize = 12;

/// The rows of a code's table on one line.
const ROWS_A_LINE: usize = 4;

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
        let open = if framing.open_cells > 0 { format!(" ?*{}", framing.open_cells) } else { String::new() };
        self.add(
            "sync",
            "sync_search",
            &format!("The sync is {}, and the period is {}.", sync.certainty, period.certainty),
        );
        self.set_text("pattern", &(pattern_text(&sync.pattern, sync.domain) + &open));
        if period.is_exact {
            self.set("period", period.cells).set("errors", (sync.pattern.len() / CELLS_FOR_AN_ERROR).min(3));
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

    fn deframe(&mut self, layout: &Layout, bytes: usize) {
        let mut fields = Vec::new();
        if !layout.header.is_empty() {
            fields.push(format!(
                "{{ name = \"mark\", bytes = {}, is = 0x{} }}",
                layout.header.len(),
                hex(&layout.header)
            ));
        }
        if layout.unchecked_bytes > 0 {
            fields.push(format!("{{ name = \"header\", bytes = {} }}", layout.unchecked_bytes));
        }
        fields.push(format!(
            "{{ name = \"data\", bytes = {} }}",
            bytes - layout.header.len() - layout.unchecked_bytes
        ));
        self.add("deframe", "deframe", "");
        layout.fields.iter().for_each(|field| self.comment(&format!("After the sync, {}.", of_field(field))));
        if let Some(code) = &layout.reed_solomon {
            self.comment(&format!(
                "They end with a Reed-Solomon code, which `rs_decode` can correct: {}.",
                of_reed_solomon(code)
            ));
        }
        self.set("layouts.frame.fields", format_args!("[{}]", fields.join(", ")));
        if let Some(crc) = &layout.crc {
            self.set("layouts.frame.crc", crc_table(crc, layout.unchecked_bytes > 0));
            self.add("retry", "retry", "");
        }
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
        self.deframe(layout, if keeps_sync { period.cells / 8 } else { layout.bytes });
        self.add("order", "frame_order", "");
        if !period.is_exact {
            self.set("evenly_spaced", true);
        }
        self.add("output", "data_sink", "").set_text("unit", "frame");
    }
}

fn crc_table(crc: &Crc, leaves_header_out: bool) -> String {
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
    entries.extend(leaves_header_out.then(|| "from = \"data\"".into()));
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
        if let Some(channel) = self.channel {
            chain.set("channel", channel);
        }
        if let Some(name) = &self.sample_type {
            chain.set_text("sample_type", name);
        }
        if cells.clock.band != Band::WHOLE {
            chain.filter(cells.clock.band, self.analysis.excerpt.rate.unwrap_or(NOMINAL_RATE));
        }
        chain.receiver(cells);
        let framing = self.framing().filter(|framing| framing.sync.pattern.len() >= SHORTEST_SYNC);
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
                match framing.layout.as_ref().and_then(|layout| layout.crc.as_ref()) {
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
