//! The reserve beyond the caps of `[server]`.

use std::net::SocketAddr;

use serde_json::json;
use socket2::{Domain, Socket, Type};

use super::*;

fn from(address: &str) -> String {
    format!("X-Forwarded-For: {address}")
}

#[test]
fn a_stalled_upstream_is_refused_alone_however_many_call_it() {
    for http2 in [false, true] {
        let (stalled, healthy) = (Holding::start(http2), Holding::start(false));
        let config = format!(
            r#"
            [server]
            max_requests = 8
            trusted_proxies = "127.0.0.1"

            [upstream.stalled]
            servers = "{}"
            http2 = {http2}

            [[route]]
            match = "/stalled"
            auth = "none"
            upstream = "stalled"

            {OPEN}
            "#,
            stalled.url
        );
        let gateway = Site::new().start(&healthy.url, &config);
        let caller = |number: usize| from(&format!("192.0.2.{number}"));

        // The cap, and the part of the reserve that is for callers.
        let mut held = Vec::new();
        for number in 1..=16 {
            held.push(begin(&gateway, "GET /stalled", &caller(number)));
            stalled.await_seen(number);
        }

        let refused = gateway.get("/stalled", &[&caller(17)]);
        assert_shed(&gateway, &refused, "overloaded");
        for number in [1, 16, 17] {
            assert_eq!(gateway.get("/now", &[&caller(number)]).status, 200);
        }
        gateway.await_metric("reserve_in_use", &[], 8.0);

        drop(held);
        gateway.await_metric("requests_in_flight", &[], 0.0);
        gateway.await_metric("reserve_in_use", &[], 0.0);
    }
}

#[test]
fn a_greedy_tenant_is_refused_alone_even_at_the_same_address() {
    let backend = Holding::start(false);
    let config = format!(
        r#"
        [server]
        max_requests = 8

        {JWT_AUTH}
        tenant = "claim:org"

        {GUARDED}
        "#
    );
    let gateway = Site::new().start(&backend.url, &config);
    let member = |number: usize, org| bearer(json!({ "sub": number.to_string(), "org": org }));

    let mut held = Vec::new();
    for number in 1..=8 {
        held.push(begin(&gateway, "GET /", &member(number, "greedy")));
        backend.await_seen(number);
    }

    let refused = gateway.get("/now", &[&member(9, "greedy")]);
    assert_shed(&gateway, &refused, "overloaded");
    assert_eq!(gateway.get("/now", &[&member(9, "modest")]).status, 200);
    assert_eq!(gateway.get("/now", &[]).status, 401);
}

#[test]
fn a_network_that_leaves_its_bodies_unfinished_is_refused_alone() {
    let (gateway, _backend) = Gateway::start(&format!(
        r#"
        [server]
        max_buffered = "256KiB"
        trusted_proxies = "127.0.0.1"

        {OPEN}
        validate.body.type = "object"
        "#
    ));

    let mut unfinished = Vec::new();
    for number in 1..=256 {
        let address = from(&format!("2001:db8::{number}"));
        let headers = format!("{address}\r\n{JSON}\r\nContent-Length: 2000");
        let mut upload = begin(&gateway, "POST /", &headers);
        upload.send([b' '; 1024]);
        unfinished.push(upload);
    }
    gateway.await_metric("buffered_bytes", &[], f64::from(256 << 10));

    let post = |address| gateway.send("POST /", &[JSON, &from(address)], "{}");
    assert_shed(&gateway, &post("2001:db8::ffff"), "overloaded");
    assert_eq!(post("2001:db8:0:1::1").status, 200);

    drop(unfinished);
    gateway.await_metric("buffered_bytes", &[], 0.0);
    assert_eq!(post("2001:db8::ffff").status, 200);
}

#[test]
fn an_address_that_holds_every_connection_is_refused_alone() {
    let (gateway, _backend) = Gateway::start(&format!(
        r#"
        [server]
        max_connections = 8
        head_timeout = "60s"

        {OPEN}
        "#
    ));
    let _idle = [(); 8].map(|()| Wire::open(&gateway, ""));
    gateway.await_metric("connections", &[], 8.0);

    assert_shed(&gateway, &gateway.get("/", &[]), "overloaded");

    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    let listener: SocketAddr = gateway.addresses[0].parse().unwrap();
    let other_address = SocketAddr::from(([127, 0, 0, 2], 0));
    socket.bind(&other_address.into()).unwrap();
    socket.connect(&listener.into()).unwrap();

    let mut other = Wire(BufReader::new(socket.into()));
    assert_eq!(other.send(GET).reply().status, 200);
}
