//! A socket to a peer, with or without TLS.

use std::io;
use std::net::{IpAddr, Ipv4Addr};

use rustls::pki_types::ServerName;
use tiergrid_api::codec::{self, Json};
use tokio::io::{AsyncWriteExt, ReadHalf, WriteHalf};
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio_rustls::TlsStream;
use tokio_util::either::Either;

use super::frame::{self, CallId, Kind, Reader};
use super::handshake_message::{Bytes32, HandshakeMessage};
use super::trust::PeerTls;

/// The first byte of a TLS handshake, which is no frame's.
pub const TLS_FIRST_BYTE: u8 = 0x16;
const BINDING_LABEL: &[u8] = b"EXPORTER-tiergrid-peer";

pub(super) struct Connection {
    pub reader: Reader<Either<OwnedReadHalf, ReadHalf<TlsStream<TcpStream>>>>,
    /// What is written may be held back until a flush.
    pub writer: Either<OwnedWriteHalf, WriteHalf<TlsStream<TcpStream>>>,
    /// Under TLS, a value that only the two ends of this session have.
    pub binding: Bytes32,
}

pub(super) fn denied(reason: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::PermissionDenied, reason.into())
}

fn tls_failed(error: io::Error) -> io::Error {
    denied(format!("TLS failed ({error}): give every node --tls-ca, and a certificate from that authority"))
}

impl Connection {
    pub async fn open(stream: TcpStream, tls: Option<&PeerTls>) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        let Some(tls) = tls else { return Ok(Self::plain(stream)) };
        let any_name = ServerName::from(IpAddr::from(Ipv4Addr::UNSPECIFIED));
        let stream = tls.connector.connect(any_name, stream).await.map_err(tls_failed)?;
        let binding = stream.get_ref().1.export_keying_material([0; 32], BINDING_LABEL, None);
        Ok(Self::encrypted(stream.into(), binding.map_err(io::Error::other)?))
    }

    pub async fn accept(stream: TcpStream, tls: Option<&PeerTls>) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        let mut first = [0];
        if stream.peek(&mut first).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        match (tls, first == [TLS_FIRST_BYTE]) {
            (None, false) => Ok(Self::plain(stream)),
            (None, true) => Err(denied("the caller speaks TLS, and this node does not: give both --tls-ca")),
            (Some(_), false) => {
                let mut connection = Self::plain(stream);
                connection.receive().await?;
                let reason = "the caller has no certificate: give it --tls-cert, --tls-key and --tls-ca";
                Err(connection.deny(reason).await)
            }
            (Some(tls), true) => {
                let stream = tls.acceptor.accept(stream).await.map_err(tls_failed)?;
                let binding = stream.get_ref().1.export_keying_material([0; 32], BINDING_LABEL, None);
                Ok(Self::encrypted(stream.into(), binding.map_err(io::Error::other)?))
            }
        }
    }

    fn plain(stream: TcpStream) -> Self {
        let (reader, writer) = stream.into_split();
        Self { reader: Reader::new(Either::Left(reader)), writer: Either::Left(writer), binding: [0; 32] }
    }

    fn encrypted(stream: TlsStream<TcpStream>, binding: Bytes32) -> Self {
        let (reader, writer) = tokio::io::split(stream);
        Self { reader: Reader::new(Either::Right(reader)), writer: Either::Right(writer), binding }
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
