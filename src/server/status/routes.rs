//! The routes that fit a search, each with its effective policy.

use std::sync::Arc;

use serde_json::{Value, json};

use crate::config::route::{CsrfMode, Hsts, PolicyConfig};
use crate::config::{KeyPath, ShortOrTable, join};
use crate::policy::{Gateway, Route};
use crate::review::summary::{COLUMNS, summarise};

const MOST_SHOWN: usize = 50;

/// A route fits if its summary or its patterns hold every word, or if it takes the path searched for.
pub fn search(gateway: &Gateway, text: &str) -> Value {
    let text = text.trim();
    let lower = text.to_lowercase();
    let routes = gateway.routes();
    let taking = match text.starts_with('/') {
        true => routes.candidates("", text),
        false => Vec::new(),
    };

    let lists = Vec::from_iter(routes.lists());
    let fits = |list: &&&[Arc<Route>]| {
        if text.is_empty() || taking.iter().any(|route| route.is_listed_with(&list[0])) {
            return true;
        }
        let known = [summarise(&list[0]), patterns(list), list[0].hosts.clone()];
        let known = known.concat().join(" ").to_lowercase();
        lower.split_whitespace().all(|word| known.contains(word))
    };
    let found = Vec::from_iter(lists.iter().filter(fits));

    let shown = found.iter().take(MOST_SHOWN);
    let shown = Vec::from_iter(shown.map(|list| describe(gateway, list)));
    json!({ "total": lists.len(), "found": found.len(), "routes": shown })
}

fn patterns(list: &[Arc<Route>]) -> Vec<String> {
    list.iter().map(|route| route.pattern.to_string()).collect()
}

/// `list` holds each pattern of one `[[route]]`.
fn describe(gateway: &Gateway, list: &[Arc<Route>]) -> Value {
    let route = &list[0];
    let policy = &route.policy;
    let place = |at: &KeyPath| Some(gateway.document().locate(at)?.to_string());
    let settings = policy.keys.written().into_iter().filter_map(|key| {
        let at = policy.at(key)?;
        Some(json!({
            "key": key,
            "value": value_of(key, route),
            "from": at.to_string(),
            "place": place(&at),
        }))
    });

    let mut described: Value = COLUMNS.into_iter().zip(summarise(route)).collect();
    described["match"] = json!(patterns(list));
    described["hosts"] = json!(route.hosts);
    described["place"] = json!(place(&route.at));
    described["policy"] = settings.collect();
    described
}

/// A key that is set, in words. Only what is listed here is shown, since headers' values, fixed
/// answers and origins may be secret.
fn value_of(key: &str, route: &Route) -> Option<String> {
    let (policy, keys) = (&route.policy, &route.policy.keys);
    let on_or_off = |is_on| if is_on { "on" } else { "off" }.to_owned();

    Some(match key {
        "upstream" => join(&policy.upstream, ""),
        "respond" => format!("status {}", policy.fixed_response.as_ref()?.status.as_u16()),
        "auth" => join(&keys.auth, ""),
        "limits" => {
            let limits = policy.early_limits.iter().chain(&policy.late_limits);
            join(limits.map(|limit| format!("{}: {limit}", limit.name)), "; ")
        }
        "cost" => match keys.cost.as_ref()? {
            ShortOrTable::Short(cost) => cost.to_string(),
            ShortOrTable::Table(costs) => join(
                costs.iter().map(|(name, cost)| format!("{name}: {cost}")),
                "; ",
            ),
        },
        "roles" => keys.roles.as_ref()?.join(" or "),
        "scopes" => keys.scopes.as_ref()?.join(" and "),
        "tenants" => keys.tenants.as_ref()?.join(" or "),
        "tenant_match" => match keys.tenant_match.as_ref()?.table() {
            Some(rule) if rule.except_roles.is_empty() => join(rule.value.iter(), ", "),
            Some(rule) => {
                let roles = rule.except_roles.join(" or ");
                format!("{}, except for {roles}", join(rule.value.iter(), ", "))
            }
            None => on_or_off(false),
        },
        "unverified_tenant" => join(keys.unverified_tenant.as_ref()?.iter(), ", "),
        "allow_ips" => first_of(keys.allow_ips.as_ref()?),
        "deny_ips" => first_of(keys.deny_ips.as_ref()?),
        "max_body" => join(keys.max_body, ""),
        "timeout" => join(keys.timeout, ""),
        "strip_prefix" => keys.strip_prefix.clone()?,
        "rewrite" => keys.rewrite.clone()?,
        _ => on_or_off(is_on(key, keys)?),
    })
}

/// For the keys that can turn something off.
fn is_on(key: &str, keys: &PolicyConfig) -> Option<bool> {
    match key {
        "cors" => Some(keys.cors.as_ref()?.table().is_some()),
        "validate" => Some(keys.validate.as_ref()?.table().is_some()),
        "csrf" => Some(match keys.csrf.as_ref()? {
            ShortOrTable::Short(mode) => *mode != CsrfMode::Off,
            ShortOrTable::Table(table) => table.mode != CsrfMode::Off,
        }),
        "https_redirect" => Some(keys.https_redirect != Some(ShortOrTable::Short(false))),
        "hsts" => Some(keys.hsts != Some(Hsts::On(false))),
        "shadow" => keys.shadow,
        "security_headers" => keys.security_headers,
        "forward_credentials" => keys.forward_credentials,
        "forward_client_cert" => keys.forward_client_cert,
        "identity_token" => keys.identity_token,
        "map_redirects" => keys.map_redirects,
        "encoded_controls" => keys.encoded_controls,
        "encoded_slashes" => keys.encoded_slashes,
        "websocket_outlives_token" => keys.websocket_outlives_token,
        "half_close" => keys.half_close,
        "audit" => keys.audit,
        _ => None,
    }
}

/// A list of networks may be very long.
fn first_of(items: &[impl std::fmt::Display]) -> String {
    const MOST: usize = 20;
    let first = join(items.iter().take(MOST), ", ");
    match items.len().saturating_sub(MOST) {
        0 => first,
        more => format!("{first} and {more} more"),
    }
}
