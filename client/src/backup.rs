//! The calls behind `tiergrid backup`, `restore` and `recover`.

use tiergrid_api::{
    BackupPage, BackupRequest, Cursor, NodeName, PartitionId, RecoveryReport, RecoveryRequest,
    RestoreRequest, SavedEntry, Version,
};

use crate::net::Call;
use crate::{Client, Result, Space};

impl Space {
    /// A page of a partition's entries. Without a cursor a new backup begins, and all its pages show that moment.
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
        self.send(Call::post(self.path(&format!("/partitions/{partition}/backup"))?).json(&body)?)
            .await?
            .json()
    }

    /// Makes all later versions higher than this one, and than those that a backup's cluster may have given out
    /// since. Do it before a [restore](Self::restore), so that no old version is taken for a new one.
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

    async fn send_restore(&self, body: &RestoreRequest) -> Result<()> {
        self.send(Call::post(self.path("/restore")?).json(body)?.write(None)).await.map(drop)
    }
}

fn recovery(lost: impl IntoIterator<Item = impl AsRef<str>>, dry_run: bool) -> Result<Call> {
    let mut body = RecoveryRequest::default();
    body.lost = lost.into_iter().map(|name| NodeName::new(name.as_ref())).collect::<Result<_, _>>()?;
    body.dry_run = dry_run;
    Call::post("/v1/cluster/recover").json(&body)
}

impl Client {
    /// Says what may be missing after a [recovery](Self::recover) without these nodes, and changes nothing.
    pub async fn plan_recovery(
        &self,
        lost: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<RecoveryReport> {
        self.send(recovery(lost, true)?).await?.json()
    }

    /// Removes nodes that will never come back, even a majority, and accepts the loss of what only they had.
    /// All other nodes must be running.
    pub async fn recover(&self, lost: impl IntoIterator<Item = impl AsRef<str>>) -> Result<RecoveryReport> {
        self.send(recovery(lost, false)?.write(None)).await?.json()
    }
}
