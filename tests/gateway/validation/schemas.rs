//! What a schema means in each draft, and which fields it is said to fail.

use serde_json::{Value, json};

use crate::harness::*;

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
