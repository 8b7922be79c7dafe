//! The warning about sections that nothing names.

use std::collections::HashSet;

use super::Finding;
use crate::config::KeyPath;
use crate::policy::{Gateway, Policy, Route, Routes, UpstreamChoice};

/// A `[KIND.NAME]`.
type Section<'g> = (&'static str, &'g str);

pub fn sections(gateway: &Gateway) -> Vec<Finding> {
    let routes = gateway.routes();
    let (config, used) = (&gateway.config, used_sections(gateway, &routes));
    let written: [(&str, Vec<_>); 5] = [
        ("auth", config.auth.keys().collect()),
        ("limit", config.limit.keys().collect()),
        ("policy", config.policy.keys().collect()),
        ("store", config.store.keys().collect()),
        ("upstream", config.upstream.keys().collect()),
    ];

    let mut findings = Vec::new();
    for (kind, names) in written {
        for name in names {
            if !used.contains(&(kind, name)) {
                findings.push(Finding {
                    subject: format!("{kind}.{name}"),
                    at: KeyPath::top(kind).key(name),
                    message: format!("nothing uses {kind}.{name}"),
                    help: "remove it, or name it where it was meant to apply",
                });
            }
        }
    }

    let sends_token = |route: &Route| route.policy.keys.identity_token == Some(true);
    if config.identity_token.is_some() && !gateway.routes().iter().any(sends_token) {
        findings.push(Finding {
            subject: "identity_token".into(),
            at: KeyPath::top("identity_token"),
            message: "no route sends an identity token".into(),
            help: "set identity_token = true on a route, in a policy or in [defaults]",
        });
    }
    findings
}

fn used_sections<'g>(gateway: &'g Gateway, routes: &'g Routes) -> HashSet<Section<'g>> {
    let mut used = HashSet::new();

    used.extend(gateway.policies_used.iter().map(|name| ("policy", &**name)));
    used.extend(named_by(&gateway.defaults));
    for route in routes.iter() {
        used.extend(named_by(&route.policy));
    }

    for auth in gateway.authenticators.values() {
        used.extend(auth.facts.stores.iter().map(|name| ("store", &**name)));
    }
    for limit in gateway.config.limit.values() {
        used.extend(limit.store.as_deref().map(|name| ("store", name)));
    }
    if let Some(usage) = &gateway.config.usage {
        used.extend(usage.store.as_deref().map(|name| ("store", name)));
    }
    used
}

fn named_by(policy: &Policy) -> Vec<Section<'_>> {
    let limits = policy.keys.limits.as_deref().unwrap_or_default();
    let upstreams = policy.upstream.iter().flat_map(UpstreamChoice::named);

    let mut named = Vec::new();
    named.extend(
        policy
            .authenticators
            .iter()
            .map(|auth| ("auth", &*auth.name)),
    );
    named.extend(limits.iter().map(|name| ("limit", &**name)));
    named.extend(upstreams.map(|upstream| ("upstream", &*upstream.name)));
    named
}
