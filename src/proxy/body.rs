//! Reading and writing a body, in either HTTP version, on either side.
//!
//! A body is ended only by [`Writer::finish`], after its reader has seen the true end. So one that
//! was cut short never looks complete.

use std::future::poll_fn;
use std::io::Write;
use std::pin::Pin;
use std::task::Poll;

use bytes::Bytes;
use http::HeaderMap;
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use pingora_core::protocols::http::v2;

use super::framing::Framing;
use super::wire::Wire;
use crate::policy::Fields;

/// The other side broke off, or broke the protocol.
#[derive(Debug)]
pub struct Broken;

pub enum Reader<'a> {
    Empty,
    Http1(&'a Wire, Framing),
    Http2(h2::RecvStream),
}

pub enum Chunk {
    Data(Bytes),
    /// With the trailers, if any.
    End(Option<Box<HeaderMap>>),
}

impl Reader<'_> {
    pub async fn next(&mut self) -> Result<Chunk, Broken> {
        Ok(match self {
            Self::Empty => Chunk::End(None),
            Self::Http1(wire, framing) => framing
                .next(wire)
                .await?
                .map_or(Chunk::End(None), Chunk::Data),
            Self::Http2(stream) => match stream.data().await.transpose().map_err(|_| Broken)? {
                Some(data) => {
                    stream
                        .flow_control()
                        .release_capacity(data.len())
                        .map_err(|_| Broken)?;
                    Chunk::Data(data)
                }
                None => Chunk::End(stream.trailers().await.map_err(|_| Broken)?.map(Box::new)),
            },
        })
    }
}

pub enum Writer<'a> {
    Http1 {
        wire: &'a Wire,
        chunked: bool,
    },
    Http2(h2::SendStream<Bytes>),
    /// The head was the whole message.
    Ended,
}

impl Writer<'_> {
    /// Ends an HTTP/1 head with the framing of the body that follows.
    pub fn frame(head: &mut Vec<u8>, length: Option<u64>, chunked: bool) {
        match length {
            Some(length) => head.add(
                &CONTENT_LENGTH,
                itoa::Buffer::new().format(length).as_bytes(),
            ),
            None if chunked => head.add(&TRANSFER_ENCODING, b"chunked"),
            None => {}
        }
        head.extend_from_slice(b"\r\n");
    }

    pub async fn send(&mut self, data: Bytes) -> Result<(), Broken> {
        match self {
            Self::Ended => Ok(()),
            // An empty HTTP/1 chunk would end the body.
            _ if data.is_empty() => Ok(()),
            Self::Http1 { wire, chunked } => {
                if *chunked {
                    wire.queue(|out| drop(write!(out, "{:x}\r\n", data.len())));
                }
                wire.send(&data).await.map_err(|_| Broken)?;
                if *chunked {
                    wire.queue(|out| out.extend_from_slice(b"\r\n"));
                }
                Ok(())
            }
            Self::Http2(stream) => {
                // While it waits to be sent, a small part would hold on to the whole buffer that it was read into.
                let data = if data.len() < 1024 {
                    Bytes::copy_from_slice(&data)
                } else {
                    data
                };
                Box::pin(v2::write_body(stream, data, false, None))
                    .await
                    .map_err(|_| Broken)
            }
        }
    }

    /// Trailers go on over HTTP/2 only. HTTP/1 still needs a flush.
    pub fn finish(&mut self, trailers: Option<Box<HeaderMap>>) -> Result<(), Broken> {
        match (self, trailers) {
            (
                Self::Http1 {
                    wire,
                    chunked: true,
                },
                _,
            ) => wire.queue(|out| out.extend_from_slice(b"0\r\n\r\n")),
            (Self::Http2(stream), Some(trailers)) => {
                stream.send_trailers(*trailers).map_err(|_| Broken)?
            }
            (Self::Http2(stream), None) => {
                stream.send_data(Bytes::new(), true).map_err(|_| Broken)?
            }
            _ => {}
        }
        Ok(())
    }

    pub async fn flush(&self) -> Result<(), Broken> {
        match self {
            Self::Http1 { wire, .. } => wire.flush().await.map_err(|_| Broken),
            _ => Ok(()),
        }
    }

    /// Reads on. What is gathered is written first if the read has to wait, so that a head and a body
    /// that came together leave together, and nothing is held back. `flushed` is told when only the
    /// read is left to wait for. `None` if the write side fails.
    pub async fn while_flushing<T>(
        &mut self,
        mut read: Pin<&mut impl Future<Output = T>>,
        flushed: impl FnOnce(),
    ) -> Option<T> {
        if let Poll::Ready(value) = poll_fn(|cx| Poll::Ready(read.as_mut().poll(cx))).await {
            return Some(value);
        }
        self.flush().await.ok()?;
        flushed();
        poll_fn(|cx| match (read.as_mut().poll(cx), &mut *self) {
            (Poll::Ready(value), _) => Poll::Ready(Some(value)),
            (Poll::Pending, Self::Http2(stream)) => stream.poll_reset(cx).map(|_| None),
            (Poll::Pending, _) => Poll::Pending,
        })
        .await
    }
}
