//! From samples to the blocks of each field.

use std::sync::Arc;

use anyhow::{Result, ensure};

use super::field::Field;
use super::{BLOCKS, CRC, FIELD_BYTES, SYNC_BITS};
use crate::packet::{Bits, Packet, Word, Words};
use crate::runtime::Serial;

/// The cells of the ones before the blocks and after them: three lines and two. They are provisional.
const RUN_IN: usize = 3 * 736;
const RUN_OUT: usize = 2 * 736;

/// Gives the blocks of a field for each 1,050 bytes. The last field is padded with zeros.
#[derive(Clone, Debug)]
pub struct PcmFramer {
    sync: Arc<Bits>,
    held: Vec<u8>,
    fields: u64,
}

fn ones(cells: usize) -> Word {
    let lead = Some(Arc::new((0..cells).map(|_| true).collect()));
    Word { lead, unprotected: true, ..Word::given(&[]) }
}

impl PcmFramer {
    /// The `sync` is cells, with a one for each transition.
    pub fn new(sync: Bits) -> Result<Self> {
        ensure!(sync.len() == 2 * SYNC_BITS, "the sync has {} cells", 2 * SYNC_BITS);
        Ok(PcmFramer { sync: sync.into(), held: Vec::new(), fields: 0 })
    }

    fn block(&self, field: &Field, address: usize) -> Word {
        let checked = [&[address as u8], field.block(address)].concat();
        let word = Word::given(&[&checked, &CRC.checksum(&checked).to_le_bytes()]);
        Word { lead: Some(self.sync.clone()), ..word }
    }
}

impl Serial for PcmFramer {
    type In = u8;
    type Out = Packet<Words>;

    fn feed(&mut self, bytes: &[u8], out: &mut Vec<Packet<Words>>) -> Result<()> {
        self.held.extend_from_slice(bytes);
        let (whole, rest) = self.held.as_chunks::<FIELD_BYTES>();
        for field in whole.iter().map(Field::of) {
            let blocks = (0..BLOCKS).map(|address| self.block(&field, address));
            let words = [ones(RUN_IN)].into_iter().chain(blocks).chain([ones(RUN_OUT)]);
            out.push(Packet::numbered(self.fields, words.collect()));
            self.fields += 1;
        }
        self.held = rest.to_vec();
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Words>>) -> Result<()> {
        self.feed(&vec![0; (FIELD_BYTES - self.held.len()) % FIELD_BYTES], out)
    }
}
