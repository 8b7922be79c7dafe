//! Signatures on certificates, CRLs and handshakes.

use aws_lc_rs::rsa::RsaPssSaltLength;
use aws_lc_rs::signature::{self as aws, VerificationAlgorithm};

use super::algorithm::{Hash, Pss, SignatureAlgorithm};
use super::der::{self, Element, Malformed};
use super::key::{Curve, KeyKind, PublicKey};

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum SignatureError {
    #[error("it is signed with a weak or unsupported algorithm, such as SHA-1")]
    Unsupported,
    #[error("its signature is not its issuer's")]
    Wrong,
}

/// A certificate or a CRL, split into what is signed and the signature (RFC 5280 §4.1.1, §5.1.1).
pub struct Signed<'a> {
    pub body: Element<'a>,
    pub algorithm: Element<'a>,
    signature: &'a [u8],
}

impl<'a> Signed<'a> {
    pub fn parse(der: &'a [u8]) -> Result<Self, Malformed> {
        let [body, algorithm, signature] = Element::parse(der)?.sequence()?[..] else {
            return Err(der::BAD_DER);
        };
        let [0, signature @ ..] = signature.tagged(der::BIT_STRING)? else {
            return Err(Malformed("the signature"));
        };
        Ok(Self {
            body,
            algorithm,
            signature,
        })
    }

    pub fn verify(&self, key: &PublicKey) -> Result<(), SignatureError> {
        SignatureAlgorithm::parse(self.algorithm)
            .ok_or(SignatureError::Unsupported)?
            .verify(key, self.body.raw, self.signature)
    }
}

impl SignatureAlgorithm {
    /// Whether a key of this kind signs with this family of algorithms.
    pub fn suits(self, kind: KeyKind) -> bool {
        match (self, kind) {
            (Self::RsaPkcs1(_), KeyKind::Rsa)
            | (Self::RsaPss(_), KeyKind::Rsa | KeyKind::RsaPss(_))
            | (Self::Ecdsa(_), KeyKind::Ecdsa(_)) => true,
            (_, KeyKind::Only(only)) => only == self,
            _ => false,
        }
    }

    pub fn verify(
        self,
        key: &PublicKey,
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), SignatureError> {
        let with_salt;
        let algorithm: &dyn VerificationAlgorithm = match (self, key.kind) {
            (Self::RsaPkcs1(hash), KeyKind::Rsa) => rsa_pkcs1(hash),
            (Self::RsaPss(pss), kind) if pss.is_allowed_by(kind) => {
                let salt = RsaPssSaltLength::Custom(pss.salt);
                with_salt = rsa_pss(pss.hash).copy_with_pss_salt_length(salt);
                &with_salt
            }
            (Self::Ecdsa(hash), KeyKind::Ecdsa(curve)) => ecdsa(curve, hash),
            (_, KeyKind::Only(only)) if only == self => {
                self.of_one_way_key().ok_or(SignatureError::Unsupported)?
            }
            _ => return Err(SignatureError::Wrong),
        };
        algorithm
            .verify_sig(&key.bytes, message, signature)
            .map_err(|_| SignatureError::Wrong)
    }
}

impl Pss {
    /// RFC 4055 §3.3.
    fn is_allowed_by(self, kind: KeyKind) -> bool {
        match kind {
            KeyKind::Rsa | KeyKind::RsaPss(None) => true,
            KeyKind::RsaPss(Some(limit)) => self.hash == limit.hash && self.salt >= limit.salt,
            KeyKind::Ecdsa(_) | KeyKind::Only(_) => false,
        }
    }
}

fn rsa_pkcs1(hash: Hash) -> &'static aws::RsaParameters {
    match hash {
        Hash::Sha256 => &aws::RSA_PKCS1_2048_8192_SHA256,
        Hash::Sha384 => &aws::RSA_PKCS1_2048_8192_SHA384,
        Hash::Sha512 => &aws::RSA_PKCS1_2048_8192_SHA512,
    }
}

fn rsa_pss(hash: Hash) -> &'static aws::RsaParameters {
    match hash {
        Hash::Sha256 => &aws::RSA_PSS_2048_8192_SHA256,
        Hash::Sha384 => &aws::RSA_PSS_2048_8192_SHA384,
        Hash::Sha512 => &aws::RSA_PSS_2048_8192_SHA512,
    }
}

fn ecdsa(curve: Curve, hash: Hash) -> &'static aws::EcdsaVerificationAlgorithm {
    match (curve, hash) {
        (Curve::P256, Hash::Sha256) => &aws::ECDSA_P256_SHA256_ASN1,
        (Curve::P256, Hash::Sha384) => &aws::ECDSA_P256_SHA384_ASN1,
        (Curve::P256, Hash::Sha512) => &aws::ECDSA_P256_SHA512_ASN1,
        (Curve::P384, Hash::Sha256) => &aws::ECDSA_P384_SHA256_ASN1,
        (Curve::P384, Hash::Sha384) => &aws::ECDSA_P384_SHA384_ASN1,
        (Curve::P384, Hash::Sha512) => &aws::ECDSA_P384_SHA512_ASN1,
        (Curve::P521, Hash::Sha256) => &aws::ECDSA_P521_SHA256_ASN1,
        (Curve::P521, Hash::Sha384) => &aws::ECDSA_P521_SHA384_ASN1,
        (Curve::P521, Hash::Sha512) => &aws::ECDSA_P521_SHA512_ASN1,
    }
}
