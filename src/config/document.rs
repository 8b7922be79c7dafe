//! A TOML file, with those that it includes, that can say where any of its keys stands.

use std::fmt;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeTable, DeValue};
use toml_parser::Source;
use toml_parser::lexer::TokenKind;

use super::include::{self, Includes};
use super::mistakes::MAX_MISTAKES;
use super::room::{NoRoom, Room};
use super::spans::Spans;
use super::syntax::{self, Parsed};
use super::wording::Complaint;
use super::{ConfigError, Files, KeyPath, rebase};

/// About how much of a long file is parsed at a time.
const PIECE: usize = 256 << 10;

/// A TOML file's text, from which values are parsed and at which errors point.
#[derive(Default)]
pub struct Document {
    pub path: PathBuf,
    text: String,
    pub includes: Includes,
    /// Of the file, where this is one of its [`Self::pieces`].
    lines_before: usize,
    /// This and `line_starts` are built on first use: serving needs no line numbers.
    spans: OnceLock<Spans>,
    line_starts: OnceLock<Vec<usize>>,
}

/// Where a key is written.
pub struct Location {
    pub file: String,
    pub line: usize,
    pub is_included: bool,
}

/// The main file goes without saying.
impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_included {
            write!(f, "{}:{}", self.file, self.line)
        } else {
            write!(f, "line {}", self.line)
        }
    }
}

impl Document {
    pub fn new(path: &Path, text: String) -> Self {
        Self {
            path: path.into(),
            text,
            includes: Includes::default(),
            lines_before: 0,
            spans: OnceLock::new(),
            line_starts: OnceLock::new(),
        }
    }

    /// The file, and those that it includes.
    pub fn read(path: &Path) -> Result<Self, ConfigError> {
        Self::read_through(path, &mut Files::default())
    }

    pub(super) fn read_through(path: &Path, files: &mut Files) -> Result<Self, ConfigError> {
        let main = Self::new(path, files.text_once(path)?);
        Ok(Self {
            includes: Includes::read(&main, files)?,
            ..Self::new(path, main.text)
        })
    }

    /// Of this file alone.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// Whether both have the same files, with the same text.
    pub(super) fn is_same_as(&self, other: &Self) -> bool {
        let ours = self.files().map(|(_, file)| (&file.path, &file.text));
        ours.eq(other.files().map(|(_, file)| (&file.path, &file.text)))
    }

    /// This file and the included ones, each with its offset.
    fn files(&self) -> impl Iterator<Item = (usize, &Self)> {
        let included = self.includes.files.iter();
        std::iter::once((0, self)).chain(included.map(|one| (one.offset, &one.file)))
    }

