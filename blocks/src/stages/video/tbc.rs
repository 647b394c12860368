//! The `.tbc` files of the ld-decode tools: luminance, chrominance and their JSON.

use std::path::{Path, PathBuf};

use anyhow::Result;
use serde_json::{Value, json};

use super::subcarrier::chroma_of;
use super::{Field, System};
use crate::output::{Files, Output, rounded};

/// The names of the chrominance and of the JSON that go with a `.tbc`.
pub(super) fn companions(path: &Path) -> [PathBuf; 2] {
    let mut chroma = path.file_stem().unwrap_or_default().to_owned();
    chroma.push("_chroma");
    [
        path.with_file_name(chroma).with_added_extension(path.extension().unwrap_or_default()),
        path.with_added_extension("json"),
    ]
}

pub(super) fn stored(samples: &[u16]) -> std::borrow::Cow<'_, [u8]> {
    if cfg!(target_endian = "little") {
        bytemuck::cast_slice(samples).into()
    } else {
        samples.iter().flat_map(|sample| sample.to_le_bytes()).collect()
    }
}

/// Writes what goes beside the luminance. The JSON's list comes first, so that it need not be held.
pub(super) struct Companions {
    chroma: Output,
    json: Output,
    fields: u64,
}

impl Companions {
    pub(super) fn create(path: &Path, files: &Files) -> Result<Self> {
        let [chroma, json] = companions(path);
        Ok(Companions { chroma: files.create(&chroma)?, json: files.create(&json)?, fields: 0 })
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
        if !field.dropouts.is_empty() {
            let column = |value: fn(&super::field::Dropout) -> usize| {
                field.dropouts.iter().map(value).collect::<Value>()
            };
            entry["dropOuts"] = json!({ "fieldLine": column(|it| it.row + 1), "startx": column(|it| it.samples.start), "endx": column(|it| it.samples.end) });
        }
        self.json.write(
            format!("{}\n{entry}", if self.fields == 1 { r#"{"fields":["# } else { "," }).as_bytes(),
        )?;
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
        self.json.write(
            format!("\n],\n\"pcmAudioParameters\":{audio},\n\"videoParameters\":{video}}}\n").as_bytes(),
        )
    }
}
