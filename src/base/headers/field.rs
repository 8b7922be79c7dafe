//! One line of a [`HeaderList`](super::HeaderList), and its value.

use http::{HeaderName, HeaderValue};

pub(super) const SEPARATOR: &[u8] = b": ";
pub(super) const LINE_END: &[u8] = b"\r\n";

#[derive(Clone, Copy)]
pub struct HeaderField<'h> {
    /// In lower case.
    pub name: &'h str,
    line: &'h [u8],
}

/// It has no control character but tabs (RFC 9110 §5.5).
#[derive(Clone, Copy)]
pub struct FieldValue<'h>(&'h [u8]);

impl<'h> HeaderField<'h> {
    #[inline]
    pub(super) fn new(name: &'h str, line: &'h [u8]) -> Self {
        Self { name, line }
    }

    /// As it is written in an HTTP/1 head, with its line end.
    #[inline]
    pub fn line(self) -> &'h [u8] {
        self.line
    }

    /// The name as its sender spelt it.
    pub fn spelling(self) -> &'h [u8] {
        &self.line[..self.name.len()]
    }

    #[inline]
    pub fn value(self) -> FieldValue<'h> {
        let end = self.line.len() - LINE_END.len();
        FieldValue(&self.line[self.name.len() + SEPARATOR.len()..end])
    }

    /// For a `HeaderMap`. Both were held to the same rules on their way in, so it is never `None`.
    pub fn to_owned(self) -> Option<(HeaderName, HeaderValue)> {
        let name = HeaderName::from_bytes(self.name.as_bytes()).ok()?;
        Some((name, HeaderValue::from_bytes(self.value().0).ok()?))
    }
}

impl<'h> FieldValue<'h> {
    #[inline]
    pub fn as_bytes(self) -> &'h [u8] {
        self.0
    }

    /// `None` unless it is all ASCII.
    pub fn as_ascii(self) -> Option<&'h str> {
        let text = std::str::from_utf8(self.0).ok()?;
        text.is_ascii().then_some(text)
    }
}

impl PartialEq<&str> for FieldValue<'_> {
    fn eq(&self, text: &&str) -> bool {
        self.0 == text.as_bytes()
    }
}
