//! The TOML file, with the variables and `--set` flags that change its settings by name.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use encoding_rs::{Encoding, WINDOWS_1252};
use tiergrid_api::ByteSize;
use tiergrid_api::json::explain_unknown_name;
use toml::{Table, Value};

use super::flags::PartialConfig;

const BYTES_MAX: u64 = 1 << 20;
/// The sections whose settings have a variable each: `TIERGRID_OFF_HEAP_PAGE_SIZE`.
const SECTIONS: [&str; 2] = ["memory", "off_heap"];

pub fn read(path: Option<&Path>, assignments: &[String], memory: ByteSize) -> Result<PartialConfig> {
    let mut table = match path {
        Some(path) => load(path).with_context(|| format!("cannot use {}", path.display()))?,
        None => Table::new(),
    };
    for (variable, value) in std::env::vars_os() {
        let variable = variable.to_string_lossy().to_lowercase();
        let value = value.to_string_lossy();
        for section in SECTIONS {
            if let Some(name) = variable.strip_prefix(&format!("tiergrid_{section}_")) {
                assign(&mut table, &format!("{section}.{name}"), &value)?;
            }
        }
    }
    for assignment in assignments {
        let (name, value) =
            assignment.split_once('=').context("write --set as SETTING=VALUE, such as memory.lock=true")?;
        assign(&mut table, name.trim(), value.trim())?;
    }
    section(&mut table, "memory")?.entry("size").or_insert(Value::String(memory.0.to_string()));
    table.try_into().map_err(|error: toml::de::Error| {
        let text = error.to_string();
        let message = explain_unknown_name(error.message());
        let place = text.trim_end().rsplit_once("\nin ").map(|(_, place)| format!(" in {place}"));
        anyhow!("wrong setting{}: {message}", place.unwrap_or_default())
    })
}

fn load(path: &Path) -> Result<Table> {
    let mut bytes = Vec::new();
    File::open(path)?.take(BYTES_MAX + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= BYTES_MAX, "it is over {}: name a file of settings", ByteSize(BYTES_MAX));
    let marked =
        Encoding::for_bom(&bytes).map(|(encoding, _)| encoding).or(tiergrid_encoding::unmarked_utf16(&bytes));
    if let Some(encoding) =
        marked.or(tiergrid_encoding::detect(&bytes[..], false).ok().map(|found| found.encoding))
    {
        let (text, _, malformed) = encoding.decode(&bytes);
        ensure!(!malformed, "it is not valid {}, though it starts so: save it as UTF-8", encoding.name());
        return parse(&text);
    }
    // The code page does not matter if only comments depend on it.
    let table = parse(&String::from_utf8_lossy(&bytes))?;
    ensure!(table == parse(&WINDOWS_1252.decode(&bytes).0)?, "its encoding is uncertain: save it as UTF-8");
    Ok(table)
}

fn parse(text: &str) -> Result<Table> {
    Ok(text.replace("\r\n", "\n").replace('\r', "\n").parse()?)
}

fn section<'a>(table: &'a mut Table, name: &str) -> Result<&'a mut Table> {
    let section = table.entry(name).or_insert(Table::new().into()).as_table_mut();
    section.with_context(|| format!("`{name}` must be a section: write [{name}], and its settings below"))
}

/// Sets the dotted `name`. A value that is not valid TOML is taken as a string, so `4m` needs no quotes.
fn assign(table: &mut Table, name: &str, value: &str) -> Result<()> {
    match name.split_once('.') {
        Some((first, rest)) => assign(section(table, first)?, rest, value)?,
        None => drop(table.insert(name.to_owned(), value.parse().unwrap_or_else(|_| Value::from(value)))),
    }
    Ok(())
}
