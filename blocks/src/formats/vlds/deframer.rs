//! From data blocks to principal blocks, and their numbers.

use std::collections::VecDeque;

use anyhow::Result;

use super::code::MISCELLANEOUS;
use super::stagger::Stagger;
use super::tracks::{FoundTrack, TrackGatherer};
use super::*;
use crate::channel::STRETCH_SAMPLES;
use crate::failure::NoRecording;
use crate::output::Ledger;
use crate::packet::{Confidence, Packet, Place, RecentStretches, Track, Word, Words};
use crate::runtime::Serial;

/// A data block with more bytes erased is mostly wrong in the others too.
const MOST_ERASED: usize = 32;

/// A principal block reads cleanly if fewer than one of so many bytes are erased.
const CLEAN_BYTES: usize = 100;

/// So many tracks' lengths with no signal are a pause.
const PAUSE: f64 = 2.0;

/// The tracks whose samples are held: those of a principal block, with the gaps between them.
const HELD_TRACKS: f64 = 2.6;

fn is_readable(block: &Word) -> bool {
    block.confidence.iter().filter(|&&sure| sure == Confidence::ERASED).count() <= MOST_ERASED
}

/// The miscellaneous bits of a track, where they were read.
struct Miscellany(Vec<Option<bool>>);

impl Miscellany {
    fn of(track: &FoundTrack) -> Self {
        let bit = |block: &Option<Word>| {
            let block = block.as_ref().filter(|block| track.is_placed && is_readable(block))?;
            (block.confidence[BLOCK_BYTES] > Confidence::ERASED)
                .then(|| block.bytes[BLOCK_BYTES] & MISCELLANEOUS != 0)
        };
        Miscellany(track.blocks.iter().map(bit).collect())
    }

    /// The number that the copies vote for, bit by bit, and whether two or more of them stand behind each bit.
    fn number(&self) -> Option<(u64, bool)> {
        (0..NUMBER_BITS).try_fold((0, true), |(number, is_sure), bit| {
            let votes = |value| {
                (0..NUMBER_COPIES).filter(|copy| self.0[copy * NUMBER_BITS + bit] == Some(value)).count()
            };
            let ones = votes(true);
            let zeros = votes(false);
            (ones != zeros)
                .then_some((number | u64::from(ones > zeros) << bit, is_sure && ones.max(zeros) >= 2))
        })
    }

    /// Where two tracks are spliced, the copies differ and the vote may give a number that neither has.
    fn is_unanimous(&self) -> bool {
        let copies = |bit: usize| (0..NUMBER_COPIES).filter_map(move |copy| self.0[copy * NUMBER_BITS + bit]);
        (0..NUMBER_BITS).all(|bit| copies(bit).min() == copies(bit).max())
    }

    fn label(&self) -> Option<u32> {
        self.0[NUMBER_COPIES * NUMBER_BITS..][..LABEL_BITS]
            .iter()
            .try_rfold(0, |label, &bit| Some(label << 1 | u32::from(bit?)))
    }

    /// Whether it is the first track of a principal block, if it shows that. All others have zeros.
    fn is_first(&self) -> Option<bool> {
        let (number, is_sure) = self.number()?;
        match self.label() {
            _ if number != 0 => is_sure.then_some(true),
            Some(label) if label & REVISION != 0 => Some(true).filter(|_| label != REVISION),
            label => label.map(|_| false),
        }
    }
}

/// The tracks that the channels read at once.
#[derive(Clone, Debug)]
struct Half {
    tracks: Vec<Option<FoundTrack>>,
    extent: std::ops::Range<f64>,
}

impl Half {
    fn length(&self) -> f64 {
        self.extent.end - self.extent.start
    }

    fn is_placed(&self) -> bool {
        self.tracks.iter().flatten().any(|track| track.is_placed)
    }
}

/// Puts the data blocks of one or two channels together into principal blocks, and takes a vote on each one's number.
///
/// The channel whose tracks bear the numbers is channel 1, whichever way round the capture has them.
#[derive(Clone, Debug)]
pub struct VldsDeframer {
    format: Vlds,
    gatherers: Vec<TrackGatherer>,
    found: Vec<VecDeque<FoundTrack>>,
    first_channel: Option<usize>,
    /// A first half that waits for its second.
    first: Option<Half>,
    /// Where the last half ended, and whether it was a first one.
    last: Option<(f64, bool)>,
    last_is_placed: bool,
    /// Its own bits showed whether it was a first one.
    last_is_shown: bool,
    stagger: Stagger,
    /// Between halves, as a share of one.
    gap: Option<f64>,
    /// The samples that the principal blocks to come may lie in.
    stretches: RecentStretches,
    samples_seen: u64,
    samples_per_cell: f64,
    has_whole_track: bool,
    given: u64,
}

