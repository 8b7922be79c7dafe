//! Undoes the content coding of a backend's error (RFC 9110 §8.4.1), within a bound.

use http::header::CONTENT_ENCODING;
use std::borrow::Cow;
use std::io::{Read, Take};

use super::MAX_ERROR_BODY;
use crate::base::headers::HeaderList;

/// `None` if the coding is unknown, the data is damaged, or the result is too long.
pub fn decompress<'a>(headers: &HeaderList, body: &'a [u8]) -> Option<Cow<'a, [u8]>> {
    let Some(coding) = coding(headers) else {
        return Some(body.into());
    };

    let mut plain = Vec::new();
    decoder(coding, body)?.read_to_end(&mut plain).ok()?;
    if plain.len() > MAX_ERROR_BODY {
        return None;
    }
    Some(plain.into())
}

/// As much as the start of a body yields, which is longer than [`MAX_ERROR_BODY`] if the bound cut
/// it. `None` if the coding is unknown.
pub fn decompress_start<'a>(headers: &HeaderList, start: &'a [u8]) -> Option<Cow<'a, [u8]>> {
    let Some(coding) = coding(headers) else {
        return Some(start.into());
    };

    // To a decoder, data that stops early is an error. What came before it is still good.
    let mut plain = Vec::new();
    let _ = decoder(coding, start)?.read_to_end(&mut plain);
    Some(plain.into())
}

/// The most that undoing the coding takes: the decoder's window, and a result that doubles.
pub fn room_to_decompress(headers: &HeaderList) -> usize {
    let window = match coding(headers) {
        None => return 0,
        // RFC 7932 §9.1, and RFC 9659 §3.
        Some(coding) if coding.eq_ignore_ascii_case(b"br") => 16 << 20,
        Some(coding) if coding.eq_ignore_ascii_case(b"zstd") => 8 << 20,
        Some(_) => 32 << 10,
    };
    window + 3 * MAX_ERROR_BODY
}

fn coding(headers: &HeaderList) -> Option<&[u8]> {
    let coding = headers.get(CONTENT_ENCODING)?.as_bytes();
    (!coding.eq_ignore_ascii_case(b"identity")).then_some(coding)
}

/// It yields at most one byte more than [`MAX_ERROR_BODY`].
fn decoder<'a>(coding: &[u8], body: &'a [u8]) -> Option<Take<Box<dyn Read + 'a>>> {
    let decoder: Box<dyn Read> = match coding.to_ascii_lowercase().as_slice() {
        b"gzip" | b"x-gzip" => Box::new(flate2::read::MultiGzDecoder::new(body)),
        // It should have zlib's wrapper, whose method is 8 (RFC 1950 §2.2), but some send none.
        b"deflate" if body.first().is_some_and(|first| first & 0x0f == 8) => {
            Box::new(flate2::read::ZlibDecoder::new(body))
        }
        b"deflate" => Box::new(flate2::read::DeflateDecoder::new(body)),
        // 0x11 opens Brotli's large-window variant, which HTTP does not allow and which may
        // ask for a gigabyte.
        b"br" if body.first() != Some(&0x11) => Box::new(brotli::Decompressor::new(body, 4096)),
        b"zstd" => {
            let mut decoder = zstd::Decoder::with_buffer(body).ok()?;
            // HTTP allows a window of 8 MB (RFC 9659 §3).
            decoder.window_log_max(23).ok()?;
            Box::new(decoder)
        }
        _ => return None,
    };
    Some(decoder.take(MAX_ERROR_BODY as u64 + 1))
}
