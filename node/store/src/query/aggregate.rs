//! Grouping and aggregates. Each partition gives partial results for its groups, and those are merged.
//!
//! Where equal values are spelt differently, such as `1` and `1.0`, the shortest spelling is shown, so that the
//! order in which rows are met does not matter.

use std::cmp::Ordering;
use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use tiergrid_api::json::{excerpt, unknown_name};
use tiergrid_api::{ByteSize, ErrorCode, Problem, QueryRequest};

use super::sum::Sum;
use super::{direction, path};
use crate::filter::invalid_query;
use crate::json::{Fields, Kind, Row, Slot, Value, scan};

const COLUMNS_MAX: usize = 256;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
enum Function {
    CountRows,
    Count(Slot),
    Sum(Slot),
    Mean(Slot),
    Least(Slot),
    Greatest(Slot),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Grouping {
    by: Vec<Slot>,
    functions: Vec<Function>,
}

/// What is known so far of one column of one group.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Cell {
    Count(u64),
    Sum(Sum),
    /// The JSON of the least value that is not null; empty if there is none. `group_by` columns use this too.
    Least(Vec<u8>),
    Greatest(Vec<u8>),
}

/// The groups of one or more partitions.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Groups {
    /// By the identities of their values.
    cells: HashMap<Vec<u8>, Vec<Cell>>,
    bytes: usize,
}

/// The columns of an aggregate query, and the order and number of its rows.
pub struct Table {
    grouping: Grouping,
    names: Vec<String>,
    /// Columns, and whether they descend.
    order: Vec<(usize, bool)>,
    limit: usize,
}

impl Function {
    fn parse(text: &str, fields: &mut Fields) -> Result<Self, Problem> {
        let call = text.trim().strip_suffix(')').and_then(|call| call.split_once('('));
        let (name, argument) = call.ok_or_else(|| {
            invalid_query(format!(
                "`{}` is not an aggregate: write such as count(*) or avg(delay)",
                excerpt(text)
            ))
        })?;
        let function = match (name.trim().to_ascii_lowercase().as_str(), argument.trim()) {
            ("count", "*") => return Ok(Self::CountRows),
            ("count", _) => Self::Count,
            ("sum", _) => Self::Sum,
            ("avg", _) => Self::Mean,
            ("min", _) => Self::Least,
            ("max", _) => Self::Greatest,
            (other, _) => {
                return Err(invalid_query(unknown_name(
                    "aggregate",
                    other,
                    &["count", "sum", "avg", "min", "max"],
                )));
            }
        };
        let unquoted = argument.trim().split('"').step_by(2).flat_map(str::chars);
        if !unquoted.into_iter().all(|character| character.is_alphanumeric() || "_.".contains(character)) {
            return Err(invalid_query(format!(
                "`{}` must name one field: put an odd name in double quotes",
                excerpt(text)
            )));
        }
        Ok(function(fields.add(path(argument.trim())?)?))
    }

    fn empty(self) -> Cell {
        match self {
            Self::CountRows | Self::Count(_) => Cell::Count(0),
            Self::Sum(_) | Self::Mean(_) => Cell::Sum(Sum::default()),
            Self::Least(_) => Cell::Least(Vec::new()),
            Self::Greatest(_) => Cell::Greatest(Vec::new()),
        }
    }
}

impl Cell {
    /// Adds a value. Returns how many bytes the cell grew by.
    #[inline]
    fn add(&mut self, json: &[u8]) -> usize {
        let (kept, better) = match self {
            Self::Least(kept) | Self::Greatest(kept) if kept == json => return 0,
            _ if matches!(json, [] | [b'n', ..]) => return 0,
            Self::Count(count) => {
                *count += 1;
                return 0;
            }
            Self::Sum(sum) => {
                if let Value::Number(number) = Value::of(json) {
                    sum.add(number);
                }
                return 0;
            }
            Self::Least(kept) => (kept, Ordering::Less),
            Self::Greatest(kept) => (kept, Ordering::Greater),
        };
        let new = Value::of(json);
        let old = Value::of(kept);
        let room = kept.capacity();
        let order = new.order(&old);
        if old.kind() == Kind::Null
            || order == better
            || order.is_eq() && (json.len(), json) < (kept.len(), kept)
        {
            json.clone_into(kept);
        }
        kept.capacity() - room
    }

    fn merge(&mut self, other: Self) -> usize {
        match (self, other) {
            (Self::Count(count), Self::Count(more)) => *count += more,
            (Self::Sum(sum), Self::Sum(more)) => sum.merge(more),
            (cell, Self::Least(json) | Self::Greatest(json)) => return cell.add(&json),
            _ => {}
        }
        0
    }
}

impl Grouping {
    fn columns(&self) -> impl Iterator<Item = Function> {
        self.by.iter().map(|slot| Function::Least(*slot)).chain(self.functions.iter().copied())
    }
}

impl Groups {
    fn group(&mut self, key: &[u8], grouping: &Grouping) -> &mut Vec<Cell> {
        if !self.cells.contains_key(key) {
            let cells: Vec<_> = grouping.columns().map(Function::empty).collect();
            self.bytes += 96 + key.len() + size_of_val(&cells[..]);
            self.cells.insert(key.to_vec(), cells);
        }
        self.cells.get_mut(key).expect("it was just added")
    }