    /// The folder that the config's paths start from.
    pub fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new(""))
    }

    /// A path that is part of the value at `at`, such as a URL, as seen from [`Self::folder`].
    pub fn rebase(&self, at: &KeyPath, path: &Path) -> PathBuf {
        if self.includes.files.is_empty() {
            return path.into();
        }
        match self.span(at).and_then(|span| self.includes.at(span.start)) {
            Some(included) => rebase::join(self.folder(), &included.folder, path),
            None => path.into(),
        }
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, ConfigError> {
        deserialize(self.tree()?).map_err(|cause| self.explain(&cause))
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
        self.error_at(None, cause)
    }

    pub(super) fn tree(&self) -> Result<DeTable<'_>, ConfigError> {
        let parsed = self.parsed()?;
        ConfigError::together(parsed.errors).map_or(Ok(parsed.tree), Err)
    }

    /// All the files as one tree. Fails if any of them is too broken to read on.
    pub(super) fn parsed(&self) -> Result<Parsed<'_>, ConfigError> {
        let room = Room::measure();
        let mut all = Parsed::default();
        let mut is_whole = true;

        for (offset, file) in self.files() {
            let fits = room.ensure_for_toml(&file.text);
            fits.map_err(|cause| file.too_large(&cause))?;

            let added = match syntax::parse(file) {
                Ok(parsed) if offset == 0 => {
                    all = parsed;
                    Ok(())
                }
                Ok(parsed) => include::merge(self, &mut all, parsed, offset),
                Err(error) => Err(error),
            };
            if let Err(error) = added {
                all.errors.push(error);
                is_whole = false;
            }
            if all.errors.len() > MAX_MISTAKES {
                is_whole = false;
                break;
            }
        }

        if !is_whole && let Some(error) = ConfigError::together(std::mem::take(&mut all.errors)) {
            return Err(error);
        }
        Ok(all)
    }

    /// An error at a key, or at the nearest enclosing table if the key is not written.
    pub fn error(&self, at: &KeyPath, message: impl fmt::Display) -> ConfigError {
        self.error_at(self.span(at), message).about(at)
    }

    /// Whether the file has this very key.
    pub fn has(&self, at: &KeyPath) -> bool {
        self.spans().exactly(at).is_some()
    }

    pub fn locate(&self, at: &KeyPath) -> Option<Location> {
        let (file, span) = self.file_of(self.span(at)?);
        Some(Location {
            file: file.path.display().to_string(),
            line: file.lines_before + file.line_at(span.start),
            is_included: !std::ptr::eq(file, self),
        })
    }

    /// The key that is, or whose value is, at `span`.
    pub(super) fn key_at(&self, span: &Range<usize>) -> KeyPath {
        let is_there = |member: &Spans| member.key == *span || member.value == *span;
        self.spans().find(&is_there).unwrap_or_default()
    }

    /// Restates serde's error for an operator.
    pub(super) fn explain(&self, cause: &toml::de::Error) -> ConfigError {
        let span = cause.span().unwrap_or(0..0);
        let (key, written) = if span.is_empty() {
            (KeyPath::default(), "")
        } else {
            let (file, within) = self.file_of(span.clone());
            let key = self.spans().without_positions(&self.key_at(&span));
            (key, file.text.get(within).unwrap_or_default())
        };

        let reworded = Complaint::read(cause.message()).reword(&key, written);
        let error = self.error_at(cause.span(), reworded.message);
        reworded.help.into_iter().fold(error, ConfigError::help)
    }

    /// An error at a span of the merged tree, or else about the whole file.
    pub(super) fn error_at(
        &self,
        span: Option<Range<usize>>,
        message: impl fmt::Display,
    ) -> ConfigError {
        let Some(span) = span else {
            return ConfigError::new(format!("{}: {message}", self.path.display()));
        };
        let (file, span) = self.file_of(span);
        file.error_in_own_text(span, message)
    }

    pub(super) fn error_in_own_text(
        &self,
        span: Range<usize>,
        message: impl fmt::Display,
    ) -> ConfigError {
        let line = self.line_at(span.start);
        let start = self.line_starts()[line - 1];
        let text = self.text[start..].lines().next().unwrap_or_default();
        ConfigError::new(message).on_line(
            self.path.display().to_string(),
            self.lines_before + line,
            text,
            span.start - start..span.end - start,
        )
    }

    /// The file that a span of the merged tree is in, and the span within that file.
    fn file_of(&self, span: Range<usize>) -> (&Self, Range<usize>) {
        match self.includes.at(span.start) {
            Some(one) => (&one.file, span.start - one.offset..span.end - one.offset),
            None => (self, span),
        }
    }

    fn line_at(&self, offset: usize) -> usize {
        self.line_starts().partition_point(|start| *start <= offset)
    }

    fn line_starts(&self) -> &[usize] {
        self.line_starts.get_or_init(|| {
            let after_line_ends = self.text.match_indices('\n').map(|(at, _)| at + 1);
            [0].into_iter().chain(after_line_ends).collect()
        })
    }

    fn span(&self, at: &KeyPath) -> Option<Range<usize>> {
        Some(self.spans().nearest(at)?.value.clone())
    }

    /// Where memory is short, an error goes without its line.
    fn spans(&self) -> &Spans {
        let index = || Spans::of(self.parsed().unwrap_or_default().tree);
        self.spans.get_or_init(index)
    }
}

pub(super) fn deserialize<T: DeserializeOwned>(tree: DeTable<'_>) -> Result<T, toml::de::Error> {
    T::deserialize(toml::Deserializer::from(Spanned::new(0..0, tree)))
}

/// How many members a table has, or items a list.
pub(super) fn member_count(value: &Spanned<DeValue<'_>>) -> usize {
    match value.get_ref() {
        DeValue::Table(table) => table.len(),
        DeValue::Array(list) => list.len(),
        _ => 0,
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
            assert_eq!(piece.locate(&first).unwrap().line, 6 * entries + 2);

            let parsed: toml::Table = piece.parse().unwrap();
            entries += parsed["key"].as_array().unwrap().len();
            pieces += 1;
        }
        assert_eq!((pieces, entries), (3, 12_000));
    }
}
