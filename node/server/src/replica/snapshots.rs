//! Copying a store to another replica: as a checkpoint's files, or as rows if the store is in memory.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use tiergrid_cluster::replication::{FileReceiver, SnapshotSink, SnapshotSource};
use tiergrid_store::{Export, Import, Store};

use super::history::History;

pub struct RowSource(pub Export);

impl SnapshotSource for RowSource {
    fn applied_state(&self) -> &[u8] {
        self.0.applied_state().unwrap_or_default()
    }

    fn next_chunk(&mut self) -> io::Result<Option<Bytes>> {
        Ok(self.0.next_chunk()?)
    }
}

pub enum Received {
    Files(FileReceiver),
    Rows(Import),
}

pub struct StoreSink {
    pub store: Arc<Store>,
    pub history: Arc<History>,
    pub received: Received,
}

impl SnapshotSink for StoreSink {
    fn write_chunk(&mut self, chunk: Bytes) -> io::Result<()> {
        match &mut self.received {
            Received::Files(files) => files.write_chunk(&chunk),
            // Backpressure: unlike a command, a snapshot can be refused. It is sent again later.
            Received::Rows(rows) => match self.store.space().new_replica_shortage() {
                Some(problem) => Err(io::Error::other(problem.detail)),
                None => Ok(rows.write_chunk(&chunk)?),
            },
        }
    }

    fn install(self: Box<Self>) -> io::Result<()> {
        let store = &self.store;
        match self.received {
            Received::Files(mut files) => store.install(files.finish()?)?,
            Received::Rows(rows) => store.install_import(rows)?,
        }
        self.history.skip_to(store.last_version());
        Ok(())
    }
}
