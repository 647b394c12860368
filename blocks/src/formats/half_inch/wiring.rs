//! Finding which channel of a capture holds which track.
//!
//! Parity and the LRC hold in any order. A CRC holds in only one, and so does the text of a label. A tape mark and
//! an identification burst each rule out most. The orders are weighed by all of these.

use anyhow::{Result, ensure};

use super::crc::{CRC, Folded};
use super::{Character, Code, MOST_TRACKS};
use crate::records::Parity;

/// The ways in which probes are commonly put, after the usual one: by significance, and across the tape.
const COMMON_OF_NINE: [&str; 5] = ["76543210p", "p01234567", "p76543210", "573p21064", "46012p375"];
const COMMON_OF_SEVEN: [&str; 3] = ["543210p", "p012345", "p543210"];

/// In bits: how unlikely a common order is, and all the others together.
const UNUSUAL: f32 = 7.0;
/// What an order loses by each clue that it does not fit. A CRC fails by other causes too.
const MISFIT_OF_CRC: f32 = 6.0;
const MISFIT_OF_SIGNAL: f32 = 20.0;
const MISFIT_OF_LABEL: f32 = 40.0;

/// So many labels or CRCs that fit the usual order outweigh a mark that does not.
const SURE_PROOFS: usize = 3;

/// The length of a label, and the ways that one starts, in ASCII and in EBCDIC.
pub(super) const LABEL: usize = 80;
const LABEL_NAMES: [[u8; 4]; 14] = [
    *b"VOL1",
    *b"HDR1",
    *b"HDR2",
    *b"EOF1",
    *b"EOF2",
    *b"EOV1",
    *b"EOV2",
    *b"\xE5\xD6\xD3\xF1",
    *b"\xC8\xC4\xD9\xF1",
    *b"\xC8\xC4\xD9\xF2",
    *b"\xC5\xD6\xC6\xF1",
    *b"\xC5\xD6\xC6\xF2",
    *b"\xC5\xD6\xE5\xF1",
    *b"\xC5\xD6\xE5\xF2",
];
/// A label has so many blanks and zeros at least.
const LEAST_FILL: usize = 30;

/// As readtape's `-order` writes it: for each channel the number of its bit, from 0 for the most significant, or `p`.
pub(crate) fn describe_order(channels: &[usize]) -> String {
    let name = |track: usize| if track + 1 == channels.len() { 'p' } else { char::from(b'0' + track as u8) };
    (0..channels.len())
        .filter_map(|channel| channels.iter().position(|&own| own == channel).map(name))
        .collect()
}

/// For each track, the channel that such a text gives it.
pub(super) fn parse_order(text: &str) -> Result<Vec<usize>> {
    let text = text.trim().to_lowercase();
    let names = describe_order(&(0..text.len().min(MOST_TRACKS)).collect::<Vec<_>>());
    let channels: Vec<usize> = names.chars().filter_map(|name| text.find(name)).collect();
    ensure!(
        channels.len() == text.len() && [7, 9].contains(&text.len()),
        "`{text}` is no order of the tracks. It has each channel's bit once, as in 01234567p or 012345p"
    );
    Ok(channels)
}

pub(super) fn in_order(by_channel: Character, channels: &[usize]) -> Character {
    channels.iter().rev().fold(0, |ones, &channel| ones << 1 | by_channel >> channel & 1)
}

/// What a record shows of the order. Its characters are by channel.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Clue {
    Mark(Character),
    IdBurst(usize),
    /// A block that is a label in some order, and whether its start comes last.
    Label(Vec<Character>, bool),
    /// The syndrome of a block of zeros, and what each channel adds to it as each track.
    Crc(u16, Box<[[u16; MOST_TRACKS]; MOST_TRACKS]>),
}

impl Clue {
    pub(super) fn of_crc(block: &Folded) -> Clue {
        let term = |track: usize, channel: usize| {
            let terms = block
                .iter()
                .enumerate()
                .map(|(distance, ones)| CRC.term((ones >> channel & 1) << track, distance));
            terms.fold(0, |sum, term| sum ^ term)
        };
        let terms = std::array::from_fn(|track| std::array::from_fn(|channel| term(track, channel)));
        Clue::Crc(CRC.syndrome(&Folded::default()), terms.into())
    }

