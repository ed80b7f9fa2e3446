//! A query's filter: a template and a SQL condition, compiled to one tree of predicates.
//!
//! The tree travels in the redo log, so its types are part of the stored format. Logic is three-valued, as in SQL:
//! `None` is unknown, and only what is true matches.

mod like;
mod sql;

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use tiergrid_api::limits::NESTING_MAX;
use tiergrid_api::{ErrorCode, Problem};

pub(crate) use self::like::Pattern;
use crate::json::{FieldPath, Fields, Kind, Literal, Reader, Row, Slot, Value, scan};

/// The limit on the size of a template and the parameters together.
const VALUES_BYTES_MAX: usize = 1 << 20;

pub(crate) fn invalid_query(detail: impl Into<String>) -> Problem {
    Problem::new(ErrorCode::InvalidQuery, detail)
}

/// A condition on a document. The default matches every one.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Filter {
    pub(crate) fields: Fields,
    /// All must be true.
    pub(crate) predicates: Vec<Predicate>,
    size: usize,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Predicate {
    All(Vec<Predicate>),
    Any(Vec<Predicate>),
    Not(Box<Predicate>),
    IsNull(Operand),
    Compare(Operand, Comparison, Operand),
    /// Compares each element of the first operand with the second.
    AnyElement(Operand, Comparison, Operand),
    /// The values are in ascending order, and none is an array or object.
    In(Operand, Vec<Literal>),
    Like(Operand, Pattern),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Operand {
    Field(Slot),
    Literal(Literal),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Comparison {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
}

impl Filter {
    /// Compiles a template and a condition, which must both hold.
    pub fn new(
        template: Option<&RawValue>,
        condition: Option<&str>,
        params: &[Box<RawValue>],
    ) -> Result<Self, Problem> {
        let values = || template.into_iter().chain(params.iter().map(|param| &**param)).map(RawValue::get);
        let size = values().map(str::len).sum::<usize>();
        if size > VALUES_BYTES_MAX {
            let detail = format!(
                "the template and `params` are too large: they have {size} bytes, and the limit is {VALUES_BYTES_MAX}"
            );
            return Err(Problem::new(ErrorCode::TooLarge, detail));
        }
        if values().any(|json| scan::depth(json.as_bytes()) > NESTING_MAX) {
            return Err(invalid_query(format!(
                "the template or a parameter nests deeper than {NESTING_MAX} levels"
            )));
        }
        let mut filter = Self { size: size + condition.map_or(0, str::len), ..Self::default() };
        if let Some(template) = template {
            filter.add_template(template.get().as_bytes())?;
        }
        match condition {
            Some(condition) => match sql::compile(condition, params, &mut filter.fields)? {
                Predicate::All(predicates) => filter.predicates.extend(predicates),
                predicate => filter.predicates.push(predicate),
            },
            None if params.is_empty() => {}
            None => {
                return Err(invalid_query("`params` gives values for the `?` of a condition: add `where`"));
            }
        }
        Ok(filter)
    }

    fn add_template(&mut self, template: &[u8]) -> Result<(), Problem> {
        if !template.starts_with(b"{") {
            return Err(invalid_query(r#"a template must be an object, such as {"carrier":"UA"}"#));
        }
        for member in scan::members(template) {
            let name = String::from_utf8_lossy(&member.name()).into_owned();
            let slot = self.fields.add(name.parse().unwrap_or_else(|_| FieldPath(vec![name])))?;
            let predicate = match Literal::of(member.value) {
                Literal::Null => Predicate::IsNull(Operand::Field(slot)),
                literal => {
                    Predicate::Compare(Operand::Field(slot), Comparison::Equal, Operand::Literal(literal))
                }
            };
            // The template is compiled first, so a field's slot is also the index of its predicate.
            match self.predicates.get_mut(slot.0) {
                Some(repeated) => *repeated = predicate,
                None => self.predicates.push(predicate),
            }
        }
        Ok(())
    }

    /// About how many bytes it takes.
    pub fn size(&self) -> usize {
        self.size
    }

    /// Prepares to test documents.
    pub fn matcher(&self) -> Matcher<'_> {
        Matcher { filter: self, reader: Reader::new(&self.fields.0) }
    }

    #[inline]
    pub(crate) fn accepts(&self, row: Row<'_>) -> bool {
        self.predicates.iter().all(|predicate| predicate.holds(row))
    }
}

/// Tests one document after another against a [`Filter`].
pub struct Matcher<'a> {
    filter: &'a Filter,
    reader: Reader,
}

impl Matcher<'_> {
    /// Whether a valid document meets the condition.
    pub fn matches(&mut self, document: &[u8]) -> bool {
        self.filter.accepts(self.reader.read(document))
    }
}

/// SQL's `OR` if `decisive` is true, and its `AND` if it is false.
fn join(decisive: bool, truths: impl Iterator<Item = Option<bool>>) -> Option<bool> {
    let mut joined = Some(!decisive);
    for truth in truths {
        match truth {
            Some(truth) if truth == decisive => return Some(decisive),
            Some(_) => {}
            None => joined = None,
        }
    }
    joined
}

impl Predicate {
    #[inline]
    pub fn holds(&self, row: Row<'_>) -> bool {
        self.truth(row) == Some(true)
    }

    fn truth(&self, row: Row<'_>) -> Option<bool> {
        match self {
            Self::All(predicates) => join(false, predicates.iter().map(|predicate| predicate.truth(row))),
            Self::Any(predicates) => join(true, predicates.iter().map(|predicate| predicate.truth(row))),
            Self::Not(predicate) => predicate.truth(row).map(|truth| !truth),
            Self::IsNull(operand) => Some(operand.value(row).kind() == Kind::Null),
            Self::Compare(left, comparison, right) => comparison.truth(&left.value(row), &right.value(row)),
            Self::AnyElement(array, comparison, other) => {
                let Value::Composite(array @ [b'[', ..]) = array.value(row) else { return None };
                let other = other.value(row);
                join(true, scan::elements(array).map(|element| comparison.truth(&Value::of(element), &other)))
            }
            Self::In(operand, list) => {
                let value = operand.value(row);
                let found = list.binary_search_by(|literal| literal.value().order(&value)).ok();
                // The list is sorted by kind, so its ends show whether some comparison is unknown.
                let deciding =
                    found.into_iter().chain([0, list.len().saturating_sub(1)]).filter_map(|at| list.get(at));
                join(true, deciding.map(|literal| value.equals(&literal.value())))
            }
            Self::Like(operand, pattern) => match operand.value(row) {
                Value::Text(text) => Some(pattern.matches(&text)),
                _ => None,
            },
        }
    }
}

impl Operand {
    fn size(&self) -> usize {
        match self {
            Self::Literal(Literal::Number(bytes) | Literal::Text(bytes) | Literal::Composite(bytes)) => {
                bytes.len()
            }
            _ => 0,
        }
    }

    #[inline]
    fn value<'a>(&'a self, row: Row<'a>) -> Value<'a> {
        match self {
            Self::Field(slot) => row.value(*slot),
            Self::Literal(literal) => literal.value(),
        }
    }
}

impl Comparison {
    #[inline]
    fn truth(self, left: &Value<'_>, right: &Value<'_>) -> Option<bool> {
        match self {
            Self::Equal => left.equals(right),
            Self::NotEqual => left.equals(right).map(|equal| !equal),
            Self::Less => left.compare(right).map(Ordering::is_lt),
            Self::LessOrEqual => left.compare(right).map(Ordering::is_le),
            Self::Greater => left.compare(right).map(Ordering::is_gt),
            Self::GreaterOrEqual => left.compare(right).map(Ordering::is_ge),
        }
    }

    /// The comparison that means the same with its operands swapped.
    fn swapped(self) -> Self {
        match self {
            Self::Equal | Self::NotEqual => self,
            Self::Less => Self::Greater,
            Self::LessOrEqual => Self::GreaterOrEqual,
            Self::Greater => Self::Less,
            Self::GreaterOrEqual => Self::LessOrEqual,
        }
    }
}

#[cfg(test)]
mod tests;
