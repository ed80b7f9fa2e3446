//! Parses numbers as tables write them. They are converted to JSON digit for digit, never through a float.

/// The decimal mark. The other one may separate thousands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decimal {
    /// 1,234.5
    Point,
    /// 1.234,5
    Comma,
}

#[derive(Debug)]
pub struct Number<'a> {
    negative: bool,
    whole: &'a str,
    fraction: Option<&'a str>,
    exponent: Option<&'a str>,
}

fn all_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Whether the text is an integer of 64 bits just as JSON writes it, which most cells are.
pub fn is_plain_integer(text: &str) -> bool {
    let digits = text.strip_prefix('-').unwrap_or(text);
    all_digits(digits)
        && (text == "0" || !digits.starts_with('0'))
        && (digits.len() < 19 || fits_64_bits(text))
}

fn fits_64_bits(text: &str) -> bool {
    text.parse::<i64>().is_ok() || text.parse::<u64>().is_ok()
}

impl<'a> Number<'a> {
    /// Parses a number. Gives `None` for codes that only look like one: `01234`, `+4930123456`, `12E3456`, and
    /// integers beyond 64 bits, which queries would round.
    pub fn parse(text: &'a str, decimal: Decimal) -> Option<Self> {
        let (mark, thousands) = if decimal == Decimal::Point { ('.', ',') } else { (',', '.') };
        let unsigned = text.strip_prefix(['-', '−', '+']).unwrap_or(text);
        if !unsigned.starts_with(|first: char| first.is_ascii_digit() || first == mark) {
            return None;
        }
        let plus = text.starts_with('+');
        let split = |text: &'a str, marks: &[char]| {
            text.split_once(marks).map_or((text, None), |(a, b)| (a, Some(b)))
        };
        let (mantissa, exponent) = split(unsigned, &['e', 'E']);
        let (whole, fraction) = split(mantissa, &[mark]);

        let mut groups = whole.split([thousands, '\u{A0}', '\u{202F}']);
        let first = groups.next()?;
        let whole_is_valid = match (first, first.len() == whole.len()) {
            ("" | "0", true) => true,
            (_, ungrouped) => {
                all_digits(first)
                    && !first.starts_with('0')
                    && (ungrouped
                        || first.len() <= 3 && groups.all(|group| group.len() == 3 && all_digits(group)))
            }
        };
        if !whole_is_valid || !fraction.is_none_or(all_digits) {
            return None;
        }
        let number = Self { negative: unsigned.len() < text.len() && !plus, whole, fraction, exponent };
        let valid = match (fraction, exponent) {
            (None, None) => !(plus && whole.len() > 6) && fits_64_bits(&number.to_json()),
            (Some(_), None) => whole.len() < 300,
            (_, Some(exponent)) => {
                all_digits(exponent.strip_prefix(['-', '+']).unwrap_or(exponent))
                    && number.to_json().parse().is_ok_and(f64::is_finite)
            }
        };
        valid.then_some(number)
    }

    pub fn has_fraction(&self) -> bool {
        self.fraction.is_some()
    }

    pub fn write_json(&self, out: &mut Vec<u8>) {
        if self.negative {
            out.push(b'-');
        }
        if self.whole.is_empty() {
            out.push(b'0');
        }
        out.extend(self.whole.bytes().filter(u8::is_ascii_digit));
        for (mark, part) in [(b'.', self.fraction), (b'e', self.exponent)] {
            if let Some(part) = part {
                out.push(mark);
                out.extend_from_slice(part.as_bytes());
            }
        }
    }

    fn to_json(&self) -> String {
        let mut json = Vec::new();
        self.write_json(&mut json);
        String::from_utf8(json).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spelling_is_read_exactly_or_not_at_all() {
        for (text, with_point, with_comma) in [
            ("-12", Some("-12"), Some("-12")),
            ("+5", Some("5"), Some("5")),
            ("−0.10", Some("-0.10"), None),
            (",5", None, Some("0.5")),
            ("1.234", Some("1.234"), Some("1234")),
            ("0.234", Some("0.234"), None),
            ("1,234.5", Some("1234.5"), None),
            ("1\u{A0}234,5", None, Some("1234.5")),
            ("1,5E+03", None, Some("1.5e+03")),
            ("18446744073709551615", Some("18446744073709551615"), Some("18446744073709551615")),
        ] {
            let read = |decimal| Number::parse(text, decimal).map(|number| number.to_json());
            assert_eq!(
                (read(Decimal::Point).as_deref(), read(Decimal::Comma).as_deref()),
                (with_point, with_comma)
            );
        }
        for code in [
            "01234",
            "+4930123456",
            "12E3456",
            "18446744073709551616",
            "1.",
            ".",
            "-",
            "1e",
            "NaN",
            "1.2.3",
            "1 2",
        ] {
            assert!(
                [Decimal::Point, Decimal::Comma].iter().all(|mark| Number::parse(code, *mark).is_none()),
                "{code}"
            );
            assert!(!is_plain_integer(code), "{code}");
        }
    }
}
