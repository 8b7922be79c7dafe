//! A client's certificate in a header, from a trusted proxy that ended its TLS.
//!
//! A certificate is public, so the header proves only what the proxy vouches for. A header that
//! could hold a client's own text beside the proxy's is refused: two lines, or two elements.

use base64::Engine;
use base64::engine::general_purpose::STANDARD_PAD_INDIFFERENT;
use percent_encoding::percent_decode_str;
use rustls::pki_types::CertificateDer;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::base::headers::HeaderList;
use crate::base::sha256;
use crate::config::ConfigHeaderName;
use crate::envelope::{Reason, Refusal};
use crate::request::{RequestContext, Sender};
use crate::tls::ClientChain;

type Chain = Vec<CertificateDer<'static>>;

/// The header in which a proxy that ends TLS forwards a certificate.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ForwardedConfig {
    pub header: ConfigHeaderName,
    pub format: ForwardedFormat,
}

/// How the proxy writes the certificate.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum ForwardedFormat {
    /// Base64 between colons, with intermediates in `Client-Cert-Chain`.
    Rfc9440,
    /// Percent-encoded PEM, from nginx or AWS's load balancer.
    Pem,
    /// Base64 of DER, from HAProxy, Caddy or Traefik.
    Base64,
    /// Envoy's `X-Forwarded-Client-Cert`.
    Xfcc,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum ForwardedError {
    #[error("it holds more than one client's certificate")]
    Ambiguous,
    #[error("it is not in the configured format")]
    Malformed,
    #[error("it has neither Cert nor Chain")]
    NoCertificate,
}

/// What `inspect` makes of the client's certificates, if it showed any.
pub fn with_client_chain<T>(
    request: &RequestContext,
    forwarded: Option<&ForwardedConfig>,
    inspect: impl FnOnce(&ClientChain) -> T,
) -> Result<Option<T>, Refusal> {
    match (forwarded, request.client.sender) {
        // The header may be the client's own word, and the handshake may be the proxy's.
        (Some(_), _) if request.head.peer.is_relayed => Ok(None),
        // The proxy's own certificate must not stand in for a client that showed none.
        (Some(forwarded), Sender::Proxy) => {
            let chain = forwarded.read(request.head.headers).map_err(|error| {
                let header = &forwarded.header.0;
                Reason::MalformedCredential.because(format!("{header} is refused: {error}"))
            })?;
            Ok(chain.as_ref().map(inspect))
        }
        _ => Ok(request.head.peer.chain.as_ref().map(inspect)),
    }
}

impl ForwardedConfig {
    /// `None` if the proxy's client showed no certificate.
    pub fn read(&self, headers: &HeaderList) -> Result<Option<ClientChain>, ForwardedError> {
        let mut lines = headers.get_all(&self.header.0);
        let Some(line) = lines.next() else {
            return Ok(None);
        };
        if lines.next().is_some() {
            return Err(ForwardedError::Ambiguous);
        }

        let text = line.as_ascii().ok_or(ForwardedError::Malformed)?;
        if is_blank(text) {
            return Ok(None);
        }

        let chain = match self.format {
            ForwardedFormat::Rfc9440 => rfc9440(text, headers)?,
            ForwardedFormat::Pem => escaped_pem(text)?,
            ForwardedFormat::Base64 => base64_list(text)?,
            ForwardedFormat::Xfcc => xfcc(text)?,
        };
        Ok(Some(ClientChain::new(chain)))
    }
}

/// What a proxy's template gives where there is no certificate: nothing, or Apache's "(null)".
fn is_blank(text: &str) -> bool {
    matches!(text, "" | "::" | "(null)" | ":(null):")
}

/// RFC 9440 §2.2 and §2.3.
fn rfc9440(leaf: &str, headers: &HeaderList) -> Result<Chain, ForwardedError> {
    let mut chain = vec![byte_sequence(leaf)?];
    for line in headers.get_all("client-cert-chain") {
        let list = line.as_ascii().ok_or(ForwardedError::Malformed)?;
        for item in list.split(',').map(str::trim) {
            if !is_blank(item) {
                chain.push(byte_sequence(item)?);
            }
        }
    }
    Ok(chain)
}

