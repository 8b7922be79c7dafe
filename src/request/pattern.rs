//! What a route matches: methods, a path and hosts.

use std::fmt;
use std::str::FromStr;

use http::Method;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::affix::Affix;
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
    /// `{name}.json`: one segment, of which the parameter is a part that is not empty.
    Affixed(String, Affix),
    /// `{*name}`: the remainder, or nothing.
    Rest(String),
}

impl Segment {
    /// The name of its parameter.
    pub fn name(&self) -> Option<&str> {
        match self {
            Self::Literal(_) => None,
            Self::Param(name) | Self::Affixed(name, _) | Self::Rest(name) => Some(name),
        }
    }

    /// Whether a segment that was sent is this one, in any ordinary spelling.
    pub fn matches(&self, sent: &str) -> bool {
        match self {
            Self::Literal(literal) => path::means(sent, literal),
            Self::Param(_) => !sent.is_empty(),
            Self::Affixed(_, affix) => affix.value(sent).is_some(),
            Self::Rest(_) => true,
        }
    }

    fn is_spelt(&self, sent: &str) -> bool {
        match self {
            Self::Literal(literal) => path::is_spelt(sent, literal),
            Self::Affixed(_, affix) => affix.is_spelt(sent),
            Self::Param(_) | Self::Rest(_) => self.matches(sent),
        }
    }
}

impl Pattern {
    pub fn covers(&self, method: &Method) -> bool {
        self.methods.is_empty() || self.methods.iter().any(|listed| listed.covers(method))
    }

    /// Whether the path is the pattern's, in any ordinary spelling.
    pub fn matches(&self, path: &str) -> bool {
        self.holds_for_each_segment(path, Segment::matches)
    }

    /// Whether the path is the pattern's even to a backend that compares bytes.
    pub fn is_spelt(&self, path: &str) -> bool {
        self.holds_for_each_segment(path, Segment::is_spelt)
    }

    fn holds_for_each_segment(&self, path: &str, holds: fn(&Segment, &str) -> bool) -> bool {
        let mut sent = path::segments(path);
        for segment in &self.segments {
            match (segment, sent.next()) {
                (Segment::Rest(_), _) => return true,
                (_, Some(sent)) if holds(segment, sent) => {}
                _ => return false,
            }
        }
        sent.next().is_none()
    }

    pub fn params(&self) -> impl Iterator<Item = &str> {
        self.segments.iter().filter_map(Segment::name)
    }

    /// The segment that holds a parameter, and its index.
    pub fn place_of(&self, name: &str) -> Option<(usize, &Segment)> {
        let mut segments = self.segments.iter().enumerate();
        segments.find(|(_, segment)| segment.name() == Some(name))
    }

    /// A parameter's text, still encoded, in a path that matched.
    pub fn param<'p>(&self, name: &str, path: &'p str) -> Option<&'p str> {
        match self.place_of(name)? {
            (index, Segment::Rest(_)) => path.splitn(index + 2, '/').nth(index + 1),
            (index, Segment::Affixed(_, affix)) => affix.value(path::segments(path).nth(index)?),
            (index, _) => path::segments(path).nth(index),
        }
    }

    /// The path in which each parameter has the text that `param` gives. Only `{*rest}` can do
    /// without one.
    pub fn fill<'v>(&self, param: impl Fn(&str) -> Option<&'v str>) -> Option<String> {
        let mut path = String::new();
        for segment in &self.segments {
            match segment {
                Segment::Literal(literal) => path.extend(["/", literal]),
                Segment::Param(name) => path.extend(["/", param(name)?]),
                Segment::Affixed(name, affix) => {
                    path.extend(["/", &affix.prefix, param(name)?, &affix.suffix]);
                }
                Segment::Rest(name) => {
                    if let Some(rest) = param(name) {
                        path.extend(["/", rest]);
                    }
                }
            }
        }

        if path.is_empty() {
            path.push('/');
        }
        Some(path)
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
    #[error("`{0}` has more than one parameter; a segment holds one at most")]
    SeveralParameters(String),
    #[error("`{0}` has text around the remainder; `{{*rest}}` stands alone between slashes")]
    TextAroundRest(String),
    #[error("this path cannot have a query or a fragment")]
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
        let Some((prefix, inner, suffix)) = split_at_braces(text) else {
            return parse_literal(text);
        };
        if split_at_braces(suffix).is_some() {
            return Err(InvalidPattern::SeveralParameters(text.into()));
        }

        let name = inner.strip_prefix('*').unwrap_or(inner);
        let is_well_formed = !name.is_empty()
            && name
                .chars()
                .all(|c| c.is_alphanumeric() || "_-".contains(c));
        if !is_well_formed || self.params().any(|known| known == name) {
            return Err(InvalidPattern::ParameterName(text.into()));
        }

        let stands_alone = prefix.is_empty() && suffix.is_empty();
        match (inner.starts_with('*'), stands_alone) {
            (true, true) => Ok(Segment::Rest(name.into())),
            (true, false) => Err(InvalidPattern::TextAroundRest(text.into())),
            (false, true) => Ok(Segment::Param(name.into())),
            (false, false) => {
                let affix = parse_affix(text, prefix, suffix)?;
                Ok(Segment::Affixed(name.into(), affix))
            }
        }
    }
}

