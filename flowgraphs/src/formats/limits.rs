//! What each standard requires of a recorded tape. Limits on the cassette, the track's geometry and the blank tape are
//! left out, since no signal shows them.

use serde_json::Value;

use crate::registry::{Limit, Measure};

const WITH_THE_DECK: &str = "the deck that plays adds its own";

/// The cells of an ID-1 track, and those in a millimetre of it.
const ID1_TRACK_CELLS: f64 = 382_842.0;
const ID1_CELLS_A_MM: f64 = 2252.0;

/// The regions of up to 25.4 mm that hold a track's dropouts, and its length in units of 30.5 m.
fn rejected_regions(track: &Value) -> Option<[f64; 2]> {
    let mut regions = 0.0;
    let mut end = f64::MIN;
    for cell in track["dropouts_at"].as_array()?.iter().filter_map(Value::as_f64) {
        if cell > end {
            regions += 1.0;
            end = cell + 25.4 * ID1_CELLS_A_MM;
        }
    }
    Some([regions, ID1_TRACK_CELLS / ID1_CELLS_A_MM / 30_500.0])
}

pub(super) const ID1: &[Limit] = &[
    Limit::new("dropouts", "STANAG 7024 Annex A, tape, 6.6.1", "regions in 30.5 m of track", &[[0.0, 1.0]], Measure::Rate(rejected_regions))
        .advisory().remarking("in the tracks that were found, under 35 % of each one's own level. The limit is recommended for blank tape"),
    Limit::new("signal amplitude", "STANAG 7024 Annex A, tape, 6.3", "% of the reference", &[[90.0, 125.0]], Limit::NEEDS_REFERENCE),
];

pub(super) const MIL2179: &[Limit] = &[
    Limit {
        clause: "MIL-STD-2179A, 4.1.2.1",
        allowed: &[[0.0, 1e-4]],
        is_advisory: true,
        ..Limit::RAW_ERROR_RATE
    },
    Limit { clause: "MIL-STD-2179A, 4.1.2.1", allowed: &[[0.0, 1e-10]], ..Limit::CORRECTED_ERROR_RATE },
];

pub(super) const STANAG8MM: &[Limit] = &[Limit {
    clause: "STANAG 7024 Annex B, 201.1.2",
    allowed: &[[0.0, 1e-9]],
    measure: Measure::CorrectedErrorRate { bursts: 2, bytes: 18_054 },
    remark: "with half the bits of each lost byte taken as wrong, but for two bursts of up to a track",
    ..Limit::CORRECTED_ERROR_RATE
}];

pub(super) const DCRSI: &[Limit] = &[
    Limit::new(
        "pilot amplitude",
        "STANAG 7024 Annex D, 6.8.2",
        "% of the data's",
        &[[6.0, 8.0]],
        Measure::OfTotals(|totals| Some(100.0 * totals.pilot?.level?)),
    )
    .advisory()
    .remarking("the standard gives 7 % and no tolerance"),
    Limit::new(
        "pilot phase",
        "STANAG 7024 Annex D, 6.8.3",
        "degrees from the nominal",
        &[[-5.0, 5.0]],
        Measure::OfTotals(|totals| totals.pilot?.phase_degrees),
    )
    .remarking("a head that is a tenth of a track off adds 5 degrees"),
    Limit::new("record level", "STANAG 7024 Annex D, 6.9.3", "", &[], Limit::NEEDS_REFERENCE),
    Limit::new(
        "pre-record zone",
        "STANAG 7024 Annex D, Table 2",
        "scans",
        &[[2799.0, 2803.0], [3994.0, 3998.0]],
        Measure::OfRecordings(|own| own["pre_record_scans"].as_f64()),
    )
    .remarking("2,801 or 3,996, and a scan at either end may be misread"),
    Limit::new(
        "post-record zone",
        "STANAG 7024 Annex D, Table 2",
        "scans",
        &[[2953.0, 2957.0]],
        Measure::OfRecordings(|own| own["post_record_scans"].as_f64()),
    )
    .remarking("2,955, and a scan at either end may be misread"),
];

