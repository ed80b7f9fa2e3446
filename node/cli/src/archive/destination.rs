//! The space that a restore fills. It is closed to clients meanwhile, if the cluster can do that.

use anyhow::{Context, Result};
use serde::Serialize;
use tiergrid_api::{ClusterVersion, ErrorCode, IndexView, SavedEntry, SpaceName, TypeView, Version};
use tiergrid_client::{Client, Restoration, Space};

use crate::exit::Exit;
use crate::terminal::note;

const NOT_CREATED: &str = "the space cannot be created with the backup's settings, which flags such as --backups 0 \
                           or --set storage.paths=null change";

pub enum Destination {
    Guarded(Restoration),
    /// A cluster of version 1 cannot keep clients away from the space.
    Unguarded(Space),
}

pub fn already_exists(name: &SpaceName) -> anyhow::Error {
    Exit::Conflict
        .because(format!("the space {name} exists: drop it, or give the new one a name with --space"))
}

impl Destination {
    pub async fn create(client: &Client, name: &SpaceName, settings: &impl Serialize) -> Result<Self> {
        let space = client.space(name.as_str());
        let refusal = match space.begin_restore(settings).await {
            Ok(restoration) => return Ok(Self::Guarded(restoration)),
            Err(refusal) => refusal,
        };
        // Build 0.1.0 has no such route, and later builds refuse it while the cluster is at version 1.
        let may_be_too_old = matches!(refusal.code(), Some(ErrorCode::NotFound | ErrorCode::Conflict));
        if !may_be_too_old || client.cluster().await?.version > ClusterVersion::default() {
            return Err(refusal).context(NOT_CREATED);
        }
        if !space.create_with(settings).await.context(NOT_CREATED)? {
            return Err(already_exists(name));
        }
        note(format_args!(
            "the cluster is at version 1, so this restore is unguarded: keep clients away from {name} until it ends, \
             and drop the space if it is interrupted"
        ));
        Ok(Self::Unguarded(space))
    }

    /// What to do about a restore that has failed.
    pub fn remedy(&self) -> &'static str {
        match self {
            Self::Guarded(_) => "unless another restore has taken it over, run this one again",
            Self::Unguarded(_) => "drop it before restoring again",
        }
    }

    pub async fn raise_versions(&self, above: Version) -> Result<()> {
        Ok(match self {
            Self::Guarded(restoration) => restoration.raise_versions(above).await,
            Self::Unguarded(space) => space.raise_versions(above).await,
        }?)
    }

    /// Declares a type with the indexes that are `wanted`.
    pub async fn declare(&self, view: &TypeView, wanted: impl Fn(&IndexView) -> bool) -> Result<()> {
        let mut view = view.clone();
        view.indexes.retain(wanted);
        let declared = match self {
            Self::Guarded(restoration) => restoration.declare(view.name.clone(), view.declaration()).await,
            Self::Unguarded(space) => declare(space, &view).await,
        };
        declared.with_context(|| format!("type `{}`", view.name))
    }

    pub async fn write(&self, entries: Vec<SavedEntry>) -> Result<()> {
        Ok(match self {
            Self::Guarded(restoration) => restoration.write(entries).await,
            Self::Unguarded(space) => space.restore(entries).await,
        }?)
    }

    pub async fn finish(self) -> Result<()> {
        match self {
            Self::Guarded(restoration) => Ok(restoration.finish().await?),
            Self::Unguarded(_) => Ok(()),
        }
    }
}

async fn declare(space: &Space, view: &TypeView) -> tiergrid_client::Result<()> {
    let mut request = space.of::<()>(view.name.as_str()).declare();
    if let Some(id) = &view.id {
        request = request.id(id);
    }
    if let Some(routing) = &view.routing {
        request = request.routing(routing);
    }
    for index in &view.indexes {
        request =
            if index.unique { request.unique_index(&index.fields) } else { request.index(&index.fields) };
    }
    request.await.map(drop)
}
