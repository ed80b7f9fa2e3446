//! How calls and replies are laid out on a connection.
//!
//! A frame is a format version (1 byte), a kind (1), the payload's length (4), the call's number (8), a
//! checksum (4) and the payload. Numbers are little-endian.

use std::io;

use bytes::{Buf, Bytes, BytesMut};
use serde::Serialize;
use tiergrid_api::codec;
use tokio::io::{AsyncRead, AsyncReadExt};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::Service;
use crate::files;

const HEADER_BYTES: usize = 18;
const READ_BYTES: usize = 64 << 10;

/// The largest payload.
pub(super) const PAYLOAD_BYTES_MAX: usize = 128 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct CallId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Call(Service),
    Reply,
    /// The handler gave no reply.
    Dropped,
    /// Asks for an empty reply, to show that the connection lives.
    Ping,
    Handshake,
    /// How far the sender's redo log is synced. From cluster version 2.
    Synced,
}

impl Kind {
    pub const BY_CODE: [Self; 10] = [
        Self::Handshake,
        Self::Ping,
        Self::Reply,
        Self::Dropped,
        Self::Call(Service::Raft),
        Self::Call(Service::Coordinator),
        Self::Call(Service::Host),
        Self::Call(Service::Grid),
        Self::Call(Service::Metrics),
        Self::Synced,
    ];

    fn code(self) -> u8 {
        Self::BY_CODE.iter().position(|kind| *kind == self).expect("every kind has a code") as u8
    }
}

pub(super) struct Frame {
    pub kind: Kind,
    pub id: CallId,
    pub payload: Bytes,
}

fn checksum(code: u8, id: CallId, payload: &[u8]) -> u32 {
    xxh3_64_with_seed(payload, id.0 ^ (u64::from(code) << 56)) as u32
}

/// Appends a frame to `out`. If the payload is too large, it leaves `out` as it was and returns false.
#[must_use]
pub(super) fn write(out: &mut Vec<u8>, kind: Kind, id: CallId, payload: &impl Serialize) -> bool {
    let start = out.len();
    out.extend_from_slice(&[0; HEADER_BYTES]);
    codec::encode_into(payload, out);
    let (header, payload) = out[start..].split_at_mut(HEADER_BYTES);
    if payload.len() > PAYLOAD_BYTES_MAX {
        out.truncate(start);
        return false;
    }
    header[..2].copy_from_slice(&[files::FORMAT as u8, kind.code()]);
    header[2..6].copy_from_slice(&(payload.len() as u32).to_le_bytes());
    header[6..14].copy_from_slice(&id.0.to_le_bytes());
    header[14..].copy_from_slice(&checksum(kind.code(), id, payload).to_le_bytes());
    true
}

/// Appends a frame that has no payload.
pub(super) fn write_empty(out: &mut Vec<u8>, kind: Kind, id: CallId) {
    assert!(write(out, kind, id, &()));
}

/// Empties a buffer that was written out, and gives back the memory of one that a large frame grew.
pub(super) fn recycle(buffer: &mut Vec<u8>) {
    buffer.clear();
    buffer.shrink_to(4 * READ_BYTES);
}

/// Cuts a byte stream into frames.
pub(super) struct Reader<R> {
    source: R,
    buffer: BytesMut,
    /// Frames with a longer payload are an error. It is small until the peer has introduced itself.
    pub payload_max: usize,
}

impl<R: AsyncRead + Unpin> Reader<R> {
    pub fn new(source: R) -> Self {
        Self { source, buffer: BytesMut::new(), payload_max: 4096 }
    }

    /// The next frame among the bytes read so far.
    pub fn buffered(&mut self) -> io::Result<Option<Frame>> {
        let damaged =
            |what: &str| io::Error::new(io::ErrorKind::InvalidData, format!("a peer message {what}"));
        let Some(mut header) = self.buffer.get(..HEADER_BYTES) else { return Ok(None) };
        files::check_format(header.get_u8().into())?;
        let code = header.get_u8();
        let length = header.get_u32_le() as usize;
        let id = CallId(header.get_u64_le());
        let expected = header.get_u32_le();
        let kind = *Kind::BY_CODE.get(usize::from(code)).ok_or_else(|| damaged("is of an unknown kind"))?;
        if length > self.payload_max {
            return Err(damaged("is too long"));
        }
        if let Some(missing @ 1..) = (HEADER_BYTES + length).checked_sub(self.buffer.len()) {
            self.buffer.reserve(missing);
            return Ok(None);
        }
        self.buffer.advance(HEADER_BYTES);
        let payload = self.buffer.split_to(length).freeze();
        if length > READ_BYTES {
            // Otherwise the connection would keep the large allocation for ever.
            self.buffer = BytesMut::from(&self.buffer[..]);
        }
        if checksum(code, id, &payload) != expected {
            return Err(damaged("fails its checksum"));
        }
        Ok(Some(Frame { kind, id, payload }))
    }

    /// Waits for more bytes.
    pub async fn fill(&mut self) -> io::Result<()> {
        if self.buffer.capacity() - self.buffer.len() < READ_BYTES / 8 {
            self.buffer.reserve(READ_BYTES);
        }
        match self.source.read_buf(&mut self.buffer).await? {
            0 => Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the peer closed the connection")),
            _ => Ok(()),
        }
    }

    pub async fn next(&mut self) -> io::Result<Frame> {
        loop {
            if let Some(frame) = self.buffered()? {
                return Ok(frame);
            }
            self.fill().await?;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn any_flipped_bit_is_noticed() {
        let mut bytes = Vec::new();
        assert!(write(&mut bytes, Kind::Call(Service::Grid), CallId(7), &"hello"));
        let frame = Reader::new(&bytes[..]).next().await.unwrap();
        assert_eq!((frame.kind, frame.id), (Kind::Call(Service::Grid), CallId(7)));
        assert_eq!(codec::decode::<&str>(&frame.payload).unwrap(), "hello");
        for bit in 0..bytes.len() * 8 {
            let mut damaged = bytes.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert!(Reader::new(&damaged[..]).next().await.is_err(), "bit {bit}");
        }
    }
}
