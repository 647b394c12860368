//! A line code as a table from data bits to code words, of fixed or variable length.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use crate::files::Files;
use crate::packet::Bits;

const MOST_WORDS: usize = 4096;
const LONGEST_WORD: usize = 64;
const LONGEST_CONTEXT: usize = 8;

/// The codes that have names. A context in brackets is the cells that come just before a word.
const NAMED: [(&str, &str); 7] = [
    ("fm", "0 10; 1 11"),
    ("mfm", "0 (0)10 (1)00; 1 01"),
    ("biphase_level", "0 01; 1 10"),
    ("biphase_mark", "0 (0)11 (1)00; 1 (0)10 (1)01"),
    ("biphase_space", "1 (0)11 (1)00; 0 (0)10 (1)01"),
    ("miller", "0 (00)11 (11)00 (01)11 (10)00; 1 (0)01 (1)10"),
    ("nrz_mark", "0 (0)0 (1)1; 1 (0)1 (1)0"),
];

/// Up to 64 bits, the first in the least significant place.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Digits {
    pub(super) value: u64,
    pub(super) len: usize,
}

impl Digits {
    fn parse(text: &str) -> Result<Self> {
        ensure!(text.chars().all(|digit| matches!(digit, '0' | '1')), "`{text}` is not zeros and ones");
        Digits::of(&text.parse()?)
    }

    fn of(bits: &Bits) -> Result<Self> {
        ensure!((1..=LONGEST_WORD).contains(&bits.len()), "a word has 1 to {LONGEST_WORD} cells");
        Ok(Digits { value: bits.window(0), len: bits.len() })
    }

    /// A number of so many bits, the most significant first.
    fn of_number(text: &str, len: usize) -> Result<Self> {
        let lower = text.to_lowercase();
        let number = lower.strip_prefix("0x").map_or(lower.parse(), |digits| u64::from_str_radix(digits, 16));
        let number = number.ok().filter(|number| number >> len == 0);
        let number = number.with_context(|| format!("`{text}` is no number of {len} bits"))?;
        Ok(Digits { value: number.reverse_bits() >> (64 - len), len })
    }

    pub(super) fn iter(self) -> impl Iterator<Item = bool> {
        (0..self.len).map(move |n| self.value >> n & 1 == 1)
    }

