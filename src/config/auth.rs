//! The shape of `[auth.NAME]` and `[role.NAME]`.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::path::PathBuf;

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::route::ErrorCodes;
use super::{At, ClaimPath, Document, Fault, Form, Header, Many, Secret, Source, Span, Verb};

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(tag = "type")]
pub enum Auth {
    Jwt(Box<Jwt>),
    Nip98(Box<Nip98>),
    ApiKey(Box<ApiKey>),
    Mtls(Box<Mtls>),
}

/// Turns each `{ type = "jwt", .. }` into `{ jwt = { .. } }`. Serde's own handling of a tag inside
/// a table copies the table first, and so loses the line of any fault in it.
pub(super) fn tag_by_type(document: &Document, root: &mut DeTable<'_>) -> Result<(), Fault> {
    let Some(DeValue::Table(all)) = root.get_mut("auth").map(Spanned::get_mut) else {
        return Ok(());
    };
    for (name, entry) in all.iter_mut() {
        let span = entry.span();
        let tag = match entry.get_mut() {
            DeValue::Table(table) => table.remove("type"),
            _ => None,
        };
        let Some((tag_span, DeValue::String(tag))) = tag.map(|tag| (tag.span(), tag.into_inner()))
        else {
            let fault = document.fault(
                &At::top("auth").key(name.get_ref()),
                "an authenticator is a table, [auth.NAME], with a `type`",
            );
            return Err(fault.mend("add type = \"jwt\", \"nip98\", \"api_key\" or \"mtls\""));
        };
        let settings = std::mem::replace(entry.get_mut(), DeValue::Boolean(false));
        *entry.get_mut() = DeValue::Table(
            [(Spanned::new(tag_span, tag), Spanned::new(span, settings))]
                .into_iter()
                .collect(),
        );
    }
    Ok(())
}

/// Defines an authenticator's table: its own keys, and those that every type has.
macro_rules! authenticator {
    ($name:ident { $($own:tt)* }) => {
        #[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
        #[serde(deny_unknown_fields, default)]
        pub struct $name {
            $($own)*
            /// Where the credential names its tenant. Once set, a credential without one is refused.
            pub tenant: Option<Form<Source, TenantRule>>,
            /// Where the request names a tenant, which must be the credential's for it to count.
            pub tenant_match: Many<Source>,
            /// Roles by principal: `{ admin = ["npub1..."] }`.
            pub grant: BTreeMap<String, Many<String>>,
            /// Codes and messages for this authenticator's failures.
            pub error_codes: ErrorCodes,
        }

        impl $name {
            fn common(&self) -> Common<'_> {
                Common { tenant: &self.tenant, tenant_match: &self.tenant_match, grant: &self.grant, error_codes: &self.error_codes }
            }
        }
    };
}

pub struct Common<'a> {
    pub tenant: &'a Option<Form<Source, TenantRule>>,
    pub tenant_match: &'a [Source],
    pub grant: &'a BTreeMap<String, Many<String>>,
    pub error_codes: &'a ErrorCodes,
}

impl Auth {
    pub fn common(&self) -> Common<'_> {
        match self {
            Self::Jwt(auth) => auth.common(),
            Self::Nip98(auth) => auth.common(),
            Self::ApiKey(auth) => auth.common(),
            Self::Mtls(auth) => auth.common(),
        }
    }
}

pub type Required = BTreeMap<ClaimPath, Value>;

authenticator!(Jwt {
    /// Where the token is; the first source that has one is used. Default: "bearer".
    pub token: Many<Source>,
    /// The algorithms accepted, whatever a token says of itself.
    pub algorithms: Many<JwtAlgorithm>,
    pub issuer: Many<Secret>,
    pub audience: Many<String>,
    /// For the HS algorithms.
    pub secret: Many<Secret>,
    /// PEM files of public keys or certificates, or JWK or JWK Set files.
    pub public_key: Many<PathBuf>,
    /// Key files by tenant. A token verifies only with the key of the tenant that it names.
    pub tenant_keys: BTreeMap<String, Many<PathBuf>>,
    pub jwks_url: Option<Secret>,
    /// Find `jwks_url` through the issuer's OpenID configuration.
    pub discover: bool,
    pub jwks: Jwks,
    /// Clock skew allowed on `exp` and `nbf`.
    pub leeway: Span,
    /// The claim that holds the expiry. Default: "exp". Any other may also be an RFC 3339 string.
    pub expires: Option<ClaimPath>,
    /// Accept tokens that never expire.
    pub allow_no_expiry: bool,
    /// Claims that must hold these values. A list means any one of them.
    pub require: Required,
    /// Claims that must be there, and not empty.
    pub require_present: Many<ClaimPath>,
    /// As `require`, for the tenants listed.
    pub require_by_tenant: BTreeMap<String, Required>,
    /// Default: "claim:sub".
    pub principal: Option<Source>,
    pub roles: Many<Source>,
    pub scopes: Many<Source>,
    pub empty_scopes: EmptyScopes,
    pub revocation: Option<Revocation>,
    pub account: Option<Account>,
    /// Each token admits one request.
    pub single_use: Option<Form<bool, SingleUse>>,
    /// Default: true.
    pub forward_credentials: Option<bool>,
});

