//! Client certificates, checked against the route's CAs on each request.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use quick_cache::sync::Cache;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::{CertificateError, Error};
use serde_json::Value;
use x509_parser::prelude::{FromDer, X509Certificate};

use super::config::MtlsConfig;
use super::crl::Revoked;
use crate::auth::identity::Identity;
use crate::auth::mapping::IdentityMapping;
use crate::auth::setup::Setup;
use crate::base::fingerprint;
use crate::config::{ConfigError, members, pem};
use crate::envelope::{Reason, Refusal};
use crate::request::RequestContext;
use crate::tls::{Certificate, ClientChain};

const MAX_CACHED: usize = 50_000;
/// New CAs and CRLs come by a reload, which empties the cache. This bounds what else could change.
const RECHECK: Duration = Duration::from_secs(60);

fn subject(der: &[u8]) -> Option<Vec<u8>> {
    Some(
        X509Certificate::from_der(der)
            .ok()?
            .1
            .subject()
            .as_raw()
            .into(),
    )
}

fn issuer(der: &[u8]) -> Option<Vec<u8>> {
    Some(
        X509Certificate::from_der(der)
            .ok()?
            .1
            .issuer()
            .as_raw()
            .into(),
    )
}

pub struct Mtls {
    mapping: IdentityMapping,
    revoked: Revoked,
    /// `None` if every CA is revoked, or offline when their files are not there.
    verifier: Option<Arc<dyn ClientCertVerifier>>,
    intermediates: Vec<CertificateDer<'static>>,
    cache: Cache<[u8; 32], (Arc<Identity>, Duration)>,
}

impl Mtls {
    pub fn compile(
        setup: &mut Setup,
        config: &MtlsConfig,
        mapping: IdentityMapping,
    ) -> Result<Self, ConfigError> {
        let revoked = Revoked::compile(setup, &config.crl)?;
        let (loader, at) = (&mut *setup.loader, setup.at);
        loader.ensure(
            !config.ca.is_empty(),
            &at.key("ca"),
            "`ca` must name the file of the CA that issues client certificates",
        )?;
        let mut read = |key, files: &[PathBuf]| {
            files
                .iter()
                .map(|file| loader.certificates(&at.key(key), file))
                .collect::<Result<Vec<_>, _>>()
        };
        let (mut cas, mut intermediates) = (
            read("ca", &config.ca)?.concat(),
            read("intermediates", &config.intermediates)?.concat(),
        );
        let subjects: Vec<_> = cas
            .iter()
            .chain(&intermediates)
            .filter_map(|der| subject(der))
            .collect();
        let strays = revoked
            .issuers
            .iter()
            .filter(|(issuer, _)| !subjects.contains(issuer));
        for (_, issuer) in strays {
            let message = format!(
                "auth.{} has a CRL of {issuer}, which is none of its CAs",
                setup.name
            );
            setup.warn(
                "stray-crl",
                at.key("crl"),
                message,
                "use your CA's CRL, or list this issuer in `intermediates`",
            );
        }

        // An intermediate that was put in `ca` is trusted outright only until it, or one above it, is revoked.
        let mut ended: Vec<CertificateDer> = Vec::new();
        while let Some(index) = cas.iter().position(|der| {
            let above = issuer(der);
            above != subject(der)
                && (revoked.holds(der) || ended.iter().any(|other| subject(other) == above))
        }) {
            ended.push(cas.remove(index));
        }
        intermediates.extend(ended);
        let roots = crate::tls::roots(setup.loader, &at.key("ca"), cas)?;
        for root in &roots.roots {
            setup.trusts("ca", fingerprint(&root.subject_public_key_info));
        }
        let build = || {
            WebPkiClientVerifier::builder_with_provider(
                roots.clone().into(),
                crate::tls::provider(),
            )
            .build()
        };
        let verifier = (!roots.is_empty())
            .then(build)
            .transpose()
            .map_err(|error| setup.loader.error(&at.key("ca"), error))?;
        setup.facts.client_cas = subjects.into_iter().map(Into::into).collect();
        Ok(Self {
            mapping,
            verifier,
            intermediates,
            revoked,
            cache: Cache::new(MAX_CACHED),
        })
    }

    pub fn verify(
        &self,
        request: &RequestContext,
        chain: &ClientChain,
    ) -> Result<Arc<Identity>, Refusal> {
        let now = request.now;
        if let Some((identity, _)) = self.cache.get(&chain.digest).filter(|(identity, until)| {
            now.monotonic < *until && identity.ensure_current(now).is_ok()
        }) {
            return Ok(identity);
        }
        let verifier = self.verifier.as_ref().ok_or_else(|| {
            Reason::KeysUnavailable
                .because("the CA is revoked, or is not at hand and needs a stand-in identity")
        })?;
        let malformed = || Reason::MalformedCredential.because("the certificate cannot be read");
        let (leaf, sent) = chain.certificates.split_first().ok_or_else(malformed)?;
        Reason::Revoked.unless(!self.revoked.holds(leaf), "the certificate is revoked")?;
        let (ended, intermediates): (Vec<_>, Vec<_>) = sent
            .iter()
            .chain(&self.intermediates)
            .cloned()
            .partition(|der| self.revoked.holds(der));
        let through_ended =
            |der: &CertificateDer| ended.iter().any(|other| subject(other) == issuer(der));
        verifier
            .verify_client_cert(leaf, &intermediates, UnixTime::since_unix_epoch(now.unix))
            .map_err(|error| {
                use CertificateError::{
                    Expired, ExpiredContext, NotValidYet, NotValidYetContext, UnknownIssuer,
                };
                let reason = match &error {
                    Error::InvalidCertificate(Expired | ExpiredContext { .. }) => Reason::Expired,
                    Error::InvalidCertificate(NotValidYet | NotValidYetContext { .. }) => {
                        Reason::NotYetValid
                    }
                    Error::InvalidCertificate(UnknownIssuer)
                        if intermediates.iter().chain([leaf]).any(through_ended) =>
                    {
                        return Reason::Revoked.because(
                            "the certificate has no chain without a revoked intermediate",
                        );
                    }
                    _ => Reason::UntrustedCertificate,
                };
                reason.because(error.to_string())
            })?;
        let expires = [leaf]
            .into_iter()
            .chain(&intermediates)
            .filter_map(|der| Some(pem::not_after(der)? + 1.0))
            .filter(|time| *time > now.seconds())
            .reduce(f64::min);
        let identity = self.mapping.complete(Identity {
            certificate: Some(Certificate::parse(leaf).ok_or_else(malformed)?.into()),
            expires,
            ..self.mapping.blank()
        })?;
        self.cache
            .insert(chain.digest, (identity.clone(), now.monotonic + RECHECK));
        Ok(identity)
    }

    pub fn identify_fields(&self, claims: &Value) -> Result<Arc<Identity>, Refusal> {
        let fields = ["cn", "o", "ou", "dns", "uri"].map(|name| {
            members(&claims[name])
                .iter()
                .filter_map(Value::as_str)
                .map(String::from)
                .collect()
        });
        self.mapping.complete(Identity {
            certificate: Some(Certificate::of_fields(fields).into()),
            ..self.mapping.blank()
        })
    }
}
