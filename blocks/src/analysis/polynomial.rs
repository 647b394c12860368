//! Polynomials over GF(2), of any degree.

/// The coefficient of x⁰ is the least significant bit of the first word. The last word is not zero.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Polynomial(Vec<u64>);

impl Polynomial {
    pub(super) fn new(words: Vec<u64>) -> Self {
        let mut polynomial = Polynomial(words);
        polynomial.trim();
        polynomial
    }

    fn trim(&mut self) {
        self.0.truncate(self.0.iter().rposition(|&word| word != 0).map_or(0, |last| last + 1));
    }

    /// `None` is that of zero.
    pub(super) fn degree(&self) -> Option<usize> {
        Some(64 * (self.0.len().checked_sub(1)?) + self.0.last()?.ilog2() as usize)
    }

    pub(super) fn has_term(&self, power: usize) -> bool {
        self.0.get(power / 64).is_some_and(|word| word >> (power % 64) & 1 == 1)
    }

    /// Adds `other` times a power of x, which is of no higher degree than this.
    fn add_shifted(&mut self, other: &Polynomial, power: usize) {
        let shift = (power % 64) as u32;
        let mut carry = 0;
        for (own, &word) in self.0[power / 64..].iter_mut().zip(other.0.iter().chain(&[0])) {
            *own ^= word << shift | carry;
            carry = word.unbounded_shr(64 - shift);
        }
        self.trim();
    }

    /// Leaves the remainder, and tells each power of the quotient.
    fn reduce(&mut self, divisor: &Polynomial, mut with_power: impl FnMut(usize)) {
        while let Some(power) =
            self.degree().zip(divisor.degree()).and_then(|(own, other)| own.checked_sub(other))
        {
            self.add_shifted(divisor, power);
            with_power(power);
        }
    }

    /// The quotient, if it leaves no remainder.
    pub(super) fn divided_by(&self, divisor: &Polynomial) -> Option<Polynomial> {
        let mut quotient = vec![0; self.0.len()];
        let mut rest = self.clone();
        rest.reduce(divisor, |power| quotient[power / 64] |= 1 << (power % 64));
        rest.0.is_empty().then(|| Polynomial::new(quotient))
    }

    /// The greatest common divisor, by Euclid's algorithm, without its factors of x.
    pub(super) fn gcd(mut self, mut other: Polynomial) -> Polynomial {
        while !other.0.is_empty() {
            self.reduce(&other, drop);
            std::mem::swap(&mut self, &mut other);
        }
        let lowest = (0..self.degree().unwrap_or(0)).take_while(|&power| !self.has_term(power)).count();
        let mut factor = vec![0; lowest / 64 + 1];
        factor[lowest / 64] = 1 << (lowest % 64);
        self.divided_by(&Polynomial(factor)).unwrap_or(self)
    }

    /// How many of these are linearly independent.
    pub(super) fn rank(all: impl Iterator<Item = Polynomial>) -> usize {
        let mut basis = Vec::<Polynomial>::new();
        for mut rest in all {
            while let Some(same) = basis.iter().find(|other| other.degree() == rest.degree()) {
                rest.add_shifted(same, 0);
            }
            basis.extend(rest.degree().map(|_| rest));
        }
        basis.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_common_factor_comes_out_across_words() {
        // (x² + x + 1) times x⁶³ (x + 1), and times x⁶⁴ (x³ + x + 1).
        let [one, other] = [vec![1 << 63, 0b100], vec![0, 0b110001]].map(Polynomial::new);
        assert_eq!(one.clone().gcd(other.clone()), Polynomial::new(vec![0b111]));
        assert_eq!(one.divided_by(&Polynomial::new(vec![0b1011])), None);
        assert_eq!(Polynomial::rank([one.clone(), other, one].into_iter()), 2);
    }
}
