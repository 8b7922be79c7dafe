//! Reads a database's row, given as JSON, as a key's entry.

use serde_json::{Map, Value};

use super::key_file::{Entry, Hash, HashError, parse_expiry};
use crate::base::clock::in_seconds;
use crate::base::heap::HeapSize;
use crate::config::{OneOrMany, Timestamp};

/// A row that may be a key's. Its faults are its own, and do not touch the rows beside it.
pub struct Row {
    pub(super) hash: Result<Hash, RowError>,
    pub entry: Result<Entry, RowError>,
}

/// What is wrong with a row. It names the column, and never the value.
#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error)]
pub enum RowError {
    #[error("it has no `{0}`")]
    Missing(&'static str),
    #[error("its `{0}` cannot be read")]
    Unreadable(String),
    #[error("the column `{0}` is not one of a key's")]
    UnknownColumn(String),
    #[error(transparent)]
    Hash(#[from] HashError),
}

impl Row {
    /// `None` if the hash is NULL, which no key has.
    pub fn read(mut columns: Map<String, Value>) -> Option<Self> {
        let hash = match columns.remove("hash") {
            Some(Value::Null) => return None,
            Some(Value::String(text)) => read_hash(&text),
            Some(_) => Err(RowError::Unreadable("hash".into())),
            None => Err(RowError::Missing("hash")),
        };
        Some(Self {
            hash,
            entry: read_entry(columns),
        })
    }

    pub fn fault(&self) -> Option<&RowError> {
        self.hash.as_ref().err().or(self.entry.as_ref().err())
    }
}

/// A `bytea` holds a digest's 32 bytes, or the text of any hash.
fn read_hash(text: &str) -> Result<Hash, RowError> {
    let bytes = text
        .strip_prefix("\\x")
        .and_then(|hex| hex::decode(hex).ok());
    match bytes {
        Some(bytes) if bytes.len() != 32 => Ok(String::from_utf8_lossy(&bytes).parse()?),
        _ => Ok(text.parse()?),
    }
}

/// Reads every column but the hash. One that is NULL is absent.
pub(super) fn read_entry(columns: Map<String, Value>) -> Result<Entry, RowError> {
    let mut entry = Entry::default();
    let mut id = None;

    for (name, value) in columns.into_iter().filter(|(_, value)| !value.is_null()) {
        let read = match name.as_str() {
            "id" => text(value).map(|text| id = Some(text)),
            "tenant" => text(value).map(|text| entry.tenant = Some(text)),
            "roles" => list(value).map(|roles| entry.roles = roles.unwrap_or_default()),
            "scopes" => list(value).map(|scopes| entry.scopes = scopes),
            "expires" => expiry(value).map(|time| entry.expires = time),
            "claims" => object(value).map(|claims| entry.claims = Some(claims)),
            "hash" | "prefix" => Ok(()),
            _ => return Err(RowError::UnknownColumn(name)),
        };
        read.map_err(|WrongType| RowError::Unreadable(name))?;
    }

    entry.id = id.ok_or(RowError::Missing("id"))?;
    Ok(entry)
}

struct WrongType;

fn text(value: Value) -> Result<String, WrongType> {
    match value {
        Value::String(text) => Ok(text),
        Value::Number(number) => Ok(number.to_string()),
        _ => Err(WrongType),
    }
}

/// NULLs are left out. A list of nothing else is absent, since an empty one may grant every scope.
fn list(value: Value) -> Result<Option<OneOrMany<String>>, WrongType> {
    let items = match value {
        Value::Array(items) => items,
        one => vec![one],
    };
    if !items.is_empty() && items.iter().all(Value::is_null) {
        return Ok(None);
    }

    let mut names = Vec::new();
    for item in items.into_iter().filter(|item| !item.is_null()) {
        // Without the padding of a `char(n)`.
        names.push(text(item)?.trim_end_matches(' ').to_owned());
    }
    Ok(Some(OneOrMany(names)))
}

/// A Unix time, or text. Text with no offset is in UTC.
fn expiry(value: Value) -> Result<Option<Timestamp>, WrongType> {
    let text = text(value)?;
    match text.parse::<f64>() {
        Ok(number) if number.is_finite() => Ok(Some(Timestamp(in_seconds(number)))),
        _ => parse_expiry(&text)
            .or_else(|_| parse_expiry(&format!("{text}Z")))
            .map_err(|_| WrongType),
    }
}

/// A JSON object, or text that holds one.
fn object(value: Value) -> Result<Map<String, Value>, WrongType> {
    match value {
        Value::Object(members) => Ok(members),
        Value::String(text) => serde_json::from_str(&text).map_err(|_| WrongType),
        _ => Err(WrongType),
    }
}

impl HeapSize for Row {
    fn heap_size(&self) -> usize {
        let hash = match &self.hash {
            Ok(Hash::Slow(hash)) => hash.heap_size(),
            _ => 0,
        };
        let Ok(entry) = &self.entry else {
            return hash;
        };

        let scopes = entry.scopes.as_ref().map_or(0, |list| list.0.heap_size());
        let names = entry.id.heap_size() + entry.tenant.heap_size();
        hash + names + entry.roles.0.heap_size() + scopes + entry.claims.heap_size()
    }
}
