//! Declaring a type's id field, routing field and indexes.

use reqwest::Method;
use tiergrid_api::{Declaration, ErrorCode, IndexDeclaration, Precondition, TypeView};
use tokio::time::Instant;

use super::Entries;
use crate::Result;
use crate::net::HttpCall;
use crate::request::awaitable;

impl<T> Entries<T> {
    /// Declares what is named, and leaves the rest of the type's declaration as it is. If nothing is new, nothing
    /// is written, so a program may declare its types whenever it starts.
    ///
    /// A new index is built in the background, and queries give the same answers meanwhile. Programs that declare
    /// different indexes at the same moment each get theirs.
    ///
    /// ```
    /// # tiergrid_client::doctest!(|space: Space| {
    /// let orders = space.of::<Value>("order");
    /// orders.declare().id("number").routing("customer").await?;
    ///
    /// let declared = orders.declare().index(["total"]).unique_index(["customer", "invoice"]).await?;
    /// assert_eq!((declared.id.as_deref(), declared.indexes.len()), (Some("number"), 2));
    /// # });
    /// ```
    pub fn declare(&self) -> Declare {
        Declare { entries: self.cast(), named: Declaration::default(), dropped: Vec::new() }
    }
}

/// The request of [`Entries::declare`].
#[derive(Debug)]
#[must_use = "a request does nothing until it is awaited"]
pub struct Declare {
    entries: Entries<()>,
    named: Declaration,
    dropped: Vec<IndexDeclaration>,
}

impl Declare {
    /// The path of the field that holds an entry's id. It cannot change while the type has entries.
    pub fn id(mut self, field: impl Into<String>) -> Self {
        self.named.id = Some(field.into());
        self
    }

    /// The path of the field whose value picks an entry's partition. It cannot change while the type has entries.
    /// Calls by id then need a [routed key](crate::Key::routed).
    pub fn routing(mut self, field: impl Into<String>) -> Self {
        self.named.routing = Some(field.into());
        self
    }

    /// An index on these field paths.
    pub fn index(mut self, fields: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.named.indexes.push(IndexDeclaration::on(fields));
        self
    }

    /// A unique index, which must start with the routing field unless the space has one partition.
    pub fn unique_index(mut self, fields: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.named.indexes.push(IndexDeclaration::on(fields).unique());
        self
    }

    /// Drops the index on these field paths, if there is one.
    pub fn drop_index(mut self, fields: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.dropped.push(IndexDeclaration::on(fields));
        self
    }

    async fn send(self) -> Result<TypeView> {
        let began = Instant::now();
        loop {
            match self.amend().await {
                Err(error)
                    if error.is(ErrorCode::PreconditionFailed)
                        && began.elapsed() < self.entries.space.timeout => {}
                outcome => return outcome,
            }
        }
    }

    /// Reads the declaration, changes it and writes it back. Fails if another client changed it in between.
    async fn amend(&self) -> Result<TypeView> {
        let view = match self.entries.describe().await {
            Err(error) if error.is(ErrorCode::TypeNotFound) => None,
            other => Some(other?),
        };
        let before = view.as_ref().map(TypeView::declaration).unwrap_or_default();
        let mut after = before.clone();
        after.id = self.named.id.clone().or(after.id);
        after.routing = self.named.routing.clone().or(after.routing);
        after.indexes.retain(|index| self.dropped.iter().all(|dropped| dropped.fields != index.fields));
        for index in self.named.indexes.iter().cloned() {
            match after.indexes.iter_mut().find(|old| old.fields == index.fields) {
                Some(old) => *old = index,
                None => after.indexes.push(index),
            }
        }
        let revision = Precondition::Version(view.as_ref().map(|view| view.revision).unwrap_or_default());
        if let Some(view) = view.filter(|_| after == before) {
            return Ok(view);
        }
        let call = HttpCall::new(Method::PUT, self.entries.path("")?).json(&after)?.precondition(revision);
        self.entries.space.send(call.write(None)).await?.json()
    }
}

awaitable!(Declare => TypeView);
