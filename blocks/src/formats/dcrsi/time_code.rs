//! The two readings of a scan's time code, and telling them apart.
//!
//! The definitions call it a binary count of milliseconds. 6.2.3.4.2.3 maps it onto the longitudinal track's, whose upper
//! four bytes count eighths of a second (7.8).

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::sat::{Sat, Zone};
use crate::output::{Basis, Ledger};
use crate::packet::{Packet, Words};

const TIME_CODE: &str = "time_code";

const EIGHTH_MS: u64 = 125;

/// The scans that may wait for the low byte to show how far it counts. The fastest recorder has 868 in an eighth of a second.
const MOST_WAITING: usize = 1024;

/// What the five bytes of a time code count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum TimeCode {
    /// Milliseconds.
    #[default]
    Binary,
    /// The low byte counts milliseconds up to 124, and the others eighths of a second.
    Eighths,
}

impl TimeCode {
    pub(super) fn encode(self, time_ms: u64) -> u64 {
        match self {
            TimeCode::Binary => time_ms,
            TimeCode::Eighths => ((time_ms / EIGHTH_MS) << 8) | (time_ms % EIGHTH_MS),
        }
    }

    pub(super) fn milliseconds(self, code: u64) -> u64 {
        match self {
            TimeCode::Binary => code,
            TimeCode::Eighths => (code >> 8) * EIGHTH_MS + (code & 0xFF),
        }
    }
}

/// What a run that starts further on takes over.
#[derive(Serialize, Deserialize)]
struct Learned {
    time_code: TimeCode,
}

/// Holds scans back until their time codes show which reading they have.
#[derive(Debug, Default)]
pub(super) struct TimeSurvey {
    pub(super) found: Option<TimeCode>,
    last_code: Option<u64>,
    waiting: VecDeque<Packet<Words>>,
    /// The two readings differ on some scan that has come.
    is_ambiguous: bool,
}

impl TimeSurvey {
    pub(super) fn push(&mut self, mut scan: Packet<Words>, ledger: &Ledger) {
        let sat = Sat::read(&scan.payload.words[0]);
        if self.found.is_none()
            && let Some(code) =
                sat.time_code().filter(|_| sat.is_verified() && sat.zone() == Some(Zone::User))
        {
            self.take(code, ledger);
        }
        if self.is_holding() && scan.payload.words[0].is_verified() {
            // So many scans' samples would take much memory.
            scan.origin.samples.clear();
        }
        self.waiting.push_back(scan);
    }

    fn take(&mut self, code: u64, ledger: &Ledger) {
        let last = self.last_code.replace(code);
        let carries = |last: u64| last & 0xFF == EIGHTH_MS - 1 && code == (last | 0xFF) + 1;
        if code & 0xFF >= EIGHTH_MS {
            self.settle(TimeCode::Binary, ledger);
        } else if last.is_some_and(carries) {
            self.settle(TimeCode::Eighths, ledger);
        } else if last.is_none()
            && let Some(Learned { time_code }) = ledger.calibrations().at(TIME_CODE, 0)
        {
            self.settle(time_code, ledger);
        } else if code >= EIGHTH_MS && !std::mem::replace(&mut self.is_ambiguous, true) {
            let reading = "the time code is a binary count of milliseconds. --set zones.time_code=eighths is the other reading";
            ledger.add_convention(TIME_CODE, reading, Basis::Guessed);
        }
    }

    fn settle(&mut self, time_code: TimeCode, ledger: &Ledger) {
        self.found = Some(time_code);
        let reading = match time_code {
            TimeCode::Binary => "the time code is a binary count of milliseconds",
            TimeCode::Eighths => "the time code's low byte counts to 124, and the rest eighths of a second",
        };
        ledger.settled(TIME_CODE, reading, time_code == TimeCode::Binary);
        ledger.change_calibrations(|all| all.add(TIME_CODE, 0, &Learned { time_code }));
    }

    fn is_holding(&self) -> bool {
        self.found.is_none() && self.is_ambiguous
    }

    pub(super) fn pop(&mut self, has_ended: bool) -> Option<Packet<Words>> {
        let is_due = has_ended || !self.is_holding() || self.waiting.len() > MOST_WAITING;
        self.waiting.pop_front_if(|_| is_due)
    }
}
