//! The signature algorithms that are accepted, by their identifiers (RFC 5280 §4.1.1.2).
//! SHA-1 and MD5 are not among them.

use aws_lc_rs::signature::{self as aws, VerificationAlgorithm};

use super::der::{self, Element};

pub(super) const RSA_PSS: &[u8] = &[0x2a, 0x86, 0x48, 0x86, 0xf7, 0x0d, 1, 1, 10];
const MGF1: &[u8] = &[0x2a, 0x86, 0x48, 0x86, 0xf7, 0x0d, 1, 1, 8];

#[derive(Clone, Copy, PartialEq)]
pub enum Hash {
    Sha256,
    Sha384,
    Sha512,
}

/// The parameters of RSASSA-PSS, where the mask is made with the message's hash.
#[derive(Clone, Copy, PartialEq)]
pub struct Pss {
    pub hash: Hash,
    pub salt: u16,
}

#[derive(Clone, Copy, PartialEq)]
pub enum SignatureAlgorithm {
    RsaPkcs1(Hash),
    RsaPss(Pss),
    Ecdsa(Hash),
    Ed25519,
    MlDsa44,
    MlDsa65,
    MlDsa87,
}

impl SignatureAlgorithm {
    /// `None` for an algorithm that is not accepted.
    pub fn parse(identifier: Element) -> Option<Self> {
        Some(match der::algorithm(identifier).ok()? {
            (RSA_PSS, Some(parameters)) => Self::RsaPss(Pss::parse(parameters)?),
            ([0x2a, 0x86, 0x48, 0x86, 0xf7, 0x0d, 1, 1, last], None) => {
                Self::RsaPkcs1(Hash::counted_from(11, *last)?)
            }
            ([0x2a, 0x86, 0x48, 0xce, 0x3d, 4, 3, last], None) => {
                Self::Ecdsa(Hash::counted_from(2, *last)?)
            }
            ([0x2b, 101, 112], None) => Self::Ed25519,
            ([0x60, 0x86, 0x48, 1, 101, 3, 4, 3, 17], None) => Self::MlDsa44,
            ([0x60, 0x86, 0x48, 1, 101, 3, 4, 3, 18], None) => Self::MlDsa65,
            ([0x60, 0x86, 0x48, 1, 101, 3, 4, 3, 19], None) => Self::MlDsa87,
            _ => return None,
        })
    }

    /// The verifier of an algorithm whose keys have no other.
    pub(super) fn of_one_way_key(self) -> Option<&'static dyn VerificationAlgorithm> {
        match self {
            Self::Ed25519 => Some(&aws::ED25519),
            Self::MlDsa44 => Some(&aws::ML_DSA_44),
            Self::MlDsa65 => Some(&aws::ML_DSA_65),
            Self::MlDsa87 => Some(&aws::ML_DSA_87),
            Self::RsaPkcs1(_) | Self::RsaPss(_) | Self::Ecdsa(_) => None,
        }
    }
}

impl Pss {
    /// Reads `RSASSA-PSS-params` (RFC 4055 §3.1). Both hashes default to SHA-1, so must be given.
    pub(super) fn parse(parameters: Element) -> Option<Self> {
        let (mut hash, mut mask_hash, mut salt) = (None, None, 20);

        for field in parameters.sequence().ok()? {
            let value = Element::parse(field.contents).ok()?;
            match field.tag {
                0xa0 => hash = Hash::parse(value),
                0xa1 => match der::algorithm(value).ok()? {
                    (MGF1, Some(identifier)) => mask_hash = Hash::parse(identifier),
                    _ => return None,
                },
                0xa2 => salt = value.count().ok()?.try_into().ok()?,
                0xa3 if value.count() == Ok(1) => {}
                _ => return None,
            }
        }

        if hash != mask_hash {
            return None;
        }
        Some(Self { hash: hash?, salt })
    }
}

impl Hash {
    fn parse(identifier: Element) -> Option<Self> {
        match der::algorithm(identifier).ok()? {
            ([0x60, 0x86, 0x48, 1, 101, 3, 4, 2, last], None) => Self::counted_from(1, *last),
            _ => None,
        }
    }

    /// Each family of OIDs numbers SHA-256, SHA-384 and SHA-512 in a row.
    fn counted_from(first: u8, arc: u8) -> Option<Self> {
        let index = usize::from(arc.checked_sub(first)?);
        [Self::Sha256, Self::Sha384, Self::Sha512]
            .get(index)
            .copied()
    }
}
