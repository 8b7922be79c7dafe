//! The policy keys that protect a browser's user: CORS, CSRF and HTTPS.

use std::num::NonZeroU16;

use super::values::{Contents, Pair, allows_no_more};
use crate::config::route::{Cors, Csrf, CsrfMode, Hsts, Redirect};
use crate::config::{Changes, Effect, OneOrMany, ShortOrTable, is_subset};
use crate::policy::{Gateway, Route};

pub fn cors(routes: Pair<&Route>, old: Option<&Cors>, new: Option<&Cors>, changes: &mut Changes) {
    cors_origins(routes, changes);

    let (old, new) = match (old, new) {
        (None, None) => return,
        (None, Some(_)) => return changes.push(Effect::NoWider, "CORS is added"),
        (Some(_), None) => {
            let text = "CORS is dropped, so the backend's own CORS headers reach browsers";
            return changes.push(Effect::Wider, text);
        }
        (Some(old), Some(new)) => (old, new),
    };
    let Cors {
        // Compared above, as loaded.
        origins: _,
        credentials,
        methods,
        headers,
        expose,
        max_age,
        refuse_unlisted,
    } = new;

    let fewer_methods = allows_no_more(&old.methods, methods);
    let fewer_headers = allows_no_more(&old.headers, headers);
    let exposes_less = is_subset(expose, &old.expose);
    changes.wider_unless("cors.methods", &old.methods, methods, fewer_methods);
    changes.wider_unless("cors.headers", &old.headers, headers, fewer_headers);
    changes.wider_unless("cors.expose", &old.expose, expose, exposes_less);
    changes.wider_if_on("cors.credentials", old.credentials, *credentials);
    changes.wider_if_off(
        "cors.refuse_unlisted",
        old.refuse_unlisted,
        *refuse_unlisted,
    );
    changes.harmless("cors.max_age", &old.max_age, max_age);
}

fn cors_origins(routes: Pair<&Route>, changes: &mut Changes) {
    let [old, new] = [routes.old, routes.new].map(|route| match &route.policy.cors {
        Some(cors) => &cors.origins.0[..],
        None => &[],
    });

    for origin in new.iter().filter(|origin| !old.contains(origin)) {
        let old_cors = routes.old.policy.cors.as_ref();
        let was_under_wildcard = old_cors.is_some_and(|cors| cors.origins.holds(origin));
        let effect = Effect::wider_unless(was_under_wildcard);
        changes.push(effect, format!("CORS now trusts the origin {origin}"));
    }
    for origin in old.iter().filter(|origin| !new.contains(origin)) {
        changes.push(
            Effect::NoWider,
            format!("CORS no longer trusts the origin {origin}"),
        );
    }
}

type CsrfKey = Option<ShortOrTable<CsrfMode, Csrf>>;

pub fn csrf(gateways: Pair<&Gateway>, old: &CsrfKey, new: &CsrfKey, changes: &mut Changes) {
    let (old, new) = match (csrf_in_force(old), csrf_in_force(new)) {
        (None, None) => return,
        (None, Some(_)) => return changes.push(Effect::NoWider, "the CSRF check is added"),
        (Some(_), None) => return changes.push(Effect::Wider, "the CSRF check is dropped"),
        (Some(old), Some(new)) => (old, new),
    };
    let Csrf {
        mode,
        origins,
        except_json,
    } = new;

    // Each mode passes some request that the other refuses.
    changes.must_stay("csrf.mode", &old.mode, &mode);
    changes.wider_if_on("csrf.except_json", old.except_json, except_json);

    let old_origins = Contents::of_secrets(gateways.old, &old.origins);
    let new_origins = Contents::of_secrets(gateways.new, &origins);
    let trusts_fewer = is_subset(&new_origins, &old_origins);
    changes.wider_unless("csrf.origins", &old_origins, &new_origins, trusts_fewer);
}

fn csrf_in_force(key: &CsrfKey) -> Option<Csrf> {
    let csrf = match key.as_ref()? {
        ShortOrTable::Table(table) => table.clone(),
        ShortOrTable::Short(mode) => Csrf {
            mode: *mode,
            origins: OneOrMany::default(),
            except_json: false,
        },
    };
    (csrf.mode != CsrfMode::Off).then_some(csrf)
}

type RedirectKey = Option<ShortOrTable<bool, Redirect>>;

pub fn https_redirect(old: &RedirectKey, new: &RedirectKey, changes: &mut Changes) {
    let port = |key: &RedirectKey| match key {
        None | Some(ShortOrTable::Short(false)) => None,
        Some(ShortOrTable::Short(true)) => NonZeroU16::new(443),
        Some(ShortOrTable::Table(Redirect { port })) => Some(*port),
    };

    match (port(old), port(new)) {
        (Some(old), Some(new)) => changes.harmless("https_redirect.port", &old, &new),
        (old, new) => changes.wider_if_off("https_redirect", old.is_some(), new.is_some()),
    }
}

pub fn hsts(old: &Option<Hsts>, new: &Option<Hsts>, changes: &mut Changes) {
    let (old, new) = (HstsHeader::of(old), HstsHeader::of(new));

    // An age of zero makes a browser forget what the backend told it (RFC 6797 §6.1.1).
    let is_as_strong = match (&old, &new) {
        (_, None) => false,
        (None, Some(new)) => new.max_age > 0,
        (Some(old), Some(new)) => new.max_age >= old.max_age && is_subset(&old.flags, &new.flags),
    };
    changes.wider_unless("hsts", &old, &new, is_as_strong);
}

/// The directives of `Strict-Transport-Security` (RFC 6797 §6.1).
#[derive(PartialEq)]
struct HstsHeader {
    /// Zero for a header that a browser may ignore.
    max_age: u64,
    flags: Vec<String>,
}

impl HstsHeader {
    fn of(key: &Option<Hsts>) -> Option<Self> {
        let text = match key.as_ref()? {
            Hsts::On(false) => return None,
            Hsts::On(true) => "max-age=31536000; includesubdomains".into(),
            Hsts::Value(text) => text.to_ascii_lowercase(),
        };

        let (mut ages, mut flags) = (Vec::new(), Vec::new());
        for directive in text.split(';').map(str::trim) {
            match directive.strip_prefix("max-age=") {
                Some(age) => ages.push(age.parse().unwrap_or(0)),
                None if directive.is_empty() => {}
                None => flags.push(directive.to_owned()),
            }
        }

        // Each directive may appear only once.
        let known = ["includesubdomains", "preload"];
        let known_flags = known
            .iter()
            .filter(|name| flags.iter().any(|flag| flag == *name));
        let max_age = match ages[..] {
            [age] if known_flags.count() == flags.len() => age,
            _ => 0,
        };
        Some(Self { max_age, flags })
    }
}
