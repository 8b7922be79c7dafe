//! The requests that an operation stands for, and those that it shares with another.

use http::Method;

use super::{Policy, Purpose};
use crate::base::printable;
use crate::cli::import::access::Access;
use crate::cli::import::templates::{self, Translation};
use crate::openapi::Operation;
use crate::request::path;
use crate::request::pattern::{Pattern, Segment};

/// A method and a path, and the policy that something asks for them.
pub struct Claim<'s> {
    /// As the operator is told of it.
    pub label: String,
    pub method: Method,
    pub segments: Vec<Segment>,
    /// Otherwise it stands for only some of the paths that it matches, and so must not open them.
    pub is_safe: bool,
    pub policy: Policy<'s>,
}

impl<'s> Claim<'s> {
    /// `None` if no request can have such a path.
    pub fn new(operation: &Operation, template: &str, policy: Policy<'s>) -> Option<Self> {
        let (segments, is_safe) = match templates::translate(template) {
            Translation::Exact(segments) => (segments, true),
            Translation::Wider(segments) => (segments, false),
            Translation::Unreachable => return None,
        };
        Some(Self {
            label: operation.to_string(),
            method: operation.method.clone(),
            segments,
            is_safe,
            policy,
        })
    }

    /// The requests that may be either's, if the two differ on who may send them. A route for GET
    /// takes HEAD too.
    pub fn shared_with(&self, other: &Self) -> Option<Self> {
        let method = match (&self.method, &other.method) {
            (ours, theirs) if ours == theirs => ours.clone(),
            (&Method::GET, &Method::HEAD) | (&Method::HEAD, &Method::GET) => Method::HEAD,
            _ => return None,
        };
        if self.policy.access == other.policy.access {
            return None;
        }

        Some(Self {
            segments: templates::overlap(&self.segments, &other.segments)?,
            label: format!("{} with {}", other.label, self.label),
            method,
            is_safe: self.is_safe && other.is_safe,
            policy: self.policy.stricter(&other.policy),
        })
    }

    /// Equal for claims that the router cannot tell apart.
    pub fn key(&self) -> (Method, Vec<String>) {
        let folded = |segment: &Segment| match segment {
            Segment::Literal(text) => path::fold(text),
            Segment::Param(_) => "/".into(),
            Segment::Affixed(_, affix) => {
                let folded = affix.fold();
                format!("{}/{}", folded.prefix, folded.suffix)
            }
            Segment::Rest(_) => "//".into(),
        };
        (
            self.method.clone(),
            self.segments.iter().map(folded).collect(),
        )
    }
}

/// A guarded operation under the paths of the other servers. These get no route, but the backend may
/// serve them, so another operation's template must not open them.
pub fn aliases_of<'s>(operation: &Operation, policy: &Policy<'s>) -> Vec<Claim<'s>> {
    if policy.access == Access::Public {
        return Vec::new();
    }
    let others = operation.base_paths.iter().skip(1);
    let templates = others.map(|base| format!("{base}{}", operation.path));
    templates
        .filter_map(|template| Claim::new(operation, &template, policy.clone()))
        .collect()
}

/// A public route for a path that is no operation, unless it would take an operation's requests.
pub fn unlisted<'s>(
    claims: &[Claim<'s>],
    method: Method,
    path: &str,
    purpose: Purpose,
) -> Option<Claim<'s>> {
    let Translation::Exact(segments) = templates::translate(path) else {
        return None;
    };
    let is_taken = |claim: &Claim| {
        let pattern = Pattern {
            methods: Vec::new(),
            segments: claim.segments.clone(),
        };
        let lenient = pattern
            .to_string()
            .to_lowercase()
            .parse()
            .unwrap_or(pattern);
        lenient.matches(&path.to_lowercase())
    };
    let is_concrete = segments.iter().all(|segment| segment.name().is_none());
    if !is_concrete || !path::inspect(path).is_ok_and(|spelling| spelling.plain) {
        return None;
    }

    let access = Access::Public;
    (!claims.iter().any(is_taken)).then(|| Claim {
        label: format!("{method} {}", printable(path)),
        method,
        segments,
        is_safe: true,
        policy: Policy { access, purpose },
    })
}
