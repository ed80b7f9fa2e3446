//! `tiergrid dev`.

use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

use crate::harness::*;

const ORDERS: &str = "/v1/spaces/sample/types/order";

fn listens(port: u16) -> bool {
    TcpStream::connect((Ipv4Addr::LOCALHOST, port)).is_ok()
}

fn ports_from(first: u16) -> impl Iterator<Item = u16> {
    (first..first + 3).flat_map(|port| [port, port + 100])
}

/// `dev` listens on 127.0.0.1, which all test runs share, so each run starts its search elsewhere.
fn free_ports() -> u16 {
    static TRIED: AtomicU32 = AtomicU32::new(0);
    let candidate = |_| {
        let slot = (std::process::id() * 8 + TRIED.fetch_add(1, Ordering::Relaxed)) % 1250;
        (10_000 + slot / 25 * 200 + slot % 25 * 4) as u16
    };
    (0..100).map(candidate).find(|first| !ports_from(*first).any(listens)).unwrap()
}

fn dev(dir: &Path, port: u16) -> Command {
    let mut command = tiergrid(["dev", "--memory", "256m", "--port", &port.to_string()]);
    command.current_dir(dir);
    command
}

/// Gives what it has printed.
async fn wait_ready(process: &mut Process) -> String {
    wait_until("dev is ready", async || {
        assert!(process.status().is_none(), "{}", process.stderr());
        process.stdout().contains("Ctrl-C")
    })
    .await;
    process.stdout()
}

async fn start(dir: &Path, port: u16) -> (Process, Http) {
    let mut process = Process::spawn(&mut dev(dir, port), &dir.join(port.to_string()));
    wait_ready(&mut process).await;
    (process, Http::new(format!("http://127.0.0.1:{port}")))
}

#[tokio::test]
async fn ctrl_c_stops_all_nodes_and_the_data_is_there_next_time() {
    let room = Cluster::builder().prepare(0).await;
    let port = free_ports();
    let (mut first, http) = start(room.dir(), port).await;
    assert_eq!(http.get("/v1/cluster").await.ok()["nodes"].as_array().unwrap().len(), 3);
    assert_eq!(http.read_all(ORDERS, json!({"limit": 1000})).await.len(), 1000);

    let printed = first.stdout();
    let commands: Vec<_> = printed.lines().filter(|line| line.starts_with("  curl ")).collect();
    assert!(commands.len() >= 3, "{printed}");
    for command in commands {
        Process::run(Command::new("sh").args(["-c", &format!("{command} -sS --fail --noproxy '*'")]))
            .await
            .ok();
    }
    http.delete(format!("{ORDERS}/entries/1")).await.ok();

    Process::run(&mut dev(room.dir(), free_ports())).await.fails_with(&["node n", "tiergrid-data/n"]);

    first.signal(Signal::Interrupt);
    first.finish().await.ok();
    assert!(!ports_from(port).any(listens));
    Process::run(dev(room.dir(), port).args(["--nodes", "1"])).await.fails_with(&["--nodes 3"]);

    let (mut second, http) = start(room.dir(), free_ports()).await;
    http.get(format!("{ORDERS}/entries/1001")).await.ok();
    http.get(format!("{ORDERS}/entries/1")).await.refused(ErrorCode::EntryNotFound);
    second.signal(Signal::Terminate);
    second.finish().await.ok();
}

#[tokio::test]
async fn a_killed_node_is_reported_and_none_outlives_dev() {
    let room = Cluster::builder().prepare(0).await;
    let port = free_ports();
    let (process, http) = start(room.dir(), port).await;
    let printed = process.stdout();
    let n2 = printed.lines().find(|line| line.starts_with("  n2 ")).unwrap();
    let pid = n2.split_whitespace().skip_while(|word| *word != "pid").nth(1).unwrap();
    Process::run(Command::new("sh").args(["-c", &format!("kill -9 {pid}")])).await.ok();

    wait_until("the end is reported", async || process.stderr().contains("n2 ended (signal: 9")).await;
    http.get(format!("{ORDERS}/entries/7")).await.ok();
    wait_until("n2 is back", async || listens(port + 1)).await;

    drop(process);
    wait_until("the nodes are gone", async || !ports_from(port).any(listens)).await;
}

#[tokio::test]
async fn a_taken_port_is_named() {
    let dir = tempfile::tempdir().unwrap();
    let port = free_ports();
    let _taken = TcpListener::bind((Ipv4Addr::LOCALHOST, port + 1)).unwrap();
    Process::run(&mut dev(dir.path(), port))
        .await
        .fails_with(&[&format!("127.0.0.1:{}", port + 1), "--port"]);
    assert!(!dir.path().join("tiergrid-data").exists());
}

#[tokio::test]
async fn a_secure_cluster_prints_commands_that_get_in() {
    let room = Cluster::builder().prepare(0).await;
    let port = free_ports();
    let mut process =
        Process::spawn(dev(room.dir(), port).args(["--secure", "--nodes", "2"]), &room.dir().join("dev"));
    let printed = wait_ready(&mut process).await;
    let commands =
        printed.lines().filter(|line| line.starts_with("  curl ") || line.starts_with("  export "));
    let script = commands.collect::<Vec<_>>().join("\n").replace("curl ", "curl -sS --fail --noproxy '*' ");
    assert!(Process::run(Command::new("sh").args(["-ec", &script])).await.ok().contains("coordinator"));

    let url = format!("localhost:{port}");
    let mut status = tiergrid(["status", "--url", &url, "--tls-ca", "tiergrid-data/credentials/ca.pem"]);
    Process::run(status.current_dir(room.dir())).await.fails_with(&["token"]);
}
