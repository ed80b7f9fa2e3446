//! The binary encoding of log records and peer messages; the only module that names bincode.
//!
//! The encoding is positional. Add enum variants at the end, never change the fields of a released type,
//! and keep `serde_json` values, `skip_serializing_if` and tagged, untagged or flattened types out of it:
//! wrap those in [`Json`].

use bincode::config::{self, Config};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// The most that one decoded message may claim, so that a damaged length cannot exhaust memory.
pub const MESSAGE_BYTES_MAX: usize = 256 << 20;

/// Bytes that are not an encoding of the expected type.
#[derive(Debug, thiserror::Error)]
#[error("undecodable record: {0}")]
pub struct DecodeError(String);

impl From<DecodeError> for std::io::Error {
    fn from(error: DecodeError) -> Self {
        Self::new(std::io::ErrorKind::InvalidData, error)
    }
}

fn format() -> impl Config {
    config::standard().with_limit::<MESSAGE_BYTES_MAX>()
}

/// Appends the encoding of `value` to `out`.
pub fn encode_into<T: Serialize + ?Sized>(value: &T, out: &mut Vec<u8>) {
    bincode::serde::encode_into_std_write(value, out, format()).expect("the type suits the binary encoding");
}

/// The encoding of `value`.
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Vec<u8> {
    let mut out = Vec::with_capacity(128);
    encode_into(value, &mut out);
    out
}

/// Decodes a value from the start of `bytes`, and returns it with the number of bytes that it took.
pub fn decode_prefix<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<(T, usize), DecodeError> {
    bincode::serde::borrow_decode_from_slice(bytes, format()).map_err(|error| DecodeError(error.to_string()))
}

/// Decodes a value that takes all of `bytes`.
pub fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T, DecodeError> {
    match decode_prefix(bytes)? {
        (value, used) if used == bytes.len() => Ok(value),
        (_, used) => Err(DecodeError(format!("{} bytes follow its end", bytes.len() - used))),
    }
}

/// Carries a value as JSON text inside a binary message, for types that only a self-describing format can
/// decode or that must be able to gain fields.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Json<T>(pub T);

impl<T: Serialize> Serialize for Json<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&serde_json::to_string(&self.0).map_err(serde::ser::Error::custom)?)
    }
}

impl<'de, T: DeserializeOwned> Deserialize<'de> for Json<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        serde_json::from_str(<&str>::deserialize(deserializer)?).map(Json).map_err(serde::de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{EntryId, Problem, SpaceSettings};

    #[test]
    fn wire_types_survive_the_binary_encoding() {
        let value = (EntryId::new("7").unwrap(), Problem::invalid("no"), Json(SpaceSettings::default()));
        assert_eq!(decode::<(EntryId, Problem, Json<SpaceSettings>)>(&encode(&value)).unwrap(), value);
    }

    #[test]
    fn a_huge_length_or_trailing_bytes_are_refused() {
        assert!(decode::<String>(&encode(&(u64::MAX / 2))).is_err());
        assert!(decode::<u8>(&[1, 2]).is_err());
    }
}
