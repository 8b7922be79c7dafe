//! Finds the most specific route, never minding the order of the file.
//!
//! The host decides first (exact, the longest wildcard, any), then each segment from the left (a
//! literal, `{name}`, `{*rest}`), then the method (named, covered by `GET`, any). A route that
//! fails on any of these yields to the next most specific.

use foldhash::HashMap;
use http::Method;

use super::route::Route;
use crate::envelope::{Reason, Refusal};
use crate::request::path;
use crate::request::pattern::{Pattern, Segment};

/// A tree of path segments for each host. Its leaves are indices into the gateway's routes.
#[derive(Default)]
pub struct Router {
    /// By exact host, or by ".example.com" for a wildcard.
    by_host: HashMap<String, Node>,
    any_host: Node,
    /// Whether some literal differs from its folded form, so that even a plain path has two
    /// readings.
    folds: bool,
}

/// Literals are keyed by their folded form. The strict reading checks the spelling at the end.
#[derive(Default)]
struct Node {
    literals: HashMap<String, Node>,
    param: Option<Box<Node>>,
    /// The routes that end at this node, the most specific methods first.
    here: Vec<usize>,
    /// The routes that go on from it with `{*rest}`, in the same order.
    rest: Vec<usize>,
}

impl Router {
    /// Adds the last of `routes`. Fails with an earlier route that ties with it.
    pub fn add(&mut self, routes: &[Route]) -> Result<(), usize> {
        let index = routes.len() - 1;
        let Route { pattern, hosts, .. } = &routes[index];
        let hosts: Vec<_> = if hosts.is_empty() {
            vec![None]
        } else {
            hosts.iter().map(Some).collect()
        };

        for host in hosts {
            let mut node = match host {
                Some(host) => self
                    .by_host
                    .entry(host.trim_start_matches('*').into())
                    .or_default(),
                None => &mut self.any_host,
            };
            for segment in &pattern.segments {
                node = match segment {
                    Segment::Literal(literal) => {
                        self.folds |= path::fold(literal) != *literal;
                        node.literals.entry(path::fold(literal)).or_default()
                    }
                    Segment::Param(_) => node.param.get_or_insert_default(),
                    Segment::Rest(_) => node,
                };
            }

            let peers = if matches!(pattern.segments.last(), Some(Segment::Rest(_))) {
                &mut node.rest
            } else {
                &mut node.here
            };
            let ties = |other: &Pattern| {
                other
                    .methods
                    .iter()
                    .any(|method| pattern.methods.contains(method))
                    || (other.methods.is_empty() && pattern.methods.is_empty())
            };
            if let Some(other) = peers
                .iter()
                .find(|other| **other != index && ties(&routes[**other].pattern))
            {
                return Err(*other);
            }

            peers.push(index);
            peers.sort_by_key(|peer| {
                let methods = &routes[*peer].pattern.methods;
                (
                    methods.is_empty(),
                    !methods.iter().any(|method| method.0 == Method::HEAD),
                )
            });
        }
        Ok(())
    }

