//! Splits delimited text into records.
//!
//! The `csv` crate is not used, because it misreads some files silently. It accepts a quote that is never closed or
//! is followed by more text, treats a quote after a padding space as text, and miscounts lines around empty ones.

use std::io::BufRead;
use std::ops::Range;

use anyhow::{Context, Result, bail};
use tiergrid_api::limits::DOCUMENT_BYTES_MAX;

use crate::row::LineRange;
use crate::source::Lines;

#[derive(Clone, Copy, Debug)]
pub struct Syntax {
    pub delimiter: u8,
    pub quotes: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Record {
    text: String,
    cells: Vec<Range<usize>>,
    pub position: LineRange,
    /// Whether text follows a closing quote, so that the cells cannot be trusted.
    pub misquoted: bool,
}

impl Record {
    pub fn len(&self) -> usize {
        self.cells.len()
    }

    /// A cell with the spaces around it.
    pub fn padded(&self, index: usize) -> &str {
        &self.text[self.cells[index].clone()]
    }

    pub fn cell(&self, index: usize) -> &str {
        self.padded(index).trim()
    }

    pub fn cells(&self) -> impl DoubleEndedIterator<Item = &str> + ExactSizeIterator {
        (0..self.len()).map(|index| self.cell(index))
    }

    /// The number of cells up to the last that holds something; 0 for an empty row.
    pub fn used(&self) -> usize {
        self.cells().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1)
    }
}

pub struct Records<R> {
    lines: Lines<R>,
    syntax: Syntax,
    line: Vec<u8>,
}

impl<R: BufRead> Records<R> {
    /// Starts after the first `skipped` lines, whatever they hold.
    pub fn new(text: R, syntax: Syntax, skipped: u64) -> Result<Self> {
        let mut records = Self { lines: Lines::new(text), syntax, line: Vec::new() };
        while records.lines.number < skipped && records.lines.next(&mut records.line)? {}
        Ok(records)
    }

    /// Replaces `record` with the next one. Returns whether there was one.
    pub fn next(&mut self, record: &mut Record) -> Result<bool> {
        if !self.lines.next(&mut self.line)? {
            return Ok(false);
        }
        let mut text = std::mem::take(&mut record.text).into_bytes();
        text.clear();
        record.cells.clear();
        record.misquoted = false;
        record.position.first = self.lines.number;
        if self.syntax.quotes && memchr::memchr(b'"', &self.line).is_some() {
            self.unquote(&mut text, record)?;
        } else {
            let mut start = 0;
            for end in memchr::memchr_iter(self.syntax.delimiter, &self.line).chain([self.line.len()]) {
                record.cells.push(start..end);
                start = end + 1;
            }
            std::mem::swap(&mut text, &mut self.line);
        }
        record.position.last = self.lines.number;
        record.text = String::from_utf8(text).context("the file changed while it was read")?;
        Ok(true)
    }

    fn unquote(&mut self, text: &mut Vec<u8>, record: &mut Record) -> Result<()> {
        let delimiter = self.syntax.delimiter;
        let mut at = 0;
        loop {
            let start = text.len();
            let padding = self.line[at..]
                .iter()
                .take_while(|byte| **byte != delimiter && b" \t".contains(byte))
                .count();
            let quoted = self.line.get(at + padding) == Some(&b'"');
            if quoted {
                at = self.quoted_part(at + padding + 1, text)?;
            }
            let end = memchr::memchr(delimiter, &self.line[at..]).map_or(self.line.len(), |end| at + end);
            let rest = &self.line[at..end];
            if !quoted || !rest.trim_ascii().is_empty() {
                record.misquoted |= quoted;
                text.extend_from_slice(rest);
            }
            record.cells.push(start..text.len());
            if end == self.line.len() {
                return Ok(());
            }
            at = end + 1;
        }
    }

    /// Copies a quoted cell's text, which may go on in later lines. Returns the place after its closing quote.
    fn quoted_part(&mut self, mut at: usize, text: &mut Vec<u8>) -> Result<usize> {
        let opened = self.lines.number;
        loop {
            let Some(quote) = memchr::memchr(b'"', &self.line[at..]).map(|quote| at + quote) else {
                text.extend_from_slice(&self.line[at..]);
                text.push(b'\n');
                if text.len() > DOCUMENT_BYTES_MAX || !self.lines.next(&mut self.line)? {
                    bail!(
                        "line {opened} opens a quote that is never closed: close it, or pass --no-quotes if quotes are plain text"
                    );
                }
                at = 0;
                continue;
            };
            text.extend_from_slice(&self.line[at..quote]);
            if self.line.get(quote + 1) != Some(&b'"') {
                return Ok(quote + 1);
            }
            text.push(b'"');
            at = quote + 2;
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn what_the_csv_crate_writes_is_read_back(rows in prop::collection::vec(["[aé,;\" \n]{0,5}"; 3], 1..6)) {
            let mut writer = csv::WriterBuilder::new().terminator(csv::Terminator::CRLF).from_writer(Vec::new());
            rows.iter().for_each(|row| writer.write_record(row).unwrap());
            let file = writer.into_inner().unwrap();

            let mut records = Records::new(&file[..], Syntax { delimiter: b',', quotes: true }, 0).unwrap();
            let mut record = Record::default();
            for row in &rows {
                prop_assert!(records.next(&mut record).unwrap() && !record.misquoted);
                prop_assert_eq!((0..record.len()).map(|index| record.padded(index)).collect::<Vec<_>>(), row);
            }
            prop_assert!(!records.next(&mut record).unwrap());
        }
    }
}
