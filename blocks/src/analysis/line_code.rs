//! Naming the line code, from the run lengths and from how many words of each known code are valid.

use std::ops::Range;
use std::sync::LazyLock;

use serde::Serialize;

use super::runs::RunLengths;
use super::stream::{Stream, part_of};
use super::words::WordLength;
use crate::code::{CodeTable, eight_nine_rows, four_five};
use crate::packet::Bits;

/// The words that are tried.
const MOST_WORDS: usize = 1 << 15;

/// Between two fills there may be a write splice or a sync, and so many slips.
const SLIPS_AT_A_SPLICE: usize = 6;

/// The words that show where the next one starts after a slip.
const LOOK_AHEAD: usize = 64;

/// What stands for a one in a code's words.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Domain {
    /// One of the two directions of the magnetization.
    Levels,
    /// A change of it.
    Transitions,
}

impl Domain {
    pub(super) fn of(self, stream: &Stream) -> &Bits {
        match self {
            Domain::Levels => &stream.levels,
            Domain::Transitions => &stream.transitions,
        }
    }
}

/// How a graph gives a code's words to `line_decode`.
#[derive(Clone, Debug, PartialEq)]
pub enum Words {
    /// Each cell is a bit.
    Plain,
    /// As `code`.
    Named(&'static str),
    /// As `table`, with its `data_bits`.
    Rows(String, Option<usize>),
}

/// A code whose words are known.
#[derive(Debug, Serialize)]
pub struct LineCode {
    /// As the literature has it.
    pub name: &'static str,
    /// What its words are made of.
    pub domain: Domain,
    /// How a graph decodes it.
    #[serde(skip)]
    pub words: Words,
    /// So many cells make so many bits.
    #[serde(skip)]
    rate: [usize; 2],
    #[serde(skip)]
    table: Option<CodeTable>,
    /// Its shortest run.
    #[serde(skip)]
    shortest: usize,
    /// The share of invalid words that errors and syncs may make, and that other codes' cells exceed.
    #[serde(skip)]
    most_invalid: f64,
}

fn code(name: &'static str, words: Words, rate: [usize; 2], shortest: usize, most_invalid: f64) -> LineCode {
    let table = match &words {
        Words::Plain => None,
        Words::Named(name) => Some(CodeTable::named(name)),
        Words::Rows(rows, data_bits) => Some(CodeTable::parse(rows, *data_bits)),
    };
    let table = table.map(|table| table.expect("these tables are sound"));
    LineCode { name, domain: Domain::Transitions, words, rate, table, shortest, most_invalid }
}

/// Of two that fit, the first is the likelier.
static CODES: LazyLock<Vec<LineCode>> = LazyLock::new(|| {
    let rows = |text: &str| Words::Rows(text.into(), None);
    let ibm = rows("11 1000; 10 0100; 000 000100; 010 100100; 011 001000; 0010 00100100; 0011 00001000");
    let western = rows("11 1000; 10 0100; 000 100100; 010 000100; 011 001000; 0010 00100100; 0011 00001000");
    let of_levels = |code: LineCode| LineCode { domain: Domain::Levels, ..code };
    vec![
        of_levels(code("biphase-L", Words::Named("biphase_level"), [2, 1], 1, 0.04)),
        code("FM", Words::Named("fm"), [2, 1], 1, 0.04),
        code("4/5 group code", Words::Rows(four_five::rows(), Some(4)), [5, 4], 1, 0.1),
        code("8/9", Words::Rows(eight_nine_rows(), Some(8)), [9, 8], 1, 0.03),
        code("MFM", Words::Named("mfm"), [2, 1], 2, 0.03),
        code("(2,7) RLL, IBM's table", ibm, [2, 1], 3, 0.04),
        code("(2,7) RLL, Western Digital's table", western, [2, 1], 3, 0.04),
    ]
});

static PLAIN: LazyLock<[LineCode; 2]> = LazyLock::new(|| {
    let [level, mark] = ["NRZ-L", "NRZI"].map(|name| code(name, Words::Plain, [1, 1], 1, 0.0));
    [LineCode { domain: Domain::Levels, ..level }, mark]
});

impl LineCode {
    /// The known codes that the cells may be in. `has_polarity` tells whether the sync keeps one, if there is a sync.
    pub(super) fn fitting(
        stream: &Stream,
        runs: &RunLengths,
        word: Option<WordLength>,
        has_polarity: Option<bool>,
    ) -> Vec<&'static LineCode> {
        let suits_polarity =
            |code: &&LineCode| code.domain == Domain::Transitions || has_polarity == Some(true);
        // Most cells are some word of a code with so little redundancy.
        let suits_word =
            |code: &&LineCode| code.rate[0] < 9 || word.is_some_and(|word| word.cells == code.rate[0]);
        let fitting = CODES.iter().filter(suits_polarity).filter(suits_word);
        let found: Vec<_> = fitting
            .filter(|code| code.shortest == runs.shortest && code.invalid_share(stream) < code.most_invalid)
            .collect();
        // Bytes of text or of measurements have patterns of their own.
        let is_plain =
            runs.shortest == 1 && runs.longest.is_none() && word.is_none_or(|word| word.cells % 4 == 0);
        if found.is_empty() && is_plain {
            PLAIN.iter().filter(suits_polarity).take(1).collect()
        } else {
            found
        }
    }

