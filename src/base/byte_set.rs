//! A class of bytes that is tested with one look-up, for the loops that every request runs.

#[derive(Clone, Copy)]
pub struct ByteSet([bool; 256]);

impl ByteSet {
    pub const NONE: Self = Self([false; 256]);
    pub const ALPHANUMERIC: Self = Self::NONE
        .with_range(b'0', b'9')
        .with_range(b'a', b'z')
        .with_range(b'A', b'Z');

    /// `last` is included.
    pub const fn with_range(mut self, first: u8, last: u8) -> Self {
        let mut byte = first as usize;
        while byte <= last as usize {
            self.0[byte] = true;
            byte += 1;
        }
        self
    }

    pub const fn with(self, bytes: &[u8]) -> Self {
        self.set(bytes, true)
    }

    pub const fn without(self, bytes: &[u8]) -> Self {
        self.set(bytes, false)
    }

    const fn set(mut self, mut bytes: &[u8], is_member: bool) -> Self {
        while let [byte, rest @ ..] = bytes {
            self.0[*byte as usize] = is_member;
            bytes = rest;
        }
        self
    }

    #[inline]
    pub fn holds(&self, byte: u8) -> bool {
        self.0[usize::from(byte)]
    }

    /// It has no early exit, since nearly every text passes.
    #[inline]
    pub fn holds_all(&self, bytes: &[u8]) -> bool {
        bytes.iter().fold(true, |all, byte| all & self.holds(*byte))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_set_holds_what_it_was_given_and_no_more() {
        let set = ByteSet::ALPHANUMERIC
            .with(b"-_")
            .without(b"_z")
            .with_range(0xfe, 0xff);
        for byte in 0..=u8::MAX {
            let is_member = byte.is_ascii_alphanumeric() || matches!(byte, b'-' | 0xfe..);
            assert_eq!(set.holds(byte), is_member && byte != b'z', "{byte}");
        }
        assert!(set.holds_all(b"a-1") && set.holds_all(b"") && !set.holds_all(b"a_1"));
    }
}
