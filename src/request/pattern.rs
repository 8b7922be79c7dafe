//! What a route matches: methods, a path and hosts.

use std::fmt;
use std::str::FromStr;

use http::Method;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::path;
use crate::config::{ConfigMethod, UnknownName, join};

/// A route's `match`, such as `GET,POST /files/{id}/{*rest}`.
#[derive(Clone, Debug, PartialEq)]
pub struct Pattern {
    /// Empty for any.
    pub methods: Vec<ConfigMethod>,
    pub segments: Vec<Segment>,
}

/// What stands between two slashes of a pattern.
#[derive(Clone, Debug, PartialEq)]
pub enum Segment {
    /// As clients send it: percent-encoded where it has to be.
    Literal(String),
    /// `{name}`: one segment that is not empty.
    Param(String),
    /// `{*name}`: the remainder, or nothing.
    Rest(String),
}

impl Pattern {
    pub fn covers(&self, method: &Method) -> bool {
        self.methods.is_empty() || self.methods.iter().any(|listed| listed.covers(method))
    }

    pub fn matches(&self, path: &str) -> bool {
        let mut sent = path::segments(path);
        for segment in &self.segments {
            match (segment, sent.next()) {
                (Segment::Rest(_), _) => return true,
                (Segment::Literal(literal), Some(sent)) if path::is_spelt(sent, literal) => {}
                (Segment::Param(_), Some(sent)) if !sent.is_empty() => {}
                _ => return false,
            }
        }
        sent.next().is_none()
    }

    pub fn params(&self) -> impl Iterator<Item = &str> {
        self.segments.iter().filter_map(|segment| match segment {
            Segment::Literal(_) => None,
            Segment::Param(name) | Segment::Rest(name) => Some(name.as_str()),
        })
    }

    /// A parameter's text, still encoded, in a path that matched.
    pub fn param<'p>(&self, name: &str, path: &'p str) -> Option<&'p str> {
        self.segments
            .iter()
            .enumerate()
            .find_map(|(index, segment)| match segment {
                Segment::Param(known) if known == name => path::segments(path).nth(index),
                Segment::Rest(known) if known == name => path.splitn(index + 2, '/').nth(index + 1),
                _ => None,
            })
    }
}

/// Why a text is not a [`Pattern`].
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum InvalidPattern {
    #[error("a match needs a path that starts with `/`, such as \"GET /health\"")]
    MissingPath,
    #[error(transparent)]
    Method(#[from] UnknownName),
    #[error("nothing can follow `{{*rest}}`")]
    SegmentAfterRest,
    #[error("`{0}` needs a name of its own, of letters, digits, `_` and `-`")]
    ParameterName(String),
    #[error(
        "`{0}` is not a wildcard; write `{{name}}` for one whole segment or `{{*rest}}` for the \
         remainder"
    )]
    NotAWildcard(String),
    #[error("a match has no query or fragment")]
    QueryOrFragment,
    #[error("no request can have the segment `{0}`")]
    Unreachable(String),
    #[error("a match has at most {} segments", path::MAX_DEPTH)]
    TooDeep,
}

impl FromStr for Pattern {
    type Err = InvalidPattern;

    fn from_str(text: &str) -> Result<Self, InvalidPattern> {
        let text = text.trim();
        let path_start = text.find('/').ok_or(InvalidPattern::MissingPath)?;
        let (methods, path) = text.split_at(path_start);

        let methods = methods
            .split([',', ' ', '\t'])
            .filter(|method| !method.is_empty())
            .map(str::parse)
            .collect::<Result<_, _>>()?;
        let mut pattern = Self {
            methods,
            segments: Vec::new(),
        };

        for text in path::segments(path) {
            let segment = pattern.parse_next_segment(text)?;
            pattern.segments.push(segment);
        }
        if pattern.segments.len() > path::MAX_DEPTH {
            return Err(InvalidPattern::TooDeep);
        }
        Ok(pattern)
    }
}

