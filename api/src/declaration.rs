//! A type's declaration: its id field, routing field and indexes.

use serde::{Deserialize, Serialize};

use crate::{TypeName, Version};

/// The body of `PUT /v1/spaces/{space}/types/{type}`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Declaration {
    /// The path of the field that holds an entry's id.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<String>,
    /// The path of the field whose value picks an entry's partition.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub routing: Option<String>,
    /// All the indexes that the type is to have: one that is left out is dropped.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub indexes: Vec<IndexDeclaration>,
}

/// One index of a [`Declaration`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct IndexDeclaration {
    /// Field paths. The elements of an array are indexed too.
    pub fields: Vec<String>,
    /// Whether two entries may not have equal values in all the fields. A null equals nothing.
    #[serde(default)]
    pub unique: bool,
}

impl IndexDeclaration {
    /// An index that is not unique.
    pub fn on(fields: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { fields: fields.into_iter().map(Into::into).collect(), unique: false }
    }

    /// The same index, unique.
    #[must_use]
    pub fn unique(self) -> Self {
        Self { unique: true, ..self }
    }

    /// The index's name: its fields, joined by commas.
    pub fn name(&self) -> String {
        self.fields.join(",")
    }
}

/// Whether queries can use an index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
pub enum IndexState {
    /// It is built in every partition.
    Ready,
    /// Some partition is still indexing its existing entries.
    Building,
    /// It is unique, and the existing entries repeat a value. Drop it, fix them and declare it again.
    Failed,
}

/// One index of a [`TypeView`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct IndexView {
    /// The name by which `explain` calls it.
    pub name: String,
    /// Its field paths.
    pub fields: Vec<String>,
    /// Whether it is unique.
    pub unique: bool,
    /// Whether queries can use it.
    pub state: IndexState,
    /// How much of it is built, in per cent.
    pub progress: u8,
    /// Why it failed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
}

/// The reply of `GET /v1/spaces/{space}/types/{type}`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct TypeView {
    /// The type's name.
    pub name: TypeName,
    /// The path of its id field.
    pub id: Option<String>,
    /// The path of its routing field.
    pub routing: Option<String>,
    /// Its indexes.
    #[serde(default)]
    pub indexes: Vec<IndexView>,
    /// How many entries it has stored.
    pub entries: u64,
    /// Counts the changes of its declaration. Send it in `If-Match`, so that a `PUT` does not overwrite a
    /// concurrent change.
    pub revision: Version,
}

impl TypeView {
    /// The type's current declaration.
    pub fn declaration(&self) -> Declaration {
        let index = |view: &IndexView| IndexDeclaration { fields: view.fields.clone(), unique: view.unique };
        Declaration {
            id: self.id.clone(),
            routing: self.routing.clone(),
            indexes: self.indexes.iter().map(index).collect(),
        }
    }
}

/// The reply of `GET /v1/spaces/{space}/types`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct TypeList {
    /// Every type that was declared or written to, by name.
    pub types: Vec<TypeView>,
}
