//! Client certificates, checked against the route's CAs on each request.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use quick_cache::sync::Cache;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::{CertificateError, DistinguishedName, Error};
use serde_json::Value;
use x509_parser::prelude::{AttributeTypeAndValue, FromDer, GeneralName, X509Certificate};

use super::crl::Revoked;
use super::identity::Profile;
use super::{Caution, Identity, Setup, fingerprint, sha256};
use crate::config::{CertField, Fault, auth, members, pem};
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
        Self {
            digest: sha256(&digests),
            certificates,
        }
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

    pub fn parse(der: &[u8]) -> Option<Self> {
        fn texts<'a>(values: impl Iterator<Item = &'a AttributeTypeAndValue<'a>>) -> Vec<String> {
            values
                .map(|value| value.as_str().unwrap_or_default().into())
                .collect()
        }
        let (_, certificate) = X509Certificate::from_der(der).ok()?;
        let (subject, mut dns, mut uri) = (certificate.subject(), Vec::new(), Vec::new());
        for name in certificate
            .subject_alternative_name()
            .ok()?
            .iter()
            .flat_map(|names| &names.value.general_names)
        {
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
    profile: Profile,
    /// Of the CAs and intermediates, for clients that choose their certificate by its issuer.
    pub subjects: Vec<DistinguishedName>,
    revoked: Revoked,
    /// `None` if every CA is revoked, or offline when their files are not there.
    verifier: Option<Arc<dyn ClientCertVerifier>>,
    intermediates: Vec<CertificateDer<'static>>,
    cache: Cache<[u8; 32], (Arc<Identity>, Duration)>,
}

impl Mtls {
    pub(super) fn compile(
        setup: &mut Setup,
        config: &auth::Mtls,
        profile: Profile,
    ) -> Result<Self, Fault> {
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
        setup
            .cautions
            .extend(strays.map(|(_, name)| Caution::StrayCrl(name.clone())));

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
        let roots = outbound::roots(loader, &at.key("ca"), cas)?;
        setup.trust.extend(
            roots
                .roots
                .iter()
                .map(|root| ("ca", fingerprint(&root.subject_public_key_info))),
        );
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
            .map_err(|error| loader.fault(&at.key("ca"), error))?;
        let subjects = subjects.into_iter().map(Into::into).collect();
        Ok(Self {
            profile,
            verifier,
            intermediates,
            subjects,
            revoked,
            cache: Cache::new(MAX_CACHED),
        })
    }

    pub fn verify(
        &self,
        exchange: &Exchange,
        chain: &ClientChain,
    ) -> Result<Arc<Identity>, Refusal> {
        let now = exchange.now;
        if let Some((identity, _)) = self
            .cache
            .get(&chain.digest)
            .filter(|(identity, until)| now.steady < *until && identity.ensure_current(now).is_ok())
        {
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
        let identity = self.profile.complete(Identity {
            certificate: Some(Certificate::parse(leaf).ok_or_else(malformed)?.into()),
            expires,
            ..self.profile.blank()
        })?;
        self.cache
            .insert(chain.digest, (identity.clone(), now.steady + RECHECK));
        Ok(identity)
    }

    pub fn stand_in(&self, claims: &Value) -> Result<Arc<Identity>, Refusal> {
        let fields = ["cn", "o", "ou", "dns", "uri"].map(|name| {
            members(&claims[name])
                .iter()
                .filter_map(Value::as_str)
                .map(String::from)
                .collect()
        });
        self.profile.complete(Identity {
            certificate: Some(
                Certificate {
                    der: Vec::new(),
                    fields,
                }
                .into(),
            ),
            ..self.profile.blank()
        })
    }
}
