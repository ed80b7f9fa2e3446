//! `/openapi.json`. `../outside/check.py` has schemathesis compare it with a node's replies.

use std::collections::BTreeSet;

use reqwest::Method;

use crate::harness::*;

#[tokio::test]
async fn every_reference_leads_somewhere() {
    let cluster = Cluster::start(1).await;
    let reply = cluster[0].get("/openapi.json").await;
    let document = reply.ok();
    let text = reply.text();
    let references: BTreeSet<_> =
        text.split(r##""$ref":"#"##).skip(1).filter_map(|rest| rest.split('"').next()).collect();
    assert!(references.len() > 50, "{references:?}");
    for reference in references {
        assert!(document.pointer(reference).is_some(), "{reference}");
    }
}

#[tokio::test]
async fn each_path_has_the_methods_and_each_operation_the_parameters_that_are_described() {
    let cluster = Cluster::start(1).await;
    let document = cluster[0].get("/openapi.json").await.ok();
    for (template, operations) in document["paths"].as_object().unwrap() {
        let path = template.replace(['{', '}'], "");
        let operations = operations.as_object().unwrap();
        let refusal = cluster[0].request(Method::TRACE, &path).await.expect(405);
        let allowed: BTreeSet<_> =
            refusal.header("allow").unwrap().split(", ").map(str::to_lowercase).collect();
        assert_eq!(allowed, operations.keys().cloned().collect(), "{path}");

        for (method, operation) in operations {
            let in_query =
                operation["parameters"].as_array().unwrap().iter().filter(|one| one["in"] == "query");
            let described: BTreeSet<_> =
                in_query.map(|one| one["name"].as_str().unwrap()).chain(["timeout"]).collect();
            let request = cluster[0].request(method.to_uppercase().parse().unwrap(), format!("{path}?zzz=1"));
            let detail = request.await.refused(ErrorCode::InvalidRequest);
            assert_eq!(
                described,
                detail.split_once("Known: ").unwrap().1.split(", ").collect(),
                "{method} {path}"
            );
        }
    }
}
