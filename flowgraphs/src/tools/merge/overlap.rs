//! Joining runs that overlap. Their tracks are merged as passes are, and each byte comes from a run that has verified it.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};

use anyhow::{Context, Result, bail, ensure};
use indexmap::IndexSet;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sha2::{Digest, Sha256};
use tapeflow_blocks::output::{Damage, DamageState, Ledger, Segment, Spill, Unread};
use tapeflow_blocks::packet::is_constant;
use tapeflow_blocks::records::{Kind, may_be_one_length};
use tapeflow_blocks::recover::{Identifiable, Merger, Placement, Unit, mark_of};

use super::Joined;
use crate::report::StoredReport;

const END_OF_MEDIUM: [u8; 4] = [0xFF; 4];
const RECORD_HEADER: usize = 4;
const LONGEST_TRACK: u64 = 1 << 25;

/// Two runs of one capture place a track within so many samples.
const SAMPLE_STEP: u64 = 1024;

/// What a report says of a track or a record.
#[derive(Clone, Serialize, Deserialize)]
struct Listed {
    offset: u64,
    length: u64,
    sample: u64,
    #[serde(default)]
    samples: u64,
    samples_per_bit: Option<f64>,
    address: Option<u64>,
    identification: Option<String>,
    verified: bool,
    /// The rest is of records alone.
    kind: Option<Kind>,
    bytes: Option<usize>,
    groups: Option<u64>,
    #[serde(default)]
    failed: Vec<String>,
}

impl Listed {
    /// The bytes of a record, if it was read and its end was found.
    fn known_length(&self) -> Option<usize> {
        let was_read = self.verified || self.groups > Some(0);
        self.bytes.filter(|_| was_read && !self.failed.iter().any(|check| check == "framing"))
    }
}

/// A track or a record in the output of a run.
#[derive(Clone, Serialize, Deserialize)]
struct Stored {
    run: usize,
    /// The first run that played the same capture.
    capture: usize,
    listed: Listed,
    /// Of its bytes, if they are verified.
    digest: Option<[u8; 16]>,
    is_fill: bool,
    is_record: bool,
    missing_before: u64,
    starts_segment: bool,
    /// Its entry in the report.
    entry: String,
}

impl Stored {
    fn place_in_capture(&self) -> (usize, u64) {
        (self.capture, self.listed.sample / SAMPLE_STEP)
    }

    /// That which a verified track bears. A record's only counts those of its run.
    fn address(&self) -> Option<u64> {
        self.listed.address.filter(|_| self.listed.verified && !self.is_record)
    }
}

impl Unit for Stored {
    /// Any tape may have its address, so that places it only together with its bytes.
    fn placement(&self) -> Option<Placement> {
        Some(Placement {
            capture: self.run,
            samples: self.listed.sample..self.listed.sample.saturating_add(self.listed.samples),
            samples_per_cell: self.listed.samples_per_bit,
            is_counted: !self.is_record,
            missing_before: self.missing_before,
            starts_segment: self.starts_segment,
            ..Placement::default()
        })
    }

    fn is_verified(&self) -> bool {
        self.listed.verified
    }
}

impl Identifiable for Stored {
    type Spilled = Stored;

    fn spilled(&self) -> Stored {
        self.clone()
    }

    fn restored(spilled: Stored) -> Stored {
        spilled
    }

    fn marks(&self) -> Vec<u64> {
        let content = self
            .digest
            .filter(|_| self.listed.kind != Some(Kind::Mark))
            .map(|digest| mark_of((self.address(), digest)));
        content.into_iter().chain([mark_of(self.place_in_capture())]).collect()
    }

    fn is_same(&self, other: &Stored) -> Option<bool> {
        let by_content = self
            .digest
            .zip(other.digest)
            .map(|(own, theirs)| own == theirs && self.address() == other.address());
        let by_place = (self.place_in_capture() == other.place_in_capture()).then_some(true);
        let lengths = self.listed.known_length().zip(other.listed.known_length());
        let is_unlike =
            |(own, theirs)| self.listed.kind != other.listed.kind || !may_be_one_length(own, theirs);
        by_content.or(by_place).or(lengths.is_some_and(is_unlike).then_some(false))
    }

    fn labels_agree(&self, other: &Stored) -> Option<bool> {
        if self.capture == other.capture {
            return Some(self.listed.sample.abs_diff(other.listed.sample) <= SAMPLE_STEP);
        }
        let [own, theirs] =
            [self, other].map(|unit| unit.listed.identification.as_ref().filter(|_| unit.is_verified()));
        Some(own? == theirs?)
    }

    fn is_fill(&self) -> bool {
        self.is_fill && self.address().is_none()
    }
}

/// What is the matter with each byte of a track.
type States = Vec<Option<DamageState>>;

struct Run<'a> {
    report: &'a StoredReport,
    output: File,
    damage: Vec<Damage>,
}

