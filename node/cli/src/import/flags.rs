//! The flags that say how to read the file, and their translation into the reader's options.

use std::num::NonZeroU64;
use std::ops::RangeInclusive;

use encoding_rs::Encoding;
use tiergrid_import::{Decimal, Format, InputOptions, TableOptions};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
enum FormatFlag {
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
    format: Option<FormatFlag>,
    /// The character encoding, such as windows-1251, if it is not to be detected
    #[arg(long, value_name = "NAME", value_parser = tiergrid_encoding::parse_name)]
    encoding: Option<&'static Encoding>,
    /// Read what `export --envelopes` wrote, keeping ids and leases
    #[arg(long)]
    pub envelopes: bool,
    #[command(flatten)]
    table: TableFlags,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
enum DecimalFlag {
    /// 1,234.5
    Point,
    /// 1.234,5
    Comma,
}

#[derive(Clone, Debug, Default, PartialEq, clap::Args)]
#[command(next_help_heading = "CSV options (each overrides what is detected)")]
struct TableFlags {
    /// The character between cells, or `tab`
    #[arg(long, value_name = "CHAR", value_parser = parse_delimiter)]
    delimiter: Option<u8>,
    /// The decimal mark
    #[arg(long, value_name = "MARK")]
    decimal: Option<DecimalFlag>,
    /// The line that names the columns
    #[arg(long, value_name = "N")]
    header_line: Option<NonZeroU64>,
    /// The columns' names, for a file without a header
    #[arg(long, value_name = "A,B,...", value_delimiter = ',', conflicts_with = "header_line")]
    columns: Vec<String>,
    /// The lines that hold data, such as 3-, -99 or 3-99
    #[arg(long, value_name = "FROM-TO", value_parser = parse_lines, allow_hyphen_values = true)]
    lines: Option<RangeInclusive<u64>>,
    /// A column that is text, whatever it looks like; may be repeated
    #[arg(long, value_name = "COLUMN")]
    text: Vec<String>,
    /// A column that is numeric, so that any other value makes a bad row; may be repeated
    #[arg(long, value_name = "COLUMN")]
    number: Vec<String>,
    /// A value that means null in every column, such as n/a; may be repeated
    #[arg(long, value_name = "VALUE", allow_hyphen_values = true)]
    null: Vec<String>,
    /// Keep the spaces around text
    #[arg(long)]
    keep_spaces: bool,
    /// Take quotes as plain text
    #[arg(long)]
    no_quotes: bool,
}

fn parse_delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        &[byte] if !b"\"\r\n".contains(&byte) => Ok(byte),
        _ => Err("give one ASCII character, such as ';', or `tab`"),
    }
}

fn parse_lines(text: &str) -> Result<RangeInclusive<u64>, &'static str> {
    let bound = |text: &str, open| if text.is_empty() { Some(open) } else { text.parse().ok() };
    let range = text.split_once('-').and_then(|(from, to)| Some(bound(from, 1)?..=bound(to, u64::MAX)?));
    range.filter(|range| !range.is_empty()).ok_or("give the first and last line, such as 3-, -99 or 3-99")
}

impl From<InputFlags> for InputOptions {
    fn from(InputFlags { format, encoding, envelopes, table }: InputFlags) -> Self {
        let format = format.map(|format| match format {
            FormatFlag::Csv => Format::Csv,
            FormatFlag::Json => Format::Json,
        });
        Self { format, encoding, envelopes, table: table.into() }
    }
}

impl From<TableFlags> for TableOptions {
    fn from(flags: TableFlags) -> Self {
        Self {
            delimiter: flags.delimiter,
            decimal: flags.decimal.map(|decimal| match decimal {
                DecimalFlag::Point => Decimal::Point,
                DecimalFlag::Comma => Decimal::Comma,
            }),
            header_line: flags.header_line,
            columns: flags.columns,
            lines: flags.lines,
            text: flags.text,
            number: flags.number,
            null: flags.null,
            keep_spaces: flags.keep_spaces,
            no_quotes: flags.no_quotes,
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[derive(Parser)]
    struct Command {
        #[command(flatten)]
        input: InputFlags,
    }

    fn options(flags: &str) -> InputOptions {
        Command::parse_from(["import"].into_iter().chain(flags.split_whitespace())).input.into()
    }

    #[test]
    fn each_flag_sets_its_option_and_no_other() {
        type Edit = fn(&mut InputOptions);
        let cases: [(&str, Edit); 16] = [
            ("", |_| {}),
            ("--format tsv", |it| it.format = Some(Format::Csv)),
            ("--format jsonl", |it| it.format = Some(Format::Json)),
            ("--encoding cp932", |it| it.encoding = Some(encoding_rs::SHIFT_JIS)),
            ("--envelopes", |it| it.envelopes = true),
            ("--delimiter tab", |it| it.table.delimiter = Some(b'\t')),
            ("--decimal point", |it| it.table.decimal = Some(Decimal::Point)),
            ("--decimal comma", |it| it.table.decimal = Some(Decimal::Comma)),
            ("--header-line 3", |it| it.table.header_line = NonZeroU64::new(3)),
            ("--columns a,b", |it| it.table.columns = vec!["a".into(), "b".into()]),
            ("--lines -2", |it| it.table.lines = Some(1..=2)),
            ("--text b", |it| it.table.text = vec!["b".into()]),
            ("--number a", |it| it.table.number = vec!["a".into()]),
            ("--null n/a", |it| it.table.null = vec!["n/a".into()]),
            ("--keep-spaces", |it| it.table.keep_spaces = true),
            ("--no-quotes", |it| it.table.no_quotes = true),
        ];
        for (flags, edit) in cases {
            let mut expected = InputOptions::default();
            edit(&mut expected);
            assert_eq!(options(flags), expected, "{flags}");
        }
    }
}
