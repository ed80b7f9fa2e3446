//! Creating, declaring and sealing types.

use std::sync::Arc;

use tiergrid_api::limits::TYPES_MAX;
use tiergrid_api::{Declaration, ErrorCode, Problem, TypeName};

use super::{Applier, ApplyResult};
use crate::catalog::{Revision, Schema, Type, TypeRef};
use crate::command::WriteReply;
use crate::keys::TypeId;
use crate::state::Stale;

impl Applier<'_> {
    pub(super) fn check_writable(&self, target: &TypeRef) -> Result<(), Stale> {
        if self.state.find(target)?.is_some_and(|found| found.sealed_for.is_some()) {
            Err(Stale)
        } else {
            Ok(())
        }
    }

    /// Returns an existing type, and marks it to be written with the batch.
    pub(super) fn type_mut(&mut self, name: &TypeName) -> &mut Type {
        if !self.changed_types.contains(name) {
            self.changed_types.insert(name.clone());
        }
        self.state.types.get_mut(name).expect("the type exists")
    }

    pub(super) fn type_or_new(&mut self, name: &TypeName) -> Result<&mut Type, Problem> {
        let types = &mut self.state.types;
        if !types.contains_key(name) {
            if types.len() >= TYPES_MAX {
                let detail = format!(
                    "the space has {TYPES_MAX} types, which is the limit: use one of them, or another space"
                );
                return Err(Problem::new(ErrorCode::TooLarge, detail));
            }
            // No type is ever removed, so the count is a new id.
            types.insert(name.clone(), Type { id: TypeId(types.len() as u16), ..Type::default() });
        }
        Ok(self.type_mut(name))
    }

    fn has_revision(&self, name: &TypeName, revision: Revision) -> bool {
        self.state.types.get(name).map_or(Revision(0), |found| found.revision) >= revision
    }

    pub(super) fn declare(
        &mut self,
        name: &TypeName,
        revision: Revision,
        layout: Revision,
        declaration: &Declaration,
    ) -> ApplyResult<WriteReply> {
        if self.has_revision(name, revision) {
            return Ok(WriteReply::Done);
        }
        let schema = Schema::without_indexes(declaration)?;
        let schema = Schema { indexes: self.declare_indexes(name, &declaration.indexes)?, ..schema };
        let declared = self.type_or_new(name)?;
        declared.revision = revision;
        declared.layout = layout;
        declared.schema = Arc::new(schema);
        declared.sealed_for.take_if(|awaited| *awaited <= revision);
        Ok(WriteReply::Done)
    }

    pub(super) fn seal(&mut self, name: &TypeName, revision: Revision) -> ApplyResult<WriteReply> {
        if self.has_revision(name, revision) {
            return Ok(WriteReply::Superseded);
        }
        let sealed = self.type_or_new(name)?;
        let empty = sealed.entries == 0;
        if empty {
            sealed.sealed_for = sealed.sealed_for.max(Some(revision));
        }
        Ok(WriteReply::Sealed { empty })
    }
}
