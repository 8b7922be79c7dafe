//! The id by which a request is known to its client, the backend and the log.

/// A random UUID (RFC 9562 §5.4). It identifies, and is no secret.
pub struct RequestId([u8; 36]);

impl RequestId {
    pub(super) fn random() -> Self {
        let bytes = fastrand::u128(..).to_ne_bytes();
        let digit = |bits: u8| bits + if bits < 10 { b'0' } else { b'a' - 10 };
        let low = bytes.map(|byte| digit(byte & 15));
        let high = bytes.map(|byte| digit(byte >> 4));

        let mut text = [b'-'; 36];
        text[..8].copy_from_slice(&low[..8]);
        text[9..13].copy_from_slice(&low[8..12]);
        text[14..18].copy_from_slice(&low[12..]);
        text[19..23].copy_from_slice(&high[..4]);
        text[24..].copy_from_slice(&high[4..]);
        // The version and the variant.
        text[14] = b'4';
        text[19] = b'a';
        Self(text)
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn as_str(&self) -> &str {
        std::str::from_utf8(&self.0).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_are_distinct_uuids_of_version_4() {
        let shape = "^[0-9a-f]{8}-[0-9a-f]{4}-4[0-9a-f]{3}-a[0-9a-f]{3}-[0-9a-f]{12}$";
        let shape = regex::Regex::new(shape).unwrap();
        let ids: std::collections::HashSet<_> = (0..1000)
            .map(|_| RequestId::random().as_str().to_owned())
            .collect();

        assert_eq!(ids.len(), 1000);
        assert!(ids.iter().all(|id| shape.is_match(id)));
    }
}
