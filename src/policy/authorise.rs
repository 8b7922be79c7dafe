//! Roles, scopes and tenants.

use std::collections::{BTreeMap, BTreeSet};

use http::Method;

use super::exchange::{Exchange, Standing};
use crate::auth::Identity;
use crate::config::auth::Role;
use crate::config::{ConfigError, ConfigMethod, KeyPath, Loader, OneOrMany, join};
use crate::envelope::{Reason, Refusal, quote};
use crate::request::{BodySource, Extracted};

/// Each `[role.NAME]`, with everything that it includes, however indirectly.
pub struct Roles(BTreeMap<String, (BTreeSet<String>, Option<OneOrMany<ConfigMethod>>)>);

impl Roles {
    pub fn compile(loader: &Loader, config: &BTreeMap<String, Role>) -> Result<Self, ConfigError> {
        let mut roles = BTreeMap::new();
        for (name, role) in config {
            let (mut included, mut pending) = (BTreeSet::new(), role.includes.to_vec());
            while let Some(next) = pending.pop() {
                loader.ensure(
                    next != *name,
                    &KeyPath::top("role").key(name).key("includes"),
                    format!("`{name}` includes itself"),
                )?;
                if included.insert(next.clone()) {
                    pending.extend(
                        config
                            .get(&next)
                            .into_iter()
                            .flat_map(|role| role.includes.to_vec()),
                    );
                }
            }
            roles.insert(name.clone(), (included, role.methods.clone()));
        }
        Ok(Self(roles))
    }

    /// Whether holding `held` counts at all for this method.
    pub fn counts(&self, held: &str, method: &Method) -> bool {
        self.0
            .get(held)
            .and_then(|(_, methods)| methods.as_ref())
            .is_none_or(|methods| methods.iter().any(|verb| verb.covers(method)))
    }

    /// Whether holding `held` is enough, for this method, where `wanted` is asked for.
    pub fn grants(&self, held: &str, wanted: &str, method: &Method) -> bool {
        (held == wanted
            || self
                .0
                .get(held)
                .is_some_and(|(included, _)| included.contains(wanted)))
            && self.counts(held, method)
    }
}

impl Exchange<'_> {
    pub(super) async fn authorise(&mut self, body: &mut dyn BodySource) -> Result<(), Refusal> {
        // A caller whom only shadow mode let in has no identity to judge.
        if self.standing == Standing::Excused {
            return Ok(());
        }
        let outcome = self.check_permissions(body).await;
        self.unless_shadowed(outcome)
    }

    async fn check_permissions(&self, body_source: &mut dyn BodySource) -> Result<(), Refusal> {
        let keys = &self.policy.keys;
        let [roles, scopes, tenants] = [&keys.roles, &keys.scopes, &keys.tenants]
            .map(|list| list.as_deref().unwrap_or_default());
        let tenant_match = keys.tenant_match.as_ref().and_then(|form| form.table());
        let Some(identity) = self.caller.principal() else {
            let open = roles.is_empty()
                && scopes.is_empty()
                && tenants.is_empty()
                && tenant_match.is_none();
            return if open {
                Ok(())
            } else {
                self.judge(
                    "auth",
                    Err(Reason::NoCredential
                        .because("an anonymous caller has no role, scope or tenant")),
                    "",
                )
            };
        };
        if !roles.is_empty() {
            let lacking = || {
                Reason::MissingRole.because(format!(
                    "{} needs one of {}; the caller has {:?}",
                    self.request.head.method,
                    join(roles, ", "),
                    identity.roles
                ))
            };
            self.judge(
                "roles",
                self.has_role(identity, roles)
                    .then_some(())
                    .ok_or_else(lacking),
                "the caller has a listed role",
            )?;
        } else if !identity.roles.is_empty()
            && !self.every_method(|method| {
                identity
                    .roles
                    .iter()
                    .any(|held| self.gateway.roles.counts(held, method))
            })
        {
            self.judge(
                "roles",
                Err(Reason::MissingRole
                    .because("none of the caller's roles counts for this method")),
                "",
            )?;
        }
        if !scopes.is_empty() {
            let lacking = scopes
                .iter()
                .find(|scope| !identity.all_scopes && !identity.scopes.contains(scope));
            self.judge(
                "scopes",
                lacking.map_or(Ok(()), |scope| {
                    Err(Reason::MissingScope.because(format!("the caller lacks the scope {scope}")))
                }),
                "the caller has every scope",
            )?;
        }
        let tenant = self.caller.tenant();
        if !tenants.is_empty() {
            let listed = tenants.iter().any(|listed| Some(listed.as_str()) == tenant);
            self.judge(
                "tenants",
                Reason::TenantNotListed.unless(listed, "the caller's tenant is not listed"),
                "the caller's tenant is listed",
            )?;
        }
        match tenant_match {
            Some(rule) if self.has_role(identity, &rule.except_roles) => {
                self.judge("tenant_match", Ok(()), "the caller's role is excepted")
            }
            Some(rule) => {
                let outcome = self
                    .request
                    .load_for(&rule.value, body_source)
                    .await
                    .and_then(|()| match self.request.read_agreed(&rule.value) {
                        Extracted::One(named) if Some(&*named) == tenant => Ok(()),
                        Extracted::Absent if rule.optional => Ok(()),
                        Extracted::Absent => {
                            Err(Reason::TenantMismatch.because("the request names no tenant"))
                        }
                        Extracted::Unclear => Err(Reason::TenantMismatch
                            .because("the request names more than one tenant")),
                        Extracted::One(_) => Err(Reason::TenantMismatch.because(format!(
                            "{} is not the caller's tenant, {}",
                            join(rule.value.iter(), ", "),
                            tenant.map_or("which is none".into(), quote)
                        ))),
                    });
                self.judge(
                    "tenant_match",
                    outcome,
                    "the request names no tenant but the caller's",
                )
            }
            None => Ok(()),
        }
    }

    fn has_role(&self, identity: &Identity, wanted: &[String]) -> bool {
        self.every_method(|method| {
            identity.roles.iter().any(|held| {
                wanted
                    .iter()
                    .any(|wanted| self.gateway.roles.grants(held, wanted, method))
            })
        })
    }

    /// The request's method, and any that it poses as.
    fn every_method(&self, holds: impl Fn(&Method) -> bool) -> bool {
        holds(self.request.head.method)
            && self
                .request
                .head
                .overridden_methods()
                .all(|method| method.is_some_and(|method| holds(&method)))
    }
}