impl<'a> Run<'a> {
    fn open(report: &'a StoredReport) -> Result<Self> {
        let path = report.output()?;
        report.check(&path, |_| Ok(()))?;
        let mut damage = Vec::new();
        report.read_damage(|span| {
            damage.push(span);
            Ok(())
        })?;
        Ok(Run { report, output: File::open(path)?, damage })
    }

    fn read(&self, track: &Listed) -> Result<(Vec<u8>, States)> {
        let mut bytes = vec![0; track.length as usize];
        let mut states = vec![None; track.length as usize];
        let mut file = &self.output;
        file.seek(SeekFrom::Start(track.offset))
            .and_then(|_| file.read_exact(&mut bytes))
            .with_context(|| format!("{}: cannot read its output", self.report.name()))?;
        let spans =
            &self.damage[self.damage.partition_point(|span| span.offset + span.length <= track.offset)..];
        for span in spans.iter().take_while(|span| span.offset < track.offset + track.length) {
            let start = span.offset.saturating_sub(track.offset);
            let end = (span.offset + span.length - track.offset).min(track.length);
            states[start as usize..end as usize].fill(Some(span.state));
        }
        Ok((bytes, states))
    }

    /// Gives its units to the merger. It is number `run`, and `capture` is the first that played the same one.
    fn give_to(&self, merger: &mut Merger<Stored>, run: usize, capture: usize) -> Result<()> {
        let report = self.report;
        let is_record = report.has_records();
        let mut starts = Vec::new();
        report.read("segments", |segment: Segment| {
            starts.push(segment.offset);
            Ok(())
        })?;
        let segment_of = |track: &Listed| starts.partition_point(|&start| start <= track.offset).max(1);
        let mut last: Option<Listed> = None;
        report.read("tracks", |entry: Value| {
            let listed = Listed::deserialize(&entry)
                .with_context(|| format!("{}: a track is broken", report.name()))?;
            let end = last.as_ref().map_or(0, |last| last.offset + last.length);
            let room = LONGEST_TRACK.min(report.bytes.saturating_sub(listed.offset));
            let is_alike = is_record || last.as_ref().is_none_or(|last| last.length == listed.length);
            ensure!(
                listed.offset >= end && (1..=room).contains(&listed.length) && is_alike,
                "{}: its tracks are out of order, or differ in length",
                report.name()
            );
            let bytes = listed.verified.then(|| self.read(&listed)).transpose()?;
            // A record has its length before and after it, and may be padded.
            let data = if is_record {
                RECORD_HEADER..RECORD_HEADER + listed.bytes.unwrap_or(0).min(room as usize)
            } else {
                0..listed.length as usize
            };
            let is_fill = bytes.as_ref().is_some_and(|(bytes, _)| bytes.get(data).is_some_and(is_constant));
            merger.push(&Stored {
                is_fill: is_fill || listed.kind == Some(Kind::Mark),
                run,
                capture,
                digest: bytes.and_then(|(bytes, _)| Sha256::digest(bytes).first_chunk().copied()),
                is_record,
                missing_before: if is_record { 0 } else { (listed.offset - end) / listed.length },
                starts_segment: last
                    .replace(listed.clone())
                    .is_none_or(|last| segment_of(&last) != segment_of(&listed)),
                entry: entry.to_string(),
                listed,
            })
        })
    }
}

/// One unit of the result.
#[derive(Serialize, Deserialize)]
struct Place {
    readings: Vec<Stored>,
    missing_before: u64,
    starts_segment: bool,
    is_unplaced: bool,
}

/// The units of all the runs in the order of the tape. It fails unless they are of one recording.
fn line_up(runs: &[Run], ledger: &Ledger) -> Result<Spill<Place>> {
    let mut merger = Merger::default();
    let capture_of = |run: &Run| run.report.identity.as_ref().map(|identity| identity.capture.clone());
    for (index, run) in runs.iter().enumerate() {
        let first =
            runs.iter().position(|other| capture_of(other).is_some() && capture_of(other) == capture_of(run));
        run.give_to(&mut merger, index, first.unwrap_or(index))?;
    }
    merger.align()?;
    let mut places = Spill::default();
    // Runs with a unit in common get the same number.
    let mut families: Vec<usize> = (0..runs.len()).collect();
    while let Some(merged) = merger.next_unit()? {
        let readings = merged.readings;
        for (a, b) in readings.iter().flat_map(|a| readings.iter().map(move |b| (a, b))) {
            let [own, other] = [a, b].map(|reading| families[reading.run]);
            if own != other && a.is_same(b) == Some(true) {
                families.iter_mut().filter(|family| **family == other).for_each(|family| *family = own);
            }
        }
        places.put(&Place {
            readings,
            missing_before: merged.missing_before,
            starts_segment: merged.starts_segment,
            is_unplaced: merged.is_unplaced,
        })?;
    }
    if let Some(apart) = families.iter().position(|&family| family != families[0]) {
        let [apart, first] = [apart, 0].map(|run| runs[run].report.name());
        bail!(
            "{apart} is foreign: it has no verified track in common with {first}, or with a run that has. If they are of one tape, give the captures to `play` together"
        );
    }
    if let Some(run) = merger.conflicting().next() {
        let name = runs[run].report.name();
        bail!(
            "{name} and another run should have the same track at one place, but differ. They may be different recordings"
        );
    }
    merger
        .guesses(|run| runs[run].report.name().to_string())
        .into_iter()
        .for_each(|guess| ledger.note(guess));
    keep_unread(runs, &merger, ledger);
    Ok(places)
}

