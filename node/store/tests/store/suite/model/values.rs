//! The model's documents and conditions. They share no code with the store's.

use std::cmp::Ordering;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use serde_json::value::RawValue;

pub const FIELDS: [&str; 4] = ["a", "b", "o.x", "t"];
const TAGS: usize = 3;

/// In ascending order; the spellings in one string are equal.
const NUMBERS: [&str; 14] = [
    "-9223372036854775808",
    "-9223372036854775807",
    "-10 -1e1",
    "-0.5",
    "-0.0 0 -0",
    "1e-200",
    "1 1.0 10e-1",
    "1.5",
    "10",
    "1e2 100",
    "9007199254740992 9007199254740992.0",
    "9007199254740993",
    "18446744073709551615",
    "1e200",
];

#[derive(Clone, Debug)]
pub enum Datum {
    Null,
    Boolean(bool),
    /// Its rank, and a spelling.
    Number(usize, &'static str),
    /// The text, and whether it is written with escapes.
    Text(String, bool),
    Array(Vec<Datum>),
}

/// A value for each of [`FIELDS`], unless it is missing.
#[derive(Clone, Debug)]
pub struct Document(pub [Option<Datum>; 4]);

#[derive(Clone, Debug)]
pub enum Condition {
    Compare(usize, &'static str, Datum),
    Between(usize, Datum, Datum),
    In(usize, Vec<Datum>),
    Like(usize, String),
    IsNull(usize),
    Contains(usize, Datum),
    Not(Box<Condition>),
    And(Vec<Condition>),
    Or(Vec<Condition>),
}

pub fn field() -> impl Strategy<Value = usize> {
    0..FIELDS.len()
}

/// Some are about as long as what an index key keeps of a string, and some longer than what a row copies.
fn text(letters: &'static [char]) -> impl Strategy<Value = String> {
    (select(&[0, 0, 0, 0, 125, 126, 300][..]), vec(select(letters), 0..3))
        .prop_map(|(long, end)| "a".repeat(long) + &String::from_iter(end))
}

fn scalar() -> impl Strategy<Value = Datum> {
    let spellings = NUMBERS
        .iter()
        .enumerate()
        .flat_map(|(rank, equal)| equal.split(' ').map(move |spelling| Datum::Number(rank, spelling)));
    prop_oneof![
        1 => Just(Datum::Null),
        3 => any::<bool>().prop_map(Datum::Boolean),
        4 => select(spellings.collect::<Vec<_>>()),
        4 => (text(&['a', 'B', '\0', 'é', '\u{FFFD}', '😀']), any::<bool>()).prop_map(|(text, escaped)| Datum::Text(text, escaped)),
    ]
}

pub fn datum() -> impl Strategy<Value = Datum> {
    prop_oneof![8 => scalar(), 1 => vec(scalar(), 0..3).prop_map(Datum::Array)]
}

pub fn document() -> impl Strategy<Value = Document> {
    let long_array = scalar().prop_map(|last| {
        Datum::Array(std::iter::repeat_n(Datum::Boolean(true), 1000).chain([last]).collect())
    });
    let tags = prop_oneof![200 => vec(datum(), 0..5).prop_map(Datum::Array), 30 => scalar(), 1 => long_array];
    let maybe = || prop::option::weighted(0.85, datum());
    (maybe(), maybe(), maybe(), prop::option::weighted(0.85, tags)).prop_map(|fields| Document(fields.into()))
}

pub fn condition() -> impl Strategy<Value = Condition> {
    let leaf = prop_oneof![
        6 => (field(), select(&["=", "=", "=", "<>", "<", "<=", ">", ">="][..]), datum()).prop_map(|(field, sign, datum)| Condition::Compare(field, sign, datum)),
        1 => (field(), scalar(), scalar()).prop_map(|(field, low, high)| Condition::Between(field, low, high)),
        2 => (field(), vec(datum(), 1..5)).prop_map(|(field, list)| Condition::In(field, list)),
        2 => (field(), text(&['a', 'é', '%', '%', '_'])).prop_map(|(field, pattern)| Condition::Like(field, pattern)),
        1 => field().prop_map(Condition::IsNull),
        2 => (prop_oneof![4 => Just(TAGS), 1 => field()], datum()).prop_map(|(field, datum)| Condition::Contains(field, datum)),
        1 => Just(Condition::And(Vec::new())),
    ];
    leaf.prop_recursive(2, 6, 2, |inner| {
        prop_oneof![
            1 => inner.clone().prop_map(|inner| Condition::Not(Box::new(inner))),
            3 => vec(inner.clone(), 2..3).prop_map(Condition::And),
            3 => vec(inner, 2..4).prop_map(Condition::Or),
        ]
    })
}

impl Datum {
    pub fn json(&self) -> String {
        match self {
            Self::Null => "null".to_owned(),
            Self::Boolean(truth) => truth.to_string(),
            Self::Number(_, spelling) => (*spelling).to_owned(),
            Self::Text(text, false) => serde_json::to_string(text).unwrap(),
            Self::Text(text, true) => format!(
                "\"{}\"",
                text.encode_utf16().map(|unit| format!("\\u{unit:04x}")).collect::<String>()
            ),
            Self::Array(elements) => {
                format!("[{}]", elements.iter().map(Self::json).collect::<Vec<_>>().join(", "))
            }
        }
    }

    fn compare(&self, other: &Self) -> Option<Ordering> {
        match (self, other) {
            (Self::Boolean(a), Self::Boolean(b)) => Some(a.cmp(b)),
            (Self::Number(a, _), Self::Number(b, _)) => Some(a.cmp(b)),
            (Self::Text(a, _), Self::Text(b, _)) => Some(a.chars().cmp(b.chars())),
            _ => None,
        }
    }

