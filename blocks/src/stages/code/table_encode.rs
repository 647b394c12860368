//! From data bits to the words of a table code.

use std::ops::Range;

use anyhow::{Context, Result};

use super::table::{CodeTable, Digits};
use crate::packet::{Bits, Frame, Packet, RunLimits};
use crate::runtime::Serial;

/// Codes the bits of each frame, and passes those between as they are, which are syncs and preambles. Without
/// frames it codes them all. Its state runs on from packet to packet.
///
/// Among a datum's words and the spare cells, it takes the first that keeps the run-length limits and brings the
/// digital sum nearest to zero.
#[derive(Clone, Debug)]
pub struct TableEncode {
    table: CodeTable,
    runs: RunLimits,
    cells_are_levels: bool,
    line: Line,
}

/// The state of the magnetization.
#[derive(Clone, Copy, Debug, Default)]
struct Line {
    /// The latest cell is the most significant.
    latest: u64,
    level: bool,
    sum: i64,
    /// The cells since the last transition, once there has been one.
    run: Option<usize>,
    /// The runs that broke the limits.
    faults: u64,
}

impl TableEncode {
    /// The table's ones are transitions, as before NRZI, unless its `cells_are_levels`.
    pub fn new(table: CodeTable, runs: RunLimits, cells_are_levels: bool) -> Result<Self> {
        table.ensure_complete()?;
        Ok(TableEncode { table, runs, cells_are_levels, line: Line::default() })
    }

    fn after(&self, mut line: Line, cells: Digits) -> Line {
        for cell in cells.iter() {
            let level = if self.cells_are_levels { cell } else { line.level ^ cell };
            let run = line.run.map(|run| run + 1);
            let turns = level != line.level;
            let is_fault =
                |run: usize| if turns { run < self.runs.shortest } else { run >= self.runs.longest };
            line.faults += u64::from(run.is_some_and(is_fault));
            line.run = if turns { Some(0) } else { run };
            line.level = level;
            line.sum += if level { 1 } else { -1 };
            line.latest = line.latest >> 1 | u64::from(cell) << 63;
        }
        line
    }

    fn write(&mut self, cells: Digits, out: &mut Bits) {
        self.line = self.after(self.line, cells);
        out.push(cells.value, cells.len);
    }

    fn copy(&mut self, bits: &Bits, range: Range<usize>, out: &mut Bits) {
        for at in range.clone().step_by(64) {
            self.write(Digits { value: bits.window(at), len: (range.end - at).min(64) }, out);
        }
    }

    /// Data that ends within a word is padded with zeros.
    fn code(&mut self, bits: &Bits, range: Range<usize>, out: &mut Bits) -> Result<()> {
        let mut at = range.start;
        while at < range.end {
            let window = bits.window(at) & u64::MAX >> 64usize.saturating_sub(range.end - at);
            let first = self.table.by_data.find(window).context("the table has no word for some data")?;
            let data = self.table.entries[first].data;
            let entries = self.table.entries[first..].iter().filter(|entry| entry.data == data);
            let spares = (0..1 << self.table.spare).map(|value| Digits { value, len: self.table.spare });
            let choices = entries.flat_map(|entry| spares.clone().map(move |spare| (spare, entry)));
            let best = choices
                .filter(|(spare, entry)| entry.may_follow(self.after(self.line, *spare).latest))
                .min_by_key(|(spare, entry)| {
                    let line = self.after(self.after(self.line, *spare), entry.word);
                    (line.faults, line.sum.abs())
                });
            let (spare, &entry) = best.context("no word of the table may follow the one before")?;
            self.write(spare, out);
            self.write(entry.word, out);
            at += data.len;
        }
        Ok(())
    }

    fn encode(&mut self, bits: &Bits) -> Result<Bits> {
        let mut out = Bits::default();
        if !bits.is_framed() {
            return self.code(bits, 0..bits.len(), &mut out).map(|()| out);
        }
        let mut done = 0;
        let mut frames = Vec::new();
        for frame in &bits.frames {
            self.copy(bits, done..frame.bits.start, &mut out);
            let first = out.len();
            self.code(bits, frame.bits.clone(), &mut out)?;
            frames.push(Frame::to_record(first..out.len()));
            done = frame.bits.end;
        }
        self.copy(bits, done..bits.len(), &mut out);
        Ok(out.with_frames(frames))
    }
}

impl Serial for TableEncode {
    type In = Packet<Bits>;
    type Out = Packet<Bits>;