/// The nominal cell of GCR, in micrometres (ISO 5652, 5.3).
const GCR_CELL: f64 = 2.809;

/// The cells by which the samples of a record reach beyond it, at both ends together.
const GCR_MARGINS: f64 = 50.0;

fn is_verified(record: &Value, kind: &str) -> bool {
    record["verified"] == true && record["kind"] == kind
}

/// In millimetres, at the speed of the record after it.
fn gap_before(record: &Value, before: &Value) -> Option<f64> {
    let are_of_one_pass = record["captures"][0] == before["captures"][0];
    let samples = record["sample"].as_f64()? - before["sample"].as_f64()? - before["samples"].as_f64()?;
    let is_known =
        are_of_one_pass && record["verified"] == true && before["verified"] == true && samples > 0.0;
    Some((samples / record["samples_per_bit"].as_f64()? + GCR_MARGINS) * GCR_CELL / 1000.0)
        .filter(|_| is_known)
}

fn mark_transitions(record: &Value, _: &Value) -> Option<f64> {
    Some((record["samples"].as_f64()? / record["samples_per_bit"].as_f64()? - GCR_MARGINS).round())
        .filter(|_| is_verified(record, "mark"))
}

pub(super) const GCR: &[Limit] = &[
    Limit {
        measure: Measure::RawErrorRate { wrong_bits: 1.0 },
        remark: "an estimate, with one bit of each corrected byte taken as wrong",
        ..Limit::RAW_ERROR_RATE
    },
    Limit::new(
        "long-term spacing",
        "ISO 5652, 5.3.1",
        "% from the nominal",
        &[[0.0, 4.0]],
        Limit::NEEDS_SPEED,
    ),
    Limit::new(
        "short-term spacing",
        "ISO 5652, 5.3.2",
        "% from the mean",
        &[[0.0, 6.0]],
        Measure::Spread(Limit::cell_lengths),
    )
    .remarking(WITH_THE_DECK),
    Limit::new(
        "peak shift",
        "ISO 5652, 5.4.2",
        "% of a cell",
        &[[0.0, 28.0]],
        Measure::Ratio(|record| Some([100.0 * Limit::measured(record, "peak_shift")?, 1.0])),
    )
    .remarking("on the worst track, through this deck's head and not the reference read chain"),
    Limit::new(
        "skew",
        "ISO 5652, 5.5",
        "µm",
        &[[0.0, 16.86]],
        Measure::Worst(|record, _| Some(GCR_CELL * Limit::measured(record, "skew")?)),
    )
    .remarking(WITH_THE_DECK),
    Limit::new(
        "signal amplitude",
        "ISO 5652, 5.6.2.1",
        "% of the reference",
        &[[50.0, 150.0]],
        Limit::NEEDS_REFERENCE,
    ),
    Limit::new(
        "block length",
        "ISO 5652, 11.1",
        "bytes",
        &[[18.0, 8192.0]],
        Measure::Worst(|record, _| record["bytes"].as_f64().filter(|_| is_verified(record, "block"))),
    )
    .remarking("longer ones may be agreed"),
    Limit::new("gap length", "ISO 5652, 11.3", "mm", &[[7.1, 4600.0]], Measure::Worst(gap_before))
        .remarking("if the deck keeps its speed in the gaps"),
    Limit::new(
        "tape mark length",
        "ISO 5652, 12.5",
        "transitions",
        &[[250.0, 400.0]],
        Measure::Worst(mark_transitions),
    ),
    Limit::new(
        "bad tracks",
        "ISO 5652, 13.1",
        "between two marks",
        &[[0.0, 2.0]],
        Measure::Worst(|record, _| {
            record["measured"]["bad_tracks"].as_f64().filter(|_| record["partial"] != true)
        }),
    ),
];

