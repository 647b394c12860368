//! Taking frames apart, and checking them.

use anyhow::{Context, Result};

use super::evidence;
use super::layout::{FEWEST_CHECK_BITS, Layout, Layouts, Reading};
use super::select::is_in_sync;
use crate::output::Ledger;
use crate::packet::{
    ByteCells, Check, Clock, Confidence, Framing, Origin, Packet, Parsed, Role, SyncMark, Word, Words,
};
use crate::runtime::Stage;

/// With less evidence for its sync, a frame may be chance, however clean it is. A pattern of 16 cells has this much.
const SYNC_OF_A_CLEAN_FRAME: f32 = 15.0;

/// Reads each frame by the layout that fits it best, and gives its data, as sure as its CRC makes it.
///
/// A frame that fails keeps its data as a guess. [`FrameOrder`](super::FrameOrder) decides which frames are real.
#[derive(Clone)]
pub struct Deframer {
    layouts: Layouts,
    /// For each layout, the pattern that opens it, unless any does.
    patterns: Vec<Option<usize>>,
    /// That of each layout.
    roles: Vec<Role>,
    /// Those of the shortest frame with data.
    fewest_bytes: usize,
    ledger: Ledger,
}

/// How a word was read.
struct Raw {
    sync: SyncMark,
    cells: ByteCells,
    first_invalid: Option<usize>,
}

impl Raw {
    /// A word from a block that says only where it was read counts as eight cells a byte, after a sure sync.
    fn of(word: &mut Word, clock: &Clock) -> Result<Raw> {
        if let Some(Framing::Raw { sync, cells, first_invalid }) = word.framing.take().map(|framing| *framing)
        {
            return Ok(Raw { sync, cells, first_invalid });
        }
        let place = word.place.context("its words must come from the frames that a sync search marked")?;
        let first = clock.cell_at(place.sample as u64);
        let evidence = f32::INFINITY;
        Ok(Raw {
            sync: SyncMark { cell: first, evidence, is_placed_surely: true, ..SyncMark::default() },
            cells: ByteCells::Even { first, each: 8 },
            first_invalid: word.confidence.iter().position(|&sure| sure == Confidence::ERASED),
        })
    }
}

/// Whether most of a word's first bytes are erased.
fn starts_as_noise(word: &Word) -> bool {
    const START: usize = 24;
    let first = &word.confidence[..word.confidence.len().min(START)];
    2 * first.iter().filter(|&&sure| sure == Confidence::ERASED).count() >= first.len()
}

fn role_of(layouts: &Layouts, index: usize) -> Role {
    let layout = &layouts.0[index];
    if layout.data_bytes().is_some() {
        return Role::Data { follows: layout.follows, length_varies: layouts.length_varies() };
    }
    let follower = layouts.0.iter().find(|other| other.follows == Some(index));
    Role::Header { announces: follower.and_then(Layout::data_bytes) }
}

impl Deframer {
    /// `syncs` has the names of the sync search's patterns, in its order. Notes go to `ledger`.
    pub fn new(layouts: Layouts, syncs: &[String], ledger: Ledger) -> Result<Self> {
        let pattern = |layout: &Layout| {
            let find = |name: &String| {
                let index = syncs.iter().position(|known| known == name);
                index.with_context(|| format!("the layout `{}` names the sync `{name}`, which is not among the `patterns` before it", layout.name))
            };
            layout.sync.as_ref().map(find).transpose()
        };
        Ok(Deframer {
            patterns: layouts.0.iter().map(pattern).collect::<Result<_>>()?,
            roles: (0..layouts.0.len()).map(|index| role_of(&layouts, index)).collect(),
            fewest_bytes: layouts.fewest_bytes(),
            layouts,
            ledger,
        })
    }

    /// The first layout whose CRC passes, or else the first of those that fit best.
    fn best_reading(&self, word: &Word, sync: SyncMark) -> Option<(usize, Reading)> {
        let opened = (0..self.patterns.len())
            .filter(|&index| self.patterns[index].is_none_or(|own| own == sync.pattern));
        let readings = opened.map(|index| {
            let mut reading = self.layouts.0[index].read(&word.bytes);
            // Silence reads as zeros, and the CRC of zeros may be zero.
            let is_silence = |check: &[u8]| {
                check.iter().all(|&byte| byte == 0)
                    && word.confidence[reading.check.clone()].contains(&Confidence::ERASED)
            };
            reading.passes =
                reading.passes.map(|passes| passes && !is_silence(&word.bytes[reading.check.clone()]));
            (index, reading)
        });
        readings.min_by_key(|(_, reading)| (reading.passes != Some(true), reading.misfit))
    }

