//! `import` and `export` against a cluster. How files are read is tested beside the importer.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use super::{command, fails, json_lines, json_of, run, save};
use crate::harness::*;

fn sorted_lines(text: &str) -> Vec<&str> {
    let mut lines: Vec<_> = text.lines().collect();
    lines.sort_unstable();
    lines
}

#[tokio::test]
async fn a_piped_table_of_many_chunks_is_imported_whole_and_export_is_quiet_on_a_closed_pipe() {
    const ROWS: u64 = 9000;
    let cluster = Cluster::start(1).await;
    let mut import = command(&cluster, "import s t - --id n.o --json");
    let mut import =
        import.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let rows: String = (0..ROWS).map(|n| format!("{n};{n},5\r\n")).collect();
    import.stdin.take().unwrap().write_all(format!("n.o;half\r\n{rows}").as_bytes()).unwrap();
    let output = import.wait_with_output().unwrap();
    let notes = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success() && notes.contains("semicolons") && !notes.contains('\x1b'), "{notes}");
    assert_eq!(serde_json::from_slice::<Value>(&output.stdout).unwrap()["written"], ROWS);

    assert_eq!(run(&cluster, "get s t 77").await.ok(), "{\"n.o\":77,\"half\":77.5}\n");
    let exported = json_lines(&cluster, "export s t").await;
    assert_eq!(
        exported.iter().map(|row| row["n.o"].as_u64().unwrap() + 1).sum::<u64>(),
        ROWS * (ROWS + 1) / 2
    );

    for format in ["jsonl", "csv"] {
        let mut export = command(&cluster, &format!("export s t --format {format}"));
        let mut export = export.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        BufReader::new(export.stdout.take().unwrap()).read_line(&mut String::new()).unwrap();
        let output = export.wait_with_output().unwrap();
        assert_eq!((output.status.code(), &output.stderr[..]), (Some(0), &b""[..]));
    }
    fails(&cluster, "export s typo", 3, "type_not_found").await;
}

#[tokio::test]
async fn a_bad_file_changes_nothing_unless_its_bad_rows_are_to_be_skipped() {
    let cluster = Cluster::start(1).await;
    save(&cluster, "bad.csv", "id,name\n1,ann\n2\n1,bob\n3,cy\n");
    let refused = fails(&cluster, "import s t bad.csv --id id", 7, "2 bad rows").await;
    assert!(
        refused.stderr.contains("line 3: ") && refused.stderr.contains("line 4: the id \"1\" is repeated")
    );
    cluster[0].get("/v1/spaces/s").await.refused(ErrorCode::SpaceNotFound);

    let skipped = run(&cluster, "import s t bad.csv --id id --skip-bad-rows").await;
    assert!(skipped.stderr.contains("line 3 is skipped") && skipped.ok().contains("skipped 2 bad rows"));
    assert_eq!(
        sorted_lines(&run(&cluster, "export s t --format csv").await.ok()),
        ["1,ann", "3,cy", "id,name"]
    );
    // The declared id field counts without the flag too.
    fails(&cluster, "import s t bad.csv", 7, "2 bad rows").await;
    fails(&cluster, "import s t missing.csv", 7, "cannot open").await;
}

#[tokio::test]
async fn a_document_that_the_cluster_refuses_is_named_by_line_and_indexes_survive_an_import() {
    let cluster = Cluster::start(1).await;
    cluster.create_space("s", json!({"partitions": 1})).await;
    run(&cluster, "index create s t mail --unique").await.ok();
    save(&cluster, "users.csv", "id,mail\n1,a\n2,b\n3,a\n4,c\n");
    let refused = fails(&cluster, "import s t users.csv --id id", 7, "refused 1 document").await;
    assert!(refused.stderr.contains("line 4: "), "{}", refused.stderr);
    assert_eq!(json_of(&cluster, "query s t --count").await["count"], 3);
}

#[tokio::test]
async fn envelopes_carry_ids_routing_leases_and_exact_numbers_to_another_space() {
    let cluster = Cluster::start(1).await;
    cluster.create_space("s", json!({"partitions": 2})).await;
    run(&cluster, "type declare s t --routing by").await.ok();
    run(&cluster, "put s t ../a --routing ann --lease 1h '{\"by\":\"ann\",\n\"n\":1.10}'").await.ok();
    run(&cluster, r#"put s t ../a --routing bob {"by":"bob","n":123456789012345678901234}"#).await.ok();
    save(&cluster, "dump", run(&cluster, "export s t --envelopes").await.ok());

    fails(&cluster, "import copy t dump --envelopes", 7, "2 bad rows").await;
    run(&cluster, "import copy t dump --envelopes --routing by").await.ok();
    assert_eq!(run(&cluster, "get copy t ../a --routing ann").await.ok(), "{\"by\":\"ann\",\"n\":1.10}\n");
    assert!(
        run(&cluster, "export copy t --where 'n > 2'").await.ok().ends_with(":123456789012345678901234}\n")
    );
    let copies = json_lines(&cluster, "export copy t --envelopes").await;
    let leased: Vec<_> =
        copies.iter().filter(|entry| entry["lease"].is_string()).map(|entry| &entry["routing"]).collect();
    assert_eq!((copies.len(), leased), (2, vec![&json!("ann")]));
}
