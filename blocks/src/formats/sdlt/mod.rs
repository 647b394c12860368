//! Super DLT 1 (ISO/IEC 22051). Clause numbers are from there.
//!
//! Provisional: what our copy of the standard lacks is in [`Tables`].

mod assemble;
mod block;
mod code;
mod correct;
mod counts;
mod entity;
mod field;
mod framer;
mod modulate;
mod pack;
mod tables;
#[cfg(test)]
mod tests;
mod unpack;

pub use block::DataBlock;
pub use correct::SdltMend;
pub use counts::ByteCount;
pub use framer::{Layout, SdltFramer};
pub use modulate::{SdltDemodulate, SdltModulate};
pub use pack::SdltPack;
pub use tables::{TABLES, Tables};
pub use unpack::SdltUnpack;

/// The physical tracks of a logical one (11.3.1.6).
const CHANNELS: usize = 8;

/// The bytes of a data field, of what the ECC covers, of what the CRC covers, and of a block (12.4).
const FIELD_BYTES: usize = 4096;
const PROTECTED_BYTES: usize = FIELD_BYTES + 16;
const CHECKED_BYTES: usize = PROTECTED_BYTES + 24;
const BLOCK_BYTES: usize = CHECKED_BYTES + 8;

/// The data blocks of an entity, all its blocks (16), and the most entities in an envelope (17).
const DATA_BLOCKS: usize = 16;
const ENTITY_BLOCKS: usize = 20;
const ENVELOPE_ENTITIES: usize = 8;

/// The ECC blocks of an entity.
const CHECK_BLOCKS: usize = ENTITY_BLOCKS - DATA_BLOCKS;
