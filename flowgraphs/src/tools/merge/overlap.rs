//! Joining runs that overlap. Their tracks are lined up, and each byte comes from a run that has verified it.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::{Read, Seek, SeekFrom};

use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use tapeflow_blocks::output::{Damage, DamageState, Segment};

use super::{Merged, Wanted};
use crate::report::{StoredReport, Writer};

const END_OF_MEDIUM: [u8; 4] = [0xFF; 4];
const LONGEST_TRACK: u64 = 1 << 25;

/// Two runs of one capture place a track within so many samples.
const SAMPLE_STEP: u64 = 1024;

#[derive(Deserialize)]
struct Listed {
    offset: u64,
    length: u64,
    sample: u64,
    address: Option<u64>,
    verified: bool,
}

/// What two runs can know the same track by.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Sign {
    Content([u8; 16]),
    /// In the capture of this run.
    Sample(usize, u64),
    /// It counts only with some content in common, since any tape may have it.
    Address(u64),
}

struct Track {
    run: usize,
    listed: Listed,
    signs: Vec<Sign>,
    entry: String,
}

/// Tracks by their number along the tape. One number may have several readings.
type Line = BTreeMap<i64, Vec<Track>>;

/// What is the matter with each byte of a track.
type States = Vec<Option<DamageState>>;

struct Run<'a> {
    report: &'a StoredReport,
    output: File,
    damage: Vec<Damage>,
}

impl Run<'_> {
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
            states[span.offset.saturating_sub(track.offset) as usize
                ..(span.offset + span.length - track.offset).min(track.length) as usize]
                .fill(Some(span.state));
        }
        Ok((bytes, states))
    }

    /// A line for each of its segments. `capture` is the first run that played the same one.
    fn lines(&self, index: usize, capture: usize) -> Result<Vec<Line>> {
        let report = self.report;
        let has_records = self.report.has_records();
        let mut starts = Vec::new();
        let mut lines = Vec::<Line>::new();
        report.read("segments", |segment: Segment| {
            starts.push(segment.offset);
            Ok(())
        })?;
        let mut count = 0;
        let mut end = 0;
        let mut length = None;
        report.read("tracks", |entry: Value| {
            let listed = Listed::deserialize(&entry)
                .with_context(|| format!("{}: a track is broken", report.name()))?;
            let fits = listed.offset >= end
                && (1..=LONGEST_TRACK.min(report.bytes.saturating_sub(listed.offset)))
                    .contains(&listed.length);
            ensure!(
                fits && (has_records || *length.get_or_insert(listed.length) == listed.length),
                "{}: its tracks are out of order, or differ in length",
                report.name()
            );
            let mut signs = vec![Sign::Sample(capture, listed.sample / SAMPLE_STEP)];
            signs.extend(listed.address.filter(|_| !has_records).map(Sign::Address));
            if listed.verified {
                signs.extend(Sha256::digest(self.read(&listed)?.0).first_chunk().copied().map(Sign::Content));
            }
            let number = if has_records { count } else { (listed.offset / listed.length) as i64 };
            let segment = starts.partition_point(|&start| start <= listed.offset);
            count += 1;
            end = listed.offset + listed.length;
            lines.resize_with(lines.len().max(segment.max(1)), Line::new);
            lines[segment.max(1) - 1]
                .insert(number, vec![Track { run: index, listed, signs, entry: entry.to_string() }]);
            Ok(())
        })?;
        Ok(lines.into_iter().filter(|line| !line.is_empty()).collect())
    }
}

/// The number that each sign has in a line, if it has only one.
fn index(line: &Line) -> HashMap<&Sign, Option<i64>> {
    let mut numbers = HashMap::new();
    for (&number, sign) in line.iter().flat_map(|(number, tracks)| {
        tracks.iter().flat_map(|track| &track.signs).map(move |sign| (number, sign))
    }) {
        numbers
            .entry(sign)
            .and_modify(|known: &mut Option<i64>| *known = known.filter(|&known| known == number))
            .or_insert(Some(number));
    }
    numbers
}

/// What to add to the numbers of `other` to give those of `line`, if they overlap.
fn shift_between(line: &Line, other: &Line) -> Option<i64> {
    let ours = index(line);
    let theirs = index(other);
    let mut votes = BTreeMap::<i64, (bool, usize)>::new();
    let share_content = theirs.keys().any(|sign| matches!(sign, Sign::Content(_)) && ours.contains_key(sign));
    for (sign, number) in theirs {
        if let Some((own, number)) = ours.get(sign).copied().flatten().zip(number) {
            let vote = votes.entry(own - number).or_default();
            *vote = (vote.0 || share_content || !matches!(sign, Sign::Address(_)), vote.1 + 1);
        }
    }
    votes
        .into_iter()
        .filter(|(_, (counts, _))| *counts)
        .max_by_key(|(_, (_, count))| *count)
        .map(|(shift, _)| shift)
}

