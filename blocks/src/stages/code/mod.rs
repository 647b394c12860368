//! Channel codes: what turns bytes into magnetization.
//!
//! May use: `base`, `channel`.

mod biphase;
mod bytes;
mod eight_nine;
mod eight_nine_lattice;
mod eight_nine_soft;
mod eight_nine_table;
pub(crate) mod four_five;
mod nrzi;
mod precoder;
mod randomizer;
mod scrambler;
mod table;
mod table_decode;
mod table_encode;

pub use biphase::{ManchesterDecode, ManchesterEncode, RunDeframer, RunFrame, RunFramer};
pub(crate) use biphase::{mark_runs, read_mark};
pub use bytes::{BitsToBytes, BytesToBits, Character, Parity, ReadCharacters, WriteCharacters};
pub use eight_nine::{EightNineDecode, EightNineEncode};
pub(crate) use eight_nine_table::eight_nine_rows;
pub use nrzi::{NrziDecode, NrziEncode};
pub use precoder::{Postcode, Precode};
pub use randomizer::Randomizer;
pub use scrambler::{Descramble, Scramble, Taps};
pub use table::CodeTable;
pub use table_decode::TableDecode;
pub use table_encode::TableEncode;
