//! The condition compiler must not panic on any text, and no document may meet both a condition and its negation.

#![no_main]

use libfuzzer_sys::fuzz_target;
use serde_json::value::RawValue;
use tiergrid_store::Filter;

const DOCUMENT: &[u8] =
    r#"{"a":1,"b":"añb","c":[1,"x",null,[]],"d":{"e":-1e400},"f":true,"g":null}"#.as_bytes();
const VALUES: [&str; 4] = ["\"a%\"", "18446744073709551616", "[1,{}]", "null"];

fuzz_target!(|condition: &str| {
    let values = VALUES.iter().cycle().take(condition.matches('?').count());
    let params: Vec<_> = values.map(|json| RawValue::from_string(json.to_string()).unwrap()).collect();
    let holds = |text: &str| {
        Filter::new(None, Some(text), &params).is_ok_and(|filter| filter.matcher().matches(DOCUMENT))
    };
    assert!(!(holds(condition) && holds(&format!("NOT ({condition}\n)"))));
});
