//! The public keys whose signatures the gateway can verify (RFC 5280 §4.1.2.7).

use std::ops::RangeInclusive;

use aws_lc_rs::signature::{self as aws, ParsedPublicKey, VerificationAlgorithm};

use super::algorithm::{Pss, RSA_PSS, SignatureAlgorithm};
use super::der::{self, Element, Malformed};

const RSA_BITS: RangeInclusive<usize> = 2048..=8192;

const RSA: &[u8] = &[0x2a, 0x86, 0x48, 0x86, 0xf7, 0x0d, 1, 1, 1];
const EC: &[u8] = &[0x2a, 0x86, 0x48, 0xce, 0x3d, 2, 1];

/// A key of a kind and a size that the gateway accepts.
pub struct PublicKey {
    pub kind: KeyKind,
    pub(super) bytes: Vec<u8>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum KeyKind {
    Rsa,
    /// An RSA key for PSS alone, perhaps with one hash and a least salt (RFC 4055 §3.1).
    RsaPss(Option<Pss>),
    Ecdsa(Curve),
    /// A key with exactly one way of signing: Ed25519 or ML-DSA.
    Only(SignatureAlgorithm),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Curve {
    P256,
    P384,
    P521,
}

/// Why no signature by a key can be verified.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum UnusableKey {
    #[error("its RSA key has {0} bits, where 2048 to 8192 are accepted")]
    RsaSize(usize),
    #[error("its key is on a curve other than P-256, P-384 and P-521")]
    Curve,
    #[error("its key is of an unsupported kind")]
    Kind,
    #[error("its key is malformed")]
    Malformed,
}

impl From<Malformed> for UnusableKey {
    fn from(_: Malformed) -> Self {
        Self::Malformed
    }
}

impl PublicKey {
    /// Reads a `SubjectPublicKeyInfo`.
    pub fn parse(info: &[u8]) -> Result<Self, UnusableKey> {
        let [algorithm, key] = Element::parse(info)?.sequence()?[..] else {
            return Err(UnusableKey::Malformed);
        };
        let [0, bytes @ ..] = key.tagged(der::BIT_STRING)? else {
            return Err(UnusableKey::Malformed);
        };

        let key = Self {
            kind: KeyKind::parse(algorithm)?,
            bytes: bytes.to_vec(),
        };
        key.ensure_sound()?;
        Ok(key)
    }

    /// Finds out now what would otherwise look like a wrong signature later.
    fn ensure_sound(&self) -> Result<(), UnusableKey> {
        let algorithm: &'static dyn VerificationAlgorithm = match self.kind {
            KeyKind::Rsa | KeyKind::RsaPss(_) => {
                let bits = modulus_bits(&self.bytes)?;
                if !RSA_BITS.contains(&bits) {
                    return Err(UnusableKey::RsaSize(bits));
                }
                &aws::RSA_PKCS1_2048_8192_SHA256
            }
            KeyKind::Ecdsa(Curve::P256) => &aws::ECDSA_P256_SHA256_ASN1,
            KeyKind::Ecdsa(Curve::P384) => &aws::ECDSA_P384_SHA384_ASN1,
            KeyKind::Ecdsa(Curve::P521) => &aws::ECDSA_P521_SHA512_ASN1,
            KeyKind::Only(algorithm) => algorithm.of_one_way_key().ok_or(UnusableKey::Kind)?,
        };
        ParsedPublicKey::new(algorithm, &self.bytes).map_err(|_| UnusableKey::Malformed)?;
        Ok(())
    }
}

impl KeyKind {
    fn parse(identifier: Element) -> Result<Self, UnusableKey> {
        Ok(match der::algorithm(identifier)? {
            (RSA, None) => Self::Rsa,
            (RSA_PSS, None) => Self::RsaPss(None),
            (RSA_PSS, Some(limits)) => {
                Self::RsaPss(Some(Pss::parse(limits).ok_or(UnusableKey::Kind)?))
            }
            // RFC 5480 §2.1.1: a curve is named, never spelt out.
            (EC, Some(curve)) if curve.tag == der::OID => Self::Ecdsa(match curve.contents {
                [0x2a, 0x86, 0x48, 0xce, 0x3d, 3, 1, 7] => Curve::P256,
                [0x2b, 0x81, 4, 0, 34] => Curve::P384,
                [0x2b, 0x81, 4, 0, 35] => Curve::P521,
                _ => return Err(UnusableKey::Curve),
            }),
            (EC, _) => return Err(UnusableKey::Curve),
            // Such a key has the identifier of its signatures (RFC 8410 §3).
            _ => Self::Only(SignatureAlgorithm::parse(identifier).ok_or(UnusableKey::Kind)?),
        })
    }
}

/// The size of an `RSAPublicKey` (RFC 8017 §A.1.1).
fn modulus_bits(key: &[u8]) -> Result<usize, Malformed> {
    let [modulus, _exponent] = Element::parse(key)?.sequence()?[..] else {
        return Err(der::BAD_DER);
    };
    let modulus = modulus.integer()?;
    let padding = modulus.first().map_or(0, |byte| byte.leading_zeros());
    Ok(modulus.len() * 8 - padding as usize)
}
