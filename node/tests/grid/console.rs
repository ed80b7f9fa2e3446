//! The web console's files. `../outside/check.py` uses the console in a browser.

use crate::harness::*;

#[tokio::test]
async fn every_file_of_the_console_is_in_the_binary_and_confined_to_its_origin() {
    let cluster = Cluster::start(1).await;
    for file in
        std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../server/src/console/files")).unwrap()
    {
        let file = file.unwrap();
        let reply = cluster[0].get(format!("/console/{}", file.file_name().display())).await.expect(200);
        assert_eq!(reply.body, std::fs::read(file.path()).unwrap());
        let policy = reply.header("content-security-policy").unwrap();
        assert!(policy.starts_with("default-src 'none';") && !policy.contains("unsafe"), "{policy}");
    }
    for path in ["/console", "/console/"] {
        let page = cluster[0].get(path).await.expect(200);
        assert_eq!(page.header("content-type"), Some("text/html; charset=utf-8"));
    }
    for path in ["/console/missing.js", "/console/..%2Fmod.rs"] {
        cluster[0].get(path).await.refused(ErrorCode::NotFound);
    }
}
