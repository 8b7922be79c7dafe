//! Holds the verdict on tokens to the verdict on a tree, and both to the crate's on its own values.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use serde_json::json;

use super::*;
use crate::policy::validate::graph::ROOT;
use crate::policy::validate::{compile, formats};
use crate::request::Strict;

/// As they are written. Some are the same once they are read.
const NAMES: &[&str] = &[
    r#""a""#,
    r#""b""#,
    r#""\u0061""#,
    r#""axb""#,
    r#""ayb""#,
    r#""""#,
    r#""é""#,
];
const SCALARS: &str = r#"null true false 0 -0 1 1.0 1e0 -1 2 2.5 18446744073709551615
    18446744073709551616 -9223372036854775808 1e308 "" "a" "\u0061" "ab" "éé" "\ud83e\udd80" "🦀🦀🦀"
    "a\nb" "a@b.example" "2026-02-28" "2026-02-30""#;

const ASSERTIONS: &str = r##"[
    true, false, {}, {"type": "object"}, {"type": "array"}, {"type": "string"}, {"type": "integer"},
    {"type": ["number", "null"]}, {"type": "boolean"}, {"minimum": 1}, {"exclusiveMaximum": 2},
    {"multipleOf": 2}, {"minLength": 2}, {"maxLength": 1}, {"minLength": 1, "maxLength": 2},
    {"pattern": "^a"}, {"format": "email"}, {"format": "date"}, {"const": 1}, {"const": "a"},
    {"const": []}, {"const": [1]}, {"const": {}}, {"const": {"a": 1}}, {"enum": ["a", "ab"]},
    {"enum": [null, false, 0, "éé", [null], {"b": true}]}, {"minItems": 2}, {"maxItems": 1},
    {"uniqueItems": true}, {"minProperties": 2}, {"maxProperties": 1}, {"required": ["a"]},
    {"required": ["a", "b", ""]}, {"dependentRequired": {"a": ["b"]}}, {"items": {"$ref": "#"}},
    {"properties": {"b": {"$ref": "#"}}}
]"##;

/// JSON text, which may repeat a key.
fn body() -> impl Strategy<Value = String> {
    let scalar = select(Vec::from_iter(SCALARS.split_whitespace())).prop_map(String::from);
    scalar.prop_recursive(3, 16, 4, |inner| {
        let field = (select(NAMES), inner.clone()).prop_map(|(name, one)| format!("{name}: {one}"));
        prop_oneof![
            vec(inner, 0..4).prop_map(|items| format!("[{}]", items.join(","))),
            vec(field, 0..4).prop_map(|fields| format!("{{{}}}", fields.join(","))),
        ]
    })
}

fn schema() -> impl Strategy<Value = Value> {
    let assertion = select(serde_json::from_str::<Vec<Value>>(ASSERTIONS).unwrap());
    assertion.prop_recursive(3, 12, 3, |inner| {
        (inner.clone(), inner.clone(), inner).prop_flat_map(|(x, y, z)| {
            select(vec![
                json!({ "allOf": [x, y] }),
                json!({ "anyOf": [x, y] }),
                json!({ "oneOf": [x, y] }),
                json!({ "not": x }),
                json!({ "if": x, "then": y, "else": z }),
                json!({ "properties": { "a": x, "b": y } }),
                json!({ "properties": { "a": x }, "additionalProperties": y }),
                json!({ "patternProperties": { "^a": x }, "properties": { "a": y } }),
                json!({ "allOf": [x], "unevaluatedProperties": y }),
                json!({ "propertyNames": x, "dependentSchemas": { "a": y } }),
                json!({ "items": x }),
                json!({ "prefixItems": [x], "items": y }),
                json!({ "prefixItems": [x], "contains": y, "unevaluatedItems": z }),
            ])
        })
    })
}

/// What has tokens has a tree, and the same one. Of these bodies, the converse holds too.
fn assert_read_alike(json: &[u8]) -> Option<Value> {
    let tree = serde_json::from_slice(json).ok().map(|Strict(tree)| tree);
    let copy = flat::read(json).map(|tokens| Flat::new(&tokens).to_value());

    let [copied, read] = [&copy, &tree].map(|value| value.as_ref().map(Value::to_string));
    assert_eq!(copied, read, "{}", json.escape_ascii());
    tree
}

proptest! {
    #![proptest_config(crate::seeded(400))]

    #[test]
    fn tokens_get_the_verdict_that_the_tree_gets(schema in schema(), bodies in vec(body(), 30)) {
        let options = jsonschema::options().should_validate_formats(true);
        let reference = options.build(&schema).unwrap();
        let validator = formats::options().build(&schema).unwrap();
        let graph = compile::graph(&schema).unwrap();

        for body in bodies {
            let tree = assert_read_alike(body.as_bytes());
            for whole in [Some(&validator), None] {
                for unknown in [UnknownFields::Pass, UnknownFields::Refuse] {
                    let judge = Judge { graph: &graph, schema: ROOT, whole, unknown };
                    let passes = tree.as_ref().is_some_and(|tree| {
                        let mut fields = FailingFields::default();
                        judge.check(tree, &WHOLE_BODY, &mut fields);
                        fields.is_empty()
                    });

                    prop_assert_eq!(judge.admits(body.as_bytes()), passes, "{} {}", schema, body);
                    if let (Some(tree), UnknownFields::Pass) = (&tree, unknown) {
                        prop_assert_eq!(passes, reference.is_valid(tree), "{} {}", schema, body);
                    }
                }
            }
        }
    }

    #[test]
    fn a_damaged_body_has_tokens_only_if_it_has_a_tree(body in body(), at: prop::sample::Index) {
        let mut json = body.into_bytes();
        let at = at.index(json.len());
        assert_read_alike(&json[..at]);
        for &byte in b"\"\\,:]}0e- \0\n\xff" {
            json[at] = byte;
            assert_read_alike(&json);
        }
    }
}

#[test]
fn a_deep_or_wide_body_is_left_to_the_tree() {
    let deep = |levels| "[".repeat(levels) + &"]".repeat(levels);
    let wide = |fields| Value::from_iter((0..fields).map(|name: u8| (name.to_string(), 0)));

    for (json, has_tokens) in [
        (deep(16), true),
        (deep(17), false),
        (wide(128).to_string(), true),
        (wide(129).to_string(), false),
    ] {
        assert_eq!(flat::read(json.as_bytes()).is_some(), has_tokens, "{json}");
    }
}
