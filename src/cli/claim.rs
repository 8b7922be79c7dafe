//! `--claim NAME=VALUE`, of a token or of a key.

use serde_json::Value;
use toml_edit::InlineTable;

use crate::config::ConfigError;

/// Well within what a key file's parser reads back.
const MAX_DEPTH: usize = 32;

/// The value is JSON if it reads as JSON, and else a string.
pub fn parse(claim: &str) -> Result<(&str, Value), ConfigError> {
    let parts = claim.split_once('=').filter(|(name, _)| !name.is_empty());
    let (name, value) = parts.ok_or_else(|| ConfigError::new("a claim is NAME=VALUE"))?;
    Ok((name, value.parse().unwrap_or_else(|_| value.into())))
}

/// The `claims` of an entry in a key file.
pub fn table(claims: &[String]) -> Result<InlineTable, ConfigError> {
    let mut table = InlineTable::new();
    for claim in claims {
        let (name, value) = parse(claim)?;
        let value = as_toml(&value, MAX_DEPTH).ok_or_else(|| {
            let message = format!(
                "the claim {name:?} has a null, a number or a depth that a key file cannot hold"
            );
            ConfigError::new(message).help("to keep it as text, quote it: --claim 'NAME=\"VALUE\"'")
        })?;
        table.insert(name, value);
    }
    Ok(table)
}

fn as_toml(value: &Value, depth_left: usize) -> Option<toml_edit::Value> {
    let inner = |value| as_toml(value, depth_left.checked_sub(1)?);
    match value {
        Value::Null => None,
        Value::Bool(flag) => Some((*flag).into()),
        Value::String(text) => Some(text.into()),
        Value::Number(number) => match number.as_i64() {
            Some(whole) => Some(whole.into()),
            // A long id of digits would be rounded.
            None => number
                .as_f64()
                .filter(|real| real.abs() < i64::MAX as f64)
                .map(Into::into),
        },
        Value::Array(items) => items.iter().map(inner).collect(),
        Value::Object(members) => {
            let members = members.iter();
            members
                .map(|(name, value)| Some((name.as_str(), inner(value)?)))
                .collect()
        }
    }
}
