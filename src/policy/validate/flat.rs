//! A JSON body as one list of tokens that borrow its text, which is far cheaper to make than a tree.
//!
//! `serde_json` reads it, as it does the tree. Whatever is unusual is left to the tree: a mistake, a
//! repeated key, and a body so deep or so wide that searching a list would be slow.

use std::borrow::Cow;
use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};
use serde_json::{Number, Value};

/// `uniqueItems` copies a list's items, so each level may copy all beneath it.
const MAX_DEPTH: usize = 16;
/// A field is found, and a repeated one too, by comparing every name.
const MAX_FIELDS: usize = 128;
/// About the least in an ordinary body.
const BYTES_PER_TOKEN: usize = 8;

/// A scalar, a field's name, or the start of a list or an object, whose members follow it.
pub enum Token<'t> {
    Null,
    Bool(bool),
    Number(Number),
    String(Cow<'t, str>),
    Array(Extent),
    Object(Extent),
}

#[derive(Clone, Copy)]
pub struct Extent {
    pub members: usize,
    /// Its own, and those of all that it holds.
    tokens: usize,
}

/// The tokens of `json`, unless it is left to the tree.
pub fn read(json: &[u8]) -> Option<Vec<Token<'_>>> {
    let mut input = serde_json::Deserializer::from_str(str::from_utf8(json).ok()?);
    let mut reader = Reader {
        tokens: Vec::with_capacity(json.len() / BYTES_PER_TOKEN),
        depth: 0,
    };
    reader.deserialize(&mut input).ok()?;
    input.end().ok()?;
    Some(reader.tokens)
}

/// One value: its first token, and those of all that it holds.
#[derive(Clone, Copy)]
pub struct Flat<'v>(&'v [Token<'v>]);

impl<'v> Flat<'v> {
    /// `tokens` are those that [`read`] gave, or one scalar's.
    pub fn new(tokens: &'v [Token<'v>]) -> Self {
        Self(tokens)
    }

    pub fn first(self) -> &'v Token<'v> {
        &self.0[0]
    }

    /// A list's items, or an object's names and values in turn.
    pub fn members(self) -> Members<'v> {
        Members(&self.0[1..])
    }

    pub fn to_value(self) -> Value {
        let mut members = self.members();
        match self.first() {
            Token::Null => Value::Null,
            Token::Bool(value) => Value::Bool(*value),
            Token::Number(number) => Value::Number(number.clone()),
            Token::String(text) => Value::from(&**text),
            Token::Array(_) => members.map(Self::to_value).collect(),
            Token::Object(_) => std::iter::from_fn(|| members.next_field())
                .map(|(name, value)| (name, value.to_value()))
                .collect(),
        }
    }
}

/// Values that follow one another.
#[derive(Clone)]
pub struct Members<'v>(&'v [Token<'v>]);

impl<'v> Members<'v> {
    pub fn next_field(&mut self) -> Option<(&'v str, Flat<'v>)> {
        let (Token::String(name), rest) = self.0.split_first()? else {
            return None;
        };
        self.0 = rest;
        Some((name, self.next()?))
    }

    /// The value of the field `wanted`.
    pub fn field(mut self, wanted: &str) -> Option<Flat<'v>> {
        loop {
            let (name, value) = self.next_field()?;
            if name == wanted {
                return Some(value);
            }
        }
    }
}

impl<'v> Iterator for Members<'v> {
    type Item = Flat<'v>;

    fn next(&mut self) -> Option<Flat<'v>> {
        let length = match self.0.first()? {
            Token::Array(extent) | Token::Object(extent) => extent.tokens,
            _ => 1,
        };
        self.0.split_off(..length).map(Flat)
    }
}

struct Reader<'t> {
    tokens: Vec<Token<'t>>,
    depth: usize,
}

impl<'t> Reader<'t> {
    fn add<E>(&mut self, token: Token<'t>) -> Result<(), E> {
        self.tokens.push(token);
        Ok(())
    }

    /// Keeps a place for the token of a list or an object, until its extent is known.
    fn open<E: Error>(&mut self) -> Result<usize, E> {
        if self.depth == MAX_DEPTH {
            return Err(left_to_the_tree());
        }
        self.depth += 1;
        self.tokens.push(Token::Null);
        Ok(self.tokens.len() - 1)
    }

    fn close(&mut self, start: usize, members: usize, token: fn(Extent) -> Token<'t>) {
        let tokens = self.tokens.len() - start;
        self.tokens[start] = token(Extent { members, tokens });
        self.depth -= 1;
    }
}

fn left_to_the_tree<E: Error>() -> E {
    E::custom("")
}

/// One of 64 bits, which equal names share and others seldom do.
fn mark_of(name: &str) -> u64 {
    match name.as_bytes() {
        [first, .., last] => 1 << ((name.len() + 3 * *first as usize + 7 * *last as usize) % 64),
        [only] => 1 << (only % 64),
        [] => 1,
    }
}

impl<'t> DeserializeSeed<'t> for &mut Reader<'t> {
    type Value = ();

    fn deserialize<D: Deserializer<'t>>(self, input: D) -> Result<(), D::Error> {
        input.deserialize_any(self)
    }
}

impl<'t> Visitor<'t> for &mut Reader<'t> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<(), E> {
        self.add(Token::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<(), E> {
        self.add(Token::Bool(value))
    }

    fn visit_i64<E>(self, value: i64) -> Result<(), E> {
        self.add(Token::Number(value.into()))
    }

    fn visit_u64<E>(self, value: u64) -> Result<(), E> {
        self.add(Token::Number(value.into()))
    }

    fn visit_f64<E: Error>(self, value: f64) -> Result<(), E> {
        let number = Number::from_f64(value).ok_or_else(left_to_the_tree::<E>)?;
        self.add(Token::Number(number))
    }

    fn visit_borrowed_str<E>(self, text: &'t str) -> Result<(), E> {
        self.add(Token::String(text.into()))
    }

    fn visit_str<E>(self, unescaped: &str) -> Result<(), E> {
        self.add(Token::String(unescaped.to_owned().into()))
    }

    fn visit_seq<A: SeqAccess<'t>>(self, mut input: A) -> Result<(), A::Error> {
        let (start, mut members) = (self.open::<A::Error>()?, 0);
        while input.next_element_seed(&mut *self)?.is_some() {
            members += 1;
        }
        self.close(start, members, Token::Array);
        Ok(())
    }

    fn visit_map<A: MapAccess<'t>>(self, mut input: A) -> Result<(), A::Error> {
        let (start, mut members, mut marks) = (self.open::<A::Error>()?, 0, 0);
        while input.next_key_seed(&mut *self)?.is_some() {
            let Some((Token::String(name), earlier)) = self.tokens[start + 1..].split_last() else {
                return Err(left_to_the_tree());
            };
            let mark = mark_of(name);
            let is_repeated = marks & mark != 0 && Members(earlier).field(name).is_some();
            if is_repeated || members == MAX_FIELDS {
                return Err(left_to_the_tree());
            }

            marks |= mark;
            members += 1;
            input.next_value_seed(&mut *self)?;
        }
        self.close(start, members, Token::Object);
        Ok(())
    }
}
