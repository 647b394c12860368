//! The recorder's time: a day of the year and a time of day (6.8.2 i).

use std::fmt;
use std::time::{Instant, SystemTime};

use serde::{Deserialize, Serialize};

const DAY: u64 = 86_400_000;

/// Milliseconds from the start of day 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Time(pub(super) u64);

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let day = self.0 / DAY;
        let ms = self.0 % DAY;
        let day = if day == 0 { 0 } else { (day - 1) % 366 + 1 };
        write!(
            f,
            "{day:03}-{:02}:{:02}:{:02}.{:03}",
            ms / 3_600_000,
            ms / 60_000 % 60,
            ms / 1000 % 60,
            ms % 1000
        )
    }
}

/// A time as a command gives it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct GivenTime {
    day: Option<u64>,
    ms: u64,
}

/// Digits alone, with no sign.
pub(super) fn decimal(text: &str) -> Option<u64> {
    text.bytes().all(|byte| byte.is_ascii_digit()).then(|| text.parse().ok()).flatten()
}

impl GivenTime {
    pub(super) fn parse(text: &str) -> Option<Self> {
        let (day, rest) = match text.split_once('-') {
            Some((day, rest)) => (Some(decimal(day).filter(|&day| day <= 366)?), rest),
            None => (None, Some(text).filter(|text| text.starts_with(|first: char| first.is_ascii_digit()))?),
        };
        let (whole, fraction) = rest.split_once('.').unwrap_or((rest, ""));
        let mut ms = decimal(&format!("{fraction:0<3}")).filter(|_| fraction.len() <= 3)?;
        let mut parts = whole.split(':');
        for (limit, unit) in [(24, 3_600_000), (60, 60_000), (60, 1000)] {
            let part = parts.next().filter(|part| !part.is_empty()).map_or(Some(0), decimal);
            ms += unit * part.filter(|&part| part < limit)?;
        }
        parts.next().is_none().then_some(GivenTime { day, ms })
    }

    /// With no day of its own, it is taken on the day of `other`.
    pub(super) fn on_day_of(self, other: Time) -> Time {
        Time(self.day.unwrap_or(other.0 / DAY) * DAY + self.ms)
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Clock(Time, Instant);

impl Clock {
    pub(super) fn set_to(time: Time) -> Self {
        Clock(time, Instant::now())
    }

    /// The system's clock, in UTC.
    pub(super) fn system() -> Self {
        let mut ms = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        for year in 1970u64.. {
            let is_leap = year.is_multiple_of(4) && (!year.is_multiple_of(100) || year.is_multiple_of(400));
            let Some(later) = ms.checked_sub((365 + u64::from(is_leap)) * DAY) else { break };
            ms = later;
        }
        Clock::set_to(Time(ms + DAY))
    }

    pub(super) fn now(&self) -> Time {
        Time(self.0.0 + self.1.elapsed().as_millis() as u64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_times_of_6_8_2_are_read_and_others_are_not() {
        let read = |text| GivenTime::parse(text).map(|time| time.on_day_of(Time(7 * DAY + 5)).to_string());
        let texts = ["123-", "17", "17:30", "17:0:05", "17:30:05.232", "123-17", "123-17:30", "1:2:3.4"];
        let times = [
            "123-00:00:00.000",
            "007-17:00:00.000",
            "007-17:30:00.000",
            "007-17:00:05.000",
            "007-17:30:05.232",
            "123-17:00:00.000",
            "123-17:30:00.000",
            "007-01:02:03.400",
        ];
        assert_eq!(texts.map(|text| read(text).unwrap()), times);
        assert!(
            ["", "-", "367-", "24", "1:60", "1:2:3:4", "1.2345", "+1", "x", ":", "1-2-3"]
                .into_iter()
                .all(|text| read(text).is_none())
        );
    }
}
