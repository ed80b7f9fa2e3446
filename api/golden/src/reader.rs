//! Reading a sample's value, and noting which variants and fields of its types it has.
//!
//! It reads as `serde_json` does, with two additions: a string may stand for a list of bytes, and a list of pairs for a map.

use std::any::type_name;
use std::cell::RefCell;
use std::collections::BTreeMap;

use serde::de::value::{MapAccessDeserializer, MapDeserializer, SeqDeserializer};
use serde::de::{DeserializeOwned, IntoDeserializer, Visitor};
use serde::{Deserializer, forward_to_deserialize_any};
use serde_json::{Error, Value};

/// Each variant and field of the types that were met, and whether it has occurred.
#[derive(Default)]
pub struct Coverage(RefCell<BTreeMap<(&'static str, &'static str), bool>>);

impl Coverage {
    pub fn read<T: DeserializeOwned>(&self, value: &Value) -> Result<T, Error> {
        T::deserialize(Reader { value, coverage: self })
    }

    pub fn missing(self) -> Vec<String> {
        let missing = self.0.into_inner().into_iter().filter(|(_, has_occurred)| !has_occurred);
        missing.map(|((owner, part), _)| format!("{owner}::{part}")).collect()
    }

    fn note<T>(&self, parts: &[&'static str], value: &Value) {
        for part in parts {
            *self.0.borrow_mut().entry((type_name::<T>(), part)).or_default() |=
                value == part || value.get(part).is_some();
        }
    }
}

#[derive(Clone, Copy)]
struct Reader<'de> {
    value: &'de Value,
    coverage: &'de Coverage,
}

impl<'de> Reader<'de> {
    fn of(self, value: &'de Value) -> Self {
        Self { value, ..self }
    }

    fn members(self) -> MapDeserializer<'de, impl Iterator<Item = (&'de str, Self)>, Error> {
        let members = self.value.as_object().into_iter().flatten();
        MapDeserializer::new(members.map(move |(name, value)| (name.as_str(), self.of(value))))
    }
}

impl<'de> IntoDeserializer<'de, Error> for Reader<'de> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

impl<'de> Deserializer<'de> for Reader<'de> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.value {
            Value::Array(items) => {
                SeqDeserializer::new(items.iter().map(|item| self.of(item))).deserialize_any(visitor)
            }
            Value::Object(_) => self.members().deserialize_any(visitor),
            plain => plain.deserialize_any(visitor),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if self.value.is_null() { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.value {
            Value::String(text) => SeqDeserializer::new(text.bytes()).deserialize_any(visitor),
            _ => self.deserialize_any(visitor),
        }
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.value {
            Value::Array(pairs) => {
                let pairs = pairs.iter().map(|pair| (self.of(&pair[0]), self.of(&pair[1])));
                MapDeserializer::new(pairs).deserialize_any(visitor)
            }
            // The keys are read as values are, so that they may be newtypes.
            Value::Object(members) => {
                let keys: Vec<_> = members.keys().cloned().map(Value::String).collect();
                MapDeserializer::new(keys.into_iter().zip(members.values().map(|value| self.of(value))))
                    .deserialize_any(visitor)
            }
            _ => self.deserialize_any(visitor),
        }
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.coverage.note::<V::Value>(fields, self.value);
        self.deserialize_any(visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.coverage.note::<V::Value>(variants, self.value);
        match self.value {
            Value::Object(_) => visitor.visit_enum(MapAccessDeserializer::new(self.members())),
            plain => plain.deserialize_enum(name, variants, visitor),
        }
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf unit unit_struct tuple
        tuple_struct identifier ignored_any
    }
}
