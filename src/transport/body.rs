//! Reading and writing a body, in either HTTP version, on either side.
//!
//! A body is ended only by [`BodyWriter::finish`], after its reader has seen the true end. So one
//! that was cut short never looks complete.

use std::future::poll_fn;
use std::io::Write;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use pingora_core::protocols::http::v2;

use super::buffered_io::{BufferedIo, Writer};
use super::error::TransportError;
use super::framing::{Framing, Trailers};
use super::inbox::Inbox;
use crate::base::headers::HeaderList;
use crate::request::HeaderSink;

/// Where a message's body comes from.
pub enum BodyReader<'a> {
    Empty,
    /// With the trailers that have been read so far.
    Http1(&'a BufferedIo, Framing, Trailers),
    /// A backend's.
    Http2(h2::RecvStream),
    /// A client's, over HTTP/2.
    Inbox(Inbox),
}

/// What one read of a body yields.
pub enum Chunk {
    Data(Bytes),
    End(Trailers),
}

impl BodyReader<'_> {
    pub async fn next(&mut self) -> Result<Chunk, TransportError> {
        match self {
            Self::Empty => Ok(Chunk::End(None)),
            Self::Http1(io, framing, trailers) => match framing.next(io, trailers).await? {
                Some(data) => Ok(Chunk::Data(data)),
                None => Ok(Chunk::End(trailers.take())),
            },
            Self::Http2(stream) => {
                let Some(data) = stream.data().await else {
                    let trailers = stream.trailers().await.map_err(|_| TransportError)?;
                    return Ok(Chunk::End(
                        trailers.map(|map| HeaderList::from(&map).into()),
                    ));
                };
                let data = data.map_err(|_| TransportError)?;

                // The peer may send as much again (RFC 9113 §5.2).
                let window = stream.flow_control();
                window
                    .release_capacity(data.len())
                    .map_err(|_| TransportError)?;
                Ok(Chunk::Data(data))
            }
            Self::Inbox(inbox) => match inbox.next().await? {
                Some(data) => Ok(Chunk::Data(data)),
                None => Ok(Chunk::End(inbox.take_trailers())),
            },
        }
    }

    /// Whether a read failed for want of memory, and through no fault of the body's.
    pub fn is_overloaded(&self) -> bool {
        match self {
            Self::Http1(io, ..) => io.is_overloaded(),
            Self::Inbox(inbox) => inbox.is_overloaded(),
            Self::Empty | Self::Http2(_) => false,
        }
    }
}

/// Where a message's body goes, once its head has been sent.
pub enum BodyWriter<'a> {
    Http1 {
        io: &'a BufferedIo,
        chunked: bool,
    },
    Http2(h2::SendStream<Bytes>),
    /// The head was the whole message.
    Ended,
}

impl BodyWriter<'_> {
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

    pub async fn send(&mut self, data: Bytes) -> Result<(), TransportError> {
        match self {
            Self::Ended => Ok(()),
            // An empty HTTP/1 chunk would end the body.
            _ if data.is_empty() => Ok(()),
            Self::Http1 { io, chunked } => {
                if *chunked {
                    io.queue(|out| drop(write!(out, "{:x}\r\n", data.len())));
                }
                io.send(&data).await.map_err(|_| TransportError)?;
                if *chunked {
                    io.queue(|out| out.extend_from_slice(b"\r\n"));
                }
                Ok(())
            }
            Self::Http2(stream) => {
                // While it waits to be sent, a small part would hold on to the whole buffer that it
                // was read into.
                let data = if data.len() < 1024 {
                    Bytes::copy_from_slice(&data)
                } else {
                    data
                };
                Box::pin(v2::write_body(stream, data, false, None))
                    .await
                    .map_err(|_| TransportError)
            }
        }
    }

    /// An HTTP/1 body has room for trailers only if it is chunked, and still needs a flush.
    pub fn finish(&mut self, trailers: Trailers) -> Result<(), TransportError> {
        match (self, trailers) {
            (Self::Http1 { io, chunked: true }, trailers) => io.queue(|out| {
                out.extend_from_slice(b"0\r\n");
                if let Some(trailers) = trailers {
                    trailers.fields().for_each(|field| out.copy(field));
                }
                out.extend_from_slice(b"\r\n");
            }),
            (Self::Http2(stream), Some(trailers)) => stream
                .send_trailers((&*trailers).into())
                .map_err(|_| TransportError)?,
            (Self::Http2(stream), None) => stream
                .send_data(Bytes::new(), true)
                .map_err(|_| TransportError)?,
            _ => {}
        }
        Ok(())
    }

    pub async fn flush(&self) -> Result<(), TransportError> {
        match self {
            Self::Http1 { io, .. } => io.flush().await.map_err(|_| TransportError),
            _ => Ok(()),
        }
    }

    /// Leaves the flush to the thread's outbox, which wakes the task only if it cannot make it.
    pub async fn hand_over(&self) {
        if let Self::Http1 { io, .. } = self {
            io.hand_over().await;
        }
    }

    pub fn is_in_outbox(&self) -> bool {
        matches!(self, Self::Http1 { io, .. } if io.writer() == Writer::Outbox)
    }

    pub fn poll_flush(&self, cx: &mut Context<'_>) -> Poll<Result<(), TransportError>> {
        match self {
            Self::Http1 { io, .. } => BufferedIo::poll_flush(io, cx).map_err(|_| TransportError),
            _ => Poll::Ready(Ok(())),
        }
    }

    /// Reads on. What is gathered is written first if the read has to wait, so that a head and a
    /// body that came together leave together, and nothing is held back. `flushed` is told when
    /// only the read is left to wait for. `None` if the write side fails.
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
