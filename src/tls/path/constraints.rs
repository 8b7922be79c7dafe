//! Name constraints (RFC 5280 §4.2.1.10).
//!
//! A constraint binds only names of its own form. A name that cannot be compared with a constraint
//! of its form is refused, whether that constraint permits or excludes.

use super::error::{PathError, Problem};
use crate::tls::x509::{AttributeType, GeneralName, NameConstraints, ParsedCertificate, Subtree};

/// Of a name with a constraint, over a whole path.
const MAX_COMPARISONS: usize = 250_000;

/// The `otherName` of an internationalised e-mail address (RFC 9598 §3).
const UTF8_MAILBOX: &[u8] = &[0x2b, 6, 1, 5, 5, 7, 8, 9];

/// How a name stands to one constraint.
#[derive(Debug, PartialEq)]
enum Relation {
    OtherForm,
    Within,
    Outside,
    Incomparable,
}

/// Checks each certificate of a path, which starts at the leaf, against every CA above it.
pub(super) fn check_path(path: &[&ParsedCertificate]) -> Result<(), PathError> {
    let mut budget = MAX_COMPARISONS;

    for (depth, certificate) in path.iter().enumerate() {
        // RFC 5280 §6.1.3 (b).
        let is_leaf = depth == 0;
        if !is_leaf && certificate.is_self_issued() {
            continue;
        }
        for ca in &path[depth + 1..] {
            if let Some(constraints) = &ca.extensions.name_constraints {
                check_certificate(certificate, is_leaf, constraints, &mut budget)
                    .map_err(|problem| problem.of(certificate))?;
            }
        }
    }
    Ok(())
}

fn check_certificate(
    certificate: &ParsedCertificate,
    is_leaf: bool,
    constraints: &NameConstraints,
    budget: &mut usize,
) -> Result<(), Problem> {
    let in_subject = names_in_subject(certificate, is_leaf)?;
    let alternative = &certificate.extensions.alternative_names;

    let names = in_subject.len() + alternative.len();
    let subtrees = constraints.permitted.len() + constraints.excluded.len();
    *budget = budget
        .checked_sub(names.saturating_mul(subtrees))
        .ok_or(Problem::TooManyComparisons)?;

    for name in in_subject.iter().chain(alternative) {
        check_name(name, constraints)?;
    }
    Ok(())
}

/// The subject itself, its e-mail addresses, and the common names that could pass for a host's.
fn names_in_subject(
    certificate: &ParsedCertificate,
    is_leaf: bool,
) -> Result<Vec<GeneralName>, Problem> {
    let (subject, mut names) = (&certificate.subject, Vec::new());
    if !subject.canonical.is_empty() {
        names.push(GeneralName::Directory(subject.canonical.clone()));
    }

    if !subject.emails_are_ia5() {
        return Err(Problem::NameIncomparable("an e-mail address"));
    }
    for email in subject.values(AttributeType::Email) {
        names.push(GeneralName::Email(email.into()));
    }

    let mut alternative = certificate.extensions.alternative_names.iter();
    if is_leaf && !alternative.any(|name| matches!(name, GeneralName::Dns(_))) {
        for common_name in subject.values(AttributeType::CommonName) {
            if common_name.contains('\0') {
                return Err(Problem::NameIncomparable("a common name"));
            }
            if looks_like_host(common_name) {
                names.push(GeneralName::Dns(common_name.into()));
            }
        }
    }
    Ok(names)
}

fn looks_like_host(text: &str) -> bool {
    let is_label = |label: &str| {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_');
        !label.is_empty() && label.trim_matches('-') == label && label.bytes().all(is_plain)
    };
    text.contains('.') && text.split('.').all(is_label)
}

fn check_name(name: &GeneralName, constraints: &NameConstraints) -> Result<(), Problem> {
    let form = describe(name);

    let (mut is_bound, mut is_permitted) = (false, false);
    for subtree in &constraints.permitted {
        match relate(name, subtree) {
            Relation::OtherForm => {}
            Relation::Within => is_permitted = true,
            Relation::Outside => is_bound = true,
            // A name that is permitted already needs no further comparison.
            Relation::Incomparable if is_permitted && !subtree.has_distance => {}
            Relation::Incomparable => return Err(Problem::NameIncomparable(form)),
        }
    }
    if is_bound && !is_permitted {
        return Err(Problem::NameNotPermitted(form));
    }

    for subtree in &constraints.excluded {
        match relate(name, subtree) {
            Relation::OtherForm | Relation::Outside => {}
            Relation::Within => return Err(Problem::NameExcluded(form)),
            Relation::Incomparable => return Err(Problem::NameIncomparable(form)),
        }
    }
    Ok(())
}

