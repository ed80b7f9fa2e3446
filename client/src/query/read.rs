//! The queries that return entries or count them.

use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use serde::de::{DeserializeOwned, IgnoredAny};
use tiergrid_api::limits::PAGE_ENTRIES_MAX;
use tiergrid_api::{CountReply, Envelope, Explain, Page};

use super::{Effect, Query};
use crate::Result;

const PAGE_SIZE_DEFAULT: u32 = 1000;

impl<T> Query<T> {
    /// How many entries match.
    pub async fn count(self) -> Result<u64> {
        Ok(self.call("/count", Effect::Read).await?.json::<CountReply>()?.count)
    }

    /// Reads one [`page`](Self::page), and returns which indexes it used and how many rows it examined, instead of
    /// the entries.
    ///
    /// ```
    /// # tiergrid_client::doctest!(|orders: Entries<Order>| {
    /// let plan = orders.filter("total > 50").explain().await?;
    /// assert_eq!((plan.indexes.len(), plan.scanned), (0, 3));
    /// # });
    /// ```
    pub async fn explain(self) -> Result<Explain> {
        let page = self.cast::<IgnoredAny>().set(|request| request.explain = true).page().await?;
        Ok(page.explain.unwrap_or_default())
    }
}

impl<T: DeserializeOwned> Query<T> {
    /// One page of up to [`limit`](Self::limit) entries: 100 by default and 10,000 at most. Its cursor, passed to
    /// [`after`](Self::after), gives the next. A short page need not be the last.
    ///
    /// ```
    /// # tiergrid_client::doctest!(|orders: Entries<Order>| {
    /// let query = orders.query().order_by(["total"]).limit(2);
    /// let first = query.clone().page().await?;
    /// let second = query.after(first.cursor.unwrap()).page().await?;
    /// assert_eq!(second.entries[0].value.total, 120);
    /// # });
    /// ```
    pub async fn page(self) -> Result<Page<T>> {
        let mut slices = self.wait_slices().0;
        loop {
            let page: Page<T> = self.call("/read", Effect::Read).await?.json()?;
            slices -= 1;
            if slices == 0 || !page.entries.is_empty() || page.cursor.is_some() {
                return Ok(page);
            }
        }
    }
}

impl<T: DeserializeOwned + Send + 'static> Query<T> {
    /// Every match up to the [`limit`](Self::limit), fetched a page at a time. It goes on across a failover. Pages
    /// are read at different times, so it is no snapshot.
    ///
    /// ```
    /// # tiergrid_client::doctest!(|orders: Entries<Order>| {
    /// let (mut all, mut sum) = (orders.query().page_size(2).stream(), 0);
    /// while let Some(order) = all.try_next().await? {
    ///     sum += order.value.total;
    /// }
    /// assert_eq!(sum, 230);
    /// # });
    /// ```
    pub fn stream(self) -> BoxStream<'static, Result<Envelope<T>>> {
        let request = self.request.as_ref().ok();
        let wanted = request.and_then(|request| request.limit).unwrap_or(u64::MAX);
        // Each page of a sort that no index serves reads everything again, so those pages are large.
        let sorted = request.is_some_and(|request| !request.order_by.is_empty());
        let page_size = self.page_size.unwrap_or(if sorted { PAGE_ENTRIES_MAX } else { PAGE_SIZE_DEFAULT });
        let next_page = move |next: Option<(Self, u64)>| async move {
            let Some((query, wanted)) = next.filter(|(_, wanted)| *wanted > 0) else {
                return Result::<_>::Ok(None);
            };
            let Page { entries, cursor, .. } =
                query.clone().limit(wanted.min(page_size.into())).page().await?;
            let rest = |cursor| {
                (query.after(cursor).wait(Default::default()), wanted.saturating_sub(entries.len() as u64))
            };
            let next = cursor.map(rest);
            Ok(Some((stream::iter(entries).map(Result::<_>::Ok), next)))
        };
        stream::try_unfold(Some((self, wanted)), next_page).try_flatten().boxed()
    }

    /// Every match up to the [`limit`](Self::limit), in memory.
    pub async fn all(self) -> Result<Vec<Envelope<T>>> {
        self.stream().try_collect().await
    }

    /// The first match.
    pub async fn first(self) -> Result<Option<Envelope<T>>> {
        self.limit(1).stream().try_next().await
    }
}
