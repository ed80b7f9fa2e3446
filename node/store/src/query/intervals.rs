//! Turns the predicates on one field into ranges of index components that contain every match.

use std::ops::Range;

use tiergrid_api::RoutingValue;
use tiergrid_api::limits::ID_BYTES_MAX;

use crate::filter::{Comparison, Operand, Predicate};
use crate::index::Component;
use crate::json::{Kind, Literal, Number, Slot, Value};
use crate::keys;

#[derive(Clone, Debug, PartialEq)]
pub struct Interval {
    pub range: Range<Vec<u8>>,
    /// Whether it has one value, whose component is the start of the range.
    pub is_point: bool,
}

/// In ascending order, without overlap.
#[derive(Clone, Debug, PartialEq)]
pub struct Intervals(pub Vec<Interval>);

fn span(range: Range<Vec<u8>>) -> Intervals {
    Intervals(vec![Interval { range, is_point: false }])
}

impl Intervals {
    pub fn points<'a>(values: impl IntoIterator<Item = Value<'a>>) -> Self {
        let point = |value| Interval { range: keys::prefix_range(&Component::of(&value)), is_point: true };
        Self::union(values.into_iter().map(point).collect())
    }

    fn union(mut all: Vec<Interval>) -> Self {
        all.sort_by(|a, b| a.range.start.cmp(&b.range.start));
        all.dedup_by(|next, kept| {
            let overlaps = next.range.start < kept.range.end;
            if overlaps && next != kept {
                kept.is_point = false;
                kept.range.end = next.range.end.clone().max(kept.range.end.clone());
            }
            overlaps
        });
        Self(all)
    }

    pub fn intersect(self, other: Self) -> Self {
        let mut left = self.0.iter().peekable();
        let mut right = other.0.iter().peekable();
        let mut common = Vec::new();
        while let (Some(a), Some(b)) = (left.peek(), right.peek()) {
            let range =
                (&a.range.start).max(&b.range.start).clone()..(&a.range.end).min(&b.range.end).clone();
            // No bound lies inside a point, so a point is in or out as a whole.
            common.extend(
                (!range.is_empty()).then_some(Interval { range, is_point: a.is_point || b.is_point }),
            );
            if a.range.end < b.range.end {
                left.next()
            } else {
                right.next()
            };
        }
        Self(common)
    }

    /// The values that the field can have when all the predicates hold. `None` if they do not restrict it.
    pub fn of_all<'a>(predicates: impl IntoIterator<Item = &'a Predicate>, slot: Slot) -> Option<Self> {
        predicates.into_iter().filter_map(|predicate| Self::of(predicate, slot)).reduce(Self::intersect)
    }

    fn of(predicate: &Predicate, slot: Slot) -> Option<Self> {
        let field = Operand::Field(slot);
        match predicate {
            Predicate::All(predicates) => Self::of_all(predicates, slot),
            Predicate::Any(predicates) => {
                let each: Option<Vec<_>> =
                    predicates.iter().map(|predicate| Self::of(predicate, slot)).collect();
                Some(Self::union(each?.into_iter().flat_map(|intervals| intervals.0).collect()))
            }
            Predicate::IsNull(operand) if *operand == field => Some(Self::points([Value::Null])),
            Predicate::Not(inner) if **inner == Predicate::IsNull(field.clone()) => {
                Some(span(vec![Kind::Boolean as u8]..vec![u8::MAX]))
            }
            Predicate::Compare(operand, comparison, Operand::Literal(literal)) if *operand == field => {
                Self::compared(*comparison, literal.value())
            }
            Predicate::In(operand, list) if *operand == field => Some(Self::points(
                list.iter().filter(|literal| **literal != Literal::Null).map(Literal::value),
            )),
            Predicate::Like(operand, pattern) if *operand == field && !pattern.prefix().is_empty() => {
                let mut start = Vec::new();
                Value::Text(pattern.prefix().into()).write_order(&mut start);
                start.truncate(Component::ORDERED_BYTES_MAX.min(start.len() - 1));
                Some(span(keys::prefix_range(&start)))
            }
            _ => None,
        }
    }

    fn compared(comparison: Comparison, value: Value<'_>) -> Option<Self> {
        let kind = value.kind() as u8;
        let mut key = Vec::new();
        value.write_order(&mut key);
        // Where a component is cut off, values on both sides of the literal look the same.
        let cut = Component::cut(&key).inspect(|kept| key.truncate(*kept)).is_some();
        Some(match comparison {
            _ if value.kind() == Kind::Null => Self(Vec::new()),
            Comparison::Equal => Self::points([value]),
            Comparison::NotEqual => return None,
            Comparison::Less if !cut => span(vec![kind]..key),
            Comparison::Less | Comparison::LessOrEqual => span(vec![kind]..keys::prefix_end(&key)),
            Comparison::Greater if !cut => span(keys::prefix_end(&key)..vec![kind + 1]),
            Comparison::Greater | Comparison::GreaterOrEqual => span(key..vec![kind + 1]),
        })
    }

    /// The values that the routing field can have under a routing value: that string, that integer, or null.
    pub fn of_routing(routing: &RoutingValue) -> Self {
        let text = routing.as_str().as_bytes();
        let number = Number::of(text);
        let is_integer = text.iter().all(|byte| byte.is_ascii_digit() || *byte == b'-');
        Self::points(
            [Value::Null, Value::Text(text.into())]
                .into_iter()
                .chain(is_integer.then_some(Value::Number(number))),
        )
    }
}

/// A value that all matches have among the elements of an array field.
pub fn required_element<'a>(
    predicates: impl IntoIterator<Item = &'a Predicate>,
    slot: Slot,
) -> Option<Value<'a>> {
    predicates.into_iter().find_map(|predicate| match predicate {
        Predicate::AnyElement(Operand::Field(field), Comparison::Equal, Operand::Literal(literal))
            if *field == slot =>
        {
            Some(literal.value()).filter(|value| value.kind() != Kind::Composite)
        }
        _ => None,
    })
}

/// The sorted ids or routing values that matches can have, if an `=` or `IN` on the field lists them.
pub fn key_texts<'a>(predicates: impl IntoIterator<Item = &'a Predicate>, slot: Slot) -> Option<Vec<String>> {
    let listed = predicates.into_iter().find_map(|predicate| match predicate {
        Predicate::Compare(Operand::Field(field), Comparison::Equal, Operand::Literal(literal))
            if *field == slot =>
        {
            Some(std::slice::from_ref(literal))
        }
        Predicate::In(Operand::Field(field), list) if *field == slot => Some(&list[..]),
        _ => None,
    });
    let text = |literal: &Literal| match literal.value() {
        Value::Text(text) => String::from_utf8(text.into_owned()).ok(),
        Value::Number(number) => number.integer_text(ID_BYTES_MAX),
        _ => None,
    };
    let mut texts: Vec<_> = listed?.iter().filter_map(text).collect();
    texts.sort();
    texts.dedup();
    Some(texts)
}
