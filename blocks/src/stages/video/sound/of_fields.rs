//! The sound that goes with a picture.

use std::ops::Range;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::SoundFormat;
use super::decoder::{Carrier, Decoder};
use crate::output::Ledger;
use crate::packet::Packet;
use crate::runtime::Serial;
use crate::video::{BySystem, Field, SOUND_RATE};

/// The losses of a carrier whose times are told. Each checkpoint holds them.
const MOST_TOLD: usize = 20;

/// The frames of the output that lack a carrier.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Losses {
    first: Vec<Range<u64>>,
    places: u64,
    frames: u64,
    last_end: Option<u64>,
}

impl Losses {
    fn add(&mut self, frames: Range<u64>) {
        let goes_on = self.last_end.replace(frames.end) == Some(frames.start);
        self.frames += frames.end - frames.start;
        self.places += u64::from(!goes_on);
        if let Some(last) = self.first.last_mut().filter(|last| last.end == frames.start) {
            last.end = frames.end;
        } else if self.first.len() < MOST_TOLD {
            self.first.push(frames);
        }
    }

    fn in_words(&self) -> String {
        let seconds = |frames: u64| frames as f64 / SOUND_RATE;
        let span =
            |frames: &Range<u64>| format!("{:.4} to {:.4} s", seconds(frames.start), seconds(frames.end));
        let mut spans: Vec<String> = self.first.iter().map(span).collect();
        let untold = self.places - spans.len() as u64;
        spans.extend((untold > 0).then(|| format!("and {untold} more")));
        format!("{} for {:.4} s: {}", FieldSound::LOST, seconds(self.frames), spans.join(", "))
    }
}

/// What a checkpoint holds: the samples so far, the carriers and the losses.
#[derive(Default, Deserialize)]
struct Carried(u64, [Carrier; 2], #[serde(default)] Losses);

/// Gives the sound of each field as frames of samples. It is silent where there is no carrier, and as long as the picture.
#[derive(Clone, Debug)]
pub struct FieldSound {
    decoder: Decoder,
    needs_carriers: bool,
    losses: Losses,
    /// The samples so far, of all channels.
    given: u64,
    ledger: Ledger,
    /// Its name in a checkpoint.
    branch: String,
}

impl FieldSound {
    /// The note of a run that has no sound at all.
    #[doc(hidden)]
    pub const SILENT: &str = "no carrier of FM sound was found, so the sound is silent";

    /// How the note of its losses starts.
    const LOST: &str = "the sound lacks a carrier";

    /// With `only`, it gives just that channel. `ledger` gets a note if there is no sound at all.
    pub fn new(
        format: SoundFormat,
        scales: [(BySystem, f64); 2],
        only: Option<usize>,
        ledger: Ledger,
    ) -> Self {
        FieldSound {
            decoder: Decoder::new(format, scales, only),
            needs_carriers: false,
            losses: Losses::default(),
            given: 0,
            ledger,
            branch: String::new(),
        }
    }

    /// If it `needs_carriers`, a field that lacks one is a loss. The ledger gets a note with the times in any case.
    pub fn needing_carriers(self, needs_carriers: bool) -> Self {
        FieldSound { needs_carriers, ..self }
    }

    /// Whether a note is one that it makes of all the sound, so that a part's does not hold for the whole.
    #[doc(hidden)]
    pub fn sums_up(note: &str) -> bool {
        note == Self::SILENT || note.starts_with(Self::LOST)
    }

    /// Takes part in the ledger's checkpoints, under this name.
    #[doc(hidden)]
    pub fn named(mut self, name: &str) -> Result<Self> {
        Carried(self.given, self.decoder.carriers, self.losses) =
            self.ledger.add_branch(name)?.unwrap_or_default();
        Ok(FieldSound { branch: name.into(), ..self })
    }
}

impl Serial for FieldSound {
    type In = Packet<Field>;
    type Out = i16;

    fn feed(&mut self, fields: &[Packet<Field>], out: &mut Vec<i16>) -> Result<()> {
        let channels = self.decoder.channels();
        for Packet { payload: field, origin } in fields {
            let [silence, start, end] = [field.number - field.missing_before, field.number, field.number + 1]
                .map(|number| field.system.raster().sound_before(number));
            out.resize(out.len() + ((start - silence) * channels) as usize, 0);
            self.given += (start - silence) * channels;
            if !field.is_placeholder {
                let state = (self.given, &self.decoder.carriers, &self.losses);
                self.ledger.carry(&self.branch, origin.span.start, self.given, &state)?;
            }
            if field.starts_segment {
                self.decoder.start_afresh();
            }
            let first = self.given / channels;
            for lost in self.decoder.decode(&field.sound, (end - start) as usize, Some(field.system), out) {
                self.losses.add(first + lost.start..first + lost.end);
            }
            self.given += (end - start) * channels;
        }
        Ok(())
    }

    fn finish(&mut self, _: &mut Vec<i16>) -> Result<()> {
        if self.given > 0 && !self.decoder.has_heard_any() {
            self.ledger.note(Self::SILENT);
        }
        if self.needs_carriers && self.losses.places > 0 {
            self.ledger.add_channel_losses(self.losses.in_words());
        } else if self.losses.places > 0 && self.decoder.has_heard_any() {
            self.ledger.note(self.losses.in_words());
        }
        Ok(())
    }
}
