//! The headers that the gateway sets, and those that it keeps a client from sending.

use std::collections::{BTreeMap, BTreeSet};

use super::values::{Contents, Pair};
use crate::config::server::Headers;
use crate::config::{Changes, ConfigHeaderName, Effect, Secret, Source};
use crate::policy::Gateway;

/// Under another name, a backend misses what it was told, or takes it for something else.
pub fn compare_names(old: &Headers, new: &Headers) -> Changes {
    let Headers {
        tenant,
        principal,
        auth_method,
        roles,
        scopes,
        request_id,
        forwarded_for,
        forwarded_proto,
        forwarded_host,
        client_cert,
    } = new;
    let mut changes = Changes::default();

    changes.must_stay("tenant", &old.tenant, tenant);
    changes.must_stay("principal", &old.principal, principal);
    changes.must_stay("auth_method", &old.auth_method, auth_method);
    changes.must_stay("roles", &old.roles, roles);
    changes.must_stay("scopes", &old.scopes, scopes);
    changes.must_stay("request_id", &old.request_id, request_id);
    changes.must_stay("forwarded_for", &old.forwarded_for, forwarded_for);
    changes.must_stay("forwarded_proto", &old.forwarded_proto, forwarded_proto);
    changes.must_stay("forwarded_host", &old.forwarded_host, forwarded_host);
    changes.must_stay("client_cert", &old.client_cert, client_cert);
    changes
}

/// One route or authenticator can keep a client's header from every backend. So removing it
/// changes the routes that stay.
pub fn compare_reserved(gateways: Pair<&Gateway>) -> Changes {
    let (old, new) = (gateways.old, gateways.new);
    let mut changes = Changes::default();

    for name in mapped(old).difference(&mapped(new)) {
        let text = format!("no route sets `{name}` any more, so a client can send its own");
        changes.push(Effect::Wider, text);
    }
    let answered = new.list_answered_headers();
    for name in old.list_answered_headers() {
        if !answered.contains(&name) {
            let text = format!("no service answers for `{name}` any more, so a client can send it");
            changes.push(Effect::Wider, text);
        }
    }
    for name in withheld(old).difference(&withheld(new)) {
        let text = format!("the credential in `{name}` is no longer kept from backends");
        changes.push(Effect::Wider, text);
    }
    changes
}

/// The headers of every route's `forward_headers`.
fn mapped(gateway: &Gateway) -> BTreeSet<String> {
    let mut names = BTreeSet::new();
    for route in gateway.routes().iter() {
        let headers = route.policy.keys.forward_headers.iter().flatten();
        names.extend(headers.map(|(name, _)| name.0.to_string()));
    }
    names
}

/// The headers that exist only to carry a credential, which backends are not to see.
fn withheld(gateway: &Gateway) -> BTreeSet<&str> {
    let mut names = BTreeSet::new();
    for auth in gateway.authenticators.values() {
        for source in auth.method.sources() {
            if let Source::Header(name) = source
                && !source.is_authorization()
                && !auth.method.forwards_credentials()
            {
                names.insert(name.as_str());
            }
        }
    }
    names
}

/// The `set` of `request_headers` or `response_headers`, whose values may be secrets.
pub fn compare_values(
    gateways: Pair<&Gateway>,
    key: &str,
    old: &BTreeMap<ConfigHeaderName, Secret>,
    new: &BTreeMap<ConfigHeaderName, Secret>,
    changes: &mut Changes,
) {
    for name in old.keys().chain(new.keys()) {
        let before = old
            .get(name)
            .map(|value| Contents::of_secret(gateways.old, value));
        let after = new
            .get(name)
            .map(|value| Contents::of_secret(gateways.new, value));

        let what = match (before, after) {
            (before, after) if before == after => continue,
            (None, _) => "is added",
            (_, None) => "is dropped",
            _ => "has another value",
        };
        changes.push(Effect::Wider, format!("`{key}.{}` {what}", name.0));
    }
}
