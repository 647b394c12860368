//! Sorting numbered rows into tracks, by their numbers and their timing.

use std::collections::VecDeque;

use super::{Anchor, Anchors, Grid};
use crate::packet::{Confidence, Place, Word};

/// The most by which the speed at two rows may differ from the mean speed between them.
const SPEED_TOLERANCE: f64 = 0.015;

/// The cells that the PLL may slip between two rows that surely belong together.
const SLIP: f64 = 32.0;

/// Unchecked rows count up by at most so many at a time, and are remembered for two such steps.
const LONGEST_STEP: i64 = 3;

/// The rows of a track, whose first byte is their number.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RowLayout {
    pub(crate) rows: usize,
    /// With the number, but not the checks.
    pub(crate) bytes: usize,
    /// From one row to the next.
    pub(crate) cells: usize,
    /// The cells before the first row and after the last in which the track's other frames start.
    pub(crate) margin: usize,
}

impl RowLayout {
    /// The sample before which all the frames of a track start, going by one of its rows.
    fn reach(&self, row: Anchor) -> f64 {
        row.sample_at((self.rows * self.cells + self.margin) as f64)
    }
}

/// The frames of one track.
#[derive(Clone, Debug)]
pub(crate) struct GatheredTrack {
    /// The rows whose numbers can be believed.
    pub(crate) anchors: Anchors,
    /// One for each row, without its number. A row that is missing or unchecked is erased.
    pub(crate) rows: Vec<Word>,
    /// The frames within it and around it that are not rows.
    others: Vec<Word>,
}

impl GatheredTrack {
    /// The frames other than rows that start within `within` cells of a place, given in cells after row 0.
    pub(crate) fn frames_near(&self, cells: f64, within: f64) -> impl Iterator<Item = &Word> {
        let sample = self.anchors.sample_at(cells);
        let within = within * Place::mean_samples_per_cell(self.anchors.places());
        let is_near = move |place: Place| (place.sample - sample).abs() < within;
        self.others.iter().filter(move |word| word.place.is_some_and(is_near))
    }
}

/// Takes decoded frames in the order of the capture, and gives tracks.
#[derive(Clone, Debug)]
pub(crate) struct RowGatherer {
    layout: RowLayout,
    /// The number that each row bears, unless they count from 0. Two may bear the same.
    numbers: Option<Vec<u8>>,
    /// The frames that no finished track has taken.
    frames: VecDeque<Word>,
    open: Option<Anchors>,
    /// The latest frames that the inner code did not vouch for, while their numbers count up in step.
    counting: Vec<Anchor>,
    /// Where the latest verified row starts. A stretch that is read twice brings frames from before it.
    frontier: f64,
}

impl RowGatherer {
    pub(crate) fn new(layout: RowLayout) -> Self {
        RowGatherer {
            layout,
            numbers: None,
            frames: VecDeque::new(),
            open: None,
            counting: Vec::new(),
            frontier: f64::NEG_INFINITY,
        }
    }

    /// Tells it the number of each row, unless they count from 0.
    pub(crate) fn renumber(&mut self, numbers: Option<Vec<u8>>) {
        self.numbers = numbers;
    }

    pub(crate) fn numbers(&self) -> Option<&Vec<u8>> {
        self.numbers.as_ref()
    }

    /// Whether any row bears this number.
    pub(crate) fn has_number(&self, number: u8) -> bool {
        self.numbers
            .as_ref()
            .map_or(usize::from(number) < self.layout.rows, |numbers| numbers.contains(&number))
    }

    /// The row that a frame is. Where several bear its number, the frame before must tell them apart.
    fn row_of(&self, number: u8, place: Place) -> Option<usize> {
        let Some(numbers) = &self.numbers else { return self.has_number(number).then_some(number.into()) };
        let mut rows: Vec<usize> = (0..numbers.len()).filter(|&row| numbers[row] == number).collect();
        if rows.len() > 1 {
            let before = self.frames.back().filter(|word| word.weakest() > Confidence::UNCHECKED)?;
            let miss = before.place?.cells_to(place) - self.layout.cells as f64;
            rows.retain(|&row| {
                miss.abs() < SLIP && row > 0 && before.bytes.first() == Some(&numbers[row - 1])
            });
        }
        <[usize; 1]>::try_from(rows).ok().map(|[row]| row)
    }

