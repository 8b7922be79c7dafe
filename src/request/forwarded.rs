//! The `Forwarded` header (RFC 7239), read from the right.
//!
//! A client writes the left end of it. Read from there, one stray quote would swallow the elements
//! that the proxies appended.
use http::header::FORWARDED;

use crate::base::headers::HeaderList;

/// The `for` of each element, last first, without its quotes. Empty where an element has none.
pub fn nodes_from_right(headers: &HeaderList) -> impl Iterator<Item = &[u8]> {
    let lines = headers.get_all(FORWARDED).rev();
    lines
        .flat_map(|line| split_from_right(line.as_bytes(), b','))
        .filter(|element| !element.is_empty())
        .map(|element| node_of(element).unwrap_or_default())
}

/// A parameter occurs at most once in an element (RFC 7239 §4).
fn node_of(element: &[u8]) -> Option<&[u8]> {
    let mut nodes = split_from_right(element, b';').filter_map(|pair| {
        let (name, value) = pair.split_at_checked("for=".len())?;
        name.eq_ignore_ascii_case(b"for=").then_some(value)
    });

    match (nodes.next()?, nodes.next()) {
        ([b'"', node @ .., b'"'] | node, None) => Some(node),
        (_, Some(_)) => None,
    }
}

/// Splits at each separator that is outside a quoted string (RFC 9110 §5.6.4), and trims the parts.
fn split_from_right(text: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let mut unread = Some(text);
    std::iter::from_fn(move || {
        let text = unread.take()?;
        let Some(at) = last_unquoted(text, separator) else {
            return Some(text.trim_ascii());
        };
        unread = Some(&text[..at]);
        Some(text[at + 1..].trim_ascii())
    })
}

fn last_unquoted(text: &[u8], separator: u8) -> Option<usize> {
    let mut is_quoted = false;
    for (at, byte) in text.iter().enumerate().rev() {
        if *byte == separator && !is_quoted {
            return Some(at);
        }
        if *byte == b'"' {
            let backslashes = text[..at].iter().rev().take_while(|byte| **byte == b'\\');
            is_quoted ^= backslashes.count() % 2 == 0;
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nodes_are_read_from_the_right() {
        for (line, expected) in [
            (
                "for=a, For=\"[::1]:80\";proto=https",
                &["[::1]:80", "a"][..],
            ),
            ("for=a,, by=b", &["", "a"]),
            ("for=a;for=b", &[""]),
            (r#"for=a;host="b\", for=c;for=d""#, &["a"]),
            (r#"for="a, for=b"#, &["b", "\"a"]),
        ] {
            let headers = HeaderList::of(&[("forwarded", line)]);

            let nodes = nodes_from_right(&headers).map(String::from_utf8_lossy);
            assert_eq!(Vec::from_iter(nodes), expected, "{line}");
        }
    }
}
