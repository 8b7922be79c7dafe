//! Requests held to JSON Schemas, and the bodies that are buffered for it.

use serde_json::{Value, json};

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

const DRAFTS: [&str; 5] = [
    "http://json-schema.org/draft-04/schema#",
    "http://json-schema.org/draft-06/schema#",
    "http://json-schema.org/draft-07/schema#",
    "https://json-schema.org/draft/2019-09/schema",
    "https://json-schema.org/draft/2020-12/schema",
];

/// Holds the body at `/N` to the Nth schema, with `refuse_unknown`.
fn refusing_unknown(schemas: &[Value]) -> (Gateway, Backend) {
    let (site, backend) = (Site::new(), Backend::start());
    let mut config = String::new();
    for (index, schema) in schemas.iter().enumerate() {
        site.write(&format!("{index}.json"), schema.to_string());
        config += &format!(
            r#"
            [[route]]
            match = "/{index}"
            auth = "none"
            validate = {{ refuse_unknown = true, body = "{index}.json" }}
            "#
        );
    }
    (site.start(&backend.url, &config), backend)
}

/// The fields that fail, which are none exactly when the body is admitted.
#[track_caller]
fn failing(gateway: &Gateway, route: usize, body: &Value) -> String {
    let reply = gateway.send(&format!("POST /{route}"), &[JSON], body.to_string());
    let fields = reply.failing_fields();
    assert_eq!(reply.status, if fields.is_empty() { 200 } else { 422 });
    fields
}

#[test]
fn a_field_is_known_if_a_subschema_that_applies_names_it() {
    let a = json!({ "properties": { "a": {} } });
    let b = json!({ "properties": { "b": {} } });
    let tagged = json!({ "oneOf": [
        { "properties": { "kind": { "const": 1 }, "a": {} } },
        { "properties": { "kind": { "const": 2 }, "b": {} } },
    ] });
    let (extra, both) = (json!({ "a": 1, "admin": true }), json!({ "a": 1, "b": 2 }));

    let cases = [
        (
            json!({ "$schema": DRAFTS[2], "allOf": [a] }),
            extra.clone(),
            "admin",
        ),
        (
            json!({ "$schema": DRAFTS[2], "properties": { "a": {} }, "allOf": [b] }),
            both.clone(),
            "",
        ),
        (
            json!({ "prefixItems": [a] }),
            json!([extra, extra]),
            "0.admin",
        ),
        (
            json!({ "patternProperties": { "^x": a } }),
            json!({ "x": extra, "y": 1 }),
            "x.admin y",
        ),
        (
            json!({ "if": true, "then": { "properties": { "o": a } } }),
            json!({ "o": extra }),
            "o.admin",
        ),
        // Each branch describes a part of the inner object.
        (
            json!({ "allOf": [{ "properties": { "o": a } }, { "properties": { "o": b } }] }),
            json!({ "o": both }),
            "",
        ),
        // A free-form object, and one whose schema says what other fields may be.
        (
            json!({ "properties": { "o": { "type": "object" } } }),
            json!({ "o": extra }),
            "",
        ),
        (
            json!({ "allOf": [a, { "additionalProperties": true }] }),
            extra.clone(),
            "",
        ),
        (json!({ "properties": {} }), json!({ "a": 1 }), "a"),
        (json!({ "allOf": [a], "required": ["b"] }), both.clone(), ""),
        // What fails or is negated names nothing, and opens nothing.
        (tagged.clone(), json!({ "kind": 1, "a": 1 }), ""),
        (tagged, json!({ "kind": 1, "b": 1 }), "b"),
        (json!({ "if": false, "then": a }), json!({ "a": 1 }), "a"),
        (
            json!({ "allOf": [a], "not": { "properties": { "b": false } } }),
            both.clone(),
            "b",
        ),
        // Closed one by one, these subschemas would decide otherwise.
        (json!({ "oneOf": [a, b] }), json!({ "a": 1 }), "body"),
        (json!({ "allOf": [a, b], "not": a }), both.clone(), "body"),
        // Only later drafts heed what stands beside `$ref`.
        (
            json!({ "$schema": DRAFTS[2], "$ref": "#/definitions/a", "definitions": { "a": a }, "allOf": [b] }),
            both.clone(),
            "b",
        ),
        (
            json!({ "$ref": "#/$defs/a", "$defs": { "a": a }, "allOf": [b] }),
            both.clone(),
            "",
        ),
        // A subschema that leads back to itself, as OpenAPI's inheritance does.
        (json!({ "allOf": [a, { "$ref": "#" }] }), both, "b"),
        (
            json!({ "$ref": DRAFTS[4] }),
            json!({ "items": { "typo": 1 } }),
            "items.typo",
        ),
    ];

    let schemas: Vec<_> = cases.iter().map(|case| case.0.clone()).collect();
    let (gateway, _backend) = refusing_unknown(&schemas);
    for (route, (schema, body, fields)) in cases.iter().enumerate() {
        assert_eq!(failing(&gateway, route, body), *fields, "{schema} {body}");
    }
}

