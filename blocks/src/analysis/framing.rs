//! What a frame is made of: its sync, its fields and its checks.

use std::cmp::Reverse;

use serde::{Serialize, Serializer};

use super::Certainty;
use super::crc::Crc;
use super::fields::{self, Content, Field};
use super::line_code::{Domain, LineCode};
use super::marks::Mark;
use super::period::Period;
use super::reed_solomon::ReedSolomon;
use super::rows::{Rows, byte_at};
use super::stream::{Stream, mask, part_of, spelled};
use crate::packet::Bits;

/// The frames that are decoded, and those of them on which each place of the first word is tried.
const MOST_ROWS: usize = 200;
const TRIAL_ROWS: usize = 32;

/// The next sync may have taken in the last cells of a frame, and the first word may start so many after its own.
const MARGIN: usize = 12;

/// Fewer frames have further constant cells by chance.
const FRAMES_FOR_SURE: usize = 16;

/// The bits in which two decodings of a row are compared, and the rows of which one may differ by an error.
const COMPARED_BITS: usize = 16;
const ROWS_FOR_AN_ERROR: usize = 40;

/// The most constant bytes that a layout starts with.
const LONGEST_HEADER: usize = 7;

/// A few bits after a CRC may vary with it, and more are data of their own.
const STRAY_BITS: usize = 16;

fn as_text<S: Serializer>(bits: &Bits, out: S) -> Result<S::Ok, S::Error> {
    out.serialize_str(&spelled(bits))
}

/// The cells that open each frame.
#[derive(Clone, Debug, Serialize)]
pub struct FrameSync {
    /// Constant bytes of a header may be among them.
    #[serde(serialize_with = "as_text")]
    pub pattern: Bits,
    /// What they are made of.
    pub domain: Domain,
    /// Whose sync it is, if it is well known.
    pub name: Option<&'static str>,
    /// How sure it is that each frame has these cells at one place.
    pub certainty: Certainty,
}

/// What follows a sync.
#[derive(Clone, Debug, Serialize)]
pub struct Layout {
    /// The code that it is in.
    #[serde(skip)]
    pub code: &'static LineCode,
    /// The data is the complement of what that code gives.
    pub is_inverted: bool,
    /// Neither the sync, a check nor a counter shows whether it is.
    pub is_polarity_open: bool,
    /// The constant bytes that it starts with, which tell it from other frames with that sync.
    pub header: Vec<u8>,
    /// The CRC covers those.
    pub is_header_checked: bool,
    /// The bits after the CRC that vary, in frames that have no gaps.
    pub unexplained_bits: usize,
    /// The bytes after the header that the CRC leaves out.
    pub unchecked_bytes: usize,
    /// All its bytes, without the CRC.
    pub bytes: usize,
    /// Those that are constant, or count.
    pub fields: Vec<Field>,
    /// The check that it ends with.
    pub crc: Option<Crc>,
    /// The code that it ends with.
    pub reed_solomon: Option<ReedSolomon>,
}

impl Layout {
    /// Its CRC, if that covers all of the frame that varies.
    pub fn whole_crc(&self) -> Option<&Crc> {
        self.crc.as_ref().filter(|_| self.unexplained_bits <= STRAY_BITS)
    }
}

/// One kind of frame.
#[derive(Clone, Debug, Serialize)]
pub struct Framing {
    /// What it starts with.
    pub sync: FrameSync,
    /// The cell of that at which the layout's first word starts, which may lie a little beyond it.
    #[serde(skip)]
    pub first_word: usize,
    /// The rest, if the words are known.
    pub layout: Option<Layout>,
    /// Where the sync starts in each frame.
    #[serde(skip)]
    pub(super) places: Vec<usize>,
}

/// The frames after one mark, in one code.
struct Attempt<'a> {
    stream: &'a Stream,
    mark: &'a Mark,
    code: &'static LineCode,
    /// The cell of the mark at which the rows start.
    first_cell: usize,
    rows: Rows,
}

impl<'a> Attempt<'a> {
    fn new(stream: &'a Stream, period: &Period, mark: &'a Mark, code: &'static LineCode) -> Option<Self> {
        let decode = |place: &usize, first_cell: usize| {
            let end = (place + period.cells + MARGIN).min(stream.end_of_lock(place + first_cell));
            code.decode(stream, place + first_cell..end.max(place + first_cell))
        };
        // The sync may break the code, and out of step the words are soon invalid.
        let reach = |first_cell: usize| {
            let rows = mark.places.iter().take(TRIAL_ROWS).map(|place| decode(place, first_cell));
            rows.map(|row| first_cell + code.cells_of(row.len())).sum::<usize>()
        };
        let reaches: Vec<usize> = (0..mark.cells.len() + MARGIN).map(reach).collect();
        let furthest = reaches.iter().max()?;
        let first_cell = reaches.iter().position(|reach| reach + MARGIN * TRIAL_ROWS / 4 >= *furthest)?;
        let places = &mark.places[..mark.places.len().min(MOST_ROWS)];
        let decoded: Vec<Bits> = places.iter().map(|place| decode(place, first_cell)).collect();
        let are_next =
            [false].into_iter().chain(places.windows(2).map(|pair| period.follows(pair[0], pair[1])));
        let rows = Rows::new(decoded, are_next.collect());
        (rows.len() >= COMPARED_BITS).then_some(Attempt { stream, mark, code, first_cell, rows })
    }

