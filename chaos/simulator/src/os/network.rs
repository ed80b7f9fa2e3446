//! Connections between the machines, as TCP shows them: bytes arrive in order, or the connection breaks.
//!
//! What cannot get through waits, and is sent again soon after the way is free, however late that is.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use futures_util::stream::{self, BoxStream};
use tiergrid_cluster::replication::platform::{DialError, Incoming, Listener, Socket};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::mpsc;

use super::conditions::{self, Condition};
use super::machine::{MACHINES, Machine, Process};
use super::{agenda, clock, process, random, trace};

/// How much may be written that the other end has not read.
const WINDOW_BYTES: usize = 128 << 10;
const LOOPBACK_LATENCY: Duration = Duration::from_micros(40);
const RETRANSMISSION_DELAY_MAX: Duration = Duration::from_millis(300);

/// One end of a connection. The caller's has an even number, and the other's is the next.
#[derive(Clone, Copy)]
struct EndId(usize);

impl EndId {
    fn other(self) -> Self {
        Self(self.0 ^ 1)
    }
}

enum Segment {
    Open,
    Accepted,
    Data(Vec<u8>),
    Close,
    Reset,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Connecting,
    Open,
    /// The other end has closed.
    Ended,
    Reset,
    /// This end has closed, or its process has ended.
    Closed,
}

struct End {
    machine: Machine,
    state: State,
    received: BytesMut,
    /// What it has sent that has not arrived, each with the earliest time at which it may.
    outgoing: VecDeque<(Duration, Segment)>,
    /// What it has written that the other end has not read.
    unread_bytes: usize,
    reader: Option<Waker>,
    writer: Option<Waker>,
}

type Backlog = (Process, mpsc::UnboundedSender<Incoming>);

thread_local! {
    static ENDS: RefCell<Vec<End>> = const { RefCell::new(Vec::new()) };
    static PORTS: RefCell<[Option<Backlog>; MACHINES]> = RefCell::default();
    static LATENCY: Cell<Duration> = const { Cell::new(Duration::ZERO) };
}

/// Sets the longest time that a packet takes between two machines while nothing is wrong.
pub fn set_latency(latency: Duration) {
    LATENCY.set(latency);
}

fn with_end<T>(id: EndId, work: impl FnOnce(&mut End) -> T) -> T {
    ENDS.with_borrow_mut(|ends| work(&mut ends[id.0]))
}

/// From where to where an end sends.
fn route(id: EndId) -> (Machine, Machine) {
    ENDS.with_borrow(|ends| (ends[id.0].machine, ends[id.other().0].machine))
}

fn is_blocked(id: EndId) -> bool {
    let (from, to) = route(id);
    let (caller, callee) = route(EndId(id.0 & !1));
    let blocks = |condition: &Condition| match *condition {
        Condition::Unplugged(machine) => machine == from || machine == to,
        Condition::Frozen { machine, pick } => {
            (machine == from || machine == to) && (pick >> (id.0 % 61)) & 1 == 1
        }
        other => other == Condition::Cut { from, to } || other == Condition::Firewall { caller, callee },
    };
    from != to && conditions::with(|all| all.iter().any(blocks))
}

fn latency((from, to): (Machine, Machine)) -> Duration {
    let delay = |condition: &Condition| match *condition {
        Condition::Delay { from: start, to: end, by } if (start, end) == (from, to) => by,
        _ => Duration::ZERO,
    };
    let usual = if from == to { LOOPBACK_LATENCY } else { LATENCY.get() };
    random::about(usual) + conditions::with(|all| all.iter().map(delay).sum::<Duration>())
}

fn send(id: EndId, segment: Segment) {
    let latency = latency(route(id));
    let is_first = with_end(id, |end| {
        end.outgoing.push_back((clock::now() + latency, segment));
        end.outgoing.len() == 1
    });
    if is_first {
        agenda::after(latency, move || deliver(id));
    }
}

/// Delivers the first segment that an end has sent. One call is planned for as long as there is one.
fn deliver(id: EndId) {
    if is_blocked(id) {
        return conditions::when_lifted(move || {
            let delay = RETRANSMISSION_DELAY_MAX.mul_f64(random::up_to(100) as f64 / 100.0);
            agenda::after(delay, move || deliver(id));
        });
    }
    let (first, next) =
        with_end(id, |end| (end.outgoing.pop_front(), end.outgoing.front().map(|(due, _)| *due)));
    if let Some(due) = next {
        agenda::after(due.saturating_sub(clock::now()), move || deliver(id));
    }
    receive(id.other(), first.expect("a delivery was planned for it").1);
}

fn receive(id: EndId, segment: Segment) {
    let state = with_end(id, |end| end.state);
    match (segment, state) {
        (Segment::Open, _) => accept(id),
        (Segment::Data(_), State::Closed) => send(id, Segment::Reset),
        (_, State::Closed | State::Reset) => {}
        (Segment::Data(bytes), _) => change(id, |end| end.received.extend_from_slice(&bytes)),
        (Segment::Accepted, _) => change(id, |end| end.state = State::Open),
        (Segment::Close, _) => change(id, |end| end.state = State::Ended),
        (Segment::Reset, _) => change(id, |end| end.state = State::Reset),
    }
}

/// Changes an end, and wakes the tasks that wait on it.
fn change(id: EndId, change: impl FnOnce(&mut End)) {
    let (machine, wakers) = with_end(id, |end| {
        change(end);
        (end.machine, [end.reader.take(), end.writer.take()])
    });
    for waker in wakers.into_iter().flatten() {
        waker.wake();
        process::wake(machine);
    }
}