    /// The route for a request, unless backends could read its path as another's.
    pub fn find<'r>(
        &self,
        routes: &'r [Route],
        host: &str,
        method: &Method,
        path: &str,
    ) -> Result<Option<&'r Route>, Refusal> {
        let spelling = path::inspect(path).map_err(|cause| Reason::AmbiguousPath.because(cause))?;
        let covers = |index: usize| routes[index].pattern.covers(method);
        if spelling.plain && !self.folds {
            return Ok(self
                .search(host, path::segments(path), &mut { covers })
                .map(|index| &routes[index]));
        }

        let folded = path::fold_all(path);
        let strict = self.search(host, folded.iter().map(String::as_str), &mut |index| {
            covers(index) && routes[index].pattern.matches(path)
        });
        let allows_slashes =
            strict.is_some_and(|index| routes[index].policy.keys.encoded_slashes == Some(true));
        Reason::AmbiguousPath.unless(
            !spelling.encoded_slash || allows_slashes,
            "The path has an encoded slash",
        )?;

        let every_reading = |segments: &[String], holds: &dyn Fn(Option<usize>) -> bool| {
            path::readings(segments).is_some_and(|mut all| {
                all.all(|reading| holds(self.search(host, reading, &mut { covers })))
            })
        };
        let mut agree = every_reading(&folded, &|other| other == strict);

        if path.starts_with("//") {
            // A backend that resolves the path as a URL takes its first segment for a host.
            let host_end = folded
                .iter()
                .position(|segment| !segment.is_empty())
                .map_or(folded.len(), |at| at + 1);
            agree &= every_reading(&folded[host_end..], &|other| other == strict);
        }

        if path.contains('%') {
            // Split at its encoded slashes, the path may fall to no route, or where such slashes
            // are allowed to a broader one. It may never reach one that it does not match as sent.
            let split = path::fold_all(&path::decode(path).replace('\\', "/"));
            agree &= every_reading(&split, &|other| {
                other == strict
                    || other
                        .is_none_or(|other| allows_slashes && routes[other].pattern.matches(path))
            });
        }

        Reason::AmbiguousPath.unless(agree, "Backends could read this path as another route's")?;
        Ok(strict.map(|index| &routes[index]))
    }

    /// Every route that matches the host and the path, whatever its methods, most specific first.
    pub fn candidates<'r>(&self, routes: &'r [Route], host: &str, path: &str) -> Vec<&'r Route> {
        let folded = path::fold_all(path);
        let mut found = Vec::new();
        self.search(host, folded.iter().map(String::as_str), &mut |index| {
            if routes[index].pattern.matches(path) {
                found.push(&routes[index]);
            }
            false
        });
        found
    }

    fn search<'s>(
        &self,
        host: &str,
        segments: impl Iterator<Item = &'s str> + Clone,
        accept: &mut impl FnMut(usize) -> bool,
    ) -> Option<usize> {
        if !self.by_host.is_empty() {
            let names = [host]
                .into_iter()
                .chain(host.match_indices('.').map(|(at, _)| &host[at..]));
            if let Some(found) = names
                .filter_map(|name| self.by_host.get(name))
                .find_map(|root| root.search(segments.clone(), accept))
            {
                return Some(found);
            }
        }
        self.any_host.search(segments, accept)
    }
}

impl Node {
    fn search<'s>(
        &self,
        mut segments: impl Iterator<Item = &'s str> + Clone,
        accept: &mut impl FnMut(usize) -> bool,
    ) -> Option<usize> {
        let found = match segments.next() {
            None => self.here.iter().copied().find(|index| accept(*index)),
            Some(segment) => {
                let children = [self.literals.get(segment), self.param.as_deref()];
                // An empty segment matches no parameter.
                children
                    .into_iter()
                    .flatten()
                    .filter(|_| !segment.is_empty())
                    .find_map(|child| child.search(segments.clone(), accept))
            }
        };
        found.or_else(|| self.rest.iter().copied().find(|index| accept(*index)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_most_specific_route_wins() {
        let mut config = String::new();
        for (name, pattern, hosts) in [
            ("rest", "/a/{*rest}", "[]"),
            ("param", "/a/{id}", "[]"),
            ("literal", "/a/b", "[]"),
            ("get", "GET /a/b", "[]"),
            ("wildcard", "/a/{*rest}", "'*.example.com'"),
            ("exact", "/a/b", "'api.example.com'"),
        ] {
            config += &format!(
                r#"
                [[route]]
                name = "{name}"
                match = "{pattern}"
                host = {hosts}
                auth = "none"
                "#
            );
        }
        let gateway = crate::fuzz::gateway(&config);

        for (host, method, path, expected) in [
            ("other", Method::GET, "/a/b", "get"),
            ("other", Method::HEAD, "/a/b", "get"),
            ("other", Method::POST, "/a/b", "literal"),
            ("other", Method::GET, "/a/c", "param"),
            ("other", Method::GET, "/a/b/c", "rest"),
            ("other", Method::GET, "/z", "none"),
            ("other", Method::GET, "/a/B", "ambiguous"),
            ("other", Method::GET, "/a/c/../b", "ambiguous"),
            ("api.example.com", Method::GET, "/a/b", "exact"),
            ("api.example.com", Method::GET, "/a/c", "wildcard"),
            ("example.com", Method::GET, "/a/c", "param"),
        ] {
            let found = match gateway.find(host, &method, path) {
                Ok(Some(route)) => route.name.as_str(),
                Ok(None) => "none",
                Err(_) => "ambiguous",
            };
            assert_eq!(found, expected, "{method} {host}{path}");
        }
    }
}
