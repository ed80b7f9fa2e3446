//! Connections between nodes as streams of bytes, and TCP's way of making them.

use std::io;

use futures_util::stream::{self, BoxStream};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream, lookup_host};

/// One end of a connection.
pub struct Socket {
    /// What the other end has sent.
    pub reader: Box<dyn AsyncRead + Send + Unpin>,
    /// The way to the other end.
    pub writer: Box<dyn AsyncWrite + Send + Unpin>,
}

/// Why there is no connection.
pub enum DialError {
    /// The name does not resolve.
    Lookup(io::Error),
    /// The address refuses, or cannot be reached.
    Connect(io::Error),
}

impl DialError {
    /// Whether it says anything about the other end. A name server's trouble, or a lack of descriptors, does not.
    pub fn is_nobody_there(&self) -> bool {
        use io::ErrorKind::{ConnectionRefused, HostUnreachable};
        matches!(self, Self::Connect(error) if matches!(error.kind(), ConnectionRefused | HostUnreachable))
    }
}

/// A connection that has been accepted, and belongs to no runtime yet.
pub struct Incoming {
    /// The caller's address.
    pub from: String,
    /// Gives the socket. Call it on the runtime that is to serve the connection, so that the same thread polls it.
    pub attach: Box<dyn FnOnce() -> io::Result<Socket> + Send>,
}

/// A node's peer port.
pub trait Listener {
    /// The connections as they come. Call it on the runtime that is to accept them.
    fn incoming(self) -> io::Result<BoxStream<'static, io::Result<Incoming>>>;
}

impl Listener for std::net::TcpListener {
    fn incoming(self) -> io::Result<BoxStream<'static, io::Result<Incoming>>> {
        self.set_nonblocking(true)?;
        let listener = TcpListener::from_std(self)?;
        Ok(Box::pin(stream::poll_fn(move |context| {
            listener.poll_accept(context).map(|accepted| {
                Some(accepted.and_then(|(stream, from)| {
                    let stream = stream.into_std()?;
                    let attach = Box::new(move || split(TcpStream::from_std(stream)?));
                    Ok(Incoming { from: from.to_string(), attach })
                }))
            })
        })))
    }
}

pub(super) async fn connect(address: &str) -> Result<Socket, DialError> {
    let found = Vec::from_iter(lookup_host(address).await.map_err(DialError::Lookup)?);
    TcpStream::connect(&found[..]).await.and_then(split).map_err(DialError::Connect)
}

fn split(stream: TcpStream) -> io::Result<Socket> {
    stream.set_nodelay(true)?;
    let (reader, writer) = stream.into_split();
    Ok(Socket { reader: Box::new(reader), writer: Box::new(writer) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_closed_port_means_that_nobody_is_there_and_trouble_at_this_end_does_not() {
        let closed = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        assert!(connect(&closed.to_string()).await.err().unwrap().is_nobody_there());
        assert!(!connect("no port").await.err().unwrap().is_nobody_there());
        assert!(!DialError::Connect(io::ErrorKind::AddrNotAvailable.into()).is_nobody_there());
    }
}
