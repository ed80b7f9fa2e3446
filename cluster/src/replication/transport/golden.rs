//! The bytes of frames and of the handshake.

use futures_util::FutureExt;
use tiergrid_api::codec::{self, Json};
use tiergrid_golden::hex;

use super::ClusterSecret;
use super::challenge::{Side, Transcript};
use super::frame::{self, CallId, Kind, Reader};
use super::handshake_message::{HandshakeMessage, Hello};
use crate::replication::LogSequence;

fn framed(kind: Kind, id: u64, payload: &str) -> String {
    let mut bytes = Vec::new();
    assert!(frame::write(&mut bytes, kind, CallId(id), &payload));
    let read = Reader::new(&bytes[..]).next().now_or_never().unwrap().unwrap();
    assert_eq!((read.kind, read.id, codec::decode(&read.payload).unwrap()), (kind, CallId(id), payload));
    format!("{kind:?} {}", hex(&bytes))
}

#[test]
fn frames_and_the_handshake_keep_their_bytes() {
    tiergrid_golden::check("transport", &[], |samples| {
        samples.derived("frame of each kind", |(id, payload): (u64, String)| {
            Kind::BY_CODE.map(|kind| framed(kind, id, &payload)).join("\n")
        });
        samples.binary::<LogSequence>("payload of Synced");
        samples.json::<Hello>("hello");
        samples.derived("hello of version 1", |hello: Hello| serde_json::to_string(&hello).unwrap());
        // The words have no tags, so each must be taken for what it is.
        samples.derived("word", |message: HandshakeMessage| {
            let bytes = codec::encode(&Json(message));
            let name = match codec::decode::<Json<HandshakeMessage>>(&bytes).unwrap().0 {
                HandshakeMessage::Hello(_) => "Hello",
                HandshakeMessage::Challenge { .. } => "Challenge",
                HandshakeMessage::Proof { .. } => "Proof",
                HandshakeMessage::Denial { .. } => "Denial",
            };
            format!("{name} {}", bytes.escape_ascii())
        });
        samples.derived("proofs", |(secret, [caller, listener, binding]): (String, [u8; 3])| {
            let transcript =
                Transcript { caller: [caller; 32], listener: [listener; 32], binding: [binding; 32] };
            let proof =
                |side| serde_json::to_string(&transcript.prove(&ClusterSecret::new(secret.as_bytes()), side));
            [Side::Caller, Side::Listener].map(|side| proof(side).unwrap()).join("\n")
        });
    });
}
