//! Routes, compared in pairs: each old route with every new one that takes some of its requests.

use std::collections::HashSet;
use std::ptr;

use super::values::{Pair, list, table};
use super::{Diff, callers, policy};
use crate::config::{Changes, Effect, Source};
use crate::policy::{Gateway, Policy, Route};
use crate::request::pattern::{Pattern, Segment};
use crate::review::witnesses::{Witness, witnesses};

pub fn compare(gateways: Pair<&Gateway>, diff: &mut Diff) {
    let routes: Vec<_> = gateways
        .old
        .routes
        .iter()
        .chain(&gateways.new.routes)
        .collect();
    let mut compared = HashSet::new();

    for witness in witnesses(&routes) {
        let (old, new) = (
            witness.route_in(gateways.old),
            witness.route_in(gateways.new),
        );
        if !compared.insert((old.map(ptr::from_ref), new.map(ptr::from_ref))) {
            continue;
        }

        match (old, new) {
            (None, None) => {}
            (None, Some(new)) => {
                let who = callers::who_gets_in(new);
                let text = format!("is added: {witness} was refused, and now {who}");
                diff.push(&new.name, Effect::Wider, text);
            }
            (Some(old), None) => {
                let text = format!("is removed: {witness} is now refused");
                diff.push(&old.name, Effect::NoWider, text);
            }
            (Some(old), Some(new)) => {
                diff.add(
                    &new.name,
                    compare_pair(gateways, Pair { old, new }, &witness),
                );
            }
        }
    }
}

fn compare_pair(gateways: Pair<&Gateway>, routes: Pair<&Route>, witness: &Witness) -> Changes {
    let Route {
        name,
        pattern,
        // Compared key by key, below.
        policy: _,
        // The witnesses have paired the routes by these.
        hosts: _,
        // Not settings.
        metrics: _,
        at: _,
    } = routes.new;
    let old = routes.old;
    let read = sources_read(&old.policy);
    let mut changes = Changes::default();

    if *name != old.name {
        let text = format!("captures requests of \"{}\", such as {witness}", old.name);
        changes.push(Effect::NoWider, text);

        if read.contains(&&Source::Route) {
            let text = "the route's name changes, and a limit or a header reads it";
            changes.push(Effect::Wider, text);
        }
    }

    let is_validated = table(&old.policy.keys.validate).is_some_and(|rules| rules.path.is_some());
    for param in old.pattern.params().chain(pattern.params()) {
        let is_read = is_validated || read.contains(&&Source::Path(param.into()));
        if is_read && place_of(param, &old.pattern) != place_of(param, pattern) {
            changes.push(
                Effect::Wider,
                "a path parameter that is checked or forwarded moves",
            );
        }
    }

    policy::compare(gateways, routes, &mut changes);
    changes
}

/// Every source that a policy checks, counts by, or passes to the backend.
fn sources_read(policy: &Policy) -> Vec<&Source> {
    let keys = &policy.keys;
    let mut sources = Vec::new();

    sources.extend(list(&keys.unverified_tenant));
    if let Some(rule) = table(&keys.tenant_match) {
        sources.extend(rule.value.iter());
    }
    for (_, mapped) in keys.forward_headers.iter().flatten() {
        sources.extend(mapped.iter());
    }
    for limit in policy.early_limits.iter().chain(&policy.late_limits) {
        sources.extend(limit.config.by.iter());
    }
    for auth in &policy.authenticators {
        sources.extend(auth.method.sources());
        sources.extend(auth.method.compared_sources());
        sources.extend(auth.config.common().tenant_match);
    }
    sources
}

/// Which segment a parameter is, and whether it takes the rest of the path too.
fn place_of<'p>(param: &str, pattern: &'p Pattern) -> Option<(usize, &'p Segment)> {
    let mut segments = pattern.segments.iter().enumerate();
    segments.find(|(_, segment)| match segment {
        Segment::Param(name) | Segment::Rest(name) => name == param,
        Segment::Literal(_) => false,
    })
}
