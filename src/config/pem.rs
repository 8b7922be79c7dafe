//! Certificates, keys and CRLs from PEM text or bare DER.

use ::pem::Pem;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use x509_parser::prelude::{FromDer, X509Certificate};

use super::{decode, join};

/// The contents of each block whose label ends in one of `labels`. Text around them is ignored.
pub fn blocks(bytes: &[u8], labels: &[&str]) -> Result<Vec<Vec<u8>>, String> {
    if matches!(bytes, [0x30, 0x81..=0x83, ..])
        || matches!(bytes, [0x30, length, rest @ ..] if usize::from(*length) == rest.len())
    {
        return Ok(vec![bytes.to_vec()]);
    }
    let text = join(
        decode(bytes)?
            .lines()
            .map(str::trim)
            .filter(|line| !line.is_empty()),
        "\n",
    );
    if text.contains("BEGIN ENCRYPTED") || text.contains("Proc-Type: 4,ENCRYPTED") {
        return Err("the key is encrypted; decrypt it with `openssl pkey`".into());
    }
    let all = ::pem::parse_many(&text).map_err(|_| "a PEM block is damaged")?;
    if all.len() != text.matches("-----BEGIN ").count() {
        return Err("a PEM block is cut short".into());
    }
    let found = join(all.iter().map(Pem::tag), ", ");
    let wanted: Vec<_> = all
        .into_iter()
        .filter(|block| labels.iter().any(|label| block.tag().ends_with(label)))
        .collect();
    if wanted.is_empty() {
        let found = if found.is_empty() {
            "no PEM block"
        } else {
            &found
        };
        return Err(format!(
            "expected a {} block, found {found}",
            labels.join(" or ")
        ));
    }
    Ok(wanted.into_iter().map(Pem::into_contents).collect())
}

pub fn certificates(bytes: &[u8]) -> Result<Vec<CertificateDer<'static>>, String> {
    let chain = blocks(bytes, &["CERTIFICATE"])?;
    if chain.iter().any(|der| not_after(der).is_none()) {
        return Err("a certificate is not valid X.509".into());
    }
    Ok(chain.into_iter().map(Into::into).collect())
}

/// A key in PKCS#1, SEC1 or PKCS#8.
pub fn private_key(bytes: &[u8]) -> Result<PrivateKeyDer<'static>, String> {
    let der = blocks(bytes, &["PRIVATE KEY"])?.swap_remove(0);
    der.try_into()
        .map_err(|_| "the private key is not PKCS#1, SEC1 or PKCS#8".into())
}

/// When a certificate expires, in Unix seconds.
pub fn not_after(der: &[u8]) -> Option<f64> {
    X509Certificate::from_der(der)
        .ok()
        .map(|(_, certificate)| certificate.validity().not_after.timestamp() as f64)
}
