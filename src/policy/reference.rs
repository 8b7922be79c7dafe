//! A URL in a header, taken apart with its spelling kept (RFC 3986 §4.1).

use crate::request::host_of;

/// An `http` or `https` URL, or a reference relative to one.
#[derive(Debug, PartialEq)]
pub struct Reference<'t> {
    pub https: Option<bool>,
    pub authority: Option<&'t str>,
    pub path: &'t str,
    /// The query and the fragment, with their `?` and `#`.
    pub tail: &'t str,
}

impl<'t> Reference<'t> {
    /// `None` for a URL of another scheme.
    pub fn parse(text: &'t str) -> Option<Self> {
        let (text, tail) = text.split_at(text.find(['?', '#']).unwrap_or(text.len()));

        let (https, rest) = match text.split_once(':') {
            Some((scheme, rest)) if !scheme.contains('/') => {
                let https = scheme.eq_ignore_ascii_case("https");
                if !(https || scheme.eq_ignore_ascii_case("http")) || !rest.starts_with("//") {
                    return None;
                }
                (Some(https), rest)
            }
            _ => (None, text),
        };

        let (authority, path) = match rest.strip_prefix("//") {
            None => (None, rest),
            Some(rest) => match rest.find('/') {
                Some(slash) => (Some(&rest[..slash]), &rest[slash..]),
                None => (Some(rest), "/"),
            },
        };
        Some(Self {
            https,
            authority,
            path,
            tail,
        })
    }
}

/// Whether two authorities name one host and port. Ports 80 and 443 count as none, since a backend
/// seldom knows which of the two schemes its client used.
pub fn is_same_authority(one: &str, other: &str) -> bool {
    is_same_host(one, other) && unusual_port(one) == unusual_port(other)
}

pub fn is_same_host(one: &str, other: &str) -> bool {
    let host = host_of(one).filter(|host| !host.is_empty());
    host.is_some() && host == host_of(other)
}

pub fn unusual_port(authority: &str) -> Option<&str> {
    let (_, port) = authority.rsplit_once(':')?;
    let is_usual = matches!(port, "" | "80" | "443") || port.ends_with(']');
    (!is_usual).then_some(port)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reference_has_the_parts_that_were_written() {
        for (text, https, authority, path, tail) in [
            (
                "HTTPS://a:1/b:c?d#e",
                Some(true),
                Some("a:1"),
                "/b:c",
                "?d#e",
            ),
            ("http://a?//b", Some(false), Some("a"), "/", "?//b"),
            ("//a/b", None, Some("a"), "/b", ""),
            ("/a:b", None, None, "/a:b", ""),
            ("../a", None, None, "../a", ""),
        ] {
            let expected = Reference {
                https,
                authority,
                path,
                tail,
            };
            assert_eq!(Reference::parse(text), Some(expected));
        }

        for text in ["mailto:a@b", "app://a/b", "http:/a"] {
            assert_eq!(Reference::parse(text), None);
        }
    }

    #[test]
    fn authorities_are_compared_by_host_and_port() {
        for (one, other, expected) in [
            ("A.test:443", "a.test", true),
            ("[::1]", "[0::1]:80", true),
            ("a.test:8080", "a.test", false),
            ("a.test@b.test", "a.test", false),
            ("", "", false),
        ] {
            assert_eq!(is_same_authority(one, other), expected, "{one}");
        }
    }
}
