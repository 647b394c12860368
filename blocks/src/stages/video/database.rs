//! The `.tbc.db` of the ld-decode tools: the facts of the JSON, in SQLite, at version 1 of their schema.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use anyhow::Result;
use rusqlite::Connection;
use serde_json::Value;

/// The tables with a row for a field, and their own columns. The tools read them all, and fill those that we leave empty.
const FIELD_TABLES: [(&str, &str); 5] = [
    (
        "field_record",
        "audio_samples INTEGER, decode_faults INTEGER, disk_loc REAL, efm_t_values INTEGER, field_phase_id INTEGER, \
         file_loc INTEGER, is_first_field INTEGER, median_burst_ire REAL, pad INTEGER, sync_conf INTEGER, \
         ntsc_is_fm_code_data_valid INTEGER, ntsc_fm_code_data INTEGER, ntsc_field_flag INTEGER, \
         ntsc_is_video_id_data_valid INTEGER, ntsc_video_id_data INTEGER, ntsc_white_flag INTEGER, ac3_symbols INTEGER",
    ),
    ("vits_metrics", "b_psnr REAL, w_snr REAL"),
    ("vbi", "vbi0 INTEGER, vbi1 INTEGER, vbi2 INTEGER"),
    (
        "vitc",
        "vitc0 INTEGER, vitc1 INTEGER, vitc2 INTEGER, vitc3 INTEGER, vitc4 INTEGER, vitc5 INTEGER, vitc6 INTEGER, \
         vitc7 INTEGER",
    ),
    ("closed_caption", "data0 INTEGER, data1 INTEGER"),
];

const OTHER_TABLES: &str = "
    PRAGMA user_version = 1;
    PRAGMA journal_mode = OFF;
    PRAGMA synchronous = OFF;
    BEGIN;
    CREATE TABLE capture (
        capture_id INTEGER PRIMARY KEY, system TEXT NOT NULL, decoder TEXT NOT NULL, git_branch TEXT, git_commit TEXT,
        video_sample_rate REAL, active_video_start INTEGER, active_video_end INTEGER, field_width INTEGER,
        field_height INTEGER, number_of_sequential_fields INTEGER, colour_burst_start INTEGER, colour_burst_end INTEGER,
        is_mapped INTEGER, is_subcarrier_locked INTEGER, is_widescreen INTEGER, white_16b_ire INTEGER,
        black_16b_ire INTEGER, blanking_16b_ire INTEGER, capture_notes TEXT
    );
    CREATE TABLE pcm_audio_parameters (
        capture_id INTEGER PRIMARY KEY, bits INTEGER, is_signed INTEGER, is_little_endian INTEGER, sample_rate REAL
    );
    CREATE TABLE drop_outs (
        capture_id INTEGER NOT NULL, field_id INTEGER NOT NULL, field_line INTEGER NOT NULL, startx INTEGER NOT NULL,
        endx INTEGER NOT NULL, PRIMARY KEY (capture_id, field_id, field_line, startx, endx)
    );";

/// The tools know two decoders, and `vhs-decode` tells them that the colour has a file of its own.
const CAPTURE: &str = "
    INSERT INTO capture VALUES (
        1, ?1 ->> 'system', 'vhs-decode', ?1 ->> 'gitBranch', ?1 ->> 'gitCommit', ?1 ->> 'sampleRate',
        ?1 ->> 'activeVideoStart', ?1 ->> 'activeVideoEnd', ?1 ->> 'fieldWidth', ?1 ->> 'fieldHeight',
        ?1 ->> 'numberOfSequentialFields', ?1 ->> 'colourBurstStart', ?1 ->> 'colourBurstEnd', 0, 0, 0,
        ?1 ->> 'white16bIre', ?1 ->> 'black16bIre', ?2, ?1 ->> 'tapeFormat'
    )";

const FIELD: &str = "
    INSERT INTO field_record
    (capture_id, field_id, decode_faults, disk_loc, field_phase_id, file_loc, is_first_field, pad, sync_conf)
    VALUES (1, ?, ?, ?, ?, ?, ?, ?, ?)";

fn add_field(database: &Connection, entry: &Value) -> Result<()> {
    let number = |key: &str| entry[key].as_i64();
    let flag = |key: &str| entry[key] == true;
    let id = number("seqNo").map(|number| number - 1);
    database.prepare(FIELD)?.execute((
        id,
        number("decodeFaults"),
        number("diskLoc"),
        number("fieldPhaseID"),
        number("fileLoc"),
        flag("isFirstField"),
        flag("pad"),
        number("syncConf"),
    ))?;
    database.execute(
        "INSERT INTO vits_metrics VALUES (1, ?, ?, NULL)",
        (id, entry["vitsMetrics"]["bPSNR"].as_f64()),
    )?;
    let dropouts = &entry["dropOuts"];
    let mut insert = database.prepare("INSERT OR IGNORE INTO drop_outs VALUES (1, ?, ?, ?, ?)")?;
    for index in 0..dropouts["fieldLine"].as_array().map_or(0, Vec::len) {
        let [line, start, end] = ["fieldLine", "startx", "endx"].map(|key| dropouts[key][index].as_i64());
        insert.execute((id, line, start, end))?;
    }
    Ok(())
}

fn fill(database: &Connection, json: &Path, video: &Value, blanking: f32) -> Result<()> {
    database.execute_batch(OTHER_TABLES)?;
    for (name, columns) in FIELD_TABLES {
        database.execute_batch(&format!(
            "CREATE TABLE {name} (capture_id INTEGER NOT NULL, field_id INTEGER NOT NULL, {columns}, PRIMARY KEY (capture_id, field_id))"
        ))?;
    }
    database.execute(CAPTURE, (video.to_string(), blanking))?;
    // Each field has a line of its own, after the first.
    for line in BufReader::new(File::open(json)?).lines().skip(1) {
        let line = line?;
        if !line.starts_with('{') {
            break;
        }
        add_field(database, &serde_json::from_str(line.trim_end_matches(','))?)?;
    }
    Ok(database.execute_batch("COMMIT")?)
}

/// Gives `write` the bytes of the database for the fields in a JSON file, which has these video parameters.
pub(super) fn write(
    json: &Path,
    video: &Value,
    blanking: f32,
    mut write: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let mut file = tempfile::NamedTempFile::new_in(json.parent().unwrap_or(json))?;
    fill(&Connection::open(file.path())?, json, video, blanking)?;
    let mut bytes = vec![0; 1 << 16];
    while let count @ 1.. = file.read(&mut bytes)? {
        write(&bytes[..count])?;
    }
    Ok(())
}
