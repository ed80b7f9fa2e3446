//! The first pass over a table: it infers the columns, reports what it found, and fails on anything ambiguous.

use anyhow::{Result, bail};
use tiergrid_api::json::{excerpt, unknown_name};

use super::column_type::{ColumnStats, ColumnType, DecimalMarks, is_missing, is_number};
use super::layout::{Layout, delimiter_name};
use super::number::Decimal;
use super::record::Record;
use super::{Column, Table, TableOptions};
use crate::raw_json::path_of;
use crate::row::KeyFields;
use crate::source::Source;

/// How a last row that sums up the others begins.
const TOTAL_WORDS: [&str; 9] =
    ["total", "totals", "grand total", "sum", "summe", "gesamt", "totale", "totaal", "suma"];
/// The name of a first column that has none, as pandas and R write their row labels.
const ROW_LABELS: &str = "_row";

impl Table {
    /// Reads the whole file. What the user should know about how it is read is added to `notes`.
    pub fn infer(
        source: &Source,
        sample: &str,
        options: &TableOptions,
        keys: &KeyFields,
        notes: &mut Vec<String>,
    ) -> Result<Self> {
        let layout = Layout::detect(sample, options)?;
        let find = |name: &String| column_index(&layout.names, name);
        let id = keys.id.as_ref().map(find).transpose()?;
        let routing = keys.routing.as_ref().map(find).transpose()?;
        let text = options.text.iter().map(find).collect::<Result<Vec<_>>>()?;
        let number = options.number.iter().map(find).collect::<Result<Vec<_>>>()?;
        let all_valid = number.is_empty() && id.is_none() && routing.is_none();
        let mut table =
            Self { options: options.clone(), layout, columns: Vec::new(), id, routing, all_valid };
        let all_stats = table.collect_stats(source)?;

        let header =
            table.layout.header_line.map_or("no header".to_owned(), |line| format!("header on line {line}"));
        notes.push(format!(
            "{}, separated by {}, {header}",
            source.describe(),
            delimiter_name(table.layout.syntax.delimiter)
        ));
        for title in &table.layout.titles {
            let text = title.cells().take(title.used()).collect::<Vec<_>>().join(" ");
            notes.push(format!(
                "{} is taken for a title: {:?} (see --header-line)",
                title.position,
                excerpt(&text)
            ));
        }
        let is_key = |index| [id, routing].contains(&Some(index));
        let free = all_stats.iter().enumerate().filter(|(index, _)| !text.contains(index) && !is_key(*index));
        let marks =
            DecimalMarks::new(options.decimal, table.layout.syntax.delimiter, free.map(|(_, stats)| stats));
        for (index, stats) in all_stats.iter().enumerate() {
            let name = match table.layout.names[index].as_str() {
                "" if stats.values == 0 => continue,
                "" if index == 0 && !table.layout.names.iter().any(|name| name == ROW_LABELS) => ROW_LABELS,
                "" => bail!(
                    "column {} has values but no name in the {header}: name it, or pass --header-line",
                    index + 1
                ),
                name => name,
            };
            let kind = if text.contains(&index) {
                ColumnType::Text
            } else if is_key(index) {
                stats.key_type()
            } else if number.contains(&index) {
                let own = marks.kind(name, &stats.of_numbers_alone())?;
                if own == ColumnType::Text {
                    ColumnType::Number(marks.prevailing().unwrap_or(Decimal::Point))
                } else {
                    own
                }
            } else {
                let kind = marks.kind(name, stats)?;
                notes.extend(type_warning(name, kind, stats, &marks));
                kind
            };
            let json_key = [serde_json::to_vec(name)?, b":".to_vec()].concat();
            table.columns.push(Column { index, name: name.to_owned(), json_key, kind });
        }
        for (kind, label) in [
            (ColumnType::Number(Decimal::Point), "numbers"),
            (ColumnType::Number(Decimal::Comma), "numbers with a decimal comma"),
            (ColumnType::Boolean, "booleans"),
            (ColumnType::Text, "text"),
        ] {
            let names: Vec<_> =
                table.columns.iter().filter(|it| it.kind == kind).map(|it| excerpt(&it.name)).collect();
            if !names.is_empty() {
                notes.push(format!("{label}: {}", names.join(", ")));
            }
        }
        Ok(table)
    }

