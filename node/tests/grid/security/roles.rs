//! Every route against every kind of caller.

use std::collections::BTreeSet;

use tiergrid_server::Operation;

use super::*;

/// Who may make a call. It is stated here again, apart from the node's own table.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
enum Who {
    Anyone,
    AnyToken,
    Reader,
    Writer,
    Admin,
    ReaderOfAll,
    AdminOfAll,
}
use Who::*;

/// Method, path, body, who may, and the status that they get. In paths `S` is a space and `T` a type in it.
#[rustfmt::skip]
const CALLS: &[(&str, &str, &str, Who, u16)] = &[
    ("GET", "/healthz", "", Anyone, 200),
    ("GET", "/readyz", "", Anyone, 200),
    ("GET", "/trafficz", "", Anyone, 200),
    ("GET", "/openapi.json", "", Anyone, 200),
    ("GET", "/console", "", Anyone, 200),
    ("GET", "/console/{file}", "", Anyone, 404),
    ("GET", "/metrics", "", ReaderOfAll, 200),
    ("GET", "/v1/cluster/metrics", "", ReaderOfAll, 200),
    ("GET", "/v1/cluster", "", AnyToken, 200),
    ("GET", "/v1/cluster/health", "", AnyToken, 200),
    ("GET", "/v1/cluster/events", "", ReaderOfAll, 200),
    ("POST", "/v1/cluster/nodes/{name}/drain", "", AdminOfAll, 404),
    ("DELETE", "/v1/cluster/nodes/{name}/drain", "", AdminOfAll, 404),
    ("DELETE", "/v1/cluster/nodes/{name}", "", AdminOfAll, 404),
    ("POST", "/v1/cluster/recover", r#"{"lost":["absent"],"dry_run":true}"#, AdminOfAll, 404),
    ("GET", "/v1/spaces", "", AnyToken, 200),
    ("GET", "S", "", Reader, 200),
    ("PUT", "S", "{}", Admin, 200),
    ("GET", "S/partitions", "", Reader, 200),
    ("POST", "S/partitions/{id}/relocate", r#"{"from":"n1","to":"absent"}"#, Admin, 404),
    ("POST", "S/verify", "", Admin, 200),
    ("POST", "S/partitions/{id}/backup", "{}", Admin, 200),
    ("POST", "S/restore", r#"{"entries":[{"type":"t","id":"2","document":"{}"}]}"#, Admin, 200),
    ("PUT", "S/restore/{name}", "{}", Admin, 409),
    ("POST", "S/restore/{name}/finish", "", Admin, 409),
    ("GET", "S/types", "", Reader, 200),
    ("POST", "S/batch", r#"{"operations":[{"op":"delete","type":"t","id":"1"}]}"#, Writer, 200),
    ("POST", "S/transactions", r#"{"operations":[{"op":"get","type":"t","id":"1"},{"op":"check","type":"t","id":"1"}]}"#, Reader, 200),
    ("POST", "S/transactions", r#"{"operations":[{"op":"get","type":"t","id":"1"},{"op":"delete","type":"t","id":"1"}]}"#, Writer, 200),
    ("POST", "S/transactions", r#"{"operations":[{"op":"write","type":"t","id":"1","value":{}}]}"#, Writer, 200),
    ("POST", "S/transactions", r#"{"operations":[{"op":"change","type":"t","id":"1","change":{"set":{"a":2}}}]}"#, Writer, 200),
    ("GET", "T", "", Reader, 200),
    ("PUT", "T", r#"{"indexes":[{"fields":["a"]}]}"#, Writer, 200),
    ("GET", "T/entries/{id}", "", Reader, 200),
    ("HEAD", "T/entries/{id}", "", Reader, 200),
    ("PUT", "T/entries/{id}", "{}", Writer, 200),
    ("PATCH", "T/entries/{id}", r#"{"a":2}"#, Writer, 200),
    ("DELETE", "T/entries/{id}", "", Writer, 200),
    ("POST", "T/entries/{id}/change", r#"{"set":{"a":2}}"#, Writer, 200),
    ("PUT", "T/entries/{id}/lease", r#"{"lease":"1h"}"#, Writer, 200),
    ("DELETE", "T/entries/{id}/lease", "", Writer, 200),
    ("POST", "T/entries", "[{}]", Writer, 200),
    ("POST", "T/get", r#"{"ids":[1]}"#, Reader, 200),
    ("POST", "T/read", "{}", Reader, 200),
    ("POST", "T/count", "{}", Reader, 200),
    ("POST", "T/aggregate", r#"{"aggregates":{"n":"count(*)"}}"#, Reader, 200),
    ("POST", "T/take", "{}", Writer, 200),
    ("POST", "T/clear", "{}", Writer, 200),
    ("POST", "T/change", r#"{"change":{"set":{"a":2}}}"#, Writer, 200),
    ("GET", "T/events", "", Reader, 200),
    ("DELETE", "S", "", Admin, 200),
];

fn template(path: &str) -> String {
    path.replace('T', "S/types/{type}").replace('S', "/v1/spaces/{space}")
}

#[test]
fn the_calls_cover_every_route() {
    let tested = CALLS.iter().filter(|call| call.0 != "HEAD").map(|call| (call.0, template(call.1)));
    let served = Operation::ALL.iter().map(|operation| (operation.method(), operation.path().to_owned()));
    assert_eq!(tested.collect::<BTreeSet<_>>(), served.collect());
}

#[tokio::test]
async fn every_route_admits_exactly_the_roles_that_it_should() {
    let secrets = Secrets::new();
    let token = |role, spaces: &[&str]| Some(secrets.add_token(role, role, spaces));
    let callers: [(&str, Option<String>, &[Who]); _] = [
        ("no token", None, &[]),
        ("an unknown token", Some(secrets.read("admin.token") + "x"), &[]),
        ("read", token("read", &[]), &[AnyToken, Reader, ReaderOfAll]),
        ("write", token("write", &[]), &[AnyToken, Reader, Writer, ReaderOfAll]),
        ("admin", token("admin", &[]), &[AnyToken, Reader, Writer, Admin, ReaderOfAll, AdminOfAll]),
        ("read of s", token("read", &["s"]), &[AnyToken, Reader]),
        ("write of s", token("write", &["other", "s"]), &[AnyToken, Reader, Writer]),
        ("admin of s", token("admin", &["s"]), &[AnyToken, Reader, Writer, Admin]),
        ("admin of another space", token("admin", &["S", "s2"]), &[AnyToken]),
    ];
    let cluster = secured(&secrets, 1).await;
    let node = &cluster[0];
    let entry = format!("{T}/entries/1");
    let contents = async || {
        (
            node.read_all(T, json!({"leases": true})).await,
            node.get(T).await.ok()["indexes"].as_array().map(Vec::len),
        )
    };
    let handles = callers.each_ref().map(|(_, token, _)| node.with_token(token.as_deref()));

    for &(method, path, body, who, status) in CALLS {
        let values =
            [("{space}", "s"), ("{type}", "t"), ("{id}", "1"), ("{name}", "absent"), ("{file}", "absent")];
        let path = values.iter().fold(template(path), |path, (name, value)| path.replace(name, value));
        for ((name, _, rights), http) in callers.iter().zip(&handles) {
            if !node.put(&entry, r#"{"a":1}"#).await.is_success() {
                cluster.create_space("s", json!({"partitions": 2})).await;
                node.put(&entry, r#"{"a":1}"#).await.expect(201);
            }
            let before = contents().await;
            let response = http.request(method.parse().unwrap(), &path).body(body).open().await.unwrap();
            let got = response.status().as_u16();
            let case = format!("{method} {path} {body} with {name}");
            if who == Anyone || rights.contains(&who) {
                assert_eq!(got, status, "{case}");
            } else {
                assert_eq!(got, if rights.is_empty() { 401 } else { 403 }, "{case}");
                assert_eq!(response.headers().contains_key("www-authenticate"), got == 401, "{case}");
                assert_eq!(contents().await, before, "{case}");
            }
        }
    }
}

#[tokio::test]
async fn a_token_learns_nothing_of_other_spaces() {
    let secrets = Secrets::new();
    let limited = secrets.add_token("app", "admin", &["s"]);
    let reader = secrets.add_token("viewer", "read", &[]);
    let cluster = secured(&secrets, 1).await;
    cluster.create_space("hidden", json!({"partitions": 1})).await;
    let app = cluster[0].with_token(Some(&limited));

    let listed = app.get("/v1/spaces").await;
    assert!(listed.ok()["spaces"][0]["name"] == "s" && !listed.text().contains("hidden"), "{listed:?}");
    let refusal = async |space: &str| {
        app.get(format!("/v1/spaces/{space}")).await.refused(ErrorCode::Forbidden).replace(space, "")
    };
    assert_eq!(refusal("hidden").await, refusal("absent").await);
    for spelling in ["%68idden", "s%2F..%2Fhidden", "s%00"] {
        refusal(spelling).await;
    }
    app.get("/v1/spaces/%73").await.expect(200);
    app.put("/v1/spaces/new", "{}").await.refused(ErrorCode::Forbidden);
    cluster[0].with_token(None).get("/no/such/route").await.refused(ErrorCode::Unauthenticated);

    // A reader's transaction leaves nothing behind: no type, and no claim on its key.
    let get = json!({"operations": [{"op": "get", "type": "t", "id": "1"}]});
    cluster[0].with_token(Some(&reader)).post("/v1/spaces/s/transactions", get).key("k").await.expect(200);
    app.get(T).await.refused(ErrorCode::TypeNotFound);
    app.put(format!("{T}/entries/1"), "{}").key("k").await.expect(201);
}

#[tokio::test]
async fn the_health_tells_a_limited_token_nothing_of_other_spaces() {
    let secrets = Secrets::new();
    let limited = secrets.add_token("app", "read", &["s"]);
    let mut cluster = secured(&secrets, 3).await;
    cluster.create_space("hidden", json!({"partitions": 3, "backups": 0})).await;
    cluster[2].kill();
    cluster.wait_settled("s").await;
    let app = cluster[0].with_token(Some(&limited));

    eventually("only the admin is told of the outage", async || {
        let all = cluster[0].get("/v1/cluster/health").await;
        let own = app.get("/v1/cluster/health").await;
        assert!(!own.text().contains("hidden"), "{own:?}");
        let is_named = all.ok()["findings"].as_array().unwrap().iter().any(|it| it["space"] == "hidden");
        let as_expected = is_named && all.ok()["health"] == "unavailable" && own.ok()["health"] == "degraded";
        as_expected.then_some(()).ok_or((all, own))
    })
    .await;
}

#[tokio::test]
async fn a_page_from_elsewhere_cannot_drive_a_node() {
    let secrets = Secrets::new();
    let open = started(Cluster::builder().prepare(1).await).await;
    let secure = secured(&secrets, 1).await;
    for node in [&open[0], &secure[0]] {
        let put = || node.put(format!("{T}/entries/1"), "{}");
        put().header("origin", "https://other.test").await.refused(ErrorCode::Forbidden);
        put().header("origin", "null").await.refused(ErrorCode::Forbidden);
        put().header("origin", node.url()).await.expect(201);
        // As through a port forward.
        put().header("host", "localhost:9").header("origin", "https://localhost:9").await.expect(200);
    }
    open[0].get("/v1/spaces").header("host", "other.test").await.refused(ErrorCode::Forbidden);
    secure[0].get("/v1/spaces").header("host", "other.test").await.expect(200);
}

#[tokio::test]
async fn names_do_not_escape_into_paths() {
    let cluster = started(Cluster::builder().prepare(1).await).await;
    for name in ["..", "%2E%2E", "..%2F..%2Fescaped", "%2Ftmp", "a%00b", "a%5Cb", ".hidden"] {
        for path in [format!("/v1/spaces/{name}"), format!("/v1/spaces/s/types/{name}")] {
            let request = format!("PUT {path} HTTP/1.0\r\ncontent-length: 2\r\n\r\n{{}}");
            let reply = read_until_closed(send(cluster[0].address(), request).await).await;
            assert!(reply.contains(" 400 ") && reply.contains(" name"), "{path}: {reply}");
        }
    }
    cluster[0].put(format!("{T}/entries/..%2F..%2F..%2Fescaped"), "{}").await.expect(201);
    assert!(!cluster.dir().join("escaped").exists() && !cluster[0].data.join("escaped").exists());
}

#[tokio::test]
async fn a_lesser_token_can_neither_learn_nor_burden_more_than_its_part() {
    let secrets = Secrets::new();
    let reader = secrets.add_token("viewer", "read", &["s"]);
    let mut cluster = secured(&secrets, 1).await;
    let transact = |operation: Value| {
        cluster[0]
            .with_token(Some(&reader))
            .post("/v1/spaces/s/transactions", json!({"operations": [operation]}))
    };
    transact(json!({"op": "get", "type": "t", "id": "1", "if": {"a": "x".repeat(257 << 10)}}))
        .await
        .refused(ErrorCode::TooLarge);
    transact(json!({"op": "delete", "type": "t", "id": "1"})).await.refused(ErrorCode::Forbidden);
    wait_for_log(&cluster[0], "token=\"viewer\"").await;

    cluster[0].put(T, "{}").key("k").await.expect(200);
    cluster[0].put("/v1/spaces/other", json!({"partitions": 1})).key("k").await.expect(201);

    let unready = cluster.prepare_node().use_tokens(&secrets);
    unready.spawn();
    unready.wait_alive().await;
    for (token, told) in [(None, false), (Some(reader), false), (Some(secrets.read("admin.token")), true)] {
        for probe in ["/readyz", "/trafficz"] {
            let detail =
                unready.with_token(token.as_deref()).get(probe).await.refused(ErrorCode::Unavailable);
            assert_eq!(detail.contains("is told why"), !told, "{detail}");
        }
    }
}
