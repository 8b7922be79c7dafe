//! The ways in which backends may read a path.
//!
//! The path is forwarded exactly as it was matched. Spellings that climb or hide (dot segments,
//! backslashes, control characters) are refused outright. For the rest, the router compares the
//! strictest reading with the most lenient: any backend's own lies between the two, so if they agree
//! on the route, it does too.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

use super::field::fold_case;

/// Of a route's pattern. It bounds the router's recursion; a request's path may be deeper.
pub const MAX_DEPTH: usize = 64;
/// It matches a parameter and no literal, as no folded name holds it.
const VANISHING: &str = ";";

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

pub fn inspect(path: &str) -> Result<Spelling, &'static str> {
    let mut previous = 0;
    let plain = path.bytes().all(|byte| {
        let before = std::mem::replace(&mut previous, byte);
        match byte {
            b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_' | b'.' => true,
            b'/' => !matches!(before, b'/' | b'.'),
            _ => false,
        }
    });
    if plain && previous != b'.' {
        return Ok(Spelling {
            plain: true,
            encoded_slash: false,
        });
    }
    if path.contains('\\') {
        return Err("The path has a backslash");
    }
    if path.split('%').skip(1).any(|rest| {
        !rest
            .as_bytes()
            .get(..2)
            .is_some_and(|hex| hex.iter().all(u8::is_ascii_hexdigit))
    }) {
        return Err("The path has a malformed percent-escape");
    }
    let once: Cow<[u8]> = percent_decode_str(path).into();
    // 0xC0 and 0xC1 only ever start overlong spellings of ASCII.
    if once
        .iter()
        .any(|byte| byte.is_ascii_control() || matches!(byte, 0xc0 | 0xc1))
    {
        return Err("The path has a control character or an overlong escape");
    }
    let climbs = |piece: &str| {
        matches!(
            piece.split([';', '\0']).next().unwrap_or(piece).trim(),
            "." | ".."
        )
    };
    if decode(path).split(['/', '\\']).any(climbs) {
        return Err("The path has a dot segment");
    }
    let slashes = |bytes: &[u8]| {
        bytes
            .iter()
            .filter(|byte| matches!(byte, b'/' | b'\\'))
            .count()
    };
    Ok(Spelling {
        plain: false,
        encoded_slash: slashes(&once) != slashes(path.as_bytes()),
    })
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

/// The most lenient reading of one segment: decoded, without `;` parameters, in one case, and without
/// the spaces and final dots that some servers trim.
pub fn fold(segment: &str) -> String {
    let decoded = decode(segment);
    let name = decoded.split([';', '\0']).next().unwrap_or_default();
    fold_case(
        name.trim_start()
            .trim_end_matches(|c: char| c == '.' || c.is_whitespace()),
    )
}

/// Each segment folded. One that folding would empty, such as `;v1` or `...`, is [`VANISHING`].
pub fn fold_all(path: &str) -> Vec<String> {
    let one =
        |segment: &str| Some(fold(segment)).filter(|name| !name.is_empty() || segment.is_empty());
    segments(path)
        .map(|segment| one(segment).unwrap_or_else(|| VANISHING.into()))
        .collect()
}

/// Backends may merge slashes or not, and may take a vanishing segment for a value or for nothing.
/// `None` if there are several of those, since each could then go its own way.
pub fn readings(
    folded: &[String],
) -> Option<impl Iterator<Item = impl Iterator<Item = &str> + Clone>> {
    let reading = move |(blank, merge): (&'static str, [bool; 2])| {
        let kept = move |segment: &&String| match segment.as_str() {
            "" => !merge[0],
            VANISHING => !merge[1],
            _ => true,
        };
        folded.iter().filter(kept).map(move |segment| {
            if segment == VANISHING {
                blank
            } else {
                segment.as_str()
            }
        })
    };
    let ways = [
        (VANISHING, [false; 2]),
        (VANISHING, [true, false]),
        ("", [false; 2]),
        ("", [false, true]),
        ("", [true; 2]),
    ];
    (folded
        .iter()
        .filter(|segment| *segment == VANISHING)
        .count()
        < 2)
    .then(|| ways.into_iter().map(reading))
}

/// The strictest reading: the same bytes, but for the case of an escape's hex digits.
pub fn is_spelt(sent: &str, literal: &str) -> bool {
    sent == literal
        || (sent.eq_ignore_ascii_case(literal)
            && percent_decode_str(sent).eq(percent_decode_str(literal)))
}
