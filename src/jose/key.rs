//! Keys that verify JWTs. Each is bound to one pinned algorithm when it is read, so a token cannot
//! have a key used in a way that the config did not allow.

use aws_lc_rs::hmac;
use aws_lc_rs::signature::{
    self, ParsedPublicKey, RsaParameters, RsaPublicKeyComponents, VerificationAlgorithm,
};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD_INDIFFERENT;
use serde_json::Value;
use x509_parser::prelude::{FromDer, X509Certificate};

use super::algorithm::JwtAlgorithm;
use super::algorithm::JwtAlgorithm::*;
use crate::base::fingerprint;
use crate::config::{decode, join, pem};

const MAX_KEYS: usize = 256;

pub struct Key {
    pub id: Option<String>,
    pub algorithm: JwtAlgorithm,
    pub fingerprint: String,
    verifier: Verifier,
}

enum Verifier {
    Secret(Box<hmac::Key>),
    Public(ParsedPublicKey),
}

impl Key {
    pub fn verifies(&self, signed: &[u8], signature: &[u8]) -> bool {
        match &self.verifier {
            Verifier::Secret(key) => hmac::verify(key, signed, signature).is_ok(),
            Verifier::Public(key) => key.verify_sig(signed, signature).is_ok(),
        }
    }
}

pub fn hmac_of(algorithm: JwtAlgorithm) -> Option<hmac::Algorithm> {
    match algorithm {
        Hs256 => Some(hmac::HMAC_SHA256),
        Hs384 => Some(hmac::HMAC_SHA384),
        Hs512 => Some(hmac::HMAC_SHA512),
        _ => None,
    }
}

fn rsa_of(algorithm: JwtAlgorithm) -> Option<&'static RsaParameters> {
    match algorithm {
        Rs256 => Some(&signature::RSA_PKCS1_2048_8192_SHA256),
        Rs384 => Some(&signature::RSA_PKCS1_2048_8192_SHA384),
        Rs512 => Some(&signature::RSA_PKCS1_2048_8192_SHA512),
        Ps256 => Some(&signature::RSA_PSS_2048_8192_SHA256),
        Ps384 => Some(&signature::RSA_PSS_2048_8192_SHA384),
        Ps512 => Some(&signature::RSA_PSS_2048_8192_SHA512),
        _ => None,
    }
}

fn parse_public(algorithm: JwtAlgorithm, bytes: &[u8]) -> Option<ParsedPublicKey> {
    let scheme: &'static dyn VerificationAlgorithm = match algorithm {
        Es256 => &signature::ECDSA_P256_SHA256_FIXED,
        Es384 => &signature::ECDSA_P384_SHA384_FIXED,
        EdDsa => &signature::ED25519,
        // The shortest key that RSA verification accepts is 2048 bits.
        other => rsa_of(other).filter(|_| bytes.len() > 256)?,
    };
    ParsedPublicKey::new(scheme, bytes).ok()
}

pub fn from_secret(secret: &[u8], algorithms: &[JwtAlgorithm]) -> Vec<Key> {
    let key = |algorithm: &JwtAlgorithm| {
        let verifier = Verifier::Secret(hmac::Key::new(hmac_of(*algorithm)?, secret).into());
        Some(Key {
            id: None,
            algorithm: *algorithm,
            fingerprint: fingerprint(secret),
            verifier,
        })
    };
    algorithms.iter().filter_map(key).collect()
}

/// Public keys or a certificate in PEM or DER, or a JWK or a JWK Set.
pub fn from_file(bytes: &[u8], algorithms: &[JwtAlgorithm]) -> Result<Vec<Key>, String> {
    if let Some(json) = decode(bytes)
        .ok()
        .filter(|text| text.trim_start().starts_with('{'))
    {
        return from_set(json.as_bytes(), algorithms);
    }
    // Of a chain, only the first certificate is the signer's.
    let blocks = pem::blocks(bytes, &["PUBLIC KEY"]).or_else(|_| {
        pem::blocks(bytes, &["PUBLIC KEY", "CERTIFICATE"]).map(|chain| chain[..1].to_vec())
    })?;
    let mut keys = Vec::new();
    for block in &blocks {
        let certificate = X509Certificate::from_der(block).ok();
        let der = certificate
            .as_ref()
            .map_or(&block[..], |(_, certificate)| certificate.public_key().raw);
        let key = |algorithm: &JwtAlgorithm| {
            Some(Key {
                id: None,
                algorithm: *algorithm,
                fingerprint: fingerprint(der),
                verifier: Verifier::Public(parse_public(*algorithm, der)?),
            })
        };
        keys.extend(algorithms.iter().filter_map(key));
    }
    usable(keys, algorithms)
}