/// What stands before, within and after the first pair of braces.
fn split_at_braces(text: &str) -> Option<(&str, &str, &str)> {
    let (before, rest) = text.split_once('{')?;
    let (within, after) = rest.split_once('}')?;
    Some((before, within, after))
}

fn parse_literal(text: &str) -> Result<Segment, InvalidPattern> {
    let literal = encode(text, text)?;
    if !can_be_sent(&literal) || path::fold(&literal).is_empty() {
        return Err(InvalidPattern::Unreachable(text.into()));
    }
    Ok(Segment::Literal(literal))
}

fn parse_affix(segment: &str, prefix: &str, suffix: &str) -> Result<Affix, InvalidPattern> {
    let affix = Affix {
        prefix: encode(segment, prefix)?,
        suffix: encode(segment, suffix)?,
    };

    // What some backends trim or cut off can never be relied on to tell routes apart.
    let example = format!("{}x{}", affix.prefix, affix.suffix);
    let decoded = path::decode(&example);
    let is_kept =
        path::trim(&decoded) == decoded && !path::decode(&affix.suffix).contains(path::CUTS);
    if !can_be_sent(&example) || !is_kept {
        return Err(InvalidPattern::Unreachable(segment.into()));
    }
    Ok(affix)
}

/// The fixed `text` of a segment, as clients send it.
fn encode(segment: &str, text: &str) -> Result<String, InvalidPattern> {
    /// What clients escape in a path, besides all that is not ASCII.
    const ENCODED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');

    if text.contains(['{', '}', '*']) || segment.starts_with(':') {
        return Err(InvalidPattern::NotAWildcard(segment.into()));
    }
    if text.contains(['?', '#']) {
        return Err(InvalidPattern::QueryOrFragment);
    }
    Ok(utf8_percent_encode(text, ENCODED).to_string())
}

fn can_be_sent(segment: &str) -> bool {
    path::inspect(&format!("/{segment}")).is_ok_and(path::Spelling::is_always_allowed)
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.methods.is_empty() {
            write!(f, "{} ", join(&self.methods, ","))?;
        }
        write!(f, "/{}", join(&self.segments, "/"))
    }
}

impl fmt::Display for Segment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Literal(literal) => f.write_str(literal),
            Self::Param(name) => write!(f, "{{{name}}}"),
            Self::Affixed(name, Affix { prefix, suffix }) => {
                write!(f, "{prefix}{{{name}}}{suffix}")
            }
            Self::Rest(name) => write!(f, "{{*{name}}}"),
        }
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
            ("/$a", "/%24a;v=1", true),
            ("/{id}:go", "/1:go", true),
            ("/{id}:go", "/:go", false),
            ("/P({id})/b", "/P(1)/b", true),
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
            (
                "/{a}.{b}",
                InvalidPattern::SeveralParameters("{a}.{b}".into()),
            ),
            ("/{*a}.b", InvalidPattern::TextAroundRest("{*a}.b".into())),
            ("/{a}.*", InvalidPattern::NotAWildcard("{a}.*".into())),
            ("/{a}.", InvalidPattern::Unreachable("{a}.".into())),
            ("/{a};b", InvalidPattern::Unreachable("{a};b".into())),
            ("/%{a}41", InvalidPattern::Unreachable("%{a}41".into())),
            ("/a%0A", InvalidPattern::Unreachable("a%0A".into())),
            ("/a?b", InvalidPattern::QueryOrFragment),
            ("/..", InvalidPattern::Unreachable("..".into())),
        ] {
            assert_eq!(text.parse::<Pattern>(), Err(error));
        }
    }
}
