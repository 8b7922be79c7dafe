//! Warnings about routes.

use std::collections::HashSet;

use super::Finding;
use crate::config::{ShortOrTable, Source};
use crate::policy::{Gateway, Route, Routes};
use crate::review::is_open;
use crate::review::witnesses::{Witness, witnesses};

/// A protected route names its methods, and the others fall to a public route that is broader.
pub fn method_falls_open(gateway: &Gateway) -> Vec<Finding> {
    let all = gateway.routes();
    if !all.iter().any(is_open) {
        return Vec::new();
    }
    let may_take_part = |route: &&Route| is_open(route) || !route.pattern.methods.is_empty();
    let routes: Vec<_> = all.iter().filter(may_take_part).collect();

    let mut findings = Vec::new();
    for witness in witnesses(&routes) {
        let Some(open) = witness.route_in(&all).filter(|route| is_open(route)) else {
            continue;
        };
        for missed in protected_routes_ahead(&all, &witness, open) {
            let message = format!(
                "{} on the path of \"{}\" falls to the public route \"{}\"",
                witness.method, missed.name, open.name
            );
            let help = "drop the methods from this match, or add a route for the others";
            findings.push(about(missed, message, help));
        }
    }
    findings
}

/// The routes that `witness` misses by its method alone, on its way to `open`.
fn protected_routes_ahead<'r>(
    routes: &'r Routes,
    witness: &Witness,
    open: &Route,
) -> Vec<&'r Route> {
    let mut ahead = Vec::new();
    for route in routes.candidates(&witness.host, &witness.path) {
        if std::ptr::eq(route, open) {
            break;
        }

        // A public route that names its methods on the very same path was meant.
        let is_meant =
            !open.pattern.methods.is_empty() && route.pattern.segments == open.pattern.segments;
        if !is_open(route) && !is_meant {
            ahead.push(route);
        }
    }
    ahead
}

pub fn cookie_without_csrf(gateway: &Gateway) -> Vec<Finding> {
    let mut findings = Vec::new();
    for route in gateway.routes().iter() {
        if route.policy.csrf.is_none()
            && changes_state(route)
            && takes(route, |source| matches!(source, Source::Cookie(_)))
        {
            let message = format!("\"{}\" takes a login cookie with no CSRF check", route.name);
            findings.push(about(route, message, "add csrf = \"browser\""));
        }
    }
    findings
}

/// A browser sends a password again by itself, as it does a cookie (RFC 7617 §2.2).
pub fn basic_without_csrf(gateway: &Gateway) -> Vec<Finding> {
    let mut findings = Vec::new();
    for route in gateway.routes().iter() {
        if changes_state(route) && route.policy.csrf.is_none() && takes(route, Source::is_basic) {
            let message = format!(
                "\"{}\" takes Basic credentials, which browsers resend, with no CSRF check",
                route.name
            );
            findings.push(about(route, message, "add csrf = \"browser\""));
        }
    }
    findings
}

/// Basic credentials are readable to whoever sees the request (RFC 7617 §4). A listener on
/// loopback or behind a trusted proxy is taken to have TLS in front of it.
pub fn basic_over_plain_http(gateway: &Gateway) -> Vec<Finding> {
    let config = &gateway.config;
    let has_exposed_listener = config
        .listener
        .iter()
        .any(|listener| !listener.speaks_tls() && !listener.address.ip().is_loopback());
    if !has_exposed_listener || !config.server.trusted_proxies.is_empty() {
        return Vec::new();
    }

    let mut findings = Vec::new();
    for route in gateway.routes().iter() {
        let redirect = &route.policy.keys.https_redirect;
        let serves_http = matches!(redirect, None | Some(ShortOrTable::Short(false)));
        if serves_http && takes(route, Source::is_basic) {
            let message = format!(
                "\"{}\" asks for Basic credentials over plain HTTP",
                route.name
            );
            let help = "give the listener `certificates` or `acme`, or set https_redirect = true";
            findings.push(about(route, message, help));
        }
    }
    findings
}

/// Whether the route takes a method that is not safe (RFC 9110 §9.2.1).
fn changes_state(route: &Route) -> bool {
    let methods = &route.pattern.methods;
    methods.is_empty() || methods.iter().any(|method| !method.0.is_safe())
}

fn takes(route: &Route, is_wanted: fn(&Source) -> bool) -> bool {
    let authenticators = route.policy.authenticators.iter();
    let mut sources = authenticators.flat_map(|auth| auth.method.sources());
    sources.any(is_wanted)
}

pub fn shadow(gateway: &Gateway) -> Vec<Finding> {
    let mut findings = Vec::new();
    for route in gateway.routes().iter() {
        if route.policy.is_shadow() {
            let message = format!(
                "\"{}\" is in shadow mode, so it is open to anyone",
                route.name
            );
            let help = "remove `shadow` once the log shows no wrongful refusal";
            findings.push(about(route, message, help));
        }
    }
    findings
}

/// An empty list demands nothing. That is meant only where it overrides an inherited list.
pub fn empty_list(gateway: &Gateway) -> Vec<Finding> {
    let mut findings = Vec::new();
    for Route { name, policy, .. } in gateway.routes().iter() {
        for (key, list) in [
            ("roles", &policy.keys.roles),
            ("tenants", &policy.keys.tenants),
        ] {
            if list.as_ref().is_some_and(|list| list.is_empty()) && !policy.overrides(key) {
                findings.push(Finding {
                    subject: name.clone(),
                    at: policy.at(key).unwrap_or_default(),
                    message: format!("with `{key} = []`, \"{name}\" admits every caller, not none"),
                    help: "list who may pass, or remove the key",
                });
            }
        }
    }
    findings
}

pub fn misspelt_keyword(gateway: &Gateway) -> Vec<Finding> {
    let mut findings = Vec::new();
    let mut searched = HashSet::new();
    for Route { name, policy, .. } in gateway.routes().iter() {
        if let (Some(validator), Some(at)) = (&policy.validator, policy.at("validate"))
            && searched.insert(at.clone())
        {
            for (key, typed, meant) in validator.misspelt_keywords() {
                findings.push(Finding {
                    subject: format!("{name}:{key}"),
                    at: at.key(key),
                    message: format!(
                        "{typed:?} in this schema checks nothing; did you mean {meant:?}?"
                    ),
                    help: "JSON Schema ignores a keyword that it does not know",
                });
            }
        }
    }
    findings
}

fn about(route: &Route, message: String, help: &'static str) -> Finding {
    Finding {
        subject: route.name.clone(),
        at: route.at.key("match"),
        message,
        help,
    }
}
