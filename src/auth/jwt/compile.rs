//! Makes a verifier of a table, and warns of what is risky in it.

use super::config::JwtConfig;
use super::issuer::is_template;
use super::open_issuer;
use super::verify::Jwt;
use crate::auth::mapping::{Attributes, IdentityMapping, IdentitySources};
use crate::auth::setup::Setup;
use crate::config::{ClaimPath, ConfigError, Source};

impl JwtConfig {
    /// All of the method but where a request carries its token.
    pub fn verifier(&self, setup: &mut Setup) -> Result<Jwt, ConfigError> {
        let identity = IdentitySources {
            attributes: Attributes::Claims,
            principal: Some(
                self.principal
                    .clone()
                    .unwrap_or(Source::Claim(ClaimPath("sub".into()))),
            ),
            roles: &self.roles,
            roles_separator: self.roles_separator.as_deref(),
            scopes: &self.scopes,
            empty_scopes: self.empty_scopes,
        };
        let mapping = IdentityMapping::compile(setup, &self.common(), identity)?;
        warn(setup, self);

        let verifier = Jwt::compile(setup, self, mapping)?;
        if self.issuer.is_empty() {
            setup.trusts_any("issuer");
        }
        if verifier.issuers().iter().any(|issuer| is_template(issuer)) {
            warn_of_any_tenant(setup, self);
        }
        open_issuer::warn_of_aliases(setup, verifier.issuers());
        setup.facts.open_issuer = open_issuer::find(self, verifier.issuers());
        Ok(verifier)
    }
}

fn warn(setup: &mut Setup, config: &JwtConfig) {
    let (at, name) = (setup.at, setup.name.clone());
    setup.warn_of_inline_secrets("secret", &config.secret);
    if !config.tenant_keys.is_empty() && (!config.grant.is_empty() || !config.roles.is_empty()) {
        let message =
            format!("each tenant of auth.{name} can sign itself any principal, and so any role");
        let help = "let no such role reach across tenants, as in `except_roles`";
        setup.warn("tenant-signed-roles", at.key("tenant_keys"), message, help);
    }
}

/// Anyone can set up a tenant of their own at a provider that has many.
fn warn_of_any_tenant(setup: &mut Setup, config: &JwtConfig) {
    let lists_tenants = config
        .require
        .keys()
        .any(|claim| matches!(&*claim.0, "tid" | "/tid"));
    if !lists_tenants && config.tenant.is_none() {
        let message = format!(
            "auth.{} takes every tenant's tokens, and does not tell them apart",
            setup.name
        );
        let help = "set tenant = \"claim:tid\", or list them in require = { tid = [...] }";
        setup.warn("any-tenant", setup.at.key("issuer"), message, help);
    }
}
