//! Policy seen without serving it: rehearsed requests, warnings, and the difference between configs.
//! All of it runs on the compiled gateway that serves traffic.

pub mod changes;
mod credentials;
pub mod simulate;
pub mod warnings;

use std::collections::{BTreeMap, BTreeSet};

use http::Method;

use crate::policy::Route;
use crate::request::pattern::Segment;

/// Stands for every segment, label or method that no route names.
const OTHER: &str = "x-any";

/// Requests such that any request meets the same routes as one of them, in each of the tables that
/// `routes` come from. Each is a host, a method and a path.
fn witnesses(routes: &[&Route]) -> Vec<(String, Method, String)> {
    let hosts: BTreeSet<_> = routes
        .iter()
        .flat_map(|route| &route.hosts)
        .map(|host| host.replace('*', OTHER))
        .chain([OTHER.into()])
        .collect();
    let mut all = Vec::new();
    for host in hosts {
        let serves = |pattern: &String| {
            pattern
                .strip_prefix('*')
                .map_or(*pattern == host, |suffix| host.ends_with(suffix))
        };
        let served: Vec<_> = routes
            .iter()
            .copied()
            .filter(|route| route.hosts.is_empty() || route.hosts.iter().any(serves))
            .collect();
        explore(&served, 0, "", &mut |path, alive| {
            let named = alive
                .iter()
                .flat_map(|route| &route.pattern.methods)
                .map(|verb| verb.0.as_str());
            let methods: BTreeSet<_> = named
                .chain(["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OTHER"])
                .collect();
            all.extend(
                methods.into_iter().filter_map(|method| {
                    Some((host.clone(), method.parse().ok()?, path.to_owned()))
                }),
            );
        });
    }
    all
}

/// Visits `path`, then each longer path that the routes still `alive` can tell apart.
fn explore(alive: &[&Route], depth: usize, path: &str, visit: &mut impl FnMut(&str, &[&Route])) {
    visit(if path.is_empty() { "/" } else { path }, alive);
    let (mut by_literal, mut wild) = (BTreeMap::<&str, Vec<&Route>>::new(), Vec::new());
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
    for (literal, routes) in by_literal {
        explore(
            &[&routes[..], &wild].concat(),
            depth + 1,
            &format!("{path}/{literal}"),
            visit,
        );
    }
    if !wild.is_empty()
        && alive
            .iter()
            .any(|route| route.pattern.segments.len() >= depth)
    {
        explore(&wild, depth + 1, &format!("{path}/{OTHER}"), visit);
    }
}

/// Whether a caller with no credential at all gets through.
pub fn is_open(route: &Route) -> bool {
    let keys = &route.policy.keys;
    let demands = [&keys.roles, &keys.scopes, &keys.tenants]
        .iter()
        .any(|list| list.as_ref().is_some_and(|list| !list.is_empty()))
        || keys
            .tenant_match
            .as_ref()
            .is_some_and(|rule| rule.table().is_some());
    route.policy.is_shadow()
        || (!demands
            && credentials::ways(keys.auth.as_ref())
                .iter()
                .any(Vec::is_empty))
}
