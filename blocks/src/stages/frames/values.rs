//! Allowed as a graph writes them, and as a frame holds them.

use anyhow::{Context, Result};
use serde::Deserialize;

/// A whole number. TOML's own end at 2⁶³, so it may be text too, such as `"0xFFFFFFFFFFFFFFFF"`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(try_from = "toml::Value")]
pub(super) struct Number(pub(super) u64);

impl TryFrom<toml::Value> for Number {
    type Error = anyhow::Error;

    fn try_from(value: toml::Value) -> Result<Self> {
        let text = value.as_str().map_or(value.to_string(), str::to_owned);
        let digits = text.trim().to_lowercase().replace('_', "");
        let number =
            digits.strip_prefix("0x").map_or(digits.parse(), |digits| u64::from_str_radix(digits, 16));
        number.ok().map(Number).with_context(|| format!("`{text}` is not a whole number like 68 or 0x44"))
    }
}

/// One number, or a list.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(try_from = "toml::Value")]
pub(super) struct Allowed(pub(super) Vec<u64>);

impl TryFrom<toml::Value> for Allowed {
    type Error = anyhow::Error;

    fn try_from(value: toml::Value) -> Result<Self> {
        let values = value.as_array().cloned().unwrap_or(vec![value]);
        values.into_iter().map(|value| Ok(Number::try_from(value)?.0)).collect::<Result<_>>().map(Allowed)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Order {
    #[default]
    Big,
    Little,
}

/// The room that a number takes in a frame. With the low byte first, it is whole bytes.
#[derive(Clone, Copy, Debug)]
pub(super) struct Slot {
    pub(super) bits: u32,
    pub(super) order: Order,
}

impl Slot {
    pub(super) fn largest(self) -> u64 {
        u64::MAX >> (64 - self.bits)
    }

    fn swapped(self, value: u64) -> u64 {
        if self.order == Order::Little { value.swap_bytes() >> (64 - self.bits) } else { value }
    }

    /// The number that starts at bit `at`, counted from the top of the first byte. Beyond the end there are zeros.
    pub(super) fn read(self, bytes: &[u8], at: usize) -> u64 {
        let bit = |n: usize| u64::from(bytes.get(n / 8).map_or(0, |byte| byte >> (7 - n % 8) & 1));
        self.swapped((at..at + self.bits as usize).fold(0, |value, n| value << 1 | bit(n)))
    }

    /// Puts a number there, at the end of `bytes`, which grow to hold it.
    pub(super) fn write(self, value: u64, bytes: &mut Vec<u8>, at: usize) {
        let end = at + self.bits as usize;
        let value = self.swapped(value);
        bytes.resize(end.div_ceil(8), 0);
        (at..end).for_each(|n| bytes[n / 8] |= ((value >> (end - 1 - n) & 1) as u8) << (7 - n % 8));
    }
}
