//! What changes for callers between two configs.
//!
//! Every pair of an old and a new route that some request meets is compared. A change that is not
//! provably narrower counts as wider.

use std::collections::{BTreeSet, HashSet};

use http::Method;

use super::credentials::ways;
use super::is_open;
use super::{OTHER, witnesses};
use crate::config::{Effect, IpNetwork, OneOrMany, ShortOrTable, is_subset, join};
use crate::limit::{Allowance, Kind, Limit};
use crate::policy::{Gateway, Policy, Route};
use crate::request::DEFAULT_MAX_BODY;

#[derive(PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
pub struct Change {
    pub subject: String,
    pub widens: bool,
    pub text: String,
}

pub fn between(old: &Gateway, new: &Gateway) -> BTreeSet<Change> {
    let mut changes = BTreeSet::new();
    let mut note = |subject: &str, widens, text| {
        changes.extend([Change {
            subject: subject.into(),
            widens,
            text,
        }])
    };
    let mut compared = HashSet::new();
    for (host, method, path) in witnesses(&old.routes.iter().chain(&new.routes).collect::<Vec<_>>())
    {
        let [before, after] =
            [old, new].map(|gateway| gateway.find(&host, &method, &path).ok().flatten());
        if !compared.insert([before, after].map(|route| route.map(std::ptr::from_ref))) {
            continue;
        }
        let example = format!("{method} {}", path.replace(OTHER, "…"));
        match (before, after) {
            (None, None) => {}
            (None, Some(route)) => note(
                &route.name,
                true,
                format!("is added: {example} was refused, and now {}", who(route)),
            ),
            (Some(route), None) => note(
                &route.name,
                false,
                format!("is removed: {example} is now refused"),
            ),
            (Some(before), Some(after)) => {
                if before.name != after.name {
                    note(
                        &after.name,
                        false,
                        format!(
                            "captures requests of \"{}\", such as {example}",
                            before.name
                        ),
                    );
                }
                compare_routes(before, after)
                    .into_iter()
                    .for_each(|(widens, text)| note(&after.name, widens, text));
            }
        }
    }
    for (name, after) in &new.authenticators {
        let changes = old
            .authenticators
            .get(name)
            .map(|before| after.compare_with(before));
        changes.into_iter().flatten().for_each(|(effect, text)| {
            note(&format!("auth.{name}"), effect == Effect::Wider, text)
        });
    }
    let roles: BTreeSet<_> = [old, new]
        .into_iter()
        .flat_map(|gateway| &gateway.config.role)
        .flat_map(|(name, role)| role.includes.iter().chain([name]))
        .collect();
    let named = old
        .config
        .role
        .values()
        .chain(new.config.role.values())
        .flat_map(|role| role.methods.as_deref().unwrap_or_default());
    let methods: Vec<Method> = named
        .map(|verb| verb.0.clone())
        .chain([Method::HEAD, Method::CONNECT])
        .collect();
    for (held, wanted) in roles
        .iter()
        .flat_map(|held| roles.iter().map(move |wanted| (held, wanted)))
    {
        for (widens, from, to) in [(true, old, new), (false, new, old)] {
            if methods.iter().any(|method| {
                to.roles.grants(held, wanted, method) && !from.roles.grants(held, wanted, method)
            }) {
                note(
                    &format!("role.{held}"),
                    widens,
                    format!(
                        "counts as `{wanted}` for {} methods",
                        if widens { "more" } else { "fewer" }
                    ),
                );
            }
        }
    }
    if old.config.server.trusted_proxies != new.config.server.trusted_proxies {
        note(
            "server",
            true,
            "`trusted_proxies` changes, and with it whose address is believed".into(),
        );
    }
    if old.config.store != new.config.store {
        note(
            "store",
            true,
            "a store's settings change, and with them which limits and revocations are found"
                .into(),
        );
    }
    changes
}

fn who(route: &Route) -> String {
    match &route.policy.keys.auth {
        Some(rule) if !is_open(route) => format!("admits {rule}"),
        _ => "is open to anyone".into(),
    }
}

fn list<T>(key: &Option<OneOrMany<T>>) -> &[T] {
    key.as_deref().unwrap_or_default()
}

fn covered(part: &[IpNetwork], whole: &[IpNetwork]) -> bool {
    part.iter()
        .all(|net| whole.iter().any(|other| other.0.contains(&net.0)))
}

