//! Reading a page of matches.

use tiergrid_api::limits::PAGE_ENTRIES_DEFAULT;
use tiergrid_api::{Cursor, Explain, Problem, QueryRequest};
use tiergrid_store::{Entry, Hit, Position, Query};

use super::wait::wait_deadline;
use super::{Explained, ListedEntry, Search, cursor};
use crate::grid::request_budget::ENTRY_BYTES_GUESS;
use crate::grid::resolved_type::ResolvedType;
use crate::grid::{Grid, RequestOptions, TypePath};

impl Grid {
    pub async fn page(
        &self,
        path: &TypePath,
        request: &QueryRequest,
        options: RequestOptions,
    ) -> Result<Explained<(Vec<ListedEntry>, Option<Cursor>)>, Problem> {
        let after = cursor::read(request)?;
        let until = wait_deadline(request);
        let attempt = async |target: &ResolvedType| {
            let mut search =
                Search::new(self, target, Query::read(target.type_ref.clone(), request)?, options)?;
            search.query.limit = request.limit.unwrap_or(PAGE_ENTRIES_DEFAULT.into()) as usize;
            search.query.after = after.clone();
            let mut explain = Explain::default();
            let merged = loop {
                let bytes = search.query.bytes_max.min(search.query.limit * ENTRY_BYTES_GUESS);
                let reservation = self
                    .requests
                    .reserve_for_read(&self.host.node_context().engine, bytes, options.deadline())
                    .await?;
                let mut merged = search.page().await?;
                drop(reservation);
                explain.add(std::mem::take(&mut merged.explain));
                if !merged.hits.is_empty()
                    || merged.cutoff().is_some()
                    || search.wait(&merged, until).await?.is_none()
                {
                    break merged;
                }
            };
            let last = merged.hits.last().map(|(_, hit)| hit.position.clone()).or(after.clone());
            let next = merged
                .cutoff()
                .map(|_| cursor::write(request, &last.unwrap_or(Position(Default::default()))));
            let entries = merged.hits.into_iter().map(|(partition, Hit { key, header, value, .. })| {
                ListedEntry::new(key, Entry { header, document: value }, merged.sources[&partition].clock)
            });
            Ok(Explained { value: (entries.collect(), next), explain })
        };
        self.with_type(path, options.deadline(), attempt).await
    }
}
