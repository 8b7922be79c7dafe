//! Compares auth rules and authenticators. A change that is not provably narrower counts as wider.

use std::collections::HashSet;

use crate::auth::Authenticator;
use crate::config::auth::{Auth, Jwt};
use crate::config::route::AuthRule;

/// Each set of authenticators that satisfies a rule, in the order tried, with the principal last.
pub fn ways(rule: Option<&AuthRule>) -> Vec<Vec<&str>> {
    match rule {
        None => Vec::new(),
        Some(AuthRule::Anonymous) => vec![Vec::new()],
        Some(AuthRule::Named(name)) => vec![vec![name]],
        Some(AuthRule::Any(rules)) => rules.iter().flat_map(|rule| ways(Some(rule))).collect(),
        Some(AuthRule::All(rules)) => rules.iter().fold(vec![Vec::new()], |before, rule| {
            before
                .iter()
                .flat_map(|start| {
                    ways(Some(rule))
                        .into_iter()
                        .map(move |end| [&start[..], &end].concat())
                })
                .collect()
        }),
    }
}

/// Each change in words, with whether it widens access.
pub fn compare(old: &Authenticator, new: &Authenticator) -> Vec<(bool, String)> {
    let mut changes = Vec::new();
    let mut only_in =
        |ours: &[(&str, String)], theirs: &[(&str, String)], widens: bool, verb: &str| {
            let theirs: HashSet<_> = theirs.iter().collect();
            changes.extend(
                ours.iter()
                    .filter(|entry| !theirs.contains(entry))
                    .map(|(kind, value)| (widens, format!("{verb} {kind} {value}"))),
            );
        };
    only_in(&new.trust, &old.trust, true, "now trusts the");
    only_in(&old.trust, &new.trust, false, "no longer trusts the");
    only_in(&old.distrust, &new.distrust, true, "lifts the revoked");
    only_in(&new.distrust, &old.distrust, false, "adds the revoked");

    // Where material is missing, or the settings are what decides, the settings are compared.
    let loaded = |kind: &str| {
        [old, new]
            .iter()
            .all(|auth| auth.trust.iter().any(|(known, _)| *known == kind))
    };
    let keys_loaded = |jwt: &Jwt| {
        let named = jwt.secret.len()
            + jwt.public_key.len()
            + jwt
                .tenant_keys
                .values()
                .map(|files| files.len())
                .sum::<usize>();
        loaded("key") && new.trust.iter().filter(|(kind, _)| *kind == "key").count() >= named
    };
    macro_rules! settings {
        ($old:ident, $new:ident, $($key:ident $(unless $narrower:expr)?),*) => {{$(
            if $old.$key != $new.$key {
                let narrower = false $(|| $narrower)?;
                changes.push((!narrower, format!("`{}` {}", stringify!($key), if narrower { "changes" } else { "is loosened or replaced" })));
            }
        )*}};
    }
    match (&old.config, &new.config) {
        (Auth::Jwt(a), Auth::Jwt(b)) => settings!(
            a, b, token, tenant, tenant_match, grant, jwks, discover, expires, require_by_tenant, principal, roles, scopes, empty_scopes,
            algorithms unless subset(&b.algorithms, &a.algorithms),
            issuer unless loaded("issuer") || a.issuer.is_empty(),
            audience unless a.audience.is_empty() || (!b.audience.is_empty() && subset(&b.audience, &a.audience)),
            secret unless subset(&b.secret, &a.secret) || keys_loaded(b),
            public_key unless subset(&b.public_key, &a.public_key) || keys_loaded(b),
            tenant_keys unless keys_loaded(b), jwks_url,
            leeway unless b.leeway < a.leeway, allow_no_expiry unless a.allow_no_expiry,
            require unless a.require.iter().all(|(claim, value)| b.require.get(claim) == Some(value)),
            require_present unless subset(&a.require_present, &b.require_present),
            revocation unless a.revocation.is_none(), account unless a.account.is_none(), single_use unless a.single_use.is_none()
        ),
        (Auth::Nip98(a), Auth::Nip98(b)) => settings!(
            a, b, tenant, tenant_match, grant, origins unless loaded("origin"),
            mode unless b.mode == Default::default(), require_payload unless b.require_payload,
            max_age unless b.max_age.zip(a.max_age).is_some_and(|(new, old)| new < old),
            allow unless b.allow.as_ref().is_some_and(|new| a.allow.as_ref().is_none_or(|old| subset(new, old))),
            deny unless subset(&a.deny, &b.deny), single_use unless a.single_use.is_none()
        ),
        (Auth::ApiKey(a), Auth::ApiKey(b)) => {
            settings!(a, b, token, tenant, tenant_match, grant, postgres, empty_scopes, file unless loaded("api key"))
        }
        (Auth::Mtls(a), Auth::Mtls(b)) => {
            settings!(a, b, tenant, tenant_match, grant, intermediates, principal, roles, ca unless loaded("ca"), crl unless subset(&a.crl, &b.crl))
        }
        _ => changes.push((true, "is of another type".into())),
    }
    changes
}

pub fn subset<T: PartialEq>(part: &[T], whole: &[T]) -> bool {
    part.iter().all(|member| whole.contains(member))
}