    fn deframe(&self, mut word: Word, origin: &Origin, clock: &Clock) -> Result<Option<Word>> {
        let Raw { sync, cells, first_invalid } = Raw::of(&mut word, clock)?;
        let Some((layout, reading)) = self.best_reading(&word, sync) else { return Ok(None) };
        let may_be_shifted = !sync.is_placed_surely && self.layouts.0[layout].is_blind_to_shifts();
        let check = match reading.passes {
            Some(false) => Check::Failed,
            Some(true) if !may_be_shifted => Check::Passed,
            _ => Check::Absent,
        };
        let bytes = reading.check.end;
        let is_valid = first_invalid.is_none_or(|first| first >= reading.check.end);
        let own = cells.start_of(0)..cells.start_of(bytes);
        let is_short = bytes > word.bytes.len();
        if is_short && is_valid && reading.misfit == 0 && !sync.is_cut && sync.period.is_none() {
            self.ledger.note("a frame is longer than the sync search's `length`, and is cut short");
        }

        let place = clock.place(own.clone());
        let [start, end] = [sync.cell, own.end].map(|cell| clock.place(cell..cell).sample);
        let parsed = Parsed {
            sync: SyncMark { is_cut: sync.is_cut && is_short, ..sync },
            layout,
            role: self.roles[layout],
            fields: reading.fields,
            check,
            is_misfit: reading.misfit > 0 || (check == Check::Failed && starts_as_noise(&word)),
            extent: start..end.max(start + 1.0),
            shortest: (end - start) * self.fewest_bytes as f64 / bytes.max(1) as f64,
            samples_per_cell: place.samples_per_cell,
            snr_db: place.noise.map(crate::packet::Place::snr_db_of),
            attempts: 0,
        };
        // Where a tone gives way to noise, a preamble and its marker may seem to be there.
        let is_empty = check == Check::Failed
            && sync.period.is_none()
            && evidence::has_next_to_no_signal(origin, own.clone());
        if is_empty || !is_in_sync(&parsed) {
            return Ok(None);
        }

        word.resize(word.bytes.len().max(bytes));
        let data = reading.data.unwrap_or(0..0);
        let mut confidence = word.confidence[data.clone()].to_vec();
        if check == Check::Passed {
            let width = self.layouts.0[layout].check_width();
            let can_be_clean = (FEWEST_CHECK_BITS..Confidence::VERIFIED.bits()).contains(&width)
                && is_valid
                && sync.evidence >= SYNC_OF_A_CLEAN_FRAME;
            let more = if can_be_clean {
                evidence::bits_for_clean_reading(origin, own, cells.are_uneven(bytes))
            } else {
                0
            };
            if reading.misfit > 0 {
                self.ledger
                    .note("a frame passes its CRC, but has a value that its layout's `is` does not allow");
            }
            // A code before it has checks of its own.
            let earlier = confidence.iter().min().map_or(0, |sure| sure.bits());
            confidence.fill(Confidence::from_bits(width + more.max(earlier)));
        } else if check == Check::Failed {
            confidence.fill(Confidence::ERASED);
        }
        Ok(Some(Word {
            place: Some(place),
            corrected: word.corrected,
            framing: Some(Framing::Parsed(parsed).into()),
            ..Word::with_confidence(word.bytes[data].to_vec(), confidence)
        }))
    }
}

impl Stage for Deframer {
    type In = Words;
    type Out = Words;

    fn process(&self, packet: Packet<Words>) -> Result<Packet<Words>> {
        let Packet { payload, mut origin } = packet;
        let counting = Clock::counting_from(0);
        let clock = origin.clock.as_deref().unwrap_or(&counting);
        let frames =
            payload.words.into_iter().filter_map(|word| self.deframe(word, &origin, clock).transpose());
        let words: Words = frames.collect::<Result<_>>()?;
        // Any other frame may yet prove false.
        let is_sure = |parsed: &&Parsed| {
            parsed.check == Check::Passed || (parsed.sync.period.is_some() && !parsed.sync.is_supplied)
        };
        let sure = words.words.iter().filter_map(Word::parsed).filter(is_sure);
        origin.unread = evidence::unread(&origin, sure.map(|parsed| parsed.extent.clone()));
        Ok(Packet { payload: words, origin })
    }
}