    /// Whether a decoder that starts at this bit of the rows gives what they have from there on.
    fn may_start_at(&self, bit: usize) -> bool {
        let rows =
            self.mark.places.iter().zip(&self.rows.all).filter(|(_, row)| row.len() >= bit + COMPARED_BITS);
        let differs = |(place, row): &(&usize, &Bits)| {
            let start = **place + self.cell_of(bit);
            let own = self.code.decode(self.stream, start..start + self.code.cells_of(2 * COMPARED_BITS));
            own.len() < COMPARED_BITS || (own.window(0) ^ row.window(bit)) & mask(COMPARED_BITS) != 0
        };
        ROWS_FOR_AN_ERROR * rows.clone().filter(differs).count() < rows.count()
    }

    fn cell_of(&self, bit: usize) -> usize {
        self.first_cell + self.code.cells_of(bit)
    }

    /// The bits of the rows that lie within the mark.
    fn constant_bits(&self) -> usize {
        self.code.bits_of(self.mark.cells.len().saturating_sub(self.first_cell)).min(self.rows.len())
    }

    /// The bit after the last one among those. Zeros after it are more likely the top of a counter, or data.
    fn end_of_ones(&self, rows: &Rows) -> usize {
        (0..self.constant_bits()).rfind(|&bit| rows.usual.get(bit)).map_or(0, |bit| bit + 1)
    }

    /// The bit of the rows at which a decoder starts after the sync. Bytes end at `byte_end`, if that is known.
    fn end_of_sync(&self, rows: &Rows, byte_end: Option<usize>) -> Option<usize> {
        let constant = self.constant_bits();
        let least =
            if self.mark.known.is_some() || byte_end.is_none() { constant } else { self.end_of_ones(rows) };
        let is_boundary = |&bit: &usize| byte_end.is_none_or(|end| end.abs_diff(bit) % 8 == 0);
        let starts =
            || (0..constant + COMPARED_BITS).filter(is_boundary).filter(|&bit| self.may_start_at(bit));
        let within = || starts().filter(|&bit| bit <= constant && self.cell_of(bit) > self.mark.preamble);
        within().find(|&bit| bit >= least).or(within().next_back()).or(starts().find(|&bit| bit >= constant))
    }

    fn framing(&self, period: &Period, certainty: Certainty) -> Option<Framing> {
        let code = self.code;
        let may_be_inverted = code.may_be_inverted() && self.mark.known.is_none();
        let known_inverse = self.mark.known.map(|(_, is_inverse)| is_inverse);
        let upright = if known_inverse == Some(true) { self.rows.inverted() } else { self.rows.clone() };
        // A Reed-Solomon code may pass for a CRC too.
        let has_reed_solomon = ReedSolomon::of(&upright).is_some();
        let suits_sync = |crc: &Crc| {
            self.mark.known.is_none() || crc.bits.end.abs_diff(self.constant_bits()).is_multiple_of(8)
        };
        let mut crc =
            (!has_reed_solomon).then(|| Crc::of(&upright, may_be_inverted)).flatten().filter(suits_sync);
        let count_falls = fields::counters(&upright, 0..upright.len())
            .first()
            .map(|counter| matches!(counter.content, Content::Counter { falls: true, .. }));
        let shown = match &crc {
            Some(crc) if crc.has_plain_constants => Some(crc.is_of_inverse),
            Some(_) => None,
            None => count_falls,
        };
        let turns_over = may_be_inverted && shown == Some(true);
        let rows = if turns_over { upright.inverted() } else { upright };
        let is_inverted = turns_over || known_inverse == Some(true);

        let mut start = self.end_of_sync(&rows, crc.as_ref().map(|crc| crc.bits.end))?;
        let mut header = Vec::new();
        let mut sync_end = start;
        if let Some(crc) = &mut crc {
            let covered = crc.bits.start;
            // A disk's address mark is followed by a byte that tells the kind of field.
            let has_kind = !crc.prefix.is_empty() && (covered..covered + 8).all(|bit| !rows.varies_at(bit));
            if has_kind && self.cell_of(covered) > self.mark.preamble && self.may_start_at(covered) {
                header.push(byte_at(&rows.usual, covered));
                start = covered;
                sync_end = covered;
            } else {
                // In a code of variable length, the sync's last words may reach into the data.
                let is_constant =
                    |first: &usize| (*first..first + 8).all(|bit| bit < rows.len() && !rows.varies_at(bit));
                let firsts =
                    (start..self.end_of_ones(&rows)).step_by(8).take_while(is_constant).take(LONGEST_HEADER);
                header.extend(firsts.map(|first| byte_at(&rows.usual, first)));
                sync_end += 8 * header.len();
            }
            crc.prefix.extend((covered..start).step_by(8).map(|first| byte_at(&rows.usual, first)));
        }
        let end = match &crc {
            Some(crc) => crc.bits.end - crc.width,
            None => code.bits_of(period.cells.saturating_sub(self.first_cell)).min(rows.len()),
        };
        let mut found = fields::counters(&rows, start..end);
        found.extend(fields::constants(&rows, start..end.max(start)));
        found.sort_by_key(|field| field.first_bit);
        let layout = Layout {
            code,
            is_inverted: is_inverted && code.domain == Domain::Transitions,
            is_polarity_open: may_be_inverted && shown.is_none(),
            unchecked_bytes: crc
                .as_ref()
                .map_or(0, |crc| (crc.bits.start.saturating_sub(start) / 8).saturating_sub(header.len())),
            is_header_checked: crc.as_ref().is_some_and(|crc| crc.bits.start <= start),
            unexplained_bits: crc
                .as_ref()
                .filter(|_| period.is_exact)
                .map_or(0, |crc| (crc.bits.end..rows.len()).filter(|&bit| rows.varies_at(bit)).count()),
            header,
            bytes: end.checked_sub(start)? / 8,
            fields: found,
            reed_solomon: has_reed_solomon.then(|| ReedSolomon::of(&rows)).flatten(),
            crc,
        };
        let mut framing = Framing::of_mark(self.mark, code.domain, certainty);
        // Frames that pass a check are real, however few they are.
        framing.sync.certainty =
            layout.crc.iter().map(|crc| crc.certainty).fold(framing.sync.certainty, Ord::max);
        let pattern = part_of(&self.mark.cells, 0..self.cell_of(sync_end).min(self.mark.cells.len()));
        framing.sync.pattern =
            if is_inverted && code.domain == Domain::Levels { pattern.inverted() } else { pattern };
        framing.first_word = self.cell_of(start);
        Some(Framing { layout: Some(layout), ..framing })
    }
}

