//! Converts between Rust values and JSON, with the client's errors.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use tiergrid_api::Problem;

use crate::{Error, Result};

pub(crate) fn decode<T: DeserializeOwned>(json: &[u8]) -> Result<T> {
    serde_json::from_slice(json).map_err(|error| Error::decode(error, json))
}

pub(crate) fn encode(value: &(impl Serialize + ?Sized)) -> Result<Box<RawValue>> {
    serde_json::value::to_raw_value(value).map_err(not_json)
}

pub(crate) fn not_json(error: serde_json::Error) -> Error {
    Problem::invalid(format!("the value cannot be written as JSON: {error}")).into()
}
