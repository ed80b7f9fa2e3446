//! A socket to a peer, with or without TLS.

use std::io;
use std::net::{IpAddr, Ipv4Addr};

use rustls::pki_types::ServerName;
use tiergrid_api::codec::{self, Json};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, Join};
use tokio_rustls::TlsStream;

use super::frame::{self, CallId, Kind, Reader};
use super::handshake_message::{Bytes32, HandshakeMessage};
use super::trust::PeerTls;
use crate::replication::platform::Socket;

/// The first byte of a TLS handshake, which is no frame's.
pub const TLS_FIRST_BYTE: u8 = 0x16;
const BINDING_LABEL: &[u8] = b"EXPORTER-tiergrid-peer";

type ReadHalf = Box<dyn AsyncRead + Send + Unpin>;
type WriteHalf = Box<dyn AsyncWrite + Send + Unpin>;

pub(super) struct Connection {
    pub reader: Reader<ReadHalf>,
    /// What is written may be held back until a flush.
    pub writer: WriteHalf,
    /// Under TLS, a value that only the two ends of this session have.
    pub binding: Bytes32,
}

pub(super) fn denied(reason: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::PermissionDenied, reason.into())
}

fn tls_failed(error: io::Error) -> io::Error {
    denied(format!("TLS failed ({error}): give every node --tls-ca, and a certificate from that authority"))
}

fn joined(socket: Socket) -> Join<ReadHalf, WriteHalf> {
    tokio::io::join(socket.reader, socket.writer)
}

impl Connection {
    pub async fn open(socket: Socket, tls: Option<&PeerTls>) -> io::Result<Self> {
        let Some(tls) = tls else { return Ok(Self::plain(socket)) };
        let any_name = ServerName::from(IpAddr::from(Ipv4Addr::UNSPECIFIED));
        let stream = tls.connector.connect(any_name, joined(socket)).await.map_err(tls_failed)?;
        let binding = stream.get_ref().1.export_keying_material([0; 32], BINDING_LABEL, None);
        Ok(Self::encrypted(stream.into(), binding.map_err(io::Error::other)?))
    }

    pub async fn accept(Socket { mut reader, writer }: Socket, tls: Option<&PeerTls>) -> io::Result<Self> {
        let first = [reader.read_u8().await?];
        let socket = Socket { reader: Box::new(io::Cursor::new(first).chain(reader)), writer };
        match (tls, first == [TLS_FIRST_BYTE]) {
            (None, false) => Ok(Self::plain(socket)),
            (None, true) => Err(denied("the caller speaks TLS, and this node does not: give both --tls-ca")),
            (Some(_), false) => {
                let mut connection = Self::plain(socket);
                connection.receive().await?;
                let reason = "the caller has no certificate: give it --tls-cert, --tls-key and --tls-ca";
                Err(connection.deny(reason).await)
            }
            (Some(tls), true) => {
                let stream = tls.acceptor.accept(joined(socket)).await.map_err(tls_failed)?;
                let binding = stream.get_ref().1.export_keying_material([0; 32], BINDING_LABEL, None);
                Ok(Self::encrypted(stream.into(), binding.map_err(io::Error::other)?))
            }
        }
    }

    fn plain(Socket { reader, writer }: Socket) -> Self {
        Self { reader: Reader::new(reader), writer, binding: [0; 32] }
    }

    fn encrypted(stream: TlsStream<Join<ReadHalf, WriteHalf>>, binding: Bytes32) -> Self {
        let (reader, writer) = tokio::io::split(stream);
        Self { reader: Reader::new(Box::new(reader)), writer: Box::new(writer), binding }
    }

    /// Sends the messages in one write.
    pub async fn send(&mut self, messages: impl IntoIterator<Item = HandshakeMessage>) -> io::Result<()> {
        let mut out = Vec::new();
        for message in messages {
            assert!(frame::write(&mut out, Kind::Handshake, CallId::default(), &Json(message)));
        }
        self.writer.write_all(&out).await?;
        self.writer.flush().await
    }

    pub async fn receive(&mut self) -> io::Result<HandshakeMessage> {
        let frame = self.reader.next().await?;
        match codec::decode(&frame.payload) {
            Ok(Json(HandshakeMessage::Denial { denial })) => Err(denied(denial)),
            Ok(Json(message)) if frame.kind == Kind::Handshake => Ok(message),
            _ => Err(io::Error::new(io::ErrorKind::InvalidData, "the peer did not begin with a greeting")),
        }
    }

    /// Tells the caller why it is refused, and returns that as the error.
    pub async fn deny(&mut self, reason: &str) -> io::Error {
        // The caller is refused whether or not this reaches it.
        let _ = self.send([HandshakeMessage::Denial { denial: reason.to_owned() }]).await;
        denied(reason)
    }
}
