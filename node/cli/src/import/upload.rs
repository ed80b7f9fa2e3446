//! Sends documents to the cluster in chunks, a few at a time, and traces each refusal back to its line.

use anyhow::Result;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::value::RawValue;
use tiergrid_api::{ErrorCode, Problem};
use tiergrid_client::{Entries, Error};
use tiergrid_import::{Chunk, ChunkItem, LineRange};
use tokio::sync::mpsc;

const CHUNKS_IN_FLIGHT: usize = 4;
/// Envelopes are written as single puts, which the client batches.
const PUTS_IN_FLIGHT: usize = 256;

pub struct Upload<'a> {
    pub entries: &'a Entries<Box<RawValue>>,
    /// Whether each document is stored under its own key and lease.
    pub envelopes: bool,
    /// Called with the number of documents that have just been written.
    pub written: &'a dyn Fn(u64),
    /// Called for each document that the cluster refused.
    pub refused: &'a dyn Fn(LineRange, &str),
}

/// Whether a refusal is about one document, so that the others are worth sending.
fn concerns_a_document(code: Option<ErrorCode>) -> bool {
    code.is_some_and(|code| matches!(code.status(), 400 | 409 | 412 | 413))
}

impl Upload<'_> {
    /// Sends chunks until there are no more, or the cluster cannot take them.
    pub async fn run(&self, mut chunks: mpsc::Receiver<Chunk>) -> Result<()> {
        let send = |chunk: Chunk| async move {
            if self.envelopes { self.put_each(&chunk).await } else { self.put_together(&chunk).await }
        };
        stream::poll_fn(|context| chunks.poll_recv(context))
            .map(Ok)
            .try_for_each_concurrent(CHUNKS_IN_FLIGHT, send)
            .await
    }

    async fn put_together(&self, chunk: &Chunk) -> Result<()> {
        let mut parts = vec![&chunk.items[..]];
        while let Some(items) = parts.pop() {
            let (Some(first), Some(last)) = (items.first(), items.last()) else { continue };
            match self.entries.put_all_json(&chunk.body[first.bytes.start..last.bytes.end]).await {
                Ok(ids) => (self.written)(ids.len() as u64),
                Err(Error::Partial { reply, .. }) => {
                    (self.written)(reply.written);
                    if let Some(error) =
                        reply.errors.iter().find(|error| !concerns_a_document(Some(error.code)))
                    {
                        return Err(Error::from(Problem::new(error.code, &error.detail)).into());
                    }
                    for error in &reply.errors {
                        (self.refused)(items.get(error.index).unwrap_or(first).position, &error.detail);
                    }
                }
                // A body that is refused as a whole wrote nothing, so halving it finds the document at fault.
                Err(error) if concerns_a_document(error.code()) => match items.split_at(items.len() / 2) {
                    ([], _) => (self.refused)(first.position, &error.to_string()),
                    (front, back) => parts.extend([back, front]),
                },
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    async fn put_each(&self, chunk: &Chunk) -> Result<()> {
        let put = |item: &ChunkItem| {
            let value = serde_json::from_slice(&chunk.body[item.bytes.clone()]);
            let key = item.key.clone().expect("an envelope has a key");
            let lease = item.lease;
            let position = item.position;
            async move {
                let put = self.entries.put(key, &value?);
                match (if let Some(lease) = lease { put.lease(lease.into()) } else { put }).await {
                    Ok(_) => (self.written)(1),
                    Err(error) if concerns_a_document(error.code()) => {
                        (self.refused)(position, &error.to_string())
                    }
                    Err(error) => return Err(error.into()),
                }
                Ok(())
            }
        };
        stream::iter(&chunk.items).map(Ok).try_for_each_concurrent(PUTS_IN_FLIGHT, put).await
    }
}
