//! Who a verified credential says its holder is.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::sync::Arc;

use prometheus::IntCounter;
use regex::Regex;
use serde_json::Value;

use super::Setup;
use super::mtls::Certificate;
use crate::clock::{Now, roughly};
use crate::config::auth::{Auth, EmptyScopes};
use crate::config::{CertField, ClaimPath, Fault, Form, Source};
use crate::envelope::{Reason, Refusal, quote};
use crate::observe::METRICS;
use crate::policy::Found;

pub struct Identity {
    pub auth: Arc<str>,
    pub principal: String,
    pub tenant: Option<String>,
    pub roles: Vec<String>,
    pub scopes: Vec<String>,
    pub all_scopes: bool,
    pub claims: Value,
    pub certificate: Option<Box<Certificate>>,
    /// In Unix seconds, leeway included.
    pub expires: Option<f64>,
    /// Its authenticator's series of `auth_total`.
    pub passed: IntCounter,
}

impl Identity {
    pub fn read(&self, source: &Source) -> Found<'_> {
        match source {
            Source::Principal => Found::text(&self.principal),
            Source::Claim(path) => Found::json(path.find(&self.claims)),
            Source::Cert(field) => {
                match self
                    .certificate
                    .as_ref()
                    .map_or(&[][..], |certificate| certificate.field(*field))
                {
                    [] => Found::Absent,
                    [one] => Found::text(one),
                    // Alternative names come in a list by design, and the first is the main one.
                    [first, ..] if *field == CertField::Dns => Found::text(first),
                    _ => Found::Unclear,
                }
            }
            _ => Found::Absent,
        }
    }

    pub(super) fn ensure_current(&self, now: Now) -> Result<(), Refusal> {
        ensure_current(self.expires, now)
    }

    /// Every string that these sources hold. A string of scopes is split at its spaces; a role is not.
    fn list(&self, sources: &[Source], split: bool) -> Vec<String> {
        let mut all = Vec::new();
        for source in sources {
            match (source, &self.certificate) {
                (Source::Cert(field), Some(certificate)) => {
                    all.extend_from_slice(certificate.field(*field))
                }
                (Source::Claim(path), _) => match path.find(&self.claims) {
                    Some(Value::String(text)) if split => {
                        all.extend(text.split(' ').map(String::from))
                    }
                    Some(Value::String(text)) => all.push(text.clone()),
                    Some(Value::Array(list)) => {
                        all.extend(list.iter().filter_map(Value::as_str).map(String::from))
                    }
                    _ => {}
                },
                _ => {}
            }
        }
        all.retain(|member| !member.is_empty());
        all
    }
}

pub(super) fn ensure_current(expires: Option<f64>, now: Now) -> Result<(), Refusal> {
    match expires.map(|expires| now.seconds() - expires) {
        Some(late) if late >= 0.0 => {
            Err(Reason::Expired.because(format!("the credential expired {} ago", roughly(late))))
        }
        _ => Ok(()),
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "principal {}", quote(&self.principal))?;
        self.tenant
            .iter()
            .try_for_each(|tenant| write!(f, ", tenant {}", quote(tenant)))?;
        let lists = [("roles", &self.roles), ("scopes", &self.scopes)];
        lists
            .iter()
            .filter(|(_, list)| !list.is_empty())
            .try_for_each(|(name, list)| write!(f, ", {name} {list:?}"))
    }
}

/// How an authenticator reads an identity from what it verified.
pub struct Profile {
    auth: Arc<str>,
    principal: Source,
    tenant: Option<TenantRule>,
    roles: Vec<Source>,
    scopes: Vec<Source>,
    pub empty_scopes_grant_all: bool,
    /// Roles by principal.
    granted: HashMap<String, Vec<String>>,
    passed: IntCounter,
}

struct TenantRule {
    from: Source,
    pattern: Option<Regex>,
    table: Option<BTreeMap<String, String>>,
}

