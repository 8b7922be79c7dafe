//! A TOML file that can say on which line any of its keys stands.

use std::collections::HashMap;
use std::fmt;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::{ConfigError, ShortOrTable, read_text, unknown};
use crate::base::clock;

/// The path to a key, such as `route`, `3`, `roles`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct KeyPath(Vec<String>);

impl KeyPath {
    pub fn top(key: &str) -> Self {
        Self(vec![key.into()])
    }

    pub fn key(&self, key: impl fmt::Display) -> Self {
        Self(self.0.iter().cloned().chain([key.to_string()]).collect())
    }
}

/// A TOML file's text, from which values are parsed and at which errors point.
pub struct Document {
    pub path: PathBuf,
    text: String,
    /// Built on first use: serving needs no line numbers.
    index: OnceLock<Index>,
}

/// Where each key's value and each line is, in bytes.
struct Index {
    spans: HashMap<KeyPath, Range<usize>>,
    line_starts: Vec<usize>,
}

impl Document {
    pub fn new(path: &Path, text: String) -> Self {
        Self {
            path: path.into(),
            text,
            index: OnceLock::new(),
        }
    }

    pub fn read(path: &Path) -> Result<Self, ConfigError> {
        Ok(Self::new(path, read_text(path)?))
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, ConfigError> {
        self.deserialize(self.tree()?)
    }

    pub(super) fn tree(&self) -> Result<Spanned<DeTable<'_>>, ConfigError> {
        DeTable::parse(&self.text).map_err(|error| self.explain(&error))
    }

    pub(super) fn deserialize<T: DeserializeOwned>(
        &self,
        tree: Spanned<DeTable<'_>>,
    ) -> Result<T, ConfigError> {
        T::deserialize(toml::Deserializer::from(tree)).map_err(|error| self.explain(&error))
    }

    /// An error at a key, or at the nearest enclosing table if the key is not written.
    pub fn error(&self, at: &KeyPath, message: impl fmt::Display) -> ConfigError {
        self.place(ConfigError::new(message), self.span(at))
    }

    /// Whether the file has this very key.
    pub fn has(&self, at: &KeyPath) -> bool {
        self.index().spans.contains_key(at)
    }

    pub fn line(&self, at: &KeyPath) -> Option<usize> {
        self.span(at).map(|span| self.line_at(span.start))
    }

    /// Restates the parser's error for an operator.
    fn explain(&self, cause: &toml::de::Error) -> ConfigError {
        let error = self.place(ConfigError::new(reword(cause.message())), cause.span());

        let line = cause
            .span()
            .and_then(|span| self.text.lines().nth(self.line_at(span.start) - 1));
        let before_comment = line
            .and_then(|line| line.split('#').next())
            .unwrap_or_default();
        if before_comment.contains(['“', '”', '‘', '’']) {
            return error.help("replace the curly quotes with straight ones");
        }
        if before_comment.contains('\u{a0}') {
            return error.help("replace the no-break space with a plain one");
        }
        error
    }

    fn place(&self, error: ConfigError, span: Option<Range<usize>>) -> ConfigError {
        let Some(span) = span else {
            return ConfigError {
                message: format!("{}: {}", self.path.display(), error.message),
                ..error
            };
        };

        let line = self.line_at(span.start);
        let start = self.index().line_starts[line - 1];
        let text = self.text[start..].lines().next().unwrap_or_default();
        error.on_line(
            self.path.display().to_string(),
            line,
            text,
            span.start - start..span.end - start,
        )
    }

    fn line_at(&self, offset: usize) -> usize {
        self.index()
            .line_starts
            .partition_point(|start| *start <= offset)
    }

    fn span(&self, at: &KeyPath) -> Option<Range<usize>> {
        (1..=at.0.len()).rev().find_map(|depth| {
            self.index()
                .spans
                .get(&KeyPath(at.0[..depth].to_vec()))
                .cloned()
        })
    }

    fn index(&self) -> &Index {
        self.index.get_or_init(|| {
            let mut spans = HashMap::new();
            if let Ok(tree) = DeTable::parse(&self.text) {
                record(
                    &DeValue::Table(tree.into_inner()),
                    &KeyPath::default(),
                    &mut spans,
                );
            }

            let line_starts = [0]
                .into_iter()
                .chain(self.text.match_indices('\n').map(|(at, _)| at + 1))
                .collect();
            Index { spans, line_starts }
        })
    }
}

/// Serde's message in the words of the manual.
fn reword(message: &str) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    match (message.split(" `").next(), quoted.next()) {
        (Some("unknown field"), Some(typed)) => return unknown("key", typed, quoted),
        (Some("unknown variant"), Some(typed)) => return unknown("value", typed, quoted),
        (Some("missing field"), Some(key)) => return format!("`{key}` is missing"),
        _ => {}
    }

    // Serde would name our types, which mean nothing to an operator.
    match message.rsplit_once(", expected ") {
        Some((found, kind)) if kind.starts_with("struct ") => {
            format!("{found}, expected a table, as in {{ key = value }}")
        }
        Some((found, kind)) if kind.starts_with("enum ") => {
            format!("{found}, expected a word in quotes")
        }
        _ => message.into(),
    }
}

/// Notes the byte range of every value under `value`.
fn record(value: &DeValue<'_>, at: &KeyPath, spans: &mut HashMap<KeyPath, Range<usize>>) {
    let children: Vec<_> = match value {
        DeValue::Table(table) => table
            .iter()
            .map(|(key, child)| (at.key(key.get_ref()), child))
            .collect(),
        DeValue::Array(list) => list
            .iter()
            .enumerate()
            .map(|(index, child)| (at.key(index), child))
            .collect(),
        _ => return,
    };
    for (at, child) in children {
        record(child.get_ref(), &at, spans);
        spans.insert(at, child.span());
    }
}

/// A point in time as Unix seconds, written as a TOML date-time or an RFC 3339 string.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Timestamp(pub f64);

impl<'de> Deserialize<'de> for Timestamp {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let text = match ShortOrTable::<String, toml::value::Datetime>::deserialize(input)? {
            ShortOrTable::Short(text) => text,
            ShortOrTable::Table(time) => time.to_string(),
        };
        clock::parse_time(&text).map(Self).map_err(D::Error::custom)
    }
}
