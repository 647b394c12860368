//! The 32/33 code (14.2.1), which has a case for each set of nibbles that are zero.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};

pub(super) const GROUP_BITS: usize = 33;

/// Where the bits of a group come from, with M00 as the least significant.
#[derive(Clone, Debug, Default)]
struct Case {
    fixed: u64,
    ones: u64,
    /// For each nibble that is not zero, its lowest bit in the data and in the group.
    moves: Vec<(u8, u8)>,
}

/// Our case for a set of zero nibbles, as a file would have it.
fn usual_case(zeros: u8) -> String {
    let is_zero = |nibble: usize| zeros >> nibble & 1 == 1;
    let highest = zeros.checked_ilog2().unwrap_or(0);
    let lowest = zeros.trailing_zeros();
    let pointer = |middle: u8| format!("{:02b}{middle}{}0", highest >> 1, highest & 1);
    // These take the places of M5 and the nibbles below it.
    let heads = match zeros.count_ones() {
        0 => vec!["N5 1".to_owned()],
        1 => vec![pointer(1)],
        2 => vec![pointer(0), format!("1{lowest:03b}")],
        _ => vec![
            format!("{:02b}010", zeros >> 6),
            format!("0{:03b}", zeros >> 3 & 7),
            format!("1{:03b}", zeros & 7),
        ],
    };
    let mut displaced = (6 - heads.len()..6).rev().filter(|&nibble| !is_zero(nibble));
    let place = |nibble: usize| match 5usize.checked_sub(nibble).and_then(|n| heads.get(n)) {
        Some(head) => head.clone(),
        None if is_zero(nibble) => displaced.next().map_or("1111".into(), |other| format!("N{other}")),
        None => format!("N{nibble}"),
    };
    (0..8).rev().map(place).collect::<Vec<_>>().join(" ")
}

impl Case {
    fn parse(zeros: u8, text: &str) -> Result<Self> {
        let mut case = Case::default();
        let mut left = GROUP_BITS as u8;
        let mut placed = zeros;
        let mut letters = text.bytes().filter(|letter| !letter.is_ascii_whitespace());
        while let Some(letter) = letters.next() {
            left = left
                .checked_sub(if letter.is_ascii_digit() { 1 } else { 4 })
                .context("it has more than 33 bits")?;
            if let b'0' | b'1' = letter {
                case.fixed |= 1 << left;
                case.ones |= u64::from(letter - b'0') << left;
            } else if let (b'N' | b'n', Some(digit @ b'0'..=b'7')) = (letter, letters.next())
                && placed >> (digit - b'0') & 1 == 0
            {
                placed |= 1 << (digit - b'0');
                case.moves.push((4 * (digit - b'0'), left));
            } else {
                bail!("it may have only 0, 1, and once each the nibbles that are not zero");
            }
        }
        ensure!(left == 0 && placed == u8::MAX, "it needs 33 bits, with each nibble that is not zero");
        Ok(case)
    }
}

#[derive(Clone, Debug)]
pub(super) struct Code {
    /// By the nibbles that are zero.
    cases: Vec<Case>,
    likeliest_first: Vec<u8>,
}

fn name_of(zeros: u8) -> String {
    format!("{zeros:08b}").replace('0', "x").replace('1', "0")
}

impl Code {
    pub(super) fn new(changes: &BTreeMap<String, String>) -> Result<Self> {
        if let Some(name) = changes.keys().find(|&name| (0..=u8::MAX).all(|zeros| name_of(zeros) != *name)) {
            bail!("`{name}` is not eight of 0 and x");
        }
        let case = |zeros| {
            let text = changes.get(&name_of(zeros)).cloned().unwrap_or_else(|| usual_case(zeros));
            Case::parse(zeros, &text).with_context(|| name_of(zeros))
        };
        let cases = (0..=u8::MAX).map(case).collect::<Result<Vec<_>>>()?;
        for (zeros, case) in (0..=u8::MAX).zip(&cases) {
            let is_alike = |other: &Case| (case.ones ^ other.ones) & case.fixed & other.fixed == 0;
            if let Some(other) = cases[..zeros.into()].iter().position(is_alike) {
                bail!("no fixed bit tells {} from {}", name_of(zeros), name_of(other as u8));
            }
        }
        let mut likeliest_first: Vec<u8> = (0..=u8::MAX).collect();
        likeliest_first.sort_by_key(|zeros| zeros.count_ones());
        Ok(Code { cases, likeliest_first })
    }

    pub(super) fn encode(&self, data: u32) -> u64 {
        let case = &self.cases
            [(0..8).map(|nibble| usize::from(data >> (4 * nibble) & 15 == 0) << nibble).sum::<usize>()];
        case.moves.iter().fold(case.ones, |group, &(from, to)| group | u64::from(data >> from & 15) << to)
    }

    /// The best guess, and whether the group is a code word.
    pub(super) fn decode(&self, group: u64) -> (u32, bool) {
        let mut cases = self.likeliest_first.iter().map(|&zeros| &self.cases[usize::from(zeros)]);
        let found = cases.find(|case| group & case.fixed == case.ones);
        let add = |(data, is_valid): (u32, bool), &(from, to): &(u8, u8)| {
            let nibble = (group >> to) as u32 & 15;
            (data | nibble << from, is_valid & (nibble != 0))
        };
        found.unwrap_or(&self.cases[0]).moves.iter().fold((0, found.is_some()), add)
    }
}
