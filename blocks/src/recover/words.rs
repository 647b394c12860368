//! Further attempts on a unit whose words are judged one by one: by a code before, by a check, or only by their erasures.

use super::attempts::stretches_of;
use super::{Identifiable, Judge};
use crate::dsp::{Moments, Samples, quantile};
use crate::packet::{Confidence, Origin, Packet, Word, Words};

/// The share of a track's length by which two readings may differ on where it lies.
const SLACK: f64 = 1.0 / 128.0;

/// The cells whose level is measured as one, and the share of the usual power below which they are a dropout.
const LEVEL_CELLS: f64 = 128.0;
const DROPOUT_POWER: f32 = 0.25;

/// A dropout erases up to so many times its own share of a track, and this share more while the PLL locks again.
const DROPOUT_SPREAD: f64 = 1.5;
const RELOCKING: f64 = 0.03;

/// Below this signal over noise at the detector, errors are common enough to seek a better clock.
const MARGINAL_SNR_DB: f32 = 14.0;

/// A reading with fewer erasures has the worse places too, and may show so much less signal over noise.
const SNR_SLACK_DB: f32 = 1.0;

/// Whether another reading is of the track at this place in the capture.
pub(super) fn is_same_place(own: &Packet<Words>, other: &Packet<Words>) -> bool {
    own.origin.track.as_ref().zip(other.origin.track.as_ref()).is_some_and(|(own, other)| {
        let nearer_end =
            (other.extent.start - own.extent.start).abs().min((other.extent.end - own.extent.end).abs());
        nearer_end < SLACK * (own.extent.end - own.extent.start)
    })
}

/// Takes the labels of another reading of a track, unless that has fewer rows.
pub(super) fn take_labels(own: &mut Origin, other: Origin) {
    let (Some(track), Some(other)) = (own.track.as_deref_mut(), other.track) else { return };
    if other.rows_read >= track.rows_read {
        track.auxiliary = other.auxiliary.or(track.auxiliary.take());
        if other.identification.is_some() && (other.identification_is_sure || !track.identification_is_sure) {
            track.identification = other.identification;
            track.identification_is_sure = other.identification_is_sure;
        }
        if other.claimed_addresses.len() >= track.claimed_addresses.len() {
            track.claimed_addresses = other.claimed_addresses;
        }
    }
}

/// The same with the counts of its rows, where the words are no longer those rows.
fn take_labels_and_counts(own: &mut Origin, other: Origin) {
    let counts = other.track.as_ref().map(|track| (track.rows_read, track.rows_lost));
    take_labels(own, other);
    if let Some((track, (read, lost))) = own.track.as_deref_mut().zip(counts) {
        track.rows_read = track.rows_read.max(read);
        track.rows_lost = track.rows_lost.min(lost);
    }
}

/// Whether it is all of a track, from one place on the tape.
fn is_whole(packet: &Packet<Words>) -> bool {
    packet.origin.track.as_ref().is_some_and(|track| !track.partial && !track.may_be_spliced)
}

/// Reads a track again while a code leaves any of its words unverified.
pub(super) struct UntilVerified;

impl Judge<Words> for UntilVerified {
    fn wants_more(&self, packet: &Packet<Words>) -> bool {
        let words = &packet.payload.words;
        // One that reads cleanly and fails throughout was not written with these codes, and would read the same again.
        let is_uncoded = packet.origin.track.as_ref().is_some_and(|track| track.reads_cleanly)
            && !words.iter().any(Word::is_verified);
        is_whole(packet) && !is_uncoded && !words.iter().all(Word::is_verified)
    }

