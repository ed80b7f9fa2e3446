//! Reads CSV and its relatives as documents, one for each row.
//!
//! [`Table::infer`] reads the whole file once to find its layout and its columns' types, and fails if the file is
//! ambiguous. [`Table::read`] then gives the documents, as often as it is called.

mod column_type;
mod infer;
mod layout;
mod number;
mod record;

use std::num::NonZeroU64;
use std::ops::RangeInclusive;

use anyhow::Result;
use tiergrid_api::json::excerpt;
use tiergrid_api::{EntryId, EntryKey, RoutingValue};

use self::column_type::{ColumnType, boolean, is_missing};
use self::layout::Layout;
pub use self::number::Decimal;
use self::number::{Number, is_plain_integer};
use self::record::{Record, Records};
use crate::row::{Document, KeyFields, RowError, RowVisitor};
use crate::source::Source;

/// How to read a table. Each option overrides what would be detected.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct TableOptions {
    pub delimiter: Option<u8>,
    pub decimal: Option<Decimal>,
    /// The line that names the columns.
    pub header_line: Option<NonZeroU64>,
    /// The columns' names, for a file without a header.
    pub columns: Vec<String>,
    /// The lines that hold data.
    pub lines: Option<RangeInclusive<u64>>,
    /// The columns that are text, whatever they look like.
    pub text: Vec<String>,
    /// The columns that are numeric, so that any other value makes a bad row.
    pub number: Vec<String>,
    /// The values that mean null in every column.
    pub null: Vec<String>,
    /// Keeps the spaces around text.
    pub keep_spaces: bool,
    /// Takes quotes as plain text.
    pub no_quotes: bool,
}

struct Column {
    /// Its index in a row.
    index: usize,
    name: String,
    /// `"name":`.
    json_key: Vec<u8>,
    kind: ColumnType,
}

pub struct Table {
    options: TableOptions,
    layout: Layout,
    columns: Vec<Column>,
    /// The column indexes of the id and the routing value.
    id: Option<usize>,
    routing: Option<usize>,
    /// Whether [`Table::infer`] has already shown that every row gives a document.
    pub all_valid: bool,
}

impl Table {
    pub fn read(&self, source: &Source, visit: &mut RowVisitor<'_>) -> Result<()> {
        let mut json = Vec::new();
        self.each_row(source, |record, shape| {
            json.clear();
            let key = shape.and_then(|()| self.write_json(record, &mut json)).and_then(|()| self.key(record));
            visit(record.position, key.map(|key| Document { json: &json, key, lease: None }))
        })
    }

    /// The key columns as field paths, in which a name with a dot has quotes.
    pub fn key_paths(&self) -> KeyFields {
        let path = |index: usize| crate::raw_json::path_of(&self.layout.names[index]);
        KeyFields { id: self.id.map(path), routing: self.routing.map(path) }
    }

    /// Visits every row of data that is not empty, with whether it has the table's shape.
    fn each_row(
        &self,
        source: &Source,
        mut visit: impl FnMut(&Record, Result<(), RowError>) -> Result<()>,
    ) -> Result<()> {
        let lines = self.options.lines.clone().unwrap_or(1..=u64::MAX);
        let skipped = self.layout.lines_above.max(lines.start().saturating_sub(1));
        let mut records = Records::new(source.text()?, self.layout.syntax, skipped)?;
        let mut record = Record::default();
        while record.position.last < *lines.end() && records.next(&mut record)? {
            if record.used() > 0 && record.position.first <= *lines.end() {
                visit(&record, self.check_shape(&record))?;
            }
        }
        Ok(())
    }

    fn check_shape(&self, record: &Record) -> Result<(), RowError> {
        let names = &self.layout.names;
        if record.misquoted {
            Err("text follows a closing quote: double the quotes inside a cell, or pass --no-quotes"
                .to_owned())
        } else if record.len() < names.len()
            || record.used() > names.len()
            || !self.layout.widths.contains(&record.len())
        {
            let remedy = if record.len() > names.len() {
                "quote a cell that holds the delimiter"
            } else {
                "add the missing cells"
            };
            Err(format!("the row has {} cells where the header has {}: {remedy}", record.len(), names.len()))
        } else if self.layout.header_line.is_some()
            && names.len() > 1
            && record.cells().zip(names).all(|(cell, name)| cell.trim_start_matches('\u{FEFF}') == name)
        {
            Err("the row repeats the header: remove it".to_owned())
        } else {
            Ok(())
        }
    }

    fn is_null(&self, cell: &str, kind: ColumnType) -> bool {
        (kind != ColumnType::Text && is_missing(cell)) || self.options.null.iter().any(|null| null == cell)
    }

    fn value<'r>(&self, record: &'r Record, column: &Column) -> Option<&'r str> {
        let cell = record.cell(column.index);
        let keep_spaces = self.options.keep_spaces && column.kind == ColumnType::Text;
        (!self.is_null(cell, column.kind))
            .then(|| if keep_spaces { record.padded(column.index) } else { cell })
    }

    fn write_json(&self, record: &Record, json: &mut Vec<u8>) -> Result<(), RowError> {
        json.push(b'{');
        for column in &self.columns {
            if json.len() > 1 {
                json.push(b',');
            }
            json.extend_from_slice(&column.json_key);
            let Some(cell) = self.value(record, column) else {
                json.extend_from_slice(b"null");
                continue;
            };
            let unfit = |what: &str| {
                format!(
                    "{:?} in column {:?} is not {what}: mend it, or pass it as --null",
                    excerpt(cell),
                    column.name
                )
            };
            match column.kind {
                ColumnType::Number(_) if is_plain_integer(cell) => json.extend_from_slice(cell.as_bytes()),
                ColumnType::Number(decimal) => {
                    Number::parse(cell, decimal).ok_or_else(|| unfit("a number"))?.write_json(json)
                }
                ColumnType::Boolean => {
                    json.extend_from_slice(boolean(cell).ok_or_else(|| unfit("true or false"))?.as_bytes())
                }
                ColumnType::Text => serde_json::to_writer(&mut *json, cell).expect("text is JSON"),
            }
        }
        json.push(b'}');
        crate::json::check_size(json)
    }

    fn key(&self, record: &Record) -> Result<Option<EntryKey>, RowError> {
        let text = |index: usize| {
            let column =
                self.columns.iter().find(|column| column.index == index).expect("a key column has a name");
            let value = self.value(record, column).filter(|value| !value.is_empty());
            value.ok_or_else(|| format!("column {:?} has no value, and every entry needs one", column.name))
        };
        let routing =
            self.routing.map(|index| RoutingValue::new(text(index)?).map_err(|problem| problem.detail));
        let routing = routing.transpose()?;
        let id = self.id.map(|index| EntryId::new(text(index)?).map_err(|problem| problem.detail));
        Ok(id.transpose()?.map(|id| EntryKey { id, routing }))
    }
}
