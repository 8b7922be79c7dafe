//! How an authenticator reads a principal, a tenant, roles and scopes from what it has verified.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use prometheus::IntCounter;
use regex::Regex;
use serde_json::Value;

use super::identity::Identity;
use super::setup::{Lacks, Setup};
use crate::config::auth::{CommonKeys, EmptyScopes, TenantConfig};
use crate::config::{ConfigError, KeyPath, ShortOrTable, Source};
use crate::envelope::{CredentialHolder, Reason, Refusal};

/// What a method's credentials hold beside a principal, and so which sources can be believed.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Attributes {
    #[default]
    None,
    Claims,
    CertificateFields,
}

/// Where the parts of an identity stand in a method's credentials. By default the method itself
/// names the principal, and there is nothing more.
#[derive(Default)]
pub struct IdentitySources<'c> {
    pub attributes: Attributes,
    pub principal: Option<Source>,
    pub roles: &'c [Source],
    pub roles_separator: Option<&'c str>,
    pub scopes: &'c [Source],
    pub empty_scopes: EmptyScopes,
}

/// An authenticator's rules for making an [`Identity`].
pub struct IdentityMapping {
    auth: Arc<str>,
    principal: Source,
    tenant: Option<TenantMapping>,
    roles: Vec<Source>,
    roles_separator: Option<String>,
    scopes: Vec<Source>,
    pub empty_scopes: EmptyScopes,
    /// Roles by principal.
    granted: HashMap<String, Vec<String>>,
    passed: IntCounter,
}

impl IdentityMapping {
    pub fn compile(
        setup: &mut Setup,
        common: &CommonKeys,
        sources: IdentitySources,
    ) -> Result<Self, ConfigError> {
        setup.loader.ensure(
            sources.roles_separator != Some(""),
            &setup.at.key("roles_separator"),
            "this value is empty",
        )?;
        let tenant = match common.tenant {
            Some(config) => Some(TenantMapping::compile(setup, config)?),
            None => None,
        };

        let mut granted: HashMap<String, Vec<String>> = HashMap::new();
        for (role, principals) in common.grant {
            for principal in principals.iter() {
                granted
                    .entry(principal.clone())
                    .or_default()
                    .push(role.clone());
            }
        }

        let mapping = Self {
            auth: setup.name.clone(),
            principal: sources.principal.unwrap_or(Source::Principal),
            tenant,
            roles: sources.roles.to_vec(),
            roles_separator: sources.roles_separator.map(String::from),
            scopes: sources.scopes.to_vec(),
            empty_scopes: sources.empty_scopes,
            granted,
            passed: Identity::counter_of(&setup.name),
        };
        mapping.ensure_verified_sources(setup, sources.attributes)?;

        setup.facts.lacks = Lacks {
            tenant: mapping.tenant.is_none(),
            roles: mapping.roles.is_empty() && mapping.granted.is_empty(),
            scopes: mapping.scopes.is_empty(),
            claims: sources.attributes != Attributes::Claims,
            certificate: sources.attributes != Attributes::CertificateFields,
        };
        Ok(mapping)
    }

    /// A client could name itself anything through a source that the credential does not vouch for.
    fn ensure_verified_sources(
        &self,
        setup: &Setup,
        attributes: Attributes,
    ) -> Result<(), ConfigError> {
        let is_verified = |source: &Source| match source {
            Source::Principal => true,
            Source::Claim(_) => attributes == Attributes::Claims,
            Source::Cert(_) => attributes == Attributes::CertificateFields,
            _ => false,
        };
        let tenant = self
            .tenant
            .as_ref()
            .map_or(&[][..], |tenant| std::slice::from_ref(&tenant.from));
        let keys = [
            ("principal", std::slice::from_ref(&self.principal)),
            ("tenant", tenant),
            ("roles", &self.roles),
            ("scopes", &self.scopes),
        ];

        for (key, sources) in keys {
            if let Some(source) = sources.iter().find(|source| !is_verified(source)) {
                let message =
                    format!("`{key}` must come from the credential itself, and {source} does not");
                let help = "to compare a tenant that the request names with the credential's, use `tenant_match`";
                return Err(setup.loader.error(&setup.at.key(key), message).help(help));
            }
        }
        Ok(())
    }

    /// An identity with nothing in it yet, for a method to fill in what it verified.
    pub fn blank(&self) -> Identity {
        Identity {
            auth: self.auth.clone(),
            principal: String::new(),
            tenant: None,
            roles: Vec::new(),
            scopes: Vec::new(),
            all_scopes: false,
            claims: Value::Null,
            certificate: None,
            copied_headers: None,
            expires: None,
            leeway: 0.0,
            passed: self.passed.clone(),
            has_confirmation: Default::default(),
        }
    }

    /// Reads the principal, the tenant, the roles and the scopes from what the method filled in.
    pub fn complete(&self, mut identity: Identity) -> Result<Arc<Identity>, Refusal> {
        let Some(principal) = identity.read(&self.principal).one() else {
            return Err(Reason::NoPrincipal.because(format!(
                "the credential has no single value for {}",
                self.principal
            )));
        };
        identity.principal = principal.into();

        if let Some(rule) = &self.tenant {
            let no_tenant = || Reason::NoTenant.because(format!("{} gives no tenant", rule.from));
            identity.tenant = Some(self.tenant_of(&identity).ok_or_else(no_tenant)?);
        }

        let separator = self.roles_separator.as_deref();
        let roles = identity.list(&self.roles, |claim| roles_in(claim, separator));
        identity.roles.extend(roles);
        if let Some(granted) = self.granted.get(&identity.principal) {
            identity.roles.extend_from_slice(granted);
        }

        identity
            .scopes
            .extend(identity.list(&self.scopes, scopes_in));
        if self.empty_scopes == EmptyScopes::All && identity.scopes.is_empty() {
            identity.all_scopes |= self
                .scopes
                .iter()
                .any(|source| is_empty_list(source, &identity.claims));
        }
        Ok(Arc::new(identity))
    }

