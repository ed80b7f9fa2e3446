//! What a type says about its entries.

use serde::{Deserialize, Serialize};

use crate::TypeName;

/// The body of `PUT /v1/spaces/{space}/types/{type}`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Declaration {
    /// The path of the field that holds an entry's id.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<String>,
    /// The path of the field whose value picks an entry's partition.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub routing: Option<String>,
}

/// The reply of `GET /v1/spaces/{space}/types/{type}`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TypeView {
    /// The type's name.
    pub name: TypeName,
    /// The path of its id field.
    pub id: Option<String>,
    /// The path of its routing field.
    pub routing: Option<String>,
    /// How many entries it has stored.
    pub entries: u64,
}

/// The reply of `GET /v1/spaces/{space}/types`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TypeList {
    /// Every type that was declared or written to, by name.
    pub types: Vec<TypeView>,
}
