//! A value that is held to a schema, whether it stands in a tree or among [tokens](super::flat).
//!
//! `jsonschema` reads it through the traits here, so one compiled schema serves both.

use std::borrow::Cow;
use std::ptr;

use jsonschema::JsonType;
use jsonschema::json::{Array, Json, Node, NodeIdentity, Object, SerdeJson, cmp, unique};
use serde_json::{Map, Number, Value};

use super::flat::{self, Flat, Token};

pub type Validator = jsonschema::Validator<Instances>;

/// Tells `jsonschema` that its values are [`Instance`]s.
pub struct Instances;

impl Json for Instances {
    type Node<'v> = Instance<'v>;
    type PreparedKey = String;
    type StringBuffer = ();

    const KEYS_PER_LOOKUP: usize = SerdeJson::KEYS_PER_LOOKUP;
    const ACYCLIC: bool = true;

    fn prepare_key(key: &str) -> String {
        key.to_owned()
    }

    fn with_string_node<T>((): &mut (), text: &str, look: impl FnOnce(Instance<'_>) -> T) -> T {
        Instance::with_text(text, look)
    }
}

#[derive(Clone, Copy)]
pub enum Instance<'v> {
    Tree(&'v Value),
    Flat(Flat<'v>),
}

impl<'v> From<&'v Value> for Instance<'v> {
    fn from(value: &'v Value) -> Self {
        Self::Tree(value)
    }
}

impl<'v> Instance<'v> {
    /// Lends `text` as a JSON string.
    pub fn with_text<T>(text: &str, look: impl FnOnce(Instance<'_>) -> T) -> T {
        look(Instance::Flat(Flat::new(&[Token::String(text.into())])))
    }

    /// No two values that are alive at once share it.
    pub fn address(self) -> usize {
        match self {
            Self::Tree(value) => ptr::from_ref(value).addr(),
            Self::Flat(flat) => ptr::from_ref(flat.first()).addr(),
        }
    }

    pub fn has_members(self) -> bool {
        matches!(self.json_type(), JsonType::Object | JsonType::Array)
    }

    pub fn field(self, name: &str) -> Option<Self> {
        self.as_object()?.field(name)
    }

    fn text(self) -> Option<&'v str> {
        match self {
            Self::Tree(value) => value.as_str(),
            Self::Flat(flat) => match flat.first() {
                Token::String(text) => Some(text),
                _ => None,
            },
        }
    }
}

impl<'v> Node<'v, Instances> for Instance<'v> {
    type Object = Fields<'v>;
    type Array = Items<'v>;
    type Number = &'v Number;

    fn as_object(&self) -> Option<Fields<'v>> {
        match *self {
            Self::Tree(value) => value.as_object().map(Fields::Tree),
            Self::Flat(flat) => match flat.first() {
                Token::Object(extent) => Some(Fields::Flat(extent.members, flat.members())),
                _ => None,
            },
        }
    }

    fn as_array(&self) -> Option<Items<'v>> {
        match *self {
            Self::Tree(value) => value.as_array().map(|items| Items::Tree(items)),
            Self::Flat(flat) => match flat.first() {
                Token::Array(extent) => Some(Items::Flat(extent.members, flat.members())),
                _ => None,
            },
        }
    }

    fn as_string(&self) -> Option<Cow<'v, str>> {
        self.text().map(Cow::Borrowed)
    }

    fn as_number(&self) -> Option<&'v Number> {
        match *self {
            Self::Tree(value) => value.as_number(),
            Self::Flat(flat) => match flat.first() {
                Token::Number(number) => Some(number),
                _ => None,
            },
        }
    }

    fn as_boolean(&self) -> Option<bool> {
        match *self {
            Self::Tree(value) => value.as_bool(),
            Self::Flat(flat) => match flat.first() {
                Token::Bool(value) => Some(*value),
                _ => None,
            },
        }
    }

    fn is_null(&self) -> bool {
        self.json_type() == JsonType::Null
    }

    fn json_type(&self) -> JsonType {
        match self {
            Self::Tree(value) => value.json_type(),
            Self::Flat(flat) => match flat.first() {
                Token::Null => JsonType::Null,
                Token::Bool(_) => JsonType::Boolean,
                Token::Number(_) => JsonType::Number,
                Token::String(_) => JsonType::String,
                Token::Array(_) => JsonType::Array,
                Token::Object(_) => JsonType::Object,
            },
        }
    }

    fn string_length_within(&self, least: u64, most: u64) -> Option<bool> {
        let text = self.text()?;
        let is_within = |length: usize| (least..=most).contains(&(length as u64));

        // A character takes one to four bytes, so few texts need to be counted.
        let surely = is_within(text.len()) && is_within(text.len().div_ceil(4));
        Some(surely || is_within(text.chars().count()))
    }

    /// Tokens are compared where they stand, since an `enum` may ask this many times.
    fn equals_value(&self, expected: &Value) -> bool {
        if let Self::Tree(value) = self {
            return cmp::equal(value, expected);
        }

        match expected {
            Value::String(expected) => self.text() == Some(expected),
            Value::Array(expected) => self.as_array().is_some_and(|items| {
                let mut pairs = items.elements().zip(expected);
                items.len() == expected.len() && pairs.all(|(item, one)| item.equals_value(one))
            }),
            Value::Object(expected) => self.as_object().is_some_and(|fields| {
                let is_expected = |(name, field): (&str, Self)| {
                    let one = expected.get(name);
                    one.is_some_and(|one| field.equals_value(one))
                };
                fields.len() == expected.len() && fields.members().all(is_expected)
            }),
            Value::Null => self.is_null(),
            Value::Bool(expected) => self.as_boolean() == Some(*expected),
            Value::Number(_) => self.is_number() && cmp::equal(&self.to_value(), expected),
        }
    }

    fn to_value(&self) -> Cow<'v, Value> {
        match *self {
            Self::Tree(value) => Cow::Borrowed(value),
            Self::Flat(flat) => Cow::Owned(flat.to_value()),
        }
    }

    fn identity(&self) -> Option<NodeIdentity> {
        Some(NodeIdentity::new(self.address()))
    }
}

