//! What loads, but is probably not what the operator meant.

use std::collections::{BTreeMap, HashSet};

use super::is_open;
use super::witnesses;
use crate::auth::{AuthConfig, RouteFacts, Warning};
use crate::base::clock::{Now, roughly};
use crate::config::{CertificateExpiry, ConfigError, KeyPath, ShortOrTable, Source, unknown};
use crate::policy::{Gateway, Route};

/// Beside those that the auth methods bring.
const KINDS: [&str; 8] = [
    "method-falls-open",
    "cookie-no-csrf",
    "trusts-every-proxy",
    "public-admin",
    "certificate-expiry",
    "unused",
    "shadow",
    "empty-list",
];
const EXPIRY_NOTICE: f64 = 30.0 * 86_400.0;

/// By "kind:subject", which is also how one is acknowledged.
pub type Warnings = BTreeMap<String, ConfigError>;

struct Review<'g> {
    gateway: &'g Gateway,
    found: Warnings,
}

pub fn find(gateway: &Gateway) -> Result<Warnings, ConfigError> {
    let mut review = Review {
        gateway,
        found: Warnings::new(),
    };
    review.routes();
    review.authenticators();
    review.server();
    review.unused();

    let kinds = [&KINDS[..], &AuthConfig::WARNINGS.concat()].concat();
    for entry in gateway.config.check.acknowledge.iter() {
        let kind = entry.split(':').next().unwrap_or(entry);
        if !kinds.contains(&kind) {
            return Err(gateway.document.error(
                &KeyPath::top("check").key("acknowledge"),
                unknown("warning", kind, kinds),
            ));
        }
        review
            .found
            .retain(|id, _| id != entry && id.split(':').next() != Some(entry));
    }
    Ok(review.found)
}

