//! The commands on entries, types and indexes.

use super::{command, fails, json_lines, json_of, run, save};
use crate::harness::*;

async fn with_orders() -> Cluster {
    let cluster = Cluster::start(1).await;
    cluster.create_space("s", json!({"partitions": 2})).await;
    save(&cluster, "orders.csv", "no,by,total\n1,ann,30\n2,bob,80\n3,ann,120\n");
    run(&cluster, "import s t orders.csv --id no").await.ok();
    cluster
}

#[tokio::test]
async fn one_entry_is_put_read_and_deleted_under_conditions() {
    let cluster = Cluster::start(1).await;
    cluster.create_space("s", json!({"partitions": 1})).await;
    save(&cluster, "saved.json", "\u{FEFF}{\r\n  \"name\": \"Zoë\"\r\n}\r\n");
    let version = json_of(&cluster, "put s t a/b @saved.json --if-absent").await["version"].clone();
    assert_eq!(run(&cluster, "get s t a/b").await.ok(), "{\"name\":\"Zoë\"}\n");
    assert_eq!(json_of(&cluster, "get s t a/b").await["version"], version);

    fails(&cluster, "put s t a/b {} --if-absent", 4, "precondition_failed").await;
    fails(&cluster, "put s t a/b {name:1}", 7, "not a JSON object").await;
    fails(&cluster, "delete s t a/b --if-version 999999", 4, "precondition_failed").await;
    run(&cluster, &format!("delete s t a/b --if-version {version}")).await.ok();
    fails(&cluster, "get s t a/b", 3, "has no entry \"a/b\"").await;
}

#[tokio::test]
async fn query_prints_tables_for_people_and_json_for_scripts() {
    let cluster = with_orders().await;
    let table = run(&cluster, "query s t 'total > ?' --param 20 --order-by -total --limit 2").await;
    assert_eq!(table.stderr, "2 entries; there are more (see --limit)\n");
    assert_eq!(table.ok(), "ID  no  by   total\n 3   3  ann    120\n 2   2  bob     80\n");
    assert_eq!(
        run(&cluster, "query s t --group-by by --aggregate sum(total) --aggregate n=count(*) --order-by by")
            .await
            .ok(),
        "by   sum(total)  n\nann         150  2\nbob          80  1\n"
    );
    let found = json_lines(&cluster, r#"query s t '"by" = ?' --param bob --select total --json"#).await;
    assert_eq!(found.iter().map(|entry| &entry["value"]).collect::<Vec<_>>(), [&json!({"total": 80})]);
    fails(&cluster, "query s t 'total >'", 7, "invalid_query").await;
}

#[tokio::test]
async fn an_index_is_built_used_and_dropped_without_touching_the_rest() {
    let cluster = with_orders().await;
    assert_eq!(json_of(&cluster, "index create s t total").await["state"], "ready");
    run(&cluster, "index create s t by,total").await.ok();
    assert_eq!(json_of(&cluster, "query s t 'total = 80' --explain").await["indexes"], json!(["total"]));
    fails(&cluster, "index drop s t totl", 3, "did you mean `total`").await;
    run(&cluster, "index drop s t total").await.ok();
    assert_eq!(
        run(&cluster, "index list s t").await.ok(),
        "INDEX     UNIQUE  STATE\nby,total  no      ready\n"
    );
    assert_eq!(json_of(&cluster, "type list s").await["types"][0]["id"], "no");
}

#[tokio::test]
async fn watch_sees_what_take_and_clear_remove() {
    let cluster = with_orders().await;
    let watch = Process::spawn(
        &mut command(&cluster, "watch s t 'total > 50' --limit 2"),
        &cluster.dir().join("watch"),
    );
    wait_until("it watches", async || watch.stderr().contains("watching s/t")).await;

    assert_eq!(
        run(&cluster, "take s t --order-by -total").await.ok(),
        "{\"no\":3,\"by\":\"ann\",\"total\":120}\n"
    );
    fails(&cluster, "take s t 'total > 100' --wait 100ms", 3, "no entry of s/t matches").await;
    fails(&cluster, "clear s t", 2, "delete 2 entries of s/t: pass --yes").await;
    assert_eq!(json_of(&cluster, "clear s t --yes").await["count"], 2);
    let seen = watch.finish().await.ok();
    assert!(seen.contains("take    3  {") && seen.contains("take    2  {"), "{seen}");
}