#[test]
fn every_format_is_asserted_in_every_draft_and_an_unknown_one_checks_nothing() {
    let formats = [
        ("date", "2024-02-29", "2023-02-29"),
        ("date-time", "2024-01-01T10:00:00Z", "2024-01-01"),
        ("duration", "P1DT2H", "1 day"),
        ("email", "ann@example.com", "ann"),
        ("hostname", "example.com", "not a name"),
        ("idn-email", "änn@bücher.example", "not a name"),
        ("idn-hostname", "bücher.example", "not a name"),
        ("ipv4", "192.0.2.1", "192.0.2"),
        ("ipv6", "2001:db8::1", "2001:db8"),
        ("iri", "https://bücher.example/ä", "/ä"),
        ("iri-reference", "/ä", "\\ä"),
        ("json-pointer", "/a/0", "a"),
        ("regex", "^a+$", "("),
        ("relative-json-pointer", "1/a", "/a"),
        ("time", "10:00:00Z", "25:00:00Z"),
        ("uri", "https://example.com/", "/a"),
        ("uri-reference", "/a", "\\a"),
        ("uri-template", "/{id}", "/{id"),
        ("uuid", "123e4567-e89b-12d3-a456-426614174000", "123"),
    ];
    let mut properties = json!({ "n": { "format": "int32" } });
    let (mut good, mut bad) = (json!({ "n": 1 }), json!({ "n": "any" }));
    for (format, valid, invalid) in formats {
        properties[format] = json!({ "format": format });
        good[format] = valid.into();
        bad[format] = invalid.into();
    }

    let schemas = DRAFTS.map(|draft| json!({ "$schema": draft, "properties": properties }));
    let (gateway, _backend) = refusing_unknown(&schemas);
    let all = formats.map(|format| format.0).join(" ");
    for (route, draft) in DRAFTS.iter().enumerate() {
        assert_eq!(failing(&gateway, route, &good), "", "{draft}");
        assert_eq!(failing(&gateway, route, &bad), all, "{draft}");
    }
}

#[test]
fn a_file_that_is_no_schema_or_cannot_be_understood_is_a_config_error() {
    let site = Site::new();
    let config = format!(
        r#"
        {OPEN}
        validate.body = "schema.json"
        "#
    );
    site.configure(NOWHERE, &config);

    let unknown = "https://example.com/draft";
    let components = json!({ "schemas": { "Pet": { "type": "object" } } });
    for (schema, error) in [
        (
            json!({ "openapi": "3.1.0", "components": components }),
            Some("whole OpenAPI"),
        ),
        (
            json!({ "swagger": "2.0", "definitions": {} }),
            Some("whole OpenAPI"),
        ),
        (
            json!({ "title": "Hello", "author": "ann" }),
            Some("\"author\" checks nothing"),
        ),
        (
            json!({ "$schema": DRAFTS[2], "propertis": {} }),
            Some("\"propertis\" checks nothing"),
        ),
        (
            json!({ "$defs": { "a": {} } }),
            Some("\"$defs\" checks nothing"),
        ),
        (json!([{ "id": 1 }]), Some("a schema is an object")),
        (
            json!({ "$schema": unknown, "type": "object" }),
            Some("name draft 4, 6, 7"),
        ),
        (
            json!({ "items": { "$schema": unknown } }),
            Some("not a usable JSON Schema"),
        ),
        (
            json!({ "items": { "$ref": "#/$defs/gone" } }),
            Some("not a usable JSON Schema"),
        ),
        (json!({}), None),
        (json!(true), None),
        (
            json!({ "$schema": DRAFTS[4], "description": "Any JSON" }),
            None,
        ),
        (
            json!({ "$id": "pet.json", "items": { "$ref": "pet.json" } }),
            None,
        ),
        (
            json!({ "$ref": "#/components/schemas/Pet", "openapi": "3.1.0", "components": components }),
            None,
        ),
    ] {
        site.write("schema.json", schema.to_string());
        let (status, output) = site.cli(&["check"]);

        assert_eq!(status, i32::from(error.is_some()), "{schema}: {output}");
        assert!(
            output.contains(error.unwrap_or_default()),
            "{schema}: {output}"
        );
    }
}

#[test]
fn fields_are_named_in_deep_and_large_bodies_under_a_recursive_schema() {
    let operator = |name| {
        json!({
            "type": "object",
            "properties": {
                "args": { "items": { "$ref": "#" } },
                "op": { "const": name },
                "n": { "type": "integer" },
            },
        })
    };
    let (gateway, _backend) =
        refusing_unknown(&[json!({ "oneOf": [operator("and"), operator("or")] })]);
    let tree =
        |depth, leaf| (0..depth).fold(leaf, |inner, _| json!({ "args": [inner], "op": "or" }));

    for (leaf, field) in [
        (json!({ "op": "and", "n": "x" }), "args.0.args.0.n"),
        (json!({ "op": "and", "admin": true }), "args.0.args.0.admin"),
    ] {
        assert_eq!(failing(&gateway, 0, &tree(2, leaf.clone())), field);
        assert!(failing(&gateway, 0, &tree(63, leaf)).starts_with("args.0.args.0."));
    }

    let mut args = vec![json!({ "op": "and" }); 10_000];
    assert_eq!(
        failing(&gateway, 0, &tree(60, json!({ "op": "or", "args": args }))),
        ""
    );

    args.extend([
        json!({ "op": "or", "n": "x" }),
        json!({ "op": "or", "admin": 1 }),
    ]);
    let wide = json!({ "op": "or", "args": args });
    assert_eq!(failing(&gateway, 0, &wide), "args.10000.n args.10001.admin");
}

#[test]
fn a_body_too_deep_for_its_schema_to_be_followed_is_refused() {
    let mut list = json!({ "items": { "$ref": "#" } });
    for _ in 0..10 {
        list = json!({ "anyOf": [list, { "type": "null" }] });
    }
    let (gateway, _backend) = refusing_unknown(&[list]);
    let nested = |depth| (0..depth).fold(json!(1), |inner, _| json!([inner]));

    assert_eq!(failing(&gateway, 0, &nested(80)), "");
    assert_eq!(failing(&gateway, 0, &nested(127)), "body");
}
