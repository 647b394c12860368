//! The block that works further on the tracks that plain decoding would lose.

use std::ops::Range;

use anyhow::Result;

use crate::ecc::ProductCode;
use crate::packet::{Confidence, Packet, Stretch, Track, Word, Words};
use crate::runtime::{Chain, Stage};

/// A share of wrong bytes that no other way of reading brings down far enough.
const HOPELESS: f32 = 0.05;

/// Passes on a track that has enough verified rows. Any other has its two codes decoded by turns, and then is read
/// again from its samples in other ways, until one serves.
pub struct Retry {
    /// Without it, it takes the frames of a stretch.
    code: Option<ProductCode>,
    /// Each goes from stretches to the rows of tracks.
    attempts: Option<Vec<Chain>>,
}

/// The rows of a track whose samples have a gap are left unchecked, and only the outer code may speak for them.
fn is_spliced(rows: &[Word]) -> bool {
    rows.iter().any(|row| row.weakest() == Confidence::UNCHECKED)
}

/// Whether a soft detector expects even the better rows to have far more errors than iteration mends.
fn is_hopeless(rows: &[Word]) -> bool {
    let expected_errors = |row: &Word| match row.as_read.as_deref() {
        Some(read) if !read.reliability.is_empty() => Some(
            (0..read.bytes.len()).map(|place| read.reliability_at(place).chance_of_error()).sum::<f32>()
                / read.bytes.len() as f32,
        ),
        _ => (row.weakest() >= Confidence::VERIFIED).then_some(0.0),
    };
    let shares: Vec<f32> = rows.iter().filter_map(expected_errors).collect();
    shares.len() > rows.len() / 2
        && shares.iter().filter(|&&share| share < HOPELESS).count() < shares.len() / 4
}

fn verified_samples(rows: &[Word], track: &Track) -> Vec<Range<f64>> {
    let row_samples = 0.95 * (track.extent.end - track.extent.start) / rows.len() as f64;
    let places = rows.iter().filter(|row| row.weakest() >= Confidence::VERIFIED).filter_map(|row| row.place);
    places.map(|place| place.sample..place.sample + row_samples).collect()
}

impl Retry {
    /// It makes these `attempts` in turn. With `None` it does not even iterate the codes.
    pub fn new(code: ProductCode, attempts: Option<Vec<Chain>>) -> Self {
        Retry { code: Some(code), attempts }
    }

    /// One that follows a [`Deframer`](crate::frames::Deframer). It reads a stretch again while any frame in it fails.
    pub fn of_frames(attempts: Option<Vec<Chain>>) -> Self {
        Retry { code: None, attempts }
    }

    /// The same track, as another chain reads it.
    fn read_again(
        code: &ProductCode,
        chain: &Chain,
        stretch: Stretch,
        track: &Track,
    ) -> Option<Packet<Words>> {
        let span = stretch.first_sample()..stretch.first_sample() + stretch.view().len() as u64;
        let mut packet = Packet::new(stretch);
        packet.origin.span = span;
        let slack = (track.extent.end - track.extent.start) / 128.0;
        let is_this = |found: &Packet<Words>| {
            let near = |other: &Track| {
                (other.extent.start - track.extent.start)
                    .abs()
                    .min((other.extent.end - track.extent.end).abs())
                    < slack
            };
            found.origin.track.as_deref().is_some_and(near) && code.fits(&found.payload.words)
        };
        // A chain fails when it finds no track, which is only one more attempt that did not serve.
        let found: Vec<Packet<Words>> = chain.run(packet).ok()?;
        found.into_iter().find(is_this).filter(|found| !is_spliced(&found.payload.words))
    }
}

/// Keeps the surer of each row. Rows that are equally in doubt go to the later reading, as its detector is better.
fn take_better(rows: &mut [Word], track: &mut Track, found: Packet<Words>) {
    let Some(other) = found.origin.track else { return };
    if other.rows_read >= track.rows_read {
        track.auxiliary = other.auxiliary.or(track.auxiliary.take());
        track.identification = other.identification.or(track.identification.take());
        if other.claimed_addresses.len() >= track.claimed_addresses.len() {
            track.claimed_addresses = other.claimed_addresses;
        }
    }
    for (row, mut new) in rows.iter_mut().zip(found.payload.words) {
        if new.weakest() > row.weakest() || (new.weakest() == row.weakest() && new.as_read.is_some()) {
            *row = new;
        } else if row.weakest() < Confidence::VERIFIED {
            row.as_read = new.as_read.take().or(row.as_read.take());
        }
    }
}

impl Stage for Retry {
    type In = Words;
    type Out = Words;

    fn process(&self, mut packet: Packet<Words>) -> Result<Packet<Words>> {
        let Some(code) = &self.code else {
            super::frames::read_again(&mut packet, self.attempts.as_deref().unwrap_or_default());
            return Ok(packet);
        };
        let rows = &mut packet.payload.words;
        let origin = &mut packet.origin;
        let (Some(attempts), Some(track)) = (&self.attempts, origin.track.as_deref_mut()) else {
            return Ok(packet);
        };
        if !code.fits(rows) || code.is_readable(rows) || is_spliced(rows) {
            return Ok(packet);
        }
        track.attempts += 1;
        if !code.correct(rows)
            && let Some(stretch) =
                Stretch::joined(&origin.samples, track.samples_with_margin(), track.samples_per_cell)
        {
            for chain in attempts {
                track.attempts += 1;
                let mut stretch = stretch.clone();
                stretch.verified = verified_samples(rows, track).into();
                let Some(found) = Retry::read_again(code, chain, stretch, track) else { continue };
                take_better(rows, track, found);
                if code.correct(rows) || is_hopeless(rows) {
                    break;
                }
            }
        }
        track.count_rows(rows);
        Ok(packet)
    }
}
