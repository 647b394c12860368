//! Finding a CRC. The difference of two frames is a multiple of its polynomial, whatever the register starts from, so
//! that is the greatest common divisor of the differences (Ewing, "Reverse-Engineering a CRC Algorithm", 2010).

use std::ops::{Range, RangeInclusive};

use serde::Serialize;

use super::Certainty;
use super::polynomial::Polynomial;
use super::rows::{Rows, byte_at};
use super::stream::mask;
use crate::packet::Bits;

const WIDTHS: RangeInclusive<usize> = 8..=64;

/// The frames that are compared, the threes of them that a search starts from, and the share that must agree.
const MOST_FRAMES: usize = 12;
const MOST_TRIES: usize = 3;
const AGREEING: f64 = 0.7;

/// The ends that are tried, and the bytes of a header that the CRC may leave out or start within.
const MOST_ENDS: usize = 6;
const LONGEST_HEADER: usize = 6;

/// The bits after a CRC that may vary.
const LONGEST_TAIL: usize = 12;

/// With so many independent frames, chance adds no factor and hides no bit.
const MANY_WITNESSES: usize = 8;

/// A few frames have a further common factor by chance, of up to this degree.
const CHANCE_DEGREE: usize = 7;

/// What a disk's address mark stands for in its CRC.
const PREFIXES: [&[u8]; 3] = [&[], &[0xA1], &[0xA1; 3]];

/// The bits of evidence that a finding needs and a sure one, and those that the search for plain constants uses up.
const LEAST_EVIDENCE: usize = 24;
const SURE_EVIDENCE: usize = 40;
const COST_OF_CONSTANTS: usize = 12;

/// A CRC, in the terms of Williams's model.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Crc {
    /// Its bits.
    pub width: usize,
    /// Without its highest term.
    pub poly: u64,
    /// What the register starts from.
    pub init: u64,
    /// What is added to the result.
    pub xorout: u64,
    /// It takes each byte from the bit that is last on the tape.
    pub reflected: bool,
    /// The bytes that it covers before the frame's own.
    pub prefix: Vec<u8>,
    /// `init` and `xorout` are zeros or ones. If not, they are one pair of many that suit frames of this length.
    pub has_plain_constants: bool,
    /// How sure the polynomial is.
    pub certainty: Certainty,
    /// The bits of a row that it covers, with itself.
    #[serde(skip)]
    pub(super) bits: Range<usize>,
    /// It holds for the complement of the rows.
    #[serde(skip)]
    pub(super) is_of_inverse: bool,
}

/// With the bits of each byte in the other order. The bytes end where the bits do.
fn reflected(bits: &Bits) -> Bits {
    let mut out = Bits::default();
    (bits.len() % 8..bits.len()).step_by(8).for_each(|first| out.push(byte_at(bits, first).into(), 8));
    out
}

/// The first bit on tape is the lowest term here, so these polynomials are the reciprocals of the CRC's.
fn difference(one: &Bits, other: &Bits) -> Polynomial {
    Polynomial::new(one.words().iter().zip(other.words()).map(|(a, b)| a ^ b).collect())
}

/// The divisor that most differences of these frames have, and how many independent ones bear it out.
fn common_divisor(frames: &[Bits]) -> Option<(Polynomial, usize)> {
    let is_wide = |divisor: &Polynomial| divisor.degree() >= Some(*WIDTHS.start());
    frames.chunks_exact(3).take(MOST_TRIES).find_map(|three| {
        let mut divisor =
            Some(difference(&three[0], &three[1]).gcd(difference(&three[0], &three[2]))).filter(is_wide)?;
        let mut agreeing = Vec::new();
        for other in frames.iter().map(|frame| difference(&three[0], frame)) {
            if let Some(common) = Some(other.clone().gcd(divisor.clone())).filter(is_wide) {
                divisor = common;
                agreeing.push(other);
            }
        }
        let is_agreed = agreeing.len() as f64 >= AGREEING * frames.len() as f64;
        is_agreed.then(|| (divisor, Polynomial::rank(agreeing.into_iter()) - 1))
    })
}

