//! The key of the config that is behind a request's end.

use super::advice::Stage;
use super::outcome::Outcome;
use crate::config::KeyPath;
use crate::envelope::Reason;
use crate::observe::Entry;
use crate::policy::Gateway;

/// `None` if no key is, or if the config no longer has what the request met.
pub fn find(
    gateway: &Gateway,
    request: &Entry,
    reason: Option<Reason>,
    outcome: Outcome,
) -> Option<KeyPath> {
    let routes = gateway.routes();
    let route = routes
        .iter()
        .find(|route| Some(&route.name) == request.route.as_ref());
    let policy = match &request.route {
        Some(_) => route.map(|route| &route.policy),
        None => Some(&gateway.defaults),
    };

    let of_route = || route.map(|route| route.at.key("match"));
    let in_policy = |key: &str| policy?.at(key).or_else(of_route);
    let written = |at: KeyPath| gateway.document().has(&at).then_some(at);
    let section = |kind, name: &Option<String>| written(KeyPath::top(kind).key(name.as_ref()?));
    let in_server = |key| written(KeyPath::top("server").key(key));

    let Some(reason) = reason else {
        return match outcome {
            Outcome::Answered => in_policy("respond"),
            _ => of_route(),
        };
    };
    match Stage::of(reason) {
        Stage::Request if reason == Reason::HeadTooLarge => in_server("max_head"),
        Stage::Request | Stage::Gateway => of_route(),
        Stage::Route
            if reason != Reason::AmbiguousPath
                && route.is_some_and(|route| route.policy.api().is_some()) =>
        {
            in_policy("validate")
        }
        Stage::Route if reason == Reason::WrongMethod => {
            let host = request.host.as_deref().unwrap_or_default();
            let others = routes.candidates(host, &request.path);
            Some(others.first()?.at.key("match"))
        }
        Stage::Route if reason == Reason::NoRoute => route.and_then(|_| in_policy("upstream")),
        Stage::Route => of_route(),
        Stage::Address => {
            let denied = policy?.keys.deny_ips.as_ref().zip(request.ip.parse().ok());
            match denied {
                Some((list, ip)) if list.holds(ip) => in_policy("deny_ips"),
                _ => in_policy("allow_ips"),
            }
        }
        Stage::Limit => section("limit", &request.refused_by),
        Stage::Capacity => in_server("max_requests").or_else(|| in_server("max_connections")),
        Stage::Auth if reason == Reason::NoCredential => in_policy("auth"),
        Stage::Auth => {
            let name = request.refused_by.clone().or_else(|| request.auth.clone());
            let Some(table) = section("auth", &name) else {
                return in_policy("auth");
            };
            let mut keys = authenticator_keys(reason).iter();
            keys.find_map(|key| written(table.key(key))).or(Some(table))
        }
        Stage::Cors => in_policy("cors"),
        Stage::Csrf => in_policy("csrf"),
        Stage::MaxBody => in_policy("max_body"),
        Stage::Roles => in_policy("roles"),
        Stage::Scopes => in_policy("scopes"),
        Stage::Tenants => policy?.at("tenants").or_else(|| in_policy("upstream")),
        Stage::TenantMatch => in_policy("tenant_match"),
        Stage::Validate => in_policy("validate"),
        Stage::Queue | Stage::Upstream => section("upstream", &request.upstream)
            .or_else(|| section("upstream", &request.refused_by))
            .or_else(|| in_policy("upstream")),
    }
}

/// The keys of an `[auth.NAME]` that can give this reason, where that is not the whole table.
fn authenticator_keys(reason: Reason) -> &'static [&'static str] {
    match reason {
        Reason::WrongAlgorithm => &["algorithms"],
        Reason::WrongIssuer => &["issuer"],
        Reason::WrongAudience => &["audience", "resource"],
        Reason::WrongClaim => &["require"],
        Reason::WrongTenantClaim => &["require_by_tenant"],
        Reason::NoPrincipal => &["principal"],
        Reason::NoTenant => &["tenant"],
        Reason::WrongTenant => &["tenant_match"],
        Reason::WrongKind => &["kind"],
        Reason::WrongUrl => &["origins"],
        Reason::UntrustedCertificate => &["ca"],
        Reason::Revoked => &["revocation", "crl"],
        Reason::UnknownAccount | Reason::StaleVersion | Reason::AccountUnavailable => &["account"],
        Reason::Replayed | Reason::SingleUseFull => &["single_use"],
        Reason::UnboundToken | Reason::WrongBinding => &["binding"],
        _ => &[],
    }
}