fn compare_routes(before: &Route, after: &Route) -> Vec<(bool, String)> {
    let (old, new): (&Policy, &Policy) = (&before.policy, &after.policy);
    let (a, b) = (&old.keys, &new.keys);
    // A caller who used to need nothing cannot gain from any rule.
    let was_public = old.authenticators.is_empty() || old.is_shadow();
    let any_of =
        |old: &[String], new: &[String]| old.is_empty() || (!new.is_empty() && is_subset(new, old));
    let shown = |names: &[String]| {
        if names.is_empty() {
            "none".into()
        } else {
            join(names, ", ")
        }
    };
    let lists = |what, old, new| format!("{what}: {} → {}", shown(list(old)), shown(list(new)));
    let rules = [a, b].map(|keys| keys.tenant_match.as_ref().and_then(ShortOrTable::table));
    let mut changes = Vec::new();
    for key in a.differing(b) {
        let (narrower, text) = match key {
            "auth" => {
                let (old_ways, new_ways) = (ways(a.auth.as_ref()), ways(b.auth.as_ref()));
                // Dropping an alternative can hand a caller with two credentials the other's identity,
                // but that caller could always have sent only the other.
                let known = |way: &Vec<&str>| {
                    old_ways.iter().any(|old| {
                        is_subset(old, way)
                            && (old.last() == way.last() || (old.is_empty() && is_open(before)))
                    })
                };
                // Beside "none", a listed authenticator is what refuses its own bad credentials.
                let unchecked = is_open(after)
                    && old_ways
                        .iter()
                        .flatten()
                        .any(|name| !new_ways.iter().flatten().any(|kept| kept == name));
                (
                    was_public || (new_ways.iter().all(known) && !unchecked),
                    format!("auth: {} → {}", join(&a.auth, ""), join(&b.auth, "")),
                )
            }
            "roles" => (
                any_of(list(&a.roles), list(&b.roles)),
                lists("roles", &a.roles, &b.roles),
            ),
            "tenants" => (
                any_of(list(&a.tenants), list(&b.tenants)),
                lists("tenants", &a.tenants, &b.tenants),
            ),
            "scopes" => (
                is_subset(list(&a.scopes), list(&b.scopes)),
                lists("scopes", &a.scopes, &b.scopes),
            ),
            "tenant_match" => match rules {
                [Some(old), Some(new)] => (
                    old.value == new.value
                        && is_subset(&new.except_roles, &old.except_roles)
                        && new.optional <= old.optional,
                    "the tenant check changes".into(),
                ),
                [old, _] => (
                    old.is_none(),
                    format!(
                        "the tenant check is {}",
                        if old.is_none() { "added" } else { "dropped" }
                    ),
                ),
            },
            "shadow" => (
                !new.is_shadow(),
                format!(
                    "{} shadow mode, and {}",
                    if new.is_shadow() {
                        "enters"
                    } else {
                        "is not in"
                    },
                    who(after)
                ),
            ),
            // Compared below, as loaded.
            "limits" | "cors" | "validate" => continue,
            _ => {
                let narrower = match key {
                    "allow_ips" => a.allow_ips.as_ref().is_none_or(|old| {
                        b.allow_ips.as_ref().is_some_and(|new| covered(new, old))
                    }),
                    "deny_ips" => covered(list(&a.deny_ips), list(&b.deny_ips)),
                    "cost" => b.cost.map_or(1, u32::from) >= a.cost.map_or(1, u32::from),
                    "max_body" => b.max_body.is_some_and(|new| {
                        new.0 <= a.max_body.map_or(DEFAULT_MAX_BODY, |old| old.0)
                    }),
                    "csrf" => old.csrf.is_none(),
                    "https_redirect" => {
                        matches!(a.https_redirect, None | Some(ShortOrTable::Short(false)))
                    }
                    "encoded_slashes" => b.encoded_slashes != Some(true),
                    "websocket_outlives_token" => b.websocket_outlives_token != Some(true),
                    "unverified_tenant" => list(&b.unverified_tenant).is_empty(),
                    "upstream" => matches!(a.upstream, Some(ShortOrTable::Short(_))),
                    _ => true,
                };
                (
                    narrower,
                    format!(
                        "`{key}` {}",
                        if narrower {
                            "changes"
                        } else {
                            "is loosened or replaced"
                        }
                    ),
                )
            }
        };
        changes.push((!narrower, text));
    }
    let reads_path = rules[0].is_some()
        || a.validate
            .as_ref()
            .and_then(ShortOrTable::table)
            .is_some_and(|rules| rules.path.is_some());
    let places = |route: &Route| {
        route
            .pattern
            .params()
            .map(|name| {
                (
                    name.to_owned(),
                    route
                        .pattern
                        .param(name, "/0/1/2/3/4/5/6/7/8/9/10/11/12/13/14/15")
                        .map(String::from),
                )
            })
            .collect::<Vec<_>>()
    };
    if reads_path && !is_subset(&places(before), &places(after)) {
        changes.push((true, "a path parameter that is checked moves".into()));
    }
    let [old_origins, new_origins] =
        [old, new].map(|policy| policy.cors.as_ref().map_or(&[][..], |cors| &cors.origins.0));
    changes.extend(
        new_origins
            .iter()
            .filter(|origin| !old_origins.contains(origin))
            .map(|origin| (true, format!("CORS now trusts the origin {origin}"))),
    );
    changes.extend(
        old_origins
            .iter()
            .filter(|origin| !new_origins.contains(origin))
            .map(|origin| (false, format!("CORS no longer trusts the origin {origin}"))),
    );
    match [a, b].map(|keys| {
        keys.cors
            .as_ref()
            .and_then(ShortOrTable::table)
            .map(|cors| {
                (
                    cors.refuse_unlisted,
                    Some((cors.credentials, &cors.methods, &cors.headers, &cors.expose)),
                )
            })
            .unwrap_or_default()
    }) {
        [(true, _), (false, _)] => {
            changes.push((true, "unlisted origins are no longer refused".into()))
        }
        [(_, Some(old)), (_, Some(new))] if old != new => {
            changes.push((true, "what listed origins may do changes".into()))
        }
        _ => {}
    }
    let [old_schemas, new_schemas] = [old, new].map(|policy| {
        policy.validator.as_ref().map(|rules| {
            (
                &rules.schemas,
                rules.config.refuse_unknown,
                &rules.config.types,
                rules.config.optional_body,
            )
        })
    });
    if old_schemas != new_schemas {
        changes.push((
            old_schemas.is_some(),
            format!(
                "validation is {}",
                if old_schemas.is_none() {
                    "added"
                } else {
                    "dropped or changed"
                }
            ),
        ));
    }
    let [old_limits, new_limits] = [old, new].map(|policy| {
        policy
            .early_limits
            .iter()
            .chain(&policy.late_limits)
            .collect::<Vec<_>>()
    });
    for limit in &old_limits {
        match new_limits.iter().find(|other| other.name == limit.name) {
            None => changes.push((
                !limit.config.shadow,
                format!("the limit {} ({limit}) is dropped", limit.name),
            )),
            Some(other) if other.config == limit.config => {}
            Some(other) if is_as_strict(other, limit) => changes.push((
                false,
                format!("the limit {} is tightened: {limit} → {other}", limit.name),
            )),
            Some(other) => changes.push((
                true,
                format!(
                    "the limit {} is loosened or replaced: {limit} → {other}",
                    limit.name
                ),
            )),
        }
    }
    let added = new_limits
        .iter()
        .filter(|limit| old_limits.iter().all(|other| other.name != limit.name));
    changes.extend(added.map(|limit| {
        (
            false,
            format!("the limit {} ({limit}) is added", limit.name),
        )
    }));
    changes
}

