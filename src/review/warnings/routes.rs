//! Warnings about routes.

use super::Finding;
use crate::config::Source;
use crate::policy::{Gateway, Route};
use crate::review::is_open;
use crate::review::witnesses::{Witness, witnesses};

/// A protected route names its methods, and the others fall to a public route that is broader.
pub fn method_falls_open(gateway: &Gateway) -> Vec<Finding> {
    if !gateway.routes.iter().any(is_open) {
        return Vec::new();
    }
    let may_take_part = |route: &&Route| is_open(route) || !route.pattern.methods.is_empty();
    let routes: Vec<_> = gateway.routes.iter().filter(may_take_part).collect();

    let mut findings = Vec::new();
    for witness in witnesses(&routes) {
        let Some(open) = witness.route_in(gateway).filter(|route| is_open(route)) else {
            continue;
        };
        for missed in protected_routes_ahead(gateway, &witness, open) {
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
fn protected_routes_ahead<'g>(
    gateway: &'g Gateway,
    witness: &Witness,
    open: &Route,
) -> Vec<&'g Route> {
    let mut ahead = Vec::new();
    for route in gateway.candidates(&witness.host, &witness.path) {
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
    for route in &gateway.routes {
        if route.policy.csrf.is_none() && changes_state(route) && takes_cookie(route) {
            let message = format!("\"{}\" takes a login cookie with no CSRF check", route.name);
            findings.push(about(route, message, "add csrf = \"browser\""));
        }
    }
    findings
}

/// Whether the route takes a method that is not safe (RFC 9110 §9.2.1).
fn changes_state(route: &Route) -> bool {
    let methods = &route.pattern.methods;
    methods.is_empty() || methods.iter().any(|method| !method.0.is_safe())
}

fn takes_cookie(route: &Route) -> bool {
    let authenticators = route.policy.authenticators.iter();
    let mut sources = authenticators.flat_map(|auth| auth.method.sources());
    sources.any(|source| matches!(source, Source::Cookie(_)))
}

pub fn shadow(gateway: &Gateway) -> Vec<Finding> {
    let mut findings = Vec::new();
    for route in &gateway.routes {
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
    for Route { name, policy, .. } in &gateway.routes {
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

fn about(route: &Route, message: String, help: &'static str) -> Finding {
    Finding {
        subject: route.name.clone(),
        at: route.at.key("match"),
        message,
        help,
    }
}
