//! Where an HTTP/1 body ends (RFC 9112 §6 and §7).
//!
//! Chunks are read by the letter of the grammar. Any leniency, such as a bare line feed or an empty
//! size, is a place where a proxy in front could see another end than we do.

use bytes::{Bytes, BytesMut};
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderName, HeaderValue};

use super::buffered_io::BufferedIo;
use super::error::TransportError;
use super::footprint;
use super::limits::{MAX_HEADERS, MAX_SIZE_LINE, MAX_TRAILERS};
use crate::base::headers::HeaderList;

/// The fields that follow a body, if there are any (RFC 9110 §6.5).
pub type Trailers = Option<Box<HeaderList>>;

/// How a body's end is known, and how far it has been read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Framing {
    /// With the bytes that are left.
    Sized(u64),
    Chunked(Phase),
    UntilClose,
    /// A fault is final, however often the body is asked for more.
    Broken,
}

/// What comes next in a chunked body (RFC 9112 §7.1).
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Phase {
    Size,
    /// With the chunk's bytes that are left.
    Data(u64),
    /// With the room that is left for them.
    Trailers(usize),
}

impl Framing {
    /// What the headers state, if anything. The only coding is one plain `chunked`.
    pub fn stated(headers: &HeaderList) -> Result<Option<Self>, TransportError> {
        let mut codings = headers.get_all(TRANSFER_ENCODING);
        match (codings.next(), codings.next()) {
            (None, _) => Ok(content_length(headers)?.map(Self::Sized)),
            (Some(coding), None) if coding.as_bytes().eq_ignore_ascii_case(b"chunked") => {
                Ok(Some(Self::Chunked(Phase::Size)))
            }
            _ => Err(TransportError),
        }
    }

    pub fn length(self) -> Option<u64> {
        if let Self::Sized(length) = self {
            Some(length)
        } else {
            None
        }
    }

    /// The next part of the body, which is never empty. Nothing is lost if this is cancelled.
    pub async fn next(
        &mut self,
        io: &BufferedIo,
        trailers: &mut Trailers,
    ) -> Result<Option<Bytes>, TransportError> {
        loop {
            *self = match self {
                Self::Sized(0) => return Ok(None),
                Self::Sized(left) | Self::Chunked(Phase::Data(left @ 1..)) => {
                    let bytes = io.some(*left).await;
                    *left -= bytes.len() as u64;
                    return if bytes.is_empty() {
                        Err(TransportError)
                    } else {
                        Ok(Some(bytes))
                    };
                }
                Self::UntilClose => match io.some(u64::MAX).await {
                    bytes if !bytes.is_empty() => return Ok(Some(bytes)),
                    _ if io.ended_well() => Self::Sized(0),
                    _ => Self::Broken,
                },
                Self::Chunked(phase) => {
                    let limit = if let Phase::Trailers(room) = phase {
                        *room
                    } else {
                        MAX_SIZE_LINE
                    };
                    io.line(limit)
                        .await
                        .ok()
                        .filter(|line| io.hold(phase.memory_for(line)))
                        .and_then(|line| phase.after(&line, trailers))
                        .unwrap_or(Self::Broken)
                }
                Self::Broken => return Err(TransportError),
            }
        }
    }
}

impl Phase {
    /// What is kept of `line`: a trailer, and its copy for the backend.
    fn memory_for(self, line: &[u8]) -> usize {
        match self {
            Self::Trailers(_) if line != b"\r\n" => footprint::FIELD + 2 * line.len(),
            _ => 0,
        }
    }

    /// Chunk extensions are checked, and dropped.
    fn after(self, line: &BytesMut, trailers: &mut Trailers) -> Option<Framing> {
        let text = line.strip_suffix(b"\r\n")?;
        if text
            .iter()
            .any(|byte| byte.is_ascii_control() && *byte != b'\t')
        {
            return None;
        }
        Some(Framing::Chunked(match self {
            Self::Size => {
                let (digits, rest) = text.split_at(
                    text.iter()
                        .take_while(|byte| byte.is_ascii_hexdigit())
                        .count(),
                );
                match (number(digits, 16)?, rest.trim_ascii_start()) {
                    (0, [] | [b';', ..]) => Self::Trailers(MAX_TRAILERS),
                    (size, [] | [b';', ..]) => Self::Data(size),
                    _ => return None,
                }
            }
            Self::Data(_) => text.is_empty().then_some(Self::Size)?,
            Self::Trailers(_) if text.is_empty() => return Some(Framing::Sized(0)),
            Self::Trailers(room) => {
                add_trailer(trailers.get_or_insert_default(), text)?;
                Self::Trailers(room - line.len())
            }
        }))
    }
}

/// `None` for a line that is no field (RFC 9112 §7.1.2), or is one too many.
fn add_trailer(trailers: &mut HeaderList, line: &[u8]) -> Option<()> {
    let colon = memchr::memchr(b':', line)?;
    let name = HeaderName::from_bytes(&line[..colon]).ok()?;
    let value = HeaderValue::from_bytes(line[colon + 1..].trim_ascii()).ok()?;

    trailers.append(&name, &value);
    (trailers.len() <= MAX_HEADERS).then_some(())
}

