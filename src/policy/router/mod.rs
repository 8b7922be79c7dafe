//! Finds the most specific route, never minding the order of the file.
//!
//! The host decides first (exact, the longest wildcard, any), then each segment from the left (a
//! literal, `{name}` with text around it, `{name}`, `{*rest}`), then the method (named, covered by
//! `GET`, any). A route that fails on any of these yields to the next most specific.

mod lookup;

use std::sync::Arc;

use foldhash::HashMap;
use http::Method;

use self::lookup::Lookup;
use super::route::Route;
use crate::envelope::{Reason, Refusal};
use crate::request::affix::FoldedAffix;
use crate::request::path;
use crate::request::pattern::Segment;
use crate::request::reading::{self, Backends, Folded, ReadSegment};

/// A tree of path segments for each host. Its leaves are indices into the gateway's routes.
#[derive(Default)]
pub struct Router {
    /// By exact host, or by ".example.com" for a wildcard.
    by_host: HashMap<String, Node>,
    any_host: Node,
    /// Whether some fixed text differs from its folded form, so that even a plain path has two
    /// readings.
    folds: bool,
    has_affixes: bool,
}

/// Literals are keyed by their folded form. The strict reading checks the spelling at the end.
#[derive(Default)]
struct Node {
    literals: HashMap<String, Node>,
    /// By rank.
    affixed: Vec<(FoldedAffix, Node)>,
    param: Option<Box<Node>>,
    /// The routes that end at this node, the most specific methods first.
    here: Vec<usize>,
    /// The routes that go on from it with `{*rest}`, in the same order.
    rest: Vec<usize>,
}

impl Router {
    /// Adds the last of `routes`. Fails with an earlier route that ties with it.
    pub fn add(&mut self, routes: &[Arc<Route>]) -> Result<(), usize> {
        let index = routes.len() - 1;
        let Route { pattern, hosts, .. } = &*routes[index];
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
                    Segment::Affixed(_, affix) => {
                        let folded = affix.fold();
                        self.folds |=
                            folded.prefix != affix.prefix || folded.suffix != affix.suffix;
                        self.has_affixes = true;
                        node.child_for(folded)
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
            let ties =
                |other: &&usize| **other != index && routes[index].ties_with(&routes[**other]);
            if let Some(other) = peers.iter().find(ties) {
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
        routes: &'r [Arc<Route>],
        host: &str,
        method: &Method,
        path: &str,
    ) -> Result<Option<&'r Arc<Route>>, Refusal> {
        let spelling = path::inspect(path).map_err(|cause| Reason::AmbiguousPath.because(cause))?;
        if spelling.plain && !self.folds {
            let segments = path::segments(path).map(ReadSegment::plain);
            let mut covers = |index: usize| routes[index].pattern.covers(method);
            let found = self.search(host, segments, Backends::Some, &mut covers);
            return Ok(found.map(|index| &routes[index]));
        }

        let lookup = Lookup {
            router: self,
            routes,
            host,
            method,
            path,
        };
        lookup.find(spelling)
    }

    /// Every route that matches the host and the path, whatever its methods, most specific first.
    pub fn candidates<'r>(
        &self,
        routes: &'r [Arc<Route>],
        host: &str,
        path: &str,
    ) -> Vec<&'r Route> {
        let folded = reading::fold_all(path);
        let segments = folded.iter().map(Folded::read);

