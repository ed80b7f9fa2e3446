//! The description of the API in OpenAPI 3.1.
//!
//! The routes and their required roles come from the table of [`Operation`]s, and the schemas from the wire types.
//! [`operations`] joins the two, and does not compile while an operation is missing from it.

mod operations;
mod parameters;
mod schemas;
mod spec;

use std::collections::BTreeMap;
use std::sync::LazyLock;

use serde_json::{Value, json};

use self::schemas::Schemas;
use crate::operation::Operation;

const ABOUT: &str = "Any node answers any request. An unknown field or parameter is refused. \
    A node that was started without tokens needs none. `T` stands for `/v1/spaces/{space}/types/{type}`.";

pub static DOCUMENT: LazyLock<String> = LazyLock::new(|| document().to_string());

fn document() -> Value {
    let mut schemas = Schemas::default();
    let mut paths = BTreeMap::<_, BTreeMap<_, _>>::new();
    for &operation in Operation::ALL {
        let described = operations::describe(operation).finish(operation, &mut schemas);
        paths.entry(operation.path()).or_default().insert(operation.method().to_ascii_lowercase(), described);
    }
    json!({
        "openapi": "3.1.0",
        "info": {
            "title": "Tiergrid",
            "version": env!("CARGO_PKG_VERSION"),
            "description": ABOUT,
            "license": {"name": env!("CARGO_PKG_LICENSE"), "identifier": env!("CARGO_PKG_LICENSE")},
        },
        "paths": paths,
        "components": {
            "responses": spec::failures(&mut schemas),
            "schemas": schemas.finish(),
            "securitySchemes": {spec::TOKEN: {"type": "http", "scheme": "bearer"}},
        },
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_route_is_described_with_each_of_its_placeholders() {
        let document = document();
        for operation in Operation::ALL {
            let described = &document["paths"][operation.path()][operation.method().to_ascii_lowercase()];
            assert_eq!(described["operationId"], operation.name());
            let parameters = described["parameters"].as_array().unwrap();
            let in_path = parameters.iter().filter(|parameter| parameter["in"] == "path");
            let named: Vec<_> =
                in_path.map(|parameter| format!("{{{}}}", parameter["name"].as_str().unwrap())).collect();
            let placeholders: Vec<_> =
                operation.path().split('/').filter(|part| part.starts_with('{')).collect();
            assert_eq!(named, placeholders, "{operation:?}");
        }
    }
}
