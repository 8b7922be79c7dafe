//! The client certificate method, as the rest of the gateway sees it.

use std::sync::Arc;

use futures_util::future::LocalBoxFuture;
use serde_json::Value;

use super::config::MtlsConfig;
use super::trust;
use super::verify::Mtls;
use crate::auth::identity::Identity;
use crate::auth::mapping::{Attributes, IdentityMapping, IdentitySources};
use crate::auth::method::{AuthMethod, MethodConfig, Outcome};
use crate::auth::setup::{Loaded, Setup};
use crate::config::{CertField, Changes, ConfigError, Source, is_subset};
use crate::envelope::Refusal;
use crate::request::{BodySource, RequestContext};

impl MethodConfig for MtlsConfig {
    const WARNINGS: &[&str] = &["no-client-cert", "stray-crl", "unusable-ca"];

    fn compile(&self, setup: &mut Setup) -> Result<Box<dyn AuthMethod>, ConfigError> {
        let identity = IdentitySources {
            attributes: Attributes::CertificateFields,
            principal: Some(
                self.principal
                    .clone()
                    .unwrap_or(Source::Cert(CertField::Cn)),
            ),
            roles: &self.roles,
            ..IdentitySources::default()
        };
        let mapping = IdentityMapping::compile(setup, &self.common(), identity)?;

        let is_asked_for = setup
            .listeners
            .iter()
            .any(|listener| listener.request_client_cert);
        if let Some(forwarded) = &self.forwarded {
            let header = (setup.at.key("forwarded"), forwarded.header.0.clone());
            setup.facts.proxy_headers.push(header);
        } else if !is_asked_for {
            let message = format!(
                "no listener asks for the certificates that auth.{} needs",
                setup.name
            );
            setup.warn(
                "no-client-cert",
                setup.at.clone(),
                message,
                "set request_client_cert = true on a TLS listener",
            );
        }

        let trust = trust::load(setup, self)?;
        Ok(Box::new(Mtls::new(
            setup,
            mapping,
            trust,
            self.forwarded.clone(),
        )))
    }

    fn compare_with(&self, old: &Self, _: &Loaded, changes: &mut Changes) {
        let Self {
            ca,
            intermediates,
            crl,
            forwarded,
            principal,
            roles,
            tenant: _,
            tenant_match: _,
            grant: _,
            error_codes: _,
        } = self;

        // What these files hold is compared, and not their names.
        changes.harmless("ca", &old.ca, ca);
        changes.harmless("intermediates", &old.intermediates, intermediates);

        changes.wider_unless("crl", &old.crl, crl, is_subset(&old.crl, crl));
        // Even its removal: a proxy's own certificate would then count.
        changes.must_stay("forwarded", &old.forwarded, forwarded);
        changes.must_stay("principal", &old.principal, principal);
        changes.must_stay("roles", &old.roles, roles);
    }
}

impl AuthMethod for Mtls {
    fn sources(&self) -> &[Source] {
        &[]
    }

    fn forwards_credentials(&self) -> bool {
        false
    }

    fn challenge(&self) -> &'static str {
        "Certificate"
    }

    fn authenticate<'a>(
        &'a self,
        request: &'a RequestContext<'_>,
        _: &'a mut dyn BodySource,
    ) -> LocalBoxFuture<'a, Result<Outcome, Refusal>> {
        Box::pin(async move {
            match self.identify(request)? {
                Some(identity) => Ok(Outcome::Valid(identity.into())),
                None => Ok(Outcome::Absent),
            }
        })
    }

    fn mock_identity<'a>(
        &'a self,
        _: &'a RequestContext<'_>,
        claims: &'a Value,
    ) -> LocalBoxFuture<'a, Result<Arc<Identity>, Refusal>> {
        Box::pin(async move { self.identify_fields(claims) })
    }
}
