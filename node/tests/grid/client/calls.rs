//! What calls on single entries promise: any id, one effect, honest errors, shared requests.

use futures_util::future::{join_all, try_join_all};
use tiergrid_client::{Client, Error, Key};

use super::behind_relay;
use crate::harness::*;

const ODD_IDS: [&str; 12] =
    ["a/b", "..", ".", "-", "%", "%2F", "a b", " ", "é東😀", "a+b&c=d?#", "a/lease", "\0\n"];

#[tokio::test]
async fn any_id_works_alone_and_in_a_batch() {
    let (_cluster, _relay, entries) = behind_relay().await;
    for id in ODD_IDS {
        assert!(entries.put(id, &json!({"id": id})).await.unwrap().created, "{id:?}");
        assert_eq!(entries.get(id).await.unwrap().unwrap().value["id"], id);
    }
    let deleted = try_join_all(ODD_IDS.map(|id| entries.delete(id).into_future())).await.unwrap();
    assert_eq!(
        deleted.into_iter().map(|entry| entry.unwrap().value["id"].clone()).collect::<Vec<_>>(),
        ODD_IDS
    );
    assert!(entries.get_all(ODD_IDS).await.unwrap().iter().all(Option::is_none));
}

#[tokio::test]
async fn an_impossible_name_or_id_fails_its_call_and_is_never_sent() {
    let (_cluster, relay, entries) = behind_relay().await;
    let client = Client::builder().direct(false).connect([&relay.url]).await.unwrap();
    assert_eq!(
        client.space("..").drop_with_data().await.unwrap_err().code(),
        Some(ErrorCode::InvalidRequest)
    );
    assert!(client.space("s").of::<Value>("../..").delete("s").await.unwrap_err().is_not_applied());
    assert_eq!(entries.delete("x".repeat(1025)).await.unwrap_err().code(), Some(ErrorCode::TooLarge));
    assert!(entries.delete(Key::routed("", 1)).await.is_err());
    assert_eq!(relay.take_requests("DELETE"), [""; 0]);
}

#[tokio::test]
async fn concurrent_calls_share_requests_and_each_gets_its_own_answer() {
    let (_cluster, relay, entries) = behind_relay().await;
    let taken = entries.put(150, &json!({"n": 150})).await.unwrap();
    assert_eq!(relay.take_requests("PUT").len(), 1, "a lone call goes alone");

    let value = |n| if n == 170 { json!("no object") } else { json!({"n": n}) };
    let puts = join_all((0..200).map(|n| entries.put(n, &value(n)).if_absent().into_future())).await;
    for (n, outcome) in puts.into_iter().enumerate() {
        match n {
            150 => assert_eq!(outcome.unwrap_err().code(), Some(ErrorCode::PreconditionFailed)),
            170 => assert_eq!(outcome.unwrap_err().code(), Some(ErrorCode::InvalidRequest)),
            _ => assert!(outcome.unwrap().created),
        }
    }
    assert!(relay.take_requests("/v1/spaces/s/").len() < 20);

    let gets = try_join_all((0..200).map(|n| entries.get(n).into_future())).await.unwrap();
    assert_eq!(gets[150].as_ref().unwrap().version, taken.version);
    for (n, entry) in gets.into_iter().enumerate() {
        assert_eq!(entry.map(|entry| entry.value), (n != 170).then(|| json!({"n": n})));
    }
    assert!(relay.take_requests("/v1/spaces/s/").len() < 20);
}

#[tokio::test]
async fn a_write_whose_reply_is_lost_is_applied_once() {
    let (_cluster, relay, entries) = behind_relay().await;
    relay.lose_replies(2);
    assert!(entries.put(1, &json!({"n": 1})).if_absent().await.unwrap().created);
    relay.lose_replies(2);
    assert_eq!(entries.delete(1).await.unwrap().unwrap().value["n"], 1);
    relay.lose_replies(2);
    assert_eq!(entries.put_all(&[json!({}), json!({})]).await.unwrap().len(), 2);
    assert_eq!(entries.describe().await.unwrap().entries, 2);
}

#[tokio::test]
async fn errors_tell_not_applied_from_unknown_and_the_key_settles_the_doubt() {
    let (mut cluster, relay, entries) = behind_relay().await;
    let direct = super::entries_at(cluster[0].url()).await.with_timeout(Duration::from_secs(1));

    relay.lose_replies(usize::MAX);
    let error =
        entries.with_timeout(Duration::from_secs(2)).put(1, &json!({})).if_absent().await.unwrap_err();
    assert!(!error.is_not_applied());
    let Error::Unknown { key, .. } = error else { panic!("{error}") };
    relay.lose_replies(0);
    assert!(entries.put(1, &json!({})).if_absent().idempotency_key(key).await.unwrap().created);

    cluster[0].kill();
    // A read first, so that no pooled connection is left for the write to be lost in.
    assert!(matches!(direct.get(1).await, Err(Error::Unavailable { .. })));
    let error = direct.put(2, &json!({})).await.unwrap_err();
    assert!(error.is_not_applied() && error.to_string().contains("cannot connect"), "{error}");
}

#[tokio::test]
async fn a_deleted_entry_that_does_not_fit_its_type_is_in_the_error() {
    let (_cluster, _relay, entries) = behind_relay().await;
    entries.put(1, &json!({"n": "one"})).await.unwrap();
    let error = entries.cast::<std::collections::BTreeMap<String, u8>>().delete(1).await.unwrap_err();
    assert!(matches!(&error, Error::Decode { json, .. } if json == r#"{"n":"one"}"#), "{error:?}");
}

#[tokio::test]
async fn concurrent_declarations_each_keep_their_index() {
    let cluster = Cluster::start(1).await;
    cluster.create_space("s", json!({"partitions": 1})).await;
    let entries =
        tiergrid_client::Client::connect([cluster.urls()]).await.unwrap().space("s").of::<Value>("t");
    let declarations = (0..6).map(|n| entries.declare().index([format!("field{n}")]).into_future());
    futures_util::future::try_join_all(declarations).await.unwrap();
    assert_eq!(entries.describe().await.unwrap().indexes.len(), 6);
}
