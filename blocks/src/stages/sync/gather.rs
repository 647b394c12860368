//! Sorting numbered rows into tracks, by their numbers and their timing.

use std::collections::VecDeque;

use crate::packet::{Confidence, Place, Word};

/// The most by which the speed at two rows may differ from the mean speed between them.
const SPEED_TOLERANCE: f64 = 0.015;

/// The cells that the clock may slip between two rows without a doubt that they belong together.
const SLIP: f64 = 32.0;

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

/// A row whose number can be believed.
#[derive(Clone, Copy, Debug)]
struct Anchor {
    row: usize,
    place: Place,
}

impl Anchor {
    /// Where something lies that starts so many cells after row 0.
    fn sample_at(&self, cells: f64, layout: RowLayout) -> f64 {
        self.place.sample + (cells - (self.row * layout.cells) as f64) * self.place.samples_per_cell
    }
}

/// The frames of one track.
#[derive(Clone, Debug)]
pub(crate) struct GatheredTrack {
    layout: RowLayout,
    anchors: Vec<Anchor>,
    /// The timing between two of its rows is wrong, as when a digitizer drops samples.
    spliced: bool,
    /// One for each row, without its number. A row that is missing or unchecked is erased.
    pub(crate) rows: Vec<Word>,
    /// The frames within it and around it that are not rows.
    others: Vec<Word>,
}

impl GatheredTrack {
    /// Where something lies that starts so many cells after row 0, going by the nearest row.
    pub(crate) fn sample_at(&self, cells: f64) -> f64 {
        let after = self.anchors.partition_point(|anchor| ((anchor.row * self.layout.cells) as f64) < cells);
        let near = self.anchors[after.saturating_sub(1)..].iter().take(2);
        let distance = |anchor: &&Anchor| ((anchor.row * self.layout.cells) as f64 - cells).abs();
        let nearest = near.min_by(|a, b| distance(a).total_cmp(&distance(b)));
        nearest.map_or(0.0, |anchor| anchor.sample_at(cells, self.layout))
    }

    pub(crate) fn samples_per_cell(&self) -> f64 {
        self.anchors.iter().map(|anchor| anchor.place.samples_per_cell).sum::<f64>()
            / self.anchors.len() as f64
    }

    /// The signal over the noise in the rows whose numbers were read.
    pub(crate) fn snr_db(&self) -> Option<f32> {
        Place::snr_db(self.anchors.iter().map(|anchor| &anchor.place))
    }

    /// The frames other than rows that start within `within` cells of a place, given in cells after row 0.
    pub(crate) fn frames_near(&self, cells: f64, within: f64) -> impl Iterator<Item = &Word> {
        let sample = self.sample_at(cells);
        let within = within * self.samples_per_cell();
        self.others
            .iter()
            .filter(move |word| word.place.is_some_and(|place| (place.sample - sample).abs() < within))
    }

    /// The sample before which all its frames start.
    fn reach(&self) -> f64 {
        let cells = (self.layout.rows * self.layout.cells + self.layout.margin) as f64;
        self.anchors.last().map_or(0.0, |last| last.sample_at(cells, self.layout))
    }

    /// How far, in cells, `next` is from where the last row says it should be, and how far flutter can explain.
    fn miss(&self, next: &Anchor) -> Option<(f64, f64)> {
        let last = self.anchors.last().filter(|last| last.row <= next.row)?;
        let expected = ((next.row - last.row) * self.layout.cells) as f64;
        let samples_per_cell = (last.place.samples_per_cell + next.place.samples_per_cell) / 2.0;
        Some((
            (next.place.sample - last.place.sample) / samples_per_cell - expected,
            SLIP + SPEED_TOLERANCE * expected,
        ))
    }

    /// The row that a frame must be, going by its place.
    fn row_at(&self, sample: f64) -> Option<usize> {
        let after = self.anchors.partition_point(|anchor| anchor.place.sample < sample);
        let fit = |anchor: &Anchor| {
            let rows =
                (sample - anchor.place.sample) / anchor.place.samples_per_cell / self.layout.cells as f64;
            let slack = SLIP / self.layout.cells as f64 + SPEED_TOLERANCE * rows.abs();
            let row = anchor.row as f64 + rows.round();
            let fits = (rows - rows.round()).abs() < slack && (0.0..self.layout.rows as f64).contains(&row);
            (rows.abs(), fits.then_some(row as usize))
        };
        self.anchors[after.saturating_sub(1)..].iter().take(2).map(fit).min_by(|a, b| a.0.total_cmp(&b.0))?.1
    }

