//! Slow, idle, oversized and malformed input ends its own connection, and nothing else.

use futures_util::future::join_all;
use tokio::time::sleep;

use super::*;

const GET: &str = "GET /healthz HTTP/1.1\r\nhost: localhost\r\n\r\n";

async fn with_short_client_timeout() -> Cluster {
    Cluster::builder().flag("--client-timeout", "1s").prepare(1).await
}

/// Sends `start`, and then `drop` again and again. Returns what the node sent before it closed the connection.
async fn trickle(address: SocketAddr, start: impl AsRef<[u8]>, drop: &str) -> String {
    let (reader, mut writer) = send(address, start).await.into_split();
    let dripping = async {
        while writer.write_all(drop.as_bytes()).await.is_ok() {
            sleep(Duration::from_millis(50)).await;
        }
    };
    tokio::join!(read_until_closed(reader), timeout(TIMEOUT, dripping)).0
}

/// How many of a port's connections its node has accepted and not closed.
fn connections(address: SocketAddr) -> usize {
    let SocketAddr::V4(address) = address else { unreachable!() };
    let local = format!("{:08X}:{:04X}", u32::from_ne_bytes(address.ip().octets()), address.port());
    let table = std::fs::read_to_string("/proc/net/tcp").unwrap();
    let rows = table.lines().map(|row| row.split_whitespace().collect::<Vec<_>>());
    // The columns are the local address, the state, and the inode that only an accepted socket has.
    rows.filter(|row| row[1] == local && row[3] == "01" && row[9] != "0").count()
}

#[tokio::test]
async fn a_slow_or_malformed_request_is_cut_off() {
    let cluster = started(with_short_client_timeout().await).await;
    let put = format!("PUT {T}/entries/1 HTTP/1.1\r\nhost: localhost\r\n");
    let chunked = "transfer-encoding: chunked\r\n\r\n";
    let cases = [
        (String::new(), "", "408"),
        (format!("{put}x-slow: "), "a", "408"),
        (format!("{GET}{put}x-slow: "), "a", "408"),
        (format!("{put}content-length: 100000\r\n\r\n"), " ", "too slowly"),
        (format!("{put}{chunked}"), "1\r\n \r\n", "too slowly"),
        (format!("{put}origin: null\r\n{chunked}"), "1\r\n \r\n", "403"),
        (format!("{put}x-long: {}", "a".repeat(140 << 10)), "", ""),
        (format!("{put}content-length: 99999999999\r\n\r\n"), " ", "413"),
        (format!("{put}content-length: 2\r\ncontent-length: 3\r\n\r\n{{}}"), "", "400"),
        ("\u{1}\u{2}\u{3} nonsense\r\n\r\n".to_owned(), "", "400"),
    ];
    let address = cluster[0].address();
    let outcomes = cases.iter().map(async |(start, drop, expected)| {
        let words = match *drop {
            "" => read_until_closed(send(address, start).await).await,
            drop => trickle(address, start, drop).await,
        };
        assert!(words.contains(expected), "{start:.120}: {words}");
    });
    join_all(outcomes).await;
    cluster[0].get(format!("{T}/entries/1")).await.refused(ErrorCode::EntryNotFound);
}

#[tokio::test]
async fn a_client_that_never_reads_is_cut_off_and_one_that_waits_is_not() {
    let cluster = started(with_short_client_timeout().await).await;
    let address = cluster[0].address();
    let waiting = cluster[0].post("/v1/spaces/s/types/jobs/take", json!({"wait": "50s"})).into_future();
    let waiting = tokio::spawn(waiting);
    cluster[0].put(format!("{T}/entries/1"), json!({"text": "x".repeat(12 << 20)})).await.expect(201);

    let mut deaf = send(address, GET.replace("/healthz", &format!("{T}/entries/1"))).await;
    deaf.peek(&mut [0]).await.unwrap();
    // Only a write shows that the other end has gone, without reading.
    wait_until("the node has let go", async || deaf.write_all(GET.as_bytes()).await.is_err()).await;

    cluster[0].put("/v1/spaces/s/types/jobs/entries/1", "{}").await.expect(201);
    assert_eq!(waiting.await.unwrap().ok()["entries"][0]["id"], "1");
}

#[tokio::test]
async fn requests_may_be_pipelined_but_not_piled_up() {
    let mut cluster = started(Cluster::builder().prepare(1).await).await;
    let put =
        |id| format!("PUT {T}/entries/{id} HTTP/1.1\r\nhost: localhost\r\ncontent-length: 2\r\n\r\n{{}}");
    let mut socket = send(cluster[0].address(), (0..60).map(put).collect::<String>()).await;
    socket.peek(&mut [0]).await.unwrap();
    socket.write_all((60..100).map(put).collect::<String>().as_bytes()).await.unwrap();
    let mut replies = Vec::new();
    while String::from_utf8_lossy(&replies).matches("201 Created").count() < 100 {
        assert_ne!(timeout(TIMEOUT, socket.read_buf(&mut replies)).await.unwrap().unwrap(), 0);
    }

    // Behind a stream that never ends, each of these would stay in memory at 300 times its size.
    let pile = GET.replace("/healthz", &format!("{T}/events")) + &"GET / HTTP/1.1\r\n\r\n".repeat(3000);
    // The pause makes them arrive at once.
    cluster[0].pause();
    let socket = send(cluster[0].address(), pile).await;
    cluster[0].resume();
    read_until_closed(socket).await;
}

