//! The URLs that a client may use, and which of them work.
//!
//! A URL that a node advertises may lead nowhere, or to another cluster, if the client is behind a load balancer or
//! a published port. So it gets calls and the token only after it has answered with this cluster's id. That is
//! probed in the background, so that no call waits for it; meanwhile the caller's URLs are used.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures_util::future::{join_all, select_ok};
use parking_lot::RwLock;
use reqwest::Method;
use tiergrid_api::{ClusterView, ErrorCode, NodeName, Problem};
use tokio::time::{Instant, timeout};

use super::attempt::AttemptBudget;
use super::transport::PROBE_TIMEOUT;
use super::{AttemptError, CallLength, Endpoint, HttpCall, HttpReply, HttpTransport, Retry};
use crate::{Error, Result};

/// The least time between two rounds of discovery.
const DISCOVERY_GAP: Duration = Duration::from_millis(200);
/// How long `connect` waits for the probes of the advertised URLs, so that even the first calls go straight to
/// their nodes.
const FIRST_PROBE_WAIT: Duration = Duration::from_millis(200);
/// How many times `connect` tries URLs that do not answer. A load balancer may refuse connections for a moment.
const CONNECT_ROUNDS: u32 = 4;

#[derive(Clone, Copy, Debug)]
pub(crate) struct ClientOptions {
    /// Whether to use the URLs that nodes advertise.
    pub direct: bool,
    /// Whether to batch concurrent calls on single entries.
    pub merge: bool,
}

#[derive(Debug)]
pub(crate) struct Nodes {
    pub options: ClientOptions,
    pub transport: HttpTransport,
    given: Vec<Arc<Endpoint>>,
    known: RwLock<KnownNodes>,
    turn: AtomicUsize,
    /// When the last discovery ended. It is locked while one runs.
    last_discovery: Arc<tokio::sync::Mutex<Instant>>,
}

#[derive(Debug, Default)]
struct KnownNodes {
    cluster: String,
    by_name: HashMap<NodeName, Arc<Endpoint>>,
    /// The given URLs and the nodes' own, each once.
    all: Vec<Arc<Endpoint>>,
}

impl Nodes {
    pub async fn connect(
        urls: Vec<String>,
        transport: HttpTransport,
        options: ClientOptions,
        connect_timeout: Duration,
    ) -> Result<Arc<Self>> {
        let given: Vec<_> =
            urls.into_iter().map(|url| Arc::new(Endpoint::new(url, transport.clone()))).collect();
        let known = RwLock::new(KnownNodes { all: given.clone(), ..KnownNodes::default() });
        let last_discovery = Arc::new(tokio::sync::Mutex::new(Instant::now()));
        let nodes =
            Arc::new(Self { options, transport, given, known, turn: AtomicUsize::new(0), last_discovery });

        let mut retry = Retry::with(None, CallLength::Short, connect_timeout);
        for round in 1.. {
            match nodes.fetch_nodes(retry.budget()).await {
                Ok(()) => break,
                Err(AttemptError::NotSent(detail) | AttemptError::Lost(detail))
                    if round >= CONNECT_ROUNDS =>
                {
                    return Err(Error::Unavailable { detail });
                }
                Err(failure) => retry.after(failure).await?,
            }
        }
        // The probes go on by themselves if they take longer.
        let _ = timeout(FIRST_PROBE_WAIT, tokio::spawn(nodes.clone().probe_down())).await;
        Ok(nodes)
    }

    /// A node's own URL, if it works.
    pub fn named(&self, name: &NodeName) -> Option<Arc<Endpoint>> {
        self.known.read().by_name.get(name).filter(|endpoint| endpoint.is_up()).cloned()
    }

    /// Whether any node can be reached by its own URL.
    pub fn any_direct(&self) -> bool {
        self.known.read().by_name.values().any(|endpoint| endpoint.is_up())
    }

    /// The next working URL in turn, other than `avoid` if there is a choice.
    pub fn any(self: &Arc<Self>, avoid: Option<&Arc<Endpoint>>) -> Arc<Endpoint> {
        let turn = self.turn.fetch_add(1, Ordering::Relaxed);
        let known = self.known.read();
        let working = || known.all.iter().filter(|endpoint| endpoint.is_up());
        let others = || working().filter(|endpoint| avoid.is_none_or(|avoid| !Arc::ptr_eq(avoid, endpoint)));
        let choice = others().nth(turn % others().count().max(1)).or_else(|| working().next());
        choice.cloned().unwrap_or_else(|| {
            self.discover_soon();
            self.given[turn % self.given.len()].clone()
        })
    }

