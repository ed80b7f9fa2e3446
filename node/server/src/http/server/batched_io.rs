//! Batches a thread's socket I/O: it reads from all ready connections, then runs their handlers, then writes to all.
//!
//! A system call leaves the processor's caches and branch predictors cold, and a small request runs through far more
//! code than data. Handlers that run back to back, with no system call between them, find that code still cached.
//!
//! Bytes keep their order: buffered input is returned before the socket is read again, and buffered output is sent
//! before any later write.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::task::{spawn_local, unconstrained};

/// The size of a connection's buffer in each direction. Larger writes go straight to the socket.
const BUFFER_BYTES_MAX: usize = 2 << 10;

thread_local! {
    /// The connections with buffered output, and their tasks' wakers. While this is not empty, a `send_all` task
    /// is scheduled.
    static UNSENT: RefCell<Vec<(BatchedSocket, Waker)>> = const { RefCell::new(Vec::new()) };
}

/// A handle on a socket whose small writes are sent after the thread's other ready tasks have run.
#[derive(Clone)]
pub struct BatchedSocket(Rc<Shared>);

struct Shared {
    socket: RefCell<TcpStream>,
    input: RefCell<Bytes>,
    output: RefCell<Bytes>,
    /// Whether the socket's send buffer was full. The connection's own task then sends the rest.
    is_blocked: Cell<bool>,
}

impl BatchedSocket {
    pub fn new(socket: TcpStream) -> Self {
        Self(Rc::new(Shared {
            socket: socket.into(),
            input: RefCell::default(),
            output: RefCell::default(),
            is_blocked: Cell::new(false),
        }))
    }

    pub fn duplicate_descriptor(&self) -> io::Result<OwnedFd> {
        self.0.socket.borrow().as_fd().try_clone_to_owned()
    }

    /// The next byte, without consuming it. `None` at the end of the input.
    pub async fn peek(&self) -> io::Result<Option<u8>> {
        poll_fn(|context| self.fill(context)).await?;
        Ok(self.0.input.borrow().first().copied())
    }

    fn fill(&self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.0.input.borrow().is_empty() {
            let mut room = [MaybeUninit::uninit(); BUFFER_BYTES_MAX];
            let mut read = ReadBuf::uninit(&mut room);
            ready!(Pin::new(&mut *self.0.socket.borrow_mut()).poll_read(context, &mut read))?;
            self.0.input.replace(Bytes::copy_from_slice(read.filled()));
        }
        Poll::Ready(Ok(()))
    }

    /// Buffers the input that has arrived. If there was any, returns `true` and reschedules the task behind the others.
    pub fn read_ahead(&self, context: &mut Context<'_>) -> bool {
        // After an error, the next read finds the end of the input.
        let has_read = self.0.input.borrow().is_empty()
            && self.fill(context).is_ready()
            && !self.0.input.borrow().is_empty();
        if has_read {
            context.waker().wake_by_ref();
        }
        has_read
    }

    /// Retries output that met a full socket. The connection's task must call this each time it is polled.
    pub fn resume_output(&self, context: &mut Context<'_>) {
        if self.0.is_blocked.get() {
            let _ = self.send(context);
        }
    }

    /// Whether output is waiting for the client to read.
    pub fn is_blocked(&self) -> bool {
        self.0.is_blocked.get()
    }

    /// Returns once all buffered output is written to the socket.
    pub async fn finish(&self) -> io::Result<()> {
        poll_fn(|context| self.send(context)).await
    }

    /// After an error the output stays buffered, so that the next write gets the error too.
    fn send(&self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut socket = self.0.socket.borrow_mut();
        let mut output = self.0.output.borrow_mut();
        while !output.is_empty() {
            let written = Pin::new(&mut *socket).poll_write(context, &output);
            self.0.is_blocked.set(written.is_pending());
            match ready!(written)? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count if count == output.len() => *output = Bytes::new(),
                count => output.advance(count),
            }
        }
        Poll::Ready(Ok(()))
    }
}

