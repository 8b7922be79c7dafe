//! Text from bytes, however an editor or a shell saved them.

/// Why a file's bytes are not text.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum DecodeError {
    #[error("line {line} is not UTF-8; save the file as UTF-8")]
    NotUtf8 { line: usize },
    #[error("it is not UTF-8 or UTF-16 text; save the file as UTF-8")]
    NotText,
}

const BYTE_ORDER_MARK: char = '\u{feff}';

/// Reads two bytes of UTF-16, in one of its byte orders.
pub type CodeUnit = fn([u8; 2]) -> u16;

/// Text in UTF-8 or UTF-16, with or without a byte-order mark, with `\n` for every line end.
pub fn decode(bytes: &[u8]) -> Result<String, DecodeError> {
    let text = decode_verbatim(bytes)?;
    if !text.contains('\r') {
        return Ok(text);
    }
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// As [`decode`], with the line ends as they were written.
pub fn decode_verbatim(bytes: &[u8]) -> Result<String, DecodeError> {
    let mut text = match utf16_order(bytes) {
        Some(code_unit) => utf16(bytes, code_unit)?,
        None => utf8(bytes)?,
    };
    if text.contains('\0') {
        return Err(DecodeError::NotText);
    }

    let marks = text.len() - text.trim_start_matches(BYTE_ORDER_MARK).len();
    text.drain(..marks);
    Ok(text)
}

/// `None` unless a text with this start is in UTF-16.
pub fn utf16_order(start: &[u8]) -> Option<CodeUnit> {
    // Without a mark (RFC 2781 §3.2), the zero byte of a first ASCII character shows the order.
    match start {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => Some(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => Some(u16::from_be_bytes),
        _ => None,
    }
}

fn utf16(bytes: &[u8], code_unit: CodeUnit) -> Result<String, DecodeError> {
    let (pairs, []) = bytes.as_chunks::<2>() else {
        return Err(DecodeError::NotText);
    };
    char::decode_utf16(pairs.iter().copied().map(code_unit))
        .collect::<Result<_, _>>()
        .map_err(|_| DecodeError::NotText)
}

fn utf8(bytes: &[u8]) -> Result<String, DecodeError> {
    String::from_utf8(bytes.to_vec()).map_err(|error| {
        let valid = &bytes[..error.utf8_error().valid_up_to()];
        let line = valid.split(|byte| *byte == b'\n').count();
        DecodeError::NotUtf8 { line }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_gives_the_same_text() {
        for bytes in [
            &b"a\n"[..],
            b"a\r",
            b"\xef\xbb\xbfa\r\n",
            b"\xff\xfea\0\n\0",
            b"a\0\n\0",
            b"\xfe\xff\0a\0\n",
            b"\0a\0\n",
        ] {
            assert_eq!(decode(bytes).as_deref(), Ok("a\n"), "{bytes:?}");
        }
    }

    #[test]
    fn other_bytes_are_refused() {
        for (bytes, error) in [
            (&b"a\nb\xe9"[..], DecodeError::NotUtf8 { line: 2 }),
            (b"a\0b", DecodeError::NotText),
            (b"ab\0", DecodeError::NotText),
        ] {
            assert_eq!(decode(bytes), Err(error));
        }
    }
}
