//! A snapshot at one log index, which is hashed so that replicas can be compared.

use std::sync::Arc;

use tiergrid_api::codec;
use xxhash_rust::xxh3::Xxh3;

use crate::driver::{Batch, ScanMode, View};
use crate::error::Result;
use crate::keys;
use crate::state::Head;

/// The contents at an [`Operation::Verify`](crate::Operation::Verify): a snapshot from before its batch, and the part
/// of the batch that preceded it. The store cannot close while this exists.
pub struct DigestSnapshot {
    before_batch: Arc<dyn View>,
    batch: Batch,
    head: Head,
}

impl DigestSnapshot {
    pub(super) fn new(before_batch: Arc<dyn View>, batch: Batch, head: Head) -> Self {
        Self { before_batch, batch, head }
    }

    /// Hashes everything but the applied state. This reads every row and calls `go_on` after each. Returns `None` if
    /// `go_on` returns false.
    pub fn digest(&self, go_on: impl Fn() -> bool) -> Result<Option<u128>> {
        let mut hash = Xxh3::new();
        let mut going = true;
        hash.update(&codec::encode(&self.head));
        self.batch.scan(&*self.before_batch, &keys::all(), ScanMode::Bulk, &mut |key, value| {
            if key != keys::HEAD {
                for part in [key, value] {
                    hash.update(&(part.len() as u64).to_le_bytes());
                    hash.update(part);
                }
            }
            going = go_on();
            Ok(going)
        })?;
        Ok(going.then(|| hash.digest128()))
    }
}
