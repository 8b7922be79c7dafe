//! Warnings about routes that do not match their OpenAPI document.

use std::collections::BTreeSet;
use std::sync::Arc;

use percent_encoding::{CONTROLS, utf8_percent_encode};

use super::Finding;
use crate::config::KeyPath;
use crate::openapi::{Operation, Requirement};
use crate::policy::{Api, Gateway, Route, Routes};
use crate::request::pattern::Segment;
use crate::review::credentials::{Way, ways};
use crate::review::is_open;
use crate::review::witnesses::UNNAMED;

pub fn operation_without_route(gateway: &Gateway) -> Vec<Finding> {
    let mut findings = Vec::new();
    for site in sites(&gateway.routes()) {
        for operation in &site.api.operations {
            if site.routes_of(operation).is_empty() {
                findings.push(Finding {
                    subject: operation.to_string(),
                    at: site.at.clone(),
                    message: format!("no route takes the operation {operation}"),
                    help: "add a route for it, or acknowledge that it is not served",
                });
            }
        }
    }
    findings
}

pub fn weaker_than_operation(gateway: &Gateway) -> Vec<Finding> {
    let mut findings = Vec::new();
    for site in sites(&gateway.routes()) {
        for operation in site.api.operations.iter().filter(|one| !one.is_public()) {
            for route in site.routes_of(operation) {
                if is_weaker(route, operation) {
                    findings.push(Finding {
                        subject: operation.to_string(),
                        at: route.at.key("match"),
                        message: format!(
                            "\"{}\" asks for less than the operation {operation}, which needs {}",
                            route.name,
                            describe(&operation.security)
                        ),
                        help: "give the operation a route with the `auth` and `scopes` that it needs",
                    });
                }
            }
        }
    }
    findings
}

/// Schemes and authenticators are counted, not paired: a gateway may well take a token where its
/// backend's document names a key.
fn is_weaker(route: &Route, operation: &Operation) -> bool {
    let keys = &route.policy.keys;
    let scopes = keys.scopes.as_deref().unwrap_or_default();
    let roles = keys.roles.as_deref().unwrap_or_default();

    // For a scheme that is not OAuth, the document lists roles. A route asks for any one of its own.
    let is_demanded = |name: &String| scopes.contains(name) || roles == std::slice::from_ref(name);
    let meets = |way: &Way<'_>, requirement: &Requirement| {
        let mut needed = requirement.iter().flat_map(|(_, scopes)| scopes);
        way.len() >= requirement.len() && needed.all(is_demanded)
    };
    let falls_short =
        |way: &Way<'_>| !way.is_empty() && !operation.security.iter().any(|one| meets(way, one));
    is_open(route) || ways(keys.auth.as_ref()).iter().any(falls_short)
}

/// Such as "`key` and `oauth` (read, write), or `basic`".
fn describe(security: &[Requirement]) -> String {
    let scheme = |(name, scopes): &(String, Vec<String>)| match &scopes[..] {
        [] => format!("`{}`", name.escape_debug()),
        _ => format!(
            "`{}` ({})",
            name.escape_debug(),
            scopes.join(", ").escape_debug()
        ),
    };
    let together = |all: &Requirement| Vec::from_iter(all.iter().map(scheme)).join(" and ");
    Vec::from_iter(security.iter().map(together)).join(", or ")
}

/// A document, and the routes that may lead to its operations.
struct Site<'g> {
    routes: &'g Routes,
    api: Arc<Api>,
    /// Where it is first named.
    at: KeyPath,
    /// Those of the routes that name it.
    upstreams: BTreeSet<&'g str>,
    hosts: BTreeSet<String>,
    /// One route for each way in which a public path becomes the backend's.
    mappings: Vec<&'g Route>,
}

fn sites(routes: &Routes) -> Vec<Site<'_>> {
    let mut sites: Vec<Site<'_>> = Vec::new();
    for route in routes.iter() {
        let Some(api) = route.policy.api() else {
            continue;
        };
        match sites.iter_mut().find(|site| Arc::ptr_eq(&site.api, &api)) {
            Some(site) => site.upstreams.extend(upstreams_of(route)),
            None => sites.push(Site {
                routes,
                api,
                at: route
                    .policy
                    .at("validate")
                    .unwrap_or_default()
                    .key("openapi"),
                upstreams: upstreams_of(route).collect(),
                hosts: BTreeSet::from([UNNAMED.into()]),
                mappings: Vec::new(),
            }),
        }
    }

    for site in &mut sites {
        let mut seen = BTreeSet::new();
        for route in routes.iter() {
            if !site.includes(route) {
                continue;
            }
            site.hosts
                .extend(route.hosts.iter().map(|host| host.replace('*', UNNAMED)));
            let keys = &route.policy.keys;
            let pattern = keys.rewrite.as_ref().map(|_| route.pattern.to_string());
            if seen.insert((
                &keys.strip_prefix,
                &keys.rewrite,
                pattern,
                route.upstream_base_path(),
            )) {
                site.mappings.push(route);
            }
        }
    }
    sites
}

fn upstreams_of(route: &Route) -> impl Iterator<Item = &str> {
    let upstreams = route
        .policy
        .upstream
        .iter()
        .flat_map(|choice| choice.named());
    upstreams.map(|upstream| &*upstream.name)
}

impl<'g> Site<'g> {
    /// A route that checks nothing still reaches the operations of its backend.
    fn includes(&self, route: &Route) -> bool {
        match route.policy.api() {
            Some(api) => Arc::ptr_eq(&api, &self.api),
            None => upstreams_of(route).any(|name| self.upstreams.contains(name)),
        }
    }

    /// A backend serves its paths either under the base path or without it. A catch-all takes
    /// both, so the other routes tell which the operator meant.
    fn routes_of(&self, operation: &Operation) -> Vec<&'g Route> {
        let example = example_of(&operation.path);
        let bases = operation.base_paths.iter();
        let based = Vec::from_iter(
            bases.flat_map(|base| self.routes_to(operation, &[base, &*example].concat())),
        );
        if operation.base_paths.iter().any(String::is_empty) {
            return based;
        }

        let bare = self.routes_to(operation, &example);
        let is_catch_all =
            |route: &&Route| matches!(route.pattern.segments[..], [Segment::Rest(_)]);
        if based.is_empty() || (based.iter().all(is_catch_all) && !bare.iter().all(is_catch_all)) {
            return bare;
        }
        based
    }

    /// The routes of the requests that `path` stands for, as the backend's path or as the client's.
    fn routes_to(&self, operation: &Operation, path: &str) -> Vec<&'g Route> {
        let mut public = BTreeSet::from([path.to_owned()]);
        public.extend(
            self.mappings
                .iter()
                .filter_map(|route| route.public_example(path, UNNAMED)),
        );

        let mut routes = Vec::new();
        for path in &public {
            for host in &self.hosts {
                let Ok(Some(route)) = self.routes.find(host, &operation.method, path) else {
                    continue;
                };
                let reached = self.api.operation(route, &operation.method, path);
                let is_reached =
                    reached.is_some_and(|one| example_of(&one.path) == example_of(&operation.path));
                if is_reached && self.includes(route) {
                    routes.push(&**route);
                }
            }
        }
        routes
    }
}

/// A path that fits a template.
fn example_of(template: &str) -> String {
    let mut parts = template.split('{');
    let mut example = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        example.extend([UNNAMED, part.split_once('}').map_or(part, |(_, rest)| rest)]);
    }
    utf8_percent_encode(&example, CONTROLS)
        .to_string()
        .replace(' ', "%20")
}
