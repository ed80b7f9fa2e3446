//! Just enough HTTP/1.1 for a load generator: one request at a time, in a buffer that is reused.

use std::io::{self, Write};
use std::sync::Arc;

use httparse::Status;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tiergrid_api::Version;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_util::either::Either;

/// More than any reply has, so that a confused peer cannot fill memory.
const REPLY_BYTES_MAX: usize = 256 << 20;

/// The TLS settings and the token of every connection. The default is for plain HTTP without a token.
#[derive(Default)]
pub struct Credentials {
    tls: Option<TlsConnector>,
    /// A whole header line, or nothing.
    authorization: Vec<u8>,
}

impl Credentials {
    pub fn new(tls: Arc<ClientConfig>, authorization: Option<Vec<u8>>) -> Self {
        let line = authorization.map(|value| [b"authorization: ", &value[..], b"\r\n"].concat());
        Self { tls: Some(tls.into()), authorization: line.unwrap_or_default() }
    }
}

/// Where requests go.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    /// `host:port`.
    authority: String,
    /// The path before `/v1`, usually empty.
    prefix: String,
    https: bool,
}

impl Address {
    pub fn of(url: &str) -> Self {
        let (scheme, rest) = url.trim_end_matches('/').split_once("://").unwrap_or(("http", url));
        let https = scheme == "https";
        let usual_port = if https { ":443" } else { ":80" };
        let (authority, prefix) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let has_port = authority.rsplit(']').next().is_some_and(|tail| tail.contains(':'));
        Self {
            authority: format!("{authority}{}", if has_port { "" } else { usual_port }),
            prefix: prefix.to_owned(),
            https,
        }
    }
}

pub struct Response<'a> {
    pub status: u16,
    pub version: Option<Version>,
    pub body: &'a [u8],
}

pub struct Connection {
    stream: Either<TcpStream, Box<TlsStream<TcpStream>>>,
    address: Address,
    /// What follows the path of every request.
    headers: Vec<u8>,
    buffer: Vec<u8>,
}

fn invalid_data(cause: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause.to_string())
}

impl Connection {
    pub async fn open(address: &Address, credentials: &Credentials) -> io::Result<Self> {
        let stream = TcpStream::connect(&address.authority).await?;
        stream.set_nodelay(true)?;
        let stream = if address.https {
            let host = address.authority.rsplit_once(':').unwrap_or_default().0.trim_matches(['[', ']']);
            let name = ServerName::try_from(host.to_owned()).map_err(invalid_data)?;
            let tls = credentials.tls.as_ref().ok_or_else(|| invalid_data("https needs TLS settings"))?;
            Either::Right(Box::new(tls.connect(name, stream).await?))
        } else {
            Either::Left(stream)
        };
        let headers =
            [b" HTTP/1.1\r\nhost: ", address.authority.as_bytes(), b"\r\n", &credentials.authorization]
                .concat();
        Ok(Self { stream, address: address.clone(), headers, buffer: Vec::with_capacity(4096) })
    }

    /// Sends a request whose path is the concatenation of `path`, and reads the reply.
    pub async fn exchange(&mut self, method: &str, path: &[&[u8]], body: &[u8]) -> io::Result<Response<'_>> {
        let buffer = &mut self.buffer;
        buffer.clear();
        let start = [method.as_bytes(), b" ", self.address.prefix.as_bytes()];
        let end = [&self.headers[..]];
        start.iter().chain(path).chain(&end).for_each(|part| buffer.extend_from_slice(part));
        if !body.is_empty() {
            Write::write_fmt(buffer, format_args!("content-length: {}\r\n", body.len()))?;
        }
        buffer.extend_from_slice(b"\r\n");
        buffer.extend_from_slice(body);
        self.stream.write_all(buffer).await?;
        self.stream.flush().await?;
        self.buffer.clear();

        let (start, status, version, length) = loop {
            self.read_more().await?;
            let mut headers = [httparse::EMPTY_HEADER; 32];
            let mut head = httparse::Response::new(&mut headers);
            if let Status::Complete(start) = head.parse(&self.buffer).map_err(invalid_data)? {
                let header = |name: &str| {
                    let header = head.headers.iter().find(|header| header.name.eq_ignore_ascii_case(name))?;
                    str::from_utf8(header.value).ok()
                };
                let length = header("content-length").and_then(|length| length.parse::<usize>().ok());
                break (start, head.code.unwrap_or(0), header("etag").and_then(Version::from_etag), length);
            }
        };
        let end = match length {
            Some(length) => self.read_to(start.saturating_add(length)).await?,
            None => self.join_chunks(start).await?,
        };
        Ok(Response { status, version, body: &self.buffer[start..end] })
    }

    /// Reads a chunked body and moves its pieces together. Returns where it ends.
    async fn join_chunks(&mut self, start: usize) -> io::Result<usize> {
        let mut end = start;
        let mut next = start;
        loop {
            let Status::Complete((head, size)) =
                httparse::parse_chunk_size(&self.buffer[next..]).map_err(invalid_data)?
            else {
                self.read_more().await?;
                continue;
            };
            let from = next + head;
            let size = (size as usize).min(REPLY_BYTES_MAX);
            next = self.read_to(from + size + 2).await?;
            self.buffer.copy_within(from..from + size, end);
            end += size;
            if size == 0 {
                return Ok(end);
            }
        }
    }

    async fn read_to(&mut self, length: usize) -> io::Result<usize> {
        while self.buffer.len() < length {
            self.read_more().await?;
        }
        Ok(length)
    }

    async fn read_more(&mut self) -> io::Result<()> {
        if self.buffer.len() > REPLY_BYTES_MAX {
            return Err(invalid_data("the reply is too large"));
        }
        self.buffer.reserve(2048);
        match self.stream.read_buf(&mut self.buffer).await? {
            0 => Err(invalid_data("the connection was closed")),
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_reply_is_read_whole_whether_it_has_a_length_or_chunks() {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let credentials = Credentials::default();
        let mut connection =
            Connection::open(&Address::of(&listener.local_addr().unwrap().to_string()), &credentials)
                .await
                .unwrap();
        let (mut server, _) = listener.accept().await.unwrap();
        for sent in [
            "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nETag: \"7\"\r\n\r\n2\r\nhe\r\n3\r\nllo\r\n0\r\n\r\n",
            "HTTP/1.1 200 OK\r\ncontent-length: 5\r\netag: \"7\"\r\n\r\nhello",
        ] {
            server.write_all(sent.as_bytes()).await.unwrap();
            let reply = connection.exchange("GET", &[b"/"], b"").await.unwrap();
            assert_eq!((reply.status, reply.version, reply.body), (200, Some(Version(7)), &b"hello"[..]));
        }
    }
}
