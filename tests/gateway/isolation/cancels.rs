//! Clients that give up. Resets are written frame by frame, so that they arrive together.

use std::io::Read;
use std::io::Write;
use std::net::Shutdown;
use std::time::Duration;

use super::*;

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const GOAWAY: u8 = 7;

const END_STREAM: u8 = 1;
const END_HEADERS: u8 = 4;
const CANCEL: [u8; 4] = [0, 0, 0, 8];
const ENHANCE_YOUR_CALM: [u8; 4] = [0, 0, 0, 11];

/// `POST http://a/` in HPACK.
const POST: &[u8] = b"\x83\x86\x84\x01\x01a";

/// A connection whose first stream is a POST that still owes its body.
fn open(gateway: &Gateway) -> Wire {
    let mut wire = Wire::open(gateway, "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n");
    wire.send(frame(SETTINGS, 0, 0, &[]));
    wire.send(frame(HEADERS, END_HEADERS, 1, POST));
    wire
}

/// Opens and then cancels `count` streams, after the `earlier` ones.
fn cancelled(earlier: u32, count: u32) -> Vec<u8> {
    let ids = (earlier..earlier + count).map(|number| 3 + 2 * number);
    let heads = ids
        .clone()
        .flat_map(|id| frame(HEADERS, END_HEADERS, id, POST));
    let resets = ids.flat_map(|id| frame(RST_STREAM, 0, id, &CANCEL));
    heads.chain(resets).collect()
}

/// The payload of the next frame of this kind, or the error code of a GOAWAY before it.
fn next(wire: &mut Wire, kind: u8) -> Result<Vec<u8>, Vec<u8>> {
    loop {
        let mut head = [0; 9];
        wire.0.read_exact(&mut head).unwrap();
        let mut payload = vec![0; u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize];
        wire.0.read_exact(&mut payload).unwrap();

        if head[3] == GOAWAY {
            return Err(payload[4..8].into());
        } else if head[3] == kind {
            return Ok(payload);
        }
    }
}

#[test]
fn cancelling_every_other_stream_at_once_loses_no_post() {
    for count in [21, 99] {
        let (gateway, backend) = Gateway::start(OPEN);
        let mut wire = open(&gateway);

        wire.send(cancelled(0, count));
        wire.send(frame(DATA, END_STREAM, 1, b"order"));

        assert_eq!(next(&mut wire, DATA), Ok(b"ok".into()));
        await_left(&gateway, count as usize);
        assert_eq!(backend.last().body(), "order");
    }
}

#[test]
fn a_flood_of_resets_ends_its_connection_whether_it_comes_at_once_or_in_turns() {
    let (gateway, backend) = Gateway::start(OPEN);

    for burst in [2000, 90] {
        let mut wire = open(&gateway);
        let ended = (0..100).find_map(|turn| {
            let pairs = (0..burst).flat_map(|number| cancelled(turn * burst + number, 1));
            wire.send(pairs.chain(frame(PING, 0, 0, &[0; 8])).collect::<Vec<_>>());
            next(&mut wire, PING).err()
        });
        assert_eq!(ended, Some(ENHANCE_YOUR_CALM.into()), "{burst}");
    }

    assert!(backend.seen().is_empty());
    assert_eq!(gateway.get("/", &[]).status, 200);
}

#[test]
fn an_http1_client_that_resets_while_the_backend_is_not_reading_ends_as_499() {
    for (http2, route) in [(false, ""), (true, ""), (false, "half_close = true")] {
        let (gateway, _go) = behind_go(http2, route);
        let mut client = Wire::open(&gateway, post("/hold", 1 << 30));
        await_held(&gateway, 1);
        client.fill();

        let socket = socket2::SockRef::from(client.0.get_ref());
        socket.set_linger(Some(Duration::ZERO)).unwrap();
        drop(client);
        await_left(&gateway, 1);
    }
}

#[test]
fn a_close_behind_an_unread_body_is_leaving_unless_the_route_allows_a_half_close() {
    // Past the window of a backend that reads nothing, and within the sockets' buffers.
    const LENGTH: usize = 80 << 10;
    let upstream = http2_backend(|_, _, _| Then::Stay);

    for (half_close, timeout) in [(false, "10m"), (true, "1s")] {
        let config = format!("{upstream}timeout = '{timeout}'\n{OPEN}half_close = {half_close}");
        let gateway = Site::new().start("", &config);
        let mut client = Wire::open(&gateway, post("/", LENGTH) + &"x".repeat(LENGTH));
        client.0.get_ref().shutdown(Shutdown::Write).unwrap();

        if half_close {
            assert_eq!(client.reply().status, 504);
        } else {
            await_left(&gateway, 1);
        }
    }
}

#[test]
fn a_close_that_waits_behind_a_large_body_ends_as_499_too() {
    let cases = [(false, ""), (true, ""), (false, "half_close = true")];
    let left = cases.map(|(http2, route)| {
        let (gateway, go) = behind_go(http2, route);
        let mut client = Wire::open(&gateway, post("/hold", 1 << 30));
        await_held(&gateway, 1);
        client.fill();
        (gateway, go)
    });

    for (gateway, _go) in &left {
        await_left(gateway, 1);
    }
}

#[test]
fn an_upload_that_stalls_and_goes_on_gets_its_response_whole() {
    const LENGTH: usize = 24 << 20;
    let (gateway, puppet) = Puppet::behind("");
    let mut client = Wire::open(&gateway, post("/", LENGTH));
    let mut sending = client.0.get_ref().try_clone().unwrap();
    let upload = std::thread::spawn(move || sending.write_all(&vec![b'x'; LENGTH]).unwrap());

    let mut backend = puppet.accept();
    backend.head();
    assert_eq!(client.until("H").unwrap(), "H");

    backend.send("HTTP/1.1 103 Early Hints\r\n\r\n");
    assert!(client.head().starts_with("ttp/1.1 103 "));
    backend.0.read_exact(&mut vec![0; LENGTH]).unwrap();
    upload.join().unwrap();
    backend.send(OK);
    assert!(client.head().starts_with("http/1.1 200 "));
}
