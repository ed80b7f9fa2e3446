use tiergrid_api::ErrorCode::{self, Conflict, InvalidRequest, TooLarge};
use tiergrid_api::json::parse_body;

use super::*;

/// Each case is a document, an edit and what comes of it.
fn check(compile: impl Fn(&str) -> Result<Edit, Problem>, cases: &[(&str, &str, Result<&str, ErrorCode>)]) {
    for (document, edit, expected) in cases {
        let outcome = compile(edit).and_then(|edit| edit.apply(document.as_bytes()));
        assert_eq!(
            outcome.as_ref().map(|json| str::from_utf8(json).unwrap()).map_err(|problem| problem.code),
            *expected,
            "{edit}"
        );
    }
}

#[test]
fn a_change_touches_only_the_fields_that_it_names() {
    check(
        |body| Edit::change(&parse_body(body.as_bytes())?),
        &[
            (
                r#"{"z":1e400,"k":[ 1.10 ],"n":1}"#,
                r#"{"increment":{"n":2,"m":0.5}}"#,
                Ok(r#"{"z":1e400,"k":[ 1.10 ],"n":3,"m":0.5}"#),
            ),
            (
                r#"{"a":1,"a":2,"b":3}"#,
                r#"{"unset":["a","x.y"],"set":{"c.d":null}}"#,
                Ok(r#"{"b":3,"c":{"d":null}}"#),
            ),
            (
                r#"{"t":[1,1.0,2]}"#,
                r#"{"remove":{"t":1,"x":1},"append":{"u":[3]}}"#,
                Ok(r#"{"t":[2],"u":[[3]]}"#),
            ),
            (r#"{"n":9007199254740992}"#, r#"{"increment":{"n":1}}"#, Ok(r#"{"n":9007199254740993}"#)),
            (
                r#"{"n":18446744073709551614}"#,
                r#"{"increment":{"n":1}}"#,
                Ok(r#"{"n":18446744073709551615}"#),
            ),
            (r#"{"n":18446744073709551615}"#, r#"{"increment":{"n":1}}"#, Err(InvalidRequest)),
            (r#"{"n":9223372036854775807}"#, r#"{"increment":{"n":1}}"#, Err(InvalidRequest)),
            (r#"{"n":-9223372036854775808}"#, r#"{"increment":{"n":-1}}"#, Err(InvalidRequest)),
            (r#"{"n":1e308}"#, r#"{"increment":{"n":1e308}}"#, Err(InvalidRequest)),
            (r#"{"n":"1"}"#, r#"{"increment":{"n":1}}"#, Err(InvalidRequest)),
            (r#"{"n":1}"#, r#"{"append":{"n":1}}"#, Err(InvalidRequest)),
            (r#"{"n":1}"#, r#"{"set":{"n.x":1}}"#, Err(InvalidRequest)),
        ],
    );
}

#[test]
fn a_merge_patch_follows_rfc_7396() {
    check(
        |body| Edit::merge_patch(Bytes::copy_from_slice(body.as_bytes())),
        &[
            (
                r#"{"a":{"b":1,"c":2},"d":[1]}"#,
                r#"{"a":{"b":null},"d":{"e":null,"f":[null]}}"#,
                Ok(r#"{"a":{"c":2},"d":{"f":[null]}}"#),
            ),
            (r#"{"e":null,"a":{"x":1}}"#, r#"{"a":null,"a":{"y":2}}"#, Ok(r#"{"e":null,"a":{"x":1,"y":2}}"#)),
            ("{}", "[]", Err(InvalidRequest)),
        ],
    );
}

#[test]
fn a_json_patch_follows_rfc_6902() {
    let doubling: Vec<_> = (0..40).map(|n| format!(r#"{{"op":"copy","from":"","path":"/{n}"}}"#)).collect();
    check(
        |body| Edit::json_patch(body.as_bytes()),
        &[
            (
                r#"{"a":[1]}"#,
                r#"[{"op":"add","path":"/a/-","value":2,"x":0},{"op":"add","path":"/a/0","value":null}]"#,
                Ok(r#"{"a":[null,1,2]}"#),
            ),
            (
                r#"{"a/~":1e400}"#,
                r#"[{"op":"move","from":"/a~1~0","path":"/b"},{"op":"copy","from":"/b","path":"/"}]"#,
                Ok(r#"{"b":1e400,"":1e400}"#),
            ),
            (
                r#"{"a":{"x":1,"y":2}}"#,
                r#"[{"op":"test","path":"/a","value":{"y":2.0,"x":1}},{"op":"remove","path":"/a"}]"#,
                Ok("{}"),
            ),
            (r#"{"a":1}"#, r#"[{"op":"replace","path":"","value":{"b":2}}]"#, Ok(r#"{"b":2}"#)),
            (r#"{"a":1}"#, r#"[{"op":"replace","path":"","value":7}]"#, Err(InvalidRequest)),
            (r#"{"a":1}"#, r#"[{"op":"test","path":"/a","value":"1"}]"#, Err(Conflict)),
            (r#"{"a":[1,2]}"#, r#"[{"op":"remove","path":"/a/01"}]"#, Err(Conflict)),
            (r#"{"a":{}}"#, r#"[{"op":"move","from":"/a","path":"/a/b"}]"#, Err(InvalidRequest)),
            ("{}", r#"[{"op":"add","path":"/a"}]"#, Err(InvalidRequest)),
            (
                &format!(r#"{{"a":"{}"}}"#, "x".repeat(1 << 20)),
                &format!("[{}]", doubling.join(",")),
                Err(TooLarge),
            ),
        ],
    );
}
