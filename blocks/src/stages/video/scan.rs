//! From fields to the signals that each pass of a head records.

use std::collections::VecDeque;

use anyhow::Result;

use super::patterns::black;
use super::subcarrier::v_sign;
use super::{ColourSystem, Field, SOUND_RATE, SoundFormat};
use crate::analogue::{Signal, Signals};
use crate::packet::Packet;
use crate::runtime::Serial;

/// The heads switch so many lines before a vertical sync (STANAG 7024, Annex B, 200.6).
const SWITCH_LINES: f64 = 6.5;

/// The lines of black before the first field and after the last, and those that a piece has beyond its span.
const LEAD_LINES: f64 = 60.0;
const MARGIN_LINES: f64 = 2.0;

/// The samples of sound that it has beyond its span.
const SOUND_MARGIN: f64 = 48.0;

/// Gives a piece for each track. Its signals are `luma`, from 0 at the sync tip to 1 at white, `chroma`, which is
/// complex, and `sound1` and `sound2`, with their emphasis.
#[derive(Clone, Debug)]
pub struct Scan {
    sound: SoundFormat,
    /// The field before the next track's, its own, and the one after.
    fields: VecDeque<Field>,
}

impl Scan {
    /// The scanner for this kind of sound.
    pub fn new(sound: SoundFormat) -> Self {
        Scan { sound, fields: VecDeque::new() }
    }

    /// The values from `first` on, of a signal that each field has a run of. `start` gives where a field's run starts.
    fn gather(
        &self,
        indices: [f64; 2],
        start: impl Fn(u64) -> u64,
        value: impl Fn(&Field, usize) -> f32,
    ) -> Vec<f32> {
        let mut out = Vec::new();
        for field in &self.fields {
            let own = (indices[0] as u64 + out.len() as u64).max(start(field.number))
                ..(indices[1] as u64).min(start(field.number + 1));
            out.resize(out.len().max((own.start - indices[0] as u64) as usize), 0.0);
            out.extend(own.clone().map(|index| value(field, (index - start(field.number)) as usize)));
        }
        out.resize(indices[1] as usize - indices[0] as usize, 0.0);
        out
    }

    /// `limits` are lines that it must lie between.
    fn track(&self, number: u64, limits: [f64; 2]) -> Packet<Signals> {
        let Field { system, shape, .. } = self.fields[0];
        let raster = system.raster();
        let lines_before = |number: u64| shape.lines_before(system, number);
        let colour_system = self.fields.iter().find_map(|field| field.colour_system);
        let colour_system = colour_system.unwrap_or(ColourSystem::usual(system));
        let switch = |number: u64| {
            (lines_before(2 * number) as f64 / 2.0 + raster.rows_before_vertical - SWITCH_LINES)
                .clamp(limits[0], limits[1])
        };
        let lines = [switch(number), switch(number + 1)];
        let mut piece = Signals::new(lines[0] / raster.line_rate..lines[1] / raster.line_rate);
        piece.system = Some(system);
        piece.track = number;
        piece.colour = Some(colour_system);
        let around = |per_line: f64, margin: f64| {
            [(lines[0] * per_line - margin).floor(), (lines[1] * per_line + margin).ceil()]
        };
        let rows = |width: usize, value: &dyn Fn(&Field, usize) -> f32| {
            let indices = around(width as f64, MARGIN_LINES * width as f64);
            let values = self.gather(indices, |number| lines_before(number) * width as u64, value);
            Signal::new(width as f64 * raster.line_rate, indices[0] as i64, values)
        };
        piece.set("luma", rows(raster.width, &|field, n| raster.level_of(field.luma[n])));
        let width = raster.colour_width();
        let colour = |field: &Field, n: usize| field.colour.get(n).copied().unwrap_or_default();
        let u = rows(width, &|field, n| colour(field, n).re);
        let v = rows(width, &|field, n| {
            colour(field, n).im * v_sign(colour_system, lines_before(field.number) + (n / width) as u64)
        });
        piece.set("chroma", u.with_parts([u.parts(), v.parts()].concat()));
        let indices = around(SOUND_RATE / raster.line_rate, SOUND_MARGIN);
        let channel = |index: usize| {
            self.gather(
                indices,
                |number| shape.sound_before(system, number),
                |field, n| {
                    field.sound.get(index).and_then(|all| all.get(n).or(all.last())).copied().unwrap_or(0.0)
                },
            )
        };
        let carriers = self.sound.encode([&channel(0), &channel(1)]);
        for (name, values) in ["sound1", "sound2"].into_iter().zip(carriers) {
            piece.set(name, Signal::new(SOUND_RATE, indices[0] as i64, values));
        }
        Packet::numbered(number, piece)
    }
}

impl Serial for Scan {
    type In = Packet<Field>;
    type Out = Packet<Signals>;

    fn feed(&mut self, fields: &[Packet<Field>], out: &mut Vec<Packet<Signals>>) -> Result<()> {
        for Packet { payload: field, .. } in fields {
            // This leaves room for the lead-in, and 20 fields hold a whole number of samples of sound.
            let field = Field { number: field.number + 20, ..field.clone() };
            let mut first = 0.0;
            if self.fields.is_empty() {
                self.fields.push_back(black(field.system, field.shape, field.number - 1));
                first = field.shape.lines_before(field.system, field.number) as f64 - LEAD_LINES;
            }
            let number = field.number;
            self.fields.push_back(field);
            out.push(self.track(number - 1, [first, f64::INFINITY]));
            self.fields.drain(..self.fields.len() - 2);
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Signals>>) -> Result<()> {
        let Some(&Field { system, shape, number: last, .. }) = self.fields.back() else { return Ok(()) };
        self.fields.push_back(black(system, shape, last + 1));
        let end = shape.lines_before(system, last + 1) as f64 + LEAD_LINES;
        out.extend([last, last + 1].map(|number| self.track(number, [0.0, end])));
        Ok(())
    }
}
