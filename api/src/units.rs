//! Sizes and durations as people write them.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::de::{self, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::Problem;
use crate::json::excerpt;

/// Reads text such as `1.5kb` as a count of the smallest unit. `worth` gives each unit's size.
fn scaled(text: &str, worth: impl Fn(&str) -> Option<u64>) -> Option<u64> {
    let text = text.trim();
    let (number, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let worth = worth(&unit.trim_start().to_ascii_lowercase())?;
    if let Ok(whole) = number.parse::<u64>() {
        return whole.checked_mul(worth);
    }
    let value = (number.parse::<f64>().ok()? * worth as f64).round();
    (value < u64::MAX as f64).then_some(value as u64)
}

/// Writes a count in the largest unit that divides it. `units` goes from large to small and ends with 1.
fn write_exactly(f: &mut fmt::Formatter<'_>, count: u64, units: &[(&str, u64)]) -> fmt::Result {
    let fits = |(_, worth): &&(&str, u64)| count >= *worth && count.is_multiple_of(*worth);
    let (unit, worth) = units.iter().find(fits).unwrap_or(&units[units.len() - 1]);
    f.pad(&format!("{}{unit}", count / worth))
}

/// A number of bytes: `4096`, `64k`, `1.5GiB`. Units are powers of 1024.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ByteSize(pub u64);

const SIZE_UNITS: [(&str, u64); 5] =
    [("t", 1 << 40), ("g", 1 << 30), ("m", 1 << 20), ("k", 1 << 10), ("b", 1)];

impl FromStr for ByteSize {
    type Err = Problem;

    fn from_str(text: &str) -> Result<Self, Problem> {
        let worth = |unit: &str| match unit {
            "" | "b" => Some(1),
            _ => SIZE_UNITS[..4].iter().find_map(|(letter, worth)| {
                matches!(unit.strip_prefix(letter)?, "" | "b" | "i" | "ib").then_some(*worth)
            }),
        };
        scaled(text, worth).map(Self).ok_or_else(|| {
            Problem::invalid(format!(
                "{:?} is not a size: write bytes, or such as 64k, 512m or 2g",
                excerpt(text)
            ))
        })
    }
}

impl fmt::Display for ByteSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_exactly(f, self.0, &SIZE_UNITS)
    }
}

impl Serialize for ByteSize {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_u64(self.0)
    }
}

impl<'de> Deserialize<'de> for ByteSize {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Size;
        impl Visitor<'_> for Size {
            type Value = ByteSize;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a size such as 4096 or \"64m\"")
            }

            fn visit_u64<E: de::Error>(self, bytes: u64) -> Result<ByteSize, E> {
                Ok(ByteSize(bytes))
            }

            fn visit_i64<E: de::Error>(self, bytes: i64) -> Result<ByteSize, E> {
                self.visit_str(&bytes.to_string())
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<ByteSize, E> {
                text.parse().map_err(|problem: Problem| E::custom(problem.detail))
            }
        }
        if deserializer.is_human_readable() {
            deserializer.deserialize_any(Size)
        } else {
            deserializer.deserialize_u64(Size)
        }
    }
}

/// A length of time in whole milliseconds: `500ms`, `30s`, `5m`, `2h`, `7d`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Span(u64);

const SPAN_UNITS: [(&str, u64); 5] =
    [("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)];

impl Span {
    /// A span of `millis` milliseconds.
    pub const fn from_millis(millis: u64) -> Self {
        Self(millis)
    }

    /// The length in milliseconds.
    pub const fn as_millis(self) -> u64 {
        self.0
    }
}

/// Rounds up to a whole millisecond.
impl From<Duration> for Span {
    fn from(duration: Duration) -> Self {
        Self(duration.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(u64::MAX))
    }
}

impl From<Span> for Duration {
    fn from(span: Span) -> Self {
        Self::from_millis(span.0)
    }
}

impl FromStr for Span {
    type Err = Problem;

    fn from_str(text: &str) -> Result<Self, Problem> {
        let worth = |unit: &str| SPAN_UNITS.iter().find(|(name, _)| *name == unit).map(|(_, worth)| *worth);
        scaled(text, worth).map(Self).ok_or_else(|| {
            Problem::invalid(format!(
                "{:?} is not a duration: write such as 500ms, 30s, 5m, 2h or 7d",
                excerpt(text)
            ))
        })
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_exactly(f, self.0, &SPAN_UNITS)
    }
}

impl Serialize for Span {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.collect_str(self)
        } else {
            serializer.serialize_u64(self.0)
        }
    }
}

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if !deserializer.is_human_readable() {
            return u64::deserialize(deserializer).map(Self);
        }
        String::deserialize(deserializer)?
            .parse()
            .map_err(|problem: Problem| de::Error::custom(problem.detail))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_powers_of_1024_in_any_spelling() {
        for (text, bytes) in
            [("17", 17), ("2b", 2), ("1K", 1024), ("3 MiB", 3 << 20), ("2Gi", 2 << 30), ("1.5kb", 1536)]
        {
            assert_eq!(text.parse(), Ok(ByteSize(bytes)), "{text}");
            assert_eq!(ByteSize(bytes).to_string().parse(), Ok(ByteSize(bytes)));
        }
        for bad in ["", "m", "-1", "1x", "1bb", "1.2.3k", "99999999999t"] {
            assert!(bad.parse::<ByteSize>().is_err(), "{bad}");
        }
    }

    #[test]
    fn a_duration_needs_its_unit() {
        for (text, millis) in
            [("500ms", 500), ("30s", 30_000), ("1.5m", 90_000), ("7d", 604_800_000), ("0s", 0)]
        {
            assert_eq!(text.parse(), Ok(Span(millis)), "{text}");
            assert_eq!(Span(millis).to_string().parse(), Ok(Span(millis)));
        }
        for bad in ["", "30", "s", "-1s", "1w"] {
            assert!(bad.parse::<Span>().is_err(), "{bad}");
        }
    }
}
