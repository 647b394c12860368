//! Turbo equalization: the line code's search of the signal and soft decoding of the rows and columns, by turns.
//!
//! The search gives each byte's likely values, on which some lines decode. The bytes of the decoded columns go back
//! into the search as priors. That settles their neighbours too, since a detector's errors span several bytes.

use std::f32::consts::LN_2;

use super::array::{Array, COLUMNS, CROSSED, ROWS};
use crate::ecc::ordered_statistics::{self, Belief};
use crate::packet::{Candidate, LineSearch, Reliability};

/// The chance that a byte has a value that the search did not list.
const UNLISTED: f32 = 0.002;

/// The search overrates its odds, as the noise is measured against the detector's own decisions.
const TEMPERING: f32 = 0.75;

/// The evidence, in bits, on which a line is taken as decoded for now. The first few lines start the rest, so it pays
/// to take soft decodings that may well be wrong. A hard one is only a shortcut, and must be sure.
const SOFT_THRESHOLD: f32 = 2.0;
const HARD_THRESHOLD: f64 = 16.0;

/// No decoded line is trusted by more bits than these, so that those that cross it can overrule it.
const MOST_TRUST: f32 = 14.0;

/// What the search is told of a decoded byte, in nats. It must outweigh most of what the signal says against it.
const PRIOR: f32 = 12.0;

/// It gives up after so many rounds. Most arrays that decode at all need fewer than half.
const MOST_ROUNDS: usize = 20;

/// For each row that has a search, what its signal says of each byte before any feedback from the codes.
pub(super) type BeliefsAsRead = Vec<Option<Vec<Belief>>>;

/// An array whose rows can be searched again.
pub(super) struct Turbo<'a, 'b> {
    array: &'b mut Array<'a>,
    searches: &'b [Option<&'b dyn LineSearch>],
    /// For each row, what its signal says of each byte.
    beliefs: Vec<Vec<Belief>>,
}

impl<'a, 'b> Turbo<'a, 'b> {
    /// Searches each row that has a search, with no priors.
    pub(super) fn new(array: &'b mut Array<'a>, searches: &'b [Option<&'b dyn LineSearch>]) -> Self {
        let mut turbo = Turbo { array, searches, beliefs: Vec::new() };
        turbo.beliefs = (0..searches.len()).map(|row| turbo.search(row, &[])).collect();
        turbo
    }

    fn search(&self, row: usize, priors: &[Option<Candidate>]) -> Vec<Belief> {
        let lists = self.searches[row].map_or(Vec::new(), |search| search.candidates(priors));
        let belief = |(place, index): (usize, usize)| {
            let read = self.array.read[index];
            let weigh = |found: &Candidate| (read ^ found.change, (-TEMPERING * found.nats).exp());
            match (self.array.reliability[index], lists.get(place)) {
                (Reliability::NONE, _) => Belief::NONE,
                (_, Some(list)) if place > 0 => Belief::new(list.iter().map(weigh).collect(), UNLISTED),
                (sure, _) => Belief::new(vec![(read, 1.0)], sure.chance_of_error()),
            }
        };
        self.array.indexes(ROWS, row).enumerate().map(belief).collect()
    }

    /// The bytes of a row that decoded columns give. The first is the row's number, of which the search knows nothing.
    fn priors(&self, row: usize) -> Vec<Option<Candidate>> {
        let array = &self.array;
        let prior = |(index, column): (usize, &Option<u16>)| {
            column.map(|_| Candidate { change: array.bytes[index] ^ array.read[index], nats: PRIOR })
        };
        let mut priors: Vec<_> = array.indexes(ROWS, row).zip(&array.decoded[COLUMNS]).map(prior).collect();
        priors[0] = None;
        priors
    }

    fn try_softly(&mut self, way: usize, line: usize) {
        let belief = |(place, index): (usize, usize)| {
            let own = if way == ROWS { &self.beliefs[line][place] } else { &self.beliefs[place][line] };
            let Some(rank) = self.array.decoded[1 - way][place] else { return own.clone() };
            let trust = f32::from(rank - CROSSED).min(MOST_TRUST);
            own.given(self.array.bytes[index], (-trust * LN_2).exp())
        };
        let beliefs: Vec<Belief> = self.array.indexes(way, line).enumerate().map(belief).collect();
        let found = ordered_statistics::decode(self.array.codes[way], &beliefs, SOFT_THRESHOLD);
        if let Some((evidence, bytes)) = found
            && self.array.keeps_pinned(way, line, &bytes)
        {
            self.array.accept(way, line, &bytes, evidence.into());
        }
    }

    /// Gives `None` unless every row and every column comes to be a codeword.
    pub(super) fn iterate(mut self) -> Option<BeliefsAsRead> {
        let searched = self.searches.iter().zip(&self.beliefs);
        let as_read = searched.map(|(search, beliefs)| search.map(|_| beliefs.clone())).collect();
        let mut fewest = self.array.open_lines();
        for _ in 0..MOST_ROUNDS {
            for way in [COLUMNS, ROWS] {
                for line in self.array.open(way) {
                    if self.array.try_line(way, line, HARD_THRESHOLD).is_err() {
                        self.try_softly(way, line);
                    }
                }
            }
            let open = self.array.open_lines();
            if open >= fewest {
                break;
            }
            fewest = open;
            for row in self.array.open(ROWS) {
                self.beliefs[row] = self.search(row, &self.priors(row));
            }
        }
        self.array.iterate().then_some(as_read)
    }
}