impl Profile {
    pub(super) fn compile(setup: &Setup, config: &Auth) -> Result<Self, Fault> {
        let (loader, at, common) = (&*setup.loader, setup.at, config.common());
        let (principal, roles, scopes, empty) = match config {
            Auth::Jwt(auth) => (
                auth.principal
                    .clone()
                    .unwrap_or(Source::Claim(ClaimPath("sub".into()))),
                auth.roles.to_vec(),
                auth.scopes.to_vec(),
                auth.empty_scopes,
            ),
            Auth::Mtls(auth) => (
                auth.principal
                    .clone()
                    .unwrap_or(Source::Cert(CertField::Cn)),
                auth.roles.to_vec(),
                Vec::new(),
                EmptyScopes::None,
            ),
            Auth::ApiKey(auth) => (Source::Principal, Vec::new(), Vec::new(), auth.empty_scopes),
            Auth::Nip98(_) => (Source::Principal, Vec::new(), Vec::new(), EmptyScopes::None),
        };
        let tenant = match common.tenant {
            None => None,
            Some(Form::Short(from)) => Some(TenantRule {
                from: from.clone(),
                pattern: None,
                table: None,
            }),
            Some(Form::Table(rule)) => {
                let pattern = rule
                    .pattern
                    .as_ref()
                    .map(|pattern| {
                        Regex::new(pattern).and_then(|_| Regex::new(&format!("^(?:{pattern})$")))
                    })
                    .transpose();
                let pattern = pattern.map_err(|error| loader.fault(&at.key("tenant"), error))?;
                loader.ensure(
                    pattern
                        .as_ref()
                        .is_none_or(|pattern| pattern.captures_len() > 1),
                    &at.key("tenant"),
                    "the pattern needs a group, in parentheses, for the tenant",
                )?;
                Some(TenantRule {
                    from: rule.from.clone(),
                    pattern,
                    table: rule.table.clone(),
                })
            }
        };
        let signed = |source: &Source| match source {
            Source::Claim(_) => matches!(config, Auth::Jwt(_) | Auth::ApiKey(_)),
            Source::Cert(_) => matches!(config, Auth::Mtls(_)),
            source => *source == Source::Principal,
        };
        let tenant_source = tenant.as_ref().map(|rule| rule.from.clone());
        for (key, sources) in [
            ("principal", std::slice::from_ref(&principal)),
            ("tenant", tenant_source.as_slice()),
            ("roles", &roles),
            ("scopes", &scopes),
        ] {
            if let Some(source) = sources.iter().find(|source| !signed(source)) {
                let fault = loader.fault(
                    &at.key(key),
                    format!("`{key}` must come from the credential itself, and {source} does not"),
                );
                return Err(
                    fault.mend("to compare a tenant that the request names with the credential's, use `tenant_match`")
                );
            }
        }
        let mut granted: HashMap<String, Vec<String>> = HashMap::new();
        for (role, principal) in common.grant.iter().flat_map(|(role, principals)| {
            principals.iter().map(move |principal| (role, principal))
        }) {
            let principal = if matches!(config, Auth::Nip98(_)) {
                super::nip98::pubkey(principal)
            } else {
                Ok(principal.clone())
            };
            granted
                .entry(principal.map_err(|cause| loader.fault(&at.key("grant").key(role), cause))?)
                .or_default()
                .push(role.clone());
        }
        let passed = METRICS
            .auth
            .with_label_values(&[&setup.name, "passed", "ok"]);
        Ok(Self {
            auth: setup.name.clone(),
            principal,
            tenant,
            roles,
            scopes,
            empty_scopes_grant_all: empty == EmptyScopes::All,
            granted,
            passed,
        })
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
            expires: None,
            passed: self.passed.clone(),
        }
    }

    pub fn complete(&self, mut identity: Identity) -> Result<Arc<Identity>, Refusal> {
        let principal = identity.read(&self.principal).one();
        identity.principal = principal
            .ok_or_else(|| {
                Reason::NoPrincipal.because(format!(
                    "the credential has no single value for {}",
                    self.principal
                ))
            })?
            .into();
        if let Some(rule) = &self.tenant {
            identity.tenant = Some(self.tenant_of(&identity).ok_or_else(|| {
                Reason::NoTenant.because(format!("{} gives no tenant", rule.from))
            })?);
        }
        identity.roles.extend(identity.list(&self.roles, false));
        identity.roles.extend(
            self.granted
                .get(&identity.principal)
                .into_iter()
                .flatten()
                .cloned(),
        );
        identity.scopes.extend(identity.list(&self.scopes, true));
        // Only a list that is there and empty: a missing or mistyped claim must not grant everything.
        let is_empty_list = |source: &Source| matches!(source, Source::Claim(path) if path.find(&identity.claims).and_then(Value::as_array).is_some_and(Vec::is_empty));
        identity.all_scopes |= self.empty_scopes_grant_all
            && identity.scopes.is_empty()
            && self.scopes.iter().any(is_empty_list);
        Ok(Arc::new(identity))
    }

    pub fn tenant_of(&self, identity: &Identity) -> Option<String> {
        let rule = self.tenant.as_ref()?;
        let value = identity
            .read(if rule.from == Source::Principal {
                &self.principal
            } else {
                &rule.from
            })
            .one()?;
        let value = match &rule.pattern {
            Some(pattern) => pattern.captures(&value)?.get(1)?.as_str(),
            None => &value,
        };
        rule.table
            .as_ref()
            .map_or(Some(value.into()), |table| table.get(value).cloned())
            .filter(|tenant| !tenant.is_empty())
    }
}
