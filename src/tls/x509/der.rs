//! Walking DER (X.690), for the parts that x509-parser reads too leniently to judge by.
//!
//! That crate passes over a name constraint or a CRL entry that it cannot read. Here that fails.

use x509_parser::asn1_rs::{Any, FromDer};

pub const BOOLEAN: u8 = 0x01;
pub const INTEGER: u8 = 0x02;
pub const BIT_STRING: u8 = 0x03;
pub const OCTET_STRING: u8 = 0x04;
pub const NULL: u8 = 0x05;
pub const OID: u8 = 0x06;
pub const UTC_TIME: u8 = 0x17;
pub const GENERALIZED_TIME: u8 = 0x18;
pub const SEQUENCE: u8 = 0x30;
pub const SET: u8 = 0x31;

/// Something that is not encoded as its standard says.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
#[error("{0} is malformed")]
pub struct Malformed(pub &'static str);

pub const BAD_DER: Malformed = Malformed("its DER");

/// One encoded value.
#[derive(Clone, Copy)]
pub struct Element<'a> {
    /// The identifier octet: class, form and number.
    pub tag: u8,
    pub contents: &'a [u8],
    /// The whole encoding, with its tag and length.
    pub raw: &'a [u8],
}

impl<'a> Element<'a> {
    /// The one element that fills `bytes`.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Malformed> {
        match elements(bytes)?[..] {
            [element] => Ok(element),
            _ => Err(BAD_DER),
        }
    }

    /// The contents, if the element has this tag.
    pub fn tagged(self, tag: u8) -> Result<&'a [u8], Malformed> {
        if self.tag != tag {
            return Err(BAD_DER);
        }
        Ok(self.contents)
    }

    /// The members of a SEQUENCE.
    pub fn sequence(self) -> Result<Vec<Self>, Malformed> {
        elements(self.tagged(SEQUENCE)?)
    }

    /// An INTEGER's two's complement bytes, which may not be padded (X.690 §8.3.2).
    pub fn integer(self) -> Result<&'a [u8], Malformed> {
        match self.tagged(INTEGER)? {
            [] | [0x00, 0x00..=0x7f, ..] | [0xff, 0x80..=0xff, ..] => Err(BAD_DER),
            bytes => Ok(bytes),
        }
    }

    /// An INTEGER that is not negative and fits 32 bits.
    pub fn count(self) -> Result<u32, Malformed> {
        self.integer()?;
        let (_, count) = u32::from_der(self.raw).map_err(|_| BAD_DER)?;
        Ok(count)
    }
}

/// The elements that fill `bytes`, one after another.
pub fn elements(mut bytes: &[u8]) -> Result<Vec<Element<'_>>, Malformed> {
    let mut all = Vec::new();
    while let Some(&tag) = bytes.first() {
        let (rest, any) = Any::from_der(bytes).map_err(|_| BAD_DER)?;
        all.push(Element {
            tag,
            contents: any.data,
            raw: &bytes[..bytes.len() - rest.len()],
        });
        bytes = rest;
    }
    Ok(all)
}

/// The OID of an `AlgorithmIdentifier`, and its parameters unless they are absent or NULL.
pub fn algorithm(identifier: Element<'_>) -> Result<(&[u8], Option<Element<'_>>), Malformed> {
    match identifier.sequence()?[..] {
        [oid] | [oid, Element { tag: NULL, .. }] => Ok((oid.tagged(OID)?, None)),
        [oid, parameters] => Ok((oid.tagged(OID)?, Some(parameters))),
        _ => Err(BAD_DER),
    }
}