authenticator!(Nip98 {
    /// The public origins that clients sign.
    pub origins: Many<Secret>,
    pub mode: Nip98Mode,
    /// How old an event may be. Default: "60s" in strict mode, any age in reusable mode.
    pub max_age: Option<Span>,
    /// Demand a `payload` tag on every request with a body.
    pub require_payload: bool,
    /// If given, only these public keys pass. Hex or npub.
    pub allow: Option<Many<String>>,
    pub deny: Many<String>,
    /// Each signed event admits one request.
    pub single_use: Option<Form<bool, SingleUse>>,
    /// Default: true.
    pub forward_credentials: Option<bool>,
});

authenticator!(ApiKey {
    /// Where the key is; the first source that has one is used. Default: "header:X-API-Key".
    pub token: Many<Source>,
    pub file: Option<PathBuf>,
    pub postgres: Option<Postgres>,
    pub empty_scopes: EmptyScopes,
    /// Default: false.
    pub forward_credentials: Option<bool>,
});

authenticator!(Mtls {
    /// Files of CA certificates.
    pub ca: Many<PathBuf>,
    /// Intermediates that clients may leave out of their chains.
    pub intermediates: Many<PathBuf>,
    pub crl: Many<PathBuf>,
    /// Default: "cert:cn".
    pub principal: Option<Source>,
    pub roles: Many<Source>,
});

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema, clap::ValueEnum)]
#[serde(rename_all = "UPPERCASE")]
#[value(rename_all = "UPPER")]
pub enum JwtAlgorithm {
    Hs256,
    Hs384,
    Hs512,
    Rs256,
    Rs384,
    Rs512,
    Ps256,
    Ps384,
    Ps512,
    Es256,
    Es384,
    #[serde(rename = "EdDSA", alias = "Ed25519")]
    #[value(name = "EdDSA")]
    EdDsa,
}

impl std::fmt::Display for JwtAlgorithm {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::EdDsa => f.write_str("EdDSA"),
            other => f.write_str(&format!("{other:?}").to_uppercase()),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Jwks {
    pub refresh: Span,
    /// After an unknown key has caused a fetch, how long until another may.
    pub cooldown: Span,
    /// How long the last good set serves while the provider cannot be reached.
    pub max_stale: Span,
    pub timeout: Span,
    /// CAs to trust in place of the system's.
    pub ca: Option<PathBuf>,
}

impl Default for Jwks {
    fn default() -> Self {
        let seconds = Span::seconds;
        Self {
            refresh: seconds(300),
            cooldown: seconds(30),
            max_stale: seconds(86_400),
            timeout: seconds(5),
            ca: None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct TenantRule {
    pub from: Source,
    /// A regular expression for the whole value. Its first group is the tenant.
    pub pattern: Option<String>,
    /// Tenants by value, looked up after `pattern`.
    pub table: Option<BTreeMap<String, String>>,
}

/// What a credential's empty list of scopes grants.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum EmptyScopes {
    #[default]
    None,
    All,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Nip98Mode {
    #[default]
    Strict,
    /// Binds only the signer and the origin.
    Reusable,
}

/// What a check does when it cannot get its answer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum OnError {
    #[default]
    Deny,
    Allow,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Revocation {
    pub store: Option<String>,
    pub file: Option<PathBuf>,
    /// The key whose presence revokes one token, with claims in braces: "revoke:token:{jti}".
    pub token: Option<String>,
    /// The key whose presence revokes a login.
    pub session: Option<String>,
    /// The key that holds the time before which a user's tokens are revoked.
    pub user: Option<String>,
    pub on_store_error: OnError,
}

/// Asks the app whether a token's user exists: 200 says yes, 404 or 410 no.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Account {
    /// With claims in braces: "http://app/internal/users/{sub}".
    pub url: Secret,
    #[serde(default)]
    pub headers: BTreeMap<Header, Secret>,
    /// A claim that must equal a field of the JSON answer.
    pub version: Option<ClaimPath>,
    /// That field. Default: the one named as the claim.
    pub version_field: Option<ClaimPath>,
    /// Default: "5s".
    pub cache: Option<Span>,
    /// Default: "2s".
    pub timeout: Option<Span>,
    /// CAs to trust in place of the system's.
    pub ca: Option<PathBuf>,
    #[serde(default)]
    pub on_error: OnError,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct SingleUse {
    /// Default: this process's memory.
    pub store: Option<String>,
    /// Unexpired records held in memory. Default: 1,000,000.
    pub max_entries: Option<NonZeroUsize>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Postgres {
    pub url: Secret,
    /// Returns `id` and `hash`, and any of `tenant`, `roles`, `scopes`, `expires` and `claims`.
    pub query: String,
    /// `$1` is the key's first so many characters. Without this, it is the key's SHA-256 in hex.
    pub prefix_length: Option<NonZeroUsize>,
    /// Default: "30s".
    pub cache: Option<Span>,
    /// Default: "2s".
    pub timeout: Option<Span>,
    /// CAs to trust in place of the system's.
    pub ca: Option<PathBuf>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Role {
    /// Roles that this one counts as, too.
    pub includes: Many<String>,
    /// The only methods for which holding this role counts.
    pub methods: Option<Many<Verb>>,
}