        let mut found = Vec::new();
        self.search(host, segments, Backends::Some, &mut |index| {
            if routes[index].pattern.matches(path) {
                found.push(&*routes[index]);
            }
            false
        });
        found
    }

    fn search<'s>(
        &self,
        host: &str,
        segments: impl Iterator<Item = ReadSegment<'s>> + Clone,
        backends: Backends,
        accept: &mut impl FnMut(usize) -> bool,
    ) -> Option<usize> {
        if !self.by_host.is_empty()
            && let Some(found) = self
                .roots_for(host)
                .find_map(|root| root.search(segments.clone(), backends, accept))
        {
            return Some(found);
        }
        self.any_host.search(segments, backends, accept)
    }

    /// Whether no route is for just one of two hosts.
    pub fn treats_alike(&self, one: &str, other: &str) -> bool {
        let roots = |host| self.roots_for(host).map(std::ptr::from_ref);
        roots(one).eq(roots(other))
    }

    /// The trees of the routes that name `host`, the most specific first.
    fn roots_for<'s>(&'s self, host: &'s str) -> impl Iterator<Item = &'s Node> {
        let wildcards = host.match_indices('.').map(move |(at, _)| &host[at..]);
        let names = [host].into_iter().chain(wildcards);
        names.filter_map(|name| self.by_host.get(name))
    }
}

impl Node {
    fn child_for(&mut self, affix: FoldedAffix) -> &mut Self {
        let known = self.affixed.iter().position(|(known, _)| *known == affix);
        let index = known.unwrap_or_else(|| {
            let ahead = |(known, _): &(FoldedAffix, Self)| known.rank() <= affix.rank();
            let index = self.affixed.partition_point(ahead);
            self.affixed.insert(index, (affix, Self::default()));
            index
        });
        &mut self.affixed[index].1
    }

    fn search<'s>(
        &self,
        mut segments: impl Iterator<Item = ReadSegment<'s>> + Clone,
        backends: Backends,
        accept: &mut impl FnMut(usize) -> bool,
    ) -> Option<usize> {
        let found = match segments.next() {
            None => self.here.iter().copied().find(|index| accept(*index)),
            // An empty segment matches no parameter.
            Some(segment) if segment.name.is_empty() => None,
            Some(segment) => self
                .children(segment, backends)
                .find_map(|child| child.search(segments.clone(), backends, accept)),
        };
        found.or_else(|| self.rest.iter().copied().find(|index| accept(*index)))
    }

    /// Those that the segment leads to, the most specific first.
    fn children(&self, segment: ReadSegment, backends: Backends) -> impl Iterator<Item = &Self> {
        let affixed = self
            .affixed
            .iter()
            .filter(move |(affix, _)| segment.has(affix, backends))
            .map(|(_, child)| child);
        let literal = self.literals.get(segment.name).into_iter();
        literal.chain(affixed).chain(self.param.as_deref())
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
            ("suffix", "/a/{id}.gz", "[]"),
            ("longer", "/a/{id}.tar.gz", "[]"),
            ("prefix", "/a/to-{id}", "[]"),
            ("file", "/a/b.gz", "[]"),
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
            ("other", Method::GET, "/a/b.gz", "file"),
            ("other", Method::GET, "/a/c.gz", "suffix"),
            ("other", Method::GET, "/a/C.gz", "suffix"),
            ("other", Method::GET, "/a/to-c.tar.gz", "longer"),
            ("other", Method::GET, "/a/to-c.gz", "prefix"),
            ("other", Method::GET, "/a/.gz", "param"),
            ("other", Method::GET, "/a/c.GZ", "ambiguous"),
            ("other", Method::GET, "/a/c;.gz", "ambiguous"),
            ("other", Method::GET, "/a/c.gz/d", "rest"),
            ("other", Method::GET, "/a/b/c", "rest"),
            ("other", Method::GET, "/z", "none"),
            ("other", Method::GET, "/a/B", "ambiguous"),
            ("other", Method::GET, "/a/c/../b", "ambiguous"),
            ("api.example.com", Method::GET, "/a/b", "exact"),
            ("api.example.com", Method::GET, "/a/c", "wildcard"),
            ("example.com", Method::GET, "/a/c", "param"),
        ] {
            let routes = gateway.routes();
            let found = match routes.find(host, &method, path) {
                Ok(Some(route)) => route.name.as_str(),
                Ok(None) => "none",
                Err(_) => "ambiguous",
            };
            assert_eq!(found, expected, "{method} {host}{path}");
        }
    }
}
