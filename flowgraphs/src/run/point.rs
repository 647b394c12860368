//! Places and lengths on a tape, as users write them.

use std::str::FromStr;

use crate::Mistake;

/// A place, or a length.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Point {
    /// In samples of each channel: `2500000` or `2.5M`.
    Samples(u64),
    /// In the capture's time: `1.5s`, `500ms`, `10min` or `2h`.
    Seconds(f64),
    /// A track's address, or a record's number from 0: `@512`.
    Address(u64),
    /// The tape's time code, in milliseconds: `12:34:56.789`.
    TimeCode(u64),
}

fn parse(text: &str) -> Option<Point> {
    let sensible = |number: f64| Some(number).filter(|number| (0.0..9e15).contains(number));
    if let Some(address) = text.strip_prefix('@') {
        return address.trim().replace('_', "").parse().ok().map(Point::Address);
    } else if text.contains(':') {
        let parts: Vec<f64> =
            text.split(':').map(|part| sensible(part.parse().ok()?)).collect::<Option<_>>()?;
        let seconds = (parts.len() <= 4).then(|| {
            parts.iter().rev().zip([1.0, 60.0, 3600.0, 86_400.0]).map(|(part, unit)| part * unit).sum::<f64>()
        })?;
        return Some(Point::TimeCode((1e3 * seconds).round() as u64));
    }
    let seconds = |(unit, scale): (&str, f64)| {
        Some(text.to_lowercase().strip_suffix(unit)?.trim().parse::<f64>().ok()? * scale)
    };
    match [("ms", 1e-3), ("s", 1.0), ("min", 60.0), ("h", 3600.0)].into_iter().find_map(seconds) {
        Some(seconds) => sensible(seconds).map(Point::Seconds),
        None => sensible(crate::registry::parse_number(text)?)
            .filter(|number| number.fract() == 0.0)
            .map(|number| Point::Samples(number as u64)),
    }
}

impl FromStr for Point {
    type Err = Mistake;

    fn from_str(text: &str) -> Result<Self, Mistake> {
        parse(text.trim()).ok_or_else(|| Mistake::new("write samples like 2.5M, seconds like 1.5s, an address like @512, or time code like 12:34:56.789"))
    }
}