    /// Whom a genuine credential names, though it is not [complete](Self::complete).
    pub fn holder_of(&self, identity: &Identity) -> Option<CredentialHolder> {
        Some(CredentialHolder {
            auth: self.auth.clone(),
            principal: identity.read(&self.principal).one()?.into(),
            tenant: self.tenant_of(identity),
        })
    }

    /// The tenant that a credential names, which may be asked before it is verified.
    pub fn tenant_of(&self, identity: &Identity) -> Option<String> {
        let rule = self.tenant.as_ref()?;
        let source = if rule.from == Source::Principal {
            &self.principal
        } else {
            &rule.from
        };
        rule.apply(identity.read(source).one()?)
    }
}

/// A claim holds one role, a list of them, or an object with one for each key.
fn roles_in(claim: &Value, separator: Option<&str>) -> Vec<String> {
    match (claim, separator) {
        (Value::String(text), Some(separator)) => text
            .split(separator)
            .map(|role| role.trim().into())
            .collect(),
        (Value::Array(list), _) => list.iter().filter_map(role_name).collect(),
        (Value::Object(roles), _) => {
            let held = roles.iter().filter(|(_, value)| says_held(value));
            held.map(|(role, _)| role.clone()).collect()
        }
        (one, _) => role_name(one).into_iter().collect(),
    }
}

fn role_name(value: &Value) -> Option<String> {
    match value {
        Value::String(name) => Some(name.clone()),
        Value::Number(id) if !id.is_f64() => Some(id.to_string()),
        _ => None,
    }
}

/// `{"admin": false}` must not make an admin, nor must `"no"`, `0`, `[]` or `{}`.
fn says_held(value: &Value) -> bool {
    match value {
        Value::Bool(held) => *held,
        Value::Object(places) => !places.is_empty(),
        Value::Array(places) => !places.is_empty(),
        Value::Null | Value::Number(_) | Value::String(_) => false,
    }
}

/// A string of scopes is split at its spaces (RFC 6749 §3.3).
fn scopes_in(claim: &Value) -> Vec<String> {
    match claim {
        Value::String(text) => text.split(' ').map(String::from).collect(),
        Value::Array(list) => list
            .iter()
            .filter_map(Value::as_str)
            .map(String::from)
            .collect(),
        _ => Vec::new(),
    }
}

/// Only a list that is there and empty counts: a missing or mistyped claim must not grant everything.
fn is_empty_list(source: &Source, claims: &Value) -> bool {
    let Source::Claim(path) = source else {
        return false;
    };
    path.find(claims)
        .and_then(Value::as_array)
        .is_some_and(Vec::is_empty)
}

/// A regular expression for a whole value, whose first group is `part`.
pub fn whole_value_pattern(
    setup: &Setup,
    at: &KeyPath,
    text: &str,
    part: &str,
) -> Result<Regex, ConfigError> {
    // Alone first, so that a stray parenthesis cannot break out of the anchors.
    let anchored = Regex::new(text)
        .and_then(|_| Regex::new(&format!("^(?:{text})$")))
        .map_err(|error| setup.loader.error(at, error))?;
    setup.loader.ensure(
        anchored.captures_len() > 1,
        at,
        format!("the pattern needs a group, in parentheses, for {part}"),
    )?;
    Ok(anchored)
}

/// The `tenant` key: a source's value, through a pattern and then a table where those are given.
struct TenantMapping {
    from: Source,
    pattern: Option<Regex>,
    table: Option<BTreeMap<String, String>>,
}

impl TenantMapping {
    fn compile(setup: &Setup, config: &TenantConfig) -> Result<Self, ConfigError> {
        let rule = match config {
            ShortOrTable::Short(from) => {
                return Ok(Self {
                    from: from.clone(),
                    pattern: None,
                    table: None,
                });
            }
            ShortOrTable::Table(rule) => rule,
        };

        let at = setup.at.key("tenant");
        let pattern = match &rule.pattern {
            Some(text) => Some(whole_value_pattern(setup, &at, text, "the tenant")?),
            None => None,
        };
        Ok(Self {
            from: rule.from.clone(),
            pattern,
            table: rule.table.clone(),
        })
    }

    fn apply(&self, value: Cow<str>) -> Option<String> {
        let mut tenant = &*value;
        if let Some(pattern) = &self.pattern {
            tenant = pattern.captures(tenant)?.get(1)?.as_str();
        }
        if let Some(table) = &self.table {
            tenant = table.get(tenant)?;
        }
        (!tenant.is_empty()).then(|| tenant.into())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn roles_come_in_the_shapes_that_issuers_give_them() {
        for (claim, separator, roles) in [
            (json!("a,b c"), None, &["a,b c"][..]),
            (json!("a, b"), Some(","), &["a", "b"]),
            (json!(["a,b"]), Some(","), &["a,b"]),
            (json!(7), None, &["7"]),
            (json!(["a", 7, 1.5, true, null, ["b"]]), None, &["a", "7"]),
            (
                json!({ "a": { "1": "acme" }, "b": true, "c": ["acme"] }),
                None,
                &["a", "b", "c"],
            ),
            (
                json!({ "a": false, "b": null, "c": 0, "d": "no", "e": [], "f": {} }),
                None,
                &[],
            ),
            (json!(true), None, &[]),
        ] {
            assert_eq!(roles_in(&claim, separator), roles, "{claim}");
        }
    }
}