    /// Adds a matching row. `key` is a scratch buffer.
    pub(super) fn add(&mut self, grouping: &Grouping, row: Row<'_>, key: &mut Vec<u8>) {
        key.clear();
        grouping.by.iter().for_each(|slot| row.value(*slot).write_identity(key));
        let add = |cells: &mut Vec<Cell>| -> usize {
            let grown = cells.iter_mut().zip(grouping.columns()).map(|(cell, function)| match function {
                Function::CountRows => cell.add(b"1"),
                Function::Count(slot)
                | Function::Sum(slot)
                | Function::Mean(slot)
                | Function::Least(slot)
                | Function::Greatest(slot) => cell.add(row.json(slot)),
            });
            grown.sum()
        };
        self.bytes += match self.cells.get_mut(key) {
            Some(cells) => add(cells),
            None => add(self.group(key, grouping)),
        };
    }

    /// About how much memory they take.
    pub fn size(&self) -> usize {
        self.bytes
    }

    /// Refuses groups that take more memory than a query may.
    pub fn check_size(&self, bytes_max: usize) -> Result<(), Problem> {
        if self.bytes <= bytes_max {
            return Ok(());
        }
        let detail = format!(
            "the groups do not fit in the {} that a query may take: group by fewer or coarser fields, \
             split the query by `where`, or give the nodes more memory",
            ByteSize(bytes_max as u64 & !1023)
        );
        Err(Problem::new(ErrorCode::TooLarge, detail))
    }
}

impl Table {
    pub(super) fn new(request: &QueryRequest, fields: &mut Fields) -> Result<Self, Problem> {
        let names: Vec<_> = request.group_by.iter().chain(request.aggregates.keys()).cloned().collect();
        if !(1..=COLUMNS_MAX).contains(&names.len()) {
            return Err(invalid_query(format!(
                r#"give 1 to {COLUMNS_MAX} columns in `group_by` and `aggregates`, such as {{"aggregates":{{"n":"count(*)"}}}}"#
            )));
        }
        if let Some(at) = (0..names.len()).find(|at| names[..*at].contains(&names[*at])) {
            return Err(invalid_query(format!(
                "two columns are called `{}`: rename one, or leave it out",
                excerpt(&names[at])
            )));
        }
        let by = request.group_by.iter().map(|text| fields.add(path(text)?)).collect::<Result<_, _>>()?;
        let functions = request
            .aggregates
            .values()
            .map(|text| Function::parse(text, fields))
            .collect::<Result<_, _>>()?;
        let order = request.order_by.iter().map(|item| {
            let (name, descending) = direction(item);
            let unknown = || {
                invalid_query(unknown_name(
                    "column",
                    name,
                    &names.iter().map(String::as_str).collect::<Vec<_>>(),
                ))
            };
            Ok((names.iter().position(|column| column == name).ok_or_else(unknown)?, descending))
        });
        let order = order.collect::<Result<_, Problem>>()?;
        Ok(Self {
            grouping: Grouping { by, functions },
            names,
            order,
            limit: request.limit.map_or(usize::MAX, |limit| limit as usize),
        })
    }

    pub(super) fn grouping(&self) -> &Grouping {
        &self.grouping
    }

    /// Adds another partition's groups.
    pub fn merge(&self, mut groups: Groups, other: Groups) -> Groups {
        if groups.cells.is_empty() {
            return other;
        }
        for (key, cells) in other.cells {
            let grown: usize = groups
                .group(&key, &self.grouping)
                .iter_mut()
                .zip(cells)
                .map(|(cell, other)| cell.merge(other))
                .sum();
            groups.bytes += grown;
        }
        groups
    }

    /// The JSON array of the rows: by `order_by`, and then by the groups' values.
    pub fn rows(&self, mut groups: Groups) -> Result<Vec<u8>, Problem> {
        if self.grouping.by.is_empty() {
            groups.group(&[], &self.grouping);
        }
        let mut rows = Vec::with_capacity(groups.cells.len());
        for (key, cells) in groups.cells {
            let values = cells.into_iter().zip(self.grouping.columns()).zip(&self.names).map(
                |((cell, function), name)| {
                    let overflow = || {
                        invalid_query(format!(
                            "`{}` is beyond the range of a 64-bit float: leave the largest numbers out",
                            excerpt(name)
                        ))
                    };
                    Ok(match (cell, function) {
                        (Cell::Count(count), _) => count.to_string().into_bytes(),
                        (Cell::Sum(sum), Function::Mean(_)) => sum.mean().ok_or_else(overflow)?.into_bytes(),
                        (Cell::Sum(sum), _) => sum.total().ok_or_else(overflow)?.into_bytes(),
                        (Cell::Least(json) | Cell::Greatest(json), _) => {
                            if json.is_empty() {
                                b"null".to_vec()
                            } else {
                                json
                            }
                        }
                    })
                },
            );
            rows.push((values.collect::<Result<Vec<_>, Problem>>()?, key));
        }
        rows.sort_unstable_by(|(a, a_key), (b, b_key)| {
            let mut orders = self.order.iter().map(|(column, descending)| {
                let order = Value::of(&a[*column]).order(&Value::of(&b[*column]));
                if *descending { order.reverse() } else { order }
            });
            orders.find(|order| order.is_ne()).unwrap_or_else(|| a_key.cmp(b_key))
        });
        let mut json = vec![b'['];
        for (number, (values, _)) in rows.into_iter().take(self.limit).enumerate() {
            json.extend((number > 0).then_some(b','));
            for (column, (name, value)) in self.names.iter().zip(values).enumerate() {
                json.push(if column == 0 { b'{' } else { b',' });
                scan::write_string(name, &mut json);
                json.push(b':');
                json.extend(value);
            }
            json.push(b'}');
        }
        json.push(b']');
        Ok(json)
    }
}
