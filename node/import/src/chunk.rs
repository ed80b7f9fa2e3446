//! Documents gathered into the body of one bulk write, each with its position in the file.

use std::ops::Range;

use tiergrid_api::{EntryKey, Span};

use crate::row::{Document, LineRange};

/// Large enough that each partition's share fills a log entry, small enough that other clients do not notice.
const CHUNK_BYTES: usize = 512 << 10;
const CHUNK_DOCUMENTS: usize = 4000;

/// One document of a [`Chunk`].
pub struct ChunkItem {
    pub position: LineRange,
    /// Its line in the chunk's body.
    pub bytes: Range<usize>,
    pub key: Option<EntryKey>,
    pub lease: Option<Span>,
}

#[derive(Default)]
pub struct Chunk {
    /// The documents as JSON Lines.
    pub body: Vec<u8>,
    pub items: Vec<ChunkItem>,
}

impl Chunk {
    pub(crate) fn push(&mut self, position: LineRange, Document { json, key, lease }: Document<'_>) {
        let start = self.body.len();
        self.body.extend_from_slice(json);
        self.body.push(b'\n');
        self.items.push(ChunkItem { position, bytes: start..self.body.len(), key, lease });
    }

    pub(crate) fn is_full(&self) -> bool {
        self.body.len() >= CHUNK_BYTES || self.items.len() >= CHUNK_DOCUMENTS
    }
}
