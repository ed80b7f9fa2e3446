//! Reads JSON Lines, a JSON array, or objects that simply follow each other.
//!
//! Documents pass through byte for byte, so no number is rounded. In JSON Lines a syntax error makes one bad row.
//! In the other two forms nothing after an unbalanced bracket can be trusted, so that ends the reading.

use std::io::BufRead;

use anyhow::{Result, bail};
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::value::RawValue;
use tiergrid_api::json::{excerpt, without_bom};
use tiergrid_api::limits::{DOCUMENT_BYTES_MAX, NESTING_MAX};
use tiergrid_api::{EntryId, EntryKey, RoutingValue, Span};

use crate::raw_json::at_path;
use crate::row::{Document, KeyFields, LineRange, RowError, RowVisitor};
use crate::source::{Lines, Source};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Framing {
    Lines,
    Array,
    Sequence,
}

pub struct Json {
    framing: Framing,
    keys: KeyFields,
    envelopes: bool,
}

/// A line of `export --envelopes`.
#[derive(Deserialize)]
struct ExportedEnvelope<'a> {
    id: EntryId,
    routing: Option<RoutingValue>,
    lease: Option<Span>,
    #[serde(borrow)]
    value: &'a RawValue,
}

impl Json {
    pub fn infer(
        source: &Source,
        sample: &str,
        keys: &KeyFields,
        envelopes: bool,
        notes: &mut Vec<String>,
    ) -> Self {
        let mut lines = sample.split(['\n', '\r']).filter(|line| !line.trim().is_empty());
        let first = lines.next().unwrap_or_default().trim();
        let second = lines.next().unwrap_or("{");
        let (framing, name) = match first.as_bytes() {
            [b'[', ..] => (Framing::Array, "a JSON array"),
            [b'{', .., b'}'] if Brackets::default().close(first.as_bytes()).is_some() => {
                (Framing::Lines, "JSON Lines")
            }
            [b'{', ..] if !second.starts_with('{') => (Framing::Sequence, "JSON objects"),
            _ => (Framing::Lines, "JSON Lines"),
        };
        notes.push(format!("{}, {name}", source.describe()));
        if !envelopes
            && first.contains("\"version\":")
            && serde_json::from_str::<ExportedEnvelope<'_>>(first).is_ok()
        {
            notes.push("these look like exported envelopes, which only --envelopes unwraps".to_owned());
        }
        Self { framing, keys: keys.clone(), envelopes }
    }

    pub fn read(&self, source: &Source, visit: &mut RowVisitor<'_>) -> Result<()> {
        let mut json = Vec::new();
        if self.framing == Framing::Lines {
            let mut lines = Lines::new(source.text()?);
            while lines.next(&mut json)? {
                // Files that were joined have a byte-order mark at each joint.
                let json = without_bom(&json).trim_ascii();
                if !json.is_empty() {
                    visit(LineRange { first: lines.number, last: lines.number }, self.document(json))?;
                }
            }
            return Ok(());
        }
        let mut values = ValueSplitter { text: source.text()?, line: 1, after_cr: false };
        let array = self.framing == Framing::Array;
        if array {
            values.expect(b"[", "`[`")?;
        }
        let end = array.then_some(b']');
        while values.peek()? != end {
            let position = values.next(&mut json)?;
            visit(position, self.document(&json))?;
            if array && values.peek()? != end {
                values.expect(b",", "`,` or `]`")?;
            }
        }
        if array {
            values.expect(b"]", "`]`")?;
            if values.peek()?.is_some() {
                bail!(
                    "line {} goes on after the array's end: keep one array, or one object a line",
                    values.line
                );
            }
        }
        Ok(())
    }

    fn document<'a>(&self, json: &'a [u8]) -> Result<Document<'a>, RowError> {
        if !self.envelopes {
            check_object(json)?;
            serde_json::from_slice::<IgnoredAny>(json).map_err(|error| malformed(json, &error))?;
            let routing = self.keys.routing.as_deref().map(|path| key_part(json, path)).transpose()?;
            let id = self.keys.id.as_deref().map(|path| key_part(json, path)).transpose()?;
            return Ok(Document { json, key: id.map(|id| EntryKey { id, routing }), lease: None });
        }
        let ExportedEnvelope { id, routing, lease, value } =
            serde_json::from_slice(json).map_err(|error| {
                format!("it is not an envelope as `export --envelopes` writes them: {}", cause(&error))
            })?;
        let json = value.get().as_bytes();
        check_object(json)?;
        match (&routing, &self.keys.routing) {
            (Some(_), None) => Err("the entry has a routing value: name its field with --routing".to_owned()),
            (None, Some(field)) => Ok(Some(key_part(json, field)?)),
            _ => Ok(routing),
        }
        .map(|routing| Document { json, key: Some(EntryKey { id, routing }), lease })
    }
}

pub fn check_size(json: &[u8]) -> Result<(), RowError> {
    if json.len() > DOCUMENT_BYTES_MAX {
        return Err(format!("the document has {} bytes, and the limit is {DOCUMENT_BYTES_MAX}", json.len()));
    }
    Ok(())
}

