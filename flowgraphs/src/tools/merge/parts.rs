//! Joining the parts of one capture. They do not overlap, so each follows the one before as it is.

use std::collections::BTreeSet;

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;
use tapeflow_blocks::output::{Ledger, Seams};

use super::Joined;
use crate::report::StoredReport;
use crate::run::MOST_PARTS;

/// Whether the runs are each part of a capture just once. If so, it puts them in order. It fails if they are parts, but not all.
pub(super) fn sort(runs: &mut [StoredReport]) -> Result<bool> {
    if runs.iter().any(|run| run.part.is_none()) {
        return Ok(false);
    }
    let index_of = |run: &StoredReport| run.part.map(|part| part.index);
    let family = |run: &StoredReport| {
        (run.identity.as_ref().map(|identity| identity.capture.clone()), run.part.map(|part| part.count))
    };
    let usual = runs
        .iter()
        .rev()
        .max_by_key(|run| runs.iter().take(64).filter(|other| family(other) == family(run)).count())
        .context("there is no part")?;
    let count = usual.part.map_or(0, |part| part.count).min(MOST_PARTS);
    let mut faults = Vec::new();
    let mut present = BTreeSet::new();
    for run in runs.iter() {
        let differs = if family(run).0 != family(usual).0 {
            "is a part of another capture"
        } else {
            "is one of another number of parts"
        };
        if family(run) == family(usual) {
            present.extend(index_of(run));
        } else {
            faults.push(format!("{} is foreign: it {differs} than {}", run.name(), usual.name()));
        }
        if run.summary.cut_short {
            faults.push(format!("{} was cut short. Play that part again", run.name()));
        }
    }
    let missing = (1..=count).filter(|index| !present.contains(index));
    faults.extend(missing.take(50).map(|index| format!("part {index}/{count} is missing")));
    ensure!(faults.is_empty(), "{}", faults.join("\n"));
    runs.sort_by(|a, b| (index_of(a), &a.path).cmp(&(index_of(b), &b.path)));
    if let Some(pair) = runs.windows(2).find(|pair| index_of(&pair[0]) == index_of(&pair[1])) {
        bail!(
            "{} and {} are the same part. Merge each set of parts first, and then the results",
            pair[0].name(),
            pair[1].name()
        );
    }
    if let Some(other) = runs.iter().find(|run| run.identity != runs[0].identity) {
        bail!("{} is foreign: it was played with other settings than {}", other.name(), runs[0].name());
    }
    check_seams(runs).map(|()| true)
}

/// Where a part lies in the whole.
#[derive(Clone, Copy, Default)]
struct Shift {
    bytes: u64,
    /// In a SIMH image, the records and the tape marks before it.
    records: u64,
    marks: u64,
    /// Its first track does not follow the last one before it on the tape.
    starts_segment: bool,
}

fn add(entry: &mut Value, key: &str, more: u64) {
    if let Some(value) = entry[key].as_u64() {
        entry[key] = value.saturating_add(more).into();
    }
}

/// Checks that each part starts with the track that the one before stopped at.
fn check_seams(parts: &[StoredReport]) -> Result<()> {
    for pair in parts.windows(2) {
        ensure!(
            !pair[0].part.is_some_and(|part| part.binds_later_parts),
            "{} has a fault that goes on into the later parts, which cannot see it: its notes say which. Play the capture in one run",
            pair[0].name()
        );
        let [earlier, later] =
            [&pair[0], &pair[1]].map(|run| run.part.map(|part| part.seams).unwrap_or_default());
        ensure!(
            Seams::agree(earlier.next, later.first.or(later.next)),
            "{} and {} differ on the track at their seam, so one may have lost or repeated data. Play them with a longer --set output.lead, or in other parts",
            pair[0].name(),
            pair[1].name()
        );
    }
    Ok(())
}

/// Copies the data.
fn copy(parts: &[StoredReport], joined: &mut Joined) -> Result<Vec<Shift>> {
    let mut shifts = Vec::new();
    let mut next = Shift { starts_segment: true, ..Shift::default() };
    for (run, seams) in parts.iter().filter_map(|run| Some((run, run.part?.seams))) {
        run.check(&run.output()?, |bytes| joined.write(bytes))?;
        shifts.push(next);
        next.bytes = joined.ledger.totals().bytes;
        next.starts_segment =
            if seams.first.is_some() { seams.next_starts_segment } else { next.starts_segment };
        if run.has_records() {
            run.read("tracks", |record: Value| {
                next.records += 1;
                next.marks += u64::from(record["kind"] == "mark");
                Ok(())
            })?;
        }
    }
    Ok(shifts)
}

/// Copies one list of each part, with its places counted in the whole.
fn copy_list(name: &str, parts: &[StoredReport], shifts: &[Shift], ledger: &Ledger) -> Result<()> {
    let mut last: Option<Value> = None;
    for (part, shift) in parts.iter().zip(shifts) {
        part.read(name, |entry: serde_json::Map<String, Value>| {
            let mut entry = Value::Object(entry);
            if name == "segments" && entry["offset"] == 0 && !shift.starts_segment {
                return Ok(());
            }
            ledger.change_totals(|totals| totals.segments += u64::from(name == "segments"));
            for (key, more) in [("offset", shift.bytes), ("address", shift.records), ("file", shift.marks)] {
                add(&mut entry, key, more);
            }
            match &mut last {
                Some(last) if entry["continued"] == true => {
                    add(last, "length", entry["length"].as_u64().unwrap_or(0));
                    for key in ["post_record", "post_record_scans"] {
                        entry.get(key).into_iter().for_each(|value| last[key] = value.clone());
                    }
                    Ok(())
                }
                last => last.replace(entry).iter().try_for_each(|done| ledger.add_entry(name, done)),
            }
        })?;
    }
    last.iter().try_for_each(|done| ledger.add_entry(name, done))
}

pub(super) fn join(parts: &[StoredReport], joined: &mut Joined) -> Result<()> {
    let shifts = copy(parts, joined)?;
    let ledger = &joined.ledger;
    for (part, shift) in parts.iter().zip(&shifts) {
        let own = &part.summary;
        ledger.change_totals(|totals| {
            totals.tracks = totals.tracks.saturating_add(own.tracks);
            totals.verified_tracks = totals.verified_tracks.saturating_add(own.verified_tracks);
            totals.rows_read = totals.rows_read.saturating_add(own.rows_read);
            totals.rows_lost = totals.rows_lost.saturating_add(own.rows_lost);
            totals.corrected_bytes = totals.corrected_bytes.saturating_add(own.corrected_bytes);
        });
        part.unread.iter().for_each(|unread| ledger.add_unread(unread.clone()));
        part.read_damage(|span| ledger.add_damage(shift.bytes + span.offset, span.length, span.state))?;
        part.read("worth_another_pass", |run: Value| {
            let address = |end: &str| run[end].as_u64().unwrap_or(0).saturating_add(shift.records);
            ledger.want_again(address("first")..address("last").saturating_add(1))
        })?;
    }
    ["segments", "recordings", "bursts", "tracks"]
        .into_iter()
        .try_for_each(|name| copy_list(name, parts, &shifts, ledger))
}
