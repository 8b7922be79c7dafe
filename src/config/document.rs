//! A TOML file that can say on which line any of its keys stands.

use std::fmt;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer};
use toml::Spanned;
use toml::de::{DeTable, DeValue};
use toml_parser::Source;
use toml_parser::lexer::TokenKind;

use super::room::{NoRoom, Room};
use super::{ConfigError, ShortOrTable, read_text, unknown};
use crate::base::clock;

/// About how much of a long file is parsed at a time.
const PIECE: usize = 256 << 10;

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

impl fmt::Display for KeyPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.join("."))
    }
}

/// A TOML file's text, from which values are parsed and at which errors point.
pub struct Document {
    pub path: PathBuf,
    text: String,
    /// Of the file, where this is one of its [`Self::pieces`].
    lines_before: usize,
    /// Built on first use: serving needs no line numbers.
    index: OnceLock<Index>,
}

/// Where each key's value and each line is, in bytes.
struct Index {
    spans: Spans,
    line_starts: Vec<usize>,
}

/// Where a value is, and the values in it.
#[derive(Default)]
struct Spans {
    whole: Range<usize>,
    /// Sorted by key. An item's key is its position.
    members: Vec<(Box<str>, Spans)>,
}

impl Document {
    pub fn new(path: &Path, text: String) -> Self {
        Self {
            path: path.into(),
            text,
            lines_before: 0,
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

    /// This document in pieces that can each be parsed alone, since a tree takes some twenty times
    /// the room of its text. Every piece but the first starts with `header`, such as `[[key]]`.
    pub fn pieces(&self, header: &str) -> impl Iterator<Item = Self> {
        let (mut start, mut lines_before) = (0, 0);
        self.piece_ends(header).into_iter().map(move |end| {
            let text = &self.text[start..end];
            let piece = Self {
                lines_before,
                ..Self::new(&self.path, text.into())
            };
            start = end;
            lines_before += text.matches('\n').count();
            piece
        })
    }

    fn piece_ends(&self, header: &str) -> Vec<usize> {
        let mut ends = Vec::new();
        // From the first header on, so that the first piece has one to clash with `key = [...]`.
        let mut counted_from = None;

        // To the lexer, a line end inside a string is none.
        let tokens = Source::new(&self.text).lex();
        let line_ends = tokens.filter(|token| token.kind() == TokenKind::Newline);
        for start in line_ends.map(|token| token.span().end()) {
            let line = self.text[start..].trim_start_matches([' ', '\t']);
            if line.starts_with(header) && start - *counted_from.get_or_insert(start) >= PIECE {
                ends.push(start);
                counted_from = Some(start);
            }
        }

        ends.push(self.text.len());
        ends
    }

    /// Fails unless the process has memory for `bytes` more.
    pub(super) fn ensure_room(&self, bytes: usize) -> Result<(), ConfigError> {
        let room = Room::measure().ensure(bytes);
        room.map_err(|cause| self.too_large(&cause))
    }

    fn too_large(&self, cause: &NoRoom) -> ConfigError {
        self.place(ConfigError::new(cause), None)
    }

    pub(super) fn tree(&self) -> Result<Spanned<DeTable<'_>>, ConfigError> {
        let room = Room::measure().ensure_for_toml(&self.text);
        room.map_err(|cause| self.too_large(&cause))?;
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
        let mut keys = at.0.iter();
        let found = keys.try_fold(&self.index().spans, |spans, key| spans.member(key));
        found.is_some()
    }

    pub fn line(&self, at: &KeyPath) -> Option<usize> {
        let span = self.span(at)?;
        Some(self.lines_before + self.line_at(span.start))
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
            self.lines_before + line,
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
        let mut nearest = None;
        let mut spans = &self.index().spans;
        for key in &at.0 {
            let Some(member) = spans.member(key) else {
                break;
            };
            nearest = Some(member.whole.clone());
            spans = member;
        }
        nearest
    }

    fn index(&self) -> &Index {
        self.index.get_or_init(|| {
            // Where memory is short, an error goes without its line.
            let mut spans = Spans::default();
            if Room::measure().ensure_for_toml(&self.text).is_ok()
                && let Ok(tree) = DeTable::parse(&self.text)
            {
                spans = Spans::of(Spanned::new(tree.span(), DeValue::Table(tree.into_inner())));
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

impl Spans {
    fn of(value: Spanned<DeValue<'_>>) -> Self {
        let whole = value.span();
        let mut members: Vec<(Box<str>, Self)> = match value.into_inner() {
            DeValue::Table(table) => table
                .into_iter()
                .map(|(key, member)| (key.into_inner().into(), Self::of(member)))
                .collect(),
            DeValue::Array(list) => list
                .into_iter()
                .enumerate()
                .map(|(index, item)| (index.to_string().into(), Self::of(item)))
                .collect(),
            _ => Vec::new(),
        };
        members.sort_unstable_by(|one, other| one.0.cmp(&other.0));
        Self { whole, members }
    }

    fn member(&self, key: &str) -> Option<&Self> {
        let found = self.members.binary_search_by(|(name, _)| (**name).cmp(key));
        Some(&self.members[found.ok()?].1)
    }
}

/// How many members a table has, or items a list.
pub(super) fn member_count(value: &Spanned<DeValue<'_>>) -> usize {
    match value.get_ref() {
        DeValue::Table(table) => table.len(),
        DeValue::Array(list) => list.len(),
        _ => 0,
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pieces_hold_what_the_whole_does_on_the_same_lines() {
        let entry = "[[key]]\nnote = '''\n[[key]]\n'''\n[key.claims]\na = 1\n";
        let whole = Document::new(Path::new("keys.toml"), entry.repeat(12_000));

        let (mut pieces, mut entries) = (0, 0);
        for piece in whole.pieces("[[key]]") {
            let first = KeyPath::top("key").key(0).key("note");
            assert_eq!(piece.line(&first), Some(6 * entries + 2));

            let parsed: toml::Table = piece.parse().unwrap();
            entries += parsed["key"].as_array().unwrap().len();
            pieces += 1;
        }
        assert_eq!((pieces, entries), (3, 12_000));
    }
}
