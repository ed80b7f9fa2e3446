//! The calls on one space.

use std::sync::Arc;
use std::time::Duration;

use reqwest::{Method, StatusCode};
use serde::Serialize;
use tiergrid_api::{
    ErrorCode, NodeName, PartitionId, PartitionList, PartitionView, Problem, Relocation, SpaceSettings,
    SpaceView, TypeList, TypeView, VerifyReply,
};

use crate::Result;
use crate::net::{HttpCall, HttpReply, Routes};

/// A handle on a space, from [`Client::space`](crate::Client::space). Clones are cheap.
///
/// ```
/// # tiergrid_client::doctest!(|url| {
/// let space = Client::connect([url]).await?.space("shop");
/// assert!(space.create_with(json!({"partitions": 2})).await?);
/// assert_eq!(space.partitions().await?.len(), 2);
/// assert!(space.verify().await?.consistent);
/// space.drop_with_data().await?;
/// # });
/// ```
#[derive(Clone, Debug)]
pub struct Space {
    routes: Result<Arc<Routes>, Problem>,
    pub(crate) timeout: Duration,
}

impl Space {
    pub(crate) fn new(routes: Result<Arc<Routes>, Problem>, timeout: Duration) -> Self {
        Self { routes, timeout }
    }

    pub(crate) fn routes(&self) -> Result<&Arc<Routes>> {
        self.routes.as_ref().map_err(|problem| problem.clone().into())
    }

    /// The same space, with another deadline for each call.
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { timeout, ..self.clone() }
    }

    /// Creates the space with the default settings unless it exists. Returns whether it was created.
    ///
    /// A token needs the role `admin` only if the space has to be created.
    pub async fn create(&self) -> Result<bool> {
        if self.routes()?.nodes.transport.authorization.is_some() {
            match self.describe().await {
                Err(error) if error.is(ErrorCode::SpaceNotFound) => {}
                found => return found.map(|_| false),
            }
        }
        self.create_with(SpaceSettings::default()).await
    }

    /// Creates the space, or changes the named settings of the one that exists. Returns whether it was created,
    /// once it can serve.
    ///
    /// `settings` is a [`SpaceSettings`], or the same as JSON.
    pub async fn create_with(&self, settings: impl Serialize) -> Result<bool> {
        let routes = self.routes()?;
        let call = HttpCall::new(Method::PUT, &routes.path).json(&settings)?.write(None);
        let created = self.send(call).await?.status == StatusCode::CREATED;
        if created {
            routes.invalidate_map();
        }
        Ok(created)
    }

    /// The settings in force.
    pub async fn describe(&self) -> Result<SpaceView> {
        self.send(HttpCall::get(self.path("")?).short()).await?.json()
    }

    /// Deletes the space and all its entries.
    pub async fn drop_with_data(&self) -> Result<()> {
        let routes = self.routes()?;
        routes.nodes.delete(routes.path.clone(), ErrorCode::SpaceNotFound, self.timeout).await?;
        routes.invalidate_map();
        Ok(())
    }

    /// Every type that was declared or written to, by name.
    pub async fn types(&self) -> Result<Vec<TypeView>> {
        Ok(self.send(HttpCall::get(self.path("/types")?)).await?.json::<TypeList>()?.types)
    }

    /// Every partition with its replicas.
    pub async fn partitions(&self) -> Result<Vec<PartitionView>> {
        Ok(self.send(HttpCall::get(self.path("/partitions")?)).await?.json::<PartitionList>()?.partitions)
    }

    /// Starts moving a partition's replica between two nodes. [`partitions`](Self::partitions) shows the progress.
    pub async fn relocate(
        &self,
        partition: PartitionId,
        from: impl AsRef<str>,
        to: impl AsRef<str>,
    ) -> Result<()> {
        let body = Relocation { from: NodeName::new(from.as_ref())?, to: NodeName::new(to.as_ref())? };
        let call = HttpCall::post(self.path(&format!("/partitions/{partition}/relocate"))?).json(&body)?;
        self.send(call.write(None)).await.map(drop)
    }

    /// Compares the replicas' contents. It reads everything, so a large space needs a
    /// [longer deadline](Self::with_timeout).
    pub async fn verify(&self) -> Result<VerifyReply> {
        self.send(HttpCall::post(self.path("/verify")?)).await?.json()
    }

    pub(crate) fn path(&self, rest: &str) -> Result<String> {
        Ok(format!("{}{rest}", self.routes()?.path))
    }

    /// Makes a call that concerns no partition in particular.
    pub(crate) async fn send(&self, call: HttpCall) -> Result<HttpReply> {
        self.routes()?.send(&call, None, self.timeout).await
    }
}
