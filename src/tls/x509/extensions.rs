//! A certificate's extensions (RFC 5280 §4.2).

use x509_parser::prelude::X509Extension;

use super::der::{self, Element, Malformed};
use super::general_name::GeneralName;
use super::name::CanonicalName;

/// What a certificate's extensions say. One that is absent restricts nothing.
#[derive(Default)]
pub struct Extensions {
    /// The `cA` of `basicConstraints`.
    pub is_ca: Option<bool>,
    pub path_length: Option<u32>,
    pub key_usage: Option<Usage>,
    pub netscape_type: Option<Usage>,
    /// The OIDs of `extendedKeyUsage`.
    pub purposes: Option<Vec<Vec<u8>>>,
    pub alternative_names: Vec<GeneralName>,
    pub name_constraints: Option<NameConstraints>,
    pub key_id: Option<Vec<u8>>,
    pub authority: AuthorityId,
    /// It is a proxy certificate (RFC 3820).
    pub is_proxy: bool,
    /// It claims IP address blocks or AS numbers (RFC 3779).
    pub claims_resources: bool,
    /// The OID of a critical extension that is not understood.
    pub unknown_critical: Option<String>,
}

/// The first eight bits of `keyUsage` or of Netscape's certificate type.
#[derive(Clone, Copy)]
pub struct Usage(u8);

impl Usage {
    pub const DIGITAL_SIGNATURE: u8 = 0x80;
    pub const KEY_ENCIPHERMENT: u8 = 0x20;
    pub const KEY_AGREEMENT: u8 = 0x08;
    pub const KEY_CERT_SIGN: u8 = 0x04;

    pub const NETSCAPE_CLIENT: u8 = 0x80;
    pub const NETSCAPE_SERVER: u8 = 0x40;
    pub const NETSCAPE_CA: u8 = 0x04;

    pub fn has_any(self, bits: u8) -> bool {
        self.0 & bits != 0
    }

    fn parse(value: Element) -> Result<Self, Malformed> {
        match *value.tagged(der::BIT_STRING)? {
            [0] => Ok(Self(0)),
            [unused @ 0..8, only] => Ok(Self(only & (0xff << unused))),
            [0..8, first, ..] => Ok(Self(first)),
            _ => Err(der::BAD_DER),
        }
    }
}

/// How a certificate points at its issuer's (RFC 5280 §4.2.1.1).
#[derive(Default)]
pub struct AuthorityId {
    pub key_id: Option<Vec<u8>>,
    /// The issuer's own issuer.
    pub issuer: Option<CanonicalName>,
    pub serial: Option<Vec<u8>>,
}

/// The names that a CA may certify (RFC 5280 §4.2.1.10).
#[derive(Default)]
pub struct NameConstraints {
    pub permitted: Vec<Subtree>,
    pub excluded: Vec<Subtree>,
}

pub struct Subtree {
    pub base: GeneralName,
    /// It has a `minimum` or a `maximum`, which RFC 5280 forbids.
    pub has_distance: bool,
}

/// The extensions that are understood.
#[derive(Clone, Copy, PartialEq)]
enum Known {
    SubjectKeyId,
    KeyUsage,
    AlternativeNames,
    BasicConstraints,
    NameConstraints,
    DistributionPoints,
    AuthorityKeyId,
    ExtendedKeyUsage,
    NetscapeType,
    Proxy,
    Resources,
    /// Policies, and OCSP's no-check. They may be critical, and no policy is ever demanded.
    Inert,
}

impl Known {
    fn of(oid: &[u8]) -> Option<Self> {
        Some(match oid {
            [0x55, 29, 14] => Self::SubjectKeyId,
            [0x55, 29, 15] => Self::KeyUsage,
            [0x55, 29, 17] => Self::AlternativeNames,
            [0x55, 29, 19] => Self::BasicConstraints,
            [0x55, 29, 30] => Self::NameConstraints,
            [0x55, 29, 31] => Self::DistributionPoints,
            [0x55, 29, 35] => Self::AuthorityKeyId,
            [0x55, 29, 37] => Self::ExtendedKeyUsage,
            [0x60, 0x86, 0x48, 1, 0x86, 0xf8, 0x42, 1, 1] => Self::NetscapeType,
            [0x2b, 6, 1, 5, 5, 7, 1, 14] => Self::Proxy,
            [0x2b, 6, 1, 5, 5, 7, 1, 7 | 8] => Self::Resources,
            [0x55, 29, 32 | 33 | 36 | 54] | [0x2b, 6, 1, 5, 5, 7, 48, 1, 5] => Self::Inert,
            _ => return None,
        })
    }

