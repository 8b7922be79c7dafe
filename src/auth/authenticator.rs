//! One `[auth.NAME]`: a method, and the checks that every method shares.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::credential::read_credential;
use super::method::{AuthMethod, Outcome};
use super::methods::AuthConfig;
use super::setup::{Facts, Loaded, Setup};
use crate::config::server::Listener;
use crate::config::{Changes, ConfigError, KeyPath, Loader, Source};
use crate::envelope::{ErrorOverrides, Reason, Refusal};
use crate::outbound::Stores;
use crate::request::{BodySource, RequestContext, StepResult};

/// A named way in, as routes refer to it.
pub struct Authenticator {
    pub name: Arc<str>,
    pub config: AuthConfig,
    pub method: Box<dyn AuthMethod>,
    pub facts: Facts,
    pub error_overrides: ErrorOverrides,
}

impl Authenticator {
    pub fn compile(
        loader: &mut Loader,
        at: &KeyPath,
        name: &str,
        config: &AuthConfig,
        stores: &Stores,
        listeners: &[Listener],
    ) -> Result<Arc<Self>, ConfigError> {
        let common = config.common();
        let error_overrides = ErrorOverrides::compile::<()>(
            loader,
            &at.key("error_codes"),
            common.error_codes,
            &BTreeMap::new(),
        )?;
        loader.ensure(
            common.tenant_match.iter().all(Source::is_sent),
            &at.key("tenant_match"),
            "this is where the request names a tenant, such as \"header:X-Tenant\"",
        )?;

        let mut setup = Setup {
            table: config,
            first_input: loader.inputs().len(),
            loader,
            at,
            name: name.into(),
            listeners,
            stores,
            facts: Facts::default(),
        };
        let method = config.compile(&mut setup)?;
        Ok(Arc::new(Self {
            name: setup.name,
            config: config.clone(),
            method,
            facts: setup.facts,
            error_overrides,
        }))
    }

    /// Makes a DPoP proof that passes one of a route's `authenticators` a used one for them all.
    pub fn share_used_proofs(authenticators: &[Arc<Self>]) {
        let all = authenticators.iter();
        let all = all.filter_map(|auth| auth.method.used_proofs());
        for one in all.clone() {
            all.clone().for_each(|other| one.share_with(other));
        }
    }

    /// Its table in the config.
    pub fn at(&self) -> KeyPath {
        KeyPath::top("auth").key(&self.name)
    }

    /// Whether the request's head has a credential where this authenticator looks for one.
    pub fn is_addressed_by(&self, request: &RequestContext<'_>) -> bool {
        let mut sources = self.method.sources().iter();
        sources.any(|source| matches!(read_credential(request, source), Ok(Some(_))))
    }

    pub async fn authenticate(
        &self,
        request: &RequestContext<'_>,
        body: &mut dyn BodySource,
    ) -> Result<Outcome, Refusal> {
        let mock = request
            .dry_run
            .and_then(|dry_run| dry_run.mock_identity_for(&self.name));
        let outcome = match (mock, request.recorded()) {
            (None, None) => self.method.authenticate(request, body).await?,
            (None, Some(recorded)) => Box::pin(self.recall(request, recorded)).await?,
            (Some(mock), _) => {
                request.trace("auth", StepResult::Note, || {
                    (
                        format!("{}: a stand-in is taken on trust", self.name),
                        Some(self.at()),
                    )
                });
                Outcome::Valid(
                    self.method
                        .mock_identity(request, &mock.claims)
                        .await?
                        .into(),
                )
            }
        };

        let named = self.config.common().tenant_match;
        if let Outcome::Valid(proof) = &outcome
            && !named.is_empty()
        {
            if let Some((log, needs)) = request.recorded().zip(request.lacks_named_tenant(named)) {
                log.leave_out("tenant_match", needs);
                return Ok(outcome);
            }

            request.load_for(named, body).await?;
            let tenant = request.read_agreed(named).one();
            let is_theirs =
                tenant.is_some() && tenant.as_deref() == proof.identity.tenant.as_deref();
            Reason::WrongTenant
                .unless(
                    is_theirs,
                    "the request does not name the credential's tenant",
                )
                .map_err(proof.identity.naming())?;
        }
        Ok(outcome)
    }

    /// What changes for callers from `old`, an authenticator of the same name.
    pub fn compare_with(&self, old: &Self) -> Changes {
        let mut changes = Changes::default();
        let loaded = Loaded {
            old: &old.facts,
            new: &self.facts,
        };
        loaded.compare(&mut changes);
        self.config
            .common()
            .compare_with(&old.config.common(), &mut changes);
        self.config.compare_with(&old.config, &loaded, &mut changes);
        changes
    }
}
