//! Distinguished names: their text in any string type, and how they compare (RFC 5280 §7.1).
//!
//! As in OpenSSL, the string type, the case of ASCII letters and runs of white space do not count.
//! Other letters compare exactly, which is stricter than RFC 4518.

use std::fmt;

use super::der::{self, Element, Malformed};

const UTF8_STRING: u8 = 0x0c;
const NUMERIC_STRING: u8 = 0x12;
const PRINTABLE_STRING: u8 = 0x13;
const TELETEX_STRING: u8 = 0x14;
const IA5_STRING: u8 = 0x16;
const UNIVERSAL_STRING: u8 = 0x1c;
const BMP_STRING: u8 = 0x1e;

const BAD_NAME: Malformed = Malformed("a name");

/// The attributes that the gateway reads.
#[derive(Clone, Copy, PartialEq)]
pub enum AttributeType {
    CommonName,
    Organization,
    OrganizationalUnit,
    Email,
}

impl AttributeType {
    fn of(oid: &[u8]) -> Option<Self> {
        match oid {
            [0x55, 4, 3] => Some(Self::CommonName),
            [0x55, 4, 10] => Some(Self::Organization),
            [0x55, 4, 11] => Some(Self::OrganizationalUnit),
            [0x2a, 0x86, 0x48, 0x86, 0xf7, 0x0d, 1, 9, 1] => Some(Self::Email),
            _ => None,
        }
    }

    fn label(self) -> &'static str {
        match self {
            Self::CommonName => "CN",
            Self::Organization => "O",
            Self::OrganizationalUnit => "OU",
            Self::Email => "emailAddress",
        }
    }
}

/// A subject's or an issuer's name.
pub struct Name {
    pub canonical: CanonicalName,
    /// In the order of the encoding, which goes from the general to the specific.
    attributes: Vec<Attribute>,
}

struct Attribute {
    kind: AttributeType,
    tag: u8,
    text: String,
}

/// A name in the form in which equal names are identical: a list of sorted sets of attributes.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct CanonicalName(Vec<Vec<CanonicalAttribute>>);

#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
struct CanonicalAttribute {
    oid: Vec<u8>,
    tag: u8,
    value: Vec<u8>,
}

impl Name {
    pub fn parse(der: &[u8]) -> Result<Self, Malformed> {
        let (mut parts, mut attributes) = (Vec::new(), Vec::new());

        for set in Element::parse(der)?.sequence()? {
            let mut part = Vec::new();
            for pair in der::elements(set.tagged(der::SET)?)? {
                let [oid, value] = pair.sequence()?[..] else {
                    return Err(BAD_NAME);
                };
                let (oid, text) = (oid.tagged(der::OID)?, decode(value)?);

                part.push(CanonicalAttribute::new(oid, value, text.as_deref()));
                if let Some(kind) = AttributeType::of(oid) {
                    attributes.push(Attribute {
                        kind,
                        tag: value.tag,
                        text: text.unwrap_or_default(),
                    });
                }
            }
            part.sort();
            if !part.is_empty() {
                parts.push(part);
            }
        }
        Ok(Self {
            canonical: CanonicalName(parts),
            attributes,
        })
    }

    pub fn values(&self, kind: AttributeType) -> impl Iterator<Item = &str> {
        self.attributes
            .iter()
            .filter(move |attribute| attribute.kind == kind)
            .map(|attribute| attribute.text.as_str())
    }

    /// Whether each `emailAddress` is an IA5String, as RFC 5280 Appendix A.1 has it.
    pub fn emails_are_ia5(&self) -> bool {
        self.attributes
            .iter()
            .all(|attribute| attribute.kind != AttributeType::Email || attribute.tag == IA5_STRING)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, attribute) in self.attributes.iter().enumerate() {
            let separator = if index == 0 { "" } else { ", " };
            write!(
                f,
                "{separator}{}={}",
                attribute.kind.label(),
                attribute.text
            )?;
        }
        Ok(())
    }
}

impl CanonicalName {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether the name is `base`, or is below it in the directory.
    pub fn is_within(&self, base: &Self) -> bool {
        self.0.starts_with(&base.0)
    }
}

impl CanonicalAttribute {
    fn new(oid: &[u8], value: Element, text: Option<&str>) -> Self {
        let (tag, value) = match text {
            Some(text) if value.tag != NUMERIC_STRING => (UTF8_STRING, fold(text).into_bytes()),
            _ => (value.tag, value.contents.to_vec()),
        };
        Self {
            oid: oid.to_vec(),
            tag,
            value,
        }
    }
}

fn fold(text: &str) -> String {
    let words: Vec<_> = text
        .split([' ', '\t', '\n', '\x0b', '\x0c', '\r'])
        .filter(|word| !word.is_empty())
        .collect();
    words.join(" ").to_ascii_lowercase()
}

/// An attribute's text, or `None` if its value is not a string.
fn decode(value: Element) -> Result<Option<String>, Malformed> {
    let text = match value.tag {
        UTF8_STRING => String::from_utf8(value.contents.to_vec()).ok(),
        // Issuers write Latin-1 into a TeletexString, and never T.61.
        NUMERIC_STRING | PRINTABLE_STRING | TELETEX_STRING | IA5_STRING => {
            fixed_width(value.contents, 1)
        }
        BMP_STRING => fixed_width(value.contents, 2),
        UNIVERSAL_STRING => fixed_width(value.contents, 4),
        der::BIT_STRING | der::SEQUENCE => return Ok(None),
        _ => None,
    };
    text.map(Some).ok_or(BAD_NAME)
}

/// Text whose every code point takes `width` bytes, big-endian.
fn fixed_width(bytes: &[u8], width: usize) -> Option<String> {
    if !bytes.len().is_multiple_of(width) {
        return None;
    }
    let code_point = |unit: &[u8]| unit.iter().fold(0, |high, low| high << 8 | u32::from(*low));
    bytes
        .chunks(width)
        .map(|unit| char::from_u32(code_point(unit)))
        .collect()
}
