//! The JWT method, as the rest of the gateway sees it.

use crate::auth::access_token::AccessTokenMethod;
use crate::auth::binding::Binding;
use crate::auth::claims::compare_claim_keys;
use crate::auth::credential::token_sources;
use crate::auth::jwt::JwtConfig;
use crate::auth::method::{AuthMethod, MethodConfig};
use crate::auth::setup::{Loaded, Setup, TokenFacts};
use crate::config::{Changes, ConfigError, ShortOrTable, Source, is_subset};

impl MethodConfig for JwtConfig {
    const WARNINGS: &[&str] = &[
        "short-secret",
        "inline-secret",
        "no-audience",
        "no-authorization-server",
        "plaintext-key-set",
        "tenant-signed-roles",
        "any-tenant",
        "issuer-alias",
    ];

    fn compile(&self, setup: &mut Setup) -> Result<Box<dyn AuthMethod>, ConfigError> {
        let verifier = self.verifier(setup)?;
        setup.facts.tokens = Some(token_facts(self, verifier.issuers()));

        let mut sources = token_sources(setup, &self.token, Source::Bearer)?;
        Ok(Box::new(AccessTokenMethod {
            verifier,
            binding: Binding::compile(setup, self.binding_keys(), &mut sources)?,
            sources,
            forwards_credentials: self.forward_credentials.unwrap_or(true),
        }))
    }

    fn compare_with(&self, old: &Self, loaded: &Loaded, changes: &mut Changes) {
        let Self {
            token: _,
            algorithms,
            issuer,
            audience: _,
            secret,
            secret_encoding,
            public_key,
            tenant_keys,
            jwks_url,
            discover,
            jwks,
            leeway,
            expires,
            allow_no_expiry,
            require: _,
            require_present: _,
            require_by_tenant,
            principal: _,
            roles: _,
            roles_separator: _,
            scopes: _,
            empty_scopes,
            revocation,
            account,
            single_use,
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

        // The keys themselves are compared, and not where they are kept.
        changes.harmless("secret", &old.secret, secret);
        changes.harmless("public_key", &old.public_key, public_key);
        changes.harmless("tenant_keys", &old.tenant_keys, tenant_keys);

        changes.must_stay("secret_encoding", &old.secret_encoding, secret_encoding);
        changes.must_stay("jwks_url", &old.jwks_url, jwks_url);
        changes.must_stay("discover", &old.discover, discover);
        jwks.compare_with(&old.jwks, changes);
        changes.wider_unless(
            "algorithms",
            &old.algorithms,
            algorithms,
            is_subset(algorithms, &old.algorithms),
        );

        changes.wider_unless(
            "issuer",
            &old.issuer,
            issuer,
            old.issuer.is_empty() || loaded.both_have("issuer"),
        );
        changes.wider_unless("leeway", &old.leeway, leeway, *leeway < old.leeway);
        changes.must_stay("expires", &old.expires, expires);
        changes.wider_unless(
            "allow_no_expiry",
            &old.allow_no_expiry,
            allow_no_expiry,
            !allow_no_expiry,
        );
        changes.must_stay(
            "require_by_tenant",
            &old.require_by_tenant,
            require_by_tenant,
        );

        changes.wider_unless(
            "revocation",
            &old.revocation,
            revocation,
            old.revocation.is_none(),
        );
        match (&old.account, account) {
            (Some(old), Some(new)) => new.compare_with(old, loaded, changes),
            (old, new) => changes.wider_unless("account", old, new, old.is_none()),
        }
        changes.wider_unless(
            "single_use",
            &old.single_use,
            single_use,
            old.single_use.is_none(),
        );

        compare_claim_keys!(old, self, changes);
        changes.must_stay("empty_scopes", &old.empty_scopes, empty_scopes);
    }
}

fn token_facts(config: &JwtConfig, issuers: &[String]) -> TokenFacts {
    let allows_reuse = matches!(config.single_use, None | Some(ShortOrTable::Short(false)));
    let keys = [
        ("revocation", config.revocation.is_some()),
        ("account", config.account.is_some()),
        ("single_use", !allows_reuse),
    ];

    TokenFacts {
        asks_provider: false,
        issuers: issuers.to_vec(),
        require: config.require.clone(),
        require_present: config.require_present.to_vec(),
        own_check: keys
            .into_iter()
            .find_map(|(key, is_set)| is_set.then_some(key)),
    }
}
