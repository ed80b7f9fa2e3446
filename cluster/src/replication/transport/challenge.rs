//! Both ends show that they know the cluster's secret.
//!
//! Each sends a random challenge, and then an HMAC of both challenges, its side and the TLS session. So a proof
//! is of no use on another connection, or sent back. The listener proves nothing until the caller has.

use std::io;

use ring::hmac;

use super::connection::{Connection, denied};
use super::handshake_message::{Bytes32, HandshakeMessage};
use super::trust::ClusterSecret;

#[derive(Clone, Copy)]
pub(super) enum Side {
    Caller,
    Listener,
}

pub(super) struct Transcript {
    pub caller: Bytes32,
    pub listener: Bytes32,
    pub binding: Bytes32,
}

impl Transcript {
    fn of(&self, side: Side) -> Vec<u8> {
        [&b"tiergrid peer"[..], &[side as u8], &self.caller, &self.listener, &self.binding].concat()
    }

    pub fn prove(&self, secret: &ClusterSecret, side: Side) -> HandshakeMessage {
        let proof = hmac::sign(&secret.0, &self.of(side));
        HandshakeMessage::Proof { proof: proof.as_ref().try_into().expect("SHA-256 has 32 bytes") }
    }

    /// Takes constant time.
    fn is_proved(&self, message: &HandshakeMessage, secret: &ClusterSecret, side: Side) -> bool {
        matches!(message, HandshakeMessage::Proof { proof } if hmac::verify(&secret.0, &self.of(side), proof).is_ok())
    }
}

/// The caller's part. `then` is sent with the proof, which saves a round trip.
pub(super) async fn prove(
    connection: &mut Connection,
    secret: &ClusterSecret,
    then: HandshakeMessage,
) -> io::Result<()> {
    let caller = rand::random();
    connection.send([HandshakeMessage::Challenge { challenge: caller }]).await?;
    if let HandshakeMessage::Challenge { challenge: listener } = connection.receive().await? {
        let transcript = Transcript { caller, listener, binding: connection.binding };
        connection.send([transcript.prove(secret, Side::Caller), then]).await?;
        if transcript.is_proved(&connection.receive().await?, secret, Side::Listener) {
            return Ok(());
        }
    }
    Err(denied("the listener does not know the cluster's secret"))
}

/// The listener's part. Returns the caller's first message after its proof, or its very first if no secret is set.
pub(super) async fn verify(
    connection: &mut Connection,
    secrets: &[ClusterSecret],
) -> io::Result<HandshakeMessage> {
    let reason = match (connection.receive().await?, secrets.is_empty()) {
        (HandshakeMessage::Challenge { challenge: caller }, false) => {
            let transcript = Transcript { caller, listener: rand::random(), binding: connection.binding };
            connection.send([HandshakeMessage::Challenge { challenge: transcript.listener }]).await?;
            let proof = connection.receive().await?;
            match secrets.iter().find(|secret| transcript.is_proved(&proof, secret, Side::Caller)) {
                Some(secret) => {
                    connection.send([transcript.prove(secret, Side::Listener)]).await?;
                    return connection.receive().await;
                }
                None => "the two nodes' secrets differ: give both the same --cluster-secret",
            }
        }
        (HandshakeMessage::Challenge { .. }, true) => {
            "the listener has no secret: give both nodes the same --cluster-secret"
        }
        (_, false) => "the caller has no secret: give both nodes the same --cluster-secret",
        (message, true) => return Ok(message),
    };
    Err(connection.deny(reason).await)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_proof_holds_only_for_its_secret_side_challenges_and_session() {
        let secret = ClusterSecret::new(b"ours");
        let other = ClusterSecret::new(b"theirs");
        let transcript = |[caller, listener, binding]: [u8; 3]| Transcript {
            caller: [caller; 32],
            listener: [listener; 32],
            binding: [binding; 32],
        };
        let proof = transcript([1, 2, 3]).prove(&secret, Side::Caller);
        assert!(transcript([1, 2, 3]).is_proved(&proof, &secret, Side::Caller));
        assert!(!transcript([1, 2, 3]).is_proved(&proof, &other, Side::Caller));
        assert!(!transcript([1, 2, 3]).is_proved(&proof, &secret, Side::Listener));
        for elsewhere in [[9, 2, 3], [1, 9, 3], [1, 2, 9], [2, 1, 3]] {
            assert!(!transcript(elsewhere).is_proved(&proof, &secret, Side::Caller), "{elsewhere:?}");
        }
    }
}
