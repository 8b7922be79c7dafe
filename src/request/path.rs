//! How a path is spelt.
//!
//! A path is forwarded as it was sent, never decoded or tidied. Spellings that climb or hide (dot
//! segments, backslashes, NUL) are refused outright. For the rest, the router compares every
//! [reading](super::reading) that a backend might have.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

use super::field::fold_case;

/// Of a route's pattern. It bounds the router's recursion; a request's path may be deeper.
pub const MAX_DEPTH: usize = 64;
/// How many proxies and frameworks in a row are taken to decode a path.
pub const MAX_DECODINGS: usize = 3;

/// What [`inspect`] finds in a path that it accepts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Spelling {
    /// Every reading gives the same segments.
    pub plain: bool,
    pub encoded_slash: bool,
    /// Such as `%0A`. Never `%00`, which is refused.
    pub encoded_control: bool,
}

impl Spelling {
    /// Whether it takes no policy key to allow.
    pub fn is_always_allowed(self) -> bool {
        !self.encoded_slash && !self.encoded_control
    }
}

/// One trailing slash does not count.
pub fn segments(path: &str) -> impl Iterator<Item = &str> + Clone {
    path.get(1..).unwrap_or_default().split_terminator('/')
}

/// Why no route may match a path.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum AmbiguousPath {
    #[error("The path has a backslash")]
    Backslash,
    /// RFC 3986 §2.1.
    #[error("The path has a malformed percent-escape")]
    MalformedEscape,
    #[error("The path has a control character or an overlong escape")]
    ControlCharacter,
    /// RFC 3986 §5.2.4.
    #[error("The path has a dot segment")]
    DotSegment,
}

impl From<AmbiguousPath> for Cow<'static, str> {
    /// As the detail of a refusal.
    fn from(error: AmbiguousPath) -> Self {
        error.to_string().into()
    }
}

/// Refuses a path that climbs or hides, and says how any other is spelt.
pub fn inspect(path: &str) -> Result<Spelling, AmbiguousPath> {
    if is_plain(path) {
        return Ok(Spelling {
            plain: true,
            encoded_slash: false,
            encoded_control: false,
        });
    }

    if path.contains('\\') {
        return Err(AmbiguousPath::Backslash);
    }
    if !path.split('%').skip(1).all(starts_with_hex_pair) {
        return Err(AmbiguousPath::MalformedEscape);
    }

    let decoded_once: Cow<[u8]> = percent_decode_str(path).into();
    // 0xC0 and 0xC1 only ever start overlong spellings of ASCII (RFC 3629 §10).
    let hides = |byte: &u8| matches!(byte, 0 | 0xc0 | 0xc1);
    if decoded_once.iter().any(hides) || path.bytes().any(|byte| byte.is_ascii_control()) {
        return Err(AmbiguousPath::ControlCharacter);
    }
    if decode(path).split(['/', '\\']).any(is_dot_segment) {
        return Err(AmbiguousPath::DotSegment);
    }

    Ok(Spelling {
        plain: false,
        encoded_slash: count_slashes(&decoded_once) != count_slashes(path.as_bytes()),
        encoded_control: decoded_once.iter().any(u8::is_ascii_control),
    })
}

/// Lower case, with no escape, no empty segment, and no segment that ends in a dot.
fn is_plain(path: &str) -> bool {
    let mut previous = 0;
    for byte in path.bytes() {
        match byte {
            b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_' | b'.' => {}
            b'/' if !matches!(previous, b'/' | b'.') => {}
            _ => return false,
        }
        previous = byte;
    }
    previous != b'.'
}

fn starts_with_hex_pair(text: &str) -> bool {
    match text.as_bytes() {
        [high, low, ..] => high.is_ascii_hexdigit() && low.is_ascii_hexdigit(),
        _ => false,
    }
}

fn is_dot_segment(segment: &str) -> bool {
    let name = without_controls(without_parameters(segment));
    matches!(name.trim(), "." | "..")
}

/// URL parsers drop tabs and line breaks wherever they stand, and some servers trim any control.
pub fn without_controls(text: &str) -> Cow<'_, str> {
    let is_dropped = |c: char| c.is_ascii_control() && c != '\0';
    if text.contains(is_dropped) {
        text.replace(is_dropped, "").into()
    } else {
        text.into()
    }
}

/// Where some backends take a segment to end: at `;` parameters (RFC 3986 §3.3), or at the NUL that
/// ends a C string.
pub const CUTS: [char; 2] = [';', '\0'];

fn without_parameters(segment: &str) -> &str {
    segment.split(CUTS).next().unwrap_or_default()
}

fn count_slashes(bytes: &[u8]) -> usize {
    bytes
        .iter()
        .filter(|byte| matches!(byte, b'/' | b'\\'))
        .count()
}

/// Decoded as by the longest chain of proxies and frameworks.
pub fn decode(text: &str) -> String {
    let mut text = text.to_owned();
    for _ in 0..MAX_DECODINGS {
        if text.contains('%') {
            text = percent_decode_str(&text).decode_utf8_lossy().into_owned();
        }
    }
    text
}

