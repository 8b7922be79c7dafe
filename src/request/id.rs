//! The id by which a request is known to its client, the backend and the log.

/// A random UUID (RFC 9562 §5.4). It identifies, and is no secret.
pub struct RequestId([u8; 36]);

impl RequestId {
    pub(super) fn random() -> Self {
        let mut bits = fastrand::u128(..);
        Self(
            b"xxxxxxxx-xxxx-4xxx-axxx-xxxxxxxxxxxx".map(|place| match place {
                b'x' => {
                    bits >>= 4;
                    b"0123456789abcdef"[bits as usize & 15]
                }
                fixed => fixed,
            }),
        )
    }

    pub fn as_str(&self) -> &str {
        std::str::from_utf8(&self.0).unwrap_or_default()
    }
}
