//! `server.max_client_memory`: whatever clients make the gateway hold, a small request is served.

use std::io::Write;
use std::net::TcpStream;

use crate::harness::*;

const BUDGET_KIB: u64 = 8 << 10;
const ROUTES: &str = r#"
    [[route]]
    match = "/checked"
    auth = "none"
    validate.body = {}

    [[route]]
    match = "/stalled"
    auth = "none"
    upstream = "stalled"

    [[route]]
    match = "/fixed"
    auth = "none"
    respond = { status = 204 }

    [[route]]
    match = "/"
    auth = "none"

    [server]
    threads = 1
    max_client_memory = "8MiB"
    head_timeout = "60s"
    handshake_timeout = "60s"
"#;

// RFC 9113 §3.4 and §6.
const PREFACE: &[u8] =
    b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0\0\0\0\x04\x01\0\0\0\0";
const DATA: u8 = 0;
const HEADERS: u8 = 1;
const END_STREAM: u8 = 1;
const END_HEADERS: u8 = 4;
const UNKNOWN: u8 = 0xfa;
/// How that frame starts. Until it has come, a client may send only 64 KiB of data.
const WINDOW_UPDATE: &str = "\0\0\x04\x08";
/// In HPACK (RFC 7541).
const POST_STALLED: &[u8] = b"\x83\x86\x04\x08/stalled\x01\x01a";

/// A gateway whose first listener is plain, and whose second has TLS.
struct Scene {
    gateway: Gateway,
    backends: (Backend, Puppet),
}

impl Scene {
    fn start() -> Self {
        let (site, backend, stalled) = (Site::new(), Backend::start(), Puppet::new());
        site.certify();

        // Its one place is taken by the first request, so the others' bodies lie unread.
        let config = format!(
            r#"
            {PLAIN}
            {TLS}

            [upstream.stalled]
            servers = "{}"
            max_requests = 1
            queue.timeout = "60s"

            {ROUTES}
            "#,
            stalled.url()
        );
        Self {
            gateway: site.start(&backend.url, &config),
            backends: (backend, stalled),
        }
    }

    fn held_kib(&self) -> u64 {
        self.gateway.metric("client_memory_bytes", &[]) as u64 >> 10
    }

    /// Sends `bytes` on each of `count` connections, which would take several times the budget.
    fn flood(&self, what: &str, listener: usize, count: usize, bytes: &[u8]) {
        let gateway = &self.gateway;
        assert_eq!(gateway.get("/", &[]).status, 200);
        let before = gateway.memory("VmRSS");

        let open = |_| {
            let mut wire = Wire(connect(&gateway.addresses[listener]));
            match bytes.strip_prefix(PREFACE) {
                Some(frames) => {
                    wire.send(PREFACE).until(WINDOW_UPDATE);
                    wire.send(frames)
                }
                None => wire.send(bytes),
            };
            wire.0.into_inner()
        };
        let held: Vec<TcpStream> = (0..count).map(open).collect();
        eventually(what, || (self.held_kib() > BUDGET_KIB / 2).then_some(()));

        // Even from the same address, once the flood's refusals are out of the way.
        let small =
            format!("POST /checked HTTP/1.1\r\nHost: a\r\n{JSON}\r\nContent-Length: 2\r\n\r\n{{}}");
        eventually(what, || {
            let status = Wire::open(gateway, &small).until("\r\n")?;
            status.starts_with("HTTP/1.1 200").then_some(())
        });
        let grown = gateway.memory("VmHWM").saturating_sub(before);
        assert!(grown < 3 * BUDGET_KIB, "{what}: {grown} KiB");

        drop(held);
        eventually(what, || (self.held_kib() < 200).then_some(()));
    }
}

/// A connection's bytes, with what `each` makes for `count` streams.
fn streams(count: u32, each: impl Fn(u32) -> Vec<u8>) -> Vec<u8> {
    let frames = (0..count).flat_map(|index| each(2 * index + 1));
    PREFACE.iter().copied().chain(frames).collect()
}

/// A field, and then `count` more of it in one byte each.
fn many_fields(count: usize) -> Vec<u8> {
    [b"\x40\x01a\0".to_vec(), vec![0xbe; count]].concat()
}

#[test]
fn unfinished_heads_and_trailers_fit_and_the_rest_get_503() {
    let scene = Scene::start();
    let pad = format!("Pad: {}\r\n", "x".repeat(60_000));
    scene.flood(
        "heads",
        0,
        90,
        format!("GET / HTTP/1.1\r\n{pad}").as_bytes(),
    );

    let gateway = &scene.gateway;
    let refused = gateway.logged(|line| line["reason"] == "overloaded");
    assert_eq!(refused["status"], 503);
    assert!(refused.to_string().contains("server.max_client_memory"));

    let chunked = "POST /checked HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n";
    let trailers = format!("Pad: {}\r\n", "x".repeat(240)).repeat(250);
    scene.flood("trailers", 0, 60, format!("{chunked}{trailers}").as_bytes());
    assert!(!gateway.logs().iter().any(|line| line["status"] == 400));
}

#[test]
fn unfinished_tls_handshakes_fit() {
    let hello = [b"\x01\0\xff\0".as_slice(), &[0; 60_000]].concat();
    let record = |part: &[u8]| {
        [
            b"\x16\x03\x01",
            &(part.len() as u16).to_be_bytes()[..],
            part,
        ]
        .concat()
    };
    let records: Vec<u8> = hello.chunks(16_000).flat_map(record).collect();

    let scene = Scene::start();
    scene.flood("handshakes", 1, 600, &records);
}

