//! Values that may be written in more than one form.
//!
//! These use visitors, not serde's untagged enums, so that a fault keeps its line and its message.

use std::borrow::Cow;
use std::fmt;
use std::marker::PhantomData;
use std::net::IpAddr;
use std::ops::Deref;
use std::path::PathBuf;
use std::str::FromStr;

use http::{HeaderName, Method};
use ipnet::IpNet;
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
            visit_scalars!(ShortOrTable::Short; visit_str: &str, visit_bool: bool, visit_i64: i64);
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
            visit_scalars!(|one| OneOrMany(vec![one]); visit_str: &str, visit_bool: bool, visit_i64: i64);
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IpNetwork(pub IpNet);
text_value!(IpNetwork, "an address or a network, such as \"10.0.0.0/8\"");

impl FromStr for IpNetwork {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let net = text
            .parse::<IpNet>()
            .or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        let net = net.map_err(|_| {
            format!("{text:?} is not an address or a network such as \"10.0.0.0/8\"")
        })?;
        // Client addresses are compared in canonical form, so ::ffff:10.0.0.0/104 is 10.0.0.0/8.
        Ok(Self(match (net.addr().to_canonical(), net) {
            (v4 @ IpAddr::V4(_), IpNet::V6(v6)) if v6.prefix_len() >= 96 => {
                IpNet::new_assert(v4, v6.prefix_len() - 96)
            }
            _ => net,
        }))
    }
}

impl fmt::Display for IpNetwork {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl OneOrMany<IpNetwork> {
    pub fn holds(&self, address: IpAddr) -> bool {
        self.iter().any(|net| net.0.contains(&address))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ConfigHeaderName(pub HeaderName);
text_value!(ConfigHeaderName, "a header name");

impl FromStr for ConfigHeaderName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.trim()
            .parse()
            .map(Self)
            .map_err(|_| format!("{text:?} is not a header name"))
    }
}

impl Ord for ConfigHeaderName {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        self.0.as_str().cmp(other.0.as_str())
    }
}

impl PartialOrd for ConfigHeaderName {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConfigMethod(pub Method);
text_value!(ConfigMethod, "an HTTP method");

impl ConfigMethod {
    /// `GET` covers `HEAD`.
    pub fn covers(&self, method: &Method) -> bool {
        self.0 == method || (self.0 == Method::GET && method == Method::HEAD)
    }
}

impl FromStr for ConfigMethod {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // A misspelt method would leave the real one to a looser route, so only known ones pass.
        const KNOWN: &str = "GET HEAD POST PUT PATCH DELETE OPTIONS TRACE QUERY PURGE SEARCH LINK UNLINK COPY MOVE \
            LOCK UNLOCK MKCOL PROPFIND PROPPATCH REPORT MKCALENDAR MERGE ACL";
        let upper = text.trim().to_ascii_uppercase();
        match upper.parse() {
            Ok(method) if KNOWN.split(' ').any(|known| known == upper) => Ok(Self(method)),
            _ => Err(super::unknown("method", &upper, KNOWN.split(' '))),
        }
    }
}

impl fmt::Display for ConfigMethod {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