fn accept(id: EndId) {
    let (machine, caller) = route(id);
    let port = PORTS.with_borrow(|ports| ports[machine.0].clone());
    let Some((process, backlog)) = port.filter(|(process, _)| process::is_alive(*process)) else {
        with_end(id, |end| end.state = State::Closed);
        return send(id, Segment::Reset);
    };
    with_end(id, |end| end.state = State::Open);
    send(id, Segment::Accepted);
    let handle = Handle::new(id, process);
    // If nobody accepts any more, dropping it closes the connection.
    let _ = backlog
        .send(Incoming { from: caller.to_string(), attach: Box::new(move || Ok(handle.into_socket())) });
    process::wake(machine);
}

fn close(id: EndId) {
    let before = with_end(id, |end| {
        end.received = BytesMut::new();
        std::mem::replace(&mut end.state, State::Closed)
    });
    if !matches!(before, State::Closed | State::Reset) {
        send(id, Segment::Close);
    }
}

/// A process's hold on an end.
#[derive(Clone)]
struct Handle(Arc<Owner>);

struct Owner {
    id: EndId,
    process: Process,
}

impl Drop for Owner {
    fn drop(&mut self) {
        close(self.id);
    }
}

impl Handle {
    fn new(id: EndId, process: Process) -> Self {
        process::at_exit(process, move || close(id));
        Self(Arc::new(Owner { id, process }))
    }

    fn into_socket(self) -> Socket {
        Socket { reader: Box::new(self.clone()), writer: Box::new(self) }
    }
}

impl AsyncRead for Handle {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let id = self.0.id;
        let read = with_end(id, |end| match end.state {
            State::Reset | State::Closed => Poll::Ready(Err(io::Error::from(ErrorKind::ConnectionReset))),
            State::Open if end.received.is_empty() => {
                end.reader = Some(context.waker().clone());
                Poll::Pending
            }
            _ => {
                let count = end.received.len().min(buffer.remaining());
                buffer.put_slice(&end.received[..count]);
                end.received.advance(count);
                Poll::Ready(Ok(count))
            }
        });
        read.map_ok(|count| {
            let is_waiting = with_end(id.other(), |sender| {
                sender.unread_bytes -= count;
                sender.writer.is_some()
            });
            if is_waiting {
                agenda::after(latency(route(id)), move || change(id.other(), |_| ()));
            }
        })
    }
}

impl AsyncWrite for Handle {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let Owner { id, process } = *self.0;
        let (state, room) = with_end(id, |end| (end.state, WINDOW_BYTES - end.unread_bytes));
        if matches!(state, State::Reset | State::Closed) || !process::is_alive(process) {
            return Poll::Ready(Err(ErrorKind::BrokenPipe.into()));
        } else if room == 0 {
            with_end(id, |end| end.writer = Some(context.waker().clone()));
            return Poll::Pending;
        }
        let (from, to) = route(id);
        let breaks = |condition: &Condition| matches!(*condition, Condition::Resets { machine, chance } if (machine == from || machine == to) && random::chance(chance));
        let is_broken = conditions::with(|all| all.iter().any(breaks));
        let taken = bytes.len().min(room);
        let sent = if is_broken { random::up_to(taken) } else { taken };
        // The bytes themselves hold the path of the run's directory, which differs from run to run.
        trace::add(&sent.to_le_bytes());
        with_end(id, |end| end.unread_bytes += sent);
        send(id, Segment::Data(bytes[..sent].to_vec()));
        if is_broken {
            send(id, Segment::Reset);
            send(id.other(), Segment::Reset);
            with_end(id, |end| end.state = State::Reset);
            agenda::after(Duration::ZERO, move || change(id, |_| ()));
        }
        Poll::Ready(Ok(taken))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        close(self.0.id);
        Poll::Ready(Ok(()))
    }
}

pub(super) async fn connect(process: Process, address: &str) -> Result<Socket, DialError> {
    let to = Machine::named(address).filter(|_| process::is_alive(process));
    let to = to.ok_or_else(|| DialError::Lookup(ErrorKind::NotFound.into()))?;
    if to != process.machine && conditions::holds(Condition::Rejects(to)) {
        return Err(DialError::Connect(ErrorKind::ConnectionRefused.into()));
    }
    let id = ENDS.with_borrow_mut(|ends| {
        ends.extend([process.machine, to].map(|machine| End {
            machine,
            state: State::Connecting,
            received: BytesMut::new(),
            outgoing: VecDeque::new(),
            unread_bytes: 0,
            reader: None,
            writer: None,
        }));
        EndId(ends.len() - 2)
    });
    let handle = Handle::new(id, process);
    send(id, Segment::Open);
    let answered = poll_fn(|context| {
        with_end(id, |end| {
            if end.state != State::Connecting {
                return Poll::Ready(end.state);
            }
            end.reader = Some(context.waker().clone());
            Poll::Pending
        })
    });
    match answered.await {
        State::Open | State::Ended => Ok(handle.into_socket()),
        _ => Err(DialError::Connect(ErrorKind::ConnectionRefused.into())),
    }
}

/// A process's peer port.
pub struct Port(mpsc::UnboundedReceiver<Incoming>);

impl Port {
    pub fn bind(process: Process) -> Self {
        let (backlog, incoming) = mpsc::unbounded_channel();
        PORTS.with_borrow_mut(|ports| ports[process.machine.0] = Some((process, backlog)));
        Self(incoming)
    }
}

impl Listener for Port {
    fn incoming(mut self) -> io::Result<BoxStream<'static, io::Result<Incoming>>> {
        Ok(Box::pin(stream::poll_fn(move |context| {
            self.0.poll_recv(context).map(|incoming| incoming.map(Ok))
        })))
    }
}