    fn feed(&mut self, packets: &[Packet<Bits>], out: &mut Vec<Packet<Bits>>) -> Result<()> {
        for Packet { payload, origin } in packets {
            out.push(Packet { payload: self.encode(payload)?, origin: origin.clone() });
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::{NrziEncode, TableDecode};
    use crate::runtime::Stage;
    use crate::testing::{random_bits, runs_of};

    const TWO_SEVEN: &str =
        "11 1000; 10 0100; 000 100100; 010 000100; 011 001000; 0010 00100100; 0011 00001000";

    fn coded(table: &CodeTable, runs: RunLimits, data: &Bits) -> Bits {
        TableEncode::new(table.clone(), runs, false).unwrap().encode(data).unwrap()
    }

    fn decoded(table: &CodeTable, cells: Bits) -> Bits {
        TableDecode(table.clone()).process(Packet::new(cells)).unwrap().payload
    }

    fn whole(cells: Bits) -> Bits {
        let frame = Frame::to_record(0..cells.len());
        cells.with_frames(vec![frame])
    }

    fn tables() -> Vec<CodeTable> {
        let named = CodeTable::NAMES.iter().map(|name| CodeTable::named(name));
        let others = [
            CodeTable::parse(TWO_SEVEN, None),
            CodeTable::pulse_width([1, 2], [1, 1]),
            CodeTable::pulse_width([2, 1], [4, 8]),
        ];
        named.chain(others).collect::<Result<_>>().unwrap()
    }

    #[test]
    fn the_named_codes_write_what_the_textbooks_show() {
        let cases = [
            ("fm", "11 10 11 11 10 10 10 11"),
            ("mfm", "01 00 01 01 00 10 10 01"),
            ("biphase_level", "10 01 10 10 01 01 01 10"),
            ("biphase_mark", "10 11 01 01 00 11 00 10"),
            ("biphase_space", "11 01 00 11 01 01 01 00"),
            ("miller", "01 11 10 01 11 00 11 10"),
            ("nrz_mark", "1 1 0 1 1 1 1 0"),
        ];
        for (name, cells) in cases {
            let found =
                coded(&CodeTable::named(name).unwrap(), RunLimits::NONE, &"10110001".parse().unwrap());
            assert_eq!(found, cells.parse().unwrap(), "{name}");
        }
    }

    #[test]
    fn each_code_comes_back_in_a_frame_and_finds_its_words_in_a_stream() {
        let data = random_bits(1, 2000);
        for table in tables() {
            let cells = coded(&table, RunLimits::NONE, &data);
            let framed = decoded(&table, whole(cells.clone()));
            assert!(framed.iter().take(2000).eq(data.iter()) && !framed.has_invalid(0..2000));
            let late = decoded(&table, cells.iter().skip(3).collect());
            let end = framed.frames[0].bits.end;
            assert!((1..1900).all(|back| late.get(late.len() - back) == framed.get(end - back)));
        }
    }

    #[test]
    fn what_is_no_word_is_erased_and_keeps_its_place() {
        let table = CodeTable::named("mfm").unwrap();
        let data = "0x81 0x55".parse::<Bits>().unwrap();
        // The fourth bit has lost its clock.
        let damaged: Bits = "01 00 10 00 10 10 10 01 0x1111".parse().unwrap();
        for cells in [damaged.clone(), whole(damaged)] {
            let found = decoded(&table, cells);
            assert!(found.iter().take(16).eq(data.iter()), "{found:?}");
            assert_eq!((0..16).filter(|&bit| found.has_invalid(bit..bit + 1)).collect::<Vec<_>>(), [3]);
        }
    }

    #[test]
    fn alternatives_and_spare_cells_keep_the_digital_sum_and_the_runs() {
        let runs = RunLimits::new(2, Some(7)).unwrap();
        let with_spares =
            CodeTable::parse("00 0010; 01 0100; 10 0101; 11 1010", None).unwrap().with_spare(3).unwrap();
        let with_alternatives = CodeTable::parse("0 00100 01010; 1 01000 00010", None).unwrap();
        for table in [with_spares, with_alternatives] {
            let data = random_bits(2, 20_000);
            let cells = coded(&table, runs, &data);
            let levels = NrziEncode.process(Packet::new(cells.clone())).unwrap().payload;
            let sums = levels.iter().scan(0i64, |sum, level| {
                *sum += if level { 1 } else { -1 };
                Some(*sum)
            });
            assert!(sums.map(i64::abs).max() < Some(40));
            assert!(runs_of(&levels).into_iter().all(|run| runs.allow(run)));
            assert!(decoded(&table, whole(cells)).iter().take(20_000).eq(data.iter()));
        }
    }
}
