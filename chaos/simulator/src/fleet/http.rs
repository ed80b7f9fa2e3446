//! Carries the clients' requests to the nodes' own HTTP handlers, and the replies back, with no sockets between.
//!
//! As in the containers, clients reach every node that runs, whatever is wrong between the nodes.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use actix_http::body::MessageBody;
use actix_http::header::{CONTENT_LENGTH, ETAG, HeaderName};
use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use futures_util::{StreamExt, stream};
use tiergrid_api::Version;
use tiergrid_chaos::http::{Reply, Request, Transport, TransportError};
use tiergrid_server::server::Worker;
use tokio::sync::{mpsc, oneshot};
use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};

use super::Fleet;
use crate::os::machine::{Machine, Process};
use crate::os::{agenda, process, random};

const LATENCY: Duration = Duration::from_micros(400);
/// How long requests in flight get when a node stops.
const GRACE: Duration = Duration::from_secs(2);

/// What travels from a node to a client.
enum Part {
    Head {
        status: u16,
        version: Option<Version>,
    },
    Chunk(Bytes),
    End,
    /// The node's process has ended.
    Reset,
}

/// A request as it reaches a node.
struct Call {
    request: Request,
    latency: Duration,
    reply: mpsc::UnboundedSender<Part>,
    hung_up: oneshot::Receiver<()>,
}

/// A node's HTTP port.
pub(super) struct Inbox {
    /// `None` once it is closed.
    calls: RefCell<Option<mpsc::UnboundedSender<Call>>>,
    /// Each call in flight holds a clone.
    worker: Rc<Worker>,
}

impl Inbox {
    pub fn serve(process: Process, worker: Rc<Worker>) -> Self {
        let (calls, mut queue) = mpsc::unbounded_channel();
        let serving = worker.clone();
        spawn_local(async move {
            while let Some(call) = queue.recv().await {
                spawn_local(answer(process, serving.clone(), call));
            }
        });
        Self { calls: RefCell::new(Some(calls)), worker }
    }

    /// Takes no more calls, and waits a little for those in flight.
    pub async fn close(&self) {
        self.calls.take();
        let finished = async {
            while Rc::strong_count(&self.worker) > 1 {
                sleep(Duration::from_millis(10)).await;
            }
        };
        let _ = timeout(GRACE, finished).await;
    }
}

fn incoming(request: &Request) -> actix_http::Request {
    let body = Bytes::from(request.body().unwrap_or_default());
    let length = body.len();
    let mut incoming = actix_http::Request::with_payload(body.into());
    let head = incoming.head_mut();
    head.method = request.method().as_str().parse().expect("it is a method");
    head.uri = request.target().parse().expect("a workload's path is valid");
    head.headers.insert(CONTENT_LENGTH, length.into());
    for (name, value) in request.headers() {
        head.headers
            .insert(HeaderName::from_static(name), value.parse().expect("a workload's header is valid"));
    }
    incoming
}

fn send(reply: &mpsc::UnboundedSender<Part>, latency: Duration, part: Part) {
    let reply = reply.clone();
    agenda::after(latency, move || {
        if reply.send(part).is_ok() {
            process::wake_harness();
        }
    });
}

async fn answer(process: Process, worker: Rc<Worker>, Call { request, latency, reply, hung_up }: Call) {
    let send = |part| {
        if process::is_alive(process) {
            send(&reply, latency, part);
        }
    };
    let respond = async {
        let response = worker.clone().handle(incoming(&request)).await;
        let version = response.headers().get(ETAG).and_then(|tag| Version::from_etag(tag.to_str().ok()?));
        send(Part::Head { status: response.status().as_u16(), version });
        let mut body = pin!(response.into_body());
        loop {
            match poll_fn(|context| body.as_mut().poll_next(context)).await {
                Some(Ok(chunk)) => send(Part::Chunk(chunk)),
                Some(Err(_)) => return send(Part::Reset),
                None => return send(Part::End),
            }
        }
    };
    tokio::select! {
        biased;
        _ = hung_up => {}
        () = respond => {}
    }
}

/// A client's end of a call. Dropping it hangs up, which the node notices a little later.
struct Connection {
    machine: Machine,
    latency: Duration,
    parts: mpsc::UnboundedReceiver<Part>,
    /// `None` once the whole reply has come.
    hang_up: Option<oneshot::Sender<()>>,
}

impl Drop for Connection {
    fn drop(&mut self) {
        let machine = self.machine;
        if let Some(hang_up) = self.hang_up.take() {
            agenda::after(self.latency, move || {
                drop(hang_up);
                process::wake(machine);
            });
        }
    }
}

impl Connection {
    async fn next_chunk(mut self) -> Result<Option<(Bytes, Self)>, TransportError> {
        match self.parts.recv().await {
            Some(Part::Chunk(chunk)) => Ok(Some((chunk, self))),
            Some(Part::End) => {
                self.hang_up = None;
                Ok(None)
            }
            _ => Err(reset()),
        }
    }
}

fn reset() -> TransportError {
    TransportError::Lost("the connection was reset".into())
}

pub struct SimulatedHttp(pub &'static Fleet);

impl Transport for SimulatedHttp {
    fn open<'a>(
        &'a self,
        url: &'a str,
        request: &'a Request,
    ) -> LocalBoxFuture<'a, Result<Reply, TransportError>> {
        Box::pin(async move {
            let machine = Machine::named(url).expect("it is a machine's URL");
            let port = self
                .0
                .host(machine)
                .running()
                .and_then(|it| Some((it.process, it.inbox.calls.borrow().clone()?)));
            let (process, calls) =
                port.ok_or_else(|| TransportError::NotSent("the connection was refused".into()))?;
            let latency = random::about(LATENCY);
            let (reply, parts) = mpsc::unbounded_channel();
            let (hang_up, hung_up) = oneshot::channel();
            let if_open = reply.downgrade();
            process::at_exit(process, move || {
                if_open.upgrade().into_iter().for_each(|reply| send(&reply, latency, Part::Reset))
            });
            let call = Call { request: request.clone(), latency, reply, hung_up };
            agenda::after(latency, move || {
                let _ = calls.send(call);
                process::wake(machine);
            });
            let mut connection = Connection { machine, latency, parts, hang_up: Some(hang_up) };
            let Some(Part::Head { status, version }) = connection.parts.recv().await else {
                return Err(reset());
            };
            Ok(Reply {
                status,
                version,
                body: stream::try_unfold(connection, Connection::next_chunk).boxed_local(),
            })
        })
    }
}
