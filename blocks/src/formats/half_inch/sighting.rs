//! What a deframer has found between two gaps.

use std::ops::Range;

use super::{Character, Code, Row, ones_of};
use crate::dsp::quantile;
use crate::packet::{BitTrack, Burst, Origin, Payload};
use crate::records::{Parity, Reading, TrackFigures};

/// The noise of a gap seldom has this much more power than usual.
const LOUD: f32 = 2.0;

/// One way to take some rows for a block.
#[derive(Clone, Debug)]
pub(super) struct Framing {
    /// Its data and then its check characters, by channel.
    pub(super) rows: Vec<Row>,
    pub(super) parity: Parity,
    /// Unless the code looks the same both ways.
    pub(super) is_backward: Option<bool>,
    /// How unlikely it is, in nats.
    pub(super) cost: f32,
    /// Its start and its end are sure.
    pub(super) is_whole: bool,
}

#[derive(Clone, Debug)]
pub(super) enum Content {
    /// The likeliest framing first.
    Block(Vec<Framing>),
    /// It has a signal on these channels.
    Mark(Character),
    /// A signal with room for so many characters, which it does not show.
    Unreadable(usize),
    /// On this channel.
    IdBurst(usize),
    /// Too little for a block, on these channels. It is noise, unless it is what is left of a tape mark.
    Click(Character),
}

/// What a burst of PE or NRZI holds, with the tracks in line but not yet in order or checked.
#[derive(Clone, Debug)]
pub struct Sighting {
    pub(super) code: Code,
    pub(super) content: Content,
    /// The chance that the tracks are out of line.
    pub(super) skew_risk: f32,
    /// Its tracks are in the order of the capture's channels.
    pub(super) reading: Reading,
}

impl Sighting {
    pub(super) fn new(code: Code, content: Content, reading: Reading) -> Self {
        Sighting { code, content, skew_risk: 0.0, reading }
    }
}

impl Payload for Sighting {
    const NAME: &'static str = "characters";
    type Plain = u8;

    fn flatten(&self, _: &Origin, out: &mut Vec<u8>) {
        if let Content::Block(framings) = &self.content {
            let rows = framings.iter().take(1).flat_map(|framing| &framing.rows);
            out.extend(rows.map(|row| self.code.byte(ones_of(row))));
        }
    }
}

/// Where these cells of a burst lie, and how each channel read.
pub(crate) fn reading_of(tracks: &[BitTrack], cells: &Range<usize>, origin: &Origin) -> Reading {
    let figures = |(channel, track): (usize, &BitTrack)| TrackFigures {
        channel,
        level: track.level,
        snr_db: track.snr_db,
        ..TrackFigures::default()
    };
    let place = |cells: Range<usize>| origin.clock.as_ref().map(|clock| clock.place(cells));
    let sample = |cell: usize| place(cell..cell + 1).map(|place| place.sample as u64);
    Reading {
        samples: sample(cells.start)
            .zip(sample(cells.end))
            .map_or(origin.span.clone(), |(start, end)| start..end),
        samples_per_cell: place(cells.clone()).map(|place| place.samples_per_cell),
        tracks: tracks.iter().enumerate().map(figures).collect(),
        ..Reading::default()
    }
}

/// The same for a burst whose cells show nothing.
pub(super) fn reading_of_all(tracks: &[BitTrack], origin: &Origin) -> Reading {
    let cells = 0..tracks[0].bits.len();
    Reading { samples: origin.span.clone(), ..reading_of(tracks, &cells, origin) }
}

/// Enters the cells by which each channel is `late`, as measured from the middle one.
pub(crate) fn set_skews(reading: &mut Reading, late: impl Fn(usize) -> Option<f32>) {
    let all = || (0..reading.tracks.len()).filter_map(&late);
    let middle = quantile(all(), 0.5);
    let skews = || all().map(|skew| skew - middle);
    reading.measured.skew =
        skews().reduce(f32::max).zip(skews().reduce(f32::min)).map(|(last, first)| last - first);
    for track in &mut reading.tracks {
        track.skew = late(track.channel).map(|skew| skew - middle);
    }
}

/// The channels of a burst that stand out from the gaps.
pub(super) fn loud_channels(burst: &Burst) -> Character {
    burst.contrasts.iter().rev().fold(0, |loud, &own| loud << 1 | Character::from(own > LOUD))
}
