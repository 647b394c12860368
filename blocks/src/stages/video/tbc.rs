//! The `.tbc` files of the ld-decode tools: luminance, chrominance, and their JSON and database.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde_json::{Value, json};

use super::subcarrier::chroma_of;
use super::{Field, System, database};
use crate::output::{Files, Ledger, Output, rounded};

/// The names of the chrominance and of the JSON that go with a `.tbc`.
pub(super) fn companions(path: &Path) -> [PathBuf; 2] {
    let mut chroma = path.file_stem().unwrap_or_default().to_owned();
    chroma.push("_chroma");
    let chroma = path.with_file_name(chroma).with_added_extension(path.extension().unwrap_or_default());
    [chroma, path.with_added_extension("json")]
}

pub(super) fn stored(samples: &[u16]) -> std::borrow::Cow<'_, [u8]> {
    if cfg!(target_endian = "little") {
        bytemuck::cast_slice(samples).into()
    } else {
        samples.iter().flat_map(|sample| sample.to_le_bytes()).collect()
    }
}

/// A file that the sink writes besides its data, and that checkpoints cover.
pub(super) struct SideFile {
    branch: &'static str,
    output: Output,
    pub(super) bytes: u64,
}

impl SideFile {
    pub(super) fn create(branch: &'static str, path: &Path, files: &Files, ledger: &Ledger) -> Result<Self> {
        let (output, bytes) = ledger.create_for_branch(branch, files, path, 0, 1)?;
        Ok(SideFile { branch, output, bytes })
    }

    pub(super) fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.bytes += bytes.len() as u64;
        self.output.write(bytes)
    }

    /// It has all that comes before the field at a sample.
    pub(super) fn reach(&self, sample: u64, ledger: &Ledger) -> Result<()> {
        ledger.carry(self.branch, sample, self.bytes, &())
    }
}

/// Writes what goes beside the luminance. The JSON's list comes first, so that it need not be held.
pub(super) struct Companions {
    chroma: SideFile,
    json: SideFile,
    /// The database is made at the end, from the JSON under the name that it has until then.
    database: Output,
    unfinished_json: Option<PathBuf>,
    fields: u64,
}

impl Companions {
    pub(super) fn names(path: &Path) -> [PathBuf; 3] {
        let [chroma, json] = companions(path);
        [chroma, json, path.with_added_extension("db")]
    }

    pub(super) fn create(path: &Path, files: &Files, ledger: &Ledger) -> Result<Self> {
        let [chroma, json, database] = Companions::names(path);
        if ledger.totals().tracks > 0 {
            // A kill among the last renames leaves it finished before the data is.
            files.supersede(&database);
        }
        Ok(Companions {
            chroma: SideFile::create("tbc chroma", &chroma, files, ledger)?,
            json: SideFile::create("tbc json", &json, files, ledger)?,
            database: files.create(&database)?,
            unfinished_json: (!files.is_trial())
                .then(|| Files::resolve_output(&json))
                .transpose()?
                .map(|json| json.with_added_extension("partial")),
            fields: ledger.totals().tracks,
        })
    }

    pub(super) fn files(&self) -> [&SideFile; 2] {
        [&self.chroma, &self.json]
    }

    pub(super) fn add(&mut self, field: &Field, sample: u64, snr_db: Option<f32>) -> Result<()> {
        let raster = field.system.raster();
        self.fields += 1;
        let mut entry = json!({
            "isFirstField": field.is_first(), "detectedFirstField": field.is_first(), "isDuplicateField": false,
            "syncConf": 100 * field.lines_found / raster.rows, "seqNo": self.fields,
            "diskLoc": self.fields - 1, "fileLoc": sample, "fieldPhaseID": field.number % raster.colour_fields + 1,
            "decodeFaults": u8::from(field.is_placeholder), "vitsMetrics": { "bPSNR": rounded(snr_db.unwrap_or(0.0).into(), 1) },
        });
        if field.is_placeholder {
            entry["pad"] = true.into();
        }
        if field.shape.is_progressive {
            entry["isProgressive"] = true.into();
        }
        if !field.dropouts.is_empty() {
            let column = |value: fn(&super::field::Dropout) -> usize| {
                field.dropouts.iter().map(value).collect::<Value>()
            };
            entry["dropOuts"] = json!({ "fieldLine": column(|it| it.row + 1), "startx": column(|it| it.samples.start), "endx": column(|it| it.samples.end) });
        }
        let before = if self.fields == 1 { r#"{"fields":["# } else { "," };
        self.json.write(format!("{before}\n{entry}").as_bytes())?;
        self.chroma.write(&stored(&chroma_of(field)))
    }

    pub(super) fn finish(&mut self, system: System, tape_format: &str) -> Result<()> {
        let raster = system.raster();
        let video = json!({
            "numberOfSequentialFields": self.fields, "osInfo": std::env::consts::OS, "gitBranch": "tapeflow", "gitCommit": env!("CARGO_PKG_VERSION"),
            "tapeFormat": tape_format, "system": raster.name, "fieldWidth": raster.width, "fieldHeight": raster.rows,
            "sampleRate": if system == System::Pal { 17_734_475.0 } else { raster.sample_rate() },
            "black16bIre": raster.black, "white16bIre": raster.white,
            "colourBurstStart": raster.burst.start, "colourBurstEnd": raster.burst.end,
            "activeVideoStart": raster.picture.start, "activeVideoEnd": raster.picture.end,
        });
        let audio = json!({ "bits": 16, "isLittleEndian": true, "isSigned": true, "sampleRate": 0 });
        let ending = format!("\n],\n\"pcmAudioParameters\":{audio},\n\"videoParameters\":{video}}}\n");
        self.json.write(ending.as_bytes())?;
        let Some(json) = &self.unfinished_json else { return Ok(()) };
        database::write(json, &video, raster.blanking, |bytes| self.database.write(bytes))
            .with_context(|| format!("{}: cannot make the database of it", json.display()))
    }
}
