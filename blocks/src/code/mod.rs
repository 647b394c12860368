//! Channel codes: what turns bytes into magnetization.

mod biphase;
mod bytes;
mod eight_nine;
mod eight_nine_soft;
mod eight_nine_table;
pub(crate) mod four_five;
mod nrzi;
mod precoder;
mod randomizer;

pub use biphase::{ManchesterDecode, ManchesterEncode, RunDeframer, RunFrame, RunFramer};
pub(crate) use biphase::{mark_runs, read_mark};
pub use bytes::{BitsToBytes, BytesToBits};
pub use eight_nine::{EightNineDecode, EightNineEncode};
pub use nrzi::{NrziDecode, NrziEncode};
pub(crate) use precoder::postcode;
pub use precoder::{Postcode, Precode};
pub use randomizer::Randomizer;
