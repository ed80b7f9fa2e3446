//! Reading and editing JSON text in place, without building a tree.
//!
//! Everything here expects text that [`document`](crate::document) has found valid. On other text it gives
//! nonsense, but neither panics nor loops.

mod edit;
mod flat;
mod number;
mod path;
mod reader;
pub(crate) mod scan;
mod value;

pub(crate) use edit::{Node, Object};
pub(crate) use number::Number;
pub use path::FieldPath;
pub(crate) use reader::{Fields, Reader, Row, Slot, Span};
pub(crate) use value::{Kind, Literal, Value};
