//! The host that a request names (RFC 9110 §7.2).

use std::borrow::Cow;

/// The host of a `Host` or `:authority`: lower case, with no port and no final dot.
pub fn host_of(authority: &str) -> Option<Cow<'_, str>> {
    let end = if authority.starts_with('[') {
        authority.find(']')? + 1
    } else {
        authority.find(':').unwrap_or(authority.len())
    };
    let (name, port) = authority.split_at(end);
    if port.len() > 6
        || (!port.is_empty()
            && !port
                .strip_prefix(':')?
                .bytes()
                .all(|byte| byte.is_ascii_digit()))
    {
        return None;
    }
    if let Some(address) = name.strip_prefix('[') {
        return Some(
            format!(
                "[{}]",
                address
                    .strip_suffix(']')?
                    .parse::<std::net::Ipv6Addr>()
                    .ok()?
            )
            .into(),
        );
    }
    let name = name.strip_suffix('.').unwrap_or(name);
    if name.len() > 253
        || name.ends_with('.')
        || !name
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'.' | b'_'))
    {
        return None;
    }
    Some(if name.bytes().any(|byte| byte.is_ascii_uppercase()) {
        name.to_ascii_lowercase().into()
    } else {
        name.into()
    })
}