    fn place_frames(&mut self, frames: Vec<Word>) {
        // Rows that are equally sure go by whether they bear the right number.
        let mut best: Vec<Option<((Confidence, bool), Word)>> = vec![None; self.layout.rows];
        for word in frames {
            let Some(row) = word.place.and_then(|place| self.row_at(place.sample)) else {
                self.others.push(word);
                continue;
            };
            let numbered = word.bytes.first() == Some(&(row as u8));
            let checked =
                numbered && word.bytes.len() == self.layout.bytes && word.weakest() > Confidence::UNCHECKED;
            let rank = (if checked { word.weakest() } else { Confidence::ERASED }, numbered);
            if best[row].as_ref().is_none_or(|(held, _)| *held < rank) {
                best[row] = Some((rank, word));
            }
        }
        // The rows of a spliced track may come from two, so only the outer code can speak for them.
        let most = if self.spliced { Confidence::UNCHECKED } else { Confidence::CERTAIN };
        let finish = |held: Option<((Confidence, bool), Word)>| {
            let ((confidence, _), mut word) =
                held.unwrap_or_else(|| ((Confidence::ERASED, false), Word::new(vec![], Confidence::ERASED)));
            word.resize(self.layout.bytes);
            word.bytes.remove(0);
            word.confidence.pop();
            word.confidence.fill(confidence.min(most));
            word
        };
        self.rows = best.into_iter().map(finish).collect();
    }
}

/// Takes decoded frames in the order of the capture, and gives tracks.
#[derive(Clone, Debug)]
pub(crate) struct RowGatherer {
    layout: RowLayout,
    /// The frames that no finished track has taken.
    frames: VecDeque<Word>,
    open: Option<GatheredTrack>,
    /// The latest frames that the inner code did not vouch for, while their numbers count up in step.
    counting: Vec<Anchor>,
    /// Where the latest verified row starts. A stretch that is read twice brings frames from before it.
    frontier: f64,
}

impl RowGatherer {
    pub(crate) fn new(layout: RowLayout) -> Self {
        RowGatherer {
            layout,
            frames: VecDeque::new(),
            open: None,
            counting: Vec::new(),
            frontier: f64::NEG_INFINITY,
        }
    }

    /// Takes a frame, and gives the track that it shows to be over.
    pub(crate) fn push(&mut self, word: Word) -> Option<GatheredTrack> {
        let place =
            word.place.filter(|place| place.sample > self.frontier - SLIP * place.samples_per_cell)?;
        let row = usize::from(*word.bytes.first()?);
        let mut finished = self.advance_to(place.sample);
        if row < self.layout.rows && word.bytes.len() == self.layout.bytes {
            let anchor = Anchor { row, place };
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
        if let Some(open) = &self.open {
            let last = open.anchors.last()?;
            let slack = SPEED_TOLERANCE
                * ((self.layout.rows - last.row) * self.layout.cells) as f64
                * last.place.samples_per_cell;
            return if sample > open.reach() + slack { self.close(f64::INFINITY) } else { None };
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
            let miss = (next.place.sample
                - last.sample_at((next.row * self.layout.cells) as f64, self.layout))
            .abs();
            (last.row + 1..last.row + 4).contains(&next.row)
                && miss < 2.0 * SLIP * next.place.samples_per_cell
        };
        let row_samples = self.layout.cells as f64 * next.place.samples_per_cell;
        self.counting.retain(|last| next.place.sample - last.place.sample < 6.5 * row_samples);
        let in_step = self.counting.iter().filter(|last| follows(last)).count();
        self.counting.push(next);
        in_step >= 2
    }

    fn add_anchor(&mut self, anchor: Anchor, verified: bool) -> Option<GatheredTrack> {
        if let Some(open) = &mut self.open {
            match open.miss(&anchor) {
                Some((miss, explained)) if miss.abs() <= explained => {
                    open.anchors.push(anchor);
                    return None;
                }
                Some(_) if verified && open.anchors.last().is_some_and(|last| last.row < anchor.row) => {
                    open.spliced = true;
                    open.anchors.push(anchor);
                    return None;
                }
                _ if !verified
                    && anchor.place.sample
                        < open.sample_at(((self.layout.rows - 1) * self.layout.cells) as f64) =>
                {
                    return None;
                }
                _ => {}
            }
        }
        // This comes after the last track's rows and before this one's preamble.
        let finished = self.close(anchor.sample_at(-(self.layout.margin as f64), self.layout));
        self.open = Some(GatheredTrack {
            layout: self.layout,
            anchors: vec![anchor],
            spliced: false,
            rows: Vec::new(),
            others: Vec::new(),
        });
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
        let mut track = self.open.take()?;
        // Which track the frames between the two belong to is not sure, so both see them.
        let last_row = track.anchors.last().map_or(0.0, |anchor| anchor.place.sample);
        let own = self.frames_up_to(
            next_track.min(track.sample_at((self.layout.rows * self.layout.cells) as f64)).max(last_row),
        );
        let mut frames: Vec<Word> = self.frames.drain(..own).collect();
        frames.extend(
            self.frames
                .range(..self.frames_up_to(track.reach()))
                .filter(|word| word.weakest() < Confidence::VERIFIED)
                .cloned(),
        );
        track.place_frames(frames);
        Some(track)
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