    fn take_better(&self, packet: &mut Packet<Words>, found: Vec<Packet<Words>>, attempt: u32) -> bool {
        let is_one_channel = packet.origin.samples.windows(2).all(|pair| pair[0].channel == pair[1].channel);
        let is_this = |found: &Packet<Words>| {
            // Read alone, a track knows the order of its parts and its channels only by its address.
            let has_address =
                found.origin.track.as_ref().is_some_and(|track| !track.claimed_addresses.is_empty());
            let is_in_order =
                packet.is_same(found).map_or(has_address, |same| same && (has_address || is_one_channel));
            is_same_place(packet, found) && is_whole(found) && is_in_order
        };
        let Some(found) = found.into_iter().find(is_this) else { return true };
        take_labels_and_counts(&mut packet.origin, found.origin);
        // Each attempt is a further chance for a wrong word to pass. These shares of the bound add up to a half.
        let discounted = |sure: Confidence| Confidence::from_bits(sure.bits().saturating_sub(attempt + 1));
        for (word, mut new) in packet.payload.words.iter_mut().zip(found.payload.words) {
            new.confidence.iter_mut().for_each(|sure| *sure = discounted(*sure));
            if new.is_verified() && !word.is_verified() {
                *word = new;
            }
        }
        true
    }
}

/// Reads a track again while it is noisy, or has more erasures than its dropouts explain. Its code comes later, and
/// spans many tracks.
pub(super) struct UntilRead;

fn erased_share(packet: &Packet<Words>) -> f64 {
    let all = packet.payload.words.iter().flat_map(|word| &word.confidence);
    all.filter(|&&sure| sure == Confidence::ERASED).count() as f64 / packet.payload.byte_count().max(1) as f64
}

fn snr_db(packet: &Packet<Words>) -> f32 {
    packet.origin.track.as_ref().and_then(|track| track.snr_db).unwrap_or(f32::NAN)
}

/// The share of a track's samples that lie in dropouts.
fn dropout_share(origin: &Origin) -> f64 {
    let mut powers = Vec::new();
    for Packet { payload: stretch, .. } in stretches_of(origin) {
        for samples in stretch.samples().chunks_exact((LEVEL_CELLS * stretch.samples_per_cell()) as usize) {
            powers.push(Moments::power_of(Samples::Wide(samples)));
        }
    }
    let usual = quantile(powers.iter().copied(), 0.95);
    powers.iter().filter(|&&power| power < DROPOUT_POWER * usual).count() as f64 / powers.len().max(1) as f64
}

impl Judge<Words> for UntilRead {
    fn wants_more(&self, packet: &Packet<Words>) -> bool {
        let has_lost_rows = packet.origin.track.as_ref().is_some_and(|track| track.rows_lost > 0);
        let explained = || match dropout_share(&packet.origin) {
            0.0 => 0.0,
            share => RELOCKING + DROPOUT_SPREAD * share,
        };
        snr_db(packet) < MARGINAL_SNR_DB || (has_lost_rows && erased_share(packet) > explained())
    }

    /// No check can tell which of two bytes is right, so the cleaner reading is taken whole.
    fn take_better(&self, packet: &mut Packet<Words>, found: Vec<Packet<Words>>, _: u32) -> bool {
        let is_cleaner = |found: &Packet<Words>| {
            let gain_db = snr_db(found) - snr_db(packet);
            let [own, theirs] = [&*packet, found].map(erased_share);
            (theirs <= own && gain_db > 0.0) || (theirs < own && gain_db > -SNR_SLACK_DB)
        };
        let is_this = |found: &Packet<Words>| {
            is_same_place(packet, found) && found.payload.byte_count() == packet.payload.byte_count()
        };
        if let Some(found) = found.into_iter().find(|found| is_this(found) && is_cleaner(found)) {
            packet.origin.track.iter_mut().for_each(|track| track.snr_db = Some(snr_db(&found)));
            packet.payload.words = found.payload.words;
            take_labels_and_counts(&mut packet.origin, found.origin);
        }
        true
    }
}

/// Reads a block again until its one word passes a check, such as a CRC.
pub(super) struct UntilChecked<C>(pub(super) C);

impl<C: Fn(&Word) -> bool + Send + Sync> Judge<Words> for UntilChecked<C> {
    fn wants_more(&self, packet: &Packet<Words>) -> bool {
        !packet.payload.words.iter().any(&self.0)
    }

    fn take_better(&self, packet: &mut Packet<Words>, found: Vec<Packet<Words>>, _: u32) -> bool {
        if let Some(passed) = found.into_iter().find(|found| !self.wants_more(found)) {
            packet.payload = passed.payload;
        }
        true
    }
}
