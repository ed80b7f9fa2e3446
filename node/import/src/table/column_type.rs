//! Infers each column's type from all of its values.
//!
//! A column is numeric if every value is a number or missing. `1,234` and `1.234` can be read in two ways, so they
//! follow the file's other numbers, and stop the import if those do not tell.

use std::fmt;

use anyhow::{Result, bail};
use tiergrid_api::json::excerpt;

use super::number::{Decimal, Number, is_plain_integer};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ColumnType {
    Number(Decimal),
    Boolean,
    Text,
}

/// Whether a cell stands for no value, in a column that is not text.
pub fn is_missing(cell: &str) -> bool {
    cell.is_empty() || cell == "NA"
}

pub fn boolean(cell: &str) -> Option<&'static str> {
    ["true", "false"].into_iter().find(|word| cell.eq_ignore_ascii_case(word))
}

pub fn is_number(cell: &str) -> bool {
    [Decimal::Point, Decimal::Comma].into_iter().any(|decimal| Number::parse(cell, decimal).is_some())
}

fn is_number_with_unit(cell: &str) -> bool {
    let cell = cell.trim_start_matches(|c: char| !c.is_alphanumeric());
    if !cell.starts_with(|c: char| c.is_ascii_digit()) {
        return false;
    }
    let unit = |word: &str| word.len() <= 4 && word.chars().all(char::is_alphabetic);
    let amount = cell.rsplit_once(' ').filter(|(_, word)| unit(word)).map_or(cell, |(amount, _)| amount);
    is_number(amount.trim_end_matches(|c: char| !c.is_alphanumeric()))
}

#[derive(Clone, Debug)]
pub struct Example {
    pub line: u64,
    value: String,
}

impl fmt::Display for Example {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} on line {}", self.value, self.line)
    }
}

/// Statistics of one column's values. Each example is the first value of its kind.
#[derive(Clone, Debug, Default)]
pub struct ColumnStats {
    /// Values that are not missing.
    pub values: u64,
    pub numbers: u64,
    /// Values such as `$5`, `(3)` and `12 kg`.
    pub numbers_with_units: u64,
    booleans: u64,
    plain_integers: u64,
    pub has_na: bool,
    pub not_a_number: Option<Example>,
    only_point: Option<Example>,
    only_comma: Option<Example>,
    ambiguous: Option<Example>,
    /// Whether a value needs the comma as its decimal mark, as `1.234.567` does not.
    comma_fraction: bool,
}

impl ColumnStats {
    pub fn add(&mut self, cell: &str, line: u64) {
        if is_missing(cell) {
            self.has_na |= !cell.is_empty();
            return;
        }
        self.values += 1;
        if is_plain_integer(cell) {
            self.numbers += 1;
            self.plain_integers += 1;
            return;
        }
        let point = Number::parse(cell, Decimal::Point);
        let comma = Number::parse(cell, Decimal::Comma);
        self.numbers += u64::from(point.is_some() || comma.is_some());
        let sort = match (point, comma) {
            (Some(_), Some(_)) if !cell.contains(['.', ',']) => return,
            (Some(_), Some(_)) => &mut self.ambiguous,
            (Some(_), None) => &mut self.only_point,
            (None, Some(number)) => {
                self.comma_fraction |= number.has_fraction();
                &mut self.only_comma
            }
            (None, None) => {
                self.booleans += u64::from(boolean(cell).is_some());
                self.numbers_with_units += u64::from(is_number_with_unit(cell));
                &mut self.not_a_number
            }
        };
        sort.get_or_insert_with(|| Example { line, value: excerpt(cell).into_owned() });
    }

    /// The statistics as if the column held only its numbers.
    pub fn of_numbers_alone(&self) -> Self {
        Self { not_a_number: None, ..self.clone() }
    }

    /// The kind of a column that holds ids or routing values, which are integers or text.
    pub fn key_type(&self) -> ColumnType {
        if self.values > 0 && self.plain_integers == self.values {
            ColumnType::Number(Decimal::Point)
        } else {
            ColumnType::Text
        }
    }

    /// The first value that keeps the column from being numeric with this decimal mark.
    pub fn first_non_number(&self, decimal: Decimal) -> Option<&Example> {
        let other_mark = if decimal == Decimal::Point { &self.only_comma } else { &self.only_point };
        self.not_a_number.as_ref().or(other_mark.as_ref())
    }

    /// A value such as `1.234`, if nothing in its own column says which mark is the decimal one.
    pub fn ambiguous_example(&self) -> Option<&Example> {
        self.ambiguous.as_ref().filter(|_| self.only_point.is_none() && !self.comma_fraction)
    }
}

/// What the whole file says about its decimal mark.
pub struct DecimalMarks<'a> {
    stated: Option<Decimal>,
    delimiter: u8,
    point: Option<&'a Example>,
    comma: Option<&'a Example>,
}

impl<'a> DecimalMarks<'a> {
    pub fn new(
        stated: Option<Decimal>,
        delimiter: u8,
        all_stats: impl Iterator<Item = &'a ColumnStats>,
    ) -> Self {
        let mut marks = Self { stated, delimiter, point: None, comma: None };
        for stats in all_stats.filter(|stats| stats.not_a_number.is_none()) {
            marks.point = marks.point.or(stats.only_point.as_ref());
            marks.comma = marks.comma.or(stats.only_comma.as_ref().filter(|_| stats.comma_fraction));
        }
        marks
    }

    /// The mark that the options state, or else the one that all the file's numbers agree on.
    pub fn prevailing(&self) -> Option<Decimal> {
        self.stated.or(match (self.point, self.comma) {
            (Some(_), None) => Some(Decimal::Point),
            (None, Some(_)) => Some(Decimal::Comma),
            _ => None,
        })
    }

    pub fn kind(&self, name: &str, stats: &ColumnStats) -> Result<ColumnType> {
        if stats.not_a_number.is_some() {
            return Ok(if stats.booleans == stats.values { ColumnType::Boolean } else { ColumnType::Text });
        }
        if let Some(decimal) = self.stated {
            return Ok(if stats.first_non_number(decimal).is_none() {
                ColumnType::Number(decimal)
            } else {
                ColumnType::Text
            });
        }
        let remedy = format!("pass --decimal point or --decimal comma, or --text {name:?}");
        // In a comma-separated file that also has 2.5, a quoted "1,5" is more likely a list than a number.
        let rival = stats.only_point.as_ref().or(self.point.filter(|_| self.delimiter == b','));
        let decimal = match (&stats.only_point, &stats.only_comma, &stats.ambiguous) {
            // `1.234.567` may also be a version or an address, so it does not prove a decimal comma.
            (_, Some(_), _) if !stats.comma_fraction => match (&stats.only_point, self.prevailing()) {
                (None, Some(Decimal::Comma)) => Decimal::Comma,
                _ => return Ok(ColumnType::Text),
            },
            (_, Some(comma), _) => match rival {
                Some(point) => bail!("column {name:?} has {comma}, yet the file also has {point}: {remedy}"),
                None => Decimal::Comma,
            },
            (Some(_), None, _) | (None, None, None) => Decimal::Point,
            (None, None, Some(example)) => match self.prevailing() {
                Some(decimal) => decimal,
                // Locales that separate thousands with points use semicolons as their delimiter.
                None if self.delimiter != b';' && !example.value.contains(',') => Decimal::Point,
                None => bail!(
                    "column {name:?} has {example}, whose mark may be decimal or separate thousands: {remedy}"
                ),
            },
        };
        Ok(ColumnType::Number(decimal))
    }
}