/// A length may be repeated, but not contradicted (RFC 9110 §8.6).
pub fn content_length(headers: &HeaderList) -> Result<Option<u64>, TransportError> {
    let mut agreed = None;
    for line in headers.get_all(CONTENT_LENGTH) {
        for text in line.as_bytes().split(|byte| *byte == b',') {
            let length = number(text.trim_ascii(), 10).ok_or(TransportError)?;
            if agreed.is_some_and(|agreed| agreed != length) {
                return Err(TransportError);
            }
            agreed = Some(length);
        }
    }
    Ok(agreed)
}

/// One digit or more, and nothing else.
fn number(digits: &[u8], radix: u32) -> Option<u64> {
    if digits.is_empty() {
        return None;
    }

    let mut sum = 0u64;
    for digit in digits {
        let value = char::from(*digit).to_digit(radix)?;
        sum = sum.checked_mul(radix.into())?.checked_add(value.into())?;
    }
    Some(sum)
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use proptest::prelude::*;
    use tokio::io::AsyncWriteExt;

    use super::*;

    /// Reads a chunked body that arrives `step` bytes at a time: the body, and what follows it.
    fn read(bytes: &[u8], step: usize) -> Option<(Vec<u8>, Vec<u8>)> {
        let (mut peer, socket) = tokio::io::duplex(step);
        let (io, mut framing) = (
            BufferedIo::new(Box::new(socket)),
            Framing::Chunked(Phase::Size),
        );
        let write = async move { peer.write_all(bytes).await };
        let read = async move {
            let mut parts = [Vec::new(), Vec::new()];
            for part in &mut parts {
                while let Some(bytes) = framing
                    .next(&io, &mut None)
                    .await
                    .inspect_err(|_| assert_final(framing, &io))
                    .ok()?
                {
                    part.extend(bytes);
                }
                framing = Framing::UntilClose;
            }
            Some(parts.into())
        };
        tokio::runtime::Builder::new_current_thread()
            .build()
            .unwrap()
            .block_on(async { tokio::join!(write, read).1 })
    }

    fn assert_final(mut framing: Framing, io: &BufferedIo) {
        assert!(!matches!(
            framing.next(io, &mut None).now_or_never(),
            Some(Ok(_))
        ));
    }

    #[test]
    fn headers_state_one_framing_or_are_refused() {
        let chunked = Framing::Chunked(Phase::Size);
        for (name, value, expected) in [
            (CONTENT_LENGTH, "007", Some(Framing::Sized(7))),
            (CONTENT_LENGTH, "7, 7", Some(Framing::Sized(7))),
            (CONTENT_LENGTH, "7, 8", None),
            (CONTENT_LENGTH, "+7", None),
            (CONTENT_LENGTH, "", None),
            (CONTENT_LENGTH, "18446744073709551616", None),
            (TRANSFER_ENCODING, "Chunked", Some(chunked)),
            (TRANSFER_ENCODING, "gzip, chunked", None),
        ] {
            let headers = HeaderList::of(&[(name.as_str(), value)]);
            assert_eq!(
                Framing::stated(&headers).ok(),
                expected.map(Some),
                "{value}"
            );
        }
    }

    #[test]
    fn chunks_are_held_to_the_grammar() {
        let good = "2;a=\"b\"\r\nab\r\n0A \r\n0123456789\r\n000\r\nX: y\r\n\r\nnext";
        assert_eq!(
            read(good.as_bytes(), 7),
            Some((b"ab0123456789".into(), b"next".into()))
        );
        let long = format!("1;{}\r\na\r\n0\r\n\r\n", "x".repeat(MAX_SIZE_LINE));
        let endless = format!("0\r\n{}\r\n", "X: y\r\n".repeat(MAX_TRAILERS / 5));
        for bad in [
            "1\r\na\r\n\r\n\r\n",
            "1\na\r\n0\r\n\r\n",
            "1;a\nb\r\na\r\n0\r\n\r\n",
            "1;a\rb\r\na\r\n0\r\n\r\n",
            "1\r\nab\r\n0\r\n\r\n",
            "1\r\na\n0\r\n\r\n",
            "+1\r\na\r\n0\r\n\r\n",
            " 1\r\na\r\n0\r\n\r\n",
            "0x1\r\na\r\n0\r\n\r\n",
            "10000000000000001\r\na\r\n0\r\n\r\n",
            "0\r\nGET / HTTP/1.1\r\n\r\n",
            "0\r\n\n",
            &long,
            &endless,
        ] {
            assert_eq!(read(bad.as_bytes(), 1000), None, "{bad:.40?}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(500))]

        #[test]
        fn a_body_reads_whole_however_it_arrives_and_never_when_cut(
            chunks in prop::collection::vec("[0a\r\n]{1,20}", 0..5), step in 1..40usize, cut: prop::sample::Index,
        ) {
            let framed = chunks.iter().map(|chunk| format!("{:x}\r\n{chunk}\r\n", chunk.len())).collect::<String>() + "0\r\n\r\n";
            prop_assert_eq!(read(format!("{framed}0\r\n").as_bytes(), step), Some((chunks.concat().into(), b"0\r\n".into())));
            prop_assert_eq!(read(&framed.as_bytes()[..cut.index(framed.len())], step), None);
        }

        #[test]
        fn noise_reads_the_same_however_it_arrives(noise in "(0|1|2|a|;|:| |\r|\n|\r\n|\r\n|0\r\n\r\n){0,12}", step in 1..5usize) {
            prop_assert_eq!(read(noise.as_bytes(), step), read(noise.as_bytes(), 1000));
        }
    }
}
