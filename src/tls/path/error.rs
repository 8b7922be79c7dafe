//! Why a certificate is not accepted.

use crate::base::clock::format_time;
use crate::tls::x509::{Malformed, ParsedCertificate, SignatureError, UnusableKey};

/// Names are the client's text, so the log gets only this many characters of one.
const MAX_NAME_SHOWN: usize = 200;

#[derive(Debug, thiserror::Error)]
pub enum PathError {
    #[error("the certificate cannot be read: {0}")]
    Unreadable(#[from] Malformed),
    #[error("the chain has more than {0} certificates")]
    TooLong(usize),
    #[error("the chain needs more than {0} signature checks")]
    TooManySignatures(usize),
    #[error("the certificate {subject:?} is refused: {problem}")]
    Refused { subject: String, problem: Problem },
}

/// What is wrong with one certificate of a path.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Problem {
    #[error("its issuer {0:?} is not a trusted CA")]
    UnknownIssuer(String),
    #[error("it is self-signed and is not in `ca`")]
    UnknownRoot,
    #[error(transparent)]
    Key(#[from] UnusableKey),
    #[error(transparent)]
    Signature(#[from] SignatureError),
    #[error("it expired at {}", format_time(*.0 as f64))]
    Expired(i64),
    #[error("it is not valid until {}", format_time(*.0 as f64))]
    NotYetValid(i64),
    #[error("it is revoked, or a CA above it is")]
    Revoked,
    #[error("it signed a certificate, but is not a CA")]
    NotCa,
    #[error("it signed a certificate, but its key usage lacks keyCertSign")]
    NoCertSign,
    #[error("it has more CAs below it than its path length allows")]
    PathLength,
    #[error("its key usage does not allow a TLS handshake")]
    KeyUsage,
    #[error("its extended key usage lacks {0}")]
    ExtendedKeyUsage(&'static str),
    #[error("its Netscape certificate type is for another use")]
    NetscapeType,
    #[error("it has the unknown critical extension {0:.100}")]
    UnknownCritical(String),
    #[error("it is a proxy certificate")]
    Proxy,
    #[error("it claims IP address blocks or AS numbers, which are not supported")]
    Resources,
    #[error("it has {0} outside the name constraints of a CA above it")]
    NameNotPermitted(&'static str),
    #[error("it has {0} that a CA above it excludes")]
    NameExcluded(&'static str),
    #[error("it has {0} that cannot be compared with the name constraints of a CA above it")]
    NameIncomparable(&'static str),
    #[error("its names need too many comparisons with name constraints")]
    TooManyComparisons,
}

impl Problem {
    pub(super) fn unknown_issuer(certificate: &ParsedCertificate) -> Self {
        // Without its algorithm, there is no telling whether it signed itself.
        if certificate.is_root() && certificate.signature_algorithm.is_none() {
            return SignatureError::Unsupported.into();
        }
        if certificate.is_root() {
            return Self::UnknownRoot;
        }
        Self::UnknownIssuer(shortened(&certificate.issuer))
    }

    pub(super) fn of(self, certificate: &ParsedCertificate) -> PathError {
        PathError::Refused {
            subject: shortened(&certificate.subject),
            problem: self,
        }
    }
}

fn shortened(name: &impl ToString) -> String {
    name.to_string().chars().take(MAX_NAME_SHOWN).collect()
}
