//! What every format's reader gives for a row: a document or an error, with its lines in the file.

use std::fmt;

use tiergrid_api::{EntryKey, Span};

/// The lines of the file that a row covers, from 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LineRange {
    pub first: u64,
    pub last: u64,
}

impl fmt::Display for LineRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.last - self.first {
            0 => write!(f, "line {}", self.first),
            _ => write!(f, "lines {} to {}", self.first, self.last),
        }
    }
}

pub struct Document<'a> {
    /// One JSON object on one line.
    pub json: &'a [u8],
    /// The entry's key; `None` if its id will be generated.
    pub key: Option<EntryKey>,
    pub lease: Option<Span>,
}

/// Why a row cannot be imported, and what to do about it.
pub type RowError = String;

/// Receives each row in the file's order.
pub type RowVisitor<'v> = dyn FnMut(LineRange, Result<Document<'_>, RowError>) -> anyhow::Result<()> + 'v;

/// The paths of a type's id and routing fields.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct KeyFields {
    pub id: Option<String>,
    pub routing: Option<String>,
}
