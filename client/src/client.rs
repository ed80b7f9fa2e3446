//! The connection to a cluster, and the calls on the cluster as a whole.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;
use reqwest::Method;
use tiergrid_api::{ClusterEvent, ClusterEvents, ClusterView, ErrorCode, HealthView, NodeName, Problem};
use tiergrid_api::{SpaceList, SpaceName, SpaceView};

use crate::net::{
    AttemptError, ClientOptions, Credentials, Endpoint, HttpCall, HttpReply, HttpTransport, Nodes, Retry,
    Routes,
};
use crate::{Error, Result, Space};

/// How many spaces' partition maps are kept when no handle uses them.
const SPACES_REMEMBERED: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

/// A readiness probe. It needs no token.
#[derive(Clone, Copy)]
enum Probe {
    Ready,
    Traffic,
}

impl Probe {
    async fn ask(self, endpoint: &Endpoint, timeout: Duration) -> Result<(), AttemptError> {
        let get = async |path| {
            let call = HttpCall::get(path).short();
            endpoint.attempt(&call, Retry::new(&call, timeout).budget()).await.map(drop)
        };
        if let Self::Traffic = self {
            match get("/trafficz").await {
                // Build 0.1.0 has only the stricter probe, and wants a token even to say that a route is unknown.
                Err(AttemptError::Answered(Problem {
                    code: ErrorCode::NotFound | ErrorCode::Unauthenticated,
                    ..
                })) => {}
                answer => return answer,
            }
        }
        get("/readyz").await
    }
}

