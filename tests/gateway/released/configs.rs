//! Configs, their policy tests, and the keys that a config may have.

use std::process::Command;

use serde_json::Value;

use super::V0_1_0;
use super::facts::Facts;
use crate::harness::{Ca, SECRET, Site, succeed};

#[test]
fn configs_load_as_they_did_and_pass_their_policy_tests() {
    let mut facts = Facts::default();
    for entry in std::fs::read_dir(V0_1_0.fixture("configs")).unwrap() {
        let name = entry.unwrap().file_name().into_string().unwrap();
        let site = V0_1_0.site_from(&format!("configs/{name}"));
        supply_secrets(&site);

        let report = json_output(V0_1_0.portcullis(&site, &["check", "--json"]));
        for route in report["routes"].as_array().unwrap() {
            let subject = format!("{name}: {}", route["route"].as_str().unwrap());
            for column in ["auth", "needs", "limits", "upstream"] {
                facts.add(&subject, format!("{column} {}", route[column]));
            }
        }

        if site.path("tests.toml").exists() {
            let report = json_output(V0_1_0.portcullis(&site, &["test", "tests.toml", "--json"]));
            let passed = report["tests"].as_array().unwrap().len();
            facts.add(&name, format!("passes {passed} policy tests"));
        }
    }

    facts.assert_include_recording(V0_1_0, "configs.txt");
}

/// Writes the files that the configs name and that git must not hold.
fn supply_secrets(site: &Site) {
    let ca = Ca::new(site, ".portcullis/ca");
    ca.issue(site, ".portcullis/server", |_| {});
    site.write(".portcullis/ca.crl", ca.revoke(1));
    site.write(".portcullis/jwt.secret", SECRET);
    site.write(".portcullis/backend.url", "http://127.0.0.1:1");
    site.write(".portcullis/keys.toml", "");

    Ca::new(site, "tls/nodes-ca").issue(site, "tls/server", |_| {});
}

/// The output of a command that must succeed. It connects to none of the addresses that it is given.
fn json_output(mut command: Command) -> Value {
    command
        .env("BACKEND_URL", "http://127.0.0.1:1")
        .env("REDIS_URL", "redis://127.0.0.1:1")
        .env("DATABASE_URL", "postgres://test@127.0.0.1:1/test");
    serde_json::from_str(&succeed(&mut command)).unwrap()
}

#[test]
fn the_schema_keeps_every_key_value_and_default() {
    let schema = json_output(V0_1_0.portcullis(&Site::new(), &["schema"]));
    let mut walk = SchemaWalk {
        root: &schema,
        entered: Vec::new(),
        facts: Facts::default(),
    };

    for (key, inner) in schema["properties"].as_object().unwrap() {
        walk.visit("gateway.toml", key, inner);
    }

    walk.facts.assert_include_recording(V0_1_0, "schema.txt");
}

/// Lists a JSON Schema by the tables and keys that a user writes, whatever its definitions are named.
struct SchemaWalk<'a> {
    root: &'a Value,
    /// The references being followed, since `auth` rules nest without end.
    entered: Vec<&'a str>,
    facts: Facts,
}

impl<'a> SchemaWalk<'a> {
    /// `schema` describes one form of `key` in `table`. The key `*` is a name of the user's choice.
    fn visit(&mut self, table: &str, key: &str, schema: &'a Value) {
        self.note_key(table, key, schema);

        if let Some(reference) = schema["$ref"].as_str()
            && !self.entered.contains(&reference)
        {
            self.entered.push(reference);
            self.visit(table, key, self.root.pointer(&reference[1..]).unwrap());
            self.entered.pop();
        }
        for combinator in ["anyOf", "oneOf", "allOf"] {
            for form in schema[combinator].as_array().into_iter().flatten() {
                self.visit(table, key, form);
            }
        }
        if schema["items"].is_object() {
            self.visit(table, key, &schema["items"]);
        }

        self.visit_members(table, key, schema);
    }

    fn note_key(&mut self, table: &str, key: &str, schema: &Value) {
        self.facts.add(table, key);

        let listed = schema["enum"].as_array().into_iter().flatten();
        for value in listed.chain(schema.get("const")) {
            self.facts.add(table, format!("{key} may be {value}"));
        }

        // A table's default is that of its keys, and it grows with them.
        let default = &schema["default"];
        if !default.is_null() && !default.is_object() {
            self.facts
                .add(table, format!("{key} defaults to {default}"));
        }
    }

    fn visit_members(&mut self, table: &str, key: &str, schema: &'a Value) {
        let mut path = match table {
            "gateway.toml" => key.to_owned(),
            _ => format!("{table}.{key}"),
        };
        // Each type of authenticator has keys of its own.
        if let Some(kind) = schema["properties"]["type"]["const"].as_str() {
            path += &format!("({kind})");
        }

        for (member, inner) in schema["properties"].as_object().into_iter().flatten() {
            self.visit(&path, member, inner);
        }
        if schema["additionalProperties"].is_object() {
            self.visit(&path, "*", &schema["additionalProperties"]);
        }
    }
}
