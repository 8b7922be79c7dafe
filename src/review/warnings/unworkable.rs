//! Warnings about policy that reads something which the route's callers can never have.

use super::Finding;
use crate::auth::Lacks;
use crate::config::{KeyPath, ShortOrTable, Source, join};
use crate::limit::Limit;
use crate::policy::{Gateway, Route};

/// What none of the route's authenticators yields.
pub fn lacks(route: &Route) -> Lacks {
    let authenticators = route.policy.authenticators.iter();
    authenticators.fold(Lacks::ALL, |all, auth| all.and(auth.facts.lacks))
}

/// What `source` would have to read, if no request on the route ever has it.
fn missing(route: &Route, source: &Source) -> Option<String> {
    let (lacks, policy) = (lacks(route), &route.policy);
    let is_named_by_caller = policy.keys.unverified_tenant.as_ref();
    let what = match source {
        Source::Tenant if lacks.tenant && is_named_by_caller.is_none_or(|from| from.is_empty()) => {
            "a tenant"
        }
        Source::Claim(_) if lacks.claims => "claims",
        Source::Cert(_) if lacks.certificate => "a certificate",
        Source::Path(name) if route.pattern.place_of(name).is_none() => {
            return Some(format!("its match has no {{{name}}}"));
        }
        _ => return None,
    };
    Some(none_yields(route, what))
}

fn none_yields(route: &Route, what: &str) -> String {
    let names = route.policy.authenticators.iter().map(|auth| &auth.name);
    match join(names, ", ") {
        names if names.is_empty() => format!("it has no authenticator to yield {what}"),
        names => format!("none of its authenticators ({names}) yields {what}"),
    }
}

fn cannot_work(route: &Route, key: &str, why: &str, help: &'static str) -> Finding {
    Finding {
        subject: route.name.clone(),
        at: route.policy.at(key).unwrap_or_default(),
        message: format!("`{key}` cannot work on \"{}\": {why}", route.name),
        help,
    }
}

fn is_listed<T>(list: Option<&[T]>) -> bool {
    list.is_some_and(|list| !list.is_empty())
}

pub fn no_roles(gateway: &Gateway) -> Vec<Finding> {
    let mut findings = Vec::new();
    for route in gateway.routes().iter().filter(|route| lacks(route).roles) {
        let keys = &route.policy.keys;
        let rule = keys.tenant_match.as_ref().and_then(ShortOrTable::table);
        let key = match rule {
            _ if is_listed(keys.roles.as_deref()) => "roles",
            Some(rule) if !rule.except_roles.is_empty() => "tenant_match",
            _ => continue,
        };
        let help = "give the authenticator `roles` or `grant`";
        findings.push(cannot_work(route, key, &none_yields(route, "roles"), help));
    }
    findings
}

pub fn no_scopes(gateway: &Gateway) -> Vec<Finding> {
    let mut findings = Vec::new();
    for route in gateway.routes().iter() {
        if is_listed(route.policy.keys.scopes.as_deref()) && lacks(route).scopes {
            let (why, help) = (
                none_yields(route, "scopes"),
                "give the authenticator `scopes`",
            );
            findings.push(cannot_work(route, "scopes", &why, help));
        }
    }
    findings
}

pub fn no_tenant(gateway: &Gateway) -> Vec<Finding> {
    let help = "give the authenticator a `tenant`";
    let mut findings = Vec::new();

    for route in gateway.routes().iter().filter(|route| lacks(route).tenant) {
        let keys = &route.policy.keys;
        let key = match &keys.tenant_match {
            _ if is_listed(keys.tenants.as_deref()) => "tenants",
            Some(ShortOrTable::Table(_)) => "tenant_match",
            _ => continue,
        };
        findings.push(cannot_work(
            route,
            key,
            &none_yields(route, "a tenant"),
            help,
        ));
    }

    for (name, auth) in &gateway.authenticators {
        if auth.facts.lacks.tenant && !auth.config.common().tenant_match.is_empty() {
            findings.push(Finding {
                subject: name.clone(),
                at: auth.at().key("tenant_match"),
                message: format!("`tenant_match` cannot work: auth.{name} yields no tenant"),
                help,
            });
        }
    }
    findings
}

