//! Reading entries by a condition.

use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use serde::de::DeserializeOwned;
use serde_json::json;
use tiergrid_api::{Envelope, Page};

use crate::net::Call;
use crate::{Entries, Result};

impl<T> Entries<T> {
    /// A query for all entries.
    pub fn query(&self) -> Query<T> {
        Query { entries: self.clone(), body: json!({"limit": 2000}) }
    }

    /// A query for the entries that meet a SQL condition.
    pub fn filter(&self, condition: impl Into<String>) -> Query<T> {
        let mut query = self.query();
        query.body["where"] = condition.into().into();
        query
    }
}

/// Picks entries of one type.
#[derive(Debug)]
#[must_use]
pub struct Query<T> {
    entries: Entries<T>,
    body: serde_json::Value,
}

impl<T: DeserializeOwned + Send + 'static> Query<T> {
    /// Every match, fetched a page at a time.
    pub fn stream(self) -> BoxStream<'static, Result<Envelope<T>>> {
        let next_page = |query: Option<Self>| async move {
            let Some(mut query) = query else { return Result::<_>::Ok(None) };
            let call = Call::post(query.entries.path("/read")?).json(&query.body)?;
            let Page { entries, cursor, .. } = query.entries.space.send(call).await?.json()?;
            query.body["cursor"] = json!(cursor);
            Ok(Some((stream::iter(entries).map(Result::<_>::Ok), cursor.map(|_| query))))
        };
        stream::try_unfold(Some(self), next_page).try_flatten().boxed()
    }
}