fn check_object(json: &[u8]) -> Result<(), RowError> {
    if !json.starts_with(b"{") {
        return Err(format!("{:?} is not a JSON object, which every document must be", start(json)));
    }
    if memchr::memchr2_iter(b'{', b'[', json).nth(NESTING_MAX).is_some() {
        let mut brackets = Brackets::default();
        brackets.close(json);
        if brackets.deepest > NESTING_MAX {
            return Err(format!(
                "the document nests {} deep, and the limit is {NESTING_MAX}",
                brackets.deepest
            ));
        }
    }
    check_size(json)
}

fn start(json: &[u8]) -> String {
    excerpt(&String::from_utf8_lossy(&json[..json.len().min(400)])).into_owned()
}

/// serde's message without its position, which counts from the document and not from the file.
fn cause(error: &serde_json::Error) -> String {
    let message = error.to_string();
    message.rsplit_once(" at line ").map_or(message.as_str(), |(cause, _)| cause).to_owned()
}

fn malformed(json: &[u8], error: &serde_json::Error) -> RowError {
    let near = &json[error.column().min(json.len()).saturating_sub(20)..];
    format!("it is not valid JSON: {} near {:?}", cause(error), start(&near[..near.len().min(40)]))
}

/// The id or routing value at a field path.
fn key_part<K: DeserializeOwned>(json: &[u8], path: &str) -> Result<K, RowError> {
    let value = str::from_utf8(json).ok().and_then(|json| at_path(json, path));
    let value =
        value.ok_or_else(|| format!("the field {path:?} is missing, and every entry needs it"))?.get();
    serde_json::from_str(value)
        .map_err(|error| format!("the field {path:?} is {}: {}", excerpt(value), cause(&error)))
}

/// Tracks the nesting of JSON text that arrives in pieces, without validating it.
#[derive(Default)]
struct Brackets {
    depth: usize,
    deepest: usize,
    in_string: bool,
    escaped: bool,
}

impl Brackets {
    /// The length of `piece` up to the end of the outermost value, if that is in it.
    fn close(&mut self, piece: &[u8]) -> Option<usize> {
        for (at, byte) in piece.iter().enumerate() {
            match byte {
                _ if self.escaped => self.escaped = false,
                b'"' => self.in_string = !self.in_string,
                _ if self.in_string => self.escaped = *byte == b'\\',
                b'{' | b'[' => {
                    self.depth += 1;
                    self.deepest = self.deepest.max(self.depth);
                }
                b'}' | b']' | b',' | b'\n' if self.depth == 0 => return Some(at),
                b'}' | b']' if self.depth == 1 => return Some(at + 1),
                b'}' | b']' => self.depth -= 1,
                _ => {}
            }
        }
        None
    }
}

/// Splits a stream into JSON values, each of which may span several lines.
struct ValueSplitter<R> {
    text: R,
    line: u64,
    after_cr: bool,
}

impl<R: BufRead> ValueSplitter<R> {
    /// Counts `byte` if it ends a line.
    fn count_line_end(&mut self, byte: u8) {
        self.line += u64::from(byte == b'\r' || (byte == b'\n' && !self.after_cr));
        self.after_cr = byte == b'\r';
    }

    /// The next byte that is not white space.
    fn peek(&mut self) -> Result<Option<u8>> {
        while let Some(&byte) = self.text.fill_buf()?.first() {
            if !byte.is_ascii_whitespace() {
                self.after_cr = false;
                return Ok(Some(byte));
            }
            self.count_line_end(byte);
            self.text.consume(1);
        }
        Ok(None)
    }

    fn expect(&mut self, allowed: &[u8], name: &str) -> Result<()> {
        match self.peek()? {
            Some(byte) if allowed.contains(&byte) => self.text.consume(1),
            Some(_) => {
                bail!("line {} has {:?} where {name} must follow", self.line, start(self.text.fill_buf()?))
            }
            None => bail!("it ends on line {} where {name} must follow: is it cut short?", self.line),
        }
        Ok(())
    }

    /// Replaces `json` with the next value, on one line.
    fn next(&mut self, json: &mut Vec<u8>) -> Result<LineRange> {
        let first = self.line;
        let mut brackets = Brackets::default();
        json.clear();
        loop {
            let piece = self.text.fill_buf()?;
            if piece.is_empty() || json.len() > 2 * DOCUMENT_BYTES_MAX {
                bail!(
                    "the value that starts on line {first} does not end: is the file cut short, or a bracket or quote missing?"
                );
            }
            let end = brackets.close(piece);
            let length = end.unwrap_or(piece.len());
            json.extend_from_slice(&piece[..length]);
            self.text.consume(length);
            if end.is_some() {
                break;
            }
        }
        if json.is_empty() {
            bail!("line {first} has a `,` or a bracket where an object must start");
        }
        if memchr::memchr2(b'\n', b'\r', json).is_some() {
            json.iter().for_each(|byte| self.count_line_end(*byte));
            // A line break inside a string is an error, which compacting would hide.
            if serde_json::from_slice::<IgnoredAny>(json).is_ok() {
                crate::raw_json::compact(json);
            } else {
                json.iter_mut().filter(|byte| b"\r\n".contains(byte)).for_each(|byte| *byte = b'\t');
            }
        }
        Ok(LineRange { first, last: self.line })
    }
}
