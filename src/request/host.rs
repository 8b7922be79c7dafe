//! The host that a request names (RFC 9110 §7.2).

use std::borrow::Cow;
use std::net::Ipv6Addr;

use crate::base::ByteSet;

/// The longest DNS name, as text without its final dot (RFC 1035 §2.3.4).
const MAX_NAME: usize = 253;

static IN_NAME: ByteSet = ByteSet::ALPHANUMERIC.with(b"-._");
static NO_CAPITALS: ByteSet = ByteSet::NONE
    .with_range(0, b'A' - 1)
    .with_range(b'Z' + 1, 0xff);

/// The host of a `Host` or `:authority`: lower case, with no port and no final dot.
pub fn host_of(authority: &str) -> Option<Cow<'_, str>> {
    // An IP literal (RFC 3986 §3.2.2) has many spellings, of which one is kept.
    if let Some(rest) = authority.strip_prefix('[') {
        let (literal, port) = rest.split_once(']')?;
        let address: Ipv6Addr = literal.parse().ok()?;
        return is_port_suffix(port).then(|| format!("[{address}]").into());
    }

    let length = authority
        .bytes()
        .take_while(|byte| IN_NAME.holds(*byte))
        .count();
    let (name, port) = authority.split_at(length);
    let name = name.strip_suffix('.').unwrap_or(name);
    if name.len() > MAX_NAME || name.ends_with('.') || !is_port_suffix(port) {
        return None;
    }

    if !NO_CAPITALS.holds_all(name.as_bytes()) {
        return Some(name.to_ascii_lowercase().into());
    }
    Some(name.into())
}

/// Nothing, or a colon and up to five digits. The port may be empty (RFC 3986 §3.2.3).
fn is_port_suffix(text: &str) -> bool {
    match text.strip_prefix(':') {
        Some(port) => port.len() <= 5 && port.bytes().all(|byte| byte.is_ascii_digit()),
        None => text.is_empty(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_has_one_spelling() {
        for (authority, expected) in [
            ("API.Example.:443", Some("api.example")),
            ("a:", Some("a")),
            ("[0:0::1]:80", Some("[::1]")),
            ("[::1]x", None),
            ("a:123456", None),
            ("a..", None),
            ("user@a", None),
        ] {
            assert_eq!(host_of(authority).as_deref(), expected, "{authority}");
        }
    }
}
