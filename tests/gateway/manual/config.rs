//! docs/reference/config.md, held to `portcullis schema` and to what the other files accept.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::source::{self, find_all};
use super::tables::{Row, assert_agree, code_in, names, rows};
use crate::harness::*;

/// The schema's definitions that the manual has a word for. Their insides are not keys.
const NAMED_TYPES: [(&str, &str); 5] = [
    ("ConfigDuration", "duration"),
    ("JwtAlgorithm", "algorithm"),
    ("SecretSource", "secret"),
    ("Size", "size"),
    ("Source", "source"),
];
const PLAIN_TYPES: [&str; 3] = ["boolean", "integer", "number"];

/// What the schema says of one key.
#[derive(Default)]
struct Key {
    /// Words of the types above, and the quoted values that it may have.
    types: BTreeSet<String>,
    default: Option<String>,
    is_required: bool,
}

/// Every key by its full path. An authenticator's type stands for its name: `auth.jwt.issuer`.
struct Keys<'s> {
    definitions: &'s Value,
    by_path: BTreeMap<String, Key>,
    /// The definitions being walked, since some refer to themselves.
    open: Vec<&'s str>,
}

impl<'s> Keys<'s> {
    fn walk(&mut self, schema: &'s Value, path: &str, owner: &str) {
        if let Some(name) = schema["$ref"].as_str() {
            let name = name.trim_start_matches("#/$defs/");
            if let Some((_, word)) = NAMED_TYPES.iter().find(|(known, _)| *known == name) {
                self.add_type(owner, word);
            } else if !self.open.contains(&name) {
                self.open.push(name);
                self.walk(&self.definitions[name], path, owner);
                self.open.pop();
            }
        }

        self.note_types(schema, owner);
        for form in ["anyOf", "oneOf"].iter().flat_map(|of| list(&schema[of])) {
            self.walk(form, path, owner);
        }
        if let Some(items) = schema.get("items") {
            self.walk(items, path, owner);
        }
        if let Some(values) = schema.get("additionalProperties") {
            self.walk(values, &format!("{path}.NAME"), owner);
        }

        let table = match schema["properties"]["type"]["const"].as_str() {
            Some(kind) => format!("auth.{kind}"),
            None => path.to_owned(),
        };
        for (name, inner) in schema["properties"].as_object().into_iter().flatten() {
            let path = join(&table, name);
            let key = self.by_path.entry(path.clone()).or_default();
            key.default = default_of(inner);
            key.is_required = list(&schema["required"]).iter().any(|key| key == name);

            if name != "type" {
                self.walk(inner, &path, &path);
            }
        }
    }

    fn note_types(&mut self, schema: &Value, owner: &str) {
        let values = [list(&schema["enum"]), list(&schema["const"])].concat();
        for value in values.iter().filter(|value| value.is_string()) {
            self.add_type(owner, &value.to_string());
        }

        for kind in list(&schema["type"]).iter().filter_map(Value::as_str) {
            if values.is_empty() && PLAIN_TYPES.contains(&kind) {
                self.add_type(owner, kind);
            }
        }
    }

    fn add_type(&mut self, owner: &str, word: &str) {
        let key = self.by_path.get_mut(owner).unwrap();
        key.types.insert(word.into());
    }
}

/// A value alone is a list of one.
fn list(value: &Value) -> &[Value] {
    match value {
        Value::Array(values) => values,
        Value::Null => &[],
        value => std::slice::from_ref(value),
    }
}

fn join(table: &str, key: &str) -> String {
    format!("{table}.{key}").trim_start_matches('.').into()
}

/// The schema's own default, or else a plain value that its description gives as one.
fn default_of(schema: &Value) -> Option<String> {
    if !schema["default"].is_null() {
        return Some(schema["default"].to_string());
    }

    let (_, stated) = schema["description"].as_str()?.split_once("Default:")?;
    let stated = stated.replace(",000", "000");
    let mut values =
        serde_json::Deserializer::from_str(stated.trim_end_matches('.')).into_iter::<Value>();
    let value = values.next()?.ok()?;
    let rest = &stated[values.byte_offset()..];

    rest.starts_with('.').then(|| value.to_string())
}

/// The tables that a row's keys go in, from a line such as "In `[auth.NAME]` of type `jwt`:".
fn tables_of(row: &Row, auth_types: &[String]) -> Vec<String> {
    let in_auth = |kind: &str| format!("auth.{kind}");
    let unbracketed = |table: &&str| table.trim_matches(['[', ']']).to_owned();

    match &code_in(&row.lead)[..] {
        [] => vec![String::new()],
        ["[auth.NAME]"] => auth_types.iter().map(|kind| in_auth(kind)).collect(),
        ["[auth.NAME]", kinds @ ..] => kinds.iter().map(|kind| in_auth(kind)).collect(),
        tables => tables.iter().map(unbracketed).collect(),
    }
}