impl Framing {
    fn of_mark(mark: &Mark, domain: Domain, certainty: Certainty) -> Self {
        let is_inverse = mark.known.is_some_and(|(_, is_inverse)| is_inverse);
        let sync = FrameSync {
            pattern: if is_inverse { mark.cells.clone().inverted() } else { mark.cells.clone() },
            domain,
            name: mark.known.map(|(name, _)| name),
            certainty: certainty.min(Certainty::sure_if(mark.places.len() >= FRAMES_FOR_SURE)),
        };
        Framing { first_word: sync.pattern.len(), sync, layout: None, places: mark.places.clone() }
    }

    /// The bytes that a check covers.
    fn checked_bytes(&self) -> usize {
        let Some(layout) = &self.layout else { return 0 };
        if layout.crc.is_some() || layout.reed_solomon.is_some() { layout.bytes } else { 0 }
    }

    fn crc(&self) -> Option<&Crc> {
        self.layout.as_ref()?.crc.as_ref()
    }

    pub(super) fn crc_width(&self) -> Option<usize> {
        self.crc().map(|crc| crc.width)
    }

    fn has_plain_crc(&self) -> bool {
        self.crc().is_some_and(|crc| crc.has_plain_constants)
    }

    /// Each kind of frame that has a check, the longest first, or else the likeliest one.
    pub(super) fn all(stream: &Stream, period: &Period, codes: &[&'static LineCode]) -> Vec<Framing> {
        let mut all = Vec::new();
        for &code in codes {
            let marks = Mark::all(stream, period, code.domain);
            let attempts = marks.iter().filter_map(|mark| Attempt::new(stream, period, mark, code));
            all.extend(attempts.filter_map(|attempt| attempt.framing(period, period.certainty)));
        }
        if all.iter().all(|framing| framing.checked_bytes() == 0) {
            all.truncate(1);
        } else {
            all.retain(|framing| framing.checked_bytes() > 0);
            all.sort_by_key(|framing| (!framing.has_plain_crc(), Reverse(framing.checked_bytes())));
            // A check in one code shows in a kindred one too.
            let code = all[0].layout.as_ref().map(|layout| layout.code.name);
            all.retain(|framing| framing.layout.as_ref().map(|layout| layout.code.name) == code);
            // An earlier mark may lead to the same check, with the later one as constant bytes.
            let mut seen = Vec::new();
            all.retain(|framing| {
                let key = framing.crc().map(|crc| (crc.poly, crc.bits.len() / 256));
                let is_new = !seen.contains(&key);
                seen.push(key);
                is_new
            });
        }
        if all.is_empty() {
            let marks = Mark::all(stream, period, Domain::Transitions);
            all.extend(
                marks.first().map(|mark| Framing::of_mark(mark, Domain::Transitions, period.certainty)),
            );
        }
        all
    }
}
