//! Client certificates, checked against the route's CAs on each request.

use std::sync::Arc;
use std::time::Duration;

use quick_cache::sync::Cache;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::{CertificateError, DistinguishedName, Error};
use serde_json::Value;
use x509_parser::prelude::{AttributeTypeAndValue, CertificateRevocationList, FromDer, GeneralName, X509Certificate};

use super::identity::Profile;
use super::{Identity, Setup, fingerprint, sha256};
use crate::config::{CertField, Fault, auth, pem};
use crate::envelope::{Reason, Refusal};
use crate::outbound;
use crate::policy::Exchange;

const MAX_CACHED: usize = 50_000;
/// New CAs and CRLs come by a reload, which empties the cache. This bounds what else could change.
const RECHECK: Duration = Duration::from_secs(60);

/// What a client presented at the handshake. It has proved that it holds the key, and no more.
pub struct ClientChain {
    certificates: Vec<CertificateDer<'static>>,
    digest: [u8; 32],
}

impl ClientChain {
    pub fn new(certificates: Vec<CertificateDer<'static>>) -> Self {
        let digests: Vec<u8> = certificates.iter().flat_map(|der| sha256(der)).collect();
        Self { digest: sha256(&digests), certificates }
    }
}

pub struct Certificate {
    pub der: Vec<u8>,
    /// In the order of `CertField`.
    fields: [Vec<String>; 5],
}

impl Certificate {
    pub fn field(&self, field: CertField) -> &[String] {
        &self.fields[field as usize]
    }

    fn parse(der: &[u8]) -> Option<Self> {
        fn texts<'a>(values: impl Iterator<Item = &'a AttributeTypeAndValue<'a>>) -> Vec<String> {
            values.map(|value| value.as_str().unwrap_or_default().into()).collect()
        }
        let (_, certificate) = X509Certificate::from_der(der).ok()?;
        let (subject, mut dns, mut uri) = (certificate.subject(), Vec::new(), Vec::new());
        for name in certificate.subject_alternative_name().ok()?.iter().flat_map(|names| &names.value.general_names) {
            match name {
                GeneralName::DNSName(name) => dns.push((*name).into()),
                GeneralName::URI(name) => uri.push((*name).into()),
                _ => {}
            }
        }
        Some(Self {
            der: der.into(),
            fields: [
                texts(subject.iter_common_name()),
                texts(subject.iter_organization()),
                texts(subject.iter_organizational_unit()),
                dns,
                uri,
            ],
        })
    }
}

pub struct Mtls {
    profile: Profile,
    /// `None` offline, when the CA's file is not there.
    verifier: Option<Arc<dyn ClientCertVerifier>>,
    intermediates: Vec<CertificateDer<'static>>,
    cache: Cache<[u8; 32], (Arc<Identity>, Duration)>,
}

impl Mtls {
    pub(super) fn compile(setup: &mut Setup, config: &auth::Mtls, profile: Profile) -> Result<Self, Fault> {
        let (loader, at) = (&mut *setup.loader, setup.at);
        loader.ensure(
            !config.ca.is_empty(),
            &at.key("ca"),
            "`ca` must name the file of the CA that issues client certificates",
        )?;
        let roots = outbound::roots(loader, &at.key("ca"), &config.ca)?;
        setup.trust.extend(roots.roots.iter().map(|root| ("ca", fingerprint(&root.subject_public_key_info))));
        let (mut intermediates, mut crls) = (Vec::new(), Vec::new());
        for file in config.intermediates.iter() {
            intermediates.extend(loader.certificates(&at.key("intermediates"), file)?);
        }
        for file in config.crl.iter() {
            crls.extend(loader.material(&at.key("crl"), file, pem::crls)?.into_iter().flatten());
        }
        let mut issuers = Vec::new();
        for (_, crl) in crls.iter().filter_map(|der| CertificateRevocationList::from_der(der).ok()) {
            // Only the first CRL of an issuer would be consulted.
            loader.ensure(
                !issuers.contains(&crl.issuer().as_raw().to_vec()),
                &at.key("crl"),
                format!("there are two CRLs of {}; keep the newer", crl.issuer()),
            )?;
            issuers.push(crl.issuer().as_raw().to_vec());
            setup.distrust.extend(
                crl.iter_revoked_certificates()
                    .map(|entry| ("certificate", format!("{} of {}", entry.raw_serial_as_string(), crl.issuer()))),
            );
        }
        // A CA with no CRL here revokes nothing.
        let build = || {
            WebPkiClientVerifier::builder_with_provider(roots.clone().into(), crate::tls::provider())
                .with_crls(crls)
                .allow_unknown_revocation_status()
                .build()
        };
        let verifier =
            (!roots.is_empty()).then(build).transpose().map_err(|error| loader.fault(&at.key("crl"), error))?;
        Ok(Self { profile, verifier, intermediates, cache: Cache::new(MAX_CACHED) })
    }

    pub fn subjects(&self) -> Vec<DistinguishedName> {
        let intermediates = self
            .intermediates
            .iter()
            .filter_map(|der| Some(X509Certificate::from_der(der).ok()?.1.subject().as_raw().to_vec().into()));
        self.verifier.iter().flat_map(|verifier| verifier.root_hint_subjects().to_vec()).chain(intermediates).collect()
    }

    pub fn verify(&self, exchange: &Exchange, chain: &ClientChain) -> Result<Arc<Identity>, Refusal> {
        let now = exchange.now;
        if let Some((identity, _)) = self
            .cache
            .get(&chain.digest)
            .filter(|(identity, until)| now.steady < *until && identity.ensure_current(now).is_ok())
        {
            return Ok(identity);
        }
        let verifier = self
            .verifier
            .as_ref()
            .ok_or_else(|| Reason::KeysUnavailable.because("the CA is not at hand; use a stand-in identity"))?;
        let malformed = || Reason::MalformedCredential.because("the certificate cannot be read");
        let (leaf, sent) = chain.certificates.split_first().ok_or_else(malformed)?;
        let intermediates = [sent, &self.intermediates].concat();
        verifier.verify_client_cert(leaf, &intermediates, UnixTime::since_unix_epoch(now.unix)).map_err(|error| {
            use CertificateError::*;
            let reason = match &error {
                Error::InvalidCertificate(Expired | ExpiredContext { .. }) => Reason::Expired,
                Error::InvalidCertificate(NotValidYet | NotValidYetContext { .. }) => Reason::NotYetValid,
                Error::InvalidCertificate(Revoked) => Reason::Revoked,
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
        let identity = self.profile.complete(Identity {
            certificate: Some(Certificate::parse(leaf).ok_or_else(malformed)?.into()),
            expires,
            ..self.profile.blank()
        })?;
        self.cache.insert(chain.digest, (identity.clone(), now.steady + RECHECK));
        Ok(identity)
    }

    pub fn stand_in(&self, claims: &Value) -> Result<Arc<Identity>, Refusal> {
        let fields = ["cn", "o", "ou", "dns", "uri"].map(|name| {
            let values = claims[name].as_array().map_or(std::slice::from_ref(&claims[name]), Vec::as_slice);
            values.iter().filter_map(Value::as_str).map(String::from).collect()
        });
        self.profile.complete(Identity {
            certificate: Some(Certificate { der: Vec::new(), fields }.into()),
            ..self.profile.blank()
        })
    }
}
