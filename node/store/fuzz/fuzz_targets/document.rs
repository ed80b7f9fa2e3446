//! The document reader must not panic on any bytes, and must find in a valid document what serde_json finds.

#![no_main]

use std::collections::BTreeMap;

use bytes::Bytes;
use libfuzzer_sys::fuzz_target;
use serde_json::value::RawValue;
use tiergrid_store::{Edit, FieldPath, Filter, document};

fuzz_target!(|bytes: &[u8]| {
    for part in document::split(&Bytes::copy_from_slice(bytes)).unwrap_or_default() {
        document::validate(&part).unwrap();
    }
    if let Ok(patch) = Edit::json_patch(bytes) {
        let _ = patch.apply(br#"{"a":[1,{"b":null}],"":"x"}"#);
    }
    if document::validate(bytes).is_err() {
        return;
    }
    Edit::merge_patch(Bytes::copy_from_slice(bytes)).unwrap().apply(bytes).unwrap();
    // serde_json has no name for half of a surrogate pair.
    let Ok(members) = serde_json::from_slice::<BTreeMap<String, Box<RawValue>>>(bytes) else { return };
    for (name, value) in members {
        let quoted = format!("\"{}\"", name.replace('"', "\"\""));
        let path: FieldPath = quoted.parse().unwrap();
        assert_eq!(path.find(bytes), Some(value.get().as_bytes()));
        let _ = document::key_field(bytes, &path);
        let template = serde_json::value::to_raw_value(&BTreeMap::from([(quoted, value)])).unwrap();
        assert!(Filter::new(Some(&template), None, &[]).unwrap().matcher().matches(bytes));
    }
});
