//! A store's contents as a stream of rows, for the `memory` driver, which has no files to checkpoint.

use std::borrow::Cow;
use std::sync::Arc;

use bytes::Bytes;
use tiergrid_api::codec;

use super::Store;
use crate::driver::memory::MemoryDriver;
use crate::driver::{ScanMode, View};
use crate::error::{Result, StoreError};
use crate::keys;
use crate::state::FORMAT;

const CHUNK_BYTES: usize = 512 << 10;

/// A snapshot of a store that is being sent.
pub struct Export {
    view: Arc<dyn View>,
    applied_state: Option<Vec<u8>>,
    next: Option<Vec<u8>>,
}

/// A snapshot that is being received. It replaces nothing until it is installed.
pub struct Import(Arc<MemoryDriver>);

impl Export {
    /// The applied state of the snapshot.
    pub fn applied_state(&self) -> Option<&[u8]> {
        self.applied_state.as_deref()
    }

    /// The format version and some rows; `None` at the end.
    pub fn next_chunk(&mut self) -> Result<Option<Bytes>> {
        let Some(from) = self.next.take() else { return Ok(None) };
        let mut chunk = codec::encode(&FORMAT);
        self.view.scan(&(from..keys::all().end), ScanMode::Bulk, &mut |key, value| {
            codec::encode_into(&(key.len(), value.len()), &mut chunk);
            chunk.extend_from_slice(key);
            chunk.extend_from_slice(value);
            self.next = (chunk.len() >= CHUNK_BYTES).then(|| keys::successor(key));
            Ok(self.next.is_none())
        })?;
        Ok(Some(chunk.into()))
    }
}

impl Import {
    /// Takes the next chunk.
    pub fn write_chunk(&mut self, chunk: &[u8]) -> Result<()> {
        let mut rest = match codec::decode_prefix(chunk)? {
            (FORMAT, used) => &chunk[used..],
            (other, _) => return Err(StoreError::UnknownFormat(other)),
        };
        let mut rows = Vec::new();
        while !rest.is_empty() {
            let ((key, value), used) = codec::decode_prefix::<(usize, usize)>(rest)?;
            rest = &rest[used..];
            let (Some(key), Some(value)) = (rest.split_off(..key), rest.split_off(..value)) else {
                return Err(StoreError::malformed("a snapshot"));
            };
            rows.push((key, Some(Cow::Borrowed(value))));
        }
        self.0.change(&[], rows.into_iter(), |_, _| {});
        Ok(())
    }
}

impl Store {
    /// Whether its entries are in the arena, so that it is copied by [`Self::export`] and not by checkpoint.
    pub fn is_in_memory(&self) -> bool {
        self.disk.is_none()
    }

    /// Takes a snapshot to send. It does not block writes.
    pub fn export(&self) -> Result<Export> {
        let (view, state) = self.snapshot()?;
        Ok(Export { view, applied_state: state.applied_state.clone(), next: Some(keys::all().start) })
    }

    /// Starts to receive another store's export.
    pub fn import(&self) -> Import {
        Import(MemoryDriver::new(self.space.new_map(), self.space.policy().settings.compression()))
    }

    /// Replaces the contents by a whole import.
    pub fn install_import(&self, import: Import) -> Result<()> {
        self.replace_driver(|| Ok(import.0))
    }
}