    /// Makes a call that any node serves equally well.
    pub async fn send(self: &Arc<Self>, call: &HttpCall, retry: &mut Retry) -> Result<HttpReply> {
        let mut failed = None;
        loop {
            let endpoint = self.any(failed.as_ref());
            match endpoint.attempt(call, retry.budget()).await {
                Ok(reply) => return Ok(reply),
                Err(failure) => retry.after(failure).await?,
            }
            self.discover_soon();
            failed = Some(endpoint);
        }
    }

    /// Deletes what is at `path`. The error `gone` counts as success if an earlier attempt may have done the
    /// deletion.
    pub async fn delete(self: &Arc<Self>, path: String, gone: ErrorCode, timeout: Duration) -> Result<()> {
        let call = HttpCall::new(Method::DELETE, path).write(None);
        let mut retry = Retry::new(&call, timeout);
        match self.send(&call, &mut retry).await {
            Err(error) if error.is(gone) && retry.in_doubt() => Ok(()),
            outcome => outcome.map(drop),
        }
    }

    /// Starts fetching the list of nodes and probing those that are down, unless that is under way or has just
    /// ended.
    pub fn discover_soon(self: &Arc<Self>) {
        let Ok(mut last_discovery) = self.last_discovery.clone().try_lock_owned() else { return };
        if last_discovery.elapsed() < DISCOVERY_GAP {
            return;
        }
        let nodes = self.clone();
        tokio::spawn(async move {
            // On failure what is known stays, and the next failing call asks again.
            let _ = nodes.fetch_nodes(AttemptBudget::of(PROBE_TIMEOUT)).await;
            nodes.probe_down().await;
            *last_discovery = Instant::now();
        });
    }

    /// Asks for the list of nodes: a working URL if there is one, otherwise all the given ones at once.
    async fn fetch_nodes(&self, budget: AttemptBudget) -> Result<(), AttemptError> {
        let mut asked: Vec<_> =
            self.known.read().all.iter().filter(|it| it.is_up()).take(2).cloned().collect();
        if asked.is_empty() {
            asked.clone_from(&self.given);
        }
        let ask =
            |endpoint: Arc<Endpoint>| Box::pin(async move { Ok((view(&endpoint, budget).await?, endpoint)) });
        let ((view, source), _) = select_ok(asked.into_iter().map(ask)).await?;

        let mut known = self.known.write();
        if known.cluster != view.id {
            known.all.iter().for_each(|endpoint| endpoint.set_up(false));
            // Only a URL that the caller gave may lead to a new cluster.
            if !self.is_given(&source) {
                return Ok(());
            }
        }
        source.set_up(true);
        let mut next = KnownNodes { cluster: view.id, by_name: HashMap::new(), all: self.given.clone() };
        for node in view.nodes.into_iter().filter(|_| self.options.direct) {
            let Some(url) = self.transport.admit(&node.url) else { continue };
            let among = |list: &[Arc<Endpoint>]| list.iter().find(|endpoint| endpoint.url == url).cloned();
            let endpoint = among(&next.all).unwrap_or_else(|| {
                let endpoint = among(&known.all)
                    .unwrap_or_else(|| Arc::new(Endpoint::new(url.clone(), self.transport.clone())));
                next.all.push(endpoint.clone());
                endpoint
            });
            next.by_name.insert(node.name, endpoint);
        }
        *known = next;
        Ok(())
    }

    pub fn given_urls(&self) -> Vec<String> {
        self.given.iter().map(|endpoint| endpoint.url.clone()).collect()
    }

    fn is_given(&self, endpoint: &Arc<Endpoint>) -> bool {
        self.given.iter().any(|given| Arc::ptr_eq(given, endpoint))
    }

    /// Probes the endpoints that are down, and marks as up those that answer with this cluster's id.
    async fn probe_down(self: Arc<Self>) {
        let down: Vec<_> = self.known.read().all.iter().filter(|it| !it.is_up()).cloned().collect();
        join_all(down.iter().map(|endpoint| async {
            if !self.is_given(endpoint) {
                let cluster = self.known.read().cluster.clone();
                let belongs = endpoint.belongs_to(&cluster).await;
                endpoint.set_up(belongs && cluster == self.known.read().cluster);
            } else if let Ok(view) = view(endpoint, AttemptBudget::of(PROBE_TIMEOUT)).await {
                endpoint.set_up(view.id == self.known.read().cluster);
            }
        }))
        .await;
    }
}

async fn view(endpoint: &Endpoint, budget: AttemptBudget) -> Result<ClusterView, AttemptError> {
    endpoint.attempt(&HttpCall::get("/v1/cluster"), budget).await?.json().map_err(|_| {
        AttemptError::Answered(Problem::invalid(format!(
            "{} is not a Tiergrid node: check the URL",
            endpoint.url
        )))
    })
}
