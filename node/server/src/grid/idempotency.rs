//! From an `Idempotency-Key` to the tokens under which partitions keep their replies.
//!
//! A key is first *claimed*: bound to its request in the key's home partition. So another request under the same key is
//! refused, whichever partition it would write to. A request that writes only to the home partition needs no separate claim.

use std::sync::Arc;

use bytes::Bytes;
use tiergrid_api::{IdempotencyKey, PartitionId, Problem, SpaceName};
use tiergrid_cluster::coordinator::{RequestId, Space};
use tiergrid_store::{IdempotencyToken, Operation, WriteReply, WriteRequest};
use tokio::time::Instant;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed, xxh3_128_with_seed};

use super::Grid;
use super::router::unexpected_reply;
use crate::replica::{ReplicaCall, ReplicaReply};

/// An idempotency key with the hash of its request.
#[derive(Clone)]
pub struct Idempotency {
    pub key: IdempotencyKey,
    pub request_hash: u64,
}

impl Idempotency {
    /// For a request without a key, so that the node can repeat its parts.
    pub(super) fn random() -> Self {
        Self { key: IdempotencyKey::at_home(PartitionId(0), rand::random()), request_hash: 0 }
    }

    /// For a request that claims once in each of several rounds. The first is under the key itself.
    pub(super) fn round(&self, number: usize) -> Self {
        if number == 0 {
            self.clone()
        } else {
            Self { key: self.key_of_part(number), request_hash: self.request_hash }
        }
    }

    /// Where its claim is kept, and under which token.
    pub(super) fn home(&self, space: &Space) -> (PartitionId, IdempotencyToken) {
        (space.partition_count().home_of(&self.key), self.claim_token())
    }

    /// The token under which the home partition binds the key to its request.
    pub(super) fn claim_token(&self) -> IdempotencyToken {
        self.token(0)
    }

    fn token(&self, seed: u64) -> IdempotencyToken {
        IdempotencyToken {
            key: xxh3_128_with_seed(self.key.as_str().as_bytes(), seed),
            request: self.request_hash,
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
pub fn request_id(space: Option<&SpaceName>, idempotency: Option<Idempotency>) -> RequestId {
    idempotency.map_or_else(RequestId::random, |given| RequestId {
        key: xxh3_64_with_seed(
            given.key.as_str().as_bytes(),
            space.map_or(0, |name| xxh3_64(name.as_str().as_bytes())),
        ),
        request: given.request_hash,
    })
}

impl Grid {
    /// Binds the key to its request and stores `note` with it. A repeat gets the note of the first attempt.
    pub async fn claim(
        &self,
        space: &Arc<Space>,
        idempotency: &Idempotency,
        note: Bytes,
        deadline: Instant,
    ) -> Result<Bytes, Problem> {
        let call = ReplicaCall::Write(WriteRequest {
            operation: Operation::Claim(note),
            token: Some(idempotency.claim_token()),
        });
        match self
            .router
            .call(space, space.partition_count().home_of(&idempotency.key), &call, deadline)
            .await?
            .value
        {
            ReplicaReply::Write(WriteReply::Claimed(first)) => Ok(first),
            ReplicaReply::Write(WriteReply::Failed(problem)) => Err(problem),
            _ => Err(unexpected_reply()),
        }
    }

    /// The token for a request that is one write to one partition.
    pub(super) async fn token_for_single_write(
        &self,
        space: &Arc<Space>,
        partition: PartitionId,
        idempotency: Option<Idempotency>,
        deadline: Instant,
    ) -> Result<Option<IdempotencyToken>, Problem> {
        let Some(idempotency) = idempotency else { return Ok(None) };
        if space.partition_count().home_of(&idempotency.key) == partition {
            return Ok(Some(idempotency.claim_token()));
        }
        Box::pin(self.claim(space, &idempotency, Bytes::new(), deadline)).await?;
        Ok(Some(idempotency.part(0)))
    }
}
