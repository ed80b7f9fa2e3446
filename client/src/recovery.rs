//! The calls behind `tiergrid recover`.

use tiergrid_api::{NodeName, RecoveryReport, RecoveryRequest};

use crate::net::HttpCall;
use crate::{Client, Result};

fn recovery(lost: impl IntoIterator<Item = impl AsRef<str>>, dry_run: bool) -> Result<HttpCall> {
    let mut body = RecoveryRequest::default();
    body.lost = lost.into_iter().map(|name| NodeName::new(name.as_ref())).collect::<Result<_, _>>()?;
    body.dry_run = dry_run;
    HttpCall::post("/v1/cluster/recover").json(&body)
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
