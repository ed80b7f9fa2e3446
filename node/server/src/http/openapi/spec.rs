//! A builder for the OpenAPI description of one operation.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Map, Value, json};
use tiergrid_api::{ErrorCode, NodeName, Tier};
use utoipa::ToSchema;

use super::parameters::{self, Parameter, TEXT};
use super::schemas::{Problem, SchemaFn, Schemas};
use crate::operation::Operation;
use crate::security::RequiredAccess;

pub const JSON: &str = "application/json";
/// The name of the security scheme.
pub const TOKEN: &str = "token";

/// A header of a reply: its name, schema and meaning.
pub type Header = (&'static str, SchemaFn, &'static str);
pub const ETAG: Header = ("ETag", TEXT, "The entry's version, in double quotes.");
pub const TIER: Header = ("Tiergrid-Tier", Schemas::of::<Tier>, "Where the document was read from.");
pub const SERVED_BY: Header =
    ("Tiergrid-Served-By", Schemas::of::<NodeName>, "The node that it was forwarded to, if any.");

#[derive(Default)]
pub struct OperationSpec {
    summary: &'static str,
    parameters: Vec<Parameter>,
    /// By media type.
    bodies: Vec<(&'static str, SchemaFn)>,
    is_body_optional: bool,
    example: Option<Value>,
    successes: Vec<ResponseSpec>,
    headers: Vec<Header>,
    failures: BTreeSet<u16>,
}

struct ResponseSpec {
    status: u16,
    meaning: &'static str,
    media_type: &'static str,
    schema: SchemaFn,
}

impl OperationSpec {
    pub fn new(summary: &'static str) -> Self {
        Self { summary, ..Self::default() }
    }

    pub fn parameters(mut self, parameters: &[Parameter]) -> Self {
        self.parameters.extend(parameters);
        self
    }

    pub fn body<T: ToSchema>(self) -> Self {
        self.body_as(JSON, Schemas::of::<T>)
    }

    /// A body that stands for `{}` if it is left out.
    pub fn optional_body<T: ToSchema>(self) -> Self {
        Self { is_body_optional: true, ..self.body::<T>() }
    }

    pub fn body_as(mut self, media_type: &'static str, schema: SchemaFn) -> Self {
        self.bodies.push((media_type, schema));
        self
    }

    /// An example of its JSON body.
    pub fn example(self, example: Value) -> Self {
        Self { example: Some(example), ..self }
    }

    pub fn response<T: ToSchema>(self, status: u16, meaning: &'static str) -> Self {
        self.response_as(status, meaning, JSON, Schemas::of::<T>)
    }

    /// A reply that is `{}`, or holds nothing that a program needs.
    pub fn empty_response(self, status: u16, meaning: &'static str) -> Self {
        self.response_as(status, meaning, JSON, |_| json!({"type": "object"}))
    }

    pub fn response_as(
        mut self,
        status: u16,
        meaning: &'static str,
        media_type: &'static str,
        schema: SchemaFn,
    ) -> Self {
        self.successes.push(ResponseSpec { status, meaning, media_type, schema });
        self
    }

    /// The headers of its successful responses.
    pub fn headers(mut self, headers: &[Header]) -> Self {
        self.headers.extend(headers);
        self
    }

    /// Its error statuses, besides those that every operation has.
    pub fn errors(mut self, statuses: &[u16]) -> Self {
        self.failures.extend(statuses);
        self
    }

    fn responses(&self, operation: Operation, schemas: &mut Schemas) -> BTreeMap<u16, Value> {
        let header = |(name, schema, meaning): &Header| {
            (name.to_string(), json!({"description": meaning, "schema": schema(schemas)}))
        };
        let headers: Map<_, _> = self.headers.iter().map(header).collect();
        let mut responses = BTreeMap::new();
        for ResponseSpec { status, meaning, media_type, schema } in &self.successes {
            let response = responses
                .entry(*status)
                .or_insert_with(|| json!({"description": meaning, "headers": headers}));
            response["content"][media_type] = json!({"schema": schema(schemas)});
        }
        let mut failures = self.failures.clone();
        failures.extend([400, 403]);
        failures.extend(operation.role().map(|_| 401));
        failures.extend(operation.path().contains('{').then_some(404));
        failures.extend(self.bodies.iter().flat_map(|_| [413, 429]));
        let failure = |status| (status, json!({"$ref": format!("#/components/responses/Status{status}")}));
        responses.extend(failures.into_iter().map(failure));
        responses
    }

    pub fn finish(self, operation: Operation, schemas: &mut Schemas) -> Value {
        let by_path = [("{space}", parameters::SPACE), ("{type}", parameters::TYPE)];
        let by_path = by_path
            .iter()
            .filter(|(mark, _)| operation.path().contains(mark))
            .map(|(_, parameter)| parameter);
        let timeout = operation.path().starts_with("/v1/").then_some(&parameters::TIMEOUT);
        let parameters: Vec<_> = by_path
            .chain(&self.parameters)
            .chain(timeout)
            .map(|parameter| parameter.describe(schemas))
            .collect();
        let rights = match operation.access() {
            RequiredAccess::Open => "Needs no token.".to_owned(),
            RequiredAccess::AnyToken => "Any token will do.".to_owned(),
            RequiredAccess::Space(role) => format!("Needs the role `{}` in the space.", role.as_str()),
            RequiredAccess::Cluster(role) => format!("Needs the role `{}` in all spaces.", role.as_str()),
        };
        let mut described = json!({
            "operationId": operation.name(),
            "summary": self.summary,
            "description": rights,
            "security": Vec::from_iter(operation.role().map(|_| json!({TOKEN: []}))),
            "parameters": parameters,
            "responses": self.responses(operation, schemas),
        });
        for (media_type, schema) in &self.bodies {
            described["requestBody"]["required"] = json!(!self.is_body_optional);
            described["requestBody"]["content"][media_type] = json!({"schema": schema(schemas)});
        }
        if let Some(example) = self.example {
            described["requestBody"]["content"][JSON]["example"] = example;
        }
        described
    }
}

/// A shared response for each error status, which lists its error codes.
pub fn failures(schemas: &mut Schemas) -> Value {
    let mut by_status = BTreeMap::<_, Vec<_>>::new();
    for code in ErrorCode::ALL.iter().filter(|code| **code != ErrorCode::Unrecognized) {
        by_status.entry(code.status()).or_default().push(code);
    }
    let response = |(status, codes): (u16, Vec<&ErrorCode>)| {
        let names: Vec<_> = codes.iter().map(|code| format!("`{code}`")).collect();
        let mut response = json!({
            "description": names.join(", "),
            "content": {"application/problem+json": {"schema": schemas.of::<Problem>()}},
        });
        if codes.iter().all(|code| code.is_transient()) {
            let meaning = "The request was not applied, and may be sent again after so many seconds.";
            response["headers"]["Retry-After"] =
                json!({"description": meaning, "required": true, "schema": {"type": "integer"}});
        }
        (format!("Status{status}"), response)
    };
    Value::Object(by_status.into_iter().map(response).collect())
}