/// The most lenient reading of one segment: decoded, without `;` parameters or controls, trimmed,
/// and in one case.
pub fn fold(segment: &str) -> String {
    let decoded = decode(segment);
    fold_case(trim(&without_controls(without_parameters(&decoded))))
}

/// Without the spaces and final dots that some servers trim.
pub fn trim(name: &str) -> &str {
    name.trim_start().trim_end_matches(is_trimmed_at_end)
}

pub fn is_trimmed_at_end(c: char) -> bool {
    c == '.' || c.is_whitespace()
}

/// The strictest reading: the same bytes, but for the case of an escape's hex digits
/// (RFC 3986 §6.2.2.1).
pub fn is_spelt(sent: &str, literal: &str) -> bool {
    sent == literal || (sent.eq_ignore_ascii_case(literal) && decodes_alike(sent, literal))
}

/// Whether a segment is the literal as ordinary clients write it: with any of its bytes escaped,
/// and perhaps with matrix parameters.
pub fn means(sent: &str, literal: &str) -> bool {
    decodes_alike(sent, literal)
        || without_matrix(sent).is_some_and(|name| decodes_alike(name, literal))
}

pub fn decodes_alike(one: &str, other: &str) -> bool {
    one == other || percent_decode_str(one).eq(percent_decode_str(other))
}

/// The `login` of `login;jsessionid=A`. `None` unless each parameter has a name and a `=`, and none
/// has an escape.
pub fn without_matrix(segment: &str) -> Option<&str> {
    let (name, parameters) = segment.split_once(';')?;
    let is_ordinary = |parameter: &str| {
        !parameter.contains('%') && parameter.find('=').is_some_and(|equals| equals > 0)
    };
    parameters.split(';').all(is_ordinary).then_some(name)
}

/// Whether a letter or a digit is escaped, which no ordinary client does (RFC 3986 §2.3).
pub fn escapes_a_letter(path: &str) -> bool {
    path.match_indices('%').any(|(at, _)| {
        let escaped = percent_decode_str(&path[at..]).next();
        escaped.is_some_and(|byte| byte.is_ascii_alphanumeric())
    })
}

/// Whether text can stand before a path, and leave it a path of the same host.
pub fn is_prefix(text: &str) -> bool {
    text.starts_with('/')
        && !text.contains("//")
        && !text.contains(['?', '#', ' '])
        && inspect(text).is_ok_and(|spelling| !spelling.encoded_control)
}

/// The first `count` segments with their slashes, and the rest, which is empty or starts with one.
pub fn split_after(path: &str, count: usize) -> (&str, &str) {
    let slash = path.match_indices('/').nth(count);
    path.split_at(slash.map_or(path.len(), |(at, _)| at))
}

/// What follows `prefix`, if that is whole segments of the path. It is empty or starts with a
/// slash.
pub fn below<'p>(path: &'p str, prefix: &str) -> Option<&'p str> {
    path.strip_prefix(prefix)
        .filter(|rest| rest.is_empty() || rest.starts_with('/'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_that_climb_or_hide_are_refused() {
        for (path, error) in [
            ("/a\\b", AmbiguousPath::Backslash),
            ("/a%2", AmbiguousPath::MalformedEscape),
            ("/a%00", AmbiguousPath::ControlCharacter),
            ("/%c0%af", AmbiguousPath::ControlCharacter),
            ("/a/..", AmbiguousPath::DotSegment),
            ("/a/..;x/b", AmbiguousPath::DotSegment),
            ("/%252e%252e/b", AmbiguousPath::DotSegment),
            ("/a/.%0A./b", AmbiguousPath::DotSegment),
            ("/a\tb", AmbiguousPath::ControlCharacter),
        ] {
            assert_eq!(inspect(path), Err(error), "{path}");
        }
    }

    #[test]
    fn other_paths_have_a_spelling() {
        for (path, plain, encoded_slash, encoded_control) in [
            ("/a/b.txt/", true, false, false),
            ("/A", false, false, false),
            ("/a//b", false, false, false),
            ("/a%2Fb", false, true, false),
            ("/a%0Ab", false, false, true),
        ] {
            let expected = Spelling {
                plain,
                encoded_slash,
                encoded_control,
            };
            assert_eq!(inspect(path), Ok(expected), "{path}");
        }
    }

    #[test]
    fn a_literal_is_meant_by_its_ordinary_spellings_alone() {
        for (sent, expected) in [
            ("$a", true),
            ("%24a", true),
            ("%24a;jsessionid=1;v=", true),
            ("$A", false),
            ("%2524a", false),
            ("$a;", false),
            ("$a;x", false),
            ("$a%3Bv=1", false),
            ("$a;v=%0A", false),
        ] {
            assert_eq!(means(sent, "$a"), expected, "{sent}");
        }
    }
}
