//! The warning about a route on which one authenticator may admit a token that another refuses.
//!
//! A provider answers introspection for its JWTs too. So where a list has both methods, a check
//! that only one of them makes keeps nobody out.

use std::sync::Arc;

use super::Finding;
use crate::auth::{Authenticator, TokenFacts};
use crate::config::route::AuthRule;
use crate::policy::Gateway;

/// An authenticator, and one that can admit a request without it.
type Pair<'g> = (&'g Authenticator, &'g Authenticator);

pub fn weaker_alternative(gateway: &Gateway) -> Vec<Finding> {
    let mut findings = Vec::new();
    for route in gateway.routes().iter() {
        let mut pairs = Vec::new();
        if let Some(rule) = &route.policy.keys.auth {
            gather_pairs(gateway, rule, &mut pairs);
        }

        let compare = |(strict, weak)| compare(strict, weak, &route.name);
        findings.extend(pairs.into_iter().filter_map(compare));
    }
    findings
}

/// Adds the pairs that stand in different alternatives of a list. Returns all that `rule` names.
fn gather_pairs<'g>(
    gateway: &'g Gateway,
    rule: &AuthRule,
    pairs: &mut Vec<Pair<'g>>,
) -> Vec<&'g Authenticator> {
    let rules = match rule {
        AuthRule::Anonymous => return Vec::new(),
        AuthRule::Named(name) => {
            return Vec::from_iter(gateway.authenticators.get(name).map(Arc::as_ref));
        }
        AuthRule::All(rules) | AuthRule::Any(rules) => rules,
    };
    let parts = Vec::from_iter(rules.iter().map(|rule| gather_pairs(gateway, rule, pairs)));
    let named = parts.concat();

    if matches!(rule, AuthRule::Any(_)) {
        for part in &parts {
            for &strict in &named {
                if part.iter().all(|own| own.name != strict.name) {
                    pairs.extend(part.iter().map(|&weak| (strict, weak)));
                }
            }
        }
    }
    named
}

fn compare(strict: &Authenticator, weak: &Authenticator, route: &str) -> Option<Finding> {
    let (ours, theirs) = (strict.facts.tokens.as_ref()?, weak.facts.tokens.as_ref()?);
    let sources = weak.method.sources();
    let shares_a_source = strict
        .method
        .sources()
        .iter()
        .any(|own| sources.contains(own));
    if !shares_a_source || !may_take_tokens_of(theirs, ours) {
        return None;
    }

    let binding = strict
        .facts
        .binds_more_than(&weak.facts)
        .then_some("binding");
    let skipped = ours.own_check.or(binding)?;
    Some(Finding {
        subject: weak.name.to_string(),
        at: weak.at(),
        message: format!(
            "on \"{route}\", auth.{} may admit a token that the `{skipped}` of auth.{} refuses",
            weak.name, strict.name
        ),
        help: "`require` a claim that only its own tokens have, or give both the same `binding`",
    })
}

fn may_take_tokens_of(one: &TokenFacts, other: &TokenFacts) -> bool {
    let may_share_issuer = one.issuers.is_empty()
        || other.issuers.is_empty()
        || one
            .issuers
            .iter()
            .any(|issuer| other.issuers.contains(issuer));

    // A claim that both require does not tell their tokens apart.
    let is_shared = |(claim, value)| other.require.get(claim) == Some(value);
    let is_present =
        |claim| other.require_present.contains(claim) || other.require.contains_key(claim);
    let requires_no_more =
        one.require.iter().all(is_shared) && one.require_present.iter().all(is_present);

    one.asks_provider != other.asks_provider && may_share_issuer && requires_no_more
}
