//! `tiergrid export`: writes a type's documents to standard output, a page at a time.

use std::borrow::Cow;
use std::collections::HashMap;
use std::io::{BufRead, BufReader, BufWriter, Seek, Write};

use anyhow::{Context, Result};
use futures_util::TryStreamExt;
use serde_json::value::RawValue;
use tiergrid_api::Envelope;
use tiergrid_import::raw_json;

use super::arguments::TypeArgs;
use super::client_flags::ClientFlags;
use super::exit::Exit;
use super::terminal::{self, counted, write_json_line};

const PAGE_ENTRIES: u32 = 5000;
/// The most columns that a spreadsheet has.
const COLUMNS_MAX: usize = 16_384;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Format {
    /// One document a line, exactly as stored
    #[value(alias = "json")]
    Jsonl,
    /// A column for each top-level field, safe to open in a spreadsheet
    Csv,
}

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: TypeArgs,
    /// Only the documents that meet this SQL condition
    #[arg(long = "where", value_name = "CLAUSE", allow_hyphen_values = true)]
    condition: Option<String>,
    /// How to write them
    #[arg(long, default_value = "jsonl", conflicts_with = "json")]
    format: Format,
    /// Write each entry's id, routing value and lease beside its document, for `import --envelopes`
    #[arg(long)]
    envelopes: bool,
    #[command(flatten)]
    flags: ClientFlags,
}

impl Args {
    pub async fn run(self) -> Result<()> {
        if self.envelopes && self.format == Format::Csv {
            return Err(Exit::Usage
                .because("CSV cannot hold documents faithfully: leave out --format to use --envelopes"));
        }
        let mut out = terminal::out();
        match self.format {
            Format::Jsonl if self.envelopes => self.each(|entry| write_json_line(&mut out, entry)).await?,
            Format::Jsonl => self.each(|entry| write_json_line(&mut out, &entry.value)).await?,
            Format::Csv => {
                let mut csv_spool = CsvSpool::new()?;
                self.each(|entry| csv_spool.add(&entry.value)).await?;
                csv_spool.write(&mut out)?;
            }
        }
        Ok(out.flush()?)
    }

    async fn each(&self, mut visit: impl FnMut(&Envelope<Box<RawValue>>) -> Result<()>) -> Result<()> {
        let entries =
            self.target.entries(&self.flags.connect().await?).with_timeout(self.flags.long_timeout());
        // A read of a mistyped type would give an empty export and no complaint.
        let stored = entries.describe().await?.entries;
        let (query, progress) = match &self.condition {
            Some(condition) => (entries.filter(condition), terminal::spinner("")),
            None => (entries.query(), terminal::progress(stored)),
        };
        if terminal::shows_results() {
            progress.finish_and_clear();
        }
        let mut all =
            if self.envelopes { query.with_leases() } else { query }.page_size(PAGE_ENTRIES).stream();
        while let Some(entry) = all.try_next().await.with_context(|| {
            format!("the export is incomplete after {}", counted(progress.position(), "document"))
        })? {
            visit(&entry)?;
            progress.inc(1);
        }
        Ok(())
    }
}

/// Holds documents in a temporary file until all have been seen, since the CSV header depends on all of them.
struct CsvSpool {
    spool: BufWriter<std::fs::File>,
    /// Each field's column, in order of first appearance.
    columns: HashMap<String, usize>,
    ascii: bool,
}

impl CsvSpool {
    fn new() -> Result<Self> {
        let spool = tempfile::tempfile().context("cannot make a temporary file (TMPDIR says where)")?;
        Ok(Self { spool: BufWriter::new(spool), columns: HashMap::new(), ascii: true })
    }

    fn add(&mut self, document: &RawValue) -> Result<()> {
        for (name, _) in raw_json::fields(document.get())? {
            let next = self.columns.len();
            if !self.columns.contains_key(&*name) {
                self.columns.insert(name.into_owned(), next);
            }
        }
        if self.columns.len() > COLUMNS_MAX {
            return Err(Exit::BadInput.because(format!(
                "the documents have over {COLUMNS_MAX} different fields: export JSON Lines"
            )));
        }
        self.ascii &= document.get().is_ascii() && !document.get().contains("\\u");
        write_json_line(&mut self.spool, &document)
    }

    fn write(self, out: &mut impl Write) -> Result<()> {
        if self.columns.is_empty() {
            return Ok(());
        }
        // Without a byte-order mark, Excel reads the file in the system's code page.
        if !self.ascii {
            out.write_all("\u{FEFF}".as_bytes())?;
        }
        let mut spool = self.spool.into_inner()?;
        spool.rewind()?;
        let mut csv = csv::Writer::from_writer(out);
        // The crate's own error would hide a closed pipe.
        let mut write = |row: &[Cow<'_, str>]| {
            csv.write_record(row.iter().map(|cell| cell.as_bytes())).map_err(|error| {
                match error.into_kind() {
                    csv::ErrorKind::Io(error) => error,
                    other => std::io::Error::other(format!("{other:?}")),
                }
            })
        };
        let mut header = vec![Cow::from(""); self.columns.len()];
        self.columns.iter().for_each(|(name, column)| header[*column] = escape_formula(name.into()));
        write(&header)?;
        for line in BufReader::new(spool).lines() {
            let line = line?;
            let mut row = vec![Cow::from(""); self.columns.len()];
            for (name, value) in raw_json::fields(&line)? {
                row[self.columns[&*name]] = match value.get() {
                    "null" => "".into(),
                    json if json.starts_with('"') => escape_formula(raw_json::text(value)),
                    json => json.into(),
                };
            }
            write(&row)?;
        }
        Ok(csv.flush()?)
    }
}

/// Puts an apostrophe before text that a spreadsheet would run as a formula.
fn escape_formula(text: Cow<'_, str>) -> Cow<'_, str> {
    let formula = text.starts_with(['\t', '\r'])
        || text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
    if formula { format!("'{text}").into() } else { text }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn csv_of(documents: &[&str]) -> String {
        let mut csv_spool = CsvSpool::new().unwrap();
        let mut out = Vec::new();
        documents.iter().for_each(|json| csv_spool.add(serde_json::from_str(json).unwrap()).unwrap());
        csv_spool.write(&mut out).unwrap();
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn csv_has_every_field_exact_numbers_and_no_formula() {
        let csv = csv_of(&[
            "{\"n\": -1,\n\"=h\": \" =1+1\"}",
            r#"{"late":{"a":[1]},"n":123456789012345678901234,"=h":null}"#,
        ]);
        assert_eq!(csv, "n,'=h,late\n-1,' =1+1,\n123456789012345678901234,,\"{\"\"a\"\":[1]}\"\n");
    }

    #[test]
    fn csv_is_marked_as_utf8_only_where_that_matters() {
        assert_eq!(csv_of(&[r#"{"a":"Zo\u00eb"}"#]), "\u{FEFF}a\nZoë\n");
    }
}
