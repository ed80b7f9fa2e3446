//! Prepares a cluster for a load, through the client crate. Nothing here is measured.

use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, future, stream};
use serde_json::value::RawValue;
use tiergrid_api::{NodeView, PartitionCount, PartitionView, SpaceName, TypeName};
use tiergrid_client::{Client, Entries, Result, Space};

use crate::http::{Address, Credentials};
use crate::workload::{Generator, ID_FIELD, Id, Workload};

const PRELOAD_CHUNK_BYTES: usize = 512 << 10;
const PRELOAD_IN_FLIGHT: usize = 4;
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);

/// The type whose entries a load reads and overwrites.
pub struct Dataset {
    client: Client,
    space: Space,
    entries: Entries<Box<RawValue>>,
    path: String,
}

/// Where the requests of a load go.
pub struct Routes {
    /// `/v1/spaces/{space}/types/{type}`.
    pub(crate) path: String,
    pub(crate) partitions: PartitionCount,
    /// Each partition's primary if `direct`, or else the URLs that the client was given.
    pub(crate) addresses: Vec<Address>,
    /// Whether every primary can be reached at its own URL.
    pub direct: bool,
    pub(crate) credentials: Credentials,
}

impl Dataset {
    /// Creates the space and the type if they are missing.
    pub async fn open(client: Client, space: &SpaceName, type_name: &TypeName) -> Result<Self> {
        let path = format!("/v1/spaces/{space}/types/{type_name}");
        let space = client.space(space.as_str());
        space.create().await?;
        let entries: Entries<Box<RawValue>> = space.of(type_name.as_str());
        entries.declare().id(ID_FIELD).await?;
        Ok(Self { client, space, entries, path })
    }

    /// Writes every key once. `progress` is told how many entries each request has written.
    pub async fn preload(&self, workload: &Workload, progress: &dyn Fn(usize)) -> Result<()> {
        let keys = workload.mix().keys;
        let per_chunk = (PRELOAD_CHUNK_BYTES / workload.mix().value_size).max(1);
        let mut generator = workload.preload_generator();
        let chunks = (0..keys).step_by(per_chunk).map(|first| {
            let body = json_lines(&mut generator, first, keys.min(first.saturating_add(per_chunk as u32)));
            self.entries.put_all_json(body).into_future()
        });
        let count = |ids: Vec<_>| {
            progress(ids.len());
            future::ok(())
        };
        stream::iter(chunks).buffer_unordered(PRELOAD_IN_FLIGHT).try_for_each(count).await
    }

    /// Finds the present primaries.
    pub async fn routes(&self) -> Result<Routes> {
        let partitions = self.space.describe().await?.partitions;
        let primaries = self.primaries().await?;
        let (tls, authorization, urls) = self.client.raw_access();
        let given = || urls.iter().map(|url| Address::of(url)).collect();
        Ok(Routes {
            path: self.path.clone(),
            partitions,
            direct: primaries.is_some(),
            addresses: primaries.unwrap_or_else(given),
            credentials: Credentials::new(tls, authorization),
        })
    }

    /// The address of each partition's primary, if all of them answer there as this cluster.
    async fn primaries(&self) -> Result<Option<Vec<Address>>> {
        let partitions = self.space.partitions().await?;
        let cluster = self.client.cluster().await?;
        let probe = async |node: &NodeView| {
            self.client.with_timeout(PROBE_TIMEOUT).at_node(node.name.as_str()).await.ok()?;
            Some((node.name.clone(), Address::of(&node.url)))
        };
        let reachable: Vec<_> =
            future::join_all(cluster.nodes.iter().map(probe)).await.into_iter().flatten().collect();
        let address = |partition: &PartitionView| {
            let primary = partition.primary()?;
            reachable.iter().find(|(name, _)| *name == primary.node).map(|(_, address)| address.clone())
        };
        Ok(partitions.iter().map(address).collect())
    }
}

/// The documents of the keys from `first` to before `end`, one a line.
fn json_lines(generator: &mut Generator<'_>, first: u32, end: u32) -> Vec<u8> {
    let mut body = Vec::new();
    for key in first..end {
        generator.write_document(Id::of(key), &mut body);
        body.push(b'\n');
    }
    body
}