    /// Collects each column's statistics. Fails if the header looks like data, the first row like a second header,
    /// or the last row like totals.
    fn collect_stats(&mut self, source: &Source) -> Result<Vec<ColumnStats>> {
        let mut all_stats: Vec<ColumnStats> =
            self.layout.names.iter().map(|_| ColumnStats::default()).collect();
        let mut first = None::<Record>;
        let mut total_line = None;
        let mut all_valid = true;
        self.each_row(source, |record, shape| {
            let label =
                record.cells().find(|cell| !cell.is_empty()).unwrap_or_default().trim_end_matches(':');
            let is_total = first.is_some() && TOTAL_WORDS.iter().any(|word| label.eq_ignore_ascii_case(word));
            total_line = is_total.then_some(record.position.first);
            if shape.is_err() {
                all_valid = false;
                return Ok(());
            }
            first.get_or_insert_with(|| record.clone());
            for (stats, cell) in all_stats.iter_mut().zip(record.cells()) {
                if !self.is_null(cell, ColumnType::Text) {
                    stats.add(cell, record.position.first);
                }
            }
            Ok(())
        })?;
        self.all_valid &= all_valid;

        if let (Some(line), None) = (self.layout.header_line, self.options.header_line)
            && header_looks_like_data(&self.layout.names, &all_stats)
        {
            bail!(
                "line {line} looks like data rather than a header: name the columns with --columns, or confirm it \
                 with --header-line {line}"
            );
        }
        if self.options.lines.is_some() {
            return Ok(all_stats);
        }
        if let Some(line) = total_line.filter(|_| all_stats.iter().any(|stats| stats.numbers > 0)) {
            bail!(
                "line {line} looks like a row of totals: leave it out with --lines -{}, or keep it with --lines -{line}",
                line - 1
            );
        }
        if let Some(first) = first.filter(|first| is_second_header(first, &all_stats)) {
            let line = first.position.first;
            let next = first.position.last + 1;
            bail!(
                "line {line} looks like units or a second header, with text above every numeric column: leave it out \
                 with --lines {next}-, take it as the header with --header-line {line}, or keep it with --lines {line}-"
            );
        }
        Ok(all_stats)
    }
}

/// The column that a flag or a declaration names, plainly or as a quoted field path.
fn column_index(names: &[String], wanted: &str) -> Result<usize> {
    let found = names.iter().position(|name| !name.is_empty() && (name == wanted || path_of(name) == wanted));
    let known: Vec<_> = names.iter().map(String::as_str).filter(|name| !name.is_empty()).collect();
    found.ok_or_else(|| anyhow::anyhow!(unknown_name("column", wanted, &known)))
}

/// Whether every numeric column is headed by a number, and those are not a series such as years.
fn header_looks_like_data(names: &[String], all_stats: &[ColumnStats]) -> bool {
    let numeric =
        names.iter().zip(all_stats).filter(|(_, stats)| stats.values > 0 && stats.numbers == stats.values);
    let heads: Vec<_> = numeric.map(|(name, _)| name).filter(|name| !is_missing(name)).collect();
    let years: Option<Vec<u16>> =
        heads.iter().map(|head| head.parse().ok().filter(|year| (1800..2200).contains(year))).collect();
    let series =
        years.is_some_and(|years| years.len() > 1 && (years.is_sorted() || years.iter().rev().is_sorted()));
    !heads.is_empty() && heads.iter().all(|head| is_number(head)) && !series
}

/// Whether the first row has no number, and it alone keeps several columns from being numeric.
fn is_second_header(first: &Record, all_stats: &[ColumnStats]) -> bool {
    let numeric_but_for_first = |stats: &&ColumnStats| {
        stats.numbers > 1
            && stats.numbers + 1 == stats.values
            && stats.not_a_number.as_ref().is_some_and(|example| example.line == first.position.first)
    };
    all_stats.iter().filter(numeric_but_for_first).count() > 1 && !first.cells().any(is_number)
}

/// A note for the user if a column's inferred type may not be the intended one.
fn type_warning(
    name: &str,
    kind: ColumnType,
    stats: &ColumnStats,
    marks: &DecimalMarks<'_>,
) -> Option<String> {
    match kind {
        ColumnType::Text if (stats.numbers + stats.numbers_with_units) * 2 >= stats.values => {
            let first_non_number = stats.first_non_number(marks.prevailing().unwrap_or(Decimal::Point))?;
            Some(format!("column {name:?} is text because of {first_non_number} (see --null and --number)"))
        }
        ColumnType::Number(_) if stats.values == 0 && stats.has_na => {
            Some(format!("column {name:?} holds only NA, which is taken for null (see --text)"))
        }
        ColumnType::Number(decimal) => {
            let mark = if decimal == Decimal::Point { "point" } else { "comma" };
            Some(format!(
                "column {name:?} has {}; the {mark} is taken as decimal (see --decimal)",
                stats.ambiguous_example()?
            ))
        }
        _ => None,
    }
}
