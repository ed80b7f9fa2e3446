//! Passing a type's declaration from the metadata into a partition's log.

use tiergrid_api::TypeName;
use tiergrid_api::codec::Json;
use tiergrid_cluster::coordinator::TypeRecord;
use tiergrid_store::{Operation, Revision, WriteRequest};

/// The request that gives a partition a type's declaration.
pub fn declare_request(name: &TypeName, record: &TypeRecord) -> WriteRequest {
    let revision = Revision(record.revision.0);
    let layout = Revision(record.layout.0);
    Operation::Declare { name: name.clone(), revision, layout, declaration: Json(record.declaration.clone()) }
        .into()
}
