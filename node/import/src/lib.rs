//! Reads CSV, JSON and JSON Lines files as documents, for `tiergrid import`.
//!
//! [`Input::open`] detects the file's compression, encoding and format, and checks every row. [`Input::read_chunks`]
//! then gives the documents. Memory does not grow with the file: it is read several times instead.
//!
//! All of an import's work per byte and per row is here, behind functions that are not generic. So its speed does not
//! depend on how much the calling crate is optimised.

mod chunk;
mod duplicates;
mod input;
mod json;
pub mod raw_json;
mod row;
mod source;
mod table;
#[cfg(test)]
mod tests;

pub use chunk::{Chunk, ChunkItem};
pub use input::{Format, Input, InputOptions};
pub use row::{KeyFields, LineRange};
pub use table::{Decimal, TableOptions};
