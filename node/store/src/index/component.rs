//! One field's part of an index key: the value's order key, as far as that is short and tells values apart.
//!
//! A long value is cut off, and an array or object has only its kind; each is followed by a hash of the value.
//! So equal values have equal components, and components sort as values do up to where the hash begins.

use xxhash_rust::xxh3::xxh3_128;

use crate::json::{Kind, Value};

pub struct Component;

impl Component {
    /// The most bytes of an order key that a component has.
    pub const ORDERED_BYTES_MAX: usize = 128;

    /// How many bytes of an order key a component keeps before its hash. `None` if the whole key is kept, with no
    /// hash.
    pub fn cut(order_key: &[u8]) -> Option<usize> {
        let is_composite = order_key.first() == Some(&(Kind::Composite as u8));
        (is_composite || order_key.len() > Self::ORDERED_BYTES_MAX)
            .then(|| order_key.len().min(Self::ORDERED_BYTES_MAX))
    }

    pub fn write(value: &Value<'_>, out: &mut Vec<u8>) {
        let start = out.len();
        value.write_order(out);
        if let Some(kept) = Self::cut(&out[start..]) {
            out.truncate(start + kept);
            out.extend(xxh3_128(&value.identity()).to_be_bytes());
        }
    }

    pub fn of(value: &Value<'_>) -> Vec<u8> {
        let mut component = Vec::new();
        Self::write(value, &mut component);
        component
    }
}