    fn spelled(self) -> String {
        self.iter().map(|bit| if bit { '1' } else { '0' }).collect()
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Entry {
    pub(super) data: Digits,
    /// The cells that must come just before it.
    pub(super) context: Digits,
    pub(super) word: Digits,
}

impl Entry {
    /// `before` has the latest cell in its most significant place.
    pub(super) fn may_follow(&self, before: u64) -> bool {
        self.context.len == 0 || before >> (64 - self.context.len) == self.context.value
    }
}

/// So many cells that stand for so many bits of data, the first in the least significant place.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ValidWord {
    pub(crate) cells: usize,
    pub(crate) data: u64,
    pub(crate) bits: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Branch {
    Nothing,
    Node(usize),
    Leaf(usize),
}

/// A binary tree of strings, none of which starts another.
#[derive(Clone, Debug)]
pub(super) struct PrefixTree(Vec<[Branch; 2]>);

impl PrefixTree {
    fn new() -> Self {
        PrefixTree(vec![[Branch::Nothing; 2]])
    }

    /// Gives the leaf that the string has now, which is an earlier one if it was there. `None` is a clash.
    fn insert(&mut self, digits: Digits, leaf: usize) -> Option<usize> {
        let mut node = 0;
        for (n, bit) in digits.iter().enumerate() {
            let is_last = n + 1 == digits.len;
            let fresh = self.0.len();
            let branch = &mut self.0[node][usize::from(bit)];
            if *branch == Branch::Nothing {
                *branch = if is_last { Branch::Leaf(leaf) } else { Branch::Node(fresh) };
            }
            match (*branch, is_last) {
                (Branch::Leaf(found), true) => return Some(found),
                (Branch::Node(next), false) => node = next,
                _ => return None,
            }
            self.0.resize(fresh.max(node + 1), [Branch::Nothing; 2]);
        }
        None
    }

    /// The leaf of the string that `window` starts with.
    #[inline]
    pub(super) fn find(&self, mut window: u64) -> Option<usize> {
        let mut node = 0;
        loop {
            match self.0[node][(window & 1) as usize] {
                Branch::Nothing => return None,
                Branch::Leaf(leaf) => return Some(leaf),
                Branch::Node(next) => node = next,
            }
            window >>= 1;
        }
    }

    fn is_complete(&self) -> bool {
        !self.0.as_flattened().contains(&Branch::Nothing)
    }
}

/// The words of a line code. Data may have several, and no word may be the start of another.
#[derive(Clone, Debug)]
pub struct CodeTable {
    pub(super) entries: Vec<Entry>,
    /// The cells of context that any word needs, and a tree of words for each value of those.
    context: usize,
    by_word: Vec<PrefixTree>,
    /// Each leaf is the first entry with that data.
    pub(super) by_data: PrefixTree,
    /// The cells before each word that carry no data.
    pub(super) spare: usize,
}

impl CodeTable {
    /// The names that [`CodeTable::named`] knows.
    pub const NAMES: &[&str] = &{
        let mut names = [""; NAMED.len()];
        let mut n = 0;
        while n < names.len() {
            names[n] = NAMED[n].0;
            n += 1;
        }
        names
    };

    /// A code that has a name.
    pub fn named(name: &str) -> Result<Self> {
        let Some((_, table)) = NAMED.iter().find(|(known, _)| *known == name) else {
            bail!("there is no code `{name}`");
        };
        CodeTable::parse(table, None)
    }

    /// A zero and a one are each so many `pulses`, whose `widths` are the cells from one transition to the next.
    pub fn pulse_width(widths: [usize; 2], pulses: [usize; 2]) -> Result<Self> {
        let entry = |bit: usize| {
            let fits = (1..=LONGEST_WORD).contains(&widths[bit].saturating_mul(pulses[bit]));
            ensure!(fits, "a bit has 1 to {LONGEST_WORD} cells");
            let cells = (1..=widths[bit] * pulses[bit]).map(|cell| cell % widths[bit] == 0).collect();
            let data = Digits { value: bit as u64, len: 1 };
            Ok(Entry { data, context: Digits::default(), word: Digits::of(&cells)? })
        };
        CodeTable::new(vec![entry(0)?, entry(1)?])
    }

    /// Reads the table in a file.
    pub fn load(path: &Path, data_bits: Option<usize>, files: &Files) -> Result<Self> {
        let read = || CodeTable::parse(&crate::text::read(path, files)?, data_bits);
        read().with_context(|| path.display().to_string())
    }

    /// Reads rows, each of some data and its words, like `11 1000`. A line's end or a `;` ends a row.
    ///
    /// With `data_bits`, the data is a number. A first row of names is a heading, and if some of them have `word` in
    /// them, only those columns hold words.
    pub fn parse(text: &str, data_bits: Option<usize>) -> Result<Self> {
        ensure!(data_bits.is_none_or(|bits| (1..=12).contains(&bits)), "the data has 1 to 12 bits");
        let lines = text.lines().map(|line| line.split('#').next().unwrap_or(line));
        // A spreadsheet's semicolons part columns, not rows.
        let has_columns = |line: &str| !line.split(';').any(|row| columns(row).len() > 1);
        let rows =
            lines.flat_map(|line| if has_columns(line) { vec![line] } else { line.split(';').collect() });
        let mut rows = rows.map(columns).filter(|row| !row.is_empty()).peekable();
        let heading = rows
            .next_if(|row| row.iter().all(|name| name.starts_with(char::is_alphabetic)))
            .unwrap_or_default();
        let named: Vec<usize> =
            (1..heading.len()).filter(|&n| heading[n].to_lowercase().contains("word")).collect();

        let mut entries = Vec::new();
        for row in rows {
            let mut read = || {
                let data = data_bits
                    .map_or_else(|| Digits::parse(row[0]), |bits| Digits::of_number(row[0], bits))?;
                ensure!(row.len() > 1, "it has no word");
                for column in (1..row.len()).filter(|column| named.is_empty() || named.contains(column)) {
                    let bracketed = row[column].strip_prefix('(').and_then(|rest| rest.split_once(')'));
                    let context =
                        bracketed.map(|(context, _)| Digits::parse(context)).transpose()?.unwrap_or_default();
                    ensure!(context.len <= LONGEST_CONTEXT, "a context has at most {LONGEST_CONTEXT} cells");
                    let word = Digits::parse(bracketed.map_or(row[column], |(_, word)| word))?;
                    entries.push(Entry { data, context, word });
                }
                Ok(())
            };
            read().with_context(|| format!("in the row `{}`", row.join(" ")))?;
        }
        CodeTable::new(entries)
    }

    fn new(entries: Vec<Entry>) -> Result<Self> {
        ensure!((2..=MOST_WORDS).contains(&entries.len()), "a table has 2 to {MOST_WORDS} words");
        let context = entries.iter().map(|entry| entry.context.len).max().unwrap_or(0);
        let mut by_word = vec![PrefixTree::new(); 1 << context];
        let mut by_data = PrefixTree::new();
        for (index, entry) in entries.iter().enumerate() {
            if by_data.insert(entry.data, index).is_none() {
                bail!("the data {} starts other data, or starts with it", entry.data.spelled());
            }
            for (before, tree) in by_word.iter_mut().enumerate() {
                let applies = entry.may_follow((before as u64).rotate_right(context as u32));
                if applies
                    && tree.insert(entry.word, index).is_none_or(|found| entries[found].data != entry.data)
                {
                    bail!("the word {} cannot be told from another", entry.word.spelled());
                }
            }
        }
        Ok(CodeTable { entries, context, by_word, by_data, spare: 0 })
    }

    /// So many cells before each word carry no data, and only join it to the one before.
    pub fn with_spare(self, spare: usize) -> Result<Self> {
        ensure!(spare <= LONGEST_CONTEXT, "there are at most {LONGEST_CONTEXT} spare cells");
        Ok(CodeTable { spare, ..self })
    }

    /// The most cells that a data bit takes, rounded up.
    #[doc(hidden)]
    pub fn cells_per_bit(&self) -> usize {
        let rate = |entry: &Entry| (self.spare + entry.word.len).div_ceil(entry.data.len);
        self.entries.iter().map(rate).max().unwrap_or(1)
    }

    pub(super) fn ensure_complete(&self) -> Result<()> {
        ensure!(self.by_data.is_complete(), "the table has no word for some data, so it cannot record");
        Ok(())
    }

    /// The entry whose word `window` starts with. `before` has the latest earlier cell in its most significant place.
    #[inline]
    pub(super) fn entry_at(&self, before: u64, window: u64) -> Option<&Entry> {
        let context = before.checked_shr(64 - self.context as u32).unwrap_or(0);
        self.by_word[context as usize].find(window).map(|index| &self.entries[index])
    }

    /// The word that starts at a cell, if it is valid.
    pub(crate) fn word_at(&self, cells: &Bits, at: usize) -> Option<ValidWord> {
        let before = cells.window(at.saturating_sub(64)).unbounded_shl(64u32.saturating_sub(at as u32));
        let Entry { word, data, .. } = self.entry_at(before, cells.window(at))?;
        Some(ValidWord { cells: word.len, data: data.value, bits: data.len })
    }

    pub(super) fn shortest_word(&self) -> usize {
        self.entries.iter().map(|entry| entry.word.len).min().unwrap_or(1)
    }

    /// Of the words with at most `longest` cells, that with the least share which differ from the start of `window`.
    pub(super) fn nearest(&self, window: u64, longest: usize) -> &Entry {
        let share = |entry: &&Entry| {
            ((window ^ entry.word.value) << (64 - entry.word.len)).count_ones() as usize * 1024
                / entry.word.len
        };
        let short_enough = self.entries.iter().filter(|entry| entry.word.len <= longest);
        short_enough.min_by_key(share).unwrap_or(&self.entries[0])
    }
}

fn columns(row: &str) -> Vec<&str> {
    row.split(|mark: char| mark.is_whitespace() || ",;=:|\"".contains(mark))
        .filter(|text| !text.is_empty())
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rows(text: &str, data_bits: Option<usize>) -> Result<String> {
        let row = |entry: &Entry| format!("{}={}", entry.data.spelled(), entry.word.spelled());
        Ok(CodeTable::parse(text, data_bits)?.entries.iter().map(row).collect::<Vec<_>>().join(" "))
    }

    #[test]
    fn rows_are_read_as_people_and_spreadsheets_write_them() {
        for text in [
            "0 001; 2 010 100",
            "# a comment\n0 = 001\n\n0x2: 010 | 100 # another\n",
            "value;first;second\n0;001;\n2;010;100",
            "\"byte\",\"word a\"\n"
                .replace(' ', "_")
                .replace('\n', ",sum,word_b\n0,001,1\n2,010,0,100")
                .as_str(),
        ] {
            assert_eq!(rows(text, Some(2)).unwrap(), "00=001 10=010 10=100", "{text}");
        }
    }

    #[test]
    fn a_table_that_cannot_be_decoded_is_refused() {
        for text in
            ["0 10; 1 10", "0 1; 1 10", "0 10; 01 11", "0 10; 1", "0 12; 1 11", "0 10", "0 (0)10; 1 10"]
        {
            assert!(rows(text, None).is_err(), "{text}");
        }
        assert!(rows("0 10; 4 11", Some(2)).is_err());
    }
}
