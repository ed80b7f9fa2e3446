//! Checks of the request fields that several handlers take.

use serde_json::value::RawValue;
use tiergrid_api::json::excerpt;
use tiergrid_api::{PartitionId, Problem, Span};
use tiergrid_store::Filter;

pub fn checked_lease(lease: Option<Span>) -> Result<Option<Span>, Problem> {
    match lease.map(Span::as_millis) {
        Some(0) => Err(Problem::invalid(
            "a lease must be at least 1ms: leave it out for no time limit, or delete the entry",
        )),
        _ => Ok(lease),
    }
}

/// Compiles the template in a request's `if` field.
pub fn template(only_if: Option<&RawValue>) -> Result<Option<Box<Filter>>, Problem> {
    only_if.map(|template| Filter::new(Some(template), None, &[]).map(Box::new)).transpose()
}

pub fn partition_id(segment: &str) -> Result<PartitionId, Problem> {
    let not_a_number =
        |_| Problem::invalid(format!("{:?} is not a partition: give its number", excerpt(segment)));
    segment.parse().map(PartitionId).map_err(not_a_number)
}
