//! One caller or upstream cannot crowd out the others: the reserve, and an upstream's queue.

mod queue;
mod reserve;

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use crate::harness::*;

/// A Node backend that holds each request until the test has it answered.
struct Holding {
    url: String,
    controls: String,
    _process: Process,
}

impl Holding {
    fn start(http2: bool) -> Self {
        let mut process = Process::start(
            Command::new("node")
                .arg(repo("tests/clients/holding_backend.mjs"))
                .arg(if http2 { "2" } else { "1" })
                .env("NO_COLOR", "1")
                .stdout(Stdio::piped()),
        );

        let mut ports = String::new();
        let output = process.0.stdout.as_mut().unwrap();
        BufReader::new(output).read_line(&mut ports).unwrap();
        let (port, controls) = ports.trim().split_once(' ').unwrap();
        Self {
            url: format!("http://127.0.0.1:{port}"),
            controls: format!("127.0.0.1:{controls}"),
            _process: process,
        }
    }

    fn control(&self, path: &str) -> String {
        let mut stream = connect(&self.controls);
        let request = format!("GET {path} HTTP/1.1\r\nHost: a\r\n\r\n");
        stream.get_mut().write_all(request.as_bytes()).unwrap();
        read_reply(&mut stream, false).text()
    }

    /// Waits for `count` requests in all, and returns their paths in order.
    #[track_caller]
    fn await_seen(&self, count: usize) -> String {
        eventually(&format!("{count} requests at the backend"), || {
            let seen = self.control("/seen");
            (seen.split_whitespace().count() >= count).then_some(seen)
        })
    }

    fn answer_oldest(&self) {
        self.control("/answer");
    }
}

/// Sends "METHOD /target" with one more header line, and leaves the answer to be read.
fn begin(gateway: &Gateway, request: &str, header: &str) -> Wire {
    let head = format!("{request} HTTP/1.1\r\nHost: localhost\r\n{header}\r\n\r\n");
    Wire::open(gateway, head)
}

#[track_caller]
fn assert_shed(gateway: &Gateway, reply: &Reply, reason: &str) {
    assert_eq!((reply.status, &*gateway.reason(reply)), (503, reason));
    assert_eq!(reply.header("retry-after").unwrap(), "1");
}
