//! Reading all entries of a type, a page at a time and a partition after another.

use tiergrid_api::{Cursor, EntryKey, PartitionId, Problem, codec};
use tiergrid_store::{Entry, Read, ReadReply};

use super::route::unexpected;
use super::target::Target;
use super::{Grid, Patience, TypePath};

/// A page ends after the entry that brings it to this size.
const PAGE_BYTES: usize = 8 << 20;

/// The partition that is being read, and its last entry so far.
type Place = (PartitionId, Option<EntryKey>);

fn write_cursor(place: &Place) -> Cursor {
    Cursor(codec::encode(place).iter().map(|byte| format!("{byte:02x}")).collect())
}

fn read_cursor(Cursor(text): &Cursor) -> Option<Place> {
    let bytes = (0..text.len()).step_by(2).map(|at| u8::from_str_radix(text.get(at..at + 2)?, 16).ok());
    codec::decode(&bytes.collect::<Option<Vec<u8>>>()?).ok()
}

impl Grid {
    pub async fn page(
        &self,
        path: &TypePath,
        cursor: Option<&Cursor>,
        limit: usize,
        patience: Patience,
    ) -> Result<(Vec<(EntryKey, Entry)>, Option<Cursor>), Problem> {
        let attempt = async |target: &Target| {
            let count = target.space.partition_count().get();
            let start = cursor
                .map_or(Some((PartitionId(0), None)), read_cursor)
                .filter(|(partition, _)| partition.0 < count);
            let (first, mut after) = start.ok_or_else(|| {
                Problem::invalid("the `cursor` is not one that a read gave: pass it on unchanged")
            })?;
            let (mut page, mut room) = (Vec::new(), PAGE_BYTES);
            for partition in (first.0..count).map(PartitionId) {
                let read = Read::Scan {
                    target: target.type_ref.clone(),
                    after: after.clone(),
                    limit: limit - page.len(),
                    bytes_max: room,
                };
                let reply = self
                    .read(target, partition, read, patience.consistency, patience.deadline())
                    .await?
                    .value;
                let ReadReply::Scan { entries, more } = reply else { return Err(unexpected().into()) };
                room = room.saturating_sub(entries.iter().map(|(_, entry)| entry.document.len()).sum());
                let last = entries.last().map(|(key, _)| key.clone()).or(after.take());
                page.extend(entries);
                if more {
                    return Ok((page, Some(write_cursor(&(partition, last)))));
                }
            }
            Ok((page, None))
        };
        self.with_target(path, patience.deadline(), attempt).await
    }
}
