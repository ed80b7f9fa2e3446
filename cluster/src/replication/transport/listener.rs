//! The answering end of connections.

use std::collections::VecDeque;
use std::io;
use std::mem;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use parking_lot::Mutex;
use serde::Serialize;
use tokio::io::AsyncWriteExt;
use tokio::sync::{Notify, Semaphore, watch};
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::connection::Connection;
use super::frame::{self, CallId, Frame, Kind};
use super::synced_position::SyncedPosition;
use super::{Context, Service, handshake};
use crate::replication::platform::{Incoming, Listener, Socket};

const CONNECTIONS_MAX: usize = 8192;
/// The most connections whose callers are not known to be members. One more evicts the oldest, so that silent
/// callers use few descriptors and cannot keep a peer out.
pub(super) const NON_MEMBERS_MAX: usize = 256;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// Callers close a connection that they do not use well before this.
const SILENCE_MAX: Duration = Duration::from_secs(90);
/// Replaces [`SILENCE_MAX`] for a node without a cluster, which makes one call on a connection.
const JOINING_SILENCE_MAX: Duration = Duration::from_secs(10);
/// While this much waits to be written, no more calls are read.
const QUEUED_BYTES_MAX: usize = 32 << 20;

pub(super) fn start(context: &Arc<Context>, listener: impl Listener) -> io::Result<()> {
    let runtime = context.threads.runtime(0);
    let _entered = runtime.enter();
    runtime.spawn(accept_all(context.clone(), listener.incoming()?));
    Ok(())
}

async fn accept_all(context: Arc<Context>, mut callers: BoxStream<'static, io::Result<Incoming>>) {
    let slots = Arc::new(Semaphore::new(CONNECTIONS_MAX));
    let mut non_members = VecDeque::<watch::Sender<()>>::new();
    for number in 0.. {
        let slot = slots.clone().acquire_owned().await;
        let Incoming { from, attach } = match callers.next().await {
            None => return,
            Some(Ok(accepted)) => accepted,
            Some(Err(error)) => {
                warn!(%error, "a peer connection could not be accepted");
                sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        non_members.retain(|non_member| !non_member.is_closed());
        while non_members.len() >= context.non_members_max.load(Ordering::Relaxed)
            && let Some(oldest) = non_members.pop_front()
        {
            oldest.send_replace(());
            oldest.closed().await;
        }
        let (evict, evicted) = watch::channel(());
        non_members.push_back(evict);
        let served = context.clone();
        context.threads.runtime(number).spawn(async move {
            let _slot = slot;
            let Err(error) = serve(&served, attach(), evicted).await;
            served.report(&from, &error, "peer refused");
        });
    }
}

#[derive(Default)]
struct Outbox {
    frames: Mutex<Vec<u8>>,
    queued: Notify,
    written: Notify,
}

async fn serve(
    context: &Context,
    socket: io::Result<Socket>,
    mut evicted: watch::Receiver<()>,
) -> io::Result<std::convert::Infallible> {
    let greeted = timeout(HANDSHAKE_TIMEOUT, handshake::accept(context, socket?));
    let (Connection { mut reader, mut writer, .. }, member) = tokio::select! {
        accepted = greeted => accepted??,
        _ = evicted.changed() => return Err(io::Error::other("too many handshakes are under way")),
    };
    let evicted = member.is_none().then_some(evicted);
    let outbox = Arc::new(Outbox::default());
    let queued_max = if member.is_some() { QUEUED_BYTES_MAX } else { reader.payload_max };
    let heard = AtomicBool::new(true);
    let read = async {
        let synced_position = SyncedPosition::new(context, member);
        loop {
            let frame = reader.next().await?;
            heard.store(true, Ordering::Relaxed);
            let directory = &context.directory;
            if member.is_some_and(|it| directory.is_retired(it.node) || it.knows < directory.version()) {
                return Err(io::Error::other("the peer is no longer a member"));
            }
            match frame.kind {
                Kind::Synced => synced_position.receive(&frame.payload),
                _ => dispatch(context, member.is_some(), frame, &outbox),
            }
            while outbox.frames.lock().len() > queued_max {
                outbox.written.notified().await;
            }
        }
    };
    let write = async {
        let mut synced_position = SyncedPosition::new(context, member);
        let mut buffer = Vec::new();
        loop {
            outbox.queued.notified().await;
            mem::swap(&mut *outbox.frames.lock(), &mut buffer);
            outbox.written.notify_one();
            synced_position.append_to(&mut buffer);
            writer.write_all(&buffer).await?;
            writer.flush().await?;
            frame::recycle(&mut buffer);
        }
    };
    let watch = async {
        while heard.swap(false, Ordering::Relaxed) {
            sleep(if member.is_some() { SILENCE_MAX } else { JOINING_SILENCE_MAX }).await;
        }
        Err(io::ErrorKind::TimedOut.into())
    };
    tokio::select! {
        biased;
        failed = write => failed,
        failed = read => failed,
        failed = watch => failed,
        Some(_) = async { Some(evicted?.changed().await) } => {
            Err(io::Error::other("too many nodes without a cluster are connected"))
        }
    }
}

fn dispatch(context: &Context, member: bool, frame: Frame, outbox: &Arc<Outbox>) {
    let responder = Responder { outbox: Some(Arc::downgrade(outbox)), id: frame.id };
    match frame.kind {
        Kind::Ping => responder.reply(&()),
        Kind::Call(service) if member || service == Service::Coordinator => {
            if let Some(handler) = context.handlers[service as usize].get().and_then(Weak::upgrade) {
                handler.handle(frame.payload, responder);
            }
        }
        // The caller sees a dropped responder as `CallError::Lost`, as it does above if the service has no handler.
        _ => drop(responder),
    }
}

/// The way back to a caller. If it is dropped, the caller gets [`CallError::Lost`](super::CallError::Lost).
pub struct Responder {
    outbox: Option<Weak<Outbox>>,
    id: CallId,
}

impl Responder {
    /// Queues the reply.
    pub fn reply(mut self, reply: &impl Serialize) {
        self.finish(Kind::Reply, reply);
    }

    fn finish(&mut self, kind: Kind, payload: &impl Serialize) {
        let Some(outbox) = self.outbox.take().and_then(|outbox| outbox.upgrade()) else { return };
        let mut frames = outbox.frames.lock();
        let was_empty = frames.is_empty();
        if !frame::write(&mut frames, kind, self.id, payload) {
            frame::write_empty(&mut frames, Kind::Dropped, self.id);
        }
        drop(frames);
        if was_empty {
            outbox.queued.notify_one();
        }
    }
}

impl Drop for Responder {
    fn drop(&mut self) {
        self.finish(Kind::Dropped, &());
    }
}