fn is_as_strict(new: &Limit, old: &Limit) -> bool {
    let within = |new: &Allowance, old: &Allowance| match (&new.kind, &old.kind) {
        (Kind::Rate { meter: new, .. }, Kind::Rate { meter: old, .. }) => {
            new.algorithm == old.algorithm
                && new.capacity <= old.capacity
                && new.rate.per_second() <= old.rate.per_second()
        }
        (Kind::Concurrent { most: new, .. }, Kind::Concurrent { most: old, .. }) => new <= old,
        _ => false,
    };
    let (a, b) = (&old.config, &new.config);
    let mut tiers = old.tiers.keys().chain(new.tiers.keys());
    a.shadow
        || (!b.shadow
            && (&a.by, &a.store, &a.tier, a.ipv6_prefix, a.max_keys)
                == (&b.by, &b.store, &b.tier, b.ipv6_prefix, b.max_keys)
            && b.on_store_error <= a.on_store_error
            && covered(&b.exempt_ips, &a.exempt_ips)
            && is_subset(&b.exempt_principals, &a.exempt_principals)
            && within(&new.base, &old.base)
            && tiers.all(|tier| {
                within(
                    new.tiers.get(tier).unwrap_or(&new.base),
                    old.tiers.get(tier).unwrap_or(&old.base),
                )
            }))
}
