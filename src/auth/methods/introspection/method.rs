//! The introspection method, as the rest of the gateway sees it.

use url::Url;

use super::config::IntrospectionConfig;
use super::verify::Introspection;
use crate::auth::access_token::AccessTokenMethod;
use crate::auth::binding::Binding;
use crate::auth::claims::{compare_accepted, compare_claim_keys};
use crate::auth::credential::token_sources;
use crate::auth::mapping::{Attributes, IdentityMapping, IdentitySources};
use crate::auth::method::{AuthMethod, MethodConfig};
use crate::auth::setup::{Loaded, Setup};
use crate::config::{Changes, ClaimPath, ConfigError, Source};
use crate::outbound::is_loopback;

impl MethodConfig for IntrospectionConfig {
    const WARNINGS: &[&str] = &[
        "inline-secret",
        "no-audience",
        "no-authorization-server",
        "plaintext-introspection",
    ];

    fn compile(&self, setup: &mut Setup) -> Result<Box<dyn AuthMethod>, ConfigError> {
        let standard_scopes = [Source::Claim(ClaimPath("scope".into()))];
        let identity = IdentitySources {
            attributes: Attributes::Claims,
            principal: self.principal.clone(),
            roles: &self.roles,
            roles_separator: self.roles_separator.as_deref(),
            scopes: self.scopes.as_deref().unwrap_or(&standard_scopes),
            empty_scopes: self.empty_scopes,
        };
        let mapping = IdentityMapping::compile(setup, &self.common(), identity)?;

        let service = self.service().compile(setup)?;
        warn(setup, self, &service.url);

        let mut sources = token_sources(setup, &self.token, Source::Bearer)?;
        Ok(Box::new(AccessTokenMethod {
            verifier: Introspection::compile(setup, self, service, mapping)?,
            binding: Binding::compile(setup, self.binding_keys(), &mut sources)?,
            sources,
            forwards_credentials: self.forward_credentials.unwrap_or(true),
        }))
    }

    fn compare_with(&self, old: &Self, loaded: &Loaded, changes: &mut Changes) {
        let Self {
            url: _,
            headers: _,
            ca: _,
            timeout: _,
            client_id,
            client_secret,
            client_auth,
            cache: _,
            max_failures: _,
            token: _,
            issuer,
            audience: _,
            leeway,
            require: _,
            require_present: _,
            principal: _,
            roles: _,
            roles_separator: _,
            scopes: _,
            empty_scopes,
            binding: _,
            dpop: _,
            forwarded_cert: _,
            resource: _,
            resource_metadata: _,
            forward_credentials: _,
            tenant: _,
            tenant_match: _,
            grant: _,
            error_codes: _,
        } = self;

        self.compare_access_token_keys(old, changes);

        // A provider may tell each client of other tokens, however that client signs in.
        self.service().compare_with(&old.service(), loaded, changes);
        changes.must_stay("client_id", &old.client_id, client_id);
        changes.harmless("client_secret", &old.client_secret, client_secret);
        changes.harmless("client_auth", &old.client_auth, client_auth);

        let (before, after) = (old.cache_time(), self.cache_time());
        changes.wider_unless("cache", &before, &after, after < before);
        let (before, after) = (old.failure_rate(), self.failure_rate());
        let is_stricter = after.count <= before.count && after.per_second() <= before.per_second();
        changes.wider_unless("max_failures", &before, &after, is_stricter);

        compare_accepted("issuer", &old.issuer, issuer, changes);
        changes.wider_unless("leeway", &old.leeway, leeway, *leeway < old.leeway);

        compare_claim_keys!(old, self, changes);
        changes.must_stay("empty_scopes", &old.empty_scopes, empty_scopes);
    }
}

fn warn(setup: &mut Setup, config: &IntrospectionConfig, url: &Url) {
    let (at, name) = (setup.at, setup.name.clone());
    setup.warn_of_inline_secrets("client_secret", config.client_secret.as_slice());

    // RFC 7662 §4.
    if url.scheme() == "http" && !is_loopback(url.host_str().unwrap_or_default()) {
        let message = format!("auth.{name} sends tokens, and its own secret, without TLS");
        let help = "use an https:// URL";
        setup.warn("plaintext-introspection", at.key("url"), message, help);
    }
}