impl Crc {
    /// One with this reciprocal polynomial, whose constants are yet to be found.
    fn new(reciprocal: &Polynomial, bits: Range<usize>, reflected: bool) -> Option<Self> {
        let width = reciprocal.degree().filter(|width| WIDTHS.contains(width))?;
        let poly = (1..=width).fold(0, |poly, power| poly << 1 | u64::from(reciprocal.has_term(power)));
        // A field and its copy have xⁿ + 1 in common.
        (poly != 1 && bits.len() > width).then_some(Crc {
            width,
            poly,
            init: mask(width),
            xorout: 0,
            reflected,
            prefix: Vec::new(),
            has_plain_constants: false,
            certainty: Certainty::Likely,
            bits,
            is_of_inverse: false,
        })
    }

    /// The `xorout` with which it holds for a row, with its bits in the order of the register.
    fn xorout_for(&self, row: &Bits) -> u64 {
        let mut covered = Bits::default();
        self.prefix.iter().for_each(|byte| covered.push(byte.reverse_bits().into(), 8));
        let own = super::stream::part_of(row, self.bits.clone());
        covered.append(&if self.is_of_inverse { own.inverted() } else { own });
        let covered = if self.reflected { reflected(&covered) } else { covered };
        let data = covered.len().saturating_sub(self.width);
        let step = |register: u64, bit: bool| {
            let feeds_back = (register >> (self.width - 1) == 1) != bit;
            (register << 1 & mask(self.width)) ^ if feeds_back { self.poly } else { 0 }
        };
        let register = covered.iter().take(data).fold(self.init, step);
        register ^ covered.window(data).reverse_bits() >> (64 - self.width)
    }

    /// The same with zeros or ones for its constants, if some start and end of it allow that.
    fn with_plain_constants(&self, row: &Bits, slack: usize, may_be_inverted: bool) -> Option<Crc> {
        let ones = mask(self.width);
        let spans = (self.bits.end..=row.len().min(self.bits.end + slack)).flat_map(|end| {
            let latest = end.checked_sub((end - self.bits.start).next_multiple_of(8));
            // It starts near the first bit that varies, or near the sync.
            let is_near = move |bytes: &usize| {
                *bytes <= 2 * LONGEST_HEADER
                    || latest.is_some_and(|latest| latest / 8 - bytes <= 2 * LONGEST_HEADER)
            };
            let starts = (0..=latest.unwrap_or(0) / 8)
                .filter(is_near)
                .filter_map(move |bytes| latest?.checked_sub(8 * bytes));
            starts.map(move |start| start..end)
        });
        for prefix in PREFIXES {
            for bits in spans.clone() {
                let readings =
                    [false, true].into_iter().filter(|&is_of_inverse| may_be_inverted || !is_of_inverse);
                for (is_of_inverse, init) in
                    readings.flat_map(|is_of_inverse| [ones, 0].map(|init| (is_of_inverse, init)))
                {
                    let crc = Crc {
                        init,
                        is_of_inverse,
                        bits: bits.clone(),
                        prefix: prefix.into(),
                        ..self.clone()
                    };
                    let xorout = crc.xorout_for(row);
                    if xorout == 0 || xorout == ones {
                        return Some(Crc { xorout, has_plain_constants: true, ..crc });
                    }
                }
            }
        }
        None
    }

