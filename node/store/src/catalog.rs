//! The types of one partition, as its log has declared them.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tiergrid_api::{Declaration, PartitionCount, Problem, TypeName};

use crate::index::{Index, IndexSummary};
use crate::json::FieldPath;
use crate::keys::TypeId;

const PATH_BYTES_MAX: usize = 512;

/// Counts the changes of a type's declaration. An undeclared type has revision 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Revision(pub u64);

/// A type, as the sender of a request knew it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TypeRef {
    /// Its name.
    pub name: TypeName,
    /// The revision at which its id or routing field last changed. If the partition has another, the request may have
    /// been routed wrongly, and is refused as stale.
    pub layout: Revision,
}

/// The state of a type in one partition.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TypeSummary {
    /// Its name.
    pub name: TypeName,
    /// The revision of its declaration.
    pub revision: Revision,
    /// Its entries, including those that have expired but are not removed yet.
    pub entries: u64,
    /// Its indexes.
    pub indexes: Vec<IndexSummary>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Type {
    pub id: TypeId,
    pub revision: Revision,
    pub layout: Revision,
    /// Writes are refused until this revision is declared.
    pub sealed_for: Option<Revision>,
    pub entries: u64,
    pub schema: Arc<Schema>,
}

/// A declaration, compiled.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Schema {
    pub id: Option<FieldPath>,
    pub routing: Option<FieldPath>,
    pub indexes: Vec<Index>,
}

impl Schema {
    pub fn without_indexes(declaration: &Declaration) -> Result<Self, Problem> {
        let path = |field: &Option<String>| field.as_deref().map(str::parse).transpose();
        Ok(Self { id: path(&declaration.id)?, routing: path(&declaration.routing)?, indexes: Vec::new() })
    }
}

/// Checks that a declaration is valid for a space with this many partitions.
pub fn check_declaration(declaration: &Declaration, partitions: PartitionCount) -> Result<(), Problem> {
    let paths = declaration
        .indexes
        .iter()
        .flat_map(|index| &index.fields)
        .chain(&declaration.id)
        .chain(&declaration.routing);
    // The off-heap cache reserves the field name NUL.
    if paths.into_iter().any(|path| path.len() > PATH_BYTES_MAX || path.contains('\0')) {
        return Err(Problem::invalid(format!(
            "a field path in a declaration may have at most {PATH_BYTES_MAX} bytes, and no NUL character"
        )));
    }
    let schema = Schema::without_indexes(declaration)?;
    Index::check_all(&declaration.indexes, schema.routing.as_ref(), partitions)
}

impl Type {
    pub fn summary(&self, name: &TypeName) -> TypeSummary {
        let indexes = self.schema.indexes.iter().map(|index| index.summary(self.entries)).collect();
        TypeSummary { name: name.clone(), revision: self.revision, entries: self.entries, indexes }
    }
}