/// A limit whose key is never there counts by address.
pub fn limit_without_key(gateway: &Gateway) -> Vec<Finding> {
    let help = "each address is counted instead; count by something else here, or supply the value";
    unreadable_limits(gateway, "by", |limit| &limit.config.by, help)
}

pub fn limit_without_tier(gateway: &Gateway) -> Vec<Finding> {
    let help = "no caller gets a tier; use another limit here, or supply the value";
    unreadable_limits(gateway, "tier", |limit| limit.config.tier.as_slice(), help)
}

fn unreadable_limits(
    gateway: &Gateway,
    key: &str,
    sources: fn(&Limit) -> &[Source],
    help: &'static str,
) -> Vec<Finding> {
    let mut findings = Vec::new();
    for (name, limit) in &gateway.limits {
        let lists_it = |route: &&Route| {
            let limits = route.policy.keys.limits.as_deref();
            limits.unwrap_or_default().contains(name)
        };
        for source in sources(limit) {
            let all = gateway.routes();
            let routes = all.iter().filter(lists_it);
            let works_somewhere = routes.clone().any(|route| missing(route, source).is_none());

            for route in routes {
                let is_meant = works_somewhere && merely_inherits(route, "limits", source);
                if let Some(why) = missing(route, source).filter(|_| !is_meant) {
                    findings.push(Finding {
                        subject: format!("{name}:{}", route.name),
                        at: KeyPath::top("limit").key(name).key(key),
                        message: format!(
                            "limit.{name} cannot work on \"{}\": `{key}` reads {source}, and {why}",
                            route.name
                        ),
                        help,
                    });
                }
            }
        }
    }
    findings
}

/// What a public route inherits about callers, or any route about a path, was written for others.
fn merely_inherits(route: &Route, key: &str, source: &Source) -> bool {
    let is_own = route.policy.at(key) == Some(route.at.key(key));
    !is_own && (route.policy.authenticators.is_empty() || matches!(source, Source::Path(_)))
}

pub fn upstream_without_key(gateway: &Gateway) -> Vec<Finding> {
    let mut findings = Vec::new();
    for route in gateway.routes().iter() {
        if let Some(source) = route
            .policy
            .upstream
            .as_ref()
            .and_then(|choice| choice.source())
            && !merely_inherits(route, "upstream", source)
            && let Some(why) = missing(route, source)
        {
            let why = format!("it reads {source}, and {why}");
            let help = "name one upstream here, or supply the value";
            findings.push(cannot_work(route, "upstream", &why, help));
        }
    }
    findings
}

/// What a route itself asks to have forwarded. An inherited header may be meant for other routes.
pub fn nothing_to_forward(gateway: &Gateway) -> Vec<Finding> {
    let help = "remove it, or supply the value";
    let mut findings = Vec::new();

    for route in gateway.routes().iter() {
        let is_own = |key| route.policy.at(key) == Some(route.at.key(key));
        let keys = &route.policy.keys;

        if keys.forward_client_cert == Some(true)
            && is_own("forward_client_cert")
            && lacks(route).certificate
        {
            let why = none_yields(route, "a certificate");
            findings.push(cannot_work(route, "forward_client_cert", &why, help));
        }
        for (header, sources) in keys.forward_headers.iter().flatten() {
            let reasons: Option<Vec<_>> = sources.iter().map(|one| missing(route, one)).collect();
            if let Some([why, ..]) = reasons.as_deref()
                && is_own("forward_headers")
            {
                let why = format!("{} is never sent, as {why}", header.0);
                findings.push(cannot_work(route, "forward_headers", &why, help));
            }
        }
    }
    findings
}

pub fn no_address(gateway: &Gateway) -> Vec<Finding> {
    let mut findings = Vec::new();
    for route in gateway.routes().iter() {
        let keys = &route.policy.keys;
        let allowed = keys.allow_ips.as_deref().unwrap_or_default();
        let denied = keys.deny_ips.as_deref().unwrap_or_default();

        let mut nets = allowed.iter();
        if !allowed.is_empty() && nets.all(|net| denied.iter().any(|all| all.0.contains(&net.0))) {
            let why = "`deny_ips` wins, and covers every address in it";
            let help = "remove `deny_ips`: an address that is not allowed is refused anyway";
            findings.push(cannot_work(route, "allow_ips", why, help));
        }
    }
    findings
}