impl Pattern {
    fn parse_next_segment(&self, text: &str) -> Result<Segment, InvalidPattern> {
        if matches!(self.segments.last(), Some(Segment::Rest(_))) {
            return Err(InvalidPattern::SegmentAfterRest);
        }
        let Some(inner) = text
            .strip_prefix('{')
            .and_then(|text| text.strip_suffix('}'))
        else {
            return parse_literal(text);
        };

        let name = inner.strip_prefix('*').unwrap_or(inner);
        let is_well_formed = !name.is_empty()
            && name
                .chars()
                .all(|c| c.is_alphanumeric() || "_-".contains(c));
        if !is_well_formed || self.params().any(|known| known == name) {
            return Err(InvalidPattern::ParameterName(text.into()));
        }

        if inner.starts_with('*') {
            Ok(Segment::Rest(name.into()))
        } else {
            Ok(Segment::Param(name.into()))
        }
    }
}

fn parse_literal(text: &str) -> Result<Segment, InvalidPattern> {
    /// What clients escape in a path, besides all that is not ASCII.
    const ENCODED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');

    if text.contains(['{', '}', '*']) || text.starts_with(':') {
        return Err(InvalidPattern::NotAWildcard(text.into()));
    }
    if text.contains(['?', '#']) {
        return Err(InvalidPattern::QueryOrFragment);
    }

    let literal = utf8_percent_encode(text, ENCODED).to_string();
    let is_accepted =
        path::inspect(&format!("/{literal}")).is_ok_and(|spelling| !spelling.encoded_slash);
    if !is_accepted || path::fold(&literal).is_empty() {
        return Err(InvalidPattern::Unreachable(text.into()));
    }
    Ok(Segment::Literal(literal))
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.methods.is_empty() {
            write!(f, "{} ", join(&self.methods, ","))?;
        }
        let segments = self.segments.iter().map(|segment| match segment {
            Segment::Literal(literal) => literal.clone(),
            Segment::Param(name) => format!("{{{name}}}"),
            Segment::Rest(name) => format!("{{*{name}}}"),
        });
        write!(f, "/{}", join(segments, "/"))
    }
}

#[derive(Debug, PartialEq, thiserror::Error)]
#[error(
    "{0:?} is not a host; write \"api.example.com\" or \"*.example.com\", with no scheme or port"
)]
pub struct InvalidHost(String);

/// A route's `host` in the form that requests are compared with. A wildcard keeps its `*.`.
pub fn host(text: &str) -> Result<String, InvalidHost> {
    let text = text.trim().trim_end_matches('.');
    let (wildcard, name) = match text.strip_prefix("*.") {
        Some(name) => ("*.", name),
        None => ("", text),
    };

    match url::Host::parse(name) {
        Ok(host) if !name.contains('*') => Ok(format!("{wildcard}{host}")),
        _ => Err(InvalidHost(text.into())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_match_whole_segments() {
        for (pattern, path, expected) in [
            ("/a", "/a/", true),
            ("/a", "/ab", false),
            ("/a/{id}", "/a/1", true),
            ("/a/{id}", "/a//", false),
            ("/a/{*rest}", "/a", true),
            ("/é", "/%c3%a9", true),
        ] {
            let pattern: Pattern = pattern.parse().unwrap();
            assert_eq!(pattern.matches(path), expected, "{pattern} {path}");
        }
    }

    #[test]
    fn a_bad_pattern_says_why() {
        for (text, error) in [
            ("GET", InvalidPattern::MissingPath),
            ("/{*a}/b", InvalidPattern::SegmentAfterRest),
            ("/{a}/{a}", InvalidPattern::ParameterName("{a}".into())),
            ("/:id", InvalidPattern::NotAWildcard(":id".into())),
            ("/a?b", InvalidPattern::QueryOrFragment),
            ("/..", InvalidPattern::Unreachable("..".into())),
        ] {
            assert_eq!(text.parse::<Pattern>(), Err(error));
        }
    }
}
