//! A client's certificates, from a handshake or from a proxy's header, and a provider's keys.

use clap::ValueEnum;
use http::{HeaderName, HeaderValue};

use crate::auth::forwarded_certificate::{ForwardedConfig, ForwardedFormat};
use crate::base::headers::HeaderList;
use crate::jose::{JwtAlgorithm, read_key_set};
use crate::tls::{Certificate, ClientChain, Crl, ParsedCertificate, Revocations, TrustStore};

/// In 2030.
const NOW: i64 = 1_900_000_000;

/// A certificate in DER. After a line of two dashes may come the one that is trusted.
pub fn chain(bytes: &[u8]) -> Option<()> {
    let (leaf, anchor) = match memchr::memmem::find(bytes, b"\n--\n") {
        Some(at) => (&bytes[..at], &bytes[at + 4..]),
        None => (bytes, bytes),
    };
    let chain = ClientChain::new(vec![leaf.to_vec().into(), anchor.to_vec().into()]);
    let _ = chain.proven_thumbprint();

    let trusting_none = TrustStore::new(Vec::new(), Vec::new(), Revocations(Vec::new()));
    assert!(trusting_none.verify(&chain, NOW).is_err());
    let _ = ParsedCertificate::parse(leaf).map(Certificate::from);

    let anchors = vec![ParsedCertificate::parse(anchor).ok()?];
    let store = TrustStore::new(anchors, Vec::new(), Revocations(Vec::new()));
    let _ = store.genuine_leaf(&chain, NOW);
    let verified = store.verify(&chain, NOW).ok()?;
    assert!(verified.expires >= NOW && verified.leaf.der == leaf);
    Some(())
}

pub fn revocation_list(der: &[u8]) {
    let _ = Crl::parse(der).map(|list| list.describe_entries());
}

/// A line for the header that holds the certificate, and others for `Client-Cert-Chain`.
pub fn forwarded(bytes: &[u8]) -> Option<()> {
    let [own, others] = ["client-cert", "client-cert-chain"].map(HeaderName::from_static);
    let mut headers = HeaderList::new();
    for (index, line) in bytes.split(|byte| *byte == b'\n').enumerate() {
        let name = if index == 0 { &own } else { &others };
        headers.append(name, &HeaderValue::from_bytes(line).ok()?);
    }

    for format in [
        ForwardedFormat::Rfc9440,
        ForwardedFormat::Pem,
        ForwardedFormat::Base64,
        ForwardedFormat::Xfcc,
    ] {
        let header = own.as_str().parse().ok()?;
        let config = ForwardedConfig { header, format };
        if let Ok(Some(chain)) = config.read(&headers) {
            let _ = chain.proven_thumbprint();
        }
    }
    Some(())
}

/// No key may verify anything unless its algorithm is pinned.
pub fn key_set(json: &[u8]) {
    let _ = read_key_set(json, JwtAlgorithm::value_variants()).map(|keys| keys.causes());
    assert!(!read_key_set(json, &[]).is_ok_and(|keys| !keys.usable.is_empty()));
}