pub(super) const SDLT: &[Limit] = &[
    Limit::new(
        "long-term cell length",
        "ISO/IEC 22051, 13.2.2",
        "% from the nominal",
        &[[0.0, 2.25]],
        Limit::NEEDS_SPEED,
    ),
    Limit::new(
        "short-term cell length",
        "ISO/IEC 22051, 13.2.3",
        "% from the mean",
        &[[0.0, 5.0]],
        Measure::Spread(Limit::cell_lengths),
    )
    .remarking(
        "over 64 cells and not 10, from the mean and not the nominal, and the deck that plays adds its own",
    ),
    Limit::new(
        "signal amplitude",
        "ISO/IEC 22051, 13.3",
        "% of the reference",
        &[[75.0, 125.0]],
        Limit::NEEDS_REFERENCE,
    ),
    Limit::new(
        "channel skew",
        "ISO/IEC 22051, 13.4",
        "cells",
        &[[0.0, 200.0]],
        Measure::Worst(|record, _| Limit::measured(record, "skew")),
    )
    .remarking(WITH_THE_DECK),
];

/// In megahertz, with a weight of one.
fn carrier(hertz: &Value) -> Option<[f64; 2]> {
    Some([hertz.as_f64().filter(|&hertz| hertz > 0.0)? / 1e6, 1.0])
}

fn deviation(field: &Value) -> Option<[f64; 2]> {
    Some([carrier(&field["carriers_hz"]["white"])?[0] - carrier(&field["carriers_hz"]["sync_tip"])?[0], 1.0])
}

const BY_THE_SYNC: &str = "from the depth of the sync, which a source may have had wrong";
const SYNC_TIP: Measure = Measure::Ratio(|field| carrier(&field["carriers_hz"]["sync_tip"]));
const WHITE: Measure = Measure::Ratio(|field| carrier(&field["carriers_hz"]["white"]));
const FIRST_SOUND: Measure = Measure::Ratio(|field| carrier(&field["carriers_hz"]["sound"][0]));
const SECOND_SOUND: Measure = Measure::Ratio(|field| carrier(&field["carriers_hz"]["sound"][1]));

pub(super) const SVHS: &[Limit] = &[
    Limit::new("sync tip", "STANAG 7024 Annex C, 4.2.4", "MHz", &[[5.3, 5.5]], SYNC_TIP),
    Limit::new("peak white", "STANAG 7024 Annex C, 4.2.4", "MHz", &[[6.9, 7.1]], WHITE)
        .remarking(BY_THE_SYNC),
    Limit::new("deviation", "STANAG 7024 Annex C, 4.2.4", "MHz", &[[1.5, 1.7]], Measure::Ratio(deviation))
        .remarking(BY_THE_SYNC),
    Limit::new(
        "left sound carrier",
        "STANAG 7024 Annex C, 4.2.8.2",
        "MHz",
        &[[1.29, 1.31], [1.39, 1.41]],
        FIRST_SOUND,
    )
    .remarking("for 525 and for 625 lines"),
    Limit::new(
        "right sound carrier",
        "STANAG 7024 Annex C, 4.2.8.2",
        "MHz",
        &[[1.69, 1.71], [1.79, 1.81]],
        SECOND_SOUND,
    )
    .remarking("for 525 and for 625 lines"),
];

pub(super) const HI8: &[Limit] = &[
    Limit::new("sync tip", "STANAG 7024 Annex B, 200.2.4", "MHz", &[[5.6, 5.8]], SYNC_TIP),
    Limit::new("peak white", "STANAG 7024 Annex B, 200.2.4", "MHz", &[[7.2, 8.2]], WHITE)
        .remarking(BY_THE_SYNC),
    Limit::new("deviation", "STANAG 7024 Annex B, 200.2.4", "MHz", &[[1.9, 2.1]], Measure::Ratio(deviation))
        .remarking(BY_THE_SYNC),
    Limit::new("main sound carrier", "STANAG 7024 Annex B, 200.5.1", "MHz", &[[1.48, 1.52]], FIRST_SOUND),
    Limit::new("sub sound carrier", "STANAG 7024 Annex B, 200.5.1", "MHz", &[[1.68, 1.72]], SECOND_SOUND),
];
