//! Bad requests get an error that names the cause, and change nothing.

use reqwest::Method;
use tiergrid_api::limits::{BODY_BYTES_MAX, DOCUMENT_BYTES_MAX, NESTING_MAX, PAGE_ENTRIES_MAX};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::harness::*;

const T: &str = "/v1/spaces/s/types/t";

#[tokio::test]
async fn a_malformed_request_is_told_what_is_wrong() {
    use ErrorCode::{InvalidRequest, MethodNotAllowed, NotFound, SpaceNotFound};
    let cluster = Cluster::start(1).await;
    cluster.create_space("s", json!({"partitions": 2})).await;
    let cases: [(Method, &str, &[u8], ErrorCode, &str); _] = [
        (Method::PUT, "/entries/1", b"", InvalidRequest, ""),
        (Method::PUT, "/entries/1", b"[1]", InvalidRequest, "object"),
        (Method::PUT, "/entries/1", b"{\"a\":}", InvalidRequest, "6"),
        (Method::PUT, "/entries/1", b"{}{}", InvalidRequest, ""),
        (Method::PUT, "/entries/1", b"{\"a\":\"\xff\"}", InvalidRequest, ""),
        (Method::PUT, "/entries/1?timout=1s", b"{}", InvalidRequest, "`timeout`"),
        (Method::PUT, "/entries/1?timeout=soon", b"{}", InvalidRequest, "soon"),
        (Method::PUT, "/entries/1?routing=a", b"{}", InvalidRequest, "routing"),
        (Method::GET, "/entries/1?consistency=quorom", b"", InvalidRequest, "`quorum`"),
        (Method::POST, "/get", b"{\"idz\":[]}", InvalidRequest, "`ids`"),
        (Method::POST, "/get", b"{\"ids\":[1.5]}", InvalidRequest, "1.5"),
        (Method::PUT, "", b"{\"rooting\":\"a\"}", InvalidRequest, "`routing`"),
        (Method::GET, "/nothing", b"", NotFound, ""),
        (Method::POST, "/entries/1", b"{}", MethodNotAllowed, "PUT"),
    ];
    for (method, path, body, code, named) in cases {
        let detail = cluster[0].request(method, format!("{T}{path}")).body(body).await.refused(code);
        assert!(detail.contains(named), "{path} {}: {detail}", body.escape_ascii());
    }
    cluster[0].get(T).await.refused(ErrorCode::TypeNotFound);

    let missing = cluster[0].put("/v1/spaces/nowhere/types/t/entries/1", "{}").await;
    assert!(missing.refused(SpaceNotFound).contains("nowhere"));
    assert!(missing.json()["status"] == 404 && missing.json()["title"].is_string(), "{missing:?}");
}

#[tokio::test]
async fn limits_hold_exactly() {
    let cluster = Cluster::builder().flag("--memory", "1g").start(3).await;
    cluster.create_space("s", json!({"partitions": 1})).await;
    let backup = &cluster[(cluster.primary_of("s", "1").await + 1) % 3];
    let entry = format!("{T}/entries/1?timeout=50s");

    let nested = |depth: usize| format!("{{\"a\":{}{}}}", "[".repeat(depth - 1), "]".repeat(depth - 1));
    backup.put(&entry, nested(NESTING_MAX)).await.expect(201);
    backup.put(&entry, nested(NESTING_MAX + 1)).await.refused(ErrorCode::InvalidRequest);
    backup.put(&entry, nested(500_000)).await.refused(ErrorCode::InvalidRequest);

    let ids = |count: u32| json!({"ids": (0..count).collect::<Vec<_>>()});
    backup.post(format!("{T}/get"), ids(PAGE_ENTRIES_MAX)).await.expect(200);
    let too_many = backup.post(format!("{T}/get"), ids(PAGE_ENTRIES_MAX + 1)).await;
    assert!(matches!(too_many.status, 400 | 413) && too_many.text().contains("10000"), "{too_many:?}");

    let sized = |bytes: usize| format!("{{\"a\":\"{}\"}}", "x".repeat(bytes - 8));
    backup.put(&entry, sized(DOCUMENT_BYTES_MAX)).key("largest").await.expect(200);
    assert_eq!(backup.get(&entry).await.expect(200).body.len(), DOCUMENT_BYTES_MAX);

    // The length alone is refused, so the body need not be sent.
    for (request, length) in
        [("PUT {T}/entries/1", DOCUMENT_BYTES_MAX + 1), ("POST {T}/entries", BODY_BYTES_MAX + 1)]
    {
        let mut socket = tokio::net::TcpStream::connect(backup.address()).await.unwrap();
        let head = format!(
            "{} HTTP/1.1\r\nhost: localhost\r\ncontent-length: {length}\r\n\r\n",
            request.replace("{T}", T)
        );
        socket.write_all(head.as_bytes()).await.unwrap();
        let mut status = [0; 12];
        tokio::time::timeout(TIMEOUT, socket.read_exact(&mut status)).await.unwrap().unwrap();
        assert_eq!(&status, b"HTTP/1.1 413");
    }
    cluster.verify("s").await;
}