    /// The block as a label, if the ones that its characters have in common allow that in some order.
    pub(super) fn of_label(characters: &[Character], is_backward: bool) -> Option<Clue> {
        let mut characters = characters.to_vec();
        if is_backward {
            characters.reverse();
        }
        let count = |wanted: &Character| characters.iter().filter(|&own| own == wanted).count();
        let commonest =
            *characters.iter().filter(|own| own.count_ones() == 1).max_by_key(|own| count(own))?;
        let columns = |start: [Character; 5]| {
            let mut columns: [_; MOST_TRACKS] =
                std::array::from_fn(|track| start.map(|ones| ones >> track & 1));
            columns.sort_unstable();
            columns
        };
        let own = columns([characters[0], characters[1], characters[2], characters[3], commonest]);
        let is_named = LABEL_NAMES.iter().any(|&name @ [a, b, c, d]| {
            own == columns([a, b, c, d, fill_of(name)[0]].map(|byte| Code::Pe.character(byte, Parity::Odd)))
        });
        (is_named && count(&commonest) >= LEAST_FILL / 2).then_some(Clue::Label(characters, is_backward))
    }

    /// Whether it can settle the order, and not only rule some out.
    pub(super) fn is_proof(&self) -> bool {
        matches!(self, Clue::Label(..) | Clue::Crc(..))
    }

    pub(super) fn fits(&self, code: Code, channels: &[usize]) -> bool {
        match self {
            Clue::Mark(live) => in_order(*live, channels) & !code.mark() == 0,
            Clue::IdBurst(channel) => channels.last() == Some(channel),
            Clue::Label(characters, _) => {
                let byte = |&ones: &Character| code.byte(in_order(ones, channels));
                let named = LABEL_NAMES.iter().find(|name| characters.iter().map(byte).take(4).eq(**name));
                named.is_some_and(|&name| {
                    characters.iter().filter(|ones| fill_of(name).contains(&byte(ones))).count() >= LEAST_FILL
                })
            }
            Clue::Crc(empty, terms) => {
                terms.iter().zip(channels).fold(*empty, |sum, (terms, &channel)| sum ^ terms[channel]) == 0
            }
        }
    }

    fn misfit(&self) -> f32 {
        match self {
            Clue::Mark(_) | Clue::IdBurst(_) => MISFIT_OF_SIGNAL,
            Clue::Label(..) => MISFIT_OF_LABEL,
            Clue::Crc(..) => MISFIT_OF_CRC,
        }
    }
}

/// The blank and the zero, in the code of a label's name.
fn fill_of(name: [u8; 4]) -> [u8; 2] {
    if name.is_ascii() { *b" 0" } else { [0x40, 0xF0] }
}

fn each_order(channels: &mut [usize], track: usize, visit: &mut impl FnMut(&[usize])) {
    if track == channels.len() {
        return visit(channels);
    }
    for other in track..channels.len() {
        channels.swap(track, other);
        each_order(channels, track + 1, visit);
        channels.swap(track, other);
    }
}

/// The likeliest order, and the chance that it is the right one.
pub(super) fn likeliest(code: Code, clues: &[Clue]) -> (Vec<usize>, f32) {
    let usual: Vec<usize> = (0..code.tracks()).collect();
    let misfit = |channels: &[usize]| {
        clues.iter().filter(|clue| !clue.fits(code, channels)).map(Clue::misfit).sum::<f32>()
    };
    let fitting = clues.iter().filter(|clue| clue.is_proof() && clue.fits(code, &usual)).count();
    if misfit(&usual) <= if fitting >= SURE_PROOFS { MISFIT_OF_SIGNAL } else { 0.0 } {
        return (usual, 1.0);
    }
    let common = if code.tracks() == MOST_TRACKS { &COMMON_OF_NINE[..] } else { &COMMON_OF_SEVEN };
    let common: Vec<Vec<usize>> = common.iter().filter_map(|text| parse_order(text).ok()).collect();
    let unlisted = UNUSUAL + (1..=code.tracks()).map(|count| (count as f32).log2()).sum::<f32>();
    let mut best = (usual.clone(), 0.0);
    let mut total = 0.0;
    let mut weigh = |channels: &[usize], prior: f32| {
        let weight = f64::from(-prior - misfit(channels)).exp2();
        total += weight;
        if weight > best.1 {
            best = (channels.to_vec(), weight);
        }
    };
    weigh(&usual, 0.0);
    common.iter().for_each(|channels| weigh(channels, UNUSUAL));
    each_order(&mut usual.clone(), 0, &mut |channels| weigh(channels, unlisted));
    (best.0, (best.1 / total) as f32)
}
