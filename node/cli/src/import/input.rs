//! A file of any format as a series of rows, which is checked as a whole before any of it is used.

use std::path::Path;

use anyhow::{Result, bail, ensure};
use encoding_rs::Encoding;

use super::json::Json;
use super::repeats::{Keys, Repeats};
use super::row::{KeyFields, Visit};
use super::source::Source;
use super::table::{Table, TableFlags};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// A table with any delimiter
    #[value(alias = "tsv")]
    Csv,
    /// JSON Lines or a JSON array
    #[value(alias = "jsonl")]
    Json,
}

/// How to read the file.
#[derive(Clone, Default, clap::Args)]
pub struct InputFlags {
    /// The kind of file, if it is not to be detected
    #[arg(long)]
    format: Option<Format>,
    /// The character encoding, such as windows-1251, if it is not to be detected
    #[arg(long, value_name = "NAME", value_parser = tiergrid_encoding::parse_name)]
    encoding: Option<&'static Encoding>,
    /// Read what `export --envelopes` wrote, keeping ids and leases
    #[arg(long)]
    pub envelopes: bool,
    #[command(flatten)]
    table: TableFlags,
}

enum Reader {
    Table(Box<Table>),
    Json(Json),
}

pub struct Input {
    pub source: Source,
    reader: Reader,
    repeats: Repeats,
    /// The paths of the fields that name an entry.
    pub keys: KeyFields,
    /// Whether every row gives a document, and no two have the same key.
    pub sound: bool,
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
    pub fn open(path: &Path, flags: &InputFlags, keys: &KeyFields, notes: &mut Vec<String>) -> Result<Self> {
        let source = Source::open(path, flags.encoding)?;
        let sample = source.sample()?;
        ensure!(!sample.trim().is_empty(), "it is empty: did the program that wrote it fail?");
        if sample.trim_start().starts_with("```") {
            bail!("it starts with a Markdown code fence: remove the lines of ``` around the data");
        }
        let stated = flags.format.or(flags.envelopes.then_some(Format::Json));
        source.progress.set_message("checking");
        let reader = match stated.unwrap_or_else(|| detect_format(path, &sample)) {
            Format::Csv => {
                ensure!(!flags.envelopes, "--envelopes reads JSON Lines: leave it or --format out");
                Reader::Table(Box::new(Table::survey(&source, &sample, &flags.table, keys, notes)?))
            }
            Format::Json => {
                ensure!(
                    flags.table == TableFlags::default(),
                    "it is JSON, so CSV options do not apply: leave them out, or pass --format csv"
                );
                Reader::Json(Json::survey(&source, &sample, keys, flags.envelopes, notes))
            }
        };
        let sound = matches!(&reader, Reader::Table(table) if table.all_sound);
        let keys = match &reader {
            Reader::Table(table) => table.key_paths(),
            Reader::Json(_) => keys.clone(),
        };
        let mut input = Self { source, reader, keys, repeats: Repeats::default(), sound };
        if !sound {
            input.check()?;
        }
        Ok(input)
    }

    fn check(&mut self) -> Result<()> {
        let mut keys = Keys::default();
        let mut rows = 0;
        let mut sound = true;
        self.reader.read(&self.source, &mut |place, document| {
            rows += 1;
            match document {
                Ok(document) => document.key.iter().try_for_each(|key| keys.add(key, rows, place.first))?,
                Err(_) => sound = false,
            }
            Ok(())
        })?;
        self.repeats = keys.repeats()?;
        self.sound = sound && self.repeats.is_empty();
        Ok(())
    }

    /// Visits every row. Of rows with the same key, all but the first are faults.
    pub fn read(mut self, visit: &mut Visit<'_>) -> Result<()> {
        let mut rows = 0;
        self.reader.read(&self.source, &mut |place, document| {
            rows += 1;
            let key = document.as_ref().ok().and_then(|document| document.key.as_ref());
            match self.repeats.first_line(rows)?.zip(key) {
                Some((first, key)) => {
                    let id = tiergrid_api::json::excerpt(key.id.as_str());
                    visit(
                        place,
                        Err(format!("the id {id:?} is repeated from line {first}: give each row its own")),
                    )
                }
                None => visit(place, document),
            }
        })
    }
}

impl Reader {
    fn read(&self, source: &Source, visit: &mut Visit<'_>) -> Result<()> {
        match self {
            Self::Table(table) => table.read(source, visit),
            Self::Json(json) => json.read(source, visit),
        }
    }
}
