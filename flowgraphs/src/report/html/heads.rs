//! The envelope of each head, and what is the matter with any.

use maud::{Markup, html};
use tapeflow_blocks::output::Envelope;

use super::survey::Sums;
use super::{WIDE, section};
use crate::report::plot::{Line, Plot};

/// A head is weak with less than this share of the best one's level, or with so much less signal over noise.
const WEAK_LEVEL: f32 = 0.6;
const WEAK_DB: f64 = 4.0;

/// It is clogged if it gave less than this share of the good tracks that the best one did, which had at least so many.
const CLOGGED: f64 = 0.6;
const FEWEST_TRACKS: u64 = 2;

/// The guides need setting if an eighth of the track has less than this share of the best eighth's level.
const SAGGING: f32 = 0.78;

fn mean(levels: &[f32]) -> f32 {
    levels.iter().sum::<f32>() / levels.len() as f32
}

fn sag(envelopes: &[Envelope]) -> Option<String> {
    let seen: Vec<&Envelope> = envelopes.iter().filter(|head| head.tracks > 0).collect();
    let eighth = |index: usize| {
        let of_head = |head: &&Envelope| {
            mean(&head.mean[index * head.mean.len() / 8..(index + 1) * head.mean.len() / 8])
        };
        seen.iter().map(of_head).sum::<f32>()
    };
    let best = (0..8).map(eighth).fold(0.0, f32::max);
    let place = match [0, 7].map(|index| eighth(index) < SAGGING * best) {
        [true, true] => "both ends",
        [true, false] => "the start",
        [false, true] => "the end",
        [false, false] => return None,
    };
    Some(format!("The level sags toward {place} of the tracks. Set the guides, and check the tension."))
}

/// A sentence for each head that does worse than the others, and for the guides.
pub(super) fn advice(heads: &[Sums], envelopes: &[Envelope]) -> Vec<String> {
    let good = |head: usize| heads.get(head).map_or(0, |sums| sums.tracks - sums.failed);
    let level = |head: usize| envelopes.get(head).map_or(f32::NAN, |envelope| mean(&envelope.mean));
    let snr_db = |head: usize| heads.get(head).map_or(f64::NAN, Sums::snr_db);
    let all = || 0..heads.len().max(envelopes.len());
    let most_good = all().map(good).max().unwrap_or(0);
    let best_level = all().map(level).fold(0.0, f32::max);
    let best_snr = all().map(snr_db).fold(0.0, f64::max);
    let of_head = |head: usize| {
        if most_good >= FEWEST_TRACKS && (good(head) + 1) as f64 <= CLOGGED * (most_good + 1) as f64 {
            Some(format!(
                "Head {head} seems clogged: {} of its tracks are verified, and {most_good} of the best head’s. Clean it.",
                good(head)
            ))
        } else if level(head) < WEAK_LEVEL * best_level || snr_db(head) < best_snr - WEAK_DB {
            let decibels = f64::from(20.0 * (best_level / level(head)).log10()).max(best_snr - snr_db(head));
            Some(format!("Head {head} is weak: {decibels:.0} dB under the best. It may be dirty or worn."))
        } else {
            None
        }
    };
    all().filter_map(of_head).chain(sag(envelopes)).collect()
}

pub(super) fn envelopes(envelopes: &[Envelope]) -> Markup {
    let line = |(head, envelope): (usize, &Envelope)| {
        let place = |part: usize| 100.0 * (part as f64 + 0.5) / envelope.mean.len() as f64;
        let points =
            envelope.mean.iter().enumerate().map(|(part, &level)| [place(part), 100.0 * f64::from(level)]);
        Line::new(&if envelopes.len() > 1 { format!("head {head}") } else { String::new() }, points.collect())
    };
    let lines = envelopes.iter().enumerate().map(line).collect();
    let plot = Plot {
        y_includes: vec![0.0],
        ..Plot::new(WIDE, "% of the way along the track", "rms, % of full scale", lines)
    };
    let hint = "The mean of each head’s tracks. It should be flat: a slope or a dip means that the guides need setting.";
    html! { @if !envelopes.is_empty() { (section("Envelopes", hint, plot.markup())) } }
}
