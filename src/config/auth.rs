//! The shape of `[role.NAME]`, and of the keys that every `[auth.NAME]` has.
//!
//! The keys of one `type` of authenticator stand with that method, in `auth/methods`.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Deserialize;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::route::ErrorCodes;
use super::{
    Changes, ConfigError, ConfigMethod, Document, KeyPath, OneOrMany, ShortOrTable, Source, join,
};

/// Turns each `{ type = "jwt", .. }` into `{ jwt = { .. } }`. Serde's own handling of a tag inside
/// a table copies the table first, and so loses the line of any error in it.
pub(super) fn tag_by_type(
    document: &Document,
    root: &mut DeTable<'_>,
    types: &[&str],
) -> Result<(), ConfigError> {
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
            let at = KeyPath::top("auth").key(name.get_ref());
            let types = join(types.iter().map(|name| format!("{name:?}")), " or ");
            return Err(document
                .error(
                    &at,
                    "an authenticator is a table, [auth.NAME], with a `type`",
                )
                .help(format!("add type = {types}")));
        };

        let settings = std::mem::replace(entry.get_mut(), DeValue::Boolean(false));
        let tagged = (Spanned::new(tag_span, tag), Spanned::new(span, settings));
        *entry.get_mut() = DeValue::Table([tagged].into_iter().collect());
    }
    Ok(())
}

/// Defines an authenticator's table: its own keys, and those that every type has. Serde's `flatten`
/// would do the same, but it cannot refuse unknown keys or keep their lines.
macro_rules! authenticator_table {
    ($(#[$doc:meta])* pub struct $name:ident { $($own:tt)* }) => {
        $(#[$doc])*
        #[derive(Clone, Debug, Default, PartialEq, serde::Deserialize, schemars::JsonSchema)]
        #[serde(deny_unknown_fields, default)]
        pub struct $name {
            $($own)*
            /// Where the credential names its tenant. Once set, a credential without one is refused.
            pub tenant: Option<$crate::config::auth::TenantConfig>,
            /// Where the request names a tenant, which must be the credential's for it to count.
            pub tenant_match: $crate::config::OneOrMany<$crate::config::Source>,
            /// Roles by principal: `{ admin = ["npub1..."] }`.
            pub grant: $crate::config::auth::Grants,
            /// Codes and messages for this authenticator's failures.
            pub error_codes: $crate::config::route::ErrorCodes,
        }

        impl $name {
            pub fn common(&self) -> $crate::config::auth::CommonKeys<'_> {
                $crate::config::auth::CommonKeys {
                    tenant: &self.tenant,
                    tenant_match: &self.tenant_match,
                    grant: &self.grant,
                    error_codes: &self.error_codes,
                }
            }
        }
    };
}
pub(crate) use authenticator_table;

/// The keys that every authenticator has, whatever its type.
pub struct CommonKeys<'a> {
    pub tenant: &'a Option<TenantConfig>,
    pub tenant_match: &'a [Source],
    pub grant: &'a Grants,
    pub error_codes: &'a ErrorCodes,
}

impl CommonKeys<'_> {
    pub fn compare_with(&self, old: &Self, changes: &mut Changes) {
        let Self {
            tenant,
            tenant_match,
            grant,
            error_codes,
        } = self;
        changes.must_stay("tenant", old.tenant, tenant);
        changes.must_stay("tenant_match", old.tenant_match, tenant_match);
        changes.must_stay("grant", old.grant, grant);
        changes.harmless("error_codes", old.error_codes, error_codes);
    }
}

pub type TenantConfig = ShortOrTable<Source, TenantRule>;

/// The principals that hold each role.
pub type Grants = BTreeMap<String, OneOrMany<String>>;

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
pub struct Role {
    /// Roles that this one counts as, too.
    pub includes: OneOrMany<String>,
    /// The only methods for which holding this role counts.
    pub methods: Option<OneOrMany<ConfigMethod>>,
}
