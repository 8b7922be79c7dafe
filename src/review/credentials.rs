//! The credentials that a route admits.

use crate::config::ShortOrTable;
use crate::config::route::{AuthRule, PolicyConfig};
use crate::policy::Route;

/// Authenticators that together satisfy a rule, with the principal last. Empty for "none".
pub type Way<'r> = Vec<&'r str>;

/// Whether a caller with no credential at all gets through.
pub fn is_open(route: &Route) -> bool {
    let keys = &route.policy.keys;
    let admits_anonymous = ways(keys.auth.as_ref()).iter().any(Way::is_empty);

    route.policy.is_shadow() || (admits_anonymous && !demands_identity(keys))
}

fn demands_identity(keys: &PolicyConfig) -> bool {
    let lists = [&keys.roles, &keys.scopes, &keys.tenants];
    let tenant_match = keys.tenant_match.as_ref().and_then(ShortOrTable::table);

    tenant_match.is_some() || lists.into_iter().flatten().any(|list| !list.is_empty())
}

/// Each way to satisfy a rule, in the order tried.
pub fn ways(rule: Option<&AuthRule>) -> Vec<Way<'_>> {
    match rule {
        None => Vec::new(),
        Some(AuthRule::Anonymous) => vec![Way::new()],
        Some(AuthRule::Named(name)) => vec![vec![name]],
        Some(AuthRule::Any(rules)) => rules.iter().flat_map(|rule| ways(Some(rule))).collect(),
        Some(AuthRule::All(rules)) => ways_through_all(rules),
    }
}

fn ways_through_all(rules: &[AuthRule]) -> Vec<Way<'_>> {
    let mut so_far = vec![Way::new()];

    for rule in rules {
        let endings = ways(Some(rule));
        let mut longer = Vec::new();
        for start in &so_far {
            longer.extend(endings.iter().map(|end| [&start[..], end].concat()));
        }
        so_far = longer;
    }
    so_far
}