fn types_in(row: &Row) -> BTreeSet<String> {
    let prose: String = row.cell("Type").split('`').step_by(2).collect();
    let words = NAMED_TYPES.iter().map(|(_, word)| *word).chain(PLAIN_TYPES);
    let words = words.filter(|word| prose.contains(word));
    let values = row.names("Type").into_iter();

    words
        .chain(values.filter(|value| value.starts_with('"')))
        .map(String::from)
        .collect()
}

#[test]
fn every_key_has_its_path_type_and_default() {
    let schema: Value = serde_json::from_str(&Site::new().cli(&["schema"]).1).unwrap();
    let mut keys = Keys {
        definitions: &schema["$defs"],
        by_path: BTreeMap::new(),
        open: Vec::new(),
    };
    keys.walk(&schema, "", "");
    let keys = keys.by_path;
    let paths = Vec::from_iter(keys.keys().cloned());
    let auth_types = find_all(r"(?m)^auth\.(\w+)\.type$", &paths.join("\n"));

    let rows = rows("config", "Key");
    let mut documented = Vec::new();
    for row in &rows {
        for table in tables_of(row, &auth_types) {
            let names = row.names("Key").into_iter();
            documented.extend(names.map(|name| (join(&table, name), row)));
        }
    }
    assert_agree(documented.iter().map(|(path, _)| path.clone()), paths);
    assert_eq!(documented.len(), keys.len(), "a key has two rows");

    let mut wrong = Vec::new();
    for (path, row) in documented {
        let key = &keys[&path];
        if types_in(row) != key.types {
            wrong.push(format!("the type of {path} is {:?}", key.types));
        }

        let default = match &key.default {
            _ if key.is_required => "required".into(),
            Some(value) => format!("`{value}`"),
            None => continue,
        };
        if row.cell("Default").replace(", ", ",") != default {
            wrong.push(format!("the default of {path} is {default}"));
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

/// What an error lists as the choices, where something has the name `qqqqqqqq`.
fn choices(site: &Site, command: &[&str]) -> Vec<String> {
    let (_, output) = site.cli(command);
    let listed = find_all(r"`qqqqqqqq`; expected (?:one of )?(.*)", &output);
    assert_eq!(listed.len(), 1, "{output}");

    let names = find_all(r"([\w-]+)", &listed[0]).into_iter();
    names.filter(|name| name != "or").collect()
}

#[test]
fn every_key_of_the_other_files_is_listed() {
    let key_file = "[auth.a]\ntype = 'api_key'\nfile = 'file.toml'";
    let revocation_file =
        &format!("{JWT_AUTH}\nrevocation = {{ file = 'file.toml', token = '{{jti}}' }}");
    let (check, test) = (&["check"][..], &["test", "file.toml"][..]);

    let (site, mut accepted) = (Site::new(), Vec::new());
    for (config, command, table, start) in [
        (key_file, check, "", ""),
        (key_file, check, "key", "[[key]]"),
        (revocation_file.as_str(), check, "", ""),
        ("", test, "", ""),
        ("", test, "test", "[[test]]"),
        ("", test, "test.as", "[[test]]\n[test.as]"),
        ("", test, "test.expect", "[[test]]\n[test.expect]"),
    ] {
        site.configure(NOWHERE, config);
        site.write("file.toml", format!("{start}\nqqqqqqqq = 1"));
        accepted.extend(choices(&site, command).iter().map(|key| join(table, key)));
    }

    assert_agree(names("config", "File key"), accepted);
}

#[test]
fn every_kind_of_warning_is_listed() {
    let site = Site::new();
    site.configure(NOWHERE, "[check]\nacknowledge = 'qqqqqqqq'");

    assert_agree(names("warnings", "Kind"), choices(&site, &["check"]));
}

#[test]
fn every_environment_variable_is_listed() {
    let text = source::files("src/**/*.rs").concat();

    let mut read = find_all(r#""((?:OTEL|PORTCULLIS)_\w*[A-Z])""#, &text);
    read.extend(find_all(r#"var(?:_os|iable)?\("([A-Z_]+)""#, &text));
    let options = find_all(r#"exporter_option\("(\w+)""#, &text).into_iter();
    read.extend(options.map(|option| format!("OTEL_EXPORTER_OTLP_{option}")));

    assert_agree(names("config", "Variable"), read);
}
