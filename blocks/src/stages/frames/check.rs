//! A CRC with any parameters, in the terms of Williams's model, which catalogues of CRCs use.

use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Result, ensure};
use crc::{Algorithm, Crc};
use serde::Deserialize;

use super::values::{Number, Order, Slot};
use crate::text::parse_hex;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct CrcText {
    width: u8,
    poly: Number,
    #[serde(default)]
    init: Number,
    #[serde(default)]
    refin: bool,
    refout: Option<bool>,
    #[serde(default)]
    xorout: Number,
    order: Option<Order>,
    #[serde(default)]
    prefix: String,
    pub(super) from: Option<String>,
}

#[derive(Clone)]
pub(super) struct FrameCheck {
    crc: Arc<Crc<u64>>,
    /// The bytes that it covers before the frame's own, such as those that the sync stands for.
    prefix: Vec<u8>,
    pub(super) width: u32,
    pub(super) slot: Slot,
    /// It starts from zero, so a frame that is moved by a cell may pass too.
    pub(super) is_blind_to_shifts: bool,
}

/// The crate keeps a reference for ever, so each set of parameters is stored once.
pub(crate) fn stored_crc(algorithm: Algorithm<u64>) -> &'static Algorithm<u64> {
    static STORED: Mutex<Vec<&'static Algorithm<u64>>> = Mutex::new(Vec::new());
    let mut all = STORED.lock().unwrap_or_else(PoisonError::into_inner);
    let key = |one: &Algorithm<u64>| (one.width, one.poly, one.init, one.refin, one.refout, one.xorout);
    all.iter().copied().find(|known| key(known) == key(&algorithm)).unwrap_or_else(|| {
        all.push(Box::leak(algorithm.into()));
        all[all.len() - 1]
    })
}

impl FrameCheck {
    pub(super) fn new(text: &CrcText) -> Result<Self> {
        let width = text.width;
        let refin = text.refin;
        let refout = text.refout.unwrap_or(text.refin);
        ensure!((1..=64).contains(&width), "a CRC has 1 to 64 bits");
        let [poly, init, xorout] = [text.poly, text.init, text.xorout].map(|number| number.0);
        ensure!(
            (poly | init | xorout) <= u64::MAX >> (64 - width),
            "`poly`, `init` and `xorout` have at most {width} bits. Leave out the polynomial's highest term"
        );
        ensure!(
            poly % 2 == 1,
            "`poly` must be odd. Write it with its highest terms first, even if `refin` is true"
        );
        let order = text.order.unwrap_or(if refout { Order::Little } else { Order::Big });
        let bits = if order == Order::Little { width.next_multiple_of(8) } else { width };
        let algorithm = Algorithm { width, poly, init, refin, refout, xorout, check: 0, residue: 0 };
        let prefix = parse_hex(&text.prefix)?;
        Ok(FrameCheck {
            crc: Crc::<u64>::new(stored_crc(algorithm)).into(),
            is_blind_to_shifts: init == 0 && prefix.iter().all(|&byte| byte == 0),
            prefix,
            width: width.into(),
            slot: Slot { bits: bits.into(), order },
        })
    }

    pub(super) fn of(&self, bytes: &[u8]) -> u64 {
        let mut digest = self.crc.digest();
        digest.update(&self.prefix);
        digest.update(bytes);
        digest.finalize()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(text: &str) -> Result<u64> {
        Ok(FrameCheck::new(&toml::from_str(&text.replace(", ", "\n"))?)?.of(b"6789"))
    }

    #[test]
    fn the_check_values_of_the_catalogue_come_out() {
        let ones = "'0xFFFFFFFFFFFFFFFF'";
        for (text, expected) in [
            ("width=5, poly=5, init=0x1F, refin=true, xorout=0x1F".into(), 0x19),
            ("width=12, poly=0x80F, refout=true".into(), 0xDAF),
            ("width=16, poly=0x1021, init=0xFFFF".into(), 0x29B1),
            ("width=16, poly=0x1021, refin=true".into(), 0x2189),
            ("width=32, poly=0x04C11DB7, init=0xFFFFFFFF, refin=true, xorout=0xFFFFFFFF".into(), 0xCBF4_3926),
            (
                format!("width=64, poly=0x42F0E1EBA9EA3693, init={ones}, refin=true, xorout={ones}"),
                0x995D_C9BB_DF19_39FA,
            ),
        ] {
            assert_eq!(check(&format!("{text}, prefix='3132333435'")).unwrap(), expected, "{text}");
        }
        assert!(
            ["width=16, poly=0x11021", "width=16, poly=0x8408", "width=0, poly=1"]
                .iter()
                .all(|text| check(text).is_err())
        );
    }
}