impl Review<'_> {
    fn warn(&mut self, kind: &str, subject: &str, at: &KeyPath, message: String, help: &str) {
        self.found
            .entry(format!("{kind}:{subject}"))
            .or_insert_with(|| self.gateway.document.error(at, message).help(help));
    }

    fn routes(&mut self) {
        let gateway = self.gateway;
        // Only a public route that is broader than a protected one can catch what that one misses.
        if gateway.routes.iter().any(is_open) {
            let narrow = |route: &&Route| is_open(route) || !route.pattern.methods.is_empty();
            for (host, method, path) in
                witnesses(&gateway.routes.iter().filter(narrow).collect::<Vec<_>>())
            {
                let Some(open) = gateway
                    .find(&host, &method, &path)
                    .ok()
                    .flatten()
                    .filter(|route| is_open(route))
                else {
                    continue;
                };
                let ahead = gateway
                    .candidates(&host, &path)
                    .into_iter()
                    .take_while(|route| !std::ptr::eq(*route, open));
                for route in ahead.filter(|route| {
                    !is_open(route)
                        && (open.pattern.methods.is_empty()
                            || route.pattern.segments != open.pattern.segments)
                }) {
                    let message = format!(
                        "{method} on the path of \"{}\" falls to the public route \"{}\"",
                        route.name, open.name
                    );
                    self.warn(
                        "method-falls-open",
                        &route.name,
                        &route.at.key("match"),
                        message,
                        "drop the methods from this match, or add a route for the others",
                    );
                }
            }
        }
        for route in &gateway.routes {
            let (policy, name, at) = (&route.policy, &route.name, route.at.key("match"));
            if policy.is_shadow() {
                self.warn(
                    "shadow",
                    name,
                    &at,
                    format!("\"{name}\" is in shadow mode, so it is open to anyone"),
                    "remove `shadow` once the log shows no wrongful refusal",
                );
            }
            for (key, list) in [
                ("roles", &policy.keys.roles),
                ("tenants", &policy.keys.tenants),
            ] {
                if list.as_ref().is_some_and(|list| list.is_empty()) && !policy.overrides(key) {
                    self.warn(
                        "empty-list",
                        name,
                        &policy.at(key).unwrap_or_default(),
                        format!("with `{key} = []`, \"{name}\" admits every caller, not none"),
                        "list who may pass, or remove the key",
                    );
                }
            }
            let by_ip = policy
                .early_limits
                .iter()
                .any(|limit| !limit.config.shadow && limit.config.by.contains(&Source::Ip));
            let changes_state = route.pattern.methods.is_empty()
                || route.pattern.methods.iter().any(|verb| !verb.0.is_safe());
            for auth in &policy.authenticators {
                let facts = RouteFacts {
                    name,
                    at: &at,
                    limited_by_ip: by_ip,
                };
                if let Some(warning) = auth.method.check_route(&facts) {
                    self.pass_on(name, &warning);
                }
                if changes_state
                    && policy.csrf.is_none()
                    && auth
                        .method
                        .sources()
                        .iter()
                        .any(|source| matches!(source, Source::Cookie(_)))
                {
                    self.warn(
                        "cookie-no-csrf",
                        name,
                        &at,
                        format!("\"{name}\" takes a login cookie with no CSRF check"),
                        "add csrf = \"browser\"",
                    );
                }
            }
        }
    }

    fn authenticators(&mut self) {
        for (name, auth) in &self.gateway.authenticators {
            for warning in &auth.facts.warnings {
                self.pass_on(name, warning);
            }
        }
    }

    /// Takes up what an auth method says of `subject`.
    fn pass_on(&mut self, subject: &str, warning: &Warning) {
        self.warn(
            warning.kind,
            subject,
            &warning.at,
            warning.message.clone(),
            warning.help,
        );
    }

    fn server(&mut self) {
        let (server, at) = (&self.gateway.config.server, KeyPath::top("server"));
        if server
            .trusted_proxies
            .iter()
            .any(|net| net.0.prefix_len() < 7)
        {
            self.warn(
                "trusts-every-proxy",
                "server",
                &at.key("trusted_proxies"),
                "any client can choose its own address".into(),
                "list only your proxies' networks",
            );
        }
        if !server.admin.ip().is_loopback() {
            self.warn(
                "public-admin",
                "server",
                &at.key("admin"),
                "the admin listener has no authentication and is not on loopback".into(),
                "use 127.0.0.1, or keep the port behind a firewall",
            );
        }
        for CertificateExpiry {
            at,
            file,
            expires: expiry,
        } in &self.gateway.resources.expiries
        {
            let (file, left) = (file.display().to_string(), expiry - Now::read().seconds());
            if left < EXPIRY_NOTICE {
                let when = if left < 0.0 {
                    format!("expired {} ago", roughly(left))
                } else {
                    format!("expires in {}", roughly(left))
                };
                self.warn(
                    "certificate-expiry",
                    &file,
                    at,
                    format!("a certificate in {file} {when}"),
                    "renew it",
                );
            }
        }
    }

    fn unused(&mut self) {
        let (gateway, config) = (self.gateway, &self.gateway.config);
        let mut used: HashSet<(&str, &str)> = gateway
            .policies_used
            .iter()
            .map(|name| ("policy", &**name))
            .collect();
        for policy in gateway
            .routes
            .iter()
            .map(|route| &route.policy)
            .chain([&gateway.defaults])
        {
            used.extend(
                policy
                    .authenticators
                    .iter()
                    .map(|auth| ("auth", &*auth.name)),
            );
            used.extend(
                policy
                    .keys
                    .limits
                    .as_deref()
                    .unwrap_or_default()
                    .iter()
                    .map(|name| ("limit", &**name)),
            );
            match &policy.keys.upstream {
                Some(ShortOrTable::Short(name)) => used.extend([("upstream", &**name)]),
                Some(ShortOrTable::Table(table)) => used.extend(
                    table
                        .by_tenant
                        .values()
                        .chain(&table.default)
                        .map(|name| ("upstream", &**name)),
                ),
                None => {}
            }
        }
        let of_auth = gateway
            .authenticators
            .values()
            .flat_map(|auth| &auth.facts.stores);
        let of_limits = config
            .limit
            .values()
            .filter_map(|limit| limit.store.as_ref());
        used.extend(of_auth.chain(of_limits).map(|name| ("store", &**name)));
        let sections: [(&str, Vec<_>); 5] = [
            ("auth", config.auth.keys().collect()),
            ("limit", config.limit.keys().collect()),
            ("policy", config.policy.keys().collect()),
            ("store", config.store.keys().collect()),
            ("upstream", config.upstream.keys().collect()),
        ];
        for (kind, names) in sections {
            for name in names
                .into_iter()
                .filter(|name| !used.contains(&(kind, name)))
            {
                self.warn(
                    "unused",
                    &format!("{kind}.{name}"),
                    &KeyPath::top(kind).key(name),
                    format!("nothing uses {kind}.{name}"),
                    "remove it, or name it where it was meant to apply",
                );
            }
        }
    }
}
