//! A cursor's text: a format version, a check of the order that it belongs to, and the last entry's position.
//!
//! No node keeps anything for it, so it works on any node, after any failover, and for as long as one likes.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use tiergrid_api::{Cursor, Problem, QueryRequest, codec};
use tiergrid_store::Position;
use xxhash_rust::xxh3::xxh3_64;

const FORMAT: u8 = 1;

fn head(request: &QueryRequest, position: &[u8]) -> [u8; 5] {
    let [a, b, c, d, ..] = xxh3_64(&codec::encode(&(&request.order_by, position))).to_le_bytes();
    [FORMAT, a, b, c, d]
}

pub fn write(request: &QueryRequest, Position(position): &Position) -> Cursor {
    Cursor(URL_SAFE_NO_PAD.encode([&head(request, position)[..], position].concat()))
}

pub fn read(request: &QueryRequest) -> Result<Option<Position>, Problem> {
    let Some(Cursor(text)) = &request.cursor else { return Ok(None) };
    match URL_SAFE_NO_PAD.decode(text).unwrap_or_default().split_first_chunk() {
        Some((stated, position)) if *stated == head(request, position) => {
            Ok(Some(Position(position.to_vec().into())))
        }
        _ => Err(Problem::invalid(
            "the `cursor` is not one that a read with this `order_by` gave: pass it on unchanged, with the same query",
        )),
    }
}