    /// The one that holds within these bits of the rows, and the bits of evidence for it.
    fn within(
        rows: &Rows,
        bits: Range<usize>,
        is_reflected: bool,
        may_be_inverted: bool,
    ) -> Option<(Crc, usize)> {
        let bits =
            if is_reflected { bits.end.checked_sub(bits.len().next_multiple_of(8))?..bits.end } else { bits };
        let mut frames = rows.distinct(bits.clone(), MOST_FRAMES);
        if is_reflected {
            frames = frames.iter().map(reflected).collect();
        }
        let (divisor, witnesses) = common_divisor(&frames)?;
        let is_few = witnesses < MANY_WITNESSES;
        let factors = (1..if is_few { 2 << CHANCE_DEGREE } else { 2 })
            .step_by(2)
            .map(|factor| Polynomial::new(vec![factor]));
        let mut candidates: Vec<Crc> = factors
            .filter_map(|factor| Crc::new(&divisor.divided_by(&factor)?, bits.clone(), is_reflected))
            .filter(|crc| crc.width % 8 == 0 || (!is_few && !is_reflected))
            .collect();
        // The commonest row has no error. The last bits of the CRC may be alike in a few.
        let whole = || rows.all.iter().filter(|row| row.len() >= bits.end);
        let row = whole().take(2 * MOST_FRAMES).max_by_key(|row| {
            let first = candidates.first().map(|crc| (crc, crc.xorout_for(row)));
            whole()
                .take(MOST_FRAMES)
                .filter(|other| first.is_some_and(|(crc, own)| crc.xorout_for(other) == own))
                .count()
        })?;
        let slack = if is_few && !is_reflected { 7 } else { 0 };
        if let Some(crc) =
            candidates.iter().find_map(|crc| crc.with_plain_constants(row, slack, may_be_inverted))
        {
            let evidence = (witnesses + 1) * crc.width;
            return Some((crc, evidence.saturating_sub(COST_OF_CONSTANTS)));
        }
        let mut crc = candidates.pop().filter(|_| candidates.is_empty())?;
        crc.bits.start =
            crc.bits.end.checked_sub(crc.bits.len().next_multiple_of(8)).unwrap_or(crc.bits.start);
        // Any start would do, so it takes in all the constant bytes before.
        while crc.bits.start >= 8 && (crc.bits.start - 8..crc.bits.start).all(|bit| !rows.varies_at(bit)) {
            crc.bits.start -= 8;
        }
        let xorout = crc.xorout_for(row);
        crc.xorout = if is_reflected { xorout.reverse_bits() >> (64 - crc.width) } else { xorout };
        let evidence = witnesses * crc.width;
        Some((crc, if is_few { evidence.min(SURE_EVIDENCE - 1) } else { evidence }))
    }

    /// The CRC of these rows, if they have one.
    pub(super) fn of(rows: &Rows, may_be_inverted: bool) -> Option<Crc> {
        let first = rows.first_varying()?;
        let mut ends = rows.ends();
        // What follows a write splice varies too, so the earliest ends count as well as the latest.
        if ends.len() > MOST_ENDS {
            ends.drain(MOST_ENDS / 2..ends.len() - MOST_ENDS / 2);
        }
        let spans = (0..=LONGEST_HEADER).flat_map(|left_out| {
            ends.iter().filter_map(move |&end| {
                let whole_bytes = (end - first).next_multiple_of(8).checked_sub(8 * left_out)?;
                Some(if left_out == 0 { first } else { end - whole_bytes }..end)
            })
        });
        // The last word of a code, a splice, or an error in the next sync may vary with the CRC.
        let shortened = ends
            .first()
            .into_iter()
            .flat_map(|end| (1..=LONGEST_TAIL).map(move |tail| first..end.saturating_sub(tail)));
        let in_span = |bits: Range<usize>| {
            let orders = [false, true].into_iter().filter(|_| bits.len() > *WIDTHS.start());
            orders
                .filter_map(|is_reflected| Crc::within(rows, bits.clone(), is_reflected, may_be_inverted))
                .find(|(_, evidence)| *evidence >= LEAST_EVIDENCE)
        };
        let mut found =
            spans.filter_map(in_span).take(MOST_ENDS).chain(shortened.filter_map(in_span)).peekable();
        let first = found.peek()?.clone();
        let (crc, evidence) = found.find(|(crc, _)| crc.has_plain_constants).unwrap_or(first);
        Some(Crc { certainty: Certainty::sure_if(evidence >= SURE_EVIDENCE), ..crc })
    }
}