/// Reads a set key by key, passing over those that are not for verifying with these algorithms.
pub fn from_set(json: &[u8], algorithms: &[JwtAlgorithm]) -> Result<Vec<Key>, String> {
    usable(read_set(json, algorithms)?, algorithms)
}

pub fn read_set(json: &[u8], algorithms: &[JwtAlgorithm]) -> Result<Vec<Key>, String> {
    let set: Value = serde_json::from_slice(json).map_err(|_| "the key set is not JSON")?;
    let jwks = match &set["keys"] {
        Value::Array(jwks) if jwks.len() > MAX_KEYS => {
            return Err(format!("the set has more than {MAX_KEYS} keys"));
        }
        Value::Array(jwks) => jwks.as_slice(),
        _ if set.get("kty").is_some() => std::slice::from_ref(&set),
        _ => return Err("the key set has no `keys`".into()),
    };
    Ok(jwks
        .iter()
        .flat_map(|jwk| {
            algorithms
                .iter()
                .filter_map(|algorithm| from_jwk(jwk, *algorithm))
        })
        .collect())
}

fn usable(keys: Vec<Key>, algorithms: &[JwtAlgorithm]) -> Result<Vec<Key>, String> {
    if keys.is_empty() {
        return Err(format!(
            "no key in it can verify {} (an RSA key needs 2048 bits)",
            join(algorithms, " or ")
        ));
    }
    Ok(keys)
}

/// A published `oct` key would be a published secret, so none is ever read.
fn from_jwk(jwk: &Value, algorithm: JwtAlgorithm) -> Option<Key> {
    let for_verifying = jwk.get("use").is_none_or(|mode| mode == "sig")
        && jwk.get("key_ops").is_none_or(|operations| {
            operations
                .as_array()
                .is_some_and(|all| all.iter().any(|one| one == "verify"))
        })
        && jwk.get("alg").is_none_or(|named| {
            serde::Deserialize::deserialize(named)
                .is_ok_and(|named: JwtAlgorithm| named == algorithm)
        });
    let part = |name| URL_SAFE_NO_PAD_INDIFFERENT.decode(jwk[name].as_str()?).ok();
    let (material, key) = match (
        jwk["kty"].as_str().filter(|_| for_verifying)?,
        jwk["crv"].as_str(),
        algorithm,
    ) {
        ("RSA", ..) => {
            let unpadded = |bytes: Vec<u8>| {
                bytes
                    .into_iter()
                    .skip_while(|byte| *byte == 0)
                    .collect::<Vec<_>>()
            };
            let components = RsaPublicKeyComponents {
                n: unpadded(part("n")?),
                e: unpadded(part("e")?),
            };
            let key = components
                .to_parsed_public_key(rsa_of(algorithm)?)
                .ok()
                .filter(|_| components.n.len() >= 256)?;
            (components.n, key)
        }
        ("EC", Some("P-256"), Es256) | ("EC", Some("P-384"), Es384) => {
            let point = [vec![4], part("x")?, part("y")?].concat();
            (point.clone(), parse_public(algorithm, &point)?)
        }
        ("OKP", Some("Ed25519"), EdDsa) => (part("x")?, parse_public(algorithm, &part("x")?)?),
        _ => return None,
    };
    Some(Key {
        id: jwk["kid"].as_str().map(Into::into),
        algorithm,
        fingerprint: fingerprint(&material),
        verifier: Verifier::Public(key),
    })
}
