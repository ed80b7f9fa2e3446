//! Opens a file of any supported format, checks all its rows, and then gives them out.

use std::io::{BufWriter, Write};
use std::path::Path;

use anyhow::{Result, bail, ensure};
use encoding_rs::Encoding;
use indicatif::ProgressBar;

use crate::chunk::Chunk;
use crate::duplicates::{Duplicates, KeyCollector};
use crate::json::Json;
use crate::row::{Document, KeyFields, LineRange, RowVisitor};
use crate::source::Source;
use crate::table::{Table, TableOptions};

const OUTPUT_BUFFER_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// A table with any delimiter.
    Csv,
    /// JSON Lines, a JSON array, or objects that follow each other.
    Json,
}

/// How to read the file. What is left out is detected.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct InputOptions {
    pub format: Option<Format>,
    pub encoding: Option<&'static Encoding>,
    /// Whether the file was written by `export --envelopes`, and so has ids and leases beside the documents.
    pub envelopes: bool,
    pub table: TableOptions,
}

enum Reader {
    Table(Box<Table>),
    Json(Json),
}

/// A file that has been checked, and can be read once.
pub struct Input {
    source: Source,
    reader: Reader,
    duplicates: Duplicates,
    /// The paths of the id and routing fields.
    pub keys: KeyFields,
    /// Whether every row gives a document, and no two have the same key.
    pub all_valid: bool,
}

fn detect_format(path: &Path, sample: &str) -> Format {
    let name = path.to_string_lossy().to_lowercase();
    let extension = name.trim_end_matches(".gz").rsplit('.').next().unwrap_or_default();
    let start: String = sample.chars().filter(|c| !c.is_whitespace()).take(2).collect();
    let json = matches!(start.as_str(), "{\"" | "{}" | "[{" | "[]")
        || matches!(extension, "json" | "jsonl" | "ndjson");
    if json { Format::Json } else { Format::Csv }
}

impl Input {
    /// Opens and checks a file. What was detected is added to `notes`, also if it then fails.
    ///
    /// `new_progress` makes the progress bar, given the size of the file in bytes.
    pub fn open(
        path: &Path,
        options: &InputOptions,
        keys: &KeyFields,
        notes: &mut Vec<String>,
        new_progress: fn(u64) -> ProgressBar,
    ) -> Result<Self> {
        let source = Source::open(path, options.encoding, new_progress)?;
        let sample = source.sample()?;
        ensure!(!sample.trim().is_empty(), "it is empty: did the program that wrote it fail?");
        if sample.trim_start().starts_with("```") {
            bail!("it starts with a Markdown code fence: remove the lines of ``` around the data");
        }
        let stated = options.format.or(options.envelopes.then_some(Format::Json));
        source.progress.set_message("checking");
        let reader = match stated.unwrap_or_else(|| detect_format(path, &sample)) {
            Format::Csv => {
                ensure!(!options.envelopes, "--envelopes reads JSON Lines: leave it or --format out");
                Reader::Table(Box::new(Table::infer(&source, &sample, &options.table, keys, notes)?))
            }
            Format::Json => {
                ensure!(
                    options.table == TableOptions::default(),
                    "it is JSON, so CSV options do not apply: leave them out, or pass --format csv"
                );
                Reader::Json(Json::infer(&source, &sample, keys, options.envelopes, notes))
            }
        };
        let all_valid = matches!(&reader, Reader::Table(table) if table.all_valid);
        let keys = match &reader {
            Reader::Table(table) => table.key_paths(),
            Reader::Json(_) => keys.clone(),
        };
        let mut input = Self { source, reader, keys, duplicates: Duplicates::default(), all_valid };
        if !all_valid {
            input.check()?;
        }
        Ok(input)
    }

    fn check(&mut self) -> Result<()> {
        let mut keys = KeyCollector::default();
        let mut rows = 0;
        let mut all_valid = true;
        self.reader.read(&self.source, &mut |position, document| {
            rows += 1;
            match document {
                Ok(document) => {
                    document.key.iter().try_for_each(|key| keys.add(key, rows, position.first))?
                }
                Err(_) => all_valid = false,
            }
            Ok(())
        })?;
        self.duplicates = keys.duplicates()?;
        self.all_valid = all_valid && self.duplicates.is_empty();
        Ok(())
    }

    /// The bar that follows each reading of the file.
    pub fn progress(&self) -> &ProgressBar {
        &self.source.progress
    }

    /// Passes the documents to `send` in chunks, and the bad rows to `bad_row`. Returns how many rows were bad.
    pub fn read_chunks(
        self,
        send: &mut dyn FnMut(Chunk) -> Result<()>,
        bad_row: &mut dyn FnMut(LineRange, &str),
    ) -> Result<u64> {
        let mut chunk = Chunk::default();
        let bad_rows = self.read_documents(bad_row, |position, document| {
            chunk.push(position, document);
            if chunk.is_full() { send(std::mem::take(&mut chunk)) } else { Ok(()) }
        })?;
        send(chunk).map(|()| bad_rows)
    }

    /// Writes the documents as JSON Lines, and passes the bad rows to `bad_row`.
    pub fn write_json_lines(
        self,
        out: &mut dyn Write,
        bad_row: &mut dyn FnMut(LineRange, &str),
    ) -> Result<()> {
        let mut out = BufWriter::with_capacity(OUTPUT_BUFFER_BYTES, out);
        self.read_documents(bad_row, |_, document| {
            Ok(out.write_all(document.json).and_then(|()| out.write_all(b"\n"))?)
        })?;
        Ok(out.flush()?)
    }

    /// Passes the bad rows to `bad_row`, and returns how many there were.
    pub fn read_bad_rows(self, bad_row: &mut dyn FnMut(LineRange, &str)) -> Result<u64> {
        self.read_documents(bad_row, |_, _| Ok(()))
    }

    fn read_documents(
        self,
        bad_row: &mut dyn FnMut(LineRange, &str),
        mut visit: impl FnMut(LineRange, Document<'_>) -> Result<()>,
    ) -> Result<u64> {
        let mut bad_rows = 0;
        self.read(&mut |position, document| match document {
            Ok(document) => visit(position, document),
            Err(fault) => {
                bad_rows += 1;
                bad_row(position, &fault);
                Ok(())
            }
        })?;
        Ok(bad_rows)
    }

    /// Visits every row. Of rows with the same key, all but the first are errors.
    pub(crate) fn read(mut self, visit: &mut RowVisitor<'_>) -> Result<()> {
        let mut rows = 0;
        self.reader.read(&self.source, &mut |position, document| {
            rows += 1;
            let key = document.as_ref().ok().and_then(|document| document.key.as_ref());
            match self.duplicates.first_line(rows)?.zip(key) {
                Some((first, key)) => {
                    let id = tiergrid_api::json::excerpt(key.id.as_str());
                    visit(
                        position,
                        Err(format!("the id {id:?} is repeated from line {first}: give each row its own")),
                    )
                }
                None => visit(position, document),
            }
        })
    }
}

impl Reader {
    fn read(&self, source: &Source, visit: &mut RowVisitor<'_>) -> Result<()> {
        match self {
            Self::Table(table) => table.read(source, visit),
            Self::Json(json) => json.read(source, visit),
        }
    }
}
