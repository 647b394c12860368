//! The findings of an analysis, in words.

use tapeflow_blocks::analysis::{
    Band, CellAnalysis, Certainty, Content, Crc, Domain, Field, Framing, ReedSolomon, RunLengths, spelled,
};
use tapeflow_blocks::packet::Bits;

use super::Diagnosis;

/// One finding.
#[derive(Clone, Debug)]
pub struct Fact {
    /// What it is about.
    pub name: &'static str,
    /// What was found.
    pub text: String,
    /// How sure that is, unless it is only a measurement.
    pub certainty: Option<Certainty>,
}

fn fact(name: &'static str, text: String, certainty: Certainty) -> Fact {
    Fact { name, text, certainty: Some(certainty) }
}

fn measured(name: &'static str, text: String) -> Fact {
    Fact { name, text, certainty: None }
}

/// Such as `40.000 MS/s`.
pub fn with_prefix(value: f64, unit: &str) -> String {
    let (scale, prefix) =
        [(1e6, "M"), (1e3, "k")].into_iter().find(|(scale, _)| value >= *scale).unwrap_or((1.0, ""));
    format!("{:.3} {prefix}{unit}", value / scale)
}

pub(super) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02X}")).collect()
}

/// A pattern as a graph takes it: in hexadecimal if it is whole bytes of levels, and otherwise in groups of eight.
pub(super) fn pattern_text(pattern: &Bits, domain: Domain) -> String {
    let digits = spelled(pattern);
    let groups = digits.as_bytes().chunks(8).map(String::from_utf8_lossy);
    if domain == Domain::Levels && pattern.len().is_multiple_of(8) {
        let bytes: Vec<u8> = groups.filter_map(|group| u8::from_str_radix(&group, 2).ok()).collect();
        return format!("0x{}", hex(&bytes));
    }
    groups.collect::<Vec<_>>().join(" ")
}

fn of_runs(runs: &RunLengths) -> String {
    match runs.longest {
        Some(longest) => format!("{} to {longest} cells", runs.shortest),
        None => format!("from {} up, with no limit that shows", runs.shortest),
    }
}

/// What can be said of a code that has no name.
fn of_unknown_code(runs: &RunLengths) -> String {
    match (runs.shortest, runs.longest) {
        (1, Some(2)) => "pulse width, or another code of two run lengths".into(),
        (shortest, Some(longest)) => {
            format!("a ({},{}) RLL code whose words are not known", shortest - 1, longest - 1)
        }
        _ => "one whose words are not known".into(),
    }
}

fn of_crc(crc: &Crc) -> String {
    let Crc { width, poly, init, xorout, .. } = crc;
    let reflected = if crc.reflected { ", reflected" } else { "" };
    let prefix = if crc.prefix.is_empty() { String::new() } else { format!(", after {}", hex(&crc.prefix)) };
    match crc.has_plain_constants {
        true => format!(
            "{width} bits, polynomial {poly:#X}{reflected}, init {init:#X}, xorout {xorout:#X}{prefix}"
        ),
        false => {
            format!("{width} bits, polynomial {poly:#X}{reflected}, with other constants than zeros or ones")
        }
    }
}

pub(super) fn of_reed_solomon(code: &ReedSolomon) -> String {
    let ReedSolomon { field, first_root, checks, length, interleave, .. } = code;
    let depth = if *interleave > 1 { format!(", interleaved {interleave} deep") } else { String::new() };
    let mask = if code.is_masked { ", under a randomizer, and so perhaps longer" } else { "" };
    let last_root = first_root + checks - 1;
    format!(
        "({length},{}) in the field {field:#X}, roots α^{first_root} to α^{last_root}{depth}{mask}",
        length - checks
    )
}

pub(super) fn of_field(field: &Field) -> String {
    let Field { first_bit, bits, .. } = field;
    match &field.content {
        Content::Constant { bytes } => {
            let more = if 8 * bytes.len() < *bits { "…" } else { "" };
            let place = match bits / 8 {
                1 => format!("byte {} is", first_bit / 8),
                count => format!("bytes {} to {} are", first_bit / 8, first_bit / 8 + count - 1),
            };
            format!("{place} always {}{more}", hex(bytes))
        }
        Content::Counter { lsb_first, falls } => format!(
            "bits {first_bit} to {} count {}{}",
            first_bit + bits - 1,
            if *falls { "down" } else { "up" },
            if *lsb_first { ", the lowest first" } else { "" }
        ),
    }
}