    /// RFC 5280 §4.2.1.1 and §4.2.1.2.
    fn may_be_critical(self) -> bool {
        !matches!(self, Self::SubjectKeyId | Self::AuthorityKeyId)
    }
}

impl Extensions {
    pub fn parse(encoded: &[X509Extension]) -> Result<Self, Malformed> {
        let (mut all, mut seen) = (Self::default(), Vec::new());

        for extension in encoded {
            let oid = extension.oid.as_bytes();
            let known = Known::of(oid);
            if extension.critical && !known.is_some_and(Known::may_be_critical) {
                all.unknown_critical = Some(extension.oid.to_id_string());
            }
            let Some(known) = known.filter(|known| *known != Known::Inert) else {
                continue;
            };

            // RFC 5280 §4.2: no extension appears twice.
            if seen.contains(&oid) {
                return Err(Malformed("the list of extensions"));
            }
            seen.push(oid);
            all.read(known, extension.value)
                .map_err(|_| Malformed("an extension"))?;
        }
        Ok(all)
    }

    fn read(&mut self, known: Known, value: &[u8]) -> Result<(), Malformed> {
        let value = Element::parse(value)?;
        match known {
            Known::SubjectKeyId => self.key_id = Some(value.tagged(der::OCTET_STRING)?.to_vec()),
            Known::KeyUsage => self.key_usage = Some(Usage::parse(value)?),
            Known::NetscapeType => self.netscape_type = Some(Usage::parse(value)?),
            Known::BasicConstraints => self.read_basic_constraints(value)?,
            Known::NameConstraints => self.name_constraints = Some(NameConstraints::parse(value)?),
            Known::AuthorityKeyId => self.authority = AuthorityId::parse(value)?,
            Known::AlternativeNames => {
                self.alternative_names = GeneralName::parse_all(value.tagged(der::SEQUENCE)?)?;
            }
            Known::ExtendedKeyUsage => {
                let purposes = self.purposes.insert(Vec::new());
                for purpose in value.sequence()? {
                    purposes.push(purpose.tagged(der::OID)?.to_vec());
                }
            }
            // RFC 5280 §4.2.1.13: each point has a name or an issuer.
            Known::DistributionPoints => {
                for point in value.sequence()? {
                    let fields = point.sequence()?;
                    if !fields.iter().any(|field| matches!(field.tag, 0xa0 | 0xa2)) {
                        return Err(der::BAD_DER);
                    }
                }
            }
            Known::Proxy => self.is_proxy = true,
            Known::Resources => self.claims_resources = true,
            Known::Inert => {}
        }
        Ok(())
    }

    /// RFC 5280 §4.2.1.9.
    fn read_basic_constraints(&mut self, value: Element) -> Result<(), Malformed> {
        let fields = value.sequence()?;
        let (is_ca, rest) = match &fields[..] {
            [flag, rest @ ..] if flag.tag == der::BOOLEAN && flag.contents.len() == 1 => {
                (flag.contents != [0], rest)
            }
            rest => (false, rest),
        };

        self.is_ca = Some(is_ca);
        self.path_length = match rest {
            [] => None,
            [length] => Some(length.count()?),
            _ => return Err(der::BAD_DER),
        };
        Ok(())
    }
}

impl AuthorityId {
    fn parse(value: Element) -> Result<Self, Malformed> {
        let mut id = Self::default();
        for field in value.sequence()? {
            match field.tag {
                0x80 => id.key_id = Some(field.contents.to_vec()),
                0xa1 => id.issuer = GeneralName::first_directory(field.contents)?,
                0x82 => id.serial = Some(field.contents.to_vec()),
                _ => return Err(der::BAD_DER),
            }
        }
        Ok(id)
    }
}

impl NameConstraints {
    fn parse(value: Element) -> Result<Self, Malformed> {
        let mut constraints = Self::default();
        for field in value.sequence()? {
            let list = match field.tag {
                0xa0 => &mut constraints.permitted,
                0xa1 => &mut constraints.excluded,
                _ => return Err(der::BAD_DER),
            };
            for subtree in der::elements(field.contents)? {
                let fields = subtree.sequence()?;
                let (base, distances) = fields.split_first().ok_or(der::BAD_DER)?;
                let is_zero_minimum = |field: &Element| field.raw == [0x80, 1, 0];
                list.push(Subtree {
                    base: GeneralName::parse(*base)?,
                    has_distance: !distances.iter().all(is_zero_minimum),
                });
            }
        }
        Ok(constraints)
    }
}
