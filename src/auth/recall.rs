//! An authenticator's verdict on a request from a log, which holds no credential.

use std::sync::Arc;

use serde_json::Value;

use super::authenticator::Authenticator;
use super::identity::Identity;
use super::method::Outcome;
use crate::envelope::Refusal;
use crate::request::{
    Recorded, RecordedCaller, RecordedCredential, RecordedTenant, RequestContext,
};

impl Authenticator {
    /// A credential is taken to be as good, or as bad, as it was.
    pub(super) async fn recall(
        &self,
        request: &RequestContext<'_>,
        recorded: &Recorded,
    ) -> Result<Outcome, Refusal> {
        let caller = match &recorded.credential {
            RecordedCredential::Absent => return Ok(Outcome::Absent),
            RecordedCredential::Refused(reason) => return Err(reason.because("as the log says")),
            RecordedCredential::Proved(caller) => caller,
        };
        let is_principal = caller.auth == *self.name;
        if !is_principal && !caller.also_auth.iter().any(|name| *name == *self.name) {
            return Ok(Outcome::Absent);
        }
        recorded.leave_out("auth", "signatures and claims");

        let identity = match self.method.claims_of(&caller.principal) {
            Some(claims) if is_principal => self.method.mock_identity(request, &claims).await?,
            _ => self.as_logged(caller),
        };
        Ok(Outcome::Valid(identity.into()))
    }

    /// With the roles that `grant` gives now, beside those that were logged.
    fn as_logged(&self, caller: &RecordedCaller) -> Arc<Identity> {
        let mut roles = caller.roles.clone().unwrap_or_default();
        for (role, principals) in self.config.common().grant {
            if principals.contains(&caller.principal) && !roles.contains(role) {
                roles.push(role.clone());
            }
        }

        Arc::new(Identity {
            auth: self.name.clone(),
            principal: caller.principal.clone(),
            tenant: match &caller.tenant {
                RecordedTenant::Named(tenant) => Some(tenant.clone()),
                RecordedTenant::None | RecordedTenant::Unknown => None,
            },
            roles,
            scopes: caller.scopes.clone().unwrap_or_default(),
            all_scopes: caller.all_scopes,
            claims: Value::Null,
            certificate: None,
            copied_headers: None,
            expires: None,
            leeway: 0.0,
            passed: Identity::counter_of(&self.name),
            has_confirmation: Default::default(),
        })
    }
}
