//! The forms of name in alternative names and name constraints (RFC 5280 §4.2.1.6).

use super::der::{self, Element, Malformed};
use super::name::{CanonicalName, Name};

/// One name. Text is kept as the bytes that were signed.
pub enum GeneralName {
    Email(Vec<u8>),
    Dns(Vec<u8>),
    Directory(CanonicalName),
    Uri(Vec<u8>),
    /// An address. In a constraint, its mask follows it.
    Ip(Vec<u8>),
    /// An `otherName`, by the OID of its type.
    Other(Vec<u8>),
    /// An X.400 address, an EDI party or a registered ID, by its tag.
    Opaque(u8),
}

impl GeneralName {
    /// The names in the contents of a `GeneralNames`.
    pub fn parse_all(contents: &[u8]) -> Result<Vec<Self>, Malformed> {
        der::elements(contents)?
            .into_iter()
            .map(Self::parse)
            .collect()
    }

    pub fn parse(element: Element) -> Result<Self, Malformed> {
        let contents = element.contents;
        Ok(match element.tag {
            0xa0 => match der::elements(contents)?[..] {
                [oid, Element { tag: 0xa0, .. }] => Self::Other(oid.tagged(der::OID)?.to_vec()),
                _ => return Err(der::BAD_DER),
            },
            0x81 => Self::Email(contents.to_vec()),
            0x82 => Self::Dns(contents.to_vec()),
            0xa4 => Self::Directory(Name::parse(contents)?.canonical),
            0x86 => Self::Uri(contents.to_vec()),
            0x87 => Self::Ip(contents.to_vec()),
            0xa3 | 0xa5 | 0x88 => Self::Opaque(element.tag),
            _ => return Err(der::BAD_DER),
        })
    }

    /// The first directory name in the contents of a `GeneralNames`.
    pub fn first_directory(contents: &[u8]) -> Result<Option<CanonicalName>, Malformed> {
        for name in Self::parse_all(contents)? {
            if let Self::Directory(name) = name {
                return Ok(Some(name));
            }
        }
        Ok(None)
    }
}
