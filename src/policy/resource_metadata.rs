//! Publishes each authenticator's `resource` as protected resource metadata (RFC 9728).
//!
//! A document tells of the routes' scopes, and of every authenticator that guards its resource. So
//! it is made here, once the routes are compiled, and not by one method.

use std::collections::HashSet;
use std::sync::Arc;

use bytes::Bytes;
use http::header::*;
use http::{Method, StatusCode};
use serde_json::{Value, json};

use super::cors;
use super::gateway::Gateway;
use super::route::Route;
use super::routes::Routes;
use crate::auth::{Authenticator, Endpoint, Resource, WELL_KNOWN_PATH};
use crate::config::{ConfigError, Loader, Source, join};
use crate::request::{Reply, RequestHead};

const METHODS: &[Method] = &[Method::GET, Method::HEAD, Method::OPTIONS];

/// One resource, and all the authenticators that name it.
struct Protected {
    resource: Resource,
    guards: Vec<Arc<Authenticator>>,
}

impl Gateway {
    pub(super) fn publish_resources(&mut self, loader: &Loader) -> Result<(), ConfigError> {
        let all = self.protected_resources();
        let endpoints: Vec<_> = all.iter().map(Protected::endpoint).collect();

        for (protected, endpoint) in all.iter().zip(&endpoints) {
            let document = Arc::new(protected.document(&self.routes()));
            let others = self.other_paths(endpoint, &endpoints);

            for path in [endpoint.path.clone()].into_iter().chain(others) {
                let endpoint = Endpoint {
                    path,
                    ..endpoint.clone()
                };
                let owner = protected.guards[0].clone();
                self.endpoints
                    .add(loader, endpoint, owner, Some(document.clone()))?;
            }
        }
        Ok(())
    }

    fn protected_resources(&self) -> Vec<Protected> {
        let mut all: Vec<Protected> = Vec::new();
        for auth in self.authenticators.values() {
            let Some(resource) = &auth.facts.resource else {
                continue;
            };
            let is_same = |known: &&mut Protected| known.resource.identifier == resource.identifier;
            match all.iter_mut().find(is_same) {
                Some(known) => known.guards.push(auth.clone()),
                None => all.push(Protected {
                    resource: resource.clone(),
                    guards: vec![auth.clone()],
                }),
            }
        }
        all
    }

    /// Where clients look too: with or without a final slash, and at the root. Each counts only
    /// where no other resource of the host could be meant, and no route spells it out.
    fn other_paths(&self, own: &Endpoint, all: &[Endpoint]) -> Vec<String> {
        let bare = own.path.trim_end_matches('/');
        let on_host = || all.iter().filter(|other| other.host == own.host);

        let mut paths = Vec::new();
        let mut alike = on_host().filter(|other| other.path.trim_end_matches('/') == bare);
        if alike.nth(1).is_none() {
            paths.extend([bare.to_owned(), format!("{bare}/")]);
        }
        if on_host().count() == 1 && bare != WELL_KNOWN_PATH {
            paths.push(WELL_KNOWN_PATH.into());
        }

        let all = self.routes();
        paths.retain(|path| {
            let routes = all.candidates(&own.host, path);
            let is_spelt_out = |route: &&Route| route.pattern.params().next().is_none();
            *path != own.path && !routes.iter().any(is_spelt_out)
        });
        paths
    }
}

impl Protected {
    fn endpoint(&self) -> Endpoint {
        let at = self.guards[0].at().key("resource");
        Endpoint::new(&self.resource.metadata_url, METHODS, at)
    }

    /// RFC 9728 §2. A member that has nothing to say is left out (§3.2).
    fn document(&self, routes: &Routes) -> MetadataDocument {
        let (mut servers, mut scopes, mut methods) = (Vec::new(), Vec::new(), Vec::new());
        for guard in &self.guards {
            if let Some(resource) = &guard.facts.resource {
                servers.extend_from_slice(&resource.authorization_servers);
                let demanded = || scopes_of_routes(guard, routes);
                scopes.extend(resource.scopes.clone().unwrap_or_else(demanded));
            }
            methods.extend(guard.method.sources().iter().filter_map(bearer_method));
        }

        let bindings = || self.guards.iter().map(|auth| auth.facts.binding.as_ref());
        let algorithms = bindings().flatten().flat_map(|offer| &offer.algorithms);
        let takes_certificates = bindings().flatten().any(|offer| offer.takes_certificates);
        let is_dpop_only = bindings().all(|offer| offer.is_some_and(|offer| offer.is_dpop_only()));

        let mut document = json!({ "resource": self.resource.identifier });
        for (name, value) in [
            ("authorization_servers", list(servers)),
            ("scopes_supported", list(scopes)),
            ("bearer_methods_supported", list(methods)),
            ("dpop_signing_alg_values_supported", list(algorithms)),
            ("dpop_bound_access_tokens_required", is_dpop_only.into()),
            (
                "tls_client_certificate_bound_access_tokens",
                takes_certificates.into(),
            ),
        ] {
            if value != json!([]) && value != false {
                document[name] = value;
            }
        }
        MetadataDocument(document.to_string().into())
    }
}

fn scopes_of_routes(auth: &Arc<Authenticator>, routes: &Routes) -> Vec<String> {
    let mut scopes = Vec::new();
    for policy in routes.iter().map(|route| &route.policy) {
        let mut taken = policy.authenticators.iter();
        if taken.any(|taken| Arc::ptr_eq(taken, auth)) {
            scopes.extend_from_slice(policy.keys.scopes.as_deref().unwrap_or_default());
        }
    }
    scopes
}

/// The name of the way in RFC 6750 §2 that this source reads, if it reads one.
fn bearer_method(source: &Source) -> Option<&'static str> {
    match source {
        Source::Bearer => Some("header"),
        Source::Header(name) if name == AUTHORIZATION => Some("header"),
        Source::Body(pointer) if pointer == "/access_token" => Some("body"),
        Source::Query(name) if name == "access_token" => Some("query"),
        _ => None,
    }
}

/// Each member once, in the order of its first place.
fn list(members: impl IntoIterator<Item = impl ToString>) -> Value {
    let mut seen = HashSet::new();
    let members = members.into_iter().map(|member| member.to_string());
    members.filter(|text| seen.insert(text.clone())).collect()
}

/// One resource's metadata, as JSON.
pub struct MetadataDocument(Bytes);

impl MetadataDocument {
    /// It is public, so a page of any origin may read it, though never with credentials.
    pub(super) fn reply_to(&self, head: &RequestHead) -> Reply {
        let mut reply = Reply::empty(StatusCode::OK);
        reply.set(ACCESS_CONTROL_ALLOW_ORIGIN, "*");
        if head.method != Method::OPTIONS {
            reply.set(CONTENT_TYPE, "application/json");
            reply.set(CACHE_CONTROL, "max-age=300");
            reply.body = self.0.clone();
            return reply;
        }

        reply.status = StatusCode::NO_CONTENT;
        reply.set(ALLOW, &join(METHODS, ", "));
        reply.set(ACCESS_CONTROL_ALLOW_METHODS, &join(METHODS, ", "));
        reply.set(ACCESS_CONTROL_MAX_AGE, "600");
        let asked = cors::requested_headers(head.headers);
        if !asked.is_empty() {
            reply.set(ACCESS_CONTROL_ALLOW_HEADERS, &asked);
        }
        reply
    }
}