async fn send_all() {
    for (connection, task) in UNSENT.take() {
        let _ = connection.send(&mut Context::from_waker(&task));
    }
}

impl AsyncRead for BatchedSocket {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let mut input = self.0.input.borrow_mut();
        match input.len() {
            0 => return Pin::new(&mut *self.0.socket.borrow_mut()).poll_read(context, buffer),
            buffered if buffered <= buffer.remaining() => buffer.put_slice(&std::mem::take(&mut *input)),
            _ => buffer.put_slice(&input.split_to(buffer.remaining())),
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for BatchedSocket {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        ready!(self.send(context))?;
        if bytes.len() > BUFFER_BYTES_MAX {
            return Pin::new(&mut *self.0.socket.borrow_mut()).poll_write(context, bytes);
        }
        self.0.output.replace(Bytes::copy_from_slice(bytes));
        UNSENT.with_borrow_mut(|unsent| {
            if unsent.is_empty() {
                spawn_local(unconstrained(send_all()));
            }
            unsent.push((self.clone(), context.waker().clone()));
        });
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if let [only] = slices {
            return self.poll_write(context, only);
        }
        ready!(self.send(context))?;
        Pin::new(&mut *self.0.socket.borrow_mut()).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// `send_all` sends buffered output anyway, so a flush has work only if the socket was full.
    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.0.is_blocked.get() { self.send(context) } else { Poll::Ready(Ok(())) }
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.send(context))?;
        Pin::new(&mut *self.0.socket.borrow_mut()).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpSocket;
    use tokio::task::{LocalSet, yield_now};

    use super::*;

    /// Its buffers are small, so that they are soon full.
    async fn pair() -> (BatchedSocket, TcpStream) {
        let server = TcpSocket::new_v4().unwrap();
        let client = TcpSocket::new_v4().unwrap();
        server.set_send_buffer_size(32 << 10).and(client.set_recv_buffer_size(32 << 10)).unwrap();
        server.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let listener = server.listen(1).unwrap();
        let client = client.connect(listener.local_addr().unwrap()).await.unwrap();
        (BatchedSocket::new(listener.accept().await.unwrap().0), client)
    }

    #[tokio::test]
    async fn output_that_met_a_full_socket_arrives_whole_and_before_what_follows() {
        let (mut socket, mut client) = pair().await;
        let mut sent = Vec::new();
        let mut received = Vec::new();
        let conversation = async {
            while !socket.is_blocked() {
                let piece = [sent.len() as u8; 999];
                socket.write_all(&piece).await.unwrap();
                sent.extend(piece);
                while UNSENT.with_borrow(|unsent| !unsent.is_empty()) {
                    yield_now().await;
                }
            }
            let rest = async {
                for piece in [&[1; 10][..], &[2; 4 * BUFFER_BYTES_MAX], &[3; 10]] {
                    socket.write_all(piece).await?;
                    sent.extend(piece);
                }
                socket.shutdown().await
            };
            tokio::try_join!(rest, client.read_to_end(&mut received)).unwrap();
        };
        LocalSet::new().run_until(conversation).await;
        assert!(received == sent);
    }

    #[tokio::test]
    async fn input_that_was_read_ahead_comes_first() {
        let (mut socket, mut client) = pair().await;
        let sent = Vec::from_iter((0..3 * BUFFER_BYTES_MAX).map(|at| (at % 251) as u8));
        let mut received = vec![0; 7];
        client.write_all(&sent).await.unwrap();
        drop(client);
        assert_eq!(socket.peek().await.unwrap(), Some(sent[0]));
        socket.read_exact(&mut received).await.unwrap();
        socket.read_to_end(&mut received).await.unwrap();
        assert!(received == sent && socket.peek().await.unwrap().is_none());
    }
}