fn describe(name: &GeneralName) -> &'static str {
    match name {
        GeneralName::Email(_) => "an e-mail address",
        GeneralName::Dns(_) => "a DNS name",
        GeneralName::Directory(_) => "a directory name",
        GeneralName::Uri(_) => "a URI",
        GeneralName::Ip(_) => "an IP address",
        GeneralName::Other(_) | GeneralName::Opaque(_) => "an alternative name",
    }
}

fn relate(name: &GeneralName, subtree: &Subtree) -> Relation {
    use GeneralName::{Directory, Dns, Email, Ip, Opaque, Other, Uri};

    let is_within = match (name, &subtree.base) {
        (Dns(name), Dns(base)) => Some(dns_is_within(name, base)),
        (Directory(name), Directory(base)) => Some(name.is_within(base)),
        (Email(name), Email(base)) => email_is_within(name, base),
        (Uri(name), Uri(base)) => uri_host(name).map(|host| host_is_within(host, base)),
        (Ip(name), Ip(base)) => ip_is_within(name, base),
        (Other(kind), Email(_)) if kind == UTF8_MAILBOX => None,
        (Other(kind), Other(base)) if kind == base => None,
        (Opaque(tag), Opaque(base)) if tag == base => None,
        _ => return Relation::OtherForm,
    };
    match is_within {
        _ if subtree.has_distance => Relation::Incomparable,
        None => Relation::Incomparable,
        Some(true) => Relation::Within,
        Some(false) => Relation::Outside,
    }
}

/// The base itself, or the base with labels added on its left.
fn dns_is_within(name: &[u8], base: &[u8]) -> bool {
    match strip_domain(name, base) {
        Some([] | [.., b'.']) => true,
        Some(_) => matches!(base, [] | [b'.', ..]),
        None => false,
    }
}

/// A base with a leading period means every host below it. Any other means one host.
fn host_is_within(host: &[u8], base: &[u8]) -> bool {
    match strip_domain(host, base) {
        Some(labels) if base.starts_with(b".") => !labels.is_empty(),
        Some(labels) => labels.is_empty(),
        None => false,
    }
}

/// What is left of `name` without the suffix `domain`, in either case.
fn strip_domain<'n>(name: &'n [u8], domain: &[u8]) -> Option<&'n [u8]> {
    let (rest, suffix) = name.split_at(name.len().checked_sub(domain.len())?);
    suffix.eq_ignore_ascii_case(domain).then_some(rest)
}

/// The base is a mailbox, a host or a domain. Case counts in the local part (RFC 5280 §7.5).
fn email_is_within(address: &[u8], base: &[u8]) -> Option<bool> {
    fn split(address: &[u8]) -> Option<(&[u8], &[u8])> {
        let at = memchr::memrchr(b'@', address)?;
        Some((&address[..at], &address[at + 1..]))
    }
    let (local, host) = split(address)?;
    if address.contains(&0) || base.contains(&0) || host.starts_with(b".") {
        return None;
    }

    Some(match split(base) {
        Some((base_local, base_host)) => {
            (base_local.is_empty() || base_local == local) && host.eq_ignore_ascii_case(base_host)
        }
        None => host_is_within(host, base),
    })
}

/// The host of `scheme://host[:port][/path]`.
///
/// OpenSSL 3.0 takes all up to the first colon for the host, even where that is in the user or the
/// path. A URI that it and RFC 3986 §3.2 would read differently has no host here.
fn uri_host(uri: &[u8]) -> Option<&[u8]> {
    let after_scheme = &uri[memchr::memchr(b':', uri)?..];
    let rest = after_scheme.strip_prefix(b"://")?;
    let authority = &rest[..memchr::memchr(b'/', rest).unwrap_or(rest.len())];
    let host = &rest[..memchr::memchr(b':', rest).unwrap_or(authority.len())];

    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-._".contains(byte);
    if host.is_empty() || !host.iter().all(is_plain) || authority.contains(&b'@') {
        return None;
    }
    Some(host)
}

fn ip_is_within(address: &[u8], base: &[u8]) -> Option<bool> {
    if !matches!((address.len(), base.len()), (4 | 16, 8 | 32)) {
        return None;
    }
    let (network, mask) = base.split_at(base.len() / 2);
    let agrees = |index: usize| (address[index] ^ network[index]) & mask[index] == 0;
    Some(address.len() == network.len() && (0..address.len()).all(agrees))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_uri_has_a_host_only_where_every_reader_finds_the_same() {
        for (uri, host) in [
            ("spiffe://acme.test/web", Some("acme.test")),
            ("https://acme.test:8443/a:b", Some("acme.test")),
            ("spiffe://other.test/x.acme.test:1", None),
            ("https://acme.test:x@other.test/", None),
            ("https://other.test?.acme.test", None),
            ("urn:acme.test", None),
            ("file:///acme.test", None),
        ] {
            assert_eq!(uri_host(uri.as_bytes()), host.map(str::as_bytes), "{uri}");
        }
    }
}
