//! A node's settings: the file, variables and flags.

use std::fs;
use std::io::Write;
use std::path::Path;

use rustix::process::{Resource, getrlimit};

use crate::harness::*;

async fn check(file: impl AsRef<[u8]>, variables: &[(&str, &str)], flags: &[&str]) -> Finished {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("node.toml"), file).unwrap();
    let mut command = tiergrid(["config", "check", "--json"]);
    Process::run(command.arg(dir.path().join("node.toml")).args(flags).envs(variables.iter().copied())).await
}

/// Says what a test could check on this machine. Unlike `eprintln!`, it also shows when the test passes.
fn report(outcome: &str) {
    std::io::stderr().write_all(format!("settings: {outcome}\n").as_bytes()).unwrap();
}

/// A field of this process's `/proc/self/status`, or nothing if the kernel lacks it. A node inherits those read here.
fn own_status(field: &str) -> String {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let value = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
    value.unwrap_or_default().trim().to_owned()
}

const FILE: &str = "\u{feff}name = \"a\"\r\ndata = \"d\"\r\n[memory]\r\nsize = \"128m\"\r\n";

#[tokio::test]
async fn flags_override_variables_and_variables_the_file() {
    let shown = |finished: Finished| {
        let settings: Value = serde_json::from_str(&finished.ok()).unwrap();
        json!([settings["name"], settings["memory"]])
    };
    let variables = [("TIERGRID_NAME", "b"), ("TIERGRID_MEMORY_SIZE", "129m")];
    assert_eq!(shown(check(FILE, &[], &[]).await), json!(["a", 128 << 20]));
    assert_eq!(shown(check(FILE, &variables, &[]).await), json!(["b", 129 << 20]));
    assert_eq!(
        shown(check(FILE, &variables, &["--name", "c", "--memory", "130m"]).await),
        json!(["c", 130 << 20])
    );
}