    /// How sure a frame is as this row. Those that are equally sure go by whether they bear its number.
    fn rank(&self, row: usize, word: &Word) -> (Confidence, bool) {
        let number = self.numbers.as_ref().map_or(row as u8, |numbers| numbers[row]);
        let numbered = word.bytes.first() == Some(&number);
        let checked =
            numbered && word.bytes.len() == self.layout.bytes && word.weakest() > Confidence::UNCHECKED;
        (if checked { word.weakest() } else { Confidence::ERASED }, numbered)
    }

    /// Takes a frame, and gives the track that it shows to be over.
    pub(crate) fn push(&mut self, word: Word) -> Option<GatheredTrack> {
        let place =
            word.place.filter(|place| place.sample > self.frontier - SLIP * place.samples_per_cell)?;
        let row = self.row_of(*word.bytes.first()?, place);
        let mut finished = self.advance_to(place.sample);
        if let Some(row) = row.filter(|_| word.bytes.len() == self.layout.bytes) {
            let grid = Grid { cells: self.layout.cells, slip: SLIP, speed_tolerance: SPEED_TOLERANCE };
            let anchor = Anchor { grid, slot: row as i64, place };
            if word.weakest() >= Confidence::VERIFIED {
                self.counting.clear();
                self.frontier = place.sample;
                finished = finished.or(self.add_anchor(anchor, true));
            } else if self.counts_up(anchor) {
                finished = finished.or(self.add_anchor(anchor, false));
            }
        }
        self.frames.insert(self.frames_up_to(place.sample), word);
        finished
    }

    /// Notes that no frame will start before `sample`, and gives the track that is therefore over.
    pub(crate) fn advance_to(&mut self, sample: f64) -> Option<GatheredTrack> {
        if let Some(last) = self.open.as_ref().map(Anchors::last) {
            let cells_left = last.grid.cells_in(self.layout.rows as i64 - last.slot);
            let slack = SPEED_TOLERANCE * cells_left * last.place.samples_per_cell;
            return if sample > self.layout.reach(last) + slack { self.close(f64::INFINITY) } else { None };
        }
        let track_cells = ((self.layout.rows + 1) * self.layout.cells + self.layout.margin) as f64;
        let too_old = |word: &Word| {
            word.place.is_none_or(|place| sample - place.sample > track_cells * place.samples_per_cell)
        };
        while self.frames.front().is_some_and(too_old) {
            self.frames.pop_front();
        }
        None
    }

    /// Whether this is the third frame whose number fits its distance from the one before. That finds the tracks
    /// in which no row decodes, so that they are listed.
    fn counts_up(&mut self, next: Anchor) -> bool {
        let follows = |last: &Anchor| {
            let miss = next.place.cells_until(last.sample_at(next.grid.cells_in(next.slot)));
            (1..=LONGEST_STEP).contains(&(next.slot - last.slot)) && miss.abs() < 2.0 * SLIP
        };
        let oldest = next.place.after(-(2.0 * LONGEST_STEP as f64 + 0.5) * self.layout.cells as f64);
        self.counting.retain(|last| last.place.sample > oldest.sample);
        let in_step = self.counting.iter().filter(|last| follows(last)).count();
        self.counting.push(next);
        in_step >= 2
    }

    fn add_anchor(&mut self, anchor: Anchor, verified: bool) -> Option<GatheredTrack> {
        if let Some(open) = &mut self.open {
            let Anchor { grid, slot, place } = open.last();
            let expected = grid.cells_in(anchor.slot - slot);
            let in_step =
                slot <= anchor.slot && grid.is_in_step(place.cells_to(anchor.place) - expected, expected);
            if in_step || verified && slot < anchor.slot {
                open.push(anchor, in_step);
                return None;
            }
            if !verified && anchor.place.sample < open.sample_at(grid.cells_in(self.layout.rows as i64 - 1)) {
                return None;
            }
        }
        // This comes after the last track's rows and before this one's preamble.
        let finished = self.close(anchor.sample_at(-(self.layout.margin as f64)));
        self.open = Some(Anchors::new(anchor));
        finished
    }

    fn frames_up_to(&self, sample: f64) -> usize {
        let is_before = |word: &Word| word.place.is_some_and(|place| place.sample <= sample);
        // Frames nearly always come in order.
        if self.frames.back().is_some_and(is_before) {
            self.frames.len()
        } else {
            self.frames.partition_point(is_before)
        }
    }

