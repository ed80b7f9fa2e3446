//! The calls behind `tiergrid backup` and `restore`, which save a space as an archive and load one.

use reqwest::Method;
use serde::Serialize;
use tiergrid_api::{
    BackupPage, BackupRequest, Cursor, Declaration, PartitionId, RestoreName, RestoreRequest, SavedEntry,
    TypeName, Version,
};

use crate::net::HttpCall;
use crate::{Result, Space};

impl Space {
    /// Reads a page of a partition's entries. Without a cursor a new backup begins. All its pages come from one
    /// snapshot.
    ///
    /// Fails with `conflict` if the replica has stopped since, or the cursor is over a minute old: begin again.
    ///
    /// ```
    /// # tiergrid_client::doctest!(|url| {
    /// let client = Client::connect([url]).await?;
    /// let (shop, copy) = (client.space("shop"), client.space("copy"));
    /// shop.create_with(json!({"partitions": 1})).await?;
    /// shop.of::<Value>("order").put("1", &json!({"total": 5})).await?;
    ///
    /// let page = shop.back_up(tiergrid_client::PartitionId(0), None).await?;
    /// assert!(page.cursor.is_none());
    /// copy.create().await?;
    /// copy.raise_versions(page.version).await?;
    /// copy.restore(page.entries).await?;
    /// assert!(copy.of::<Value>("order").get("1").await?.unwrap().version > page.version);
    /// # });
    /// ```
    pub async fn back_up(&self, partition: PartitionId, cursor: Option<Cursor>) -> Result<BackupPage> {
        let mut body = BackupRequest::default();
        body.cursor = cursor;
        self.send(HttpCall::post(self.path(&format!("/partitions/{partition}/backup"))?).json(&body)?)
            .await?
            .json()
    }

    /// Makes all future versions in the space higher than `above`, and than any that the backed-up cluster may have
    /// given out since. Call it before a [restore](Self::restore), so that a version from the old space never
    /// matches a restored entry.
    pub async fn raise_versions(&self, above: Version) -> Result<()> {
        let mut body = RestoreRequest::default();
        body.above = Some(above);
        self.send_restore(&body).await
    }

    /// Writes up to 10,000 entries of a [backup](Self::back_up). After an error some of them may be written.
    pub async fn restore(&self, entries: Vec<SavedEntry>) -> Result<()> {
        let mut body = RestoreRequest::default();
        body.entries = entries;
        self.send_restore(&body).await
    }

    /// Creates the space for a restore. It serves no client until that is [finished](Restoration::finish).
    ///
    /// A space that an earlier restore has left unfinished is dropped first, and that restore's later calls fail.
    /// Any other space of this name gives `conflict`, and so does a cluster that is still at version 1.
    ///
    /// ```
    /// # tiergrid_client::doctest!(|url| {
    /// let copy = Client::connect([url]).await?.space("copy");
    /// let restoration = copy.begin_restore(json!({"partitions": 1})).await?;
    /// assert!(copy.of::<Value>("order").get("1").await.is_err());
    /// restoration.finish().await?;
    /// assert!(copy.of::<Value>("order").get("1").await?.is_none());
    /// # });
    /// ```
    pub async fn begin_restore(&self, settings: impl Serialize) -> Result<Restoration> {
        let name = RestoreName::new(&format!("{:032x}", rand::random::<u128>()))?;
        let call = HttpCall::new(Method::PUT, self.path(&format!("/restore/{name}"))?);
        self.send(call.json(&settings)?.write(None)).await?;
        self.routes()?.invalidate_map();
        Ok(Restoration { space: self.clone(), name })
    }

    async fn send_restore(&self, body: &RestoreRequest) -> Result<()> {
        self.send(HttpCall::post(self.path("/restore")?).json(body)?.write(None)).await.map(drop)
    }
}

/// A restore under way, from [`Space::begin_restore`]. Only its calls reach the space.
#[derive(Debug)]
pub struct Restoration {
    space: Space,
    name: RestoreName,
}

impl Restoration {
    /// As [`Space::raise_versions`].
    pub async fn raise_versions(&self, above: Version) -> Result<()> {
        self.send(|body| body.above = Some(above)).await
    }

    /// Gives a type this declaration, in place of any that it has.
    pub async fn declare(&self, type_name: TypeName, declaration: Declaration) -> Result<()> {
        self.send(|body| body.types = [(type_name, declaration)].into()).await
    }

    /// As [`Space::restore`].
    pub async fn write(&self, entries: Vec<SavedEntry>) -> Result<()> {
        self.send(|body| body.entries = entries).await
    }

    /// Opens the space to clients. Call it once every other call has succeeded.
    pub async fn finish(self) -> Result<()> {
        let path = self.space.path(&format!("/restore/{}/finish", self.name))?;
        self.space.send(HttpCall::post(path).write(None)).await.map(drop)
    }

    async fn send(&self, fill: impl FnOnce(&mut RestoreRequest)) -> Result<()> {
        let mut body = RestoreRequest::default();
        body.restore = Some(self.name.clone());
        fill(&mut body);
        self.space.send_restore(&body).await
    }
}