/// An object. Tokens come with the number of its fields.
pub enum Fields<'v> {
    Tree(&'v Map<String, Value>),
    Flat(usize, flat::Members<'v>),
}

impl<'v> Fields<'v> {
    fn field(&self, name: &str) -> Option<Instance<'v>> {
        match self {
            Self::Tree(fields) => Map::get(fields, name).map(Instance::Tree),
            Self::Flat(_, members) => members.clone().field(name).map(Instance::Flat),
        }
    }
}

impl<'v> Object<'v, Instances> for Fields<'v> {
    type Node = Instance<'v>;
    type MemberName = &'v str;
    type MembersIter = EachField<'v>;

    fn len(&self) -> usize {
        match self {
            Self::Tree(fields) => Map::len(fields),
            Self::Flat(length, _) => *length,
        }
    }

    fn get(&self, name: &String) -> Option<Instance<'v>> {
        match self {
            // The crate's own lookup spares a small object the hash.
            Self::Tree(fields) => Object::<SerdeJson>::get(fields, name).map(Instance::Tree),
            Self::Flat(..) => self.field(name),
        }
    }

    fn members(&self) -> EachField<'v> {
        match self {
            Self::Tree(fields) => EachField::Tree(fields.iter()),
            Self::Flat(_, members) => EachField::Flat(members.clone()),
        }
    }
}

pub enum EachField<'v> {
    Tree(serde_json::map::Iter<'v>),
    Flat(flat::Members<'v>),
}

impl<'v> Iterator for EachField<'v> {
    type Item = (&'v str, Instance<'v>);

    fn next(&mut self) -> Option<Self::Item> {
        match self {
            Self::Tree(fields) => fields.next().map(|(name, value)| (&**name, value.into())),
            Self::Flat(members) => {
                let (name, value) = members.next_field()?;
                Some((name, Instance::Flat(value)))
            }
        }
    }
}

/// A list, or what is left of one. Tokens come with the number of its items.
#[derive(Clone)]
pub enum Items<'v> {
    Tree(&'v [Value]),
    Flat(usize, flat::Members<'v>),
}

impl<'v> Array<'v, Instances> for Items<'v> {
    type Node = Instance<'v>;
    type ElementsIter = Self;

    fn len(&self) -> usize {
        match self {
            Self::Tree(items) => <[Value]>::len(items),
            Self::Flat(length, _) => *length,
        }
    }

    fn elements(&self) -> Self {
        self.clone()
    }

    fn is_unique(&self) -> bool {
        match self {
            Self::Tree(items) => unique::is_unique(items),
            Self::Flat(_, members) => {
                unique::is_unique(&Vec::from_iter(members.clone().map(Flat::to_value)))
            }
        }
    }
}

impl<'v> Iterator for Items<'v> {
    type Item = Instance<'v>;

    fn next(&mut self) -> Option<Instance<'v>> {
        match self {
            Self::Tree(items) => items.split_off_first().map(Instance::Tree),
            Self::Flat(length, members) => {
                let item = members.next()?;
                *length -= 1;
                Some(Instance::Flat(item))
            }
        }
    }
}
