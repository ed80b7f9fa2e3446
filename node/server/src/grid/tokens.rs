//! From an `Idempotency-Key` to the tokens under which partitions keep their replies.
//!
//! A key is first bound to its request in its home partition. That is what refuses another request under the
//! same key, wherever that one would write. A request that writes only there needs no separate claim.

use std::sync::Arc;

use bytes::Bytes;
use tiergrid_api::{IdempotencyKey, PartitionId, Problem, SpaceName};
use tiergrid_cluster::coordinator::{RequestId, Space};
use tiergrid_store::{IdempotencyToken, Operation, WriteReply, WriteRequest};
use tokio::time::Instant;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed, xxh3_128_with_seed};

use super::Grid;
use super::route::unexpected;
use crate::replica::{Call, Served};

/// A key with the hash of its request.
#[derive(Clone)]
pub struct Repeatable {
    pub key: IdempotencyKey,
    pub request: u64,
}

impl Repeatable {
    /// For a request without a key, so that the node can repeat its parts.
    pub(super) fn random() -> Self {
        Self { key: IdempotencyKey::at_home(PartitionId(0), rand::random()), request: 0 }
    }

    /// For a request that claims once in each of several rounds. The first is under the key itself.
    pub(super) fn round(&self, number: usize) -> Self {
        if number == 0 { self.clone() } else { Self { key: self.key_of_part(number), request: self.request } }
    }

    /// Where its claim is kept, and under which token.
    pub(super) fn home(&self, space: &Space) -> (PartitionId, IdempotencyToken) {
        (space.partition_count().home_of(&self.key), self.token(0))
    }

    pub(super) fn token(&self, seed: u64) -> IdempotencyToken {
        IdempotencyToken {
            key: xxh3_128_with_seed(self.key.as_str().as_bytes(), seed),
            request: self.request,
        }
    }

    /// A key of its own for one of a request's independent operations.
    pub fn key_of_part(&self, number: usize) -> IdempotencyKey {
        IdempotencyKey::new(format!("{:032x}", self.part(number).key)).expect("hexadecimal digits make a key")
    }

    /// The token of the request's `number`th write to a partition, after its claim.
    pub(super) fn part(&self, number: usize) -> IdempotencyToken {
        self.token(1 + number as u64)
    }
}

/// The id under which the metadata group keeps a request's outcome. Each space has its own keys.
pub fn request_id(space: Option<&SpaceName>, repeatable: Option<Repeatable>) -> RequestId {
    repeatable.map_or_else(RequestId::random, |given| RequestId {
        key: xxh3_64_with_seed(
            given.key.as_str().as_bytes(),
            space.map_or(0, |name| xxh3_64(name.as_str().as_bytes())),
        ),
        request: given.request,
    })
}

impl Grid {
    /// Binds the key to its request, and gives the note of the first attempt that did so.
    pub async fn claim(
        &self,
        space: &Arc<Space>,
        repeatable: &Repeatable,
        note: Bytes,
        deadline: Instant,
    ) -> Result<Bytes, Problem> {
        let call =
            Call::Write(WriteRequest { operation: Operation::Claim(note), token: Some(repeatable.token(0)) });
        match self.call(space, space.partition_count().home_of(&repeatable.key), &call, deadline).await?.value
        {
            Served::Write(WriteReply::Claimed(first)) => Ok(first),
            Served::Write(WriteReply::Failed(problem)) => Err(problem),
            _ => Err(unexpected()),
        }
    }

    /// The token for a request that is one write to one partition.
    pub(super) async fn sole_token(
        &self,
        space: &Arc<Space>,
        partition: PartitionId,
        repeatable: Option<Repeatable>,
        deadline: Instant,
    ) -> Result<Option<IdempotencyToken>, Problem> {
        let Some(repeatable) = repeatable else { return Ok(None) };
        if space.partition_count().home_of(&repeatable.key) == partition {
            return Ok(Some(repeatable.token(0)));
        }
        Box::pin(self.claim(space, &repeatable, Bytes::new(), deadline)).await?;
        Ok(Some(repeatable.part(0)))
    }
}