    fn equals(&self, other: &Self) -> Option<bool> {
        let same =
            |(a, b): (&Self, &Self)| matches!((a, b), (Self::Null, Self::Null)) || a.equals(b) == Some(true);
        match (self, other) {
            (Self::Array(a), Self::Array(b)) => Some(a.len() == b.len() && a.iter().zip(b).all(same)),
            _ => self.compare(other).map(Ordering::is_eq),
        }
    }

    fn rank(&self) -> u8 {
        match self {
            Self::Null => 0,
            Self::Boolean(_) => 1,
            Self::Number(..) => 2,
            Self::Text(..) => 3,
            Self::Array(_) => 4,
        }
    }
}

impl Document {
    fn get(&self, field: usize) -> &Datum {
        self.0[field].as_ref().unwrap_or(&Datum::Null)
    }

    pub fn order(&self, other: &Self, field: usize) -> Ordering {
        let a = self.get(field);
        let b = other.get(field);
        a.compare(b).unwrap_or(a.rank().cmp(&b.rank()))
    }

    /// All of it, or one field. `a` comes last, which is where a change adds it.
    pub fn json(&self, only: Option<usize>) -> String {
        let members = [1, 2, 3, 0]
            .into_iter()
            .filter(|field| only.is_none_or(|only| only == *field))
            .filter_map(|field| {
                let json = self.0[field].as_ref()?.json();
                Some(if FIELDS[field] == "o.x" {
                    format!(r#""o":{{"x":{json}}}"#)
                } else {
                    format!(r#""{}":{json}"#, FIELDS[field])
                })
            });
        format!("{{{}}}", members.collect::<Vec<_>>().join(","))
    }
}

fn like(pattern: &[char], text: &[char]) -> bool {
    match (pattern, text) {
        (['%', rest @ ..], _) => (0..=text.len()).any(|skipped| like(rest, &text[skipped..])),
        ([wanted, pattern @ ..], [found, text @ ..]) => {
            (*wanted == '_' || wanted == found) && like(pattern, text)
        }
        _ => pattern.is_empty() && text.is_empty(),
    }
}

/// False, unknown and true are 0, 1 and 2, so that `AND` is the least and `OR` the greatest.
fn level(truth: Option<bool>) -> u8 {
    truth.map_or(1, |truth| 2 * u8::from(truth))
}

impl Condition {
    pub fn holds(&self, document: &Document) -> bool {
        self.level(document) == 2
    }

    fn level(&self, document: &Document) -> u8 {
        let compare = |field: &usize, sign: &str, datum: &Datum| {
            let found = document.get(*field);
            let order = document.get(*field).compare(datum);
            level(match sign {
                "=" => found.equals(datum),
                "<>" => found.equals(datum).map(|equal| !equal),
                "<" => order.map(Ordering::is_lt),
                "<=" => order.map(Ordering::is_le),
                ">" => order.map(Ordering::is_gt),
                _ => order.map(Ordering::is_ge),
            })
        };
        match self {
            Self::Compare(field, sign, datum) => compare(field, sign, datum),
            Self::Between(field, low, high) => compare(field, ">=", low).min(compare(field, "<=", high)),
            Self::In(field, list) => list.iter().map(|datum| compare(field, "=", datum)).max().unwrap(),
            Self::Like(field, pattern) => match document.get(*field) {
                Datum::Text(text, _) => {
                    level(Some(like(&Vec::from_iter(pattern.chars()), &Vec::from_iter(text.chars()))))
                }
                _ => 1,
            },
            Self::IsNull(field) => level(Some(matches!(document.get(*field), Datum::Null))),
            Self::Contains(field, datum) => match document.get(*field) {
                Datum::Array(elements) => {
                    elements.iter().map(|element| level(element.equals(datum))).max().unwrap_or(0)
                }
                _ => 1,
            },
            Self::Not(inner) => 2 - inner.level(document),
            Self::And(all) => all.iter().map(|inner| inner.level(document)).min().unwrap_or(2),
            Self::Or(any) => any.iter().map(|inner| inner.level(document)).max().unwrap(),
        }
    }

    /// Strings and arrays become parameters; the other values are written out.
    pub fn sql(&self, params: &mut Vec<Box<RawValue>>) -> String {
        let mut value = |datum: &Datum| {
            if datum.rank() < 3 {
                return datum.json();
            }
            params.push(RawValue::from_string(datum.json()).unwrap());
            "?".to_owned()
        };
        match self {
            Self::Compare(field, sign, datum) => format!("{}{sign}{}", FIELDS[*field], value(datum)),
            Self::Between(field, low, high) => {
                format!("{} BETWEEN {} AND {}", FIELDS[*field], value(low), value(high))
            }
            Self::In(field, list) => {
                format!("{} IN ({})", FIELDS[*field], list.iter().map(value).collect::<Vec<_>>().join(", "))
            }
            Self::Like(field, pattern) => format!("{} LIKE '{pattern}'", FIELDS[*field]),
            Self::IsNull(field) => format!("{} IS NULL", FIELDS[*field]),
            Self::Contains(field, datum) => format!("{} = ANY({})", value(datum), FIELDS[*field]),
            Self::Not(inner) => format!("NOT ({})", inner.sql(params)),
            Self::And(all) if all.is_empty() => "TRUE".to_owned(),
            Self::And(all) => {
                format!("({})", all.iter().map(|inner| inner.sql(params)).collect::<Vec<_>>().join(" AND "))
            }
            Self::Or(any) => {
                format!("({})", any.iter().map(|inner| inner.sql(params)).collect::<Vec<_>>().join(" OR "))
            }
        }
    }
}
