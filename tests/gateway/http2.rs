//! HTTP/2's own ways of failing, at either end.

use bytes::Bytes;
use http::{Request, Response};

use crate::harness::*;

/// An HTTP/2 client with no TLS, and the first listener's URL.
fn http2(gateway: &Gateway) -> (reqwest::blocking::Client, String) {
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    let client = reqwest::blocking::Client::builder()
        .no_proxy()
        .http2_prior_knowledge()
        .build()
        .unwrap();
    (client, format!("http://{}/", gateway.addresses[0]))
}

#[test]
fn over_http2_a_cut_response_is_an_error_and_a_dropped_one_is_cancelled() {
    for backend_leaves in [true, false] {
        let (gateway, puppet) = Puppet::behind("");

        let (client, url) = http2(&gateway);
        let mut backend = None;
        let response = std::thread::scope(|scope| {
            scope.spawn(|| {
                let wire = backend.insert(puppet.accept());
                wire.head();
                wire.send(format!("{CHUNKED}4\r\npart\r\n"));
            });
            client.get(url).send().unwrap()
        });
        if backend_leaves {
            drop(backend);
            assert!(!response.bytes().unwrap_err().is_timeout());
        } else {
            drop(response);
            assert_eq!(backend.unwrap().rest(), "");
        }
    }
}

#[test]
fn over_http2_a_refused_head_request_has_no_body_and_a_stalled_upload_is_408() {
    let (gateway, _backend) = Gateway::start(
        r#"
        [server]
        body_timeout = "300ms"

        [[route]]
        match = "POST /"
        auth = "none"
        "#,
    );

    let (client, url) = http2(&gateway);
    let refused = client.head(&url).send().unwrap();
    assert_eq!(
        (refused.status().as_u16(), refused.text().unwrap()),
        (405, String::new())
    );

    let status = block_on(async {
        let request = http::Request::post(url).body(()).unwrap();
        let (response, _stalled) = http2_sender(&gateway)
            .await
            .send_request(request, false)
            .unwrap();
        response.await.unwrap().status()
    });
    assert_eq!(status, 408);
}

#[test]
fn a_burst_of_tiny_frames_is_one_body() {
    let (gateway, backend) = Gateway::start(OPEN);

    let status = block_on(async {
        let request = Request::post("http://localhost/").body(()).unwrap();
        let (response, mut body) = http2_sender(&gateway)
            .await
            .send_request(request, false)
            .unwrap();
        (0..3000).for_each(|left| {
            body.send_data(Bytes::from_static(b"twenty bytes of data"), left == 2999)
                .unwrap()
        });
        response.await.unwrap().status()
    });

    assert_eq!(
        (status.as_u16(), backend.last().body().len()),
        (200, 60_000)
    );
}

fn head(status: u16) -> Response<()> {
    Response::builder().status(status).body(()).unwrap()
}

#[test]
fn a_head_only_error_gets_an_envelope_and_data_after_a_204_goes_nowhere() {
    let upstream = http2_backend(|_, path, response| {
        let mut body = response
            .send_response(head(path[1..].parse().unwrap()), path == "/503")
            .unwrap();
        let _ = body.send_data(
            Bytes::from_static(b"HTTP/1.1 418 Forged\r\nContent-Length: 0\r\n\r\n"),
            true,
        );
        Then::Stay
    });
    let gateway = Site::new().start("", &format!("{upstream}{OPEN}"));

    let mut client = Wire::open(&gateway, "");
    for status in [503, 204, 304, 503] {
        let reply = client
            .send(GET.replacen('/', &format!("/{status}"), 1))
            .reply();
        assert_eq!(reply.status, status);
        assert!(status != 503 || reply.json()["error"]["code"] == "service_unavailable");
    }
}

#[test]
fn a_post_that_a_backend_declined_is_sent_again_and_a_silent_connection_is_retired() {
    let upstream = http2_backend(|connection, path, response| {
        match (connection, path) {
            (0, _) => response.send_reset(h2::Reason::REFUSED_STREAM),
            (1, "/silent") => {}
            (_, "/leaving") => {
                // The open stream keeps the connection alive after its GOAWAY.
                response.send_response(head(200), false).unwrap();
                return Then::GoAway;
            }
            _ => drop(response.send_response(head(200), true)),
        }
        Then::Stay
    });
    let config = format!(
        r#"
        {upstream}
        timeout = "1s"

        {OPEN}
        "#
    );
    let gateway = Site::new().start("", &config);

    assert_eq!(
        ["POST /", "GET /silent", "GET /silent"]
            .map(|request| gateway.send(request, &[], &request[..4]).status),
        [200, 504, 200]
    );

    let mut open = Wire::open(&gateway, GET.replacen('/', "/leaving", 1));
    open.head();
    assert_eq!(
        [(); 3].map(|()| gateway.send("POST /", &[], "").status),
        [200; 3]
    );
    assert_eq!(
        gateway
            .get("/", &[&format!("Host: a{}", ".".repeat(55_000))])
            .status,
        400
    );
}

#[test]
fn a_drain_lets_a_slow_download_reach_its_end() {
    const SIZE: usize = 3 << 20;
    let backend = Backend::answering(|_| Response::new(vec![b'x'; SIZE]));
    let mut gateway = Site::new().start(&backend.url, OPEN);
    let (client, url) = http2(&gateway);
    let mut response = client.get(url).send().unwrap();
    gateway.process.signal("TERM");
    for _ in 0..SIZE >> 15 {
        std::thread::sleep(std::time::Duration::from_millis(5));
        std::io::Read::read_exact(&mut response, &mut [0; 1 << 15]).unwrap();
    }
    assert!(eventually("the exit", || gateway.process.0.try_wait().unwrap()).success());
}