#[tokio::test]
async fn a_file_is_read_as_editors_save_it() {
    let text = "name = 'a'\rdata = 'café'\r";
    let utf_16: Vec<u8> =
        [0xfeff].into_iter().chain(text.encode_utf16()).flat_map(u16::to_le_bytes).collect();
    for saved in [text.into(), utf_16, text.chars().map(|letter| letter as u8).collect()] {
        assert!(check(saved, &[], &[]).await.ok().contains(r#""data":"café""#));
    }
}

#[tokio::test]
async fn another_code_page_is_refused_unless_only_a_comment_is_in_it() {
    let saved = |text: &str| encoding_rs::WINDOWS_1251.encode(text).0.into_owned();
    check(saved("name = 'a'\ndata = '/данные/узел'"), &[], &[]).await.fails_with(&["encoding", "UTF-8"]);
    assert!(
        check(saved("name = 'a' # первый узел\ndata = 'd'"), &[], &[]).await.ok().contains(r#""data":"d""#)
    );
}

#[tokio::test]
async fn a_wrong_setting_is_named() {
    check(format!("{FILE}low_watermak = 70"), &[], &[]).await.fails_with(&["low_watermak", "low_watermark"]);
    check(format!("{FILE}low_watermark = 90"), &[], &[]).await.fails_with(&["low_watermark", "order"]);
    check(FILE, &[("TIERGRID_OFF_HEAP_PAGE_SIZE", "3m")], &[]).await.fails_with(&["off_heap.page_size"]);
    check(FILE, &[], &["--set", "memory.lock=maybe"]).await.fails_with(&["memory.lock", "maybe"]);
    check(FILE, &[], &["--memory", "100000g"]).await.fails_with(&["available"]);
    check("name = ", &[], &[]).await.fails_with(&["node.toml", "line 1"]);
    check("name = \"a\"", &[], &[]).await.fails_with(&["--data"]);
}

#[tokio::test]
async fn workers_keep_to_their_cpus_and_pages_come_from_the_stated_directory() {
    let allowed = own_status("Cpus_allowed_list");
    let cpu = allowed.split(['-', ',']).next().unwrap();
    let mut cluster = Cluster::builder().prepare(1).await;
    let file = cluster.dir().join("node.toml");
    let pages = cluster.dir().join("pages");
    fs::create_dir(&pages).unwrap();
    let settings = format!(
        "thread_affinity = [\"{cpu}\"]\n[memory]\nsize = \"256m\"\n\
         [off_heap.persistent_memory]\nmode = \"mounted\"\ndirectories = [{{path = {pages:?}}}]"
    );
    fs::write(&file, settings).unwrap();
    cluster[0].flag("--config", file.display()).start().await;
    cluster.create_space("s", json!({"storage": {"driver": "memory"}})).await;
    cluster[0].put("/v1/spaces/s/types/t/entries/a", json!({})).await.expect(201);

    let process = format!("/proc/{}", cluster[0].process().id());
    assert!(fs::read_to_string(format!("{process}/maps")).unwrap().contains(pages.to_str().unwrap()));
    let threads = fs::read_dir(format!("{process}/task")).unwrap().flatten();
    let statuses = threads.filter_map(|thread| fs::read_to_string(thread.path().join("status")).ok());
    let workers: Vec<_> =
        statuses.filter(|status| status.contains("\tgrid-raft") || status.contains("\tgrid-apply")).collect();
    assert!(
        workers.len() >= 2
            && workers.iter().all(|status| status.contains(&format!("Cpus_allowed_list:\t{cpu}\n")))
    );
    if allowed == cpu {
        report("only one CPU is allowed, so the workers' affinity proves nothing");
    } else {
        report(&format!("the workers were pinned to CPU {cpu} of {allowed}"));
    }
}

/// Whether a node can lock its memory here. `None` if that cannot be told in advance.
fn can_lock_memory() -> Option<bool> {
    const CAP_IPC_LOCK: u64 = 1 << 14;
    if getrlimit(Resource::Memlock).maximum.is_none() {
        return Some(true);
    }
    if u64::from_str_radix(&own_status("CapEff"), 16).unwrap() & CAP_IPC_LOCK == 0 {
        return Some(false);
    }
    // The capability lifts the limit only in the initial user namespace, which maps every id to itself.
    let ids = fs::read_to_string("/proc/self/uid_map").ok()?;
    ids.split_whitespace().eq(["0", "0", "4294967295"]).then_some(true)
}

#[tokio::test]
async fn memory_is_locked_or_the_limit_is_named() {
    let mut cluster = Cluster::builder().flag("--set", "memory.lock=true").prepare(1).await;
    cluster[0].spawn();
    let status = format!("/proc/{}/status", cluster[0].process().id());
    let is_locked = eventually("it has locked its pages, or has ended", async || {
        if cluster[0].process().status().is_some() {
            return Ok(false);
        }
        let status = fs::read_to_string(&status).unwrap_or_default();
        let is_locked = status.lines().any(|line| line.starts_with("VmLck:") && !line.ends_with(" 0 kB"));
        if is_locked { Ok(true) } else { Err(status) }
    })
    .await;
    report(if is_locked { "memory was locked" } else { "memory was not locked: only the refusal is tested" });
    assert!(is_locked || cluster[0].log().contains("RLIMIT_MEMLOCK"));
    if let Some(expected) = can_lock_memory() {
        assert_eq!(is_locked, expected, "the limit and the capabilities say otherwise");
    }
}

/// Whether nothing here can keep a node from binding pages to NUMA node 0. A seccomp filter might: Docker's does.
fn numa_binding_must_work() -> bool {
    Path::new("/sys/devices/system/node/node0").exists()
        && own_status("Mems_allowed_list").split(['-', ',']).next() == Some("0")
        && own_status("Seccomp") == "0"
}

#[tokio::test]
async fn pages_are_bound_to_the_named_numa_node_or_the_refusal_is_named() {
    let mut cluster = Cluster::builder().prepare(1).await;
    cluster[0].flag("--set", "off_heap.persistent_memory={mode='system_memory',numa_nodes=[0]}").spawn();
    let maps = format!("/proc/{}/numa_maps", cluster[0].process().id());
    let is_bound = eventually("a page is bound, or the node has ended", async || {
        if cluster[0].process().status().is_some() {
            return Ok(false);
        }
        let _ = cluster[0].put("/v1/spaces/s", json!({"storage": {"driver": "memory"}})).try_send().await;
        let is_bound = fs::read_to_string(&maps).unwrap_or_default().contains(" bind:0 ");
        if is_bound { Ok(true) } else { Err("no mapping is bound") }
    })
    .await;
    report(if is_bound {
        "pages were bound to NUMA node 0"
    } else {
        "no pages were bound to a NUMA node: only the refusal is tested"
    });
    assert!(is_bound || cluster[0].log().contains("NUMA"));
    assert!(is_bound || !numa_binding_must_work(), "this machine allows the binding");
}