#[test]
fn http2_heads_fit_however_they_unpack() {
    let block = [POST_STALLED, &many_fields(3500)].concat();
    let scene = Scene::start();

    let unfinished = streams(1, |stream| frame(HEADERS, 0, stream, &block));
    scene.flood("unfinished blocks", 0, 200, &unfinished);
    assert!(scene.gateway.metric("shed_total", &[]) > 0.0);

    let block = [POST_STALLED, &many_fields(250)].concat();
    let whole = streams(100, |stream| frame(HEADERS, END_HEADERS, stream, &block));
    scene.flood("whole heads", 0, 10, &whole);
}

#[test]
fn http2_header_tables_fit_with_the_buffers_that_they_pin() {
    // An indexed `:authority` of one byte, in a buffer that it shares with a frame that is ignored.
    let spaced = streams(60, |stream| {
        let block = b"\x82\x86\x04\x06/fixed\x41\x01a";
        let head = frame(HEADERS, END_HEADERS | END_STREAM, stream, block);
        [head, frame(UNKNOWN, 0, 0, &[0; 16_000])].concat()
    });

    let scene = Scene::start();
    scene.flood("header tables", 0, 50, &spaced);
    assert!(scene.gateway.metric("shed_total", &[]) > 0.0);
}

#[test]
fn responses_that_nobody_reads_fit() {
    let (site, puppet) = (Site::new(), Puppet::new());
    let config = format!("{OPEN}\n[server]\nmax_client_memory = '2MiB'");
    let gateway = site.start(&puppet.url(), &config);

    let mut held = Vec::new();
    for _ in 0..20 {
        let (client, mut backend, _) = puppet.relay(&gateway, GET);
        held.push(client);
        std::thread::spawn(move || {
            backend.send("HTTP/1.1 200 OK\r\n\r\n");
            while backend.0.get_mut().write_all(&[0; 65_536]).is_ok() {}
        });
    }

    gateway.logged(|line| line["reason"] == "overloaded" && line["status"] == 200);
    drop(held);
    gateway.await_metric("client_memory_bytes", &[], 0.0);
}

#[test]
fn a_stream_does_not_keep_what_its_upload_or_a_large_message_needed() {
    let (gateway, puppet) = Puppet::behind("");
    let large = "x".repeat(100_000) + "end";

    let head = format!(
        "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: {}\r\n\r\n",
        large.len()
    );
    let (mut client, mut backend, _) = puppet.relay(&gateway, &head);
    client.send(&large);
    backend.until("end").unwrap();
    backend.send(CHUNKED);
    client.head();

    let (mut client, mut backend, _) = puppet.relay(&gateway, UPGRADE);
    backend.send(SWITCHED);
    client.head();
    client.send(&large);
    backend.until("end").unwrap();

    gateway.await_metric("client_memory_bytes", &[], f64::from(48 << 10));
}

#[test]
fn the_default_budget_stretches_for_small_requests_where_there_is_memory() {
    let routes = ROUTES.split("[[route]]").nth(1).unwrap();
    let (gateway, _backend) = Gateway::start(&format!("[[route]]{routes}"));

    let block = b"\x83\x86\x04\x08/checked\x01\x01a";
    let waiting = streams(100, |stream| frame(HEADERS, END_HEADERS, stream, block));
    let _held = Vec::from_iter((0..199).map(|_| Wire::open(&gateway, &waiting)));
    eventually("more than the budget to be held", || {
        (gateway.metric("client_memory_bytes", &[]) > f64::from(320 << 20)).then_some(())
    });

    let large = format!("\"{}\"", "x".repeat(900_000));
    assert_eq!(gateway.send("POST /checked", &[JSON], large).status, 200);
    assert!(!gateway.output().contains("overloaded"));
}

#[test]
fn unread_http2_data_fits_however_it_is_framed() {
    let head = |stream| frame(HEADERS, END_HEADERS, stream, POST_STALLED);
    let scene = Scene::start();

    let window = |index: u32| frame(DATA, 0, 2 * index + 1, &[0; 16_384]).repeat(16);
    let full = [streams(100, head), (0..100).flat_map(window).collect()].concat();
    scene.flood("full windows", 0, 1, &full);

    // Each byte would hold on to the buffer that it shares with a frame that is ignored.
    let sparse = [frame(DATA, 0, 1, b"x"), frame(UNKNOWN, 0, 0, &[0; 16_000])].concat();
    let gateway = &scene.gateway;
    let _waiting = Wire::open(gateway, GET.replacen('/', "/stalled", 1));
    let before = gateway.memory("VmHWM");
    let _client = Wire::open(gateway, [streams(1, head), sparse.repeat(3000)].concat());
    assert!(gateway.memory("VmHWM") < before + BUDGET_KIB);
}

#[test]
fn a_body_many_times_the_budget_streams_through_in_either_version() {
    let scene = Scene::start();
    let gateway = &scene.gateway;
    gateway.site.write("body", vec![b'x'; 20 << 20]);

    let url = format!("https://{}/", gateway.addresses[1]);
    for version in ["--http1.1", "--http2"] {
        let upload = ["-X", "PUT", "--data-binary", "@body", "-H", "Expect:"];
        let arguments = [&upload[..], &[version, "--cacert", "ca.pem", &url]].concat();
        assert_eq!(gateway.site.curl(&arguments).status, 200);
        assert_eq!(scene.backends.0.last().body().len(), 20 << 20);
    }
    eventually("all to be given back", || {
        (scene.held_kib() == 0).then_some(())
    });
}
