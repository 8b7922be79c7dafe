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

use super::{Fault, Form, read_text, unknown};
use crate::clock;

/// The path to a key, such as `route`, `3`, `roles`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct At(Vec<String>);

impl At {
    pub fn top(key: &str) -> Self {
        Self(vec![key.into()])
    }

    pub fn key(&self, key: impl fmt::Display) -> Self {
        Self(self.0.iter().cloned().chain([key.to_string()]).collect())
    }
}

pub struct Document {
    pub path: PathBuf,
    text: String,
    /// Built on first use: serving needs no line numbers.
    index: OnceLock<Index>,
}

struct Index {
    spans: HashMap<At, Range<usize>>,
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

    pub fn read(path: &Path) -> Result<Self, Fault> {
        Ok(Self::new(path, read_text(path)?))
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, Fault> {
        self.deserialize(self.tree()?)
    }

    pub(super) fn tree(&self) -> Result<Spanned<DeTable<'_>>, Fault> {
        DeTable::parse(&self.text).map_err(|error| self.explain(&error))
    }

    pub(super) fn deserialize<T: DeserializeOwned>(
        &self,
        tree: Spanned<DeTable<'_>>,
    ) -> Result<T, Fault> {
        T::deserialize(toml::Deserializer::from(tree)).map_err(|error| self.explain(&error))
    }

    /// A fault at a key, or at the nearest enclosing table if the key is not written.
    pub fn fault(&self, at: &At, message: impl fmt::Display) -> Fault {
        self.place(Fault::new(message), self.span(at))
    }

    pub fn line(&self, at: &At) -> Option<usize> {
        self.span(at).map(|span| self.line_at(span.start))
    }

    fn explain(&self, error: &toml::de::Error) -> Fault {
        let message = error.message();
        let mut quoted = message.split('`').skip(1).step_by(2);
        let fault = match (message.split(" `").next(), quoted.next()) {
            (Some("unknown field"), Some(typed)) => Fault::new(unknown("key", typed, quoted)),
            (Some("unknown variant"), Some(typed)) => Fault::new(unknown("value", typed, quoted)),
            (Some("missing field"), Some(key)) => Fault::new(format!("`{key}` is missing")),
            // Serde would name our types, which mean nothing to an operator.
            _ => Fault::new(match message.rsplit_once(", expected ") {
                Some((found, kind)) if kind.starts_with("struct ") => {
                    format!("{found}, expected a table, as in {{ key = value }}")
                }
                Some((found, kind)) if kind.starts_with("enum ") => {
                    format!("{found}, expected a word in quotes")
                }
                _ => message.into(),
            }),
        };
        let fault = self.place(fault, error.span());
        let line = error
            .span()
            .and_then(|span| self.text.lines().nth(self.line_at(span.start) - 1));
        match line.map(|line| line.split('#').next().unwrap_or(line)) {
            Some(line) if line.contains(['“', '”', '‘', '’']) => {
                fault.mend("replace the curly quotes with straight ones")
            }
            Some(line) if line.contains('\u{a0}') => {
                fault.mend("replace the no-break space with a plain one")
            }
            _ => fault,
        }
    }

    fn place(&self, fault: Fault, span: Option<Range<usize>>) -> Fault {
        let Some(span) = span else {
            return Fault {
                message: format!("{}: {}", self.path.display(), fault.message),
                ..fault
            };
        };
        let line = self.line_at(span.start);
        let start = self.index().line_starts[line - 1];
        let text = self.text[start..].lines().next().unwrap_or_default();
        fault.on_line(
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

    fn span(&self, at: &At) -> Option<Range<usize>> {
        (1..=at.0.len())
            .rev()
            .find_map(|depth| self.index().spans.get(&At(at.0[..depth].to_vec())).cloned())
    }

    fn index(&self) -> &Index {
        self.index.get_or_init(|| {
            let mut spans = HashMap::new();
            if let Ok(tree) = DeTable::parse(&self.text) {
                record(
                    &DeValue::Table(tree.into_inner()),
                    &At::default(),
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

fn record(value: &DeValue<'_>, at: &At, spans: &mut HashMap<At, Range<usize>>) {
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
pub struct Moment(pub f64);

impl<'de> Deserialize<'de> for Moment {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let text = match Form::<String, toml::value::Datetime>::deserialize(input)? {
            Form::Short(text) => text,
            Form::Table(time) => time.to_string(),
        };
        clock::parse_time(&text).map(Self).map_err(D::Error::custom)
    }
}
