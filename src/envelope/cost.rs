//! What reading a backend's error takes, which decides on which thread it is read.

use super::decompress::{decompress, room_to_decompress};
use crate::base::headers::HeaderList;
use crate::base::heap::room_for_json;

/// A body is light if it is not compressed, and is within both of these.
pub const MAX_LIGHT_ERROR: usize = 64 << 10;
const MAX_LIGHT_MEMORY: usize = 1 << 20;

/// A format may copy the details twice.
const COPIES_OF_JSON: usize = 3;
/// A list starts with room for four items, where [`room_for_json`] counts on less.
const SPARE_PER_LIST: usize = 128;
/// Text is copied, and a byte of it may be escaped as six.
const COPIES_OF_TEXT: usize = 8;

/// Where some work on a body is done.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cost {
    Light,
    /// For a worker, with the most memory that it can take.
    Heavy(usize),
}

impl Cost {
    /// Of reading through a body once, as judging or measuring it does.
    pub fn of_scanning(headers: &HeaderList, body: &[u8]) -> Self {
        match room_to_decompress(headers) {
            _ if body.is_empty() => Self::Light,
            0 if body.len() <= MAX_LIGHT_ERROR => Self::Light,
            room => Self::Heavy(room + body.len()),
        }
    }

    /// Of lifting a body and rendering its envelope. Finding this out is a scan.
    pub fn of_rewriting(headers: &HeaderList, body: &[u8]) -> Self {
        let plain = decompress(headers, body).unwrap_or_default();
        let text = plain.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&plain);

        let mut memory = COPIES_OF_TEXT * text.len();
        if let Some(b'{' | b'[') = text.trim_ascii_start().first() {
            let lists = memchr::memchr_iter(b'[', text).count();
            memory += COPIES_OF_JSON * room_for_json(text) + SPARE_PER_LIST * lists;
        }

        match Self::of_scanning(headers, body) {
            Self::Light if memory <= MAX_LIGHT_MEMORY => Self::Light,
            Self::Light => Self::Heavy(memory),
            Self::Heavy(to_scan) => Self::Heavy(to_scan + memory),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_short_plain_simple_body_is_light() {
        let (long, dense) = ("x".repeat(65 << 10), "[0,".repeat(4000));
        for (coding, body, light_to_scan, light_to_rewrite) in [
            ("identity", r#"{"message":"no"}"#, true, true),
            ("identity", &long[..60 << 10], true, true),
            ("identity", &dense, true, false),
            ("identity", &long, false, false),
            ("gzip", "x", false, false),
            ("br", "", true, true),
        ] {
            let headers = HeaderList::of(&[("content-encoding", coding)]);
            let costs = [Cost::of_scanning, Cost::of_rewriting];
            assert_eq!(
                costs.map(|cost| cost(&headers, body.as_bytes()) == Cost::Light),
                [light_to_scan, light_to_rewrite],
                "{coding}, {} bytes",
                body.len()
            );
        }
    }
}