/// Enters what a run has left unread, unless another has given it.
fn keep_unread(runs: &[Run], merger: &Merger<Stored>, ledger: &Ledger) {
    let captures: IndexSet<&String> = runs.iter().flat_map(|run| &run.report.captures).collect();
    for (index, Run { report, .. }) in runs.iter().enumerate() {
        let is_given = |unread: &Unread| unread.capture == 0 && merger.has_elsewhere(index, &unread.range());
        for mut unread in report.unread.iter().filter(|unread| !is_given(unread)).cloned() {
            let name = report.captures.get(unread.capture);
            unread.capture = name.and_then(|name| captures.get_index_of(name)).unwrap_or(0);
            ledger.add_unread(unread);
        }
    }
}

/// The best of several readings of a unit, and the one that it mostly is.
fn combine<'a>(runs: &[Run], units: &'a [Stored]) -> Result<(&'a Stored, Vec<u8>, States)> {
    let read =
        |unit: &'a Stored| runs[unit.run].read(&unit.listed).map(|(bytes, states)| (unit, bytes, states));
    let mut readings = units.iter().map(read).collect::<Result<Vec<_>>>()?;
    readings.sort_by_key(|(unit, _, states)| (!unit.is_verified(), states.iter().flatten().count()));
    let (best, mut bytes, mut states) = readings.remove(0);
    for (other, theirs, their_states) in readings.into_iter().filter(|(other, ..)| !other.is_record) {
        let differs = bytes.len() != theirs.len()
            || (0..bytes.len()).any(|n| states[n].or(their_states[n]).is_none() && bytes[n] != theirs[n]);
        let names = [best, other]
            .map(|unit| format!("{} at offset {}", runs[unit.run].report.name(), unit.listed.offset));
        ensure!(
            !differs,
            "{} and {} should be the same track, but differ. They may be different recordings",
            names[0],
            names[1]
        );
        for n in (0..bytes.len()).filter(|&n| their_states[n].is_none()) {
            bytes[n] = theirs[n];
            states[n] = None;
        }
    }
    Ok((best, bytes, states))
}

/// Writes a unit and what is missing before it, and enters them in the ledger. `marks` counts the tape marks.
fn write(runs: &[Run], place: &Place, joined: &mut Joined, marks: &mut u64) -> Result<()> {
    let ledger = joined.ledger.clone();
    let (best, bytes, mut states) = combine(runs, &place.readings)?;
    if place.is_unplaced {
        states.iter_mut().for_each(|state| *state = state.or(Some(DamageState::Unplaced)));
    }
    for _ in 0..place.missing_before {
        ledger.add_damage(ledger.totals().bytes, best.listed.length, DamageState::Missing)?;
        joined.write(&vec![0; bytes.len()])?;
    }
    let totals = ledger.totals();
    let address = if best.is_record { Some(totals.tracks) } else { best.listed.address };
    let is_verified = states.iter().all(Option::is_none);
    if place.starts_segment {
        ledger.add_segment(best.listed.sample, address)?;
    }
    let mut start = totals.bytes;
    for run in states.chunk_by(|a, b| a == b) {
        run[0].into_iter().try_for_each(|state| ledger.add_damage(start, run.len() as u64, state))?;
        start += run.len() as u64;
    }
    if let Some(address) = address {
        ledger.want_again(
            address.saturating_sub(place.missing_before)..address.saturating_add((!is_verified).into()),
        )?;
    }

    let mut entry: Value = serde_json::from_str(&best.entry)?;
    entry["offset"] = totals.bytes.into();
    entry["verified"] = is_verified.into();
    entry["address"] = address.into();
    entry["run"] = best.run.into();
    if best.is_record {
        entry["file"] = (*marks + 1).into();
        *marks += u64::from(best.listed.kind == Some(Kind::Mark));
    }
    ledger.add_entry("tracks", &entry)?;
    ledger.change_totals(|totals| {
        totals.tracks += 1;
        totals.verified_tracks += u64::from(is_verified);
    });
    joined.write(&bytes)
}

pub(super) fn join(reports: &[StoredReport], joined: &mut Joined) -> Result<()> {
    let runs = reports.iter().map(Run::open).collect::<Result<Vec<_>>>()?;
    let mut marks = 0;
    line_up(&runs, &joined.ledger)?.read_from(0, |place| write(&runs, &place, joined, &mut marks))?;
    joined.write(if reports[0].has_records() { &END_OF_MEDIUM } else { &[] })
}
