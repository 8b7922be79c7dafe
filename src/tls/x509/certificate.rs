//! One certificate, of any version (RFC 5280 §4.1).

use x509_parser::nom::Parser;
use x509_parser::prelude::X509CertificateParser;

use super::algorithm::SignatureAlgorithm;
use super::der::{self, Element, Malformed};
use super::extensions::Extensions;
use super::key::{PublicKey, UnusableKey};
use super::name::Name;
use super::signature::Signed;

/// All that validation needs of a certificate. Nothing in it has been verified.
pub struct ParsedCertificate {
    pub der: Vec<u8>,
    pub is_version_1: bool,
    pub serial: Vec<u8>,
    pub issuer: Name,
    pub subject: Name,
    /// The subject as it is encoded.
    pub subject_der: Vec<u8>,
    /// In Unix seconds.
    pub not_before: i64,
    pub not_after: i64,
    pub key: Result<PublicKey, UnusableKey>,
    pub extensions: Extensions,
    /// `None` if it is not one that is accepted.
    pub signature_algorithm: Option<SignatureAlgorithm>,
}

impl ParsedCertificate {
    pub fn parse(der: &[u8]) -> Result<Self, Malformed> {
        let signed = Signed::parse(der)?;
        let extension_count = check_encoding(&signed)?;
        let (_, certificate) = X509CertificateParser::new()
            .with_deep_parse_extensions(false)
            .parse(der)
            .map_err(|_| der::BAD_DER)?;
        if certificate.extensions().len() != extension_count {
            return Err(Malformed("the list of extensions"));
        }

        Ok(Self {
            der: der.to_vec(),
            is_version_1: certificate.version().0 == 0,
            serial: certificate.raw_serial().to_vec(),
            issuer: Name::parse(certificate.issuer().as_raw())?,
            subject: Name::parse(certificate.subject().as_raw())?,
            subject_der: certificate.subject().as_raw().to_vec(),
            not_before: certificate.validity().not_before.timestamp(),
            not_after: certificate.validity().not_after.timestamp(),
            key: PublicKey::parse(certificate.public_key().raw),
            extensions: Extensions::parse(certificate.extensions())?,
            signature_algorithm: SignatureAlgorithm::parse(signed.algorithm),
        })
    }

    /// RFC 5280 §6.1: its subject and its issuer are the same name.
    pub fn is_self_issued(&self) -> bool {
        self.subject.canonical == self.issuer.canonical
    }

    /// Whether it names itself as its issuer. Such a certificate ends a path.
    pub fn is_root(&self) -> bool {
        self.names_as_issuer(self)
    }

    /// Whether `other` fits all that this certificate says of its issuer: the name, the
    /// identifiers (RFC 5280 §4.2.1.1) and the kind of key. The signature is not checked.
    pub fn names_as_issuer(&self, other: &Self) -> bool {
        fn agree<T: PartialEq>(one: Option<&T>, other: Option<&T>) -> bool {
            one.zip(other).is_none_or(|(one, other)| one == other)
        }
        let authority = &self.extensions.authority;
        let key_suits = match (self.signature_algorithm, &other.key) {
            (Some(algorithm), Ok(key)) => algorithm.suits(key.kind),
            // The check of the signature will name what is unsupported.
            _ => true,
        };

        self.issuer.canonical == other.subject.canonical
            && agree(authority.key_id.as_ref(), other.extensions.key_id.as_ref())
            && agree(authority.serial.as_ref(), Some(&other.serial))
            && agree(authority.issuer.as_ref(), Some(&other.issuer.canonical))
            && key_suits
    }

    /// Whether its key made the signature of `der`, which is a certificate or a CRL.
    pub fn has_signed(&self, der: &[u8]) -> bool {
        match (Signed::parse(der), &self.key) {
            (Ok(signed), Ok(key)) => signed.verify(key).is_ok(),
            _ => false,
        }
    }
}

/// Checks the rules of encoding that x509-parser lets pass, and counts the extensions.
fn check_encoding(signed: &Signed) -> Result<usize, Malformed> {
    let fields = signed.body.sequence()?;
    let after_version = match &fields[..] {
        [Element { tag: 0xa0, .. }, rest @ ..] => rest,
        all => all,
    };
    let [
        serial,
        algorithm,
        _issuer,
        validity,
        _subject,
        _key,
        optional @ ..,
    ] = after_version
    else {
        return Err(der::BAD_DER);
    };
    serial.integer()?;

    // RFC 5280 §4.1.1.2.
    if algorithm.raw != signed.algorithm.raw {
        return Err(Malformed("the signature algorithm"));
    }

    // RFC 5280 §4.1.2.5: in UTC, with seconds and no fraction.
    for time in validity.sequence()? {
        let is_plain = matches!(
            (time.tag, time.contents.len(), time.contents.last()),
            (der::UTC_TIME, 13, Some(b'Z')) | (der::GENERALIZED_TIME, 15, Some(b'Z'))
        );
        if !is_plain {
            return Err(Malformed("the validity"));
        }
    }

    // Unique identifiers, then extensions. A field out of place could hide the extensions.
    let tags: Vec<u8> = optional.iter().map(|field| field.tag).collect();
    let are_known = tags.iter().all(|tag| matches!(tag, 0x81 | 0x82 | 0xa3));
    if !are_known || !tags.is_sorted_by(|one, next| one < next) {
        return Err(der::BAD_DER);
    }
    match optional.last() {
        Some(list) if list.tag == 0xa3 => Ok(Element::parse(list.contents)?.sequence()?.len()),
        _ => Ok(0),
    }
}
