//! A document that is being edited. Only the objects and arrays on the way to an edit are taken apart; every
//! other value keeps its bytes.

use std::borrow::Cow;
use std::collections::HashMap;

use super::scan;

pub enum Node<'a> {
    Json(Cow<'a, [u8]>),
    Object(Object<'a>),
    Array(Vec<Node<'a>>),
}

/// An object's members in their order. Of a repeated name only the last is kept.
#[derive(Default)]
pub struct Object<'a> {
    /// Each name as written, without its quotes; `None` for a member that was removed.
    members: Vec<Option<(Cow<'a, [u8]>, Node<'a>)>>,
    places: HashMap<Cow<'a, [u8]>, usize>,
}

fn owned<'a>(bytes: &[u8]) -> Cow<'a, [u8]> {
    Cow::Owned(bytes.to_vec())
}

impl<'a> Object<'a> {
    fn of<'b>(json: &'b [u8], keep: impl Fn(&'b [u8]) -> Cow<'a, [u8]>) -> Self {
        let mut object = Self::default();
        for member in scan::members(json) {
            let name = match member.name() {
                Cow::Borrowed(name) => keep(name),
                Cow::Owned(name) => Cow::Owned(name),
            };
            object.push(name, keep(member.written), Node::Json(keep(member.value)));
        }
        object
    }

    fn push(&mut self, name: Cow<'a, [u8]>, written: Cow<'a, [u8]>, value: Node<'a>) {
        if let Some(earlier) = self.places.insert(name, self.members.len()) {
            self.members[earlier] = None;
        }
        self.members.push(Some((written, value)));
    }

    pub fn get(&mut self, name: &[u8]) -> Option<&mut Node<'a>> {
        self.members[*self.places.get(name)?].as_mut().map(|(_, value)| value)
    }

    /// The member whose name is `written` between quotes. A missing one is added as null.
    pub fn entry_written(&mut self, written: &[u8]) -> &mut Node<'a> {
        let name = scan::unescape(written);
        if !self.places.contains_key(&*name) {
            self.push(owned(&name), owned(written), Node::of(b"null"));
        }
        self.get(&name).expect("it was just added")
    }

    /// The member of this name. A missing one is added as null.
    pub fn entry(&mut self, name: &str) -> &mut Node<'a> {
        let mut quoted = Vec::new();
        scan::write_string(name, &mut quoted);
        self.entry_written(&quoted[1..quoted.len() - 1])
    }

    pub fn remove(&mut self, name: &[u8]) -> Option<Node<'a>> {
        self.members[self.places.remove(name)?].take().map(|(_, value)| value)
    }
}

impl<'a> Node<'a> {
    pub fn of(json: &'a [u8]) -> Self {
        Self::Json(Cow::Borrowed(json.trim_ascii()))
    }

    pub fn is_null(&self) -> bool {
        matches!(self, Self::Json(json) if **json == *b"null")
    }

    pub fn as_object(&mut self) -> Option<&mut Object<'a>> {
        match self {
            Self::Json(Cow::Borrowed(json @ [b'{', ..])) => {
                *self = Self::Object(Object::of(json, Cow::Borrowed))
            }
            Self::Json(json) if json.starts_with(b"{") => *self = Self::Object(Object::of(json, owned)),
            _ => {}
        }
        if let Self::Object(object) = self { Some(object) } else { None }
    }

    /// Returns the object. A value of another kind is first replaced by an empty object.
    pub fn make_object(&mut self) -> &mut Object<'a> {
        if self.as_object().is_none() {
            *self = Self::Object(Object::default());
        }
        self.as_object().expect("it was made one")
    }

    pub fn as_array(&mut self) -> Option<&mut Vec<Self>> {
        match self {
            Self::Json(Cow::Borrowed(json @ [b'[', ..])) => {
                *self = Self::Array(scan::elements(json).map(Self::of).collect())
            }
            Self::Json(json) if json.starts_with(b"[") => {
                *self = Self::Array(scan::elements(json).map(owned).map(Self::Json).collect())
            }
            _ => {}
        }
        if let Self::Array(elements) = self { Some(elements) } else { None }
    }

    pub fn to_json(&self) -> Cow<'_, [u8]> {
        if let Self::Json(json) = self {
            return Cow::Borrowed(json);
        }
        let mut json = Vec::new();
        self.write(&mut json);
        Cow::Owned(json)
    }

    fn write(&self, out: &mut Vec<u8>) {
        match self {
            Self::Json(json) => out.extend_from_slice(json),
            Self::Object(object) => {
                out.push(b'{');
                for (place, (written, value)) in object.members.iter().flatten().enumerate() {
                    out.extend_from_slice(if place == 0 { b"\"" } else { b",\"" });
                    out.extend_from_slice(written);
                    out.extend_from_slice(b"\":");
                    value.write(out);
                }
                out.push(b'}');
            }
            Self::Array(elements) => {
                out.push(b'[');
                for (place, element) in elements.iter().enumerate() {
                    out.extend((place > 0).then_some(b','));
                    element.write(out);
                }
                out.push(b']');
            }
        }
    }
}
