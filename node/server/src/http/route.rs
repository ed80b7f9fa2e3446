//! Finds the [`Operation`] that a method and a path name.
//!
//! A path is split at `/` and compared, still percent-encoded, with the templates that have as many segments. This
//! allocates nothing, and the most frequent operations are tried first. A placeholder also matches an empty segment,
//! so that the handler can say what is wrong with an empty name or id, and so that `/console/` gives the console.
//!
//! Two crates would do this job, but not as well here:
//! - `actix-router` runs a regular expression for each route in turn and allocates its captures, on every request.
//! - `matchit` is fast, but does not match an empty last segment, so `.../entries/` would turn from 400 or 405 into
//!   404. It also knows no methods. Extra routes and a table of methods would take as much code as this.

use std::sync::LazyLock;

use actix_web::HttpResponse;
use actix_web::http::header::{ALLOW, HeaderValue};
use tiergrid_api::json::excerpt;
use tiergrid_api::{ErrorCode, Problem};

use super::reply;
use super::request::name;
use crate::grid::TypePath;
use crate::operation::Operation;

/// Every route has fewer segments than this.
const SEGMENTS_MAX: usize = 10;

static TEMPLATES: LazyLock<Vec<(Operation, Vec<Segment>)>> = LazyLock::new(|| {
    let template = |path: &'static str| path.split('/').skip(1).map(Segment::of).collect();
    Operation::ALL.iter().map(|operation| (*operation, template(operation.path()))).collect()
});

enum Segment {
    Literal(&'static str),
    Space,
    Type,
    Item,
}

impl Segment {
    fn of(template: &'static str) -> Self {
        match template {
            "{space}" => Self::Space,
            "{type}" => Self::Type,
            _ if template.starts_with('{') => Self::Item,
            _ => Self::Literal(template),
        }
    }
}

/// An operation and the values of its placeholders, still percent-encoded.
#[derive(Clone, Copy)]
pub struct Route<'a> {
    pub operation: Operation,
    pub space: &'a str,
    type_name: &'a str,
    /// An entry, a partition, a node, a restore or a file.
    pub item: &'a str,
}

/// The routes of a path, whatever their method.
fn routes_of(path: &str) -> impl Iterator<Item = Route<'_>> {
    let mut segments = [""; SEGMENTS_MAX];
    let mut count = 0;
    for (slot, segment) in segments.iter_mut().zip(path.split('/').skip(1)) {
        *slot = segment;
        count += 1;
    }
    let same_length = TEMPLATES.iter().filter(move |(_, template)| template.len() == count);
    same_length.filter_map(move |(operation, template)| {
        let mut route = Route { operation: *operation, space: "", type_name: "", item: "" };
        for (wanted, given) in template.iter().zip(segments) {
            match wanted {
                Segment::Literal(literal) if *literal == given => {}
                Segment::Literal(_) => return None,
                Segment::Space => route.space = given,
                Segment::Type => route.type_name = given,
                Segment::Item => route.item = given,
            }
        }
        Some(route)
    })
}

pub fn resolve<'a>(method: &str, path: &'a str) -> Option<Route<'a>> {
    routes_of(path).find(|route| route.operation.method() == method)
}

impl Route<'_> {
    pub fn type_path(&self) -> Result<TypePath, Problem> {
        Ok(TypePath { space: name(self.space)?, name: name(self.type_name)? })
    }
}

/// The response to a request that matches no operation: 405 if another method would match, otherwise 404.
pub fn no_route(method: &str, path: &str) -> HttpResponse {
    let allowed = routes_of(path).map(|route| route.operation.method()).collect::<Vec<_>>().join(", ");
    if allowed.is_empty() {
        let detail = format!(
            "there is no route {:?}: an entry is at /v1/spaces/{{space}}/types/{{type}}/entries/{{id}}, with any `/` in the id written as %2F",
            excerpt(path)
        );
        return reply::problem(&Problem::new(ErrorCode::NotFound, detail));
    }
    let detail = format!("this route does not take {}: use {allowed}", excerpt(method));
    let mut response = reply::problem(&Problem::new(ErrorCode::MethodNotAllowed, detail));
    response.headers_mut().insert(ALLOW, HeaderValue::try_from(allowed).expect("method names suit a header"));
    response
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::security::RequiredAccess;

    #[test]
    fn every_row_of_the_table_can_be_reached_and_is_guarded_by_its_space() {
        for &operation in Operation::ALL {
            let route = resolve(operation.method(), operation.path()).unwrap();
            assert_eq!(route.operation, operation);
            assert!(operation.path().split('/').count() <= SEGMENTS_MAX, "{operation:?}");
            match operation.access() {
                RequiredAccess::Space(_) => assert_eq!(route.space, "{space}", "{operation:?}"),
                RequiredAccess::Open | RequiredAccess::AnyToken => {
                    assert_eq!(route.space, "", "{operation:?}")
                }
                RequiredAccess::Cluster(_) => {}
            }
            assert_eq!(Operation::ALL.iter().filter(|other| other.name() == operation.name()).count(), 1);
        }
    }

    #[test]
    fn a_placeholder_takes_one_segment_as_it_was_sent_even_an_empty_one() {
        let found = |path| resolve("GET", path).map(|route| (route.operation, route.space, route.item));
        assert_eq!(found("/v1/spaces/s/types/t/entries/a%2Fb"), Some((Operation::GetEntry, "s", "a%2Fb")));
        assert_eq!(found("/v1/spaces//types/t/entries/"), Some((Operation::GetEntry, "", "")));
        assert_eq!(found("/console/"), Some((Operation::ConsoleFile, "", "")));
        for path in ["/v1/spaces/s/types/t/entries/a/b", "/healthz/", "//healthz", "/%68ealthz"] {
            assert_eq!(found(path), None, "{path}");
        }
    }

    #[test]
    fn a_known_path_with_another_method_gets_405_and_the_allowed_methods() {
        let response = no_route("POST", "/v1/spaces/s");
        assert_eq!(response.status().as_u16(), 405);
        assert_eq!(response.headers().get(ALLOW).unwrap(), "GET, PUT, DELETE");
        assert_eq!(no_route("POST", "/v1/space").status().as_u16(), 404);
    }
}