    /// Ends the open track, if there is one. The next is thought to start at `next_track`.
    pub(crate) fn close(&mut self, next_track: f64) -> Option<GatheredTrack> {
        let anchors = self.open.take()?;
        let layout = self.layout;
        // Which track the frames between the two belong to is not sure, so both see them.
        let end = next_track.min(anchors.sample_at((layout.rows * layout.cells) as f64));
        let own = self.frames_up_to(end.max(anchors.last().place.sample));
        let mut frames: Vec<Word> = self.frames.drain(..own).collect();
        let shared = self.frames.range(..self.frames_up_to(layout.reach(anchors.last())));
        frames.extend(shared.filter(|word| word.weakest() < Confidence::VERIFIED).cloned());
        let (slots, others) = anchors.fill_slots(layout.rows, frames, |row, word| self.rank(row, word));
        // The rows of a spliced track may come from two, so only the outer code can speak for them.
        let most = if anchors.is_spliced { Confidence::UNCHECKED } else { Confidence::CERTAIN };
        let finish = |(row, word): (usize, Option<Word>)| {
            let mut word = word.unwrap_or_else(|| Word::new(vec![], Confidence::ERASED));
            let (confidence, _) = self.rank(row, &word);
            word.resize(layout.bytes);
            word.bytes.remove(0);
            word.confidence.pop();
            word.confidence.fill(confidence.min(most));
            word
        };
        Some(GatheredTrack { rows: slots.into_iter().enumerate().map(finish).collect(), anchors, others })
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;

    const LAYOUT: RowLayout = RowLayout { rows: 40, bytes: 3, cells: 1000, margin: 500 };
    const STRONG: Confidence = Confidence::from_bits(64);

    fn row(number: usize, cell: usize, confidence: Confidence) -> Word {
        let place = Place { sample: 2.0 * cell as f64, samples_per_cell: 2.0, noise: None };
        Word { place: Some(place), ..Word::new(vec![number as u8, (cell / 1000) as u8, 7], confidence) }
    }

    fn rows(numbers: Range<usize>, track_start: usize) -> impl Iterator<Item = Word> {
        numbers.map(move |number| row(number, track_start + 1000 * number, STRONG))
    }

    /// The confidence of each row of each track.
    fn gather(frames: impl Iterator<Item = Word>) -> Vec<Vec<Confidence>> {
        let mut gatherer = RowGatherer::new(LAYOUT);
        let mut tracks: Vec<_> = frames.filter_map(|word| gatherer.push(word)).collect();
        tracks.extend(gatherer.close(f64::INFINITY));
        tracks.iter().map(|track| track.rows.iter().map(Word::weakest).collect()).collect()
    }

    fn present(rows: Range<usize>, confidence: Confidence) -> Vec<Confidence> {
        (0..40).map(|row| if rows.contains(&row) { confidence } else { Confidence::ERASED }).collect()
    }

    #[test]
    fn the_halves_of_two_tracks_are_not_joined() {
        let tracks = gather(rows(0..20, 0).chain(rows(20..40, 40_300)));
        assert_eq!(tracks, [present(0..20, STRONG), present(20..40, STRONG)]);
    }

    #[test]
    fn dropped_samples_take_away_the_inner_evidence() {
        assert_eq!(
            gather(rows(0..20, 5000).chain(rows(20..40, 4500))),
            [present(0..40, Confidence::UNCHECKED)]
        );
    }

    #[test]
    fn a_row_with_the_wrong_number_is_erased_and_a_repeat_is_ignored() {
        let odd = [row(38, 38_000, STRONG), row(3, 39_000, Confidence::from_bits(7))];
        assert_eq!(
            gather(rows(0..39, 0).chain(odd).chain(rows(0..40, 40_300))),
            [present(0..39, STRONG), present(0..40, STRONG)]
        );
    }

    #[test]
    fn rows_that_are_read_again_make_no_second_track() {
        assert_eq!(gather(rows(0..30, 0).chain(rows(10..40, 0))), [present(0..40, STRONG)]);
    }

    #[test]
    fn a_track_with_no_good_row_is_still_found() {
        let frames = (0..40).map(|number| row(number, 1000 * number, Confidence::ERASED));
        assert_eq!(gather(frames), [present(0..0, STRONG)]);
    }
}