impl VldsDeframer {
    /// The deframer for this format.
    pub fn new(format: Vlds) -> Self {
        VldsDeframer {
            format,
            gatherers: vec![TrackGatherer::new(format); format.channels],
            found: vec![VecDeque::new(); format.channels],
            first_channel: (format.channels == 1).then_some(0),
            first: None,
            last: None,
            last_is_placed: false,
            last_is_shown: false,
            stagger: Stagger::default(),
            gap: None,
            stretches: RecentStretches::default(),
            samples_seen: 0,
            samples_per_cell: 0.0,
            has_whole_track: false,
            given: 0,
        }
    }

    /// Keeps the stagger of the channels in a ledger, for a run that starts further on, and tells it if they slip.
    #[doc(hidden)]
    pub fn keeping_in(self, ledger: &Ledger, name: &str) -> Self {
        VldsDeframer { stagger: Stagger::kept_in(ledger, name), ..self }
    }

    /// Takes the channels to be in step at the start, even if one of them has its first tracks alone.
    pub fn starting_in_step(self) -> Self {
        VldsDeframer { stagger: self.stagger.starting_in_step(), ..self }
    }

    fn advance_to(&mut self, sample: f64, out: &mut Vec<Packet<Words>>) -> Result<()> {
        for (gatherer, found) in self.gatherers.iter_mut().zip(&mut self.found) {
            for track in gatherer.advance_to(sample) {
                if track.is_foreign && !self.has_whole_track {
                    return Err(NoRecording::without_tracks().into());
                }
                self.has_whole_track |= track.blocks.iter().all(Option::is_some);
                self.samples_per_cell = track.samples_per_cell;
                found.push_back(track);
            }
        }
        let slack = self.format.track_cells() as f64 * self.samples_per_cell / 2.0;
        while let Some(start) =
            self.found.iter().filter_map(|found| Some(found.front()?.extent.start)).reduce(f64::min)
        {
            let may_come = |(gatherer, found): (&TrackGatherer, &VecDeque<FoundTrack>)| {
                found.is_empty() && gatherer.earliest(sample, self.samples_per_cell) < start + slack
            };
            if self.gatherers.iter().zip(&self.found).any(may_come) {
                break;
            }
            let is_due = |track: &mut FoundTrack| track.extent.start < start + slack;
            let tracks: Vec<_> = self.found.iter_mut().map(|found| found.pop_front_if(is_due)).collect();
            let merit = |track: &&FoundTrack| (track.is_placed, track.blocks.iter().flatten().count());
            let best = tracks.iter().flatten().max_by_key(merit);
            let Some(extent) = best.map(|track| track.extent.clone()) else { break };
            self.take(Half { tracks, extent }, out);
        }
        Ok(())
    }

    /// Whether a half is the first of its principal block, if its miscellaneous bits show that.
    fn shows_first(&mut self, half: &Half) -> Option<bool> {
        let shown: Vec<Option<bool>> =
            half.tracks.iter().map(|track| Miscellany::of(track.as_ref()?).is_first()).collect();
        self.first_channel = shown.iter().position(|&shown| shown == Some(true)).or(self.first_channel);
        match self.first_channel {
            Some(channel) => shown[channel],
            None => shown.iter().all(Option::is_some).then_some(false),
        }
    }

    fn take(&mut self, half: Half, out: &mut Vec<Packet<Words>>) {
        let gap = self.last.map(|(end, _)| (half.extent.start - end) / half.length());
        let usual = self.gap.unwrap_or(gap.filter(|gap| gap.abs() < 0.5).unwrap_or(0.0));
        let skipped = gap
            .map(|gap| if gap.abs() < 0.5 { 0.0 } else { ((gap - usual) / (1.0 + usual)).round() })
            .filter(|count| (0.0..32.0).contains(count));
        let by_timing =
            self.last.zip(skipped).map(|((_, was_first), skipped)| was_first == (skipped % 2.0 == 1.0));
        let shown = self.shows_first(&half);
        let is_first = shown.or(by_timing).unwrap_or(true);
        let in_step = gap.is_some_and(|gap| (gap - usual).abs() < 0.002);
        self.stagger.watch(&half.tracks, is_first, gap > Some(PAUSE));
        // Channel 1 may have lost just one track, which leaves the stagger as it was.
        let misses_its_turn = in_step && self.last_is_shown && shown.is_some() && shown != by_timing;
        if misses_its_turn && self.format.channels > 1 {
            self.stagger.slip(half.extent.start);
        }
        self.last_is_shown = shown.is_some();
        // The ends of a half that is not placed are a guess, and would teach a wrong gap.
        self.gap =
            gap.filter(|_| skipped == Some(0.0) && half.is_placed() && self.last_is_placed).or(self.gap);
        self.last = Some((half.extent.end, is_first));
        self.last_is_placed = half.is_placed();
        let waiting = self.first.take();
        if !is_first && skipped == Some(0.0) {
            return self.send([waiting, Some(half)], in_step, out);
        }
        self.send([waiting, None], true, out);
        if is_first { self.first = Some(half) } else { self.send([None, Some(half)], true, out) }
    }

