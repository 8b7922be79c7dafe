//! The ways in which backends may read a path.
//!
//! The path is forwarded exactly as it was matched. Spellings that climb or hide (dot segments,
//! backslashes, control characters) are refused outright. For the rest, the router compares the
//! strictest reading with the most lenient: any backend's own lies between the two, so if they
//! agree on the route, it does too.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

use super::field::fold_case;

/// Of a route's pattern. It bounds the router's recursion; a request's path may be deeper.
pub const MAX_DEPTH: usize = 64;
/// It matches a parameter and no literal, as no folded name holds it.
const VANISHING: &str = ";";

/// What [`inspect`] finds in a path that it accepts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Spelling {
    /// Every reading gives the same segments.
    pub plain: bool,
    pub encoded_slash: bool,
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
    let hides = |byte: &u8| byte.is_ascii_control() || matches!(byte, 0xc0 | 0xc1);
    if decoded_once.iter().any(hides) {
        return Err(AmbiguousPath::ControlCharacter);
    }
    if decode(path).split(['/', '\\']).any(is_dot_segment) {
        return Err(AmbiguousPath::DotSegment);
    }

    Ok(Spelling {
        plain: false,
        encoded_slash: count_slashes(&decoded_once) != count_slashes(path.as_bytes()),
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
    matches!(without_parameters(segment).trim(), "." | "..")
}

/// What comes before `;` parameters (RFC 3986 §3.3), or before the NUL that ends a C string.
fn without_parameters(segment: &str) -> &str {
    segment.split([';', '\0']).next().unwrap_or_default()
}

fn count_slashes(bytes: &[u8]) -> usize {
    bytes
        .iter()
        .filter(|byte| matches!(byte, b'/' | b'\\'))
        .count()
}

/// Decoded as by a chain of up to three proxies and frameworks.
pub fn decode(text: &str) -> String {
    let mut text = text.to_owned();
    for _ in 0..3 {
        if text.contains('%') {
            text = percent_decode_str(&text).decode_utf8_lossy().into_owned();
        }
    }
    text
}

/// The most lenient reading of one segment: decoded, without `;` parameters, in one case, and
/// without the spaces and final dots that some servers trim.
pub fn fold(segment: &str) -> String {
    let decoded = decode(segment);
    let name = without_parameters(&decoded)
        .trim_start()
        .trim_end_matches(|c: char| c == '.' || c.is_whitespace());
    fold_case(name)
}

/// Each segment folded. One that folding would empty, such as `;v1` or `...`, is [`VANISHING`].
pub fn fold_all(path: &str) -> Vec<String> {
    let mut folded = Vec::new();
    for segment in segments(path) {
        let name = fold(segment);
        if name.is_empty() && !segment.is_empty() {
            folded.push(VANISHING.into());
        } else {
            folded.push(name);
        }
    }
    folded
}

/// One way in which a backend may treat the segments that have no name.
#[derive(Clone, Copy)]
struct Reading {
    empty: Empty,
    vanishing: Vanishing,
}

/// What becomes of the empty segment in `/a//b`.
#[derive(Clone, Copy)]
enum Empty {
    Kept,
    Merged,
}

/// What becomes of the middle segment in `/a/;v1/b`.
#[derive(Clone, Copy)]
enum Vanishing {
    /// It can fill a parameter.
    Value,
    /// The path is `/a//b`.
    Emptied,
    /// The path is `/a/b`.
    Dropped,
}

impl Reading {
    /// Every pairing but one: where slashes are merged, an emptied segment is a dropped one.
    const ALL: [Self; 5] = [
        Self::new(Empty::Kept, Vanishing::Value),
        Self::new(Empty::Merged, Vanishing::Value),
        Self::new(Empty::Kept, Vanishing::Emptied),
        Self::new(Empty::Kept, Vanishing::Dropped),
        Self::new(Empty::Merged, Vanishing::Dropped),
    ];

    const fn new(empty: Empty, vanishing: Vanishing) -> Self {
        Self { empty, vanishing }
    }

    /// What the backend sees of a folded segment, if anything.
    fn read(self, segment: &str) -> Option<&str> {
        match segment {
            "" => match self.empty {
                Empty::Kept => Some(""),
                Empty::Merged => None,
            },
            VANISHING => match self.vanishing {
                Vanishing::Value => Some(VANISHING),
                Vanishing::Emptied => Some(""),
                Vanishing::Dropped => None,
            },
            name => Some(name),
        }
    }
}

/// The segments under each [`Reading`]. `None` if several of them vanish, since each could then go
/// its own way.
pub fn readings(
    folded: &[String],
) -> Option<impl Iterator<Item = impl Iterator<Item = &str> + Clone>> {
    let vanishing = folded.iter().filter(|segment| *segment == VANISHING);
    if vanishing.count() > 1 {
        return None;
    }

    let read_all = move |reading: Reading| {
        folded
            .iter()
            .filter_map(move |segment| reading.read(segment))
    };
    Some(Reading::ALL.into_iter().map(read_all))
}

/// The strictest reading: the same bytes, but for the case of an escape's hex digits
/// (RFC 3986 §6.2.2.1).
pub fn is_spelt(sent: &str, literal: &str) -> bool {
    sent == literal
        || (sent.eq_ignore_ascii_case(literal)
            && percent_decode_str(sent).eq(percent_decode_str(literal)))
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
        ] {
            assert_eq!(inspect(path), Err(error), "{path}");
        }
    }

    #[test]
    fn other_paths_have_a_spelling() {
        for (path, plain, encoded_slash) in [
            ("/a/b.txt/", true, false),
            ("/A", false, false),
            ("/a//b", false, false),
            ("/a%2Fb", false, true),
        ] {
            assert_eq!(
                inspect(path),
                Ok(Spelling {
                    plain,
                    encoded_slash
                }),
                "{path}"
            );
        }
    }

    #[test]
    fn nameless_segments_are_read_in_every_way() {
        let folded = fold_all("/A.//;v1/%62;x");
        let all: Vec<_> = readings(&folded)
            .unwrap()
            .map(|reading| reading.collect::<Vec<_>>().join("/"))
            .collect();
        assert_eq!(all, ["a//;/b", "a/;/b", "a///b", "a//b", "a/b"]);

        assert!(readings(&fold_all("/;a/;b")).is_none());
    }
}
