//! What a route matches: methods, a path and hosts.

use std::fmt;
use std::str::FromStr;

use http::Method;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::path;
use crate::config::{ConfigMethod, join};

#[derive(Clone, Debug, PartialEq)]
pub struct Pattern {
    /// Empty for any.
    pub methods: Vec<ConfigMethod>,
    pub segments: Vec<Segment>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Segment {
    /// As clients send it: percent-encoded where it has to be.
    Literal(String),
    Param(String),
    Rest(String),
}

impl Pattern {
    pub fn covers(&self, method: &Method) -> bool {
        self.methods.is_empty() || self.methods.iter().any(|verb| verb.covers(method))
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

impl FromStr for Pattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const ENCODED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');
        let text = text.trim();
        let (methods, path) = text.split_at(
            text.find('/')
                .ok_or("a match needs a path that starts with `/`, such as \"GET /health\"")?,
        );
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
            if matches!(pattern.segments.last(), Some(Segment::Rest(_))) {
                return Err("nothing can follow `{*rest}`".into());
            }
            let segment = match text
                .strip_prefix('{')
                .and_then(|text| text.strip_suffix('}'))
            {
                Some(inner) => {
                    let name = inner.strip_prefix('*').unwrap_or(inner);
                    if name.is_empty()
                        || !name
                            .chars()
                            .all(|c| c.is_alphanumeric() || "_-".contains(c))
                        || pattern.params().any(|known| known == name)
                    {
                        return Err(format!(
                            "`{text}` needs a name of its own, of letters, digits, `_` and `-`"
                        ));
                    }
                    if name == inner {
                        Segment::Param(name.into())
                    } else {
                        Segment::Rest(name.into())
                    }
                }
                None if text.contains(['{', '}', '*']) || text.starts_with(':') => {
                    return Err(format!(
                        "`{text}` is not a wildcard; write `{{name}}` for one whole segment or `{{*rest}}` for the remainder"
                    ));
                }
                None if text.contains(['?', '#']) => {
                    return Err("a match has no query or fragment".into());
                }
                None => {
                    let literal = utf8_percent_encode(text, ENCODED).to_string();
                    if path::fold(&literal).is_empty()
                        || !matches!(
                            path::inspect(&format!("/{literal}")),
                            Ok(path::Spelling {
                                encoded_slash: false,
                                ..
                            })
                        )
                    {
                        return Err(format!("no request can have the segment `{text}`"));
                    }
                    Segment::Literal(literal)
                }
            };
            pattern.segments.push(segment);
        }
        match pattern.segments.len() {
            ..=path::MAX_DEPTH => Ok(pattern),
            _ => Err(format!("a match has at most {} segments", path::MAX_DEPTH)),
        }
    }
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

/// A route's `host` in the form that requests are compared with. A wildcard keeps its `*.`.
pub fn host(text: &str) -> Result<String, String> {
    let text = text.trim().trim_end_matches('.');
    let (wildcard, name) = text
        .strip_prefix("*.")
        .map_or(("", text), |name| ("*.", name));
    match url::Host::parse(name) {
        Ok(host) if !name.contains('*') => Ok(format!("{wildcard}{host}")),
        _ => Err(format!(
            "{text:?} is not a host; write \"api.example.com\" or \"*.example.com\", with no scheme or port"
        )),
    }
}