    fn send(&mut self, mut halves: [Option<Half>; 2], in_step: bool, out: &mut Vec<Packet<Words>>) {
        let pace = 1.0 + self.gap.unwrap_or(0.0);
        let extent = match &halves {
            [Some(first), Some(second)] => first.extent.start..second.extent.end,
            [Some(first), None] => first.extent.start..first.extent.end + pace * first.length(),
            [None, Some(second)] => second.extent.start - pace * second.length()..second.extent.end,
            [None, None] => return,
        };
        let mut tracks = Vec::new();
        let channels = self.format.channels;
        for channel in (0..channels).map(|n| (n + self.first_channel.unwrap_or(0)) % channels) {
            tracks.extend(halves.iter_mut().map(|half| half.as_mut()?.tracks[channel].take()));
        }
        let found = || tracks.iter().flatten();
        let samples_per_cell =
            found().map(|track| track.samples_per_cell).sum::<f64>() / found().count() as f64;
        let slack = BLOCK_CELLS as f64 * samples_per_cell;
        let miscellany = tracks[0].as_ref().map(Miscellany::of).filter(|bits| bits.is_first() != Some(false));
        // Zero is also what a second track reads, if a splice puts a first track's label after it.
        let number = miscellany.as_ref().and_then(|bits| {
            bits.number().map(|(number, is_sure)| (number, is_sure && number != 0 && bits.is_unanimous()))
        });
        let mut track = Track {
            partial: extent.start < -slack,
            extent,
            samples_per_cell,
            claimed_addresses: number
                .map_or(Vec::new(), |(number, is_sure)| vec![number; 1 + usize::from(is_sure)]),
            auxiliary: miscellany.and_then(|bits| bits.label()).map(label_bytes),
            may_be_spliced: !in_step || found().any(|track| track.is_spliced),
            unplaced: self.stagger.has_slipped(),
            ..Track::default()
        };
        let blocks = tracks
            .into_iter()
            .flat_map(|track| track.map_or(vec![None; self.format.blocks()], |track| track.blocks));
        let (words, read): (Vec<Word>, Vec<Option<Place>>) = blocks.map(finished).unzip();
        let erased =
            words.iter().flat_map(|word| &word.confidence).filter(|&&sure| sure == Confidence::ERASED);
        track.reads_cleanly = erased.count() * CLEAN_BYTES < words.len() * BLOCK_BYTES;
        track.snr_db = Place::snr_db(read.iter().flatten());
        track.rows_read = read.iter().flatten().count() as u32;
        track.rows_lost = read.len() as u32 - track.rows_read;
        track.profile = Track::profile_of(&read.iter().map(|place| place.map(|_| 0)).collect::<Vec<_>>());
        let mut packet = Packet::numbered(self.given, words.into_iter().collect());
        packet.origin.span = track.extent.start as u64..(track.extent.end as u64).min(self.samples_seen);
        packet.origin.samples = self.stretches.around(&track.samples_with_margin());
        packet.origin.track = Some(track.into());
        self.given += 1;
        out.push(packet);
    }
}

/// The bytes of a data block, and its place if it could be read.
fn finished(block: Option<Word>) -> (Word, Option<Place>) {
    let mut word = block.unwrap_or_else(|| Word::given(&[]));
    word.resize(BLOCK_BYTES);
    let place = word.place.filter(|_| is_readable(&word));
    if place.is_none() {
        word.confidence.fill(Confidence::ERASED);
    }
    (word, place)
}

impl Serial for VldsDeframer {
    type In = Packet<Words>;
    type Out = Packet<Words>;

    fn feed(&mut self, packets: &[Packet<Words>], out: &mut Vec<Packet<Words>>) -> Result<()> {
        for Packet { payload, origin } in packets {
            self.samples_seen = self.samples_seen.max(origin.span.end);
            let stretch = origin.samples.first();
            let stretch_cells =
                stretch.map_or(0.0, |stretch| STRETCH_SAMPLES as f64 / stretch.samples_per_cell());
            self.stretches.add(origin, HELD_TRACKS * self.format.track_cells() as f64 + 2.0 * stretch_cells);
            if let Some(gatherer) = self.gatherers.get_mut(origin.channel) {
                payload.words.iter().for_each(|word| gatherer.push(word.clone()));
            }
            // The stretch before may yet come again, with another calibration.
            self.advance_to(origin.span.start as f64 - STRETCH_SAMPLES as f64, out)?;
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Words>>) -> Result<()> {
        let given = out.len();
        self.advance_to(f64::INFINITY, out)?;
        let waiting = self.first.take();
        self.send([waiting, None], true, out);
        for track in out[given..].iter_mut().filter_map(|packet| packet.origin.track.as_mut()) {
            track.partial |=
                track.extent.end > self.samples_seen as f64 + BLOCK_CELLS as f64 * track.samples_per_cell;
        }
        if self.given == 0 { Err(NoRecording::without_tracks().into()) } else { Ok(()) }
    }
}
