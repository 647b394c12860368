//! Counting the fields, and those that fill the breaks between recordings.

use serde::{Deserialize, Serialize};

use super::System;

/// Gives each field its number. The even ones are first fields, and they start again with each system.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Numbering {
    next: Option<u64>,
    /// How much shorter the output is than the breaks were, since first and second fields must take turns.
    /// It is a whole number of `STEPS`, so that a checkpoint holds it exactly.
    owed: i64,
    #[serde(default)]
    system: Option<System>,
}

/// The steps that a field's time is counted in.
const STEPS: f64 = 1e6;

/// A longer break, in fields, may have held one, and so always gets a placeholder.
const ROOM_FOR_A_FIELD: f64 = 0.95;

impl Numbering {
    /// The count of fields that is nearest to `due`, and after which the turn is that of such a field.
    pub(super) fn filling(&self, due: f64, is_first: Option<bool>) -> u64 {
        let Some(is_first) = is_first else { return due.round() as u64 };
        let odd = (self.next.unwrap_or(0) + u64::from(!is_first)) % 2;
        2 * ((due - odd as f64) / 2.0).round() as u64 + odd
    }

    /// The number of a field, and the fields that are missing before it. `gap` is the break before it, in fields.
    /// A progressive field is neither a first nor a second, and takes any turn.
    pub(super) fn count(&mut self, system: System, is_first: Option<bool>, gap: Option<f64>) -> (u64, u64) {
        if self.system.is_some_and(|last| last != system) {
            *self = Numbering::default();
        }
        self.system = Some(system);
        let mut missing = 0;
        if let Some(gap) = gap.filter(|_| self.next.is_some()) {
            let due = gap + self.owed as f64 / STEPS;
            missing = self.filling(due, is_first);
            if missing == 0 && gap > ROOM_FOR_A_FIELD {
                missing = self.filling(1.0, is_first);
            }
            self.owed = ((due - missing as f64) * STEPS).round() as i64;
        }
        let number = self.next.unwrap_or(u64::from(is_first == Some(false))) + missing;
        self.next = Some(number + 1);
        (number, missing)
    }

    /// As it was with the break before the last field filled, and that field yet to come.
    pub(super) fn before_last(self) -> Self {
        Numbering { next: self.next.map(|next| next - 1), ..self }
    }
}
