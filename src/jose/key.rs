//! Keys that verify tokens. Each is bound to one pinned algorithm when it is read, so a token
//! cannot have a key used in a way that the config did not allow (RFC 8725 §3.1).

use std::sync::OnceLock;

use aws_lc_rs::signature::{self, ParsedPublicKey, RsaPublicKeyComponents};
use jsonwebtoken::DecodingKey;
use jsonwebtoken::crypto::aws_lc::DEFAULT_PROVIDER;
use x509_parser::prelude::{FromDer, X509Certificate};

use super::algorithm::{Curve, JwtAlgorithm, KeyKind};
use crate::base::fingerprint;

/// RFC 7518 §3.3 sets the least, and aws-lc the most.
const RSA_BITS: std::ops::RangeInclusive<usize> = 2048..=8192;

/// A public key or a shared secret, with the one algorithm that it may verify.
pub struct Key {
    /// Its `kid`. A key with none is tried for every token.
    pub id: Option<String>,
    pub algorithm: JwtAlgorithm,
    /// The issuer that its JWK names, as Entra's do.
    pub issuer: Option<String>,
    /// Tells keys apart without showing them.
    pub fingerprint: String,
    encoded: Encoded,
    /// From its first use. Parsing an RSA key and readying its modulus take half as long as a check.
    parsed: OnceLock<Option<ParsedPublicKey>>,
}

#[derive(Clone)]
enum Encoded {
    Secret(DecodingKey),
    Rsa(RsaPublicKeyComponents<Vec<u8>>),
    /// A point, or a SubjectPublicKeyInfo that holds one.
    Point(Vec<u8>),
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
            && self.algorithm == other.algorithm
            && self.issuer == other.issuer
            && self.fingerprint == other.fingerprint
    }
}

/// Why a key cannot be used.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum UnusableKey {
    #[error("its `use` is not \"sig\"")]
    NotForSignatures,
    #[error("its `key_ops` lack \"verify\"")]
    NotForVerifying,
    #[error("its `alg` is not among `algorithms`")]
    OtherAlgorithm,
    #[error("none of `algorithms` uses a key of its type")]
    OtherKind,
    #[error("it is a shared secret, which must not be published")]
    SharedSecret,
    #[error("it has {0} bits, and an RSA key needs 2048 to 8192")]
    RsaSize(usize),
    #[error("it is incomplete, or of an unknown type")]
    Unknown,
    #[error("it is damaged")]
    Damaged,
}

impl Key {
    /// One key for each of `algorithms` that uses a secret. An empty secret gives none.
    pub fn from_secret(secret: &[u8], algorithms: &[JwtAlgorithm]) -> Vec<Self> {
        let Ok(decoding) = DecodingKey::from_secret(secret) else {
            return Vec::new();
        };
        Material::new(KeyKind::Secret, Encoded::Secret(decoding), secret)
            .bind(None, algorithms)
            .unwrap_or_default()
    }

    pub(super) fn verifies(&self, signed: &[u8], signature: &Vec<u8>) -> bool {
        if let Encoded::Secret(secret) = &self.encoded {
            return self.algorithm.in_library().is_some_and(|algorithm| {
                (DEFAULT_PROVIDER.verifier_factory)(&algorithm, secret)
                    .is_ok_and(|verifier| verifier.verify(signed, signature).is_ok())
            });
        }

        let parsed = self.parsed.get_or_init(|| self.parse()).as_ref();
        parsed.is_some_and(|key| key.verify_sig(signed, signature).is_ok())
    }

    fn parse(&self) -> Option<ParsedPublicKey> {
        let parsed = match (&self.encoded, self.algorithm.key_kind()) {
            (Encoded::Rsa(key), _) => key.to_parsed_public_key(self.algorithm.rsa_scheme()?),
            (Encoded::Point(key), KeyKind::Ec(curve)) => {
                ParsedPublicKey::new(curve.verifying_scheme(), key)
            }
            (Encoded::Point(key), KeyKind::Ed25519) => {
                ParsedPublicKey::new(&signature::ED25519, key)
            }
            _ => return None,
        };
        parsed.ok()
    }
}

