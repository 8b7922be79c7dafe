use std::io::{BufRead, BufReader, Read};
use std::net::TcpStream;
use std::time::Duration;

use http::HeaderMap;
use serde_json::Value;

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

impl Reply {
    /// Repeated lines are joined by " | ".
    pub fn header(&self, name: &str) -> Option<String> {
        joined(&self.headers, name)
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    /// The names in a standard envelope's `details.fields`, sorted, with spaces between.
    pub fn failing_fields(&self) -> String {
        let body: Value = serde_json::from_slice(&self.body).unwrap_or_default();
        let mut names: Vec<_> = body["error"]["details"]["fields"]
            .as_object()
            .into_iter()
            .flatten()
            .map(|(name, _)| &**name)
            .collect();
        names.sort();
        names.join(" ")
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body)
            .unwrap_or_else(|_| panic!("{} is not JSON: {}", self.status, self.text()))
    }
}

pub(super) fn joined(headers: &HeaderMap, name: &str) -> Option<String> {
    let values: Vec<_> = headers
        .get_all(name)
        .iter()
        .map(|value| String::from_utf8_lossy(value.as_bytes()))
        .collect();
    (!values.is_empty()).then(|| values.join(" | "))
}

pub fn connect(address: &str) -> BufReader<TcpStream> {
    let socket = TcpStream::connect(address).unwrap();
    socket
        .set_read_timeout(Some(Duration::from_secs(30)))
        .unwrap();
    socket.set_nodelay(true).unwrap();
    BufReader::new(socket)
}

/// Reads one HTTP/1 response, strictly by its framing.
pub fn read_reply(stream: &mut impl BufRead, head_only: bool) -> Reply {
    fn line(stream: &mut impl BufRead) -> String {
        let mut line = String::new();
        assert!(
            stream.read_line(&mut line).unwrap() > 0,
            "the connection ended inside a response"
        );
        line.trim_end().into()
    }
    let status = line(stream).split(' ').nth(1).unwrap().parse().unwrap();
    let mut reply = Reply {
        status,
        headers: HeaderMap::new(),
        body: Vec::new(),
    };

    while let Some((name, value)) = line(stream).split_once(':') {
        reply.headers.append(
            name.parse::<http::HeaderName>().unwrap(),
            value.trim().parse().unwrap(),
        );
    }

    if head_only || matches!(status, 100..200 | 204 | 304) {
        return reply;
    }
    if let Some(length) = reply.header("content-length") {
        reply.body.resize(length.parse().unwrap(), 0);
        stream.read_exact(&mut reply.body).unwrap();
    } else if reply.header("transfer-encoding").is_some() {
        while let size @ 1.. = u64::from_str_radix(&line(stream), 16).unwrap() {
            stream.take(size).read_to_end(&mut reply.body).unwrap();
            line(stream);
        }
        line(stream);
    } else {
        stream.read_to_end(&mut reply.body).unwrap();
    }
    reply
}

/// `curl`, for TLS and HTTP/2, set to print the response's head before its body.
pub fn curl(folder: &std::path::Path, arguments: &[&str]) -> Reply {
    let mut curl = std::process::Command::new("curl");
    let output = super::stdout_of(
        curl.args(["-sSi", "--noproxy", "*", "-m", "30", "-H", "Expect:"])
            .args(arguments)
            .current_dir(folder),
    );

    let mut rest = &output[..];
    let head = read_reply(&mut rest, true);
    Reply {
        body: rest.to_vec(),
        ..head
    }
}
