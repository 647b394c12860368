//! The noise reduction of a recording.

use anyhow::Result;

use super::{CircuitState, SoundFormat};
use crate::packet::Packet;
use crate::runtime::Serial;
use crate::video::Field;

/// Compresses the sound of the fields, for a [`Scan`](crate::video::Scan) of the same format to put on its carriers.
#[derive(Clone, Debug)]
pub struct CompressSound {
    format: SoundFormat,
    /// That of each carrier, once there has been sound.
    states: Option<[CircuitState; 2]>,
}

impl CompressSound {
    /// Unless the format has a compander, it changes nothing.
    pub fn new(format: SoundFormat) -> Self {
        CompressSound { format, states: None }
    }

    fn compress(&mut self, left: &mut [f32], right: &mut [f32]) {
        let format = self.format;
        let circuit = format.circuit();
        let frames: Vec<[f32; 2]> =
            left.iter().zip(&*right).map(|(&left, &right)| format.to_carriers([left, right])).collect();
        let settled = |index: usize| {
            CircuitState::settled(|state| {
                for frame in &frames {
                    circuit.compress(state, frame[index]);
                }
            })
        };
        let states = self.states.get_or_insert_with(|| [0, 1].map(settled));
        for (n, frame) in frames.iter().enumerate() {
            let compressed = [0, 1].map(|index| circuit.compress(&mut states[index], frame[index]).1);
            [left[n], right[n]] = format.to_channels(compressed);
        }
    }
}

impl Serial for CompressSound {
    type In = Packet<Field>;
    type Out = Packet<Field>;

    fn feed(&mut self, fields: &[Packet<Field>], out: &mut Vec<Packet<Field>>) -> Result<()> {
        fields.iter().try_for_each(|field| self.feed_one(field.clone(), out))
    }

    fn feed_one(&mut self, mut field: Packet<Field>, out: &mut Vec<Packet<Field>>) -> Result<()> {
        if let (Some(_), [left, right]) = (self.format.compander, &mut field.payload.sound[..]) {
            self.compress(left, right);
        }
        out.push(field);
        Ok(())
    }
}
