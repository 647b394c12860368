//! Channel codes: what turns bytes into magnetization.

mod eight_nine;
mod eight_nine_table;
mod nrzi;
mod randomizer;

pub use eight_nine::{EightNineDecode, EightNineEncode};
pub use nrzi::{NrziDecode, NrziEncode};
pub use randomizer::Randomizer;
