//! Finds a table's delimiter and its header from the start of the file.

use std::collections::{BTreeMap, HashSet};

use anyhow::{Result, bail};
use tiergrid_api::json::excerpt;

use super::TableOptions;
use super::record::{Record, Records, Syntax};

const DELIMITERS: [u8; 4] = *b"\t,;|";
const SAMPLE_RECORDS: usize = 500;

pub struct Layout {
    pub syntax: Syntax,
    /// The header's cells, up to the last that has a name.
    pub names: Vec<String>,
    /// The line where the header starts, if the file has one.
    pub header_line: Option<u64>,
    /// The lines before the first that may hold data.
    pub lines_above: u64,
    /// How many cells a row may have, counting empty ones after the last column.
    pub widths: [usize; 3],
    /// The rows above the header, which are skipped.
    pub titles: Vec<Record>,
}

pub fn delimiter_name(delimiter: u8) -> String {
    match delimiter {
        b',' => "commas".to_owned(),
        b';' => "semicolons".to_owned(),
        b'\t' => "tabs".to_owned(),
        other => format!("`{}`", char::from(other)),
    }
}

impl Layout {
    pub fn detect(sample: &str, options: &TableOptions) -> Result<Self> {
        let stated = stated_delimiter(sample);
        let skipped = options.header_line.map_or(u64::from(stated.is_some()), |line| line.get() - 1);
        let syntax = |delimiter| Syntax { delimiter, quotes: !options.no_quotes };
        let read = |delimiter| read_sample(sample, syntax(delimiter), skipped);
        let delimiter = options.delimiter.or(stated).map_or_else(|| likely_delimiter(read), Ok)?;
        let syntax = syntax(delimiter);
        let records = read(delimiter);
        let filled = || records.iter().filter(|record| record.used() > 0);
        let usual = most_common_width(filled().map(Record::len)).map_or(0, |(width, _)| width);

        if !options.columns.is_empty() {
            let names = distinct(options.columns.clone())?;
            let widths = [names.len(), names.len(), usual];
            return Ok(Self {
                syntax,
                names,
                header_line: None,
                lines_above: skipped,
                widths,
                titles: Vec::new(),
            });
        }
        let at = if options.header_line.is_some() { 0 } else { header_index(&records) };
        let Some(header) = records.get(at).filter(|header| header.used() > 0) else {
            // `read_sample` stops silently at a quote that is never closed. Read again to report that error.
            let mut records = Records::new(sample.as_bytes(), syntax, skipped)?;
            let mut record = Record::default();
            while records.next(&mut record)? {}
            bail!(
                "it has no header: the first row must name the columns, or --header-line or --columns must"
            );
        };
        if header.misquoted {
            bail!(
                "the header on {} has text after a closing quote: mend it, or pass --no-quotes",
                header.position
            );
        }
        let names = distinct(header.cells().take(header.used()).map(str::to_owned).collect())?;
        Ok(Self {
            syntax,
            widths: [names.len(), header.len(), usual],
            names,
            header_line: Some(header.position.first),
            lines_above: header.position.last,
            titles: records[..at].iter().filter(|title| title.used() > 0).cloned().collect(),
        })
    }
}

/// The delimiter of a first line such as `sep=;`, which Excel reads and writes.
fn stated_delimiter(sample: &str) -> Option<u8> {
    let line = sample.split(['\n', '\r']).next()?.trim_start_matches([' ', '"']);
    let (key, rest) = line.split_once('=')?;
    let delimiter = rest.bytes().next().filter(u8::is_ascii)?;
    let nothing_more = rest.bytes().all(|byte| byte == delimiter || b"\" ".contains(&byte));
    (key.eq_ignore_ascii_case("sep") && nothing_more).then_some(delimiter)
}

fn read_sample(sample: &str, syntax: Syntax, skipped: u64) -> Vec<Record> {
    let mut all = Vec::new();
    let mut record = Record::default();
    if let Ok(mut records) = Records::new(sample.as_bytes(), syntax, skipped) {
        while all.len() < SAMPLE_RECORDS && records.next(&mut record).unwrap_or(false) {
            all.push(record.clone());
        }
    }
    all
}

/// The width that covers the most cells, and how many rows have it. A width that only one row has counts only if
/// no other repeats.
fn most_common_width(widths: impl Iterator<Item = usize>) -> Option<(usize, usize)> {
    let mut rows = BTreeMap::new();
    widths.for_each(|width| *rows.entry(width).or_insert(0) += 1);
    rows.into_iter().max_by_key(|&(width, rows)| (rows > 1, width * rows))
}

/// The delimiter that cuts the most rows into the same number of cells.
fn likely_delimiter(read: impl Fn(u8) -> Vec<Record>) -> Result<u8> {
    let mut scored = Vec::new();
    for delimiter in DELIMITERS {
        let records = read(delimiter);
        let filled = || records.iter().filter(|record| record.used() > 0);
        let cut = filled().filter(|record| !record.misquoted && record.len() > 1);
        let Some((width, rows)) = most_common_width(cut.clone().map(Record::len)) else { continue };
        // In a file of one column, a few values may contain the character by chance, but the header does not.
        if cut.count() * 2 > filled().count() || filled().next().is_some_and(|first| first.len() > 1) {
            scored.push(((rows, delimiter == b'\t', width), delimiter));
        }
    }
    scored.sort_unstable();
    match scored[..] {
        [.., (second, one), (best, other)] if second == best => bail!(
            "its cells may be separated by {} or by {}: say which, such as --delimiter '{}'",
            delimiter_name(one),
            delimiter_name(other),
            char::from(other)
        ),
        [.., (_, delimiter)] => Ok(delimiter),
        [] => Ok(b','),
    }
}

/// The first row that is not a title. A title is narrower than the table, and is either a single cell, or less
/// than half as full, or set off by an empty row.
fn header_index(records: &[Record]) -> usize {
    let Some((width, _)) = most_common_width(records.iter().map(Record::used).filter(|used| *used > 0))
    else {
        return 0;
    };
    let table = records.iter().position(|record| record.used() >= width).unwrap_or(0);
    let set_off = records[..table].iter().rposition(|record| record.used() == 0).map_or(0, |empty| empty + 1);
    let is_title = |record: &Record| {
        let filled = record.cells().filter(|cell| !cell.is_empty()).count();
        filled == 1 || filled * 2 < width
    };
    (set_off..table).find(|at| !is_title(&records[*at])).unwrap_or(table)
}

fn distinct(names: Vec<String>) -> Result<Vec<String>> {
    let mut seen = HashSet::new();
    if let Some(name) = names.iter().find(|name| !name.is_empty() && !seen.insert(*name)) {
        bail!(
            "two columns are called {:?}: rename one. If that row is not the header, pass --header-line or --columns",
            excerpt(name)
        );
    }
    Ok(names)
}