/// RFC 8941 §3.3.5.
fn byte_sequence(item: &str) -> Result<CertificateDer<'static>, ForwardedError> {
    let inner = item
        .strip_prefix(':')
        .and_then(|rest| rest.strip_suffix(':'));
    decode_base64(inner.ok_or(ForwardedError::Malformed)?)
}

/// A plus sign is itself: AWS's load balancer leaves it unescaped.
fn escaped_pem(text: &str) -> Result<Chain, ForwardedError> {
    let text: Vec<u8> = percent_decode_str(text).collect();
    let blocks = pem::parse_many(text).map_err(|_| ForwardedError::Malformed)?;
    if blocks.is_empty() || blocks.iter().any(|block| block.tag() != "CERTIFICATE") {
        return Err(ForwardedError::Malformed);
    }
    Ok(blocks
        .into_iter()
        .map(|block| block.into_contents().into())
        .collect())
}

/// Traefik separates a chain with commas, and its older versions percent-encode it.
fn base64_list(text: &str) -> Result<Chain, ForwardedError> {
    let text = percent_decode_str(text).decode_utf8_lossy();
    text.split(',').map(decode_base64).collect()
}

/// RFC 8941 §4.2.7: padding may be left out.
fn decode_base64(text: &str) -> Result<CertificateDer<'static>, ForwardedError> {
    let der = STANDARD_PAD_INDIFFERENT
        .decode(text)
        .map_err(|_| ForwardedError::Malformed)?;
    Ok(der.into())
}

/// One element of `Key=value` pairs. All that it says of the certificate must agree.
fn xfcc(text: &str) -> Result<Chain, ForwardedError> {
    let (mut chains, mut hashes) = (Vec::new(), Vec::new());
    for pair in xfcc_pairs(text)? {
        let (key, value) = pair.split_once('=').ok_or(ForwardedError::Malformed)?;
        let value = value.trim_matches('"');
        match key.trim().to_ascii_lowercase().as_str() {
            "cert" | "chain" => chains.push(escaped_pem(value)?),
            "hash" => hashes.push(value),
            _ => {}
        }
    }

    chains.sort_by_key(Vec::len);
    let longest = chains.pop().ok_or(ForwardedError::NoCertificate)?;
    let leaf = longest.first().ok_or(ForwardedError::NoCertificate)?;
    let hash = hex::encode(sha256(leaf));

    let all_agree = chains.iter().all(|chain| chain.first() == Some(leaf))
        && hashes.iter().all(|sent| sent.eq_ignore_ascii_case(&hash));
    if !all_agree {
        return Err(ForwardedError::Ambiguous);
    }
    Ok(longest)
}

/// Splits at the semicolons outside quotes. A comma there would start another proxy's element.
fn xfcc_pairs(text: &str) -> Result<Vec<&str>, ForwardedError> {
    let (mut pairs, mut start, mut is_quoted) = (Vec::new(), 0, false);
    let mut bytes = text.bytes().enumerate();

    while let Some((index, byte)) = bytes.next() {
        match byte {
            b'\\' if is_quoted => {
                bytes.next();
            }
            b'"' => is_quoted = !is_quoted,
            b',' if !is_quoted => return Err(ForwardedError::Ambiguous),
            b';' if !is_quoted => {
                pairs.push(&text[start..index]);
                start = index + 1;
            }
            _ => {}
        }
    }

    if is_quoted {
        return Err(ForwardedError::Malformed);
    }
    pairs.push(&text[start..]);
    Ok(pairs)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_byte_sequence_needs_no_padding() {
        for item in [":AQ==:", ":AQ:"] {
            assert_eq!(byte_sequence(item), Ok(vec![1].into()), "{item}");
        }
    }
}
