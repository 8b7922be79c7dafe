//! The credentials of `Authorization: Basic` (RFC 7617 §2).

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD_INDIFFERENT;

/// A user and a password, either of which may be empty. It has no `Debug`, so it cannot be logged.
pub struct BasicCredentials {
    pub user: String,
    pub password: String,
}

#[derive(Debug, PartialEq, thiserror::Error)]
#[error(
    "Basic credentials are USER:PASSWORD in base64, as UTF-8 or Latin-1 with no control character"
)]
pub struct MalformedBasic;

impl BasicCredentials {
    /// Reads what follows the scheme. The first colon ends the user, so a password may hold more.
    pub fn decode(encoded: &str) -> Result<Self, MalformedBasic> {
        let bytes = STANDARD_NO_PAD_INDIFFERENT
            .decode(encoded)
            .map_err(|_| MalformedBasic)?;
        if bytes.iter().any(u8::is_ascii_control) {
            return Err(MalformedBasic);
        }

        let text = String::from_utf8(bytes).or_else(|error| from_latin1(error.as_bytes()))?;
        let (user, password) = text.split_once(':').ok_or(MalformedBasic)?;
        Ok(Self {
            user: user.into(),
            password: password.into(),
        })
    }
}

/// Python's `requests` sends ISO-8859-1, whatever the challenge asks for (RFC 7617 §B.2).
fn from_latin1(bytes: &[u8]) -> Result<String, MalformedBasic> {
    let text: String = bytes.iter().copied().map(char::from).collect();
    if text.contains(char::is_control) {
        return Err(MalformedBasic);
    }
    Ok(text)
}

#[cfg(test)]
mod tests {
    use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};

    use super::*;

    #[test]
    fn the_first_colon_ends_the_user() {
        for (sent, user, password) in [
            ("ann:a:b:", "ann", "a:b:"),
            ("zoë: £ ", "zoë", " £ "),
            ("key:", "key", ""),
            (":key", "", "key"),
        ] {
            for encoded in [STANDARD.encode(sent), STANDARD_NO_PAD.encode(sent)] {
                let decoded = BasicCredentials::decode(&encoded).unwrap();
                assert_eq!((&*decoded.user, &*decoded.password), (user, password));
            }
        }
    }

    #[test]
    fn anything_else_is_malformed() {
        for sent in [&b"ann"[..], b"ann:a\0a", b"ann\n:a", b"ann:\x80"] {
            let decoded = BasicCredentials::decode(&STANDARD.encode(sent));
            assert_eq!(decoded.err(), Some(MalformedBasic), "{sent:?}");
        }
        assert!(BasicCredentials::decode("ann:plain").is_err());
    }
}
