//! Writing stored documents into replies without parsing them again.

use serde::Serialize;
use tiergrid_api::{EntryKey, Span, Version};
use tiergrid_store::Entry;

pub fn write_json(out: &mut Vec<u8>, value: &impl Serialize) {
    serde_json::to_writer(out, value).expect("a reply suits JSON");
}

/// Appends an [`Envelope`](tiergrid_api::Envelope).
pub fn write_envelope(out: &mut Vec<u8>, key: &EntryKey, entry: &Entry) {
    write_parts(out, key, entry.header.version, Some(&entry.document));
}

/// Appends an envelope with the remaining time of its lease, if that is given.
pub fn write_leased_envelope(out: &mut Vec<u8>, key: &EntryKey, entry: &Entry, lease: Option<Span>) {
    write_envelope(out, key, entry);
    if let Some(lease) = lease {
        out.pop();
        out.extend_from_slice(br#","lease":"#);
        write_json(out, &lease);
        out.push(b'}');
    }
}

/// Appends an envelope that has a `value` only if `document` is given.
pub fn write_parts(out: &mut Vec<u8>, key: &EntryKey, version: Version, document: Option<&[u8]>) {
    out.extend_from_slice(br#"{"id":"#);
    write_json(out, &key.id);
    if let Some(routing) = &key.routing {
        out.extend_from_slice(br#","routing":"#);
        write_json(out, routing);
    }
    out.extend_from_slice(br#","version":"#);
    write_json(out, &version);
    if let Some(document) = document {
        out.extend_from_slice(br#","value":"#);
        out.extend_from_slice(document.trim_ascii());
    }
    out.push(b'}');
}

/// Appends a JSON array.
pub fn write_array<T>(
    out: &mut Vec<u8>,
    items: impl IntoIterator<Item = T>,
    mut write: impl FnMut(&mut Vec<u8>, T),
) {
    out.push(b'[');
    for (index, item) in items.into_iter().enumerate() {
        if index > 0 {
            out.push(b',');
        }
        write(out, item);
    }
    out.push(b']');
}
