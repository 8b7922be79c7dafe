//! The frames of a WebSocket and of a client's HTTP/2, as they are followed on their way.

use std::io::Cursor;
use std::net::Ipv4Addr;

use futures_util::FutureExt;
use tokio::io::AsyncReadExt;

use crate::capacity::MemoryPermit;
use crate::transport::websocket::FrameCursor;
use crate::transport::{BufferedIo, Http2Meter};

/// How the bytes are cut must not matter.
pub fn websocket(bytes: &[u8]) {
    let [whole, cut] = [usize::MAX, 1].map(|size| {
        let mut cursor = FrameCursor::default();
        bytes.chunks(size).for_each(|part| cursor.pass(part));
        let state = (cursor.is_between_frames(), cursor.has_closed());
        (state, cursor.finish_frame(bytes))
    });
    assert_eq!(whole, cut);
}

/// From the preface on. The meter lets every byte through unchanged.
pub fn http2(bytes: &[u8]) -> Option<()> {
    let io = BufferedIo::new(Box::new(Cursor::new(bytes.to_vec())));
    let memory = MemoryPermit::new(1 << 30, Ipv4Addr::LOCALHOST.into());
    let meter = Http2Meter::new(&io, memory, 64 << 10);

    let (mut reader, mut passed, mut part) = (&meter, Vec::<u8>::new(), [0; 7]);
    while let length @ 1.. = reader.read(&mut part).now_or_never()?.ok()? {
        passed.extend(&part[..length]);
        meter.end_batch().ok()?;
    }
    assert_eq!(passed, bytes);
    Some(())
}
