//! The table of how a tape stands against its standard.

use maud::{Markup, html};

use super::section;
use crate::report::conformance::{Check, Standing};

fn number(value: f64) -> String {
    if value != 0.0 && value.abs() < 0.01 { format!("{value:.1e}") } else { value.to_string() }
        .replace('-', "−")
}

fn limit(check: &Check) -> String {
    let range = |&[least, most]: &[f64; 2]| match least {
        0.0 => format!("up to {}", number(most)),
        _ => format!("{} to {}", number(least), number(most)),
    };
    check.limit.iter().map(range).collect::<Vec<_>>().join(", or ")
}

fn verdict(check: &Check) -> Markup {
    match check.verdict {
        Standing::Met => html! { "met" },
        Standing::NotMet if check.advisory => html! { "not met, but only advised" },
        Standing::NotMet => html! { b.bad { "not met" } },
        Standing::TooShort => html! { "too short to tell" },
        Standing::NoLimit => html! { "no limit" },
        Standing::NotMeasured => html! { "not measured" },
    }
}

/// The names of the limits that are not met, as a sentence.
pub(super) fn summary(checks: &[Check]) -> Option<String> {
    let failed: Vec<&str> = checks
        .iter()
        .filter(|check| check.verdict == Standing::NotMet && !check.advisory)
        .map(|check| check.name)
        .collect();
    (!failed.is_empty()).then(|| format!("It does not meet its standard in: {}.", failed.join(", ")))
}

pub(super) fn table(checks: &[Check]) -> Markup {
    let body = html! {
        table.checks {
            tr { @for name in ["figure", "measured", "limit", "verdict", "clause"] { th { (name) } } }
            @for check in checks {
                tr {
                    td { (check.name) @if !check.unit.is_empty() { ", " (check.unit) } div.hint { (check.remark) } }
                    td { (check.value.map_or("–".into(), number)) }
                    td { (limit(check)) }
                    td { (verdict(check)) }
                    td.hint { (check.clause) }
                }
            }
        }
    };
    html! { @if !checks.is_empty() { (section("Conformance", "A tape outside a limit may still play without a loss.", body)) } }
}
