//! Reading a page of matches.

use tiergrid_api::limits::PAGE_ENTRIES_DEFAULT;
use tiergrid_api::{Cursor, Explain, Problem, QueryRequest};
use tiergrid_store::{Entry, Hit, Position, Query};

use super::wait::wait_end;
use super::{Explained, Listed, Search, cursor};
use crate::grid::requests::ENTRY_BYTES_GUESS;
use crate::grid::target::Target;
use crate::grid::{Grid, Patience, TypePath};

impl Grid {
    pub async fn page(
        &self,
        path: &TypePath,
        request: &QueryRequest,
        patience: Patience,
    ) -> Result<Explained<(Vec<Listed>, Option<Cursor>)>, Problem> {
        let after = cursor::read(request)?;
        let until = wait_end(request);
        let attempt = async |target: &Target| {
            let mut search =
                Search::new(self, target, Query::read(target.type_ref.clone(), request)?, patience)?;
            search.query.limit = request.limit.unwrap_or(PAGE_ENTRIES_DEFAULT.into()) as usize;
            search.query.after = after.clone();
            let mut explain = Explain::default();
            let merged = loop {
                let bytes = search.query.bytes_max.min(search.query.limit * ENTRY_BYTES_GUESS);
                let reservation = self
                    .requests
                    .reserve_for_read(&self.host.surroundings().engine, bytes, patience.deadline())
                    .await?;
                let mut merged = search.page().await?;
                drop(reservation);
                explain.add(std::mem::take(&mut merged.explain));
                if !merged.hits.is_empty()
                    || merged.horizon().is_some()
                    || search.wait(&merged, until).await?.is_none()
                {
                    break merged;
                }
            };
            let last = merged.hits.last().map(|(_, hit)| hit.position.clone()).or(after.clone());
            let next = merged
                .horizon()
                .map(|_| cursor::write(request, &last.unwrap_or(Position(Default::default()))));
            let entries = merged.hits.into_iter().map(|(partition, Hit { key, header, value, .. })| {
                Listed::new(key, Entry { header, document: value }, merged.sources[&partition].clock)
            });
            Ok(Explained { value: (entries.collect(), next), explain })
        };
        self.with_target(path, patience.deadline(), attempt).await
    }
}