/// A key that is known to be sound, before it is bound to an algorithm.
pub(super) struct Material {
    pub kind: KeyKind,
    encoded: Encoded,
    fingerprint: String,
}

impl Material {
    fn new(kind: KeyKind, encoded: Encoded, bytes: &[u8]) -> Self {
        Self {
            kind,
            encoded,
            fingerprint: fingerprint(bytes),
        }
    }

    /// A certificate, a SubjectPublicKeyInfo (RFC 5280 §4.1), or an RSA key in PKCS#1.
    pub fn from_der(der: &[u8]) -> Result<Self, UnusableKey> {
        let certificate = X509Certificate::from_der(der);
        let der = match &certificate {
            Ok((_, certificate)) => certificate.public_key().raw,
            Err(_) => der,
        };

        if let Ok(key) = aws_lc_rs::rsa::PublicKey::from_der(der) {
            let components = RsaPublicKeyComponents::<Vec<u8>>::from(&key);
            return Self::rsa(&components.n, &components.e);
        }
        for curve in Curve::ALL {
            if let Ok(key) = Self::ec(curve, der) {
                return Ok(key);
            }
        }
        Self::ed25519(der).map_err(|_| UnusableKey::Unknown)
    }

    pub fn rsa(modulus: &[u8], exponent: &[u8]) -> Result<Self, UnusableKey> {
        let (n, e) = (
            without_leading_zeros(modulus),
            without_leading_zeros(exponent),
        );

        let unused_bits = n.first().map_or(0, |byte| byte.leading_zeros() as usize);
        let bits = n.len() * 8 - unused_bits;
        if !RSA_BITS.contains(&bits) {
            return Err(UnusableKey::RsaSize(bits));
        }
        RsaPublicKeyComponents { n, e }
            .to_parsed_public_key(&signature::RSA_PKCS1_2048_8192_SHA256)
            .map_err(|_| UnusableKey::Damaged)?;

        let encoded = Encoded::Rsa(RsaPublicKeyComponents {
            n: n.to_vec(),
            e: e.to_vec(),
        });
        Ok(Self::new(KeyKind::Rsa, encoded, &[n, e].concat()))
    }

    /// `key` is a point (SEC 1 §2.3.3) or a SubjectPublicKeyInfo.
    pub fn ec(curve: Curve, key: &[u8]) -> Result<Self, UnusableKey> {
        ParsedPublicKey::new(curve.verifying_scheme(), key).map_err(|_| UnusableKey::Damaged)?;
        Ok(Self::new(
            KeyKind::Ec(curve),
            Encoded::Point(key.to_vec()),
            key,
        ))
    }

    /// `key` is 32 bytes (RFC 8032 §5.1.5) or a SubjectPublicKeyInfo.
    pub fn ed25519(key: &[u8]) -> Result<Self, UnusableKey> {
        ParsedPublicKey::new(&signature::ED25519, key).map_err(|_| UnusableKey::Damaged)?;
        Ok(Self::new(
            KeyKind::Ed25519,
            Encoded::Point(key.to_vec()),
            key,
        ))
    }

    /// One key for each of `algorithms` that can use this material.
    pub fn bind(
        &self,
        id: Option<&str>,
        algorithms: &[JwtAlgorithm],
    ) -> Result<Vec<Key>, UnusableKey> {
        let mut keys = Vec::new();
        for &algorithm in algorithms {
            if algorithm.key_kind() == self.kind {
                keys.push(Key {
                    id: id.map(String::from),
                    algorithm,
                    issuer: None,
                    fingerprint: self.fingerprint.clone(),
                    encoded: self.encoded.clone(),
                    parsed: OnceLock::new(),
                });
            }
        }

        if keys.is_empty() {
            return Err(UnusableKey::OtherKind);
        }
        Ok(keys)
    }
}

pub(super) fn without_leading_zeros(number: &[u8]) -> &[u8] {
    let zeros = number.iter().take_while(|byte| **byte == 0).count();
    &number[zeros..]
}
