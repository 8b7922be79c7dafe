//! X.509 certificates as the gateway reads them (RFC 5280).

use rustls::pki_types::CertificateDer;
use x509_parser::prelude::{AttributeTypeAndValue, FromDer, GeneralName, X509Certificate};

use crate::base::sha256;
use crate::config::CertField;

/// What a client presented at the handshake. It has proved that it holds the key, and no more.
pub struct ClientChain {
    pub certificates: Vec<CertificateDer<'static>>,
    /// Stands for the whole chain, in caches.
    pub digest: [u8; 32],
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

/// A certificate, with the fields that a `cert:` source can read.
pub struct Certificate {
    pub der: Vec<u8>,
    /// In the order of `CertField`.
    fields: [Vec<String>; 5],
}

impl Certificate {
    /// A certificate that exists only as its fields, in the order of `CertField`.
    pub fn of_fields(fields: [Vec<String>; 5]) -> Self {
        Self {
            der: Vec::new(),
            fields,
        }
    }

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