    /// The share of the words at which a decoder of the varied cells has to slip.
    fn invalid_share(&self, stream: &Stream) -> f64 {
        let Some(table) = &self.table else { return 0.0 };
        let cells = self.domain.of(stream);
        let mut words = 0;
        let mut invalid = 0;
        // The valid words in a row from a cell on, and the cell after them.
        let run_from = |start: usize, end: usize, most: usize| {
            let next = |&at: &usize| Some(at + table.word_at(cells, at)?.cells).filter(|&next| next <= end);
            std::iter::successors(Some(start), next).enumerate().take(most + 1).last().unwrap_or((0, start))
        };
        for range in &stream.varied {
            let mut at = range.start;
            let mut slips = 0usize;
            while at + 2 * self.word_cells() < range.end && words < MOST_WORDS {
                let starts = at + 1..=at + self.word_cells();
                let start =
                    starts.max_by_key(|&start| run_from(start, range.end, LOOK_AHEAD)).unwrap_or(at + 1);
                let (count, end) = run_from(start, range.end, MOST_WORDS);
                words += count + 1;
                slips += 1;
                at = end;
            }
            invalid += slips.saturating_sub(SLIPS_AT_A_SPLICE);
        }
        invalid as f64 / words as f64
    }

    /// The cells of its shortest word.
    pub(super) fn word_cells(&self) -> usize {
        self.rate[0]
    }

    /// The cells that so many bits take, rounded down.
    pub fn cells_of(&self, bits: usize) -> usize {
        bits * self.rate[0] / self.rate[1]
    }

    /// The bits that so many cells hold, rounded down.
    pub fn bits_of(&self, cells: usize) -> usize {
        cells * self.rate[1] / self.rate[0]
    }

    /// Whether the complement of its bits is as good a reading.
    pub(super) fn may_be_inverted(&self) -> bool {
        self.domain == Domain::Levels || (self.shortest == 1 && self.rate[1] == 1)
    }

    /// Decodes these cells up to the first that are no word.
    pub(super) fn decode(&self, stream: &Stream, cells: Range<usize>) -> Bits {
        let source = self.domain.of(stream);
        let Some(table) = &self.table else { return part_of(source, cells) };
        let mut bits = Bits::default();
        let mut at = cells.start;
        while let Some(word) = table.word_at(source, at).filter(|word| at + word.cells <= cells.end) {
            bits.push(word.data, word.bits);
            at += word.cells;
        }
        bits
    }
}