fn of_framing(framing: &Framing) -> Vec<Fact> {
    let sync = &framing.sync;
    let domain = if sync.domain == Domain::Levels { "levels" } else { "transitions" };
    let name = sync.name.map_or(String::new(), |name| format!(", which is {name}"));
    let mut facts = vec![fact(
        "sync",
        format!("{}, as {domain}{name}", pattern_text(&sync.pattern, sync.domain)),
        sync.certainty,
    )];
    let Some(layout) = &framing.layout else { return facts };
    facts.push(measured(
        "  after it",
        format!("{} bytes{}", layout.bytes, if layout.crc.is_some() { " and a CRC" } else { "" }),
    ));
    facts.extend(layout.fields.iter().map(|field| fact("  field", of_field(field), field.certainty)));
    facts.extend(layout.crc.iter().map(|crc| fact("  CRC", of_crc(crc), crc.certainty)));
    facts.extend(
        layout.reed_solomon.iter().map(|code| fact("  Reed-Solomon", of_reed_solomon(code), code.certainty)),
    );
    if layout.crc.is_some() && layout.whole_crc().is_none() {
        facts.push(measured(
            "  unexplained",
            format!("{} further bits vary, which the CRC does not cover", layout.unexplained_bits),
        ));
    }
    if layout.is_polarity_open {
        facts.push(fact(
            "  polarity",
            "nothing shows whether the bits are inverted".into(),
            Certainty::Guess,
        ));
    }
    facts
}

impl Diagnosis {
    /// A frequency that is given in cycles a sample.
    fn frequency(&self, cycles: f64) -> String {
        let rate = self.analysis.excerpt.rate;
        rate.map_or(format!("{cycles:.4} of the sample rate"), |rate| with_prefix(cycles * rate, "Hz"))
    }

    pub(crate) fn band(&self, Band { low, high }: Band) -> String {
        let low =
            if self.analysis.excerpt.rate.is_some() { self.frequency(low) } else { format!("{low:.4}") };
        format!("{low} to {}", self.frequency(high))
    }

    fn of_cells(&self, cells: &CellAnalysis) -> Vec<Fact> {
        let clock = &cells.clock;
        let length = clock.samples_per_cell;
        let cell_rate =
            self.analysis.excerpt.rate.map(|rate| format!(", {}", with_prefix(rate / length, "cells/s")));
        let under = if clock.band == Band::WHOLE { "" } else { ", beside a stronger signal" };
        let receiver =
            if clock.transitions.is_some() { "by its transitions" } else { "through an equalizer" };
        let mut facts = vec![
            measured("band", format!("{}{under}", self.band(cells.band))),
            fact(
                "clock",
                format!("{length:.3} samples a cell{}", cell_rate.unwrap_or_default()),
                clock.certainty,
            ),
            measured("read", format!("{} cells {receiver}, at {:.1} dB", cells.count, clock.snr_db)),
        ];
        facts.extend(cells.runs.iter().map(|runs| fact("runs", of_runs(runs), runs.certainty)));
        match (cells.code, &cells.runs) {
            (Some((code, certainty)), _) => facts.push(fact("code", code.name.into(), certainty)),
            (None, Some(runs)) => facts.push(fact("code", of_unknown_code(runs), Certainty::Likely)),
            (None, None) => {}
        }
        facts.extend(
            cells.word_length.map(|word| fact("words", format!("{} cells", word.cells), word.certainty)),
        );
        if let Some(scrambler) = &cells.scrambler {
            facts.push(fact(
                "scrambler",
                format!("self-synchronizing, with the taps {:?}", scrambler.taps),
                scrambler.certainty,
            ));
        }
        if let Some(period) = &cells.period {
            let about = if period.is_exact { "" } else { "about " };
            facts.push(fact(
                "frames",
                format!("{about}every {} cells, {} times", period.cells, period.frames),
                period.certainty,
            ));
        }
        facts.extend(cells.framings.iter().flat_map(of_framing));
        facts
    }

    /// All that was found, in the order of the signal's way.
    pub fn facts(&self) -> Vec<Fact> {
        let analysis = &self.analysis;
        let mut facts = Vec::new();
        for tone in &analysis.interference {
            let text = format!(
                "a steady tone at {}, with {:.1} % of the power",
                self.frequency(tone.frequency),
                100.0 * tone.share
            );
            facts.push(fact("interference", text, Certainty::Likely));
        }
        if let Some(bursts) = &analysis.bursts {
            let period = bursts
                .period_samples
                .map_or("at no regular period".into(), |period| format!("one every {period:.0}"));
            facts.push(fact(
                "bursts",
                format!("{}, of about {:.0} samples, {period}", bursts.count, bursts.samples),
                bursts.certainty,
            ));
        }
        let of_line = |line: f64| format!("on an FM carrier, with {line:.0} samples a line");
        facts.extend(analysis.line_samples.map(|line| fact("television", of_line(line), Certainty::Likely)));
        facts.extend(self.cells().iter().flat_map(|cells| self.of_cells(cells)));
        if self.format.is_none() && self.cells().is_some_and(|cells| cells.period.is_some()) {
            let text = match &self.nearest {
                None => "none has this sync or these frames".into(),
                Some(nearest) if nearest.differences.is_empty() => nearest.format.name.into(),
                Some(nearest) => {
                    format!("{}, but {}", nearest.format.name, nearest.differences.join(", and "))
                }
            };
            facts.push(measured("nearest format", text));
        }
        facts
    }
}
