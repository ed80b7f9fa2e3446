//! The connection to a cluster, and the calls on the cluster as a whole.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;
use reqwest::Method;
use tiergrid_api::{ClusterView, ErrorCode, NodeName, SpaceList, SpaceName, SpaceView};

use crate::net::{Call, Nodes, Options, Reply, Retry, Routes};
use crate::{Error, Result, Space};

/// How many spaces' partition maps are kept when no handle uses them.
const SPACES_REMEMBERED: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

/// The settings of a [`Client`].
///
/// ```
/// # tiergrid_client::doctest!(|url| {
/// use std::time::Duration;
///
/// let client = Client::builder().timeout(Duration::from_secs(5)).direct(false).connect([url]).await?;
/// assert!(client.is_ready().await?);
/// # });
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct ClientBuilder {
    timeout: Duration,
    options: Options,
}

impl ClientBuilder {
    /// How long a call may take with all its retries. The default is 30 seconds.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Whether to use the URLs that the nodes advertise, where they work. The default is `true`. With `false`
    /// nothing is sent anywhere but to the given URLs.
    pub fn direct(mut self, direct: bool) -> Self {
        self.options.direct = direct;
        self
    }

    /// Whether concurrent gets, puts and deletes may share requests. The default is `true`.
    pub fn merge(mut self, merge: bool) -> Self {
        self.options.merge = merge;
        self
    }

    /// Connects as [`Client::connect`] does.
    pub async fn connect(self, urls: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Client> {
        let mut each = Vec::new();
        for list in urls {
            each.extend(list.as_ref().split(',').filter(|url| !url.trim().is_empty()).map(str::to_owned));
        }
        let nodes = Nodes::connect(&each, self.options, self.timeout).await?;
        Ok(Client {
            nodes,
            spaces: Arc::new(Mutex::new(LruCache::new(SPACES_REMEMBERED))),
            timeout: self.timeout,
        })
    }
}

/// A connection to a cluster. Clones are cheap and share everything; make one and hand out clones.
///
/// ```
/// # tiergrid_client::doctest!(|url| {
/// let client = Client::connect([url]).await?;
/// client.space("shop").create().await?;
/// assert_eq!(client.spaces().await?[0].name.as_str(), "shop");
/// assert_eq!(client.cluster().await?.nodes.len(), 1);
/// # });
/// ```
#[derive(Clone, Debug)]
pub struct Client {
    nodes: Arc<Nodes>,
    spaces: Arc<Mutex<LruCache<SpaceName, Arc<Routes>>>>,
    timeout: Duration,
}

impl Client {
    /// Connects with the default settings.
    ///
    /// Each item is the URL of a node or of a load balancer, or several with commas between them. One that
    /// answers is enough; if nothing listens at any, this fails at once.
    pub async fn connect(urls: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self> {
        Self::builder().connect(urls).await
    }

    /// Starts from the default settings.
    pub fn builder() -> ClientBuilder {
        ClientBuilder { timeout: Duration::from_secs(30), options: Options { direct: true, merge: true } }
    }

    /// The same connection, with another deadline for each call.
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { timeout, ..self.clone() }
    }

    /// A handle on a space, which need not exist yet. An impossible name fails the calls made with it.
    pub fn space(&self, name: impl AsRef<str>) -> Space {
        let routes = SpaceName::new(name.as_ref()).map(|name| {
            let fresh = || Arc::new(Routes::new(self.nodes.clone(), &name));
            self.spaces.lock().get_or_insert(name.clone(), fresh).clone()
        });
        Space::new(routes, self.timeout)
    }

    /// Every space, by name.
    pub async fn spaces(&self) -> Result<Vec<SpaceView>> {
        Ok(self.send(Call::get("/v1/spaces").brief()).await?.json::<SpaceList>()?.spaces)
    }

    /// The nodes and the coordinator.
    pub async fn cluster(&self) -> Result<ClusterView> {
        self.send(Call::get("/v1/cluster").brief()).await?.json()
    }

    /// Starts moving every replica off a node. It is complete when [`cluster`](Self::cluster) shows none there.
    pub async fn drain(&self, node: impl AsRef<str>) -> Result<()> {
        let node = NodeName::new(node.as_ref())?;
        self.send(Call::post(format!("/v1/cluster/nodes/{node}/drain")).write(None)).await.map(drop)
    }

    /// Calls a drain off, so that the node gets replicas again.
    pub async fn cancel_drain(&self, node: impl AsRef<str>) -> Result<()> {
        let path = format!("/v1/cluster/nodes/{}/drain", NodeName::new(node.as_ref())?);
        self.send(Call::new(Method::DELETE, path).write(None)).await.map(drop)
    }

    /// Removes a node from the cluster for good.
    pub async fn forget(&self, node: impl AsRef<str>) -> Result<()> {
        let path = format!("/v1/cluster/nodes/{}", NodeName::new(node.as_ref())?);
        remove(&self.nodes, path, ErrorCode::NotFound, self.timeout).await
    }

    /// Whether one of the nodes is able to serve now. Asks once.
    pub async fn is_ready(&self) -> Result<bool> {
        let call = Call::get("/readyz").brief();
        match self.nodes.any(None).attempt(&call, Retry::new(&call, self.timeout).budget()).await {
            Ok(_) => Ok(true),
            Err(crate::net::Failure::NotSent(detail)) => Err(Error::Unavailable { detail }),
            Err(_) => Ok(false),
        }
    }

    /// One node's metrics, as Prometheus text. To choose the node, connect to it alone with
    /// [`direct(false)`](ClientBuilder::direct).
    pub async fn metrics(&self) -> Result<String> {
        Ok(String::from_utf8_lossy(&self.send(Call::get("/metrics")).await?.body).into_owned())
    }

    pub(crate) async fn send(&self, call: Call) -> Result<Reply> {
        self.nodes.send(&call, &mut Retry::new(&call, self.timeout)).await
    }
}

/// Deletes what is at `path`. That it is `gone` after an attempt whose reply was lost means success.
pub(crate) async fn remove(
    nodes: &Arc<Nodes>,
    path: String,
    gone: ErrorCode,
    timeout: Duration,
) -> Result<()> {
    let call = Call::new(Method::DELETE, path).write(None);
    let mut retry = Retry::new(&call, timeout);
    match nodes.send(&call, &mut retry).await {
        Err(error) if error.is(gone) && retry.in_doubt() => Ok(()),
        outcome => outcome.map(drop),
    }
}
