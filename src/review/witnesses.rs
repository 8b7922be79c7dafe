//! A few requests that stand for all: any request meets the same routes as one of them.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use http::Method;

use crate::policy::{Gateway, Route};
use crate::request::pattern::Segment;

/// Stands for every segment or label that no route names.
const UNNAMED: &str = "x-any";

/// Tried on every path. The last stands for every method that no route names.
const USUAL_METHODS: [&str; 7] = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OTHER"];

/// One request, which stands for all those that the routes cannot tell from it.
pub struct Witness {
    pub host: String,
    pub method: Method,
    pub path: String,
}

impl Witness {
    pub fn route_in<'g>(&self, gateway: &'g Gateway) -> Option<&'g Route> {
        gateway.find(&self.host, &self.method, &self.path).ok()?
    }
}

impl fmt::Display for Witness {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.method, self.path.replace(UNNAMED, "…"))
    }
}

/// The witnesses of `routes`, which may come from several configs.
pub fn witnesses(routes: &[&Route]) -> Vec<Witness> {
    let named = routes.iter().flat_map(|route| &route.hosts);
    let mut hosts: BTreeSet<_> = named.map(|host| host.replace('*', UNNAMED)).collect();
    hosts.insert(UNNAMED.into());

    let mut all = Vec::new();
    for host in hosts {
        let mut served = routes.to_vec();
        served.retain(|route| serves(route, &host));

        explore(&served, 0, "", &mut |path, alive| {
            all.extend(methods_to_try(alive).map(|method| Witness {
                host: host.clone(),
                method,
                path: path.into(),
            }));
        });
    }
    all
}

fn serves(route: &Route, host: &str) -> bool {
    let matches = |pattern: &String| match pattern.strip_prefix('*') {
        Some(suffix) => host.ends_with(suffix),
        None => pattern == host,
    };
    route.hosts.is_empty() || route.hosts.iter().any(matches)
}

fn methods_to_try(routes: &[&Route]) -> impl Iterator<Item = Method> {
    let mut names = BTreeSet::from(USUAL_METHODS);
    for route in routes {
        names.extend(route.pattern.methods.iter().map(|method| method.0.as_str()));
    }
    names.into_iter().filter_map(|name| name.parse().ok())
}

/// Visits `path`, then each longer path that the routes still `alive` can tell apart.
fn explore(alive: &[&Route], depth: usize, path: &str, visit: &mut impl FnMut(&str, &[&Route])) {
    visit(if path.is_empty() { "/" } else { path }, alive);

    let mut by_literal = BTreeMap::<&str, Vec<&Route>>::new();
    let mut wild = Vec::new();
    for route in alive {
        let segments = &route.pattern.segments;
        match (segments.get(depth), segments.last()) {
            (Some(Segment::Literal(literal)), _) => {
                by_literal.entry(literal).or_default().push(route)
            }
            (Some(_), _) | (None, Some(Segment::Rest(_))) => wild.push(*route),
            (None, _) => {}
        }
    }

    for (literal, mut routes) in by_literal {
        routes.extend(&wild);
        explore(&routes, depth + 1, &format!("{path}/{literal}"), visit);
    }

    // One segment past the longest pattern, only `{*rest}` is left, and longer paths are all alike.
    let within_a_pattern = alive
        .iter()
        .any(|route| route.pattern.segments.len() >= depth);
    if within_a_pattern && !wild.is_empty() {
        explore(&wild, depth + 1, &format!("{path}/{UNNAMED}"), visit);
    }
}
