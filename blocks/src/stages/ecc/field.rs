//! GF(256).

use anyhow::{Result, ensure};

/// The order of α.
pub(crate) const ORDER: usize = 255;

/// Stands for the logarithm of zero. Any sum with it lands in the zeros at the end of the power table.
const LOG_ZERO: u16 = 511;

/// The field that a primitive polynomial makes, with α = 2.
#[derive(Clone, Debug)]
pub(crate) struct Field {
    powers: [u8; 1024],
    logs: [u16; 256],
}

impl Field {
    pub(crate) fn new(polynomial: u16) -> Result<Self> {
        ensure!(polynomial >> 8 == 1, "the field polynomial {polynomial:#X} is not of degree 8, as 0x11D is");
        let mut field = Field { powers: [0; 1024], logs: [LOG_ZERO; 256] };
        let mut power = 1;
        for log in 0..ORDER {
            let fresh = power != 0 && field.logs[usize::from(power)] == LOG_ZERO;
            ensure!(fresh && polynomial & 1 == 1, "the field polynomial {polynomial:#X} is not primitive");
            field.logs[usize::from(power)] = log as u16;
            field.powers[log] = power as u8;
            field.powers[log + ORDER] = power as u8;
            power = power << 1 ^ if power & 0x80 == 0 { 0 } else { polynomial };
        }
        Ok(field)
    }

    /// α to any power.
    #[inline]
    pub(crate) fn alpha(&self, power: usize) -> u8 {
        self.powers[power % ORDER]
    }

    #[inline]
    pub(crate) fn mul(&self, a: u8, b: u8) -> u8 {
        self.powers[usize::from(self.logs[usize::from(a)] + self.logs[usize::from(b)]) % 1024]
    }

    /// The inverse of a value that is not zero.
    #[inline]
    pub(super) fn inverse(&self, value: u8) -> u8 {
        self.powers[ORDER - usize::from(self.logs[usize::from(value)])]
    }

    /// The value at `x` of a polynomial whose lowest coefficient comes first.
    #[inline]
    pub(crate) fn evaluate(&self, polynomial: &[u8], x: u8) -> u8 {
        polynomial.iter().rfold(0, |sum, &coefficient| self.mul(sum, x) ^ coefficient)
    }

    /// Multiplies a polynomial by 1 + `factor`·x, dropping what overflows it.
    pub(super) fn times_binomial(&self, polynomial: &mut [u8], factor: u8) {
        for n in (1..polynomial.len()).rev() {
            polynomial[n] ^= self.mul(polynomial[n - 1], factor);
        }
    }
}
