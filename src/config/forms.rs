//! Values that may be written in more than one form.
//!
//! These use visitors, not serde's untagged enums, so that an error keeps its line and message.

use std::borrow::Cow;
use std::fmt;
use std::marker::PhantomData;
use std::ops::Deref;
use std::path::PathBuf;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::de::{Error, IntoDeserializer, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

/// Makes a `FromStr` type a config value that is written as a string.
macro_rules! text_value {
    ($type:ty, $expected:literal) => {
        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                struct Text;

                impl serde::de::Visitor<'_> for Text {
                    type Value = $type;

                    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                        f.write_str($expected)
                    }

                    fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<$type, E> {
                        text.parse().map_err(E::custom)
                    }
                }

                input.deserialize_str(Text)
            }
        }

        impl schemars::JsonSchema for $type {
            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($type).into()
            }

            fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
                schemars::json_schema!({ "type": "string", "description": $expected })
            }
        }
    };
}
pub(crate) use text_value;

/// Visitor methods that hand each kind of scalar on to another type's `Deserialize`.
macro_rules! visit_scalars {
    ($wrap:expr; $($method:ident: $scalar:ty),*) => {$(
        fn $method<E: Error>(self, value: $scalar) -> Result<Self::Value, E> {
            Deserialize::deserialize(value.into_deserializer()).map($wrap)
        }
    )*};
}

/// A short form, or a table.
#[derive(Clone, Debug, PartialEq, JsonSchema)]
#[schemars(untagged, inline)]
pub enum ShortOrTable<S, T> {
    Short(S),
    Table(T),
}

impl<S, T> ShortOrTable<S, T> {
    pub fn table(&self) -> Option<&T> {
        match self {
            Self::Short(_) => None,
            Self::Table(table) => Some(table),
        }
    }
}

impl<'de, S: Deserialize<'de>, T: Deserialize<'de>> Deserialize<'de> for ShortOrTable<S, T> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        struct Either<S, T>(PhantomData<(S, T)>);

        impl<'de, S: Deserialize<'de>, T: Deserialize<'de>> Visitor<'de> for Either<S, T> {
            type Value = ShortOrTable<S, T>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a value or a table")
            }

            visit_scalars!(
                ShortOrTable::Short;
                visit_str: &str, visit_bool: bool, visit_i64: i64
            );

            fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<Self::Value, A::Error> {
                S::deserialize(SeqAccessDeserializer::new(list)).map(ShortOrTable::Short)
            }

            fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<Self::Value, A::Error> {
                T::deserialize(MapAccessDeserializer::new(table)).map(ShortOrTable::Table)
            }
        }

        input.deserialize_any(Either(PhantomData))
    }
}

/// A list, where one value may stand alone.
#[derive(Clone, Debug, PartialEq)]
pub struct OneOrMany<T>(pub Vec<T>);

impl<T> Default for OneOrMany<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> Deref for OneOrMany<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for OneOrMany<T> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        struct OneOrMore<T>(PhantomData<T>);

        impl<'de, T: Deserialize<'de>> Visitor<'de> for OneOrMore<T> {
            type Value = OneOrMany<T>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a value or a list")
            }

            visit_scalars!(
                |one| OneOrMany(vec![one]);
                visit_str: &str, visit_bool: bool, visit_i64: i64
            );

            fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<OneOrMany<T>, A::Error> {
                Vec::deserialize(SeqAccessDeserializer::new(list)).map(OneOrMany)
            }

            fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<OneOrMany<T>, A::Error> {
                T::deserialize(MapAccessDeserializer::new(table)).map(|one| OneOrMany(vec![one]))
            }
        }

        input.deserialize_any(OneOrMore(PhantomData))
    }
}

impl<T: JsonSchema> JsonSchema for OneOrMany<T> {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        format!("Many{}", T::schema_name()).into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let one = generator.subschema_for::<T>();
        json_schema!({ "anyOf": [one, { "type": "array", "items": one }] })
    }
}

/// `false`: switches off what a policy or the defaults switched on.
#[derive(Clone, Copy, Debug, PartialEq, JsonSchema)]
#[schemars(inline, extend("type" = "boolean", "const" = false))]
pub struct Disabled;

impl<'de> Deserialize<'de> for Disabled {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        match bool::deserialize(input) {
            Ok(false) => Ok(Disabled),
            _ => Err(D::Error::custom(
                "expected a table of settings, or `false` to switch this off",
            )),
        }
    }
}

/// A secret or a URL: a string, `{ env = "NAME" }` or `{ file = "path" }`.
pub type Secret = ShortOrTable<String, SecretSource>;

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase", deny_unknown_fields)]
pub enum SecretSource {
    Env(String),
    File(PathBuf),
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_value_or_a_list_is_a_list() {
        for (text, expected) in [("1", vec![1]), ("[1, 2]", vec![1, 2]), ("[]", vec![])] {
            let value: toml::Value = text.parse().unwrap();
            assert_eq!(OneOrMany::<i64>::deserialize(value).unwrap().0, expected);
        }
    }

    #[test]
    fn a_secret_is_a_string_or_a_table() {
        for (text, expected) in [
            ("'a'", Some(Secret::Short("a".into()))),
            (
                "{ env = 'A' }",
                Some(Secret::Table(SecretSource::Env("A".into()))),
            ),
            ("{ vault = 'A' }", None),
            ("1", None),
        ] {
            let value: toml::Value = text.parse().unwrap();
            assert_eq!(Secret::deserialize(value).ok(), expected, "{text}");
        }
    }
}
