//! A few requests that stand for all: any request meets the same routes as one of them.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use http::Method;
use percent_encoding::percent_decode_str;

use crate::policy::{Route, Routes};
use crate::request::affix::Affix;
use crate::request::pattern::Segment;

/// Stands for every segment or label that no route names.
pub const UNNAMED: &str = "x-any";

/// Stands for a parameter that has text around it. Unlike [`UNNAMED`], it does not start or end
/// like such text.
const ELLIPSIS: &str = "%E2%80%A6";

/// Tried on every path. The last stands for every method that no route names.
const USUAL_METHODS: [&str; 7] = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OTHER"];

/// One request, which stands for all those that the routes cannot tell from it.
pub struct Witness {
    pub host: String,
    pub method: Method,
    pub path: String,
}

impl Witness {
    pub fn route_in<'r>(&self, routes: &'r Routes) -> Option<&'r Route> {
        Some(routes.find(&self.host, &self.method, &self.path).ok()??)
    }
}

impl fmt::Display for Witness {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = self.path.replace(UNNAMED, "…").replace(ELLIPSIS, "…");
        write!(f, "{} {path}", self.method)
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
    let mut affixed = Vec::new();
    let mut wild = Vec::new();
    for route in alive {
        let segments = &route.pattern.segments;
        match (segments.get(depth), segments.last()) {
            (Some(Segment::Literal(literal)), _) => {
                by_literal.entry(literal).or_default().push(route)
            }
            (Some(Segment::Affixed(_, affix)), _) => affixed.push((affix, *route)),
            (Some(_), _) | (None, Some(Segment::Rest(_))) => wild.push(*route),
            (None, _) => {}
        }
    }

    let examples = affixed_examples(affixed.iter().map(|(affix, _)| *affix));
    for example in &examples {
        by_literal.entry(example).or_default();
    }

    for (segment, mut routes) in by_literal {
        for (affix, route) in &affixed {
            if affix.value(segment).is_some() {
                routes.push(route);
            }
        }
        if !routes.is_empty() {
            routes.extend(&wild);
            explore(&routes, depth + 1, &format!("{path}/{segment}"), visit);
        }
    }

    // One segment past the longest pattern, only `{*rest}` is left, and longer paths are all alike.
    let within_a_pattern = alive
        .iter()
        .any(|route| route.pattern.segments.len() >= depth);
    if within_a_pattern && !wild.is_empty() {
        let unnamed = if affixed.is_empty() {
            UNNAMED
        } else {
            ELLIPSIS
        };
        explore(&wild, depth + 1, &format!("{path}/{unnamed}"), visit);
    }
}

/// A segment for each set of these affixes that one segment can have at once. That set depends only
/// on the longest prefix and the longest suffix in it, and on how far the two overlap.
fn affixed_examples<'a>(affixes: impl Iterator<Item = &'a Affix>) -> BTreeSet<String> {
    let mut prefixes = BTreeSet::new();
    let mut suffixes = BTreeSet::new();
    for affix in affixes {
        prefixes.insert(&*affix.prefix);
        suffixes.insert(&*affix.suffix);
    }
    if prefixes.is_empty() {
        return BTreeSet::new();
    }
    prefixes.insert("");
    suffixes.insert("");

    let mut examples = BTreeSet::new();
    for prefix in &prefixes {
        for suffix in &suffixes {
            examples.insert(format!("{prefix}{ELLIPSIS}{suffix}"));
            examples.extend(overlaps(prefix, suffix));
        }
    }
    examples
}

/// The segments that start with `prefix` and end with `suffix`, and have nothing between the two.
fn overlaps(prefix: &str, suffix: &str) -> Vec<String> {
    let [start, end] = [prefix, suffix].map(|text| Vec::from_iter(percent_decode_str(text)));
    if start.is_empty() || end.is_empty() {
        return Vec::new();
    }

    let mut segments = Vec::new();
    for shared in 0..=end.len() {
        if start.ends_with(&end[..shared]) {
            // The suffix's own spelling of the bytes that are left.
            let mut tails = suffix.char_indices().map(|(at, _)| &suffix[at..]);
            let tail =
                tails.find(|tail| percent_decode_str(tail).eq(end[shared..].iter().copied()));
            segments.push([prefix, tail.unwrap_or_default()].concat());
        }
    }
    segments
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every short segment over a small alphabet, against random sets of affixes from it.
    #[test]
    fn every_path_meets_the_same_routes_as_some_witness() {
        let mut texts = vec![String::new()];
        for index in 0..121 {
            texts.extend(["a", "x", "y"].map(|letter| format!("{}{letter}", texts[index])));
        }
        let mut random = fastrand::Rng::with_seed(1);

        for _ in 0..40 {
            let mut patterns = BTreeSet::new();
            for _ in 0..4 {
                let [prefix, suffix] = [(); 2].map(|()| &texts[random.usize(..13)]);
                patterns.insert(format!("/{prefix}{{id}}{suffix}"));
            }
            patterns.insert(format!("/{}", texts[random.usize(1..40)]));
            let list = Vec::from_iter(&patterns);
            let config = format!("[[route]]\nmatch = {list:?}\nauth = 'none'");
            let gateway = crate::fuzz::gateway(&config);

            let all = gateway.routes();
            let routes = Vec::from_iter(all.iter());
            let met = |path: &str| Vec::from_iter(routes.iter().map(|r| r.pattern.matches(path)));
            let covered: BTreeSet<_> = witnesses(&routes).iter().map(|w| met(&w.path)).collect();
            for text in &texts {
                assert!(
                    covered.contains(&met(&format!("/{text}"))),
                    "{text} in {list:?}"
                );
            }
        }
    }
}
