//! The policy keys that say who gets in.

use super::values::{Pair, is_covered, is_on};
use crate::config::route::{AuthRule, TenantMatch};
use crate::config::{Changes, Effect, IpNetwork, OneOrMany, Source, is_subset, join};
use crate::policy::{Policy, Route};
use crate::review::credentials::{Way, is_open, ways};

pub fn who_gets_in(route: &Route) -> String {
    match &route.policy.keys.auth {
        Some(rule) if !is_open(route) => format!("admits {rule}"),
        _ => "is open to anyone".into(),
    }
}

pub fn auth(
    routes: Pair<&Route>,
    old: &Option<AuthRule>,
    new: &Option<AuthRule>,
    changes: &mut Changes,
) {
    if old == new {
        return;
    }
    let (old_ways, new_ways) = (ways(old.as_ref()), ways(new.as_ref()));

    // A caller who needed nothing cannot gain from any rule.
    let was_public = routes.old.policy.authenticators.is_empty();

    // Dropping an alternative can hand a caller with two credentials the other's identity, but
    // that caller could always have sent only the other.
    let policy = &routes.new.policy;
    let opens_no_way = new_ways
        .iter()
        .all(|new| old_ways.iter().any(|old| is_as_strict(policy, old, new)));

    // Beside "none", a listed authenticator is what refuses its own bad credentials.
    let stops_checking = is_open(routes.new) && !is_subset(&old_ways.concat(), &new_ways.concat());

    changes.push(
        Effect::wider_unless(was_public || (opens_no_way && !stops_checking)),
        format!("auth: {} → {}", join(old, ""), join(new, "")),
    );
}

/// Whether `new` asks for all that `old` did, and makes the same caller of it.
fn is_as_strict(policy: &Policy, old: &Way, new: &Way) -> bool {
    if !is_subset(old, new) || old.last() != new.last() {
        return false;
    }
    if is_subset(new, old) {
        return true;
    }

    // A further member of `all` could lend the caller a tenant or a certificate.
    let principal = policy
        .authenticators
        .iter()
        .find(|auth| Some(&&*auth.name) == new.last());
    let has_own_tenant = principal.is_some_and(|auth| auth.config.common().tenant.is_some());
    has_own_tenant && !reads_certificate(policy)
}

fn reads_certificate(policy: &Policy) -> bool {
    let mut sources = Vec::new();
    for (_, mapped) in policy.keys.forward_headers.iter().flatten() {
        sources.extend(mapped.iter());
    }
    for limit in &policy.late_limits {
        sources.extend(limit.config.by.iter().chain(&limit.config.tier));
    }

    is_on(&policy.keys.forward_client_cert)
        || sources
            .iter()
            .any(|source| matches!(source, Source::Cert(_)))
}

pub fn shadow(route: &Route, old: bool, new: bool, changes: &mut Changes) {
    let (effect, verb) = match (old, new) {
        (false, true) => (Effect::Wider, "enters"),
        (true, false) => (Effect::NoWider, "leaves"),
        _ => return,
    };
    changes.push(
        effect,
        format!("{verb} shadow mode, and {}", who_gets_in(route)),
    );
}

/// A list of which the caller needs one member. An empty list demands nothing.
pub fn any_of(key: &str, old: &[String], new: &[String], changes: &mut Changes) {
    let is_narrower = old.is_empty() || (!new.is_empty() && is_subset(new, old));
    list_change(key, old, new, Effect::wider_unless(is_narrower), changes);
}

/// A list of which the caller needs every member.
pub fn all_of(key: &str, old: &[String], new: &[String], changes: &mut Changes) {
    list_change(
        key,
        old,
        new,
        Effect::wider_unless(is_subset(old, new)),
        changes,
    );
}

fn list_change(key: &str, old: &[String], new: &[String], effect: Effect, changes: &mut Changes) {
    let shown = |names: &[String]| match names {
        [] => "none".into(),
        names => join(names, ", "),
    };
    if old != new {
        changes.push(effect, format!("{key}: {} → {}", shown(old), shown(new)));
    }
}

pub fn tenant_match(old: Option<&TenantMatch>, new: Option<&TenantMatch>, changes: &mut Changes) {
    let (old, new) = match (old, new) {
        (None, None) => return,
        (None, Some(_)) => return changes.push(Effect::NoWider, "the tenant check is added"),
        (Some(_), None) => return changes.push(Effect::Wider, "the tenant check is dropped"),
        (Some(old), Some(new)) => (old, new),
    };
    let TenantMatch {
        value,
        except_roles,
        optional,
    } = new;

    let excepts_fewer = is_subset(except_roles, &old.except_roles);
    changes.must_keep_members("tenant_match.value", &old.value, value);
    changes.wider_unless(
        "tenant_match.except_roles",
        &old.except_roles,
        except_roles,
        excepts_fewer,
    );
    changes.wider_if_on("tenant_match.optional", old.optional, *optional);
}

pub fn allow_ips(
    old: &Option<OneOrMany<IpNetwork>>,
    new: &Option<OneOrMany<IpNetwork>>,
    changes: &mut Changes,
) {
    let allows_fewer = match (old, new) {
        (None, _) => true,
        (Some(_), None) => false,
        (Some(old), Some(new)) => is_covered(new, old),
    };
    changes.wider_unless("allow_ips", old, new, allows_fewer);
}

pub fn deny_ips(old: &[IpNetwork], new: &[IpNetwork], changes: &mut Changes) {
    changes.wider_unless("deny_ips", old, new, is_covered(old, new));
}