/// The settings of a [`Client`].
///
/// ```
/// # tiergrid_client::doctest!(|url| {
/// use std::time::Duration;
///
/// let client = Client::builder().timeout(Duration::from_secs(5)).direct(false).connect([url]).await?;
/// assert!(client.is_ready().await? && client.is_fit_for_traffic().await?);
/// # });
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct ClientBuilder {
    timeout: Duration,
    options: ClientOptions,
    credentials: Credentials,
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

    /// The bearer token. It is sent to the given URLs, and to a URL that a node advertises once that has answered
    /// with this cluster's id. White space around it is ignored.
    pub fn token(mut self, token: impl Into<String>) -> Self {
        self.credentials.token = Some(token.into());
        self
    }

    /// The authorities, in PEM, that nodes' certificates must come from, in place of the system's. With this, a
    /// URL without a scheme is https.
    pub fn tls_ca(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.credentials.authorities = Some(pem.into());
        self
    }

    /// Connects as [`Client::connect`] does.
    pub async fn connect(self, urls: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Client> {
        let (transport, urls) = self.transport(urls)?;
        Client::open(urls, transport, self.options, self.timeout).await
    }

    /// Asks each URL once whether its node's replicas have caught up, so that another node may be restarted. It
    /// fails with the reason of the first that is not ready. It needs no token, but the reason has details only
    /// with one.
    pub async fn check_ready(self, urls: impl IntoIterator<Item = impl AsRef<str>>) -> Result<()> {
        self.check(Probe::Ready, urls).await
    }

    /// Asks each URL once whether its node should be sent requests. A node may pass while some of its replicas are
    /// not ready, since it forwards what it cannot serve.
    pub async fn check_fit_for_traffic(self, urls: impl IntoIterator<Item = impl AsRef<str>>) -> Result<()> {
        self.check(Probe::Traffic, urls).await
    }

    async fn check(self, probe: Probe, urls: impl IntoIterator<Item = impl AsRef<str>>) -> Result<()> {
        let (transport, urls) = self.transport(urls)?;
        for url in urls {
            let answer = probe.ask(&Endpoint::new(url, transport.clone()), self.timeout).await;
            answer.map_err(|failure| match failure {
                AttemptError::NotSent(detail) | AttemptError::Lost(detail) => Error::Unavailable { detail },
                AttemptError::Answered(problem) => problem.into(),
            })?;
        }
        Ok(())
    }

    fn transport(
        &self,
        urls: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<(HttpTransport, Vec<String>)> {
        let mut each = Vec::new();
        for list in urls {
            each.extend(list.as_ref().split(',').filter(|url| !url.trim().is_empty()).map(str::to_owned));
        }
        Ok(self.credentials.transport(&each)?)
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
        ClientBuilder {
            timeout: Duration::from_secs(30),
            options: ClientOptions { direct: true, merge: true },
            credentials: Credentials::default(),
        }
    }

    async fn open(
        urls: Vec<String>,
        transport: HttpTransport,
        options: ClientOptions,
        timeout: Duration,
    ) -> Result<Self> {
        let nodes = Nodes::connect(urls, transport, options, timeout).await?;
        Ok(Self { nodes, spaces: Arc::new(Mutex::new(LruCache::new(SPACES_REMEMBERED))), timeout })
    }

    /// A connection to one node alone, at the URL that it advertises, with the same credentials.
    pub async fn at_node(&self, node: impl AsRef<str>) -> Result<Self> {
        let name = NodeName::new(node.as_ref())?;
        let view = self.cluster().await?;
        let transport = &self.nodes.transport;
        let missing = || Problem::new(ErrorCode::NotFound, format!("there is no node `{name}`"));
        let advertised = &view.nodes.iter().find(|node| node.name == name).ok_or_else(missing)?.url;
        if let Some(url) = transport.admit(advertised)
            && Endpoint::new(url.clone(), transport.clone()).belongs_to(&view.id).await
        {
            let options = ClientOptions { direct: false, ..self.nodes.options };
            return Self::open(vec![url], transport.clone(), options, self.timeout).await;
        }
        let detail =
            format!("node `{name}` cannot be reached safely at {advertised}, the URL that it advertises");
        Err(Error::Unavailable { detail })
    }

    /// For `tiergrid bench`, which writes to its own sockets: the TLS settings, the `Authorization` header, and
    /// the given URLs.
    #[doc(hidden)]
    pub fn raw_access(&self) -> (Arc<rustls::ClientConfig>, Option<Vec<u8>>, Vec<String>) {
        let HttpTransport { tls, authorization, .. } = &self.nodes.transport;
        (tls.clone(), authorization.as_ref().map(|value| value.as_bytes().to_vec()), self.nodes.given_urls())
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
        Ok(self.send(HttpCall::get("/v1/spaces").short()).await?.json::<SpaceList>()?.spaces)
    }

    /// The nodes and the coordinator.
    pub async fn cluster(&self) -> Result<ClusterView> {
        self.send(HttpCall::get("/v1/cluster").short()).await?.json()
    }

    /// Whether a write could commit in each space, and what is wrong. Any node answers, even without a majority.
    /// A node of build 0.1.0 refuses with `not_found`.
    ///
    /// ```
    /// # tiergrid_client::doctest!(|url| {
    /// let client = Client::connect([url]).await?;
    /// client.space("shop").create().await?;
    /// let view = client.health().await?;
    /// assert_eq!(view.spaces[0].name.as_str(), "shop");
    /// for finding in view.findings {
    ///     println!("{:?}: {}", finding.severity, finding.detail);
    /// }
    /// # });
    /// ```
    pub async fn health(&self) -> Result<HealthView> {
        self.send(HttpCall::get("/v1/cluster/health").short()).await?.json()
    }

    /// What has happened to the cluster, the newest last. It needs a token for all spaces.
    /// A node of build 0.1.0 refuses with `not_found`.
    ///
    /// ```
    /// # tiergrid_client::doctest!(|url| {
    /// use tiergrid_client::api::ClusterEventKind;
    ///
    /// let events = Client::connect([url]).await?.cluster_events().await?;
    /// assert!(events.iter().any(|event| event.kind == ClusterEventKind::NodeStarted));
    /// # });
    /// ```
    pub async fn cluster_events(&self) -> Result<Vec<ClusterEvent>> {
        Ok(self.send(HttpCall::get("/v1/cluster/events").short()).await?.json::<ClusterEvents>()?.events)
    }

    /// Starts moving every replica off a node. It is complete when [`cluster`](Self::cluster) shows none there.
    pub async fn drain(&self, node: impl AsRef<str>) -> Result<()> {
        let node = NodeName::new(node.as_ref())?;
        self.send(HttpCall::post(format!("/v1/cluster/nodes/{node}/drain")).write(None)).await.map(drop)
    }

    /// Cancels a drain, so that the node gets replicas again.
    pub async fn cancel_drain(&self, node: impl AsRef<str>) -> Result<()> {
        let path = format!("/v1/cluster/nodes/{}/drain", NodeName::new(node.as_ref())?);
        self.send(HttpCall::new(Method::DELETE, path).write(None)).await.map(drop)
    }

    /// Removes a node from the cluster permanently.
    pub async fn forget(&self, node: impl AsRef<str>) -> Result<()> {
        let path = format!("/v1/cluster/nodes/{}", NodeName::new(node.as_ref())?);
        self.nodes.delete(path, ErrorCode::NotFound, self.timeout).await
    }

    /// Whether the replicas of one of the nodes have caught up. Asks once.
    pub async fn is_ready(&self) -> Result<bool> {
        self.passes(Probe::Ready).await
    }

    /// Whether one of the nodes should be sent requests. Asks once.
    pub async fn is_fit_for_traffic(&self) -> Result<bool> {
        self.passes(Probe::Traffic).await
    }

    async fn passes(&self, probe: Probe) -> Result<bool> {
        match probe.ask(&self.nodes.any(None), self.timeout).await {
            Ok(()) => Ok(true),
            Err(AttemptError::NotSent(detail)) => Err(Error::Unavailable { detail }),
            Err(_) => Ok(false),
        }
    }

    /// One node's metrics, as Prometheus text. To choose the node, use [`at_node`](Self::at_node).
    pub async fn metrics(&self) -> Result<String> {
        Ok(String::from_utf8_lossy(&self.send(HttpCall::get("/metrics")).await?.body).into_owned())
    }

    pub(crate) async fn send(&self, call: HttpCall) -> Result<HttpReply> {
        self.nodes.send(&call, &mut Retry::new(&call, self.timeout)).await
    }
}
