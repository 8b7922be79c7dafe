//! Requests held to JSON Schemas, and the bodies that are buffered for it.

mod schemas;

use serde_json::json;

use crate::harness::*;

const NUMBERED: &str = r#"
    body.required = ["n"]
    body.properties = { n = { type = "integer" }, pad = {} }
"#;

/// `validate` holds the keys of `[route.validate]`.
fn checking(validate: &str) -> (Gateway, Backend) {
    Gateway::start(&format!(
        r#"
        [[route]]
        match = "/{{*id}}"
        auth = "none"

        [route.validate]
        {validate}
        "#
    ))
}

#[test]
fn a_body_that_a_backend_could_read_otherwise_is_refused() {
    let (gateway, backend) = checking(NUMBERED);

    let good = &br#"{"n":1}"#[..];
    let packed = gzip(good);

    for (headers, body, status) in [
        (
            &["Content-Type: Application/JSON; charset=utf-8"][..],
            &b"{"[..],
            400,
        ),
        (&[JSON], br#"{"n":1} {"n":"x"}"#, 400),
        (&[JSON], br#"{"n":1,"n":2}"#, 400),
        (&[JSON], br#"{"n":1,"\u006e":2}"#, 400),
        (&[JSON], b"{\"n\":1,\"pad\":\"\xff\"}", 400),
        (&[JSON], b"", 400),
        (&[JSON, JSON], good, 400),
        (&["Content-Type: application/json, text/plain"], good, 400),
        (&[], good, 415),
        (&["Content-Type: text/plain"], good, 415),
        (
            &["Content-Type: application/json; charset=utf-16"],
            good,
            415,
        ),
        (&[JSON, "Content-Encoding: gzip"], &packed, 415),
        (&[JSON], br#"{"n":"1"}"#, 422),
    ] {
        assert_eq!(
            gateway.send("POST /", headers, body).status,
            status,
            "{headers:?} {}",
            body.escape_ascii()
        );
    }

    assert!(backend.seen().is_empty());

    let odd = concat!(
        r#"{ "n" : 12345678901234567890,"#,
        "\n",
        r#""pad": [1.0, "\u00e9"] }"#
    );
    assert_eq!(
        gateway
            .send(
                "POST /",
                &["Content-Type: application/merge-patch+json"],
                odd
            )
            .status,
        200
    );
    assert_eq!(backend.last().body(), odd);
}

#[test]
fn checked_bodies_arrive_byte_for_byte_in_every_framing_and_refused_ones_never() {
    let (gateway, backend) = checking(NUMBERED);

    let url = format!("http://{}/", gateway.addresses[0]);
    for framing in [
        &["--http1.1"][..],
        &["-H", "Transfer-Encoding: chunked"],
        &["--http2-prior-knowledge"],
    ] {
        for (size, name, status) in [
            (65_535, "n", 200),
            (65_537, "n", 200),
            (900_000, "n", 200),
            (900_000, "m", 422),
            ((1 << 20) + 1, "n", 413),
        ] {
            let pad: String = (0..size - 16)
                .map(|index| char::from(b'a' + (index % 23) as u8))
                .collect();
            let (body, before) = (
                format!(r#"{{"{name}":1,"pad":"{pad}"}}"#),
                backend.seen().len(),
            );
            assert_eq!(body.len(), size);

            gateway.site.write("body", &body);
            let reply = gateway
                .site
                .curl(&[framing, &["-H", JSON, "--data-binary", "@body", &url]].concat());
            assert_eq!(reply.status, status, "{framing:?} {size}");

            let arrived: Vec<_> = backend.seen()[before..]
                .iter()
                .map(|request| request.body() == &body)
                .collect();
            assert_eq!(arrived, if status == 200 { &[true][..] } else { &[] });
        }
    }
}

#[test]
fn text_is_read_as_the_schemas_types_in_the_query_the_path_and_headers() {
    let (gateway, backend) = checking(
        r##"
        path.properties.id.type = "integer"
        headers.allOf = [{ properties = { X-Ver = { type = "integer" } } }]

        [route.validate.query]
        "$defs".tree = { type = ["array", "integer"], items."$ref" = "#/$defs/tree" }

        [route.validate.query.properties]
        on = { type = "boolean" }
        most.maximum = 9
        rows = { type = "array", items.required = ["a", "b"] }
        size = { enum = [1, 2] }
        name = { type = "string", maxLength = 3 }
        ids = { type = "array", items.type = "integer" }
        tree = { "$ref" = "#/$defs/tree" }
        page.type = "object"
        page.properties.size = { type = "integer", maximum = 9 }
        "##,
    );

    for (target, header, fields) in [
        (
            "/7?on=true&size=2&name=123&ids=1&tree=1&other[]=x",
            "X-Ver: 2",
            "",
        ),
        ("/7?ids[]=1&ids[]=2&page[size]=9", "X_Ver: x", ""),
        (
            "/7?ids[0]=1&ids[1]=x&page[size]=10",
            "A: b",
            "ids.1 page.size",
        ),
        (
            "/x?on=yes&size=3&name=long",
            "X-Ver: x",
            "id name on size x-ver",
        ),
        ("/1%FF?name=a&name=b", "A: b", "id name"),
        (
            "/7?name[]=a&on[]=true&size[a]=1&most=10",
            "A: b",
            "most name on size",
        ),
        (
            "/7?ids[3]=1&rows[][a]=1&rows[][b]=1&rows[][a]=2&rows[][b]=2&page[0]=1&most=9",
            "A: b",
            "",
        ),
        ("/7?rows[][a]=1&rows[][b]=1&rows[][a]=2", "A: b", "rows.1.b"),
    ] {
        let reply = gateway.get(target, &[header]);
        assert_eq!(
            (reply.status, &*reply.failing_fields()),
            (if fields.is_empty() { 200 } else { 422 }, fields),
            "{target}"
        );
    }

    assert_eq!(
        backend.header("x_ver"),
        None,
        "a look-alike of a checked header is dropped"
    );
}

#[test]
fn failing_fields_are_named_up_to_a_bound_and_no_value_is_echoed_or_logged() {
    let (gateway, _backend) = checking(
        r#"
        refuse_unknown = true
        status = 400
        body.required = ["name"]
        body.properties.name = {}
        body.properties.pin = { pattern = "^[0-9]+$" }
        body.properties.user.properties.age.minimum = 0
        body.properties.list.items.type = "string"
        "#,
    );

    let reply = gateway.send(
        "POST /",
        &[JSON],
        json!({ "pin": "hunter2", "user": { "age": -77, "extra": 1 } }).to_string(),
    );
    assert_eq!(
        (reply.status, &*reply.failing_fields()),
        (400, "name pin user.age user.extra")
    );
    assert!(
        !reply.json()["error"]["details"].to_string().contains("-77")
            && !reply.text().contains("hunter2")
    );

    for count in [500, 50_000] {
        let reply = gateway.send(
            "POST /",
            &[JSON],
            json!({ "name": 1, "list": vec![0; count] }).to_string(),
        );
        assert_eq!(reply.failing_fields().split(' ').count(), 50);
    }

    let mistyped = gateway.send("POST /", &[FORM], r#"{"password":"hunter2"}"#);
    assert_eq!(gateway.reason(&mistyped), "schema_violation");
    assert!(gateway.output().contains("user.age") && !gateway.output().contains("hunter2"));
}

#[test]
fn a_body_is_demanded_unless_it_is_optional_and_types_narrow_it() {
    let (gateway, _backend) = checking(&format!(
        r#"
        {NUMBERED}
        optional_body = true
        types = "form"
        "#
    ));

    let send = |headers: &[&str], body| gateway.send("POST /", headers, body).status;
    assert_eq!(
        [
            send(&[], ""),
            send(&[FORM], "n=1"),
            send(&[FORM], "n=x"),
            send(&[JSON], r#"{"n":1}"#)
        ],
        [200, 200, 422, 415]
    );
}

#[test]
fn a_schema_fetches_nothing() {
    let (site, outside) = (Site::new(), Backend::answering(|_| respond(200, &[], "{}")));
    let config = format!(
        r#"
        {OPEN}
        validate.body."$ref" = "{}/schema.json"
        "#,
        outside.url
    );
    site.configure(&outside.url, &config);
    let (status, output) = site.cli(&["check"]);

    assert!(
        status == 1 && output.contains("not a usable JSON Schema") && outside.seen().is_empty(),
        "{output}"
    );
}

#[test]
fn buffered_bodies_share_one_cap_and_give_their_room_back() {
    let (gateway, _backend) = checking(&format!(
        r#"
        {NUMBERED}

        [server]
        max_buffered = "100kB"
        "#
    ));

    let body = json!({ "n": 1, "pad": "x".repeat(60_000) }).to_string();
    let status = || gateway.send("POST /", &[JSON], &body).status;
    let holder = eventually("the cap", || {
        let holder = Wire::open(
            &gateway,
            format!("POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 99999\r\n\r\n{body}"),
        );
        (status() == 503).then_some(holder)
    });
    drop(holder);
    eventually("room", || (status() == 200).then_some(()));
}
