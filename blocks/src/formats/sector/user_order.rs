//! The order of the user's bytes in an array, and of the bits in each, which no code can check.

use anyhow::{Result, ensure};

use crate::packet::{Packet, Words};
use crate::runtime::Stage;

/// Rearranges the user's bytes in the columns of one array, and the bits in each byte. The default changes nothing.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct UserOrder {
    /// The data fills the array a row at a time, not a column at a time.
    pub by_rows: bool,
    /// The bits of each byte are in the other order.
    pub reverses_bits: bool,
    /// It goes from the user's order to the tape's.
    pub is_recording: bool,
}

/// What stands in lines of this length, read across them.
fn transposed<T: Copy>(values: &[T], line: usize) -> Vec<T> {
    (0..line).flat_map(|place| values[place..].iter().step_by(line).copied()).collect()
}

impl Stage for UserOrder {
    type In = Words;
    type Out = Words;

    fn process(&self, mut packet: Packet<Words>) -> Result<Packet<Words>> {
        let columns = &mut packet.payload.words;
        if self.reverses_bits {
            columns
                .iter_mut()
                .flat_map(|column| &mut column.bytes)
                .for_each(|byte| *byte = byte.reverse_bits());
        }
        let Some(height @ 1..) = columns.first().filter(|_| self.by_rows).map(|column| column.bytes.len())
        else {
            return Ok(packet);
        };
        ensure!(
            columns.iter().all(|column| column.bytes.len() == height),
            "the columns must have one length"
        );
        let line = if self.is_recording { columns.len() } else { height };
        let bytes: Vec<_> = columns.iter().flat_map(|column| column.bytes.iter().copied()).collect();
        let confidence: Vec<_> =
            columns.iter().flat_map(|column| column.confidence.iter().copied()).collect();
        let bytes = transposed(&bytes, line);
        let confidence = transposed(&confidence, line);
        for (column, (bytes, confidence)) in
            columns.iter_mut().zip(bytes.chunks(height).zip(confidence.chunks(height)))
        {
            column.bytes.copy_from_slice(bytes);
            column.confidence.copy_from_slice(confidence);
        }
        Ok(packet)
    }
}
