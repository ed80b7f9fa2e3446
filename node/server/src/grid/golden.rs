//! What one node gives a client or works out from a request, and a node of another build must take up.

use tiergrid_api::{QueryRequest, Sample, SpaceName, codec};
use tiergrid_golden::hex;
use tiergrid_store::{Edit, Step};

use super::query::cursor;
use super::query::take::Candidates;
use super::{Idempotency, StreamPosition, archive, entries, request_id};
use crate::replica::ArchiveContinuation;

#[test]
fn cursors_event_ids_and_tokens_keep_their_text() {
    tiergrid_golden::check("grid", &["tiergrid_store", "tiergrid_api::entry"], |samples| {
        samples.derived("cursor of a read", |(order_by, position)| {
            let mut request = QueryRequest::default();
            request.order_by = order_by;
            request.cursor = Some(cursor::write(&request, &position));
            assert_eq!(cursor::read(&request).unwrap(), Some(position));
            request.cursor.unwrap().0
        });
        samples.derived("cursor of a backup", |continuation: ArchiveContinuation| {
            let cursor = archive::write_cursor(&continuation);
            assert_eq!(codec::encode(&archive::read_cursor(&cursor).unwrap()), codec::encode(&continuation));
            cursor.0
        });
        samples.derived("event id", |(space, delivered)| {
            let position = StreamPosition { space, delivered };
            let read = StreamPosition::parse(&position.id()).unwrap();
            assert_eq!((read.space, &read.delivered), (space, &position.delivered));
            position.id()
        });

        samples.derived("tokens of an idempotency key", |(space, key): (SpaceName, _)| {
            let idempotency = Idempotency { key, request_hash: 0 };
            let part = idempotency.part(0).key;
            let round = idempotency.round(1).key;
            let of_metadata = request_id(Some(&space), Some(idempotency.clone())).key;
            let home = idempotency.claim_token().key;
            format!(
                "home {home:032x}\npart {part:032x}\nround {}\nmetadata {of_metadata:016x}",
                round.as_str()
            )
        });
        samples.derived("hash of a write", |step: Step| format!("{:016x}", entries::request_hash(&step)));
        samples.derived("change as it is hashed", |body: String| {
            hex(&codec::encode(&Edit::change(&serde_json::from_str(&body).unwrap()).unwrap()))
        });
        samples.binary::<Candidates>("claim of a take");

        samples.binary::<Vec<String>>("call for metrics");
        samples.binary::<Result<Vec<Sample>, String>>("reply with metrics");
    });
}
