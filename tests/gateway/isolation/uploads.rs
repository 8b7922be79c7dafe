//! Uploads that stall, or that nobody wants.

use std::io::Write;
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};

use super::*;

#[test]
fn stalled_http2_uploads_starve_no_post_beside_them_and_end_as_499_when_cancelled() {
    for (http2, count) in [(false, 99), (true, 6)] {
        let (gateway, _go) = behind_go(http2, "");

        let lengths = succeed(
            Command::new("node")
                .arg(repo("tests/clients/stalled_uploads.mjs"))
                .args([
                    format!("http://{}", gateway.addresses[0]),
                    count.to_string(),
                ]),
        );

        assert_eq!(lengths, "6\n5\n");
        await_left(&gateway, count);
    }
}

#[test]
fn uploads_that_a_go_handler_leaves_unread_make_no_other_post_wait() {
    let chunked = "POST /hold HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\nfffffff\r\n";
    let whole = post("/hold", 64 << 10) + &"x".repeat(64 << 10);

    for (request, count) in [
        (post("/hold", 64 << 20), 1),
        (chunked.into(), 1),
        (whole, 40),
    ] {
        let (gateway, _go) = behind_go(true, "");
        assert_eq!(gateway.send("POST /", &[], "first").text(), "5");

        let mut uploads: Vec<_> = (0..count).map(|_| Wire::open(&gateway, &request)).collect();
        await_held(&gateway, count);
        if count == 1 {
            uploads[0].fill();
        }

        for length in [5, 2 << 20] {
            let reply = gateway.send("POST /", &[], vec![0; length]);
            assert_eq!(reply.text(), length.to_string());
        }
    }
}

#[test]
fn a_slow_oversize_upload_reads_its_413() {
    const PARTS: usize = 20;
    const PAUSE: Duration = Duration::from_millis(200);
    let (gateway, _backend) = Gateway::start(&format!("{OPEN}max_body = '1KiB'"));

    let mut client = Wire::open(&gateway, post("/", PARTS << 13));
    for _ in 0..PARTS {
        client.0.get_mut().write_all(&[0; 1 << 13]).unwrap();
        sleep(PAUSE);
    }
    assert_eq!(client.reply().status, 413);

    block_on(async {
        let request = Request::post("http://a/").header("content-length", PARTS << 13);
        let mut sender = http2_sender(&gateway).await;
        let (response, mut body) = sender
            .send_request(request.body(()).unwrap(), false)
            .unwrap();
        for part in 1..=PARTS {
            body.send_data(vec![0; 1 << 13].into(), part == PARTS)
                .unwrap();
            tokio::time::sleep(PAUSE).await;
        }
        assert_eq!(response.await.unwrap().status(), 413);
    });
}

#[test]
fn an_upload_that_stalls_after_the_response_began_is_cut_unless_it_is_grpc() {
    let upstream = http2_backend(|_, _, response| {
        response.send_response(Response::new(()), false).unwrap();
        Then::Stay
    });
    let config = format!("[server]\nbody_timeout = '1s'\n{upstream}{OPEN}");
    let gateway = Site::new().start("", &config);

    block_on(async {
        let mut sender = http2_sender(&gateway).await;
        let mut open = async |content_type: &str| {
            let request = Request::post("http://a/").header("content-type", content_type);
            let (response, body) = sender
                .send_request(request.body(()).unwrap(), false)
                .unwrap();
            (response.await.unwrap().into_body(), body)
        };
        let (_answers, mut thinking) = open("application/grpc").await;
        let (mut response, _stalled) = open("text/plain").await;
        assert!(response.data().await.unwrap().is_err());

        let mut client = Wire::open(&gateway, post("/", 10) + "half");
        assert!(client.head().starts_with("http/1.1 200"));
        assert_eq!(client.rest(), "");

        tokio::task::yield_now().await;
        thinking.send_data(Bytes::from("more"), false).unwrap();
        let ended = eventually("both log lines", || {
            let mut logs = gateway.logs();
            logs.retain(|line| line["message"] == "request");
            (logs.len() >= 2).then_some(logs)
        });
        let details: Vec<_> = ended.iter().map(|line| &line["detail"]).collect();
        assert_eq!(details, ["the request body stalled"; 2]);
    });
    assert_eq!(gateway.metric("upstream_failures_total", &[]), 0.0);
}
