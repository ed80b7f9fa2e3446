//! A sum that does not depend on the order of its terms, so that neither a plan nor a merge changes it.

use serde::{Deserialize, Serialize};

use crate::json::Number;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Sum {
    terms: u64,
    /// Of the terms that are 64-bit integers.
    integers: i128,
    /// The exact sum of the others, as floats of rising size whose bits do not overlap (Shewchuk's expansion).
    parts: Vec<f64>,
}

/// The rounded sum, and what the rounding lost.
fn two_sum(a: f64, b: f64) -> (f64, f64) {
    let (large, small) = if a.abs() < b.abs() { (b, a) } else { (a, b) };
    let sum = large + small;
    (sum, small - (sum - large))
}

impl Sum {
    pub fn add(&mut self, number: Number<'_>) {
        self.terms += 1;
        match number.as_integer().filter(|integer| integer.unsigned_abs() <= u64::MAX.into()) {
            Some(integer) => self.integers += integer,
            None => self.add_float(number.as_float()),
        }
    }

    fn add_float(&mut self, mut carry: f64) {
        self.parts.retain_mut(|part| {
            (carry, *part) = two_sum(carry, *part);
            *part != 0.0 && carry.is_finite()
        });
        self.parts.push(carry);
    }

    pub fn merge(&mut self, other: Self) {
        self.terms += other.terms;
        self.integers += other.integers;
        other.parts.into_iter().for_each(|part| self.add_float(part));
    }

    /// The float that is nearest to the exact sum.
    fn rounded(&self) -> f64 {
        let mut all = self.clone();
        let mut rest = self.integers;
        while rest != 0 {
            all.add_float(rest as f64);
            rest -= rest as f64 as i128;
        }
        let mut sum = 0.0;
        let mut lost = 0.0;
        while lost == 0.0
            && let Some(part) = all.parts.pop()
        {
            (sum, lost) = two_sum(sum, part);
        }
        // A loss of exactly half a step was rounded to even, but smaller parts may tip it the other way.
        let tips = all.parts.last().is_some_and(|next| next.signum() == lost.signum());
        if tips && (sum + 2.0 * lost) - sum == 2.0 * lost { sum + 2.0 * lost } else { sum }
    }

    fn float_json(value: f64) -> Option<String> {
        serde_json::Number::from_f64(value).map(|number| number.to_string())
    }

    /// The sum as JSON; `None` if it is beyond a float's range.
    pub fn total(&self) -> Option<String> {
        match self.terms {
            0 => Some("null".to_owned()),
            _ if self.parts.is_empty() => Some(self.integers.to_string()),
            _ => Self::float_json(self.rounded()),
        }
    }

    /// The mean as JSON; `None` if the sum is beyond a float's range.
    pub fn mean(&self) -> Option<String> {
        if self.terms == 0 { self.total() } else { Self::float_json(self.rounded() / self.terms as f64) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn total<'a>(terms: impl Iterator<Item = &'a str>) -> Option<String> {
        let mut sum = Sum::default();
        terms.for_each(|term| sum.add(Number::of(term.as_bytes())));
        sum.total()
    }

    #[test]
    fn a_sum_is_exact_in_either_order() {
        for (terms, expected) in [
            ("18446744073709551615 18446744073709551615 -1", Some("36893488147419103229")),
            ("1e100 0.5 -1e100 1", Some("1.5")),
            ("0.1 0.2 0.3", Some("0.6")),
            ("1e16 1.0 1e-16", Some("1.0000000000000002e+16")),
            ("1e308 1e308", None),
            ("", Some("null")),
        ] {
            assert_eq!(total(terms.split_whitespace()).as_deref(), expected, "{terms}");
            assert_eq!(total(terms.split_whitespace().rev()).as_deref(), expected, "{terms}");
        }
    }
}
