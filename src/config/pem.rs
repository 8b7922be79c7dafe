//! Certificates, keys and CRLs from PEM text (RFC 7468) or bare DER.

use ::pem::Pem;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use x509_parser::prelude::{FromDer, X509Certificate};

use super::{ConfigError, DecodeError, decode, join};

/// Why a file does not hold the certificates or the key that it should.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum PemError {
    #[error(transparent)]
    NotText(#[from] DecodeError),
    #[error("the key is encrypted; decrypt it with `openssl pkey`")]
    Encrypted,
    #[error("a PEM block is damaged")]
    Damaged,
    #[error("a PEM block is cut short")]
    Truncated,
    #[error("expected a {expected} block, found {found}")]
    WrongLabel { expected: String, found: String },
    #[error("a certificate is not valid X.509")]
    InvalidCertificate,
    #[error("the private key is not PKCS#1, SEC1 or PKCS#8")]
    InvalidKey,
}

impl From<PemError> for ConfigError {
    fn from(error: PemError) -> Self {
        Self::new(error)
    }
}

/// The contents of each block whose label ends in one of `labels`. Text around them is ignored
/// (RFC 7468 §2).
pub fn blocks(bytes: &[u8], labels: &[&str]) -> Result<Vec<Vec<u8>>, PemError> {
    if is_der(bytes) {
        return Ok(vec![bytes.to_vec()]);
    }

    let all = parse(&decode(bytes)?)?;
    let is_wanted = |block: &Pem| labels.iter().any(|label| block.tag().ends_with(label));
    if !all.iter().any(is_wanted) {
        let mut found = join(all.iter().map(Pem::tag), ", ");
        if found.is_empty() {
            found = "no PEM block".into();
        }
        let expected = labels.join(" or ");
        return Err(PemError::WrongLabel { expected, found });
    }

    Ok(all
        .into_iter()
        .filter(is_wanted)
        .map(Pem::into_contents)
        .collect())
}

/// Whether the bytes open as an ASN.1 SEQUENCE, with its length in the long or the short form.
fn is_der(bytes: &[u8]) -> bool {
    match bytes {
        [0x30, 0x81..=0x83, ..] => true,
        [0x30, length, rest @ ..] => usize::from(*length) == rest.len(),
        _ => false,
    }
}

/// Every block, whatever indentation and blank lines pasting has added.
fn parse(text: &str) -> Result<Vec<Pem>, PemError> {
    let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
    let text = join(lines, "\n");
    if text.contains("BEGIN ENCRYPTED") || text.contains("Proc-Type: 4,ENCRYPTED") {
        return Err(PemError::Encrypted);
    }

    let all = ::pem::parse_many(&text).map_err(|_| PemError::Damaged)?;
    if all.len() != text.matches("-----BEGIN ").count() {
        return Err(PemError::Truncated);
    }
    Ok(all)
}

/// One or more X.509 certificates, in the file's order.
pub fn certificates(bytes: &[u8]) -> Result<Vec<CertificateDer<'static>>, PemError> {
    let chain = blocks(bytes, &["CERTIFICATE"])?;
    if chain.iter().any(|der| not_after(der).is_none()) {
        return Err(PemError::InvalidCertificate);
    }
    Ok(chain.into_iter().map(Into::into).collect())
}

/// A key in PKCS#1, SEC1 or PKCS#8.
pub fn private_key(bytes: &[u8]) -> Result<PrivateKeyDer<'static>, PemError> {
    let der = blocks(bytes, &["PRIVATE KEY"])?.swap_remove(0);
    der.try_into().map_err(|_| PemError::InvalidKey)
}

/// When a certificate expires, in Unix seconds.
pub fn not_after(der: &[u8]) -> Option<f64> {
    let (_, certificate) = X509Certificate::from_der(der).ok()?;
    Some(certificate.validity().not_after.timestamp() as f64)
}

#[cfg(test)]
mod tests {
    use super::*;

    const BLOCK: &str = "-----BEGIN X509 CRL-----\nAQID\n-----END X509 CRL-----\n";

    #[test]
    fn a_block_is_found_among_other_text() {
        for text in [
            BLOCK.into(),
            format!("note\n{BLOCK}note"),
            BLOCK.replace('\n', "\r\n\r\n  "),
        ] {
            assert_eq!(blocks(text.as_bytes(), &["CRL"]), Ok(vec![vec![1, 2, 3]]));
        }
    }

    #[test]
    fn a_bad_file_says_why() {
        for (text, message) in [
            (BLOCK.into(), "expected a KEY block, found X509 CRL"),
            (String::new(), "found no PEM block"),
            (BLOCK.replace("AQID", "A!"), "damaged"),
            (format!("{BLOCK}-----BEGIN KEY-----"), "cut short"),
            (BLOCK.replace("X509", "ENCRYPTED"), "encrypted"),
        ] {
            let error = blocks(text.as_bytes(), &["KEY"]).unwrap_err();
            assert!(error.to_string().contains(message), "{error}");
        }
    }
}