fn line_up(runs: &[Run]) -> Result<Vec<Line>> {
    let mut lines: Vec<Line> = Vec::new();
    for (index, run) in runs.iter().enumerate() {
        let capture_of = |run: &Run| run.report.identity.as_ref().map(|identity| identity.capture.clone());
        let capture = runs
            .iter()
            .position(|other| capture_of(other).is_some() && capture_of(other) == capture_of(run))
            .unwrap_or(index);
        for mut line in run.lines(index, capture)? {
            let mut place = lines.len();
            while let Some((found, shift)) =
                lines.iter().enumerate().find_map(|(n, other)| Some((n, shift_between(&line, other)?)))
            {
                lines.remove(found).into_iter().for_each(|(number, tracks)| {
                    drop(line.entry(number + shift).or_default().splice(..0, tracks))
                });
                place = place.min(found);
            }
            lines.insert(place.min(lines.len()), line);
        }
    }
    let mut joined = vec![false; runs.len()];
    joined[0] = true;
    for _ in runs {
        for line in &lines {
            let members = || line.values().flatten().map(|track| track.run);
            if members().any(|run| joined[run]) {
                members().for_each(|run| joined[run] = true);
            }
        }
    }
    if let Some(apart) = joined.iter().position(|joined| !joined) {
        bail!(
            "{} is foreign: it has no track in common with {}, or with a run that has",
            runs[apart].report.name(),
            runs[0].report.name()
        );
    }
    Ok(lines)
}

/// The best of several readings of a track, and the one that it mostly is.
fn combine<'a>(runs: &[Run], tracks: &'a [Track], are_records: bool) -> Result<(&'a Track, Vec<u8>, States)> {
    let mut readings = tracks
        .iter()
        .map(|track| runs[track.run].read(&track.listed).map(|(bytes, states)| (track, bytes, states)))
        .collect::<Result<Vec<_>>>()?;
    readings.sort_by_key(|(track, _, states)| (!track.listed.verified, states.iter().flatten().count()));
    let (best, mut bytes, mut states) = readings.remove(0);
    for (other, theirs, their_states) in
        readings.into_iter().filter(|(other, ..)| !are_records || other.listed.verified)
    {
        let differs = bytes.len() != theirs.len()
            || (0..bytes.len()).any(|n| states[n].or(their_states[n]).is_none() && bytes[n] != theirs[n]);
        let names = [best, other]
            .map(|track| format!("{} at offset {}", runs[track.run].report.name(), track.listed.offset));
        ensure!(
            !differs,
            "{} and {} should be the same track, but differ. They may be different recordings",
            names[0],
            names[1]
        );
        (0..bytes.len())
            .filter(|&n| their_states[n].is_none())
            .for_each(|n| (bytes[n], states[n]) = (theirs[n], None));
    }
    Ok((best, bytes, states))
}

pub(super) fn join(reports: &[StoredReport], merged: &mut Merged, report: &mut Writer) -> Result<()> {
    let open = |report| {
        let path = StoredReport::output(report)?;
        let mut damage = Vec::new();
        report.check(&path, |_| Ok(()))?;
        report.read_damage(|span| {
            damage.push(span);
            Ok(())
        })?;
        Ok(Run { report, output: File::open(path)?, damage })
    };
    let runs = reports.iter().map(open).collect::<Result<Vec<_>>>()?;
    let are_records = reports[0].has_records();
    let lines = line_up(&runs)?;
    let mut damage = Vec::new();
    let mut wanted = Vec::new();
    let mut segments = Vec::new();
    let mut marks = 0;
    report.list("tracks", |report| {
        for line in &lines {
            let mut last = None;
            for (&number, tracks) in line {
                let (best, bytes, states) = combine(&runs, tracks, are_records)?;
                let missing = last.map_or(0, |last| (number - last - 1) as u64);
                let address = if are_records { Some(merged.totals.tracks) } else { best.listed.address };
                damage.extend((missing > 0).then_some((
                    merged.totals.bytes,
                    missing * best.listed.length,
                    DamageState::Missing,
                )));
                (0..missing).try_for_each(|_| merged.write(&vec![0; bytes.len()]))?;
                let offset = merged.totals.bytes;
                let verified = states.iter().all(Option::is_none);
                let mut entry = serde_json::from_str::<Value>(&best.entry)?;
                segments.extend(
                    last.replace(number).is_none().then(
                        || json!({ "offset": offset, "sample": best.listed.sample, "address": address }),
                    ),
                );
                let mut start = offset;
                for run in states.chunk_by(|a, b| a == b) {
                    damage.extend(run[0].map(|state| (start, run.len() as u64, state)));
                    start += run.len() as u64;
                }
                wanted.extend(address.filter(|_| missing > 0 || !verified).map(|address| {
                    [address.saturating_sub(missing), address.saturating_sub(verified.into())]
                }));
                merged.write(&bytes)?;
                entry["offset"] = offset.into();
                entry["verified"] = verified.into();
                entry["address"] = address.into();
                entry["run"] = best.run.into();
                if are_records {
                    entry["file"] = (marks + 1).into();
                    marks += u64::from(entry["kind"] == "mark");
                }
                merged.totals.tracks += 1;
                merged.totals.verified_tracks += u64::from(verified);
                report.entry(&entry.to_string())?;
            }
        }
        merged.write(if are_records { &END_OF_MEDIUM } else { &[] })
    })?;
    merged.totals.segments = segments.len() as u64;
    report.list("damaged", |report| {
        damage.into_iter().map(Some).chain([None]).try_for_each(|span| merged.list_damage(span, report))
    })?;
    let mut runs_of = Wanted::default();
    report.list("worth_another_pass", |report| {
        wanted.into_iter().map(Some).chain([None]).try_for_each(|run| runs_of.add(run, report))
    })?;
    report.list("segments", |report| {
        segments.iter().try_for_each(|segment| report.entry(&segment.to_string()))
    })?;
    ["recordings", "bursts"].into_iter().try_for_each(|name| report.list(name, |_| Ok(())))
}
