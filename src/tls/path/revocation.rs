//! Certificates that the operator's CRLs revoke (RFC 5280 §5).
//!
//! The files are trusted as the config is, and can only refuse. So a listed serial number counts
//! whatever the list's signature, age or distribution point, and an issuer may have several lists.

use std::collections::{HashMap, HashSet};

use x509_parser::prelude::{CertificateRevocationList, FromDer, ReasonCode, RevokedCertificate};

use crate::tls::x509::der::{self, Element};
use crate::tls::x509::{CanonicalName, GeneralName, Malformed, Name, ParsedCertificate, Signed};

/// The entry extension that names another issuer than the list's (RFC 5280 §5.3.3).
const CERTIFICATE_ISSUER: &[u8] = &[0x55, 29, 29];

/// One certificate revocation list.
pub struct Crl {
    der: Vec<u8>,
    pub issuer: CanonicalName,
    pub issuer_text: String,
    /// Serial numbers, without leading zeros, by the issuer of their certificates.
    revoked: HashMap<CanonicalName, HashSet<Vec<u8>>>,
}

impl Crl {
    pub fn parse(der: &[u8]) -> Result<Self, Malformed> {
        let (_, list) = CertificateRevocationList::from_der(der).map_err(|_| der::BAD_DER)?;
        if list.iter_revoked_certificates().count() != count_entries(der)? {
            return Err(Malformed("an entry"));
        }
        let issuer = Name::parse(list.issuer().as_raw())?.canonical;

        let mut revoked = HashMap::<_, HashSet<_>>::new();
        let mut serials = revoked.entry(issuer.clone()).or_default();
        for entry in list.iter_revoked_certificates() {
            // It holds for the entries that follow, too.
            if let Some(other) = other_issuer(entry)? {
                serials = revoked.entry(other).or_default();
            }
            if !matches!(entry.reason_code(), Some((_, ReasonCode::RemoveFromCRL))) {
                serials.insert(unpadded(entry.raw_serial()).to_vec());
            }
        }

        Ok(Self {
            der: der.to_vec(),
            issuer,
            issuer_text: list.issuer().to_string(),
            revoked,
        })
    }

    /// Each revoked certificate in words, in a steady order.
    pub fn describe_entries(&self) -> Vec<String> {
        let mut entries = Vec::new();
        for (issuer, serials) in &self.revoked {
            let whose = if *issuer == self.issuer {
                "of"
            } else {
                "listed by"
            };
            for serial in serials {
                let serial = x509_parser::utils::format_serial(serial);
                entries.push(format!("{serial} {whose} {}", self.issuer_text));
            }
        }
        entries.sort();
        entries
    }

    fn lists(&self, certificate: &ParsedCertificate) -> bool {
        self.revoked
            .get(&certificate.issuer.canonical)
            .is_some_and(|serials| serials.contains(unpadded(&certificate.serial)))
    }
}

/// All the lists of one authenticator.
pub struct Revocations(pub Vec<Crl>);

impl Revocations {
    pub(super) fn lists(&self, certificate: &ParsedCertificate) -> bool {
        self.0.iter().any(|list| list.lists(certificate))
    }

    /// A root that changed its key may share its name and serial number with the one before it.
    /// So only a list that it signed itself revokes it.
    pub(super) fn lists_ca(&self, ca: &ParsedCertificate) -> bool {
        self.0
            .iter()
            .any(|list| list.lists(ca) && (!ca.is_root() || ca.has_signed(&list.der)))
    }
}

/// How many entries are encoded. x509-parser reads a list with one bad entry as an empty list.
fn count_entries(der: &[u8]) -> Result<usize, Malformed> {
    let is_time = |field: &Element| matches!(field.tag, der::UTC_TIME | der::GENERALIZED_TIME);
    let fields = Signed::parse(der)?.body.sequence()?;

    let mut from_times = fields.into_iter().skip_while(|field| !is_time(field));
    match from_times.find(|field| field.tag == der::SEQUENCE) {
        Some(entries) => Ok(entries.sequence()?.len()),
        None => Ok(0),
    }
}

fn other_issuer(entry: &RevokedCertificate) -> Result<Option<CanonicalName>, Malformed> {
    for extension in entry.extensions() {
        if extension.oid.as_bytes() == CERTIFICATE_ISSUER {
            let names = Element::parse(extension.value)?.tagged(der::SEQUENCE)?;
            return GeneralName::first_directory(names);
        }
    }
    Ok(None)
}

fn unpadded(mut serial: &[u8]) -> &[u8] {
    while let [0, rest @ ..] = serial
        && !rest.is_empty()
    {
        serial = rest;
    }
    serial
}
