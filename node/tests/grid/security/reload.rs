//! Credentials change while a node runs.

use super::*;

#[tokio::test]
async fn tokens_follow_their_file_and_a_bad_file_changes_nothing() {
    let secrets = Secrets::new();
    let original = secrets.read("tokens.toml");
    let leaving = secrets.add_token("leaving", "read", &[]);
    let mut cluster = secured(&secrets, 1).await;
    let admin = cluster[0].http();
    let leaving = cluster[0].with_token(Some(&leaving));
    let subscribe =
        async |http: &Http| http.get(format!("{T}/events")).open().await.unwrap().error_for_status().unwrap();
    let revoked_stream = subscribe(&leaving).await;
    let mut kept_stream = subscribe(&admin).await;

    secrets.write("tokens.toml", "[[token]]\nname = ");
    wait_for_log(&cluster[0], "stay as they were").await;
    leaving.get("/v1/spaces").await.expect(200);
    admin.with_token(None).get("/v1/spaces").await.refused(ErrorCode::Unauthenticated);
    cluster[0].process().signal(Signal::Hangup);
    wait_until("SIGHUP has it try again", async || {
        cluster[0].log().matches("stay as they were").count() == 2
    })
    .await;

    secrets.write("tokens.toml", original);
    let arriving = admin.with_token(Some(&secrets.add_token("arriving", "write", &[])));
    wait_until("the new token works", async || arriving.get("/v1/spaces").await.is_success()).await;
    leaving.get("/v1/spaces").await.refused(ErrorCode::Unauthenticated);
    arriving.put(format!("{T}/entries/1"), r#"{"after":1}"#).await.expect(201);

    let events = revoked_stream.text().await.unwrap();
    assert!(
        events.contains("event: error") && events.contains("revoked") && !events.contains("after"),
        "{events}"
    );
    while !String::from_utf8_lossy(&kept_stream.chunk().await.unwrap().unwrap()).contains("after") {}
}

#[tokio::test]
async fn a_renewed_certificate_is_served_without_a_restart() {
    let secrets = Secrets::new();
    let cluster = secured(&secrets, 1).await;
    let named = async || {
        let client =
            Http::builder(Some(&secrets.read("ca.pem"))).resolve("n1.grid.test", cluster[0].address());
        client
            .build()
            .unwrap()
            .get(format!("https://n1.grid.test:{}/healthz", cluster[0].address().port()))
            .send()
            .await
    };
    assert!(named().await.is_err());
    secrets.make(&["--renew", "--host", "*.grid.test"]);
    eventually("the certificate has the new name", named).await;
}
