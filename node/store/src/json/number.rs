//! JSON numbers, compared by their exact decimal value whatever their size or spelling.

use std::cmp::Ordering;
use std::io::Write;

#[derive(Clone, Copy, Debug)]
pub enum Number<'a> {
    /// The usual case, which compares quickly.
    Small(i64),
    /// Any other, as written.
    Written(&'a [u8]),
}

impl<'a> Number<'a> {
    #[inline]
    pub fn of(text: &'a [u8]) -> Self {
        let digits = text.strip_prefix(b"-").unwrap_or(text);
        if digits.len() > 18 || !digits.iter().all(u8::is_ascii_digit) {
            return Self::Written(text);
        }
        let size = digits.iter().fold(0, |size, digit| size * 10 + i64::from(digit - b'0'));
        Self::Small(if digits.len() < text.len() { -size } else { size })
    }

    /// The value, if it is written as an integer and has at most 38 digits.
    pub fn as_integer(self) -> Option<i128> {
        match self {
            Self::Small(small) => Some(small.into()),
            Self::Written(text) => str::from_utf8(text).ok()?.parse().ok(),
        }
    }

    pub fn is_written_as_integer(self) -> bool {
        !matches!(self, Self::Written(text) if text.iter().any(|byte| b".eE".contains(byte)))
    }

    /// The nearest float, which may be infinite.
    pub fn as_float(self) -> f64 {
        match self {
            Self::Small(small) => small as f64,
            Self::Written(text) => {
                str::from_utf8(text).ok().and_then(|text| text.parse().ok()).unwrap_or(f64::NAN)
            }
        }
    }

    fn with_decimal<T>(self, then: impl FnOnce(Decimal<'_>) -> T) -> T {
        match self {
            Self::Written(text) => then(Decimal::of(text)),
            Self::Small(small) => {
                let mut text = std::io::Cursor::new([0; 20]);
                write!(text, "{small}").expect("20 bytes hold any i64");
                then(Decimal::of(&text.get_ref()[..text.position() as usize]))
            }
        }
    }

    #[inline]
    pub fn compare(self, other: Number<'_>) -> Ordering {
        match (self, other) {
            (Self::Small(a), Number::Small(b)) => a.cmp(&b),
            _ => self.with_decimal(|a| other.with_decimal(|b| a.compare(&b))),
        }
    }

    /// Appends a key that sorts as the numbers do. No such key is a prefix of another.
    pub fn write_key(self, out: &mut Vec<u8>) {
        self.with_decimal(|decimal| {
            out.push((decimal.sign + 2) as u8);
            if decimal.sign == 0 {
                return;
            }
            let start = out.len();
            if (-120..=120).contains(&decimal.exponent) {
                out.push((decimal.exponent + 128) as u8);
            } else {
                out.push(if decimal.exponent < 0 { 1 } else { 254 });
                out.extend((decimal.exponent as u64 ^ 1 << 63).to_be_bytes());
            }
            out.extend(decimal.digits());
            out.push(0);
            if decimal.sign < 0 {
                out[start..].iter_mut().for_each(|byte| *byte = !*byte);
            }
        });
    }

    /// How many bytes [`Self::write_key`] put at the start of `keys`.
    pub fn key_length(keys: &[u8]) -> Option<usize> {
        let (digits, end) = match keys {
            [2, ..] => return Some(1),
            [sign, exponent, ..] => {
                (if matches!(exponent, 1 | 254) { 10 } else { 2 }, if *sign < 2 { u8::MAX } else { 0 })
            }
            _ => return None,
        };
        Some(digits + memchr::memchr(end, keys.get(digits..)?)? + 1)
    }

    /// The decimal text of the value, if that is an integer of at most `digits_max` digits.
    pub fn integer_text(self, digits_max: usize) -> Option<String> {
        self.with_decimal(|decimal| {
            let length = usize::try_from(decimal.exponent).ok().filter(|length| *length <= digits_max)?;
            let digits: String = decimal.digits().map(char::from).collect();
            let sign = if decimal.sign < 0 { "-" } else { "" };
            (digits.len() <= length).then(|| format!("{sign}{digits:0<width$}", width = length.max(1)))
        })
    }
}

/// The number `sign` × 0.`digits` × 10^`exponent`.
struct Decimal<'a> {
    sign: i8,
    exponent: i64,
    /// From the first digit that is not 0 to the last, perhaps with the point among them.
    significant: &'a [u8],
}

impl<'a> Decimal<'a> {
    fn of(text: &'a [u8]) -> Self {
        let unsigned = text.strip_prefix(b"-").unwrap_or(text);
        let (mantissa, power) =
            unsigned.split_at(unsigned.iter().position(|byte| byte | 0x20 == b'e').unwrap_or(unsigned.len()));
        let counts = |byte: &u8| (b'1'..=b'9').contains(byte);
        let (Some(first), Some(last)) = (mantissa.iter().position(counts), mantissa.iter().rposition(counts))
        else {
            return Self { sign: 0, exponent: 0, significant: &[] };
        };
        let point = mantissa.iter().position(|byte| *byte == b'.').unwrap_or(mantissa.len());
        let shift = point as i64 - first as i64 + i64::from(first > point);
        let digits = power.iter().filter(|byte| byte.is_ascii_digit());
        let size =
            digits.fold(0i64, |size, digit| size.saturating_mul(10).saturating_add((digit - b'0').into()));
        Self {
            sign: if unsigned.len() < text.len() { -1 } else { 1 },
            exponent: shift.saturating_add(if power.contains(&b'-') { -size } else { size }),
            significant: &mantissa[first..=last],
        }
    }

    fn digits(&self) -> impl Iterator<Item = u8> {
        self.significant.iter().copied().filter(u8::is_ascii_digit)
    }

    fn compare(&self, other: &Decimal<'_>) -> Ordering {
        let by_size = self.exponent.cmp(&other.exponent).then_with(|| self.digits().cmp(other.digits()));
        self.sign.cmp(&other.sign).then(if self.sign < 0 { by_size.reverse() } else { by_size })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_and_their_keys_sort_by_exact_value() {
        let ascending = "-1e400 | -9223372036854775808 | -10 -1e1 | -0.5 -5E-1 | -1e-400 | -0.0 0 -0 0e9 | 1e-400 | 0.05 | \
             1 1.0 0.1e+1 10e-1 | 1.5 | 1e2 100 | 9007199254740992 9007199254740992.0 | 9007199254740993 | \
             18446744073709551615 | 18446744073709551616 | 1e121 | 1e400";
        let ranked = ascending
            .split('|')
            .enumerate()
            .flat_map(|(rank, equal)| equal.split_whitespace().map(move |text| (rank, text)));
        let key = |text: &str| {
            let mut key = Vec::new();
            Number::of(text.as_bytes()).write_key(&mut key);
            key
        };
        for (rank, a) in ranked.clone() {
            for (other_rank, b) in ranked.clone() {
                assert_eq!(
                    Number::of(a.as_bytes()).compare(Number::of(b.as_bytes())),
                    rank.cmp(&other_rank),
                    "{a} {b}"
                );
                assert_eq!(key(a).cmp(&key(b)), rank.cmp(&other_rank), "keys of {a} {b}");
            }
        }
    }

    #[test]
    fn an_integer_has_one_text_however_it_is_written() {
        for (written, text) in
            [("1.20e2", Some("120")), ("-0.0", Some("0")), ("-7", Some("-7")), ("1.5", None), ("1e99", None)]
        {
            assert_eq!(Number::of(written.as_bytes()).integer_text(20).as_deref(), text, "{written}");
        }
    }
}