#[tokio::test]
async fn connections_beyond_the_limit_wait_their_turn() {
    let limit = std::thread::available_parallelism().unwrap().get() * 4;
    let mut cluster = with_short_client_timeout().await;
    cluster[0].flag("--max-connections", limit).start().await;
    let address = cluster[0].address();
    let silent = join_all((0..limit * 3).map(|_| send(address, ""))).await;
    let mut all_closed = std::pin::pin!(join_all(silent.into_iter().map(read_until_closed)));
    let mut most = 0;
    while timeout(Duration::from_millis(100), &mut all_closed).await.is_err() {
        most = most.max(connections(address));
    }
    // The table is not read at one instant, and actix counts a connection a moment late.
    assert!((1..=limit * 2).contains(&most), "{most} of {limit}");
    cluster[0].get("/healthz").await.expect(200);
}

#[tokio::test]
async fn a_stalled_or_false_handshake_is_cut_off_on_both_ports() {
    let secrets = Secrets::new();
    let mut cluster = with_short_client_timeout().await;
    cluster[0].use_tokens(&secrets).use_cluster_secret(&secrets).use_tls(&secrets).start().await;
    cluster.prepare_node().use_cluster_secret(&secrets).join.clear();
    cluster[1].start().await;

    let frame_of_100_megabytes = [&[1, 0][..], &(100_u32 << 20).to_le_bytes(), &[0; 12]].concat();
    let tls_record_of_16_kilobytes = [0x16, 3, 1, 0x40, 0];
    let ports = [cluster[0].address(), cluster[0].peer, cluster[1].peer];
    let outcomes = ports.map(async |port| {
        tokio::join!(
            async { read_until_closed(send(port, "").await).await },
            trickle(port, tls_record_of_16_kilobytes, "a"),
            trickle(port, &frame_of_100_megabytes, "a"),
            trickle(port, GET, "a"),
        )
    });
    join_all(outcomes).await;
    assert!(cluster[0].log().contains("too long") && cluster[1].log().contains("too long"));

    // A crowd that says nothing keeps no peer out, and only so many of them are kept.
    let mut crowd = Vec::new();
    for _ in 0..400 {
        crowd.push(send(cluster[0].peer, "").await);
    }
    cluster
        .prepare_node()
        .use_tokens(&secrets)
        .use_cluster_secret(&secrets)
        .use_tls(&secrets)
        .join
        .truncate(1);
    cluster[2].start().await;
    assert!(connections(cluster[0].peer) < 300);
}

#[tokio::test]
async fn a_slow_upload_gives_way_to_requests_that_wait_for_its_memory() {
    let cluster = started(Cluster::builder().flag("--client-timeout", "1h").prepare(1).await).await;
    let head = format!("POST {T}/entries HTTP/1.1\r\nhost: localhost\r\ncontent-length: 60000000\r\n\r\n");
    let put = |timeout| cluster[0].put(format!("{T}/entries/1?timeout={timeout}"), "{}");
    let (words, _) = tokio::join!(trickle(cluster[0].address(), head, " "), async {
        wait_until("the upload has all the memory", async || put("50ms").await.status == 429).await;
        put("50s").await.ok()
    });
    assert!(words.contains("429") && words.contains("other requests waited"), "{words}");
}

#[tokio::test]
async fn large_replies_are_refused_while_too_many_are_unread() {
    let cluster = started(Cluster::builder().flag("--client-timeout", "1h").prepare(1).await).await;
    let node = &cluster[0];
    let large = format!("{T}/entries/1");
    let small = format!("{T}/entries/2");
    node.put(&large, json!({"text": "x".repeat(12 << 20)})).await.expect(201);
    let mut deaf = Vec::new();
    for _ in 0..5 {
        deaf.push(send(node.address(), GET.replace("/healthz", &large)).await);
        deaf.last().unwrap().peek(&mut [0]).await.unwrap();
    }
    node.get(&large).await.refused(ErrorCode::Overloaded);
    let get = json!({"operations": [{"op": "get", "type": "t", "id": "1"}]});
    node.post("/v1/spaces/s/transactions", get).await.refused(ErrorCode::Overloaded);
    node.put(&small, "{}").await.expect(201);
    node.get(&small).await.expect(200);
    // What a take has removed must be delivered.
    assert!(node.delete(&large).await.expect(200).body.len() > 12 << 20);
}

#[tokio::test]
async fn a_waiting_take_ends_with_its_connection_whatever_is_pipelined_behind_it() {
    let cluster = started(Cluster::builder().prepare(1).await).await;
    let take =
        format!("POST {T}/take HTTP/1.1\r\nhost: localhost\r\ncontent-length: 13\r\n\r\n{{\"wait\":\"4m\"}}");
    let mut socket = send(cluster[0].address(), take + &GET.repeat(20)).await;
    cluster[0].post(format!("{T}/take"), json!({"wait": "200ms"})).await.ok();
    socket.write_all(GET.as_bytes()).await.unwrap();
    socket.shutdown().await.unwrap();
    assert_eq!(read_until_closed(socket).await, "");
    cluster[0].put(format!("{T}/entries/1"), "{}").await.expect(201);
    cluster[0].get(format!("{T}/entries/1")).await.expect(200);
}
