//! Routes, compared in pairs: each old route with every new one that takes some of its requests.

use std::collections::HashSet;
use std::ptr;

use super::values::Pair;
use super::{Diff, callers, policy};
use crate::config::{Changes, Effect, Source};
use crate::policy::{Gateway, Route, UpstreamChoice};
use crate::review::witnesses::{Witness, witnesses};

pub fn compare(gateways: Pair<&Gateway>, diff: &mut Diff) {
    let (old_routes, new_routes) = (gateways.old.routes(), gateways.new.routes());
    let routes: Vec<_> = old_routes.iter().chain(new_routes.iter()).collect();
    let mut compared = HashSet::new();

    for witness in witnesses(&routes) {
        let (old, new) = (witness.route_in(&old_routes), witness.route_in(&new_routes));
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
    let chosen_by = old
        .policy
        .upstream
        .as_ref()
        .and_then(UpstreamChoice::source);
    let mut changes = Changes::default();

    if *name != old.name {
        let text = format!("captures requests of \"{}\", such as {witness}", old.name);
        changes.push(Effect::NoWider, text);

        if old.policy.sources_read().contains(&&Source::Route) || chosen_by == Some(&Source::Route)
        {
            let text = "the route's name changes, and the policy reads it";
            changes.push(Effect::Wider, text);
        }
    }

    for param in old.pattern.params().chain(pattern.params()) {
        let rewrite = old.policy.rewrite.as_ref();
        let is_read = old.policy.reads_parameter(param)
            || chosen_by == Some(&Source::Path(param.into()))
            || rewrite.is_some_and(|rewrite| rewrite.template.place_of(param).is_some());
        if is_read && old.pattern.place_of(param) != pattern.place_of(param) {
            changes.push(
                Effect::Wider,
                "a path parameter that is checked or forwarded moves",
            );
        }
    }

    policy::compare(gateways, routes, &mut changes);
    changes
}
